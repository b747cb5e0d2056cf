"""Reference abundances: an image with a band for each class, or points with fractions."""

import math
import os
import re
from contextlib import closing
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from streamer.errors import InputError
from streamer.formats import readers
from streamer.formats.cells import MAX_SMALL_BYTES, WORD, Table
from streamer.formats.cubes.containers import parsing
from streamer.formats.cubes.envi_files import is_header
from streamer.formats.envi_header import read_header
from streamer.formats.foreign import SHAPES, foreign_format
from streamer.formats.geo import gdal, georeference
from streamer.formats.planes.plane import Grid
from streamer.formats.spectra.named import without_fill
from streamer.formats.text import one_line, read_utf8
from streamer.formats.variables import folded
from streamer.scene_info import SceneInfo

_PERCENT = 2.0  # fractions beyond this are percentages
_PLACES = (
    ("sample|col(umn)?", "line|row"),
    ("x|easting", "y|northing"),
    ("lon(g|gitude)?", "lat(itude)?"),
)
_NO_CLASS = r"|.*(\b|_)[fo]?id|objectid|index|z|elevation|altitude|height|year|plot|site|point"
_FRACTION = r"[ _]*(fraction|frac|cover|abundance|share|percent|\(?%\)?)s?[ _]*"


class Fractions(NamedTuple):
    names: list[str]  # (k,) "" where the file has none
    values: np.ndarray  # (n, k) from 0 to 1, or NaN
    pixels: np.ndarray  # (n,) each one's place in the scene, counted line by line


def read_fractions(given: str | os.PathLike[str], scene: SceneInfo, notes: list[str]) -> Fractions:
    """FILE:NAME chooses an array, a layer or a column."""
    path, part = readers.with_part(given)
    with readers.input_file(path) as file, parsing(file):
        if foreign_format(file) in SHAPES:
            from streamer.formats.planes.shapes import read_points

            found = _of_points(file, *read_points(file, part, scene, notes), scene, notes)
        elif file.suffix.lower() in (".csv", ".tsv", ".txt"):
            found = _of_points(file, *_of_table(file, scene, notes), part, scene, notes)
        else:
            names, image = _of_image(file, part, scene, notes)
            values = image.reshape(-1, image.shape[2])
            if len(names) != values.shape[1]:
                names = [""] * values.shape[1]
            found = Fractions(names, values, np.arange(len(values)))
    largest = np.fmax.reduce(found.values, axis=None, initial=0)
    if largest > 100 * _PERCENT:
        raise InputError(f"{path} has values up to {largest:g}, which are no fractions.")
    if largest > _PERCENT:
        notes.append("The reference is taken to be in percent.")
        return found._replace(values=found.values / 100)
    return found


def _of_image(
    path: Path, part: str | None, scene: SceneInfo, notes: list[str]
) -> tuple[list[str], np.ndarray]:
    """The bands' names, if any, and (lines, samples, k)."""
    size = scene.lines or 0, scene.samples
    kind, names = readers.format_of(path), []
    if kind in readers.CONTAINERS:
        with closing(readers.container_of(path)) as file:
            arrays = [x for x in file.variables if part in (None, x.name)]
            arrays = [x for x in arrays if x.size and x.size % math.prod(size) == 0]
            arrays = [x for x in arrays if x.is_named("a|abundances?|fractions?")] or arrays
            if len(arrays) != 1:
                raise InputError(
                    f"{path} has {len(arrays)} arrays for the product's {size[0]} x {size[1]} "
                    f"pixels, among {', '.join(map(str, file.variables))}; give {path}:NAME."
                )
            image = arrays[0].values()
            if image.ndim == 2 and image.shape != size:
                image = folded(file, arrays[0], size, notes)
            elif image.ndim == 3 and image.shape[:2] != size:
                image = np.moveaxis(image, 0, 2)
            image = without_fill(np.atleast_3d(image))
        if kind == "matlab":
            from streamer.formats.cubes.matlab import names_in

            names = names_in(path)
    else:
        with readers.open_cube(path) as cube:
            stored, info = cube.read(0, cube.lines), cube.info
        image = np.where(stored == info.ignore_value, np.nan, without_fill(stored))
        own, grid = Grid.of(info.georeference), Grid.of(scene.georeference)
        corners = np.array([[0, 0], size[::-1]])
        if (
            own
            and grid
            and not np.allclose(own.pixels(grid.positions(corners), grid.crs), corners, atol=0.5)
        ):
            raise InputError(f"{path} is on another map grid; resample it to the product's.")
        for header in filter(is_header, readers.files_behind(path)):
            names = read_header(header).texts("band names")
        if kind == "geotiff" and not names:
            with (
                gdal.session(path) as rasterio,
                rasterio.open(path.absolute(), driver="GTiff") as tiff,
            ):
                names = [name or "" for name in tiff.descriptions]
    if image.shape[:2] != size:
        raise InputError(
            f"{path} has {image.shape[0]} lines x {image.shape[1]} samples, "
            f"but the product has {size[0]} x {size[1]}."
        )
    return names, image


def _of_table(
    path: Path, scene: SceneInfo, notes: list[str]
) -> tuple[np.ndarray, dict[str, list[Any]]]:
    """(n, 2) each row's sample and line, and the other columns of numbers by heading."""
    table = Table(path, read_utf8(path, MAX_SMALL_BYTES, notes))
    for start, texts in enumerate(table.texts()):
        for kind, patterns in enumerate(_PLACES):
            keys = [one_line(text).casefold() for text in texts]
            found = [[i for i, key in enumerate(keys) if re.fullmatch(x, key)] for x in patterns]
            if not all(found):
                continue
            body = table[start + 1 :, :]
            points = body[:, [found[0][0], found[1][0]]].values()
            if kind and not (grid := Grid.of(scene.georeference)):
                raise InputError(f"The product has no map grid, so {path} needs line and sample.")
            if kind and grid:
                points = grid.pixels(points, georeference.WGS84 if kind == 2 else grid.crs)
            # One stray word does not make a column of text, and `values` then names its line.
            numeric = np.flatnonzero(2 * np.sum(body.kinds == WORD, axis=0) < len(body))
            columns = [x for x in numeric.tolist() if x < len(texts)]
            return points, {texts[x]: body[:, [x]].values().ravel().tolist() for x in columns}
    raise InputError(f"{path} needs the columns line and sample, x and y, or lon and lat.")


def _of_points(
    path: Path,
    points: np.ndarray,
    fields: dict[str, list[Any]],
    part: str | None,
    scene: SceneInfo,
    notes: list[str],
) -> Fractions:
    others = "|".join((*sum(_PLACES, ()), _NO_CLASS))
    numbers = {
        heading: without_fill(np.array(values, float))
        for heading, values in fields.items()
        if part in (None, heading) and all(isinstance(x, int | float | None) for x in values)
        if part or not re.fullmatch(others, heading.casefold())
    }
    marked = {heading: x for heading, x in numbers.items() if re.search(_FRACTION, heading.lower())}
    if not (numbers := marked or numbers):
        raise InputError(f"{path} has no column of fractions among {', '.join(fields)}.")
    size = scene.samples, scene.lines or 0
    inside = np.all((points >= 0) & (points < size), axis=1)
    if not inside.any():
        raise InputError(f"No point of {path} lies in the product.")
    if not inside.all():
        notes.append(f"{np.sum(~inside)} points lie outside the product, and are left out.")
    samples, lines = points[inside].astype(int).T
    names = [one_line(re.sub(f"(?i){_FRACTION}", " ", heading)) for heading in numbers]
    return Fractions(names, np.column_stack([*numbers.values()])[inside], lines * size[0] + samples)
