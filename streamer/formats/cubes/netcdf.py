"""Classic NetCDF, from before it became a layout of HDF5."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
from scipy.io import netcdf_file

from streamer.errors import InputError
from streamer.formats.variables import Computed, Container, Variable


def open_container(path: Path) -> Container:
    with path.open("rb") as start:
        if start.read(4) == b"CDF\x05":
            raise InputError(f"{path} is of NetCDF's kind CDF-5; convert it with nccopy -k nc4.")
    with warnings.catch_warnings():
        # SciPy warns on closing that its own arrays still refer to the memory map.
        warnings.simplefilter("ignore", RuntimeWarning)
        with netcdf_file(path, "r", mmap=True) as file:
            variables = [_variable(path, file, name) for name in file.variables]
    return Container(path, variables, attributes=file._attributes)


def _variable(path: Path, file: Any, name: str) -> Variable:
    """Read by position. Through SciPy's memory map, a file that shrinks would kill the process."""
    item = file.variables[name]
    axes = tuple(axis.lower() for axis in item.dimensions)
    shape, dtype, strides = item.data.shape, item.data.dtype, item.data.strides
    if len(shape) < 2 or not item.data.size:
        values = np.array(item.data)
        return Variable(name, shape, lambda: values, item._attributes, axes)
    offset = item.data.ctypes.data - file._mm_buf.ctypes.data

    def sliced(index: tuple[slice, ...]) -> np.ndarray:
        start, stop, step = index[1].indices(shape[1])
        parts = []
        with path.open("rb") as stream:
            for first in range(*index[0].indices(shape[0])):
                stream.seek(offset + first * strides[0] + start * strides[1])
                part = np.empty((stop - start, *shape[2:]), dtype)
                if stream.readinto(part.reshape(-1).view(np.uint8).data) < part.nbytes:
                    raise InputError(f"{path} was cut short while it was being read.")
                parts.append(part[(slice(None, None, step), *index[2:])].copy())
        return np.array(parts)

    stored = (dtype, offset, False) if item.data.flags.c_contiguous else None
    return Variable(name, shape, lambda: Computed(dtype, sliced), item._attributes, axes, stored)
