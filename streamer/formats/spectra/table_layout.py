"""Where a table's spectra lie: in its columns or its rows, and amid which titles and remarks."""

import re
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from streamer.errors import InputError
from streamer.formats.cells import BLANK, NUMBER, WORD, Cell, Table, is_missing
from streamer.formats.wavelengths import PER_CM, could_be_centres

UNIT = rf"(nm|[u\u00b5\u03bc]m|nanomet\w+|micro(?:met\w+|ns?)|{PER_CM}|wavenumbers?)"
WAVELENGTH = re.compile(
    r".*(wave[ _]?(len|num)|wellen[lz]|longueur|longitud de|lunghezza|\u6ce2[\u957f\u9577]).*"
    rf"|(wave|wv?ls?|lambda|\u03bb|(band[ _]?)?cent(er|re))([\W_]*{UNIT})?\W*|\W*{UNIT}\W*"
    rf"|\D*(?:{PER_CM})\W*"
)
# Not a bare "abs", which is also a plastic.
ABSORBANCE = re.compile(
    r"(?i)(?:absorban(?:ce|z)|\babs(?=\W*a\.?u\b)|-?log(?:10)?\W*1/r\)?)(?:\W*a\.?u\b\W*)?"
)
BAND = re.compile(r"(band|channel)s?[\W_]*(no\.?|number|index|id|names?)?")
_HEADS_NAMES = re.compile(
    r"|(.*[ _])?(names?|id)|samples?|spectr(um|a)|class|material|mineral|label"
)
TOTAL = re.compile(r"(grand |sub)?totals?:?|sum|summe|gesamt")
_NUMBERED = re.compile(rf"(?i)(.{{0,40}}?)(\d+(?:[.,]\d+)?)[ _.(\[]*{UNIT}?[.)\]]?")
_USUAL_PREFIX = re.compile(r"(x|r|b|band|wv?l|wavelength)?[ _]*")
SHORTEST_UM, SHORTEST_NM = 0.3, 200
_LONGEST_HEADING = 200  # characters that patterns are tried on
_MOST_TITLE_ROWS = 200  # that are searched for the header, upwards from the numbers


class Series(NamedTuple):
    """A column or a row of the table."""

    label: str
    values: np.ndarray  # (bands,) float64, NaN where missing
    lines: np.ndarray  # (bands,) in the file
    first: str = ""  # the text of a value, which may show a unit

    @property
    def key(self) -> str:
        return key_of(self.label)


class BandHeadings(NamedTuple):
    columns: list[int]
    series: Series  # of the numbers in them
    prefix: str  # such as "nir." of "NIR.1300 nm"; "" for one that only says "band"


def ends_with_sums(values: np.ndarray) -> bool:
    """Whether the last of the rows (n, m) adds up the others, since a class may be named Total."""
    known = np.isfinite(values[-1])
    sums = np.nansum(values[:-1, known], axis=0)
    rounding = 0.02 * np.abs(sums).max(initial=0)
    return bool(np.all(np.abs(values[-1, known] - sums) <= rounding))


def unit_in(heading: str) -> str:
    """Of wavelengths, or "" if it names none."""
    stated = re.search(rf"(?<![a-z]){UNIT}(?![a-z])", heading.lower())
    return stated[1] if stated else ""


def key_of(label: str) -> str:
    return label[:_LONGEST_HEADING].lower().lstrip("# ") or label


def read_series(table: Table, notes: list[str]) -> tuple[list[Series], list[str]]:
    """Also gives the texts above the numbers."""
    header, body, titles = _header_and_body(table, notes)
    worded = _worded_columns(body.kinds)
    if _has_spectra_in_rows(header, body, worded):
        return _of_rows(header, body, worded, notes), titles
    return _of_columns(header, body, worded, notes), titles


def band_headings(texts: list[str], line: int, decimal: str | None) -> BandHeadings | None:
    """The largest group of headings that differ only in their number."""
    groups: dict[str, dict[int, Cell]] = defaultdict(dict)
    for column, text in enumerate(texts):
        if (cell := Cell(text, line, decimal)).is_number:
            groups[""][column] = cell
        elif len(text) < _LONGEST_HEADING and (found := _NUMBERED.fullmatch(text)):
            prefix = "" if _USUAL_PREFIX.fullmatch(found[1].lower()) else found[1].lower()
            cell = Cell(found[2].replace(",", "."), line, ".")
            cell.text += f" {found[3]}" if found[3] else ""
            groups[prefix][column] = cell
    if not groups:
        return None
    prefix, cells = max(groups.items(), key=lambda group: len(group[1]))
    values = np.array([cell.rough for cell in cells.values()])
    values[np.abs(values) > 1e30] = np.nan
    series = Series("band", values, np.full(len(cells), line), cells[min(cells)].text)
    return BandHeadings(list(cells), series, prefix)


def advances(values: np.ndarray) -> bool:
    """Whether values rise or fall as wavelengths do; AVIRIS's step back now and then."""
    steps = np.diff(values)
    return len(steps) > 0 and bool(max(np.mean(steps > 0), np.mean(steps < 0)) >= 0.9)


def counts(values: np.ndarray) -> bool:
    """Whether they are band or row numbers, perhaps with some left out."""
    whole = bool(np.all(values == np.round(values)) and np.all(np.diff(values) > 0))
    return whole and 0 <= values[0] <= 10 and values[-1] <= 2 * len(values) + 10


def _header_and_body(table: Table, notes: list[str]) -> tuple[list[str], Table, list[str]]:
    """The text that names the columns, "" where there is none; the rows of numbers; the titles."""
    is_number = table.kinds >= NUMBER
    numbers = is_number.sum(axis=1)
    numeric = np.flatnonzero((numbers >= 2) & (numbers >= np.sum(table.kinds == WORD, axis=1)))
    if not len(numeric):
        raise InputError(f"{table.path} holds no table of spectra: no row has two or more numbers.")
    first = _below_settings(table.kinds, numeric)
    last = numeric[-1]
    while first and is_number[first - 1, 0]:  # bands without values, or with a typo
        first -= 1
    while last + 1 < len(table) and is_number[last + 1, 0]:
        last += 1
    rows = first + np.flatnonzero(numbers[first : last + 1])
    if skipped := len(table) - first - len(rows):
        notes.append(f"{skipped} rows of {table.path.name} hold no numbers and are ignored.")
    width = table.widths[rows].max()
    body = table[rows, :width]
    above = table[max(0, first - _MOST_TITLE_ROWS) : first, :]
    heads = [
        _as_heading(texts[:count], width)
        for texts, count in zip(above.texts(), above.widths, strict=True)
    ]
    filled = (body.kinds != BLANK).any(axis=0).tolist()
    header = _best_header(heads, filled)
    used = [i for i in range(width) if header[i] or filled[i]]
    titles = [text for texts in heads if texts is not header for text in texts if text]
    return [header[i] for i in used], body[:, used], titles


def _below_settings(kinds: np.ndarray, numeric: np.ndarray) -> int:
    """The first of the numeric rows that is not an instrument's setting, such as "Range:,900,1700".

    Settings begin with a word. They lie above a heading, or are far shorter than the rows below.
    """
    unnamed = numeric[kinds[numeric, 0] != WORD]
    if 2 * len(unnamed) > len(numeric) and unnamed[0] and kinds[unnamed[0] - 1].max() < NUMBER:
        return int(unnamed[0])
    filled = np.count_nonzero(kinds[numeric], axis=1)
    is_short = (2 * filled < np.median(filled)) & (kinds[numeric, 0] == WORD)
    return int(numeric[is_short.argmin()])


def _as_heading(texts: list[str], width: int) -> list[str]:
    """Of that width, and without the mark by which numpy.savetxt makes it a comment."""
    if texts[0] == "#" and len(texts) > width:
        texts = texts[1:]
    return [texts[0].removeprefix("# "), *texts[1:], *[""] * width][:width]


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


def _worded_columns(kinds: np.ndarray) -> list[bool]:
    """Which hold names or remarks. Their ends may be a heading and a total."""
    inner = kinds[1:-1] if len(kinds) > 3 else kinds[min(1, len(kinds) - 1) :]
    return list(np.sum(inner == WORD, axis=0) > np.sum(inner >= NUMBER, axis=0))


def _has_spectra_in_rows(header: list[str], body: Table, worded: list[bool]) -> bool:
    if any(header):
        keys = [key_of(text) for text in header]
        axes = sum(bool(WAVELENGTH.fullmatch(key) or BAND.fullmatch(key)) for key in keys)
        if 1 <= axes <= 2 and axes < len(keys):
            return False
    if any(worded[: min(2, len(worded) - 2) or 1]):
        return True
    if any(header) and body.kinds[0, 0] >= NUMBER:
        return False
    # Numbers all over, but perhaps for the corner: wavelengths show which way the bands run.
    left, top = (x.rough()[x.kinds >= NUMBER] for x in (body[:, :1], body[:1, :]))
    down, across = (len(x) > 2 and advances(x) and not counts(x) for x in (left, top))
    if down != across:
        return across
    corner = key_of(body.row(0)[0])
    named = WAVELENGTH.fullmatch(corner) or BAND.fullmatch(corner)
    return not (named or any(header)) and len(top) > len(left)


def _of_columns(
    header: list[str], body: Table, worded: list[bool], notes: list[str]
) -> list[Series]:
    def is_labelled(row: int) -> bool:
        """By a word without digits, which is no wavelength, however mistyped."""
        text = body.row(row)[0]
        return not (worded[0] or is_missing(text) or re.search(r"\d|^#\w+\S*[!?]$", text))

    first, last = 0, len(body) - 1
    corner = body.row(0)[0]
    is_heading = is_labelled(0) or not corner or WAVELENGTH.fullmatch(key_of(corner))
    if not any(header) and is_heading and last:
        header = body.row(0)  # spectra that are named by numbers
        first = 1
    ignored = []
    while first < last and is_labelled(first):
        ignored.append(first)
        first += 1
    while first < last and is_labelled(last):
        ignored.append(last)
        last -= 1
    notes += [f"The row {body.row(x)[0]!r} is not a band and is ignored." for x in ignored]
    columns = [column for column, words in enumerate(worded) if not words]
    body = body[first : last + 1, columns]
    found = zip(columns, body.values().T, body.row(0), strict=True)
    return [Series(header[column], values, body.lines, text) for column, values, text in found]


def _of_rows(header: list[str], body: Table, worded: list[bool], notes: list[str]) -> list[Series]:
    # The bands begin after the columns that name or describe a spectrum.
    top = body.row(0)
    heads_table = not any(header) and body.kinds[0, 0] < NUMBER
    leading = [i for i in range(len(top) - 2) if worded[i] and not any(worded[i + 1 : i + 3])]
    first = leading[0] + 1 if leading else int(heads_table)
    while heads_table and first < len(top) - 2 and _is_heading(top[first]):
        first += 1
    last = next((i for i in range(first, len(top)) if worded[i]), len(top))
    if first == last:
        raise InputError(f"{body.path} holds no table of spectra: its rows are mostly words.")
    named = worded.index(True) if any(worded[:first]) else 0
    texts = list(body[:, [named, first]].texts())
    if len(body) > 1 and first and TOTAL.fullmatch(key_of(texts[-1][0])):
        notes.append(f"The row {texts.pop()[0]!r} is not a spectrum and is ignored.")
    values = body[: len(texts), first:last].values()
    lines = np.broadcast_to(body.lines[:, None], (len(body), last - first))
    series = [
        Series(name if first else "", values[row], lines[row], text)
        for row, (name, text) in enumerate(texts)
    ]
    if any(header):
        bands = band_headings(header[first:last], body.lines[0] - 1, body.decimal)
        if bands and len(bands.columns) == last - first and not bands.prefix:
            series.insert(0, bands.series)
    elif first and _HEADS_NAMES.fullmatch(series[0].key):
        # Alone, it is a heading whose spectra are gone, or else a spectrum with such a name.
        is_heading = len(series) > 1 or (advances(values[0]) and could_be_centres(values[0]))
        series[0] = series[0]._replace(label="band" if is_heading else series[0].label)
    return series


def _is_heading(text: str) -> bool:
    return not (is_missing(text) or re.search(r"\d|^#", text))
