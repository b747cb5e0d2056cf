"""Charts that fit any width: the SVG is stretched, and the labels are HTML, which is not."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

SIDE = 1000  # of every chart, in its own units
CANVAS = f'viewBox="0 0 {SIDE} {SIDE}" preserveAspectRatio="none"'


@dataclass(frozen=True)
class Axis:
    title: str
    low: float
    high: float
    logarithmic: bool = False
    whole: bool = False  # it counts, so a tick has no fraction

    def place(self, values: ArrayLike) -> np.ndarray:
        """From 0 at the low end to SIDE at the high one."""
        shown = np.clip(np.asarray(values, float), self.low, self.high)
        if self.logarithmic:
            return SIDE * np.log(shown / self.low) / math.log(self.high / self.low)
        return SIDE * (shown - self.low) / (self.high - self.low or 1)

    def marks(self) -> list[tuple[float, str]]:
        if self.logarithmic:
            first, last = math.floor(math.log10(self.low)), math.ceil(math.log10(self.high))
            factors = (1, 2, 5) if self.high < 100 * self.low else (1,)
            values = [f * 10.0**power for power in range(first, last + 1) for f in factors]
            values = [value for value in values if self.low <= value <= self.high]
        else:
            values = [v for v in ticks(self.low, self.high, 6) if not (self.whole and v % 1)]
        return [(float(self.place(value)), _short(value)) for value in values]


def ticks(low: float, high: float, most: int) -> list[float]:
    if not high > low:
        return []
    power = 10 ** math.floor(math.log10((high - low) / most))
    step = next(f * power for f in (1, 2, 5, 10, 20) if (high - low) / (f * power) <= most)
    return [n * step for n in range(math.ceil(low / step), math.floor(high / step) + 1)]


def chart(x: Axis, y: Axis, shapes: str, description: str, notes: str = "") -> str:
    """`shapes` is SVG, with y running downwards; `notes` is HTML to lay over it."""
    across, up = x.marks(), y.marks()
    grid = "".join(f"M{at:.1f} 0V{SIDE}" for at, _ in across)
    grid += "".join(f"M0 {SIDE - at:.1f}H{SIDE}" for at, _ in up)
    labels = "".join(f'<b class="x" style="left:{percent(at)}">{s}</b>' for at, s in across)
    labels += "".join(f'<b class="y" style="bottom:{percent(at)}">{s}</b>' for at, s in up)
    return (
        f'<div class="chart"><p>{y.title}</p><div class="plot">'
        f'<svg {CANVAS} role="img" aria-label="{description}"><path class="grid" d="{grid}"/>'
        f'{shapes}</svg>{labels}{notes}</div><p class="x-title">{x.title}</p></div>'
    )


def percent(place: float) -> str:
    return f"{100 * place / SIDE:.1f}%"


def columns(edges: np.ndarray, heights: np.ndarray, kind: str) -> str:
    """Column i stands between edges i and i + 1; one whose height is NaN is left out."""
    if np.isnan(heights).all():
        return ""
    tops = SIDE - np.nan_to_num(heights)
    steps = zip(tops.tolist(), edges[1:].tolist(), strict=True)
    outline = "".join([f"V{top:.0f}H{right:.1f}" for top, right in steps])
    return f'<path class="{kind}" d="M{edges[0]:.1f} {SIDE}{outline}V{SIDE}z"/>'


def curve(xs: np.ndarray, heights: np.ndarray) -> str:
    """Path data through the points; a lone point shows as a dot."""
    points = np.column_stack([xs, SIDE - heights]).round().astype(int).ravel().tolist()
    return "M" + " ".join(map(str, points)) + "h0"


def _short(value: float) -> str:
    for unit, suffix in (1e6, "M"), (1e3, "k"):
        if abs(value) >= max(unit, 1e4):
            return f"{value / unit:g}{suffix}"
    return f"{value:g}"
