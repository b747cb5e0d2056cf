"""The colours of materials and of scales, the same in class maps, pictures and the dashboard."""

import colorsys
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from gpu_stages.spectra.absorptions import mineral_of
from gpu_stages.spectra.cover import VEGETATION, WATER, cover_named, covers_of
from gpu_stages.spectra.naming import UNKNOWN

Stops = tuple[tuple[int, ...], ...]  # evenly spaced RGB colours

ERROR_COLOURS = ((4, 4, 18), (78, 20, 112), (182, 54, 96), (248, 140, 40), (252, 250, 180))
_GOLDEN_TURN = 0.381966  # however many hues are taken, they stay well spread
_SHADES = ((0.68, 0.90), (0.42, 0.98), (0.80, 0.72))  # saturation, value
_VACANT_COLOUR = 0.4, 0.4, 0.4
UNKNOWN_COLOUR = 176, 176, 176
# Hues, from 0 to 1. Beside water or plants, other materials keep from violet through red to yellow.
_HUES = {WATER: (0.6, 0.08), VEGETATION: (0.31, 0.12), "": (0.74, 0.42)}  # a start and a span


def material_colours(count: int) -> np.ndarray:
    """(count, 3) uint8 RGB, read-only, for materials or classes that are numbered from 0."""
    return colours_of(tuple(range(count)))


def covers_in(
    names: Sequence[str], spectra: np.ndarray, wavelengths_nm: Sequence[float] | None
) -> tuple[str, ...]:
    """Which materials are water or vegetation, by their names or else their spectra (n, bands)."""
    by_shape = covers_of(spectra, wavelengths_nm)
    return tuple(cover_named(name) or own for name, own in zip(names, by_shape, strict=True))


@lru_cache(64)
def colours_of(ids: tuple[int, ...], covers: tuple[str, ...] = ()) -> np.ndarray:
    """(n, 3) uint8 RGB, read-only. A material's colour depends on its id; -1 is grey.

    With `covers`, which has an entry for each, water is blue and vegetation green.
    """
    colours = []
    for index, each in enumerate(ids):
        hue, shade = 0.72 + each * _GOLDEN_TURN, _SHADES[each // 4 % len(_SHADES)]
        if any(covers) and len(covers) == len(ids):
            first, span = _HUES[covers[index]]
            hue = first + span * (hue % 1 - 0.5 * bool(covers[index]))
            shade = _SHADES[each % 2 * 2 if covers[index] else each % 3]  # no pale water
        colours.append(colorsys.hsv_to_rgb(hue % 1, *shade) if each >= 0 else _VACANT_COLOUR)
    table = np.round(np.array(colours) * 255).astype(np.uint8)
    table.flags.writeable = False
    return table


def class_colours(
    image: str, names: Sequence[str], commonest: Sequence[str], endmembers: np.ndarray
) -> np.ndarray:
    """(n, 3) uint8 RGB for the classes of a class map, given the endmembers' colours (p, 3).

    In `identified`, a mineral's spectra share a colour, and the commonest get the most distinct.
    """
    if image == "classes" and len(names) - len(endmembers) in (0, 1):
        return np.vstack([endmembers, UNKNOWN_COLOUR]).astype(np.uint8)[: len(names)]
    groups = {name: mineral_of(name) if image == "identified" else name for name in names}
    order = (*commonest, *names) if image == "identified" else names
    ranked = list(dict.fromkeys(groups[name] for name in order if name != UNKNOWN))
    ranks = {group: rank for rank, group in enumerate(ranked)}
    ids = tuple(ranks.get(groups[name], -1) for name in names)
    shown = set(commonest)
    table = colours_of(ids, tuple(cover_named(x) if x in shown else "" for x in names)).copy()
    table[np.array(ids) < 0] = UNKNOWN_COLOUR
    return table


def shades_of(colour: tuple[int, ...]) -> Stops:
    """From black through a material's colour to a pale one."""
    return (0, 0, 0), colour, tuple((channel + 2 * 255) // 3 for channel in colour)


def shaded(levels: np.ndarray, stops: Stops) -> np.ndarray:
    """(n, 3) float64 RGB for levels (n,) from 0 to 1."""
    places = np.linspace(0, 1, len(stops))
    return np.column_stack([np.interp(levels, places, channel) for channel in np.transpose(stops)])


def ramp(stops: Stops, steps: int = 256) -> np.ndarray:
    """(steps, 3) uint8 RGB."""
    return shaded(np.linspace(0, 1, steps), stops).astype(np.uint8)
