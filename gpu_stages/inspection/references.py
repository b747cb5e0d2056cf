"""What a dark or white reference really shows: which lines, columns and elements can be used.

Every test compares with medians, so that a clean reference passes whole, and gives its plain mean.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from gpu_stages.arrays import Doubles, Flags, Raw
from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.core.data_quality import FULL_COUNTS

# An element is bad if it is this many times noisier, or less sensitive, than is usual there.
BAD_FACTOR = 4.0
# Converters' full counts, also where they are shifted to the top of 16 bits.
_CLIP_LEVELS = (*FULL_COUNTS, 2**16 - 1, 2**16 - 4, 2**16 - 16, 2**16 - 64)
_COMPARED_LEVELS = 16  # below the peak, to tell whether values pile up there
_VALUES_AT_A_TIME = 2**22
_ABOVE_ZERO = 5  # counts; noise does not reach 0 in a dark frame whose values lie above this
# A line shows something else if its level is off by this share, and by so many deviations. Once
# one does, the others are held to the tight limit, as some will show the panel's edge.
_LOOSE, _TIGHT = (0.15, 8.0), (0.03, 5.0)
_CHANCE_DEVIATIONS = 6.0  # which none of a million normal values reaches
_FEWEST_SAMPLES = 16  # with fewer, a lamp's fading cannot be told from a panel's edge
_EDGE_DROP = 0.75  # the level falls at least to this share across the edge of a panel
_WHOLE_PANEL = 0.95  # of the level beside an edge; a column with less is partly off the panel
_DIMMEST_COLUMN = 0.1  # of the brightest; no lens or lamp fades further


class MeanFrame(NamedTuple):
    counts: Doubles  # (samples, bands); NaN where an element is saturated, noisy or has no value
    lines: int
    blank_lines: int
    other_lines: int  # that do not show the panel, or the closed shutter


def mean_frame(
    read: Callable[[int, int], Raw], lines: int, rule: CleaningRule, is_white: bool
) -> MeanFrame:
    """`read` gives lines start to stop as (n, samples, bands). `rule` tells their sound values."""
    step = max(1, _VALUES_AT_A_TIME // int(np.prod(rule.shape)))
    some = np.concatenate([read(row, row + 1) for row in sorted({0, lines // 2, lines - 1})])
    positive = some[some > 0]
    # Lost frames and packets arrive as zeros.
    zero_is_blank = is_white or np.sum(positive < _ABOVE_ZERO) < 0.01 * len(positive)

    def blocks() -> Iterator[tuple[slice, Raw, Flags]]:
        for start in range(0, lines, step):
            block = read(start, min(start + step, lines))
            sound = rule.sound(block)
            if zero_is_blank:
                sound &= block != 0
            yield slice(start, start + step), block, sound

    levels = np.empty((lines, rule.shape[0]))
    has_data = np.empty(levels.shape, int)
    for rows, block, sound in blocks():
        has_data[rows] = sound.sum(axis=2)
        levels[rows] = block.sum(axis=2, dtype=float, where=sound) / np.maximum(has_data[rows], 1)
    lit = np.count_nonzero(levels, axis=1)
    is_blank = 2 * lit < lit.max()
    # A pixel that lacks many of its bands has another level, whatever it shows.
    is_whole = (has_data >= 0.9 * np.median(has_data[~is_blank], axis=0)) & ~is_blank[:, None]
    chosen = _on_plateau(np.where(is_whole, levels, np.nan), is_white)
    count, total, squares = np.zeros((3, *rule.shape))
    highest = np.full(rule.shape, -np.inf)
    is_zero = np.ones(rule.shape, bool)
    for rows, block, sound in blocks():
        sound &= chosen[rows, :, None]
        count += sound.sum(axis=0)
        is_zero &= ~block.any(axis=0)
        for line in np.where(sound, block, 0):
            total += line
            squares += np.square(line, dtype=float)
            np.maximum(highest, line, out=highest)
    with np.errstate(all="ignore"):
        mean = total / count
        noise = np.sqrt(np.maximum(squares - total * mean, 0) / (count - 1))
    mean[_is_clipped(highest)] = np.nan
    if lines > 1:
        mean[_is_noisy(noise, count, np.array_equal(positive, np.round(positive)), mean)] = np.nan
    mean[is_zero] = 0
    other_lines = int(np.sum(2 * chosen.sum(axis=1) < is_whole.sum(axis=1)))
    return MeanFrame(mean, lines, int(is_blank.sum()), other_lines)


def usable_span(dark: Doubles, white: Doubles) -> tuple[Doubles, Flags]:
    """White less dark (samples, bands), NaN where bad; and the columns (samples,) off the panel."""
    span = white - dark
    low, high = np.quantile(np.nan_to_num(span), [0.1, 0.9])
    if high <= BAD_FACTOR * max(-low, 0):  # they differ by noise alone, or are swapped
        return np.full_like(span, np.nan), np.zeros(len(span), bool)
    in_band, in_column = _usual(span)
    reach = max(1, len(span) // 100)
    padded = np.pad(in_column, reach + 1, "edge")
    # Smoothed, as dust on the slit darkens a few columns in the scene and the white alike.
    across = np.nan_to_num(median(np.lib.stride_tricks.sliding_window_view(padded, 2 * reach + 3)))
    beside = _beside_panel(across / across.max(), reach)
    if beside.any():
        in_band, _ = _usual(span[~beside])
        across /= median(across[~beside])
    is_good = (span > 0) & (BAD_FACTOR * span > np.outer(across, in_band)) & ~beside[:, None]
    return np.where(is_good, span, np.nan), beside


def median(values: Doubles, axis: int = -1) -> Doubles:
    """Of the values that are not NaN. Many times faster than np.nanmedian, and without warnings."""
    count = np.sum(~np.isnan(values), axis=axis, keepdims=True)
    return np.take_along_axis(np.sort(values, axis), count // 2, axis).squeeze(axis)


def _usual(values: Doubles) -> tuple[Doubles, Doubles]:
    """The medians (bands,), and each column's factor (samples,) on them."""
    in_band = median(values, axis=0)
    # Bands without light would make every column's factor a matter of chance.
    strong = in_band >= median(in_band)
    if not strong.any():
        return in_band, np.ones(len(values))
    with np.errstate(all="ignore"):
        return in_band, median(values[:, strong] / in_band[strong])


def _on_plateau(levels: Doubles, highest: bool) -> Flags:
    """Which levels (lines, samples) belong to the highest, or lowest, plateau of their column."""
    if len(levels) < 3:
        return ~np.isnan(levels)
    signed = levels if highest else -levels
    ordered = np.sort(signed, axis=0)
    last = np.sum(~np.isnan(signed), axis=0) - 1
    best, second = ordered[np.maximum([last, last - 1], 0), np.arange(len(last))]
    # One line alone is a flash, unless it is brighter than a converter would leave room for.
    is_flash = (last >= 4) & (np.abs(best) < 2 * np.abs(second))
    top = np.where(is_flash, second, best)
    near_top = (signed <= top) & (signed >= top - 0.25 * (top - ordered[0]))
    centre = median(np.where(near_top, signed, np.nan), axis=0)
    # From line to line, which the steps between plateaus hardly change.
    deviation = np.nan_to_num(median(median(np.abs(np.diff(signed, axis=0)), axis=0)))
    distance = np.abs(signed - centre)
    loose, tight = (np.maximum(x * np.abs(centre), n * deviation) for x, n in (_LOOSE, _TIGHT))
    return distance <= np.where(np.any(distance > loose, axis=0), tight, loose)


def _is_clipped(highest: Doubles) -> Flags:
    """At a usual full count, or at any peak at which the elements' highest values pile up."""
    levels, counts = np.unique(highest, return_counts=True)
    below = counts[-_COMPARED_LEVELS - 1 : -1]
    piles_up = len(below) == _COMPARED_LEVELS and counts[-1] > BAD_FACTOR * (below.max() + 1)
    return (highest == levels[-1]) & (levels[-1] in _CLIP_LEVELS or piles_up)


def _is_noisy(noise: Doubles, count: Doubles, is_rounded: bool, mean: Doubles) -> Flags:
    least = 0.5 if is_rounded else 1e-3 * median(np.abs(mean).ravel())  # less does no harm
    in_band, in_column = _usual(np.maximum(noise, least))
    # What a deviation from so few lines reaches by chance (Wilson and Hilferty 1931).
    variance = 2 / (9 * np.maximum(count - 1, 1))
    by_chance = (1 + _CHANCE_DEVIATIONS * np.sqrt(variance) / (1 - variance)) ** 1.5
    usual = np.outer(np.maximum(in_column, 1), in_band)
    return noise > np.maximum(BAD_FACTOR, by_chance) * usual


def _beside_panel(level: Doubles, reach: int) -> Flags:
    """(samples,) by each column's level, with a peak of 1.

    A lamp fades smoothly towards the edges of the swath, but a panel ends in a step. So steps part
    the columns into stretches, and those that stay clearly darker are not the panel.
    """
    if len(level) < _FEWEST_SAMPLES:
        return np.zeros(len(level), bool)
    beside = level < _DIMMEST_COLUMN
    logarithm = np.pad(np.log(np.maximum(level, _DIMMEST_COLUMN / 2)), reach, "edge")
    slope = np.abs(logarithm[2 * reach :] - logarithm[: -2 * reach])
    is_step = slope > max(-np.log(_EDGE_DROP), BAD_FACTOR * float(median(slope)))
    stretches = np.split(np.arange(len(level)), np.flatnonzero(np.diff(is_step)) + 1)
    for stretch in stretches:
        if not is_step[stretch[0]]:
            beside[stretch] |= level[stretch].max() < _EDGE_DROP
        elif stretch[0] == 0 or stretch[-1] == len(level) - 1:  # too few are left to level out
            beside[stretch] |= level[stretch] < _EDGE_DROP**2 * level[stretch].max()
    for stretch in stretches:
        # On an edge, a column shows only some of the panel. A blurred edge reaches further.
        blur = max(0, len(stretch) - 2 * reach) // 2
        start = max(stretch[0] - blur, 0)
        stop = stretch[-1] + 1 + blur
        around = slice(max(start - 1, 0), stop + 1)
        if is_step[stretch[0]] and beside[around].any():
            beside[start:stop] |= level[start:stop] < _WHOLE_PANEL * level[around].max()
    return beside
