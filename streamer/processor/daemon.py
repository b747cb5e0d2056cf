"""The processor's live thread: events from the wire, scene after scene."""

from collections import deque
from concurrent.futures import Future, wait
from contextlib import ExitStack
from dataclasses import replace
from itertools import groupby
from time import monotonic, thread_time
from typing import cast

from streamer.errors import ExitCode, InputError, StreamerError, gravest
from streamer.formats.cubes.band_files import with_wavelengths
from streamer.processor.context import ProcessorContext, cause_of
from streamer.processor.cut_state import CutState
from streamer.processor.cutter import Cutter, Ending
from streamer.processor.finisher import Finisher
from streamer.processor.journal import journals_in
from streamer.processor.live_scene import LiveScene
from streamer.processor.overload import Overload
from streamer.processor.stream_materials import StreamMaterials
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

TICK_S = 0.25
LINES_AT_A_TIME = 8
MAX_UNFINISHED = 4  # scenes that have ended; further lines then wait with the sensor
MAX_GIVEN_UP = 256  # the same under --live-first, where all but the first few hold no lines
# Without products, rows are acknowledged once so much has gone out live.
CHECKPOINT_S, CHECKPOINT_BYTES = 0.25, 2**25
_COUNTED = ("duplicates", "reordered", "stray", "malformed", "overflowed")


class Processor:
    """Stops by itself after so many scenes of its own, or so many of the sensor's."""

    def __init__(
        self,
        receiver: Receiver,
        context: ProcessorContext,
        scenes: int | None = None,
        sensor_scenes: int | None = None,
    ) -> None:
        self._receiver, self._context = receiver, context
        self._scenes_left, self._sensor_scenes_left = scenes, sensor_scenes
        self._finisher = Finisher(context, receiver, lambda: self._stream is not None)
        self._finishing: deque[Future[ExitCode]] = deque()
        self._stream: Cutter | None = None
        # The finisher has all rows of this scene below this one, but does not know of its end.
        self._given: tuple[str, int] | None = None
        self._carry: CutState | None = None
        self._materials: StreamMaterials | None = None
        self._overload = Overload(context.max_lag_s)
        self._crowded_since: float | None = None
        self._told_crowded = False
        self._counters: ReceiverCounters | None = None  # at the end that is being handled
        self._counted = dict.fromkeys(_COUNTED, 0)
        self._code = ExitCode.DONE
        self._stopping = self._asked_to_stop = False
        self._cpu_s = thread_time()
        self._checkpoint_due, self._unacknowledged_bytes = 0.0, 0

    def stop(self) -> None:
        """Write the scene in hand as far as it got, then return from run. Safe in a handler."""
        self._stopping = self._asked_to_stop = True
        self._receiver.wake()

    def run(self) -> ExitCode:
        context = self._context
        with ExitStack() as threads:
            threads.enter_context(context.holdups.watching())
            if context.storage.max_loss_s is not None:
                threads.enter_context(context.saver.running(context.storage.max_loss_s))
            if journals := journals_in(context.out):
                self._finishing.append(self._finisher.recover(journals))
            return self._run()

    def _run(self) -> ExitCode:
        try:
            self._serve()
            if self._asked_to_stop:
                self._context.notify("stopping", "Stopping. A second signal ends at once.")
            if (stream := self._stream) is not None:
                self._stream = None
                stream.stop()
            while self._finishing:
                self._step()  # the sensor must still hear from us, and get its acknowledgements
        finally:
            self._finisher.close(hurry=self._asked_to_stop)
            self._context.disk_thread.close()
        failed = self._context.dropped_stages or self._context.failed_logs
        return ExitCode.FAILED if failed else self._code

    def _serve(self) -> None:
        try:
            while not self._stopping:
                self._step()
        except Exception as error:
            self._stopping, self._code = True, ExitCode.FAILED
            known = isinstance(error, StreamerError)
            self._context.notify("error", f"{'' if known else 'Failed: '}{cause_of(error)}.")

    def _step(self) -> None:
        events = self._receiver.poll(TICK_S, LINES_AT_A_TIME)
        since = None  # when the work began that is not yet counted as busy
        for kind, group in groupby(events, type):
            if kind is not Line:
                if since is not None:
                    self._charge(since)
                since = None
                for event in group:
                    self._handle(event)
            elif self._stream is not None and self._scenes_left != 0:
                lines = cast("list[Line]", list(group))
                since = lines[0].received
                # The lines of one block come together, however well we keep up.
                queued = len(events) >= LINES_AT_A_TIME and lines[-1].received > since
                self._take(self._stream, lines, queued)
        self._tick()
        if self._unacknowledged_bytes:
            self._acknowledge_live()
        if since is not None:
            self._charge(since)
        elif self._stream is None:
            self._cpu_s = thread_time()
        if self._finishing:
            self._collect()

    def _take(self, stream: Cutter, lines: list[Line], queued: bool) -> None:
        newest, overload = lines[-1], self._overload
        if overload.begins(newest.received - newest.scheduled):
            text = f"Over {self._context.max_lag_s:g} s behind the sensor: skipping live results"
            kept = " All lines are kept." * self._context.storage.products
            self._context.notify("overload", f"{text} while lines are queued.{kept}")
        # With no line waiting, the lag is the sensor's or the link's, and skipping gains nothing.
        skip = queued and overload.shedding
        if len(self._finishing) > MAX_UNFINISHED // 2 or self._crowded_since is not None:
            skip |= self._products_are_behind()
        stream.take(lines, not skip)
        if stream.scene is None and not self._stopping:
            stream.prepare()
        if self._context.acknowledges_live:
            self._unacknowledged_bytes += len(lines) * newest.pixels.nbytes

    def _acknowledge_live(self) -> None:
        stream, now = self._stream, monotonic()
        if now < self._checkpoint_due and self._unacknowledged_bytes < CHECKPOINT_BYTES:
            return
        if stream is not None:
            if (checkpoint := stream.checkpoint()) is None:
                return
            row, carry = checkpoint
            self._receiver.acknowledge(stream.start.scene_id, row, None, carry.pack())
        self._checkpoint_due, self._unacknowledged_bytes = now + CHECKPOINT_S, 0

    def _products_are_behind(self) -> bool:
        """Whether scenes have queued for so long that their final passes need the live time too."""
        if self._context.storage.live_first or not self._context.storage.products:
            return False
        if len(self._finishing) <= MAX_UNFINISHED // 2:
            self._crowded_since, self._told_crowded = None, False
            return False
        self._crowded_since = self._crowded_since or monotonic()
        behind = monotonic() - self._crowded_since > self._context.max_lag_s
        if behind:
            self._context.holdups.extend("products", self._crowded_since + self._context.max_lag_s)
        if behind and not self._told_crowded:
            self._told_crowded = True
            text = "Products are behind: skipping live results. All lines are kept."
            self._context.notify("overload", text)
        return behind

    def _charge(self, since: float) -> None:
        """Count the time since then, and all this thread's CPU time, for the scene in hand."""
        if (scene := self._scene()) is not None:
            until = monotonic()  # first: Linux may end the thread's turn when asked for CPU time
            before_s, self._cpu_s = self._cpu_s, thread_time()
            scene.timer.add_busy(since, until, self._cpu_s - before_s)

    def _scene(self) -> LiveScene | None:
        return None if self._stream is None else self._stream.scene

    def _tick(self) -> None:
        scene = self._scene()
        for observer in self._context.observers:
            observer.tick(scene)

    def _handle(self, event: WireEvent) -> None:
        if isinstance(event, Notice):
            if event.kind == "connected":
                self._overload.reset()
            self._context.notify(event.kind, event.text)
        elif isinstance(event, SceneEnded):
            self._end(event)
        elif isinstance(event, Reference) and self._stream is not None:
            self._stream.add_reference(event)
        elif isinstance(event, SceneStarted) and not self._stopping:
            self._start(event)

    def _start(self, start: SceneStarted) -> None:
        began, name = monotonic(), start.info.name
        if start.replayed:
            self._context.notify("replay", f"The sensor replays {name} from row {start.first_row}.")
        if self._context.wavelengths is not None and start.info.wavelengths_nm is None:
            try:
                start = replace(start, info=with_wavelengths(start.info, self._context.wavelengths))
            except InputError as error:
                self._context.notify("refused", f"{name} has no wavelengths: {error}")
        self._context.pipeline.choose_backend_for_stream(start.info)
        self._given = start.scene_id, start.first_row
        self._stream = Cutter(self._context, start, self._finish, self._carry, self._materials)
        self._charge(began)

    def _end(self, end: SceneEnded) -> None:
        stream, self._stream = self._stream, None
        if stream is not None:
            self._counters = end.counters
            stream.end(end)
            self._counters, self._carry, self._materials = None, stream.carry, stream.materials
        if self._given == (end.scene_id, end.lines) and not end.resumable:
            self._finishing.append(self._finisher.release(end.scene_id))
        if self._sensor_scenes_left is not None and not end.resumable:
            self._sensor_scenes_left -= 1
            self._stopping |= self._sensor_scenes_left == 0

    def _finish(self, ending: Ending, too_late: int) -> None:
        if self._scenes_left == 0:
            return  # not acknowledged, so the sensor keeps it for the next processor
        if self._scenes_left is not None:
            self._scenes_left -= 1
            self._stopping |= self._scenes_left == 0
        scene, told = ending.scene, ending.last or ending.resumable
        self._given = None if told else (scene.scene_id, scene.first_row + ending.lines)
        counters, before = self._counters or self._receiver.counters, self._counted
        self._counted = {name: getattr(counters, name) for name in _COUNTED}
        counts = {name: self._counted[name] - before[name] for name in _COUNTED}
        storage = self._context.storage
        if storage.live_first and storage.products and len(self._finishing) >= MAX_UNFINISHED:
            scene.raw_lines.give_up()
            ending = replace(ending, given_up=True)
        self._finishing.append(self._finisher.finish(ending, {**counts, "too_late": too_late}))
        self._wait_for_room()

    def _wait_for_room(self) -> None:
        storage, ticks, since = self._context.storage, 0, monotonic()
        most = MAX_GIVEN_UP if storage.live_first or not storage.products else MAX_UNFINISHED
        while len(self._finishing) > most and not self._stopping:
            wait([self._finishing[0]], TICK_S)
            self._context.holdups.extend("products", since)
            self._tick()
            self._collect()
            if (ticks := ticks + 1) == 4:
                text = f"{most + 1} scenes are waiting to be written"
                self._context.notify("overload", f"{text}, so further lines stay with the sensor.")

    def _collect(self) -> None:
        while self._finishing and self._finishing[0].done():
            self._code = gravest([self._code, self._finishing.popleft().result()])
        self._stopping |= self._finisher.failed
