"""When and where each of a scene's lines was acquired, packed to keep a long scene small."""

from array import array
from collections.abc import Iterator

import msgpack
import numpy as np

from streamer.products.line_table import LineRecord
from streamer.wire import Meta


class LineLog:
    """One thread may add, while others read. Iterating gives the records by ascending row."""

    def __init__(self) -> None:
        self.rows = array("q")  # in the order of arrival
        self.times = array("d")
        self._ends = array("q", [0])  # of each meta within _packed
        self._packed = bytearray()
        self._pack = msgpack.Packer().pack

    def add(self, row: int, time: float, meta: Meta) -> None:
        self.times.append(time)
        if meta:
            self._packed += self._pack(meta)
        self._ends.append(len(self._packed))
        self.rows.append(row)  # last, so that a reader never sees half a record

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int) -> LineRecord:
        """The record that arrived as number index."""
        start, end = self._ends[index], self._ends[index + 1]
        meta = msgpack.unpackb(self._packed[start:end]) if start < end else {}
        return LineRecord(self.rows[index], self.times[index], meta)

    def __iter__(self) -> Iterator[LineRecord]:
        return map(self.__getitem__, np.argsort(self.rows[:]).tolist())
