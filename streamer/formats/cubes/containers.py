"""A cube from one of a file's named arrays, described by the arrays and attributes beside it."""

import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpu_stages.errors import UnmixingError
from streamer.errors import InputError
from streamer.formats.axes import AxisOrder, Hints, find_order
from streamer.formats.cubes import envi
from streamer.formats.cubes.cube import ArrayCube, Cube, HeldCube, check_cube, working_dtype
from streamer.formats.cubes.joined import band_families
from streamer.formats.cubes.missions import mission_cube
from streamer.formats.cubes.raw import RawCube, RawLayout
from streamer.formats.cubes.reorder import to_pixel_order
from streamer.formats.envi_header import EnviHeader
from streamer.formats.geo import geolocation
from streamer.formats.variables import (
    GOOD_BANDS,
    WAVELENGTHS,
    WIDTHS,
    Computed,
    Container,
    Variable,
    bare,
    find_cube,
    folded,
)
from streamer.formats.wavelengths import could_be_centres
from streamer.scene_info import SceneInfo

# By exact spelling: NEON's Scale_Factor divides, and the CF conventions' scale_factor multiplies.
_ATTRIBUTES = {
    "missing_value": "data ignore value",
    "Data_Ignore_Value": "data ignore value",
    "_FillValue": "data ignore value",
    "scale_factor": "data gain values",
    "add_offset": "data offset values",
    "Scale_Factor": "reflectance scale factor",
    "reflectance_scale_factor": "reflectance scale factor",
}
_FILL = "(data)?ignorevalue|nodata(value)?|fillvalue"
_RAW_ORDERS: dict[AxisOrder, str] = {(0, 1, 2): "bip", (0, 2, 1): "bil", (1, 2, 0): "bsq"}


def with_cubes(file: Container, every_family: bool = False) -> Container:
    """Without axes of length 1 beyond three, and with the cubes that single bands add up to."""
    largest = 0 if every_family else max((x.size for x in file.variables), default=0)
    families = [x for x in band_families(file) if x.size > largest]
    return replace(file, variables=[*families, *(x.squeezed(3) for x in file.variables)])


def open_cube(file: Container, hints: Hints) -> Cube:
    """The cube owns the container from here on."""
    file = with_cubes(file, every_family=hints.variable is not None)
    size, notes = hints.shape or file.counts(), list[str]()
    named = None if hints.variable is None else find_cube(file, hints.variable, size)
    if (variable := mission_cube(file, named, hints, notes)) is None:
        variable = named or find_cube(file, None, size)
        if named is None and len(file.variables) > 1:
            notes.append(f"The cube is {variable}.")
    order: AxisOrder = (0, 1, 2)
    if len(variable.shape) == 2:
        if size and size[0] * size[1] in variable.shape:
            shape = *size, variable.size // (size[0] * size[1])
            check_cube(f"{variable.name} in {file.path}", shape, np.dtype("uint8"))
        array = folded(file, variable, size, notes)
        variable = Variable(variable.name, array.shape, lambda: array, variable.attributes)
        notes += ["The cube is a matrix; --axes is unused."] * bool(hints.order)
    elif len(variable.shape) == 3:
        order = find_order(file, variable, hints, notes)
    else:
        raise InputError(f"{variable} in {file.path} is neither a cube nor a matrix.")
    _checked_shape(file, variable, order)  # before anything is loaded
    variable = _within_valid_range(_unsigned(_with_one_fill(variable)))
    header = EnviHeader(file.path, _fields(file, variable, order[2], notes), notes)
    place = geolocation.place_of(file, variable, order, notes)
    own = geolocation.own_geolocation(file, variable, order) if hints.wants_geolocation else None
    cube = envi.described(ordered_cube(file, variable, order, place), header, [])
    cube.geolocation = own
    return cube


def ordered_cube(file: Container, array: Variable, order: AxisOrder, place: dict[str, str]) -> Cube:
    """The values as they are stored. The cube owns the container from here on."""
    shape = _checked_shape(file, array, order)
    dtype = array.stored[0] if array.stored else array.load().dtype
    check_cube(f"{array.name} in {file.path}", shape, dtype)
    info = SceneInfo(file.path.stem, *shape, working_dtype(dtype).name, georeference=place)
    if array.stored:
        _, offset, fortran = array.stored
        if layout := "fortran" * (order == (0, 1, 2)) if fortran else _RAW_ORDERS.get(order):
            cube = RawCube(RawLayout(file.path, dtype, layout, offset, alone=False), info)
            file.close()
            return cube
    return _SlicedCube(file, array.load(), order, info)


def cube_of_array(array: ArrayLike, hints: Hints) -> Cube:
    """An array in memory: (lines, samples, bands), unless the hints say otherwise."""
    if not (hints.shape or hints.order or hasattr(array, "shape")):
        return ArrayCube(array)
    values = np.asanyarray(array)
    while values.ndim > 3 and 1 in values.shape:
        values = values.squeeze(values.shape.index(1))
    variable = Variable("the array", values.shape, lambda: values)
    file, notes = Container(Path("memory"), []), list[str]()
    if values.ndim == 3:
        values = values.transpose(find_order(file, variable, hints, notes, known=(0, 1, 2)))
    elif values.ndim == 2 and hints.shape:
        values = folded(file, variable, hints.shape, notes)
    cube = ArrayCube(values)
    cube.notes += notes
    return cube


@contextmanager
def parsing(path: Path) -> Iterator[None]:
    """Other people's parsers fail on a damaged file in every way there is."""
    try:
        yield
    except (InputError, UnmixingError):
        raise
    except MemoryError:
        raise InputError(f"{path} claims an array too large for this machine's memory.") from None
    except Exception as error:
        raise InputError(f"{path} is damaged or cut short: {error}.") from error


class _SlicedCube(Cube):
    def __init__(self, file: Container, array: Any, order: AxisOrder, info: SceneInfo) -> None:
        super().__init__(info)
        self._file, self._array, self._order = file, array, order
        self._lock = threading.Lock()

    def _read(self, start: int, stop: int) -> np.ndarray:
        everything, rows = [slice(None)] * 3, [slice(None)] * 3
        rows[self._order[0]] = slice(start, stop)
        with self._lock, parsing(self._file.path):
            # A compressed chunk may span every line, and would be unpacked again for each block.
            if not isinstance(self._array, np.ndarray) and HeldCube.can_hold(self.info):
                self._array = self._array[tuple(everything)]
            block = self._array[tuple(rows)]
        return to_pixel_order(block.transpose(self._order), self.info.dtype)

    def close(self) -> None:
        self._file.close()


def _checked_shape(file: Container, array: Variable, order: AxisOrder) -> tuple[int, int, int]:
    lines, samples, bands = (array.shape[axis] for axis in order)
    check_cube(f"{array.name} in {file.path}", (lines, samples, bands), np.dtype("uint8"))
    return lines, samples, bands


def _with_one_fill(array: Variable) -> Variable:
    """CF allows several missing values beside the fill, and a cube has one."""
    stated = [np.ravel(array.attributes.get(x, [])) for x in ("_FillValue", "missing_value")]
    fills = [*dict.fromkeys(x for y in stated if y.dtype.kind in "iuf" for x in y if x == x)]
    if len(fills) < 2:
        return _with_fill(array, fills[0]) if fills else array
    source = array.load()

    def sliced(index: tuple[slice, ...]) -> np.ndarray:
        block = np.array(source[index])
        block[np.isin(block, fills[1:])] = fills[0]
        return block

    array = replace(array, load=lambda: Computed(source.dtype, sliced), stored=None)
    return _with_fill(array, fills[0])


def _with_fill(array: Variable, fill: Any) -> Variable:
    return replace(array, attributes={**array.attributes, "_FillValue": fill})


def _unsigned(array: Variable) -> Variable:
    """Classic NetCDF has no unsigned types, and marks the signed ones that stand for them."""
    if array.text("_Unsigned").lower() != "true" or (source := array.load()).dtype.kind != "i":
        return array
    dtype = np.dtype(f"u{source.dtype.itemsize}")
    computed = Computed(dtype, lambda index: np.asarray(source[index]).astype(dtype))
    array = replace(array, load=lambda: computed, stored=None)
    fill = np.asarray(array.attributes.get("_FillValue", ""))
    return _with_fill(array, fill.astype(dtype)) if fill.dtype.kind == "i" else array


def _within_valid_range(array: Variable) -> Variable:
    """CF makes stored values outside valid_range, or valid_min and valid_max, missing."""
    stated = [array.attributes.get("valid_min", -np.inf), array.attributes.get("valid_max", np.inf)]
    bounds = np.ravel(array.attributes.get("valid_range", list(map(np.ravel, stated))))
    if bounds.dtype.kind not in "iuf" or len(bounds) != 2 or not np.isfinite(bounds).any():
        return array
    source = array.load()
    dtype = source.dtype.newbyteorder("=")
    low, high = bounds.tolist()
    if dtype.kind == "u" and high < 0:  # signed, as with _Unsigned
        high += np.iinfo(dtype).max + 1
    # Against the conventions, some give the range of packed integers in their unpacked unit.
    types = {np.asarray(x).dtype.kind for key, x in array.attributes.items() if "valid_" in key}
    gain = np.ravel(array.attributes.get("scale_factor", 0))
    if dtype.kind != "f" and types == {"f"} and gain.size == 1 and gain[0] > 0:
        unpacked = np.round((bounds - array.attributes.get("add_offset", 0)) / gain)
        if unpacked[1] <= np.iinfo(dtype).max:
            low, high = unpacked.tolist()
    if not low < high:
        return array
    mark = np.nan if dtype.kind == "f" else np.iinfo(dtype).min or np.iinfo(dtype).max
    fill = array.attributes.get("_FillValue", np.nan)

    def sliced(index: tuple[slice, ...]) -> np.ndarray:
        block = np.array(source[index], dtype)
        outside = ((block < low) | (block > high)) & (block != fill)
        block[outside] = mark  # which is never a measurement
        return block

    return replace(array, load=lambda: Computed(dtype, sliced), stored=None)


def _fields(file: Container, cube: Variable, axis: int, notes: list[str]) -> dict[str, str]:
    """What the file says of the bands, under ENVI's keys, so that the same rules apply."""
    bands = cube.shape[axis]
    fill = file.listed(_FILL, cube, 1)
    fields = {"data ignore value": fill.as_text()} if fill and fill.is_numeric() else {}
    fields |= {key: cube.text(x) for x, key in _ATTRIBUTES.items() if x in cube.attributes}
    for key, pattern in {"wavelength": WAVELENGTHS, "fwhm": WIDTHS, "bbl": GOOD_BANDS}.items():
        vector = _centres(file, cube, axis) if key == "wavelength" else None
        if vector := vector or file.listed(pattern, cube, bands):
            fields[key] = vector.as_text()
            if key == "wavelength":
                unit = vector.text("units") or vector.text("Units") or vector.text("unit")
                unit = unit or file.text("(cent(er|re))?wavelengths?units?", cube)
                unit = unit or "cm-1" * vector.is_named("wavenumbers?")
                fields["wavelength units"] = unit or vector.name[-2:].lower()
        elif unfit := [x for x in file.near(pattern, cube) if x.size > 1]:
            notes.append(f"{unfit[0]} does not fit the {bands} bands and is ignored.")
    return {key: text for key, text in fields.items() if text}


def _are_centres(vector: Variable) -> bool:
    """As in the coordinate `band`, which more often counts the bands."""
    if vector.text("units") or not vector.is_numeric():
        return False
    values = vector.values().ravel().astype(float)
    return could_be_centres(values) and bool(np.any(np.diff(values) != 1))


def _centres(file: Container, cube: Variable, axis: int) -> Variable | None:
    """The wavelengths that the CF conventions tie to the cube's band axis."""
    name = cube.axes[axis] if cube.axes else ""
    along = [x for x in file.variables if name and x.axes == (name,)]
    for vector in filter(None, [file.coordinate(cube, axis), *along]):
        in_nm = re.fullmatch("[nuµμ]m|(nano|micro)(met(er|re)|n)s?", vector.text("units").lower())
        if vector.size == cube.shape[axis] and (
            vector.is_named(f"{WAVELENGTHS}|wavenumbers?")
            or vector.text("standard_name").endswith("radiation_wavelength")
            or (bare(vector.name) == bare(name) and (in_nm or _are_centres(vector)))
        ):
            return vector
    return None
