"""The final pass of lines that came one by one, from what the live stages have found already."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass

from gpu_stages.arrays import Doubles, Floats, Indices
from gpu_stages.core.backend import Backend
from gpu_stages.core.block import CoordinateCache, LineSource
from gpu_stages.core.blocked_scene import BlockedScene, blocks_of
from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.core.line_store import Rows
from gpu_stages.core.moments import Moments
from gpu_stages.core.stopwatch import spending_on
from gpu_stages.errors import DeviceError, UnmixingError
from gpu_stages.final.fit import Fit, LiveHeadStart, fit_empty, fit_scene
from gpu_stages.final.run import Threads, local_scene
from gpu_stages.settings import Settings


@dataclass(frozen=True, eq=False)
class Handover:
    """What the live stages leave of a scene or a cut. Rows count from its first."""

    backend: Backend
    cleaning: CleaningRule  # their guess, through which they saw the lines
    moments: Moments | None
    summed: Indices  # the rows that the moments and the scores hold
    blank: Indices  # rows without data, which they need not hold
    scores: Floats | None  # (pixels,) from windows.first_scorer, up to the last summed row
    resident: object | None  # see LineEngine.rotate


@dataclass(frozen=True, eq=False)
class StreamedLines:
    """A scene of so many lines, of which the source holds some rows."""

    source: LineSource
    rows: set[int]
    lines: int
    declared: CleaningRule
    handover: Handover | None  # None where the live stages' work cannot be trusted

    @contextmanager
    def fitted(
        self,
        settings: Settings,
        backend: Backend,
        previous: Doubles | None = None,
        *,
        coordinate_cache: CoordinateCache | None = None,
        threads: Threads = ThreadPoolExecutor,
        may_be_empty: bool = False,
    ) -> Iterator[Fit]:
        """The scene's endmembers. Unmix the fit within the `with` block.

        With the previous scene's endmembers (p, bands), each material keeps its index. With
        may_be_empty, a scene without a valid pixel is no error.
        """
        blocks = blocks_of(
            self.source,
            self.lines,
            self.declared,
            resident=self.handover and self.handover.resident,
            coordinate_cache=coordinate_cache,
        )
        head = self._head_start(self.handover) if self.handover else None
        with local_scene(blocks, backend, threads) as scene:
            try:
                fit = fit_scene(scene, settings, head, previous)
            except UnmixingError:
                if not may_be_empty or scene.moments().count:
                    raise
                fit = fit_empty(scene, settings, previous)
            yield fit

    def _head_start(self, live: Handover) -> LiveHeadStart | None:
        """The live moments, made to hold just these rows, and the scores if they do."""
        if live.moments is None:
            return None
        summed = set(live.summed.tolist())
        lacking = self.rows - summed - set(live.blank.tolist())
        # Where two cuts were open at once, the later one's moments hold lines of the earlier.
        if summed - self.rows or 2 * len(lacking) > len(self.rows):
            return LiveHeadStart(live.cleaning, None)  # the final pass sums on all its threads
        if lacking:
            blocks = blocks_of(Rows(self.source, lacking), self.lines, live.cleaning)
            try:
                with spending_on("reduction"):
                    more = BlockedScene(blocks, live.backend).moments()
            except DeviceError:  # the final pass meets it too, and falls back
                return None
            return LiveHeadStart(live.cleaning, live.moments + more)
        is_whole = (
            live.scores is not None and len(live.scores) == self.lines * live.cleaning.shape[0]
        )
        return LiveHeadStart(live.cleaning, live.moments, live.scores if is_whole else None)
