"""Prometheus metrics, served over HTTP."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import product
from urllib.parse import urlsplit

import numpy as np
from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    ProcessCollector,
    start_http_server,
)
from prometheus_client.core import (
    CounterMetricFamily,
    GaugeMetricFamily,
    HistogramMetricFamily,
    Metric,
)

from deadlines.costs import FINAL, LIVE
from deadlines.parts import OTHER
from streamer.errors import InputError
from streamer.processor.costs import STEPS
from streamer.processor.gaps import CAUSES
from streamer.processor.observer import NOTICE_KINDS, LiveStatus, Observer, SceneOutcome, SceneSpan
from streamer.products.event_records import GAP, EventRecord

UPDATE_EVERY_S = 1.0
LATENCY_BUCKETS_S = (0.001, 0.002, 0.004, 0.0083, 0.016, 0.032, 0.064, 0.25, 1.0, 4.0, np.inf)


class _Latencies:
    """A histogram that takes many lines at once, which the library's own cannot."""

    def __init__(self) -> None:
        self._totals = np.zeros(len(LATENCY_BUCKETS_S), np.int64), 0.0

    def observe(self, seconds: np.ndarray) -> None:
        counts, total = self._totals
        within = (seconds[:, None] <= LATENCY_BUCKETS_S).sum(axis=0)
        self._totals = counts + within, total + float(seconds.sum())  # one step, for a scrape

    def collect(self) -> Iterator[HistogramMetricFamily]:
        counts, total = self._totals
        bounds = [*map(str, LATENCY_BUCKETS_S[:-1]), "+Inf"]
        yield HistogramMetricFamily(
            "hsi_line_latency_seconds",
            "From a line's scheduled acquisition to its live result.",
            buckets=list(zip(bounds, counts.tolist(), strict=True)),
            sum_value=total,
        )


class _DroppedEvents:
    def __init__(self, count: Callable[[], int]) -> None:
        self._count = count

    def collect(self) -> Iterator[Metric]:
        count = self._count()
        meaning = "Events that the MQTT broker did not take."
        yield CounterMetricFamily("hsi_mqtt_events_dropped", meaning, count)
        yield GaugeMetricFamily("hsi_mqtt_dropped_events", f"{meaning} The older name.", count)


class Metrics(Observer):
    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self.registry = registry = CollectorRegistry()
        ProcessCollector(registry=registry)
        self._latencies = _Latencies()
        registry.register(self._latencies)  # type: ignore[arg-type]

        def counter(name: str, meaning: str, *labels: str) -> Counter:
            return Counter(f"hsi_{name}", meaning, labels, registry=registry)

        def gauge(name: str, meaning: str, *labels: str) -> Gauge:
            return Gauge(f"hsi_{name}", meaning, labels, registry=registry)

        self._received = counter("lines_received", "Lines that arrived.")
        self._late = counter("lines_late", "Lines past their deadline or without a live result.")
        self._lost = counter("lines_lost", "Lines missing from finished scenes.")
        self._gaps = counter("lines_unexamined", "Lines that lie in gap events.", "cause")
        for cause in CAUSES:
            self._gaps.labels(cause)
        self._dropped = counter("stages_dropped", "Stages that have failed or hung.")
        self._scenes = counter("scenes", "Finished scenes.", "verdict")
        self._notices = [
            counter("notices", "Notices to the operator.", "kind"),
            counter("events", "The older name of hsi_notices_total.", "kind"),
        ]
        self._streaming = gauge("streaming", "1 while a scene's lines arrive.")
        self._on_time = gauge("on_time", "0 while the scene in hand is set to miss its deadline.")
        self._parts = gauge("latency_part_seconds", "Mean over the recent lines.", "part")
        self._used = gauge("budget_used_ratio", "Of the last finished scene.", "by")
        self._steps = counter("step_seconds", "Time spent on each step.", "step", "when")
        self._rate = gauge("max_line_rate", "Lines a second that the last scene could have had.")
        for step, when in product((*STEPS, OTHER), (LIVE, FINAL)):
            self._steps.labels(step, when)
        for verdict in "met", "missed", "failed":
            self._scenes.labels(verdict)
        for notices, kind in product(self._notices, NOTICE_KINDS):
            notices.labels(kind)  # an alert sees no increase in a series that first appears at 1
        self._on_time.set(1)
        self._clock, self._next_update = clock, 0.0
        self._newest = ""  # the key of the span that began last
        # By open span, the lines counted and the late ones: a cut may get one after the next began.
        self._counted: dict[str, tuple[int, int]] = {}
        self._live_ms: dict[str, dict[str, float]] = {}  # and by step, the time counted

    def watch_dropped_events(self, count: Callable[[], int]) -> None:
        self.registry.register(_DroppedEvents(count))  # type: ignore[arg-type]

    def started(self, span: SceneSpan, line_period_s: float) -> None:
        self._newest = span.key
        self._streaming.set(1)
        self._on_time.set(1)

    def tick(self) -> bool:
        return self._clock() >= self._next_update

    def status(self, status: LiveStatus | None) -> None:
        self._next_update = self._clock() + UPDATE_EVERY_S
        if status is None:
            return
        self._count(status)
        self._count_costs(status)
        if status.span.key == self._newest:
            self._streaming.set(not status.last)
            self._on_time.set(status.last or status.progress.verdict == "met")
            for part, ms in status.progress.parts_ms.items():
                self._parts.labels(part).set(ms / 1e3)

    def events(self, records: Sequence[EventRecord]) -> None:
        for record in records:
            if record["state"] == GAP:
                self._gaps.labels(record["name"]).inc(record["last_row"] + 1 - record["first_row"])

    def stage_dropped(self, stage: str) -> None:
        self._dropped.inc()

    def notice(self, kind: str, text: str) -> None:
        for notices in self._notices:
            notices.labels(kind).inc()

    def finished(self, span: SceneSpan, outcome: SceneOutcome) -> None:
        self._lost.inc(outcome.lost)
        if (report := outcome.deadline) is not None:
            self._lost.inc(report.lines.lost)
            for cost in report.costs():
                self._steps.labels(cost.step, FINAL).inc(cost.final_ms / 1e3)
            if report.max_line_rate is not None:
                self._rate.set(report.max_line_rate)
            if report.budget_ms:
                self._used.labels("busy").set(report.busy_ms / report.budget_ms)
                self._used.labels("tail").set(report.tail_ms / report.budget_ms)
        self._scenes.labels(report.verdict if report else "failed").inc()

    def _count_costs(self, status: LiveStatus) -> None:
        counted = self._live_ms.pop(status.span.key, {})
        for step, times in status.progress.costs_ms.items():
            # A step's share of a kernel moves with the model, and a counter may not fall.
            more_ms = max(times[LIVE] - counted.get(step, 0.0), 0.0)
            counted[step] = counted.get(step, 0.0) + more_ms
            self._steps.labels(step, LIVE).inc(more_ms / 1e3)
        if not status.last:
            self._live_ms[status.span.key] = counted

    def _count(self, status: LiveStatus) -> None:
        lines = status.progress.lines
        received, late = self._counted.pop(status.span.key, (0, 0))
        if news := lines.received - received:
            latency = status.timings.latency[-news:]
            self._latencies.observe(latency[~np.isnan(latency)])
            self._received.inc(news)
        self._late.inc(lines.late - late)
        if not status.last:
            self._counted[status.span.key] = lines.received, lines.late


@contextmanager
def serving(metrics: Metrics, address: str) -> Iterator[str]:
    """Serve at HOST:PORT, where port 0 is any free one. Gives the URL."""
    try:
        parts = urlsplit(f"//{address}")
        host, port = parts.hostname, parts.port
    except ValueError:
        host = port = None
    if not host or port is None or parts.netloc != address:
        raise InputError(f"--metrics takes HOST:PORT, such as 127.0.0.1:9577, not {address!r}.")
    try:
        server, _ = start_http_server(port, host, metrics.registry)
    except (OSError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot serve metrics on {address}: {cause}.") from None
    with server:
        try:
            yield f"http://{address.rpartition(':')[0]}:{server.server_port}/metrics"
        finally:
            server.shutdown()
