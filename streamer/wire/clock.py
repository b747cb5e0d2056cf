"""Relates the sensor's monotonic clock to the processor's."""

from collections import deque


class ClockOffset:
    """Seconds to add to a sensor's time, from the quickest recent round trip.

    The error is at most half of that round trip. Only recent ones count, since clocks drift.
    """

    def __init__(self, shared: bool) -> None:
        self.estimated = not shared
        self.seconds: float | None = 0.0 if shared else None
        self._trips: deque[tuple[float, float]] = deque(maxlen=64)

    def add_round_trip(self, asked: float, sensor_time: float, answered: float) -> None:
        """Note that the sensor read its clock between two readings of ours."""
        if self.estimated and asked <= answered:
            self._trips.append((answered - asked, (asked + answered) / 2 - sensor_time))
            self.seconds = min(self._trips)[1]
