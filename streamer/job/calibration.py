"""Dark and white frames, which turn a detector's counts into reflectance."""

import os
from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike

from gpu_stages.arrays import Doubles
from gpu_stages.core.cleaning import Calibration, CleaningRule
from streamer.errors import InputError
from streamer.formats import ArrayCube
from streamer.formats.readers import open_frames

FileOrArray = str | os.PathLike[str] | ArrayLike
_VALUES_AT_A_TIME = 2**22


def mean_frames(
    given: Mapping[str, FileOrArray | None], saturation: float | None
) -> dict[str, Doubles]:
    """(samples, bands) for each of "dark" and "white" that is given."""
    return {kind: _mean_frame(x, kind, saturation) for kind, x in given.items() if x is not None}


def calibration_of(frames: Mapping[str, Doubles]) -> Calibration | None:
    """Without a white frame the dark one is only subtracted; without a dark one, dark is 0."""
    if (ceiling := frames.get("white")) is None:
        return Calibration.from_references(frames["dark"], frames["dark"] + 1) if frames else None
    floor = frames.get("dark", np.zeros_like(ceiling))
    if floor.shape != ceiling.shape:
        raise InputError(
            "The dark frame has {} samples x {} bands, but the white one has {} x {}.".format(
                *floor.shape, *ceiling.shape
            )
        )
    if np.mean(ceiling > floor) < 0.25:
        raise InputError(
            "The white frame is mostly saturated or no brighter than the dark one; "
            "are the two swapped?"
        )
    return Calibration.from_references(floor, ceiling)


def _mean_frame(given: FileOrArray, name: str, saturation: float | None) -> Doubles:
    """(samples, bands) the mean of each detector element's sound values; NaN where it has none."""
    if isinstance(given, str | os.PathLike):
        cube = open_frames(given)
    else:
        cube = ArrayCube(np.array(given, ndmin=3), f"The {name} frame")
    with cube:
        info = cube.info
        shape = info.samples, info.bands
        cleaning = CleaningRule.declared(
            *shape, info.dtype, ignore_value=info.ignore_value, saturation=saturation
        )
        total, count = np.zeros(shape), np.zeros(shape, int)
        step = max(1, _VALUES_AT_A_TIME // total.size)
        for start in range(0, cube.lines, step):
            lines = cube.read(start, start + step)
            sound = cleaning.sound(lines)
            total += lines.sum(axis=0, dtype=float, where=sound)
            count += sound.sum(axis=0)
    return np.divide(total, count, out=np.full(shape, np.nan), where=count > 0)
