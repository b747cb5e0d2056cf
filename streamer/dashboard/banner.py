"""The top of the screen: the verdict in large letters, and how far the scene has got."""

import textwrap

from rich.style import Style

from deadlines import DeadlineReport, printable
from deadlines.parts import WAITS
from streamer.dashboard.state import State, WatchedScene
from streamer.dashboard.styled_text import (
    ALARM,
    BAD,
    BOLD,
    FAINT,
    GOOD,
    MOODS,
    PLAIN,
    Row,
    View,
    abridged,
    bar,
    text,
)
from streamer.dashboard.verdict import duration, verdict_of

_LETTERS = {
    " ": (" ", " ", " "),
    "A": ("▄▀▄", "█▀█", "▀ ▀"),
    "B": ("█▀▄", "█▀▄", "▀▀ "),
    "D": ("█▀▄", "█ █", "▀▀ "),
    "E": ("█▀▀", "█▀▀", "▀▀▀"),
    "F": ("█▀▀", "█▀▀", "▀  "),
    "G": ("▄▀▀▀", "█ ▀█", " ▀▀ "),
    "H": ("█ █", "█▀█", "▀ ▀"),
    "I": ("█", "█", "▀"),
    "L": ("█  ", "█  ", "▀▀▀"),
    "M": ("█▄ ▄█", "█ ▀ █", "▀   ▀"),
    "N": ("█▄ █", "█ ▀█", "▀  ▀"),
    "O": ("█▀█", "█ █", "▀▀▀"),
    "R": ("█▀▄", "█▀▄", "▀ ▀"),
    "S": ("█▀▀", "▀▀█", "▀▀▀"),
    "T": ("▀█▀", " █ ", " ▀ "),
    "W": ("█   █", "█▄▀▄█", "▀   ▀"),
    "Y": ("█ █", "▀█▀", " ▀ "),
}
_WORD_WIDTH = 29
_LARGE_FROM = 76  # columns
_FIGURES_WIDTH, _LONGEST_GAUGE = 30, 76


def draw_banner(state: State, _: View, width: int, height: int) -> list[Row]:
    verdict = verdict_of(state)
    style, indent = MOODS[verdict.mood], _WORD_WIDTH if width >= _LARGE_FROM else 0
    rows = _facts(state, width - indent)
    for y, row in enumerate(rows if indent else ()):
        letters = " ".join(_LETTERS[letter][y] for letter in verdict.word)
        row.insert(0, text(letters.ljust(indent), style))
    lead = "" if indent else f"{verdict.word}  "
    lines = textwrap.wrap(
        lead + printable(verdict.sentence), width, max_lines=max(height - 3, 1), placeholder=" …"
    )
    ink = ALARM if verdict.mood == "bad" else PLAIN
    rows.append([text(lead, style + BOLD), text(lines[0][len(lead) :], ink)])
    return rows + [[text(line, ink)] for line in lines[1:]]


def draw_processors(states: list[State], shown: State, width: int) -> list[Row]:
    """A row for each. `▶` marks the one that the rest of the screen is about."""
    rows = []
    for state in states:
        verdict = verdict_of(state)
        about = [state.endpoint or ""]
        if (scene := state.scene) is not None:
            lines = scene.progress.lines
            about += scene.name, f"late {lines.late}", f"lost {lines.lost}"
        mark, key = ("▶ ", "") if state is shown else ("  ", "  (n)")
        word = text(f"{verdict.word:<8}", MOODS[verdict.mood] + BOLD)
        rest = abridged(" · ".join(about), max(width - len(key) - 10, 1))
        rows.append([text(mark, BOLD), word, text(rest), text(key, FAINT)])
    return rows


def _facts(state: State, width: int) -> list[Row]:
    outcome, scene = state.outcome, state.scene
    back_end = f"{state.backend} back end" if state.backend else ""
    if outcome is not None:
        gauges = _final_gauges(outcome.report, width) if outcome.report else [[], []]
        return [_heading(outcome.title, [back_end], width), *gauges]
    if scene is None:
        return [_heading("hsi-streamer", [back_end], width), [], []]
    _, samples, bands = scene.shape
    details = [
        back_end,
        f"{1e3 / scene.period_ms:.4g} lines/s",
        f"{samples} samples x {bands} bands",
    ]
    moving = state.streaming and not state.absence
    return [_heading(scene.name, details, width), *_live_gauges(scene, moving, width)]


def _heading(name: str, details: list[str], width: int) -> Row:
    """The first detail always has room, and the others as far as they fit."""
    tail = f" · {details[0]}" if details[0] else ""
    heading = text(abridged(name, width - len(tail)), BOLD)
    for detail in details[1:]:
        if heading.cell_length + len(tail) + len(detail) + 3 > width:
            break
        tail += f" · {detail}"
    return [heading, text(tail, FAINT)]


def _live_gauges(scene: WatchedScene, moving: bool, width: int) -> list[Row]:
    progress, lines = scene.progress, scene.progress.lines
    if scene.shape[0] is None:
        count, share = f"{lines.received} so far", 0.0
    else:
        count, share = f"{lines.received} of {lines.expected}", lines.received / lines.expected
        if moving:
            count += f", ends in {_time_left(scene)}"
    budget = progress.budget_ms or 1.0
    used, projected = progress.busy_ms / budget, progress.projected_busy_ms / budget
    spent = f"{used:.0%} used, heading for {projected:.0%}" if moving else f"{used:.0%} used"
    return [
        _gauge("lines", share, BAD if lines.lost else GOOD, count, width),
        _gauge("budget", used, BAD if projected > 1 else GOOD, spent, width),
    ]


def _time_left(scene: WatchedScene) -> str:
    """Until the last line is unmixed: at the sensor's pace, or at ours if that is slower."""
    progress, lines = scene.progress, scene.progress.lines
    to_come = lines.expected - lines.received - lines.lost
    work_ms = sum(ms for name, ms in progress.parts_ms.items() if name not in WAITS)
    left_ms = max((to_come - scene.queue) * scene.period_ms, to_come * work_ms)
    return duration(left_ms) if left_ms >= 1e3 else f"{left_ms / 1e3:.1f} s"


def _final_gauges(report: DeadlineReport, width: int) -> list[Row]:
    lines, used = report.lines, report.busy_ms / (report.budget_ms or 1.0)
    count = f"{lines.received} of {lines.expected}, tail {report.tail_ms:.0f} ms"
    spent = f"{used:.0%}: busy {report.busy_ms:.0f} of {report.budget_ms:.0f} ms"
    share = lines.received / max(lines.expected, 1)
    return [
        _gauge("lines", share, BAD if lines.lost else GOOD, count, width),
        _gauge("budget", used, BAD if used > 1 else GOOD, spent, width),
    ]


def _gauge(label: str, share: float, style: Style, figures: str, width: int) -> Row:
    track = bar(share, min(max(width - 8 - _FIGURES_WIDTH, 4), _LONGEST_GAUGE), style)
    return [text(f"{label:<7}", FAINT), *track, text(f" {figures}")]
