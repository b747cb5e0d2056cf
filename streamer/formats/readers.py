"""Choose the reader for a file by its first bytes. Each is imported on first use."""

import os
import re
import stat
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from types import ModuleType

import numpy as np
from numpy.typing import ArrayLike

from streamer.errors import InputError
from streamer.formats.axes import AxisOrder, Hints, parse_axes
from streamer.formats.cubes import containers, envi, rasters
from streamer.formats.cubes.band_files import gives_wavelengths
from streamer.formats.cubes.containers import parsing
from streamer.formats.cubes.cube import ArrayCube, Cube
from streamer.formats.cubes.envi_files import is_header
from streamer.formats.foreign import RAW_SUFFIXES, foreign_format, refusal, start_of
from streamer.formats.geo.geolocation import OwnGeolocation, places_from
from streamer.formats.geo.georeference import TRANSFORM
from streamer.formats.spectra.named import Spectra
from streamer.formats.variables import MOST_PREVIEW_CHANNELS, Container, find_plane, parse_shape
from streamer.scene_info import SceneInfo

# ENVI data has no signature, so it is whatever is none of these.
_SIGNATURES = {
    "npy": (b"\x93NUMPY", b"PK\x03\x04"),
    "matlab": (b"MATLAB ",),
    "hdf5": (b"\x89HDF\r\n\x1a\n",),
    "netcdf": (b"CDF\x01", b"CDF\x02", b"CDF\x05"),
    "geotiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "picture": (b"\x89PNG\r\n\x1a\n", b"GIF87a", b"GIF89a"),
}
_NAMES = {
    "envi": "ENVI",
    "npy": "NumPy",
    "matlab": "MATLAB",
    "hdf5": "HDF5 or NetCDF-4",
    "netcdf": "NetCDF",
    "geotiff": "GeoTIFF",
}
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".sig", ".sed", ".asd", ".dpt", ".prn", ".asc")
CONTAINERS = ("npy", "matlab", "hdf5", "netcdf")
# Also when damaged, so that the message is about the format that the user meant.
_BY_SUFFIX = {".npy": "npy", ".npz": "npy", ".mat": "matlab", ".h5": "hdf5", ".he5": "hdf5"}
_BY_SUFFIX |= {".bmp": "picture"}  # whose signature is only two letters


def open_cube(
    path: str | os.PathLike[str],
    variable: str | None = None,
    shape: str | Sequence[int] | None = None,
    axes: str | Sequence[str] | None = None,
    wavelengths: str | os.PathLike[str] | ArrayLike | None = None,
) -> Cube:
    """Open a cube file; for ENVI, either the header or the data.

    Where the file leaves them open, `variable` names the cube, `shape` gives its (lines, samples)
    and `axes` their stored order. Of `wavelengths` only the number counts, to find the band axis.
    """
    return _open(path, hints_of(variable, shape, axes, wavelengths))


def hints_of(
    variable: str | None,
    shape: str | Sequence[int] | None,
    axes: str | Sequence[str] | None,
    wavelengths: str | os.PathLike[str] | ArrayLike | None,
) -> Hints:
    size, order = parse_shape(shape), parse_axes(axes)
    return Hints(variable, size, order, partial(gives_wavelengths, wavelengths))


def _open(path: str | os.PathLike[str], hints: Hints) -> Cube:
    with input_file(path) as file:
        file = _image_of(file)
        kind = format_of(file)
        if kind == "picture":
            raise InputError(f"{file} is a picture, not a spectral cube.")
        if kind == "geotiff":
            return _module(kind).open_cube(file, hints)
        if kind not in CONTAINERS:
            cube = _module(kind).open_cube(file)
            cube.notes += hints.unused(cube.info)
            return cube
        with parsing(file), ExitStack() as cleanup:
            container = cleanup.enter_context(closing(container_of(file)))
            cube = containers.open_cube(container, hints)
            cleanup.pop_all()
            return cube


def read_geolocation(path: Path, info: SceneInfo, hints: Hints) -> OwnGeolocation | None:
    """What a file says of each pixel's place, unless it lies on a map's grid already."""
    if not path.is_file() or info.georeference.keys() & {TRANSFORM, "map info"}:
        return None
    kind = format_of(path)
    if kind in ("hdf5", "netcdf") or (kind in CONTAINERS and info.georeference):
        with _open(path, replace(hints, wants_geolocation=True)) as cube:
            return cube.geolocation
    # AVIRIS and EMIT deliver longitude, latitude and height as an ENVI image beside the cube.
    name = path.name.removesuffix(".hdr").removesuffix(".img")
    beside = [re.sub(x, y, name) for x in ("_img$", "_(rdn|rfl)") for y in ("_loc", "_igm")]
    for header in (path.with_name(f"{x}.hdr") for x in beside if x != name):
        with suppress(InputError), open_cube(header) as cube:
            if (cube.lines, cube.info.samples, cube.info.bands) == (info.lines, info.samples, 3):
                places = places_from(*np.moveaxis(cube.read(0, cube.lines), 2, 0)[:2])
                return None if places is None else OwnGeolocation(places)
    return None


def open_frames(
    given: str | os.PathLike[str] | ArrayLike, kind: str, order: AxisOrder | None = None
) -> Cube:
    """The lines of a "dark" or "white" reference, or their mean as one array (samples, bands).

    `order` is that of the stored axes, where the format leaves it open.
    """
    if not isinstance(given, str | os.PathLike):
        return _frames_of(np.asarray(given), f"The {kind} frame", order)
    path, name = with_part(given)
    with input_file(path) as file:
        if format_of(file) in CONTAINERS:
            with parsing(file), closing(container_of(file)) as container:
                if all(len(variable.shape) < 3 for variable in container.variables):
                    values = find_plane(container, kind, name).values()
                    return _frames_of(np.array(values), file, order)
        elif kind == "dark" and format_of(_image_of(file)) == "envi":
            return envi.open_cube(file, shutter=True)
    return _open(path, Hints(name, order=order, is_scene=False))


def _frames_of(values: np.ndarray, name: object, order: AxisOrder | None) -> Cube:
    if order and values.ndim == 3:
        values = values.transpose(order)
    elif order and order[1] > order[2]:
        values = values.T
    return ArrayCube(np.array(values, copy=None, ndmin=3), str(name))


def with_part(given: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """A file, and the NAME of an array, layer or column in it where it is given as FILE:NAME."""
    file, _, name = os.fspath(given).rpartition(":")
    if name and not os.path.lexists(given) and os.path.lexists(file):
        return Path(file), name
    return Path(given), None


def read_spectra(path: str | os.PathLike[str]) -> Spectra:
    """Read an ENVI spectral library, by its header or its data, or a .mat, ASD or text file.

    A folder gives the spectra of all its files.
    """
    if os.path.isdir(path):  # noqa: PTH112 (Path's raises for too long a name)
        return _libraries().read_library([path])
    with input_file(path) as file:
        kind = format_of(file)
        if kind == "matlab":
            with parsing(file):
                return _module(kind).read_spectra(file)
        if kind == "envi" and envi.has_header(file):
            return envi.read_spectra(file)
        if kind != "envi" and file.suffix.lower() not in _TABLE_SUFFIXES:
            what = "a picture" if kind == "picture" else format_in_words(file)
            raise InputError(
                f"{file} is {what}, from which no spectra are read; export a CSV file."
            )
        return _libraries().read_spectra(file)


def holds_spectra(path: str | os.PathLike[str]) -> bool:
    """Whether a file that is no cube is meant for read_spectra."""
    if os.path.isdir(path):  # noqa: PTH112
        return True
    with suppress(InputError), input_file(path) as file:
        if (kind := format_of(file)) == "matlab":
            with parsing(file):
                return _module(kind).holds_spectra(file)
        if kind == "envi" and envi.has_header(file):
            return envi.holds_spectra(file)
        return file.suffix.lower() in _TABLE_SUFFIXES
    return False


def holds_cube(path: Path, shape: str | None = None) -> bool:
    """Whether a file is meant as a cube, and not as a picture, mask or table. A damaged one is."""
    with suppress(InputError), input_file(path) as file:
        if foreign_format(file):
            return False
        if (kind := format_of(file)) == "envi":
            return (
                envi.holds_cube(file)
                if envi.has_header(file)
                else file.suffix.lower() in RAW_SUFFIXES
            )
        if kind == "picture":
            return False
        if kind not in CONTAINERS:
            with open_cube(file) as cube:
                return cube.info.bands > MOST_PREVIEW_CHANNELS
        with parsing(file), closing(container_of(file)) as container:
            size = parse_shape(shape) or container.counts()
            return any(
                min(x[0], x[2]) > MOST_PREVIEW_CHANNELS
                if len(x) == 3
                else len(x) == 2
                and size
                and size[0] * size[1] in x
                and min(x) > MOST_PREVIEW_CHANNELS
                for x in (variable.shape for variable in containers.with_cubes(container).variables)
            )
    return path.is_file() or not path.exists()  # a pipe is none; a link to nowhere was one


def files_behind(path: str | os.PathLike[str]) -> list[Path]:
    """All the files that are read when this one, which can be read, is named."""
    with input_file(with_part(path)[0]) as file:
        file = _image_of(file)
        if foreign_format(file):
            return [file]
        if (kind := format_of(file)) in ("rasters", "geotiff"):
            return _module(kind).files_of(file)
        return envi.both_files(file) if kind == "envi" and envi.has_header(file) else [file]


def format_of(path: Path) -> str:
    """The name of the module that reads the file. One of a foreign format is refused by name."""
    start = start_of(path)
    if foreign := foreign_format(path):
        raise refusal(path, foreign)
    known = (kind for kind, signatures in _SIGNATURES.items() if start.startswith(signatures))
    kind = next(known, _BY_SUFFIX.get(path.suffix.lower()))
    return kind or ("rasters" if rasters.driver_of(path) else "envi")


def format_in_words(path: Path) -> str:
    kind = format_of(path := _image_of(path))
    return _NAMES.get(kind) or f"{rasters.driver_of(path)}, through GDAL"


def _image_of(path: Path) -> Path:
    return (is_header(path) and envi.tiff_of(path)) or path


def _module(kind: str) -> ModuleType:
    return import_module(f"streamer.formats.cubes.{kind}")


def _libraries() -> ModuleType:
    return import_module("streamer.formats.libraries")


def container_of(path: Path) -> Container:
    return _module(format_of(path)).open_container(path)


@contextmanager
def input_file(name: str | os.PathLike[str]) -> Iterator[Path]:
    """The path of a regular file; failures of the system while opening it become InputError."""
    path = Path(name)
    try:
        mode = path.stat().st_mode
        if not stat.S_ISREG(mode):
            kind = "a folder" if stat.S_ISDIR(mode) else "a pipe or a device"
            raise InputError(f"{path} is {kind}, not a file.")
        yield path
    except FileNotFoundError as error:
        raise InputError(f"{error.filename or path} does not exist.") from error
    except OSError as error:
        raise InputError(f"Cannot read {error.filename or path}: {error.strerror}.") from error
