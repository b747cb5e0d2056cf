"""Unmixing from Python."""

import os
import sys
import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Literal, TypeGuard

from numpy.typing import ArrayLike

from gpu_stages.errors import UnmixingError, UnmixingWarning
from gpu_stages.result import Unmixing
from streamer.errors import InputError
from streamer.formats import Cube, spectral_python
from streamer.formats.axes import Hints
from streamer.formats.cubes.containers import cube_of_array
from streamer.formats.readers import hints_of
from streamer.formats.wavelengths import unit_unless_stated
from streamer.job.binning import BinnedInfo
from streamer.job.calibration import FileOrArray
from streamer.job.pipeline import Pipeline
from streamer.job.sources import completed, open_source
from streamer.notebook import CubeFile, described, load
from streamer.products.measured import measured_colours


def open(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    shape: str | Sequence[int] | None = None,
    axes: str | Sequence[str] | None = None,
    wavelengths: FileOrArray | None = None,
    wavelength_unit: str | None = None,
) -> CubeFile:
    """A file or a preset, to slice like an array (lines, samples, bands) or to give to `unmix`."""
    reading: dict[str, Any] = {"variable": variable, "shape": shape, "axes": axes}
    return CubeFile(path, **reading, wavelengths=wavelengths, wavelength_unit=wavelength_unit)


def unmix(
    cube: ArrayLike | str | os.PathLike[str],
    endmembers: int | Literal["auto"] | None = None,
    *,
    variable: str | None = None,
    shape: str | Sequence[int] | None = None,
    axes: str | Sequence[str] | None = None,
    wavelengths: FileOrArray | None = None,
    wavelength_unit: str | None = None,
    out: str | os.PathLike[str] | None = None,
    **options: Any,
) -> Unmixing:
    """The final result for an array (lines, samples, bands) or a file, as `streamer unmix` gives.

    The options are those of the command, with underscores; one that names a file also takes an
    array. An xarray DataArray gives DataArrays with its coordinates. With `out`, the product is
    also written into that folder. Raises InputError, a ValueError, and warns with UnmixingWarning.
    """
    if "format" in options and out is None:
        raise TypeError("streamer.unmix writes no file without out=, so it takes no format")
    reading: dict[str, Any] = {"variable": variable, "shape": shape, "axes": axes}
    reading |= {"wavelengths": wavelengths, "wavelength_unit": wavelength_unit}
    if isinstance(cube, CubeFile):
        reading = cube.reading | {name: x for name, x in reading.items() if x is not None}
        cube = cube.path
    options["endmembers"] = endmembers
    try:
        if _is_data_array(cube):
            result = _unmix_labelled(cube, reading, options, out)
        else:
            pipeline = Pipeline(axes=reading["axes"], **options)
            file = os.fspath(cube) if isinstance(cube, str | os.PathLike) else ""
            hints = hints_of(*(reading[x] for x in ("variable", "shape", "axes", "wavelengths")))
            result = _unmixed(pipeline, _opened(cube, reading), out, file, hints)
    except UnmixingError as error:
        raise InputError(str(error)) from None
    for warning in result.warnings:
        warnings.warn(warning.text, UnmixingWarning, stacklevel=2)
    return result


def _opened(given: Any, reading: dict[str, Any]) -> Cube:
    if isinstance(given, str | os.PathLike):
        return open_source(os.fspath(given), **reading).cube
    wavelengths = reading["wavelengths"]
    with unit_unless_stated(reading["wavelength_unit"], "wavelength_unit"):
        if spectral_python.is_spectral_python(given):
            return completed(spectral_python.cube_of(given), wavelengths)
        hints = hints_of(None, reading["shape"], reading["axes"], wavelengths)
        return completed(cube_of_array(given, hints), wavelengths)


def _unmixed(
    pipeline: Pipeline,
    cube: Cube,
    out: str | os.PathLike[str] | None,
    file: str = "",
    hints: Hints | None = None,
) -> Unmixing:
    if out is not None:
        return load(_written(pipeline, cube, Path(out), file, hints))
    with pipeline.binned_cube(cube) as cube, pipeline.fitted(cube) as fit:
        info = cube.info
        naming = pipeline.naming_for(info, fit.reflectances, fit.scene.cleaning.bands)
        masked = pipeline.mask.hidden_in(info) if pipeline.mask else 0
        result = Unmixing.of(fit, pipeline.settings_for(info), naming.names, naming.labels, masked)
        result = described(result, info, measured_colours(fit.scene, info.wavelengths_nm))
    return replace(
        result,
        nearest=tuple(naming.nearest),
        notes=(*cube.notes, *pipeline.notes_for(info), *result.notes),
        warnings=pipeline.warnings_for(info) + result.warnings + naming.warnings,
    )


def _written(pipeline: Pipeline, cube: Cube, out: Path, file: str, hints: Hints | None) -> Path:
    from streamer.products.assemble import write_unpaced
    from streamer.reports.picture_process import illustrate

    with pipeline.binned_cube(cube) as cube, pipeline.fitted(cube) as fit:
        product = write_unpaced(fit, cube.info, out, pipeline, file, hints, cube.notes, {})
    illustrate(product.folder, product.report)
    return product.folder


def _unmix_labelled(
    array: Any,
    reading: dict[str, Any],
    options: dict[str, Any],
    out: str | os.PathLike[str] | None,
) -> Unmixing:
    from streamer.formats.cubes.data_array import cube_of, labelled, upright, with_binned_bands

    array = upright(array)
    if _is_data_array(mask := options.get("mask")) and set(mask.dims) == set(array.dims[:2]):
        options["mask"] = mask.transpose(*array.dims[:2])
    pipeline = Pipeline(**options)
    with unit_unless_stated(reading["wavelength_unit"], "wavelength_unit"):
        cube = completed(cube_of(array), reading["wavelengths"])
    if isinstance(info := pipeline.binned(cube.info), BinnedInfo):
        array = with_binned_bands(array, info.groups)
    return labelled(_unmixed(pipeline, cube, out), array)


def _is_data_array(value: object) -> TypeGuard[Any]:
    return isinstance(value, getattr(sys.modules.get("xarray"), "DataArray", ()))
