"""A camera's frames as lines: their pixels, their rows and their times."""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from gpu_stages.arrays import Raw
from streamer.errors import InputError


class PixelFormat(NamedTuple):
    name: str
    bits: int  # of a count
    stored_bits: int


# By their codes in GenICam's Pixel Format Naming Convention.
PIXEL_FORMATS = {
    0x01080001: PixelFormat("Mono8", 8, 8),
    0x01100003: PixelFormat("Mono10", 10, 16),
    0x01100005: PixelFormat("Mono12", 12, 16),
    0x01100025: PixelFormat("Mono14", 14, 16),
    0x01100007: PixelFormat("Mono16", 16, 16),
    0x010C0004: PixelFormat("Mono10Packed", 10, 12),
    0x010A0046: PixelFormat("Mono10p", 10, 10),
    0x010C0006: PixelFormat("Mono12Packed", 12, 12),
    0x010C0047: PixelFormat("Mono12p", 12, 12),
}
_LAST_SHORT_ID = 65_535  # GigE Vision 1 counts from 1 to this, and then from 1 again
_FASTEST_PERIOD_S = 1e-5
_DRIFT = 2e-4  # the most by which two quartz clocks disagree
_CLOCK_STEP_S = 1.0


class CameraFrame(NamedTuple):
    """Of an incomplete one nothing is known, not even the id: its first packet may be missing."""

    data: NDArray[np.uint8] | None = None
    id: int = 0
    camera_ns: int = 0  # on the camera's own clock
    arrived: float = 0.0  # its first packet, in Unix seconds
    padding: int = 0  # bytes after each of its rows
    image: tuple[int, int, int] | None = None  # its height, width and format's code, if it tells


@dataclass(frozen=True)
class FrameLayout:
    height: int
    width: int
    format: PixelFormat

    @classmethod
    def of(cls, height: int, width: int, code: int, name: str | None = None) -> Self:
        if code not in PIXEL_FORMATS:
            known = ", ".join(each.name for each in PIXEL_FORMATS.values())
            raise InputError(
                f"The camera sends {name or hex(code)}: --set PixelFormat= one of {known}."
            )
        return cls(height, width, PIXEL_FORMATS[code])

    @property
    def dtype(self) -> str:
        return "uint8" if self.format.bits == 8 else "uint16"

    def difference_from(self, image: tuple[int, int, int]) -> str | None:
        """In words, how a frame's own height, width and format differ from ours."""
        height, width, code = image
        if (height, width, PIXEL_FORMATS.get(code)) == (self.height, self.width, self.format):
            return None
        name = PIXEL_FORMATS[code].name if code in PIXEL_FORMATS else hex(code)
        return (
            f"the camera sends frames of {width} x {height} in {name}, "
            f"but its features say {self.width} x {self.height} in {self.format.name}"
        )

    def counts(self, data: NDArray[np.uint8], padding: int = 0) -> Raw | None:
        """(height, width), perhaps a view of the bytes; None if there are too few of them."""
        stored_bits, values = self.format.stored_bits, self.height * self.width
        if padding:
            row_bytes = math.ceil(self.width * stored_bits / 8)
            if len(data) < self.height * (row_bytes + padding):
                return None
            rows = data[: self.height * (row_bytes + padding)].reshape(self.height, -1)
            return np.stack([self._unpacked(row[:row_bytes], self.width) for row in rows])
        size = math.ceil(values * stored_bits / 8)
        if len(data) < size:
            return None
        return self._unpacked(data[:size], values).reshape(self.height, self.width)

    def _unpacked(self, data: NDArray[np.uint8], values: int) -> Raw:
        name, bits, stored_bits = self.format
        if stored_bits == 8:
            return data
        if stored_bits == 16:
            return data.view("<u2")
        group = 5 if stored_bits == 10 else 3  # the fewest bytes that hold whole counts
        if len(data) % group:
            data = np.pad(data, (0, -len(data) % group))
        byte = data.reshape(-1, group).T.astype(np.uint16, order="C")
        counts = np.empty((byte.shape[1], group - 1), np.uint16)
        if name.endswith("Packed"):
            # The outer bytes hold the high bits of two counts, and the middle one their low bits.
            low_bits = bits - 8
            mask = 2**low_bits - 1
            counts[:, 0] = byte[0] << low_bits | byte[1] & mask
            counts[:, 1] = byte[2] << low_bits | byte[1] >> 4 & mask
        else:
            # One stream of bits, the lowest first. Count i begins in byte i and ends in the next.
            for i in range(group - 1):
                skipped = i * (bits - 8)
                counts[:, i] = (byte[i] >> skipped | byte[i + 1] << 8 - skipped) & 2**bits - 1
        return counts.reshape(-1)[:values]


class FrameCounter:
    """Gives each whole frame its row, leaving a row free for each frame that was lost."""

    def __init__(self) -> None:
        self.rows = 0  # frames known to have been taken
        self._last: tuple[int, int, float] | None = None  # row, id and time of the last whole one
        self._ids = _LAST_SHORT_ID  # in one round
        self._period_s = math.inf  # the shortest so far

    def note_incomplete(self) -> None:
        self.rows += 1

    def row_of(self, frame_id: int, acquired: float) -> int:
        row = self.rows
        if frame_id == 0 and self._last:
            self._ids = _LAST_SHORT_ID + 1  # against the standard, this camera uses 0
        if self._last is not None:
            last_row, last_id, last_time = self._last
            step, elapsed_s = frame_id - last_id, acquired - last_time
            if step < 0 and last_id <= _LAST_SHORT_ID:
                step += self._ids
            # A counter that was reset seems to skip more frames than there was time for.
            period_s = _FASTEST_PERIOD_S if self._period_s == math.inf else self._period_s / 4
            if 0 < step <= 64 + elapsed_s / max(period_s, _FASTEST_PERIOD_S):
                row = last_row + step
                self._period_s = min(self._period_s, elapsed_s / step)
        self._last, self.rows = (row, frame_id, acquired), row + 1
        return row


class CameraClock:
    """Puts a camera's timestamps on our clock, by the frame that took least time to arrive."""

    def __init__(self) -> None:
        self._last_ns, self._last = 0, -math.inf

    def acquired(self, camera_ns: int, arrived: float) -> float:
        """When the frame was taken, on the clock of `arrived`, and never after that."""
        elapsed_s = (camera_ns - self._last_ns) / 1e9
        latest = self._last + elapsed_s * (1 + _DRIFT)
        steady = elapsed_s > 0 and arrived < latest + _CLOCK_STEP_S
        self._last_ns, self._last = camera_ns, min(arrived, latest) if steady else arrived
        return self._last
