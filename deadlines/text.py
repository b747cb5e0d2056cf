"""A report as plain text for a terminal of 80 columns."""

import textwrap
from typing import NamedTuple

from deadlines.costs import Cost, largest
from deadlines.parts import WAITS
from deadlines.plain_text import printable
from deadlines.report import DeadlineReport, Progress, describe_rows

RANGES_LISTED = 20
_WIDTH = 79
_LABEL = 17
_BAR = 20
_LONGEST_METHOD = 26  # so that a row of costs fits


def render(report: DeadlineReport, title: str, advice: str = "") -> str:
    """The verdict, what each step cost, the four criteria and the latency. No final newline.

    `advice` follows the explanation, for a caller who knows what the options are.
    """
    heading = _wrapped(f"{title}: deadline {report.verdict.upper()}", "", "  ")
    explanation = _wrapped(report.explanation, "  ", "  ") + _wrapped(advice, "  ", "  ")
    further = [line for label, text in notes(report) for line in labelled(label, text)]
    costs = cost_table(report.costs()) + _wrapped(room(report), "  ", "  ")
    blocks = (heading + explanation, costs, _criteria(report), _latency(report), further)
    return "\n\n".join("\n".join(block) for block in blocks if block)


def render_progress(progress: Progress, title: str) -> str:
    """One line for a log or a pipe."""
    lines, latency = progress.lines, progress.latency_ms
    percentiles = "" if latency.p50 is None else f"p50 {latency.p50:.1f} p99 {latency.p99:.1f} ms, "
    return (
        f"{printable(title)} {lines.received}/{lines.expected}: {percentiles}{lines.late} late, "
        f"busy {progress.busy_ms:.0f}/{progress.budget_ms:.0f} ms, "
        f"{'on time' if progress.verdict == 'met' else 'BEHIND'}"
    )


def cost_table(costs: list[Cost], has_live: bool = True) -> list[str]:
    """Each step's milliseconds over the whole scene. Without has_live, only the final column."""
    if not costs:
        return []
    live, final = sum(x.live_ms for x in costs), sum(x.final_ms for x in costs)
    width = min(max(_LABEL, *(len(printable(x.label)) + 1 for x in costs)), _LONGEST_METHOD)

    def row(label: str, *cells: str, bar: str = "") -> str:
        figures = "".join(f"{cell:>8}" for cell in (cells if has_live else cells[1:2]))
        return f"  {printable(label)[:width]:<{width}}{figures}  {bar}".rstrip()

    lines = [row("cost, ms", "live", "final", "both")]
    for cost in *costs, Cost("", "all", live, final):
        cells = (cost_cell(ms) for ms in (cost.live_ms, cost.final_ms, cost.total_ms))
        share = _share(cost.total_ms, live + final)
        lines.append(row(cost.label, *cells, bar=f"{_bar(share)} {share:4.0%}" * bool(cost.step)))
    return lines


def cost_cell(ms: float) -> str:
    return f"{ms:.{int(ms < 1000)}f}" if ms else "-"


def room(report: DeadlineReport) -> str:
    """A sentence on the line rate that the computer could take; empty if that is not known."""
    rate = report.max_line_rate
    cost = largest(report.costs())
    if rate is None or cost is None:
        return ""
    times = _rough(rate * report.line_period_ms / 1e3)
    could = f"could take about {times} times this line rate"
    if not rate:
        could = "would miss this line deadline at any rate"
    return (
        f"This computer {could}; {cost.label} is the largest cost. That is an estimate, of "
        f"{_rough(rate)} lines a second, from this scene's own times."
    )


def _rough(value: float) -> str:
    return f"{float(f'{value:.2g}'):,.10g}"


class Criterion(NamedTuple):
    name: str
    value: str
    limit: str
    share: float  # of the limit
    fails: bool


def criteria(report: DeadlineReport) -> list[Criterion]:
    """The four grounds of the verdict, in words."""
    lines, failures, budget = report.lines, report.failures(), report.budget_ms
    allowed = report.max_late * lines.expected
    of_budget = f"of {budget:.0f} ms"
    rows = (
        ("busy", f"{report.busy_ms:.0f} ms", of_budget, report.busy_ms, budget),
        ("tail", f"{report.tail_ms:.0f} ms", of_budget, report.tail_ms, budget),
        ("late", _lines(lines.late), f"of {int(allowed + 1e-9)} allowed", lines.late, allowed),
        ("lost", _lines(lines.lost), f"of {lines.expected} expected", lines.lost, lines.expected),
    )
    return [
        Criterion(name, value, limit, _share(used, whole), name in failures)
        for name, value, limit, used, whole in rows
    ]


def _criteria(report: DeadlineReport) -> list[str]:
    return [
        f"  {name:<{_LABEL}}{value:>12}  {_bar(max(share, fails / _BAR))}  "
        f"{limit:<18} {'FAIL' if fails else 'ok'}"
        for name, value, limit, share, fails in criteria(report)
    ]


def _latency(report: DeadlineReport) -> list[str]:
    latency = report.latency_ms
    figures = {"p50": latency.p50, "p95": latency.p95, "p99": latency.p99, "max": latency.max}
    spread = "  ".join(f"{name} {ms:.2f}" for name, ms in figures.items() if ms is not None)
    if not spread:
        return labelled("latency", "no line had a live result")
    block = labelled("latency, ms", spread)
    block.append("  parts of a line's latency")
    for group in part_groups(report):
        block.append(f"  {group.name:<{_LABEL + 1}}{group.ms:>8.2f} ms  {group.remark}")
        for name, ms in group.parts_ms.items():
            bar = _bar(_share(ms, group.ms))
            block.append(f"    {printable(name)[:16]:<16}{ms:>8.2f} ms  {bar}")
    return block


class PartGroup(NamedTuple):
    name: str
    ms: float
    remark: str
    parts_ms: dict[str, float]


def part_groups(report: DeadlineReport) -> list[PartGroup]:
    """Waiting and working apart: on one scale, a long queue would hide the stage that caused it."""
    waits = {name: ms for name, ms in report.parts_ms.items() if name in WAITS}
    work = {name: ms for name, ms in report.parts_ms.items() if name not in WAITS}
    groups = (
        PartGroup("waiting", sum(waits.values()), "on average", waits),
        PartGroup("working", sum(work.values()), "on average, until its result", work),
    )
    return [group for group in groups if group.parts_ms]


def notes(report: DeadlineReport, most_ranges: int = RANGES_LISTED) -> list[tuple[str, str]]:
    """The labels and texts of those further facts that apply to this scene."""
    lines, offset = report.lines, report.clock_offset_ms
    source = "estimated" if report.clock_offset_estimated else "known"
    facts = (
        ("line period", report.line_period_ms, f"{report.line_period_ms:g} ms"),
        ("line deadline", True, f"{report.line_deadline_ms:g} ms"),
        ("CPU time", report.cpu_ms, f"{report.cpu_ms:.0f} ms"),
        ("on the GPU", report.device_ms, f"{_durations(report.device_ms)}, by stream, live"),
        ("phases", report.phases_ms, _durations(report.phases_ms)),
        ("held up", report.held_up_ms, _durations(report.held_up_ms)),
        ("wait for the end", report.end_wait_ms >= 1, f"{report.end_wait_ms:.0f} ms, not in tail"),
        ("lost", report.lost_rows, describe_rows(report.lost_rows, most_ranges, lines.lost)),
        ("skipped", lines.skipped, f"{_lines(lines.skipped)} had no live result (counted late)"),
        ("replayed", lines.replayed, f"{_lines(lines.replayed)}, timed from acquisition"),
        (
            "window delay",
            report.window_delay_ms,
            f"{report.window_delay_ms:.1f} ms, apart from latency",
        ),
        ("clock offset", offset or report.clock_offset_estimated, f"{offset:+.3f} ms, {source}"),
    )
    return [(label, text) for label, applies, text in facts if applies]


def _durations(times_ms: dict[str, float]) -> str:
    return ", ".join(f"{name} {ms:.0f} ms" for name, ms in times_ms.items())


def _lines(count: int) -> str:
    return f"{count} line{'' if count == 1 else 's'}"


def _share(value: float, whole: float) -> float:
    return value / whole if whole > 0 else float(value > 0)


def _bar(share: float) -> str:
    filled = round(_BAR * min(1.0, max(0.0, share)))
    return "#" * filled + "." * (_BAR - filled)


def labelled(label: str, text: str) -> list[str]:
    """The text beside its label, wrapped to the report's columns."""
    return _wrapped(text, f"  {printable(label) + ' ':<{_LABEL}}", " " * (2 + _LABEL))


def _wrapped(text: str, first: str, rest: str) -> list[str]:
    return textwrap.wrap(
        printable(text),
        _WIDTH,
        initial_indent=first,
        subsequent_indent=rest,
        break_on_hyphens=False,
    )
