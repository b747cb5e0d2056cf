"""Whether a library's spectrum is near enough to an endmember to give it its name."""

from collections.abc import Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from gpu_stages.arrays import Doubles, Flags, Indices
from gpu_stages.spectra.absorptions import Absorptions
from gpu_stages.spectra.cover import WATER, cover_named
from gpu_stages.spectra.library import Comparison, compare

UNKNOWN = "unknown"
# One material, measured by two instruments, differs by up to about the first of these angles.
LEAST_LIMIT_DEG, MOST_LIMIT_DEG = 4.5, 10.0
WATER_LIMIT_DEG = 30.0  # silt, algae and haze change the little that water reflects by so much
# Shade and slope leave a quarter of the light; a black belt has a tenth of paper's or less.
BRIGHTNESS_LIMIT = 4.0
MATCHES = "angle", "absorptions", "auto"
# An endmember lacks a spectrum's absorptions if both its fit and its share of their depth are
# below these. Noise lowers only the first, and dilution only the second.
_LACKING_FIT, _LACKING_SHARE = 0.7, 0.5
SAME_FIT = 0.01  # between spectra whose absorptions fit as nearly as this, the angle decides
_DOUBTED_FIT = 0.1  # a name that another spectrum's fit beats by this much is in doubt


class Evidence(NamedTuple):
    """What their absorptions say of p endmembers, and of the names that the angle gave them."""

    rows: Indices  # (p,) the library's spectrum that has them, or -1
    fits: Doubles  # (p, n) with each of the library's, or 0
    overruled: Flags  # (p,) that spectrum fits better than the angle's
    doubted: Flags  # (p,) the angle's spectrum has other absorptions than the endmember


def evidence_of(
    endmembers: Doubles,
    scale: float,
    by_angle: Indices,
    infrared: Absorptions | None,
    everywhere: Absorptions | None,
) -> Evidence:
    """For endmembers (p, bands), and the rows (p,) that the angle chose, or -1.

    The library's absorptions are None where the bands cannot show them.
    """
    each = np.arange(len(endmembers))
    rows, fits = np.full(len(each), -1), np.zeros((len(each), 1))
    overruled, doubted = np.zeros((2, len(each)), bool)
    if infrared:
        rows = infrared.identify(infrared.projection(endmembers), scale).rows
        fits = np.nan_to_num(infrared.compare(endmembers)[0])
        best, own = fits[each, rows], np.where(by_angle >= 0, fits[each, by_angle], -1)
        overruled = (rows >= 0) & (best - own > SAME_FIT)
        doubted = (rows >= 0) & (best - own > _DOUBTED_FIT) & infrared.covering[by_angle]
    for absorptions in filter(None, (infrared, everywhere)):
        fit, share = (x[each, by_angle] for x in absorptions.compare(endmembers))
        doubted |= (fit < _LACKING_FIT) & (share < _LACKING_SHARE)
    return Evidence(rows, fits, overruled, doubted & (by_angle >= 0))


class AngleLimits:
    """How far a match by angle may be, for a library (n, bands) in the used bands.

    Live names ask again and again, so each spectrum's limit is kept once it is known.
    """

    def __init__(self, library: Doubles, names: Sequence[str], used_bands: Flags) -> None:
        self._limit = cache(partial(_limit, library, names, used_bands))
        values = library[:, used_bands]
        levels = np.nansum(values, axis=1) / np.maximum(np.isfinite(values).sum(axis=1), 1)
        self._is_dark = levels < levels.max() / BRIGHTNESS_LIMIT

    def accepted(
        self, found: Comparison, degrees: float | None, brightness: tuple[float, float] | None
    ) -> Indices:
        """(p,) for each endmember, the column of `found` that names it, or -1.

        That is the nearest spectrum whose gain lies within `brightness`, if its angle is at most
        `degrees`. Without `degrees`, the library itself sets the limit.
        """
        angles = found.degrees * found.handicaps
        if brightness:
            least, most = brightness
            # Lakes differ many times over in what little they reflect, so the dark may be darker.
            floors = np.where(self._is_dark[found.rows], least / BRIGHTNESS_LIMIT, least)
            angles = np.where((found.gains >= floors) & (found.gains <= most), angles, np.inf)
        best = angles.argmin(axis=1)
        limits = [degrees or self._limit(row) for row in found.rows[best].tolist()]
        return np.where(angles.min(axis=1) <= limits, best, -1)


def _limit(library: Doubles, names: Sequence[str], used_bands: Flags, row: int) -> float:
    """A third of the angle to the nearest spectrum of another name, within bounds.

    Where the listed materials are alike, one that is not listed will be near them too.
    """
    if cover_named(names[row]) == WATER:
        return WATER_LIMIT_DEG
    others = compare(library[[row]], used_bands, library)
    differs = [names[other] != names[row] for other in others.rows.tolist()]
    gap = others.degrees[0, differs].min(initial=np.inf)
    return float(np.clip(gap / 3, LEAST_LIMIT_DEG, MOST_LIMIT_DEG))
