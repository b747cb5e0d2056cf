"""A live engine that never sees the bands which a scene's description leaves out."""

from gpu_stages.arrays import Affine, Raw
from gpu_stages.core.backend import LineEngine, LineOutput
from gpu_stages.core.band_subset import BandSubset
from gpu_stages.core.moments import Moments
from gpu_stages.core.solver import Solver


class NarrowEngine:
    """A LineEngine of all bands, around one that was opened with the subset's narrow rule."""

    def __init__(self, engine: LineEngine, subset: BandSubset) -> None:
        self._engine = engine
        self._subset = subset
        self.recent = engine.recent
        if self.recent is not None:
            self.recent.subset = subset

    def set_model(self, solver: Solver, probe: Affine | None) -> None:
        subset = self._subset
        self._engine.set_model(subset.narrow_solver(solver), probe and subset.narrow_map(probe))

    def submit(self, row: int, line: Raw) -> None:
        if self.recent is not None:
            self.recent.whole_lines.append(line)
        self._engine.submit(row, self._subset.take(line))

    def collect(self, wait: bool) -> list[LineOutput]:
        return self._engine.collect(wait)

    def catch_up(self) -> None:
        self._engine.catch_up()

    def moments(self, wait: bool) -> Moments | None:
        moments = self._engine.moments(wait)
        return moments and self._subset.wide_moments(moments)

    def rotate(self, lines: int | None) -> tuple[Moments | None, object | None]:
        moments, resident = self._engine.rotate(lines)
        return moments and self._subset.wide_moments(moments), resident
