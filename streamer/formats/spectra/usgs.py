"""The USGS library's text files (splib07): a title, one value a line, and wavelengths elsewhere."""

import re
from functools import lru_cache
from pathlib import Path

import numpy as np

from streamer.errors import InputError
from streamer.formats import wavelengths
from streamer.formats.cells import number_rows
from streamer.formats.spectra.named import Spectra, without_fill
from streamer.formats.text import one_line, read_text

_TITLE = re.compile(r'[\s"]*\S*\s*Record\s*=\s*\d+\s*:\s*(.*?)[\s;,"]*', re.I)
_NO_SPECTRUM = re.compile(r"wavelength|wavenumber|bandpass|resolution|error ?bars", re.I)
# The instrument with its marks of purity, and the kind of measurement.
_CODES = re.compile(r"(?:\s+(ASD|BECK|NIC4|AVIRIS)(?:FR|HR|NG)?[a-z_]*)?\s+(?:[AR]REF|RTGC|TRAN)$")
_FOLDERS_UP = 2  # the wavelengths lie above the chapters
_ASD_GRID_NM = np.arange(350.0, 2501.0)
_MAX_BYTES = 2**22


class NoSpectrumError(InputError):
    """A file that belongs to a library, but holds none of its spectra."""


def read_spectrum(path: Path, lines: list[str], notes: list[str]) -> Spectra | None:
    """None if the lines are not of this format."""
    if (record := _record(path, lines)) is None:
        return None
    title, values = record
    if _NO_SPECTRUM.match(title):
        raise NoSpectrumError(f"{path} holds no spectrum, but {title}; name its folder instead.")
    codes = _CODES.search(title)
    name, instrument = title[: codes.start() if codes else None], (codes and codes[1]) or ""
    source, centres = _wavelengths_for(path, instrument, len(values))
    if centres is None and instrument == "ASD" and len(values) == len(_ASD_GRID_NM):
        centres = _ASD_GRID_NM
    if centres is None:
        notes.append(f"No file of {len(values)} wavelengths lies beside or above {path.name}.")
    grid = None if centres is None else wavelengths.to_nanometres(centres, None, "", [])[0]
    files = (str(path), str(source)) if source else ()
    values = without_fill(values[None])
    return Spectra((name or path.stem,), values, grid, None, None, tuple(notes), files=files)


def _record(path: Path, lines: list[str]) -> tuple[str, np.ndarray] | None:
    first = next((place for place, line in enumerate(lines) if line.strip()), 0)
    if not (title := _TITLE.fullmatch(lines[first][:400])):
        return None
    rows = number_rows(path, lines, first + 1, least=1)
    return (" ".join(one_line(title[1]).split()), rows[:, 0]) if rows.shape[1] == 1 else None


def _wavelengths_for(
    path: Path, instrument: str, count: int
) -> tuple[Path | None, np.ndarray | None]:
    for folder in path.absolute().parents[: _FOLDERS_UP + 1]:
        found = [x for x in _grids_in(folder, folder.stat().st_mtime_ns) if len(x[2]) == count]
        found = [x for x in found if instrument in x[1]] or found
        if any(not np.allclose(x[2], found[0][2], rtol=1e-4) for x in found):
            raise InputError(
                f"Both {found[0][0].name} and {found[-1][0].name} could be the wavelengths of "
                f"{path}; keep only the right one beside it."
            )
        if found:
            return found[0][0], found[0][2]
    return None, None


@lru_cache(16)
def _grids_in(folder: Path, changed: int) -> list[tuple[Path, str, np.ndarray]]:
    """Kept, as a chapter has a thousand spectra."""
    grids = []
    for file in sorted(folder.glob("*[Ww][Aa][Vv][Ee][Ll][Ee][Nn]*")):
        if file.is_file() and file.stat().st_size <= _MAX_BYTES:
            record = _record(file, read_text(file, _MAX_BYTES).split("\n"))
            if record and record[0].lower().startswith("wavelength"):
                grids.append((file, *record))
    return grids
