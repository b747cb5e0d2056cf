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

from gpu_stages.live.result import LiveResult
from streamer.job.pipeline import Pipeline
from streamer.processor.observer import (
    STATUS_LINES,
    LiveBatch,
    LiveStatus,
    NamedModel,
    Observer,
    SceneOutcome,
    SceneSpan,
)
from streamer.products.event_records import GAP, EventRecord
from streamer.telemetry.history import History
from streamer.telemetry.messages import (
    BATCH,
    EVENT,
    FRAME,
    GAPS,
    HISTORY,
    LINE,
    OUTPUT_PREFIX,
    Message,
    encode,
    head_of,
    pack,
)
from streamer.telemetry.stage_views import RecentObjects, layers_of
from streamer.wire import Line
from streamer.wire.sockets import QUEUED_MESSAGES, has_input

FRAME_EVERY_S = 0.48  # just under two of an idle processor's ticks
HISTORY_EVERY_S = 5.0  # for a listener that had no room for the last one
COLUMNS = 128  # of a thinned row, at most
ROWS_PER_S = 40  # thinned rows, at most, unless that leaves too few of a short scene
ROWS_PER_FRAME = 64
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
        self._socket = socket
        self._pipeline = pipeline
        self._clock = clock
        # pyzmq's wrapper around it only adds options that we do not use.
        self._send_part: Callable[..., object] = super(zmq.Socket, socket).send
        self._prefixes: set[bytes] = set()  # that listeners have subscribed to
        self._wanted: set[bytes] = set()
        self._history = History()
        self._objects = RecentObjects()
        self._next_frame = self._next_history = -math.inf
        self._key = ""  # of the span that frames show
        self._rows: deque[LiveResult] = deque(maxlen=ROWS_PER_FRAME)
        self._column_step = self._row_step = 1
        self._next_row = self._lines_told = 0
        # The header of the last line, most of which holds while its model and outputs do.
        self._header: Message = {}
        self._header_for: tuple[object, ...] = ()

    def started(self, span: SceneSpan, line_period_s: float) -> None:
        self._glance()
        info = span.info
        self._key = span.key
        self._rows.clear()
        self._next_row = self._lines_told = 0
        self._column_step = math.ceil(info.samples / COLUMNS)
        lines_per_s = 1 / line_period_s
        has_events = any(stage.name == "objects" for stage in self._pipeline.settings.all_stages)
        queued = max(int(QUEUED_S * lines_per_s), QUEUED_WITH_EVENTS * has_events)
        queued = min(queued, MOST_QUEUED_PIXELS // info.samples)
        self._socket.sndhwm = max(QUEUED_MESSAGES, queued)
        # Square pixels, unless the picture would then race or crawl.
        square = min(self._column_step, math.ceil(lines_per_s / 10))
        self._row_step = max(square, math.ceil(lines_per_s / ROWS_PER_S))
        if info.lines:
            whole = math.ceil(info.lines / ROWS_PER_FRAME)
            self._row_step = min(self._row_step, max(square, whole))
        self._history.add_event("scene", f"{info.name} began")

    def results(self, batch: LiveBatch) -> None:
        wanted = self._wanted
        if LINE in wanted:
            self._send_lines(batch)
        if BATCH in wanted:
            self._send_batches(batch)
        # A line out of order may belong to the cut before.
        if FRAME in wanted and batch.span.key == self._key:
            for result in batch.results:
                if result.row >= self._next_row:
                    self._next_row = result.row + self._row_step
                    self._rows.append(result)

    def events(self, records: Sequence[EventRecord]) -> None:
        self._objects.add([record for record in records if record["state"] != GAP])
        for record in records:
            topic = GAPS if record["state"] == GAP else EVENT
            if topic in self._wanted:
                self._send(encode(topic, {"event": record}, {}))

    def tick(self) -> bool:
        self._glance()
        now = self._clock()
        if HISTORY in self._wanted and (self._history.changed or now >= self._next_history):
            self._next_history = now + HISTORY_EVERY_S
            self._send(self._history.message())
        return FRAME in self._wanted and now >= self._next_frame

    def status(self, status: LiveStatus | None) -> None:
        if FRAME not in self._wanted or (status and status.span.key != self._key):
            return
        if self._clock() >= self._next_frame:
            self._next_frame = self._clock() + FRAME_EVERY_S
        elif status is None or not status.last:
            return
        if status is None:
            idle = {"scene": None, "backend": self._pipeline.backend.name}
            self._send(encode(FRAME, idle | self._objects.fields(), {}))
        else:
            self._send_frame(status)

    def notice(self, kind: str, text: str) -> None:
        self._history.add_event(kind, text)

    def finished(self, span: SceneSpan, outcome: SceneOutcome) -> None:
        self._history.add_scene(span, outcome)

    def say_goodbye(self) -> None:
        self._send(self._history.message(goodbye=True))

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

    def _send_lines(self, batch: LiveBatch) -> None:
        """A message for each line. This is the steady line's way, so it makes few calls."""
        span, model, send = batch.span, batch.model, self._send_part
        for line, result in zip(batch.lines, batch.results, strict=True):
            if self._header_for != (model, *result.outputs):
                self._header_for = model, *result.outputs
                arrays = _arrays_of(result) | {"endmembers": model.endmembers}
                self._header = head_of(_shared_fields(span, model), arrays)
            _fill_in(self._header, batch, line, result)
            send(LINE, _MORE)
            send(pack(self._header), _MORE)
            for array in result.abundances, result.rmse, *result.outputs.values():
                send(np.ascontiguousarray(array), _MORE)
            send(model.endmembers, _LAST)

    def _send_batches(self, batch: LiveBatch) -> None:
        """A message for each run of lines that have the same outputs."""
        pairs = zip(batch.lines, batch.results, strict=True)
        for _, run in groupby(pairs, lambda pair: tuple(pair[1].outputs)):
            owns, arrays = [], []
            for line, result in run:
                owns.append(_fill_in({}, batch, line, result))
                arrays.append(_arrays_of(result))
            stacked = {name: np.array([each[name] for each in arrays]) for name in arrays[0]}
            header = _shared_fields(batch.span, batch.model) | {"lines": owns}
            self._send(encode(BATCH, header, stacked))

    def _send_frame(self, status: LiveStatus) -> None:
        info, progress, timings = status.span.info, status.progress, status.timings
        news = min(progress.lines.received - self._lines_told, STATUS_LINES)
        self._lines_told = progress.lines.received
        header: Message = {
            "scene": info.name,
            "key": status.span.key,
            "backend": status.backend,
            "shape": (info.lines, info.samples, info.bands),
            "line_period_ms": 1e3 * status.line_period_s,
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
        untold = slice(len(timings) - news, None)
        waited = np.fmax(timings.started, timings.received) - timings.sent
        arrays: dict[str, np.ndarray]
        arrays = {"latency_ms": 1e3 * timings.latency[untold], "waited_ms": 1e3 * waited[untold]}
        received = timings.received[untold]
        arrays["age_s"] = status.idle_s + received.max(initial=0) - received
        if (model := status.model) is not None:
            header |= _shared_fields(status.span, model)
            arrays["endmembers"] = model.endmembers
            rows = [row for row in self._rows if row.abundances.shape[1] == len(model.endmembers)]
            self._rows.clear()
            if rows:
                step = self._column_step
                arrays["abundances"] = np.array([row.abundances[::step] for row in rows])
                arrays["rmse"] = np.array([row.rmse[::step] for row in rows])
                if status.outputs:
                    layers = layers_of(status.outputs, rows, info.samples, step)
                    header["layer_names"], arrays["layers"] = layers
        self._send(encode(FRAME, header, arrays))

    def _send(self, frames: list[Any]) -> None:
        for frame in frames[:-1]:
            self._send_part(frame, _MORE)
        self._send_part(frames[-1], _LAST)


def _shared_fields(span: SceneSpan, model: NamedModel) -> Message:
    return {
        "scene": span.info.name,
        "key": span.key,
        "model": model.number,
        "names": model.names,
        "labels": model.labels,
        "material_ids": model.material_ids,
        "solver": model.solver,
    }


def _fill_in(header: Message, batch: LiveBatch, line: Line, result: LiveResult) -> Message:
    """Add the keys that are a line's own. Listeners count rows from the span's first."""
    span = batch.span
    header["row"] = line.row - span.first_row
    header["stream_row"] = line.row
    header["time"] = line.time
    header["replayed"] = line.replayed or line.scheduled < batch.old_before
    header["meta"] = line.meta
    header["output_rows"] = rows = {}
    for name, row in result.output_rows.items():
        rows[name] = row - span.first_row
    return header


def _arrays_of(result: LiveResult) -> dict[str, np.ndarray]:
    outputs = {OUTPUT_PREFIX + name: values for name, values in result.outputs.items()}
    return {"abundances": result.abundances, "rmse": result.rmse, **outputs}


def _topics_with(prefix: bytes) -> set[bytes]:
    """One who asks for everything causes no batches, nor gaps, which it may not know of."""
    topics = (LINE, FRAME, HISTORY, EVENT, *[BATCH, GAPS] * bool(prefix))
    return {topic for topic in topics if topic.startswith(prefix)}
