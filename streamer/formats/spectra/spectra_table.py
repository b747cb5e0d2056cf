"""Spectra in a table: which of its series are wavelengths, flags and spectra."""

import re
from dataclasses import replace
from itertools import compress, pairwise
from pathlib import Path

import numpy as np

from gpu_stages.spectra.scale import scale_by_size
from streamer.errors import InputError
from streamer.formats import wavelengths
from streamer.formats.cells import Table, number_rows
from streamer.formats.foreign import refuse_navigation_table
from streamer.formats.spectra.named import Spectra, joined, without_fill
from streamer.formats.spectra.table_layout import (
    ABSORBANCE,
    BAND,
    SHORTEST_NM,
    SHORTEST_UM,
    WAVELENGTH,
    Series,
    advances,
    counts,
    read_series,
    unit_in,
)
from streamer.formats.spectra.wide_table import read_wide_table, unquoted
from streamer.formats.text import one_line

REFLECTANCE = re.compile(
    r"(%\W*r(efl\w*)?|refl(ect(ance|ion)?)?|tgt\.?/ref)\W*((percent|1\.0|a\.?u|unitless)\W*)?"
)
_RAW = re.compile(
    r"(norm\W*)?(rad|irr|dn\b|counts|raw|ref(erence|\b)|target|tgt|white|dark|panel|intensity)"
    r"|(sample )?signal"
)
_SPREAD = re.compile(
    r"(^|[\W_])(sd|std|st\w*[ ._]*dev\w*|standard error|errors?|uncertainty)\W*$|^(sd|std\w*)_"
)
_PERCENT = re.compile(r"\s*([(\[]\s*(%|percent)\s*[)\]]|(?<![\d\s])\s*%)$", re.I)
_PAIRED = re.compile(r"(^|[\W_]+)(x|y|wv?l|nm|um|wavelengths?|refl\w*)([\W_]+|\d*$)", re.I)
_PLOT_COLUMN = re.compile(r'[\s;"]*Column\s+\d+\s*:(.*)', re.I)
_COUNTER = re.compile(rf"{BAND.pattern}|index|row|no\.?|id|#|unnamed.*")
_HEAD_BYTES = 4096


def read_spectra(path: Path, data: bytes, notes: list[str]) -> Spectra:
    """`data` is the file's text in UTF-8."""
    titles: list[str] = []
    if not (series := _of_envi_plot(path, data)):
        table = Table(path, _without_asd_header(data))
        if wide := read_wide_table(table, notes):
            values = wide.spectra.values()
            if wide.in_absorbance:
                values = _from_absorbance(values, notes)
            axis = None if counts(wide.bands.values) else wide.bands
            spectra = _named(path, values, wide.names, axis, wide.spectra.row(0)[0], notes)
            return replace(spectra, columns=wide.columns, quantities=wide.quantities)
        refuse_navigation_table(table)
        series, titles = read_series(table, notes)
        del table  # before its values are copied
    if empty := [x.label for x in series if x.label and np.isnan(x.values).all()]:
        notes.append(f"{path.name} has no values for {', '.join(empty)}.")
    series = [x for x in series if not np.isnan(x.values).all()]
    in_absorbance = any(map(ABSORBANCE.fullmatch, titles))
    return joined([_of_one_grid(path, x, in_absorbance, notes) for x in _by_grid(series)])


def _of_one_grid(
    path: Path, series: list[Series], in_absorbance: bool, notes: list[str]
) -> Spectra:
    flags, _ = _take(series, re.compile("bbl")), _take(series, re.compile("fwhm.*"))
    axis = _take_axis(path, series, notes)
    if not series:
        raise InputError(f"{path} holds no spectra, only their wavelengths.")
    series = _measured(path, series, in_absorbance, notes)
    values = np.array([x.values for x in series])
    spectra = _named(path, values, [x.label for x in series], axis, series[0].first, notes)
    return replace(spectra, good_bands=flags and tuple((flags.values != 0).tolist()))


def _named(
    path: Path,
    values: np.ndarray,
    labels: list[str],
    axis: Series | None,
    first: str,
    notes: list[str],
) -> Spectra:
    """values (n, bands) are changed in place. `first` is the text of one of them."""
    values = without_fill(values, copy=False)
    labels = [unquoted(label).removesuffix(".asd") for label in labels]
    percent = np.array([bool(_PERCENT.search(label[-40:])) for label in labels])
    scale = None
    if percent.any() and scale_by_size(values[percent]) > 1:
        scale = 100.0
        if not percent.all() and scale_by_size(values[~percent]) == 1:
            values[percent], scale = values[percent] / 100, 1.0
    elif percent.any() and not first.endswith("%"):
        notes.append(f"{path.name} says percent, but its values are taken as fractions of 1.")
    names = (
        (_PERCENT.sub("", label) if percent[row] else label) or f"spectrum {row + 1}"
        for row, label in enumerate(labels)
    )
    centres = axis and _centres(path, axis, notes)
    return Spectra(tuple(names), values, centres, None, scale, tuple(notes))


def _from_absorbance(values: np.ndarray, notes: list[str]) -> np.ndarray:
    """In place."""
    note = "Absorbance A is turned into the reflectance 10^-A."
    notes += [note] * (note not in notes)
    with np.errstate(over="ignore"):
        return np.power(0.1, without_fill(values, copy=False), out=values)


def _of_envi_plot(path: Path, data: bytes) -> list[Series]:
    """An ENVI ASCII Plot File names each column on a line of its own."""
    if not re.search(rb"(?i)Column\W+\d+\W*:", data[:_HEAD_BYTES]):
        return []
    lines = data.decode().split("\n")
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
    numbers = start + 1 + np.arange(len(rows))
    return [Series(label, column, numbers) for label, column in zip(labels, rows.T, strict=True)]


def _without_asd_header(data: bytes) -> bytes:
    """ViewSpec may print the instrument's settings, numbers and zero bytes among them, first."""
    if b"text conversion of header file" not in data[:_HEAD_BYTES].lower():
        return data
    start = data.lower().rfind(b"\nwavelength") + 1
    return b"\n" * data.count(b"\n", 0, start) + data[start:]


def _by_grid(series: list[Series]) -> list[list[Series]]:
    """The series in groups that each begin with their own wavelengths, if there are several."""
    axes = list(map(_is_axis, series))
    # Neighbours are the same wavelengths in other units.
    starts = [i for i, is_axis in enumerate(axes) if is_axis and not (i and axes[i - 1])]
    if len(starts) < 2 and _is_in_pairs(series):
        starts = list(range(0, len(series), 2))
    if len(starts) < 2 or starts[-1] == len(series) - 1:
        return [series]
    groups: list[list[Series]] = []
    for start, stop in pairwise([*starts, len(series)]):
        own = series[start:stop] + (series[:start] if start == starts[0] else [])
        # The shorter spectra end in empty cells.
        rows = np.flatnonzero(np.isfinite([x.values for x in series[start:stop]]).any(axis=0))
        labels = [x.label for x in own]
        if not axes[start]:
            name = _PAIRED.sub("", labels[1]) or _PAIRED.sub("", labels[0])
            labels[:2] = "wavelength", name or f"spectrum {len(groups) + 1}"
        groups.append(
            [
                Series(label, x.values[rows], x.lines[rows], x.first)
                for label, x in zip(labels, own, strict=True)
            ]
        )
    return groups


def _is_in_pairs(series: list[Series]) -> bool:
    """Whether wavelengths and values take turns, under headings such as "soil x" and "soil y"."""
    if len(series) < 4 or len(series) % 2:
        return False
    first = np.nanmin(series[0].values), np.nanmax(series[0].values)
    for across, along in zip(series[::2], series[1::2], strict=True):
        labels, span = (across.label, along.label), across.values
        wide = np.nanmax(span) - np.nanmin(span) > 0.2 * (first[1] - first[0])
        like = wide and first[0] / 2 < np.nanmedian(span) < 2 * first[1]
        paired = not all(labels) or labels[0] == labels[1] or _PAIRED.search(labels[0])
        if not (like and paired and _is_grid(span, [along])):
            return False
    return True


def _measured(
    path: Path, series: list[Series], in_absorbance: bool, notes: list[str]
) -> list[Series]:
    """As reflectance, and without the columns that go with a spectrum, such as its error."""
    ratios = [x for x in series if REFLECTANCE.fullmatch(x.key)]
    absorbances = [x for x in series if ABSORBANCE.fullmatch(x.key)]

    def is_beside(key: str) -> bool:
        if REFLECTANCE.fullmatch(key):
            return False
        if ABSORBANCE.fullmatch(key):
            return bool(ratios)
        return bool(_SPREAD.search(key) or ((ratios or absorbances) and _RAW.match(key)))

    beside = [is_beside(x.key) for x in series]
    if any(beside) and not all(beside):
        skipped = ", ".join(x.label for x in compress(series, beside))
        notes.append(f"These columns are skipped: {one_line(skipped)}.")
        series = [x for x, skip in zip(series, beside, strict=True) if not skip]
        if len(series) == 1 and ratios:
            return [series[0]._replace(label=path.stem + " (%)" * ("%" in series[0].label))]
    for place, each in enumerate(series):
        if ABSORBANCE.search(each.key) or (in_absorbance and not ratios):
            label = ABSORBANCE.sub("", each.label).replace("()", "").strip(" _-:")
            label = label or path.stem * (len(series) == 1)
            series[place] = each._replace(label=label, values=_from_absorbance(each.values, notes))
    return series


def _take(series: list[Series], pattern: re.Pattern[str]) -> Series | None:
    """Remove the first series with such a label, and give it."""
    places = (i for i, x in enumerate(series) if pattern.fullmatch(x.key))
    return None if (place := next(places, None)) is None else series.pop(place)


def _take_ordered(series: list[Series], pattern: re.Pattern[str]) -> Series | None:
    """Remove all such series that lead or advance, and give the first. Any other is a spectrum."""
    places = [
        place
        for place, x in enumerate(series)
        if pattern.fullmatch(x.key) and (place == 0 or advances(x.values[np.isfinite(x.values)]))
    ]
    taken = [series.pop(place) for place in reversed(places)]
    return taken[-1] if taken else None


def _take_axis(path: Path, series: list[Series], notes: list[str]) -> Series | None:
    """Remove the series that only locate the bands, and give that of wavelengths."""
    if len(series) > 1 and not series[0].label and counts(series[0].values):
        series.pop(0)  # a data frame's index
    counter = _take_ordered(series, _COUNTER)
    _refuse_differing_grids(path, series)
    axis = _take_ordered(series, WAVELENGTH) or _take(series, re.compile(".*wavelength.*"))
    if axis is None and counter and not counts(counter.values):
        return counter  # headed "band", but holding its centre
    if axis is None and not counter and len(series) > 1 and _is_grid(series[0].values, series[1:]):
        notes.append(f"The first values in {path.name} are taken as wavelengths, not a spectrum.")
        return series.pop(0)
    return axis


def _refuse_differing_grids(path: Path, series: list[Series]) -> None:
    """Several series of wavelengths may only be the same ones in other units."""
    grids = [x.values for x in series if _is_axis(x)]
    with np.errstate(all="ignore"):
        for other in grids[1:]:
            spreads = (np.nanstd(x) / np.nanmean(x) for x in (other / grids[0], other * grids[0]))
            if min(spreads) > 0.005:
                raise InputError(
                    f"{path} has columns of wavelengths that differ; put each before its spectra."
                )


def _is_axis(series: Series) -> bool:
    is_named = bool(WAVELENGTH.fullmatch(series.key))
    return is_named and advances(series.values[np.isfinite(series.values)])


def _is_grid(values: np.ndarray, others: list[Series]) -> bool:
    """Whether values of no known label are wavelengths: they advance evenly, or dwarf the rest."""
    values = values[np.isfinite(values)]
    if not advances(values) or values.min() < SHORTEST_UM:
        return False
    steps = np.diff(values)
    usual = np.median(steps)
    even = len(steps) > 1 and np.mean(np.abs(steps - usual) < 0.2 * abs(usual)) > 0.7
    return bool(even or all(np.nanmax(x.values) < SHORTEST_NM <= values.min() for x in others))


def _centres(path: Path, axis: Series, notes: list[str]) -> tuple[float, ...] | None:
    if not (known := np.isfinite(axis.values)).all():
        raise InputError(f"A wavelength is missing on line {axis.lines[known.argmin()]} of {path}.")
    unit = unit_in(f"{axis.first} {axis.key}")
    if not unit and (path.suffix.lower() == ".dpt" or "wellenzahl" in axis.key):
        unit = wavelengths.said_unit() or "cm-1"
        notes.append(f"The band positions are taken to be in {unit}, with no unit stated.")
    return wavelengths.to_nanometres(axis.values, None, unit, notes)[0]
