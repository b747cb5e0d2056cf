"""The light of a radiance scene, estimated from its bare ground. docs/flight.md says what it needs.

Radiance is nearly the light times the reflectance. Bare ground has a smooth reflectance that is
much the same everywhere, so its median radiance over a usual soil's reflectance is the light. That
is the idea of QUAC (Bernstein et al. 2012), with soil in place of a library's mean.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpu_stages.arrays import Doubles, Flags
from gpu_stages.settings import Settings

_SOIL_NM = 400, 500, 600, 700, 800, 1000, 1300, 1700, 2100, 2200, 2300, 2500
_SOIL = 0.08, 0.13, 0.2, 0.245, 0.275, 0.31, 0.35, 0.37, 0.34, 0.31, 0.3, 0.25
# Across the red edge, plants are at least twice as bright, and soil about 1.1 times. The two
# wavelengths are so near that the light and the detector change little between them.
_RED_NM, _INFRARED_NM, _GREEN = 675, 750, 1.35
_WATER = 0.7  # water falls across it, and by more than the light does
_DIM = 0.6  # of the bright ground's level; what is darker is shade or water
_LEAST_SHARE = 0.02  # of the pixels, or the bare ones may be the very things that are looked for
_MOST_PIXELS = 256  # for the median
# The air's absorptions: a centre and two shoulders in nm, and a ratio that ground is not below.
_ABSORPTIONS = (762, 748, 778, 0.9), (940, 875, 1000, 0.8), (1130, 1060, 1230, 0.7)

RADIANCE = (
    "The scene has the absorptions of the air, as radiance has, but the given spectra do not, so "
    "they will match little or nothing. Give {}a scene of reflectance."
)
NO_BARE_GROUND = (
    "--atmosphere in-scene needs sunlit bare ground, such as soil or a road, in {:.0%} of the "
    "pixels, but {}. The light is a poor guess, so things may be missed or misnamed."
)


class Light(NamedTuple):
    white: Doubles  # (bands,) what a reflectance of 1 reads; all are positive
    doubt: str = ""  # a sentence, if the scene lacks what the estimate needs


def estimate_light(pixels: Doubles, settings: Settings, used: Flags) -> Light:
    """From some of a scene's pixels (n, bands). Only the used bands count."""
    nm = np.array(settings.wavelengths_nm, float)
    pixels = np.where(used, pixels, 0)
    red, infrared = (_at(pixels, nm, used, x, 20) for x in (_RED_NM, _INFRARED_NM))
    lacking = ""
    bare = np.ones(len(pixels), bool)
    telling = used
    if red is not None and infrared is not None:
        greenness = infrared / np.maximum(red, 1e-30)
        bare = greenness < _GREEN
        telling = used & (nm >= _INFRARED_NM - 20)  # where water is dark
        if bare.mean() < _LEAST_SHARE:
            lacking = "nearly all of them are green"
            bare = greenness <= np.quantile(greenness, _LEAST_SHARE)
    levels = pixels @ (telling / np.maximum(pixels.mean(axis=0), 1e-30))
    bright = np.quantile(levels[bare], 0.9)
    bare &= levels >= min(_DIM * bright, bright)
    ground = np.median(pixels[bare][:: 1 + np.count_nonzero(bare) // _MOST_PIXELS], axis=0)
    if red is not None and infrared is not None and np.median(greenness[bare]) < _WATER:
        lacking = "those that are not green look like water"
    white = ground / np.interp(nm, _SOIL_NM, _SOIL)
    white = np.maximum(white, max(1e-4 * white.max(), 1e-30))  # where the air lets nothing through
    return Light(white, lacking and NO_BARE_GROUND.format(_LEAST_SHARE, lacking))


def under(settings: Settings, light: Light) -> Settings:
    """With their fixed endmembers or materials, which are reflectance, as this light shows them."""
    if settings.materials is not None:
        materials = replace(settings.materials, spectra=settings.materials.spectra * light.white)
        return replace(settings, materials=materials, find_scale=False)
    if settings.fixed_endmembers is not None:
        spectra = settings.fixed_endmembers * light.white
        return replace(settings, fixed_endmembers=spectra, find_scale=False)
    return settings


def radiance_warning(pixels: Doubles, settings: Settings, used: Flags) -> str:
    """A sentence if these pixels (n, bands) are radiance, and the user's spectra are not."""
    given = settings.given_spectra
    if given is None or settings.wavelengths_nm is None or not len(pixels):
        return ""
    nm = np.array(settings.wavelengths_nm, float)
    used = used & np.isfinite(given).any(axis=0)
    if _has_absorptions_of_air(pixels, nm, used) and not _has_absorptions_of_air(given, nm, used):
        identifies = any(stage.name == "identify" for stage in settings.stages)
        return RADIANCE.format("--identify " if identifies else "--atmosphere in-scene, or ")
    return ""


def _has_absorptions_of_air(spectra: Doubles, nm: Doubles, used: Flags) -> bool:
    """Whether most of these (n, bands) have most of those that their bands can show."""
    found = []
    for centre, left, right, usual in _ABSORPTIONS:
        reach = (right - left) / 5
        dip, below, above = (_at(spectra, nm, used, x, reach) for x in (centre, left, right))
        if dip is not None and below is not None and above is not None:
            # The lower shoulder, so that a slope, such as water's, is not taken for a dip.
            found.append(bool(np.mean(dip < usual * np.minimum(below, above)) > 0.5))
    return bool(found) and 2 * sum(found) >= len(found)


def _at(spectra: Doubles, nm: Doubles, used: Flags, centre: float, reach: float) -> Doubles | None:
    """(n,) the values in the nearest band, if that is within reach."""
    distances = np.where(used, np.abs(nm - centre), np.inf)
    return spectra[:, distances.argmin()] if distances.min() <= reach else None
