"""Which pixel of a swath each cell of a map shows."""

import math
from typing import NamedTuple

import numpy as np

from gpu_stages.arrays import Doubles, Indices

_MOST_SPACING = 0.7  # of the points, in cells: at under 1 / sqrt(2), one falls in every cell
_LONGEST_STEP = 64  # cells between two pixels; a longer step is a fault of the navigation
_MOST_POINTS = 2**19  # at a time
_MOST_CELLS = 2**21
_RANKS = 2**20  # of a point's distance from its cell's centre
_PIXELS = 2**40


class Piece(NamedTuple):
    """Cells of a map, and the pixel that each shows. All are (n,)."""

    rows: Indices
    columns: Indices
    lines: Indices
    samples: Indices


def with_margin(places: Doubles, before: bool = True, after: bool = True) -> Doubles:
    """Places (lines, samples, 2) with one more sample on each side, and lines as asked for."""
    margins = (int(before), int(after)), (1, 1), (0, 0)
    return np.pad(places, margins, "reflect", reflect_type="odd")


def nearest_pixels(places: Doubles) -> list[Piece]:
    """The cells that some lines cover, in pieces of bounded size.

    places (lines + 2, samples + 2, 2) are the row and column on the map of each pixel's centre and
    of a margin around them, or NaN. The cell (0, 0) reaches from 0 to 1.

    A pixel covers the ground halfway to its neighbours. Points are spread over that, so closely
    that no cell is missed, and a cell takes the pixel whose point is nearest its centre. So the
    swath has no holes, its edge is sharp, and values are never blended.
    """
    centres = places[1:-1, 1:-1]
    samples = centres.shape[1]
    known = np.isfinite(centres[..., 0])
    if not known.any():
        return []
    along = _steps(places[:, 1:-1], 0)
    across = _steps(places[1:-1], 1)
    offsets = [_offsets(steps) for steps in (along, across)]
    points = known.size * len(offsets[0]) * len(offsets[1])
    corner = np.floor(centres[known].min(axis=0)) - _LONGEST_STEP
    height, width = (centres[known].max(axis=0) + _LONGEST_STEP + 1 - corner).astype(int).tolist()
    if points > _MOST_POINTS or height * width > _MOST_CELLS:
        return _in_halves(places)
    # A pixel's ground is four parallelograms, each spanned by its steps to two neighbours.
    down = np.array([x * (along[1:] if x > 0 else along[:-1])[known] for x in offsets[0]])
    right = np.array([x * (across[:, 1:] if x > 0 else across[:, :-1])[known] for x in offsets[1]])
    spread = (centres[known] - corner + down)[:, None] + right
    cells = spread.astype(np.int64)
    spread -= cells + 0.5
    ranks = ((spread[..., 0] ** 2 + spread[..., 1] ** 2) * _RANKS).astype(np.int64)
    best = np.full(height * width, _RANKS * _PIXELS)
    keys = ranks * _PIXELS + np.flatnonzero(known)
    np.minimum.at(best, (cells[..., 0] * width + cells[..., 1]).ravel(), keys.ravel())
    covered = np.flatnonzero(best < _RANKS * _PIXELS)
    rows, columns = np.divmod(covered, width)
    line, sample = np.divmod(best[covered] % _PIXELS, samples)
    return [Piece(rows + int(corner[0]), columns + int(corner[1]), line, sample)]


def _in_halves(places: Doubles) -> list[Piece]:
    lines, samples = (size - 2 for size in places.shape[:2])
    if lines >= samples:
        half = lines // 2
        later = [x._replace(lines=x.lines + half) for x in nearest_pixels(places[half:])]
        return nearest_pixels(places[: half + 2]) + later
    half = samples // 2
    later = [x._replace(samples=x.samples + half) for x in nearest_pixels(places[:, half:])]
    return nearest_pixels(places[:, : half + 2]) + later


def _steps(places: Doubles, axis: int) -> Doubles:
    """From each place to the next; 0 where there is none."""
    steps = np.diff(places, axis=axis)
    steps[~(np.hypot(steps[..., 0], steps[..., 1]) <= _LONGEST_STEP)] = 0
    return steps


def _offsets(steps: Doubles) -> Doubles:
    """Evenly spread from -0.5 to 0.5 steps."""
    count = math.floor(np.hypot(steps[..., 0], steps[..., 1]).max() / _MOST_SPACING) + 1
    return (np.arange(count) + 0.5) / count - 0.5
