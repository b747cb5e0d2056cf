"""A fill value that the file does not declare."""

from dataclasses import replace

import numpy as np

from gpu_stages.core.cleaning import FEWEST_BANDS, CleaningRule
from gpu_stages.core.data_quality import FILL_MARKS
from streamer.formats.cubes.cube import Cube

_HIGHEST_WHOLE_FILL = -50  # AVIRIS's; counts nearer to 0 also occur as noise
_SIGNED_SHARE = 0.05  # of the values are negative in data with signs, such as centred data
_FLAT_SHARE = 0.8  # of the bands; the others may be bad


def find_fill(cube: Cube) -> None:
    """Make a value that fills a pixel of the first, middle or last line the cube's ignore value.

    The pixels outside a map-projected swath would be an endmember. Unmixing finds most fill by
    itself, wherever it lies, but a positive mark only in the final pass.
    """
    info = cube.info
    if info.bands < FEWEST_BANDS:
        return
    cleaning = CleaningRule.declared(
        info.samples, info.bands, info.dtype, ignore_value=info.ignore_value
    )
    rows = sorted({0, cube.lines // 2, cube.lines - 1})
    pixels = np.concatenate([cube.read(row, row + 1)[0] for row in rows])
    levels = pixels[:, info.bands // 2]
    negative = levels < 0 if pixels.dtype.kind == "f" else levels <= _HIGHEST_WHOLE_FILL
    suspects = (negative | np.isin(levels, FILL_MARKS)) & cleaning.sound(levels)
    flat = np.mean(pixels[suspects] == levels[suspects, None], axis=1) > _FLAT_SHARE
    if flat.any() and info.ignore_value is None:
        value = float(levels[suspects][flat][0])
        cube.info = replace(info, ignore_value=value)
        cube.notes.append(f"Some pixels are {value:g} in every band, which is taken as no data.")
        return
    unlit = ~(pixels > 0).any(axis=1)
    if (unlit & suspects).any() and np.sum(pixels[~unlit] < 0) < _SIGNED_SHARE * pixels[
        ~unlit
    ].size:
        cube.notes.append("Some pixels have no positive value, and are taken as no data.")
