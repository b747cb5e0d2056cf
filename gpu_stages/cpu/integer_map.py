"""An affine map laid out for exact integer arithmetic on 16-bit counts (see kernels/counts.py).

Pixels lie close to the span of a few spectra. Orthonormal axes of that span are rounded to int16,
and a pixel's products with them are exact in int32. The outputs follow from those sums through the
inverse of the rounded axes, so that the rounding acts only on the pixel's small distance r from the
span. By Cauchy and Schwarz an output's error is then at most r times a length that is known here.
The kernel finds r by Pythagoras, and leaves a pixel to float32 where that bound is too large, where
r is too near zero to be found so, or where a sum may have wrapped.
"""

import numpy as np

from gpu_stages.arrays import Affine, Doubles, Raw
from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.core.solver import Solver
from gpu_stages.cpu import buffers
from gpu_stages.cpu.compiled import rounding
from gpu_stages.jit.loader import for_fixed_types

ABUNDANCE_ERROR = 8e-5  # at most. The rest of 1e-4 is for the float32 step
COORDINATE_ERROR = 8e-7  # at most, of the factors' lengths. A search allows 1e-6
WHITENED_REACH = 6  # standard deviations within which nearly all pixels lie
LARGEST_COUNT = 2**15 - 1
MASK_WIDTH = 16
MOST_REFINED = 3  # axes that get a second column, for what their rounding left
FEWEST_BANDS = 32  # with fewer, or with under three for each axis, float32 is as fast


class IntegerMap:
    """Room for a map with count outputs within the span of so many axes, and then probes others.

    The kernel leaves every pixel to float32 until a map that suits integers is loaded, and so for
    good if there are no axes.
    """

    def __init__(
        self, cleaning: CleaningRule, strip: int, axes: int, count: int, probes: int = 0
    ) -> None:
        bands = cleaning.shape[1]
        self._cleaning = cleaning
        limits = _plain_range(cleaning)
        enough_bands = cleaning.band_count >= max(FEWEST_BANDS, 3 * axes)
        self._suits = bool(axes and enough_bands and limits[1] > 0)
        if not self._suits:
            strip = bands = axes = 0
        # The longest axis always gets a second column, and others do where a vector has room.
        inner = axes + min(1 + -(axes + probes + 1) % 8, MOST_REFINED, axes)
        # Of the images, behind whose outputs the kernel works in whole vectors.
        self.width = count + probes + (inner + buffers.WIDEST_VECTOR) * self._suits
        pairs = (bands + 1) // 2
        panels = buffers.panel_zeros(pairs, inner + probes, np.int32)
        reals = buffers.tiled_zeros(strip, inner + probes, buffers.WIDEST_VECTOR)
        self._farthest = np.zeros(1)  # the square of the largest r that is kept
        self._lay_out = for_fixed_types(rounding.lay_out)
        self._errors = np.full(count, ABUNDANCE_ERROR)
        self.arguments = (
            (count, probes, cleaning.band_count),
            (_masks(cleaning.bands[:bands]), limits, self._farthest),
            (panels, buffers.panel_zeros(inner, count + probes + inner)),
            (_padded(inner, np.float64), _padded(inner, np.float32), _padded(probes, np.float32)),
            (
                buffers.pixel_zeros(strip, pairs).view(np.int32),
                buffers.aligned_zeros(reals.shape, np.int32),
                reals,
                np.empty(strip, np.int64),
            ),
        )
        shapes = (axes, bands), (axes, bands), (axes, axes), (inner,), (axes,), (bands,)
        self._room = panels.view(np.int16), *(np.empty(shape) for shape in shapes)

    def load_solver(self, solver: Solver, probe: Affine | None) -> None:
        """Abundances and RMSE, and then the probe. Only UCLS suits."""
        self._farthest[0] = 0
        if self._suits and solver.constraints is None:
            maps = [solver.linear, probe] if probe else [solver.linear]
            rows = np.concatenate([each.matrix.T for each in maps])
            offset = np.concatenate([each.offset for each in maps])
            self._load(solver.endmembers, rows, offset, self._errors)

    def load_whitening(self, whitening: Affine) -> None:
        """A map to count coordinates of unit variance about the rule's shift, with count + 1 axes.

        Any other map is as accurate, but may be left to float32.
        """
        if not self._suits:
            return
        rows = self._cleaning.blank(whitening.matrix.T)
        lengths = np.linalg.norm(rows, axis=1)
        mean = self._cleaning.shift.astype(float)
        if lengths.all() and mean.any():
            steps = WHITENED_REACH * rows / lengths[:, None] ** 2
            errors = COORDINATE_ERROR * np.linalg.norm(mean) * lengths
            self._load(np.vstack([mean + steps, mean - steps]), rows, whitening.offset, errors)

    def _load(self, spectra: Doubles, rows: Doubles, offset: Doubles, errors: Doubles) -> None:
        blanked = self._cleaning.blank(spectra), self._cleaning.blank(rows)
        arrays = (np.ascontiguousarray(array, float) for array in (*blanked, offset))
        self._lay_out(*arrays, errors, self.arguments, self._room)


def _plain_range(cleaning: CleaningRule) -> Raw:
    """(2,) int16 ends of a range about 0 in which all counts are sound; zeros if there is none."""
    if cleaning.limits.dtype.itemsize != 2 or cleaning.calibration is not None:
        return np.zeros(2, np.int16)
    lowest, highest, fill, _ = cleaning.limits.tolist()
    if fill < 0:
        lowest = max(lowest, fill + 1)
    else:
        highest = min(highest, fill - 1)
    return np.array([lowest, min(highest, LARGEST_COUNT)], np.int16)


def _masks(used: Raw) -> Raw:
    """(steps, MASK_WIDTH) int16, all ones for a band in use. The last step ends with the bands."""
    masks = np.zeros(buffers.padded(len(used), MASK_WIDTH), np.int16)
    whole = max(len(masks) - MASK_WIDTH, 0)
    masks[:whole] = used[:whole]
    masks[len(masks) - len(used) + whole :] = used[whole:]
    return -masks.reshape(-1, MASK_WIDTH)


def _padded(length: int, dtype: type) -> Raw:
    """(length,) with zeros behind it, as kernels read whole vectors."""
    return buffers.aligned_zeros((buffers.padded(length),), dtype)[:length]
