"""What has happened: finished scenes, notices and objects, the latest first."""

import textwrap
import time

from deadlines import printable
from streamer.dashboard import styled_text
from streamer.dashboard.state import Finished, State
from streamer.dashboard.styled_text import ALARM, BAD, BOLD, FAINT, GOOD, PLAIN, Row, View, text
from streamer.dashboard.verdict import duration
from streamer.telemetry import ROUTINE_EVENTS

_VERDICT_WIDTH = 9
_WRAP_FROM = 6  # rows; with fewer, one notice would push out the others


def draw_scenes(state: State, _: View, width: int, height: int) -> list[Row]:
    totals = ", ".join(f"{count} {verdict}" for verdict, count in state.totals.items() if count)
    rows = [styled_text.title("Scenes", width, *([text(totals, FAINT)] if totals else []))]
    shown = state.finished[::-1][: height - 1]
    name_width = min(styled_text.widest(each.title for each in shown), max(width // 3, 12))
    spare = height - 1 - len(shown)  # rows for saying what went wrong
    for scene in shown:
        mark, style = ("✓", GOOD + BOLD) if scene.verdict == "met" else ("✗", ALARM)
        row = [text(f"{mark} {scene.verdict}".ljust(_VERDICT_WIDTH), style)]
        row.append(
            text(styled_text.padded(styled_text.abridged(scene.title, name_width), name_width))
        )
        for label, value in _figures(scene):
            figure = [text(f"  {label} ", FAINT), text(value)]
            if styled_text.width_of(row + figure) > width:
                break
            row += figure
        why = printable(scene.report.explanation if scene.report else scene.error or "")
        lines = textwrap.wrap(why, max(width - 2, 1))
        rows.append(row)
        if len(lines) <= spare:
            spare -= len(lines)
            rows += [[text(f"  {line}", FAINT)] for line in lines]
    return rows


def _figures(scene: Finished) -> list[tuple[str, str]]:
    if (report := scene.report) is None:
        return []
    p99 = report.latency_ms.p99
    return [
        ("busy", f"{report.busy_ms / (report.budget_ms or 1):4.0%}"),
        ("late", f"{report.lines.late:<3}"),
        ("lost", f"{report.lines.lost:<3}"),
        ("p99", f"{'-' if p99 is None else duration(p99):>7}"),
        ("tail", f"{duration(report.tail_ms):>7}"),
    ]


def draw_notices(state: State, _: View, width: int, height: int) -> list[Row]:
    rows = [styled_text.title("Notices", width)]
    for notice in state.notices[::-1][: height - 1]:
        routine = notice.kind in ROUTINE_EVENTS
        words = notice.text if routine else f"! {notice.text}"
        clock = time.strftime("%H:%M:%S ", time.localtime(notice.time))
        room = max(width - len(clock), 1)
        lines = textwrap.wrap(printable(words), room) if height >= _WRAP_FROM else [words]
        for line in lines:
            rows.append(
                [text(clock, FAINT), text(styled_text.cut(line, room), PLAIN if routine else BAD)]
            )
            clock = " " * len(clock)
    return rows


def draw_objects(state: State, _: View, width: int, height: int) -> list[Row]:
    """The counts of those that have ended, and then the latest. `…` marks one still in view."""
    counts = sorted(state.object_counts.items(), key=lambda pair: -pair[1])
    total = text(f"{sum(state.object_counts.values()):,}", FAINT)
    rows = [styled_text.title("Objects", width, total)]
    tally = printable(", ".join(f"{name} {count:,}" for name, count in counts))
    most = max((height - 1) // 3, 1)
    lines = textwrap.wrap(tally, max(width, 2), max_lines=most, placeholder=" …")
    rows += [[text(line, BOLD)] for line in lines]
    shown = state.objects[::-1][: max(height - len(rows), 0)]
    name_width = min(styled_text.widest(each["name"] for each in shown), width // 3)
    for each in shown:
        last_row = each["last_row"] if each["state"] == "ended" else "…"
        row = [text(styled_text.padded(each["name"], name_width))]
        for label, value in (
            ("columns", f"{each['first_sample']}-{each['last_sample']}".ljust(7)),
            ("rows", f"{each['first_row']}-{last_row}"),
        ):
            figure = [text(f" {label} ", FAINT), text(value)]
            if styled_text.width_of(row + figure) <= width:
                row += figure
        rows.append(row)
    return rows
