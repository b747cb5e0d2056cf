"""Reading navigation logs: tables, and the files of HySpex, Resonon and SBET."""

import csv
import math
import re
from array import array
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from streamer.errors import InputError
from streamer.formats.cells import Cell, decimal_mark_of
from streamer.formats.geo.navigation_log import (
    AGES,
    GPS_EPOCH,
    LATEST,
    POSE,
    WEEK_S,
    NavigationLog,
    gps_lead,
    unix_time,
)
from streamer.formats.geo.nmea import read_nmea
from streamer.formats.text import read_text

MAX_TEXT_BYTES = 128 * 2**20
MAX_SBET_BYTES = 2**30
_HEADINGS = {
    "time": "time|timestamp|t|utc|datetime|unixtime|utctime|timeutc|timeunix|seconds",
    "row": "row|line|frame|scanline",
    "latitude": "latitude|lat",
    "longitude": "longitude|long?|lng",
    "altitude": "altitude|alt|height",
    "roll": "roll",
    "pitch": "pitch",
    "yaw": "yaw|heading|hdg",
    "position_age": "positionage",
    "attitude_age": "attitudeage",
}
_UNITS = {
    "(deg(rees?)?|m|met(er|re)s?|s|sec(onds)?)?": 1.0,
    "rad(ians?)?": math.degrees(1),
    "ft|feet": 0.3048,
    "ms|mm": 1e-3,
    "us": 1e-6,
    "ns": 1e-9,
}
_LOOKED_AT_LINES = 50  # for a heading, and then for the decimal mark


def read_log(path: Path) -> NavigationLog:
    """By its ending where that tells the format, and else by what it holds."""
    if path.suffix.lower() in (".sbet", ".out") or path.name.lower().startswith("sbet"):
        log = _sbet(path)
    elif "\0" in (text := read_text(path, MAX_TEXT_BYTES)):
        raise InputError(f"{path} is binary, and no SBET file, whose name ends in .sbet or .out.")
    elif re.search(r"\$G.GGA,", text[:100_000]):
        log = read_nmea(path, text)
    else:
        log = _table(path, text.split("\n"))
    if not np.isfinite(log.poses[:, :2]).all(axis=1).any():
        raise InputError(f"{path} holds no position.")
    if (worst := np.nanmax(np.abs(log.poses[:, :2]), axis=0))[0] > 90 or worst[1] > 360:
        raise InputError(
            f"{path} has latitudes up to {worst[0]:.10g} and longitudes up to {worst[1]:.10g}. "
            "They must be degrees."
        )
    clock = log.times if log.times is not None else log.rows
    if clock is None:
        return log
    order = np.argsort(clock, kind="stable")[: np.count_nonzero(np.isfinite(clock))]
    if not len(order) or clock[order[-1]] > LATEST:
        raise InputError(f"The times in {path} must be Unix seconds or ISO 8601.")
    times, rows = (None if x is None else x[order] for x in (log.times, log.rows))
    return replace(log, poses=log.poses[order], times=times, rows=rows)


def read_line_times(path: Path) -> np.ndarray:
    """(lines,) from a file with one number of seconds for each, as Resonon's .times."""
    times = _numbers(path, read_text(path, MAX_TEXT_BYTES).split("\n"), 0, " ", {0: 1.0})[:, 0]
    if not len(times):
        raise InputError(f"{path} holds no time.")
    return times


def _sbet(path: Path) -> NavigationLog:
    try:
        size = path.stat().st_size
        if not 17 * 8 <= size <= MAX_SBET_BYTES:
            raise InputError(f"{path} has {size} bytes; an SBET file has 136 to {MAX_SBET_BYTES}.")
        records = np.memmap(path, "<f8", "r", shape=(size // (17 * 8), 17))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    if not np.all((np.abs(records[:, 1]) <= np.pi / 2) & (np.abs(records[:, 0]) < 2 * WEEK_S)):
        raise InputError(f"{path} is not an SBET file, with 17 doubles in each record.")
    poses = np.array(records[:, [1, 2, 3, 7, 8, 9]])
    poses[:, 5] -= records[:, 10]  # the wander angle
    poses[:, [0, 1, 3, 4, 5]] *= math.degrees(1)
    return NavigationLog(
        str(path), poses, np.unwrap(records[:, 0], period=WEEK_S), repeats_s=WEEK_S
    )


def _table(path: Path, lines: list[str]) -> NavigationLog:
    for number, line in enumerate(lines[:_LOOKED_AT_LINES]):
        if "gps_utc_date" in line.lower():
            raise InputError(
                f"{path} is Headwall's log, whose units of angle and time are not documented. "
                "Give a table with the columns row or time, and latitude, longitude and so on."
            )
        delimiter = max("\t;|,", key=line.count) if re.search("[\t;|,]", line) else " "
        found = _columns(next(_rows([line.lstrip("#% ")], delimiter), []))
        if {"latitude", "longitude"} <= found.keys():
            table = _numbers(path, lines, number + 1, delimiter, dict(found.values()))
            columns = dict(zip(found, table.T, strict=True))
            poses = [columns.get(key, np.full(len(table), np.nan)) for key in (*POSE, *AGES)]
            times, rows = columns.get("time"), columns.get("row")
            if rows is not None and len(np.unique(rows[rows >= 0])) < len(rows):
                rows = None  # it counts something else, such as a survey's flight lines
            return NavigationLog(str(path), np.column_stack(poses), times, rows)
    first = next((line.split() for line in lines if line.strip() and line[0] != "#"), [])
    if path.suffix.lower() == ".lcf":
        table = _numbers(path, lines, 0, " ", dict.fromkeys(range(7), 1.0))
        poses = [*table.T[[5, 4, 6]], *np.degrees(table.T[1:4])]
        times = table[:, 0] + GPS_EPOCH
        times -= gps_lead(times.max(initial=0))
        return NavigationLog(str(path), np.column_stack(poses), times)
    if len(first) == 8 and first[0].isdigit():
        table = _numbers(path, lines, 0, " ", dict.fromkeys(range(8), 1.0))
        times = np.unwrap(table[:, 7], period=WEEK_S)
        counts_on = np.all(np.diff(table[:, 0]) == 1) and np.all(np.diff(times) > 0)
        if counts_on and times[0] < 2 * WEEK_S:
            rows = table[:, 0] - min(table[0, 0], 1)
            return NavigationLog(str(path), table[:, [2, 1, 3, 4, 5, 6]], times, rows, WEEK_S)
    raise InputError(
        f"{path} is no navigation log. A table needs a heading with latitude and longitude, "
        "and may have time, row, altitude, roll, pitch and yaw."
    )


def _columns(headings: list[str]) -> dict[str, tuple[int, float]]:
    """By key, its column and the factor to our unit. Of two, the earlier name in _HEADINGS wins."""
    bare = [re.sub("[^a-z0-9]", "", heading.lower()) for heading in headings]
    found: dict[str, tuple[int, float]] = {}
    for key, names in _HEADINGS.items():
        for name in names.split("|"):
            for unit, factor in _UNITS.items():
                for column, heading in enumerate(bare):
                    if re.fullmatch(f"(gps)?{name}({unit})", heading):
                        found.setdefault(key, (column, factor))
    return found


def _rows(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (" ".join(line.split()) for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _numbers(
    path: Path, lines: list[str], start: int, delimiter: str, factors: dict[int, float]
) -> np.ndarray:
    """(n, len(factors)) these columns from that line on, each times its factor."""
    values = array("d")
    first_lines = lines[start : start + _LOOKED_AT_LINES]
    rows = _rows(lines[start:], delimiter)
    try:
        texts = (x[i] for x in _rows(first_lines, delimiter) for i in factors if i < len(x))
        decimal = decimal_mark_of(texts, delimiter)
        for cells in rows:
            if not "".join(cells).strip() or cells[0].startswith("#"):
                continue
            if len(cells) <= max(factors) and start + rows.line_num == len(lines):
                break  # cut short, as by a loss of power
            cells += [""] * (max(factors) + 1 - len(cells))
            line = start + rows.line_num
            for column, factor in factors.items():
                values.append(factor * _number(cells[column], decimal, path, line))
    except csv.Error as error:
        raise InputError(f"{path} is not a table: {error}.") from None
    return np.array(values).reshape(-1, len(factors))


def _number(text: str, decimal: str | None, path: Path, line: int) -> float:
    if decimal == ".":
        with suppress(ValueError):
            return float(text)
    text = text.strip("\u200b\ufeff\xa0 \t")
    if ":" in text:
        with suppress(ValueError):
            return unix_time(text)
    return Cell(text, line, decimal).value(path)
