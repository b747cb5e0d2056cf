"""An ENVI file as a feed, while a camera's software is still writing it."""

import os
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from streamer.errors import InputError
from streamer.formats.cubes import envi
from streamer.formats.cubes.band_files import set_wavelengths
from streamer.formats.cubes.envi_files import find_data, is_header
from streamer.formats.wavelengths import unit_unless_stated
from streamer.sensor.feeds import Acquired, Feed

_LOOK_S = 1e-3  # for a new line
_SETTLE_S = 0.1  # a header must say the same twice, so far apart, as it may be half written

Clock = Callable[[], float]


class _UnfollowableError(InputError):
    """No amount of waiting will help."""


class GrowingFile:
    """The whole lines of a BIL or BIP file so far, whatever its header says of their number."""

    def __init__(self, path: Path) -> None:
        self.path, interleave, self._offset, self._line_bytes = envi.stored_layout(path)
        if interleave == "bsq":
            raise _UnfollowableError(
                f"{path} is BSQ, in which no line is whole before the end; follow BIL or BIP."
            )
        with ExitStack() as opened:
            self._cube = opened.enter_context(envi.open_cube(self.path, lines=1))
            # Measured by its descriptor, as a recorder may rename it when it is done.
            self._file = opened.enter_context(self.path.open("rb", buffering=0))
            self.close = opened.pop_all().close
        self.info = replace(self._cube.info, lines=None)
        # The first line's values stand for the byte order and the gains.
        first = self.line(0)
        self.layout = interleave, self._offset, first.shape, first.dtype, first.tobytes()
        self.size = 0

    def take_wavelengths(self, path: Path) -> None:
        set_wavelengths(self._cube, path)
        self.info = replace(self._cube.info, lines=None)

    def look(self) -> int:
        """Measure the file again, and give the number of its whole lines."""
        size = os.fstat(self._file.fileno()).st_size
        if size < self.size:
            raise InputError(f"{self.path} shrank while it was followed.")
        self.size = size
        self._cube.grow((size - self._offset) // self._line_bytes)
        return self._cube.lines

    @property
    def spare_bytes(self) -> int:
        """Of a last line that is not whole."""
        return (self.size - self._offset) % self._line_bytes

    def line(self, row: int) -> np.ndarray:
        """(samples, bands)."""
        return self._cube.read(row, row + 1)[0]


def follow(
    path: Path,
    idle_s: float,
    line_period_s: float | None,
    stop: threading.Event,
    clock: Clock = time.monotonic,
    wavelengths: Path | None = None,
    wavelength_unit: str | None = None,
) -> Iterator[Feed]:
    """One feed, once the file has a header and a line. It ends after idle_s without growth."""
    if not path.parent.is_dir():
        raise InputError(f"There is no folder {path.parent} in which {path.name} could appear.")
    if wavelengths is not None and not wavelengths.is_file():  # said now, not at the first line
        raise InputError(f"There is no file {wavelengths}.")
    in_unit = unit_unless_stated(wavelength_unit, "--wavelength-unit")  # as a decorator
    if file := in_unit(_await_file)(path, idle_s, stop, clock):
        with closing(file):
            if wavelengths is not None:
                in_unit(file.take_wavelengths)(wavelengths)
            lines = partial(_lines, file, idle_s, clock)
            yield Feed(file.info, line_period_s, None, lines, can_wait=True)


def _data_file(path: Path) -> Path:
    return find_data(path, 0, []) if is_header(path) else path


def _await_file(
    path: Path, idle_s: float, stop: threading.Event, clock: Clock
) -> GrowingFile | None:
    previous, size, grew, told = None, 0, clock(), False
    while True:
        try:
            file = GrowingFile(path)
        except _UnfollowableError:
            raise
        except (InputError, OSError) as error:
            previous, size_before = None, size
            with suppress(InputError, OSError):
                size = _data_file(path).stat().st_size
            if size != size_before or not size:
                grew = clock()
            elif clock() - grew >= idle_s:  # the recording is over, and still cannot be read
                if isinstance(error, OSError):
                    raise InputError(f"Cannot read {error.filename}: {error.strerror}.") from None
                raise
            if not told:
                told = True
                _tell(f"waiting for {path} to have a header and a whole line")
        else:
            if previous == (file.info, file.layout):
                return file
            previous = file.info, file.layout
            file.close()
        if stop.wait(_SETTLE_S):
            return None


def _lines(
    file: GrowingFile, idle_s: float, clock: Clock, stop: threading.Event
) -> Generator[Acquired, None, None]:
    rows, grew, caught_up = 0, clock(), False
    while not stop.is_set():
        size_before, now = file.size, clock()
        whole = file.look()
        if file.size > size_before:
            grew = now
        elif now - grew >= idle_s:
            _check_at_end(file)
            return
        if rows == whole:
            caught_up = True
            stop.wait(_LOOK_S)
        while rows < whole and not stop.is_set():
            # When the lines that we found at the start were acquired cannot be known.
            yield file.line(rows), rows, now if caught_up else clock()
            rows += 1


def _check_at_end(file: GrowingFile) -> None:
    try:
        with closing(GrowingFile(file.path)) as final:
            changed = final.layout != file.layout
    except (InputError, OSError) as error:
        changed = isinstance(error, _UnfollowableError)  # else it was moved, which does no harm
    if changed:
        raise InputError(f"The header of {file.path} changed its layout while it was followed.")
    if file.spare_bytes:
        _tell(f"warning: the last {file.spare_bytes} bytes of {file.path} are not a whole line")


def _tell(text: str) -> None:
    # Not logged: under --quiet, as in run, a mistyped name would otherwise wait in silence.
    print(text, file=sys.stderr, flush=True)
