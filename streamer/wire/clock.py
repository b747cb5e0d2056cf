"""Relates the sensor's monotonic clock to the processor's."""

from collections import deque
from typing import NamedTuple

_DRIFT_S = 0.01  # by which two clocks may part over the round trips that are kept


class _Trip(NamedTuple):
    duration_s: float
    offset_s: float

    def agrees_with(self, other: "_Trip") -> bool:
        margin_s = (self.duration_s + other.duration_s) / 2 + _DRIFT_S
        return abs(self.offset_s - other.offset_s) <= margin_s


class ClockOffset:
    """Seconds to add to a sensor's time, from the quickest recent round trip.

    The error is at most half of that round trip. Only recent ones count, since clocks drift. A trip
    must agree with two of the last three, so one wild stamp is ignored and a step is soon followed.
    """

    def __init__(self, shared: bool) -> None:
        self.estimated = not shared
        self.seconds: float | None = 0.0 if shared else None
        self._trips: deque[_Trip] = deque(maxlen=64)

    def add_round_trip(self, asked: float, sensor_time: float, answered: float) -> None:
        """Note that the sensor read its clock between two readings of ours."""
        if not self.estimated or asked > answered:
            return
        self._trips.append(_Trip(answered - asked, (asked + answered) / 2 - sensor_time))
        latest = list(self._trips)[-3:]
        for trip in sorted(self._trips):
            if sum(map(trip.agrees_with, latest)) > len(latest) / 2:
                self.seconds = trip.offset_s
                return
