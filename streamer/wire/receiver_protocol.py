"""The processor's half of the protocol, without sockets or threads."""

import math
import os
from collections.abc import Callable, Sequence

from streamer.wire import headers, messages
from streamer.wire.assembly import Assembly, SceneRecord
from streamer.wire.clock import ClockOffset
from streamer.wire.events import TAKEN_OVER, Notice, ReceiverCounters, WireEvent
from streamer.wire.messages import (
    BLOCK,
    HEARTBEAT_S,
    REFERENCE,
    TIMEOUT_S,
    Frame,
    Header,
    MessageError,
    checked,
)

REORDER_GRACE_S = 0.2
_MAX_DEFERRED = 16
_NOTICES_PER_S = 10


class ProcessorSide:
    """Keeps the link to a sensor alive and turns its messages into events.

    transmit(header, payload) may lose a message: each one is repeated until it has had its effect.
    """

    def __init__(
        self,
        transmit: Callable[[bytes, Frame | None], None],
        clock: Callable[[], float],
        clock_id: str,
        timeout_s: float = TIMEOUT_S,
    ) -> None:
        self.counters = ReceiverCounters()
        self.offset = ClockOffset(shared=True)
        self.events: list[WireEvent] = []  # for the caller to take, and clear
        self.due = -math.inf  # when tick has something to do
        self.answered = -math.inf  # when we sent the latest hello that the sensor has answered
        self._assembly = Assembly(self.events, self.counters, self.refuse)
        self._transmit = transmit
        self._clock = clock
        self._clock_id = clock_id
        self._timeout_s = timeout_s
        self._processor_id = os.urandom(8).hex()
        self._sensor_id: str | None = None
        self._link: int | None = None
        self._linked = False
        self._confirmed = False  # our hellos name the link, which lets the sensor's lines flow
        self._resume = 0
        self._overflowed = 0
        self._plain = False  # the peer sends scenes and does not listen
        self._told_busy = False
        self._silent_s = 0.0
        self._told_quiet = False
        self._dropped = False  # the connection has closed since the last message
        self._ticked = clock()
        self._next_hello = -math.inf
        self._grace_ends = math.inf
        self._deferred: list[tuple[Sequence[Frame], float]] = []
        self._notice_window = (-math.inf, 0)

    @property
    def in_doubt(self) -> bool:
        """Whether the sensor will soon count as gone, although its connection stands."""
        return self._silent_s > self._timeout_s / 2 and self._linked and not self._dropped

    def note_sensor_runs(self) -> None:
        """Note a sign of life that is no message."""
        self._silent_s = 0.0
        if not self._told_quiet:
            self._told_quiet = True
            text = "The sensor does not answer, but its process runs. Waiting for it."
            self.events.append(Notice("quiet", text))

    def receive(self, frames: Sequence[Frame], now: float) -> None:
        """Act on a message that was read at this time."""
        self._silent_s, self._ticked = 0.0, now
        self._told_quiet = self._dropped = False
        try:
            kind, header, payload = messages.decode(frames)
            scene = self._assembly.open
            link = header.get("link")
            is_current = self._plain if link is None else self._linked and link == self._link
            if kind == "line" and is_current and scene is not None:
                offset_s = None if link is None else self.offset.seconds
                if self._assembly.take_expected(scene, header, payload, now, offset_s):
                    if link is not None:
                        self._resume = scene.next_seq
                    return
            self.due = -math.inf
            if scene and scene.ending and header.get("scene") != scene.scene_id:
                self._deferred.append((frames, now))
                if len(self._deferred) >= _MAX_DEFERRED:
                    self._assembly.close()
            elif kind in ("line", BLOCK, "start", "end", REFERENCE):
                self._on_data(kind, header, payload, now)
            elif kind == "heartbeat":
                self._on_heartbeat(checked(headers.Heartbeat, header), now)
            elif kind == "busy":
                self._on_busy()
            elif kind == "goodbye":
                self._on_goodbye(checked(headers.Goodbye, header))
            else:
                raise MessageError(f"its type {kind[:40]!r} is unknown")
        except MessageError as error:
            self.refuse(str(error))
        if self._deferred:
            self._take_up_deferred()

    def refuse(self, cause: str) -> None:
        """Count a malformed message, and say so unless there is a flood of them."""
        self.counters.malformed += 1
        now = self._clock()
        began, count = self._notice_window
        self._notice_window = (now, 1) if now - began >= 1 else (began, count + 1)
        if self._notice_window[1] <= _NOTICES_PER_S:
            self.events.append(Notice("refused", f"Refused a message: {cause}."))

    def disconnected(self) -> None:
        """Note that the connection closed and all it carried has been read."""
        self._plain, self._dropped = False, True
        self._next_hello = self.due = -math.inf

    def tick(self) -> None:
        """Do what is due."""
        now = self._clock()
        # A long pause of our own, as in a suspended process, says nothing about the sensor.
        self._silent_s += min(now - self._ticked, 2 * HEARTBEAT_S)
        self._ticked = now
        scene = self._assembly.open
        if self._plain:
            self._silent_s = 0.0  # it has no heartbeat, so it lives as long as its connection
        if scene and scene.ending:
            if now >= self._grace_ends:
                self._assembly.close()
                self._take_up_deferred()
        elif self._silent_s > self._timeout_s and (self._linked or scene):
            text = f"The sensor has been silent for {self._timeout_s:g} s."
            self.events.append(Notice("gone", text))
            self._unlink("the sensor fell silent")
        if now >= self._next_hello:
            self._hello()
        self.due = self._next_hello
        if self._assembly.open and self._assembly.open.ending:
            self.due = min(self.due, self._grace_ends)

    def acknowledge(
        self, scene_id: str, through_row: int | None, error: str | None, carry: bytes | None
    ) -> None:
        """Tell the sensor that a scene, or its rows below through_row, need not be kept."""
        record = self._assembly.records.get(scene_id)
        if record is None:
            return
        if through_row is not None:
            if through_row < record.through_row:
                carry = None  # a replay begins at the later row, and needs that row's
            record.through_row = max(record.through_row, through_row)
        elif record.ended or error is not None:
            record.done = True
        else:
            return  # only a part was written, and the sensor has the rest
        record.error = record.error or error
        if carry is not None:
            for other in self._assembly.records.values():
                other.carry = None  # only the latest is of use, and they are large
            record.carry = carry
        self._send_ack(scene_id, record)

    def say_goodbye(self) -> bool:
        """Free the sensor for the next processor; False if there is none to tell."""
        if self._linked:
            self._transmit(messages.encode("goodbye"), None)
        return self._linked

    def _on_data(self, kind: str, header: Header, payload: Frame | None, now: float) -> None:
        link, seq, offset_s = header.get("link"), None, None
        if link is not None:
            if not self._linked or link != self._link:
                return  # from a link that we gave up; it will come again
            if kind != REFERENCE:  # which stands outside the sequence, as each link repeats it
                seq, offset_s = messages.number_of(header), self.offset.seconds
                self._resume = seq + 1
        elif not self._plain:
            if self._linked:
                self._unlink("another sensor took over")
            self._plain = True
            self.events.append(Notice("connected", "A sensor without replay is connected."))
        if kind in ("line", BLOCK):
            count = self._assembly.lines(header, payload, seq, now, offset_s)
            if seq is not None:
                self._resume = seq + count
        elif kind == "start":
            self._assembly.start(header, payload, seq)
        elif kind == REFERENCE:
            self._assembly.reference(header, payload)
        else:
            end = checked(headers.End, header)
            self._note_overflow(end.overflowed)
            self._grace_ends = now + REORDER_GRACE_S
            self._assembly.end(end, seq)

    def _on_heartbeat(self, beat: headers.Heartbeat, now: float) -> None:
        sensor_id, link = beat.sensor, beat.link
        self._plain = False
        if sensor_id != self._sensor_id:
            self._assembly.close("the sensor restarted")
            self._sensor_id, self._link, self._linked = sensor_id, None, False
            self._resume = self._overflowed = 0
            self.offset = ClockOffset(shared=beat.clock == self._clock_id)
        if beat.echo is not None and beat.time is not None:
            self.answered = beat.echo
            self.offset.add_round_trip(beat.echo, beat.time, now)
        if link != self._link:
            if self._assembly.open and self._assembly.open.start_seq is None:
                self._assembly.close("another sensor took over")
            self.events.append(Notice("connected", "The sensor is connected."))
            self._link, self._linked, self._told_busy = link, True, False
            self._confirmed = False
        self._note_overflow(beat.overflowed)
        # A replay must wait for lost acknowledgements, or written rows would count as overflow.
        if not self._repeat_acks(beat.held or {}) and self._linked and not self._confirmed:
            self._confirmed = True
            self._hello()

    def _repeat_acks(self, held: dict[str, int]) -> bool:
        repeated = False
        for scene_id, first_row in held.items():
            record = self._assembly.records.get(scene_id)
            if record is None:
                continue
            if (record.done and record.ended) or record.through_row > first_row:
                self._send_ack(scene_id, record)
                repeated = True
        return repeated

    def _on_busy(self) -> None:
        self._unlink(TAKEN_OVER)
        if not self._told_busy:
            self._told_busy = True
            self.events.append(Notice("busy", "The sensor already serves another processor."))

    def _on_goodbye(self, goodbye: headers.Goodbye) -> None:
        if not (self._linked or self._plain):
            return  # the answer to our answer
        self._note_overflow(goodbye.overflowed)
        self._assembly.close("the sensor closed")
        self.say_goodbye()
        self._linked = False
        self.events.append(Notice("goodbye", "The sensor has closed."))

    def _unlink(self, reason: str) -> None:
        scene = self._assembly.open
        if scene and scene.start_seq is not None:
            self._resume = scene.start_seq
        self._assembly.close(reason, resumable=True)
        self._linked = False

    def _note_overflow(self, total: int | None) -> None:
        if total is not None and total > self._overflowed:
            self.counters.overflowed += total - self._overflowed
            self._overflowed = total
            self.events.append(Notice("gap", f"The sensor's buffer has lost {total} lines."))

    def _take_up_deferred(self) -> None:
        if not (self._assembly.open and self._assembly.open.ending):
            deferred, self._deferred = self._deferred, []
            for frames, received in deferred:
                self.receive(frames, received)

    def _hello(self) -> None:
        now = self._clock()
        self._next_hello = now + HEARTBEAT_S
        # Closing a TCP socket that has unread input resets it, and discards its unsent lines.
        if self._plain:
            return
        header = messages.encode(
            "hello",
            processor=self._processor_id,
            time=now,
            sensor=self._sensor_id,
            link=self._link if self._confirmed or not self._linked else None,
            resume=self._resume if self._linked else None,
            accepts=[BLOCK, REFERENCE],
        )
        self._transmit(header, None)

    def _send_ack(self, scene_id: str, record: SceneRecord) -> None:
        if self._linked:
            header = messages.encode(
                "ack",
                scene=scene_id,
                through_row=record.through_row,
                done=record.done and record.ended,
                error=record.error,
            )
            self._transmit(header, record.carry)
