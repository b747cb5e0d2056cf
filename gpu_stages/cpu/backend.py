"""The CPU back end's kernels over blocks. They release the GIL, so blocks run in parallel."""

import operator
import os
import threading
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from gpu_stages.arrays import (
    Affine,
    ConstantAffine,
    Doubles,
    Flags,
    Floats,
    Indices,
    PairedAffine,
    Raw,
)
from gpu_stages.core.backend import Clock, Norm
from gpu_stages.core.block import Block
from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.core.data_quality import RawStatistics
from gpu_stages.core.moments import Moments
from gpu_stages.core.solver import Solver
from gpu_stages.cpu import buffers
from gpu_stages.cpu.compiled import blocks, paired, products
from gpu_stages.cpu.compiled import skewers as skewer_kernels
from gpu_stages.cpu.integer_map import IntegerMap
from gpu_stages.cpu.line_engine import CpuLineEngine
from gpu_stages.cpu.operands import BlockLines, Operands, Sums, Workspace, strip_for
from gpu_stages.cpu.rings import CpuLocalExtremes, CpuNeighbours
from gpu_stages.jit.loader import for_fixed_types

T = TypeVar("T")
MOST_THREADS = 8  # beyond this, memory bandwidth and the GIL leave nothing to gain


class CpuPoints(NamedTuple):
    values: Floats  # (>= pixels, >= k) coordinates
    valid: Flags  # (pixels,)


class CpuBackend:
    name = "cpu"

    def __init__(self, threads: int | None = None) -> None:
        self.threads = threads or min(_usable_cores(), MOST_THREADS)

    def open_live(
        self, cleaning: CleaningRule, lines: int | None, clock: Clock, statistics: bool = True
    ) -> CpuLineEngine:
        return CpuLineEngine(cleaning, clock, statistics)

    def survey(self, block: Block) -> RawStatistics:
        cleaning = block.cleaning
        samples, bands = cleaning.shape
        counts = np.zeros(samples, np.int64), np.zeros(bands, np.int64)
        ranges = (
            np.full(cleaning.shape, cleaning.limits[1]),
            np.full(cleaning.shape, cleaning.limits[0]),
        )
        spoiled = np.zeros(2, np.int64)
        lines = BlockLines(block)
        blocks.survey(*lines.raw, cleaning.limits, cleaning.bands, *counts, *ranges, spoiled)
        return RawStatistics(lines.present, *counts, *ranges, int(spoiled[0]), int(spoiled[1]))

    def moments(self, block: Block) -> Moments:
        lines, sums = BlockLines(block), Sums(block.cleaning, block.spp_weights is not None)
        blocks.accumulate(*lines.cleaned_in(sums.space), True, sums.room)
        return sums.moments(int(np.count_nonzero(lines.valid)))

    def project(self, block: Block, reduction: Affine) -> CpuPoints:
        whole = block.spp_weights is None
        return _mapped(block, reduction, _laid_out(_whitening, block.cleaning, reduction, whole))

    def coordinates(self, block: Block, affine: Affine) -> Floats:
        if isinstance(affine, ConstantAffine) and block.stop - block.start == 1:
            (line,) = block.lines()
            if line is not None and block.spp_weights is None:
                return _laid_out(_LineMap, block.cleaning, affine)(line)
        values, valid = _mapped(block, affine, _whitening(block.cleaning, affine, False))
        found = values[: block.size, : len(affine.offset)].copy()
        found[~valid] = np.nan
        return found.reshape(*block.shape, -1)

    def norms(self, points: CpuPoints, transform: Affine, norm: Norm) -> Floats:
        result = np.empty(len(points.valid), np.float32)
        scratch = np.empty(buffers.ROW_MULTIPLE, np.float32)
        panels = buffers.panels_of(transform)
        products.norms(points.values, points.valid, panels, norm == "euclidean", scratch, result)
        return result

    def unmix(self, block: Block, solver: Solver) -> tuple[Floats, Floats]:
        lines, space = BlockLines(block), Workspace(block.cleaning, strip_for(block.cleaning))
        model = _laid_out(Operands, block.cleaning, solver, None, block.spp_weights is not None)
        results = model.results(*block.shape)
        blocks.unmix(*lines.cleaned_in(space), model.arguments, results, np.empty(0, np.int64))
        return results[:2]

    def forward_sum(self, block: Block, direction: Doubles) -> Doubles:
        space, total = Workspace(block.cleaning), np.zeros(len(direction))
        padded = np.zeros_like(space.scratch)
        padded[: len(direction)] = direction
        for _ in BlockLines(block).each_in(space):
            skewer_kernels.add_forward(space.pixels, block.shape[1], padded, space.scratch, total)
        return total

    def skewer_extremes(self, points: CpuPoints, skewers: Doubles) -> tuple[Floats, Indices]:
        count, pixels = skewers.shape[1], len(points.valid)
        panels = buffers.panels_of(Affine(skewers, np.zeros(count)))
        bounds = buffers.aligned_zeros((2, buffers.padded(count)))
        rows = np.full(bounds.shape, -1, np.int32)
        skewer_kernels.extremes(points.values, pixels, panels, bounds, rows)
        # Pixels without data, and the padding, lie at the shift.
        real = np.append(points.valid, np.zeros(buffers.ROW_MULTIPLE, bool))[rows[:, :count]]
        return np.where(real, bounds[:, :count], 0), np.where(real, rows[:, :count], np.int64(-1))

    def open_neighbours(self, cleaning: CleaningRule, reach: int, distance: str) -> CpuNeighbours:
        return CpuNeighbours(cleaning, reach, distance)

    def open_local_extremes(
        self, cleaning: CleaningRule, window: int, skewers: Doubles
    ) -> CpuLocalExtremes:
        return CpuLocalExtremes(cleaning, window, skewers)


def _mapped(block: Block, affine: Affine, integers: IntegerMap) -> CpuPoints:
    lines = BlockLines(block)
    panels = buffers.panels_of(affine, block.cleaning.shift)
    outputs = len(affine.offset)
    values = buffers.tiled_zeros(block.size, outputs, buffers.WIDEST_VECTOR)
    space = Workspace(block.cleaning, strip_for(block.cleaning))
    blocks.project(*lines.cleaned_in(space), panels, outputs, integers.arguments, values)
    return CpuPoints(values, lines.valid.ravel())


def _whitening(cleaning: CleaningRule, reduction: Affine, wanted: bool) -> IntegerMap:
    outputs = len(reduction.offset)
    integers = IntegerMap(cleaning, strip_for(cleaning), (outputs + 1) * wanted, outputs)
    integers.load_whitening(reduction)
    return integers


class _LineMap:
    """A map laid out once, with its room, for the stages that take one line after another."""

    def __init__(self, cleaning: CleaningRule, affine: Affine) -> None:
        samples, outputs, strip = cleaning.shape[0], len(affine.offset), strip_for(cleaning)
        space, valid = Workspace(cleaning, strip), np.zeros(samples, bool)
        self._shapes = cleaning.shape, (1, samples, outputs)
        more: tuple[Floats, ...] = ()
        if isinstance(affine, PairedAffine):
            panels = buffers.panels_of(Affine(affine.matrix[::2], affine(cleaning.shift)))
            rows = np.array([cleaning.bands, cleaning.shift], np.float32)
            used, shift = np.pad(rows, ((0, 0), (0, rows.shape[1] % 2)))
            of_raw = np.array([used[::2], used[1::2], shift[::2] + shift[1::2]])
            of_clean = of_raw * np.array([[1], [1], [0]], np.float32)
            more = of_raw, of_clean, buffers.pixel_zeros(strip, of_raw.shape[1])
        else:
            panels = buffers.panels_of(affine, cleaning.shift)
        images, no_weights = buffers.tiled_zeros(strip, outputs), np.empty(0, np.float32)
        self._operands = space.rule, no_weights, space.pixels, valid, panels, images, *more
        self._kernel = for_fixed_types(paired.project_line if more else blocks.project_line)

    def __call__(self, line: Raw) -> Floats:
        if line.shape != self._shapes[0]:
            raise ValueError(f"a source gave a line that is not {self._shapes[0]}")
        images = np.empty(self._shapes[1], np.float32)
        self._kernel(line, self._operands, images[0])
        return images


class _RecentLayouts(threading.local):
    def __init__(self) -> None:
        self.layouts: deque[tuple[tuple[Any, ...], Any]] = deque(maxlen=8)


_recent = _RecentLayouts()


def _laid_out(make: Callable[..., T], *given: Any) -> T:
    """make(*given), or what it lately gave this thread for the very same objects."""
    key = make, *given
    for known, layout in _recent.layouts:
        if all(map(operator.is_, known, key)):
            return layout
    _recent.layouts.appendleft((key, make(*given)))
    return _recent.layouts[0][1]


def _usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
