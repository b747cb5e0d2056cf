"""The CUDA back end's work on blocks: each call takes a whole block through a few launches."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from gpu_stages.arrays import Affine, Doubles, Floats, Indices
from gpu_stages.core.backend import Clock, Norm
from gpu_stages.core.block import Block
from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.core.data_quality import RawStatistics
from gpu_stages.core.moments import Moments
from gpu_stages.core.solver import Solver
from gpu_stages.cuda.device import THREADS, WARP, Device, Job, OnDevice
from gpu_stages.cuda.line_engine import CudaLineEngine, Resident
from gpu_stages.cuda.operands import (
    ROOM,
    DeviceCleaningRule,
    DeviceSums,
    Model,
    Pixels,
    linear_rows,
    rows_of,
    shaped,
)
from gpu_stages.cuda.recent_lines import CudaRecentLines
from gpu_stages.cuda.rings import CudaLocalExtremes, CudaNeighbours

PROJECTIONS_AT_A_TIME = 2**24


class CudaPoints(NamedTuple):
    values: OnDevice  # (k + 1, pixels) coordinates, then ones for the next map's offset
    valid: OnDevice  # (pixels,)


class CudaBackend:
    name = "cuda"
    # CuPy gives each thread a cuBLAS handle, and destroying one stalls the whole device.
    threads = 1

    def __init__(self) -> None:
        self.device = Device()
        self._rules: WeakKeyDictionary[CleaningRule, DeviceCleaningRule] = WeakKeyDictionary()

    def open_live(
        self, cleaning: CleaningRule, lines: int | None, clock: Clock, statistics: bool = True
    ) -> CudaLineEngine:
        return CudaLineEngine(self.device, self._rule(cleaning), cleaning, lines, statistics)

    def survey(self, block: Block) -> RawStatistics:
        device, rule = self.device, self._rule(block.cleaning)
        samples, bands = block.cleaning.shape
        with device.job() as job:
            raw, present = _raw(job, block)
            grades = device.empty(block.size, np.uint8)
            counts = job.zeros(samples + bands + 2, np.int32)
            ranges = device.empty((2, samples, bands), raw.dtype)
            graded = raw, rule.limits, rule.used, block.size, bands, grades
            device.launch("raw", f"grade_{rule.dtype}", block.size * WARP, *graded)
            surveyed = raw, rule.limits, grades, *block.shape, bands, counts, ranges
            device.launch("raw", f"survey_{rule.dtype}", samples * bands, *surveyed)
            totals, (lowest, highest) = job.get(counts).astype(np.int64), job.get(ranges)
        with_data, faults = totals[:samples], totals[samples:-2]
        return RawStatistics(present, with_data, faults, lowest, highest, *totals[-2:].tolist())

    def moments(self, block: Block) -> Moments:
        if isinstance(block.resident, CudaRecentLines):
            moments = block.resident.moments(block)
            if moments is not None:
                return moments
        with self.device.job() as job:
            pixels, sums = self._pixels(job, block), DeviceSums(job, block.cleaning, block.shape[0])
            sums.add(pixels)
            return sums.moments(job.get(sums.total))

    def project(self, block: Block, reduction: Affine) -> CudaPoints:
        one = Affine(np.zeros((len(reduction.matrix), 1)), np.ones(1))
        rows = rows_of(reduction.after_shift(block.cleaning.shift).beside(one))
        with self.device.job() as job:
            pixels, values = self._pixels(job, block), self.device.empty((len(rows), block.size))
            self.device.multiply(job.put(rows), pixels.values, values, "NT")
        return CudaPoints(values, pixels.valid)

    def coordinates(self, block: Block, affine: Affine) -> Floats:
        if isinstance(block.resident, CudaRecentLines):
            found = block.resident.coordinates(block, affine)
            if found is not None:
                return found
        points = self.project(block, affine)
        with self.device.job() as job:
            found, valid = job.get(points.values)[:-1].T.copy(), job.get(points.valid)
        found[valid == 0] = np.nan
        return found.reshape(*block.shape, -1)

    def norms(self, points: CudaPoints, transform: Affine, norm: Norm) -> Floats:
        device, count, outputs = self.device, points.valid.size, len(transform.offset)
        with device.job() as job:
            images, result = device.empty((outputs, count)), device.empty(count)
            device.multiply(job.put(rows_of(transform)), points.values, images)
            inputs = images, points.valid, count, outputs, norm == "euclidean"
            device.launch("products", "norms", count, *inputs, result)
            return job.get(result)

    def unmix(self, block: Block, solver: Solver) -> tuple[Floats, Floats]:
        device, model = self.device, Model(block.cleaning, solver)
        with device.job() as job:
            pixels = self._pixels(job, block)
            room = None if model.constraints is None else device.empty(ROOM, np.float64)
            model.place(device, job.put(model.packed), room)
            images = device.empty((model.count, block.size))
            abundances, rmse = device.empty((*block.shape, model.count)), device.empty(block.shape)
            model.project(pixels, images)
            model.finish(pixels, images, abundances, rmse)
            return job.get(abundances), job.get(rmse)

    def forward_sum(self, block: Block, direction: Doubles) -> Doubles:
        device, bands = self.device, len(direction)
        with device.job() as job:
            values = self._pixels(job, block, again=True).values
            projections, sums = device.empty((1, block.size)), device.empty((block.shape[0], bands))
            device.multiply(job.put(linear_rows(direction[:, None])), values, projections, "NT")
            inputs = values, projections, *block.shape, bands
            device.launch("products", "forward_sums", sums.size, *inputs, sums)
            return job.get(sums).sum(axis=0, dtype=float)

    def skewer_extremes(self, points: CudaPoints, skewers: Doubles) -> tuple[Floats, Indices]:
        device, size, count = self.device, points.valid.size, skewers.shape[1]
        step = min(count, max(1, PROJECTIONS_AT_A_TIME // size))
        with device.job() as job:
            rows, room = job.put(linear_rows(skewers)), device.empty(step * size)
            bounds, places = device.empty((count, 2)), device.empty((count, 2), np.int32)
            for start in range(0, count, step):
                some, length = slice(start, start + step), min(step, count - start)
                images = shaped(room, length, size)
                device.multiply(rows[some], points.values, images)
                arguments = images, points.valid, size, bounds[some], places[some]
                device.launch("products", "skewer_ends", length * THREADS, *arguments)
            return job.get(bounds).T, job.get(places).T.astype(np.int64)

    def open_neighbours(self, cleaning: CleaningRule, reach: int, distance: str) -> CudaNeighbours:
        with self.device.job() as job:
            return CudaNeighbours(job, self._rule(cleaning), cleaning, reach, distance)

    def open_local_extremes(
        self, cleaning: CleaningRule, window: int, skewers: Doubles
    ) -> CudaLocalExtremes:
        with self.device.job() as job:
            return CudaLocalExtremes(job, self._rule(cleaning), cleaning, window, skewers)

    def _rule(self, cleaning: CleaningRule) -> DeviceCleaningRule:
        rule = self._rules.get(cleaning)
        if rule is None:
            with self.device.job() as job:
                rule = DeviceCleaningRule(job, cleaning)
            self._rules[cleaning] = rule
        return rule

    def _pixels(self, job: Job, block: Block, again: bool = False) -> Pixels:
        """With again, the raw lines stay for later calls, while half of the memory is free."""
        kept = {} if block.kept is None else block.kept
        raw = kept.get("device lines")
        if raw is None:
            raw = _raw(job, block)[0]
            if again and not self.device.shares_host_memory:
                free, total = self.device.memory()
                kept["device lines"] = raw if 2 * free > total else None
        pixels = Pixels.empty(self.device, block.size, block.cleaning.shape[1])
        spp_weights = None if block.spp_weights is None else job.put(block.spp_weights)
        self._rule(block.cleaning).clean(raw, pixels, spp_weights)
        return pixels


def _raw(job: Job, block: Block) -> tuple[OnDevice, int]:
    """A block's raw lines, and how many were not lost. A lost one is zeros, which is no data."""
    if isinstance(block.resident, Resident):
        raw = block.resident.rows(block.start, block.stop)
        if raw is not None:
            return raw, block.shape[0]
    lines, shape = block.lines(), block.cleaning.shape
    if any(line is not None and line.shape != shape for line in lines):
        raise ValueError(f"a source gave lines that are not {shape}")
    staged = job.device.pinned((block.shape[0], *shape), block.cleaning.limits.dtype)
    for row, line in enumerate(lines):
        staged[row] = 0 if line is None else line
    staged[len(lines) :] = 0
    return job.put_pinned(staged), sum(line is not None for line in lines)
