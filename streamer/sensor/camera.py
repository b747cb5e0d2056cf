"""The sensor daemon for a GenICam camera: each of its frames is a line."""

import io
import logging
import threading
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gpu_stages.arrays import Raw
from streamer.errors import ExitCode, InputError, gravest
from streamer.formats.envi_header import braced_list, format_header
from streamer.formats.folders import write_atomically, writing
from streamer.sensor.acquisition import CameraLine, CameraOptions, OpenCamera
from streamer.sensor.aravis import CameraBusyError, CameraError, CameraSilentError
from streamer.sensor.shutter import Shutter
from streamer.sensor.simulator import see_written, unix_time_of
from streamer.wire import Sender

if TYPE_CHECKING:
    from streamer.flight.navigation import LivePoses

log = logging.getLogger(__name__)

REFERENCE_LINES = 100
MAX_REFERENCE_BYTES = 2**30
_RETRY_S = 1.0
_BUSY_RETRIES = 6  # a camera frees itself about 3 s after its owner was killed


class CameraDaemon:
    """Sends a scene for each stretch of time in which the camera answers."""

    def __init__(
        self,
        options: CameraOptions,
        sender: Sender,
        stop: threading.Event,
        poses: "LivePoses | None" = None,
    ) -> None:
        self._options, self._sender, self._stop = options, sender, stop
        self._poses = poses
        self._rows = self._whole = 0
        self._wanted: str | None = None
        self._gathering: str | None = None  # the kind of reference that _frames are for
        self._frames: list[Raw] = []
        self._references: dict[str, Any] = {}
        self._cause_of_loss = ""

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
            log.warning("sent %d lines, and lost %d: %s", self._whole, lost, self._cause_of_loss)
        else:
            log.info("sent %d lines, and lost none", self._whole)
        code = see_written(self._sender, self._stop)
        return gravest([code, ExitCode.MISSED if lost else ExitCode.DONE])

    def _send(self, acquisition: OpenCamera) -> None:
        info = acquisition.info
        shutter = acquisition.shutter
        if shutter:
            _move(shutter, closed=False)  # its last owner may have been killed with it closed
            self._stop.wait(shutter.moving_s)
        acquisition.start()
        period_s = acquisition.measure_period_s(self._stop)
        pace = f"one every {period_s * 1e3:.3f} ms" if period_s else "as they come"
        shape = f"{info.samples} samples x {info.bands} bands of {acquisition.layout.format.name}"
        log.info("sending %s: lines of %s, %s", info.name, shape, pace)
        self._sender.start_scene(**asdict(info), line_period_s=period_s, origin=0)
        self._gathering = None
        self._send_references(self._references)
        try:
            for line in acquisition.lines(self._stop):
                meta: dict[str, Any] = line.meta
                if self._poses is not None:
                    meta = meta | self._poses.meta_at(line.row, unix_time_of(line.acquired))
                if not (shutter and shutter.hides(line.acquired)):
                    self._sender.send_line(
                        line.pixels, line.row, line.acquired, copy=False, meta=meta
                    )
                if self._wanted or self._gathering or (shutter and shutter.closed):
                    self._gather(line, shutter)
        finally:
            self._sender.end_scene(acquisition.rows)
            self._rows += acquisition.rows
            self._whole += acquisition.whole
            self._cause_of_loss = acquisition.cause_of_loss
            if shutter and shutter.closed and not acquisition.camera.vanished:
                _move(shutter, closed=False)

    def _gather(self, line: CameraLine, shutter: Shutter | None) -> None:
        """Take a line's step towards a reference. A dark one through the shutter is not cut off."""
        if shutter and shutter.closed:
            if not self._gathering:
                _move(shutter, closed=False)  # tried again at each line, until it is open
                return
        elif self._wanted:
            self._gathering, self._wanted = self._wanted, None
            self._frames = []
            if shutter and self._gathering == "dark":
                log.info("closing the shutter after row %d: no lines until it is open", line.row)
                if not _move(shutter, closed=True):
                    self._gathering = None
        if self._gathering and not (shutter and line.acquired < shutter.at_rest_from):
            self._frames.append(line.pixels)
        if self._gathering and len(self._frames) == REFERENCE_LINES:
            kind = self._gathering
            self._gathering = None
            self._references[kind] = self._frames
            if self._send_references({kind: self._frames}):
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


def _move(shutter: Shutter, closed: bool) -> bool:
    """False if the camera does not answer. One that refuses ends the daemon with an InputError."""
    with suppress(CameraSilentError):
        if closed:
            shutter.close()
        else:
            shutter.open()
        return True
    log.warning("the camera does not answer, so its shutter may not have moved")
    return False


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
            advice = "streamer camera lists those in reach"
            if options.address.startswith("169.254."):
                advice += ". If it is listed, give each network card a subnet of its own"
            raise CameraError(f"{error}; {advice}.") from None


def save_reference(
    acquisition: OpenCamera, path: Path, stop: threading.Event, dark: bool = False
) -> int:
    """Write the scene's whole frames as an ENVI image or a .npy file, and give their number."""
    info = acquisition.info
    with acquisition.camera:
        most = MAX_REFERENCE_BYTES // (info.samples * info.bands * np.dtype(info.dtype).itemsize)
        if (info.lines or 0) > most:
            raise InputError(f"A reference of this camera may have at most {most} lines.")
        lines = _reference_frames(acquisition, stop, dark)
    if acquisition.rows != info.lines or not lines:
        cause = f": {acquisition.cause_of_loss}" if acquisition.rows > len(lines) else ""
        raise CameraError(f"Only {len(lines)} whole frames came, so {path} was not written{cause}.")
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


def _reference_frames(acquisition: OpenCamera, stop: threading.Event, dark: bool) -> list[Raw]:
    shutter = acquisition.shutter
    if dark and shutter is None:
        raise InputError("We do not know this shutter: give --close-shutter and --open-shutter.")
    try:
        if shutter:
            if dark:
                shutter.close()
            stop.wait(shutter.moving_s)  # --set may have moved it too
        acquisition.start()
        return [line.pixels for line in acquisition.lines(stop)]
    finally:
        if shutter and shutter.closed:
            _move(shutter, closed=False)
