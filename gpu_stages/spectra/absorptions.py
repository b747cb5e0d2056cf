"""Knowing a material by its absorptions, after Clark et al. (2003). See docs/algorithms.md.

A spectrum's continuum is taken out, and the rest is fitted by least squares with that of each of a
library's spectra. The fit is their correlation, and the depth is that of the fitted absorption.
The continuum here is the spectrum smoothed. Unlike a convex hull that is linear, so a back end
removes it with one projection, and a mineral that covers part of a pixel keeps its shape.
"""

from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpu_stages.arrays import ConstantAffine, Doubles, Flags, Floats, Indices, Raw
from gpu_stages.errors import UnmixingError
from gpu_stages.spectra.scale import scale_by_size

Windows = tuple[tuple[float, float], ...]
# Where the air is clear, in nm. Below the first, iron stains hide what a rock is made of.
INFRARED: Windows = (1000, 1340), (1440, 1800), (2000, 2500)
ALL_WINDOWS: Windows = (420, 1000), *INFRARED
LEAST_FIT = 0.75
LEAST_DEPTH = 0.015  # below the smoothed spectrum, of which calibration leaves about 0.01
DARKEST = 0.04  # a reflectance below which a dip is more likely noise or stray light
_SMOOTHING_NM = 60.0  # a deviation; absorptions of molecules are narrower
_STEP_NM = 8.0  # finer bands are averaged, which lowers their noise
_LEAST_BANDS, _LEAST_IN_WINDOW = 16, 5  # with fewer, anything fits by chance
_LEAST_COVERAGE = 0.9  # of the bands; a spectrum's smaller gaps are bridged
_LEVEL_EVERY = 8  # bands, at which the continuum's own height is kept
_AXES = 48  # of the library's shapes; more named no more minerals
_EVENING = 0.03  # of the strongest axis's power, above which an axis is turned down
_MARKED_DEPTH = 0.04  # another sample of a material may well lack a shallower absorption
_FAINT_DEPTH = 0.03  # a spectrum with absorptions this shallow has its misfit doubled
_MIXTURE = 1.5  # times the misfit of a spectrum with + in its name, as a mixture fits more things
_COMMONNESS = 0.15  # the misfit is divided by the number of a mineral's spectra to this power
_MOST_COMMON = 20  # spectra, beyond which a series is a survey, and says no more of the ground
_PIXELS_AT_A_TIME = 512  # so that their scores stay in the cache


class Identified(NamedTuple):
    """Each is (m,), for m spectra."""

    rows: Indices  # of the library, or -1 where there is no clear absorption or no good fit
    fit: Floats  # the correlation with the best spectrum, from 0 to 1
    depth: Floats  # of that spectrum's deepest absorption as fitted, as a share of the continuum


class Absorptions:
    """Those of a library (n, bands), in the used bands. Raises UnmixingError if these are few."""

    def __init__(
        self,
        library: Doubles,
        names: Sequence[str],
        wavelengths_nm: Sequence[float] | Doubles | None,
        used: Flags,
        windows: Windows = INFRARED,
    ) -> None:
        if wavelengths_nm is None:
            raise UnmixingError("absorptions need the scene's wavelengths: give --wavelengths")
        nm = np.array(wavelengths_nm, float)
        bands = _common_bands(library, nm, used, windows)
        covering = np.isfinite(library[:, bands]).mean(axis=1) >= _LEAST_COVERAGE
        averages = _averages(nm, bands)
        centres = nm @ averages
        spectra = _bridged(library[covering], nm, bands) @ averages / scale_by_size(library)
        smoother = _smoother(centres, windows)
        smoothed = spectra @ smoother
        dips = (smoothed - spectra) / np.maximum(smoothed, DARKEST) * (smoothed >= DARKEST)
        is_clear = dips.max(axis=1) >= LEAST_DEPTH

        self.rows = np.flatnonzero(covering)[is_clear]  # those that have clear absorptions
        self.covering = covering
        spectra, smoothed, dips = spectra[is_clear], smoothed[is_clear], dips[is_clear]
        lengths = np.linalg.norm(spectra - smoothed, axis=1)
        shapes = (spectra - smoothed) / lengths[:, None]
        powers, axes = np.linalg.eigh(shapes.T @ shapes)
        powers, axes = powers[::-1], axes[:, ::-1]
        self._shapes = (shapes @ axes).astype(np.float32)
        is_marked = dips.max(axis=1) >= _MARKED_DEPTH
        self._contrasts = np.where(is_marked, lengths / spectra.mean(axis=1), np.nan)

        # From a spectrum to its rest on those axes, and then to its continuum at some bands.
        to_levels = smoother[:, _LEVEL_EVERY // 2 :: _LEVEL_EVERY]
        matrix = averages @ np.hstack([axes - smoother @ axes, to_levels])
        self.projection = ConstantAffine(matrix, np.zeros(matrix.shape[1]))

        # Of each deepest absorption, for a rest of length 1: how far it lies below the smoothed
        # spectrum and below the hull, and how far the hull lies above the nearest level.
        each, deepest = np.arange(len(spectra)), dips.argmax(axis=1)
        places = np.minimum(deepest // _LEVEL_EVERY, to_levels.shape[1] - 1)
        hull = continuum(spectra, centres, windows)[each, deepest]
        self._level_columns = len(axes) + places
        self._dips = -shapes[each, deepest]
        self._drops = (hull - spectra[each, deepest]) / lengths
        self._rises = (hull - (spectra @ to_levels)[each, places]) / lengths

        # Shapes that most spectra share, such as water's, count for less in choosing among them.
        self._weights = (powers[:_AXES] + _EVENING * powers[0] + 1e-9) ** -0.5
        weighed = self._shapes[:, :_AXES] * self._weights
        weighed /= np.linalg.norm(weighed, axis=1, keepdims=True)
        counts = Counter(map(mineral_of, names))
        commonness = np.array([counts[mineral_of(names[row])] for row in self.rows])
        commonness = np.minimum(commonness, _MOST_COMMON)
        handicaps = (1 + _FAINT_DEPTH / dips.max(axis=1)) / commonness**_COMMONNESS
        handicaps[["+" in names[row] for row in self.rows]] *= _MIXTURE
        # A weighed rest and its length, times this, is each spectrum's misfit with its handicap.
        misfits = np.vstack([-weighed.T, np.ones(len(weighed))]) * handicaps
        self._misfits = misfits.astype(np.float32)

    def identify(self, points: Raw, scale: float) -> Identified:
        """Of spectra after `projection`, (m, k). `scale` is their value for a reflectance of 1."""
        if not len(self.rows):
            nothing = np.zeros(len(points), np.float32)
            return Identified(np.full(len(points), -1), nothing, nothing)
        rests = points[:, : self._shapes.shape[1]]
        best = self._best(rests)
        amounts = np.maximum(np.vecdot(rests, self._shapes[best]), 0)
        fit = np.minimum(amounts / np.maximum(np.sqrt(np.vecdot(rests, rests)), 1e-30), 1)
        levels = points[np.arange(len(points)), self._level_columns[best]]
        hull = np.maximum(levels + amounts * self._rises[best], 1e-30)
        depth = np.clip(amounts * self._drops[best] / hull, 0, 1)
        is_clear = amounts * self._dips[best] >= LEAST_DEPTH * levels
        is_named = is_clear & (fit >= LEAST_FIT) & (levels >= DARKEST * scale)
        rows = np.where(is_named, self.rows[best], -1)
        return Identified(rows, fit.astype(np.float32), depth.astype(np.float32))

    def compare(self, spectra: Doubles) -> tuple[Doubles, Doubles]:
        """(m, n) fits of spectra (m, bands), and the share of the library's depths that they have.

        A fit is NaN where the library's spectrum has no clear absorption, and a share where it
        has no marked one.
        """
        rests, levels = np.hsplit(self.projection(spectra), [self._shapes.shape[1]])
        amounts = rests @ self._shapes.T
        fits, shares = np.full((2, len(spectra), len(self.covering)), np.nan)
        fits[:, self.rows] = amounts / np.maximum(np.linalg.norm(rests, axis=1), 1e-30)[:, None]
        level = np.maximum(levels.mean(axis=1, keepdims=True), 1e-30)
        shares[:, self.rows] = amounts / level / self._contrasts
        return fits, shares

    def _best(self, rests: Raw) -> Indices:
        weighed = np.empty((len(rests), len(self._weights) + 1), np.float32)
        leading = weighed[:, :-1]
        np.multiply(rests[:, :_AXES], self._weights.astype(np.float32), out=leading)
        weighed[:, -1] = np.sqrt(np.vecdot(leading, leading))
        best = np.empty(len(rests), np.int64)
        for first in range(0, len(rests), _PIXELS_AT_A_TIME):
            part = slice(first, first + _PIXELS_AT_A_TIME)
            best[part] = (weighed[part] @ self._misfits).argmin(axis=1)
        return best


def absorptions_of(
    library: Doubles,
    names: Sequence[str],
    wavelengths_nm: Sequence[float] | Doubles | None,
    used: Flags,
    windows: Windows = INFRARED,
) -> Absorptions:
    """A recent one if it fits, as a scene's start asks several times while its first lines wait."""
    nm = None if wavelengths_nm is None else tuple(wavelengths_nm)
    values = np.asarray(library, float).tobytes()
    return _recent_absorptions(values, tuple(names), nm, tuple(used), windows)


@lru_cache(maxsize=4)
def _recent_absorptions(
    values: bytes,
    names: tuple[str, ...],
    nm: tuple[float, ...] | None,
    used: tuple[bool, ...],
    windows: Windows,
) -> Absorptions:
    library = np.frombuffer(values).reshape(len(names), len(used))
    return Absorptions(library, names, nm, np.array(used), windows)


def mineral_of(name: str) -> str:
    """The first word, as libraries call a spectrum after its mineral and then its sample."""
    return name.partition(" ")[0].casefold()


def continuum(spectra: Doubles, nm: Doubles, windows: Windows) -> Doubles:
    """(n, bands) the upper convex hull in each window, and NaN outside them. nm ascends."""
    hull = np.full(spectra.shape, np.nan)
    for low, high in windows:
        bands = np.flatnonzero((nm >= low) & (nm < high))
        hull[:, bands[:1]] = spectra[:, bands[:1]]
        # From a point on the hull, it goes on as steeply as is needed to clear all later bands.
        for place, band in enumerate(bands[:-1]):
            later = bands[place + 1 :]
            slopes = (spectra[:, later] - hull[:, [band]]) / (nm[later] - nm[band])
            hull[:, later[0]] = hull[:, band] + slopes.max(axis=1) * (nm[later[0]] - nm[band])
    return hull


def _common_bands(library: Doubles, nm: Doubles, used: Flags, windows: Windows) -> Flags:
    """(bands,) those in the windows that the scene has, and most of the library's spectra."""
    counts = np.isfinite(library).sum(axis=0)
    bands = _in_windows(nm, used, windows)
    owner = "scene"
    if bands.any():
        bands = _in_windows(nm, bands & (2 * counts > counts[bands].max()), windows)
        owner = "library"
    if not (bands.any() and (np.isfinite(library[:, bands]).mean(1) >= _LEAST_COVERAGE).any()):
        raise UnmixingError(
            f"absorptions need {_LEAST_BANDS} bands from {windows[0][0]} to {windows[-1][1]} nm, "
            f"outside those of water vapour, and the {owner} lacks these wavelengths"
        )
    return bands


def _in_windows(nm: Doubles, used: Flags, windows: Windows) -> Flags:
    """(bands,) the used ones in windows that have enough of them, or none if all are too few."""
    bands = np.zeros(len(nm), bool)
    for low, high in windows:
        inside = used & (nm >= low) & (nm < high)
        if len(set(nm[inside] // _STEP_NM)) >= _LEAST_IN_WINDOW:
            bands |= inside
    return bands & (len(set(nm[bands] // _STEP_NM)) >= _LEAST_BANDS)


def _averages(nm: Doubles, bands: Flags) -> Doubles:
    """(bands, k) from a spectrum to the means of these bands in steps, by ascending wavelength."""
    steps = nm // _STEP_NM
    members = (steps[:, None] == sorted(set(steps[bands]))) & bands[:, None]
    return members / members.sum(axis=0)


def _bridged(spectra: Doubles, nm: Doubles, bands: Flags) -> Doubles:
    """With what they lack of these bands interpolated, and 0 in the other bands."""
    spectra = np.where(bands, spectra, 0)
    order = np.flatnonzero(bands)[np.argsort(nm[bands])]
    for row in np.flatnonzero(np.isnan(spectra).any(axis=1)):
        known = order[np.isfinite(spectra[row, order])]
        spectra[row, order] = np.interp(nm[order], nm[known], spectra[row, known])
    return spectra


def _smoother(nm: Doubles, windows: Windows) -> Doubles:
    """(k, k) from a spectrum to the straight lines that best fit it around each band."""
    window = np.searchsorted([low for low, _ in windows], nm, side="right")
    offsets = (nm[:, None] - nm) / _SMOOTHING_NM
    weights = np.exp(-0.5 * offsets**2) * (window[:, None] == window)
    first, second = ((weights * offsets**power).sum(axis=0) for power in (1, 2))
    weights *= second + 1e-9 - first * offsets
    return np.asarray(weights / weights.sum(axis=0))
