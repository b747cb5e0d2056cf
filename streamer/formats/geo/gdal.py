"""What GDAL knows of a raster and of coordinate systems, under ENVI's keys and our own."""

import logging
import math
import re
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from streamer.errors import InputError
from streamer.formats.envi_header import read_header
from streamer.formats.extras import require
from streamer.formats.geo import georeference
from streamer.formats.geo.georeference import (
    CRS,
    GEOREFERENCE_KEYS,
    MOST_POINTS,
    POINTS,
    TRANSFORM,
    listed,
)
from streamer.formats.variables import GOOD_BANDS, WAVELENGTHS, WIDTHS, Shape, bare

CACHE_BYTES = 128 * 2**20  # GDAL's own default grows with the machine's memory
_LISTS = {"wavelength": WAVELENGTHS, "fwhm": WIDTHS, "bbl": GOOD_BANDS}
_WITH_UNIT = re.compile(r"\s*([-+.\deE]+)\s*([^\W\d_]*)\s*")
_RPC_AXES = ("line", "samp", "lat", "long", "height")

# libtiff says this on every opening of a TIFF from ENVI, and then reads it correctly.
logging.getLogger("rasterio._env").addFilter(
    lambda record: "Defining non-color channels as ExtraSamples" not in record.getMessage()
)


@contextmanager
def session(path: object, cache_bytes: int = CACHE_BYTES) -> Iterator[Any]:
    """Yields rasterio. GDAL's errors become InputError."""
    rasterio = require("rasterio", f"Reading {path}")
    warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
    try:
        with rasterio.Env(GDAL_CACHEMAX=cache_bytes, GDAL_VRT_ENABLE_PYTHON="NO"):
            yield rasterio
    except (rasterio.errors.RasterioError, rasterio._err.CPLE_BaseError) as error:
        cause = error.__cause__ or error
        raise InputError(f"{path} is damaged or cut short: {cause}") from cause


def fields_of(dataset: Any, indexes: Sequence[int], notes: list[str]) -> dict[str, str]:
    """What the metadata says of these bands, under ENVI's keys, so that the same rules apply."""
    whole = dataset.tags(ns="ENVI") | dataset.tags()
    fields = {key.lower().replace("_", " "): text.strip("{}[]() ") for key, text in whole.items()}
    for key, pattern in _LISTS.items():
        if name := next((x for x in fields if re.fullmatch(pattern, bare(x))), None):
            fields.setdefault(key, fields[name])
    bands = [dataset.tags(band) | dataset.tags(band, "ENVI") for band in indexes]
    imagery = [dataset.tags(band, "IMAGERY") for band in indexes]
    fields |= band_fields([x | y for x, y in zip(bands, imagery, strict=True)], notes)
    for key, values, neutral in (
        ("data gain values", dataset.scales, 1),
        ("data offset values", dataset.offsets, 0),
    ):
        fields[key] = ",".join(repr(values[x - 1]) for x in indexes) * (set(values) != {neutral})
    fills = [dataset.nodatavals[band - 1] for band in indexes]
    if stated := [fill for fill in fills if fill is not None]:
        fields["data ignore value"] = repr(stated[0])
    return {key: text for key, text in fields.items() if text}


def band_fields(bands: Sequence[Mapping[str, str]], notes: list[str]) -> dict[str, str]:
    """The lists that the tags of single bands add up to."""
    tags = [{bare(k.removeprefix("NETCDF_DIM_")): x for k, x in band.items()} for band in bands]
    fields = {}
    for key, pattern in _LISTS.items():
        # The shortest first: GDAL derives CENTRAL_WAVELENGTH_UM from wavelength, and rounds it.
        names = sorted({x for band in tags for x in band if re.fullmatch(pattern, x)}, key=len)
        name = next((x for x in names if all(x in band for band in tags)), None)
        if name is None:
            notes += [f"Only some bands have a '{key}', which is ignored."] * bool(names)
            continue
        texts = [{"true": "1", "false": "0"}.get(x[name].lower(), x[name]) for x in tags]
        parts = [_WITH_UNIT.fullmatch(text) for text in texts]
        fields[key] = ",".join(x[1] if x else text for x, text in zip(parts, texts, strict=True))
        if key == "wavelength":
            stated = tags[0].get("wavelengthunits") or tags[0].get("wavelengthunit")
            suffix = name[-2:] if name.endswith(("nm", "um")) else None
            if unit := (parts[0] and parts[0][2]) or suffix or stated:
                fields["wavelength units"] = unit
    return fields


def place_of(dataset: Any, notes: list[str]) -> dict[str, str]:
    """The dataset's grid or control points, and its rational polynomials."""
    points, system = dataset.gcps
    place = {}
    if not dataset.transform.is_identity or (dataset.crs and not points):
        crs = dataset.crs.to_wkt() if dataset.crs else ""
        place = on_grid(crs, dataset.transform.to_gdal(), dataset.shape)
    elif points:
        if (step := math.ceil(len(points) / MOST_POINTS)) > 1:
            notes.append(f"Of {len(points)} control points, one in {step} is kept.")
        rows = [[x.col, x.row, x.x, x.y, x.z or 0] for x in points[::step]]
        place = by_points(system.to_wkt() if system else "", rows)
    if rpcs := dataset.rpcs:
        numbers = [getattr(rpcs, f"{x}_{what}") for what in ("off", "scale") for x in _RPC_AXES]
        for polynomial in ("line_num", "line_den", "samp_num", "samp_den"):
            numbers += getattr(rpcs, f"{polynomial}_coeff")
        place["rpc info"] = listed(numbers)
    return place


def on_grid(crs: str, transform: Sequence[float], shape: Shape) -> dict[str, str]:
    """A georeference: exact, and under ENVI's keys as far as they reach. `crs` may be ""."""
    exact = {TRANSFORM: listed(transform)} | ({CRS: crs} if crs else {})
    corners = georeference.corners(transform, *shape)
    if fields := _envi_projection(crs, corners[0][2:4]):
        items = fields["map info"].split(",")
        if grid := georeference.map_info(transform, [items[0], *items[7:]]):
            return fields | {"map info": grid} | exact
    return _in_degrees(crs, corners) | exact


def by_points(crs: str, points: Sequence[Sequence[float]]) -> dict[str, str]:
    """A georeference from rows of column, row, x, y and z."""
    exact = {POINTS: listed(value for point in points for value in point)}
    return _in_degrees(crs, points) | exact | ({CRS: crs} if crs else {})


def parsed_crs(rasterio: Any, crs: str) -> Any:
    """None for "". Raises a ValueError for one that GDAL does not know."""
    if crs.startswith("EPSG:"):
        return rasterio.CRS.from_epsg(int(crs[5:]))
    return rasterio.CRS.from_wkt(crs) if crs else None


def crs_of_mapping(attributes: Mapping[str, Any]) -> str:
    """WKT for the parameters of a CF grid mapping, by having GDAL read a file of four pixels."""
    from scipy.io import netcdf_file

    with suppress(InputError), session("a grid") as gdal, tempfile.TemporaryDirectory() as folder:
        with netcdf_file(path := Path(folder, "x.nc"), "w") as file:
            for axis in "yx":
                file.createDimension(axis, 2)
                coordinate = file.createVariable(axis, "d", (axis,))
                coordinate[:], coordinate.units = [0, 1], "m"
                coordinate.standard_name = f"projection_{axis}_coordinate"
            file.createVariable("crs", "i", ())._attributes.update(attributes)
            file.createVariable("image", "b", ("y", "x")).grid_mapping = "crs"
        with gdal.open(path, driver="netCDF") as dataset:
            return dataset.crs.to_wkt() if dataset.crs else ""
    return ""


def _envi_projection(crs: str, point: Sequence[float]) -> dict[str, str]:
    """ENVI's keys for a grid in this system; none if GDAL would read another system from them."""
    code = georeference.epsg_of(crs) or 0
    hemisphere = {326: "North", 327: "South"}.get(code // 100) if 1 <= code % 100 <= 60 else None
    with suppress(InputError, ValueError), session("a coordinate system") as rasterio:
        return _written_by_gdal(rasterio, crs, None if hemisphere or code == 4326 else point)
    grid = "1, 1, 0, 0, 1, 1"
    if hemisphere:
        return {"map info": f"UTM, {grid}, {code % 100}, {hemisphere}, WGS-84"}
    if code == 4326:
        return {"map info": f"Geographic Lat/Lon, {grid}, WGS-84"}
    if crs.startswith(("PROJCS", "GEOGCS")):
        return {"map info": f"Arbitrary, {grid}", "coordinate system string": crs}
    return {} if crs else {"map info": f"Arbitrary, {grid}"}


def _written_by_gdal(rasterio: Any, crs: str, check: Sequence[float] | None) -> dict[str, str]:
    """Found by having it write a header for a single pixel, and read a point back."""
    system = parsed_crs(rasterio, crs)
    place = {"crs": system, "transform": rasterio.Affine(2, 0, 0, 0, -2, 0)}
    with tempfile.TemporaryDirectory() as folder, rasterio.Env(GDAL_PAM_ENABLED=False):
        image = Path(folder, "x.img")
        rasterio.open(image, "w", "ENVI", 1, 1, 1, dtype="uint8", **place).close()
        header = image.with_suffix(".hdr")
        if system and "survey" in system.linear_units:  # Feet would be read as the other kind
            header.write_bytes(re.sub(rb", *units=Feet", b"", header.read_bytes()))
        fields = read_header(header).fields
        if check and system and (system.is_projected or system.is_geographic):
            with rasterio.open(image) as written:
                back = _transformed(system, written.crs, [check])
            if not (back and math.dist(back[0], check) < (1e-2 if system.is_projected else 1e-7)):
                return {}
    return {key: fields[key] for key in GEOREFERENCE_KEYS if key in fields}


def _in_degrees(crs: str, points: Sequence[Sequence[float]]) -> dict[str, str]:
    """The points for ENVI, which takes them only as latitudes and longitudes."""
    if georeference.epsg_of(crs) == 4326:
        return {"geo points": georeference.geo_points(points)}
    with suppress(InputError, ValueError), session("a coordinate system") as rasterio:
        system = parsed_crs(rasterio, crs)
        if degrees := _transformed(system, georeference.WGS84, [x[2:4] for x in points]):
            rows = ([*x[:2], *y] for x, y in zip(points, degrees, strict=True))
            return {"geo points": georeference.geo_points(rows)}
    return {}


def _transformed(source: Any, target: Any, points: Sequence[Sequence[float]]) -> list[Any]:
    """Nothing where no way leads from one system to the other."""
    with suppress(InputError, ValueError), session("a coordinate system"):
        transform = require("rasterio.warp", "A map").transform
        found = list(zip(*transform(source, target, *zip(*points, strict=True)), strict=True))
        return found if all(math.isfinite(x + y) for x, y in found) else []
    return []
