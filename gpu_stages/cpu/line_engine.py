"""The live stages on the CPU: collect takes all the lines submitted through one native call."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from gpu_stages.arrays import Affine, Raw
from gpu_stages.core.backend import Clock, LineOutput
from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.core.moments import Moments
from gpu_stages.core.solver import Solver
from gpu_stages.cpu.compiled import blocks
from gpu_stages.cpu.operands import (
    DATA_FIELD,
    Operands,
    Sums,
    Workspace,
    addresses_of,
    read_word,
    strip_for,
)

MOST_AT_A_TIME = 32  # lines
# After a pause the sums and the code are out of the cache, so a few lines are summed together.
SUMMED_VALUES = 800_000


class CpuLineEngine:
    recent = None

    def __init__(self, cleaning: CleaningRule, clock: Clock, statistics: bool) -> None:
        self._cleaning, self._clock = cleaning, clock
        self._space = Workspace(cleaning, strip_for(cleaning))
        self._sums, self._count = Sums(cleaning) if statistics else None, 0
        self._valid = np.zeros((2 * MOST_AT_A_TIME, cleaning.shape[0]), bool)
        self._no_weights = np.empty((2 * MOST_AT_A_TIME, 0), np.float32)
        self._spent = np.zeros(4, np.int64)
        self._model: Operands | None = None
        self._queued: list[Raw] = []
        self._addresses = np.zeros(MOST_AT_A_TIME, np.int64)  # of the queued lines
        self._ready: list[LineOutput] = []
        self._unsummed: list[Raw] = []  # their results did not have to wait for the statistics
        self._summed_lines = min(-(-SUMMED_VALUES // math.prod(cleaning.shape)), MOST_AT_A_TIME)
        self._unmix: Callable[[Any], None] | None = None
        self._accumulate: Callable[[Any], None] | None = None

    def set_model(self, solver: Solver, probe: Affine | None) -> None:
        self._run()
        model, sizes = self._model, (len(solver.endmembers), len(probe.offset) if probe else 0)
        if model and (model.count, model.probes) == sizes:
            model.load(solver, probe)
        else:
            self._model = Operands(self._cleaning, solver, probe)

    def submit(self, row: int, line: Raw) -> None:
        cleaning = self._cleaning
        # The kernels are given its address alone.
        if line.shape != cleaning.shape or line.dtype != cleaning.limits.dtype:
            raise ValueError(f"a line is not {cleaning.shape} {cleaning.limits.dtype}")
        line = np.ascontiguousarray(line)
        self._addresses[len(self._queued)] = read_word(id(line) + DATA_FIELD).value
        self._queued.append(line)
        if len(self._queued) == MOST_AT_A_TIME:
            self._run()

    def collect(self, wait: bool) -> list[LineOutput]:
        outputs, self._ready = self._ready, []
        if not self._queued:
            return outputs
        lines, self._queued = self._queued, []
        clock = self._clock
        model = self._model
        space = self._space
        assert model
        started = clock()
        if len(self._unsummed) >= self._summed_lines:
            self._sum()
        summed = clock()
        count, samples = len(lines), len(lines[0])
        results = shares, rmse, extremes, places = (
            np.empty((count, samples, model.count), np.float32),
            np.empty((count, samples), np.float32),
            np.empty((count, model.probes), np.float32),
            np.empty((count, model.probes), np.int64),
        )
        given = self._addresses[:count], lines[0], space.rule, self._no_weights, space.pixels
        arguments = *given, self._valid, model.arguments, results, self._spent
        self._unmix = self._unmix or blocks.unmix.entry(arguments)
        self._unmix(arguments)
        clean, projection, endmembers, abundances = spent = self._spent.tolist()
        scale = (clock() - summed) / (count * (sum(spent) or 1))
        seconds = {
            "clean": clean * scale,
            "statistics": (summed - started) / count,
            "projection": projection * scale,
            "endmembers": endmembers * scale,
            "abundances": abundances * scale,
        }
        if self._sums:
            self._unsummed += lines
        for n in range(count):
            outputs.append(LineOutput(shares[n], rmse[n], extremes[n], places[n], seconds.copy()))
        return outputs

    def catch_up(self) -> None:
        if len(self._unsummed) >= self._summed_lines:
            self._sum()

    def moments(self, wait: bool) -> Moments | None:
        self._run()
        self._sum()
        return self._sums.moments(self._count) if self._sums else None

    def rotate(self, lines: int | None) -> tuple[Moments | None, None]:
        moments = self.moments(wait=True)
        if self._sums:
            self._sums.clear()
            self._count = 0
        return moments, None

    def _sum(self) -> None:
        if not (self._unsummed and self._sums):
            return
        lines, self._unsummed = self._unsummed, []
        space, valid = self._sums.space, self._valid
        given = addresses_of(lines), lines[0], space.rule, self._no_weights, space.pixels, valid
        arguments = *given, False, self._sums.room
        self._accumulate = self._accumulate or blocks.accumulate.entry(arguments)
        self._accumulate(arguments)
        self._count += int(np.count_nonzero(valid[: len(lines)]))

    def _run(self) -> None:
        """Unmix the lines that are queued, for a later collect."""
        self._ready = self.collect(wait=True)
