"""Choose the reader for a file by its first bytes. Each is imported on first use."""

import os
import stat
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gpu_stages.core.cleaning import USUAL_FILL
from streamer.errors import InputError
from streamer.formats.axes import Hints, parse_axes
from streamer.formats.cubes import containers, envi, rasters
from streamer.formats.cubes.band_files import gives_wavelengths
from streamer.formats.cubes.containers import parsing
from streamer.formats.cubes.cube import ArrayCube, Cube
from streamer.formats.cubes.envi_files import is_header
from streamer.formats.envi_header import read_header
from streamer.formats.spectra.named import Spectra
from streamer.formats.variables import MOST_PREVIEW_CHANNELS, Container, find_plane, parse_shape

# ENVI data has no signature, so it is whatever is none of these.
_SIGNATURES = {
    "npy": (b"\x93NUMPY", b"PK\x03\x04"),
    "matlab": (b"MATLAB ",),
    "hdf5": (b"\x89HDF\r\n\x1a\n",),
    "netcdf": (b"CDF\x01", b"CDF\x02", b"CDF\x05"),
    "geotiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "picture": (b"\x89PNG\r\n\x1a\n",),
}
_NAMES = {
    "envi": "ENVI",
    "npy": "NumPy",
    "matlab": "MATLAB",
    "hdf5": "HDF5 or NetCDF-4",
    "netcdf": "NetCDF",
    "geotiff": "GeoTIFF",
}
_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".sig", ".sed", ".asd")
_CONTAINERS = ("npy", "matlab", "hdf5", "netcdf")
# Also when damaged, so that the message is about the format that the user meant.
_BY_SUFFIX = {".npy": "npy", ".npz": "npy", ".mat": "matlab", ".h5": "hdf5", ".he5": "hdf5"}
# Raw pixels can begin with a short signature by chance, so these names are never sniffed.
_RAW_SUFFIXES = {".img", ".bsq", ".bil", ".bip", ".raw", ".sli"}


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
    with _input_file(path) as file:
        file = _image_of(file)
        kind = format_of(file)
        if kind == "picture":
            raise InputError(f"{file} is a PNG picture, not a spectral cube.")
        if kind == "geotiff":
            return _module(kind).open_cube(file, hints)
        if kind not in _CONTAINERS:
            cube = _module(kind).open_cube(file)
            cube.notes += hints.unused(cube.info)
            return cube
        with parsing(file), ExitStack() as cleanup:
            container = cleanup.enter_context(closing(_container(file)))
            cube = containers.open_cube(container, hints)
            cleanup.pop_all()
            return cube


def open_frames(path: str | os.PathLike[str]) -> Cube:
    """Reference lines: a cube, or their mean as one array (samples, bands)."""
    with _input_file(path) as file:
        if format_of(file) in _CONTAINERS:
            with parsing(file), closing(_container(file)) as container:
                if all(len(variable.shape) < 3 for variable in container.variables):
                    return ArrayCube(np.array(find_plane(container).values(), ndmin=3), str(file))
    return _open(path, Hints(is_scene=False))


class Plane(NamedTuple):
    values: np.ndarray  # (lines, samples); of a picture in colour, 0xRRGGBB
    no_data: np.ndarray  # (lines, samples) where the file says that there is none
    names: tuple[str, ...] = ()  # of the values from 0 on, where the file has any
    in_colour: bool = False

    @classmethod
    def of(cls, values: np.ndarray, fills: Iterable[Any] = ()) -> "Plane":
        marks = [USUAL_FILL, *(x for fill in fills for x in np.ravel(fill).tolist())]
        numbers = [x for x in marks if isinstance(x, int | float)]
        stored = np.array(numbers, values.dtype if values.dtype.kind == "f" else None)
        return cls(values, np.isin(values, stored) | ~np.isfinite(values))


def read_plane(path: str | os.PathLike[str]) -> Plane:
    """An image of one band, in any format that holds cubes or as a PNG."""
    with _input_file(path) as file:
        kind = format_of(file)
        if kind == "picture":
            with parsing(file):
                return _picture(file)
        if kind in _CONTAINERS:
            with parsing(file), closing(_container(file)) as container:
                found = find_plane(container)
                fills = [found.attributes.get(x) for x in ("_FillValue", "missing_value")]
                return Plane.of(np.atleast_2d(np.array(found.values()).squeeze()), fills)
    with open_cube(path) as cube:
        if cube.info.bands != 1:
            raise InputError(f"{path} has {cube.info.bands} bands, where one is wanted.")
        plane = Plane.of(cube.read(0, cube.lines)[:, :, 0], [cube.info.ignore_value])
    headers = [read_header(x) for x in files_behind(path) if kind == "envi" and is_header(x)]
    return plane._replace(names=tuple(x for each in headers for x in each.texts("class names")))


def _picture(file: Path) -> Plane:
    from PIL import Image

    with Image.open(file) as picture:
        clear = np.zeros(picture.size[::-1], bool)
        if "A" in picture.getbands() or "transparency" in picture.info:
            clear = np.array(picture.convert("RGBA"))[..., 3] == 0
        if picture.mode == "LA" or len(picture.getbands()) == 1:
            return Plane(
                np.array(picture.getchannel(0) if picture.mode == "LA" else picture), clear
            )
        colours = np.array(picture.convert("RGB"), np.int32)
    if np.all(colours == colours[..., :1]):
        return Plane(colours[..., 0], clear)
    return Plane(colours @ [2**16, 2**8, 1], clear, in_colour=True)


def read_spectra(path: str | os.PathLike[str]) -> Spectra:
    """Read an ENVI spectral library, by its header or its data, or a .mat, ASD or text file.

    A folder gives the spectra of all its files.
    """
    if Path(path).is_dir():
        return _libraries().read_library([path])
    with _input_file(path) as file:
        kind = format_of(file)
        if kind == "matlab":
            with parsing(file):
                return _module(kind).read_spectra(file)
        if kind == "envi" and envi.has_header(file):
            return envi.read_spectra(file)
        return _libraries().read_spectra(file)


def holds_spectra(path: str | os.PathLike[str]) -> bool:
    """Whether a file that is no cube is meant for read_spectra."""
    if Path(path).is_dir():
        return True
    with suppress(InputError), _input_file(path) as file:
        if (kind := format_of(file)) == "matlab":
            with parsing(file):
                return _module(kind).holds_spectra(file)
        if kind == "envi" and envi.has_header(file):
            return envi.holds_spectra(file)
        return file.suffix.lower() in _TABLE_SUFFIXES
    return False


def holds_cube(path: Path, shape: str | None = None) -> bool:
    """Whether a file is meant as a cube, and not as a picture, mask or table. A damaged one is."""
    with suppress(InputError), _input_file(path) as file:
        if (kind := format_of(file)) == "envi":
            return (
                envi.holds_cube(file)
                if envi.has_header(file)
                else file.suffix.lower() in _RAW_SUFFIXES
            )
        if kind == "picture":
            return False
        if kind not in _CONTAINERS:
            with open_cube(file) as cube:
                return cube.info.bands > MOST_PREVIEW_CHANNELS
        with parsing(file), closing(_container(file)) as container:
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
    with _input_file(path) as file:
        file = _image_of(file)
        if (kind := format_of(file)) in ("rasters", "geotiff"):
            return _module(kind).files_of(file)
        return envi.both_files(file) if kind == "envi" and envi.has_header(file) else [file]


def format_of(path: Path) -> str:
    """The name of the module that reads the file."""
    suffix = path.suffix.lower()
    with path.open("rb") as file:
        start = b"" if suffix in _RAW_SUFFIXES else file.read(8)
    known = (kind for kind, signatures in _SIGNATURES.items() if start.startswith(signatures))
    kind = next(known, _BY_SUFFIX.get(suffix))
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


def _container(path: Path) -> Container:
    return _module(format_of(path)).open_container(path)


@contextmanager
def _input_file(name: str | os.PathLike[str]) -> Iterator[Path]:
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
