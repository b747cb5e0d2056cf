"""What the live unmixer asks of whatever gives it a model."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gpu_stages.arrays import Doubles, Indices, Raw
from gpu_stages.core.backend import LineOutput
from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.core.data_quality import FULL_COUNTS
from gpu_stages.core.moments import Moments
from gpu_stages.live.model import FinalEndmembers, LiveModel
from gpu_stages.live.window import LiveWindow

RecentMoments = Callable[[], Moments | None]  # a call may have to sum the latest lines first


class UnmixedLine(NamedTuple):
    row: int
    raw: Raw  # (samples, bands)
    output: LineOutput


class Learner:
    """Keeps a model up to date, in steps so short that none delays a line.

    The defaults are those of one that has nothing to learn. A step that finds too few dimensions
    raises RankError, and leaves the model as it was.
    """

    model: LiveModel
    learns = True  # so it needs moments, the probe's extremes, and a catalogue for its ids
    extracts = False  # whether it is the settings' extractor that finds its endmembers
    successor: "Learner | None" = None  # one that suits the scene better, and takes over

    @property
    def misfit(self) -> float:
        """The RMSE of a well explained pixel."""
        return 0.0

    def observe(self, line: UnmixedLine) -> None:
        """Keep a line with data for a later step."""

    def has_work(self) -> bool:
        """Whether step may have anything to do."""
        return False

    def step(self, moments: RecentMoments, window: LiveWindow | None) -> bool:
        """Do one chore. True if more are waiting that need no further line."""
        return False

    def adopt(self, final: FinalEndmembers) -> None:
        """Take up what the final pass of an earlier scene found."""

    def take_completed(self) -> list[int]:
        """The indices whose spectra, until the latest model, were only their objects' rims."""
        return []

    def see_through(self, cleaning: CleaningRule) -> None:
        """Later lines have another calibration, in the same units, bands and columns."""

    def drop_columns(self, cleaning: CleaningRule) -> None:
        """Go on under a rule that has fewer columns, and forget what came from the others."""


def candidates_in(
    cleaning: CleaningRule, rows: Sequence[int] | int, samples: Indices, raw: Raw
) -> tuple[Indices, Doubles]:
    """The numbers and clean spectra of raw pixels (n, bands), less any that may be saturated."""
    numbers = np.multiply(rows, cleaning.shape[0]) + samples
    # The converter's limit may not have shown yet, so a peak at a usual one is suspect.
    peaks = raw.max(axis=1).tolist()
    if not set(FULL_COUNTS).isdisjoint(peaks):
        sound = [peak not in FULL_COUNTS for peak in peaks]
        numbers, samples, raw = numbers[sound], samples[sound], raw[sound]
    return numbers, cleaning.blank(cleaning.calibrated(raw, samples))
