"""The camera's end of the wire."""

import operator
import selectors
import threading
from collections.abc import Callable, Mapping, Sequence
from time import monotonic
from typing import Any, Self

import numpy as np
import zmq
from numpy.typing import ArrayLike, DTypeLike

from streamer.endpoints import DEFAULT_ENDPOINT
from streamer.errors import InputError, StreamerError
from streamer.runtime.system import clock_identity, wait_for
from streamer.scene_info import SceneInfo
from streamer.wire import messages, outgoing, sockets
from streamer.wire.backlog import HeldScene, SenderCounters
from streamer.wire.headers import MAX_COUNT, Description
from streamer.wire.keys import Keys
from streamer.wire.sender_protocol import SendResult, SensorSide

DEFAULT_BUFFER_BYTES = 512 * 2**20

# Plain integers: arithmetic on pyzmq's enums costs microseconds.
_LAST = int(zmq.DONTWAIT)
_MORE = int(zmq.DONTWAIT | zmq.SNDMORE)
# Lending ZeroMQ a line means a frame object, and waking pyzmq's thread when it is given back.
_LEND_FROM_BYTES = 2**19


class Sender:
    """Feeds a processor. Sending never waits for it, and lines are kept until it has written them.

    A line leaves on the caller's thread. A background thread answers the processor and replays.
    """

    def __init__(
        self,
        bind: str = DEFAULT_ENDPOINT,
        buffer_bytes: int = DEFAULT_BUFFER_BYTES,
        keys: Keys | None = None,
        *,
        insecure: bool = False,
    ) -> None:
        """Binding beyond this machine needs keys, or else insecure=True."""
        if buffer_bytes <= 0:
            raise InputError(f"The buffer must have a positive size, not {buffer_bytes} bytes.")
        self._socket = sockets.bind(
            zmq.ROUTER,
            bind,
            keys,
            insecure,
            max_frame_bytes=messages.MAX_CARRY_BYTES,
            router_mandatory=1,  # report a full queue or a lost peer instead of dropping
        )
        # pyzmq's wrapper around it only adds options that we do not use.
        self._send_frame: Callable[..., object] = super(zmq.Socket, self._socket).send
        self.endpoint: str = self._socket.getsockopt_string(zmq.LAST_ENDPOINT)
        self._side = SensorSide(self._transmit, buffer_bytes, monotonic, clock_identity())
        # ZeroMQ lets a socket change threads across a memory barrier, which this lock provides.
        self._lock = threading.RLock()
        self._changed = threading.Condition(self._lock)
        self._scene: HeldScene | None = None
        self._lines = outgoing.LineMaker(SceneInfo("", None, 0, 0, "uint8"), None, 0)
        self._closed = False
        self._torn = False
        self._crash: Exception | None = None
        self._waker = sockets.Waker()
        self._selector = selectors.DefaultSelector()
        self._selector.register(self._socket.fileno(), selectors.EVENT_READ)
        self._selector.register(self._waker, selectors.EVENT_READ)
        self._thread = threading.Thread(target=self._serve, name="wire-sender", daemon=True)
        self._thread.start()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def counters(self) -> SenderCounters:
        """Lines sent, replayed and overflowed; scenes acknowledged and failed."""
        return self._side.counters

    @property
    def failures(self) -> list[tuple[str, str]]:
        """The name and the error of each recent scene that failed."""
        with self._lock:
            return list(self._side.failures)

    def wait_for_processor(self, timeout_s: float | None = None) -> bool:
        """Wait until a processor takes lines; False after the timeout."""
        return self._wait(lambda: self._side.connected, timeout_s)

    def wait_sent(self, timeout_s: float | None = None) -> bool:
        """Wait until no line is waiting to leave, for a source that can wait; False on timeout."""
        return self._wait(lambda: self._side.backlog.upcoming() is None, timeout_s)

    def wait_acknowledged(self, timeout_s: float | None = None) -> bool:
        """Wait until each ended scene is written or among the failures; False on timeout."""
        held = self._side.backlog.scenes.values()
        return self._wait(lambda: all(scene.end is None for scene in held), timeout_s)

    def start_scene(
        self,
        name: str,
        *,
        samples: int,
        bands: int,
        dtype: DTypeLike,
        lines: int | None = None,
        line_period_s: float | None = None,
        budget_s: float | None = None,
        origin: int | None = None,
        **details: Any,
    ) -> str:
        """Begin a scene and return its id. details are further fields of SceneInfo.

        Without lines, the scene lasts until end_scene(), which need never come. Such a
        stream begins at the row of its first line, or at origin if that is given.
        """
        try:
            info = SceneInfo(name, lines, samples, bands, np.dtype(dtype).name, **details)
            fields = messages.describe_scene(info, line_period_s, budget_s)
            if origin is not None:
                fields["origin"] = origin = operator.index(origin)
                if not 0 <= origin < (1 if lines else MAX_COUNT):
                    raise messages.MessageError(f"it cannot begin at row {origin}")
        except (messages.MessageError, TypeError) as error:
            raise InputError(f"Cannot send scene {name!r}: {error}.") from None
        with self._lock:
            self._check_usable()
            if self._scene is not None:
                raise InputError("A scene is still open: call end_scene() first.")
            info = messages.checked(Description, fields).info()
            self._lines = outgoing.LineMaker(info, fields["line_period_s"], origin or 0)
            self._scene = self._side.start_scene(fields)
            self._hand_over()
            return self._scene.scene_id

    def send_line(
        self,
        pixels: ArrayLike,
        row: int | None = None,
        acquired: float | None = None,
        *,
        copy: bool = True,
        time: float | None = None,
        meta: Mapping[str, Any] | None = None,
    ) -> None:
        """Send (samples, bands) pixels as a row, by default the one after the highest so far.

        acquired is the scheduled acquisition time on time.monotonic(), by default now. time is that
        moment in Unix seconds, by default from this machine's clock. meta holds a few numbers or
        short texts that travel with the line. With copy=False the pixels must not change until
        their scene is acknowledged.
        """
        acquired = monotonic() if acquired is None else float(acquired)
        with self._lock:
            scene = self._open_scene()
            line = self._lines.line(pixels, row, acquired, time, meta, copy)
            # No look for input, a system call: the thread finds it within a heartbeat at worst.
            if self._side.send_line(scene, line):
                self._waker.wake()

    def send_lines(
        self,
        block: ArrayLike,
        row: int | None = None,
        acquired: ArrayLike | None = None,
        *,
        copy: bool = True,
        time: ArrayLike | None = None,
        meta: Sequence[Mapping[str, Any] | None] | None = None,
    ) -> None:
        """Send (lines, samples, bands) pixels in one message, as consecutive rows from row.

        As send_line, but acquired, time and meta have an item for each line. By default the last
        line was acquired now, and each other one a line period before the next.
        """
        now = monotonic()
        with self._lock:
            scene = self._open_scene()
            for part in self._lines.blocks(block, row, acquired, now, time, meta, copy):
                if self._side.send_line(scene, part):
                    self._waker.wake()

    def send_references(
        self,
        dark: ArrayLike | None = None,
        white: ArrayLike | None = None,
        row: int | None = None,
    ) -> None:
        """Have the processor use new references from a row on, by default the next.

        Each is (samples, bands) in raw counts, or (frames, samples, bands) to be averaged.
        """
        with self._lock:
            scene = self._open_scene()
            try:
                self._side.send_references(scene, self._lines.references(dark, white, row))
            except messages.MessageError as error:
                raise InputError(f"Cannot send references: {error}.") from None
            self._hand_over()

    def end_scene(self, lines: int | None = None) -> None:
        """End the scene, of which the sensor acquired this many lines; unsent ones count as lost.

        By default that is the number announced, or else the highest row plus one. Fewer than were
        announced mark the scene as cut short.
        """
        with self._lock:
            scene = self._open_scene()
            announced = scene.start["lines"]
            lines = (announced or self._lines.next_row) if lines is None else operator.index(lines)
            if lines < self._lines.next_row:
                lines += self._lines.shift  # it is the caller's counter, which has begun again
            if not self._lines.next_row <= lines <= (announced or MAX_COUNT):
                raise InputError(f"Scene {scene.start['name']!r} cannot end with {lines} lines.")
            self._end(scene, lines, complete=lines >= (announced or 0))

    def close(self, linger_s: float = 2.0) -> None:
        """Cut an open scene short and say goodbye, waiting up to linger_s for that to be read.

        Whatever is not acknowledged by then is forgotten: call wait_acknowledged() first.
        """
        with self._lock:
            if self._closed:
                return
        try:
            if self._crash is None:
                self._take_leave(monotonic() + linger_s)
        finally:
            with self._lock:
                self._closed = True
                backlog = self._side.backlog
                self.counters.unsent = sum(map(backlog.unsent, backlog.scenes.values()))
                self._changed.notify_all()
            self._waker.wake()
            self._thread.join()
            self._selector.close()
            self._waker.close()
            sockets.close(self._socket)

    def _take_leave(self, deadline: float) -> None:
        side = self._side
        with self._lock:
            if scene := self._scene:
                self._end(scene, self._lines.next_row, self._lines.next_row == scene.start["lines"])

        def said_goodbye() -> bool:
            return not side.connected or (side.backlog.upcoming() is None and side.say_goodbye())

        if self._wait(said_goodbye, deadline - monotonic()):
            self._waker.wake()
            self._wait(lambda: not side.connected, deadline - monotonic())

    def _end(self, scene: HeldScene, lines: int, complete: bool) -> None:
        self._scene = None
        self._side.end_scene(scene, lines, complete)
        self._hand_over()

    def _open_scene(self) -> HeldScene:
        if self._scene is None or self._closed or self._crash:
            self._check_usable()
            raise InputError("No scene is open: call start_scene() first.")
        return self._scene

    def _check_usable(self) -> None:
        if self._crash is not None:
            raise StreamerError(f"The sender's thread failed: {self._crash!r}.") from self._crash
        if self._closed:
            raise StreamerError("The sender is closed.")

    def _wait(self, condition: Callable[[], bool], timeout_s: float | None) -> bool:
        def reached() -> bool:
            if condition():
                return True
            self._check_usable()
            return False

        with self._lock:
            return wait_for(self._changed, reached, timeout_s)

    def _hand_over(self) -> None:
        # The socket's descriptor signals edges only, and our send may have consumed one.
        if sockets.has_input(self._socket) or self._side.has_unsent:
            self._waker.wake()

    def _serve(self) -> None:
        try:
            while True:
                with self._lock:
                    if self._closed:
                        return
                    wait_s = self._serve_once()
                    self._changed.notify_all()
                if self._selector.select(wait_s):
                    self._waker.clear()
        except Exception as error:
            with self._lock:
                self._crash = error
                self._changed.notify_all()

    def _serve_once(self) -> float:
        side = self._side
        for _ in range(sockets.QUEUED_MESSAGES):
            if not sockets.has_input(self._socket):
                break
            route, *frames = self._socket.recv_multipart()
            side.receive(route, frames)
        side.tick()
        if side.pump() or sockets.has_input(self._socket):
            return 0.0
        return 0.005 if side.has_unsent else messages.HEARTBEAT_S

    def _transmit(self, route: bytes, header: bytes, payload: messages.Frame | None) -> SendResult:
        send = self._send_frame
        if self._torn:  # Ctrl-C came between two frames; end that message, or it swallows this one
            send(b"", _LAST)
        self._torn = True
        try:
            send(route, _MORE)  # the only frame that can be turned down
        except zmq.ZMQError as error:
            if error.errno not in (zmq.EAGAIN, zmq.EHOSTUNREACH):
                raise
            self._torn = False
            return SendResult.FULL if error.errno == zmq.EAGAIN else SendResult.GONE
        if payload is None:
            send(header, _LAST)
        else:
            send(header, _MORE)
            send(payload, _LAST, len(payload) < _LEND_FROM_BYTES)
        self._torn = False
        return SendResult.QUEUED


def usable_endpoint(bind: str, keys: Keys | None = None, insecure: bool = False) -> str:
    """The endpoint with any wildcard port filled in; InputError if it cannot be bound."""
    with Sender(bind, keys=keys, insecure=insecure) as sender:
        return sender.endpoint
