"""The sensor's half of the protocol, without sockets or threads."""

import logging
import math
import os
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from itertools import islice

import msgpack

from streamer.wire import headers, messages
from streamer.wire.backlog import (
    MAX_HELD_SCENES,
    Backlog,
    Held,
    HeldBlock,
    HeldReference,
    HeldScene,
    SenderCounters,
)
from streamer.wire.messages import (
    BLOCK,
    HEARTBEAT_S,
    MAX_REFERENCES,
    REFERENCE,
    TIMEOUT_S,
    VERSION,
    Frame,
    Header,
    MessageError,
    checked,
)

log = logging.getLogger(__name__)

_BURST = 16  # messages in one pump(), so that a replay never keeps the camera's thread long
_FREED_PER_TICK_BYTES = 2**21
_WARN_AT = 0.8  # of the buffer
_WARN_EVERY_S = 600.0
_NO_REFERENCES = "the processor is too old to take references, and goes on with its own"


class SendResult(Enum):
    """What became of a message handed to the transport."""

    QUEUED = auto()
    FULL = auto()
    GONE = auto()


Transmit = Callable[[bytes, bytes, Frame | None], SendResult]  # route, header, payload


@dataclass
class _Peer:
    route: bytes
    processor_id: str
    link: int
    heard: float
    streaming: bool = False  # it has named the link and where to resume
    accepts: Sequence[str] = ()  # types of message beyond those of the first release


class SensorSide:
    """Serves one processor at a time from the backlog."""

    def __init__(
        self, transmit: Transmit, buffer_bytes: int, clock: Callable[[], float], clock_id: str
    ) -> None:
        self.counters = SenderCounters()
        self.backlog = Backlog(buffer_bytes, self.counters)
        self.failures: deque[tuple[str, str]] = deque(maxlen=MAX_HELD_SCENES)
        self._transmit = transmit
        self._pack = msgpack.Packer().pack  # making a packer costs more than using it
        self._clock = clock
        self._clock_id = clock_id
        self._sensor_id = os.urandom(8).hex()
        self._scenes_started = 0
        self._links_made = 0
        self._peer: _Peer | None = None
        self._latest_route: bytes | None = None
        self._waiting_since: dict[str, float] = {}
        self._refused: deque[str] = deque(maxlen=64)
        self._highest_sent = -1
        self._next_heartbeat = 0.0
        self._carry: bytes | None = None
        self._carry_seq = -1
        self._lost_told = 0
        self._warned: dict[str, float] = {}

    @property
    def connected(self) -> bool:
        """Whether a processor is taking lines."""
        return self._peer is not None and self._peer.streaming

    @property
    def has_unsent(self) -> bool:
        """Whether a processor is taking lines and a message is waiting to leave."""
        return self.backlog.upcoming() is not None and self.connected

    def start_scene(self, fields: Header) -> HeldScene:
        """Begin a scene described by messages.describe_scene."""
        if len(self.backlog.scenes) >= MAX_HELD_SCENES:
            oldest = next(iter(self.backlog.scenes.values()))
            self._fail(oldest, f"{MAX_HELD_SCENES} later scenes began before it was acknowledged")
            self.backlog.abandon(oldest)
        self._scenes_started += 1
        scene = self.backlog.start(f"{self._sensor_id}-{self._scenes_started}", fields)
        scene.first_row = fields.get("origin", 0)
        self.pump()
        return scene

    def send_line(self, scene: HeldScene, line: Held) -> bool:
        """Hold a line or a block, and send it unless older ones are waiting. Gives has_unsent."""
        backlog, line.handed_over = self.backlog, self._clock()
        backlog.add_line(scene, line)
        if backlog.cursor == scene.last_seq + 1 - line.size and self.connected:
            self._send_held(scene, scene.last_seq)
        if waiting := backlog.cursor <= scene.last_seq:
            self.pump(2 * line.size)
        if backlog.held_bytes > _WARN_AT * backlog.capacity_bytes:
            self._warn_of_loss(waiting)
        backlog.make_room(line)
        return waiting and self.has_unsent

    def send_references(self, scene: HeldScene, references: Sequence[HeldReference]) -> None:
        """Hold references, which leave ahead of the scene's next line, or now if they can."""
        if self._peer is not None and REFERENCE not in self._peer.accepts:
            raise MessageError(_NO_REFERENCES)
        if scene.lines:  # the oldest few, as they may be out of order
            scene.forget_references(min(line.row for line in islice(scene.lines.values(), 16)))
        if len(scene.references) + len(references) > MAX_REFERENCES:
            raise MessageError(f"at most {MAX_REFERENCES} references can be held for a replay")
        scene.references += references
        scene.references_link = None
        if self.connected and self.backlog.cursor > scene.start_seq:
            self._tell_references(scene)

    def end_scene(self, scene: HeldScene, lines: int, complete: bool) -> None:
        """End a scene of which the sensor acquired this many lines."""
        self.backlog.end(scene, {"lines": lines, "complete": complete})
        self.pump()

    def pump(self, limit: int = _BURST) -> bool:
        """Send what the transport will take; True if it stopped only because of the limit."""
        for _ in range(limit):
            if not self.connected or (upcoming := self.backlog.upcoming()) is None:
                return False
            if not self._send_held(*upcoming):
                return False
        return True

    def tick(self) -> None:
        """Free some memory, and send a heartbeat if one is due."""
        self.backlog.free(_FREED_PER_TICK_BYTES)
        if self._clock() >= self._next_heartbeat:
            self._heartbeat()

    def say_goodbye(self) -> bool:
        """Tell the processor that nothing follows; False if that must be tried again."""
        return self._send(messages.encode("goodbye", overflowed=self.counters.overflowed))

    def receive(self, route: bytes, frames: Sequence[Frame]) -> None:
        """Act on a message from the connection named by route."""
        try:
            kind, header, payload = messages.decode(frames)
            if kind == "hello":
                self._on_hello(route, checked(headers.Hello, header))
            elif kind not in ("ack", "goodbye"):
                raise MessageError("unknown message type")
            elif route != self._latest_route:  # its last words may be read after it has gone
                return
            elif kind == "ack":
                self._on_ack(checked(headers.Ack, header), payload)
            else:
                self.say_goodbye()
                self._peer = None
        except MessageError:
            self.counters.malformed += 1

    def _on_hello(self, route: bytes, hello: headers.Hello) -> None:
        processor_id, resume = hello.processor, hello.resume
        if not self._admits(route, processor_id):
            return
        peer = self._peer
        if peer is None or (peer.route, peer.processor_id) != (route, processor_id):
            peer = self._new_link(route, processor_id)
        elif (hello.sensor, hello.link) == (self._sensor_id, peer.link):
            if resume is None:
                peer = self._new_link(route, processor_id)
            elif not peer.streaming:
                peer.streaming = True
                self.backlog.rewind(resume)
        peer.heard, peer.accepts = self._clock(), hello.accepts or ()
        self._heartbeat(hello.time)

    def _new_link(self, route: bytes, processor_id: str) -> _Peer:
        # Lines wait until the processor repeats the link's number. By then it has read all that
        # survived of the previous link, so the place it resumes from is exact.
        self._links_made += 1
        self._waiting_since.clear()
        self._latest_route = route
        self._peer = _Peer(route, processor_id, self._links_made, self._clock())
        return self._peer

    def _admits(self, route: bytes, processor_id: str) -> bool:
        if self._peer is None or self._peer.processor_id == processor_id:
            return True
        self._heartbeat()  # finds out whether the present processor's connection still exists
        now = self._clock()
        if self._peer is None or now - self._peer.heard > TIMEOUT_S:
            return True
        if len(self._waiting_since) > 64:
            self._waiting_since.clear()
        # Only a sign of life after the newcomer appeared proves that this is not a restart.
        if self._peer.heard > self._waiting_since.setdefault(processor_id, now):
            self._transmit(route, messages.encode("busy"), None)
            if processor_id not in self._refused:
                self._refused.append(processor_id)
                self.counters.processors_refused += 1
        return False

    def _on_ack(self, ack: headers.Ack, carry: Frame | None) -> None:
        scene, through_row = self.backlog.scenes.get(ack.scene), ack.through_row or 0
        if scene is None:
            return
        if ack.error is not None:
            self._fail(scene, ack.error)
        if carry is not None and scene.start_seq >= self._carry_seq:
            self._carry, self._carry_seq = bytes(carry), scene.start_seq
        if ack.done is True and scene.end is not None:
            self.backlog.release(scene)
            self.counters.scenes_acknowledged += not scene.failed
        elif through_row > scene.first_row:
            self.backlog.release_rows(scene, through_row)

    def _fail(self, scene: HeldScene, error: str) -> None:
        if not scene.failed:
            scene.failed = True
            self.counters.scenes_failed += 1
            self.failures.append((scene.start["name"], error))

    def _heartbeat(self, asked: float | None = None) -> None:
        now = self._clock()
        self._next_heartbeat = now + 2 * HEARTBEAT_S  # answers to hellos usually make it needless
        if self._peer is None:
            return
        oldest = islice(self.backlog.scenes.values(), 16)
        header = messages.encode(
            "heartbeat",
            sensor=self._sensor_id,
            link=self._peer.link,
            clock=self._clock_id,
            time=now,
            echo=asked,
            overflowed=self.counters.overflowed,
            held={scene.scene_id: scene.first_row for scene in oldest},
        )
        self._send(header)

    def _warn_of_loss(self, waiting: bool) -> None:
        if self.counters.overflowed > self._lost_told:
            text = "is full, and lines have been lost"
        elif waiting:
            text = "is nearly full of lines that no processor is taking: the oldest will be lost"
        else:
            text = (
                "is nearly full of lines that are not yet written: from now on a restart of the "
                "processor may lose lines. Give it more memory, or the processor --scene-lines"
            )
        if self._warn(
            f"the sender's buffer of {self.backlog.capacity_bytes / 2**20:.4g} MiB {text}"
        ):
            self._lost_told = self.counters.overflowed

    def _warn(self, text: str) -> bool:
        now = self._clock()
        if due := now >= self._warned.get(text, -math.inf) + _WARN_EVERY_S:
            self._warned[text] = now
            log.warning("%s", text)
        return due

    def _tell_references(self, scene: HeldScene) -> bool:
        """Send those that this link has not carried; False if that must be tried again."""
        assert self._peer is not None
        link = self._peer.link
        if REFERENCE not in self._peer.accepts:
            self._fail(scene, _NO_REFERENCES)
            self._warn(_NO_REFERENCES)
        else:
            for each in (each for each in scene.references if each.link != link):
                fields = {"scene": scene.scene_id, "kind": each.kind, "row": each.row}
                fields |= {"type": REFERENCE, "link": link, "replayed": each.link is not None}
                if not self._send(self._pack({"v": VERSION, **fields}), each.counts):
                    return False
                each.link = link
        scene.references_link = link
        return True

    def _due_part(self, block: HeldBlock, last_seq: int) -> tuple[Held, int]:
        """What of a block leaves next, and its first number: all new lines, or all replayed."""
        assert self._peer is not None
        first_seq = last_seq + 1 - block.size
        start, stop = max(0, self.backlog.cursor - first_seq), block.size
        if BLOCK not in self._peer.accepts:
            stop = start + 1
        elif first_seq + start <= self._highest_sent < last_seq:
            stop = self._highest_sent + 1 - first_seq
        return block if stop - start == block.size > 1 else block.part(
            start, stop
        ), first_seq + start

    def _send_held(self, scene: HeldScene, seq: int) -> bool:
        assert self._peer is not None
        link, size = self._peer.link, 1
        payload: Frame | None
        if line := scene.lines.get(seq):
            untold = scene.references and scene.references_link != link
            if untold and not self._tell_references(scene):
                return False
            if isinstance(line, HeldBlock):
                line, seq = self._due_part(line, seq)
            fields, payload, size = line.fields(), line.pixels, line.size
        elif seq == scene.start_seq:
            payload = self._carry
            fields = scene.start | {"type": "start", "first_row": scene.first_row}
        else:
            assert scene.end is not None
            payload = None
            fields = scene.end | {"type": "end", "overflowed": self.counters.overflowed}
        replayed = seq <= self._highest_sent
        fields["v"], fields["scene"], fields["link"] = VERSION, scene.scene_id, link
        fields["seq"], fields["replayed"] = seq, replayed
        if not self._send(self._pack(fields), payload):
            return False
        self.backlog.cursor = seq + size
        if not replayed:
            self._highest_sent = seq + size - 1
        if line and replayed:
            self.counters.replayed += size
        elif line:
            self.counters.sent += size
        return True

    def _send(self, header: bytes, payload: Frame | None = None) -> bool:
        if self._peer is None:
            return False
        delivery = self._transmit(self._peer.route, header, payload)
        if delivery is SendResult.GONE:
            self._peer = None
        return delivery is SendResult.QUEUED
