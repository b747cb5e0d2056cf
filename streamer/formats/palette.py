"""The colours of materials and of scales, the same in class maps, pictures and the dashboard."""

import colorsys
from functools import lru_cache

import numpy as np

Stops = tuple[tuple[int, ...], ...]  # evenly spaced RGB colours

ERROR_COLOURS = ((4, 4, 18), (78, 20, 112), (182, 54, 96), (248, 140, 40), (252, 250, 180))
_GOLDEN_TURN = 0.381966  # however many hues are taken, they stay well spread
_SHADES = ((0.68, 0.90), (0.42, 0.98), (0.80, 0.72))  # saturation, value


@lru_cache(8)
def material_colours(count: int) -> np.ndarray:
    """(count, 3) uint8 RGB, read-only. A material's colour depends on its index alone."""
    colours = [
        colorsys.hsv_to_rgb((0.72 + index * _GOLDEN_TURN) % 1, *_SHADES[index // 4 % len(_SHADES)])
        for index in range(count)
    ]
    table = np.round(np.array(colours) * 255).astype(np.uint8)
    table.flags.writeable = False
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
