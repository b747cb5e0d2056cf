"""Averaging each few neighbouring bands, of lines and of all that has a value for each band."""

from collections.abc import Sequence

import numpy as np

from gpu_stages.arrays import Doubles, Raw
from gpu_stages.core.cleaning import Calibration
from gpu_stages.jit.host import binning

MOST_BINNED = 64


class BandGroups:
    """Bands 0 to size - 1 are the first group, and so on; the last one takes what is left.

    A group's mean is over its good bands. One without any is bad, and is the mean of all its bands.
    """

    def __init__(self, size: int, bands: int, good_bands: Sequence[bool] | None = None) -> None:
        self._size = size
        self.starts = np.arange(0, bands, size)
        good = np.ones(bands, bool) if good_bands is None else np.array(good_bands, bool)
        self.good = np.logical_or.reduceat(good, self.starts)  # (groups,)
        self._used = good | ~self.good[np.arange(bands) // size]
        self._sizes = np.add.reduceat(self._used, self.starts, dtype=int)

    def __len__(self) -> int:
        return len(self.starts)

    def means(self, values: Raw) -> Doubles:
        """(..., groups) from (..., bands). NaN where a band that counts is NaN."""
        used = np.where(self._used, np.asarray(values, float), 0)
        return np.add.reduceat(used, self.starts, axis=-1) / self._sizes

    def widths(self, centres: Doubles, widths: Doubles) -> Doubles:
        """(groups,) from the first band's lower half maximum to the last one's upper."""
        lower = np.where(self._used, centres - widths / 2, np.inf)
        upper = np.where(self._used, centres + widths / 2, -np.inf)
        return np.maximum.reduceat(upper, self.starts) - np.minimum.reduceat(lower, self.starts)

    def calibration(self, frames: Calibration) -> Calibration:
        """That of the binned dark and white frames. A group with a blind element is blind."""
        dark = self.means(frames.dark)
        return Calibration.from_references(dark, dark + self.means(1 / frames.gain))

    def line(self, raw: Raw, limits: Raw, out: Raw | None = None) -> Raw:
        """(samples, groups) from a raw line (samples, bands), judged by a CleaningRule's limits.

        A group with fill is NaN, and one with a saturated value lies above any saturation level.
        """
        dtype = binned_dtype(limits.dtype)
        if out is None:
            out = np.empty((len(raw), len(self)), dtype)
        weights = limits, self._used.astype(dtype), self._sizes.astype(dtype)
        if raw.strides[0] < raw.strides[1]:  # stored band by band: there is then less to reorder
            planes = np.empty(out.shape[::-1], dtype)
            binning.of_planes(
                np.ascontiguousarray(raw.T, limits.dtype), *weights, self._size, planes
            )
            out[:] = planes.T
        else:
            room, group = np.zeros(len(self) * self._size, dtype), (0,) * self._size
            binning.of_pixels(np.ascontiguousarray(raw, limits.dtype), *weights, group, room, out)
        return out


def binned_dtype(kernel_dtype: np.dtype) -> np.dtype:
    """Means are no whole numbers, and rounding them would move the abundances."""
    return np.promote_types(kernel_dtype, np.float32)
