"""The processor's live thread: events from the wire, scene after scene."""

import math
from collections import deque
from concurrent.futures import Future, wait
from contextlib import ExitStack
from dataclasses import replace
from itertools import groupby
from pathlib import Path
from time import monotonic
from typing import cast

from streamer.errors import ExitCode, InputError, StreamerError, gravest
from streamer.formats.cubes.band_files import with_wavelengths
from streamer.job.pipeline import Pipeline
from streamer.processor.archive.finisher import Finisher
from streamer.processor.archive.journal import journals_in
from streamer.processor.archive.policy import policy_for
from streamer.processor.intake import CAUGHT_UP_SHARE, IDLE_S, LINES_AT_A_TIME, SURE_S, Intake
from streamer.processor.observer import Observers, cause_of
from streamer.processor.options import Storage, Timing
from streamer.processor.stream import STOPPED, Stream
from streamer.processor.stream_memory import StreamMemory
from streamer.processor.watchdog import StageWatch
from streamer.wire import (
    Line,
    Notice,
    Receiver,
    ReceiverCounters,
    Reference,
    SceneEnded,
    SceneStarted,
    WireEvent,
)

TICK_S = 0.1  # between two ticks of the observers, at least
# Without products, rows are acknowledged once so much has gone out live.
CHECKPOINT_S, CHECKPOINT_BYTES = 0.25, 2**25
_WAITS_BEFORE_A_NOTICE = 4  # for the finisher, each of IDLE_S
_COUNTED = ("duplicates", "reordered", "stray", "malformed", "overflowed")


class Processor:
    """Stops by itself after so many scenes of its own, or so many of the sensor's.

    wavelengths is a file, for a scene whose sensor gives none.
    """

    def __init__(
        self,
        receiver: Receiver,
        pipeline: Pipeline,
        storage: Storage,
        timing: Timing,
        observers: Observers,
        *,
        scenes: int | None = None,
        sensor_scenes: int | None = None,
        wavelengths: Path | None = None,
    ) -> None:
        self._receiver = receiver
        self._pipeline = pipeline
        self._timing = timing
        self._observers = observers
        self._scenes_left = scenes
        self._sensor_scenes_left = sensor_scenes
        self._wavelengths = wavelengths
        self._policy = policy_for(storage, observers)
        self._finisher = Finisher(self._policy, observers, receiver, lambda: bool(self._stream))
        self._stage_watch = StageWatch(timing.stage_timeout_s, observers)
        self._finishing: deque[Future[ExitCode]] = deque()
        self._stream: Stream | None = None
        self._memory: StreamMemory | None = None
        # The finisher has all rows of this scene below this one, but does not know of its end.
        self._given: tuple[str, int] | None = None
        self._counted = dict.fromkeys(_COUNTED, 0)
        self._least_lag_s = math.inf
        self._shedding = False
        self._intake = Intake(receiver, timing.max_lag_s, storage.memory_bytes, observers)
        self._held_back = 0  # of the scenes that are finishing, so many came late and all at once
        self._next_tick = self._next_checkpoint = 0.0
        self._unacknowledged_bytes = 0
        self._code = ExitCode.DONE
        self._stopping = self._asked_to_stop = False

    def stop(self) -> None:
        """Write the scene in hand as far as it got, then return from run. Safe in a handler."""
        self._stopping = self._asked_to_stop = self._stage_watch.stopping = True
        self._receiver.wake()

    def run(self) -> ExitCode:
        policy = self._policy
        with ExitStack() as threads:
            threads.enter_context(policy.holdups.watching())
            if self._pipeline.settings.all_stages:
                threads.enter_context(self._stage_watch.watching())
            if policy.storage.max_loss_s is not None:
                threads.enter_context(policy.saver.running(policy.storage.max_loss_s))
            threads.callback(policy.disk.close)
            threads.callback(lambda: self._finisher.close(hurry=self._asked_to_stop))
            if journals := journals_in(policy.storage.out):
                self._finishing.append(self._finisher.recover(journals, self._pipeline))
            self._serve()
            self._wind_up()
        return ExitCode.FAILED if self._observers.failed else self._code

    def _serve(self) -> None:
        try:
            while not self._stopping:
                self._step()
        except Exception as error:
            self._stopping = True
            known = isinstance(error, StreamerError)
            self._observers.fail(f"{'' if known else 'Failed: '}{cause_of(error)}.")

    def _wind_up(self) -> None:
        """Write what has come so far. The sensor keeps it, and the rest."""
        if self._asked_to_stop:
            self._observers.notify("stopping", "Stopping. A second signal ends at once.")
        self._intake.is_closed = True
        while self._asked_to_stop and self._intake.ahead and self._stream is not None:
            if self._stream.start.can_replay:
                break
            self._step()  # nobody else has these lines
        self._intake.clear()
        if self._stream is not None:
            scene_id = self._stream.start.scene_id
            # No row is expected of it beyond those that have come.
            self._end(SceneEnded(scene_id, 0, False, STOPPED, resumable=True))
        while self._finishing:
            self._step()  # the sensor must still hear from us, and get its acknowledgements

    def _step(self) -> None:
        intake = self._intake
        owes_results = intake.more_wait  # these must be out before any wait for the wire
        if intake.is_steady:
            events = self._receiver.poll(IDLE_S, LINES_AT_A_TIME)
            now = monotonic()
            if len(events) >= LINES_AT_A_TIME or now - intake.polled > SURE_S:
                events = intake.sort(self._stream, events)
            intake.polled = now
        else:
            events = intake.read(self._stream)
        took_lines = False
        for kind, group in groupby(events, type):
            stream = self._stream
            if kind is not Line:
                if took_lines and stream is not None:
                    stream.charge()
                took_lines = False
                for event in group:
                    self._handle(event)
            elif stream is not None and self._scenes_left != 0:
                lines = cast("list[Line]", list(group))
                self._take(stream, lines, intake.more_wait)
                took_lines = True
        if owes_results and not intake.more_wait:
            self._drain()
        if self._stream is not None and self._stream.closed:
            self._finish_closed(self._stream, self._receiver.counters)
        now = monotonic()
        if now >= self._next_tick:
            self._tick()
        unacknowledged = self._unacknowledged_bytes
        if unacknowledged >= CHECKPOINT_BYTES or (unacknowledged and now >= self._next_checkpoint):
            self._acknowledge_live()
        if took_lines and self._stream is not None:
            self._stream.charge()
        if self._finishing:
            self._collect()
            self._wait_for_room()

    def _take(self, stream: Stream, lines: list[Line], poll_was_full: bool) -> None:
        """Live results are skipped where the lines themselves would otherwise be lost.

        The lag is how long after its acquisition a line is read. What counts is how far it has
        grown beyond its least, so that a replay, whose lag is large but falling, keeps its results.
        """
        newest, max_lag_s = lines[-1], self._timing.max_lag_s
        lag_s = newest.received - newest.scheduled
        if stream.makes_events and not self._intake.is_full:  # its lines wait while there is room
            self._least_lag_s = lag_s
            self._shedding = False
        elif lag_s < self._least_lag_s:
            self._least_lag_s = lag_s
        if self._shedding:
            self._shedding = lag_s > CAUGHT_UP_SHARE * max_lag_s
        elif lag_s > self._least_lag_s + max_lag_s:
            self._begin_shedding()
        # With no line waiting, the lag is the sensor's or the link's, and skipping gains nothing.
        # The lines of one block come together, however well we keep up.
        skip = self._shedding and poll_was_full and newest.received > lines[0].received
        if self._finishing and not stream.makes_events:
            skip |= self._policy.needs_live_time(len(self._finishing), max_lag_s)
        stream.take(lines, live=not skip, wait=not poll_was_full)
        if stream.closed:
            self._finish_closed(stream, self._receiver.counters)
        if self._policy.acknowledges_live:
            self._unacknowledged_bytes += len(lines) * newest.pixels.nbytes

    def _drain(self) -> None:
        if self._stream is not None:
            self._stream.drain()
            self._stream.charge()

    def _begin_shedding(self) -> None:
        self._shedding = True
        text = f"Over {self._timing.max_lag_s:g} s behind the sensor: skipping live results"
        kept = " All lines are kept." * self._policy.storage.products
        self._observers.notify("overload", f"{text} while lines are queued.{kept}")

    def _acknowledge_live(self) -> None:
        stream = self._stream
        if stream is not None:
            if (checkpoint := stream.checkpoint()) is None:
                return
            row, carry = checkpoint
            self._receiver.acknowledge(stream.start.scene_id, row, None, carry.pack())
        self._next_checkpoint = monotonic() + CHECKPOINT_S
        self._unacknowledged_bytes = 0

    def _tick(self) -> None:
        self._next_tick = monotonic() + TICK_S
        if self._stream is not None and self._intake.unsure_since is None:
            self._stream.tick()
        asked = [observer.tick() for observer in self._observers]
        if any(asked):
            status = None if self._stream is None else self._stream.status()
            for observer in self._observers:
                observer.status(status)

    def _handle(self, event: WireEvent) -> None:
        if isinstance(event, Notice):
            if event.kind == "connected":  # an outage says nothing of how fast we are
                self._shedding = False
                self._least_lag_s = math.inf
            self._observers.notify(event.kind, event.text)
        elif isinstance(event, SceneEnded):
            self._end(event)
        elif isinstance(event, Reference) and self._stream is not None:
            self._stream.add_reference(event)
        elif isinstance(event, SceneStarted):
            self._wait_for_room()
            if not self._stopping:
                self._start(event)

    def _start(self, start: SceneStarted) -> None:
        name = start.info.name
        if start.replayed:
            text = f"The sensor replays {name} from row {start.first_row}."
            self._observers.notify("replay", text)
        if self._wavelengths is not None and start.info.wavelengths_nm is None:
            try:
                start = replace(start, info=with_wavelengths(start.info, self._wavelengths))
            except InputError as error:
                self._observers.notify("refused", f"{name} has no wavelengths: {error}")
        start = replace(start, info=self._pipeline.binned(start.info))
        self._pipeline.choose_backend_for_stream(start.info)
        self._given = start.scene_id, start.first_row
        self._pass_on_finals()
        parts = self._pipeline, self._timing, self._policy, self._observers
        self._stream = Stream(start, *parts, self._memory)
        self._stream.charge()

    def _end(self, end: SceneEnded) -> None:
        stream, self._stream = self._stream, None
        if stream is not None:
            self._memory = stream.end(end)
            self._finish_closed(stream, end.counters or self._receiver.counters)
        if self._given == (end.scene_id, end.lines) and not end.resumable:
            self._finishing.append(self._finisher.release(end.scene_id))
        if self._sensor_scenes_left is not None and not end.resumable:
            self._sensor_scenes_left -= 1
            self._stopping |= self._sensor_scenes_left == 0

    def _finish_closed(self, stream: Stream, counters: ReceiverCounters) -> None:
        while stream.closed:
            scene = stream.closed.popleft()
            if self._scenes_left == 0:
                continue  # not acknowledged, so the sensor keeps it for the next processor
            if self._scenes_left is not None:
                self._scenes_left -= 1
                self._stopping |= self._scenes_left == 0
            self._given = scene.span.scene_id, scene.span.first_row + scene.lines
            if scene.last or scene.resumable:
                self._given = None
            before = self._counted
            self._counted = {name: getattr(counters, name) for name in _COUNTED}
            counts = {name: self._counted[name] - before[name] for name in _COUNTED}
            scene = replace(
                scene,
                counts={**counts, **scene.counts},
                clock_offset_s=self._receiver.clock_offset_s,
                clock_offset_estimated=self._receiver.clock_offset_estimated,
            )
            scene = self._policy.admit(scene, len(self._finishing) - self._held_back)
            self._held_back += scene.was_held
            self._finishing.append(self._finisher.finish(scene))

    def _wait_for_room(self) -> None:
        most = self._policy.most_unfinished + self._held_back
        since, waits = monotonic(), 0
        if len(self._finishing) > most:
            self._drain()
        while len(self._finishing) > most and not self._stopping:
            wait([self._finishing[0]], IDLE_S)
            self._policy.holdups.extend("products", since)
            self._tick()
            self._collect()
            waits += 1
            if waits == _WAITS_BEFORE_A_NOTICE:
                text = f"{most + 1} scenes are waiting to be written"
                self._observers.notify(
                    "overload", f"{text}, so further lines stay with the sensor."
                )

    def _collect(self) -> None:
        while self._finishing and self._finishing[0].done():
            self._code = gravest([self._code, self._finishing.popleft().result()])
            self._held_back = min(self._held_back, len(self._finishing))
            if self._stream is None or not self._stream.makes_events:
                self._policy.needs_live_time(len(self._finishing), self._timing.max_lag_s)
        self._stopping |= self._finisher.failed
        self._pass_on_finals()

    def _pass_on_finals(self) -> None:
        """To the scene of their name that is streaming or, failing that, to the next."""
        while self._finisher.finals:
            name, plan, endmembers = self._finisher.finals.popleft()
            if self._stream is not None and self._stream.start.info.name == name:
                self._stream.offer(endmembers, plan)
            elif self._memory is not None and self._memory.info.name == name:
                self._memory = replace(self._memory, final=endmembers)
