"""What every reader of planes returns, and the map grid by which one is placed on a scene."""

import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gpu_stages.core.cleaning import USUAL_FILL
from streamer.errors import InputError
from streamer.formats.extras import require
from streamer.formats.geo import gdal, georeference
from streamer.formats.geo.georeference import Place

_METRES_PER_DEGREE, _ECCENTRICITY_SQUARED = 111_319.49, 0.00669438  # of WGS 84, at the equator
_WEB_MERCATOR = 3857


class NeedsSceneError(InputError):
    """The plane can be read only once the scene is known."""


@dataclass(frozen=True, eq=False)
class Plane:
    values: np.ndarray  # (lines, samples); of a picture in colour, 0xRRGGBB
    no_data: np.ndarray  # (lines, samples) where the file says that there is none
    names: tuple[str, ...] = ()  # of the values from 0 on, where the file has any
    in_colour: bool = False
    colours: Mapping[int, int] = field(default_factory=dict)  # by value, where it has a palette
    is_picture: bool = False  # whose edges an editor may have smoothed
    notes: tuple[str, ...] = ()  # a sentence for each guess that was made

    @classmethod
    def of(cls, values: np.ndarray, fills: Iterable[Any] = ()) -> "Plane":
        marks = [USUAL_FILL, *(x for fill in fills for x in np.ravel(fill).tolist())]
        numbers = [x for x in marks if isinstance(x, int | float)]
        stored = np.array(numbers, values.dtype if values.dtype.kind == "f" else None)
        return cls(values, np.isin(values, stored) | ~np.isfinite(values))


def metres_per_pixel(place: Place, lines: int, samples: int) -> np.ndarray | None:
    """(2, 2) from a step in columns and rows to metres east and north, if the scene is on a map."""
    stated = place.get("map info", "").lower()
    if not (grid := Grid.of(place)) or stated.startswith(("arbitrary", "pixel")):
        return None
    is_geographic = 4000 <= (georeference.epsg_of(grid.crs) or 0) < 5000
    if is_geographic or grid.crs.startswith("GEOG") or stated.startswith("geographic"):
        latitude = math.radians(grid.positions(np.array([samples, lines]) / 2)[1])
        flattening = 1 - _ECCENTRICITY_SQUARED * math.sin(latitude) ** 2
        east = math.cos(latitude) / flattening**0.5
        north = (1 - _ECCENTRICITY_SQUARED) / flattening**1.5
        return _METRES_PER_DEGREE * np.array([[east], [north]]) * grid.matrix[:2, :2]
    units = re.findall(r'UNIT\["[^"]*",\s*(\d+\.?\d*)', grid.crs)
    named = re.search(r"units *= *(feet|km)", stated)
    metres = {"feet": 0.3048, "km": 1000}[named[1]] if named else 1
    if units:
        metres = float(units[-1])
    if georeference.epsg_of(grid.crs) == _WEB_MERCATOR:  # whose metres are true only at the equator
        northing = grid.positions(np.array([samples, lines]) / 2)[1]
        metres = 1 / math.cosh(math.radians(min(abs(northing) / _METRES_PER_DEGREE, 180)))
    return metres * grid.matrix[:2, :2]


class Grid(NamedTuple):
    matrix: np.ndarray  # (3, 3) from column, row and 1 to x, y and 1
    crs: str  # WKT, a code such as EPSG:32611, or "" if unknown

    @classmethod
    def of(cls, place: Place) -> "Grid | None":
        stated = place.get("map info", "")
        transform = georeference.transform_of(place) or georeference.parse_map_info(stated)
        if not transform:
            return None
        x, a, b, y, d, e = transform
        crs = georeference.crs_of(place) or georeference.crs_of(
            {georeference.CRS: place.get("coordinate system string", "")}
        )
        if not crs and (zone := re.search(r"(?is)^utm.*, *(\d\d?), *(north|south), *wgs", stated)):
            crs = f"EPSG:{int(zone[1]) + (32600 if zone[2].lower() == 'north' else 32700)}"
        elif not crs and re.match("(?is)geographic.*wgs", stated):
            crs = georeference.WGS84
        return cls(np.array([[a, b, x], [d, e, y], [0, 0, 1]]), crs) if a * e != b * d else None

    def positions(self, pixels: np.ndarray) -> np.ndarray:
        """(n, 2) x and y of (n, 2) columns and rows. The first pixel's outer corner is 0, 0."""
        return pixels @ self.matrix[:2, :2].T + self.matrix[:2, 2]

    def pixels(self, positions: np.ndarray, crs: str) -> np.ndarray:
        """The reverse, for positions in any system. An unknown one is taken to be the grid's."""
        code = georeference.epsg_of(crs)
        is_same = crs == self.crs or (code and code == georeference.epsg_of(self.crs))
        if crs and self.crs and not is_same:
            try:
                with gdal.session("a coordinate system") as rasterio:
                    systems = [gdal.parsed_crs(rasterio, x) for x in (crs, self.crs)]
                    moved = require("rasterio.warp", "A map").transform(*systems, *positions.T)
            except ValueError:  # they lie beyond the system's reach
                require("rasterio", "Placing by another coordinate system")
                return np.full(positions.shape, np.nan)
            positions = np.transpose(moved)
        with np.errstate(all="ignore"):
            return (positions - self.matrix[:2, 2]) @ np.linalg.inv(self.matrix[:2, :2]).T
