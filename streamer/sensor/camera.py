"""The sensor daemon for a GenICam camera: each of its frames is a line."""

import io
import logging
import threading
import time
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpu_stages.arrays import Raw
from streamer.errors import ExitCode, InputError, gravest
from streamer.formats.cubes.band_files import with_wavelengths
from streamer.formats.envi_header import braced_list, format_header
from streamer.formats.folders import write_atomically, writing
from streamer.scene_info import SceneInfo
from streamer.sensor.aravis import Camera, CameraBusyError, CameraError
from streamer.sensor.feeds import GLANCE_S
from streamer.sensor.frames import CameraClock, FrameCounter
from streamer.sensor.simulator import see_written
from streamer.wire import Sender

log = logging.getLogger(__name__)

REFERENCE_LINES = 100
MAX_REFERENCE_BYTES = 2**30
_RETRY_S = 1.0
_BUSY_RETRIES = 6  # a camera frees itself about 3 s after its owner was killed
_TELL_EVERY_S = 10.0
_ADVICE = "see the network's settings in docs/camera.md"


@dataclass(frozen=True)
class CameraOptions:
    address: str
    features: Sequence[tuple[str, str | None]] = ()  # set in this order; a command has no value
    name: str = "camera"
    lines: int | None = None
    rows_are_bands: bool = True
    wavelengths: Path | None = None


class CameraLine(NamedTuple):
    pixels: Raw  # (samples, bands)
    row: int
    acquired: float  # on time.monotonic()
    meta: dict[str, int]


class OpenCamera:
    """A camera from its opening until it vanishes or is closed."""

    def __init__(self, options: CameraOptions, lines: int | None) -> None:
        self.camera = camera = Camera(options.address)
        self.whole = 0
        self._counter, self._clock = FrameCounter(), CameraClock()
        self._rows_are_bands = options.rows_are_bands
        try:
            for feature, value in options.features:
                camera.set(feature, value)
                if value is not None:  # a camera rounds to what it can do
                    log.info("%s is %s", feature, camera.get(feature) or value)
            self.layout, self.period_s = camera.layout(), camera.frame_period_s()
            self.info = self._described(options, lines)
        except BaseException:
            camera.close()
            raise

    @property
    def rows(self) -> int:
        """How many lines the camera has taken, whole or not."""
        return min(self._counter.rows, self.info.lines or self._counter.rows)

    def lines(self, stop: threading.Event) -> Iterator[CameraLine]:
        """The whole frames, until the scene ends, we are told to stop, or the camera vanishes."""
        self.camera.start()
        told_at, told_lost, told_silent = time.monotonic(), 0, False
        while self.rows != self.info.lines and not stop.is_set() and not self.camera.vanished:
            if (line := self._next_line()) is not None:
                self.whole += 1
                yield line
            if (now := time.monotonic()) - told_at >= _TELL_EVERY_S:
                if (lost := self.rows - self.whole) > told_lost:
                    log.warning("%d of %d frames are lost so far: %s", lost, self.rows, _ADVICE)
                elif not self.rows and not told_silent:
                    told_silent = True
                    log.warning(
                        "no frame has come: is a trigger missing, or a firewall in the way?"
                    )
                told_at, told_lost = now, lost

    def _next_line(self) -> CameraLine | None:
        with self.camera.next_frame(GLANCE_S) as frame:
            if frame is None:
                return None
            counts = None if frame.data is None else self.layout.counts(frame.data, frame.padding)
            if counts is None:
                self._counter.note_incomplete()
                return None
            pixels = np.array(counts.T if self._rows_are_bands else counts, order="C")
        arrived = time.monotonic() - max(0.0, time.time() - frame.arrived)
        acquired = self._clock.acquired(frame.camera_ns, arrived)
        row = self._counter.row_of(frame.id, acquired)
        if row >= self.rows:
            return None
        meta = {"frame_id": frame.id, "camera_time_ns": frame.camera_ns}
        return CameraLine(pixels, row, acquired, meta)

    def _described(self, options: CameraOptions, lines: int | None) -> SceneInfo:
        layout, bits = self.layout, self.layout.format.bits
        samples, bands = layout.width, layout.height
        if not options.rows_are_bands:
            samples, bands = bands, samples
        # A full count is a saturated one, which the dtype shows only at 8 and 16 bits.
        full = None if bits in (8, 16) else 2**bits - 1
        info = SceneInfo(options.name, lines, samples, bands, layout.dtype, ignore_value=full)
        if options.wavelengths is None:
            return info
        notes: list[str] = []
        info = with_wavelengths(info, options.wavelengths, notes)
        for note in notes:
            log.info("%s", note)
        return info


class CameraDaemon:
    """Sends a scene for each stretch of time in which the camera answers."""

    def __init__(self, options: CameraOptions, sender: Sender, stop: threading.Event) -> None:
        self._options, self._sender, self._stop = options, sender, stop
        self._rows = self._whole = 0
        self._wanted: str | None = None
        self._gathered: tuple[str | None, list[Raw]] = None, []
        self._references: dict[str, Any] = {}

    def take_reference(self, kind: str) -> None:
        """Make the next lines the new "dark" or "white" reference. Safe in a signal handler."""
        self._wanted = kind

    def run(self, first: OpenCamera) -> ExitCode:
        acquisition: OpenCamera | None = first
        while acquisition is not None:
            with acquisition.camera:
                self._send(acquisition)
            acquisition = None if self._rows == self._options.lines else self._await_camera()
        lost = self._rows - self._whole
        if lost:
            log.warning("sent %d lines, and lost %d: %s", self._whole, lost, _ADVICE)
        else:
            log.info("sent %d lines, and lost none", self._whole)
        code = see_written(self._sender, self._stop)
        return gravest([code, ExitCode.MISSED if lost else ExitCode.DONE])

    def _send(self, acquisition: OpenCamera) -> None:
        info, period_s, sender = acquisition.info, acquisition.period_s, self._sender
        pace = f"one every {period_s * 1e3:.3f} ms" if period_s else "as they are triggered"
        shape = f"{info.samples} samples x {info.bands} bands of {acquisition.layout.format.name}"
        log.info("sending %s: lines of %s, %s", info.name, shape, pace)
        sender.start_scene(**asdict(info), line_period_s=period_s, origin=0)
        self._gathered = None, []
        self._send_references(self._references)
        try:
            for line in acquisition.lines(self._stop):
                sender.send_line(line.pixels, line.row, line.acquired, copy=False, meta=line.meta)
                if self._wanted or self._gathered[0]:
                    self._gather(line)
        except CameraError as error:
            raise CameraError(f"The camera does not start: {error}.") from None
        finally:
            sender.end_scene(acquisition.rows)
            self._rows += acquisition.rows
            self._whole += acquisition.whole

    def _gather(self, line: CameraLine) -> None:
        if self._wanted:
            self._gathered, self._wanted = (self._wanted, []), None
        kind, frames = self._gathered
        frames.append(line.pixels)
        if kind and len(frames) == REFERENCE_LINES:
            self._gathered, self._references[kind] = (None, []), frames
            if self._send_references({kind: frames}):
                log.info("a new %s reference applies from row %d", kind, line.row + 1)

    def _send_references(self, references: dict[str, Any]) -> bool:
        try:
            if references:
                self._sender.send_references(**references)
        except InputError as error:
            log.warning("%s", error)
            return False
        return True

    def _await_camera(self) -> OpenCamera | None:
        """None if we are told to stop first."""
        options, told = self._options, ""
        if not self._stop.is_set():
            log.warning("the camera has vanished: its scene has ended, and we wait for it")
        while not self._stop.wait(_RETRY_S):
            try:
                return OpenCamera(options, options.lines and options.lines - self._rows)
            except (CameraError, InputError) as error:  # it may vanish again while it is set up
                if told != str(error):
                    log.info("still waiting: %s", told := str(error))
        return None


def open_camera(options: CameraOptions, stop: threading.Event) -> OpenCamera:
    """The first time, when a camera that does not answer may be a wrong address."""
    retries = _BUSY_RETRIES
    while True:
        try:
            return OpenCamera(options, options.lines)
        except CameraBusyError as error:
            if (retries := retries - 1) < 0 or stop.wait(_RETRY_S):
                raise CameraError(f"{error}.") from None
        except CameraError as error:
            raise CameraError(f"{error}; streamer camera lists those in reach.") from None


def save_reference(acquisition: OpenCamera, path: Path, stop: threading.Event) -> int:
    """Write the scene's whole frames as an ENVI image or a .npy file, and give their number."""
    info = acquisition.info
    with acquisition.camera:
        most = MAX_REFERENCE_BYTES // (info.samples * info.bands * np.dtype(info.dtype).itemsize)
        if (info.lines or 0) > most:
            raise InputError(f"A reference of this camera may have at most {most} lines.")
        lines = [line.pixels for line in acquisition.lines(stop)]
    if acquisition.rows != info.lines or not lines:
        raise CameraError(f"Only {len(lines)} whole frames came, so {path} was not written.")
    frames = np.stack(lines)
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    if path.suffix == ".npy":
        if info.ignore_value:  # the file has no header in which to name the saturated count
            frames[frames == info.ignore_value] = np.iinfo(frames.dtype).max
        np.save(content := io.BytesIO(), frames)
        write_atomically(path, content.getvalue())
    else:
        fields: dict[str, Any] = (
            {"data ignore value": info.ignore_value} if info.ignore_value else {}
        )
        if info.wavelengths_nm:
            fields |= {"wavelength units": "Nanometers"}
            fields |= {"wavelength": braced_list(info.wavelengths_nm)}
        write_atomically(path.with_suffix(".img"), frames.tobytes())
        write_atomically(path, format_header(frames.shape, frames.dtype, fields))
    return len(frames)
