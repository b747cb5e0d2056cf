"""Unmixing from Python."""

import os
import sys
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal, TypeGuard

from numpy.typing import ArrayLike

from gpu_stages.errors import UnmixingError
from gpu_stages.result import Unmixing
from streamer.errors import InputError
from streamer.formats import Cube
from streamer.formats.cubes.containers import cube_of_array
from streamer.formats.readers import hints_of
from streamer.formats.wavelengths import unit_unless_stated
from streamer.job.binning import BinnedInfo
from streamer.job.calibration import FileOrArray
from streamer.job.pipeline import Pipeline
from streamer.job.sources import completed, open_source


def unmix(
    cube: ArrayLike | str | os.PathLike[str],
    endmembers: int | Literal["auto"] | None = None,
    *,
    variable: str | None = None,
    shape: str | Sequence[int] | None = None,
    axes: str | Sequence[str] | None = None,
    wavelengths: FileOrArray | None = None,
    wavelength_unit: str | None = None,
    **options: Any,
) -> Unmixing:
    """The final result for an array (lines, samples, bands) or a file, as `streamer unmix` gives.

    The options are those of the command, with underscores; one that names a file also takes an
    array. An xarray DataArray gives DataArrays with its coordinates.
    Raises InputError, a ValueError.
    """
    if "format" in options:
        raise TypeError("streamer.unmix returns arrays and writes no file, so it takes no format")
    try:
        if _is_data_array(cube):
            return _unmix_labelled(cube, wavelengths, {"endmembers": endmembers, **options})
        pipeline = Pipeline(endmembers=endmembers, axes=axes, **options)
        if isinstance(cube, str | os.PathLike):
            reading: dict[str, Any] = {"variable": variable, "shape": shape, "axes": axes}
            reading |= {"wavelengths": wavelengths, "wavelength_unit": wavelength_unit}
            opened = open_source(os.fspath(cube), **reading).cube
        else:
            hints = hints_of(None, shape, axes, wavelengths)
            with unit_unless_stated(wavelength_unit, "wavelength_unit"):
                opened = completed(cube_of_array(cube, hints), wavelengths)
        return _unmixed(pipeline, opened)
    except UnmixingError as error:
        raise InputError(str(error)) from None


def _unmixed(pipeline: Pipeline, cube: Cube) -> Unmixing:
    with pipeline.binned_cube(cube) as cube, pipeline.fitted(cube) as fit:
        naming = pipeline.naming_for(cube.info, fit.reflectances, fit.scene.cleaning.bands)
        settings = pipeline.settings_for(cube.info)
        masked = pipeline.mask.hidden_in(cube.info) if pipeline.mask else 0
        result = Unmixing.of(fit, settings, naming.names, naming.labels, masked)
    result = replace(result, warnings=pipeline.warnings_for(cube.info) + result.warnings)
    result = replace(result, warnings=result.warnings + naming.warnings)
    notes = *cube.notes, *pipeline.notes_for(cube.info), *result.notes
    return replace(result, nearest=tuple(naming.nearest), notes=notes)


def _unmix_labelled(
    array: Any, wavelengths: FileOrArray | None, options: dict[str, Any]
) -> Unmixing:
    from streamer.formats.cubes.data_array import cube_of, labelled, upright, with_binned_bands

    array = upright(array)
    if _is_data_array(mask := options.get("mask")) and set(mask.dims) == set(array.dims[:2]):
        options["mask"] = mask.transpose(*array.dims[:2])
    pipeline = Pipeline(**options)
    cube = completed(cube_of(array), wavelengths)
    if isinstance(info := pipeline.binned(cube.info), BinnedInfo):
        array = with_binned_bands(array, info.groups)
    return labelled(_unmixed(pipeline, cube), array)


def _is_data_array(value: object) -> TypeGuard[Any]:
    return isinstance(value, getattr(sys.modules.get("xarray"), "DataArray", ()))
