"""HDF5, and so NetCDF-4 and MATLAB 7.3."""

from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import numpy as np

from streamer.formats.extras import require
from streamer.formats.variables import Container, Variable, as_text

_CHUNK_CACHE_BYTES = 256 * 2**20  # a chunk that falls out is unpacked again for the next block


def open_container(path: Path, from_matlab: bool = False) -> Container:
    h5py = require("h5py", f"Reading {path}")
    variables, attributes = [], {}

    def visit(name: str, item: Any) -> None:
        if name.startswith("#"):
            return
        if not isinstance(item, h5py.Dataset):
            attributes.update({f"{name}/{key}": x for key, x in _attributes(item).items()})
        elif _is_wanted(item):
            variables.append(_variable(name, item, from_matlab))

    with ExitStack() as cleanup:
        cache = {"rdcc_nbytes": _CHUNK_CACHE_BYTES, "rdcc_nslots": 100_003}
        file = cleanup.enter_context(h5py.File(path, "r", locking=False, **cache))
        file.visititems(visit)
        attributes |= _attributes(file)
        return Container(path, variables, from_matlab, cleanup.pop_all().close, attributes)


class _Reversed:
    """A dataset with its axes in MATLAB's order."""

    def __init__(self, dataset: Any) -> None:
        self._dataset, self.dtype = dataset, dataset.dtype

    def __getitem__(self, slices: tuple[slice, ...]) -> np.ndarray:
        return self._dataset[slices[::-1]].T


def _is_wanted(dataset: Any) -> bool:
    """Numbers, or one text, such as a map projection."""
    if dataset.shape is None or dataset.attrs.get("MATLAB_class") == b"char":
        return False
    if as_text(dataset.attrs.get("NAME", "")).startswith("This is a netCDF dimension but not"):
        return False
    return dataset.dtype.kind in "biuf" or dataset.shape in ((), (1,))


def _attributes(item: Any) -> dict[str, Any]:
    attributes = {}
    for key in item.attrs:
        with suppress(OSError, TypeError):  # of a type that h5py cannot read
            attributes[key] = item.attrs[key]
    return attributes


def _variable(name: str, dataset: Any, from_matlab: bool) -> Variable:
    offset = dataset.id.get_offset() if dataset.id.get_storage_size() else None
    stored = None if offset is None else (dataset.dtype, offset, from_matlab)
    if from_matlab:
        return Variable(name, dataset.shape[::-1], lambda: _Reversed(dataset), stored=stored)
    axes = tuple(
        (axis[0].name.rpartition("/")[2] if len(axis) else axis.label).lower()
        for axis in dataset.dims
    )
    return Variable(name, dataset.shape, lambda: dataset, _attributes(dataset), axes, stored)
