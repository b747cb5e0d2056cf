"""Host work on lines of detection scores. Both back ends use it.

Lines are kept in rings: line number n lies at n modulo the ring's length. MARGIN samples without
data on each side of a line spare the loops any test of bounds.
"""

from typing import Any

import numpy as np

from gpu_stages.arrays import Doubles, Floats, Indices, Raw
from gpu_stages.jit.compiler import finite_kernel, kernel

# As in stages/anomaly.py, which does not import Numba.
MARGIN = 6
FAR = np.float32(1e15)  # stands for no data, and is finite when squared
_KNOWN = np.float32(1e14)
_ZERO = np.float32(0)
_SPIKE = 3  # times its neighbours. Real objects of one pixel stay below that, as a rule
_CREEP = 1.03  # a column's usual score moves by this factor a line, so objects hardly raise it


@kernel
def lengths(points: Floats, out: Floats) -> None:
    """The root of the mean square of each of points (samples, k); FAR where it is NaN."""
    for sample in range(len(points)):
        total = _ZERO
        for axis in range(points.shape[1]):
            total += points[sample, axis] * points[sample, axis]
        out[sample] = total
    share = np.float32(1 / points.shape[1])
    for sample in range(len(points)):
        length = np.sqrt(out[sample] * share)
        out[sample] = length if length < _KNOWN else FAR


@kernel
def store(points: Floats, distances: Floats, planes: Floats) -> None:
    """Fill a line (4, width) of a ring with its three leading coordinates and its distances."""
    first, second = planes[0, MARGIN:], planes[1, MARGIN:]
    third, fourth = planes[2, MARGIN:], planes[3, MARGIN:]
    for sample in range(len(points)):
        known = distances[sample] < _KNOWN
        first[sample] = points[sample, 0] if known else FAR
        second[sample] = points[sample, 1] if known else FAR
        third[sample] = points[sample, 2] if known else FAR
        fourth[sample] = distances[sample]


@finite_kernel
def _contrast(
    ring: Floats, line: int, offsets: Indices, share: float, nearest: Floats, out: Floats
) -> None:
    """The geometric mean of each pixel's distance to the mean and to its likest neighbours.

    ring is (lines, 4, width). offsets (n, 3) are each neighbour's circle, line and sample, and
    nearest (2, samples) is room for the two circles. A share of the first distance joins the other.
    """
    samples, own = nearest.shape[1], ring[line % len(ring)]
    x, y, z, distances = own[0, MARGIN:], own[1, MARGIN:], own[2, MARGIN:], own[3, MARGIN:]
    nearest[:] = FAR * FAR
    for index in range(len(offsets)):
        least, start = nearest[offsets[index, 0]], MARGIN + offsets[index, 2]
        other = ring[(line + offsets[index, 1]) % len(ring)]
        u, v, w = other[0, start:], other[1, start:], other[2, start:]
        for s in range(samples):
            a, b, c = x[s] - u[s], y[s] - v[s], z[s] - w[s]
            least[s] = min(least[s], a * a + b * b + c * c)
    inner, outer, scores, part = nearest[0], nearest[1], out[MARGIN:], np.float32(share)
    for s in range(samples):
        near, far, distance = np.sqrt(inner[s]), np.sqrt(outer[s]), distances[s]
        # Without a neighbour on one circle the other stands in, and without any the mean does.
        near = near if near < _KNOWN else far if far < _KNOWN else distance
        far = far if far < _KNOWN else near
        score = np.sqrt(distance * (np.float32(0.5) * (near + far) + part * distance))
        scores[s] = score if distance < _KNOWN else FAR


@finite_kernel
def _smooth(ring: Floats, line: int, room: Floats, out: Floats) -> None:
    """Weigh the 3 x 3 pixels with data by 1, 4, 1 in each direction. room is (2, width)."""
    sums, weights, own = room[0], room[1], ring[line % len(ring)]
    room[:2] = 0
    for step in range(-1, 2):
        values, weight = ring[(line + step) % len(ring)], np.float32(1 if step else 4)
        for s in range(len(own)):
            known = weight if values[s] < _KNOWN else _ZERO
            sums[s] += known * values[s]
            weights[s] += known
    four, centres, inside = np.float32(4), own[1:], out[1:]
    for s in range(len(own) - 2):
        total = sums[s] + four * sums[s + 1] + sums[s + 2]
        weight = weights[s] + four * weights[s + 1] + weights[s + 2]
        inside[s] = total / max(weight, np.float32(1)) if centres[s] < _KNOWN else FAR


@finite_kernel
def _long_structures(ring: Floats, line: int, room: Floats, out: Floats) -> None:
    """The level (samples,) that each pixel shares with a straight run of 2 MARGIN + 1 pixels.

    That is the opening along the line, or the least of all the ring's lines. room is (1, width).
    """
    samples, own = len(out), ring[line % len(ring)]
    eroded, centres = room[0, MARGIN:], own[MARGIN:]
    room[0] = 0
    for s in range(samples):
        least = FAR
        for step in range(2 * MARGIN + 1):
            least = min(least, own[s + step])
        eroded[s] = least if centres[s] < _KNOWN else _ZERO
    out[:] = FAR
    for other in range(len(ring)):
        values = ring[other, MARGIN:]
        for s in range(samples):
            out[s] = min(out[s], values[s] if values[s] < _KNOWN else _ZERO)
    padded = room[0]
    for s in range(samples):
        most = out[s]
        for step in range(2 * MARGIN + 1):
            most = max(most, padded[s + step])
        out[s] = most


@kernel
def _level_out(smoothed: Floats, structures: Floats, level: Doubles, out: Floats) -> None:
    """Take half of the long structures away, and divide by the root of their recent level.

    level holds their sum and their count, which fade by a fifth with each line that has data.
    """
    values, total, count = smoothed[MARGIN:], _ZERO, _ZERO
    for s in range(len(out)):
        known = values[s] < _KNOWN
        total += structures[s] if known else _ZERO
        count += np.float32(1) if known else _ZERO
    if count:
        level[0], level[1] = 0.8 * level[0] + total, 0.8 * level[1] + count
    scale = np.float32(2 / np.sqrt(level[0] / level[1])) if level[0] > 0 else np.float32(1)
    for s in range(len(out)):
        score = (values[s] - np.float32(0.5) * structures[s]) * scale
        out[s] = score if values[s] < _KNOWN else np.float32(np.nan)


@kernel
def _despiked(values: Floats, usual: Floats, s: int) -> float:
    """A spike is far above both pixels beside it, and then counts as the higher of those.

    They are also compared by their columns' usual scores, or a dead element's stripe would vouch
    for a spike beside it.
    """
    plain, relative = 0.0, 0.0
    for side in (s - 1, s + 1):
        if values[side] < _KNOWN:
            plain = max(plain, float(values[side]))
            relative = max(relative, float(values[side] * usual[s] / usual[side]))
    beside = min(plain, relative)
    return beside if 0 < _SPIKE * beside < values[s] else float(values[s])


@kernel
def without_spikes(ring: Floats, line: int, least: float, usual: Floats, scores: Floats) -> None:
    """Lower a line's scores (samples,) from `least` on by the share that spikes have in them.

    ring holds the three lines that were smoothed, and usual (width,) follows its columns' medians.
    A pixel without data counts as 0, since those beside it have fewer neighbours to be like.
    """
    own = ring[line % len(ring)]
    for s in range(len(own)):
        step = _CREEP if own[s] > usual[s] else 1 / _CREEP
        if own[s] < _KNOWN:
            usual[s] = max(usual[s] * step, 1e-3)
    for sample in range(len(scores)):
        if not scores[sample] > least:
            continue
        total, kept, weights = 0.0, 0.0, 0.0
        for row in range(line - 1, line + 2):
            values = ring[row % len(ring)]
            for s in range(MARGIN + sample - 1, MARGIN + sample + 2):
                if values[s] < _KNOWN:
                    weight = (4 if row == line else 1) * (4 if s == MARGIN + sample else 1)
                    weights += weight
                    total += weight * float(values[s])
                    kept += weight * _despiked(values, usual, s)
        scores[sample] *= kept / total * weights / 36


@kernel
def score_line(
    points: Floats, distances: Floats, newest: int, line: int, state: tuple[Any, ...], out: Floats
) -> None:
    """Take the newest line, and score an earlier one. The state is _Contrast's in the stage."""
    pixels, scores, smoothed, offsets, share, level, nearest, room = state
    store(points, distances, pixels[newest % len(pixels)])
    _contrast(pixels, line + 1, offsets, share, nearest, scores[(line + 1) % len(scores)])
    _smooth(scores, line, room, smoothed[line % len(smoothed)])
    _long_structures(smoothed, line, room, nearest[0])
    _level_out(smoothed[line % len(smoothed)], nearest[0], level, out)


@kernel
def tally(bits: Raw, lowest: int, shift: int, counts: Doubles) -> None:
    """Count float32 scores (samples, n), seen as int32, into counts (n, 2, bins) by sign and size.

    The leading bits of a float are a logarithm, so bin b starts at the bits (lowest + b) << shift.
    NaN is left out.
    """
    for sample in range(len(bits)):
        for band in range(bits.shape[1]):
            size, sign = bits[sample, band] & 0x7FFFFFFF, int(bits[sample, band] < 0)
            if size <= 0x7F800000:
                counts[band, sign, min(max((size >> shift) - lowest, 0), counts.shape[2] - 1)] += 1


@kernel
def cut_tails(counts: Doubles, rate: float, most: float, span: int, bins: Indices) -> None:
    """For each score, the lowest bin with at most a share `rate` in the span of bins above it.

    Once a share `most` is larger in size, of either sign, only the whole tail counts.
    """
    for band in range(len(counts)):
        positive, negative = counts[band, 0], counts[band, 1]
        total, above, near, larger = counts[band].sum(), 0.0, 0.0, 0.0
        for index in range(len(positive) - 1, -1, -1):
            if (near if larger <= most * total else above) <= rate * total:
                bins[band] = index
            elif larger > most * total:
                break
            above += positive[index]
            near += positive[index] - (
                positive[index + span] if index + span < len(positive) else 0
            )
            larger += positive[index] + negative[index]
