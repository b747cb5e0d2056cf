"""The rule by which raw lines become clean, shifted float32 pixels."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import DTypeLike

from gpu_stages.arrays import Doubles, Flags, Floats, Indices, Raw
from gpu_stages.core.repair import ElementRepair
from gpu_stages.errors import UnmixingError

KERNEL_DTYPES = tuple(map(np.dtype, ("int16", "uint16", "float32", "float64")))
USUAL_FILL = -9999  # so common that it counts as fill where a file names no other
FEWEST_BANDS = 8  # with fewer, a spectrum can be flat or negative by chance
LOWEST_MEASUREMENT = -1e9  # fills such as -2.1e9 and -1.23e34 lie below
HIGHEST_MEASUREMENT = 1e17  # squares of larger values overflow float32
# The shares of bad elements past which a band, and then a column, is left out and not filled.
_MOST_BAD_IN_BAND, _MOST_BAD_IN_COLUMN = 0.1, 0.25


@dataclass(frozen=True)
class Calibration:
    """reflectance = (raw - dark) * gain. Both are (samples, bands) float32.

    A gain that is not finite marks a detector element that measures nothing, or only noise.
    """

    dark: Floats
    gain: Floats

    @classmethod
    def from_references(cls, dark: Raw, white: Raw) -> "Calibration":
        """From the mean dark and white frames, each (samples, bands), in raw counts."""
        span = np.asarray(white, float) - dark
        gain = np.divide(1, span, out=np.full(span.shape, np.nan), where=span > 0)
        return cls(np.ascontiguousarray(dark, np.float32), np.ascontiguousarray(gain, np.float32))

    def repaired(self, bands: Flags) -> tuple["Calibration", Flags, Flags, ElementRepair | None]:
        """That of lines with bad elements filled, the bands and columns in use, and the repair."""
        bad = ~np.isfinite(self.gain + self.dark)
        lit = ~bad[:, bands].all(axis=1)  # columns beside the panel say nothing of a band
        bands = bands & (bad[lit].sum(axis=0) <= _MOST_BAD_IN_BAND * lit.sum()) & lit.any()
        columns = bad[:, bands].sum(axis=1) <= _MOST_BAD_IN_COLUMN * bands.sum()
        in_use = np.outer(columns, bands)
        if not np.any(bad & in_use):
            return self, bands, columns, None
        repair = ElementRepair.of(bad & in_use, ~bad & in_use)
        gain = self.gain.copy()
        with np.errstate(divide="ignore"):
            gain.flat[repair.places] = 1 / repair.applied(1 / gain).flat[repair.places]
        return Calibration(repair.applied(self.dark), gain), bands, columns, repair


@dataclass(frozen=True, eq=False)
class CleaningRule:
    """Which values count, and the shift that kernels subtract from them.

    A value is sound if lowest <= value <= highest and value != fill. A pixel is valid if its column
    is in use, and its values in the bands in use are all sound, and one of them is lit: at least
    dimmest, and not zero. Kernels turn a valid pixel into calibrated - shift, with 0 in the other
    bands, and any other pixel into zeros.
    """

    limits: Raw  # (4,) lowest, highest, fill and dimmest, in the dtype of the kernels' lines
    bands: Flags  # (bands,) in use
    columns: Flags  # (samples,) in use
    shift: Floats  # (bands,) near the mean, so that float32 keeps the small components
    calibration: Calibration | None = None
    repair: ElementRepair | None = None  # to be applied to raw lines before any kernel sees them

    @classmethod
    def declared(
        cls,
        samples: int,
        bands: int,
        dtype: DTypeLike,
        *,
        good_bands: Raw | tuple[bool, ...] | None = None,
        ignore_value: float | None = None,
        saturation: float | None = None,
        calibration: Calibration | None = None,
    ) -> "CleaningRule":
        """The rule that follows from a scene's description, before any pixel is seen."""
        used = np.ones(bands, bool) if good_bands is None else np.array(good_bands, bool)
        if used.shape != (bands,):
            raise UnmixingError(f"good_bands has {used.size} entries for {bands} bands")
        columns = np.ones(samples, bool)
        repair = None
        if calibration is not None:
            if calibration.gain.shape != (samples, bands):
                raise UnmixingError(
                    "the calibration frames have {} samples and {} bands, ".format(
                        *calibration.gain.shape
                    )
                    + f"but the scene has {samples} and {bands}"
                )
            calibration, used, columns, repair = calibration.repaired(used)
        stored = np.dtype(dtype) if np.dtype(dtype).kind in "iu" else kernel_dtype(dtype)
        limits = _limits(stored, ignore_value, saturation).astype(kernel_dtype(dtype))
        return cls(limits, used, columns, np.zeros(bands, np.float32), calibration, repair)

    @cached_property
    def shape(self) -> tuple[int, int]:
        """(samples, bands) of a raw line."""
        return len(self.columns), len(self.bands)

    @cached_property
    def band_count(self) -> int:
        return int(self.bands.sum())

    def shifted_to(self, centre: Raw) -> "CleaningRule":
        return replace(self, shift=self.blank(centre).astype(np.float32))

    def saturating_at(self, level: float) -> "CleaningRule":
        return self._with_limit(1, _limits(self.limits.dtype, None, level)[1])

    def with_fill(self, value: float) -> "CleaningRule":
        return self._with_limit(2, value)

    def with_negative_fill(self, is_fill: bool = True) -> "CleaningRule":
        """Whether a pixel without a positive value is fill, as it is unless the data has signs."""
        enough = len(self.bands) >= FEWEST_BANDS
        return self._with_limit(3, 0 if is_fill and enough else self.limits[0])

    def _with_limit(self, place: int, value: float) -> "CleaningRule":
        limits = self.limits.copy()
        limits[place] = value
        return replace(self, limits=limits)

    def keeps_the_same(self, other: "CleaningRule") -> bool:
        """Whether both rules let the same values through."""
        return (
            np.array_equal(self.limits, other.limits)
            and np.array_equal(self.bands, other.bands)
            and np.array_equal(self.columns, other.columns)
        )

    def sound(self, values: Raw) -> Flags:
        """Which raw values, in an array of any shape, are measurements."""
        lowest, highest, fill = self.limits[:3]
        return (values >= lowest) & (values <= highest) & (values != fill)

    def valid(self, line: Raw) -> Flags:
        """(samples,) which pixels of a raw line (samples, bands) are valid."""
        used = line if self.bands.all() else line[:, self.bands]
        lit = used.any(axis=1) if self.limits[3] else (used > 0).any(axis=1)
        return self.sound(used).all(axis=1) & lit & self.columns

    def calibrated(self, pixels: Raw, samples: Indices) -> Doubles:
        """Raw pixels (n, bands) from the given columns (n,) in float64, over all the bands."""
        values = pixels.astype(float)
        if self.calibration is not None:
            with np.errstate(invalid="ignore", over="ignore"):
                values = (values - self.calibration.dark[samples]) * self.calibration.gain[samples]
        return values

    def blank(self, spectra: Raw) -> Doubles:
        """Spectra (..., bands) with 0 in the bands that are not in use."""
        if self.band_count == len(self.bands):
            return np.array(spectra, float)
        return np.where(self.bands, spectra, 0.0)

    def pixels(self, line: Raw, samples: Indices) -> Doubles:
        """(n, bands) clean, unshifted float64 pixels at the given columns of a raw line."""
        return self.blank(self.calibrated(line[samples], samples))


def kernel_dtype(dtype: DTypeLike) -> np.dtype:
    """The dtype in which kernels take raw lines of the given dtype."""
    given = np.dtype(dtype)
    if given.kind not in "iuf":
        raise UnmixingError(f"pixels must be integers or real numbers, not {given}")
    return next((kind for kind in KERNEL_DTYPES if np.can_cast(given, kind)), KERNEL_DTYPES[-1])


def _limits(dtype: np.dtype, ignore_value: float | None, saturation: float | None) -> Raw:
    lowest: float
    highest: float
    if dtype.kind == "f":
        lowest, highest = LOWEST_MEASUREMENT, HIGHEST_MEASUREMENT
        unreachable: float = 2 * highest
        if saturation is not None:
            highest = min(highest, float(np.nextafter(dtype.type(saturation), dtype.type(-np.inf))))
    else:
        span = np.iinfo(dtype)
        # Writers use both -32768 and -32767 as fill, and a full count is a saturated one.
        lowest = max(span.min + 2, int(LOWEST_MEASUREMENT)) if span.min else 0
        highest = min(span.max - 1, int(HIGHEST_MEASUREMENT))
        unreachable = span.max
        if saturation is not None:
            highest = max(lowest, int(np.ceil(min(highest + 1, saturation))) - 1)
    # An ignore value of 0 marks all-zero pixels only: a dark pixel may well read 0 in some bands.
    fill = ignore_value or USUAL_FILL
    if not (lowest <= fill <= highest and (dtype.kind == "f" or fill == int(fill))):
        fill = unreachable
    return np.array([lowest, highest, fill, lowest], dtype)


def random_directions(cleaning: CleaningRule, count: int, seed: int) -> Doubles:
    """(bands, count) isotropic in the bands in use, and the same whichever others there are."""
    directions = np.zeros((cleaning.shape[1], count))
    directions[cleaning.bands] = (
        np.random.default_rng(seed).normal(size=(count, cleaning.band_count)).T
    )
    return directions
