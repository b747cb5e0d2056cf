"""Which rows of a scene have arrived, and which row numbers to believe."""

from bisect import bisect_right
from collections.abc import Callable

from streamer.wire.events import Line
from streamer.wire.frame_counter import BEARING_OUT, MAX_JUMP, begins_again, lost_in_wrap

MAX_GAPS = 65_536
_JITTER_S = 1e-3  # of the times that we work out for lines without one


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
            if (index := self.gap_of(row)) is None:
                return False
            gap = self._gaps[index]
            rest = (range(gap.start, row), range(row + 1, gap.stop))
            self._gaps[index : index + 1] = filter(None, rest)
        if len(self._gaps) > MAX_GAPS:
            del self._gaps[0]
        self.arrived += 1
        return True

    def gap_of(self, row: int) -> int | None:
        """The number of the gap in which a row lies, if it does."""
        index = bisect_right(self._gaps, row, key=lambda gap: gap.start) - 1
        return index if index >= 0 and row in self._gaps[index] else None

    def missing(self, lines: int) -> int:
        """How many rows have not come, in a scene of this many lines."""
        return max(lines, self.next_row) - self._first_row - self.arrived


class Numbering:
    """Finds where a stream of unknown length begins, and keeps its rows rising.

    A line whose row is in doubt waits until the next ones decide. If they go on from it, the
    sensor's counter has jumped ahead, which leaves a gap, or has begun again, and is shifted so
    that the rows go on. If they do not, it was wild or repeated.

    `lost` is always the number of lines just before a line that the sender had, and that did not
    arrive. `written` are rows that we have acknowledged, and that the sender may yet replay.
    """

    def __init__(
        self,
        first_row: int | None,
        begin_at: Callable[[int], None],
        accept: Callable[[Line], None],
        refuse: Callable[[str], None],
        is_missing: Callable[[int], bool],
        written: range = range(0),
    ) -> None:
        self.origin = None if first_row is None else 0  # an inferred one; None while in doubt
        self.highest_wild = -1
        self.shift = 0  # from the sender's rows to ours
        self.next_row = first_row or 0
        self.newest: Line | None = None
        self.waiting: list[tuple[Line, int]] = []
        self._begin_at = begin_at
        self._accept = accept
        self._refuse = refuse
        self._is_missing = is_missing
        self._written = written

    def add(self, line: Line, lost: int) -> None:
        line.row = row = line.row + self.shift
        if self.origin is None:
            self.waiting.append((line, lost))
            if row <= lost or len(self.waiting) == 2:
                self._choose_origin()
        elif self.next_row <= row <= self.next_row + lost + MAX_JUMP:
            if self.waiting:
                self._dismiss_waiting()
            self.next_row = row + 1
            self.newest = line
            self._accept(line)
        elif row in self._written or (self._is_missing(row) and not self._goes_on(line, lost)):
            self._accept(line)
        else:
            self._doubt(line, lost)

    def settle(self, lines: int | None = None, lost: int = 0) -> None:
        """No more lines come. lines is the row past the sender's last one, if it said."""
        if self.origin is None and self.waiting:
            self._choose_origin()
        elif self.origin is None and lines and lost:
            self._begin(max(0, lines - lost))
        if len(self.waiting) > 1 and self.waiting[0][0].row > self.next_row:
            self._accept_waiting()
        self._dismiss_waiting()

    def _doubt(self, line: Line, lost: int) -> None:
        if not self._goes_on(line, lost):
            self._dismiss_waiting()
        self.waiting.append((line, lost))
        first = self.waiting[0][0]
        if first.row > self.next_row:
            borne_out = len(self.waiting) == BEARING_OUT
        elif begins_again(first.row - self.shift, self.next_row - self.shift):
            borne_out = len(self.waiting) == 2
        else:
            borne_out = len(self.waiting) == BEARING_OUT
            if borne_out and self.newest and first.time < self.newest.time - _JITTER_S:
                self._dismiss_waiting()  # their stamps show that they are repeated
                return
        if borne_out:
            self._accept_waiting()

    def _goes_on(self, line: Line, lost: int) -> bool:
        """Whether it follows the lines that wait."""
        if not self.waiting:
            return False
        last = self.waiting[-1][0]
        step = abs(line.row - last.row)
        return 0 < step <= lost + (MAX_JUMP if last.row > self.next_row else BEARING_OUT)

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
        lowest = min(line.row for line, _ in self.waiting)
        further = 0
        if lowest < self.next_row:
            lost = self.waiting[0][1]
            if self.newest is None:  # in a replay, lost counts from the scene's start
                lost = max(0, lost - self.next_row)
            lost = max(lost, lost_in_wrap(lowest - self.shift, self.next_row - self.shift))
            further = self.next_row + lost - lowest
        self.shift += further
        for line, _ in self.waiting:
            line.row += further
            self.next_row = max(self.next_row, line.row + 1)
            self.newest = line
            self._accept(line)
        self.waiting.clear()

    def _dismiss_waiting(self) -> None:
        for line, _ in self.waiting:
            if line.row > self.next_row:
                self.highest_wild = max(self.highest_wild, line.row)
                self._refuse(f"row {line.row} is wild, as the stream is at row {self.next_row}")
            elif line.row < (self.origin or 0):
                self._refuse(f"row {line.row} lies before the stream's first row, {self.origin}")
            else:
                self._accept(line)  # which counts it as a repeat
        self.waiting.clear()
