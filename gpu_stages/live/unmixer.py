"""A stream's lines through a back end's engine and the stages, each by the model of the moment."""

from array import array
from collections import deque
from contextlib import suppress

import numpy as np

from gpu_stages.arrays import Doubles, Floats, Raw
from gpu_stages.choose_backend import cpu_backend, fall_back
from gpu_stages.core.backend import Backend, Clock, LineEngine, LineOutput
from gpu_stages.core.band_subset import BandSubset
from gpu_stages.core.blas import one_blas_thread
from gpu_stages.core.block import Block, LineSource
from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.core.moments import Moments
from gpu_stages.core.narrow_engine import NarrowEngine
from gpu_stages.core.stopwatch import Seconds, Stopwatch, spending_on
from gpu_stages.errors import DeviceError, RankError
from gpu_stages.extractors.extract import first_scorer, live_outputs
from gpu_stages.extractors.windows import unshifted
from gpu_stages.final.streamed import Handover
from gpu_stages.inspection.first_lines import guess_cleaning, has_data
from gpu_stages.live.extremes import REFRESH_LINES
from gpu_stages.live.learner import UnmixedLine
from gpu_stages.live.light import LiveLight
from gpu_stages.live.model import FinalEndmembers, Labeller, LiveMemory, LiveModel
from gpu_stages.live.result import LiveResult
from gpu_stages.live.stage_runner import StageRunner
from gpu_stages.live.tracker import MaterialTracker
from gpu_stages.live.watch import LINES_A_LOOK, CleaningWatch, keeps_more
from gpu_stages.live.window import LiveWindow
from gpu_stages.settings import Settings
from gpu_stages.spectra.light import under
from gpu_stages.stages.chain import StageResults
from gpu_stages.stages.protocol import Output, OutputRow

OPENING_PIXELS = 2048  # the first model is made from about this many at most


class LiveUnmixer:
    """Lines go in by submit, and come out by collect. Call upkeep once results are on their way.

    It lasts as long as a sensor's scene, and its rows are that scene's. Of cuts it knows only
    `rotate`. lines, if known, is how many come before the first rotation, for which a GPU reserves
    room. If a GPU fails, the CPU does its lines again and goes on. For one thread.
    """

    def __init__(
        self,
        settings: Settings,
        declared: CleaningRule,
        backend: Backend,
        *,
        first_row: int = 0,
        lines: int | None = None,
        clock: Clock = float,
        memory: LiveMemory | None = None,
        labeller: Labeller | None = None,
    ) -> None:
        self.backend = backend
        self.model: LiveModel | None = None  # the one that the engine has
        self.stages: StageRunner | None = None
        if settings.all_stages:
            self.stages = StageRunner(settings, declared, backend, clock)
        self.needs_upkeep = self.stages is not None  # False where upkeep would do nothing
        self._settings = settings
        self._declared = declared
        self._cleaning = declared  # less what the lines have shown to be faulty
        self._clock = clock
        self._tracker = MaterialTracker(settings, memory or LiveMemory(), labeller)
        self._watch = CleaningWatch(declared)
        self.light: Doubles | None = None  # with --atmosphere, what a reflectance of 1 reads
        self._light: LiveLight | None = None
        if settings.atmosphere or settings.given_spectra is not None:
            self._light = LiveLight(settings)
        self._scores = live_outputs(settings)
        self._engine: LineEngine | None = None
        self._window: LiveWindow | None = None
        self._learns = self._watches = False
        self._held: dict[int, Raw] = {}  # by row, the lines that wait for a first model
        self._next_attempt = 1  # at that, once so many wait
        self._opening_s = 0.0  # of those attempts, until a result has reported it
        self._in_flight: deque[tuple[int, Raw, LiveModel]] = deque()
        self._ready: list[LiveResult] = []
        # Since the last rotation:
        self._first_row = first_row
        self._expected_lines = lines
        self._summed = array("q")  # the rows that the engine's moments hold
        self._blank = array("q")  # the rows without data that came before any model
        self._earlier: Moments | None = None  # what the last rotation handed over

    @property
    def outputs(self) -> list[Output]:
        """Those that the stages declare, and a windowed extractor's scores."""
        return [*(self.stages.chain.outputs if self.stages else ()), *self._scores]

    @property
    def discovers(self) -> bool:
        """Whether the model is learnt without the settings' extractor."""
        learner = self._tracker.learner
        return learner is not None and learner.learns and not learner.extracts

    def submit(self, row: int, line: Raw) -> None:
        """Start on a line (samples, bands) that nobody changes afterwards."""
        if self.stages is not None and row not in self._held:
            line = np.ascontiguousarray(line, self._declared.limits.dtype)
            self.stages.waiting[row] = line  # the very array that the engine gets
        try:
            if self._light is not None and row not in self._held:
                self._follow_light(self._light, row, line)
            if self._engine is None or self.model is None:
                self._hold(row, line)
                return
            self._in_flight.append((row, line, self.model))
            line = np.ascontiguousarray(line, self._cleaning.limits.dtype)
            if self._learns:
                self._summed.append(row)
                if self._window is not None:
                    self._window.offer(row, line)
            self._engine.submit(row - self._first_row, line)
        except DeviceError as error:
            self._fall_back(error)

    def collect(self, wait: bool = True) -> list[LiveResult]:
        """The results that are ready or, with wait, those of all lines that a GPU is working on."""
        try:
            outputs = self._engine.collect(wait) if self._engine else ()
        except DeviceError as error:
            self._fall_back(error)
            return self.collect(wait)
        results, self._ready = self._ready, []
        for output in outputs:
            results.append(self._result_of(output))
        if self.stages is not None:
            results = self.stages.complete(results, has_model=self.model is not None)
        if self._scores and self._window:
            self._attach_scores(self._window, results)
        return results

    def upkeep(self, all_chores: bool = False) -> Seconds:
        """Improve the model from the lines collected, and let the stages prepare for the next.

        The extractor's learner does one chore, or all that wait. Gives the time of each step.
        """
        seconds: Seconds = {}
        try:
            if self._watches and self._engine is not None:
                self._improve_model(self._engine, all_chores, seconds)
        except DeviceError as error:
            self._fall_back(error)
        if self.stages is not None:
            self.stages.upkeep(self.model, seconds)
        return seconds

    def rotate(self, first_row: int, lines: int | None) -> Handover:
        """Hand over what a final pass can start from, and begin anew for so many lines from a row.

        The model goes on. Collect the results of all lines first.
        """
        try:
            moments, resident = self._engine.rotate(lines) if self._engine else (None, None)
            scores = self._window.finish() if self._window else None
            window = self._new_window(first_row) if self._window else None
        except DeviceError as error:
            self._fall_back(error)
            return self.rotate(first_row, lines)
        summed = np.array(self._summed, np.int64) - self._first_row
        blank = np.array(self._blank, np.int64) - self._first_row
        handover = Handover(self.backend, self._cleaning, moments, summed, blank, scores, resident)
        self._first_row = first_row
        self._expected_lines = lines
        self._summed = array("q")
        self._blank = array("q")
        self._earlier = moments
        self._window = window
        return handover

    def unmixed_again(self, source: LineSource, row: int) -> Floats:
        """(samples, p) the abundances of a line by the model of the moment."""
        model = self.model
        assert model
        block = Block(source, row, row + 1, 0, self._cleaning)
        solved, rmse = cpu_backend().unmix(block, model.solver.projection)
        return model.solver.finish(model.abundances(solved[0]), rmse[0])["abundances"]

    def flush(self) -> StageResults:
        """After the last line, the stages' delayed rows and the events of objects still open."""
        return self.stages.finish() if self.stages else StageResults()

    def dead_columns(self) -> list[int]:
        """Those that are left out just now, because the lines have shown them to be faulty."""
        dead = self._declared.columns & ~self._cleaning.columns
        if self.stages is not None:
            dead |= self.stages.dead_columns()
        return np.flatnonzero(dead).tolist()

    def memory(self) -> LiveMemory:
        """What another unmixer needs to go on with these materials."""
        return self._tracker.memory()

    @property
    def offered(self) -> FinalEndmembers | None:
        """What was offered, if the learner has not had it yet."""
        return self._tracker.final

    def offer(self, final: FinalEndmembers | None) -> None:
        """Let the learner take up a final pass's endmembers, at its next step."""
        self._tracker.final = final

    def forget(self, row: int) -> None:
        """Give up on a line that waits for a first model."""
        self._ready = [result for result in self._ready if result.row != row]
        if self._held.pop(row, None) is not None:
            self._next_attempt -= 1
        if self.stages is not None:
            self.stages.waiting.pop(row, None)

    def recalibrate(self, declared: CleaningRule) -> None:
        """Just after a rotation, go on under a rule with the same bands and units."""
        cleaning = _carried_over(self._cleaning, declared)
        self._declared = declared
        self._watch = CleaningWatch(declared)
        if self.stages is not None:
            self.stages.recalibrate(declared)
        if cleaning is None or self._tracker.learner is None:
            self.restart()
            return
        self._cleaning = cleaning
        self._tracker.learner.see_through(cleaning)
        try:
            self._replace_engine()
        except DeviceError as error:
            self._fall_back(error)

    def restart(self) -> None:
        """Drop the lines in hand. The next get a new model, which starts from this one."""
        for row in [*self._held, *(row for row, _, _ in self._in_flight)]:
            self.forget(row)
        self._in_flight.clear()
        self._tracker.close()
        self._cleaning = self._declared
        self.model = self._engine = self._window = self._earlier = None
        self._summed = array("q")
        self._next_attempt = 1

    def _follow_light(self, live: LiveLight, row: int, line: Raw) -> None:
        """A new light holds from this line on. Given spectra then need a new model."""
        light = live.add(line, self._cleaning)
        if live.done:
            self._light = None
        if light is None:
            return
        self.light = light.white
        if self.stages is not None:
            self.stages.lights[row] = light.white
        if self._settings.fixed_endmembers is not None:
            if self._engine is not None:
                self._ready += map(self._result_of, self._engine.collect(wait=True))
                self.restart()
            self._tracker.settings = under(self._settings, light)

    def _result_of(self, output: LineOutput) -> LiveResult:
        row, line, model = self._in_flight.popleft()
        if self._learns:
            output.abundances = model.abundances(output.abundances)
            if output.extreme_samples[0] >= 0 and self._tracker.learner:  # the line has data
                self._watch.note(line)
                self._tracker.learner.observe(UnmixedLine(row, line, output))
        elif self._watches:
            self._watch.note(line)
        seconds = output.stage_seconds
        if self._opening_s:
            seconds["first model"] = self._opening_s
            self._opening_s = 0.0
        if model.is_solved_by_engine:
            return LiveResult(row, output.abundances, output.rmse, model, seconds)
        began = self._clock()
        images = model.solver.finish(output.abundances, output.rmse)
        seconds["abundances"] += self._clock() - began
        return LiveResult(row, images.pop("abundances"), images.pop("rmse"), model, seconds, images)

    def _attach_scores(self, window: LiveWindow, results: list[LiveResult]) -> None:
        """A windowed extractor's rows go out with later lines, as a delayed stage's do."""
        name = self._scores[0].name
        for result in results:
            rows = window.hand_out(result.row - self._settings.window_delay_lines)
            result.overtaken.extend(OutputRow(name, row, scores) for row, scores in rows[:-1])
            if rows:
                result.output_rows[name], result.outputs[name] = rows[-1]

    def _hold(self, row: int, line: Raw) -> None:
        """Keep a line until there is a model. Attempts at one grow rarer, as they take time."""
        if not has_data(self._declared, line):
            self._blank.append(row)
            self._ready.append(LiveResult.blank(row, len(line), self._settings.endmembers))
            return
        self._held[row] = line
        if len(self._held) >= self._next_attempt:
            self._next_attempt += min(self._next_attempt, REFRESH_LINES)
            began = self._clock()
            self._open()
            self._opening_s += self._clock() - began

    def _open(self) -> None:
        """Try for a first model, from the latest of the lines that wait for one."""
        samples = self._declared.shape[0]
        rows = list(self._held)[-max(1, OPENING_PIXELS // samples) :]
        lines = [self._held[row] for row in rows]
        cleaning, numbers, spectra = guess_cleaning(self.backend, self._declared, lines)
        pixels = np.array(rows, np.int64)[numbers // samples] * samples + numbers % samples
        with one_blas_thread():
            self._tracker.open(cleaning, pixels, spectra)
        if (learner := self._tracker.learner) is not None:
            self._cleaning = cleaning
            self._learns = learner.learns
            self._watches = learner.learns or keeps_more(self._declared, cleaning)
            self.needs_upkeep |= self._watches
            self._replace_engine()

    def _replace_engine(self) -> None:
        """Go on in a new engine, whose moments are empty. Lines in flight are done again."""
        self._held = {row: line for row, line, _ in self._in_flight} | self._held
        self._in_flight.clear()
        self._summed = array("q")
        self._engine = self._earlier = None
        self._window = self._new_window(self._first_row)
        subset = BandSubset.of(self._declared)
        rule = subset.narrow_rule(self._cleaning) if subset else self._cleaning
        engine = self.backend.open_live(rule, self._expected_lines, self._clock, self._learns)
        self._engine = NarrowEngine(engine, subset) if subset else engine
        if self.stages is not None:
            self.stages.recent = self._engine.recent
        self._take_model(self._engine)
        while self._held:  # a device that fails meanwhile leaves them all to the next engine
            row = next(iter(self._held))
            self.submit(row, self._held[row])
            self._held.pop(row, None)

    def _new_window(self, first_row: int) -> LiveWindow | None:
        scorer = first_scorer(self._settings)
        if scorer is None or not self._learns:
            return None
        rolling = scorer(self.backend, unshifted(self._cleaning), self._settings)
        return LiveWindow(rolling, self._cleaning.shape[0], first_row)

    def _take_model(self, engine: LineEngine) -> None:
        self.model = model = self._tracker.model
        assert model
        engine.set_model(model.solver.projection, model.probe if self._learns else None)

    def _fall_back(self, error: DeviceError) -> None:
        self.backend = fall_back(error)
        if self.stages is not None:
            self.stages.backend = self.backend
        if self._tracker.model is None:
            self._open()
        else:
            self._replace_engine()

    def _improve_model(self, engine: LineEngine, all_chores: bool, seconds: Seconds) -> None:
        tracker, clock = self._tracker, self._clock
        assert tracker.learner
        began = clock()
        engine.catch_up()
        summed = clock()
        if self._learns:
            seconds["reduction"] = summed - began
        if self._window is not None:
            self._window.catch_up()
            seconds[self._settings.window_step] = clock() - summed
        elif not (self._watch.lines or tracker.learner.has_work()):
            return
        with Stopwatch(clock).running("endmembers" if self._learns else "clean") as watch:
            # A pool that has lost a dimension, or a simplex flat in a new basis, recovers later.
            with suppress(RankError, np.linalg.LinAlgError), one_blas_thread():
                if len(self._watch.lines) >= LINES_A_LOOK:
                    self._look_at_detector(engine)
                else:
                    tracker.work(self._recent_moments, self._window, all_chores)
            if self._engine is not None and tracker.model is not self.model:
                self._take_model(self._engine)
        for step, spent in watch.seconds().items():
            seconds[step] = seconds.get(step, 0.0) + spent

    def _recent_moments(self) -> Moments | None:
        """With those that the last rotation took, so that the basis does not jump at a cut."""
        moments = self._engine.moments(wait=False) if self._engine else None
        if moments is None or self._earlier is None:
            return moments
        return self._earlier + moments

    @spending_on("clean")
    def _look_at_detector(self, engine: LineEngine) -> None:
        cleaning = self._watch.look(self._cleaning)
        if cleaning is None:
            return
        self._ready += map(self._result_of, engine.collect(wait=True))
        if cleaning is self._declared:
            self.restart()
        elif self._learns:  # given spectra take no harm from a stuck column
            self._cleaning = cleaning
            self._replace_engine()  # the moments so far hold those columns
            self._tracker.drop_columns(cleaning)


def _carried_over(last: CleaningRule, declared: CleaningRule) -> CleaningRule | None:
    """The last rule under a new calibration; None if it left out values that may now be sound."""
    for is_fill in True, False:
        rule = declared.with_negative_fill(is_fill)
        if rule.keeps_the_same(last):
            return rule.shifted_to(last.shift)
    return None
