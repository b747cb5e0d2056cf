"""One of a sensor's scenes while its lines arrive: each goes to the live work and to its cut."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from time import monotonic, thread_time

from deadlines import SceneTimer
from deadlines.costs import costs_in_ms
from gpu_stages.live.model import FinalEndmembers
from gpu_stages.stages.chain import MAX_DELAY_LINES, Snapshot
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
from streamer.processor.event_log import EventLog
from streamer.processor.events import EventTeller
from streamer.processor.late import FEWEST_LATE_ROWS, Backlog, Jump
from streamer.processor.live import LiveWork
from streamer.processor.observer import STATUS_LINES, LiveStatus, Observers
from streamer.processor.options import Timing
from streamer.processor.positions import LivePositions
from streamer.processor.saved_live import LiveSaver
from streamer.processor.stream_memory import StreamMemory
from streamer.wire import Line, Reference, SceneEnded, SceneStarted
from streamer.wire.events import TAKEN_OVER

STOPPED = "the processor was stopped"
# For the stages to reach a cut's end. They take longer only if lines are being skipped.
_LONGEST_WAIT_LINES = 2 * MAX_DELAY_LINES
_PLACE = "@"  # among the stages' saved states, the scene and row that they are of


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
        self._log = EventLog(start, storage.out, storage.sensor, observers)
        self._gaps = self._log.gaps
        self._positions = LivePositions(pipeline.flight, start.info, observers)
        self._events = EventTeller(self._log, timing.max_lag_s, self._positions)
        self.backlog = Backlog()
        self._held: set[OpenCut] = set()  # those that late lines have kept open
        self._checkpoint: Snapshot | None = None
        self._live = self._new_live_work(start.first_row)
        self.makes_events = self._log.is_begun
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
        self._busy_since = max(self._busy_since, lines[0].received)  # it may have been read ahead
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
        cut.laps["receive"] += monotonic() - self._busy_since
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

    def tick(self) -> None:
        self._log.tick()
        if self._live is not None:
            self._live.tell_columns()
        self._positions.track.forgets = not self.backlog.jumps
        if self.makes_events and self._live is not None and not self.backlog.jumps:
            self._log.end_open(self._live.settled_row())

    def checkpoint(self) -> tuple[int, CutState] | None:
        """A row below which all is told, and what a replay from there needs. None if not yet."""
        self.drain()
        if self.backlog.jumps:
            self._checkpoint = None
            return None
        if self._checkpoint is None:
            self._checkpoint = self._snapshot(self._gaps.next_row)
        snapshot = self._checkpoint
        is_missing = self._gaps.missing and self._gaps.missing[0].start < snapshot.row
        if snapshot.awaited or is_missing or (self._live is not None and self._live.waiting):
            return None
        self._checkpoint = None
        self._gaps.tell_skipped()
        return snapshot.row, self._carry(snapshot)

    def put_off_below(self, row: int) -> bool:
        """Examine the lines up to this row only when there is time. False if that cannot be."""
        rows = range(self._gaps.next_row, row)
        if self._live is None or len(rows) < FEWEST_LATE_ROWS or self.backlog.sharing:
            return False
        self.drain()
        self.backlog.jumps.append(Jump(rows, self._live, self._events, self._work_beside))
        self._positions.track.forgets = False
        return True

    def work_late(self) -> None:
        """Examine one of the lines that were put off."""
        self._busy_since = monotonic()
        cut = self.backlog.work()
        if cut is None:
            self._close_due()
        self.charge(cut)

    def give_up_oldest(self) -> None:
        """Make a gap of the lines that were put off first."""
        oldest = self.backlog.jumps[0]
        oldest.give_up()
        while oldest in self.backlog.jumps and oldest.has_work:
            self.work_late()

    def offer(self, final: FinalEndmembers, plan: ScenePlan) -> None:
        """The final endmembers of an earlier scene of this name, made under that plan."""
        if self._live is not None:
            self._live.offer(final, plan)

    def end(self, end: SceneEnded) -> StreamMemory:
        """Close all cuts. Objects stay open only where another processor will get their lines."""
        self._busy_since = monotonic()
        self.drain()
        if end.lines is not None and not end.resumable:
            self._open_up_to(end.lines - 1, horizon=end.lines)
        total = self.start.info.lines if end.lines is None else end.lines
        if self._open:  # the rows that the sensor acquired or announced are expected
            cut = self._open[-1]
            cut.stop = min(cut.stop, max(total or 0, cut.first_row + cut.rows))
        is_passed_on = end.reason in (STOPPED, TAKEN_OVER) and self.start.can_replay
        if not is_passed_on and (self._gaps.next_row > self.start.first_row or not end.resumable):
            self._end_objects(broke_off=not end.complete)
        elif end.reason == STOPPED:
            self._gaps.tell_skipped()
        for jump in self.backlog.jumps:
            jump.give_up()
        self._log.close(end.resumable)
        self._positions.close()
        if self._saver is not None:
            self._saver.close()
        while self._open:
            last = len(self._open) == 1
            scene = self._close_oldest(more_come=False)
            is_empty = not scene.received and (last or is_passed_on)
            if end.resumable and (is_empty or end.reason == TAKEN_OVER):
                scene.release()
                continue
            complete = not end.resumable and (end.complete or not last)
            self.closed.append(
                replace(
                    scene, complete=complete, reason=end.reason, last=last, resumable=end.resumable
                )
            )
        return self._live.memory() if self._live else self._memory

    def _end_objects(self, broke_off: bool) -> None:
        if self._live is not None:
            self._live.give_up_all()
        self._gaps.settle(self._open[-1].stop if self._open else 0)
        if self._live is not None:
            self._live.flush(broke_off)
        self.backlog.finish(broke_off)
        self._gaps.tell_skipped()
        self._log.end_open()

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
        gaps = self._gaps
        for line in lines:
            if line.row == gaps.next_row and not gaps.missing:
                gaps.next_row += 1  # a steady line makes no call
            else:
                gaps.arrive(line.row)
        fresh = seen
        jump = self.backlog.sharing if self.backlog.jumps else None
        if jump is not None:
            # Rows that the fresh work skips are not shared, or both might end one object.
            jump.add(
                cut, [x for x in seen if x.row in jump.rows or (live and x.row >= jump.rows.stop)]
            )
            fresh = [line for line in seen if line.row not in jump.rows]
        if not live or self._live is None:
            self.drain()
            cut.skip(fresh)
        elif fresh:
            self._live.take(cut, fresh, wait)
        if jump is not None and fresh and self._live is not None:
            jump.follow(self._live.settled_row())
        cut.keep(seen, lines)
        if cut.received == cut.stop - cut.first_row or len(self._open) > 1:
            self._close_due()

    def _route(self, line: Line, live: bool) -> None:
        self._open_up_to(line.row, horizon=line.row - REORDER_ROWS)
        for cut in reversed(self._open):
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
            while self._open and self._open[0].stop <= horizon and self._may_close(self._open[0]):
                self._close_for_good()
            self._open_next(horizon)

    def _open_next(self, horizon: int = 0) -> None:
        self.drain()
        first_row, earlier = self._cuts.next_row, self.cut
        if earlier is not None:
            self._hand_over(earlier)
        accepted = self._calibrate(first_row)
        if earlier is not None:
            earlier.snapshot = earlier.snapshot or self._snapshot(first_row)
        span, stop, is_lost = self._cuts.next(horizon, self._next_calibration())
        timer = SceneTimer(
            self.start.line_period_s,
            None if span.is_cut else self.start.budget_s,
            self._timing.max_late,
            line_deadline_s=self._timing.line_deadline_s,
        )
        self.cut = cut = self._policy.open(self.start, span, stop, self._plan, timer)
        cut.on_skip = self._gaps.skip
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
        horizon = self._gaps.next_row - REORDER_ROWS
        while self._open:
            cut = self._open[0]
            is_full = cut.span.is_cut and cut.received == cut.stop - cut.first_row
            awaits_end = cut.stop == self.start.info.lines  # which says whether it is complete
            if cut.stop > horizon and (awaits_end or not is_full):
                return
            if not self._may_close(cut):
                return
            self._close_for_good()

    def _may_close(self, cut: OpenCut) -> bool:
        """Not until its lines are examined, and a replay from its end could go on from there."""
        if any(jump.holds(cut) for jump in self.backlog.jumps):
            self._held.update(self._open)
            return False
        self.drain()
        cut.snapshot = cut.snapshot or self._snapshot(cut.stop)
        if not cut.snapshot.awaited:
            return True
        return sum(other.received for other in self._open) - cut.received > _LONGEST_WAIT_LINES

    def _close_for_good(self) -> None:
        if self._live is not None:
            self._live.give_up_on(self._open[0])
        self._gaps.settle(self._open[0].stop)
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
        status = self._status_of(cut, last=True)
        for observer in self._observers:
            observer.status(status)
        if cut.live_images is not None and status.model is not None:
            cut.live_images.names = status.model.names
        carry = self._carry(cut.snapshot) if cut.span.is_cut else None
        too_late, self._too_late = self._too_late, 0
        self.charge(cut)
        scene = cut.closed(self.start, carry, self._earlier, too_late)
        scene = replace(scene, makes_events=self.makes_events, was_held=cut in self._held)
        self._held.discard(cut)
        return scene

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
        states = None
        if self._live is not None and first_row > self.start.first_row:
            states = self._live.go_on_under(self._plan, first_row)
            if states is None:
                return True
            self._memory = self._live.memory()
        self._live = self._new_live_work(first_row, states)
        return True

    def _warn_of_references(self, row: int) -> None:
        """At once, as the live results depend on them long before a product says so."""
        if self._plan.refusal is None:
            for warning in self._plan.pipeline.warnings_for(self.start.info):
                self._observers.notify("references", f"From row {row}: {warning.text}")

    def _new_live_work(
        self, first_row: int, states: dict[str, bytes] | None = None
    ) -> LiveWork | None:
        """Without states, its stages go on from the sensor's carry, if that is of this row."""
        if self._plan.refusal is not None:
            return None
        memory = self._memory.under(self._plan)
        lines = self._cuts.length_at(first_row)
        live = LiveWork(
            self._plan, memory, first_row, lines, self._observers, self._events, self._saver
        )
        carried = CutState.for_stream(self.start.info, self.start.carry).stages
        if states or carried.get(_PLACE) == self._place(first_row):
            live.restore(states or carried)
        elif first_row:
            self._events.blind_starts.add(first_row)
        return live

    def _work_beside(
        self, plan: ScenePlan, memory: StreamMemory, first_row: int, events: EventTeller
    ) -> LiveWork:
        return LiveWork(plan, memory.under(plan), first_row, None, self._observers, events, None)

    def _snapshot(self, row: int) -> Snapshot:
        return self._live.snapshot(row) if self._live else Snapshot(row)

    def _place(self, row: int) -> bytes:
        return f"{self.start.scene_id}:{row}".encode()

    def _carry(self, snapshot: Snapshot | None) -> CutState:
        states = {}
        if snapshot is not None and snapshot.states:
            states = snapshot.states | {_PLACE: self._place(snapshot.row)}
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
