"""Disk room for the coordinates of a long scene's pixels, between the sweeps of a search."""

import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO, NamedTuple, Self

import numpy as np

from gpu_stages.arrays import Affine
from gpu_stages.core.backend import Points
from gpu_stages.core.block import Block
from streamer.runtime.system import read_at, write_at


class _Slot(NamedTuple):
    position: int
    kind: type
    layout: list[tuple[tuple[int, ...], np.dtype]]


class DiskCoordinateCache:
    """A CoordinateCache for one reduction at a time, in a file without a name. Thread-safe.

    It only saves time, so points that the disk has no room for are computed again.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._lock = threading.Lock()
        self._file: IO[bytes] | None = None
        self._reduction: Affine | None = None
        self._slots: dict[Block, _Slot] = {}
        self._end = 0

    def points(self, block: Block, reduction: Affine, project: Callable[[], Points]) -> Points:
        with self._lock:
            if reduction is not self._reduction:  # a sweep ends before the next one begins
                self._reduction, self._slots, self._end = reduction, {}, 0
            slot = self._slots.get(block)
        if slot is not None:
            with suppress(OSError):
                return self._load(slot)
        points = project()
        if isinstance(points, tuple) and all(isinstance(part, np.ndarray) for part in points):
            with suppress(OSError):
                self._store(block, points)
        return points

    def clear(self) -> None:
        with self._lock:
            file, self._file, self._reduction, self._slots = self._file, None, None, {}
        if file is not None:
            file.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.clear()

    def _store(self, block: Block, points: tuple[np.ndarray, ...]) -> None:
        with self._lock:
            if self._file is None:
                self._file = tempfile.TemporaryFile(buffering=0, dir=self._folder)  # noqa: SIM115
            descriptor, position = self._file.fileno(), self._end
            self._end += sum(part.nbytes for part in points)
        slot = _Slot(position, type(points), [(part.shape, part.dtype) for part in points])
        for part in points:
            write_at(descriptor, part, position)
            position += part.nbytes
        self._slots[block] = slot

    def _load(self, slot: _Slot) -> Points:
        assert self._file is not None
        parts = [np.empty(shape, dtype) for shape, dtype in slot.layout]
        size = read_at(self._file.fileno(), [part.data for part in parts], slot.position)
        if size < sum(part.nbytes for part in parts):
            raise OSError("the coordinate_cache is shorter than what was written to it")
        return slot.kind(*parts)
