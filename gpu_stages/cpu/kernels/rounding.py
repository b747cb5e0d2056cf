"""Laying out a map for counts.py. A live model changes every few lines, so this must be quick.

U are orthonormal axes, and U + D the rounded ones. For a pixel x = U'z in their span, the rounded
axes give v = (I + D U') z. D is about 1e-5, so z = (I - D U') v, and |z|^2 = |v|^2 - 2 v'D U'v.
"""

from typing import Any

import numpy as np

from gpu_stages.arrays import Doubles, Floats, Raw
from gpu_stages.cpu.kernels.counts import LARGEST_SUM
from gpu_stages.cpu.kernels.tile import PANEL
from gpu_stages.jit.compiler import kernel
from gpu_stages.jit.host_kernels.algebra import _add_scaled, _dot, _set_scaled

LARGEST_FACTOR = 2**15 - 1
HEADROOM = 1.25  # pixels reach a little beyond the spectra
# The rounded span lies a little off the true one. A distance must be so many times that offset.
TRUSTED_DISTANCE = 20
LEAST_EXTENT = 1e-6  # of the first axis's; below it, the spectra span too few axes


@kernel
def _peak(values: Doubles) -> float:
    peak = 1e-30
    for place in range(len(values)):
        peak = max(peak, abs(values[place]))
    return peak


@kernel
def _find_axes(spectra: Doubles, axes: Doubles, extents: Doubles) -> None:
    """Orthonormal axes (k, bands) for spectra (n, bands), and how far these reach along each.

    The first is that of their sum, and each later one points to the spectrum that lies farthest
    from those before it. So the extents (k,) fall quickly. spectra is used up.
    """
    axes[0] = 0
    for row in range(len(spectra)):
        _add_scaled(axes[0], 1.0, spectra[row])
    for index in range(len(axes)):
        axis = axes[index]
        length = np.sqrt(_dot(axis, axis))
        for band in range(len(axis)):
            axis[band] /= length
        extents[index] = 0
        longest = -1.0
        farthest = 0
        for row in range(len(spectra)):
            spectrum = spectra[row]
            along = _dot(spectrum, axis)
            _add_scaled(spectrum, -along, axis)
            extents[index] = max(extents[index], abs(along))
            square = _dot(spectrum, spectrum)
            if square > longest:
                longest = square
                farthest = row
        if index + 1 < len(axes):
            _set_scaled(axes[index + 1], 1.0, spectra[farthest])


@kernel
def _round(values: Doubles, scale: float, shorts: Raw, column: int) -> None:
    """Put values * scale in a column of the int16 panels. values become the rounding's error."""
    pairs = shorts[column // PANEL].flat
    for band in range(len(values)):
        whole = np.rint(values[band] * scale)
        pairs[(band // 2 * PANEL + column % PANEL) * 2 + band % 2] = np.int16(whole)
        values[band] = whole / scale - values[band]


@kernel
def _put(panels: Floats, row: int, column: int, value: float) -> None:
    panels[column // PANEL, row, column % PANEL] = value


@kernel
def lay_out(
    spectra: Doubles, rows: Doubles, offset: Doubles, errors: Doubles, integers: Any, room: Any
) -> None:
    """Fill IntegerMap.arguments with the map x -> rows @ x + offset, for pixels like the spectra.

    errors (count,) are the most that each output but the probes may have. Uses up spectra and rows.
    """
    (count, probes, _), (_, _, farthest), (_, finishing), (weights, doubts, factors), _ = integers
    shorts, axes, slips, turn, units, shares, work = room
    size, bands = axes.shape
    inner = len(weights)
    _find_axes(spectra, axes, units)
    if not units[size - 1] > LEAST_EXTENT * units[0]:
        return
    # A second column holds what an axis's first one left, so magnified that its sum cannot wrap.
    gain = 2**17 // bands
    longest = 0.0
    for index in range(size):
        slip = slips[index]  # a row of D
        scale = min(LARGEST_FACTOR / _peak(axes[index]), LARGEST_SUM / HEADROOM / units[index])
        longest = max(longest, scale)
        units[index] = 1 / scale
        _set_scaled(slip, 1.0, axes[index])
        _round(slip, scale, shorts, index)
        if size + index < inner:
            units[size + index] = 1 / (scale * gain)
            _set_scaled(work, -1.0, slip)
            _round(work, scale * gain, shorts, size + index)
            _set_scaled(slip, 1.0, work)
        doubts[index] = (TRUSTED_DISTANCE / scale) ** 2 * _dot(slip, slip)
        for other in range(size):
            turn[index, other] = _dot(slip, axes[other])

    worst = 0.0  # of an output's error over its limit, for each unit of distance from the span
    for output in range(count + probes):
        row = rows[output]
        for index in range(size):
            shares[index] = _dot(row, axes[index])
        if output < count:
            work[:] = 0
            for index in range(size):
                _add_scaled(work, shares[index], slips[index])
            worst = max(worst, np.sqrt(_dot(work, work)) / errors[output])
        else:  # what a probe has outside the span gets a column of its own
            peak = _peak(row)
            for index in range(size):
                _add_scaled(row, -shares[index], axes[index])
            scale = LARGEST_FACTOR / max(peak, _peak(row))
            longest = max(longest, scale * np.sqrt(_dot(row, row)))
            factors[output - count] = 1 / scale
            _round(row, scale, shorts, inner + output - count)
            for index in range(size):
                shares[index] -= _dot(row, axes[index])
        _set_scaled(work[:size], 1.0, shares)
        for index in range(size):
            _add_scaled(work[:size], -shares[index], turn[index])
        for place in range(inner):
            _put(finishing, place, output, work[place % size] * units[place])
        _put(finishing, inner, output, offset[output])

    # |z|^2 is a quadratic form of the sums. Its large diagonal is kept apart, in float64.
    for place in range(inner):
        weights[place] = units[place] ** 2
        for other in range(inner):
            same_axis = place != other and place % size == other % size
            entry = same_axis - 2 * turn[place % size, other % size]
            _put(finishing, place, count + probes + other, entry * units[place] * units[other])
    farthest[0] = 1 / max(worst, longest / 2**30) ** 2
