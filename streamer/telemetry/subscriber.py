"""Live abundances in Python, line by line: what a sorter or an alarm is built on."""

import math
import re
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from streamer.endpoints import DEFAULT_LIVE_ENDPOINT
from streamer.errors import InputError, StreamerError
from streamer.telemetry.listener import Listener
from streamer.telemetry.messages import (
    BATCH,
    EVENT,
    GAPS,
    HISTORY,
    LINE,
    OUTPUT_PREFIX,
    BatchBody,
    EventBody,
    HistoryBody,
    LineBody,
    Message,
    checked,
)
from streamer.telemetry.revision import Revision
from streamer.wire import Keys, Meta

_ANGLE = re.compile(r" \([\d.]+ deg\)( \(\d+\))?$")
_KEPT_EVENTS = 10_000  # for a call of `events` that may never come
_NUMBERED = re.compile(r"endmember \d+")


@dataclass(frozen=True, eq=False)
class LiveLine:
    """One line's live result. The arrays are read-only."""

    scene: str
    key: str  # of the scene, whose name may recur
    row: int  # from 0, within the scene
    abundances: np.ndarray  # (samples, p) float32, NaN where there is no data
    rmse: np.ndarray  # (samples,) float32
    model: int  # the version of the endmembers, from 1 in each scene
    endmembers: np.ndarray  # (p, bands) float32, 0 in the bands that are not in use
    names: list[str]  # (p,)
    stream_row: int = 0  # over all cuts of the sensor's scene
    time: float = 0.0  # of acquisition, in Unix seconds
    replayed: bool = False  # the sensor had sent it before, so it may have been published before
    meta: Meta = field(default_factory=dict)
    outputs: dict[str, np.ndarray] = field(default_factory=dict)  # of the stages, by name
    output_rows: dict[str, int] = field(default_factory=dict)  # the row that each one describes
    labels: list[str] = field(default_factory=list)  # (p,) the bare name, or "unknown"
    material_ids: list[int] = field(default_factory=list)  # (p,)
    solver: str = "ucls"  # of the abundances


def live_line(message: Message) -> LiveLine:
    """A decoded message as a LiveLine. What an older processor does not send is inferred."""
    body = checked(LineBody, message)
    outputs = {
        name.removeprefix(OUTPUT_PREFIX): array
        for name, array in message.items()
        if name.startswith(OUTPUT_PREFIX)
    }
    fields: dict[str, Any] = vars(body) | {
        "outputs": outputs,
        "output_rows": {name: body.output_rows.get(name, body.row) for name in outputs},
    }
    if body.stream_row is None:  # a key ends with the stream's row at which its cut begins
        first_row = body.key.rpartition(":")[2]
        fields["stream_row"] = body.row + (int(first_row) if first_row.isdecimal() else 0)
    if body.time is None:
        fields["time"] = time.time()
    if body.labels is None:
        fields["labels"] = [
            "unknown" if _NUMBERED.fullmatch(name) else _ANGLE.sub("", name) for name in body.names
        ]
    if body.material_ids is None:
        fields["material_ids"] = list(range(len(body.names)))
    return LiveLine(**fields)


def batched_lines(message: Message) -> Iterator[LiveLine]:
    """The lines of a decoded batch. Their endmembers have no bands."""
    body = checked(BatchBody, message)
    arrays = {name: x for name, x in message.items() if isinstance(x, np.ndarray)}
    if any(x.shape[:1] != (len(body.lines),) for x in arrays.values()):
        raise StreamerError("A published batch has arrays for another number of lines.")
    no_bands = np.empty((len(body.names), 0), np.float32)
    for place, own in enumerate(body.lines):
        rows = {name: x[place] for name, x in arrays.items()}
        yield live_line(message | own | rows | {"endmembers": no_bands})


@dataclass(frozen=True)
class FinishedScene:
    scene: str
    key: str
    verdict: str  # "met", "missed", or "failed" if there is no product
    folder: Path | None  # on the processor's machine
    final_index: list[int | None]  # for each live index, its band in the product, if it has one


class Subscriber:
    """Iterate over it for each LiveLine, until the processor ends.

    It may start before the processor, and waits for one that crashed to come back. The processor
    never waits for it: a subscriber that falls behind misses lines, and `row` jumps. on_finished is
    called from within the iteration, for each scene that finishes while we listen, and on_event for
    each event. Without lines, it gets only events and scenes' ends, which costs the processor less.
    So does going without endmembers, as lines that are ready together then share a message.
    With gaps, the events also tell of the rows that were not examined.
    """

    def __init__(
        self,
        endpoint: str = DEFAULT_LIVE_ENDPOINT,
        *,
        keys: Keys | None = None,
        on_finished: Callable[[FinishedScene], object] | None = None,
        on_event: Callable[[dict[str, Any]], object] | None = None,
        lines: bool = True,
        endmembers: bool = True,
        gaps: bool = False,
    ) -> None:
        # In this order, so that an answer to the last shows that all are in force.
        topics = [LINE if endmembers else BATCH] * lines + [GAPS] * gaps
        self._listener = Listener(endpoint, [*topics, EVENT, HISTORY], keys)
        self._wants_batches, self._gets_batches = BATCH in topics, BATCH in topics
        self._on_finished, self._on_event = on_finished, on_event
        self._events: deque[dict[str, Any]] = deque(maxlen=_KEPT_EVENTS)
        self._lines: deque[LiveLine] = deque()
        self._newest: LiveLine | None = None  # of those handed out that have a model
        self._processor: float | None = None  # when it started
        self._scenes_told = 0
        self._ended = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __iter__(self) -> Iterator[LiveLine]:
        return iter(self.receive, None)

    def wait_for_processor(self, timeout_s: float = math.inf) -> bool:
        """True once a processor is sending us its lines; False after the timeout."""
        deadline = time.monotonic() + timeout_s
        while self._processor is None and not self._lines:
            if not self._take_message(deadline):
                return False
        return True

    def receive(self, timeout_s: float = math.inf) -> LiveLine | None:
        """The next line; None after the timeout, or as the processor ends."""
        deadline = time.monotonic() + timeout_s
        while not self._lines and not self._ended and self._take_message(deadline):
            pass
        self._ended = False
        if not self._lines:
            return None
        line = self._lines.popleft()
        if line.model:
            self._newest = line
        return line

    def revised(self, line: LiveLine) -> np.ndarray:
        """(samples, p) an earlier line's abundances, by the endmembers of the newest line."""
        newest = self._newest or line
        if not line.model:
            return np.full((len(line.rmse), len(newest.names)), np.nan, np.float32)
        if (line.key, line.model) == (newest.key, newest.model):
            return line.abundances.copy()
        if not line.endmembers.size:
            raise InputError("Revising needs endmembers, so subscribe without endmembers=False.")
        if line.endmembers.shape[1] != newest.endmembers.shape[1]:
            raise InputError(f"{line.scene} has other bands than the newest endmembers.")
        if np.array_equal(line.endmembers, newest.endmembers):
            return line.abundances.copy()
        return Revision(line.endmembers, newest.endmembers, line.solver)(line.abundances)

    def events(self, timeout_s: float = math.inf) -> Iterator[dict[str, Any]]:
        """Each event that on_event does not take, until the processor ends or for so long."""
        deadline = time.monotonic() + timeout_s
        while self._events or (not self._ended and self._take_message(deadline)):
            self._lines.clear()
            while self._events:
                yield self._events.popleft()
        self._ended = False

    def close(self) -> None:
        self._listener.close()

    def _take_message(self, deadline: float) -> bool:
        received = self._listener.receive(deadline - time.monotonic())
        if received is None:
            return False
        topic, message = received
        if topic == LINE:
            self._lines.append(live_line(message))
        elif topic == BATCH:
            self._lines += batched_lines(message)
        elif topic in (EVENT, GAPS):
            (self._on_event or self._events.append)(checked(EventBody, message).event)
        else:
            self._take_history(checked(HistoryBody, message))
        return True

    def _take_history(self, history: HistoryBody) -> None:
        if history.started != self._processor:
            self._processor, self._scenes_told = history.started, sum(history.totals.values())
        if self._wants_batches and history.batches != self._gets_batches:  # as of the first release
            self._gets_batches = history.batches
            self._listener.subscribe(LINE, not history.batches)
        self._ended = history.goodbye
        for scene in history.scenes:
            if scene.number > self._scenes_told and self._on_finished:
                self._scenes_told = scene.number
                folder = Path(scene.folder) if scene.folder else None
                self._on_finished(
                    FinishedScene(scene.name, scene.key, scene.verdict, folder, scene.final_index)
                )
