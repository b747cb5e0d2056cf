"""An open camera's frames as numbered lines."""

import logging
import statistics
import threading
import time
from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpu_stages.arrays import Raw
from streamer.formats.cubes.band_files import with_wavelengths
from streamer.scene_info import SceneInfo
from streamer.sensor.aravis import Camera, CameraError
from streamer.sensor.feeds import GLANCE_S
from streamer.sensor.frames import CameraClock, CameraFrame, FrameCounter
from streamer.sensor.shutter import MOVING_S, Feature, Shutter, ShutterFeatures

log = logging.getLogger(__name__)

_TELL_EVERY_S = 10.0
_MOST_MISFITS = 16  # frames in a row that arrive whole and cannot be read: no chance does that
# The first lines wait while the period is measured, so these are few.
_TIMED_FRAMES = 9
_TIMING_S = 2.0
_AGREEMENT = 0.02  # between a measured period and the stated one, as a share
_LOST_PACKETS = "packets are missing; see the network's settings in docs/sensors.md"
_SHORT_PACKETS = (
    "frames arrive without loss but are too short, so the camera may not fill its packets; "
    "try another GevSCPSPacketSize, such as 7204 for a Specim FX10"
)


@dataclass(frozen=True)
class CameraOptions:
    address: str
    features: Sequence[Feature] = ()  # set in this order
    name: str = "camera"
    lines: int | None = None
    rows_are_bands: bool = True
    wavelengths: Path | None = None
    reverse_samples: bool = False
    reverse_bands: bool = False
    packet_ring: bool = False
    shutter: ShutterFeatures | None = None
    shutter_s: float = MOVING_S


class CameraLine(NamedTuple):
    pixels: Raw  # (samples, bands)
    row: int
    acquired: float  # on time.monotonic()
    meta: dict[str, int]


class OpenCamera:
    """A camera from its opening until it vanishes or is closed."""

    def __init__(self, options: CameraOptions, lines: int | None) -> None:
        self.camera = camera = Camera(options.address, options.packet_ring)
        self.whole = 0
        self.cause_of_loss = _LOST_PACKETS
        self._options = options
        self._counter = FrameCounter()
        self._clock = CameraClock()
        self._held: deque[CameraLine] = deque()
        self._misfits = 0
        try:
            for feature, value in options.features:
                camera.set(feature, value)
                if value is not None:  # a camera rounds to what it can do
                    log.info("%s is %s", feature, camera.get(feature) or value)
            self.shutter = Shutter.of(camera, options.shutter, options.shutter_s)
            self.layout = camera.layout()
            self._triggered = camera.is_triggered()
            self._stated_s = camera.stated_period_s()
            self.info = self._described(lines)
        except BaseException:
            camera.close()
            raise

    @property
    def rows(self) -> int:
        """How many lines the camera has taken, whole or not."""
        return min(self._counter.rows, self.info.lines or self._counter.rows)

    def start(self) -> None:
        try:
            self.camera.start()
        except CameraError as error:
            raise CameraError(f"The camera does not start: {error}.") from None

    def measure_period_s(self, stop: threading.Event) -> float | None:
        """From the first frames' timestamps; None under a trigger, or if they do not come.

        The stated period is taken as soon as two frames bear it out. lines() gives them too.
        """
        deadline = time.monotonic() + _TIMING_S
        periods: list[float] = []
        while not self._triggered and len(self._held) < _TIMED_FRAMES:
            if self._is_over(stop) or time.monotonic() > deadline:
                break
            if (line := self._next_line()) is not None:
                self._held.append(line)
                periods = [_period_between(*pair) for pair in pairwise(self._held)]
            if periods and self._stated_s and abs(periods[-1] / self._stated_s - 1) < _AGREEMENT:
                return self._stated_s
        if not periods or (period_s := statistics.median(periods)) <= 0:
            return None
        if self._stated_s:
            log.warning(
                "the camera takes %.4g frames a second, not the %.4g that it states: its exposure "
                "may be too long, or a feature such as AcquisitionFrameRateEnable off",
                1 / period_s,
                1 / self._stated_s,
            )
        return period_s

    def lines(self, stop: threading.Event) -> Iterator[CameraLine]:
        """The whole frames, until the scene ends, we are told to stop, or the camera vanishes."""
        told_at = time.monotonic()
        told_lost = 0
        told_silent = False
        while self._held or not self._is_over(stop):
            line = self._held.popleft() if self._held else self._next_line()
            if line is not None:
                yield line
            if time.monotonic() - told_at < _TELL_EVERY_S:
                continue
            lost = self.rows - self.whole
            if lost > told_lost:
                log.warning("%d of %d frames are lost: %s", lost, self.rows, self.cause_of_loss)
            elif not self.rows and not told_silent:
                told_silent = True
                log.warning("no frame has come: is a trigger missing, or a firewall in the way?")
            told_at = time.monotonic()
            told_lost = lost

    def _is_over(self, stop: threading.Event) -> bool:
        return self.rows == self.info.lines or stop.is_set() or self.camera.vanished

    def _next_line(self) -> CameraLine | None:
        with self.camera.next_frame(GLANCE_S) as frame:
            if frame is None:
                return None
            pixels = self._pixels_of(frame)
        if pixels is None:
            self._counter.note_incomplete()
            return None
        arrived = time.monotonic() - max(0.0, time.time() - frame.arrived)
        acquired = self._clock.acquired(frame.camera_ns, arrived)
        row = self._counter.row_of(frame.id, acquired)
        if row >= self.rows:
            return None
        self.whole += 1
        meta = {"frame_id": frame.id, "camera_time_ns": frame.camera_ns}
        return CameraLine(pixels, row, acquired, meta)

    def _pixels_of(self, frame: CameraFrame) -> Raw | None:
        """A copy of shape (samples, bands); None if the frame is of no use."""
        if frame.data is None:
            return None
        difference = frame.image and self.layout.difference_from(frame.image)
        counts = None if difference else self.layout.counts(frame.data, frame.padding)
        if counts is None:
            self.cause_of_loss = difference or _SHORT_PACKETS
            self._misfits += 1
            if self._misfits == _MOST_MISFITS:
                raise CameraError(f"No frame can be read: {self.cause_of_loss}.")
            return None
        self._misfits = 0
        if self._options.rows_are_bands:
            counts = counts.T
        if self._options.reverse_samples:
            counts = counts[::-1]
        if self._options.reverse_bands:
            counts = counts[:, ::-1]
        return np.array(counts, order="C")

    def _described(self, lines: int | None) -> SceneInfo:
        options = self._options
        layout = self.layout
        shape = layout.width, layout.height
        samples, bands = shape if options.rows_are_bands else shape[::-1]
        # A full count is a saturated one, which the dtype shows only at 8 and 16 bits.
        full = None if layout.format.bits in (8, 16) else 2**layout.format.bits - 1
        info = SceneInfo(options.name, lines, samples, bands, layout.dtype, ignore_value=full)
        if options.rows_are_bands and self.camera.get("EnStatusLine") in ("true", "1"):
            status_band = 0 if options.reverse_bands else bands - 1
            log.info("band %d holds the camera's status line, and is marked bad", status_band)
            info = replace(info, good_bands=tuple(band != status_band for band in range(bands)))
        if options.wavelengths is None:
            return info
        notes: list[str] = []
        info = with_wavelengths(info, options.wavelengths, notes)
        for note in notes:
            log.info("%s", note)
        return info


def _period_between(first: CameraLine, second: CameraLine) -> float:
    """By the camera's clock or, if that stands still, by ours."""
    elapsed_s = (second.meta["camera_time_ns"] - first.meta["camera_time_ns"]) / 1e9
    return (elapsed_s or second.acquired - first.acquired) / (second.row - first.row)
