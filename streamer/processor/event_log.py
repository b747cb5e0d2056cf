"""All events of a sensor's scene: each is logged once and told, and each that began is ended."""

import hashlib
from contextlib import suppress
from pathlib import Path
from time import monotonic

from gpu_stages.stages.protocol import Event
from streamer.processor.archive.cuts import REORDER_ROWS
from streamer.processor.gaps import Cause, Gaps
from streamer.processor.observer import Observers
from streamer.products.event_records import (
    EVENTS_FILE,
    GAP,
    EventRecord,
    id_prefix_for,
    record_of,
)
from streamer.products.geojson import EVENT_MAP, EventMap
from streamer.runtime.rotating_log import RotatingLog
from streamer.wire import SceneStarted
from streamer.wire.messages import TIMEOUT_S

_KEYS = {"id", "state", "merged", "first_row", "last_row"}  # that are read back from the file


class EventLog:
    """For the live thread. Until `begin`, only gaps are expected, and no file is written."""

    def __init__(self, start: SceneStarted, out: Path, sensor: str, observers: Observers) -> None:
        self.gaps = Gaps(start.first_row, REORDER_ROWS, self._tell_gap)
        self.is_begun = False
        self._start = start
        self._observers = observers
        self._prefix = id_prefix_for(start.scene_id)
        self._log = RotatingLog(out / EVENTS_FILE)
        self._map = EventMap(out / EVENT_MAP)
        # It names the scene of this sensor whose objects may be open, for the next processor.
        self._marker = out / f".streamer-open-{hashlib.sha256(sensor.encode()).hexdigest()[:16]}"
        self._unlogged = 0
        self._open: dict[str, EventRecord] = {}  # by id, the `began` of each that has not ended
        # By id and state, what others have logged, and whether all of that was truncated.
        self._logged: dict[tuple[str, str], bool] = {}
        self._ticked = monotonic()

    def begin(self) -> None:
        """Take up what earlier processors have logged. A reader can follow the file from now."""
        if self.is_begun:
            return
        self.is_begun = True
        if self._start.replayed:
            self._read(self._prefix)
        with suppress(OSError, ValueError):
            self._log.path.touch()
            if self._marker.exists() and not self._start.replayed:
                self._read(self._marker.read_text() or self._prefix)  # that scene will never go on
                self.end_open()
            self._marker.write_text(self._prefix)

    def record_of(self, event: Event) -> EventRecord:
        return record_of(event, self._start.info.name, self._prefix)

    def tell(self, records: list[EventRecord]) -> None:
        """A truncated `ended` may be followed by the whole one. Nothing else is logged twice."""
        if self.is_begun and monotonic() - self._ticked > TIMEOUT_S:
            self._read(self._prefix)  # a standby may have told these while we stood still
            self._ticked = monotonic()
        new = []
        for record in records:
            record["sequence"] = next(self._observers.sequence)
            was_truncated = self._logged.get((record["id"], record["state"]))
            record["replayed"] |= was_truncated is not None
            completes = was_truncated and record["state"] == "ended" and not record["truncated"]
            if was_truncated is None or completes:
                new.append(record)
                self._follow(record)
        if new and self.is_begun:  # first: after a kill, the log then knows all that was told
            self._append(new)
        for observer in self._observers:
            observer.events(records)

    def end_open(self, through_row: float = float("inf")) -> None:
        """End the objects that began by this row, and that no stage will end any more."""
        left = [record for record in self._open.values() if record["last_row"] <= through_row]
        if left:
            ending = {"state": "ended", "truncated": True, "replayed": True}
            self.tell([record | ending for record in left])

    def tick(self) -> None:
        self._ticked = monotonic()
        self.gaps.tick()

    def close(self, resumable: bool) -> None:
        if self.is_begun and not resumable:
            with suppress(OSError):
                self._marker.unlink()
        if self._unlogged:
            self._observers.fail(f"{self._unlogged} events are not in {self._log.path}.")

    def _tell_gap(self, cause: Cause, rows: range) -> None:
        samples = self._start.info.samples
        extent = rows[0], rows[-1], 0, samples - 1, len(rows) * samples
        gap = Event(f"{GAP}-{rows[0]}-{rows[-1]}", GAP, GAP, cause, *extent, score=0.0)
        self.tell([self.record_of(gap)])

    def _read(self, prefix: str) -> None:
        self._open.clear()
        for record in self._log.lines_with(prefix):
            if not (isinstance(record, dict) and record.keys() >= _KEYS):
                continue
            key = record["id"], record["state"]
            self._logged[key] = self._logged.get(key, True) and record.get("truncated", False)
            self._follow(record)
            if record["state"] == GAP and prefix == self._prefix:
                self.gaps.remember(record["first_row"], record["last_row"])

    def _follow(self, record: EventRecord) -> None:
        if record["state"] == "began":
            self._open[record["id"]] = record
        else:
            for each in record["id"], *record["merged"]:
                self._open.pop(each, None)

    def _append(self, records: list[EventRecord]) -> None:
        try:
            self._log.append(records)
            self._map.append(records)
        except OSError as error:
            if not self._unlogged:
                self._observers.fail(f"Cannot write {self._log.path}: {error}.")
            self._unlogged += len(records)
