"""A cube too large to hold, as the source of the final pass's blocks."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from streamer.formats.cubes.cube import Cube


class LazyLines:
    """Each search ends by fetching a few pixels from every block, which need not read it whole."""

    def __init__(self, cube: Cube) -> None:
        self._cube = cube

    def read(self, start: int, stop: int) -> Sequence[np.ndarray]:
        return _Lines(self._cube, range(start, min(stop, self._cube.lines)))


class _Lines(Sequence[np.ndarray]):
    """Read all at once when iterated over, and one at a time when indexed."""

    def __init__(self, cube: Cube, rows: range) -> None:
        self._cube, self._rows = cube, rows
        self._fetched: dict[int, np.ndarray] = {}

    def __len__(self) -> int:
        return len(self._rows)

    def __iter__(self) -> Iterator[np.ndarray]:
        return iter(self._cube.read(self._rows.start, self._rows.stop))

    def __getitem__(self, index: Any) -> Any:
        row = self._rows[index]
        if isinstance(row, range):
            return list(self)[index]
        if row not in self._fetched:
            self._fetched[row] = self._cube.read(row, row + 1)[0]
        return self._fetched[row]
