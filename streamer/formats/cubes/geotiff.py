"""TIFF in and out, through GDAL."""

import json
import re
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from streamer.errors import InputError, StreamerError
from streamer.formats import wavelengths
from streamer.formats.axes import Hints, find_order
from streamer.formats.cubes import containers, envi, rasters, sidecars
from streamer.formats.cubes.cube import Cube
from streamer.formats.envi_header import EnviHeader, read_header
from streamer.formats.extras import require
from streamer.formats.geo import gdal, georeference
from streamer.formats.geo.georeference import place_in
from streamer.formats.variables import Computed, Container, Variable

_AXES = {"Y": "lines", "X": "samples", "C": "bands", "E": "bands", "S": "bands"}  # tifffile's
# A TIFF has no place for the names of classes, so GDAL keeps them beside it.
_CATEGORIES = (
    '<PAMDataset><PAMRasterBand band="1"><CategoryNames>{}</CategoryNames></PAMRasterBand>'
    "</PAMDataset>\n"
)


def open_cube(path: Path, hints: Hints) -> Cube:
    header = envi.header_beside(path)
    return _open(path, hints, read_header(header) if header else None)


def files_of(path: Path) -> list[Path]:
    """The TIFF, after the header beside it if that changes what is read."""
    if (header := envi.header_beside(path)) is None:
        return [path]
    with suppress(InputError), open_cube(path, Hints()) as cube, _open(path, Hints(), None) as bare:
        if cube.info == bare.info and np.array_equal(cube.read(0, 1), bare.read(0, 1), True):
            return [path]
    return [header, path]


def _open(path: Path, hints: Hints, beside: EnviHeader | None) -> Cube:
    with gdal.session(path) as rasterio, ExitStack() as cleanup:
        dataset = cleanup.enter_context(rasterio.open(path.absolute(), driver="GTiff"))
        pages = _pages(dataset)
        if dataset.count == 1 and len(pages) > 1:
            return _cube_of_pages(path, dataset, pages, beside, hints)
        cube = rasters.cube_of(path, dataset, beside)
        cleanup.pop_all()
    if len(pages) > 1:
        cube.notes.append(f"Of {len(pages)} pages of the same size, the first is read.")
    cube.notes += hints.unused(cube.info)
    return cube


def convert_to_geotiff(image: Path, place: Mapping[str, str]) -> None:
    """Replace an ENVI image and its header by a .tif with the same names and no-data.

    It is placed by the exact keys of `place`, or else as its header says.
    """
    copy = require("rasterio.shutil", "GeoTIFF").copy
    target = image.with_suffix(".tif").absolute()
    classes = read_header(image.with_suffix(".hdr")).texts("class names")
    try:
        with gdal.session(image) as rasterio:
            with rasterio.Env(GDAL_PAM_ENABLED=False):
                copy(image.absolute(), target, driver="GTiff", bigtiff="if_safer")
            if classes:
                with rasterio.open(target, "r+") as dataset:
                    dataset.nodata = 0
            if place.keys() & {*georeference.EXACT_KEYS, "geo points"}:
                with rasterio.open(target, "r+") as dataset:
                    _set_place(rasterio, dataset, place)
    except InputError as error:
        raise StreamerError(f"Cannot write {target.name}: {error.__cause__}") from error
    if classes:
        listed = "".join(f"<Category>{escape(name)}</Category>" for name in classes)
        target.with_suffix(".tif.aux.xml").write_text(_CATEGORIES.format(listed), "utf-8")
    image.unlink()
    image.with_suffix(".hdr").unlink()


def knows_crs(place: Mapping[str, str]) -> bool:
    with suppress(ValueError), gdal.session("a coordinate system") as rasterio:
        gdal.parsed_crs(rasterio, georeference.crs_of(place))
        return True
    return False


def _set_place(rasterio: Any, dataset: Any, place: Mapping[str, str]) -> None:
    crs = gdal.parsed_crs(rasterio, georeference.crs_of(place)) if knows_crs(place) else None
    if transform := georeference.transform_of(place):
        dataset.transform = rasterio.Affine.from_gdal(*transform)
        if crs:
            dataset.crs = crs
    elif rows := georeference.points_of(place):
        point = rasterio.control.GroundControlPoint
        points = [point(row, column, *position) for column, row, *position in rows]
        dataset.gcps = points, crs or rasterio.CRS()
    elif (points := dataset.gcps[0]) and all(abs(x.y) <= 90 and abs(x.x) <= 360 for x in points):
        # ENVI's are latitudes and longitudes, which GDAL leaves unsaid.
        dataset.gcps = points, gdal.parsed_crs(rasterio, georeference.WGS84)


def _pages(dataset: Any) -> list[str]:
    """GDAL's names of those as large as the first; others are thumbnails."""
    tags = dataset.tags(ns="SUBDATASETS")
    size = f"({dataset.width}P x {dataset.height}L x {dataset.count}B)"
    keys = (f"SUBDATASET_{number}" for number in range(1, len(tags) // 2 + 1))
    return [tags[f"{key}_NAME"] for key in keys if tags[f"{key}_DESC"].endswith(size)]


def _cube_of_pages(
    path: Path, first: Any, pages: list[str], beside: EnviHeader | None, hints: Hints
) -> Cube:
    """Pages may be bands, or the frames of a camera, which are lines."""
    dtype, notes = np.dtype(first.dtypes[0].replace("complex_int16", "complex64")), list[str]()
    first_shape = first.shape

    def sliced(index: tuple[slice, ...]) -> np.ndarray:
        top, bottom, step = index[1].indices(first_shape[0])
        planes = []
        with gdal.session(path) as rasterio:
            for name in pages[index[0]]:
                with rasterio.open(name) as page:
                    plane = page.read(1, window=((top, bottom), (0, first_shape[1])))
                planes.append(plane[::step, index[2]])
        return np.stack(planes)

    header = EnviHeader(path, gdal.fields_of(first, [1], []), notes)
    for key in ("wavelength", "fwhm", "bbl"):
        if key in header.fields and "," not in header.fields[key]:  # of the first page alone
            del header.fields[key]
    listed, names = _page_labels(path, first, pages, notes)
    header.fields.update(listed)
    place = gdal.place_of(first, notes)
    axes = _axes(first.tags().get("TIFFTAG_IMAGEDESCRIPTION", ""))
    if place or "wavelength" in listed or names:
        axes = "bands", "lines", "samples"
    if beside:
        sidecars.fill_in(header, beside.fields, beside.path)
        place = place or place_in(beside.fields)
        size = beside.integer("lines", 0), beside.integer("samples", 0)
        hints = replace(hints, shape=hints.shape or (size if all(size) else None))
    attributes = {key: text for key, text in header.fields.items() if key == "wavelength"}
    shape = len(pages), *first_shape
    stack = Variable("the pages", shape, lambda: Computed(dtype, sliced), attributes, axes)
    file = Container(path, [stack])
    order = find_order(file, stack, hints, notes, usual=False)
    sidecars.fill_in_from_sidecars(header, path, shape[order[2]])
    return envi.described(containers.ordered_cube(file, stack, order, place), header, names)


def _page_labels(
    path: Path, first: Any, pages: list[str], notes: list[str]
) -> tuple[dict[str, str], list[str]]:
    """The lists that the pages' own tags give, and their names if these are wavelengths."""

    def label(page: Any) -> tuple[dict[str, str], str]:
        tags = page.tags() | page.tags(1) | page.tags(1, "IMAGERY")
        return tags, page.descriptions[0] or tags.get("TIFFTAG_IMAGEDESCRIPTION", "")

    tags, name = label(first)
    channels = re.findall(r'<Channel\b[^>]*\bName="([^"]*)"', name)  # in OME's XML
    if len(channels) == len(pages) and wavelengths.from_band_names(channels):
        return {}, channels
    centre = gdal.band_fields([tags], []).get("wavelength", ",")
    if "," in centre and not re.fullmatch(r"[\w ]{0,20}\d[\w .]{0,20}", name):
        return {}, []  # which spares opening every page
    labels = []
    with gdal.session(path) as rasterio:
        for page in pages:
            with rasterio.open(page) as dataset:
                labels.append(label(dataset))
    names = [name for _, name in labels]
    fields = gdal.band_fields([tags for tags, _ in labels], notes)
    return fields, names if wavelengths.from_band_names(names) else []


def _axes(description: str) -> tuple[str, ...]:
    """As tifffile, ImageJ and OME-TIFF name them."""
    if re.search(r"(?s)^ImageJ=.*\nchannels=|<OME.*SizeC=\"(?!1\")", description):
        return "bands", "lines", "samples"
    with suppress(ValueError, LookupError, TypeError):
        said = json.loads(description)
        letters = [x for x, size in zip(said["axes"], said["shape"], strict=True) if size > 1]
        if len(letters) == 3:
            return tuple(_AXES.get(letter, "") for letter in letters)
    return ()
