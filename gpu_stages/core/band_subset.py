"""Where many bands are left out, the work over all pixels is done on copies that lack them.

Such narrow lines, rules and maps stay within that work. Whatever else holds a value for each band
keeps all of the input's bands, and their numbers.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from gpu_stages.arrays import Affine, Flags, Raw
from gpu_stages.core.cleaning import Calibration, CleaningRule
from gpu_stages.core.data_quality import RawStatistics
from gpu_stages.core.moments import Moments
from gpu_stages.core.solver import Solver

MOST_KEPT = 0.75  # of the bands; with more, the copying costs what it saves
SHORTEST_RUN = 12  # bands in a row, on average, from which slices copy faster than indices


class BandSubset:
    """The bands that a scene's description leaves in use."""

    def __init__(self, used: Flags) -> None:
        self.bands = len(used)
        self.kept = np.flatnonzero(used)
        edges = np.flatnonzero(np.diff(used, prepend=False, append=False)).tolist()
        self.runs = list(map(slice, edges[::2], edges[1::2]))

    @classmethod
    def of(cls, declared: CleaningRule) -> "BandSubset | None":
        """None where it would not pay."""
        pays = 0 < declared.band_count <= MOST_KEPT * len(declared.bands)
        return cls(declared.bands) if pays else None

    def take(self, values: Raw, out: Raw | None = None) -> Raw:
        """(..., kept) C-contiguous, from (..., bands)."""
        if out is None:
            out = np.empty((*values.shape[:-1], len(self.kept)), values.dtype)
        if len(self.kept) < SHORTEST_RUN * len(self.runs):
            return values.take(self.kept, axis=-1, out=out, mode="clip")
        return np.concatenate([values[..., run] for run in self.runs], axis=-1, out=out)

    def spread(self, values: Raw, others: Any = 0) -> Raw:
        """(..., bands) from (..., kept), with others in the bands that are left out."""
        wide = np.full((*values.shape[:-1], self.bands), others, values.dtype)
        wide[..., self.kept] = values
        return wide

    def narrow_rule(self, rule: CleaningRule) -> CleaningRule:
        frames = rule.calibration
        if frames is not None:
            frames = Calibration(self.take(frames.dark), self.take(frames.gain))
        bands = rule.bands[self.kept]
        shift = rule.shift[self.kept]
        # Lines are repaired before they are narrowed.
        return replace(rule, bands=bands, shift=shift, calibration=frames, repair=None)

    def narrow_map(self, affine: Affine) -> Affine:
        return Affine(affine.matrix[self.kept], affine.offset)

    def narrow_solver(self, solver: Solver) -> Solver:
        return replace(
            solver,
            endmembers=self.take(solver.endmembers),
            unconstrained=self.narrow_map(solver.unconstrained),
            linear=self.narrow_map(solver.linear),
        )

    def narrow_moments(self, moments: Moments) -> Moments:
        second = self.take(moments.second[self.kept])
        return Moments(moments.count, self.take(moments.shift), self.take(moments.first), second)

    def wide_moments(self, moments: Moments) -> Moments:
        second = np.zeros((self.bands, self.bands))
        second[self.kept] = self.spread(moments.second)
        shift = self.spread(moments.shift)
        return Moments(moments.count, shift, self.spread(moments.first), second)

    def wide_survey(self, survey: RawStatistics, rule: CleaningRule) -> RawStatistics:
        """As if the other bands had no sound value, and no fault."""
        return replace(
            survey,
            faults=self.spread(survey.faults),
            lowest=self.spread(survey.lowest, rule.limits[1]),
            highest=self.spread(survey.highest, rule.limits[0]),
        )
