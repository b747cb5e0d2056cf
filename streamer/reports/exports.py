"""Per-line timings for other tools, made piece by piece so that a long scene costs no memory."""

import csv
import io
import json
from collections.abc import Iterator, Sequence
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from deadlines import DeadlineReport, LineTimings, printable
from streamer.formats.text import csv_text

_LINES_AT_A_TIME = 4096
_SHORTEST_STEP_S = 1e-5  # less is only the look at whether there was work


class TimedScene(NamedTuple):
    name: str
    timings: LineTimings
    report: DeadlineReport


def as_csv(scenes: Sequence[TimedScene]) -> Iterator[str]:
    """One table for all the scenes, in which a line's parts add up to its latency."""
    parts = [scene.timings.parts() for scene in scenes]
    names = list(dict.fromkeys(name for each in parts for name in each))
    header = ["scene", "row", "late", "skipped", "replayed", "acquired_ms", "latency_ms"]
    yield _records([header + [csv_text(f"{name.replace(' ', '_')}_ms") for name in names]])
    for (name, timings, report), its_parts in zip(scenes, parts, strict=True):
        late = timings.late(report.line_deadline_ms / 1e3)
        counts = (timings.row, late, timings.skipped, timings.replayed)
        times = [timings.scheduled - _first_acquisition(timings), timings.latency]
        times += [its_parts.get(part, np.zeros(len(timings))) for part in names]
        for piece in _pieces(timings):
            whole = np.column_stack([column[piece] for column in counts]).tolist()
            ms = np.column_stack([1e3 * column[piece] for column in times]).tolist()
            yield _records(
                [csv_text(name), *numbers, *("" if np.isnan(t) else f"{t:z.4f}" for t in durations)]
                for numbers, durations in zip(whole, ms, strict=True)
            )


def as_trace(scenes: Sequence[TimedScene]) -> Iterator[str]:
    """Chrome's trace format: a process for each scene, and a track for each part of latency."""
    yield '{"displayTimeUnit":"ms","traceEvents":['
    separator = "\n"
    for pid, scene in enumerate(scenes, 1):
        for event in chain(_events(scene), _work_between(scene.timings), _final_pass(scene)):
            yield separator + json.dumps({"pid": pid, "tid": pid, **event}, separators=(",", ":"))
            separator = ",\n"
    yield "\n]}\n"


def _events(scene: TimedScene) -> Iterator[dict[str, Any]]:
    timings = scene.timings
    yield {"ph": "M", "name": "process_name", "args": {"name": printable(scene.name)}}
    parts, late = timings.parts(), timings.late(scene.report.line_deadline_ms / 1e3)
    columns = (timings.scheduled - _first_acquisition(timings), timings.latency, *parts.values())
    for piece in _pieces(timings):
        microseconds = np.column_stack([1e6 * column[piece] for column in columns]).tolist()
        lines = zip(timings.row[piece].tolist(), late[piece].tolist(), microseconds, strict=True)
        for row, is_late, (start, latency, *durations) in lines:
            at = {"ts": round(start, 1)}
            if np.isnan(latency):
                yield {"ph": "i", "s": "p", "name": "skipped", **at, "args": {"row": row}}
                continue
            yield {"ph": "C", "name": "latency", **at, "args": {"ms": round(latency / 1e3, 4)}}
            yield from _span("late line" if is_late else "line", row, start, latency)
            for name, duration in zip(parts, durations, strict=True):
                yield from _span(name, row, start, duration)
                start += duration


def _work_between(timings: LineTimings) -> Iterator[dict[str, Any]]:
    """After each line's result. Only the live thread does it, so it never overlaps."""
    done = np.flatnonzero(~timings.skipped)
    ends = timings.finished - _first_acquisition(timings)
    for step, seconds in timings.between.items():
        for index in done[seconds[done] >= _SHORTEST_STEP_S].tolist():
            yield _slice(f"{step}, between lines", ends[index], seconds[index])
        ends = ends + seconds


def _final_pass(scene: TimedScene) -> Iterator[dict[str, Any]]:
    """Its steps, end to end, up to the moment at which the product was on disk."""
    timings, report = scene.timings, scene.report
    if not len(timings):
        return
    costs = {x.step: x.final_ms / 1e3 for x in report.costs() if x.final_ms}
    written = np.ptp(timings.scheduled) + (report.tail_ms + report.end_wait_ms) / 1e3
    start = written - sum(costs.values())
    for step in filter(costs.__contains__, report.costs_ms):
        yield _slice(f"{step}, final pass", start, costs[step])
        start += costs[step]


def _slice(name: str, start_s: float, seconds: float) -> dict[str, Any]:
    start_us, end_us = round(1e6 * start_s, 1), round(1e6 * (start_s + seconds), 1)
    return {
        "ph": "X",
        "cat": "steps",
        "name": name,
        "ts": start_us,
        "dur": round(end_us - start_us, 1),
    }


def _span(name: str, row: int, start_us: float, duration_us: float) -> Iterator[dict[str, Any]]:
    """Asynchronous events, since lines overlap, which a thread's own slices may not."""
    if duration_us >= 0.5:  # less is the rounding of timings.csv
        common = {"cat": name, "name": name, "id2": {"local": hex(row)}}
        yield {"ph": "b", **common, "ts": round(start_us, 1), "args": {"row": row}}
        yield {"ph": "e", **common, "ts": round(start_us + duration_us, 1)}


def _first_acquisition(timings: LineTimings) -> float:
    return float(timings.scheduled.min(initial=np.inf))


def _pieces(timings: LineTimings) -> Iterator[slice]:
    for start in range(0, len(timings), _LINES_AT_A_TIME):
        yield slice(start, start + _LINES_AT_A_TIME)


def _records(rows: Any) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()
