"""A log of a platform's position and attitude, and the clocks that such logs keep."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime

import numpy as np

# The keys of a line's meta, in degrees and metres, and the seconds by which they are older than it.
POSE = "latitude", "longitude", "altitude", "roll", "pitch", "yaw"
AGES = "position_age", "attitude_age"
DAY_S = 86_400
WEEK_S = 7 * DAY_S
GPS_EPOCH = 315_964_800  # in Unix seconds
# From these Unix times on, GPS time has been one more second ahead of UTC. Before, it was 13.
_LEAPS = 1136073600, 1230768000, 1341100800, 1435708800, 1483228800
EARLIEST, LATEST = 1e8, 4e9  # Unix seconds from 1973 to 2096; less is a clock without a date


@dataclass(frozen=True, eq=False)
class NavigationLog:
    """Fixes in the order of their times, or else of their rows."""

    name: str  # of its file
    poses: np.ndarray  # (n, 6) POSE, or (n, 8) with AGES; NaN where a fix lacks one
    times: np.ndarray | None = None  # (n,) Unix seconds, or less on a clock without a date
    rows: np.ndarray | None = None  # (n,) of the lines that they belong to
    repeats_s: int = 0  # DAY_S for UTC's time of day, or WEEK_S for the GPS week's, until dated
    stamps: np.ndarray | None = None  # (m, 2) some rows, and when they were acquired

    def dated_near(self, moment: float | None) -> "NavigationLog":
        """With Unix times, in the day or week that is nearest this Unix time."""
        if moment is None or not self.repeats_s or self.times is None or not is_dated(moment):
            return self
        origin = GPS_EPOCH - gps_lead(moment) if self.repeats_s == WEEK_S else 0
        turns = round((moment - origin - self.times[0]) / self.repeats_s)
        shift = origin + turns * self.repeats_s
        stamps = None if self.stamps is None else self.stamps + np.array([0, shift])
        return replace(self, times=self.times + shift, stamps=stamps, repeats_s=0)


def is_dated(seconds: float) -> bool:
    return seconds > EARLIEST


def unix_time(text: str) -> float:
    """Of ISO 8601, which is UTC unless it names a zone. Raises ValueError."""
    moment = datetime.fromisoformat(text.replace("/", "-"))
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()


def gps_lead(moment: float) -> int:
    return 13 + sum(moment >= leap for leap in _LEAPS)
