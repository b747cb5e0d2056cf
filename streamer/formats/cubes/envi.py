"""ENVI images and spectral libraries: what the fields of a header mean."""

import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from streamer.errors import InputError
from streamer.formats import wavelengths
from streamer.formats.cubes import sidecars
from streamer.formats.cubes.cameras import as_recorded
from streamer.formats.cubes.cube import Cube, check_cube
from streamer.formats.cubes.envi_files import find_data, find_header, is_header, tiff_beside
from streamer.formats.cubes.fill import stored_rule
from streamer.formats.cubes.raw import RawCube, RawLayout
from streamer.formats.envi_header import DATA_TYPES, EnviHeader, read_header
from streamer.formats.geo.georeference import TRANSFORM, place_in, without_unknown_points
from streamer.formats.spectra.named import Spectra, without_fill
from streamer.formats.variables import MOST_PREVIEW_CHANNELS
from streamer.scene_info import SceneInfo


def open_cube(path: Path, lines: int | None = None, shutter: bool = False) -> Cube:
    """`lines` overrides the header's, which is stale while the file is being written.

    With `shutter`, only the dark lines at its end, if the header declares any.
    """
    header = _header_of(path)
    if _is_library(header):
        raise InputError(f"{path} is a spectral library, not an image cube.")
    if lines is not None:
        header.fields["lines"] = str(lines)
    cube, data = _open_stored(path, header)
    return as_recorded(described(cube, header, header.texts("band names")), header, data, shutter)


def stored_layout(path: Path) -> tuple[Path, str, int, int]:
    """The data file, its interleave, its offset and the bytes of a line, however long it is."""
    header = _header_of(path)
    _refuse_other_storage(header)
    shape, dtype = (1, header.integer("samples"), header.integer("bands")), _dtype(header)
    check_cube(str(header.path), shape, dtype)
    data = find_data(path, -1, header.notes) if is_header(path) else path
    offset = header.integer("header offset", 0)
    return data, _interleave(header, data), offset, math.prod(shape) * dtype.itemsize


def both_files(path: Path) -> list[Path]:
    """The header and the data of a file that can be read."""
    header = _header_of(path)
    return [header.path, _data_of(path, header)]


def holds_spectra(path: Path) -> bool:
    return _is_library(_header_of(path))


def holds_cube(path: Path) -> bool:
    header = _header_of(path)
    of_a_tiff = "tiff" in header.fields.get("file type", "").lower()
    return (
        not (_is_library(header) or of_a_tiff) and header.integer("bands") > MOST_PREVIEW_CHANNELS
    )


def has_header(path: Path) -> bool:
    try:
        return is_header(path) or bool(find_header(path))
    except InputError:
        return path.suffix.lower() == ".sli"  # so that the message names the missing header


def tiff_of(header: Path) -> Path | None:
    """The TIFF that a header describes: it says so, or there is no other data beside it."""
    if tiff := tiff_beside(header):
        with suppress(InputError):
            if tiff.name != header.stem and "tiff" not in read_header(header).word("file type"):
                find_data(header, -1, [])
                return None
    return tiff


def header_beside(tiff: Path) -> Path | None:
    """The header that ENVI leaves beside a TIFF, and that GDAL does not read."""
    with suppress(InputError):
        header = find_header(tiff, any_suffix=True)
        return header if tiff_of(header) == tiff else None
    return None


def described(cube: Cube, header: EnviHeader, band_names: list[str]) -> Cube:
    """The cube with the header's wavelengths, flags and fill, and its gains and offsets applied."""
    try:
        cube.info = _with_band_fields(cube.info, header, band_names)
        gains, offsets = _calibration(header, cube.info.bands)
    except InputError:
        cube.close()
        raise
    place = without_unknown_points(cube.info.georeference, header.notes)
    cube.info = replace(cube.info, georeference=place)
    cube.notes += header.notes
    if np.all(gains == 1) and np.all(offsets == 0):
        return cube
    return _CalibratedCube(cube, gains, offsets)


def read_spectra(path: Path) -> Spectra:
    """A library is stored as an image of one band, with a spectrum on each line."""
    header = _header_of(path)
    if header.integer("bands", 1) != 1 or not (
        _is_library(header) or "spectra names" in header.fields or path.suffix.lower() == ".sli"
    ):
        raise InputError(f"{path} is an image, not an ENVI spectral library.")
    header.fields.setdefault("bands", "1")
    with _open_stored(path, header)[0] as cube:
        return library_in(cube, header, header.texts("spectra names"))


def library_in(cube: Cube, header: EnviHeader, names: list[str]) -> Spectra:
    stored = cube.read(0, cube.lines)[:, :, 0]
    count, bands = stored.shape
    info = _with_band_fields(replace(cube.info, bands=bands), header, [])
    values = without_fill(stored)
    values[stored == info.ignore_value] = np.nan
    if len(names) != count:
        header.notes.append(f"There are {len(names)} names for {count} spectra; numbers are used.")
        names = [""] * count
    return Spectra(
        names=tuple(name or f"spectrum {row + 1}" for row, name in enumerate(names)),
        values=values,
        wavelengths_nm=info.wavelengths_nm,
        good_bands=info.good_bands,
        reflectance_scale=info.reflectance_scale,
        notes=(*cube.notes, *header.notes),
    )


class _CalibratedCube(Cube):
    """Stored values times a gain plus an offset, per band. Fill and saturation become NaN."""

    def __init__(self, stored: Cube, gains: np.ndarray, offsets: np.ndarray) -> None:
        self._rule = stored_rule(stored)
        dtype = np.promote_types(stored.info.dtype, np.float32)
        super().__init__(
            replace(stored.info, dtype=dtype.name, ignore_value=None),
            [*stored.notes, f"The header's gains and offsets are applied, giving {dtype.name}."],
        )
        self._stored = stored
        self._gains, self._offsets = gains.astype(dtype), offsets.astype(dtype)

    def _read(self, start: int, stop: int) -> np.ndarray:
        stored = self._stored.read(start, stop)
        with np.errstate(over="ignore", invalid="ignore"):  # a fill may be the largest float
            block = stored * self._gains
            block += self._offsets
        block[~self._rule.sound(stored)] = np.nan
        if self._stored.info.ignore_value == 0:
            block[stored == 0] = np.nan
        if self._offsets.any():
            block[~stored.any(axis=2)] = 0  # an all-zero border must stay recognisable
        return block

    def grow(self, lines: int) -> None:
        super().grow(lines)
        self._stored.grow(lines)

    def close(self) -> None:
        self._stored.close()


def _header_of(path: Path) -> EnviHeader:
    return read_header(path if is_header(path) else find_header(path))


def _data_of(path: Path, header: EnviHeader) -> Path:
    if not is_header(path):
        return path
    values = math.prod(header.integer(key, 1) for key in ("lines", "samples", "bands"))
    size = values * np.dtype(DATA_TYPES.get(header.integer("data type"), "uint8")).itemsize
    return find_data(path, header.integer("header offset", 0) + size, header.notes)


def _is_library(header: EnviHeader) -> bool:
    return "spectral library" in header.word("file type")


def _open_stored(path: Path, header: EnviHeader) -> tuple[Cube, Path]:
    """The values as they lie, with the scene's name, size and place; and the file of them."""
    _refuse_other_storage(header)
    lines, samples, bands = shape = tuple(map(header.integer, ("lines", "samples", "bands")))
    dtype = _dtype(header)
    check_cube(str(header.path), shape, dtype)
    offset = header.integer("header offset", 0)
    path = _data_of(path, header)
    name = path.stem if path.suffix[1:].isalpha() else path.name  # "run_1.5" has no extension
    place = place_in(header.fields)
    if not _is_library(header):
        points = sidecars.fill_in_from_gdal(header, path)
        sidecars.fill_in_from_sidecars(header, path, bands)
        place = place if "map info" in place or TRANSFORM in place else place | points
    info = SceneInfo(name, lines, samples, bands, dtype.name, georeference=place)
    return RawCube(RawLayout(path, dtype, _interleave(header, path), offset), info), path


def _refuse_other_storage(header: EnviHeader) -> None:
    """ENVI also writes headers for files that are not plain arrays."""
    if any(kind in header.word("file type") for kind in ("tiff", "hdf", "jpeg", "meta", "nitf")):
        raise header.invalid("file type", "that of a plain binary file, such as ENVI Standard")
    if header.integer("file compression", 0):
        raise header.invalid("file compression", "0: unpack the data with gunzip first")
    for key in ("major frame offsets", "minor frame offsets"):
        if header.numbers(key).any():
            raise header.invalid(key, "0: padded frames are not supported")


def _dtype(header: EnviHeader) -> np.dtype:
    code = header.integer("data type")
    if code not in DATA_TYPES:
        raise header.invalid("data type", "a real, not a complex, type (1 to 5 or 12 to 15)")
    dtype = np.dtype(DATA_TYPES[code])
    if "byte order" not in header.fields and dtype.itemsize > 1:
        header.notes.append("The header gives no byte order; little-endian is assumed.")
    order = header.integer("byte order", 0)
    if order > 1:
        raise header.invalid("byte order", "0 (little-endian) or 1 (big-endian)")
    return dtype.newbyteorder(">" if order else "<")


def _interleave(header: EnviHeader, data: Path) -> str:
    orders = ("bsq", "bil", "bip")
    if header.integer("bands") == 1:
        return "bip"  # all three are the same, and this one needs no copy
    if order := header.word("interleave"):
        if order not in orders:
            raise header.invalid("interleave", "bsq, bil or bip")
        return order
    order = data.suffix[1:].lower()
    if order not in orders:  # a wrong guess would scramble every spectrum unnoticed
        raise InputError(f"{header.path} does not give 'interleave' (bsq, bil or bip).")
    header.notes.append(f"The header gives no interleave; {order} is taken from the file's name.")
    return order


def _with_band_fields(info: SceneInfo, header: EnviHeader, names: list[str]) -> SceneInfo:
    centres, unit = _per_band(header, "wavelength", info.bands), header.word("wavelength units")
    unlisted = centres is None and len(names) == info.bands
    if unlisted and (named := wavelengths.from_band_names(names)):
        centres, unit = named[0], named[1] or unit
        header.notes.append("The wavelengths are taken from the band names.")
    if centres is not None:
        widths = _per_band(header, "fwhm", info.bands)
        centres_nm, widths_nm = wavelengths.to_nanometres(centres, widths, unit, header.notes)
        info = replace(info, wavelengths_nm=centres_nm, fwhm_nm=widths_nm)
    flags = _per_band(header, "bbl", info.bands)
    return replace(
        info,
        good_bands=None if flags is None else tuple((flags != 0).tolist()),
        ignore_value=_ignore_value(header, np.dtype(info.dtype)),
        reflectance_scale=_reflectance_scale(header),
    )


def _per_band(header: EnviHeader, key: str, bands: int) -> np.ndarray | None:
    """A descriptive list. A damaged one is noted and dropped, as the pixels are still sound."""
    if key not in header.fields:
        return None
    try:
        values = header.numbers(key)
    except InputError:
        values = np.array([np.nan])
    if not np.isfinite(values).all():
        header.notes.append(f"'{key}' is not a list of numbers and is ignored.")
    elif len(values) != bands:
        header.notes.append(f"'{key}' has {len(values)} values for {bands} bands and is ignored.")
    else:
        return values
    return None


def _ignore_value(header: EnviHeader, dtype: np.dtype) -> float | None:
    """Rounded to the stored type, so that it compares equal to the pixels that hold it."""
    if header.word("data ignore value") in ("none", "null", "n/a"):
        return None
    value = header.number("data ignore value")
    if value is None or not math.isfinite(value):  # NaN and infinity are never data anyway
        return None
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            rounded = float(dtype.type(value))
        largest = float(np.finfo(dtype).max)
        if math.isclose(abs(value), largest, rel_tol=1e-4):  # printed with too few digits
            return math.copysign(largest, value)
        if math.isfinite(rounded):
            return rounded
    elif value.is_integer() and np.iinfo(dtype).min <= value <= np.iinfo(dtype).max:
        return value
    header.notes.append(f"The ignore value {value:g} cannot occur in {dtype.name} and is not used.")
    return None


def _reflectance_scale(header: EnviHeader) -> float | None:
    scale = header.number("reflectance scale factor")
    if scale is None or 0 < scale < math.inf:
        return scale
    header.notes.append(f"The reflectance scale factor {scale:g} is ignored.")
    return None


def _calibration(header: EnviHeader, bands: int) -> list[np.ndarray]:
    """Gains and offsets, each (bands,). They change the pixels, so damaged ones are refused."""
    result = []
    for key, neutral in (("data gain values", 1.0), ("data offset values", 0.0)):
        values = header.numbers(key) if key in header.fields else np.array([neutral])
        if len(values) not in (1, bands) or not np.isfinite(values).all():
            raise header.invalid(key, f"{bands} numbers, one for each band")
        result.append(np.broadcast_to(values, bands))
    return result
