"""NMEA sentences, as Specim's .nav files hold them beside their own stamps of frames."""

import math
import re
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from operator import xor
from pathlib import Path

import numpy as np

from streamer.formats.geo.navigation_log import DAY_S, NavigationLog, unix_time

_SENTENCE = re.compile(r"\$([^$*\n]+)(?:\*([0-9A-Fa-f]{2}))?")
_FRAMES_WRAP = 10_000
_NOTHING = [math.nan] * 3


def read_nmea(path: Path, text: str) -> NavigationLog:
    """Positions from GGA, attitudes from PASHR or PRDID, and the date from ZDA or RMC."""
    fixes: list[list[float]] = []  # a time of day, and a pose
    stamps: list[tuple[int, float]] = []  # a frame's number, and its time of day
    moment = None
    clock = math.nan  # of the last GGA
    awaits_attitude = False
    for kind, *cells in _whole_sentences(text):
        with suppress(ValueError, IndexError):  # a receiver leaves empty what it does not know
            if kind.endswith("GGA"):
                clock = _seconds(cells[0])
                awaits_attitude = True
                if int(cells[5]):
                    position = _degrees(*cells[1:3]), _degrees(*cells[3:5]), float(cells[8])
                    fixes.append([clock, *position, *_NOTHING])
            elif kind == "PASHR":
                attitude = float(cells[3]), float(cells[4]), float(cells[1])
                fixes.append([_seconds(cells[0]), *_NOTHING, *attitude])
            elif kind == "PRDID" and awaits_attitude:  # it has no time, so only the first counts
                fixes.append([clock, *_NOTHING, float(cells[1]), float(cells[0]), float(cells[2])])
                awaits_attitude = False
            elif kind == "SPTSMP":
                stamps.append((int(cells[1]), math.floor(clock) + float(cells[0]) / 1e4))
            elif kind == "SPTSMP2" and not stamps:  # the first frame, before the next second
                stamps.append((1, math.floor(clock) + 1 - float(cells[0]) / 1e3))
            elif kind.endswith("ZDA"):
                moment = moment or unix_time(f"{cells[3]}-{cells[2]}-{cells[1]}T{cells[0][:6]}")
            elif kind.endswith("RMC"):
                date = f"20{cells[8][4:]}{cells[8][2:4]}{cells[8][:2]}"
                moment = moment or unix_time(f"{date}T{cells[0][:6]}")
    table = np.array(fixes).reshape(-1, 7)
    log = NavigationLog(
        str(path), table[:, 1:], np.unwrap(table[:, 0], period=DAY_S), repeats_s=DAY_S
    )
    if not fixes:
        return log
    if stamps:
        log = replace(log, stamps=_of_rows(np.array(stamps), fixes[0][0]))
    return log.dated_near(moment)


def _whole_sentences(text: str) -> list[list[str]]:
    """Their cells. Some loggers write no true checksums, so they count where most are true."""
    sentences = _SENTENCE.findall(text)
    ended = [(body, check) for body, check in sentences if check]
    sound = [(body, check) for body, check in ended if reduce(xor, body.encode()) == int(check, 16)]
    chosen = next(x for x in (sound, ended, sentences) if 2 * len(x) >= len(sentences))
    own = {"SPTSMP", "SPTSMP2"}  # Specim's own are not the receiver's, and follow no rule of its
    kept = set(chosen)
    cells = ((each in kept, each[0].strip().split(",")) for each in sentences)
    return [x for whole, x in cells if whole or (x[0] in own and len(x) in (2, 4))]


def _of_rows(stamps: np.ndarray, start: float) -> np.ndarray:
    """(m, 2) rows from 0 and their times, for frames from 1 and times of day."""
    rows = np.unwrap(stamps[:, 0], period=_FRAMES_WRAP) - 1
    times = np.unwrap([start, *stamps[:, 1]], period=DAY_S)[1:]
    rows, first = np.unique(rows, return_index=True)
    times = times[first]
    if len(rows) > 2:
        # A stamp that is logged on the wrong side of a GGA is a whole second off the frames' beat.
        beat = times - rows * np.median(np.diff(times) / np.diff(rows))
        times -= np.round(beat - np.median(beat))
    return np.column_stack([rows, times])


def _seconds(text: str) -> float:
    return int(text[:2]) * 3600 + int(text[2:4]) * 60 + float(text[4:])


def _degrees(text: str, side: str) -> float:
    """From degrees and minutes, as ddmm.mm."""
    degrees, minutes = divmod(float(text), 100)
    return (degrees + minutes / 60) * (-1 if side in ("S", "W") else 1)
