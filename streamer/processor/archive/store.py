"""Raw lines waiting for the final pass: in memory up to a budget, and on disk beyond it."""

import tempfile
import threading
from array import array
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import IO

import numpy as np

from gpu_stages.arrays import Raw
from streamer.formats.folders import writing
from streamer.runtime.system import read_at, write_at
from streamer.scene_info import SceneInfo

LINE_OVERHEAD_BYTES = 1024  # the objects around a line, so that tiny lines are bounded as well
_RESERVED_AT_A_TIME = 2**22
NOT_ON_DISK = -1


class MemoryBudget:
    """The bytes that the lines of all unfinished scenes may fill together."""

    def __init__(self, limit: int) -> None:
        self._free = limit
        self._lock = threading.Lock()

    def reserve(self, size: int, count: int) -> int:
        """Take room for up to count things of this size, and say for how many."""
        with self._lock:
            granted = min(count, self._free // size)
            self._free -= granted * size
        return granted

    def release(self, size: int) -> None:
        with self._lock:
            self._free += size


class SpillingStore:
    """A LineStore whose put never copies or waits: it lists in `excess` the rows without room.

    Another thread may spill those, while any may read. Unless open_file gives another, the file in
    folder has no name, so even a killed process leaves nothing behind.
    """

    def __init__(
        self,
        info: SceneInfo,
        budget: MemoryBudget,
        folder: Path,
        open_file: Callable[[], IO[bytes]] | None = None,
    ) -> None:
        self.excess: list[int] = []
        self.spilled = 0
        self._shape, self._dtype = (info.samples, info.bands), np.dtype(info.dtype)
        self.line_bytes = info.samples * info.bands * self._dtype.itemsize
        self.line_cost = self.line_bytes + LINE_OVERHEAD_BYTES
        self._budget = budget
        self._open_file: Callable[[], IO[bytes]] = open_file or (
            lambda: tempfile.TemporaryFile(buffering=0, dir=folder)  # noqa: SIM115
        )
        self._what = f"the lines of {info.name} to {folder}"
        self._lines: dict[int, Raw] = {}
        self._room = self._kept = 0  # lines
        self._slots = array("i")  # by row, its place in the file
        self._file: IO[bytes] | None = None
        self._written = 0  # lines in the file
        self._writing = threading.RLock()

    def put(self, row: int, line: Raw) -> None:
        self._lines[row] = line
        if self._kept == self._room:
            wanted = _RESERVED_AT_A_TIME // self.line_cost + 1
            self._room += self._budget.reserve(self.line_cost, wanted)
        if self._kept < self._room:
            self._kept += 1
        else:
            self.excess.append(row)

    def spill(self, row: int) -> None:
        """Move a row to disk."""
        with self._writing:
            self.save(row)
            self.spilled += 1
        self.drop(row)  # last, and read looks in memory first, so that a row is always found

    def save(self, row: int) -> int:
        """Have a row on disk too, and give its place in the file: NOT_ON_DISK if it was dropped."""
        with self._writing, writing(self._what):
            if not self._on_disk(row) and (line := self._lines.get(row)) is not None:
                self._file = self._file or self._open_file()
                write_at(self._file.fileno(), line, self._written * self.line_bytes)
                self.place(row, self._written)
                self._written += 1
            return self._slots[row] if self._on_disk(row) else NOT_ON_DISK

    def place(self, row: int, slot: int) -> None:
        """Note where in the file a row is."""
        self._file = self._file or self._open_file()
        self._slots.extend(array("i", [NOT_ON_DISK]) * (row + 1 - len(self._slots)))
        self._slots[row] = slot

    def drop(self, row: int) -> None:
        """Forget an excess row instead of spilling it. Never waits."""
        self._lines.pop(row, None)

    def drop_all(self) -> None:
        """Give the memory back. Never waits."""
        self._lines = {}
        room, self._room = self._room, 0
        self._budget.release(room * self.line_cost)

    def unsave(self) -> bool:
        """Empty the file, unless some row is only there."""
        with self._writing:
            if self.spilled:
                return False
            if self._file is not None and not self._file.closed:
                self._slots, self._written = array("i"), 0
                self._file.truncate(0)
            return True

    def missing(self, rows: Iterable[int]) -> list[int]:
        """Those of these rows that are neither in memory nor on disk."""
        return [row for row in rows if row not in self._lines and not self._on_disk(row)]

    def read(self, start: int, stop: int) -> list[Raw | None] | Raw:
        """One (lines, samples, bands) array if all these rows are on disk, else a list."""
        lines = [self._lines.get(row) for row in range(start, stop)]
        places = enumerate(self._slots[start:stop])
        slots = {at: slot for at, slot in places if slot >= 0 and lines[at] is None}
        if not slots:
            return lines
        block = self._load(list(slots.values()))
        if len(slots) == len(lines):
            return block
        for at, line in zip(slots, block, strict=True):
            lines[at] = line
        return lines

    def close(self) -> None:
        while self._lines:
            self._lines.popitem()  # one by one, since clear() would keep the GIL throughout
        self._budget.release(self._room * self.line_cost)
        self._room = self._kept = 0
        if self._file is not None:
            self._file.close()

    def _on_disk(self, row: int) -> bool:
        return row < len(self._slots) and self._slots[row] >= 0

    def _load(self, slots: list[int]) -> Raw:
        assert self._file is not None
        block = np.empty((len(slots), *self._shape), self._dtype)
        breaks = [at for at in range(1, len(slots)) if slots[at] != slots[at - 1] + 1]
        for first, stop in zip([0, *breaks], [*breaks, len(slots)], strict=True):
            run = block[first:stop]
            if (
                read_at(self._file.fileno(), [run.data], slots[first] * self.line_bytes)
                < run.nbytes
            ):
                raise OSError("the file of spilled lines is shorter than what was written to it")
        return block
