"""Which of the wire's events the live thread handles next. Mostly they are those just read.

Events are read ahead of the work on them in two cases. Behind old lines there may be fresh ones,
which go first. And after a standstill, the sensor may have gone over to a standby.
"""

from collections import deque
from time import monotonic

from streamer.processor.late import size_of
from streamer.processor.observer import Observers
from streamer.processor.stream import Stream
from streamer.wire import Line, Notice, Receiver, SceneEnded, WireEvent
from streamer.wire.events import TAKEN_OVER
from streamer.wire.messages import TIMEOUT_S

IDLE_S = 0.25  # the longest wait for the wire
LINES_AT_A_TIME = 8
CAUGHT_UP_SHARE = 0.1  # of --max-lag: a line of less lag shows that we have caught up
LEAST_ROOM_BYTES = 2**25  # for lines that are read ahead or put off, however small --memory is
SURE_S = TIMEOUT_S - 1  # of our silence, within which the sensor accepts no other processor


class Intake:
    """For the live thread."""

    def __init__(
        self, receiver: Receiver, max_lag_s: float, memory_bytes: int, observers: Observers
    ) -> None:
        self.is_steady = True  # the caller may then poll by itself, and need not sort a few events
        self.more_wait = False  # behind the events that were given last
        self.is_full = False  # no more lines can be read ahead
        self.is_closed = False  # only what was read ahead is still given
        self.unsure_since: float | None = None  # whether the sensor is still ours
        self.ahead: deque[WireEvent] = deque()
        self._receiver = receiver
        self._max_lag_s = max_lag_s
        self._room_bytes = max(memory_bytes, LEAST_ROOM_BYTES)
        self._observers = observers
        self._ahead_bytes = 0
        self._ends: deque[SceneEnded] = deque()  # those in `ahead`
        self.polled = monotonic()

    def read(self, stream: Stream | None) -> list[WireEvent]:
        """While not `is_steady`. With no event to give, it may have examined a late line."""
        if self.ahead and (self.is_closed or self._ahead_bytes >= self._room_bytes):
            return self._choose(stream, [])
        has_lines = self.ahead or (stream is not None and stream.backlog.has_work)
        has_work = self.more_wait or (has_lines and self.unsure_since is None)
        return self.sort(stream, self._receiver.poll(0.0 if has_work else IDLE_S, LINES_AT_A_TIME))

    def sort(self, stream: Stream | None, read: list[WireEvent]) -> list[WireEvent]:
        """The events to handle now, given those that were read just now."""
        now = monotonic()
        if now - self.polled > SURE_S and stream is not None and stream.start.can_replay:
            self.unsure_since = self.polled + SURE_S
        self.polled = now
        self.more_wait = len(read) >= LINES_AT_A_TIME
        is_behind = bool(self.ahead or self.unsure_since or (stream and stream.backlog.jumps))
        if self.more_wait and stream and stream.makes_events and isinstance(read[-1], Line):
            is_behind |= read[-1].received - read[-1].scheduled > self._max_lag_s
        self.is_steady = not (is_behind or self.more_wait)
        self.is_full = False
        return self._choose(stream, read) if is_behind else read

    def clear(self) -> None:
        """Forget what was read ahead, and read on."""
        while self.ahead:
            self._take(len(self.ahead))
        self.is_closed = False

    def _choose(self, stream: Stream | None, read: list[WireEvent]) -> list[WireEvent]:
        newest = self._add(read)
        put_off_bytes = stream.backlog.nbytes if stream else 0
        self.is_full = self._ahead_bytes + put_off_bytes >= self._room_bytes
        reads_on = not (self._ends or self.is_full or self.is_closed)
        if self.unsure_since is not None:
            if stream and reads_on and not self._receiver.has_answered_since(self.unsure_since):
                return []
            self.unsure_since = None
        if stream is None:
            return self._take(LINES_AT_A_TIME)
        if self._ends and self._ends[0].reason == TAKEN_OVER:
            rest = self._take(len(self.ahead))
            return [event for event in rest if isinstance(event, Notice | SceneEnded)]
        head = self.ahead[0] if self.ahead else None
        is_old = isinstance(head, Line) and monotonic() - head.scheduled > self._max_lag_s
        if stream.makes_events and is_old:
            if self.is_full and stream.backlog.has_work:
                stream.give_up_oldest()  # we are behind again, with no room to put off more
                self._observers.notify("overload", "Still behind: the oldest lines become a gap.")
                return []
            if newest is not None and self._puts_off(stream, newest):
                return self._take(len(self.ahead))
            if self.more_wait and reads_on:
                return []
        if stream.backlog.has_work and (head is None or isinstance(head, SceneEnded)):
            stream.work_late()
            return []
        return self._take(LINES_AT_A_TIME)

    def _puts_off(self, stream: Stream, newest: Line) -> bool:
        """Have the stream put off all lines before this one, if it is fresh."""
        lag_s = newest.received - newest.scheduled
        if lag_s > self._max_lag_s * (CAUGHT_UP_SHARE if self.more_wait else 1):
            return False
        head = self.ahead[0]
        if isinstance(head, Line) and head.received == newest.received:
            return False  # the lines of one block come together, however well we keep up
        if not stream.put_off_below(newest.row):
            return False
        if len(stream.backlog.jumps) == 1:
            text = "fresh lines go first, and the older ones are examined in between"
            self._observers.notify("overload", f"Over {self._max_lag_s:g} s behind: {text}.")
        return True

    def _add(self, events: list[WireEvent]) -> Line | None:
        """Gives the last of these lines that is of the scene in hand."""
        newest = None
        self.ahead += events
        for event in events:
            if isinstance(event, SceneEnded):
                self._ends.append(event)
            elif isinstance(event, Line):
                self._ahead_bytes += size_of(event)
                if not self._ends:
                    newest = event
        return newest

    def _take(self, most: int) -> list[WireEvent]:
        """The next events. A scene's end comes alone."""
        taken: list[WireEvent] = []
        while self.ahead and len(taken) < most and not isinstance(self.ahead[0], SceneEnded):
            event = self.ahead.popleft()
            taken.append(event)
            if isinstance(event, Line):
                self._ahead_bytes -= size_of(event)
        if self.ahead and not taken:
            taken.append(self.ahead.popleft())
            self._ends.popleft()
        self.more_wait = len(taken) >= LINES_AT_A_TIME
        return taken
