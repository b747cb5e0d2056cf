"""The live results as a picture that scrolls upwards, two pixels to a cell."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from rich.segment import Segment
from textual.strip import Strip

from streamer.dashboard import styled_text
from streamer.dashboard.legend import chosen_material, symbol_of
from streamer.dashboard.state import State, Swath, ThinRow
from streamer.dashboard.styled_text import FAINT, PLAIN, Row, View, text
from streamer.formats.palette import (
    ERROR_COLOURS,
    UNKNOWN_COLOUR,
    Stops,
    colours_of,
    material_colours,
    shaded,
    shades_of,
)

_SHADES = " ░▒▓█"
_NO_DATA, _NO_DATA_COLOUR = "/", (96, 96, 96)
_ROWS_FOR_SCALE = 64
_KEY_CELLS = 8
_MOST_STRETCH = 4


class _Look(NamedTuple):
    """All that a row's cells depend on, beside its values."""

    view: View
    material: int
    layer: str  # the name of the one on show, if any
    is_map: bool  # materials or classes by their colours, and not a quantity
    low: float
    high: float
    width: int
    height: int
    covers: tuple[str, ...]  # of the materials

    def values(self, row: ThinRow) -> np.ndarray:
        """(columns,) what is shown of a row, unless that is the mix."""
        if self.view.picture == "error":
            return row.errors
        if self.view.picture == "output":
            return row.layers.get(self.layer, row.errors * np.nan)
        # A model may be smaller.
        return row.abundances[:, self.material : self.material + 1].sum(axis=1) + 0 * row.errors


class Waterfall:
    """Keeps its rows of cells, so that a frame costs only those that are new."""

    def __init__(self) -> None:
        self._painted: dict[tuple[Swath, int, int], Strip] = {}
        self._look: _Look | None = None
        self._ids: tuple[int, ...] = ()  # when they change, the rows are revised

    def draw(self, state: State, view: View, width: int, height: int) -> list[Row | Strip]:
        look = self._look_for(state, view, width, height)
        ids = state.materials.ids if state.materials else ()
        kept = self._painted if (look, ids) == (self._look, self._ids) else {}
        self._ids = ids
        self._look, self._painted = look, {}
        rows: list[Row | Strip] = []
        for swath, pair in _newest_first(state, width, height):
            if len(rows) >= height - 1:
                break
            if pair is None:
                heading = f"┄┄ {styled_text.abridged(swath.name, width - 4)} "
                rows.append([text(heading.ljust(width, "┄"), FAINT)])
                continue
            strip = kept.get((swath, *pair))
            if strip is None:
                shown = [swath.rows[x - swath.dropped] for x in pair]
                if not look.layer:  # classes keep the indices with which they were sent
                    shown = [swath.revised.get(x, row) for x, row in zip(pair, shown, strict=True)]
                strip = Strip(_cells(shown, look), width)
            rows.append(self._painted.setdefault((swath, *pair), strip))
        return [_title(state, look), *reversed(rows)]

    def _look_for(self, state: State, view: View, width: int, height: int) -> _Look:
        layer = ""
        if view.picture == "output" and state.layers:
            layer = list(state.layers)[view.layer % len(state.layers)]
        elif view.picture == "output":
            view = replace(view, picture="mix")
        is_map = view.picture == "mix" or state.layers.get(layer, False)
        covers = state.materials.covers if state.materials else ()
        look = _Look(view, chosen_material(state, view), layer, is_map, 0, 1, width, height, covers)
        if is_map or view.picture == "material":
            return look
        rows = list(state.swaths[-1].rows)[-_ROWS_FOR_SCALE:] if state.swaths else []
        values = np.concatenate([np.empty(0), *map(look.values, rows)])
        low = high = 0.0
        if len(values := values[np.isfinite(values)]):
            low, high = np.percentile(values, [2, 99.9 if layer else 98]).tolist()
        old = self._look
        if old is not None and old._replace(low=0, high=1) == look:
            reach, old_reach = max(high, -low), max(old.high, -old.low)
            if not reach or (old.low <= low and high <= old.high and reach > old_reach / 4):
                return old  # a scale seldom changes
        low = -styled_text.round_up(-low) if low < 0 else 0
        return look._replace(low=low, high=styled_text.round_up(high))


def _cells(pair: list[ThinRow], look: _Look) -> Row:
    picked = (np.arange(look.width) * len(pair[0].errors)) // look.width
    if not look.view.coloured:
        return [Segment("".join(_characters(pair[0], look)[picked]), PLAIN)]
    upper, lower = (_colours(row, look)[picked].tolist() for row in pair)
    return styled_text.runs(
        ("▀", styled_text.rgb(tuple(front), tuple(back)))
        for front, back in zip(upper, lower, strict=True)
    )


def _levels(row: ThinRow, look: _Look) -> tuple[np.ndarray, np.ndarray]:
    """(columns,) each: 0-based classes in a map or else levels from 0 to 1, and which are known."""
    if look.view.picture == "mix":
        return row.abundances.argmax(axis=1), np.isfinite(row.errors)
    values = look.values(row)
    if look.is_map:
        return np.fmax(values - 1, 0).astype(int), values > 0
    return np.nan_to_num((values - look.low) / (look.high - look.low)).clip(0, 1), values == values


def _colours(row: ThinRow, look: _Look) -> np.ndarray:
    levels, known = _levels(row, look)
    if look.view.picture == "mix":
        # The power favours the main material, or all would blend to grey.
        weights = np.nan_to_num(row.abundances).clip(1e-3, 1) ** 3
        colours = weights @ colours_of(row.material_ids, look.covers) / weights.sum(axis=1)[:, None]
    elif look.is_map:
        # The classes of --classify are the materials.
        if look.layer == "classes" and len(row.material_ids) >= max(levels.max(), 1):
            table = np.vstack([colours_of(row.material_ids, look.covers), UNKNOWN_COLOUR])
        else:
            table = material_colours(levels.max() + 1)
        colours = table[levels]
    else:
        colours = shaded(levels, _ramp(look, row.material_ids))
    colours[~known] = _NO_DATA_COLOUR
    return colours.astype(int) // 16 * 16 + 8  # neighbours then often share one escape code


def _ramp(look: _Look, ids: tuple[int, ...]) -> Stops:
    """Both kinds grow steadily lighter, so they can be read without telling hues apart."""
    if look.view.picture != "material":
        return ERROR_COLOURS
    table = colours_of(ids, look.covers)[look.material :]
    return shades_of(tuple((table if len(table) else colours_of((-1,)))[0].tolist()))


def _characters(row: ThinRow, look: _Look) -> np.ndarray:
    levels, known = _levels(row, look)
    if look.is_map:
        cells = [symbol_of(index) for index in levels.tolist()]
    else:
        cells = [_SHADES[round(level * (len(_SHADES) - 1))] for level in levels.tolist()]
    return np.where(known, cells, _NO_DATA)


def _title(state: State, look: _Look) -> Row:
    view, width = look.view, look.width
    if view.picture == "mix":
        key = "false colour" if view.coloured else "main material"
        return styled_text.title("Abundances", width, text(key, FAINT))
    if look.is_map:
        return styled_text.title(look.layer, width)
    name = look.layer or "Error (RMSE)"
    if view.picture == "material":
        name = state.materials.names[look.material] if state.materials else "Material"
    stops = _ramp(look, state.materials.ids if state.materials else ())
    ramp = shaded(np.linspace(0, 1, _KEY_CELLS), stops).astype(int).tolist()
    scale = [text("■", styled_text.rgb(tuple(each))) for each in ramp] if view.coloured else []
    low, high = text(f"{look.low:g} ", FAINT), text(f" {look.high:g}", FAINT)
    note = low, *(scale or [text(_SHADES[1:])]), high
    return styled_text.title(
        styled_text.cut(name, width - styled_text.width_of(note) - 3), width, *note
    )


def _newest_first(
    state: State, width: int, height: int
) -> Iterator[tuple[Swath, tuple[int, int] | None]]:
    """Each row of cells: its swath, and its upper and lower pixels' rows, or None for a heading."""
    for swath in reversed(state.swaths):
        if not swath.rows:
            continue
        step = len(swath.rows[0].errors) / width  # as the columns are thinned or repeated
        step = round(step) if step > 1 else step
        if swath.expected:  # a short scene fills the picture
            filling = swath.expected / (2 * max(height - 2, 1))
            step = min(step, max(filling, step / _MOST_STRETCH))
        oldest = math.ceil(swath.dropped / (2 * step) + 1e-9) if swath.dropped else 0
        newest = math.ceil((swath.dropped + len(swath.rows) - step) / (2 * step) - 1e-9) - 1
        for cell_row in range(newest, oldest - 1, -1):
            yield swath, (int(2 * step * cell_row), int(2 * step * cell_row + step))
        if not swath.dropped:
            yield swath, None
