"""One of a sensor's scenes while its lines arrive: each goes to the live work and to its cut."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from time import monotonic, thread_time

from deadlines import SceneTimer
from deadlines.costs import costs_in_ms
from gpu_stages.live.model import FinalEndmembers
from streamer.errors import InputError
from streamer.job.binning import BinnedInfo
from streamer.job.methods import methods_of
from streamer.job.pipeline import Pipeline
from streamer.job.plan import ScenePlan
from streamer.processor.archive.closed_scene import ClosedScene
from streamer.processor.archive.cuts import LONGEST_HOLE, REORDER_ROWS, Cuts
from streamer.processor.archive.open_cut import OpenCut
from streamer.processor.archive.policy import Policy
from streamer.processor.cut_state import CutState
from streamer.processor.events import EventTeller
from streamer.processor.live import LiveWork
from streamer.processor.observer import STATUS_LINES, LiveStatus, Observers
from streamer.processor.options import Timing
from streamer.processor.positions import LivePositions
from streamer.processor.saved_live import LiveSaver
from streamer.processor.stream_memory import StreamMemory
from streamer.wire import Line, Reference, SceneEnded, SceneStarted


class Stream:
    """For the live thread. Cuts that have ended wait in `closed`, in order, for the caller."""

    def __init__(
        self,
        start: SceneStarted,
        pipeline: Pipeline,
        timing: Timing,
        policy: Policy,
        observers: Observers,
        last: StreamMemory | None = None,
    ) -> None:
        self._busy_since = monotonic()
        self._cpu_s = thread_time()
        self.start = start
        self.cut: OpenCut | None = None  # the newest that is open
        self.closed: deque[ClosedScene] = deque()
        self._timing = timing
        self._policy = policy
        self._observers = observers
        self._open: deque[OpenCut] = deque()
        self._too_late = 0  # lines that came when their cut had been closed
        self._references: dict[tuple[int, str], Reference] = {}  # by row and kind, until that row
        self._has_new_references = False
        self._earlier = policy.written_before(start)
        stamps = [entry.stamp for entry in self._earlier.products]
        self._cuts = Cuts(start, policy.cut_lines(start.info), stamps)
        self._binned = start.info.binned if isinstance(start.info, BinnedInfo) else None
        self._plan = ScenePlan.of(pipeline, start.info)
        self._warn_of_references(start.first_row)
        self._memory = StreamMemory.before(start, last)
        if self._cuts.is_whole and not pipeline.settings.refine:
            # Its live results then depend on this scene alone, as its product does.
            self._memory = replace(self._memory, materials=self._memory.materials.without_model())
        storage = policy.storage
        self._saver = LiveSaver(storage.out) if storage.save_live else None
        self._positions = LivePositions(pipeline.flight, start.info, observers)
        self._events: EventTeller | None = None
        if pipeline.settings.all_stages and self._plan.refusal is None:
            self._events = EventTeller(start, storage.out, observers, self._positions)
            if any(stage.name == "objects" for stage in pipeline.settings.all_stages):
                self._events.begin_log()
        self._live = self._new_live_work(start.first_row)
        if self._cuts.is_whole:
            self._open_next()

    def add_reference(self, reference: Reference) -> None:
        """It takes effect with the next line, as a dark and a white one are judged together."""
        self._references[reference.row, reference.kind] = reference
        self._has_new_references = True

    def take(self, lines: Sequence[Line], live: bool, wait: bool = True) -> None:
        """Without live, the lines are only kept. Call `charge` once all work on them is done.

        Without wait, their results may come with the next lines', or at a `drain`.
        """
        self._busy_since = lines[0].received
        for line in lines:
            if line.meta or self._positions.wants_every_line:
                self._positions.note(line)
        if self._has_new_references:
            self._cut_at_references()
        cut = self.cut
        for line in lines:
            if cut is None or not (
                cut.first_row <= line.row < cut.stop
                and line.row <= cut.first_row + cut.rows + LONGEST_HOLE
            ):
                for each in lines:
                    self._route(each, live)
                return
        assert cut
        cut.laps["receive"] += monotonic() - lines[0].received
        self._feed(cut, lines, live, wait)

    def drain(self) -> None:
        """Bring out the results of the lines that a GPU still has."""
        if self._live is not None:
            self._live.drain()

    def charge(self, cut: OpenCut | None = None) -> None:
        """Count the work since the last lines came as this cut's, or else as the newest one's."""
        cut = cut or self.cut
        if cut is not None:
            until = monotonic()  # first: Linux may end the thread's turn when asked for CPU time
            cpu_s = thread_time()
            cut.timer.add_busy(self._busy_since, until, cpu_s - self._cpu_s)
            cut.charged_s += until - self._busy_since
            self._busy_since = until
            self._cpu_s = cpu_s

    def status(self) -> LiveStatus | None:
        return None if self.cut is None else self._status_of(self.cut, last=False)

    def checkpoint(self) -> tuple[int, CutState] | None:
        """The row after all that have come, and what a replay from there needs.

        None while a line awaits its live result.
        """
        self.drain()
        if self._live is not None and (self._live.waiting or self._live.awaits_a_late_line()):
            return None
        row = self._cuts.next_row if self.cut is None else self.cut.first_row + self.cut.rows
        return row, self._carry(self._states_at(row))

    def offer(self, final: FinalEndmembers, plan: ScenePlan) -> None:
        """The final endmembers of an earlier cut or scene of this name, made under that plan."""
        if self._live is not None:
            self._live.offer(final, plan)

    def end(self, end: SceneEnded) -> StreamMemory:
        """Close all cuts. Objects stay open where the sensor may yet send their lines again."""
        self._busy_since = monotonic()
        self.drain()
        if end.lines is not None and not end.resumable:
            self._open_up_to(end.lines - 1, horizon=end.lines)
        if self._live is not None and not end.resumable:
            self._live.flush()
        for part in self._saver, self._events, self._positions:
            if part is not None:
                part.close()
        total = self.start.info.lines if end.lines is None else end.lines
        while self._open:
            cut = self._open[0]
            last = len(self._open) == 1
            if last:  # the rows that the sensor acquired or announced are expected
                cut.stop = min(cut.stop, max(total or 0, cut.first_row + cut.rows))
            scene = self._close_oldest(more_come=False)
            if end.resumable and not scene.received:
                scene.release()
                continue
            complete = not end.resumable and (end.complete or not last)
            self.closed.append(
                replace(
                    scene, complete=complete, reason=end.reason, last=last, resumable=end.resumable
                )
            )
        return self._live.memory() if self._live else self._memory

    def _feed(self, cut: OpenCut, lines: Sequence[Line], live: bool, wait: bool = True) -> None:
        seen = lines
        plan = cut.plan
        began = monotonic()
        if self._binned is not None and plan.refusal is None:
            seen = [replace(x, pixels=self._binned(x.pixels)) for x in seen]
        if plan.repair is not None:
            seen = [replace(x, pixels=plan.repair.applied(x.pixels)) for x in seen]
        if plan.mask is not None:
            seen = [replace(x, pixels=plan.mask.on_line(x.row, x.pixels)) for x in seen]
        if seen is not lines:
            cut.laps["clean"] += monotonic() - began
        if live and self._live is not None:
            self._live.take(cut, seen, wait)
        else:
            self.drain()
            cut.skip(lines)
        cut.keep(seen, lines)
        if cut.received == cut.stop - cut.first_row or len(self._open) > 1:
            self._close_due()

    def _route(self, line: Line, live: bool) -> None:
        self._open_up_to(line.row, horizon=line.row - REORDER_ROWS)
        for cut in self._open:
            if cut.first_row <= line.row < cut.stop:
                self._feed(cut, [line], live)
                return
        self._too_late += 1

    def _open_up_to(self, row: int, horizon: int) -> None:
        """Open the cut of this row. No line is expected any more below the horizon."""
        cut = self.cut
        if cut is not None and self._cuts.is_open_ended:
            stop = cut.first_row + cut.rows
            if horizon - stop > max(LONGEST_HOLE, cut.received):  # or it would be mostly padding
                self._end_cut_at(cut, stop if cut.received else horizon)
        while self._cuts.next_row <= row:
            while self._open and self._open[0].stop <= horizon:
                self.closed.append(self._close_oldest())
            self._open_next(horizon)

    def _open_next(self, horizon: int = 0) -> None:
        self.drain()
        first_row, earlier = self._cuts.next_row, self.cut
        if earlier is not None:
            self._hand_over(earlier)
        accepted = self._calibrate(first_row)
        if earlier is not None:
            earlier.states = self._states_at(first_row)
        span, stop, is_lost = self._cuts.next(horizon, self._next_calibration())
        timer = SceneTimer(
            self.start.line_period_s,
            None if span.is_cut else self.start.budget_s,
            self._timing.max_late,
            line_deadline_s=self._timing.line_deadline_s,
        )
        self.cut = cut = self._policy.open(self.start, span, stop, self._plan, timer)
        cut.references_refused = not accepted
        self._open.append(cut)
        if self._plan.refusal is not None:
            text = f"{span.info.name} will not be unmixed: {self._plan.refusal}"
            self._observers.notify("refused", text)
        if self._saver is not None and self._live is not None:
            unmixer = self._live.unmixer
            delay = unmixer.stages.chain.delay_lines if unmixer.stages else 0
            cut.live_images = self._saver.begin(first_row, unmixer.outputs, delay)
        for observer in () if is_lost else self._observers:
            observer.started(span, timer.line_period_s)

    def _close_due(self) -> None:
        """A cut closes when it is full, or when its missing lines can no longer be expected."""
        horizon = self._open[-1].first_row + self._open[-1].rows - REORDER_ROWS
        while self._open:
            cut = self._open[0]
            is_full = cut.span.is_cut and cut.received == cut.stop - cut.first_row
            awaits_end = cut.stop == self.start.info.lines  # which says whether it is complete
            if cut.stop > horizon and (awaits_end or not is_full):
                return
            self.closed.append(self._close_oldest())

    def _close_oldest(self, more_come: bool = True) -> ClosedScene:
        """From here on its timer is the finisher's."""
        self.drain()
        cut = self._open.popleft()
        if self._live is not None:
            self._live.give_up_on(cut)
        if cut is self.cut:
            self.cut = None
            self._hand_over(cut, more_come)
            cut.states = self._states_at(cut.stop) if cut.span.is_cut else {}
        status = self._status_of(cut, last=True)
        for observer in self._observers:
            observer.status(status)
        if cut.live_images is not None and status.model is not None:
            cut.live_images.names = status.model.names
        carry = self._carry(cut.states) if cut.span.is_cut else None
        too_late, self._too_late = self._too_late, 0
        self.charge(cut)
        return cut.closed(self.start, carry, self._earlier, too_late)

    def _hand_over(self, cut: OpenCut, more_come: bool = True) -> None:
        """Give the newest cut what the live work has found, as later lines are of the next."""
        if self._live is not None:
            lines = self._cuts.length_at(cut.stop) if more_come else None
            cut.model = self._live.unmixer.model
            cut.discovers = self._live.unmixer.discovers
            began = monotonic()
            cut.handover = self._live.unmixer.rotate(cut.stop, lines)
            if cut.handover.moments is not None:  # a window's last rows outweigh the sums
                step = cut.plan.settings.window_step or "reduction"
                cut.laps[step] += monotonic() - began

    def _cut_at_references(self) -> None:
        """End the newest cut where the calibration changes, so that a product has only one."""
        self._has_new_references = False
        cut, row = self.cut, self._next_calibration()
        if cut is None or row is None or row >= cut.stop:
            return
        if row <= cut.first_row and not cut.received:
            self._open.pop().closed(self.start, None, self._earlier, 0).release()
            self.cut = None
            self._cuts.next_row = cut.first_row
            self._open_next()
        else:
            self._end_cut_at(cut, max(row, cut.first_row + cut.rows))

    def _end_cut_at(self, cut: OpenCut, stop: int) -> None:
        cut.stop = stop
        cut.span = replace(cut.span, is_cut=True)
        self._cuts.cut_at(stop)

    def _next_calibration(self) -> int | None:
        return min((row for row, _ in self._references), default=None)

    def _calibrate(self, first_row: int) -> bool:
        """Apply the references up to this row together; False if they are refused."""
        due = [self._references.pop(key) for key in sorted(self._references) if key[0] <= first_row]
        if not due:
            return True
        try:
            pipeline = self._plan.pipeline.with_references(due)
        except InputError as error:
            text = f"The references for row {due[-1].row} are not used. {error}"
            self._observers.notify("error", text)
            return False
        self._plan = ScenePlan.of(pipeline, self.start.info)
        self._warn_of_references(first_row)
        live, midway = self._live, first_row > self.start.first_row
        if live is not None and midway:
            if self._plan.sees_like(live.plan):
                live.recalibrate(self._plan, first_row)
                return True
            live.give_up_all()
            live.flush()
            self._memory = live.memory()
        self._live = self._new_live_work(first_row)
        return True

    def _warn_of_references(self, row: int) -> None:
        """At once, as the live results depend on them long before a product says so."""
        if self._plan.refusal is None:
            for warning in self._plan.pipeline.warnings_for(self.start.info):
                self._observers.notify("references", f"From row {row}: {warning.text}")

    def _new_live_work(self, first_row: int) -> LiveWork | None:
        if self._plan.refusal is not None:
            return None
        memory = self._memory.under(self._plan)
        lines = self._cuts.length_at(first_row)
        live = LiveWork(
            self._plan, memory, first_row, lines, self._observers, self._events, self._saver
        )
        states = CutState.for_stream(self.start.info, self.start.carry).stages
        live.restore(states, self.start.scene_id)
        return live

    def _states_at(self, row: int) -> dict[str, bytes]:
        return self._live.states_at(self.start.scene_id, row) if self._live else {}

    def _carry(self, states: dict[str, bytes]) -> CutState:
        return replace(self._live.carry() if self._live else self._memory.carry, stages=states)

    def _status_of(self, cut: OpenCut, last: bool) -> LiveStatus:
        progress = cut.timer.progress(cut.span.info.lines)
        news = progress.lines.received - cut.lines_told
        cut.lines_told = progress.lines.received
        backend, model, named, outputs = cut.plan.pipeline.backend, None, None, []
        if (live := self._live) is not None:
            backend, outputs = live.unmixer.backend, live.unmixer.outputs
            model = cut.model if cut.handover else live.unmixer.model
            named = cut.named
            if model is not None and not (last and named):  # the last is that of its last line
                named = live.named(cut, model)
        solver = model.solver.method if model else None
        methods = methods_of(cut.plan.settings, [solver], bool(live and live.unmixer.discovers))
        progress = replace(progress, costs_ms=costs_in_ms(cut.costs(model), {}), methods=methods)
        timings = cut.timer.timings(max(news, STATUS_LINES))
        period_s = cut.timer.line_period_s
        idle_s = monotonic() - timings.received.max(initial=cut.opened_at)
        about = backend.name, named, outputs
        return LiveStatus(cut.span, progress, timings, period_s, *about, last, idle_s)
