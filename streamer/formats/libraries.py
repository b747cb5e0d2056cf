"""Spectra from text of any layout, from a folder of files, and from several files together."""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from pathlib import Path

from streamer.errors import InputError
from streamer.formats import readers
from streamer.formats.cells import MAX_BYTES, read_cells
from streamer.formats.spectra import instruments, spectra_table, usgs
from streamer.formats.spectra.named import Spectra, joined
from streamer.formats.text import one_line, read_utf8

MOST_FILES = 20_000
_MAX_SPECTRUM_BYTES = 2**21  # a larger file is a table, and no instrument's one spectrum
_IN_FOLDERS = re.compile(
    r"\.(csv|tsv|txt|asc|dat|dpt|prn|j?dx|jcm|spc|xlsx?|ods|sig|sed|asd|sli|esl|\d\d\d)"
)  # ASD counts 000, 001
_NAMELESS = re.compile(rf"spectrum \d+|{spectra_table.REFLECTANCE.pattern}|y|values?", re.I)
Name = str | os.PathLike[str]


def read_spectra(path: Path) -> Spectra:
    """A file that is no ENVI library and no MATLAB file."""
    with path.open("rb") as file:
        start = file.read(484)
    if instruments.ASD_SIGNATURE.match(start) and b"\0" in start:
        return instruments.read_asd(path)
    notes: list[str] = []
    data = read_utf8(path, MAX_BYTES, notes)
    if len(data) <= _MAX_SPECTRUM_BYTES:
        lines = data.decode().split("\n")
        for read in usgs.read_spectrum, instruments.read_text_spectrum:
            if spectrum := read(path, lines, notes):
                return spectrum
    return spectra_table.read_spectra(path, data, notes)


def read_library(names: Iterable[Name]) -> Spectra:
    """The spectra of these files and folders together, each on its own grid."""
    paths = list(dict.fromkeys(map(Path, names)))
    folders = set(filter(os.path.isdir, paths))
    if len(paths) == 1 and not folders:
        return readers.read_spectra(paths[0])
    parts = [x for path in paths for x in (_of_folder(path) if path in folders else [_named(path)])]
    return joined(parts)


def with_sidecar(spectra: Spectra, library: Path) -> Spectra:
    """With the columns of the CSV file that EnMAP-Box and VIPER Tools keep beside a library."""
    table = library.parent / f"{library.stem}.csv"
    if library.suffix.lower() not in (".sli", ".hdr", ".esl") or not table.is_file():
        return spectra
    cells = read_cells(table, [], words=True)
    header, *rows = [[one_line(x.text) for x in row] for row in cells] or [[]]
    rows = [row + [""] * (len(header) - len(row)) for row in rows]
    keys = [tuple(row[place] for row in rows) for place in range(len(header))]
    if spectra.names not in keys:
        key = next((key for key in keys if set(spectra.names) <= set(key)), None)
        if key is None:
            note = f"{table.name} does not list the spectra of {library.name}, and is not used."
            return replace(spectra, notes=(*spectra.notes, note))
        by_name = dict(zip(reversed(key), reversed(rows), strict=True))
        rows = [by_name[name] for name in spectra.names]
    columns = {x: tuple(row[place] for row in rows) for place, x in enumerate(header) if x}
    return replace(spectra, columns=columns, files=(str(library), str(table)))


def _of_folder(folder: Path) -> list[Spectra]:
    parts, skipped = [], []
    files = list(islice(_files_in(folder), MOST_FILES + 1))
    if len(files) > MOST_FILES:
        raise InputError(f"{folder} holds more than the {MOST_FILES} files of a library.")
    for file in files:
        try:
            with suppress(usgs.NoSpectrumError):
                parts.append(_named(file))
        except InputError as error:
            skipped.append(f"A file is skipped: {error}")
    if any(part.wavelengths_nm for part in parts):
        lacking = [part for part in parts if not part.wavelengths_nm]
        skipped += [f"{x.files[0]} has no wavelengths, and is skipped." for x in lacking]
        parts = [part for part in parts if part.wavelengths_nm]
    if not parts:
        raise InputError(" ".join([f"The folder {folder} holds no spectra.", *skipped[:1]]))
    parts = _without_shared_heading(parts, skipped)
    # The folder in which a file lies may be its class.
    places = [Path(part.files[0]).parent.name for part in parts]
    parts = [
        replace(part, columns={**part.columns, "folder": (one_line(place),) * len(part.names)})
        for part, place in zip(parts, places, strict=True)
    ]
    return [replace(parts[0], notes=(*skipped, *parts[0].notes)), *parts[1:]]


def _without_shared_heading(parts: list[Spectra], notes: list[str]) -> list[Spectra]:
    """A heading that all the files of one spectrum have says what was measured, not of what."""
    lone = [part for part in parts if len(part.names) == 1 and not part.columns]
    if len(lone) < 2 or len({part.names for part in lone}) > 1:
        return parts
    heading = lone[0].names[0]
    words = [re.split(r"[\W_\d]+", "/".join(Path(x.files[0]).parts[-2:]).lower()) for x in lone]
    if len(heading) > 1 and all(heading.lower() in each for each in words):
        return parts  # such as PET in PET_1.csv and PET_2.csv
    notes.append(f"All files are headed {heading!r}, so the spectra are named after their files.")
    renamed = set(lone)
    return [
        replace(x, names=(one_line(Path(x.files[0]).stem),)) if x in renamed else x for x in parts
    ]


def _files_in(folder: Path) -> Iterator[Path]:
    for place, folders, names in os.walk(folder):
        folders[:] = sorted(x for x in folders if not x.startswith((".", "__")))
        beside_libraries = {f"{name[:-4]}.csv" for name in names if name.endswith(".sli")}
        for name in sorted(names):
            file = Path(place, name)
            describes = name.lower().endswith(".ancillary.txt") or name in beside_libraries
            if _IN_FOLDERS.fullmatch(file.suffix.lower()) and name[0] != "." and not describes:
                yield file


def _named(file: Path) -> Spectra:
    """Among others, spectra without names of their own are called after their file."""
    spectra = readers.read_spectra(file)
    names = tuple(one_line(file.stem) if _NAMELESS.fullmatch(x) else x for x in spectra.names)
    return replace(spectra, names=names, files=spectra.files or (str(file),))
