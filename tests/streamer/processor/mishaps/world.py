"""A belt, its sensor and one processor after another, in one thread and on an injected clock.

Both halves of the protocol and the processor are the real ones. The sockets are queues, and the
finisher's jobs run when the world says so, which lets a kill fall between them.
"""

import sys
from collections import deque
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cache
from unittest.mock import patch

import numpy as np

from gpu_stages import Output, Stage
from streamer.errors import ExitCode
from streamer.job.pipeline import Pipeline
from streamer.processor.archive.scene_writer import SceneWriter
from streamer.processor.daemon import Processor
from streamer.processor.observer import Observer, Observers, SceneOutcome
from streamer.processor.options import Storage, Timing
from streamer.scene_info import SceneInfo
from streamer.wire import messages
from streamer.wire.backlog import LINE_OVERHEAD_BYTES
from streamer.wire.outgoing import LineMaker
from streamer.wire.receiver_protocol import ProcessorSide
from streamer.wire.sender_protocol import SendResult, SensorSide

SAMPLES, BANDS = 24, 4
NAMES = "belt", "PET", "PP"
SPECTRA = np.array([[0.2, 0.2, 0.2, 0.2], [0.3, 0.5, 0.7, 0.9], [0.8, 0.6, 0.3, 0.1]])
INFO = SceneInfo("belt", None, SAMPLES, BANDS, "float32", reflectance_scale=1.0)
LINE_BYTES = 4 * SAMPLES * BANDS
PERIOD_S, MAX_LAG_S = 0.05, 1.0
QUEUED = 16  # messages on their way to a processor


class Killed(BaseException):
    pass


class Delayed(Stage):
    """Finds nothing, two lines late, so that objects trail the lines as behind anomalies."""

    ordered = True
    delay_lines = 2

    def start(self, scene):
        return [Output("late"), Output("late_found", "uint8", flags="late")]

    def apply(self, model, lines):
        nothing = np.zeros((1, SAMPLES), np.uint8)
        return {"late": nothing, "late_found": nothing}


@cache
def pipeline_for(delayed):
    materials = {name: SPECTRA[index : index + 1] for index, name in enumerate(NAMES)}
    stages = [Delayed()] * delayed
    return Pipeline("cpu", materials=materials, objects=True, background=["belt"], stages=stages)


@dataclass
class Story:
    """What happens. Each mishap is (what, seconds), by the number of lines acquired before it."""

    classes: np.ndarray  # (rows, samples), each an index into NAMES
    sent: list  # the rows in the order in which the sensor hands them over; None is a lost line
    mishaps: dict = field(default_factory=dict)
    storage: dict = field(default_factory=lambda: {"products": False})
    origin: int = 0  # the first row's number, on a counter that wraps at 65,536
    buffer_lines: int = 10_000
    room_lines: int = 10_000  # that the processor may hold back
    load: float = 0.3  # a line's work, in periods
    delayed: bool = False
    sensor_dies: float = 0  # after its last line, and restarts so many seconds later
    writes_products: bool = True  # or else the final pass is left out, for speed


class _Jobs:
    """In place of a thread."""

    def __init__(self, queue, *_):
        self._queue = queue

    def submit(self, job, *arguments):
        future = Future()
        self._queue.append((future, job, arguments))
        return future

    def shutdown(self):
        pass


class _Now(_Jobs):
    def submit(self, job, *arguments):
        future = Future()
        future.set_result(None)
        return future


class Life(Observer):
    """One processor's Receiver, and all that the processor tells."""

    clock_offset_s, clock_offset_estimated = 0.0, False

    def __init__(self, world):
        self.world = world
        self.inbox, self.outbox = deque(), deque()
        self.route = world.new_route()
        self.side = ProcessorSide(self._transmit, lambda: world.now, "here")
        self.counters = self.side.counters
        self.told, self.heard, self.outcomes, self.notices = [], [], [], []
        self.code = None

    def poll(self, timeout_s, most):
        world = self.world
        world.befall(self)
        world.finish_a_scene()
        deadline = world.now + max(timeout_s, 1e-4)
        while True:
            world.pass_time(1e-4)
            for _ in range(min(most, len(self.inbox))):
                world.now += 1e-6
                self.side.receive(self.inbox.popleft(), world.now)
            self.side.tick()
            if self.side.events or world.now >= deadline or world.jobs:
                break
            world.pass_time(min(PERIOD_S / 2, deadline - world.now))
        events, self.side.events[:] = self.side.events.copy(), []
        if world.is_over() and not events:
            self.processor.stop()
        return events

    def acknowledge(self, scene_id, through_row=None, error=None, carry=None):
        self.side.acknowledge(scene_id, through_row, error, carry)

    def has_answered_since(self, instant):
        return self.side.answered >= instant

    def wake(self):
        pass

    def results(self, batch):
        self.heard += [line.row for line in batch.lines]
        self.world.now += len(batch.lines) * self.world.story.load * PERIOD_S

    def events(self, records):
        self.told += [(self.world.now, record) for record in records]

    def notice(self, kind, text):
        self.notices.append((kind, text))

    def finished(self, span, outcome):
        self.outcomes.append((span, outcome))

    def _transmit(self, header, payload):
        if self.route is not None:
            self.outbox.append([header] if payload is None else [header, payload])


class World:
    def __init__(self, story, out):
        self.story, self.out = story, out
        self.now = self.began = 1000.0
        self.jobs = deque()
        self.lives = []
        self._routes = self._acquired = 0
        self._due = deque()  # mishaps that have yet to befall a processor
        self._link_back = self._dead_since = None
        self._gain = 1.0
        self._noise = np.random.default_rng(0).normal(0, 0.002, (SAMPLES, BANDS))
        capacity = story.buffer_lines * (LINE_BYTES + LINE_OVERHEAD_BYTES)
        self.sensor = SensorSide(self._transmit, capacity, lambda: self.now, "here")
        fields = messages.describe_scene(INFO, PERIOD_S, None) | {"origin": story.origin}
        self._scene = self.sensor.start_scene(fields)
        self._maker = LineMaker(INFO, PERIOD_S, story.origin)

    def play(self):
        story = self.story
        room_bytes = story.room_lines * (LINE_BYTES + 1024)
        storage = Storage(self.out, room_bytes, **story.storage)
        with self._in_place_of_threads_and_clocks():
            while not self.lives or not self.is_over():
                self.lives.append(life := Life(self))
                parts = pipeline_for(story.delayed), storage, Timing(1.0, MAX_LAG_S)
                life.processor = Processor(life, *parts, Observers([life]))
                self._outage_s = 0.0
                try:
                    life.code = life.processor.run()
                    life.side.say_goodbye()
                    self.pass_time(0.0)
                except Killed:
                    self.jobs.clear()
                life.route = self._link_back = None
                self.pass_time(self._outage_s)
                assert len(self.lives) < 20, life.notices
        return self

    def acquired_at(self, row):
        return self.began + PERIOD_S * (1 + self.story.sent.index(row - self.story.origin))

    def new_route(self):
        self._routes += 1
        return str(self._routes).encode()

    def is_over(self):
        assert self.now < self.began + 600, "the processor never finishes"
        return not self.sensor.backlog.scenes

    def befall(self, life):
        while self._due:
            what, seconds = self._due.popleft()
            if what == "pause":
                self.pass_time(seconds)
            elif what == "cable":
                life.route = None
                life.inbox.clear()
                life.outbox.clear()
                self._link_back = self.now + seconds
            else:
                self._outage_s = seconds
                if what == "kill":
                    raise Killed
                life.processor.stop()

    def finish_a_scene(self, *_):
        if self.jobs:
            future, job, arguments = self.jobs.popleft()
            future.set_result(job(*arguments))

    def pass_time(self, seconds):
        until = self.now + seconds
        while True:
            self._acquire()
            self._serve()
            if self.now >= until:
                return
            self.now = min(until, self.now + 0.2)

    def _serve(self):
        if self._dead_since is not None and self.now > self._dead_since + self.story.sensor_dies:
            self._dead_since = None
            self.sensor = SensorSide(self._transmit, 2**20, lambda: self.now, "here")
            empty = self.sensor.start_scene(messages.describe_scene(INFO, PERIOD_S, None))
            self.sensor.end_scene(empty, 0, True)
        if self._dead_since is not None or not self.lives:
            return
        life = self.lives[-1]
        if self._link_back is not None and self.now >= self._link_back:
            self._link_back = None
            life.route = self.new_route()
        while life.route and life.outbox:
            self.sensor.receive(life.route, life.outbox.popleft())
        self.sensor.pump()
        self.sensor.tick()

    def _acquire(self):
        story = self.story
        while self._scene and self.now >= (at := self.began + PERIOD_S * (1 + self._acquired)):
            what, seconds = story.mishaps.get(self._acquired, (None, 0))
            if what == "references":
                self._gain = seconds
                white = np.full((SAMPLES, BANDS), self._gain, np.float32)
                frames = self._maker.references(0 * white, white, None)
                with patch.object(self.sensor, "_peer", None):  # it may not have greeted yet
                    self.sensor.send_references(self._scene, frames)
            elif what:
                self._due.append((what, seconds))
            if (row := story.sent[self._acquired]) is not None:
                pixels = (self._gain * SPECTRA[story.classes[row]] + self._noise).astype("f4")
                count = (story.origin + row) % 2**16
                line = self._maker.line(pixels, count, at, at, None, True)
                self.sensor.send_line(self._scene, line)
            self._acquired += 1
            if self._acquired == len(story.sent):
                if story.sensor_dies:
                    self._dead_since = self.now
                else:
                    self.sensor.end_scene(self._scene, story.origin + len(story.classes), True)
                self._scene = None

    def _transmit(self, route, header, payload):
        life = self.lives[-1]
        if life.route != route:
            return SendResult.GONE
        if len(life.inbox) >= QUEUED:
            return SendResult.FULL
        life.inbox.append([header] if payload is None else [header, payload])
        return SendResult.QUEUED

    @contextmanager
    def _in_place_of_threads_and_clocks(self):
        def executor(_, name, *more):
            return _Jobs(self.jobs) if name == "finisher" else _Now(None)

        def leave_out(writer, scene, *_):
            return SceneOutcome(ExitCode.DONE)

        changes = {
            "time.monotonic": lambda: self.now,
            "os.fsync": lambda _: None,
            "streamer.processor.archive.finisher.ThreadPoolExecutor": executor,
            "streamer.processor.daemon.wait": self.finish_a_scene,
            "streamer.processor.intake.LEAST_ROOM_BYTES": 0,
        }
        changes |= {f"{name}.monotonic": lambda: self.now for name in _modules_with_a_clock()}
        with ExitStack() as patches:
            for name, value in changes.items():
                patches.enter_context(patch(name, value))
            if not self.story.writes_products:
                patches.enter_context(patch.object(SceneWriter, "deliver", leave_out))
            yield


@cache
def _modules_with_a_clock():
    ours = (name for name in sys.modules if name.startswith("streamer.processor."))
    return [name for name in ours if hasattr(sys.modules[name], "monotonic")]
