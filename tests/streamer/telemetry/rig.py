"""A real publisher and real live stages, around scenes whose times the test makes up."""

import time
from contextlib import ExitStack
from pathlib import Path
from types import SimpleNamespace

import zmq

from deadlines import SceneTimer
from gpu_stages.live.model import LiveMemory
from gpu_stages.unmixer import OnlineUnmixer
from streamer.errors import ExitCode
from streamer.job.pipeline import Pipeline
from streamer.processor.observer import SceneOutcome
from streamer.processor.stream_materials import StreamMaterials
from streamer.scene_info import SceneInfo
from streamer.telemetry.publisher import Publisher
from streamer.wire import Line, sockets
from tests.reference import small_scene

PATIENCE_S = 120
PERIOD_S = 0.1  # slow enough for every line to be in the picture
QUICK = {"statistics": 0.004, "abundances": 0.002}


class Rig(ExitStack):
    def __init__(self, endpoint, keys=None, **options):
        super().__init__()
        self.endpoint, self.now = endpoint, 0.0
        self.pipeline = Pipeline(backend="cpu", **{"endmembers": 5, **options})
        self.socket = sockets.bind(zmq.XPUB, endpoint, keys)
        self.callback(sockets.close, self.socket, 5)
        self.publisher = Publisher(self.socket, self.pipeline, lambda: self.now)
        self.observers = [self.publisher]
        self.scene = self.streaming = None
        self._scenes = 0

    def start(self, name="field", cube=None, period_s=PERIOD_S, **details):
        self.cube = small_scene().cube() if cube is None else cube
        info = SceneInfo(name, *self.cube.shape, str(self.cube.dtype), **details)
        materials = StreamMaterials(self.pipeline, info, LiveMemory())
        unmixer = OnlineUnmixer(
            backend=self.pipeline.backend,
            settings=self.pipeline.settings_for(info),
            screen=self.pipeline.cleaning_for(info),
            lines=info.lines,
            tracker=materials.tracker,
            labeller=materials.names.labels,
        )
        self._scenes += 1
        self.scene = self.streaming = SimpleNamespace(
            scene_id=self._scenes,
            pipeline=self.pipeline,
            first_row=0,
            info=info,
            timer=SceneTimer(period_s),
            unmixer=unmixer,
            materials=materials,
            waiting={},
        )
        self.results, self._free_at = [], 0.0
        for observer in self.observers:
            observer.started(self.scene)

    def feed(self, rows, stages=QUICK, sensor_s=0.0, transport_s=0.001, queue_s=0.0, skip=False):
        """Each line waits for the one before it, so slow stages make a queue."""
        scene, timer = self.scene, self.scene.timer
        for row in rows:
            scheduled = row * timer.line_period_s
            sent = scheduled + sensor_s
            received = sent + transport_s
            if skip:
                timer.skipped(row, scheduled, sent, received)
                continue
            scene.waiting[row] = Line("", row, self.cube[row], scheduled, sent, received, False)
            scene.unmixer.submit(self.cube[row], row)
            results = scene.unmixer.collect(True)
            scene.unmixer.upkeep()
            self.results += results
            for observer in self.observers:
                observer.results(scene, results)
            started = max(received + queue_s, self._free_at)
            self._free_at = started + sum(stages.values())
            timer.line(row, scheduled, sent, received, started, self._free_at, stages)

    def end(self):
        self.streaming = None

    def finish(self, spectra=None, error=None):
        self.end()
        scene = self.scene
        if error:
            outcome = SceneOutcome(ExitCode.FAILED, error=error)
        else:
            report = scene.timer.finish(scene.info.lines, self._free_at + 0.25)
            folder = Path("out", scene.info.name)
            outcome = SceneOutcome(ExitCode.DONE, folder, {}, report, spectra=spectra)
        for observer in self.observers:
            observer.finished(scene, outcome)
        return outcome.deadline

    def tick(self):
        self.now += 1.0
        for observer in self.observers:
            observer.tick(self.streaming)

    def until(self, happened):
        """Tick until the call gives something, and return that."""
        deadline = time.monotonic() + PATIENCE_S
        while not (result := happened()):
            assert time.monotonic() < deadline
            self.tick()
        return result
