"""Tables with a row for each spectrum and columns that describe it, as EcoSIS and EMIT have."""

import re
from typing import NamedTuple

import numpy as np

from streamer.errors import first_few
from streamer.formats.cells import NUMBER, WORD, Table
from streamer.formats.spectra.table_layout import (
    ABSORBANCE,
    BAND,
    SHORTEST_NM,
    SHORTEST_UM,
    TOTAL,
    WAVELENGTH,
    BandHeadings,
    Series,
    advances,
    band_headings,
    counts,
    ends_with_sums,
    key_of,
)
from streamer.formats.text import one_line
from streamer.formats.wavelengths import could_be_centres

_FEWEST_BANDS = 3
_FEWEST_COUNTED = 8  # headings such as V1, V2 and so on, before they are taken for bands
_ROWS_LOOKED_AT = 20  # for the header, below titles
_SPECTRAL = re.compile(
    r"(v?nir|swir|vis|mir|ir|spc|spec\w*?|refl\w*?|abs\w*?|log.*|rrs|rho\w?|wv?l?|wave\w*?|nm|x|r)"
    r"[\W_]*"
)
# Headings of a column of names, the best first.
_NAMES = (
    r"(spectr(um|a)[ _]?)?names?|spectr(um|a)|material|mineral|label",
    r"(sample|target|common|file)[ _]?names?|class([ _]?name)?",
    r"(.*[ _])?(names?|id)|samples?|(latin[ _])?species|usda symbol",
)


class WideTable(NamedTuple):
    bands: Series
    spectra: Table  # (n, bands)
    names: list[str]
    columns: dict[str, tuple[str, ...]]  # the others, by heading
    quantities: dict[str, tuple[float, ...]]  # those of them that hold numbers
    in_absorbance: bool


def read_wide_table(table: Table, notes: list[str]) -> WideTable | None:
    """None unless a header tells both the bands and what the other columns hold."""
    if (found := _header_of(table)) is None:
        return None
    place, header, bands = found
    below = table[place + 1 :, :]
    body = below[(below.kinds[:, bands.columns] >= NUMBER).any(axis=1), :]
    others = {column: one_line(text.lstrip("# ")) for column, text in enumerate(header) if text}
    for column in bands.columns:
        del others[column]
    if not len(body) or not _describes(others, bands, body):
        return None
    last = body.row(-1)
    is_named_total = any(TOTAL.fullmatch(last[column].lower()) for column in others)
    if len(body) > 1 and is_named_total and ends_with_sums(body[:, bands.columns].rough()):
        body = body[:-1, :]
    if skipped := len(below) - len(body):
        notes.append(f"{skipped} rows of {table.path.name} hold no spectrum and are ignored.")
    named = _name_column(others, body, has_row_names=not header[0])
    wanted = sorted({*others, named or 0})
    texts = dict(zip(wanted, zip(*body[:, wanted].texts(), strict=True), strict=True))
    columns = {heading: tuple(map(unquoted, texts[x])) for x, heading in others.items()}
    quantities = {
        heading: tuple(body[:, [column]].rough().ravel().tolist())
        for column, heading in others.items()
        if np.sum(body.kinds[:, column] >= NUMBER) > np.sum(body.kinds[:, column] == WORD)
    }
    if rest := [heading for column, heading in others.items() if column != named]:
        source = f"The names are those under {others[named]}. " if named in others else ""
        notes.append(f"{source}These are not bands: {first_few(rest, 4)}.")
    axis = bands.series
    for heading, values in columns.items():
        if re.fullmatch("wave.*units?", heading.lower()):
            axis = axis._replace(label=f"wavelength {values[0]}")
    names = [""] * len(body) if named is None else list(texts[named])
    titles = [text for texts in table[:place, :].texts() for text in texts]
    in_absorbance = bands.prefix.startswith(("abs", "log")) or any(
        map(ABSORBANCE.fullmatch, titles)
    )
    return WideTable(axis, body[:, bands.columns], names, columns, quantities, in_absorbance)


def unquoted(text: str) -> str:
    """A name as it was before csv_text wrote it."""
    return one_line(re.sub(r"^'(?=[-+=@])", "", text))


def _header_of(table: Table) -> tuple[int, list[str], BandHeadings] | None:
    """The first row with the headings of bands: its place, its texts and those."""
    filled = np.count_nonzero(table.kinds[:_ROWS_LOOKED_AT], axis=1)
    # A title may have a few numbers, too.
    fewest = max(_FEWEST_BANDS, np.count_nonzero(table.kinds[len(table) // 2 :][:1]) / 2)
    for place in np.flatnonzero(filled[: len(table) - 1] >= fewest).tolist():
        header = table.row(place)[: table.widths[place]]
        if _lacks_corner(header, table[place + 1 :, :]):
            header.insert(0, "")
        bands = band_headings(header, table.lines[place], table.decimal)
        if bands and len(bands.columns) >= _FEWEST_BANDS:
            if np.any(2 * filled[:place] > len(header)):
                return None  # the header is above, and this is a row of values
            return place, header, bands
    return None


def _lacks_corner(header: list[str], body: Table) -> bool:
    """R's write.table begins each row with its name or number, but writes no heading for that."""
    if np.any(body.widths != len(header) + 1) or np.any(body.kinds[:, len(header)] < NUMBER):
        return False
    if np.all(body.kinds[:, 0] == WORD):
        return _rank(header[0]) == len(_NAMES) or bool(np.all(body.kinds[:, 1] == WORD))
    return counts(body[:, :1].rough().ravel())


def _describes(others: dict[int, str], bands: BandHeadings, body: Table) -> bool:
    """Whether the row is a header, and not one of values or the head of spectra in columns."""
    for column, heading in others.items():
        is_axis = WAVELENGTH.fullmatch(key_of(heading)) or BAND.fullmatch(key_of(heading))
        if is_axis and (len(others) == 1 or advances(body[:, [column]].rough().ravel())):
            return False
    centres = bands.series.values
    if len(set(centres.tolist())) < 0.9 * len(centres):
        return False
    worded = [x for x in others if np.any(body.kinds[:, x] == WORD)]
    has_names = any(_rank(others[x]) < len(_NAMES) for x in worded)
    left = body[:, :1].rough().ravel()
    leads = bands.columns[0] > 0 and advances(left) and could_be_centres(left)
    if bands.prefix and counts(centres):  # V1, V2 and so on
        return has_names and len(centres) >= _FEWEST_COUNTED
    if bands.prefix:  # spectra have numbers in their names, too: "S301", or "quartz 45um"
        has_more = body.kinds.shape[1] - len(bands.columns) > counts(left)  # than an index
        is_spectral = bool(_SPECTRAL.fullmatch(bands.prefix))
        return could_be_centres(centres) and (is_spectral or (has_more and not leads))
    if any(_rank(heading) < len(_NAMES) for heading in others.values()):
        return True
    if others and re.search("[a-z]{2}", bands.series.first.lower()):  # they have a unit
        return True
    steps = np.diff(np.sort(centres))
    even = np.mean(np.abs(steps - np.median(steps)) < 0.2 * np.median(steps)) > 0.7
    # A lone other column is a quantity, unless it could hold the names or the wavelengths.
    if not others or (len(others) == 1 and (worded or leads)):
        return False
    first_band = body[:, bands.columns[:1]].rough()
    dwarfs = centres.min() >= SHORTEST_NM and not np.any(first_band >= SHORTEST_NM)
    return not counts(centres) and bool(dwarfs or (even and centres.min() >= SHORTEST_UM))


def _rank(heading: str) -> int:
    """As a heading of names: 0 for the best, and len(_NAMES) for none."""
    matches = (re.fullmatch(pattern, key_of(heading)) for pattern in _NAMES)
    return next((place for place, match in enumerate(matches) if match), len(_NAMES))


def _name_column(others: dict[int, str], body: Table, has_row_names: bool) -> int | None:
    worded = [column for column in others if np.any(body.kinds[:, column] == WORD)]
    named = [column for column in others if _rank(others[column]) < len(_NAMES)]
    if worded and worded[0] in named:
        return worded[0]
    if has_row_names and not named and np.any(body.kinds[:, 0] == WORD):
        return 0
    if choice := [column for column in named if column in worded] or worded or named:
        distinct = [len(set(x)) for x in zip(*body[:, choice].texts(), strict=True)]
        merits = [(_rank(others[x]), -count) for x, count in zip(choice, distinct, strict=True)]
        return choice[merits.index(min(merits))]
    return 0 if has_row_names or 0 in others else None
