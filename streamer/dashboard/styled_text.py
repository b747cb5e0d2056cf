"""Rows of styled text. Nothing here reads markup, so a user's text stays text.

The background and plain text are the terminal's own. The other colours are of middle lightness,
to show on dark and on light, and blue stands against orange, which colour-blind people tell apart.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Literal

import numpy as np
from rich.cells import cell_len, set_cell_size
from rich.color import Color
from rich.segment import Segment
from rich.style import Style

from deadlines import printable

PLAIN, BOLD, CHOSEN = Style(), Style(bold=True), Style(bold=True, reverse=True)
GOOD, BAD, FAINT = (Style(color=Color.from_ansi(number)) for number in (32, 166, 244))
ALARM, CUT_OUT = BAD + BOLD, BAD + Style(reverse=True)
MOODS = {"good": GOOD, "bad": BAD, "idle": FAINT}
RISING = " ▁▂▃▄▅▆▇█"

Row = list[Segment]
Picture = Literal["mix", "material", "error", "output"]


@dataclass(frozen=True)
class View:
    """What the keys have chosen."""

    picture: Picture = "mix"
    material: int = 0
    coloured: bool = True
    layer: int = 0  # among the bands of the stages' outputs


def text(words: str, style: Style = PLAIN) -> Segment:
    return Segment(printable(words), style)


def cut(words: str, width: int) -> str:
    """Printable, and at most this many cells wide."""
    words = printable(words)
    if cell_len(words) <= width:
        return words
    return set_cell_size(words, width - 1) + "…" if width > 0 else ""


def abridged(name: str, width: int) -> str:
    """As cut, but it keeps the end, in which the cuts of a stream differ."""
    name = printable(name)
    if cell_len(name) <= width or width < 8:
        return cut(name, width)
    end = cut(name[::-1], min(2 * width // 3, 10) + 1)[:-1].rstrip()[::-1]
    return cut(name, width - cell_len(end)) + end


def padded(words: str, width: int) -> str:
    return set_cell_size(cut(words, width), max(width, 0))


def widest(names: Iterable[str]) -> int:
    return max((cell_len(printable(name)) for name in names), default=0)


def width_of(row: Iterable[Segment]) -> int:
    return sum(segment.cell_length for segment in row)


def title(name: str, width: int, *note: Segment) -> Row:
    """A panel's first row. The note goes at its right end, if there is room."""
    heading = text(cut(name, width - 1) + " ", BOLD)
    room = width - heading.cell_length
    if not note or width_of(note) + 2 > room:
        return [heading, text("─" * room, FAINT)]
    return [heading, text("─" * (room - width_of(note) - 1) + " ", FAINT), *note]


def bar(share: float, width: int, style: Style) -> Row:
    """Not of full height, or neighbours would merge. An arrow shows that it runs over."""
    filled = "▆" * round(width * min(share, 1)) or "▖" * (share > 0)
    if share > 1:
        filled = filled[1:] + "▶"
    return [text(filled, style), text("·" * (width - len(filled)), FAINT)]


def runs(cells: Iterable[tuple[str, Style]]) -> Row:
    """Neighbours of one style as one segment, which saves escape codes."""
    return list(Segment.simplify(Segment(*cell) for cell in cells))


def round_up(value: float) -> float:
    """To 1, 2 or 5 times a power of ten, so that a scale seldom changes."""
    if not 0 < value < math.inf:
        return 1.0
    power = 10.0 ** math.floor(math.log10(value))
    return next(step * power for step in (1, 2, 5, 10) if step * power >= value)


@lru_cache(4096)
def rgb(front: tuple[int, ...], back: tuple[int, ...] | None = None) -> Style:
    return Style.from_color(_colour(front), _colour(back) if back else None)


@lru_cache(4096)
def _colour(channels: tuple[int, ...]) -> Color:
    return Color.from_rgb(*channels)


def pen(colour: np.ndarray) -> Style:
    """A colour (3,) for thin lines: darkened if a light background would swallow it."""
    lightness = float(colour @ (0.3, 0.59, 0.11))
    return rgb(tuple((colour * min(1, 150 / lightness)).astype(int).tolist()))
