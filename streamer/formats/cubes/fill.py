"""A fill value that the file does not declare."""

from dataclasses import replace

import numpy as np

from gpu_stages.core.cleaning import FEWEST_BANDS, CleaningRule
from gpu_stages.core.data_quality import FEWEST_CLIPPED, FILL_MARKS, FULL_COUNTS
from streamer.formats.cubes.cube import Cube, rule_of

_HIGHEST_WHOLE_FILL = -50  # AVIRIS's; counts nearer to 0 also occur as noise
_SIGNED_SHARE = 0.05  # of the values are negative in data with signs, such as centred data
_FLAT_SHARE = 0.8  # of the bands; the others may be bad


def find_fill(cube: Cube) -> None:
    """Make a value that fills a pixel of the first, middle or last line the cube's ignore value.

    The pixels outside a map-projected swath would be an endmember. Unmixing finds most fill by
    itself, wherever it lies, but a positive mark only in the final pass.
    """
    if cube.info.bands < FEWEST_BANDS:
        return
    pixels = _some_pixels(cube)
    suspects = _suspects(cube, pixels)
    if _declare_fill(cube, pixels[suspects]):
        return
    unlit = ~(pixels > 0).any(axis=1)
    lit = pixels[~unlit]
    if (unlit & suspects).any() and np.sum(lit < 0) < _SIGNED_SHARE * lit.size:
        cube.notes.append("Some pixels have no positive value, and are taken as no data.")


def stored_rule(cube: Cube) -> CleaningRule:
    """Which values are measurements, in a cube whose gains will hide its fill and saturation."""
    pixels = _some_pixels(cube)
    if cube.info.bands >= FEWEST_BANDS:
        _declare_fill(cube, pixels[_suspects(cube, pixels)])
    rule = rule_of(cube.info)
    peak = pixels.max(where=rule.sound(pixels), initial=0)
    is_clipped = peak in FULL_COUNTS and np.sum(pixels == peak) >= FEWEST_CLIPPED
    return rule.saturating_at(peak) if is_clipped else rule


def _some_pixels(cube: Cube) -> np.ndarray:
    rows = sorted({0, cube.lines // 2, cube.lines - 1})
    return np.concatenate([cube.read(row, row + 1)[0] for row in rows])


def _suspects(cube: Cube, pixels: np.ndarray) -> np.ndarray:
    levels = pixels[:, cube.info.bands // 2]
    negative = levels < 0 if pixels.dtype.kind == "f" else levels <= _HIGHEST_WHOLE_FILL
    return (negative | np.isin(levels, FILL_MARKS)) & rule_of(cube.info).sound(levels)


def _declare_fill(cube: Cube, suspects: np.ndarray) -> bool:
    levels = suspects[:, cube.info.bands // 2]
    flat = np.mean(suspects == levels[:, None], axis=1) > _FLAT_SHARE
    if not flat.any() or cube.info.ignore_value is not None:
        return False
    value = float(levels[flat][0])
    cube.info = replace(cube.info, ignore_value=value)
    cube.notes.append(f"Some pixels are {value:g} in every band, which is taken as no data.")
    return True
