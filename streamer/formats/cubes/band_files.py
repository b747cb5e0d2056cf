"""Wavelengths that are kept apart from their cube."""

import os
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from streamer.errors import InputError
from streamer.formats.cubes.cube import Cube
from streamer.formats.cubes.envi_files import is_header
from streamer.formats.cubes.sidecars import enmap_fields
from streamer.formats.envi_header import EnviHeader, read_header
from streamer.formats.wavelengths import to_nanometres
from streamer.scene_info import SceneInfo


def set_wavelengths(cube: Cube, given: str | os.PathLike[str] | ArrayLike) -> None:
    """Replace the cube's by numbers in nm or um, or by those in a table, header or EnMAP XML."""
    cube.info = with_wavelengths(cube.info, given, cube.notes)


def with_wavelengths(
    info: SceneInfo, given: str | os.PathLike[str] | ArrayLike, notes: list[str] | None = None
) -> SceneInfo:
    """The same for a scene's description. A guess at their unit goes to notes."""
    source, bands = "The list", info.bands
    if isinstance(given, str | os.PathLike):
        source, given = str(given), _listed_in(Path(given), bands)
    centres = np.ravel(given)
    grid = None
    if centres.dtype.kind in "iuf" and len(centres) == bands and np.isfinite(centres).all():
        grid = to_nanometres(centres.astype(float), None, "", [] if notes is None else notes)[0]
    if grid is None:
        raise InputError(f"{source} must give {bands} wavelengths, one for each band.")
    return replace(info, wavelengths_nm=grid, fwhm_nm=None)


def gives_wavelengths(given: str | os.PathLike[str] | ArrayLike | None, bands: int) -> bool:
    """Whether `set_wavelengths` would find so many."""
    with suppress(InputError, OSError):
        if isinstance(given, str | os.PathLike):
            given = _listed_in(Path(given), bands)
        return given is not None and np.size(given) == bands
    return False


def _listed_in(path: Path, bands: int) -> ArrayLike:
    from streamer.formats.cells import read_cells
    from streamer.formats.spectra.table_layout import advances, counts

    if is_header(path) and path.is_file():
        return read_header(path).numbers("wavelength")
    if path.suffix.lower() == ".xml":
        return EnviHeader(path, enmap_fields(path), []).numbers("wavelength")
    rows = [[cell.rough for cell in row if cell.is_number] for row in read_cells(path, [])]
    rows = [row for row in rows if row]
    lists = (np.array(x) for x in (*zip(*rows, strict=False), *rows) if len(x) == bands)
    return next((values for values in lists if advances(values) and not counts(values)), [])
