"""Averaging neighbouring bands.

limits are a CleaningRule's. A mean is NaN if it holds fill, and huge if it holds a saturated value.
used (bands,) is 1 for the bands that count, or else 0, and sizes (groups,) are its sums. Both have
the type of the means.
"""

from typing import Any

import numpy as np

from gpu_stages.arrays import Raw
from gpu_stages.jit.compiler import kernel

SATURATED = 1e25  # any mean that holds it is above all measurements, and below 1e30


@kernel
def _are_sound(values: Raw, limits: Raw) -> bool:
    lowest, highest, fill = limits[0], limits[1], limits[2]
    faulty = False
    for place in range(len(values)):
        value = values[place]
        faulty |= not ((value >= lowest) & (value <= highest) & (value != fill))
    return not faulty


@kernel
def _level(value: Any, limits: Raw, means: Raw) -> Any:
    """What a raw value adds to a sum."""
    if (value >= limits[0]) & (value <= limits[1]) & (value != limits[2]):
        return means.dtype.type(value)
    is_saturated = (value > limits[1]) & (value < 1e30)
    return means.dtype.type(SATURATED if is_saturated else np.nan)


@kernel
def of_pixels(
    pixels: Raw, limits: Raw, used: Raw, sizes: Raw, group: Any, room: Raw, out: Raw
) -> None:
    """out (n, groups) from pixels (n, bands). room is zeros for whole groups.

    group is a tuple as long as a group, so that the compiler knows that length.
    """
    zero = out.dtype.type(0)
    for row in range(len(pixels)):
        pixel, means = pixels[row], out[row]
        if _are_sound(pixel, limits):
            for band in range(len(pixel)):
                room[band] = out.dtype.type(pixel[band]) * used[band]
        else:
            for band in range(len(pixel)):
                room[band] = _level(pixel[band], limits, means) if used[band] else zero
        for place in range(len(means)):
            total = zero
            for member in range(len(group)):
                total += room[place * len(group) + member]
            means[place] = total / sizes[place]


@kernel
def of_planes(planes: Raw, limits: Raw, used: Raw, sizes: Raw, size: int, out: Raw) -> None:
    """out (groups, n) from planes (bands, n)."""
    for place in range(len(out)):
        means = out[place]
        means[:] = 0
        for band in range(place * size, min((place + 1) * size, len(planes))):
            plane = planes[band]
            if not used[band]:
                continue
            if _are_sound(plane, limits):
                for sample in range(len(plane)):
                    means[sample] += out.dtype.type(plane[sample])
            else:
                for sample in range(len(plane)):
                    means[sample] += _level(plane[sample], limits, means)
        for sample in range(len(means)):
            means[sample] /= sizes[place]
