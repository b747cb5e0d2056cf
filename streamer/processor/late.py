"""Old lines that are put off so that fresh ones need not wait, and examined in the time between.

The stream's own live work jumps from the first old row to the first fresh one. A second live work
starts from the stages' state before the jump, as a restarted processor would. It takes the old
lines, and then the fresh ones too, until every object that reaches into the old rows has ended.
Those objects are the second one's to tell, so each is told once and whole.
"""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace

from gpu_stages.stages.chain import Snapshot
from gpu_stages.stages.protocol import Event
from streamer.job.plan import ScenePlan
from streamer.processor.archive.open_cut import OpenCut
from streamer.processor.archive.store import LINE_OVERHEAD_BYTES
from streamer.processor.events import EventTeller
from streamer.processor.live import LiveWork
from streamer.processor.stream_memory import StreamMemory
from streamer.wire import Line

FEWEST_LATE_ROWS = 32  # fewer are examined sooner than a second live work is started
MOST_SHARED_ROWS = 1024  # an object that goes on longer past the jump is told in two parts

NewWork = Callable[[ScenePlan, StreamMemory, int, EventTeller], LiveWork]


def size_of(line: Line) -> int:
    return line.pixels.nbytes + LINE_OVERHEAD_BYTES


class Backlog:
    """The jumps of a stream whose old lines are not yet all examined, the oldest first."""

    def __init__(self) -> None:
        self.jumps: deque[Jump] = deque()

    @property
    def nbytes(self) -> int:
        return sum(jump.nbytes for jump in self.jumps)

    @property
    def has_work(self) -> bool:
        return bool(self.jumps) and self.jumps[0].has_work

    @property
    def sharing(self) -> "Jump | None":
        """The newest, while it needs the fresh lines too."""
        return self.jumps[-1] if self.jumps and self.jumps[-1].shares_rows else None

    def work(self) -> OpenCut | None:
        """Examine one line, and give its cut. None as a jump is done with."""
        cut = self.jumps[0].work()
        if cut is None:
            self.jumps.popleft()
        return cut

    def finish(self, broke_off: bool) -> None:
        """Examine all, once the fresh work has been flushed."""
        if self.sharing is not None:
            self.sharing.stop_sharing(broke_off)
        while self.jumps:
            self.work()


class Jump:
    """The lines that the fresh work has jumped over once, and the work on them."""

    def __init__(self, rows: range, fresh: LiveWork, events: EventTeller, new: NewWork) -> None:
        """fresh is the stream's own live work, and events its teller."""
        self.rows = rows
        self.shares_rows = True  # fresh lines are still needed
        self.nbytes = 0
        self._lines: deque[tuple[OpenCut, Line]] = deque()
        self._snapshot = fresh.snapshot(rows.start)
        self._plan = fresh.plan
        self._memory = fresh.memory_for_another()
        self._new_work = new
        self._work: LiveWork | None = None
        self._fresh_events = events
        self._events = events.fork()
        self._events.is_ours = self._is_late
        events.is_ours = self._is_fresh
        self._told_fresh: set[tuple[str, str]] = set()
        self._copies: dict[OpenCut, OpenCut] = {}  # each numbers the late models by itself
        self._snapshots: dict[OpenCut, Snapshot] = {}
        self._newest_cut: OpenCut | None = None
        self._last_row = rows.stop  # of those shared
        self._ending = self._broke_off = False

    @property
    def has_work(self) -> bool:
        """Shared rows wait until the fresh work has shown which objects it tells itself."""
        has_old_line = bool(self._lines) and self._lines[0][1].row in self.rows
        return not self._snapshot.awaited and (has_old_line or not self.shares_rows)

    def holds(self, cut: OpenCut) -> bool:
        """Whether the cut must stay open, since a replay from its end would miss an object."""
        return cut.stop > self.rows.start and (self.shares_rows or cut.first_row <= self._last_row)

    def add(self, cut: OpenCut, lines: Sequence[Line]) -> None:
        for line in lines:
            self._lines.append((cut, line))
            self.nbytes += size_of(line)
            self._last_row = max(self._last_row, line.row)

    def follow(self, settled_row: int) -> None:
        """The fresh work has ended all objects that began by this row."""
        if settled_row >= self.rows.stop:
            self.stop_sharing(broke_off=False)
        elif self._last_row - self.rows.stop >= MOST_SHARED_ROWS:
            self._fresh_events.blind_starts.add(self.rows.stop)
            self.stop_sharing(broke_off=True)

    def stop_sharing(self, broke_off: bool) -> None:
        self.shares_rows = False
        self._broke_off = broke_off
        self._fresh_events.is_ours = None

    def give_up(self) -> None:
        """The old lines become a gap. The objects on both sides of it are still to be ended."""
        lines, self._lines, self.nbytes = self._lines, deque(), 0
        for cut, line in lines:
            if line.row in self.rows:
                cut.skip([line])
            else:
                self.add(cut, [line])

    def work(self) -> OpenCut | None:
        """Examine one line, and give its cut. None once all is done."""
        if not self._lines:
            self._finish()
            return None
        cut, line = self._lines.popleft()
        self.nbytes -= size_of(line)
        work = self._work or self._begin()
        if cut not in self._copies:
            work = self._enter(work, cut)
        work.is_heard = line.row in self.rows  # the others have had their live results
        work.take(self._copies[cut], [line])
        cut.live_failed |= self._copies[cut].live_failed
        return cut

    def _begin(self) -> LiveWork:
        self._work = self._new_work(self._plan, self._memory, self.rows.start, self._events)
        self._work.restore(self._snapshot.states)
        return self._work

    def _enter(self, work: LiveWork, cut: OpenCut) -> LiveWork:
        self._copies[cut] = replace(cut, first_version=0, named=None)
        if (earlier := self._newest_cut) is not None:
            if cut.first_row < earlier.first_row:
                return work
            # Only now is its end certain, as new references may have brought that forward.
            self._snapshots[earlier] = work.snapshot(earlier.stop)
        self._newest_cut = cut
        is_new = cut.plan is not work.plan and cut.plan.refusal is None
        states = work.go_on_under(cut.plan, cut.first_row) if is_new else None
        if states is not None:
            self._work = work = self._new_work(cut.plan, work.memory(), cut.first_row, self._events)
            work.restore(states)
        return work

    def _finish(self) -> None:
        work = self._work or self._begin()
        for cut, snapshot in self._snapshots.items():
            if not snapshot.awaited:
                cut.snapshot = snapshot  # that of the fresh work lacks our objects
        self._ending = True
        work.give_up_all()
        work.flush(self._broke_off)

    def _is_fresh(self, event: Event) -> bool:
        # An object in the last row before the jump may go on into the old rows.
        reach = event.last_row + (event.state != "began")
        if reach >= self.rows.start and event.first_row <= self.rows.stop:
            return False
        self._told_fresh.add((event.id, event.state))
        return True

    def _is_late(self, event: Event) -> bool:
        if (event.id, event.state) in self._told_fresh:
            return False
        # The fresh work may have taken a later object for a part of one of ours.
        was_missed = event.state == "ended" and not self._ending
        return event.first_row <= self.rows.stop or was_missed
