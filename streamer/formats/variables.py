"""Finding the cube among a file's named arrays: the rules that MATLAB, NumPy and HDF5 share."""

import math
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import takewhile
from operator import eq
from pathlib import Path
from typing import Any

import numpy as np

from streamer.errors import InputError, suggestion

Shape = tuple[int, int]
WAVELENGTHS = (
    r"(band|radiation)?(cent(er|re|ral))?(wave(len(gths?)?|s)?|wv?ls?|lambdas?|cent(er|re)s)"
    r"(cent(er|re)s?)?(nm|um|3d)?"
)
WIDTHS = r"fwhms?(nm|um)?"
GOOD_BANDS = r"bbl|badbandlist|good(wavelengths|bands)"
BAND_AXIS = "band|wav|chan|spec|wl"
_COUNTS = (
    (r"n?(um)?(rows|lines)|n(row|line|l|r)", r"n?(um)?(cols|columns|samples)|n(col|sample|c|s)"),
    (r"h|height", r"w|width"),
)
MOST_PREVIEW_CHANNELS = 4
_COMPANIONS = (
    r".*(unc|uncert(aint(y|ies))?|err(ors?|matrix)?|stdd?e?v?|masks?|flags?|quality|qa)\*?"
)
_MUCH_SMALLER = 4  # an array this many times smaller than another is not its rival


@dataclass(frozen=True, eq=False)
class Variable:
    """A numeric array in a file, with its axes in the order that its author saw."""

    name: str
    shape: tuple[int, ...]
    load: Callable[[], Any]  # an array, or something with a dtype that is sliced like one
    attributes: Mapping[str, Any] = field(default_factory=dict)
    axes: tuple[str, ...] = ()  # their names, where the file has any
    # For values stored as they are: their dtype, their offset, and whether in Fortran order.
    stored: tuple[np.dtype, int, bool] | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def is_named(self, pattern: str) -> bool:
        """Whatever its group, letter case and underscores."""
        return bool(re.fullmatch(pattern, bare(self.name)))

    def text(self, attribute: str) -> str:
        """An attribute, or "" if it is absent."""
        return as_text(self.attributes.get(attribute, ""))

    def values(self) -> np.ndarray:
        return np.asarray(self.load()[(slice(None),) * len(self.shape)])

    def as_text(self) -> str:
        return as_text(self.values())

    def is_numeric(self) -> bool:
        return self.values().dtype.kind in "iuf"

    def squeezed(self, rank: int) -> "Variable":
        """Without axes of length 1, the first ones first, as long as it has more than `rank`."""
        dropped = [i for i, size in enumerate(self.shape) if size == 1]
        dropped = dropped[: max(0, len(self.shape) - rank)]
        kept = [i for i in range(len(self.shape)) if i not in dropped]
        if not dropped:
            return self

        def load() -> Computed:
            array = self.load()

            def sliced(index: tuple[slice, ...]) -> np.ndarray:
                given = dict(zip(kept, index, strict=True))
                whole = tuple(given.get(i, slice(None)) for i in range(len(self.shape)))
                return np.asarray(array[whole]).squeeze(tuple(dropped))

            return Computed(array.dtype, sliced)

        axes = tuple(self.axes[i] for i in kept if self.axes)
        return replace(self, shape=tuple(self.shape[i] for i in kept), load=load, axes=axes)

    def __str__(self) -> str:
        return f"{self.name} ({' x '.join(map(str, self.shape))})"


class Computed:
    """Sliced like an array, by a function, so that only what is asked for is loaded."""

    def __init__(self, dtype: np.dtype, sliced: Callable[[tuple[slice, ...]], np.ndarray]) -> None:
        self.dtype, self._sliced = dtype, sliced

    def __getitem__(self, index: tuple[slice, ...]) -> np.ndarray:
        return self._sliced(index)


def bare(name: str) -> str:
    """Without its group, letter case and underscores."""
    return re.sub(r".*[/.]|[_ ]", "", name.lower())


def as_text(value: Any) -> str:
    """Numbers or text, parted by commas as in an ENVI header."""
    items = np.ravel(value)
    if items.dtype.kind == "b":
        items = items.astype(int)
    return ",".join(x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in items)


def _attribute(name: str, value: Any) -> Variable:
    """A list of numbers is one also where it is written as text."""
    values = np.asarray(value)
    if values.dtype.kind in "SUO":
        with suppress(ValueError):
            values = np.array(re.findall(r"[^\s,;{}\[\]]+", as_text(values)), float)
    return Variable(name, values.shape, lambda: values)


@dataclass(frozen=True)
class Container:
    path: Path
    variables: Sequence[Variable]
    column_major: bool = False  # how its authors usually unroll an image into a row
    close: Callable[[], None] = lambda: None
    attributes: Mapping[str, Any] = field(default_factory=dict)  # of the file, and as group/name

    def near(self, pattern: str, array: Variable) -> list[Variable]:
        """Attributes and arrays with such a name: the array's own, then those nearest its group."""
        own = {f"{array.name}/{key}": value for key, value in array.attributes.items()}
        found = [x for x in self.variables if x.is_named(pattern)]
        for name, value in (own | dict(self.attributes)).items():
            if re.fullmatch(pattern, bare(name)):
                found.append(_attribute(name, value))
        groups = array.name.split("/")
        return sorted(
            found, key=lambda x: -sum(takewhile(bool, map(eq, groups, x.name.split("/"))))
        )

    def listed(self, pattern: str, array: Variable, length: int) -> Variable | None:
        """The nearest list of so many values with such a name."""
        found = self.near(pattern, array)
        return next((x for x in found if max(x.shape, default=1) == x.size == length), None)

    def text(self, pattern: str, array: Variable) -> str:
        """The nearest short value with such a name, or ""."""
        return next((x.as_text() for x in self.near(pattern, array) if x.size < 20), "")

    def coordinate(self, array: Variable, axis: int) -> Variable | None:
        """The list that is named like this axis of the array."""
        name = bare(array.axes[axis]) if array.axes else ""
        return self.listed(re.escape(name), array, array.shape[axis]) if name else None

    def vector(self, pattern: str, lengths: Sequence[int]) -> Variable | None:
        """The first list of values with such a name and one of these lengths."""
        named = (x for x in self.variables if x.is_named(pattern))
        return next((x for x in named if max(x.shape, default=1) == x.size in lengths), None)

    def counts(self) -> Shape | None:
        """The lines and samples that scalars such as nRow and nCol give."""
        for patterns in _COUNTS:
            found = [self.vector(pattern, [1]) for pattern in patterns]
            numbers = [float(x.values().item()) for x in found if x is not None]
            if len(numbers) == 2 and all(x >= 1 and x.is_integer() for x in numbers):
                return int(numbers[0]), int(numbers[1])
        return None


def eos_block(file: Container, array: Variable) -> dict[str, str]:
    """What HDF-EOS's structural metadata says of the array's grid or swath, and its DimList."""
    *groups, name = array.name.split("/")
    parts = [x for x in file.variables if "StructMetadata." in x.name and len(groups) > 2]
    blocks = re.split(r"(?:Grid|Swath)Name\s*=\s*", "".join(x.as_text() for x in parts))[1:]
    block = next((x for x in blocks if x.startswith(f'"{groups[2]}"')), "")
    entries = dict(re.findall(r"(\w+)[ \t]*=[ \t]*(.*\S)", block))
    own = re.search(rf'(?s)DataFieldName\s*=\s*"{re.escape(name)}".*?\bDimList\s*=(.*?\))', block)
    return entries | {"DimList": own[1] if own else ""}


def parse_shape(shape: str | Sequence[int] | None) -> Shape | None:
    if shape is None:
        return None
    text = shape if isinstance(shape, str) else "x".join(map(str, shape))
    found = re.fullmatch(
        r"\(?\s*([1-9]\d{0,9})\s*[xX\u00d7, ]\s*([1-9]\d{0,9})\s*\)?", text.strip()
    )
    if not found:
        raise InputError(f"--shape must be LINESxSAMPLES, such as 100x80, not {text}.")
    return int(found[1]), int(found[2])


def find_cube(file: Container, name: str | None, shape: Shape | None) -> Variable:
    """The one array that can be the cube, or the one with this name."""
    if name is not None:
        return _by_name(file, name)
    pixels = math.prod(shape) if shape else None
    matrices = [x for x in file.variables if len(x.shape) == 2 and min(x.shape) > 1]
    solids = [x for x in file.variables if len(x.shape) == 3 and x.size]
    thin = [x for x in solids if min(x.shape[0], x.shape[2]) <= MOST_PREVIEW_CHANNELS]
    candidates = [x for x in solids if x not in thin] + [x for x in matrices if pixels in x.shape]
    if not candidates:
        candidates = [x for x in matrices if all(x.size > y.size for y in thin)] or thin
    if not candidates:
        held = ", ".join(map(str, file.variables[:12])) or "no numeric array"
        raise InputError(f"{file.path} holds no cube, only {held}.")
    largest = max(x.size for x in candidates)
    candidates = [x for x in candidates if _MUCH_SMALLER * x.size > largest]
    ancillary = {bare(y) for x in candidates for y in x.text("ancillary_variables").split()}
    tests: tuple[Callable[[Variable], bool], ...] = (
        lambda x: not x.is_named(_COMPANIONS) and bare(x.name) not in ancillary,
        lambda x: any(file.listed(WAVELENGTHS, x, size) for size in x.shape),
    )
    for fits in tests:
        candidates = list(filter(fits, candidates)) or candidates
    if len(candidates) > 1:
        listed = " or ".join(map(str, candidates[:12]))
        raise InputError(f"The cube in {file.path} could be {listed}; choose with --variable.")
    return candidates[0]


def find_plane(
    file: Container, wanted: str, name: str | None = None, shape: Shape | None = None
) -> Variable:
    """The image with this name, or the only one; of several, the one that fits shape and role.

    `wanted` is a pattern for a part of the names that such an image has.
    """
    if name is not None:
        return _by_name(file, name)
    planes = [x for x in file.variables if sum(size > 1 for size in x.shape) == 2]
    planes = [x for x in planes if x.squeezed(2).shape == shape] or planes
    planes = [x for x in planes if x.is_named(f".*({wanted}).*")] or planes or list(file.variables)
    if len(planes) != 1:
        held = ", ".join(map(str, planes[:12])) or "none"
        advice = f"; choose as in {file.path}:{planes[0].name}" if planes else ""
        raise InputError(
            f"{file.path} must hold one two-dimensional array, and has {held}{advice}."
        )
    return planes[0]


def folded(file: Container, matrix: Variable, shape: Shape | None, notes: list[str]) -> np.ndarray:
    """A (lines, samples, bands) view of a bands x pixels matrix, or of its transpose."""
    if shape is None or math.prod(shape) not in matrix.shape:
        problem = f"does not have {shape[0]} x {shape[1]} pixels" if shape else "is a matrix"
        raise InputError(
            f"{matrix} in {file.path} {problem}; give the scene's size as --shape LINESxSAMPLES."
        )
    lines, samples = shape
    values = matrix.values()
    pixels = values if len(values) == lines * samples else values.T
    # Unrolled by columns, a pixel's neighbour lies `lines` further on; by rows, `samples`.
    band = np.nan_to_num(pixels[:200_000, pixels.shape[1] // 2].astype(float), posinf=0, neginf=0)
    by_column, by_row = (np.abs(band[n:] - band[:-n]).sum() / max(1, len(band) - n) for n in shape)
    clear = min(shape) > 1 and min(by_column, by_row) < 0.8 * max(by_column, by_row)
    column_major = by_column < by_row if clear else file.column_major
    order = "column by column" if column_major else "row by row"
    notes.append(f"The matrix is taken to hold {lines} x {samples} pixels, {order}.")
    if column_major:
        return pixels.reshape(samples, lines, -1).transpose(1, 0, 2)
    return pixels.reshape(lines, samples, -1)


def _by_name(file: Container, name: str) -> Variable:
    spellings: tuple[Callable[[str], str], ...] = (
        lambda x: x.strip("/"),
        lambda x: re.split("[/.]", x.lower())[-1],
        lambda x: bare(x).replace("*", ""),
    )
    for spelling in spellings:
        found = [x for x in file.variables if spelling(x.name) == spelling(name)]
        if len(found) == 1:
            return found[0]
    names = [x.name for x in file.variables]
    raise InputError(
        f"{file.path} has no one array {name!r} among {', '.join(names[:12])}"
        + suggestion(name, names)
    )
