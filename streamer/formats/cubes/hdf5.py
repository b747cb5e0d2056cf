"""HDF5, and so NetCDF-4 and MATLAB 7.3."""

from collections.abc import Iterator
from contextlib import ExitStack, nullcontext, suppress
from functools import cache, partial
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from streamer.errors import InputError
from streamer.formats.extras import require
from streamer.formats.variables import Container, Variable, as_text

_CHUNK_CACHE_BYTES = 256 * 2**20  # a chunk that falls out is unpacked again for the next block


def open_container(path: Path, from_matlab: bool = False) -> Container:
    h5py = require("h5py", f"Reading {path}")
    with suppress(ImportError):
        import_module("hdf5plugin")  # which registers more filters
    variables: list[Variable] = []
    attributes: dict[str, Any] = {}
    lacking = []
    with ExitStack() as cleanup:
        file = cleanup.enter_context(_opened(h5py, path))
        for name, item in _members(h5py, file):
            if isinstance(item, h5py.ExternalLink):
                lacking.append(item.filename)
            elif not isinstance(item, h5py.Dataset):
                attributes.update({f"{name}/{key}": x for key, x in _attributes(item).items()})
            elif _is_wanted(item):
                variables.append(_variable(h5py, file, name, item, from_matlab))
        if lacking and not any(len(variable.shape) > 2 for variable in variables):
            raise InputError(f"{path} links to data in {lacking[0]}, which cannot be opened.")
        attributes |= _attributes(file)
        return Container(path, variables, from_matlab, cleanup.pop_all().close, attributes)


def _opened(h5py: ModuleType, path: Path) -> Any:
    chunks = {"rdcc_nbytes": _CHUNK_CACHE_BYTES, "rdcc_nslots": 100_003}
    try:
        return h5py.File(path, "r", locking=False, **chunks)
    except OSError:  # HDF5 wants the same locking as the caller, who may have the file open
        return h5py.File(path, "r", **chunks)


def _members(h5py: ModuleType, file: Any) -> Iterator[tuple[str, Any]]:
    """Each group and dataset once, also in other files; or else the link that leads nowhere."""
    waiting, seen = [("", file)], {file.id}
    while waiting:
        name, item = waiting.pop()
        if name:
            yield name, item
        for key in sorted(item, reverse=True) if isinstance(item, h5py.Group) else ():
            link = item.get(key, getlink=True)
            if key.startswith("#") or isinstance(link, h5py.SoftLink):
                continue
            if (member := item.get(key)) is None:
                yield key, link
            elif member.id not in seen:
                seen.add(member.id)
                waiting.append((f"{name}/{key}".lstrip("/"), member))


def _readable(h5py: ModuleType, dataset: Any) -> Any:
    """The dataset, unless it lacks a filter or a source. HDF5 would give fill for the latter."""
    path, layout = Path(dataset.file.filename), dataset.id.get_create_plist()
    for code, _, _, name in map(layout.get_filter, range(layout.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise InputError(
                f"{path} is compressed with the filter {code} {as_text(name)[:20]}".rstrip()
                + ", which h5py lacks: pip install hdf5plugin"
            )
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        file = Path(source.file_name.replace("%b", "0"))
        places = [path] if source.file_name == "." else [path.parent / file, file]
        found = next(filter(Path.is_file, [*places, path.parent / file.name]), None)
        with _opened(h5py, found) if found else nullcontext(()) as held:
            if source.dset_name.replace("%b", "0") not in held:
                raise InputError(
                    f"{path} is made of {source.dset_name} in {file}, which is absent."
                )
    return dataset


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


def _variable(h5py: ModuleType, file: Any, name: str, dataset: Any, from_matlab: bool) -> Variable:
    offset = dataset.id.get_offset() if dataset.id.get_storage_size() else None
    # A type may use only some of its bits, and a link may lead to another file.
    is_plain = dataset.id.get_type().equal(h5py.h5t.py_create(dataset.dtype, logical=True))
    in_place = offset is not None and is_plain and dataset.file.filename == file.filename
    stored = (dataset.dtype, offset or 0, from_matlab) if in_place else None
    load = cache(partial(_readable, h5py, dataset))
    if from_matlab:
        return Variable(name, dataset.shape[::-1], lambda: _Reversed(load()), stored=stored)
    axes = tuple(
        (axis[0].name.rpartition("/")[2] if len(axis) else axis.label).lower()
        for axis in dataset.dims
    )
    return Variable(name, dataset.shape, load, _attributes(dataset), axes, stored)
