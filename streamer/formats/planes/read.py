"""One reader for planes in every format, which places them on a scene."""

import os
import re
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from html import unescape
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamer.errors import InputError
from streamer.formats import readers
from streamer.formats.cubes.containers import parsing
from streamer.formats.cubes.envi_files import is_header
from streamer.formats.envi_header import MAX_HEADER_BYTES, read_header
from streamer.formats.foreign import SHAPES, foreign_format
from streamer.formats.geo import geolocation
from streamer.formats.geo.georeference import Place
from streamer.formats.planes.plane import Grid, NeedsSceneError, Plane
from streamer.formats.text import one_line, read_text
from streamer.formats.variables import Shape, find_plane
from streamer.scene_info import SceneInfo

MASKS, LABELS = "mask", "gt|label|class|truth"  # parts of the names of such arrays
_ALL = slice(None)


class _Stored(NamedTuple):
    """A plane whose values are not read yet."""

    shape: Shape
    place: Place
    read: Callable[[slice, slice], Plane]  # some lines and samples


def read_plane(
    given: str | os.PathLike[str],
    scene: SceneInfo | None = None,
    wanted: str = MASKS,
    check: Callable[[Shape], None] = lambda shape: None,
) -> Plane:
    """An image of one band, a picture, or shapes. FILE:NAME chooses an array, a layer or a field.

    If the file and the scene both have a map grid, the result is on the scene's. Otherwise `check`
    gets the file's size, and may raise before any value is read.
    """
    path, part = readers.with_part(given)
    with readers.input_file(path) as file, parsing(file):
        if foreign_format(file) in SHAPES:
            if scene is None or scene.lines is None:
                raise NeedsSceneError(f"The shapes in {file} need a scene of known length.")
            from streamer.formats.planes.shapes import read_shapes

            return read_shapes(file, part, scene, is_mask=wanted == MASKS)
        size = (scene.lines or 0, scene.samples) if scene else None
        with _opened(file, part, wanted, size) as stored:
            own, grid = Grid.of(stored.place), scene and Grid.of(scene.georeference)
            if own and grid and size and size[0] and stored.shape[0] > 1:
                return _placed(file, stored, own, grid, size)
            check(stored.shape)
            return stored.read(_ALL, _ALL)


def _placed(path: Path, stored: _Stored, own: Grid, grid: Grid, size: Shape) -> Plane:
    """Each pixel of the scene gets the value that lies under its centre."""
    if stored.shape == size and own.crs == grid.crs and np.array_equal(own.matrix, grid.matrix):
        return stored.read(_ALL, _ALL)
    centres = np.indices(size)[::-1].reshape(2, -1).T + 0.5
    # A hair less, so that a centre on the border of two pixels does not fall either way by chance.
    under = np.floor(own.pixels(grid.positions(centres), grid.crs) - 1e-6)[:, ::-1]
    inside = np.all((under >= 0) & (under < stored.shape), axis=1)
    if not inside.any():
        raise InputError(f"{path} does not cover the scene: by its map grid it lies elsewhere.")
    under = np.where(inside[:, None], under, under[inside.argmax()]).astype(int)
    first, last = under.min(axis=0), under.max(axis=0)
    plane = stored.read(slice(first[0], last[0] + 1), slice(first[1], last[1] + 1))
    picks = tuple((under - first).T)
    notes = plane.notes
    if not np.array_equal(under, np.floor(centres[:, ::-1])) or stored.shape != size:
        notes += (f"{path.name} is placed by its map grid, on {inside.mean():.0%} of the scene.",)
    no_data = (plane.no_data[picks] | ~inside).reshape(size)
    return replace(plane, values=plane.values[picks].reshape(size), no_data=no_data, notes=notes)


@contextmanager
def _opened(path: Path, part: str | None, wanted: str, size: Shape | None) -> Iterator[_Stored]:
    from streamer.formats.planes import pictures

    kind = readers.format_of(path)
    if kind in readers.CONTAINERS:
        with closing(readers.container_of(path)) as file:
            array = find_plane(file, wanted, part, size).squeezed(2)
            if len(array.shape) > 2:
                raise InputError(f"{path} must hold an array of shape (lines, samples): {array}.")
            fills = [array.attributes.get(x) for x in ("_FillValue", "missing_value")]
            rivals = [x for x in file.variables if x.squeezed(2).shape == array.shape]
            notes = (f"Of {path.name}, {array.name} is read; {path}:NAME chooses another array.",)

            def of_array(*window: slice) -> Plane:
                values = np.array(array.load()[window[: len(array.shape)]], ndmin=2)
                said = notes if len(rivals) > 1 and not part else ()
                return replace(Plane.of(values, fills), notes=said)

            lines, samples = (1, 1, *array.shape)[-2:]
            place = geolocation.place_of(file, array, (0, 1, 2), []) if lines > 1 else {}
            yield _Stored((lines, samples), place, of_array)
        return
    if part is not None:
        raise InputError(f"{path} holds one image, so no {part!r} can be chosen in it.")
    names = _class_names(path)
    if kind == "picture" or (kind == "geotiff" and pictures.tiff_is_picture(path)):
        with pictures.opened(path) as picture:
            place = {}
            if pictures.has_grid(picture):
                with readers.open_cube(path) as cube:
                    place = cube.info.georeference

            def of_picture(rows: slice, columns: slice) -> Plane:
                top, bottom, _ = rows.indices(picture.height)
                left, right, _ = columns.indices(picture.width)
                window = picture.crop((left, top, right, bottom))
                return replace(pictures.plane_in(window, bool(names)), names=names)

            yield _Stored((picture.height, picture.width), place, of_picture)
        return
    with readers.open_cube(path) as cube:
        if cube.info.bands != 1:
            raise InputError(f"{path} has {cube.info.bands} bands, where one is wanted.")

        def of_cube(rows: slice, columns: slice) -> Plane:
            values = cube.read(*rows.indices(cube.lines)[:2])[:, columns, 0]
            return replace(Plane.of(values, [cube.info.ignore_value]), names=names)

        yield _Stored((cube.lines, cube.info.samples), cube.info.georeference, of_cube)


def _class_names(path: Path) -> tuple[str, ...]:
    """From an ENVI header, or from the categories that GDAL keeps beside an image."""
    files = readers.files_behind(path) if readers.format_of(path) != "geotiff" else [path]
    names = [name for x in files if is_header(x) for name in read_header(x).texts("class names")]
    beside = files[-1].with_name(f"{files[-1].name}.aux.xml")
    if not names and os.path.isfile(beside):  # noqa: PTH113 (the name may be too long)
        text = read_text(beside, MAX_HEADER_BYTES)
        names = list(map(unescape, re.findall(r"<Category(?: ?/>|>([^<]*))", text)))
    return tuple(map(one_line, names))
