"""A whole scene as blocks, and the running of a task over them."""

import copy
import math
import operator
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future
from dataclasses import replace
from functools import cache, reduce
from itertools import groupby
from typing import Any, Self, TypeVar

import numpy as np

from gpu_stages.arrays import Doubles, Indices, Raw
from gpu_stages.core.backend import Backend
from gpu_stages.core.band_subset import BandSubset
from gpu_stages.core.block import Block, CoordinateCache, LineSource, NarrowLines
from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.core.data_quality import RawStatistics
from gpu_stages.core.moments import Moments
from gpu_stages.core.stopwatch import listening
from gpu_stages.errors import DeviceError

T = TypeVar("T")
BLOCK_VALUES = 4_000_000  # small enough to share work evenly, large enough to hide Python's part
LONG_LINE_VALUES = 8_000_000  # longer lines go one at a time, as each task then takes 0.5 GB
MOST_WIDENING = 4  # a block that is sized by its narrow lines is sometimes read with all bands
FEW_BLOCKS = 32  # so many are as a rule in memory
KEPT_PIXELS = 2_000_000  # up to this many keep their coordinates: 256 MB at p = 33


class BlockedScene:
    """Blocks in pixel order. A task is a module-level function of (backend, block, *arguments).

    Tasks return small results and touch nothing else, so a subclass may run them anywhere.
    Blocks of different sources may differ in width and cleaning, but for its bands and shift.
    """

    def __init__(
        self,
        blocks: Sequence[Block],
        backend: Backend,
        executor: Executor | None = None,
        fall_back: Callable[[DeviceError], Backend] | None = None,
    ) -> None:
        self.blocks = list(blocks)
        self.executor = executor
        # Is told the share of a pass that is done.
        self.watch: Callable[[float], None] | None = None
        self._backends, self._fall_back = [backend], fall_back  # copies of a scene share the list

    @property
    def backend(self) -> Backend:
        """The one that was given or, once its device has failed, the one that took over."""
        return self._backends[-1]

    @property
    def cleaning(self) -> CleaningRule:
        return self.blocks[0].cleaning

    @property
    def size(self) -> int:
        """The number of pixels, with data or not."""
        return sum(block.size for block in self.blocks)

    def run(self, task: Callable[..., T], jobs: Iterable[tuple[Any, ...]]) -> Iterator[T]:
        """The results, in order, of task(backend, *job), where each job begins with a block."""
        long_lines = math.prod(self.cleaning.shape) > LONG_LINE_VALUES
        if self.executor is None or self.backend.threads == 1 or long_lines:
            yield from (self._attempt(task, job) for job in jobs)
            return
        # Executor.map would hold every result at once, and a long scene has many.
        pending: deque[Future[Any]] = deque()
        watch = listening.get()
        attempt: Callable[..., Any] = watch.for_helper(self._attempt) if watch else self._attempt
        result_of: Callable[[Future[Any]], T] = watch.result_of if watch else Future.result
        try:
            for job in jobs:
                pending.append(self.executor.submit(attempt, task, job))
                if len(pending) > 2 * self.backend.threads:
                    yield result_of(pending.popleft())
            while pending:
                yield result_of(pending.popleft())
        finally:
            # After a failure, no task may still be writing when the caller cleans up.
            for future in [future for future in pending if not future.cancel()]:
                future.exception()

    def run_at(self, task: Callable[..., T], pixels: Indices, *arguments: Any) -> Iterator[T]:
        """The results of a short task(backend, block, pixels within it, *arguments).

        pixels are ascending. In a small scene, threads would mostly wait for each other's GIL.
        """
        jobs = [(*part, *arguments) for part in self._split(pixels)]
        # Without an executor, run is in turn already, or is a cluster's, whose lines lie elsewhere.
        if self.executor is not None and len(self.blocks) <= FEW_BLOCKS:
            return (self._attempt(task, job) for job in jobs)
        return self.run(task, jobs)

    def _attempt(self, task: Callable[..., T], job: tuple[Any, ...]) -> T:
        try:
            return task(self.backend, *job)
        except DeviceError as error:
            if self._fall_back is None:
                raise
            self._backends.append(self._fall_back(error))
        for block in self.blocks:
            if block.kept:
                block.kept.clear()  # it lies on the device
        return task(self.backend, *job)

    def map(self, task: Callable[..., T], *arguments: Any) -> Iterator[T]:
        results = self.run(task, ((block, *arguments) for block in self.blocks))
        return self._watched(results, len(self.blocks))

    def subtotals(self, task: Callable[..., T], *arguments: Any) -> Iterator[tuple[Block, T]]:
        """Sums of the results over runs of blocks of one source, each with its first block."""
        return zip(self.blocks, self.map(task, *arguments), strict=True)

    def sum(self, task: Callable[..., T], *arguments: Any) -> T:
        return reduce(operator.add, (total for _, total in self.subtotals(task, *arguments)))

    def _watched(self, results: Iterator[T], count: int) -> Iterator[T]:
        for done, result in enumerate(results, 1):
            if self.watch:
                self.watch(done / count)
            yield result

    def with_blocks(self, blocks: Iterable[Block]) -> Self:
        scene = copy.copy(self)
        scene.blocks = [replace(block, kept=None if block.kept is None else {}) for block in blocks]
        return scene

    def through(self, cleaning: CleaningRule) -> Self:
        """The same lines, seen through another rule."""
        return self.with_blocks(replace(block, cleaning=cleaning) for block in self.blocks)

    def with_cleaning(self, change: Callable[[CleaningRule], CleaningRule]) -> Self:
        """The same lines, each seen through what change makes of its rule."""
        changed = cache(change)
        return self.with_blocks(replace(x, cleaning=changed(x.cleaning)) for x in self.blocks)

    def shifted_to(self, centre: Raw) -> Self:
        return self.with_cleaning(lambda cleaning: cleaning.shifted_to(centre))

    def narrowed(self) -> tuple[Self, BandSubset | None]:
        """The scene without the bands that its description leaves out, and the bands that it keeps.

        It is the scene itself, and None, unless so many are left out that this saves time.
        """
        first = self.blocks[0].narrow
        if first is None:
            return self, None
        rule_of = cache(first.subset.narrow_rule)
        blocks = []
        for block in self.blocks:
            lines = block.narrow
            if lines is None or lines.subset.runs != first.subset.runs:
                return self, None
            rule = rule_of(block.cleaning)
            blocks.append(
                replace(block, source=lines, cleaning=rule, resident=lines.resident, narrow=None)
            )
        return self.with_blocks(blocks), first.subset

    def survey(self, cleaning: CleaningRule) -> RawStatistics:
        scene, subset = self.through(cleaning).narrowed()
        survey = scene.sum(_survey)
        return subset.wide_survey(survey, cleaning) if subset else survey

    def surveys(self) -> Iterator[tuple[Block, RawStatistics]]:
        """The survey of each source, with its first block."""
        for _, subtotals in groupby(self.subtotals(_survey), lambda pair: id(pair[0].source)):
            yield reduce(lambda first, more: (first[0], first[1] + more[1]), subtotals)

    def moments(self, exact: bool = False) -> Moments:
        """The moments of the valid pixels; with exact, in float64 throughout."""
        scene, subset = self.narrowed()
        moments = scene.sum(_exact_moments if exact else _moments)
        return subset.wide_moments(moments) if subset else moments

    def _split(self, pixels: Indices) -> list[tuple[Block, Indices]]:
        """Ascending pixel numbers, as the blocks that hold any and the numbers within them."""
        cuts = np.searchsorted(pixels, [block.first_pixel for block in self.blocks[1:]])
        parts = zip(self.blocks, np.split(pixels, cuts), strict=True)
        return [(block, part - block.first_pixel) for block, part in parts if part.size]

    def moved(self, pixels: Indices, lines: Indices, samples: Indices) -> Indices:
        """The numbers of the pixels so many lines and samples on; -1 outside a pixel's source."""
        first, heights, widths = self.frames(pixels)
        rows, columns = (pixels - first) // widths + lines, (pixels - first) % widths + samples
        inside = (rows >= 0) & (rows < heights) & (columns >= 0) & (columns < widths)
        return np.where(inside, first + rows * widths + columns, -1)

    def frames(self, pixels: Indices) -> Indices:
        """(3, ...) the first pixel, the lines and the samples of each pixel's source."""
        layout = []
        for _, run in groupby(self.blocks, lambda block: id(block.source)):
            blocks = list(run)
            height, width = blocks[-1].stop - blocks[0].start, blocks[0].shape[1]
            layout.append((blocks[0].first_pixel, height, width))
        table = np.array(layout).T
        return table[:, table[0].searchsorted(pixels, "right") - 1]

    def spectra(self, pixels: Indices) -> Doubles:
        """(n, bands) calibrated spectra over all the bands, by pixel number in any order."""
        return self._gather(_spectra, pixels)

    def pixels(self, pixels: Indices) -> Doubles:
        """(n, bands) the same as the kernels see them: 0 in dropped bands, and perhaps shrunk."""
        return self._gather(_pixels, pixels)

    def _gather(self, task: Callable[..., Doubles], pixels: Indices) -> Doubles:
        ascending, places = np.unique(pixels, return_inverse=True)
        return np.concatenate(list(self.run_at(task, ascending)))[places]


def blocks_of(
    source: LineSource,
    lines: int,
    cleaning: CleaningRule,
    *,
    first_pixel: int = 0,
    resident: object | None = None,
    coordinate_cache: CoordinateCache | None = None,
    narrow: NarrowLines | None = None,
) -> list[Block]:
    """Rows 0 to lines of a source, as blocks of about equal size.

    narrow is for a source that has a cheaper way than copying to give the rule's BandSubset.
    """
    samples, bands = cleaning.shape
    if subset := BandSubset.of(cleaning):
        narrow = narrow or NarrowLines(subset, source, resident=resident)
        resident = None  # a live engine is given narrow lines
        bands = max(len(subset.kept), bands // MOST_WIDENING)
    step = max(1, BLOCK_VALUES // (samples * bands))
    return [
        Block(
            source,
            start,
            min(start + step, lines),
            first_pixel + start * samples,
            cleaning,
            resident=resident,
            kept={} if first_pixel + start * samples < KEPT_PIXELS else None,
            coordinate_cache=coordinate_cache,
            narrow=narrow,
        )
        for start in range(0, lines, step)
    ]


def _survey(backend: Backend, block: Block) -> RawStatistics:
    return backend.survey(block)


def _moments(backend: Backend, block: Block) -> Moments:
    return backend.moments(block)


def _exact_moments(backend: Backend, block: Block) -> Moments:
    shift = block.cleaning.shift.astype(float)
    if math.prod(block.cleaning.shape) <= LONG_LINE_VALUES:
        return Moments.of(block.valid_pixels()[1], shift)
    count, first, second = 0, np.zeros(len(shift)), np.zeros((len(shift), len(shift)))
    for _, pixels in block.valid_strips():
        pixels -= shift
        count, first = count + len(pixels), first + pixels.sum(axis=0)
        second += pixels.T @ pixels
    return Moments(count, shift, first, second)


def _spectra(backend: Backend, block: Block, pixels: Indices) -> Doubles:
    return block.spectra(pixels)


def _pixels(backend: Backend, block: Block, pixels: Indices) -> Doubles:
    return block.pixels(pixels)
