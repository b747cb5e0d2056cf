"""A caller's arrays, times and meta, checked and made into what a sender holds."""

import operator
import time
from collections.abc import Mapping, Sequence
from typing import Any

import msgpack
import numpy as np
from numpy.typing import ArrayLike
from pydantic import ConfigDict, TypeAdapter, ValidationError

from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.inspection.references import mean_frame
from streamer.errors import InputError
from streamer.scene_info import MAX_LINE_BYTES, SceneInfo
from streamer.wire.backlog import Held, HeldBlock, HeldLine, HeldReference
from streamer.wire.events import Meta
from streamer.wire.frame_counter import MAX_JUMP, FrameCount
from streamer.wire.headers import (
    LAST_UNIX_TIME,
    MAX_BLOCK_LINES,
    MAX_COUNT,
    CheckedMeta,
    ReferenceKind,
)
from streamer.wire.messages import MAX_HEADER_BYTES, META_RULE, wire_dtype

_BLOCK_BYTES = 2**22  # past this, one message saves nothing and fills ZeroMQ's queues
_META = TypeAdapter(CheckedMeta, config=ConfigDict(strict=True))


class LineMaker:
    """For one scene. A method that raises InputError has changed nothing."""

    def __init__(self, info: SceneInfo, line_period_s: float | None, origin: int) -> None:
        self.next_row = self._origin = origin
        self._info, self._period_s = info, line_period_s or 0.0
        self._shape, self._dtype = (info.samples, info.bands), wire_dtype(info.dtype)
        self._last_acquired = -np.inf
        self._count = FrameCount(expected=origin)

    @property
    def shift(self) -> int:
        """What is added to the caller's rows, since its counter has begun again."""
        return self._count.shift

    def line(
        self,
        pixels: ArrayLike,
        row: int | None,
        acquired: float,
        unix: float | None,
        meta: Mapping[str, Any] | None,
        copy: bool,
    ) -> HeldLine:
        row, counted = self._placed(row, 1)
        pixels = np.asarray(pixels)
        if pixels.shape != self._shape:
            raise InputError(
                f"A line must have shape {self._shape} (samples, bands), not {pixels.shape}."
            )
        unix = acquired + _unix_offset() if unix is None else _checked_time(unix)
        held = None if meta is None else checked_meta(meta)
        line = HeldLine(row, acquired, self._frame(pixels, copy), unix, held)
        self._advance(row, 1, acquired, counted)
        return line

    def blocks(
        self,
        pixels: ArrayLike,
        row: int | None,
        acquired: ArrayLike | None,
        now: float,
        unix: ArrayLike | None,
        meta: Sequence[Mapping[str, Any] | None] | None,
        copy: bool,
    ) -> list[Held]:
        """One block, or as many as the limits on a message ask for."""
        pixels = np.asarray(pixels)
        if pixels.shape[1:] != self._shape:
            shape = "(lines, {}, {})".format(*self._shape)
            raise InputError(f"A block must have shape {shape}, not {pixels.shape}.")
        if not (count := len(pixels)):
            return []
        row, counted = self._placed(row, count)
        if acquired is None:
            # A source that runs ahead of its period must not date lines before earlier ones.
            step = max(0.0, min(self._period_s, (now - self._last_acquired) / count))
            instants = [now - step * later for later in range(count - 1, -1, -1)]
        else:
            instants = _for_each_line("acquired", acquired, count)
        if unix is None:
            offset = _unix_offset()
            times = [instant + offset for instant in instants]
        else:
            times = [_checked_time(each) for each in _for_each_line("time", unix, count)]
        if meta is not None and (isinstance(meta, Mapping) or len(meta) != count):
            raise InputError(f"meta must be a list with a mapping for each of the {count} lines.")
        metas = None if meta is None else [checked_meta(each or {}) for each in meta]
        block = HeldBlock(row, instants, self._frame(pixels, copy), times, metas)
        self._advance(row, count, instants[-1], counted)
        return _within_limits(block)

    def references(
        self, dark: ArrayLike | None, white: ArrayLike | None, row: int | None
    ) -> list[HeldReference]:
        row, _ = self._placed(row, 1)
        if row < self.next_row:
            raise InputError(f"References cannot apply from row {row}, which has been passed.")
        if dark is None and white is None:
            raise InputError("Give a dark reference, a white one, or both.")
        if 4 * self._shape[0] * self._shape[1] > MAX_LINE_BYTES:
            raise InputError(f"A reference may have at most {MAX_LINE_BYTES // 4} values.")
        given: dict[ReferenceKind, ArrayLike | None] = {"dark": dark, "white": white}
        return [
            HeldReference(kind, row, self._mean_frame(kind, frames))
            for kind, frames in given.items()
            if frames is not None
        ]

    def _mean_frame(self, kind: str, given: ArrayLike) -> bytes:
        frames = np.array(given, ndmin=3, copy=None)
        if frames.shape[1:] != self._shape or not len(frames) or frames.dtype.kind not in "iuf":
            raise InputError(
                f"The {kind} reference must be one or more frames of {self._shape} numbers, "
                f"not {np.shape(given)} of {frames.dtype}."
            )
        # Only the mean is sent, so lines and noise must be judged here.
        full = None if self._dtype.kind == "f" else np.iinfo(self._dtype).max
        rule = CleaningRule.declared(
            *self._shape, frames.dtype, ignore_value=self._info.ignore_value, saturation=full
        )
        mean = mean_frame(
            lambda start, stop: frames[start:stop], len(frames), rule, kind == "white"
        )
        return mean.counts.astype("<f4").tobytes()

    def _placed(self, given: int | None, count: int) -> tuple[int, FrameCount]:
        """The first row of so many lines, and the caller's counter after them."""
        counted = self._count
        row = self.next_row - counted.shift if given is None else operator.index(given)
        if self._info.lines is None and 0 <= row < MAX_COUNT:
            counted = counted.after(row, count)
            row += counted.shift
        if not self._origin <= row <= (self._info.lines or MAX_COUNT) - count:
            outside = row if row < self._origin else row + count - 1
            raise InputError(f"Row {outside} is outside scene {self._info.name!r}.")
        return row, counted

    def _advance(self, row: int, count: int, acquired: float, counted: FrameCount) -> None:
        self._count = counted
        after_a_wild_row = self._info.lines is None and row + MAX_JUMP < self.next_row
        if row + count > self.next_row or after_a_wild_row:
            self.next_row = row + count
        self._last_acquired = acquired

    def _frame(self, pixels: np.ndarray, copy: bool) -> memoryview:
        if pixels.dtype != self._dtype and not np.can_cast(pixels.dtype, self._dtype):
            raise InputError(f"A line of {pixels.dtype} does not fit a scene of {self._dtype}.")
        return pixels.astype(self._dtype, order="C", copy=copy).data.cast("B")


def checked_meta(meta: Mapping[str, Any]) -> Meta:
    """A copy in plain Python values, without those that are None or not finite."""
    try:
        plain = {key: v.item() if isinstance(v, np.generic) else v for key, v in meta.items()}
        return _META.validate_python(plain)
    except (ValidationError, AttributeError):
        raise InputError(f"meta {META_RULE}.") from None


def _unix_offset() -> float:
    return time.time() - time.monotonic()


def _checked_time(unix: Any) -> float:
    if (
        not isinstance(unix, int | float | np.integer | np.floating)
        or not 0 <= unix <= LAST_UNIX_TIME
    ):
        raise InputError(f"time must be in seconds since 1970, as from time.time(), not {unix!r}.")
    return float(unix)


def _for_each_line(name: str, values: ArrayLike, count: int) -> list[float]:
    array = np.asarray(values)
    if array.shape != (count,) or array.dtype.kind not in "iuf":
        raise InputError(f"{name} must hold a number for each of the {count} lines.")
    return array.astype(float).tolist()


def _within_limits(block: Held) -> list[Held]:
    if isinstance(block, HeldLine):
        return [block]
    fits = block.size <= MAX_BLOCK_LINES and len(block.pixels) <= _BLOCK_BYTES
    if fits and (not block.meta or len(msgpack.packb(block.meta)) <= MAX_HEADER_BYTES // 2):
        return [block]
    if block.size == 1:
        return [block.part(0, 1)]
    half = block.size // 2
    return _within_limits(block.part(0, half)) + _within_limits(block.part(half, block.size))
