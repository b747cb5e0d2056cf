"""Which rows of which scene the output folder accounts for, so that a replay doubles nothing."""

import json
import os
import re
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from deadlines.errors import DeadlineError
from deadlines.schema import Count, Flag, RowRange, parse
from streamer.errors import StreamerError
from streamer.formats import write_atomically
from streamer.formats.folders import INCOMPLETE, safe_name
from streamer.products.report_schema import SceneReport
from streamer.products.writer import STAMP

_LOST = ".lost.json"
_MOST_UNWRITTEN = 4096
_LONGEST_STEM_BYTES = 180  # leaves room for the row within a folder's name
_ENDING = f"(?:-([0-9]+))?(?:{re.escape(INCOMPLETE)})?"  # of a folder, after its scene's name
_MOST_STRANGERS = 512  # products of other scenes in a row, past which a search for ours ends


@dataclass(frozen=True)
class Stamp:
    """Stored with a product's data files, and so exactly as durable as they are."""

    scene_id: str
    first_row: Count  # in the sensor's scene
    lines: Count
    complete: Flag
    lost_rows: list[RowRange]  # ascending, counted from first_row
    cut_from: str = ""  # the name of the stream, if this is a cut of one

    def covers(self, other: "Stamp") -> bool:
        """Whether every row that the other holds is held here too."""
        lines = max(self.lines, other.lines)
        return not (other._held(lines) & ~self._held(lines)).any()

    def stands_beside(self, new: "Stamp") -> bool:
        """Whether this product, written before a replay, makes the new one needless."""
        completes = new.complete and new.covers(self)
        return self.complete or (self.covers(new) and not completes)

    def _held(self, lines: int) -> np.ndarray:
        held = np.arange(lines) < self.lines
        for first, last in self.lost_rows:
            held[first : last + 1] = False
        return held


class Entry(NamedTuple):
    folder: Path
    stamp: Stamp

    def facts(self) -> SceneReport:
        """The part of its report that does not depend on time."""
        return parse(SceneReport, json.loads((self.folder / STAMP).read_bytes())["facts"])


@dataclass(frozen=True)
class Written:
    """What the output folder held of a scene before its replay."""

    products: Sequence[Entry] = ()
    losses: Sequence[int] = ()  # the first rows of those that were recorded

    @classmethod
    def of(cls, out: Path, scene_id: str, name: str, from_row: int) -> "Written":
        """name is the sensor's scene's."""
        files = (x for x in _names_in(out, f"{scene_id}.") if x.endswith(_LOST))
        rows = (file[len(scene_id) + 1 : -len(_LOST)] for file in files)
        losses = [int(row) for row in rows if row.isdecimal()]
        return cls(products_of(out, scene_id, name, from_row), losses)

    def within(self, first_row: int, stop: int) -> "Written":
        """The products that begin with this span, and the losses that lie in it."""
        products = [entry for entry in self.products if entry.stamp.first_row == first_row]
        return Written(products, [row for row in self.losses if first_row <= row < stop])


def cut_name(stream: str, first_row: int) -> str:
    stem = stream.encode()[:_LONGEST_STEM_BYTES].decode(errors="ignore")
    return f"{stem}_{first_row:09d}"


def products_of(out: Path, scene_id: str, name: str, from_row: int) -> list[Entry]:
    """The products that hold this scene's rows from that one on. name is the sensor's scene's.

    A folder's name tells its first row, so only a few stamps are read, however many there are.
    """
    folders = [folder for row, folder in _cuts_of(out, name) if row >= from_row]
    found = list(_of_scene(out, scene_id, folders))
    if from_row == 0:
        whole = re.compile(re.escape(safe_name(name)) + _ENDING)
        matches = filter(None, map(whole.fullmatch, _names_in(out, safe_name(name))))
        numbered = sorted(matches, key=lambda match: int(match[1] or 1))
        # A new product has the lowest free number: the highest, unless --keep has freed one.
        for order in numbered[::-1], numbered:
            found += _of_scene(out, scene_id, [match[0] for match in order])
    return list({entry.folder: entry for entry in found}.values())


def latest_cut_of(out: Path, name: str) -> Path | None:
    """The folder of the complete cut of a stream of this name that was written last."""
    dated = []
    for row, folder in _cuts_of(out, name):
        with suppress(OSError):
            dated.append(((out / folder / STAMP).stat().st_mtime, row, folder))
    for *_, folder in sorted(dated, reverse=True):
        stamp = _stamp_in(out / folder)
        if stamp is not None and stamp.cut_from == name and stamp.complete:
            return out / folder
    return None


class LossRecorder:
    """Accounts for lines that are in no product.

    A patient one holds on to what a full disk refuses, with adjoining losses as one.
    """

    def __init__(self, out: Path, patient: bool = False) -> None:
        self._out, self._patient = out, patient
        self._unwritten: deque[dict[str, Any]] = deque(maxlen=_MOST_UNWRITTEN)

    def record(self, scene_id: str, first_row: int, **more: Any) -> Path | None:
        """Gives the file, or None if it is not written yet. more holds the counts in `lines`."""
        last = self._unwritten[-1] if self._unwritten else None
        place = scene_id, first_row
        if last and place == (last["scene_id"], last["first_row"] + last["lines"]["lost"]):
            last["lines"] = {key: n + more["lines"][key] for key, n in last["lines"].items()}
            first_row = last["first_row"]
        else:
            self._unwritten.append({"scene_id": scene_id, "first_row": first_row, **more})
        self.catch_up()
        return None if self._unwritten else _loss_file(self._out, scene_id, first_row)

    def catch_up(self) -> None:
        while self._unwritten:
            loss = self._unwritten.popleft()
            path = _loss_file(self._out, loss["scene_id"], loss["first_row"])
            try:
                write_atomically(path, json.dumps(loss, indent=2).encode())
            except StreamerError:
                if not self._patient:
                    raise
                self._unwritten.appendleft(loss)
                return


def forget_loss(out: Path, scene_id: str, first_row: int) -> None:
    """A replay has accounted for those lines anew."""
    with suppress(OSError):
        _loss_file(out, scene_id, first_row).unlink()


def ranges_of(rows: np.ndarray) -> list[list[int]]:
    """Ascending row numbers as [first, last] of each run."""
    runs = np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)
    return [[int(run[0]), int(run[-1])] for run in runs if len(run)]


def _names_in(out: Path, prefix: str) -> list[str]:
    try:
        return [name for name in os.listdir(out) if name.startswith(prefix)]  # noqa: PTH208
    except OSError:
        return []


def _cuts_of(out: Path, stream: str) -> list[tuple[int, str]]:
    """The first row and the name of each folder that is named as its cuts are, ascending."""
    prefix = safe_name(cut_name(stream, 0)).rstrip("0")
    pattern = re.compile(re.escape(prefix) + "([0-9]{9,})" + _ENDING)
    matches = filter(None, map(pattern.fullmatch, _names_in(out, prefix)))
    return sorted((int(match[1]), match[0]) for match in matches)


def _of_scene(out: Path, scene_id: str, folders: list[str]) -> Iterator[Entry]:
    strangers = 0
    for folder in folders:
        stamp = _stamp_in(out / folder)
        if stamp is not None and stamp.scene_id == scene_id:
            strangers = 0
            yield Entry(out / folder, stamp)
        elif (strangers := strangers + 1) == _MOST_STRANGERS:
            return


def _stamp_in(folder: Path) -> Stamp | None:
    with suppress(OSError, ValueError, DeadlineError):
        return parse(Stamp, json.loads((folder / STAMP).read_bytes()))
    return None


def _loss_file(out: Path, scene_id: str, first_row: int) -> Path:
    return out / f"{scene_id}.{first_row}{_LOST}"
