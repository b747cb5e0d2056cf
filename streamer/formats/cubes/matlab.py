"""MATLAB's .mat files. Version 7.3 is HDF5; the earlier ones are read whole, through SciPy."""

from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from streamer.errors import InputError
from streamer.formats import wavelengths
from streamer.formats.spectra.named import Spectra, without_fill
from streamer.formats.variables import WAVELENGTHS, Container, Variable

_NOT_NUMERIC = ("char", "cell", "struct", "object", "sparse", "function", "opaque", "unknown")
_SPECTRA = "m|e|datalib|endmembers|spectra"
_USGS_LEADING_COLUMNS = 3  # wavelength, resolution and channel


def open_container(path: Path) -> Container:
    if _is_hdf5(path):
        from streamer.formats.cubes import hdf5

        return hdf5.open_container(path, from_matlab=True)
    from scipy.io import whosmat

    variables: list[Variable] = []
    held = whosmat(path)
    for name, shape, kind in held:
        if kind == "struct":
            variables += _fields(name, _load(path, name))
        elif kind not in _NOT_NUMERIC:
            variables.append(Variable(name, shape, cache(partial(_load, path, name))))
    if not variables and any(kind in ("object", "opaque") for _, _, kind in held):
        raise InputError(
            f"{path} holds only MATLAB objects, such as PLS_Toolbox's DataSets or tables; "
            "export their data as CSV, or save it as plain arrays."
        )
    return Container(path, variables, column_major=True)


def holds_spectra(path: Path) -> bool:
    return not _is_hdf5(path) and any(x.is_named(_SPECTRA) for x in open_container(path).variables)


def read_spectra(path: Path) -> Spectra:
    """The layouts of the unmixing benchmarks: M (bands, n) named by cood, or datalib by names."""
    if _is_hdf5(path):
        raise InputError(f"{path} is of version 7.3; save spectra with -v7, or as CSV.")
    file = open_container(path)
    matrices = [x for x in file.variables if len(x.shape) == 2 and min(x.shape) > 1]
    matrices = [x for x in matrices if x.is_named(_SPECTRA)] or matrices
    if len(matrices) != 1:
        raise InputError(f"{path} must hold its spectra as the columns of one matrix, named M.")
    values, names = matrices[0].values().T, names_in(path)
    listed = file.vector(WAVELENGTHS, values.shape)
    centres = listed.values().ravel() if listed else None
    if matrices[0].name == "datalib":
        centres, values = values[0], values[_USGS_LEADING_COLUMNS:]
        names = names[_USGS_LEADING_COLUMNS:]
    elif centres is not None and len(centres) != values.shape[1]:
        values = values.T
    if len(names) != len(values):
        names = [f"spectrum {row + 1}" for row in range(len(values))]
    notes: list[str] = []
    grid = None if centres is None else wavelengths.to_nanometres(centres, None, "", notes)[0]
    return Spectra(tuple(names), without_fill(values), grid, notes=tuple(notes))


def _is_hdf5(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(516)[512:] == b"\x89HDF"


def _load(path: Path, name: str) -> Any:
    from scipy.io import loadmat

    return loadmat(path, variable_names=[name]).get(name)


def _fields(name: str, value: Any) -> Iterator[Variable]:
    """The numeric arrays within a struct, as name.field."""
    if not isinstance(value, np.ndarray):
        return
    if value.dtype.names and value.size == 1:
        for key in value.dtype.names:
            yield from _fields(f"{name}.{key}", value[key].item())
    elif value.dtype.kind in "biuf":
        yield Variable(name, value.shape, lambda: value)


def names_in(path: Path) -> list[str]:
    """From a cell array, a character matrix, or a matrix of character codes."""
    held: Any = next((x for key in ("names", "cood") if (x := _load(path, key)) is not None), ())
    if len(held) and held.dtype.kind in "iuf":
        return ["".join(map(chr, row)).strip("\0 \r\n") for row in held.astype(int).tolist()]
    return ["".join(map(str, np.ravel(item))).strip() for item in np.ravel(held)]
