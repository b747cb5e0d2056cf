"""The stages of a stream, line by line."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gpu_stages.arrays import Doubles, Flags, Raw
from gpu_stages.choose_backend import cpu_backend
from gpu_stages.core.backend import Backend, Clock
from gpu_stages.core.blas import one_blas_thread
from gpu_stages.core.block import Block
from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.inspection.first_lines import guess_cleaning, guess_rule
from gpu_stages.live.model import LiveModel
from gpu_stages.live.result import LiveResult
from gpu_stages.live.watch import LINES_A_LOOK, MOST_LINES_A_LOOK, CleaningWatch
from gpu_stages.settings import Settings
from gpu_stages.stages.background import RunningMoments
from gpu_stages.stages.chain import StageChain, StageResults
from gpu_stages.stages.protocol import Estimates, Lines, OutputRow, SceneFacts

SUMMED_LINES = 4  # that join the moments at a time
REFIT_LINES = 32  # between two fits, at most
MEMORY_PIXELS = 2**22  # older ones fade from the moments, as light and ground change


class _Held(list[Raw]):
    def read(self, start: int, stop: int) -> list[Raw]:
        return self[start:stop]


class StageRunner:
    """Put each line in `waiting`, give the results to `complete`, and then call `upkeep`."""

    def __init__(
        self,
        settings: Settings,
        declared: CleaningRule,
        backend: Backend,
        clock: Clock = float,
    ) -> None:
        self.chain = StageChain(settings.all_stages, SceneFacts.of(settings, declared), clock)
        self.backend = backend
        self.recent: object | None = None  # the engine's
        self.waiting: dict[int, Raw] = {}  # by row, the lines whose results are still to come
        self.lights: dict[int, Doubles] = {}  # by row, a new light that holds from there on
        self._declared = declared
        self._count = settings.endmembers
        self._cleaning: CleaningRule | None = None  # guessed from the first line with data
        self._watch: CleaningWatch | None = None  # while that guess leaves columns out
        self._estimates = Estimates()
        self._model: LiveModel | None = None
        self._moments = RunningMoments(MEMORY_PIXELS, REFIT_LINES)
        self._unsummed = _Held()

    def complete(self, results: list[LiveResult], has_model: bool) -> list[LiveResult]:
        """The results with the stages' outputs and events.

        A stage that needs no endmembers does not wait for a first model. Its lines then get their
        results at once, without abundances, and no second result later.
        """
        waiting = self.waiting
        if not has_model and self.chain.runs_without_endmembers():
            answered = {result.row: result for result in results}
            samples = self._declared.shape[0]
            results = [
                answered.get(x) or LiveResult.blank(x, samples, self._count) for x in waiting
            ]
        completed = []
        for result in results:
            if result.row in waiting:
                self.attach(result, waiting.pop(result.row))
                completed.append(result)
        return completed

    def attach(self, result: LiveResult, line: Raw) -> None:
        """Fill in the result's outputs and events."""
        chain = self.chain
        chain.seconds = result.stage_seconds
        line = np.ascontiguousarray(line, self._declared.limits.dtype)
        if self._cleaning is None and self._declared.valid(line).any():
            self._cleaning = guess_cleaning(cpu_backend(), self._declared, [line])[0]
            if self.dead_columns().any():
                self._watch = CleaningWatch(self._declared)
        if self._watch is not None:
            self._watch.note(line)
        block = Block(_Held([line]), 0, 1, 0, self._cleaning or self._declared, None, self.recent)
        lines = Lines(result.row, block, self.backend)
        while self.lights and (row := next(iter(self.lights))) <= result.row:
            self._estimates = replace(self._estimates, light=self.lights.pop(row))
        if result.model is not None:
            solved = {"abundances": result.abundances, "rmse": result.rmse, **result.outputs}
            lines.outputs = _read_only(solved)
            self._take_model(result.model)
        if self._cleaning is not None and chain.needs("moments"):
            self._sum()
            self._unsummed.append(line)
            if self._estimates.moments is None:  # the first line is its own background
                self._sum()
        for name, values in chain.apply(lines, self._estimates).items():
            result.outputs[name] = values[0]
        if chain.goes_in_turn:
            later = StageResults()
            chain.advance(lines, self._estimates, later)
            for name, row, values in later.rows:
                if name in result.outputs:  # after a gap, the rows before it come out together
                    earlier = result.output_rows[name]
                    result.overtaken.append(OutputRow(name, earlier, result.outputs[name]))
                result.outputs[name] = values
                result.output_rows[name] = row
            result.events.extend(later.events)
        chain.seconds = {}
        chain.is_warm |= result.model is not None or not chain.needs("endmembers")

    def upkeep(self, model: LiveModel | None, seconds: dict[str, float]) -> None:
        """Do now what the next line would otherwise wait for, and add each stage's seconds."""
        self.chain.seconds = seconds
        if self._watch is not None and len(self._watch.lines) >= LINES_A_LOOK:
            self._look_again(self._watch)
        before = self._estimates
        self._sum()
        if model is not None:
            self._take_model(model)
        if self._estimates is not before:
            with one_blas_thread():
                self.chain.fit(self._estimates)
        self.chain.prepare()
        self.chain.seconds = {}

    def dead_columns(self) -> Flags:
        """(samples,) those that the stages pass over, although they were not declared dead."""
        return self._declared.columns & ~(self._cleaning or self._declared).columns

    def recalibrate(self, declared: CleaningRule) -> None:
        """See later lines through the calibration of this rule, which uses the same bands."""
        if (cleaning := self._cleaning) is not None:
            columns = (cleaning.columns | ~self._declared.columns) & declared.columns
            self._cleaning = replace(cleaning, columns=columns, calibration=declared.calibration)
        self._declared = declared
        self._unsummed = _Held()

    def finish(self) -> StageResults:
        """At the stream's end, the delayed rows and the last events."""
        results = StageResults()
        self.chain.finish(results)
        return results

    def _look_again(self, watch: CleaningWatch) -> None:
        """Take back the columns that only seemed dead, as under a glint."""
        assert self._cleaning
        lines = watch.lines[-MOST_LINES_A_LOOK:]
        if watch.look(self._cleaning) is self._declared:
            alive = guess_rule(cpu_backend(), self._declared, lines).columns
            self._cleaning = replace(self._cleaning, columns=self._cleaning.columns | alive)
        if not self.dead_columns().any():
            self._watch = None

    def _take_model(self, model: LiveModel) -> None:
        if model is self._model or not self.chain.needs("endmembers"):
            return
        same, self._model = self._model and self._model.solver is model.solver, model
        if not same:
            self._estimates = replace(
                self._estimates,
                endmembers=model.endmembers,
                labels=model.labels,
                material_ids=model.material_ids,
            )

    def _sum(self) -> None:
        count = len(self._unsummed)
        if not count or count < min(SUMMED_LINES, self._moments.lines_to_go):
            return
        assert self._cleaning
        block = Block(self._unsummed, 0, count, 0, self._cleaning, None, self.recent)
        self._unsummed = _Held()
        chain = self.chain
        began = chain.clock()
        self._moments.add(self.backend, block, count)
        if stage := chain.first_to_need("moments"):
            chain.seconds[stage] = chain.seconds.get(stage, 0.0) + chain.clock() - began
        if self._moments.settled is not self._estimates.moments:
            self._estimates = replace(self._estimates, moments=self._moments.settled)


def _read_only(arrays: Mapping[str, Raw]) -> dict[str, Raw]:
    """As views of one line each, so that no stage can change what subscribers get."""
    views = {name: array[None] for name, array in arrays.items()}
    for view in views.values():
        view.setflags(write=False)
    return views
