"""Where the cube in a file of named arrays lies: on a map grid, or by each pixel's position."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from streamer.formats.axes import LATITUDE, LONGITUDE, AxisOrder
from streamer.formats.geo import gdal, georeference
from streamer.formats.geo.georeference import WGS84
from streamer.formats.variables import Container, Shape, Variable, bare, eos_block

_TIE_POINTS = 5  # along each axis
_MAPPING = "spatialref|crs|projection"
_WKT = "spatialref|crswkt|coordinatesystemstring|esripestring|crs|projection"
_EPSG = "epsg(code)?|crs"
_LENGTHS = r"k?m|(kilo)?met(er|re)s?|f(ee|oo)?t|us_survey_foot"
_CORNERS = tuple(f"product{x}corner{y}" for x in ("ul", "lr") for y in ("easting", "northing"))


class LookUpTable(NamedTuple):
    """For each cell of a map, the line and sample that it shows, or -1."""

    lines: np.ndarray
    samples: np.ndarray
    crs: str
    transform: tuple[float, ...]


class OwnGeolocation(NamedTuple):
    """What a file says of each pixel's place, as EMIT's does."""

    places: np.ndarray | None  # (lines, samples, 2) longitude and latitude, or NaN
    table: LookUpTable | None = None


def places_from(longitudes: np.ndarray, latitudes: np.ndarray) -> np.ndarray | None:
    """As OwnGeolocation has them; None if none is possible."""
    places = np.stack([(longitudes.astype(float) + 180) % 360 - 180, latitudes], axis=-1)
    possible = (np.abs(latitudes) <= 90) & (np.abs(longitudes) <= 360)
    places[~possible] = np.nan
    return places if possible.any() else None


def own_geolocation(file: Container, cube: Variable, order: AxisOrder) -> OwnGeolocation | None:
    shape = cube.shape[order[0]], cube.shape[order[1]]
    planes = _longitudes_and_latitudes(file, cube, order)
    places = None if planes is None else places_from(*planes)
    found = [x for name in ("glty", "gltx") for x in file.near(name, cube)[:1]]
    transform = _numbers(file.text("geotransform", cube))
    if len(found) < 2 or found[0].shape != found[1].shape or len(transform) != 6:
        return None if places is None else OwnGeolocation(places)
    # They count from 1, and are negative where a neighbour fills a gap.
    lines, samples = (np.abs(np.nan_to_num(_unpacked(x))).astype(np.int32) - 1 for x in found)
    lines[(lines >= shape[0]) | (samples >= shape[1]) | (samples < 0)] = -1
    crs = _crs(file, cube, None) or WGS84
    return OwnGeolocation(places, LookUpTable(lines, samples, crs, tuple(transform)))


def place_of(file: Container, cube: Variable, order: AxisOrder, notes: list[str]) -> dict[str, str]:
    shape = cube.shape[order[0]], cube.shape[order[1]]
    names = re.findall(r"[^\s:]+", cube.text("grid_mapping"))[:1]
    pattern = re.escape(bare(names[0])) if names else _MAPPING
    mapping = next((x for x in file.near(pattern, cube) if x.attributes), None)
    crs = _crs(file, cube, mapping)
    place = (
        _by_coordinates(file, cube, order, crs, notes)
        or _by_stated_grid(file, cube, mapping, crs, shape)
        or _by_latitudes(file, cube, order)
    )
    if georeference.TRANSFORM in place and georeference.CRS not in place:
        notes.append("The file's coordinate system is not known; only its grid is kept.")
    if not place and (crs or names or file.near(LATITUDE, cube)):
        notes.append("The file's georeferencing is not understood, so the product will have none.")
    return place


def _crs(file: Container, cube: Variable, mapping: Variable | None) -> str:
    """WKT, an EPSG code, or ""."""
    owner = mapping or cube
    for pattern, form in ((_WKT, r"[A-Z_]+\[.*\]"), (_EPSG, r"(?i:epsg:)?([1-9]\d{3,5})(\.0)?")):
        for found in file.near(pattern, owner):
            if found.size == 1 and (text := re.fullmatch(form, found.as_text().strip(), re.S)):
                return f"EPSG:{text[1]}" if pattern == _EPSG else text[0]
    if mapping and (name := mapping.text("grid_mapping_name")):
        if name == "latitude_longitude":
            return WGS84
        parameters = {
            key: np.asarray(x, float) if np.asarray(x).dtype.kind in "iuf" else mapping.text(key)
            for key, x in mapping.attributes.items()
            if key.islower() and not key.startswith("_")
        }
        return gdal.crs_of_mapping(parameters)
    return ""


def _by_coordinates(
    file: Container, cube: Variable, order: AxisOrder, crs: str, notes: list[str]
) -> dict[str, str]:
    """CF's way: a list of positions along each axis."""
    axes = [file.coordinate(cube, axis) for axis in order[:2]]
    if not any(cube.axes) or None in axes:  # as in MATLAB and NumPy files
        patterns = (LATITUDE, "y"), (LONGITUDE, "x")
        axes = [
            file.listed("|".join(names), cube, cube.shape[axis])
            for names, axis in zip(patterns, order, strict=False)
        ]
    rows, columns = axes
    if rows is None or columns is None or min(rows.size, columns.size) < 2:
        return {}
    turned = rows.is_named(f"x|easting|{LONGITUDE}") and columns.is_named(f"y|northing|{LATITUDE}")
    x, y = (rows, columns) if turned else (columns, rows)
    unit = x.text("units").lower()
    in_degrees = x.is_named(LONGITUDE) or bool(re.match("degrees?_?e", unit))
    xs, ys = (_unpacked(variable).ravel() for variable in (x, y))
    counts = all(v[0] in (0, 0.5, 1) and np.all(np.diff(v) == 1) for v in (xs, ys))
    mapped = crs or "projection" in x.text("standard_name") or re.fullmatch(_LENGTHS, unit)
    if not (in_degrees or (mapped and not counts)) or not np.isfinite([*xs, *ys]).all():
        return {}
    if in_degrees:
        crs, xs = crs if "PROJ" not in crs and crs else WGS84, np.unwrap(xs, period=360)
    elif re.match("km|kilomet", unit) and "kilomet" not in crs.lower():
        xs, ys = xs * 1000, ys * 1000
    dx, dy = (float(v[-1] - v[0]) / (len(v) - 1) for v in (xs, ys))
    if not (dx and dy):
        return {}
    if _is_even(xs, dx, x) and _is_even(ys, dy, y):
        left, top = xs[0] - dx / 2, ys[0] - dy / 2
        transform = [left, 0, dx, top, dy, 0] if turned else [left, dx, 0, top, 0, dy]
        return gdal.on_grid(crs, transform, (rows.size, columns.size))
    notes.append("The coordinates are not evenly spaced, so control points stand for them.")
    grids = np.meshgrid(xs, ys, indexing="ij" if turned else "xy", copy=False)
    return _tie_points(crs, *grids)


def _is_even(values: np.ndarray, step: float, stored: Variable) -> bool:
    """To a tenth of a pixel, or as far as single precision can tell."""
    rounding = np.abs(values).max() * 2.0**-23 * (stored.values().itemsize == 4)
    line = values[0] + step * np.arange(len(values))
    return bool(np.abs(values - line).max() <= 0.1 * abs(step) + rounding)


def _by_stated_grid(
    file: Container, cube: Variable, mapping: Variable | None, crs: str, shape: Shape
) -> dict[str, str]:
    lines, samples = shape
    # Not the file's own geotransform: EMIT's is that of a grid to which the swath could be warped.
    for owner in filter(None, (mapping, cube)):
        text = owner.text("GeoTransform") or owner.text("geotransform")
        if len(transform := _numbers(text)) == 6:
            return gdal.on_grid(crs, transform, shape)
    text = file.text("mapinfo", cube).strip("{} ")
    if grid := georeference.parse_map_info(text):
        return gdal.on_grid(crs, grid, shape) if crs else {"map info": text}
    eos = eos_block(file, cube)
    corners = _numbers(eos.get("UpperLeftPointMtrs", "") + eos.get("LowerRightMtrs", ""))
    if len(corners) == 4:
        projection, zone = eos.get("Projection", ""), _numbers(eos.get("ZoneCode", ""))
        if projection.endswith("GEO"):
            crs, corners = crs or WGS84, [_degrees(packed) for packed in corners]
        elif projection.endswith("UTM") and zone and eos.get("SphereCode", "12") == "12":
            crs = crs or f"EPSG:{(32600 if zone[0] > 0 else 32700) + abs(int(zone[0]))}"
        left, top, right, bottom = corners
        transform = [left, (right - left) / samples, 0, top, 0, (bottom - top) / lines]
        return gdal.on_grid(crs, transform, shape)
    centres = [x.values().item() for name in _CORNERS if (x := file.listed(name, cube, 1))]
    if crs and len(centres) == 4 and min(shape) > 1:  # PRISMA's, of the corner pixels
        left, top, right, bottom = centres
        dx, dy = (right - left) / (samples - 1), (bottom - top) / (lines - 1)
        return gdal.on_grid(crs, [left - dx / 2, dx, 0, top - dy / 2, 0, dy], shape)
    return {}


def _by_latitudes(file: Container, cube: Variable, order: AxisOrder) -> dict[str, str]:
    """A swath such as EMIT's has no map grid, but a latitude and longitude for each pixel."""
    planes = _longitudes_and_latitudes(file, cube, order)
    return {} if planes is None else _tie_points(WGS84, *planes)


def _longitudes_and_latitudes(
    file: Container, cube: Variable, order: AxisOrder
) -> tuple[np.ndarray, np.ndarray] | None:
    shape = cube.shape[order[0]], cube.shape[order[1]]
    planes = []
    for pattern, name in ((LONGITUDE, "longitude"), (LATITUDE, "latitude")):
        standard = [x for x in file.variables if x.text("standard_name") == name]
        named = (x.squeezed(2) for x in (*file.near(pattern, cube), *standard))
        if (plane := next((x for x in named if sorted(x.shape) == sorted(shape)), None)) is None:
            return None
        if shape[0] != shape[1]:
            turned = plane.shape != shape
        elif all(plane.axes) and plane.axes and set(plane.axes) <= set(cube.axes):
            turned = plane.axes[0] != cube.axes[order[0]]
        else:
            turned = order[0] > order[1]
        planes.append(_unpacked(plane).T if turned else _unpacked(plane))
    longitudes, latitudes = planes
    longitudes[~((np.abs(latitudes) <= 90) & (np.abs(longitudes) <= 360))] = np.nan
    known = longitudes[np.isfinite(longitudes)]
    if known.size and np.ptp(known) > 180 > np.ptp(known % 360):  # across the date line
        longitudes %= 360
    return longitudes, latitudes


def _tie_points(crs: str, xs: np.ndarray, ys: np.ndarray) -> dict[str, str]:
    rows, columns = (sorted({*np.linspace(0, n - 1, _TIE_POINTS, dtype=int)}) for n in xs.shape)
    points = [
        [float(x) for x in (column + 0.5, row + 0.5, xs[row, column], ys[row, column], 0)]
        for row in rows
        for column in columns
        if np.isfinite(xs[row, column])
    ]
    return gdal.by_points(crs, points) if points else {}


def _unpacked(variable: Variable) -> np.ndarray:
    """As float64, with CF's scale and offset applied and its fill as NaN."""
    values = variable.values().astype(float)
    for fill in np.ravel(variable.attributes.get("_FillValue", [])):
        values[values == fill] = np.nan
    (gain,), (offset,) = (
        _numbers(variable.text(key)) or [neutral]
        for key, neutral in (("scale_factor", 1), ("add_offset", 0))
    )
    return values * gain + offset


def _degrees(packed: float) -> float:
    """From HDF-EOS's DDDMMMSSS.SS."""
    degrees, rest = divmod(abs(packed), 1e6)
    return float(np.sign(packed)) * (degrees + rest // 1e3 / 60 + rest % 1e3 / 3600)


def _numbers(text: str) -> Sequence[float]:
    with suppress(ValueError):
        return [float(item) for item in re.findall(r"[^\s,()\[\]]+", text)]
    return []
