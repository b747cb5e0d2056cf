"""The panels on time: latency line by line, its distribution, and the parts that it is made of."""

import math

import numpy as np
from rich.style import Style

from deadlines import Latency, LineCounts
from streamer.dashboard import styled_text
from streamer.dashboard.state import State, window_s
from streamer.dashboard.styled_text import (
    ALARM,
    BAD,
    BOLD,
    FAINT,
    GOOD,
    PLAIN,
    RISING,
    Row,
    View,
    text,
)
from streamer.dashboard.verdict import duration, verdict_of

_AXIS = 8  # columns for the labels of the timeline
_BELOW, _ABOVE = 64, 8  # the histogram reaches at least these factors from the deadline


def draw_timeline(state: State, _: View, width: int, height: int) -> list[Row]:
    """Linear up to the deadline, and logarithmic above it, where a queue may grow for ever."""
    scene, columns = state.scene, width - _AXIS
    if scene is None or not len(state.latencies_ms) or height < 4 or columns < 1:
        return [styled_text.title("Latency", width)]
    deadline = scene.progress.line_deadline_ms
    typical, worst, has_lines = _by_column(state, window_s(scene) / columns, columns)
    top = styled_text.round_up(max(2 * deadline, np.nan_to_num(worst).max()))
    above = max(1, (height - 2) // 3)
    below = height - 2 - above

    def level(ms: np.ndarray) -> list[float]:
        beyond = np.log(np.maximum(ms, deadline) / deadline) / math.log(top / deadline)
        return np.where(ms > deadline, below + 1 + above * beyond, below * ms / deadline).tolist()

    levels = list(zip(level(typical), level(worst), strict=True))
    labels = {below + above: _brief(top), below: _brief(deadline), 0: "0"}
    if below >= 5 and below % 2:
        labels[below // 2] = _brief(deadline / 2)
    span = _brief(1e3 * window_s(scene))
    key = text("▆", GOOD), text(" median ", FAINT), text("•"), text(" worst", FAINT)
    rows = [styled_text.title(f"Latency, last {span}", width, *key)]
    for y in reversed(range(height - 1)):
        empty = "╌" if y == below else " ", FAINT
        cells = [
            _timeline_cell(y, below, *pair) if is_filled else empty
            for pair, is_filled in zip(levels, has_lines, strict=True)
        ]
        label = text(f"{labels.get(y, ''):>{_AXIS - 1}} ", BOLD if y == below else FAINT)
        rows.append([label, *styled_text.runs(cells)])
    return rows


def _by_column(state: State, column_s: float, columns: int) -> tuple[np.ndarray, ...]:
    """Medians and maxima, NaN without results, and whether any line came. The last is now.

    Columns are fixed on the clock, so a line keeps its company as the chart moves on.
    """
    places = columns - 1 + (state.line_times // column_s - state.now // column_s).astype(int)
    has_lines = np.bincount(places.clip(0), minlength=columns)[:columns] > 0
    typical, worst = np.full((2, columns), np.nan)
    has_result = np.isfinite(state.latencies_ms)
    for place in np.flatnonzero(has_lines):
        if len(latencies := np.sort(state.latencies_ms[has_result & (places.clip(0) == place)])):
            typical[place] = latencies[(len(latencies) - 1) // 2]
            worst[place] = latencies[-1]
    return typical, worst, has_lines


def _timeline_cell(y: int, deadline_y: int, typical: float, worst: float) -> tuple[str, Style]:
    if y == deadline_y and not typical <= y:
        return "╌", BAD if math.isnan(typical) else styled_text.CUT_OUT
    if math.isnan(typical):
        return "░", BAD  # skipped
    eighths = min(max(round(8 * (typical - y)), y == 0), 8)
    if eighths:
        return RISING[eighths], BAD if typical > deadline_y else GOOD
    if y < worst <= y + 1:
        return "•", BAD if worst > deadline_y else PLAIN
    return "╌" if y == deadline_y else " ", FAINT


def _brief(ms: float) -> str:
    value, unit = (ms, "ms") if ms < 1e3 else (ms / 1e3, "s")
    return f"{value:.{2 if value < 10 else 3}g} {unit}" if value < 1e3 else duration(ms)


def draw_distribution(state: State, _: View, width: int, height: int) -> list[Row]:
    """The figures are those of the timeline's lines; once a scene is written, its report's."""
    outcome, scene = state.outcome, state.scene
    known = np.sort(state.latencies_ms[np.isfinite(state.latencies_ms)])
    if outcome is not None and outcome.report is not None:
        report = outcome.report
        name, deadline, queue = "Whole scene", report.line_deadline_ms, 0
        latency, lines = report.latency_ms, report.lines
    elif scene is not None:
        name, deadline, queue = "Distribution", scene.progress.line_deadline_ms, scene.queue
        latency, lines = Latency.of_sorted(known / 1e3), scene.progress.lines
    else:
        return [styled_text.title("Distribution", width)]
    histogram = _histogram(known, deadline, width, height - 3)
    return [
        styled_text.title(name, width),
        _percentiles(latency, deadline),
        _counts(lines, queue),
        *histogram,
    ]


def _figure(label: str, value: str, alarming: bool) -> Row:
    return [text(f"{label} ", FAINT), text(f"{value}  ", ALARM if alarming else BOLD)]


def _percentiles(latency: Latency, deadline: float) -> Row:
    row: Row = []
    for label, ms in ("p50", latency.p50), ("p99", latency.p99), ("max", latency.max):
        row += _figure(label, "-" if ms is None else duration(ms), (ms or 0) > deadline)
    return row


def _counts(lines: LineCounts, queue: int) -> Row:
    row = _figure("late", str(lines.late), False) + _figure("lost", str(lines.lost), lines.lost > 0)
    row += _figure("queue", str(queue), queue > 1)
    return row + (_figure("skipped", str(lines.skipped), True) if lines.skipped else [])


def _histogram(latencies: np.ndarray, deadline: float, width: int, height: int) -> list[Row]:
    """Of sorted latencies. Both axes are compressed, or the few late lines would not show."""
    if not len(latencies) or height < 2:
        return []
    top = max(_ABOVE * deadline, latencies[-1])
    top = styled_text.round_up(min(top, _BELOW**2 * deadline))
    quickest = max(latencies[len(latencies) // 100], 1e-3)
    least = min(deadline / _BELOW, 10 ** math.floor(math.log10(quickest)))
    per_e = width / math.log(top / least)
    edge = round(per_e * math.log(deadline / least))  # the first column of late lines
    places = edge - 1 + np.ceil(per_e * np.log(np.maximum(latencies, 1e-6) / deadline))
    counts = np.bincount(places.clip(0, width - 1).astype(int), minlength=width)
    eighths = np.ceil(8 * (height - 1) * np.sqrt(counts / counts.max())).astype(int)
    rows = []
    for y in reversed(range(height - 1)):
        cells = "".join(RISING[n] for n in (eighths - 8 * y).clip(0, 8))
        rows.append([text(cells[:edge], GOOD), text(cells[edge:], BAD)])
    mark, low, high = f"{_brief(deadline)} ┘", _brief(least), _brief(top)
    low = low if len(low) + len(mark) < edge else ""
    axis = [text(low.ljust(edge - len(mark)), FAINT), text(mark, BOLD)]
    return [*rows, [*axis, text(high.rjust(width - edge), FAINT)]]


def draw_costs(state: State, _: View, width: int, height: int) -> list[Row]:
    """The largest that fit, in the report's order. A bar is the step's share of them all."""
    costs = state.costs_a_line
    total = sum(cost.total_ms for cost in costs)
    rows = [styled_text.title("Cost of a line", width, text(duration(total), FAINT))]
    shown = sorted(costs, key=lambda cost: -cost.total_ms)[: height - 1]
    label = min(styled_text.widest(cost.label for cost in shown), width // 2)
    for cost in costs:
        if cost in shown:
            figure = text(f"{styled_text.padded(cost.label, label)}{duration(cost.total_ms):>8} ")
            bar = styled_text.bar(cost.total_ms / total, max(width - label - 9, 1), GOOD)
            rows.append([figure, *bar])
    return rows


def parts_of(state: State) -> dict[str, float]:
    outcome = state.outcome
    return outcome.report.parts_ms if outcome and outcome.report else state.parts_ms


def draw_parts(state: State, _: View, width: int, height: int) -> list[Row]:
    parts, culprit = parts_of(state), verdict_of(state).culprit
    if not parts:
        return [styled_text.title("Parts of latency", width)]
    # A long queue runs over the scale, so that the stages beside it can still be compared.
    scale = styled_text.round_up(max(parts.values()))
    if state.scene is not None:
        scale = min(scale, state.scene.progress.line_deadline_ms)
    ranked = sorted(parts, key=lambda name: (name != culprit, -parts[name]))
    label = min(max(map(len, parts)), width // 2)
    rows = [styled_text.title("Parts of latency", width, text(f"bar: {_brief(scale)}", FAINT))]
    for name, ms in parts.items():
        if name in ranked[: height - 1]:
            style = ALARM if name == culprit else PLAIN
            over = FAINT if culprit else BAD
            colour = BAD if name == culprit else over if ms > scale else GOOD
            figure = text(f"{styled_text.padded(name, label)}{duration(ms):>8} ", style)
            mark = text(" ◀" if name == culprit else "", ALARM)
            rows.append(
                [figure, *styled_text.bar(ms / scale, max(width - label - 11, 1), colour), mark]
            )
    return rows
