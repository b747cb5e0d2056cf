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
    bands = info.bands
    source = "The list"
    unit = ""
    if isinstance(given, str | os.PathLike):
        source = str(given)
        given, unit = _listed_in(Path(given), bands)
    centres = np.ravel(given)
    grid = None
    if centres.dtype.kind in "iuf" and len(centres) == bands and np.isfinite(centres).all():
        grid = to_nanometres(centres.astype(float), None, unit, [] if notes is None else notes)[0]
    if grid is None:
        raise InputError(f"{source} must give {bands} wavelengths, one for each band.")
    return replace(info, wavelengths_nm=grid, fwhm_nm=None)


def gives_wavelengths(given: str | os.PathLike[str] | ArrayLike | None, bands: int) -> bool:
    """Whether `set_wavelengths` would find so many."""
    with suppress(InputError, OSError):
        if isinstance(given, str | os.PathLike):
            given = _listed_in(Path(given), bands)[0]
        return given is not None and np.size(given) == bands
    return False


def _listed_in(path: Path, bands: int) -> tuple[ArrayLike, str]:
    """The centres, and their unit or ""."""
    from streamer.formats.cells import read_cells
    from streamer.formats.spectra.table_layout import advances, counts, unit_in

    if is_header(path) and path.is_file():
        header = read_header(path)
        return header.numbers("wavelength"), unit_in(header.word("wavelength units"))
    if path.suffix.lower() == ".xml":
        return EnviHeader(path, enmap_fields(path), []).numbers("wavelength"), "nm"
    cells = read_cells(path, [])
    # Each number with its heading, which is the last word above it or else the first in its row.
    rows = []
    above: dict[int, str] = {}
    for row in cells:
        numbers = [(place, cell) for place, cell in enumerate(row) if cell.is_number]
        if numbers:
            rows.append([(x.rough, above.get(place, row[0].text)) for place, x in numbers])
        else:
            above = dict(enumerate(cell.text for cell in row))
    for listed in (*zip(*rows, strict=False), *rows):
        centres = np.array([number for number, _ in listed])
        if len(centres) == bands and advances(centres) and not counts(centres):
            return centres, unit_in(listed[0][1])
    return [], ""
