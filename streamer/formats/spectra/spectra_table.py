"""Spectra in a table: which of its series are wavelengths, flags and spectra."""

import re
from dataclasses import replace
from itertools import compress, pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpu_stages.spectra.scale import scale_by_size
from streamer.errors import InputError
from streamer.formats import wavelengths
from streamer.formats.cells import Cell, number_rows, split_cells
from streamer.formats.spectra.named import Spectra, joined, without_fill
from streamer.formats.spectra.table_layout import (
    BAND,
    UNIT,
    WAVELENGTH,
    Series,
    advances,
    counts,
    read_series,
)
from streamer.formats.spectra.wide_table import read_wide_table, unquoted
from streamer.formats.text import one_line

REFLECTANCE = re.compile(r"(refl(ect(ance|ion)?)?|tgt\.?/ref)\W*(percent\W*|1\.0\W*)?")
_RAW = re.compile(r"(norm\W*)?(rad|irr|dn\b|counts|raw|ref(erence|\b)|target|tgt|white|dark|panel)")
_SPREAD = re.compile(
    r"(^|[\W_])(sd|std|st\w*[ ._]*dev\w*|standard error|errors?|uncertainty)\W*$|^(sd|std\w*)_"
)
_PERCENT = re.compile(r"\s*([(\[]\s*(%|percent)\s*[)\]]|(?<![\d\s])\s*%)$", re.I)
_PAIRED = re.compile(r"(^|[\W_]+)(x|y|wv?l|nm|um|wavelengths?|refl\w*)([\W_]+|\d*$)", re.I)
_PLOT_COLUMN = re.compile(r'[\s;"]*Column\s+\d+\s*:(.*)', re.I)
_COUNTER = re.compile(rf"{BAND.pattern}|index|row|no\.?|id|#|unnamed.*")
_SHORTEST_UM, _SHORTEST_NM = 0.3, 200


class _Parsed(NamedTuple):
    series: Series
    values: np.ndarray


def read_spectra(path: Path, lines: list[str], notes: list[str]) -> Spectra:
    columns: dict[str, tuple[str, ...]] = {}
    if not (series := _of_envi_plot(path, lines)):
        rows = split_cells(path, "\n".join(_without_asd_header(lines)))
        if wide := read_wide_table(rows, path.name, notes):
            series, columns = wide
        else:
            series = read_series(path, rows, notes)
    parsed = [_Parsed(x, np.array([cell.value(path) for cell in x.cells])) for x in series]
    if columns:  # whose rows are spectra, whatever their names
        axis, *parsed = parsed
        spectra = _of_parsed(path, parsed, None if counts(axis.values) else axis, None, notes)
        return replace(spectra, columns=columns)
    if empty := [x.series.label for x in parsed if x.series.label and np.isnan(x.values).all()]:
        notes.append(f"{path.name} has no values for {', '.join(empty)}.")
    parsed = [x for x in parsed if not np.isnan(x.values).all()]
    return joined([_of_one_grid(path, group, notes) for group in _by_grid(parsed)])


def _of_one_grid(path: Path, parsed: list[_Parsed], notes: list[str]) -> Spectra:
    flags, _ = _take(parsed, re.compile("bbl")), _take(parsed, re.compile("fwhm.*"))
    axis = _take_axis(path, parsed, notes)
    if not parsed:
        raise InputError(f"{path} holds no spectrum beside its wavelengths.")
    return _of_parsed(path, _measured(path, parsed, notes), axis, flags, notes)


def _of_parsed(
    path: Path, parsed: list[_Parsed], axis: _Parsed | None, flags: _Parsed | None, notes: list[str]
) -> Spectra:
    values = without_fill(np.array([x.values for x in parsed]))
    labels = [unquoted(x.series.label).removesuffix(".asd") for x in parsed]
    percent = np.array([bool(_PERCENT.search(label)) for label in labels])
    scale = None
    if percent.any() and scale_by_size(values[percent]) > 1:
        scale = 100.0
        if not percent.all() and scale_by_size(values[~percent]) == 1:
            values[percent], scale = values[percent] / 100, 1.0
    elif percent.any() and not parsed[percent.argmax()].series.cells[0].text.endswith("%"):
        notes.append(f"{path.name} says percent, but its values are taken as fractions of 1.")
    names = (_PERCENT.sub("", label) or f"spectrum {row + 1}" for row, label in enumerate(labels))
    centres = axis and _centres(path, axis, notes)
    good = flags and tuple((flags.values != 0).tolist())
    return Spectra(tuple(names), values, centres, good, scale, tuple(notes))


def _of_envi_plot(path: Path, lines: list[str]) -> list[Series]:
    """An ENVI ASCII Plot File names each column on a line of its own."""
    found = {place: x for place, line in enumerate(lines) if (x := _PLOT_COLUMN.match(line))}
    if len(found) < 2:
        return []
    labels, start = (
        [x[1].partition("~~")[0].strip(' \t;,"') for x in found.values()],
        max(found) + 1,
    )
    rows = number_rows(path, lines, start, least=2)
    if rows.shape[1] != len(labels):
        raise InputError(f"{path} names {len(labels)} columns, but has {rows.shape[1]}.")
    if not WAVELENGTH.fullmatch(labels[0].lower()):
        # Such as "X Axis", which holds centres or band numbers.
        axis = "band" if counts(rows[:, 0]) else "wavelength"
        labels = [axis if label == labels[0] else label for label in labels]
    return [
        Series(label, [Cell(repr(x), line, ".") for line, x in enumerate(column, start + 1)])
        for label, column in zip(labels, rows.T.tolist(), strict=True)
    ]


def _without_asd_header(lines: list[str]) -> list[str]:
    """ViewSpec may print the instrument's settings, numbers and zero bytes among them, first."""
    if "text conversion of header file" not in "".join(lines[:4]).lower():
        return lines
    start = max((i for i, x in enumerate(lines) if x.lower().startswith("wavelength")), default=0)
    return [""] * start + lines[start:]


def _by_grid(parsed: list[_Parsed]) -> list[list[_Parsed]]:
    """The series in groups that each begin with their own wavelengths, if there are several."""
    axes = list(map(_is_axis, parsed))
    # Neighbours are the same wavelengths in other units.
    starts = [i for i, is_axis in enumerate(axes) if is_axis and not (i and axes[i - 1])]
    if len(starts) < 2 and _is_in_pairs(parsed):
        starts = list(range(0, len(parsed), 2))
    if len(starts) < 2 or starts[-1] == len(parsed) - 1:
        return [parsed]
    groups: list[list[_Parsed]] = []
    for start, stop in pairwise([*starts, len(parsed)]):
        own = parsed[start:stop] + (parsed[:start] if start == starts[0] else [])
        # The shorter spectra end in empty cells.
        rows = np.flatnonzero(np.isfinite([x.values for x in parsed[start:stop]]).any(axis=0))
        labels = [x.series.label for x in own]
        if not axes[start]:
            name = _PAIRED.sub("", labels[1]) or _PAIRED.sub("", labels[0])
            labels[:2] = "wavelength", name or f"spectrum {len(groups) + 1}"
        groups.append(
            [
                _Parsed(Series(label, [x.series.cells[row] for row in rows]), x.values[rows])
                for label, x in zip(labels, own, strict=True)
            ]
        )
    return groups


def _is_in_pairs(parsed: list[_Parsed]) -> bool:
    """Whether wavelengths and values take turns, under headings such as "soil x" and "soil y"."""
    if len(parsed) < 4 or len(parsed) % 2:
        return False
    first = np.nanmin(parsed[0].values), np.nanmax(parsed[0].values)
    for across, along in zip(parsed[::2], parsed[1::2], strict=True):
        labels, span = (across.series.label, along.series.label), across.values
        wide = np.nanmax(span) - np.nanmin(span) > 0.2 * (first[1] - first[0])
        like = wide and first[0] / 2 < np.nanmedian(span) < 2 * first[1]
        paired = not all(labels) or labels[0] == labels[1] or _PAIRED.search(labels[0])
        if not (like and paired and _is_grid(span, [along])):
            return False
    return True


def _measured(path: Path, parsed: list[_Parsed], notes: list[str]) -> list[_Parsed]:
    """Without the columns that go with a spectrum, such as its error or the panel's radiance."""
    has_reflectance = any(REFLECTANCE.fullmatch(x.series.key) for x in parsed)
    beside = [
        bool(_SPREAD.search(key) or (has_reflectance and _RAW.match(key)))
        and not REFLECTANCE.fullmatch(key)
        for key in (x.series.key for x in parsed)
    ]
    if all(beside) or not any(beside):
        return parsed
    skipped = ", ".join(x.series.label for x in compress(parsed, beside))
    notes.append(f"These columns are skipped: {one_line(skipped)}.")
    kept = [x for x, is_beside in zip(parsed, beside, strict=True) if not is_beside]
    if len(kept) == 1 and has_reflectance:
        label = path.stem + " (%)" * ("%" in kept[0].series.label)
        return [kept[0]._replace(series=kept[0].series._replace(label=label))]
    return kept


def _take(parsed: list[_Parsed], pattern: re.Pattern[str]) -> _Parsed | None:
    """Remove the first series with such a label, and give it."""
    places = (i for i, x in enumerate(parsed) if pattern.fullmatch(x.series.key))
    return None if (place := next(places, None)) is None else parsed.pop(place)


def _take_ordered(parsed: list[_Parsed], pattern: re.Pattern[str]) -> _Parsed | None:
    """Remove all such series that lead or advance, and give the first. Any other is a spectrum."""
    places = [
        place
        for place, (series, values) in enumerate(parsed)
        if pattern.fullmatch(series.key) and (place == 0 or advances(values[np.isfinite(values)]))
    ]
    taken = [parsed.pop(place) for place in reversed(places)]
    return taken[-1] if taken else None


def _take_axis(path: Path, parsed: list[_Parsed], notes: list[str]) -> _Parsed | None:
    """Remove the series that only locate the bands, and give that of wavelengths."""
    if len(parsed) > 1 and not parsed[0].series.label and counts(parsed[0].values):
        parsed.pop(0)  # a data frame's index
    counter = _take_ordered(parsed, _COUNTER)
    _refuse_differing_grids(path, parsed)
    axis = _take_ordered(parsed, WAVELENGTH) or _take(parsed, re.compile(".*wavelength.*"))
    if axis is None and counter and not counts(counter.values):
        return counter  # headed "band", but holding its centre
    if axis is None and not counter and len(parsed) > 1 and _is_grid(parsed[0].values, parsed[1:]):
        notes.append(f"The first values in {path.name} are taken as wavelengths, not a spectrum.")
        return parsed.pop(0)
    return axis


def _refuse_differing_grids(path: Path, parsed: list[_Parsed]) -> None:
    """Several series of wavelengths may only be the same ones in other units."""
    grids = [x.values for x in parsed if _is_axis(x)]
    with np.errstate(all="ignore"):
        for other in grids[1:]:
            spreads = (np.nanstd(x) / np.nanmean(x) for x in (other / grids[0], other * grids[0]))
            if min(spreads) > 0.005:
                raise InputError(
                    f"{path} has columns of wavelengths that differ; put each before its spectra."
                )


def _is_axis(parsed: _Parsed) -> bool:
    values = parsed.values[np.isfinite(parsed.values)]
    return bool(WAVELENGTH.fullmatch(parsed.series.key)) and advances(values)


def _is_grid(values: np.ndarray, others: list[_Parsed]) -> bool:
    """Whether values of no known label are wavelengths: they advance evenly, or dwarf the rest."""
    values = values[np.isfinite(values)]
    if not advances(values) or values.min() < _SHORTEST_UM:
        return False
    steps = np.diff(values)
    usual = np.median(steps)
    even = len(steps) > 1 and np.mean(np.abs(steps - usual) < 0.2 * abs(usual)) > 0.7
    return bool(even or all(np.nanmax(x.values) < _SHORTEST_NM <= values.min() for x in others))


def _centres(path: Path, axis: _Parsed, notes: list[str]) -> tuple[float, ...] | None:
    cells = axis.series.cells
    if not (known := np.isfinite(axis.values)).all():
        raise InputError(f"A wavelength is missing on line {cells[known.argmin()].line} of {path}.")
    unit = re.search(rf"(?<![a-z]){UNIT}(?![a-z])", f"{cells[0].text.lower()} {axis.series.key}")
    return wavelengths.to_nanometres(axis.values, None, unit[1] if unit else "", notes)[0]
