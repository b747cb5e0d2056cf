"""Files of one spectrum: ECOSTRESS and ASTER text, SVC, Spectral Evolution and ASD."""

import re
import struct
from dataclasses import replace
from pathlib import Path

import numpy as np

from streamer.errors import InputError
from streamer.formats import wavelengths
from streamer.formats.cells import number_rows
from streamer.formats.spectra.named import Spectra, without_fill
from streamer.formats.spectra.table_layout import UNIT
from streamer.formats.text import one_line

ASD_SIGNATURE = re.compile(rb"ASD|as[2-9]")
_ASD_HEADER = struct.Struct("<186xB4xffB4xH278x")  # kind, first nm, step, number format, channels
_ASD_FORMATS = "<f4", "<i4", "<f8"
_ASD_REFLECTANCE = 1
_ASD_MOST_BYTES = 2**22  # of the header and both spectra
_EDGES = ' \t;,"'  # that a spreadsheet leaves around a line's text
_FIELD = re.compile(r"([^:=]{1,40})[:=](.*)")
_RATIO = re.compile(r"refl|tgt.*/.*ref|target.*/.*ref", re.I)


def read_text_spectrum(path: Path, lines: list[str], notes: list[str]) -> Spectra | None:
    """None if the lines are of none of these formats."""
    head = [line.strip(_EDGES) for line in lines[:200]]
    fields = {x[1].strip().lower(): x[2].strip(_EDGES) for x in map(_FIELD.match, head) if x}
    marks = [re.sub(r"\s", "", line.lower()) for line in head]
    if "x units" in fields and "y units" in fields:
        return _of_ecostress(path, lines, fields, notes)
    if "data=" in marks:
        return _of_svc(path, lines, marks.index("data=") + 1, notes)
    if "data:" in marks and fields.keys() & {"channels", "measurement", "instrument"}:
        return _of_spectral_evolution(path, lines, marks.index("data:") + 1, fields, notes)
    return None


def read_asd(path: Path) -> Spectra:
    """The binary file: a header, the target's counts and, from version 2, the white panel's."""
    with path.open("rb") as file:
        data = file.read(_ASD_MOST_BYTES)
    try:
        kind, first, step, number_format, count = _ASD_HEADER.unpack_from(data)
        target = np.frombuffer(data, _ASD_FORMATS[number_format], count, _ASD_HEADER.size)
        panel = np.zeros(count)
        if not data.startswith(b"ASD"):
            place = _ASD_HEADER.size + target.nbytes + 18  # past a flag and two times
            (remark,) = struct.unpack_from("<H", data, place)
            panel = np.frombuffer(data, target.dtype, count, place + 2 + remark)
        if not (count > 1 and 0 < first < 1e5 and 0 < step < 1e3):
            raise ValueError
    except (struct.error, ValueError, IndexError):
        raise InputError(f"{path} is a damaged or incomplete ASD file.") from None
    centres = first + step * np.arange(count)
    if panel.any():
        return _one(path, centres, "nm", _ratio(target, panel), 1.0, [])
    if kind == _ASD_REFLECTANCE:
        return _one(path, centres, "nm", target, 1.0, [])
    return _one(path, centres, "nm", target, None, [_no_reflectance(path)])


def _of_ecostress(
    path: Path, lines: list[str], fields: dict[str, str], notes: list[str]
) -> Spectra:
    # A description may have lines of numbers, so the data begin after the last field.
    known = re.compile(r"\W*([xy] units|(first|last|number of) x values?|additional info)", re.I)
    start = max(place for place, line in enumerate(lines[:200]) if known.match(line)) + 1
    rows = number_rows(path, lines, start, least=2)
    _check_count(path, fields.get("number of x values", ""), len(rows), notes)
    across, measured = fields["x units"].lower(), fields["y units"].lower()
    if re.fullmatch("y", fields.get("first column", ""), re.I):
        rows = rows[:, 1::-1]
    if "reflect" not in measured:
        notes.append(f"{path.name} holds {one_line(measured)}, not reflectance.")
    if rows.shape[1] > 2:
        notes.append(f"The columns after the second in {path.name} are skipped.")
    unit = re.search(UNIT, across)
    scale = 100.0 if re.search("percent|%", measured) else None
    spectrum = _one(path, rows[:, 0], unit[1] if unit else "", rows[:, 1], scale, notes)
    kinds = {f"library {x}": (one_line(fields[x]),) for x in ("type", "class") if fields.get(x)}
    return replace(spectrum, names=(one_line(fields.get("name") or path.stem),), columns=kinds)


def _of_svc(path: Path, lines: list[str], start: int, notes: list[str]) -> Spectra:
    """Wavelength, panel, target, and reflectance in percent."""
    rows = number_rows(path, lines, start, least=3)
    notes.append("Of an SVC file the reflectance is read; the panel and target are skipped.")
    if rows.shape[1] == 3:
        return _one(path, rows[:, 0], "nm", _ratio(rows[:, 2], rows[:, 1]), 1.0, notes)
    return _one(path, rows[:, 0], "nm", rows[:, 3], 100.0, notes)


def _of_spectral_evolution(
    path: Path, lines: list[str], start: int, fields: dict[str, str], notes: list[str]
) -> Spectra:
    """The columns are those that the operator chose, and their headings tell them."""
    while start < len(lines) - 1 and not lines[start].strip(_EDGES):
        start += 1
    heading = "".join(lines[start : start + 1]).strip(_EDGES)
    labels = [x.strip(_EDGES) for x in re.split(r"\s*[\t;,|]\s*|\s{2,}", heading)]
    rows = number_rows(path, lines, start + 1, least=2)
    if len(labels) != rows.shape[1]:
        raise InputError(
            f"{path} has {len(labels)} headings on line {start + 1} for {rows.shape[1]} columns."
        )
    _check_count(path, fields.get("channels", ""), len(rows), notes)

    def column(pattern: str | re.Pattern[str]) -> int | None:
        return next((i for i, x in enumerate(labels) if re.search(pattern, x.lower())), None)

    axis, ratio = column("wvl|wave") or 0, column(_RATIO)
    target, panel = column("target|tgt"), column(r"\(ref")
    scale: float | None
    if ratio is not None:
        used, values, scale = [ratio], rows[:, ratio], 100.0 if "%" in labels[ratio] else None
    elif target is not None and panel is not None:
        used, values, scale = [target, panel], _ratio(rows[:, target], rows[:, panel]), 1.0
        notes.append("Where a file has no reflectance, the target is divided by the panel.")
    else:
        used, scale = [len(labels) - 1 if target is None else target], None
        values = rows[:, used[0]]
        notes.append(_no_reflectance(path))
    if skipped := [x for place, x in enumerate(labels) if place not in (axis, *used)]:
        notes.append(f"These columns are skipped: {one_line(', '.join(skipped))}.")
    return _one(path, rows[:, axis], "nm", values, scale, notes)


def _one(
    path: Path,
    centres: np.ndarray,
    unit: str,
    values: np.ndarray,
    scale: float | None,
    notes: list[str],
) -> Spectra:
    if not np.isfinite(centres).all():
        raise InputError(f"A wavelength is missing in {path}.")
    grid = wavelengths.to_nanometres(centres, None, unit, notes)[0]
    values = without_fill(values[None])
    return Spectra((one_line(path.stem),), values, grid, None, scale, tuple(notes))


def _ratio(target: np.ndarray, panel: np.ndarray) -> np.ndarray:
    return np.divide(target, panel, out=np.full(len(target), np.nan), where=panel > 0)


def _no_reflectance(path: Path) -> str:
    return f"{path.name} has no white reference, so its values are not reflectance."


def _check_count(path: Path, stated: str, found: int, notes: list[str]) -> None:
    if stated.isdecimal() and int(stated) != found:
        notes.append(f"{path.name} states {stated} values but holds {found}; it may be cut short.")
