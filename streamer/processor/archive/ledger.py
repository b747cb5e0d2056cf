"""Which rows of which scene the output folder accounts for, so that a replay doubles nothing."""

import json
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
from streamer.products.report_schema import SceneReport
from streamer.products.writer import STAMP

_LOST = ".lost.json"
_MOST_UNWRITTEN = 4096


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
    def of(cls, out: Path, scene_id: str, from_row: int) -> "Written":
        paths = out.glob(f"{scene_id}.*{_LOST}")
        rows = (path.name[len(scene_id) + 1 : -len(_LOST)] for path in paths)
        losses = [int(row) for row in rows if row.isdecimal()]
        return cls(products_of(out, scene_id, from_row), losses)

    def within(self, first_row: int, stop: int) -> "Written":
        """The products that begin with this span, and the losses that lie in it."""
        products = [entry for entry in self.products if entry.stamp.first_row == first_row]
        return Written(products, [row for row in self.losses if first_row <= row < stop])


def products_of(out: Path, scene_id: str, from_row: int) -> list[Entry]:
    """The products that hold this scene's rows from that one on."""
    entries = (entry for entry, _ in _entries(out, scene_id))
    return [e for e in entries if e.stamp.scene_id == scene_id and e.stamp.first_row >= from_row]


def latest_cut_of(out: Path, name: str) -> Path | None:
    """The folder of the complete cut of a stream of this name that was written last."""
    cuts = (
        (written, stamp.first_row, folder)
        for (folder, stamp), written in _entries(out, name)
        if stamp.cut_from == name and stamp.complete
    )
    return max(cuts, default=(0, 0, None))[2]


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


def _entries(out: Path, mentioning: str) -> Iterator[tuple[Entry, float]]:
    """With the time of writing. Parsing only the stamps that mention a text keeps this quick."""
    for path in out.glob(f"[!.]*/{STAMP}"):
        with suppress(OSError, ValueError, DeadlineError):
            if json.dumps(mentioning) in (text := path.read_text()):
                yield Entry(path.parent, parse(Stamp, json.loads(text))), path.stat().st_mtime


def _loss_file(out: Path, scene_id: str, first_row: int) -> Path:
    return out / f"{scene_id}.{first_row}{_LOST}"
