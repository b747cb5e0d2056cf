"""The processor's end of the wire."""

import math
import operator
import time
from collections import deque
from contextlib import suppress
from typing import Self

import zmq

from streamer.endpoints import DEFAULT_ENDPOINT
from streamer.runtime.system import clock_identity, poller
from streamer.scene_info import MAX_LINE_BYTES
from streamer.wire import sockets
from streamer.wire.events import Notice, ReceiverCounters, WireEvent
from streamer.wire.keys import Keys
from streamer.wire.messages import MAX_CARRY_BYTES, TIMEOUT_S, Frame, MessageError, decode
from streamer.wire.monitor import Probe
from streamer.wire.receiver_protocol import ProcessorSide

_MAX_ERROR_CHARACTERS = 2000
# Plain integers: arithmetic on pyzmq's enums costs microseconds.
_DONTWAIT, _EVENTS, _READABLE = int(zmq.DONTWAIT), int(zmq.EVENTS), int(zmq.POLLIN)
_ENOUGH_FRAMES = 3  # to know that a message has too many


class Receiver:
    """Takes scenes from one sensor. It has no thread: nothing happens between calls of poll().

    poll() and close() belong to one thread; acknowledge() and wake() may be called from any.
    """

    def __init__(
        self,
        connect: str = DEFAULT_ENDPOINT,
        sensor_timeout_s: float = TIMEOUT_S,
        keys: Keys | None = None,
    ) -> None:
        self.endpoint = connect
        self._socket, self._monitor = sockets.connect(zmq.DEALER, connect, keys)
        self._side = ProcessorSide(
            self._transmit, time.monotonic, clock_identity(), sensor_timeout_s
        )
        self._acks: deque[tuple[str, int | None, str | None, bytes | None]] = deque()
        self._waker = sockets.Waker()
        self._woken = False
        self._probe: Probe | None = None
        self._denial: str | None = None
        # zmq_poll would ask every socket for its state twice a line, a system call each time.
        self._descriptors = self._socket.fileno(), self._monitor.socket.fileno()
        self._poller = poller([*self._descriptors, self._waker.fileno()])
        self._unsure = True  # input may be waiting of which the descriptor will not tell
        self._monitor.read()
        self._side.tick()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def counters(self) -> ReceiverCounters:
        """Lines taken, dropped and missing; messages refused."""
        return self._side.counters

    @property
    def clock_offset_s(self) -> float:
        """What is added to the sensor's times to put them on our clock."""
        return self._side.offset.seconds or 0.0

    @property
    def clock_offset_estimated(self) -> bool:
        """Whether the sensor has a clock of its own, so that the offset comes from round trips."""
        return self._side.offset.estimated

    def has_answered_since(self, instant: float) -> bool:
        """Whether the sensor has shown that it still served us after this time.monotonic()."""
        return self._side.answered >= instant

    def poll(self, timeout_s: float | None = None, max_messages: int = 64) -> list[WireEvent]:
        """The events of the messages that are ready; none after timeout_s or a wake()."""
        deadline = math.inf if timeout_s is None else time.monotonic() + timeout_s
        monitor, side = self._monitor, self._side
        data, news = self._descriptors
        while True:
            wait_s = 0.0
            if not (self._unsure or monitor.dropped):
                wait_s = max(0.0, min(side.due, deadline) - time.monotonic())
            ready = dict(self._poller.poll(wait_s * 1000))
            troubled = monitor.dropped or monitor.redial_at < math.inf
            looking = ready.pop(data, 0) or self._unsure or troubled
            heard = looking and self._read(max_messages)
            if troubled and not heard:
                self._mend_connection()  # only once all that the connection carried has been read
            if ready.pop(news, 0) or troubled:
                monitor.read()
            if ready:
                self._waker.clear()
            if self._acks:
                self._send_acks()
            if self._probe or (not heard and side.in_doubt):
                self._look_for_life()
            if time.monotonic() >= side.due:
                side.tick()
            events = side.events.copy()
            side.events.clear()
            if monitor.denial != self._denial:
                self._denial = monitor.denial
                events += [Notice("denied", monitor.denial)] if monitor.denial else []
            if self._woken:
                self._woken = False
                return events
            if events or time.monotonic() >= deadline:
                return events

    def acknowledge(
        self,
        scene_id: str,
        through_row: int | None = None,
        error: str | None = None,
        carry: bytes | None = None,
    ) -> None:
        """Say that an ended scene is written, or that the rows below through_row are.

        error says why they never will be. carry comes back with the sensor's later start messages.
        The acknowledgement leaves during poll() or close().
        """
        if carry is not None and len(carry) > MAX_CARRY_BYTES:
            raise ValueError(f"A carry may have at most {MAX_CARRY_BYTES} bytes.")
        if through_row is not None:
            through_row = operator.index(through_row)
        if error is not None:  # a path in it may hold bytes that are not UTF-8
            error = error[:_MAX_ERROR_CHARACTERS].encode(errors="replace").decode()
        self._acks.append((scene_id, through_row, error, carry))
        self._waker.wake()

    def wake(self) -> None:
        """Make the present or the next poll() return. Safe in a signal handler."""
        self._woken = True
        self._waker.wake()

    def close(self) -> None:
        """Send the last acknowledgements and free the sensor for another processor."""
        if self._socket.closed:
            return
        self._send_acks()
        if self._side.say_goodbye():
            self._await_farewell()
        sockets.close(self._socket)
        self._waker.close()

    def _await_farewell(self) -> None:
        # Closing while lines still arrive resets the connection, which can discard those
        # acknowledgements; so read on until the sensor shows that it has them.
        deadline = time.monotonic() + 1.0
        sources = [(self._socket, zmq.POLLIN), (self._monitor.socket, zmq.POLLIN)]
        while (left_s := deadline - time.monotonic()) > 0:
            ready = dict(zmq.zmq_poll(sources, math.ceil(left_s * 1000)))
            if self._monitor.socket in ready:
                self._monitor.read()
            if self._monitor.dropped or (self._socket in ready and _is_goodbye(self._next())):
                return

    def _next(self) -> list[Frame]:
        frames: list[Frame] = []
        while True:
            frame = self._socket.recv(_DONTWAIT, False)
            if len(frames) < _ENOUGH_FRAMES:
                frames.append(frame.buffer)
            if not frame.more:
                return frames

    def _read(self, max_messages: int) -> bool:
        """Take the messages that are ready; False if there was none."""
        count, state = 0, self._socket.get
        # A signal nearly always means a message, and asking first would cost a system call.
        more = not self._unsure or state(_EVENTS) & _READABLE  # type: ignore[operator]
        while more and count < max_messages:
            try:
                frames = self._next()
            except zmq.Again:
                pass
            else:
                self._side.receive(frames, time.monotonic())
                count += 1
            more = state(_EVENTS) & _READABLE  # type: ignore[operator]
        self._unsure = bool(more)
        return count > 0

    def _mend_connection(self) -> None:
        if self._monitor.dropped:
            self._monitor.dropped = False
            self._side.disconnected()
        if self._monitor.redial():
            self._side.refuse(
                f"the peer sent a frame of over {MAX_LINE_BYTES} bytes or is not a sensor"
            )

    def _look_for_life(self) -> None:
        self._probe = self._probe or Probe(self._socket.context, self.endpoint)
        if self._side.in_doubt and self._probe.was_greeted():
            self._side.note_sensor_runs()
        if not self._side.in_doubt:
            self._probe.close()
            self._probe = None

    def _send_acks(self) -> None:
        while self._acks:
            self._side.acknowledge(*self._acks.popleft())

    def _transmit(self, header: bytes, payload: Frame | None) -> None:
        self._unsure = True  # sending may use up the descriptor's signal
        with suppress(zmq.Again):
            frames = [header] if payload is None else [header, payload]
            self._socket.send_multipart(frames, zmq.DONTWAIT)


def _is_goodbye(frames: list[Frame]) -> bool:
    try:
        return decode(frames)[0] == "goodbye"
    except MessageError:
        return False
