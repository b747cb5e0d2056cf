"""A scene at its own pace, beside the floor and beside a processor that does nothing."""

import time
from collections.abc import Callable, Iterable
from dataclasses import asdict
from statistics import median
from typing import Any

import numpy as np

from deadlines import SceneTimer
from deadlines.costs import FINAL, LIVE, rows_of
from sensor_sim import Pacer
from streamer.bench.workload import LOOPBACK, Workload
from streamer.errors import StreamerError
from streamer.job.pipeline import USUAL_COUNT
from streamer.runtime.child_process import child
from streamer.wire import Line, Receiver, SceneEnded
from streamer.wire.sender import usable_endpoint

MEMORY_SCENES = 4
PERCENTILES = ("p50", "p95", "p99", "max")


def measure(
    workload: Workload, pixels: np.ndarray, period_s: float, rounds: int, say: Callable[[str], None]
) -> dict[str, Any]:
    """Medians over rounds in which the three take turns, so that all meet the same noise.

    pixels is the workload's scene, (lines, samples, bands).
    """
    reports = []
    floors = []
    unpaced = []
    idle = []
    for number in range(1, rounds + 1):
        say(f"round {number} of {rounds} at its own pace")
        reports += workload.stream()
        count = _count(reports[-1])
        floors.append(1e3 * floor_seconds(pixels, count, period_s))
        unpaced.append(floor_seconds(pixels, count, None))
        idle.append(_idle_latency(workload, period_s))
    ratios = [report["busy_ms"] / floor for report, floor in zip(reports, floors, strict=True)]
    say(f"{MEMORY_SCENES} scenes in a row, for their memory")
    return {
        "scene": reports[0]["scene"],
        **reports[0]["shape"],
        "endmembers": count,
        "line_period_ms": 1e3 * period_s,
        "floor_ms": median(floors),
        "floor_lines_per_s": len(pixels) / median(unpaced),
        "busy_over_floor": median(ratios),
        **_medians(reports, ("budget_ms", "busy_ms", "cpu_ms", "tail_ms", "max_line_rate")),
        "costs_ms": _median_costs(reports),
        "methods": reports[0]["methods"],
        "latency_ms": _medians([report["latency_ms"] for report in reports], PERCENTILES),
        "idle_latency_ms": _medians(idle, PERCENTILES),
        "verdicts": [report["verdict"] for report in reports],
        "raw_scene_mb": pixels.nbytes / 1e6,
        "peak_memory_mb": [each["memory_mb"]["peak"] for each in workload.stream(MEMORY_SCENES)],
    }


def floor_seconds(lines: Iterable[np.ndarray], endmembers: int, period_s: float | None) -> float:
    """The floor F: what the least NumPy version of the live stages costs on one thread.

    It casts each line (samples, bands) and computes x.T @ x and x @ W, paced or not.
    """
    pacer = None if period_s is None else Pacer(period_s)
    weights = None
    total = 0.0
    for row, line in enumerate(lines):
        if weights is None:
            weights = np.ones((line.shape[1], 2 * endmembers), np.float32)
        if pacer:
            pacer.wait(row)
        start = time.perf_counter()
        pixels = line.astype(np.float32)
        np.matmul(pixels.T, pixels)
        np.matmul(pixels, weights)
        total += time.perf_counter() - start
    return total


def _count(report: dict[str, Any]) -> int:
    """p. A report without a product lists no endmembers, and then a count of "auto" is unknown."""
    asked = report["options"]["endmembers"]
    return len(report["endmembers"]) or (asked if isinstance(asked, int) else USUAL_COUNT)


def _idle_latency(workload: Workload, period_s: float) -> dict[str, float]:
    """What the simulator, the wire and this host cost before any work is done."""
    endpoint = usable_endpoint(LOOPBACK)
    timer = SceneTimer(period_s)
    sensor = ["simulate", "--wait", "--quiet", f"--bind={endpoint}", *workload.reading]
    with child([*sensor, "--", workload.scene]) as simulator, Receiver(endpoint) as receiver:
        while simulator.poll() is None:
            for event in receiver.poll(0.25):
                now = time.monotonic()
                if isinstance(event, Line):
                    timer.line(event.row, event.scheduled, event.sent, event.received, now, now, {})
                elif isinstance(event, SceneEnded):
                    receiver.acknowledge(event.scene_id)
                    return asdict(timer.finish(event.lines, now).latency_ms)
    raise StreamerError(f"The simulator ended early, with code {simulator.returncode}.")


def _medians(rows: list[dict[str, Any]], keys: tuple[str, ...]) -> dict[str, float]:
    return {key: median(row[key] or 0 for row in rows) for key in keys}


def _median_costs(reports: list[dict[str, Any]]) -> dict[str, dict[str, float]]:
    costs = [report["costs_ms"] for report in reports]
    steps = [step for step in costs[0] if all(step in each for each in costs)]
    return {step: _medians([each[step] for each in costs], (LIVE, FINAL)) for step in steps}


def render(figures: list[dict[str, Any]]) -> str:
    """A table for people, with a column for each scene."""

    def latencies(key: str) -> list[str]:
        return [" / ".join(f"{each[key][name]:.2f}" for name in PERCENTILES) for each in figures]

    def column(template: str) -> list[str]:
        return [template.format(**each) for each in figures]

    costs: dict[str, list[str]] = {}
    for place, each in enumerate(figures):
        for cost in rows_of(each["costs_ms"], each["methods"]):
            cells = costs.setdefault(cost.label, [""] * len(figures))
            cells[place] = f"{cost.live_ms:.0f} live + {cost.final_ms:.0f} final"
    rows = {
        "": column("{scene}"),
        "samples x bands, p": column("{samples} x {bands}, {endmembers}"),
        "verdicts": [", ".join(each["verdicts"]) for each in figures],
        "floor F": column("{floor_ms:.0f} ms"),
        "busy": column("{busy_ms:.0f} ms = {busy_over_floor:.2f} F"),
        **{f"  {label}": cells for label, cells in costs.items()},
        "CPU time": column("{cpu_ms:.0f} ms"),
        "tail": column("{tail_ms:.0f} ms of {budget_ms:.0f}"),
        "line period": column("{line_period_ms:.2f} ms"),
        "latency p50/p95/p99/max": latencies("latency_ms"),
        "  of an idle processor": latencies("idle_latency_ms"),
        "raw scene": column("{raw_scene_mb:.0f} MB"),
        "peak MB, scene by scene": [
            ", ".join(f"{peak:.0f}" for peak in each["peak_memory_mb"]) for each in figures
        ],
        "on time, estimated": column("{max_line_rate:.0f} lines/s"),
        "unpaced F would allow": column("{floor_lines_per_s:.0f} lines/s"),
    }
    if "sustained_lines_per_s" in figures[0]:
        rows["sustained, even if late"] = column("{sustained_lines_per_s:.0f} lines/s")
        rows["  over AVIRIS, over F"] = column(
            "{sustained_over_aviris:.1f}, {sustained_over_floor:.2f}"
        )
    return "\n".join(
        (f"{label:<25}" + "".join(f"{cell:<30}" for cell in cells)).rstrip()
        for label, cells in rows.items()
    )
