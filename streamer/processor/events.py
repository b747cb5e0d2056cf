"""From the stages' events to records with their lines' time and meta."""

from collections.abc import Callable, Sequence
from copy import copy
from time import monotonic
from typing import NamedTuple

from gpu_stages.stages.protocol import Event
from streamer.processor.event_log import EventLog
from streamer.processor.positions import LivePositions
from streamer.products.event_records import middle_row
from streamer.wire import Line, Meta

REMEMBERED_ROWS = 8192  # whose time and meta an event can have; a longer object gets the oldest


class _RowFacts(NamedTuple):
    row: int
    time: float | None
    meta: Meta
    replayed: bool
    scheduled: float


class EventTeller:
    """Of one run through a scene's rows, over all its cuts. For the live thread."""

    def __init__(self, log: EventLog, max_lag_s: float, positions: LivePositions) -> None:
        self._positions = positions
        self.log = log
        self.max_lag_s = max_lag_s
        self.newest_row = -1
        self.is_ours: Callable[[Event], bool] | None = None  # while another run shares rows
        self.blind_starts: set[int] = set()  # rows at which stages knew nothing of the row before
        self._rows: list[_RowFacts | None] = [None] * REMEMBERED_ROWS

    def fork(self) -> "EventTeller":
        """One that goes on from here by itself."""
        other = copy(self)
        other._rows = self._rows.copy()
        other.blind_starts = self.blind_starts.copy()
        return other

    def note(self, lines: Sequence[Line]) -> None:
        for line in lines:
            row = line.row
            facts = _RowFacts(row, line.time, line.meta, line.replayed, line.scheduled)
            self._rows[row % REMEMBERED_ROWS] = facts
            if row > self.newest_row:
                self.newest_row = row

    def tell(self, events: Sequence[Event], row: int, broke_off: bool = False) -> None:
        """The events that the line of this row brought, or the end of the lines after it."""
        was_sent_before = self._facts_of(row).replayed
        records = []
        for event in filter(self.is_ours, events):
            middle = self._facts_of(middle_row(event))
            replayed = was_sent_before or self._is_old(event)
            record = self.log.record_of(event)
            record.update(time=middle.time, meta=dict(middle.meta), replayed=replayed)
            record["truncated"] = (
                self.log.gaps.touch(event.first_row, event.last_row)
                or event.first_row in self.blind_starts
                or (broke_off and event.last_row >= row)
            )
            records.append(record)
        if records:
            self._positions.locate(records)
            self.log.tell(records)

    def _is_old(self, event: Event) -> bool:
        """By the line that shows it, which may have waited for later ones."""
        showing = self._facts_of(event.last_row + 1)
        if event.state != "ended" or showing.row != event.last_row + 1 or showing.time is None:
            showing = self._facts_of(event.last_row)
        return monotonic() - showing.scheduled > self.max_lag_s

    def _facts_of(self, row: int) -> _RowFacts:
        """Those of that row or, if it is lost or forgotten, of the next."""
        oldest = self.newest_row - REMEMBERED_ROWS + 1
        for later in range(max(row, oldest), self.newest_row + 1):
            facts = self._rows[later % REMEMBERED_ROWS]
            if facts is not None and facts.row == later:
                return facts
        return _RowFacts(row, None, {}, False, float("inf"))
