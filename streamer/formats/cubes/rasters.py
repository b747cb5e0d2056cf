"""Cubes that GDAL reads: which files they are, and their pixels."""

import re
import threading
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from dataclasses import replace
from html import unescape
from pathlib import Path
from typing import Any

import numpy as np

from streamer.errors import InputError
from streamer.formats.cubes import envi, sidecars
from streamer.formats.cubes.cube import Cube, check_cube, working_dtype
from streamer.formats.cubes.envi_files import find_data, find_header, is_header
from streamer.formats.cubes.reorder import to_pixel_order
from streamer.formats.cubes.tiles import UnpackedTiles
from streamer.formats.envi_header import MAX_HEADER_BYTES, EnviHeader, read_header
from streamer.formats.geo import gdal
from streamer.formats.geo.georeference import place_in
from streamer.formats.text import decode, read_text
from streamer.formats.variables import MOST_PREVIEW_CHANNELS
from streamer.scene_info import SceneInfo

# By their first bytes. Only these drivers are tried, as others fetch from servers.
_DRIVERS = {
    "HFA": rb"EHFA_HEADER_TAG",
    "LAN": rb"HEAD(ER|74)[\0-\2]\0",
    "JP2OpenJPEG": rb"\0\0\0\x0cjP  \r\n|\xff\x4f\xff\x51\0",
    "PCIDSK": rb"PCIDSK  ",
    "NITF": rb"N[IS]TF0\d\.\d\d",
    "ERS": rb"\s*DatasetHeader\s+Begin",
    "ISIS3": rb"\s*Object\s*=\s*IsisCube",
    "PDS": rb"\s*PDS_VERSION_ID",
    "VICAR": rb"LBLSIZE\s*=",
    "RRASTER": rb"\[general\]\s",
    "VRT": rb"(\xef\xbb\xbf)?\s*(<\?xml[^>]*>\s*)?<VRTDataset",
}
_SNIFFED_BYTES = 2048
_DEEPEST_VRT = 8
_SOURCE = re.compile(r"<Source(?:Filename|Dataset)\b([^>]*)>([^<]*)<", re.I)


def driver_of(path: Path) -> str | None:
    """GDAL's name for the format of a file that no plain ENVI header describes."""
    header = None
    with suppress(InputError):
        header = path if is_header(path) else find_header(path)
    if header and {"nrows", "ncols"} <= {*re.findall(r"(?m)^\s*(\w+)[ \t]+\d", _start(header))}:
        return "EHdr"
    with path.open("rb") as file:
        start = file.read(_SNIFFED_BYTES)
    driver = next(
        (name for name, signature in _DRIVERS.items() if re.match(signature, start)), None
    )
    if driver and header and driver not in ("VRT", "ERS", "RRASTER"):
        with suppress(InputError):
            if (read_header(header).word("file type") or "envi").startswith("envi"):
                return None
    return driver


def files_of(path: Path) -> list[Path]:
    """Those that are read, the one that GDAL opens last."""
    if (driver := driver_of(path)) == "EHdr":
        return [path, find_data(path, -1, [])] if is_header(path) else [find_header(path), path]
    if driver == "VRT":
        return [*dict.fromkeys(_sources(path, _DEEPEST_VRT, set())), path]
    with gdal.session(path) as rasterio, rasterio.open(path.absolute(), driver=driver) as dataset:
        others = [Path(x) for x in dataset.files[1:] if not x.endswith(".aux.xml")]
    return [*others, path]


def open_cube(path: Path) -> Cube:
    driver, files = driver_of(path), files_of(path)
    with gdal.session(path) as rasterio, ExitStack() as cleanup:
        dataset = cleanup.enter_context(rasterio.open(files[-1].absolute(), driver=driver))
        esri = _esri_header(files[0], files[-1], dataset) if driver == "EHdr" else None
        cube = cube_of(files[-1], dataset, esri or _envi_header(path))
        cleanup.pop_all()
    return cube


def cube_of(path: Path, dataset: Any, beside: EnviHeader | None) -> Cube:
    """The cube owns the dataset from here on. The header says what the dataset leaves unsaid."""
    if len(set(dataset.dtypes)) != 1:
        raise InputError(f"{path} must have bands, and all of one data type.")
    dtype = np.dtype(dataset.dtypes[0].replace("complex_int16", "complex64"))
    indexes, notes = list(dataset.indexes), list(beside.notes if beside else ())
    # GDAL calls the last of four bands alpha by default, whatever it holds.
    if len(indexes) > MOST_PREVIEW_CHANNELS and dataset.colorinterp[-1].name == "alpha":
        notes.append(f"Band {indexes.pop()} is transparency, and only marks pixels without data.")
    shape = dataset.height, dataset.width, len(indexes)
    check_cube(str(path), shape, dtype)
    header = EnviHeader(path, gdal.fields_of(dataset, indexes, notes), notes)
    names = [dataset.descriptions[band - 1] or "" for band in indexes]
    place = gdal.place_of(dataset, notes)
    if beside:
        sidecars.fill_in(header, beside.fields, beside.path)
        names = names if any(names) else beside.texts("band names")
        place = place or place_in(beside.fields)
    sidecars.fill_in_from_sidecars(header, path, len(indexes))
    info = SceneInfo(path.stem, *shape, working_dtype(dtype).name, georeference=place)
    return envi.described(_RasterCube(path, dataset, info), header, names)


class _RasterCube(Cube):
    def __init__(self, path: Path, dataset: Any, info: SceneInfo) -> None:
        super().__init__(info)
        self._path, self._dataset = path, dataset
        self._lock = threading.Lock()  # a GDAL dataset serves one thread at a time
        self._masked = any(flag.name == "per_dataset" for flag in dataset.mask_flag_enums[0])
        fills = [(band, x) for band, x in enumerate(dataset.nodatavals) if x is not None]
        self._fill = fills[0][1] if fills else None
        self._other_fills = [(band, x) for band, x in fills if x == x and x != self._fill]
        self._unpacked = UnpackedTiles.where_needed(info, dataset.block_shapes[0], self._window)

    def _read(self, start: int, stop: int) -> np.ndarray:
        if self._unpacked is not None:
            return self._unpacked.read(start, stop)
        return to_pixel_order(self._window((start, stop), (0, self.info.samples)), self.info.dtype)

    def _window(self, lines: tuple[int, int], samples: tuple[int, int]) -> np.ndarray:
        """A (lines, samples, bands) view, in the file's type."""
        window, bands = (lines, samples), self.info.bands
        with self._lock, gdal.session(self._path):
            planes = self._dataset.read(window=window)
            for band, fill in self._other_fills:  # a cube has one ignore value
                planes[band][planes[band] == fill] = self._fill
            if self._masked:
                planes[:, self._dataset.read_masks(1, window=window) == 0] = 0
        if len(planes) > bands:
            planes[:, planes[-1] == 0] = 0
        return planes[:bands].transpose(1, 2, 0)

    def close(self) -> None:
        self._dataset.close()
        if self._unpacked is not None:
            self._unpacked.close()


def _start(path: Path) -> str:
    with path.open("rb") as file:
        text = decode(file.read(8 * _SNIFFED_BYTES)).lower()
    return "" if text.lstrip().startswith("envi") else text


def _envi_header(path: Path) -> EnviHeader | None:
    with suppress(InputError):
        return read_header(find_header(path))
    return None


def _esri_header(path: Path, data: Path, dataset: Any) -> EnviHeader:
    """The wavelengths, which GDAL passes over, and a check of the size, which it does not make."""
    text = read_text(path, MAX_HEADER_BYTES).lower()
    words = dict(re.findall(r"(?m)^[ \t]*([a-z_]+)[ \t]+(\S+)", text))
    header = EnviHeader(path, words, [])
    row = dataset.width * np.dtype(dataset.dtypes[0]).itemsize
    plain = {"bandrowbytes": row, "totalrowbytes": row * dataset.count, "bandgapbytes": 0}
    for key, size in plain.items():
        if header.integer(key, size) not in (size, row):
            raise header.invalid(key, f"{size}: padded rows are not supported")
    seen = {"nrows": dataset.height, "ncols": dataset.width, "nbands": dataset.count}
    for key, size in seen.items():
        if header.integer(key, size) != size:
            raise header.invalid(key, "in the first lines, where GDAL looks for it")
    expected = header.integer("skipbytes", 0) + plain["totalrowbytes"] * dataset.height
    if (found := data.stat().st_size) < expected:
        raise InputError(f"{data} is too short: {expected} bytes expected, {found} found.")
    if found > expected:
        header.notes.append(
            f"The file has {found} bytes and its header accounts for {expected}; "
            "the rest is ignored."
        )
    if "byteorder" not in words and row > dataset.width:
        header.notes.append("The header gives no BYTEORDER; big-endian is assumed, as by GDAL.")
    fields = {"wavelength units": words.get("wavelength_units", "")}
    if listed := re.search(r"(?m)^[ \t]*wavelengths\s([^a-df-z]*)", text):
        # With a number on each line, a comma can only be a decimal one.
        fields["wavelength"] = re.sub(r"(?m)^([ \t]*\d+),(\d+[ \t]*)$", r"\1.\2", listed[1])
    return replace(header, fields={key: x for key, x in fields.items() if x.strip()})


def _sources(vrt: Path, depth: int, seen: set[Path]) -> Iterator[Path]:
    """The files that a VRT is made of, which must be on this machine."""
    if not depth:
        raise InputError(f"{vrt} lies within more than {_DEEPEST_VRT} other VRT files.")
    for attributes, name in _SOURCE.findall(read_text(vrt, MAX_HEADER_BYTES)):
        relative = re.search(r"(?i)relativeToVRT\s*=\s*.1", attributes)
        source = (vrt.parent if relative else Path()) / unescape(name)
        if not source.is_file():
            raise InputError(
                f"{vrt} is made of {unescape(name)}, which is no file on this machine."
            )
        if source.resolve() not in seen:
            seen.add(source.resolve())
            if driver_of(source) == "VRT":
                yield from _sources(source, depth - 1, seen)
            yield source
