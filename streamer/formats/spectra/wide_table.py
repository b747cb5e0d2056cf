"""Tables with a row for each spectrum and columns that describe it, as EcoSIS and EMIT have."""

import re
from typing import NamedTuple

import numpy as np

from streamer.formats.cells import Cell, is_missing
from streamer.formats.spectra.table_layout import (
    BAND,
    IN_BAND_NAME,
    TOTAL,
    WAVELENGTH,
    Series,
    TableRows,
    advances,
    counts,
)
from streamer.formats.text import one_line

_FEWEST_BANDS = 3
_ROWS_LOOKED_AT = 20  # for the header, below titles
# Headings of a column of names, the best first.
_NAMES = (
    r"(spectr(um|a)[ _]?)?names?|spectr(um|a)|material|mineral|label",
    r"(sample|target|common|file)[ _]?names?|class([ _]?name)?",
    r"(.*[ _])?(names?|id)|samples?|(latin[ _])?species|usda symbol",
)


class WideTable(NamedTuple):
    series: list[Series]  # the bands, and then the spectra
    columns: dict[str, tuple[str, ...]]  # the others, by heading


def read_wide_table(rows: TableRows, name: str, notes: list[str]) -> WideTable | None:
    """None unless a header tells both the bands and what the other columns hold."""
    for place in range(min(_ROWS_LOOKED_AT, len(rows) - 1)):
        header = rows[place]
        bands = {index: x for index, cell in enumerate(header) if (x := _band_of(cell))}
        if len(bands) >= _FEWEST_BANDS:
            break
    else:
        return None
    if any(2 * sum(bool(cell.text) for cell in row) > len(header) for row in rows[:place]):
        return None  # the header is above, and this is a row of values
    blank = Cell("", header[0].line)
    body = [row + [blank] * (len(header) - len(row)) for row in rows[place + 1 :]]
    body = [row for row in body if any(row[index].is_number for index in bands)]
    others = {
        index: one_line(cell.text.lstrip("# "))
        for index, cell in enumerate(header)
        if index not in bands and cell.text
    }
    if not body or not _describes(
        others, list(bands.values()), [x[min(bands)] for x in body], body
    ):
        return None
    named = _name_column(others, body)
    if len(body) > 1 and any(TOTAL.fullmatch(body[-1][index].text.lower()) for index in others):
        body.pop()
    if skipped := len(rows) - place - 1 - len(body):
        notes.append(f"{skipped} rows of {name} hold no spectrum and are ignored.")
    columns = {x: tuple(unquoted(row[index].text) for row in body) for index, x in others.items()}
    if len(others) > 1:
        rest = [heading for index, heading in others.items() if index != named]
        listed = ", ".join(rest[:4]) + ", ..." * (len(rest) > 4)
        notes.append(f"The names are those under {others[named]}. These are not bands: {listed}.")
    units = [
        x[0] for heading, x in columns.items() if re.fullmatch("wave.*units?", heading.lower())
    ]
    axis = Series(f"wavelength {units[0]}" if units else "band", list(bands.values()))
    spectra = [Series(row[named].text, [row[index] for index in bands]) for row in body]
    return WideTable([axis, *spectra], columns)


def unquoted(text: str) -> str:
    """A name as it was before csv_text wrote it."""
    return one_line(re.sub(r"^'(?=[-+=@])", "", text))


def _band_of(cell: Cell) -> Cell | None:
    if cell.is_number:
        return cell
    found = IN_BAND_NAME.fullmatch(cell.text)
    return found and Cell(f"{found[1]} {found[2] or ''}".strip(), cell.line, ".")


def _describes(
    others: dict[int, str], bands: list[Cell], first: list[Cell], body: TableRows
) -> bool:
    """Whether the row is a header, and not one of values or the head of spectra in columns."""
    keys = {index: heading.lower() for index, heading in others.items()}
    for index, key in keys.items():
        is_axis = WAVELENGTH.fullmatch(key) or BAND.fullmatch(key)
        if is_axis and (len(keys) == 1 or advances(np.array([row[index].rough for row in body]))):
            return False
    centres = np.array([cell.rough for cell in bands])
    if not keys or len(set(centres.tolist())) < 0.9 * len(centres):
        return False
    if any(re.fullmatch(x, key) for x in _NAMES for key in keys.values()):
        return True
    steps = np.diff(np.sort(centres))
    even = np.mean(np.abs(steps - np.median(steps)) < 0.2 * np.median(steps)) > 0.7
    dwarfs = centres.min() >= 200 and all(not cell.rough >= 200 for cell in first)
    return len(keys) > 1 and not counts(centres) and (dwarfs or (even and centres.min() >= 0.3))


def _name_column(others: dict[int, str], body: TableRows) -> int:
    def texts(index: int) -> set[str]:
        cells = (row[index] for row in body)
        return {x.text for x in cells if not (x.is_number or is_missing(x.text))}

    def rank(index: int) -> int:
        matches = (re.fullmatch(x, others[index].lower()) for x in _NAMES)
        return next((place for place, match in enumerate(matches) if match), len(_NAMES))

    worded = [index for index in others if texts(index)]
    if worded and rank(worded[0]) < len(_NAMES):
        return worded[0]
    named = [index for index in others if rank(index) < len(_NAMES)]
    choice = [index for index in named if index in worded] or worded or named or list(others)
    return min(choice, key=lambda index: (rank(index), -len(texts(index))))
