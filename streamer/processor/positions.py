"""A stream's poses while its lines arrive: where its events lie, and notices of what is amiss."""

import numpy as np

from streamer.flight.locator import Locator
from streamer.flight.track import Track
from streamer.job.flight import Flight
from streamer.processor.observer import Observers
from streamer.products.event_records import EventRecord
from streamer.scene_info import SceneInfo
from streamer.wire import Line

REMEMBERED_FIXES = 8192
CHECK_LINES = 256  # after so many, a flight whose pixels have no place is told of


class LivePositions:
    """Of one sensor's scene. For the live thread."""

    def __init__(self, flight: Flight, info: SceneInfo, observers: Observers) -> None:
        # And not only those with meta.
        self.wants_every_line = bool(flight.poses or flight.geometry)
        self._poses = flight.poses
        self.track = Track(REMEMBERED_FIXES)
        self._locator = Locator(flight.geometry, info.samples, self.track)
        self._info = info
        self._observers = observers
        self._lines = 0
        self._told: set[str] = set()

    def note(self, line: Line) -> None:
        """It gives the line the pose of --navigation, where its own meta has none."""
        self._lines += 1
        if self._poses is not None:
            line.meta = {**self._poses.meta_at(line.row, line.time), **line.meta}
            if self._lines == 1:
                self._tell("elsewhere", self._poses.misses(line.time, line.time))
        self.track.add(line.row, line.time, line.meta)
        if self.track.impossible:
            self._tell("units", self.track.first_impossible)
        if self._lines == CHECK_LINES and self._locator.geometry:
            self._check(np.array([line.row], float))

    def locate(self, records: list[EventRecord]) -> None:
        self._locator.locate(records)
        if self._locator.geometry and not all(record["position"] for record in records):
            unplaced = next(record for record in records if not record["position"])
            rows = [unplaced["first_row"], unplaced["last_row"]]
            self._check(np.mean(rows, keepdims=True), unplaced["first_sample"])

    def close(self) -> None:
        if count := self.track.impossible:
            self._tell("count", f"The positions of {count} lines were in other units.")

    def _check(self, row: np.ndarray, sample: float | None = None) -> None:
        if "unplaced" in self._told:
            return
        pose = self.track.poses(row)
        middle = (self._info.samples - 1) / 2
        place = self._locator.places(pose, np.array([middle if sample is None else sample]))
        if np.isnan(place.latitude).all():
            cause = self._locator.why_unplaced(pose[0])
            self._tell("unplaced", f"Events near row {row[0]:.0f} get no position: {cause}")

    def _tell(self, what: str, text: str) -> None:
        """Each once."""
        if text and what not in self._told:
            self._told.add(what)
            self._observers.notify("position", f"{self._info.name}: {text}")
