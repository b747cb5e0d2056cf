"""An xarray DataArray as a cube, and a result with its coordinates."""

import re
from dataclasses import fields
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from gpu_stages.core.binning import BandGroups
from gpu_stages.result import Unmixing, classes_of
from streamer.errors import InputError
from streamer.formats.axes import Hints
from streamer.formats.cubes import containers
from streamer.formats.cubes.cube import Cube
from streamer.formats.variables import BAND_AXIS, Computed, Container, Variable


def upright(array: xr.DataArray) -> xr.DataArray:
    """With the bands last: the dimension whose name says so, or else the one that is last."""
    if array.ndim != 3:
        raise InputError(f"The DataArray has the dimensions {array.dims}; a cube has three.")
    named = [name for name in array.dims if re.search(BAND_AXIS, str(name).lower())]
    return array.transpose(..., named[0]) if len(named) == 1 else array


def cube_of(array: xr.DataArray) -> Cube:
    """An upright array, described by its coordinates and attributes as a NetCDF file would be."""
    bands = array.dims[2]
    along = {str(name): x for name, x in array.coords.items() if x.dims == (bands,)}
    if str(bands) in along and (
        along[str(bands)].dtype.kind == "f" or "units" in along[str(bands)].attrs
    ):
        along.setdefault("centres", along[str(bands)])  # taken only if no other has them
    variables = [_variable(name, x) for name, x in along.items() if x.dtype.kind in "biuf"]
    file = Container(Path("memory"), [_variable("the DataArray", array), *variables])
    return containers.open_cube(file, Hints("the DataArray", order=(0, 1, 2)))


def _variable(name: str, array: xr.DataArray) -> Variable:
    """It loads only what is asked for, as the array may be a lazy one larger than memory."""
    lazy = Computed(array.dtype, lambda index: array.variable[index].values)
    return Variable(name, array.shape, lambda: lazy, array.attrs)


class _LabelledUnmixing(Unmixing):
    @cached_property
    def classes(self) -> Any:
        if "classes" in self.images:
            return self.images["classes"]
        rmse: Any = self.rmse
        return rmse.copy(data=classes_of(np.asarray(self.abundances))).rename("classes")


def with_binned_bands(array: xr.DataArray, groups: BandGroups) -> xr.DataArray:
    """An upright array's first band of each group, with the means of the bands' numeric labels."""
    band = array.dims[2]
    means = {
        name: (band, groups.means(labels.values), labels.attrs)
        for name, labels in array.coords.items()
        if labels.dims == (band,) and labels.dtype.kind in "iuf"
    }
    return array.isel({band: groups.starts}).assign_coords(means)


def labelled(result: Unmixing, array: xr.DataArray) -> Unmixing:
    """The result of an upright array, with its images and spectra as DataArrays."""
    plane, bands = array.dims[:2], array.dims[2:]

    def like(name: str, values: np.ndarray, *dims: Any) -> xr.DataArray:
        coords: dict[Any, Any] = {
            k: x.variable for k, x in array.coords.items() if set(x.dims) <= set(dims)
        }
        if "endmember" in dims:
            coords["endmember"] = list(result.names)
        mapping = {k: x for k, x in array.attrs.items() if k == "grid_mapping" and plane[0] in dims}
        return xr.DataArray(values, coords, dims, name, mapping)

    values = {field.name: getattr(result, field.name) for field in fields(result)}
    values["abundances"] = like("abundances", result.abundances, *plane, "endmember")
    values["endmembers"] = like("endmembers", result.endmembers, "endmember", *bands)
    values["rmse"] = like("rmse", result.rmse, *plane)
    # Each image has bands of its own: two with a dimension of one name could not share a Dataset.
    values["images"] = {
        name: like(name, image, *(*plane, f"{name}_band")[: image.ndim])
        for name, image in result.images.items()
    }
    return _LabelledUnmixing(**values)
