"""Finding bad bands, dead columns, fill and saturation from what a scene's raw values do."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gpu_stages.arrays import Flags, Indices, Raw
from gpu_stages.core.cleaning import FEWEST_BANDS, CleaningRule

FULL_COUNTS = (2**10 - 1, 2**12 - 1, 2**14 - 1)  # where the usual converters saturate
FEWEST_CLIPPED = 3  # detector elements at such a peak, before it counts as saturation
LINES_TO_CALL_A_COLUMN_DEAD = 16
MOST_SURVEYS = 5
# Positive values that writers put in every band of a pixel without data.
FILL_MARKS = 999, 9999, 99_999, 999_999, 15_000, 20_000, 30_000, 32_000, 32_766, 32_767, 65_535
_FEW_PIXELS = 4  # without data, among which a second survey looks for a lone negative one
_FLAT_SPREAD = 0.15  # of its level, within which the bands of a fill pixel vary
_SIGNED_SHARE = 0.05  # most bands of data with signs reach this share of their peak below zero


@dataclass(frozen=True)
class RawStatistics:
    """What raw lines hold, seen through a rule.

    A pixel has data if one of its values in a band in use is sound and lit. All else is taken
    over such pixels, and over every band and column, in use or not.
    """

    lines: int
    with_data: Indices  # (samples,) pixels with data in each column
    faults: Indices  # (bands,) values that are not sound
    lowest: Raw  # (samples, bands) least sound value; the rule's highest where there is none
    highest: Raw  # (samples, bands) greatest sound value; the rule's lowest where there is none
    saturated: int  # pixels with a finite value above the rule's highest, in a band in use
    partly_filled: int  # other pixels with a value that is not sound, in a band in use

    def __add__(self, other: "RawStatistics") -> "RawStatistics":
        return RawStatistics(
            self.lines + other.lines,
            self.with_data + other.with_data,
            self.faults + other.faults,
            np.minimum(self.lowest, other.lowest),
            np.maximum(self.highest, other.highest),
            self.saturated + other.saturated,
            self.partly_filled + other.partly_filled,
        )


@dataclass(frozen=True)
class Findings:
    """What was left out of a scene, and why. Bands and columns count from 0."""

    flagged_bands: tuple[int, ...]
    filled_bands: tuple[int, ...]
    constant_bands: tuple[int, ...]
    dead_columns: tuple[int, ...]
    empty_pixels: int
    saturated_pixels: int
    partly_filled_pixels: int


def settle_cleaning(
    declared: CleaningRule,
    survey: Callable[[CleaningRule], RawStatistics],
    guess: CleaningRule | None = None,
) -> tuple[CleaningRule, Findings]:
    """The rule that the surveyed pixels call for. A right guess saves a second survey.

    Which pixels have data depends on the bands in use, and the other way round, so the survey is
    repeated until the rule that it suggests is the one that it was taken through.
    """
    cleaning, findings, seen = _settle(declared.with_negative_fill(), survey, guess)
    counts = seen.with_data
    few_lack_data = 0 < (counts.max() - counts).sum() <= _FEW_PIXELS
    if cleaning.limits[3] == cleaning.limits[0] or (counts.any() and not few_lack_data):
        return cleaning, findings
    signed, found, seen = _settle(declared.with_negative_fill(False), survey, None)
    negative = seen.with_data - counts
    if counts.any():  # fill repeats, or begins at an edge of the swath, or is nearly flat
        lone = seen.lowest[negative.argmax(), signed.bands].astype(float)
        lone = lone[lone != 0]
        shaped = lone.size > 0 and lone.max() <= 0 and lone.std() > -_FLAT_SPREAD * lone.mean()
        measured = shaped and negative.sum() == negative[1:-1].sum() == 1
    else:  # all that is there is negative: fill if it is the same everywhere, or else logarithms
        measured = negative.any() and 2 * signed.band_count > declared.band_count
    return (signed, found) if measured else (cleaning, findings)


def _settle(
    declared: CleaningRule,
    survey: Callable[[CleaningRule], RawStatistics],
    guess: CleaningRule | None,
) -> tuple[CleaningRule, Findings, RawStatistics]:
    """Also gives the last survey."""
    if guess is not None and not guess.keeps_the_same(declared):
        guess = replace(guess, limits=declared.limits)
        cleaning, findings = suggest_cleaning(declared, guess, seen := survey(guess))
        if cleaning.keeps_the_same(guess):
            return cleaning, findings, seen
    cleaning = declared
    for _ in range(MOST_SURVEYS):
        through = cleaning
        cleaning, findings = suggest_cleaning(declared, through, seen := survey(through))
        if cleaning.keeps_the_same(through) or not cleaning.bands.any():
            break
    return cleaning, findings, seen


def suggest_cleaning(
    declared: CleaningRule, through: CleaningRule, survey: RawStatistics
) -> tuple[CleaningRule, Findings]:
    """The rule that one survey, taken through the other rule, calls for."""
    pixels = int(survey.with_data.sum())
    lowest, highest = survey.lowest.min(axis=0), survey.highest.max(axis=0)
    # Past one half, keeping the band would cost more pixels than it is worth.
    filled = declared.bands & (2 * survey.faults > pixels)
    constant = declared.bands & ~filled & (lowest == highest)
    bands = declared.bands & ~filled & ~constant
    columns = declared.columns & ~_stuck_columns(survey, bands)
    cleaning = replace(through, bands=bands, columns=columns)
    peak = highest[bands].max(initial=0)
    if peak in FULL_COUNTS and (survey.highest[:, bands] == peak).sum() >= FEWEST_CLIPPED:
        cleaning = cleaning.saturating_at(peak)
    if (mark := _fill_mark(survey, declared.bands & ~filled)) is not None:
        cleaning = replace(through, bands=declared.bands).with_fill(mark)
    elif bands.any() and np.mean(lowest[bands] < -_SIGNED_SHARE * highest[bands]) > 0.5:
        cleaning = cleaning.with_negative_fill(False)
    silent = (survey.with_data == 0) & _between_neighbours(survey.with_data > 0)
    findings = Findings(
        flagged_bands=_listed(~declared.bands),
        filled_bands=_listed(filled),
        constant_bands=_listed(constant),
        dead_columns=_listed(~columns | silent),
        empty_pixels=survey.lines * len(columns) - pixels,
        saturated_pixels=survey.saturated,
        partly_filled_pixels=survey.partly_filled,
    )
    return cleaning, findings


def _fill_mark(survey: RawStatistics, bands: Flags) -> float | None:
    """A usual mark that is the peak of every band in some column, as no real spectrum is."""
    peaks = survey.highest[survey.with_data > 0][:, bands]
    if peaks.shape[1] < FEWEST_BANDS:
        return None
    marked = np.flatnonzero(np.isin(peaks[:, peaks.shape[1] // 2], FILL_MARKS))
    levels = peaks[marked, peaks.shape[1] // 2]
    flat = np.mean(peaks[marked] == levels[:, None], axis=1) > 0.8
    return float(levels[flat].max()) if flat.any() else None


def _stuck_columns(survey: RawStatistics, bands: Flags) -> Flags:
    """Columns with a detector element that never changes, in a band where the others clearly do."""
    seen = survey.with_data >= LINES_TO_CALL_A_COLUMN_DEAD
    stuck = (survey.lowest == survey.highest) & bands
    stuck[~seen] = False
    for band in np.flatnonzero(stuck.any(axis=0)):
        spans = survey.highest[seen, band].astype(float) - survey.lowest[seen, band]
        # A band clipped at zero, or a few counts deep, has still elements that are not dead.
        lively = spans > (8 if survey.lowest.dtype.kind in "iu" else 0)
        if lively.mean() < 0.9:
            stuck[:, band] = False
    columns = stuck.any(axis=1)
    return columns if columns.mean() <= 0.1 else np.zeros_like(columns)


def _between_neighbours(has_data: Flags) -> Flags:
    """Columns with data somewhere on both sides: an empty one there is dead, not a border."""
    return np.maximum.accumulate(has_data) & np.maximum.accumulate(has_data[::-1])[::-1]


def _listed(flags: Flags) -> tuple[int, ...]:
    return tuple(np.flatnonzero(flags).tolist())
