"""Turns start, line and end messages into whole scenes, one after another."""

import math
import time
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TypeVar

import numpy as np
from pydantic import ValidationError

from streamer.scene_info import MAX_LINES
from streamer.wire import headers, messages
from streamer.wire.events import (
    Line,
    Notice,
    ReceiverCounters,
    Reference,
    SceneEnded,
    SceneStarted,
    WireEvent,
    restart,
)
from streamer.wire.headers import LAST_UNIX_TIME, MAX_COUNT, BlockHeader, LineHeader
from streamer.wire.messages import BLOCK, MAX_REFERENCES, Frame, Header, MessageError, checked
from streamer.wire.rows import Numbering, RowLedger

Stamped = TypeVar("Stamped", LineHeader, BlockHeader)

REMEMBERED_SCENES = 2048
_STEP_BACK_S = 1.0  # from one line's stamp to the next: more than jitter or swapped rows explain
_VALIDATE_LINE = LineHeader.__pydantic_validator__.validate_python


@dataclass
class SceneRecord:
    """What must be remembered of a scene to recognise it and to repeat its acknowledgement."""

    ended: bool = False
    done: bool = False
    through_row: int = 0
    error: str | None = None
    carry: bytes | None = None


@dataclass
class OpenScene:
    started: SceneStarted
    scene_id: str
    shape: tuple[int, int]
    dtype: np.dtype
    start_seq: int | None  # None from a sender that cannot replay
    next_seq: int
    rows: RowLedger
    numbering: Numbering | None = None  # of a stream of unknown length, until its end
    references: dict[tuple[int, str], Reference] = field(default_factory=dict)  # the latest
    last_stamp: float = -math.inf  # of acquisition, on our clock
    ending: SceneEnded | None = None  # its end has come, but lines may be just behind it

    def __post_init__(self) -> None:
        self.line_bytes = self.shape[0] * self.shape[1] * self.dtype.itemsize

    def row_limit(self) -> int:
        """The row past the highest that a line may have."""
        if self.ending and self.ending.lines is not None:
            return self.ending.lines
        if self.numbering is None:
            return self.started.info.lines or MAX_COUNT
        # Only an outage of a buffering sender explains a longer jump.
        bounded = self.start_seq is None and self.numbering.origin is not None
        return self.rows.next_row + MAX_LINES if bounded else MAX_COUNT

    def believed(self, acquired: float, sent: float) -> float:
        """When a line was acquired, so that one wild stamp misleads no timer.

        That was not after it was sent, nor long before the last line. If the next stamp is as
        early, the clock has stepped, and it is believed.
        """
        if acquired > sent:
            return sent
        last, self.last_stamp = self.last_stamp, acquired
        return last if acquired < last - _STEP_BACK_S else acquired

    def lost_before(self, seq: int | None, count: int) -> int:
        """Note a message of so many numbers; gives how many the sender has left out before it."""
        if seq is None:
            return 0
        lost, self.next_seq = max(0, seq - self.next_seq), seq + count
        return lost


class Assembly:
    """Appends to `events`. At most one scene is open, and no row of it is given twice.

    seq is a message's number in its link's sequence, or None from a plain sender.
    """

    def __init__(
        self, events: list[WireEvent], counters: ReceiverCounters, refuse: Callable[[str], None]
    ) -> None:
        self.open: OpenScene | None = None
        self.records: OrderedDict[str, SceneRecord] = OrderedDict()
        self._events = events
        self._counters = counters
        self._refuse = refuse

    def start(self, header: Header, carry: Frame | None, seq: int | None) -> None:
        """Open a scene, cutting short one that is still open."""
        start = checked(headers.Start, header)
        scene_id, info, first_row = start.scene, start.info(), start.first_row or 0
        if info.lines is None:
            first_row = max(first_row, start.origin or 0)
        _check_at_most("first_row", first_row, info.lines or MAX_COUNT)
        if self.open and self.open.scene_id == scene_id:
            return
        record = self.records.setdefault(scene_id, SceneRecord())
        if record.ended:
            raise MessageError(f"scene {scene_id} has already ended; a new scene needs a new id")
        if len(self.records) > REMEMBERED_SCENES:
            self.records.popitem(last=False)
        self.close("the next scene began before its end")
        written = range(first_row, record.through_row)  # that acknowledgement may have been lost
        first_row = max(first_row, record.through_row)
        kept = record.carry or (None if carry is None else bytes(carry))
        started = SceneStarted(
            scene_id,
            info,
            start.line_period_s,
            start.budget_s,
            first_row,
            start.replayed is True,
            kept,
            can_replay=seq is not None,
        )
        shape, dtype = (info.samples, info.bands), messages.wire_dtype(info.dtype)
        next_seq = (seq or 0) + 1
        self.open = OpenScene(started, scene_id, shape, dtype, seq, next_seq, RowLedger(first_row))
        if info.lines is None:
            known = first_row if first_row or start.origin is not None else None
            self.open.numbering = Numbering(
                known, self._begin_at, self._accept, self._refuse, self._is_missing, written
            )
        self._events.append(started)

    def take_expected(
        self,
        scene: OpenScene,
        header: Header,
        frame: Frame | None,
        now: float,
        offset_s: float | None,
    ) -> bool:
        """The short way, for a sound line that is the next in every count.

        It gives what `lines` would. For any other it changes nothing, and returns False.
        """
        rows, numbering = scene.rows, scene.numbering
        row = rows.next_row
        counted = row if numbering is None else row - numbering.shift
        if header.get("row") != counted or header.get("scene") != scene.scene_id or scene.ending:
            return False
        if numbering is None:
            if row == scene.started.info.lines:
                return False
        elif numbering.origin is None or numbering.waiting:
            return False
        is_linked, seq = header.get("link") is not None, header.get("seq")
        if is_linked and not (type(seq) is int and seq == scene.next_seq):
            return False
        if frame is None or len(frame) != scene.line_bytes:
            return False
        try:
            given = _VALIDATE_LINE(header)
        except ValidationError:
            return False
        pixels = np.ndarray(scene.shape, scene.dtype, frame)
        if not (pixels.flags.aligned and scene.dtype.isnative):
            pixels = pixels.astype(scene.dtype.newbyteorder("="))  # as in read_pixels
        pixels.setflags(write=False)
        sent, shift_s = _on_our_clock(given.sent, now, offset_s)
        scheduled = sent
        if given.acquired is not None and shift_s is not None:
            scheduled = given.acquired + shift_s
            if not scene.last_stamp - _STEP_BACK_S <= scheduled <= sent:
                return False
            scene.last_stamp = scheduled
        unix = _unix_time(scheduled) if given.time is None else given.time
        replayed = header.get("replayed") is True
        meta = given.meta or {}
        line = Line(scene.scene_id, row, pixels, scheduled, sent, now, replayed, unix, meta)
        self._events.append(line)
        scene.next_seq += is_linked
        rows.next_row += 1
        rows.arrived += 1
        if numbering is not None:
            numbering.next_row = rows.next_row
            numbering.newest = line
        self._counters.lines += 1
        self._counters.replayed += replayed
        return True

    def lines(
        self,
        header: Header,
        frame: Frame | None,
        seq: int | None,
        now: float,
        offset_s: float | None,
    ) -> int:
        """Pass on a line, or a block of consecutive ones, and give their number.

        offset_s turns the sensor's times into ours, if it is known.
        """
        is_block = header["type"] == BLOCK
        given = self._stamped(BlockHeader, header) if is_block else None
        scene, count = self.open, given.count if given else 1
        if scene is None or header.get("scene") != scene.scene_id:
            self._stray(header, count)
            return count
        lost = scene.lost_before(seq, count)
        given = given or self._stamped(LineHeader, header).as_block()
        _check_at_most("row", given.row, scene.row_limit() - count)
        shape = (count, *scene.shape) if is_block else scene.shape
        block = messages.read_pixels(frame, shape, scene.dtype).reshape(count, *scene.shape)
        sent, shift_s = _on_our_clock(given.sent, now, offset_s)
        if given.acquired is None or shift_s is None:
            schedule = [sent] * count
        else:
            schedule = [scene.believed(acquired + shift_s, sent) for acquired in given.acquired]
            sent = max(sent, *schedule)
        times = given.time or map(_unix_time, schedule)
        rows = range(given.row, given.row + count)
        metas = given.meta or [None] * count
        replayed = header.get("replayed") is True
        for row, pixels, scheduled, unix, meta in zip(
            rows, block, schedule, times, metas, strict=True
        ):
            line = Line(
                scene.scene_id, row, pixels, scheduled, sent, now, replayed, unix, meta or {}
            )
            if scene.numbering is None:
                self._accept(line)
            else:
                scene.numbering.add(line, lost)
                lost = 0
        if scene.ending and not scene.rows.missing(scene.row_limit()):
            self.close()
        return count

    def reference(self, header: Header, frame: Frame | None) -> None:
        """Pass on a dark or white frame. Each new link repeats those that the sender holds."""
        scene = self.open
        if scene is None or header.get("scene") != scene.scene_id:
            raise MessageError("a reference must belong to the open scene")
        given, rows = checked(headers.ReferenceHeader, header), scene.rows
        given.row += scene.numbering.shift if scene.numbering else 0
        counts = messages.read_pixels(frame, scene.shape, messages.wire_dtype("float32"))
        if rows.arrived and given.row < rows.next_row:
            if header.get("replayed") is True:
                return
            raise MessageError(f"a reference for row {given.row} must come before that row's line")
        scene.references = {key: x for key, x in scene.references.items() if x.row >= rows.next_row}
        if len(scene.references) >= MAX_REFERENCES:
            raise MessageError(f"at most {MAX_REFERENCES} references may wait for their rows")
        scene.references[given.row, given.kind] = new = Reference(given.kind, given.row, counts)
        self._events.append(new)

    def end(self, end: headers.End, seq: int | None) -> None:
        """End the open scene, or leave it `ending` if missing rows may yet come."""
        scene, lines = self.open, end.lines
        if scene is None or end.scene != scene.scene_id:
            return
        if (numbering := scene.numbering) is not None:
            lost = scene.lost_before(seq, 1)
            numbering.settle(lines, lost)
            if numbering.shift:
                lines = scene.rows.next_row + lost  # the sender's count has begun again
            elif lines == numbering.highest_wild + 1:
                lines = None  # the sender has counted up to the wild row
        seen, announced = scene.rows.next_row, scene.started.info.lines
        most = announced or (seen + MAX_LINES if scene.start_seq is None else MAX_COUNT)
        _check_at_most("lines", lines or 0, most)
        lines = max(seen, (announced or 0) if lines is None else lines)
        complete = end.complete is not False and lines >= (announced or 0)
        reason = "the sensor ended it" if complete else "the sensor cut it short"
        scene.ending, scene.numbering = SceneEnded(scene.scene_id, lines, complete, reason), None
        if scene.start_seq is not None or not scene.rows.missing(lines):
            self.close()

    def close(self, reason: str = "", resumable: bool = False) -> None:
        """End the open scene now; the reason applies if its end message has not come."""
        if (scene := self.open) is None:
            return
        if scene.numbering is not None and not (resumable and scene.start_seq is not None):
            scene.numbering.settle()
        self.open = None
        ended = scene.ending or SceneEnded(scene.scene_id, None, False, reason)
        if resumable and scene.start_seq is not None:
            ended = replace(ended, resumable=True)
        else:
            self.records.setdefault(scene.scene_id, SceneRecord()).ended = True
            if missing := scene.rows.missing(ended.lines or 0):
                self._counters.missing += missing
                self._events.append(Notice("gap", f"{missing} of the scene's lines never came."))
        self._events.append(replace(ended, counters=replace(self._counters)))

    def _stamped(self, schema: type[Stamped], header: Header) -> Stamped:
        """A wrong time or meta is left out, but does not cost the line."""
        try:
            return checked(schema, header)
        except MessageError as error:
            rest, wrong = messages.without_wrong_stamps(schema, header)
            self._refuse(f"{error}; row {rest.row} is kept without its {wrong}")
            return rest

    def _accept(self, line: Line) -> None:
        assert self.open is not None
        rows, counters = self.open.rows, self._counters
        behind = line.row < rows.next_row
        if not rows.add(line.row):
            counters.duplicates += 1
            return
        counters.lines += 1
        counters.replayed += line.replayed
        counters.reordered += behind
        self._events.append(line)

    def _is_missing(self, row: int) -> bool:
        assert self.open is not None
        return self.open.rows.gap_of(row) is not None

    def _begin_at(self, origin: int) -> None:
        """Withdraw the scene, which has had no line, and start it again at its true first row."""
        scene = self.open
        assert scene is not None
        scene.started = replace(scene.started, first_row=origin)
        scene.rows = RowLedger(origin)
        self._events += restart(scene.started, f"its rows are numbered from {origin}")
        self._events += scene.references.values()

    def _stray(self, header: Header, count: int = 1) -> None:
        checked(headers.OfScene, header)
        before = self._counters.stray
        self._counters.stray += count
        # Ever more rarely, as they come by the hundred.
        if self._counters.stray.bit_length() > before.bit_length():
            text = f"Skipped lines that belong to no open scene ({self._counters.stray} so far)."
            self._events.append(Notice("refused", text))


def _check_at_most(key: str, value: int, most: int) -> None:
    if value > most:
        raise MessageError(f"{key} should be at most {most}, not {value}")


def _on_our_clock(
    sent: float | None, now: float, offset_s: float | None
) -> tuple[float, float | None]:
    """When a message was sent, and what to add to its other times if they can be used."""
    if sent is None:
        return now, None
    ours = now if offset_s is None else min(now, sent + offset_s)
    return ours, 0.0 if offset_s == 0 else ours - sent


def _unix_time(instant: float) -> float:
    return min(max(instant + time.time() - time.monotonic(), 0.0), LAST_UNIX_TIME)
