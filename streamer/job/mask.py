"""Pixels that the user leaves out."""

import os

import numpy as np

from gpu_stages.arrays import Raw
from gpu_stages.errors import UnmixingError
from streamer.errors import InputError
from streamer.formats import Cube
from streamer.formats.readers import Plane, read_plane
from streamer.job.calibration import FileOrArray
from streamer.scene_info import SceneInfo


def plane_of(given: FileOrArray, what: str) -> Plane:
    plane = read_plane(given) if isinstance(given, str | os.PathLike) else None
    values = np.atleast_2d(np.asanyarray(given)) if plane is None else plane.values
    if values.ndim != 2 or values.dtype.kind not in "biuf":
        raise InputError(f"{what} is an array of numbers of shape (lines, samples).")
    return plane or Plane.of(np.ma.filled(values, 0))


class Mask:
    """An image that is 0 or no data at the pixels to leave out. One of a single line serves all."""

    def __init__(self, given: FileOrArray) -> None:
        plane = plane_of(given, "A mask")
        self._hidden = (plane.values == 0) | plane.no_data
        self._rows_hiding = self._hidden.any(axis=1).tolist()
        if self._hidden.all():
            raise InputError("The mask is no data or 0 throughout, which leaves no pixel to unmix.")

    def check(self, info: SceneInfo) -> None:
        lines, samples = self._hidden.shape
        if samples != info.samples or (info.lines is not None and lines not in (1, info.lines)):
            raise UnmixingError(
                f"the mask has {lines} lines x {samples} samples, "
                f"but the scene has {info.lines or 'any number of'} x {info.samples}"
            )

    def hidden_pixels(self, lines: int) -> int:
        return int(self._hidden.sum()) * (lines if len(self._hidden) == 1 else 1)

    def on_line(self, row: int, line: Raw) -> Raw:
        """A line (samples, bands) with zeros, which are no data, where hidden; a copy if need be.

        Rows past the mask's end are kept.
        """
        row = row if len(self._hidden) > 1 else 0
        if row < len(self._hidden) and self._rows_hiding[row]:
            line = line.copy()
            line[self._hidden[row]] = 0
        return line


class MaskedCube(Cube):
    def __init__(self, cube: Cube, mask: Mask) -> None:
        super().__init__(cube.info, cube.notes)
        self._cube, self._mask = cube, mask

    def _read(self, start: int, stop: int) -> Raw:
        lines = enumerate(self._cube.read(start, stop), start)
        return np.array([self._mask.on_line(row, line) for row, line in lines])
