"""Pixels that the user leaves out."""

import os
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from gpu_stages.arrays import Raw
from gpu_stages.core.repair import ElementRepair
from gpu_stages.errors import UnmixingError
from streamer.errors import InputError
from streamer.formats import Cube
from streamer.formats.planes.plane import NeedsSceneError, Plane
from streamer.formats.planes.read import LABELS, MASKS, read_plane
from streamer.formats.variables import Shape
from streamer.job.calibration import FileOrArray
from streamer.scene_info import SceneInfo

_MOST_READ_EARLY = 2**22  # pixels of a mask, before the scene shows whether it fits


def plane_of(
    given: FileOrArray,
    what: str,
    scene: SceneInfo | None = None,
    wanted: str = LABELS,
    check: Callable[[Shape], None] = lambda shape: None,
) -> Plane:
    """From an array, or from a file as read_plane takes it. `what` begins a sentence on it."""
    if isinstance(given, str | os.PathLike):
        return read_plane(given, scene, wanted, check)
    values = np.atleast_2d(np.asanyarray(given))
    if values.ndim != 2 or values.dtype.kind not in "biuf":
        raise InputError(f"{what} is an array of numbers of shape (lines, samples).")
    check((values.shape[0], values.shape[1]))
    return Plane.of(np.ma.filled(values, 0))


class PlacedMask:
    """A mask on one scene. One of a single line serves all."""

    def __init__(self, plane: Plane) -> None:
        self.notes = plane.notes
        self.shape: Shape = plane.values.shape
        self._hidden = (plane.values == 0) | plane.no_data
        self._rows_hiding = self._hidden.any(axis=1).tolist()
        if self._hidden.all():
            raise InputError("The mask is no data or 0 throughout, which leaves no pixel to unmix.")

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


class Mask:
    """An image that is 0 or no data at the pixels to leave out, or shapes around those to keep."""

    def __init__(self, given: FileOrArray) -> None:
        self._given = given
        self._as_stored: PlacedMask | None = None
        self._last: tuple[object, PlacedMask] | None = None

        def is_small(shape: Shape) -> None:
            if shape[0] * shape[1] > _MOST_READ_EARLY:
                raise NeedsSceneError

        with suppress(NeedsSceneError):  # a bad file is refused before any scene, if it can be
            self._as_stored = PlacedMask(plane_of(given, "A mask", None, MASKS, is_small))

    def on(self, info: SceneInfo) -> PlacedMask:
        """Raises UnmixingError if it does not fit the scene."""

        def fits(shape: Shape) -> None:
            lines, samples = shape
            if samples != info.samples or (info.lines is not None and lines not in (1, info.lines)):
                raise UnmixingError(
                    f"the mask has {lines} lines x {samples} samples, "
                    f"but the scene has {info.lines or 'any number of'} x {info.samples}"
                )

        if self._as_stored and not info.georeference:
            fits(self._as_stored.shape)
            return self._as_stored
        key = info.lines, info.samples, info.georeference
        last = self._last
        if last is None or last[0] != key:
            last = self._last = key, PlacedMask(plane_of(self._given, "A mask", info, MASKS, fits))
        return last[1]

    def hidden_in(self, info: SceneInfo) -> int:
        """The number of pixels; in a cut of the scene that it is for, any may be."""
        lines = info.lines or 0
        with suppress(UnmixingError, InputError):
            return self.on(info).hidden_pixels(lines)
        return lines * info.samples


class _ChangedCube(Cube):
    def __init__(self, cube: Cube, change: Callable[[int, Raw], Raw]) -> None:
        super().__init__(cube.info, cube.notes)
        self._cube = cube
        self._change = change

    def _read(self, start: int, stop: int) -> Raw:
        lines = enumerate(self._cube.read(start, stop), start)
        return np.array([self._change(row, line) for row, line in lines])


def masked(cube: Cube, mask: PlacedMask | None) -> Cube:
    return cube if mask is None else _ChangedCube(cube, mask.on_line)


def repaired(cube: Cube, repair: ElementRepair | None) -> Cube:
    return cube if repair is None else _ChangedCube(cube, lambda _, line: repair.applied(line))
