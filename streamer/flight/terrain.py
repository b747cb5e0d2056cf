"""Where rays meet a digital elevation model (DEM), of which only the part in sight is read."""

import math
import threading
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from gpu_stages.arrays import Doubles
from streamer.errors import InputError
from streamer.flight.rays import Places, Rays
from streamer.flight.track import short_way
from streamer.formats.cubes import rasters
from streamer.formats.extras import require
from streamer.formats.geo import gdal
from streamer.formats.readers import files_behind

# Beside those of cubes. GDAL is not left to try all, as some fetch from servers.
_DRIVERS = ["GTiff", "AAIGrid", "ENVI", "SRTMHGT", "DTED", "USGSDEM", "netCDF"]
_LOWEST_LAND_M = -500.0
_MOST_CELLS = 2048  # on a side of what is read; a larger part is thinned
_TILE = 128
_MOST_STEPS = 64  # along a ray
_MARGIN_M = 0.5  # above the highest cell and below the lowest, so that a ray surely crosses


class Terrain:
    """A raster of heights in any coordinate system. Threads may share it."""

    def __init__(self, path: Path) -> None:
        self.path = path
        if not path.is_file():
            raise InputError(f"--ground must be metres or a raster, and there is no file {path}.")
        pyproj = require("pyproj", "--ground with a raster")
        with gdal.session(path) as rasterio:
            self._dataset = dataset = _open(rasterio, path)
            if not dataset.crs or dataset.transform.is_identity or dataset.count != 1:
                raise InputError(f"{path} is no DEM: it needs one band, and a place on a map.")
            system = pyproj.CRS(dataset.crs.to_wkt())
        try:
            self._project = pyproj.Transformer.from_crs(4326, system.to_2d(), always_xy=True)
        except pyproj.exceptions.ProjError:
            raise InputError(f"{path} has a coordinate system that is not on the Earth.") from None
        self._middle = dataset.xy(dataset.height / 2, dataset.width / 2)[0]
        self._in_degrees = system.is_geographic
        self._metres = _metres_in_a_unit(system, dataset.units[0] or "")
        self._to_cells = (~dataset.transform)[:6]
        self._reading = threading.Lock()
        self._heights = lru_cache(4)(self._read_heights)
        self._heights(0, 0, 1, 1)  # the first reading is slow, and would make a line late

    def height_under(self, rays: Rays) -> Doubles | float:
        """Each ray is followed down from the highest cell in sight, a cell at a step."""
        low, high = self._heights_in_sight(rays)
        top = np.minimum(high, rays.origin.altitude)
        start = self._cells(rays.at_height(top))
        stop = self._cells(rays.at_height(low))
        part = self._read(np.stack([start, stop], axis=1))
        if part is None:
            return math.nan

        def clearance(way: Doubles | float) -> Doubles:
            return top + way * (low - top) - part.at(start + way * (stop - start))

        cells = np.nan_to_num(np.abs(stop - start)).max()
        steps = min(math.ceil(cells) + 1, _MOST_STEPS)
        found = np.full(start.shape[1:], np.nan)
        above = clearance(0.0)
        for step in range(steps):
            below = clearance((step + 1) / steps)
            crosses = np.isnan(found) & (above > 0) & (below <= 0)
            found[crosses] = (step + above[crosses] / (above - below)[crosses]) / steps
            above = below
        # The ground is not straight within a step, so its height at the crossing is the better one.
        return part.at(start + found * (stop - start))

    def _heights_in_sight(self, rays: Rays) -> tuple[float, float]:
        """The least and greatest. Lower ground lets the rays reach further, to lower ground yet."""
        origins = self._cells(rays.origin)
        beneath = self._read(origins)
        low, high = beneath.range() if beneath else (_LOWEST_LAND_M, _LOWEST_LAND_M)
        for _ in range(8):
            ends = self._cells(rays.at_height(low))
            part = self._read(np.concatenate([origins, ends], axis=-1))
            if part is None:
                break
            before = low
            low, high = part.range()
            if low >= before:
                break
        return low, high

    def _cells(self, places: Places) -> Doubles:
        """(2, ...) rows and columns, in which a cell's centre is a whole number."""
        x, y = self._project.transform(places.longitude, places.latitude)
        x, y = np.where(np.isfinite(x), [x, y], np.nan)  # PROJ gives infinity where it fails
        if self._in_degrees:  # it may run from 0 to 360, or across 180
            x = self._middle + short_way(x - self._middle)
        a, b, c, d, e, f = self._to_cells
        return np.array([d * x + e * y + f, a * x + b * y + c]) - 0.5

    def _read(self, cells: Doubles) -> "_Part | None":
        """The heights around cells (2, ...), or None if there is none."""
        flat = cells.reshape(2, -1)
        first = np.maximum(np.floor(np.fmin.reduce(flat, axis=1)) - 1, 0)
        stop = np.minimum(np.ceil(np.fmax.reduce(flat, axis=1)) + 2, self._dataset.shape)
        if not (first < stop).all():
            return None
        corner = first // _TILE * _TILE
        end = np.minimum(-(-stop // _TILE) * _TILE, self._dataset.shape)
        if (end - corner).max() <= _MOST_CELLS:  # whole tiles, which the next rays will want too
            (top, left), (bottom, right) = (first - corner).astype(int), (stop - corner).astype(int)
            heights = self._heights(*corner, *end)[top:bottom, left:right]
        else:
            heights = self._heights(*first, *stop)
        if np.isnan(heights).all():
            return None
        return _Part(heights, first, (stop - first) / heights.shape)

    def _read_heights(self, top: float, left: float, bottom: float, right: float) -> Doubles:
        """In metres, with NaN for voids."""
        window = (int(top), int(bottom)), (int(left), int(right))
        shape = tuple(min(stop - start, _MOST_CELLS) for start, stop in window)
        with self._reading, gdal.session(self.path):
            stored = self._dataset.read(1, window=window, out_shape=shape, masked=True)
        heights = stored.astype(float).filled(np.nan)
        heights = (heights * self._dataset.scales[0] + self._dataset.offsets[0]) * self._metres
        heights[~((heights > 2 * _LOWEST_LAND_M) & (heights < 9000))] = np.nan  # undeclared ones
        return np.asarray(heights)


class _Part:
    """Heights (rows, columns) from the cell `first` (2,) on, with one for each `step` (2,)."""

    def __init__(self, heights: Doubles, first: Doubles, step: Doubles) -> None:
        self._heights = heights
        self._first = first[:, None, None]
        self._step = step[:, None, None]

    def range(self) -> tuple[float, float]:
        return np.nanmin(self._heights) - _MARGIN_M, np.nanmax(self._heights) + _MARGIN_M

    def at(self, cells: Doubles) -> Doubles:
        """(n, m) interpolated at cells (2, n, m), and NaN outside."""
        places = (cells - self._first + 0.5) / self._step
        # The outer cells reach half a cell beyond their centres.
        size = np.reshape(self._heights.shape, (2, 1, 1))
        inside = np.all((places >= 0) & (places <= size), axis=0)
        centres = np.where(inside, places - 0.5, 0)
        heights = ndimage.map_coordinates(self._heights, centres, order=1, mode="nearest")
        return np.where(inside, heights, np.nan)


def _open(rasterio: Any, path: Path) -> Any:
    file = files_behind(path)[-1]  # which also checks what a VRT refers to
    drivers = [driver] if (driver := rasters.driver_of(path)) else _DRIVERS
    try:
        return rasterio.DatasetReader(file.absolute(), driver=drivers)
    except rasterio.errors.RasterioIOError:
        raise InputError(f"{path} is no DEM: give heights as a raster, such as GeoTIFF.") from None


def _metres_in_a_unit(system: Any, unit: str) -> float:
    """By the system's vertical axis, or else by the band's unit."""
    if len(system.axis_info) > 2:
        return float(system.axis_info[2].unit_conversion_factor)
    return 0.3048 if unit.lower().endswith(("ft", "foot", "feet")) else 1.0
