"""From the stages' events to records with their lines' time and meta, logged and then told."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from gpu_stages.stages.protocol import Event
from streamer.processor.observer import Observers
from streamer.processor.positions import LivePositions
from streamer.products.event_records import (
    EVENTS_FILE,
    EventRecord,
    id_prefix_for,
    middle_row,
    record_of,
)
from streamer.products.geojson import EVENT_MAP, EventMap
from streamer.runtime.rotating_log import RotatingLog
from streamer.wire import Line, Meta, SceneStarted

REMEMBERED_ROWS = 8192  # whose time and meta an event can have; a longer object gets the oldest


class _RowFacts(NamedTuple):
    row: int
    time: float | None
    meta: Meta
    replayed: bool


class EventTeller:
    """Of one sensor's scene, over all its cuts. For the live thread."""

    def __init__(
        self, start: SceneStarted, out: Path, observers: Observers, positions: LivePositions
    ) -> None:
        self._positions = positions
        self.newest_row = -1
        self._scene = start.info.name
        self._observers = observers
        self._prefix = id_prefix_for(start.scene_id)
        self._rows: list[_RowFacts | None] = [None] * REMEMBERED_ROWS
        self._log = RotatingLog(out / EVENTS_FILE)
        self._map = EventMap(out / EVENT_MAP)
        self._unlogged = 0
        self._logged: set[tuple[str, str]] = set()  # each id and state from before this replay
        if start.replayed:
            for record in self._log.lines_with(self._prefix):
                if isinstance(record, dict):
                    self._logged.add((str(record.get("id")), str(record.get("state"))))

    def begin_log(self) -> None:
        """So that a reader can follow it before the first event."""
        with suppress(OSError):
            self._log.path.touch()

    def note(self, lines: Sequence[Line]) -> None:
        for line in lines:
            row = line.row
            self._rows[row % REMEMBERED_ROWS] = _RowFacts(row, line.time, line.meta, line.replayed)
            if row > self.newest_row:
                self.newest_row = row

    def tell(self, events: Sequence[Event], row: int) -> None:
        """The events that the line of this row brought."""
        replayed = self._facts_of(row).replayed
        records = []
        new = []
        for event in events:
            middle = self._facts_of(middle_row(event))
            record = record_of(event, self._scene, self._prefix)
            was_told = (record["id"], record["state"]) in self._logged
            record.update(time=middle.time, meta=dict(middle.meta), replayed=replayed or was_told)
            records.append(record)
            if not was_told:
                new.append(record)
        self._positions.locate(records)
        if new:  # before they are published: after a kill, the log then knows all that was told
            self._append(new)
        for observer in self._observers:
            observer.events(records)

    def close(self) -> None:
        if self._unlogged:
            self._observers.fail(f"{self._unlogged} events are not in {self._log.path}.")

    def _append(self, records: list[EventRecord]) -> None:
        try:
            self._log.append(records)
            self._map.append(records)
        except OSError as error:
            if not self._unlogged:
                self._observers.fail(f"Cannot write {self._log.path}: {error}.")
            self._unlogged += len(records)

    def _facts_of(self, row: int) -> _RowFacts:
        """Those of that row or, if it is lost or forgotten, of the next."""
        oldest = self.newest_row - REMEMBERED_ROWS + 1
        for later in range(max(row, oldest), self.newest_row + 1):
            facts = self._rows[later % REMEMBERED_ROWS]
            if facts is not None and facts.row == later:
                return facts
        return _RowFacts(row, None, {}, False)
