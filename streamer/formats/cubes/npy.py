"""NumPy's .npy and .npz files. Only headers go through NumPy, so no pickle can be loaded."""

import math
import struct
import zipfile
from functools import cache, partial
from pathlib import Path
from tokenize import TokenError
from typing import IO

import numpy as np
from numpy.lib import format as npy_format

from streamer.errors import InputError
from streamer.formats.cubes.cube import check_cube
from streamer.formats.variables import Container, Variable

_ZIP_ENTRY = struct.Struct("<26xHH")  # ends in the lengths of the name and of the extra field


def open_container(path: Path) -> Container:
    with path.open("rb") as file:
        if file.read(2) == b"PK":
            with zipfile.ZipFile(file) as archive:
                members = [x for x in archive.infolist() if x.filename.endswith(".npy")]
                if not members:
                    raise InputError(f"{path} is a zip archive without arrays; unpack it first.")
                found = (_member(path, file, archive, member) for member in members)
                return Container(path, [variable for variable in found if variable])
        file.seek(0)
        shape, fortran, dtype = _header(file, path)
        if dtype.kind not in "biuf" or (len(shape) == 3 and 0 in shape):
            check_cube(str(path), shape, dtype)
        _check_size(path, file.tell(), shape, dtype, path.stat().st_size)
        return Container(path, [_stored(path, "the array", shape, dtype, file.tell(), fortran)])


def _header(file: IO[bytes], source: object) -> tuple[tuple[int, ...], bool, np.dtype]:
    try:
        if npy_format.read_magic(file) == (1, 0):
            return npy_format.read_array_header_1_0(file)
        # Version 3 differs from 2 only in how the names of record fields are encoded.
        return npy_format.read_array_header_2_0(file)
    except (ValueError, TypeError, SyntaxError, TokenError) as error:
        raise InputError(f"{source} does not begin with a valid .npy header.") from error


def _check_size(
    source: object, offset: int, shape: tuple[int, ...], dtype: np.dtype, found: int
) -> None:
    if found < (expected := offset + math.prod(shape) * dtype.itemsize):
        raise InputError(f"{source} is too short: {expected} bytes expected, {found} found.")


def _stored(
    path: Path, name: str, shape: tuple[int, ...], dtype: np.dtype, offset: int, fortran: bool
) -> Variable:
    def load() -> np.ndarray:
        return np.memmap(path, dtype, "r", offset, shape, "F" if fortran else "C")

    return Variable(name, shape, load, stored=(dtype, offset, fortran))


def _member(
    path: Path, file: IO[bytes], archive: zipfile.ZipFile, member: zipfile.ZipInfo
) -> Variable | None:
    name, source = member.filename.removesuffix(".npy"), f"{member.filename} in {path}"
    with archive.open(member) as stream:
        shape, fortran, dtype = _header(stream, source)
        offset = stream.tell()
    if dtype.kind not in "biuf":
        return None
    _check_size(source, offset, shape, dtype, member.file_size)
    if member.compress_type != zipfile.ZIP_STORED:
        return Variable(name, shape, cache(partial(_unpack, path, member)))
    file.seek(member.header_offset)
    lengths = _ZIP_ENTRY.unpack(file.read(_ZIP_ENTRY.size))
    return _stored(path, name, shape, dtype, file.tell() + sum(lengths) + offset, fortran)


def _unpack(path: Path, member: zipfile.ZipInfo) -> np.ndarray:
    with zipfile.ZipFile(path) as archive, archive.open(member) as stream:
        return npy_format.read_array(stream, allow_pickle=False)
