"""The page's account of time: the verdict, latency, and where the time went."""

import numpy as np

from deadlines import DeadlineReport, LineTimings
from deadlines.text import criteria, notes, part_groups
from streamer.reports.charts import SIDE, Axis, chart, columns, percent
from streamer.reports.markup import facts, legend, meter, panel, section, text

_MOST_COLUMNS = 700
_BINS = 48
_MOST_LOST_RANGES = 200
_SHORTEST_MS = 0.01  # a logarithmic axis needs a floor, and a clock offset can give less than 0
_MET = "The processor kept up: it lost no line, and stayed within every limit."
_MEANINGS = {
    "busy": "time spent working on the scene",
    "tail": "from the last line to the files on disk",
    "late": "past the line deadline, or skipped",
    "lost": "never arrived",
}


def verdict(deadline: DeadlineReport, advice: str) -> str:
    tiles = "".join(
        f'<div class="panel {"fails" if fails else "holds"}"><div class="head">'
        f'<h3>{name.title()}</h3><span class="mark">{"✕ fails" if fails else "✓ ok"}</span></div>'
        f"<p><strong>{value}</strong> <span>{limit}</span></p>{meter(share)}"
        f"<small>{_MEANINGS[name]}</small></div>"
        for name, value, limit, share, fails in criteria(deadline)
    )
    return (
        f'<div class="verdict {"holds" if deadline.met else "fails"}">'
        f"<h2>Deadline {deadline.verdict}</h2>"
        f"<p>{_MET if deadline.met else text(deadline.explanation)}</p>"
        f"{advice and f'<p><b>{text(advice)}</b></p>'}</div>"
        f'<div class="criteria">{tiles}</div>'
    )


def latency(deadline: DeadlineReport, timings: LineTimings | None) -> str:
    panels = []
    timeline = ""
    if timings is not None and not timings.skipped.all():
        axis = _latency_axis(deadline, timings)
        late = timings.late(deadline.line_deadline_ms / 1e3)
        timeline = _timeline(deadline, timings, late, axis)
        panels.append(_distribution(deadline, timings, late, axis))
    if deadline.parts_ms:
        panels.append(_breakdown(deadline))
    else:
        timeline = "<p>No line had a live result.</p>"
    details = f'<div class="panel wide">{facts(notes(deadline, _MOST_LOST_RANGES))}</div>'
    return section("Latency", f'{timeline}<div class="pair">{"".join(panels)}</div>{details}')


def _latency_axis(deadline: DeadlineReport, timings: LineTimings) -> Axis:
    limit = deadline.line_deadline_ms
    least, most = 1e3 * np.nanmin(timings.latency), 1e3 * np.nanmax(timings.latency)
    low = max(min(least, limit) / 1.6, _SHORTEST_MS)
    return Axis("latency, ms", low, 1.5 * max(most, limit, low), logarithmic=True)


def _timeline(deadline: DeadlineReport, timings: LineTimings, late: np.ndarray, y: Axis) -> str:
    """In a long scene a column stands for several lines, and shows the slowest."""
    lines = max(deadline.lines.expected, int(timings.row.max()) + 1, 1)
    each = -(-lines // _MOST_COLUMNS)
    bounds = np.append(np.arange(0, lines, each), lines)
    x = Axis("line", 0, lines, whole=True)
    edges, column, count = x.place(bounds), timings.row.clip(0) // each, len(bounds) - 1
    slowest = np.full(count, np.nan)
    np.fmax.at(slowest, column, 1e3 * timings.latency)

    def lines_that(chosen: np.ndarray | slice) -> np.ndarray:
        return np.bincount(column[chosen], minlength=count)

    heights, over = y.place(slowest), lines_that(late & ~timings.skipped) > 0
    layers = {
        "lost": np.where(lines_that(slice(None)) < np.diff(bounds), SIDE, np.nan),
        "skipped": np.where(lines_that(timings.skipped) > 0, SIDE, np.nan),
        "on-time": np.where(over, np.nan, heights),
        "late": np.where(over, heights, np.nan),
        "replayed": np.where(lines_that(timings.replayed) > 0, SIDE / 30, np.nan),
    }
    drawn = {kind: columns(edges, tops, kind) for kind, tops in layers.items()}
    limit = float(y.place(deadline.line_deadline_ms))
    shapes = "".join(drawn.values()) + f'<path class="limit" d="M0 {SIDE - limit:.0f}H{SIDE}"/>'
    note = f'<em style="right:4px;bottom:{percent(limit)}">{_limit(deadline)}</em>'
    return panel(
        "Line by line" if each == 1 else f"The slowest of every {each:,} lines",
        chart(x, y, shapes, "The latency of each line against the line deadline", note),
        legend({kind: kind.replace("-", " ") for kind, shape in drawn.items() if shape}),
    )


def _distribution(deadline: DeadlineReport, timings: LineTimings, late: np.ndarray, x: Axis) -> str:
    limit, width = float(x.place(deadline.line_deadline_ms)), SIDE / _BINS
    edges = (np.arange(-1, _BINS + 1) * width + limit % width).clip(0, SIDE)  # one is the deadline
    places = x.place(1e3 * timings.latency)
    counts = {
        kind: np.histogram(places[chosen & ~timings.skipped], edges)[0]
        for kind, chosen in (("on-time", ~late), ("late", late))
    }
    y = Axis("lines", 0, 1.15 * max(each.max() for each in counts.values()), whole=True)
    shapes = "".join(
        # A lone straggler is what one looks for here, so it gets a height that can be seen.
        columns(edges, np.where(each, np.maximum(y.place(each), SIDE / 100), np.nan), kind)
        for kind, each in counts.items()
    )
    shapes += f'<path class="limit" d="M{limit:.0f} 0V{SIDE}"/>'
    side = f"left:{percent(limit)}" if limit < SIDE / 2 else f"right:{percent(SIDE - limit)}"
    note = f'<em style="top:0;{side}">{_limit(deadline)}</em>'
    figures = "".join(
        f"<p><small>{name}</small><strong>{_ms(ms)}</strong></p>"
        for name in ("p50", "p95", "p99", "max")
        if (ms := getattr(deadline.latency_ms, name)) is not None
    )
    plot = chart(x, y, shapes, "How many lines had each latency", note)
    return panel("Distribution", f'<div class="figures">{figures}</div>{plot}')


def _breakdown(deadline: DeadlineReport) -> str:
    rows = ""
    for name, total, remark, parts in part_groups(deadline):
        rows += f'<tr class="group"><th>{name}</th><td>{remark}</td><td>{_ms(total)}</td></tr>'
        rows += "".join(
            f"<tr><th><span>{text(part)}</span></th>"
            f"<td>{meter(ms / total if total > 0 else 0, name)}</td><td>{_ms(ms)}</td></tr>"
            for part, ms in parts.items()
        )
    return panel("The parts of a line's latency", f"<table>{rows}</table>")


def _limit(deadline: DeadlineReport) -> str:
    return f"deadline {deadline.line_deadline_ms:g} ms"


def _ms(value: float) -> str:
    return f"{value:z.{2 if value < 10 else 1 if value < 100 else 0}f} ms"
