"""A real publisher, given what a processor gives its observers, at times that the test makes up."""

import time
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np
import zmq

from deadlines import SceneTimer
from deadlines.costs import costs_in_ms
from gpu_stages import OnlineUnmixer
from streamer.errors import ExitCode
from streamer.job.live_names import LiveNames
from streamer.job.pipeline import Pipeline
from streamer.processor.archive.scene_writer import final_indices
from streamer.processor.observer import LiveBatch, LiveStatus, NamedModel, SceneOutcome, SceneSpan
from streamer.scene_info import SceneInfo
from streamer.telemetry.publisher import Publisher
from streamer.wire import Line, sockets
from tests.reference import small_scene

PATIENCE_S = 120
PERIOD_S = 0.1  # slow enough for every line to be in the picture
METHODS = {"reduction": "PCA", "abundances": "UCLS"}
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
        self.span, self._streaming = None, False
        self._scenes, self.costs_s = 0, {}

    def start(self, name="field", cube=None, period_s=PERIOD_S, **details):
        self.cube = small_scene().cube() if cube is None else cube
        info = SceneInfo(name, *self.cube.shape, str(self.cube.dtype), **details)
        self._names = LiveNames(self.pipeline, info)
        self.unmixer = OnlineUnmixer(
            backend=self.pipeline.backend,
            settings=self.pipeline.settings_for(info),
            screen=self.pipeline.cleaning_for(info),
            labeller=self._names.labels,
        )
        self._scenes += 1
        self.span, self._streaming = SceneSpan(str(self._scenes), 0, info, False), True
        self.timer = SceneTimer(period_s)
        self.results, self.batches, self._free_at = [], [], 0.0
        for observer in self.observers:
            observer.started(self.span, period_s)

    def feed(self, rows, stages=QUICK, sensor_s=0.0, transport_s=0.001, queue_s=0.0, skip=False):
        """Each line waits for the one before it, so slow stages make a queue."""
        timer = self.timer
        for row in rows:
            scheduled = row * timer.line_period_s
            sent = scheduled + sensor_s
            received = sent + transport_s
            if skip:
                timer.skipped(row, scheduled, sent, received)
                continue
            for result in self.unmixer.push(self.cube[row], row):
                line = Line("", result.row, self.cube[row], scheduled, sent, received, False)
                self.results.append(result)
                self.batches.append(LiveBatch(self.span, self._named(result), [line], [result]))
                for observer in self.observers:
                    observer.results(self.batches[-1])
            started = max(received + queue_s, self._free_at)
            self._free_at = started + sum(stages.values())
            timer.line(row, scheduled, sent, received, started, self._free_at, stages)

    def _named(self, result=None):
        model = result.model if result else self.unmixer.model
        if model is None:
            return result and NamedModel.of_none(result, self.span.info.bands)
        names = self._names.names(model.endmembers, model.material_ids)
        spectra = model.endmembers.astype(np.float32)
        return NamedModel(
            model.version, names, model.labels, model.material_ids, spectra, model.solver.method
        )

    def status(self, last=False):
        timer = self.timer
        progress = timer.progress(self.span.info.lines)
        progress = replace(progress, costs_ms=costs_in_ms(self.costs_s, {}), methods=METHODS)
        times = progress, timer.timings(), timer.line_period_s
        return LiveStatus(self.span, *times, "cpu", self._named(), self.unmixer.outputs, last)

    def end(self):
        if self._streaming:
            for observer in self.observers:
                observer.status(self.status(last=True))
        self._streaming = False

    def finish(self, spectra=None, error=None):
        self.end()
        info = self.span.info
        if error:
            outcome = SceneOutcome(ExitCode.FAILED, error=error)
        else:
            report = self.timer.finish(
                info.lines,
                self._free_at + 0.25,
                costs_ms=costs_in_ms(self.costs_s, self.costs_s and {"write": 0.25}),
            )
            indices = () if spectra is None else final_indices(self.unmixer.model, spectra)
            outcome = SceneOutcome(ExitCode.DONE, Path("out", info.name), {}, report, None, indices)
        for observer in self.observers:
            observer.finished(self.span, outcome)
        return outcome.deadline

    def tick(self):
        self.now += 1.0
        asked = [observer.tick() for observer in self.observers]
        for observer in self.observers if any(asked) else ():
            observer.status(self.status() if self._streaming else None)

    def until(self, happened):
        """Tick until the call gives something, and return that."""
        deadline = time.monotonic() + PATIENCE_S
        while not (result := happened()):
            assert time.monotonic() < deadline
            self.tick()
        return result
