"""Classic NetCDF, from before it became a layout of HDF5."""

import warnings
from pathlib import Path
from typing import Any

from scipy.io import netcdf_file

from streamer.errors import InputError
from streamer.formats.variables import Container, Variable


def open_container(path: Path) -> Container:
    with path.open("rb") as start:
        if start.read(4) == b"CDF\x05":
            raise InputError(f"{path} is of NetCDF's kind CDF-5; convert it with nccopy -k nc4.")
    with warnings.catch_warnings():
        # The arrays keep the memory map alive, as they should; SciPy warns of that on closing.
        warnings.simplefilter("ignore", RuntimeWarning)
        with netcdf_file(path, "r", mmap=True) as file:
            variables = [_variable(name, item) for name, item in file.variables.items()]
    return Container(path, variables, attributes=file._attributes)


def _variable(name: str, item: Any) -> Variable:
    axes = tuple(axis.lower() for axis in item.dimensions)
    return Variable(name, item.data.shape, lambda: item.data, item._attributes, axes)
