"""Water and green plants, known by their names or by their whole shape."""

import re
from collections.abc import Sequence

import numpy as np

from gpu_stages.arrays import Doubles

WATER, VEGETATION = "water", "vegetation"
_NAMES = {
    WATER: r"(sea|fresh)?water|lake|river|pond|ocean|sea",
    VEGETATION: r"veg(etation)?|trees?|grass(land)?|forest|lawn|meadow|lea(f|ves)|shrubs?|crops?",
}
_NOT_GREEN = r"dry|dead|non|npv|artificial"
_LEAST_BANDS = 5  # with fewer, any blue paint would pass for water
_RED_EDGE = 2.5  # leaves are at least this much brighter beyond the red edge than before it
_DARK_INFRARED = 0.5  # water is darker there than this share of its green


def cover_named(name: str) -> str:
    """WATER, VEGETATION or "", by the words of a name."""
    words = re.findall(r"[a-z]+", name.casefold())
    if any(re.fullmatch(_NOT_GREEN, word) for word in words):
        return ""
    found = (x for x, pattern in _NAMES.items() for word in words if re.fullmatch(pattern, word))
    return next(found, "")


def covers_of(spectra: Doubles, wavelengths_nm: Sequence[float] | None) -> list[str]:
    """For each of spectra (n, bands), WATER, VEGETATION or "". Unused bands are 0 or NaN."""
    if wavelengths_nm is None or len(wavelengths_nm) < _LEAST_BANDS:
        return [""] * len(spectra)
    nm, values = np.array(wavelengths_nm), np.nan_to_num(spectra)

    def mean(low: float, high: float) -> Doubles:
        inside = (nm >= low) & (nm <= high) & values.any(axis=0)
        return values[:, inside].mean(axis=1) if inside.any() else np.full(len(values), np.nan)

    green, red, near, far = mean(530, 580), mean(655, 690), mean(760, 900), mean(1500, 1750)
    # Red paints and rust rise too, but have no green peak, or stay bright where leaves hold water.
    is_green = (near > _RED_EDGE * red) & (green > 0.8 * red) & ~(far > near)
    is_water = (near < _DARK_INFRARED * green) & ~(far > _DARK_INFRARED * green) & (green > 0)
    return np.select([is_green, is_water], [VEGETATION, WATER], "").tolist()
