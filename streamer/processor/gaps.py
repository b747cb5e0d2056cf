"""Which rows of a sensor's scene were not examined, as runs of rows that are each told once."""

from bisect import bisect_left, insort
from collections.abc import Callable, Iterable
from time import monotonic
from typing import Literal

import numpy as np

from streamer.processor.archive.ledger import ranges_of

Cause = Literal["lost", "skipped"]
CAUSES: tuple[Cause, ...] = "lost", "skipped"
LONGEST_UNTOLD_S = 1.0  # a gap that may still change is told after so long
_REMEMBERED = 65_536  # gaps, by which an object is known to be truncated


class Gaps:
    """For the live thread. A missing row is lost once the row `patience` past it has come."""

    def __init__(self, first_row: int, patience: int, tell: Callable[[Cause, range], None]) -> None:
        self.next_row = first_row  # one past the highest that has come
        self.missing: list[range] = []  # ascending, and not yet given up
        self.patience = patience
        self._tell = tell
        self._skipped: list[int] = []
        self._untold_since: float | None = None
        self._told: list[tuple[int, int]] = []  # the last and first row of each, ascending

    def arrive(self, row: int) -> None:
        """While nothing is missing, the caller may move `next_row` on by one instead."""
        if row > self.next_row:
            self.missing.append(range(self.next_row, row))
        elif row < self.next_row:
            self.missing = [part for rows in self.missing for part in _without(rows, row)]
        self.next_row = max(self.next_row, row + 1)
        while self.missing and self.missing[0][-1] + self.patience < self.next_row:
            self._found("lost", self.missing.pop(0))

    def skip(self, rows: Iterable[int]) -> None:
        self._skipped += rows

    def settle(self, stop: int) -> None:
        """Tell all that is known of the rows below this one. No more of them will be taken."""
        self.tell_skipped()
        if stop > self.next_row:
            self.missing.append(range(self.next_row, stop))
            self.next_row = stop
        while self.missing and self.missing[0].start < stop:
            rows = self.missing.pop(0)
            if rows.stop > stop:
                self.missing.insert(0, range(stop, rows.stop))
            self._found("lost", range(rows.start, min(rows.stop, stop)))

    def tell_skipped(self) -> None:
        if self._skipped:
            rows, self._skipped = np.unique(self._skipped), []
            for first, last in ranges_of(rows):
                self._found("skipped", range(first, last + 1))

    def tick(self) -> None:
        """A long overload is told while it lasts, though not line by line."""
        if not self._skipped:
            self._untold_since = None
        elif self._untold_since is None:
            self._untold_since = monotonic()
        elif monotonic() - self._untold_since >= LONGEST_UNTOLD_S:
            self._untold_since = None
            self.tell_skipped()

    def remember(self, first_row: int, last_row: int) -> None:
        insort(self._told, (last_row, first_row))
        del self._told[:-_REMEMBERED]

    def touch(self, first_row: int, last_row: int) -> bool:
        """Whether a gap lies within these rows, or next to them."""
        self.tell_skipped()
        later = self._told[bisect_left(self._told, (first_row - 1, 0)) :]
        later += [(rows[-1], rows[0]) for rows in self.missing if rows.stop >= first_row]
        return any(first <= last_row + 1 for _, first in later)

    def _found(self, cause: Cause, rows: range) -> None:
        self.remember(rows[0], rows[-1])
        self._tell(cause, rows)


def _without(rows: range, row: int) -> list[range]:
    if row not in rows:
        return [rows]
    return [part for part in (range(rows.start, row), range(row + 1, rows.stop)) if part]
