"""The live half of a stream: lines through its unmixer, and the results to observers and timers."""

import weakref
from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from time import monotonic

import numpy as np

from gpu_stages.live.model import FinalEndmembers, LiveModel
from gpu_stages.live.result import LiveResult
from gpu_stages.live.unmixer import OPENING_PIXELS, LiveUnmixer
from gpu_stages.stages.chain import Snapshot, StageResults
from streamer.job.live_names import LiveNames
from streamer.job.plan import ScenePlan
from streamer.processor.archive.cuts import REORDER_ROWS
from streamer.processor.archive.ledger import ranges_of
from streamer.processor.archive.open_cut import OpenCut
from streamer.processor.cut_state import CutState
from streamer.processor.events import EventTeller
from streamer.processor.observer import LiveBatch, NamedModel, Observer, Observers, cause_of
from streamer.processor.saved_live import LiveSaver
from streamer.processor.stream_memory import StreamMemory
from streamer.wire import Line

# A stream is behind if its lines are so many periods old. Until then a learner sees each line
# before the next is unmixed, so that its results do not depend on the machine's load.
BEHIND_PERIODS = 64
# The lines that wait for a first model. Past these limits the oldest gets no live result.
MOST_WAITING_BYTES, MOST_WAITING_LINES = 2**25, OPENING_PIXELS
_IDS_APART = 2**20  # from one live work's new material ids to the next one's
_others = count(1)


class LiveWork:
    """Lasts as long as the sensor's scene, unless references change the pixels' units or bands."""

    def __init__(
        self,
        plan: ScenePlan,
        memory: StreamMemory,
        first_row: int,
        lines: int | None,
        observers: Observers,
        events: EventTeller,
        saver: LiveSaver | None,
    ) -> None:
        """lines is the length of the cut from first_row."""
        assert plan.cleaning
        self.plan = plan
        self.waiting: dict[int, tuple[Line, OpenCut]] = {}  # by row, until their results are out
        self._memory = memory
        self._names = memory.names or LiveNames(plan.pipeline, memory.info)
        self.unmixer = LiveUnmixer(
            plan.settings,
            plan.cleaning,
            plan.pipeline.backend,
            first_row=first_row,
            lines=lines,
            clock=monotonic,
            memory=memory.materials,
            labeller=self._names.labels,
        )
        unmixer = weakref.ref(self.unmixer)  # the names outlast it
        self._names.light = lambda: getattr(unmixer(), "light", None)
        self.unmixer.offer(memory.final)
        self._chain = self.unmixer.stages.chain if self.unmixer.stages else None
        self.makes_events = bool(self._chain and self._chain.event_makers)
        if self._chain is not None and self._chain.goes_in_turn:
            patience = self._chain.await_late_lines(first_row, REORDER_ROWS)
            if self.makes_events:
                events.log.gaps.patience = patience
                events.log.begin()
        self._dead_columns: list[int] = []  # as last told
        self.is_heard = True  # by those who listen to lines
        self._observers = observers
        self._listeners = [x for x in observers if type(x).results is not Observer.results]
        self._events = events
        self._saver = saver
        self._learns = plan.settings.fixed_endmembers is None
        self._in_flight: OpenCut | None = None  # that of the newest line, if a GPU still has it
        self._saved: tuple[LiveModel, CutState] | None = None
        self._tell_failures()

    def take(self, cut: OpenCut, lines: Sequence[Line], wait: bool = True) -> None:
        """Unmix some of a cut's lines as a batch. Upkeep comes once their results are out.

        Without wait, a GPU may keep them until the next take or a `drain`, so that batches overlap.
        """
        if cut.live_failed or cut.plan is not self.plan:
            cut.skip(lines)
            return
        keeps_up = self._learns and _keeps_up(cut, lines)
        if keeps_up and len(lines) > 1:
            for line in lines:
                self.take(cut, [line])
            return
        wait |= keeps_up
        unmixer = self.unmixer
        if self.makes_events:
            self._events.note(lines)
        newest = lines[-1] if lines else self.waiting[next(reversed(self.waiting))][0]
        self._in_flight = None
        began = monotonic()
        try:
            try:
                for line in lines:
                    self.waiting[line.row] = line, cut
                    unmixer.submit(line.row, line.pixels)
            finally:  # the lines before a failure still get their results
                results = unmixer.collect(wait)
                collected = monotonic()
                has_results = bool(results)
                while results:
                    self._deliver(results)
                cut.laps["abundances"] += collected - began
                cut.laps["publish"] += monotonic() - collected
            if self.waiting:
                if wait or unmixer.model is None:
                    self._limit_waiting(newest.pixels.nbytes)
                else:
                    self._in_flight = cut
            if unmixer.needs_upkeep and (has_results or self._in_flight is None):
                cut.timer.between_lines(unmixer.upkeep(all_chores=keeps_up))
        except Exception as error:  # the product needs none of this, and the lines will not return
            cut.live_failed = True
            unmixer.restart()
            self.give_up_all()
            cut.skip(lines)  # the timer keeps what it has of a row
            name = cut.span.info.name
            self._observers.fail(
                f"{name} goes on without live results, which failed: {cause_of(error)}."
            )

    def drain(self) -> None:
        """Wait for the lines that a GPU still has, and deliver their results."""
        if self._in_flight is not None and self.waiting:
            self.take(self._in_flight, ())

    def give_up_on(self, cut: OpenCut) -> None:
        """Its lines that never got a model count as skipped."""
        for row in [row for row, (_, owner) in self.waiting.items() if owner is cut]:
            self._give_up(row)

    def give_up_all(self) -> None:
        for row in list(self.waiting):
            self._give_up(row)

    def go_on_under(self, plan: ScenePlan, row: int) -> dict[str, bytes] | None:
        """Take up new references from this row. Earlier rows get no result now.

        If they change the units or the bands, end instead, and give the stages' states.
        """
        self.give_up_all()
        if plan.sees_like(self.plan):
            assert plan.cleaning
            self.unmixer.recalibrate(plan.cleaning)
            self.plan = plan
            return None
        snapshot = self.snapshot(row)
        last = StageResults()
        if self._chain is not None:
            self._chain.finish(last, succeeded=plan.refusal is None)
        self._tell_last(last, broke_off=True)
        return snapshot.states

    def flush(self, broke_off: bool) -> None:
        """No more lines come, so objects end, and the stages' delayed rows come out."""
        self._tell_last(self.unmixer.flush(), broke_off)

    def _tell_last(self, last: StageResults, broke_off: bool) -> None:
        if last.events:
            self._events.tell(last.events, self._events.newest_row, broke_off)
        if self._saver is not None:
            self._saver.add_rows(last.rows)
        self._tell_failures()

    def named(self, cut: OpenCut, model: LiveModel) -> NamedModel:
        """The model as that cut's listeners know it."""
        if cut.named is None or cut.named_version != model.version:
            cut.first_version = cut.first_version or model.version
            cut.named_version = model.version
            cut.named = NamedModel(
                model.version - cut.first_version + 1,
                self._names.names(model.endmembers, model.material_ids),
                list(model.labels),
                list(model.material_ids),
                model.endmembers.astype(np.float32),
                model.solver.method,
            )
        return cut.named

    def memory(self) -> StreamMemory:
        """What the next scene starts from. Until there is a model, that is what we started from."""
        if self.unmixer.model is None and self.unmixer.memory() is self._memory.materials:
            return replace(self._memory, final=self.unmixer.offered)
        materials = self.unmixer.memory()
        info = self._memory.info
        return StreamMemory(
            info, self.carry(), materials, self.plan, self._names, self.unmixer.offered
        )

    def memory_for_another(self) -> StreamMemory:
        """For a live work beside this one. The ids of the materials that each finds differ."""
        memory = self.memory()
        next_id = memory.materials.next_id + next(_others) * _IDS_APART
        materials = replace(memory.materials, next_id=next_id)
        return replace(memory, materials=materials, names=None, final=None)

    def offer(self, final: FinalEndmembers, plan: ScenePlan) -> None:
        if plan.units == self.plan.units:
            self.unmixer.offer(final)

    def carry(self) -> CutState:
        """What a processor needs to go on with these materials after a restart."""
        model = self.unmixer.model
        if model is not None and (self._saved is None or self._saved[0] is not model):
            self._saved = model, self._memory.carry.remembering(self.unmixer.memory())
        return self._saved[1] if self._saved else self._memory.carry

    def tell_columns(self) -> None:
        """Nothing is found in a column that is taken for dead, so say when that changes."""
        dead = self.unmixer.dead_columns()
        if dead == self._dead_columns or self.unmixer.model is None:
            return
        self._dead_columns = dead
        text = "the columns that seemed dead are in use again"
        if dead:
            runs = ranges_of(np.array(dead))
            listed = ", ".join(
                f"{first}-{last}" if last > first else str(first) for first, last in runs
            )
            text = f"these columns seem dead, and are left out until they change: {listed}"
        self._observers.notify("columns", f"{self._memory.info.name}: {text}.")

    def snapshot(self, row: int) -> Snapshot:
        """What the stages need for a replay from this row. No later line may have been taken."""
        return self._chain.snapshot(row) if self._chain else Snapshot(row)

    def restore(self, states: dict[str, bytes]) -> None:
        if self._chain:
            self._chain.restore(states)
            self._tell_failures()

    def settled_row(self) -> int:
        """All objects that began by this row have ended."""
        return self._chain.settled_row() if self._chain else -1

    def _deliver(self, results: list[LiveResult]) -> None:
        """Publish and time the first results that share a cut and a model, and take them off."""
        ready = monotonic()
        model, cut = results[0].model, self.waiting[results[0].row][1]
        lines = []
        for result in results:
            if result.model is not model or self.waiting[result.row][1] is not cut:
                break
            lines.append(self.waiting.pop(result.row)[0])
        alike = results[: len(lines)]
        del results[: len(lines)]
        named = cut.named
        if model is None:
            named = NamedModel.of_none(alike[0], cut.span.info.bands)
        elif named is None or cut.named_version != model.version:
            named = self.named(cut, model)
            self.tell_columns()
        batch = LiveBatch(cut.span, named, lines, alike, ready - self._events.max_lag_s)
        for observer in self._listeners if self.is_heard else ():
            observer.results(batch)
        if self._chain is not None or self._saver is not None:
            self._tell_stages(alike)
        finished = monotonic()
        publish_s = (finished - ready) / len(lines)
        for line, result in zip(lines, alike, strict=True):
            stages = result.stage_seconds
            stages["publish"] = publish_s
            # Whatever the stages do not account for, the line spent waiting for its turn.
            started = max(line.received, finished - sum(stages.values()))
            instants = line.scheduled, line.sent, line.received, started, finished
            cut.timer.line(line.row - cut.first_row, *instants, stages, line.replayed)

    def _tell_stages(self, results: list[LiveResult]) -> None:
        for result in results:
            if result.events:
                self._events.tell(result.events, result.row)
            if self._saver is not None:
                self._saver.add(result)
        if self._chain is not None and self._chain.failures:
            self._tell_failures()
            if self.is_heard and not self._chain.event_makers.isdisjoint(self._chain.failures):
                self._events.log.gaps.skip(result.row for result in results)

    def _tell_failures(self) -> None:
        if self._chain is not None:
            self._observers.tell_dropped(self._chain.failures)

    def _limit_waiting(self, line_bytes: int) -> None:
        most = min(max(MOST_WAITING_BYTES // line_bytes, 2), MOST_WAITING_LINES)
        for row in list(self.waiting)[:-most]:
            self._give_up(row)

    def _give_up(self, row: int) -> None:
        line, cut = self.waiting.pop(row)
        self.unmixer.forget(row)
        cut.skip([line])


def _keeps_up(cut: OpenCut, lines: Sequence[Line]) -> bool:
    longest_s = BEHIND_PERIODS * cut.timer.line_period_s
    return bool(lines) and monotonic() - lines[0].scheduled < longest_s
