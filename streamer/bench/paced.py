"""A scene at its own pace, beside the floor and beside a processor that does nothing."""

import time
from collections.abc import Callable
from dataclasses import asdict
from statistics import median
from typing import Any

import numpy as np

from deadlines import SceneTimer
from streamer.bench.floor import floor_seconds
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
    reports, floors, unpaced, idle = [], [], [], []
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
        **_medians(reports, ("budget_ms", "busy_ms", "cpu_ms", "tail_ms")),
        "latency_ms": _medians([report["latency_ms"] for report in reports], PERCENTILES),
        "idle_latency_ms": _medians(idle, PERCENTILES),
        "verdicts": [report["verdict"] for report in reports],
        "raw_scene_mb": pixels.nbytes / 1e6,
        "peak_memory_mb": [each["memory_mb"]["peak"] for each in workload.stream(MEMORY_SCENES)],
    }


def _count(report: dict[str, Any]) -> int:
    """p. A report without a product lists no endmembers, and then a count of "auto" is unknown."""
    asked = report["options"]["endmembers"]
    return len(report["endmembers"]) or (asked if isinstance(asked, int) else USUAL_COUNT)


def _idle_latency(workload: Workload, period_s: float) -> dict[str, float]:
    """What the simulator, the wire and this host cost before any work is done."""
    endpoint, timer = usable_endpoint(LOOPBACK), SceneTimer(period_s)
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
    return {key: median(row[key] for row in rows) for key in keys}
