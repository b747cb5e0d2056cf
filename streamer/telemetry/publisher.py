"""The processor's live socket: every line for subscribers, and a few frames a second for people.

Each line and frame stands alone, so a listener may miss any of them. ZeroMQ drops what a slow one
has no room for, and reports subscriptions, so that nothing is encoded for nobody.
"""

import math
import time
from collections import deque
from collections.abc import Callable, Sequence
from itertools import groupby
from typing import Any

import numpy as np
import zmq

from gpu_stages.live.model import LiveModel
from gpu_stages.live.runner import LiveResult
from streamer.job.known_spectra import Naming
from streamer.job.pipeline import Pipeline
from streamer.processor.live_scene import LiveScene
from streamer.processor.observer import Observer, SceneOutcome
from streamer.products.event_records import EventRecord
from streamer.telemetry.history import History, key_of
from streamer.telemetry.messages import (
    BATCH,
    EVENT,
    FRAME,
    HISTORY,
    LINE,
    OUTPUT_PREFIX,
    Message,
    encode,
)
from streamer.telemetry.stage_views import RecentObjects, layers_of
from streamer.wire.sockets import QUEUED_MESSAGES, has_input

FRAME_EVERY_S = 0.48  # just under two of an idle processor's ticks
HISTORY_EVERY_S = 5.0  # for a listener that had no room for the last one
GLANCE_EVERY_S = 0.1
COLUMNS = 128  # of a thinned row, at most
ROWS_PER_S = 40  # thinned rows, at most, unless that leaves too few of a short scene
ROWS_PER_FRAME = 64
LATENCIES_PER_FRAME = 1200
QUEUED_S, MOST_QUEUED_PIXELS = 0.25, 2**20  # a fast stream's lines leave in bursts
QUEUED_WITH_EVENTS = 1024  # messages: a line or a block may end hundreds of objects at once
_REQUESTS_AT_A_TIME = 32
# Plain integers: arithmetic on pyzmq's enums costs microseconds.
_LAST, _MORE = int(zmq.DONTWAIT), int(zmq.DONTWAIT | zmq.SNDMORE)


class Publisher(Observer):
    """Uses a bound XPUB socket, on the live thread only."""

    def __init__(
        self, socket: zmq.Socket, pipeline: Pipeline, clock: Callable[[], float] = time.monotonic
    ) -> None:
        socket.xpub_verbose = 1  # report each new listener, not only a topic's first
        self._socket, self._pipeline, self._clock = socket, pipeline, clock
        # pyzmq's wrapper around it only adds options that we do not use.
        self._send_part: Callable[..., object] = super(zmq.Socket, socket).send
        self._prefixes: set[bytes] = set()  # that listeners have subscribed to
        self._wanted: set[bytes] = set()
        self._history, self._objects = History(), RecentObjects()
        self._next_glance = self._next_frame = self._next_history = -math.inf
        self._scene: LiveScene | None = None
        self._rows: deque[LiveResult] = deque(maxlen=ROWS_PER_FRAME)
        self._column_step = self._row_step = 1
        self._next_row = self._lines_told = 0
        self._described: tuple[LiveScene, int] | None = None
        self._model: tuple[Message, np.ndarray] = {}, np.empty((0, 0), np.float32)

    def started(self, scene: LiveScene) -> None:
        self._leave_scene()
        self._glance()
        self._scene, self._next_row, self._lines_told = scene, 0, 0
        self._column_step = math.ceil(scene.info.samples / COLUMNS)
        lines_per_s = 1 / scene.timer.line_period_s
        has_events = any(stage.name == "objects" for stage in self._pipeline.settings.all_stages)
        queued = max(int(QUEUED_S * lines_per_s), QUEUED_WITH_EVENTS * has_events)
        queued = min(queued, MOST_QUEUED_PIXELS // scene.info.samples)
        self._socket.sndhwm = max(QUEUED_MESSAGES, queued)
        # Square pixels, unless the picture would then race or crawl.
        square = min(self._column_step, math.ceil(lines_per_s / 10))
        self._row_step = max(square, math.ceil(lines_per_s / ROWS_PER_S))
        if scene.info.lines:
            whole = math.ceil(scene.info.lines / ROWS_PER_FRAME)
            self._row_step = min(self._row_step, max(square, whole))
        self._history.add_event("scene", f"{scene.info.name} began")

    def results(self, scene: LiveScene, results: Sequence[LiveResult]) -> None:
        if not self._wanted:
            return
        if LINE in self._wanted or BATCH in self._wanted:
            for _, alike in groupby(results, _layout_of):
                self._send_lines(scene, list(alike))
        for result in results if FRAME in self._wanted else ():
            # A line out of order may belong to the cut before.
            if scene is self._scene and result.row >= self._next_row:
                self._next_row = result.row + self._row_step
                self._rows.append(result)

    def events(self, records: Sequence[EventRecord]) -> None:
        self._objects.add(records)
        if EVENT in self._wanted:
            for record in records:
                self._send(encode(EVENT, {"event": record}, {}))

    def tick(self, scene: LiveScene | None) -> None:
        now = self._clock()
        if scene is not self._scene:
            self._leave_scene()
        if now >= self._next_glance:
            self._next_glance = now + GLANCE_EVERY_S
            self._glance()
            if HISTORY in self._wanted and (self._history.changed or now >= self._next_history):
                self._next_history = now + HISTORY_EVERY_S
                self._send(self._history.message())
        if FRAME in self._wanted and now >= self._next_frame:
            self._next_frame = now + FRAME_EVERY_S
            self._send_frame()

    def notice(self, kind: str, text: str) -> None:
        self._history.add_event(kind, text)

    def finished(self, scene: LiveScene, outcome: SceneOutcome) -> None:
        self._history.add_scene(scene, outcome)

    def say_goodbye(self) -> None:
        self._leave_scene()
        self._send(self._history.message(goodbye=True))

    def _leave_scene(self) -> None:
        if self._scene is not None and FRAME in self._wanted:
            self._send_frame()
        self._scene = self._described = None  # a scene holds all its lines
        self._rows.clear()

    def _glance(self) -> None:
        """Take in subscriptions. A topic's end is reported only when its last listener goes."""
        for _ in range(_REQUESTS_AT_A_TIME):
            if not has_input(self._socket):
                return
            request = self._socket.recv()
            joins, prefix = request[:1] == b"\x01", request[1:]
            if not (topics := _topics_with(prefix)):
                continue
            (self._prefixes.add if joins else self._prefixes.discard)(prefix)
            self._wanted = set().union(*map(_topics_with, self._prefixes))
            if joins:  # a new connection has the limit that held at the bind, until it is set again
                self._socket.sndhwm = self._socket.sndhwm
            if joins and HISTORY in topics:
                self._next_history = -math.inf
            if joins and FRAME in topics:
                self._next_frame, self._lines_told = -math.inf, 0

    def _send_lines(self, scene: LiveScene, results: list[LiveResult]) -> None:
        """They have one model, and the same outputs."""
        result = results[0]
        if result.model is not None:
            model, endmembers = self._describe(scene, result.model)
        else:  # a line without data, or the outputs of stages that need no model
            count = result.abundances.shape[1]
            model = {"model": 0, "names": Naming.numbered(count).names}
            model |= {"labels": result.labels, "material_ids": result.material_ids}
            endmembers = np.zeros((count, scene.info.bands), np.float32)
        shared = {"scene": scene.info.name, "key": key_of(scene), **model}
        owns, arrays = [], []
        for result in results:
            line = scene.waiting[result.row]
            own = {
                "row": result.row,
                "stream_row": line.row,
                "time": line.time,
                "replayed": line.replayed,
                "meta": line.meta,
                "output_rows": result.output_rows,
            }
            made = {"abundances": result.abundances, "rmse": result.rmse}
            for name, values in result.outputs.items():
                made[OUTPUT_PREFIX + name] = values
            if LINE in self._wanted:
                self._send(encode(LINE, shared | own, made | {"endmembers": endmembers}))
            owns.append(own)
            arrays.append(made)
        if BATCH in self._wanted:
            stacked = {name: np.array([made[name] for made in arrays]) for name in arrays[0]}
            self._send(encode(BATCH, shared | {"lines": owns}, stacked))

    def _send_frame(self) -> None:
        scene = self._scene
        if scene is None:
            idle = {"scene": None, "backend": self._pipeline.backend.name}
            self._send(encode(FRAME, idle | self._objects.fields(), {}))
            return
        info, timer = scene.info, scene.timer
        progress = timer.progress(info.lines)
        news = min(progress.lines.received - self._lines_told, LATENCIES_PER_FRAME)
        self._lines_told = progress.lines.received
        timings = timer.timings(news)
        header: Message = {
            "scene": info.name,
            "key": key_of(scene),
            "backend": scene.unmixer.backend.name,
            "shape": (info.lines, info.samples, info.bands),
            "line_period_ms": 1e3 * timer.line_period_s,
            # Several times quicker than its to_json, which copies deeply.
            "progress": {
                **vars(progress),
                "lines": vars(progress.lines),
                "latency_ms": vars(progress.latency_ms),
            },
            "wavelengths_nm": info.wavelengths_nm,
            "row_step": self._row_step,
            **self._objects.fields(),
        }
        arrays = {
            "latency_ms": 1e3 * timings.latency,
            "waited_ms": 1e3 * (np.fmax(timings.started, timings.received) - timings.sent),
        }
        if (model := scene.unmixer.model) is not None:
            description, arrays["endmembers"] = self._describe(scene, model)
            header |= description
            rows = [row for row in self._rows if row.abundances.shape[1] == len(model.endmembers)]
            self._rows.clear()
            if rows:
                step = self._column_step
                arrays["abundances"] = np.array([row.abundances[::step] for row in rows])
                arrays["rmse"] = np.array([row.rmse[::step] for row in rows])
                if outputs := scene.unmixer.outputs:
                    header["layer_names"], arrays["layers"] = layers_of(
                        outputs, rows, info.samples, step
                    )
        self._send(encode(FRAME, header, arrays))

    def _describe(self, scene: LiveScene, model: LiveModel) -> tuple[Message, np.ndarray]:
        if self._described != (scene, model.version):
            self._described = scene, model.version
            spectra, ids = model.endmembers, model.material_ids
            description = {
                "model": model.version,
                "names": scene.materials.names.names(spectra, ids),
                "labels": model.labels,
                "material_ids": ids,
            }
            self._model = description, spectra.astype(np.float32)
        return self._model

    def _send(self, frames: list[Any]) -> None:
        for frame in frames[:-1]:
            self._send_part(frame, _MORE)
        self._send_part(frames[-1], _LAST)


def _layout_of(result: LiveResult) -> tuple[object, ...]:
    return result.model and result.model.version, result.abundances.shape, *result.outputs


def _topics_with(prefix: bytes) -> set[bytes]:
    """One who asks for everything has the lines already, and so causes no batches."""
    topics = (LINE, FRAME, HISTORY, EVENT, *[BATCH] * bool(prefix))
    return {topic for topic in topics if topic.startswith(prefix)}
