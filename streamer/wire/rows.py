"""Which rows of a scene have arrived, and which row numbers to believe."""

from bisect import bisect_right
from collections.abc import Callable

from streamer.wire.events import Line
from streamer.wire.frame_counter import BEARING_OUT, MAX_JUMP

MAX_GAPS = 65_536


class RowLedger:
    """Keeps the gaps rather than the rows, so that an endless stream needs bounded memory."""

    def __init__(self, first_row: int) -> None:
        self.next_row = first_row  # one past the highest row seen
        self._first_row = first_row
        self.arrived = 0
        self._gaps: list[range] = []

    def add(self, row: int) -> bool:
        """Note a row; False if it came before, or its gap is too old to be remembered."""
        if row >= self.next_row:
            if row > self.next_row:
                self._gaps.append(range(self.next_row, row))
            self.next_row = row + 1
        else:
            index = bisect_right(self._gaps, row, key=lambda gap: gap.start) - 1
            if index < 0 or row not in self._gaps[index]:
                return False
            gap = self._gaps[index]
            rest = (range(gap.start, row), range(row + 1, gap.stop))
            self._gaps[index : index + 1] = filter(None, rest)
        if len(self._gaps) > MAX_GAPS:
            del self._gaps[0]
        self.arrived += 1
        return True

    def missing(self, lines: int) -> int:
        """How many rows have not come, in a scene of this many lines."""
        return max(lines, self.next_row) - self._first_row - self.arrived


class Numbering:
    """Finds where a stream of unknown length begins, and keeps wild row numbers out of it.

    A line whose row is in doubt waits until the next ones decide. `lost` is always the number of
    lines just before it that the sender had, and that did not arrive.
    """

    def __init__(
        self,
        first_row: int | None,
        begin_at: Callable[[int], None],
        accept: Callable[[Line], None],
        refuse: Callable[[str], None],
    ) -> None:
        self.origin = None if first_row is None else 0  # an inferred one; None while in doubt
        self.highest_wild = -1
        self.next_row = first_row or 0
        self.waiting: list[tuple[Line, int]] = []
        self._begin_at, self._accept, self._refuse = begin_at, accept, refuse

    def add(self, line: Line, lost: int) -> None:
        row, waiting = line.row, self.waiting
        if self.origin is None:
            waiting.append((line, lost))
            if row <= lost or len(waiting) == 2:
                self._choose_origin()
        elif row < self.origin:
            self._refuse(f"row {row} lies before the stream's first row, {self.origin}")
        elif row - lost <= self.next_row + MAX_JUMP:
            if waiting:
                self._refuse_waiting()
            if row >= self.next_row:
                self.next_row = row + 1
            self._accept(line)
        else:
            if waiting and abs(row - waiting[-1][0].row) - lost > MAX_JUMP:
                self._refuse_waiting()
            waiting.append((line, lost))
            if len(waiting) == BEARING_OUT:
                self._accept_waiting()

    def settle(self, lines: int | None = None, lost: int = 0) -> None:
        """No more lines come. lines is the row past the sender's last one, if it said."""
        if self.origin is None and self.waiting:
            self._choose_origin()
        elif self.origin is None and lines and lost:
            self._begin(max(0, lines - lost))
        if len(self.waiting) > 1:
            self._accept_waiting()
        self._refuse_waiting()

    def _choose_origin(self) -> None:
        waiting, self.waiting = self.waiting, []
        (first, lost), (last, between) = waiting[0], waiting[-1]
        origin = max(0, min(first.row, last.row) - lost)
        in_order = first is last or last.row == first.row + between + 1
        # Low rows in disorder are those of a stream from 0, whose first may yet come.
        self._begin(origin if in_order or origin > MAX_JUMP else 0)
        for each in waiting:
            self.add(*each)

    def _begin(self, origin: int) -> None:
        self.origin = self.next_row = origin
        if origin:
            self._begin_at(origin)

    def _accept_waiting(self) -> None:
        for line, _ in self.waiting:
            self.next_row = max(self.next_row, line.row + 1)
            self._accept(line)
        self.waiting.clear()

    def _refuse_waiting(self) -> None:
        for line, _ in self.waiting:
            self.highest_wild = max(self.highest_wild, line.row)
            self._refuse(f"row {line.row} is wild, as the stream is at row {self.next_row}")
        self.waiting.clear()
