"""A product's images as north-up GeoTIFFs in map/, made a block of lines at a time."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from gpu_stages.arrays import Doubles, Indices, Raw
from gpu_stages.stages.protocol import Output
from streamer.errors import InputError, StreamerError
from streamer.flight.gridding import Piece, nearest_pixels, with_margin
from streamer.formats.extras import require
from streamer.formats.geo import gdal
from streamer.formats.geo.geolocation import LookUpTable
from streamer.formats.palette import material_colours

MAP_FOLDER = "map"
MAX_CELLS = 2**18  # on a side
BLOCK_PIXELS = 2**16
_PAINTED_VALUES = 2**22  # at a time; each call of rasterio takes a while
_MEASURED_LINES = 64  # which show the size of a pixel


class StoredImage(NamedTuple):
    """A file of raw lines, such as a product's images are until they are published."""

    output: Output
    path: Path
    lines: int
    samples: int

    def read(self, start: int, stop: int) -> Raw:
        """(n, samples, bands)"""
        shape = self.samples, len(self.output.bands) or 1
        dtype = np.dtype((self.output.dtype, shape))
        return np.fromfile(self.path, dtype, stop - start, offset=start * dtype.itemsize)


def line_blocks(lines: int, samples: int) -> Iterator[tuple[int, int]]:
    """The first line of each, and the one past its last."""
    step = max(2, BLOCK_PIXELS // samples)
    return ((row, min(row + step, lines)) for row in range(0, lines, step))


class Grid(NamedTuple):
    crs: str
    transform: tuple[float, ...]  # in GDAL's order
    shape: tuple[int, ...]
    pieces: Callable[[int, int], Iterable[Piece]]  # for the lines from start to stop


def grid_by_table(table: LookUpTable) -> Grid:
    def pieces(start: int, stop: int) -> Iterable[Piece]:
        rows, columns = np.nonzero((table.lines >= start) & (table.lines < stop))
        return [
            Piece(rows, columns, table.lines[rows, columns] - start, table.samples[rows, columns])
        ]

    return Grid(table.crs, table.transform, table.lines.shape, pieces)


def grid_by_places(geolocation: StoredImage) -> Grid:
    """In the UTM zone of the first place, with cells of a pixel's size. InputError if too large."""
    blocks = list(line_blocks(geolocation.lines, geolocation.samples))
    places = (geolocation.read(*block).reshape(-1, 2) for block in blocks)
    known = (each[np.isfinite(each[:, 0])] for each in places)
    crs = _zone_of(*next(each[0] for each in known if len(each)))
    project = require("pyproj", "A map").Transformer.from_crs(4326, crs, always_xy=True).transform

    def metres(places: Doubles) -> Doubles:
        """(..., 2) south and east, which is the order of a map's rows and columns."""
        east, north = project(places[..., 0], places[..., 1])
        found = np.stack([-north, east], axis=-1)
        return np.where(np.isfinite(found), found, np.nan)

    cell = _cell_size(geolocation, metres)
    least = np.full(2, np.inf)
    most = -least
    for block in blocks:
        outline = metres(_outermost(geolocation.read(*block)))
        least = np.fmin(least, np.fmin.reduce(outline, initial=np.inf))
        most = np.fmax(most, np.fmax.reduce(outline, initial=-np.inf))
    # The margin holds the outer halves of the outer pixels.
    corner = (np.floor(least / cell) - 4) * cell
    shape = np.ceil((most - corner) / cell) + 4
    if not shape.max() <= MAX_CELLS:
        raise InputError(
            f"Its pixels lie over {(most - least).max() / 1000:.0f} km, which is more than "
            f"{MAX_CELLS} cells of {cell:g} m. Is a position wrong?"
        )

    def pieces(start: int, stop: int) -> Iterable[Piece]:
        first = start == 0
        last = stop == geolocation.lines
        places = metres(geolocation.read(start - (not first), stop + (not last)))
        return nearest_pixels(with_margin((places - corner) / cell, first, last))

    transform = corner[1], cell, 0, -corner[0], 0, -cell
    return Grid(crs, transform, tuple(shape.astype(int).tolist()), pieces)


def write_maps(folder: Path, grid: Grid, images: list[StoredImage]) -> None:
    """Where the swath crosses itself, the later lines lie on top."""
    rmse = next(image for image in images if image.output.name == "rmse")
    try:
        with gdal.session(folder, cache_bytes=2**25) as rasterio, ExitStack() as cleanup:
            maps = [
                cleanup.enter_context(_create(rasterio, folder, grid, x.output)) for x in images
            ]
            for start, stop in line_blocks(rmse.lines, rmse.samples):
                has_data = np.isfinite(rmse.read(start, stop)[..., 0])
                pieces = [_within(x, has_data, grid) for x in grid.pieces(start, stop)]
                for image, target in zip(images, maps, strict=True):
                    values = image.read(start, stop)
                    for piece in pieces:
                        _paint(target, piece, values)
    except InputError as error:
        raise StreamerError(f"Cannot write {folder.name}/: {error.__cause__ or error}") from error


def _zone_of(longitude: float, latitude: float) -> str:
    if not -80 <= latitude <= 84:  # UTM ends there, and the polar stereographic systems begin
        return "EPSG:32661" if latitude > 0 else "EPSG:32761"
    return f"EPSG:{(32601 if latitude >= 0 else 32701) + int((longitude + 180) // 6) % 60}"


def _cell_size(geolocation: StoredImage, metres: Callable[[Doubles], Doubles]) -> float:
    """The usual distance of samples or, down to half of that, of lines. It has two digits."""
    along: list[float] = []
    across: list[float] = []
    step = math.ceil(geolocation.lines / _MEASURED_LINES)
    for first in range(step):  # the next lines serve if none of those has a place
        for row in range(first, geolocation.lines, step):
            places = metres(geolocation.read(row, min(row + 2, geolocation.lines)))
            for axis, sizes in enumerate((along, across)):
                steps = np.linalg.norm(np.diff(places, axis=axis), axis=-1)
                if (steps > 0).any():
                    sizes.append(float(np.median(steps[steps > 0])))
        if across:
            break
    size = float(np.median(across or along or [1.0]))
    return float(f"{np.clip(np.median(along or [size]), size / 2, size):.2g}")


def _outermost(places: Doubles) -> Doubles:
    """(n, 2) each line's first and last place, which bound it even over hills."""
    known = np.isfinite(places[..., 0])
    lines = np.arange(len(places))
    ends = known.argmax(axis=1), -1 - known[:, ::-1].argmax(axis=1)
    return np.concatenate([*(places[lines, end] for end in ends), places[0], places[-1]])


def _create(rasterio: Any, folder: Path, grid: Grid, output: Output) -> Any:
    no_data = output.no_data
    if no_data == 0 and not output.classes:  # there 0 is a value, such as "not detected"
        no_data = np.iinfo(output.dtype).max
    target = rasterio.open(
        (folder / f"{output.name}.tif").absolute(),
        "w+",
        driver="GTiff",
        height=grid.shape[0],
        width=grid.shape[1],
        count=len(output.bands) or 1,
        dtype=output.dtype,
        crs=gdal.parsed_crs(rasterio, grid.crs),
        transform=rasterio.Affine.from_gdal(*grid.transform),
        nodata=no_data,
        tiled=True,
        blockxsize=128,
        blockysize=128,
        interleave="band",
        sparse_ok=True,  # what lies beside the swath takes no room
        bigtiff="if_safer",
    )
    target.descriptions = output.bands or (output.name,)
    if output.classes and output.dtype == "uint8":
        colours = output.colours or material_colours(len(output.classes)).tolist()
        target.write_colormap(1, {number: tuple(x) for number, x in enumerate(colours, 1)})
    target.update_tags(1, **{f"CLASS_{number}": x for number, x in enumerate(output.classes, 1)})
    return target


def _within(piece: Piece, has_data: Raw, grid: Grid) -> Piece:
    """Its cells that lie on the grid, and whose pixels have data (n, samples)."""
    inside = (piece.rows >= 0) & (piece.rows < grid.shape[0])
    inside &= (piece.columns >= 0) & (piece.columns < grid.shape[1])
    # A dead column between two good ones shows its neighbour, or it would cut the map in two.
    live = np.asarray(has_data.any(axis=0))
    shown = np.arange(len(live))
    shown[1:-1] -= live[:-2] & ~live[1:-1] & live[2:]
    piece = piece._replace(samples=shown[piece.samples])
    inside &= has_data[piece.lines, piece.samples]
    kept: list[Indices] = [part[inside] for part in piece]
    return Piece(*kept)


def _paint(target: Any, piece: Piece, values: Raw) -> None:
    """Put values (n, samples, bands) into their cells, and leave the cells around as they are."""
    if not len(piece.rows):
        return
    top = int(piece.rows.min())
    left = int(piece.columns.min())
    window = (top, int(piece.rows.max()) + 1), (left, int(piece.columns.max()) + 1)
    cells = (piece.rows - top) * (window[1][1] - left) + piece.columns - left
    step = max(1, _PAINTED_VALUES // ((window[0][1] - top) * (window[1][1] - left)))
    for first in range(0, values.shape[2], step):
        chosen = values[piece.lines, piece.samples, first : first + step].T
        bands = list(range(first + 1, first + 1 + len(chosen)))
        part = target.read(bands, window=window)
        for plane, band in zip(part, chosen, strict=True):
            plane.put(cells, band)
        target.write(part, bands, window=window)
