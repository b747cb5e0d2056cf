"""Three measured bands of a scene, thinned, from which its pictures show it as it was seen."""

import numpy as np

from gpu_stages.arrays import Flags, Floats, Indices
from gpu_stages.core.blocked_scene import BlockedScene

MEASURED = "measured.npy"
MOST_SIDE = 480  # lines or samples, as no picture shows more
MOST_STREAMED_SIDE = 160  # as a stream pays for it out of its budget
_FALSE_COLOURS_NM = ((2200, 860, 560), (860, 660, 560), (660, 560, 470))  # the first that fits


def false_colour_bands(wavelengths_nm: tuple[float, ...] | None, used: Flags) -> tuple[int, ...]:
    """Those that red, green and blue stand for."""
    usable = np.flatnonzero(used)
    if not usable.size:
        return (0, 0, 0)
    if wavelengths_nm:
        centres = np.array(wavelengths_nm)[usable]
        for targets in _FALSE_COLOURS_NM:
            distances = np.abs(centres - np.array(targets)[:, None])
            if distances.min(axis=1).max() < 50:
                return tuple(usable[distances.argmin(axis=1)].tolist())
    return tuple(int(usable[int(len(usable) * part)]) for part in (0.8, 0.45, 0.15))


def spread(length: int, most: int) -> Indices:
    """At most so many places, evenly over a length."""
    most = min(most, length)
    return (2 * np.arange(most) + 1) * length // (2 * most)


def measured_colours(
    scene: BlockedScene, wavelengths_nm: tuple[float, ...] | None, side: int = MOST_SIDE
) -> Floats:
    """(rows, columns, 3) calibrated values of the false colours' bands; NaN for a missing line."""
    bands = np.array(false_colour_bands(wavelengths_nm, scene.cleaning.bands))
    scene, subset = scene.narrowed()  # whose lines may be in memory
    if subset:
        bands = np.searchsorted(subset.kept, bands)
    samples, band_count = scene.cleaning.shape
    rows = spread(scene.blocks[-1].stop, side)
    places = spread(samples, side)[:, None] * band_count + bands
    values = np.full((len(rows), *places.shape), np.nan, np.float32)
    with np.errstate(all="ignore"):  # fill values may overflow
        for block in scene.blocks:
            wanted = np.flatnonzero((rows >= block.start) & (rows < block.stop))
            lines = block.source.read(block.start, block.stop) if len(wanted) else ()
            for index in wanted.tolist():
                if (line := lines[rows[index] - block.start]) is not None:
                    values[index] = line.take(places)
            if calibration := block.cleaning.calibration:
                values[wanted] -= calibration.dark.take(places)
                values[wanted] *= calibration.gain.take(places)
    return values
