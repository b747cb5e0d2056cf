"""Where a table's spectra lie: in its columns or its rows, and amid which titles and remarks."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamer.errors import InputError
from streamer.formats.cells import Cell, is_missing

UNIT = r"(nm|[u\u00b5\u03bc]m|nanomet\w+|micro(?:met\w+|ns?)|cm-1|wavenumbers?)"
WAVELENGTH = re.compile(
    r".*(wave[ _]?(len|num)|wellenl|longueur|longitud de|lunghezza|\u6ce2[\u957f\u9577]).*"
    rf"|(wave|wv?ls?|lambda|\u03bb|(band[ _]?)?cent(er|re))([\W_]*{UNIT})?\W*|\W*{UNIT}\W*"
)
BAND = re.compile(r"(band|channel)s?[\W_]*(no\.?|number|index|id|names?)?")
_HEADS_NAMES = re.compile(
    r"|(.*[ _])?(names?|id)|samples?|spectr(um|a)|class|material|mineral|label"
)
TOTAL = re.compile(r"(grand |sub)?totals?:?|sum|summe|gesamt")
IN_BAND_NAME = re.compile(rf"(?i)(?:x|r|b|band|wv?l|wavelength)?[ _]*(\d+(?:\.\d+)?)[ _]*{UNIT}?")
TableRows = list[list[Cell]]


class Series(NamedTuple):
    """A column or a row of the table: a cell for each band."""

    label: str
    cells: list[Cell]

    @property
    def key(self) -> str:
        return key_of(self.label)


def key_of(label: str) -> str:
    return label.lower().lstrip("# ") or label


def read_series(path: Path, rows: TableRows, notes: list[str]) -> list[Series]:
    header, body = _header_and_body(path, rows, notes)
    worded = [_is_worded(column) for column in zip(*body, strict=True)]
    if _has_spectra_in_rows(header, body, worded):
        return _of_rows(header, body, worded, notes)
    return _of_columns(header, body, worded, notes)


def advances(values: np.ndarray) -> bool:
    """Whether values rise or fall as wavelengths do; AVIRIS's step back now and then."""
    steps = np.diff(values)
    return len(steps) > 0 and bool(max(np.mean(steps > 0), np.mean(steps < 0)) >= 0.9)


def counts(values: np.ndarray) -> bool:
    """Whether they are band or row numbers, perhaps with some left out."""
    whole = bool(np.all(values == np.round(values)) and np.all(np.diff(values) > 0))
    return whole and 0 <= values[0] <= 10 and values[-1] <= 2 * len(values) + 10


def _header_and_body(path: Path, rows: TableRows, notes: list[str]) -> tuple[list[str], TableRows]:
    """The text that names the columns, "" where there is none, and the rows of numbers."""
    numeric = [place for place, row in enumerate(rows) if _holds_numbers(row)]
    if not numeric:
        raise InputError(f"{path} holds no table of spectra: no row has two or more numbers.")
    first, last = numeric[0], numeric[-1]
    while first and rows[first - 1][0].is_number:  # bands without values, or with a typo
        first -= 1
    while last + 1 < len(rows) and rows[last + 1][0].is_number:
        last += 1
    body = [row for row in rows[first : last + 1] if any(cell.is_number for cell in row)]
    if skipped := len(rows) - first - len(body):
        notes.append(f"{skipped} rows of {path.name} hold no numbers and are ignored.")
    width = max(map(len, body))
    for row in body:
        row += [Cell("", row[0].line)] * (width - len(row))
    heads = [_as_heading([cell.text for cell in row], width) for row in rows[:first]]
    header = _best_header(
        heads, [any(x.text for x in column) for column in zip(*body, strict=True)]
    )
    used = [i for i in range(width) if header[i] or any(row[i].text for row in body)]
    return [header[i] for i in used], [[row[i] for i in used] for row in body]


def _as_heading(texts: list[str], width: int) -> list[str]:
    """Of that width, and without the mark by which numpy.savetxt makes it a comment."""
    if texts[0] == "#" and len(texts) > width:
        texts = texts[1:]
    return [texts[0].removeprefix("# "), *texts[1:], *[""] * width][:width]


def _holds_numbers(row: list[Cell]) -> bool:
    numbers = sum(cell.is_number for cell in row)
    return numbers >= 2 and 2 * numbers >= sum(not is_missing(cell.text) for cell in row)


def _best_header(heads: list[list[str]], filled: list[bool]) -> list[str]:
    """Of the rows above the numbers, the one that names the columns: no title, and no units."""
    after_first = filled.index(True) + 1

    def merit(cells: list[str]) -> tuple[int, bool]:
        names_axis = any(WAVELENGTH.fullmatch(key_of(cell)) for cell in cells)
        return len(set(filter(None, cells[after_first:]))), names_axis

    # A name above each pair of columns: wavelengths and values.
    for cells in heads if len(filled) >= 4 else ():
        if all(cells[::2]) and not any(cells[1::2]) and not len(cells) % 2:
            return cells
    best = max(reversed(heads), key=merit, default=[])
    return best if 2 * sum(map(bool, best[after_first:])) >= sum(filled) - 1 else [""] * len(filled)


def _is_worded(column: tuple[Cell, ...]) -> bool:
    """Whether it holds names or remarks. Its ends may be a heading and a total."""
    inner = column[1:-1] if len(column) > 3 else column[1:] or column
    words = sum(not (cell.is_number or is_missing(cell.text)) for cell in inner)
    return words > sum(cell.is_number for cell in inner)


def _has_spectra_in_rows(header: list[str], body: TableRows, worded: list[bool]) -> bool:
    if any(header):
        keys = [key_of(text) for text in header]
        axes = sum(bool(WAVELENGTH.fullmatch(key) or BAND.fullmatch(key)) for key in keys)
        if 1 <= axes <= 2 and axes < len(keys):
            return False
    if any(worded[: min(2, len(worded) - 2) or 1]):
        return True
    if any(header) and body[0][0].is_number:
        return False
    # Numbers all over, but perhaps for the corner: wavelengths show which way the bands run.
    left, top = _rough([row[0] for row in body]), _rough(body[0])
    down, across = (len(x) > 2 and advances(x) and not counts(x) for x in (left, top))
    if down != across:
        return across
    corner = key_of(body[0][0].text)
    named = WAVELENGTH.fullmatch(corner) or BAND.fullmatch(corner)
    return not (named or any(header)) and len(top) > len(left)


def _rough(cells: list[Cell]) -> np.ndarray:
    return np.array([cell.rough for cell in cells if cell.is_number])


def _of_columns(
    header: list[str], body: TableRows, worded: list[bool], notes: list[str]
) -> list[Series]:
    def is_labelled(row: list[Cell]) -> bool:
        """By a word without digits, which is no wavelength, however mistyped."""
        text = row[0].text
        return not (worded[0] or is_missing(text) or re.search(r"\d|^#\w+\S*[!?]$", text))

    if not any(header) and (is_labelled(body[0]) or not body[0][0].text) and len(body) > 1:
        header = [cell.text for cell in body.pop(0)]  # spectra that are named by numbers
    for end in (0, -1):
        while len(body) > 1 and is_labelled(body[end]):
            notes.append(f"The row {body.pop(end)[0].text!r} is not a band and is ignored.")
    columns = zip(header, zip(*body, strict=True), worded, strict=True)
    return [Series(name, list(cells)) for name, cells, words in columns if not words]


def _of_rows(
    header: list[str], body: TableRows, worded: list[bool], notes: list[str]
) -> list[Series]:
    # The bands begin after the columns that name or describe a spectrum.
    top = body[0]
    heads_table = not any(header) and not top[0].is_number
    leading = [i for i in range(len(top) - 2) if worded[i] and not any(worded[i + 1 : i + 3])]
    first = leading[0] + 1 if leading else int(heads_table)
    while heads_table and first < len(top) - 2 and _is_heading(top[first].text):
        first += 1
    last = next((i for i in range(first, len(top)) if worded[i]), len(top))
    named = worded.index(True) if any(worded[:first]) else 0
    series = [Series(row[named].text if first else "", row[first:last]) for row in body]
    if len(series) > 1 and TOTAL.fullmatch(series[-1].key):
        notes.append(f"The row {series.pop().label!r} is not a spectrum and is ignored.")
    if any(header):
        found = [IN_BAND_NAME.fullmatch(text) for text in header[first:last]]
        if all(found):
            cells = [Cell(f"{x[1]} {x[2] or ''}".strip(), top[0].line - 1, ".") for x in found if x]
            series.insert(0, Series("band", cells))
    elif first and len(series) > 1 and _HEADS_NAMES.fullmatch(series[0].key):
        series[0] = Series("band", series[0].cells)
    return series


def _is_heading(text: str) -> bool:
    return not (is_missing(text) or re.search(r"\d|^#", text))
