"""Poses that do not come with the lines: a log, matched to them by time or by row."""

import math
import re
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from gpu_stages.arrays import Doubles
from streamer.errors import InputError
from streamer.flight.track import ANGLES, MAX_GAP_S, MAX_REACH_S, interpolated, short_way
from streamer.formats.cubes.envi_files import is_header
from streamer.formats.envi_header import read_header
from streamer.formats.geo.navigation_files import read_line_times, read_log
from streamer.formats.geo.navigation_log import (
    AGES,
    DAY_S,
    POSE,
    NavigationLog,
    is_dated,
    unix_time,
)
from streamer.formats.readers import files_behind

Meta = dict[str, Any]
_LOG_ENDINGS = ".lines.csv", ".lcf", ".nav", ".txt"  # of a log that lies beside its cube


class LivePoses(Protocol):
    def misses(self, first: float, last: float) -> str:
        """A sentence, if it can tell that it has nothing for lines between these Unix times."""

    def meta_at(self, row: int, time: float) -> Meta:
        """What is known of the pose of a line with this Unix time. It never waits."""


class LoggedPoses:
    """`offset_s` is added to the log's times."""

    def __init__(self, log: NavigationLog, offset_s: float = 0.0) -> None:
        self._log = log
        self._offset_s = offset_s
        if log.times is None:
            self._clock = np.arange(len(log.poses)) if log.rows is None else log.rows
            self._poses = log.poses
            return
        # A position and an attitude may come in turns, so each fix gets what it lacks.
        self._clock = log.times + offset_s
        self._poses = log.poses[:, : len(POSE)].copy()
        self._poses[(self._poses[:, :2] == 0).all(axis=1), :3] = np.nan  # a receiver without a fix
        if np.isnan(self._poses).any():
            self._poses = interpolated(self._clock, self._poses, self._clock)

    def meta_at(self, row: int, time: float) -> Meta:
        """A line's pose, as far as it is known. Its time counts unless the log has only rows."""
        by_row = self._log.times is None
        if self._log.repeats_s and is_dated(time):  # the first line tells the log's day or week
            self._log = self._log.dated_near(time)
            assert self._log.times is not None
            self._clock = self._log.times + self._offset_s
        wanted = row if by_row else time
        index = int(self._clock.searchsorted(wanted, "right")) - 1
        if index < 0:
            return {}
        pose = self._poses[index]
        if elapsed := wanted - self._clock[index]:
            if by_row or index + 1 == len(self._clock):
                return {}
            if (span := self._clock[index + 1] - self._clock[index]) > MAX_GAP_S:
                return {}
            change = self._poses[index + 1] - pose
            change[ANGLES] = short_way(change[ANGLES])
            pose = pose + change * (elapsed / span)
        return {key: x for key, x in zip((*POSE, *AGES), pose.tolist(), strict=False) if x == x}

    def misses(self, first: float, last: float) -> str:
        """A sentence, if the log has nothing for lines between these times."""
        start, end = self._clock[0], self._clock[-1]
        if self._log.times is None or (start <= last + MAX_REACH_S and first <= end + MAX_REACH_S):
            return ""
        return (
            f"The navigation log runs from {_in_words(start)} to {_in_words(end)}, but the lines "
            f"begin at {_in_words(first)}, so they have no position. Is it the log of another "
            "flight? --navigation-offset moves its clock."
        )


class FileNavigation:
    """The times and poses of a stored scene's lines, of which `times` (lines,) are on the log's
    clock. `notes` and `warning` are sentences."""

    def __init__(self, log: NavigationLog, times: Doubles | None, offset_s: float = 0.0) -> None:
        self._poses = LoggedPoses(log if times is None else log.dated_near(times[0]), offset_s)
        self._times = times
        self.notes: list[str] = []
        self.warning = "" if times is None else self._poses.misses(times[0], times[-1])

    def at(self, row: int) -> tuple[float | None, Meta]:
        """A line's Unix time, if that is known, and its meta."""
        time = math.nan if self._times is None else float(self._times[row])
        return time if is_dated(time) else None, self._poses.meta_at(row, time)

    @classmethod
    def of(
        cls,
        cube: Path,
        lines: int,
        given: NavigationLog | None,
        offset_s: float,
        period_s: float | None,
    ) -> "FileNavigation | None":
        """By the given log, or else by one beside the cube. period_s is the user's, if any."""
        files = files_behind(cube) if cube.is_file() else []
        own = _log_beside(files)
        log = given or own
        if log is None:
            return None
        notes = [] if given else [f"The positions are those of {Path(log.name).name}."]
        try:
            log, times = _matched(log, own, files, lines, period_s, notes)
        except InputError as error:
            navigation = cls(NavigationLog(log.name, np.full((1, len(POSE)), np.nan)), None)
            navigation.warning = str(error)
            return navigation
        if log.rows is not None and not offset_s:  # its poses belong to rows, unless they are moved
            log = replace(log, times=None, repeats_s=0)
        navigation = cls(log, times, offset_s)
        navigation.notes = notes
        return navigation


def _matched(
    log: NavigationLog,
    own: NavigationLog | None,
    files: list[Path],
    lines: int,
    period_s: float | None,
    notes: list[str],
) -> tuple[NavigationLog, Doubles | None]:
    """The log with its date and rows settled, and the lines' times, from the best that tells them.

    That is the log itself, then the cube's own log, a file of times, and the header.
    """
    header = next((read_header(x).fields for x in files if is_header(x)), {})
    start, day = _start_in(header)
    if len(log.poses) == lines:
        period_s = None  # it has a fix for each line, and the user's is only a replay's pace
    with suppress(KeyError, ValueError, ZeroDivisionError):
        period_s = 1 / float(header["fps"])
    log = _from_row_0(log.dated_near(day), lines)
    times = _line_times(log, lines, period_s)
    if times is None and own is not None:
        times = _line_times(_from_row_0(own.dated_near(day), lines), lines, period_s)
    if times is None:
        times = _times_beside(files, lines)
    if times is None and period_s:
        times = (start or 0) + np.arange(lines) * period_s
    if log.rows is None and (times is None or log.times is None):
        if len(log.poses) != lines:
            raise InputError(
                f"{log.name} has {len(log.poses)} fixes for {lines} lines, and nothing says which "
                "belongs to which. It needs a column row; or a column time, and a .times file "
                "beside the cube or 'acquisition time' and 'fps' in its header."
            )
        times = log.times if times is None else times
    if times is None or log.times is None:
        return log, times
    unrelated = not is_dated(times[0]) and (is_dated(log.times[0]) or times[0] == 0)
    if unrelated and log.rows is None and log.stamps is None:
        times = times - times[0] + log.times[0]
        notes.append("The lines have no date, so the first is taken to be at the first fix.")
    # A header's date may be local, so its noon can be a whole day from the first line.
    if day and is_dated(times[0]) and abs(times[0] - day) > DAY_S:
        raise InputError(
            f"{log.name} is of {_in_words(times[0])}, but the header's date is "
            f"{_in_words(day)[:10]}, so the lines have no position. Is it of another flight?"
        )
    return log, times


def _from_row_0(log: NavigationLog, lines: int) -> NavigationLog:
    if log.rows is not None and log.rows[0] == 1 and log.rows[-1] == lines:
        return replace(log, rows=log.rows - 1)
    return log


def _line_times(log: NavigationLog, lines: int, period_s: float | None) -> Doubles | None:
    """(lines,) if the log tells when some rows were acquired. The others follow evenly."""
    if log.stamps is not None:
        rows, times = log.stamps.T
    elif log.rows is not None and log.times is not None:
        rows, times = log.rows, log.times
    else:
        return None
    if rows[-1] > rows[0]:
        period_s = (times[-1] - times[0]) / (rows[-1] - rows[0])
    if not period_s:
        return None
    wanted = np.arange(lines)
    return np.interp(wanted, rows, times) + (wanted - wanted.clip(rows[0], rows[-1])) * period_s


def _beside(files: list[Path], ending: str) -> list[Path]:
    """The files that are named like a cube's, with this ending after theirs or in its place."""
    names = (x.with_name(name + ending) for x in files for name in (x.name, x.stem))
    return [path for path in dict.fromkeys(names) if path.is_file()]


def _log_beside(files: list[Path]) -> NavigationLog | None:
    for ending in _LOG_ENDINGS:
        for path in _beside(files, ending):
            with suppress(InputError):  # it may be anything, and nobody asked for it
                return read_log(path)
    return None


def _times_beside(files: list[Path], lines: int) -> Doubles | None:
    for path in _beside(files, ".times"):
        if len(times := read_line_times(path)) < lines:
            raise InputError(f"{path} has {len(times)} times for {lines} lines.")
        return times[:lines]
    return None


def _start_in(header: dict[str, str]) -> tuple[float | None, float | None]:
    """When the first line was acquired, and that or else its day's noon, if the header says."""
    date = header.get("acquisition date", "") + header.get("acquisition time", "")
    with suppress(ValueError):
        if ":" in (text := header.get("acquisition time", "").strip()):
            return unix_time(text), unix_time(text)
    found = re.search(r"\d{4}-\d\d-\d\d|(\d\d)-(\d\d)-(\d{4})", date)
    with suppress(ValueError):
        if found:
            day = "-".join(found.groups()[::-1]) if found[1] else found[0]
            # Only Specim's says that it is UTC.
            said = header.get("gps start time") or header.get("start time", "")
            if clock := re.search(r"UTC.*?(\d\d:\d\d:[\d.]+)", said):
                return unix_time(f"{day}T{clock[1]}"), unix_time(f"{day}T{clock[1]}")
            return None, unix_time(f"{day}T12:00")
    return None, None


def _in_words(seconds: float) -> str:
    if not is_dated(seconds) or seconds > 1e10:
        return f"{seconds:.1f} s"
    return datetime.fromtimestamp(seconds, UTC).strftime("%Y-%m-%d %H:%M:%S UTC")
