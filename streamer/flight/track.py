"""The platform's pose at any row, from the fixes that came with some of the lines."""

import math
from array import array
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from gpu_stages.arrays import Doubles
from streamer.formats.geo.navigation_log import AGES, POSE

MAX_GAP_S = 5.0  # between two fixes; across more, the path is not known
MAX_REACH_S = 1.5  # beyond the first or last fix, which serves a receiver of 1 Hz
ANGLES = [1, 3, 4, 5]  # of POSE, which go the short way round
_KEYS = frozenset(POSE)
_WIDTH = 1 + len(POSE) + len(AGES)  # of a stored fix, which begins with its row
_LEAST_COURSE = 5e-6  # degrees in a second, about half a metre; less shows no direction


def short_way(degrees: Any) -> Any:
    """The same angles, from -180 up to 180."""
    return (degrees + 180) % 360 - 180


def interpolated(seconds: Doubles, poses: Doubles, wanted: Doubles) -> Doubles:
    """(m, 6) POSE at the wanted times, from fixes (n, 6) at ascending times. NaN far from any fix.

    Each key goes by the fixes that have it.
    """
    known = np.isfinite(poses)
    together: dict[bytes, list[int]] = {}
    for key in range(len(POSE)):
        together.setdefault(known[:, key].tobytes(), []).append(key)
    found = np.full((len(wanted), len(POSE)), np.nan)
    for keys in together.values():
        if (fixes := known[:, keys[0]]).any():
            found[:, keys] = _between(seconds[fixes], poses[fixes], wanted)[:, keys]
    return found


def _between(seconds: Doubles, values: Doubles, wanted: Doubles) -> Doubles:
    last = len(seconds) - 1
    inside = wanted.clip(seconds[0], seconds[-1])
    near = (np.searchsorted(seconds, inside, "right") - 1).clip(0, last)
    # Beyond an end, the other fix is as far inside, or the noise of close fixes would be magnified.
    mirrored = 2 * inside - wanted
    far = np.where(
        wanted > inside,
        np.searchsorted(seconds, mirrored, "right") - 1,
        np.searchsorted(seconds, mirrored, "right"),
    ).clip(0, last)
    span = seconds[far] - seconds[near]
    change = values[far] - values[near]
    change[:, ANGLES] = short_way(change[:, ANGLES])
    elapsed = wanted - seconds[near]
    bridged = np.abs(span) <= MAX_GAP_S
    share = np.divide(elapsed, span, out=np.zeros(len(span)), where=bridged & (span != 0))
    sound = np.where(wanted == inside, bridged | (elapsed == 0), np.abs(elapsed) <= MAX_REACH_S)
    return np.asarray(values[near] + change * np.where(sound, share, np.nan)[:, None])


class Track:
    """Takes each line's meta. With `most_fixes`, older ones are forgotten.

    Rows serve as the clock, since a sender's own times may jitter where its camera does not.
    """

    def __init__(self, most_fixes: int | None = None) -> None:
        self.impossible = 0  # lines whose pose is in other units
        self.first_impossible = ""  # a sentence about the first of them
        self.has_position = False
        self.forgets = True  # not while earlier rows are yet to be examined
        self._fixes = array("d")
        self._most = math.inf if most_fixes is None else most_fixes * _WIDTH
        self._first = self._last = (0, math.nan)  # row and time
        self._held = (math.nan, math.nan, math.nan)  # the last new position, and its time

    def add(self, row: int, time: float | None, meta: Mapping[str, Any]) -> None:
        if _KEYS.isdisjoint(meta):
            return
        time = math.nan if time is None else time
        fix = [_number(meta.get(key)) for key in POSE]
        latitude, longitude = fix[:2]
        if abs(latitude) > 90 or abs(longitude) > 360 or any(abs(x) > 720 for x in fix[3:]):
            self._refuse(row, fix)
            return
        # A receiver without a fix gives zeros, and a slow one's last fix is often sent again.
        repeated = (latitude, longitude) == self._held[:2] and time - self._held[2] < MAX_REACH_S
        if repeated or latitude == longitude == 0:
            fix[:3] = [math.nan] * 3
        elif math.isfinite(latitude + longitude):
            self._held = (latitude, longitude, time)
            self.has_position = True
        if not self._fixes:
            self._first = (row, time)
        self._last = (row, time)
        self._fixes.extend([row, *fix, *(_number(meta.get(key, 0)) for key in AGES)])
        if len(self._fixes) > 2 * self._most and self.forgets:
            del self._fixes[: int(self._most)]

    @property
    def has_attitude(self) -> bool:
        """Whether roll, pitch and yaw were all given."""
        return bool(np.isfinite(self._table()[:, 4:7]).any(axis=0).all())

    def poses(self, rows: Doubles) -> Doubles:
        """(n, 6) POSE at rows, which need not be whole. NaN where it is not known.

        A platform that never tells its roll or pitch is level, and without a yaw it looks ahead.
        """
        table = self._table()
        never = np.isfinite(table[:, 1:7]).sum(axis=0) == 0
        period_s = self._period_s()
        wanted = rows * period_s
        distance = np.abs(table[:, 0] * period_s - (wanted.min() + wanted.max()) / 2)
        table = table[distance <= np.ptp(wanted) / 2 + 2 * MAX_GAP_S]

        # A position and an attitude each have their own age, so each becomes a fix of its own.
        seconds = (table[:, :1] * period_s - np.nan_to_num(table[:, 7:])).T.ravel()
        fixes = np.full((2, len(table), len(POSE)), np.nan)
        fixes[0, :, :3] = table[:, 1:4]
        fixes[1, :, 3:] = table[:, 4:7]
        order = np.argsort(seconds, kind="stable")
        at = partial(interpolated, seconds[order], fixes.reshape(-1, len(POSE))[order])
        poses = at(wanted)
        poses[:, 1] = short_way(poses[:, 1])
        poses[:, 3:5][:, never[3:5]] = 0
        if never[5]:
            north, east = (at(wanted + 0.5) - at(wanted - 0.5)).T[:2]
            east = short_way(east) * np.cos(np.radians(poses[:, 0]))
            moving = np.hypot(north, east) > _LEAST_COURSE
            poses[:, 5] = np.where(moving, np.degrees(np.arctan2(east, north)), np.nan)
        return poses

    def _table(self) -> Doubles:
        return np.array(self._fixes).reshape(-1, _WIDTH)

    def _period_s(self) -> float:
        """Without times it is so long that only neighbouring rows are bridged."""
        rows, seconds = np.subtract(self._last, self._first)
        if rows and seconds / rows > 0:
            return float(seconds / rows)
        return 2 * MAX_REACH_S if math.isnan(seconds) else 0.01

    def _refuse(self, row: int, fix: list[float]) -> None:
        self.impossible += 1
        if not self.first_impossible:
            given = (f"{key} {x:.10g}" for key, x in zip(POSE, fix, strict=True) if x == x)
            self.first_impossible = (
                f"Row {row} has {', '.join(given)}. Latitude, longitude and angles must be "
                "degrees, not NMEA's ddmm.mm or MAVLink's whole numbers."
            )


def _number(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return math.nan
