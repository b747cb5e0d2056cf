"""The endmembers of the moment: a legend with each one's spectrum, and a plot of one."""

import string

import numpy as np

from streamer.dashboard import styled_text
from streamer.dashboard.state import ShownMaterials, State
from streamer.dashboard.styled_text import BOLD, CHOSEN, FAINT, PLAIN, RISING, Row, View, text
from streamer.formats.palette import colours_of

NEW_FOR_S = 2.5  # longer than between two redraws of the legend
_SYMBOLS = string.digits[1:] + string.ascii_letters
_BRAILLE, _DOTS = 0x2800, np.array([[1, 8], [2, 16], [4, 32], [64, 128]])
_AXIS = 7


def symbol_of(index: int) -> str:
    """What stands for a material where there is no colour."""
    return _SYMBOLS[index] if index < len(_SYMBOLS) else "+"


def chosen_material(state: State, view: View) -> int:
    return view.material % len(state.materials.names) if state.materials else 0


def draw_legend(state: State, view: View, width: int, height: int) -> list[Row]:
    materials = state.materials
    if materials is None:
        return [styled_text.title("Endmembers", width)]
    count = len(materials.names)
    chosen = chosen_material(state, view) if view.picture == "material" else None
    ranked = sorted(range(count), key=lambda index: (index != chosen, -materials.shares[index]))
    shown = sorted(ranked[: height - 1])
    note = f"model {materials.version}" if len(shown) == count else f"top {len(shown)} of {count}"
    rows = [styled_text.title("Endmembers", width, text(note, FAINT))]
    name_width = min(styled_text.widest(materials.names), (width - 12) * 3 // 5)
    colours = colours_of(materials.ids, materials.covers)
    outlines = _outlines(materials, shown, max(width - name_width - 11, 1)) if shown else []
    for index, outline in zip(shown, outlines, strict=True):
        colour = styled_text.rgb(tuple(colours[index].tolist()))
        is_new = state.now - materials.replaced_at[index] < NEW_FOR_S
        name = styled_text.padded(materials.names[index], name_width)
        rows.append(
            [
                text("▇▇ ", colour) if view.coloured else text(f"{symbol_of(index):>2} ", BOLD),
                text(name, CHOSEN if index == chosen else PLAIN),
                text(f" {outline}", styled_text.pen(colours[index])),
                text(f"{materials.shares[index]:5.0%}"),
                text(" ↻" if is_new else "", BOLD),
            ]
        )
    return rows


def _resampled(
    materials: ShownMaterials, chosen: list[int], points: int
) -> tuple[np.ndarray, np.ndarray]:
    """Evenly spaced wavelengths or bands, and (chosen, points) values: NaN in unused bands."""
    spectra = materials.spectra
    places = np.array(materials.wavelengths_nm or range(spectra.shape[1]), float)
    order, used = np.argsort(places), spectra.any(axis=0)
    ends = places[used] if used.any() else places
    grid = np.linspace(ends.min(), ends.max(), points)
    known = np.where(used, spectra[chosen], np.nan)[:, order]
    return grid, np.array([np.interp(grid, places[order], spectrum) for spectrum in known])


def _stretched(values: np.ndarray) -> np.ndarray:
    """Each spectrum from 0 to 1, which shows its absorptions best."""
    above = values - np.fmin.reduce(values, axis=-1, keepdims=True)
    return above / np.fmax.reduce(above, axis=-1, keepdims=True).clip(1e-30)


def _label(value: float) -> str:
    return f"{value:.0f}" if 100 <= abs(value) < 1e5 else f"{value:.2g}".replace("e+0", "e")


def _outlines(materials: ShownMaterials, chosen: list[int], width: int) -> list[str]:
    """Each spectrum in one row, scaled to its own range."""
    _, values = _resampled(materials, chosen, width)
    heights = np.nan_to_num(1 + 6 * _stretched(values)).round().astype(int)
    return ["".join(RISING[height] for height in row) for row in heights.tolist()]


def draw_spectrum(state: State, view: View, width: int, height: int) -> list[Row]:
    """The chosen material's, or else that of the commonest."""
    materials, columns = state.materials, width - _AXIS
    if materials is None or height < 4 or columns < 12:
        return [styled_text.title("Spectrum", width)]
    index = (
        chosen_material(state, view) if view.picture == "material" else materials.shares.argmax()
    )
    grid, (spectrum,) = _resampled(materials, [int(index)], 2 * columns)
    curve = _curve(1 - _stretched(spectrum), height - 2)
    labels = {0: _label(np.fmax.reduce(spectrum)), height - 3: _label(np.fmin.reduce(spectrum))}
    pen = styled_text.pen(colours_of(materials.ids, materials.covers)[index])
    rows = [styled_text.title(f"Spectrum of {materials.names[index]}", width)]
    for y, cells in enumerate(curve):
        rows.append([text(f"{labels.get(y, ''):>{_AXIS - 1}}│", FAINT), text(cells, pen)])
    first, last = f"{grid[0]:.0f}", f"{grid[-1]:.0f}"
    unit = "nm" if materials.wavelengths_nm else "band"
    axis = first + unit.center(columns - len(first) - len(last)) + last
    return [*rows, [text(" " * _AXIS + axis, FAINT)]]


def _curve(depths: np.ndarray, rows: int) -> list[str]:
    """In Braille dots, two points to a cell. A depth is 0 at the top, 1 at the bottom, or NaN."""
    ys = np.round(depths * (4 * rows - 1))
    joined = np.concatenate([ys[:1], ys[:-1]])
    every = np.arange(4 * rows)[:, None]
    dots = (every >= np.fmin(ys, joined + 1)) & (every <= np.fmax(ys, joined - 1)) & ~np.isnan(ys)
    codes = np.einsum("rycx,yx->rc", dots.reshape(rows, 4, -1, 2), _DOTS)
    return [
        "".join(chr(_BRAILLE + code) if code else " " for code in row) for row in codes.tolist()
    ]
