"""What each step cost over a scene, live and in the final pass, and what to make of that."""

from collections.abc import Mapping
from typing import NamedTuple

from deadlines.parts import OTHER, to_ms
from deadlines.schema import Number

CostsMs = dict[str, dict[str, Number]]  # by step, and then by LIVE and FINAL
LIVE, FINAL = "live", "final"


class Cost(NamedTuple):
    step: str
    label: str  # the name of the method that ran, or else the step's
    live_ms: float
    final_ms: float

    @property
    def total_ms(self) -> float:
        return self.live_ms + self.final_ms


def costs_in_ms(live_s: Mapping[str, float], final_s: Mapping[str, float]) -> CostsMs:
    """In the order of the live steps, with `other` last."""
    steps = sorted({**live_s, **final_s}, key=lambda step: step == OTHER)
    return {x: {LIVE: to_ms(live_s.get(x, 0)), FINAL: to_ms(final_s.get(x, 0))} for x in steps}


def rows_of(costs_ms: CostsMs, methods: Mapping[str, str]) -> list[Cost]:
    """Those that took any time: first the steps that have a method, and then the rest."""
    rows = []
    for step in {**methods, **costs_ms}:
        times = costs_ms.get(step, {})
        rows.append(Cost(step, methods.get(step, step), times.get(LIVE, 0), times.get(FINAL, 0)))
    return [row for row in rows if row.total_ms]


def largest(rows: list[Cost], live: bool = True, final: bool = True) -> Cost | None:
    """By the live time, the final time or both."""
    return max(rows, key=lambda row: live * row.live_ms + final * row.final_ms, default=None)
