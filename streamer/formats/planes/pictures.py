"""PNG, BMP, GIF and TIFF pictures, by the colours that their author saw."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from streamer.formats.planes.plane import Plane

_GRID_TAGS = {33550, 33922, 34264}  # GeoTIFF's scale, tie points and matrix
_NO_DATA_TAG = 42113  # GDAL's
_GREY = 0x010101


@contextmanager
def opened(path: Path) -> Iterator[Any]:
    """Its pixels are not read yet. The caller compares its size with the scene's."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with Image.open(path, formats=("PNG", "BMP", "GIF", "TIFF")) as picture:
            yield picture


def tiff_is_picture(path: Path) -> bool:
    """Whether a TIFF holds colours, and not the numbers of a raster."""
    try:
        with opened(path) as picture:
            tags = set(picture.tag_v2)
            if picture.mode in ("RGB", "RGBA", "LA"):
                return True
            return picture.mode in ("1", "L", "P") and not tags & {*_GRID_TAGS, _NO_DATA_TAG}
    except (OSError, Image.DecompressionBombError):
        return False


def has_grid(picture: Any) -> bool:
    return bool(_GRID_TAGS.intersection(getattr(picture, "tag_v2", ())))


def plane_in(picture: Any, has_names: bool) -> Plane:
    """With `has_names`, another file names the indices of its palette."""
    clear = np.zeros(picture.size[::-1], bool)
    if "A" in picture.getbands() or "transparency" in picture.info:
        clear = np.array(picture.convert("RGBA").getchannel("A")) == 0
    if picture.mode == "LA" or (len(picture.getbands()) == 1 and picture.mode != "P"):
        levels = np.array(picture.getchannel(0) if picture.mode == "LA" else picture)
        return Plane(levels, clear, is_picture=True)
    colours = np.array(picture.convert("RGB"), np.int32) @ np.array([2**16, 2**8, 1], np.int32)
    is_grey = not np.any((colours % _GREY != 0) & ~clear)
    if picture.mode == "P":
        # Labelling tools number the classes from a black 0. Editors order a palette as they like.
        indices = np.array(picture)
        used, places = np.unique(indices, return_index=True)
        palette = dict(zip(used.tolist(), colours.ravel()[places].tolist(), strict=True))
        is_distinct = len(set(palette.values())) == len(palette)
        from_black = not any(picture.getpalette()[:3]) or clear[indices == 0].any()
        is_numbered = from_black and is_distinct and not is_grey
        if has_names or is_numbered or not colours.any():
            return Plane(indices, clear, colours=palette, is_picture=True)
    if is_grey:
        return Plane(colours & 255, clear, is_picture=True)
    return Plane(colours, clear, in_colour=True, is_picture=True)
