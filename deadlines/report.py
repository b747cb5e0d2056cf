"""What is known of a scene's timing, while it runs and afterwards. Times are in milliseconds."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any, Literal

from deadlines.errors import DeadlineError
from deadlines.parsing import parse

if TYPE_CHECKING:
    from deadlines.timings import LineTimings

Verdict = Literal["met", "missed"]

SENSOR, TRANSPORT, QUEUE, OTHER = "sensor lateness", "transport", "queue", "other"
WAITS = (SENSOR, TRANSPORT, QUEUE)

SHORTEST_LINE_DEADLINE_S = 8.3e-3
DEFAULT_MAX_LATE = 0.05
ROUNDING_S = 1e-9  # a line exactly on its deadline is not late, however the subtraction rounds
CHEAPER_OPTIONS = "cheaper options"  # an explanation has these words if it blames the work itself


def to_ms(seconds: float) -> float:
    """Milliseconds, to the microsecond. Verdicts use these, so they agree with what is printed."""
    return round(1e3 * float(seconds), 3)


def all_to_ms(seconds: Mapping[str, float]) -> dict[str, float]:
    return {name: to_ms(value) for name, value in seconds.items()}


def check_ranges(key: str, ranges: list[list[int]]) -> None:
    if any(len(ends) != 2 for ends in ranges):
        raise DeadlineError(f"The report's {key!r} has an unusable value.")


def describe_rows(ranges: list[list[int]], most: int = 4, total: int = 0) -> str:
    """Such as "rows 3, 10-12"; a long list is cut short. total counts rows not listed too."""
    shown = ["-".join(map(str, dict.fromkeys(ends))) for ends in ranges[:most]]
    noun = "row" if len(shown) == 1 and "-" not in shown[0] else "rows"
    counts = [last - first + 1 for first, last in ranges]
    more = max(total, sum(counts)) - sum(counts[:most])
    return f"{noun} {', '.join(shown)}{f' and {more} more' if more else ''}"


@dataclass(frozen=True)
class Latency:
    """Nearest-rank percentiles over the lines with a live result; None if there were none."""

    p50: float | None
    p99: float | None
    max: float | None
    p95: float | None = None

    @classmethod
    def of(cls, timings: "LineTimings") -> "Latency":
        ordered = timings.latency[~timings.skipped]
        ordered.sort()
        return cls.of_sorted(ordered)

    @classmethod
    def of_sorted(cls, ordered: Any) -> "Latency":
        """From ascending latencies in seconds."""
        if not len(ordered):
            return cls(None, None, None)
        ranks = (-(-percent * len(ordered) // 100) for percent in (50, 99, 100, 95))
        return cls(*(to_ms(ordered[rank - 1]) for rank in ranks))


@dataclass(frozen=True)
class LineCounts:
    expected: int
    received: int
    lost: int
    late: int  # with the skipped ones
    skipped: int = 0
    replayed: int = 0

    def too_many_late(self, max_late: float) -> bool:
        return self.late / max(self.expected, 1) > max_late


@dataclass(frozen=True)
class DeadlineReport:
    """A finished scene's verdict and its grounds. The fields are the keys of its JSON form."""

    verdict: Verdict
    budget_ms: float
    busy_ms: float
    tail_ms: float
    lines: LineCounts
    latency_ms: Latency
    explanation: str = ""  # of a missed verdict: the cause, and what to try
    cpu_ms: float = 0.0
    line_period_ms: float = 0.0
    line_deadline_ms: float = to_ms(SHORTEST_LINE_DEADLINE_S)
    max_late: float = DEFAULT_MAX_LATE
    lost_rows: list[list[int]] = field(default_factory=list)  # [first, last], both lost, 0-based
    parts_ms: dict[str, float] = field(default_factory=dict)  # means; they add up to mean latency
    phases_ms: dict[str, float] = field(default_factory=dict)
    window_delay_ms: float = 0.0
    clock_offset_ms: float = 0.0
    clock_offset_estimated: bool = False

    @property
    def met(self) -> bool:
        return self.verdict == "met"

    def failures(self) -> list[str]:
        """The criteria that do not hold, gravest first: of "lost", "busy", "tail" and "late"."""
        failed = {
            "lost": self.lines.lost > 0,
            "busy": self.busy_ms > self.budget_ms,
            "tail": self.tail_ms > self.budget_ms,
            "late": self.lines.too_many_late(self.max_late),
        }
        return [criterion for criterion, fails in failed.items() if fails]

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, data: Any) -> "DeadlineReport":
        """From `to_json`'s form, or a report.json that contains it: unknown keys are ignored."""
        report = parse(cls, data)
        check_ranges("lost_rows", report.lost_rows)
        return report


@dataclass(frozen=True)
class Progress:
    """A scene in mid-stream. `latency_ms` and `parts_ms` cover the recent lines only."""

    verdict: Verdict  # if the scene goes on as it has so far
    lines: LineCounts  # `lost` counts the gaps up to the highest row, which may yet be filled
    latency_ms: Latency
    parts_ms: dict[str, float]
    line_deadline_ms: float
    budget_ms: float
    busy_ms: float
    projected_busy_ms: float  # the live work scaled to all lines, and named phases so far
    cpu_ms: float

    def to_json(self) -> dict[str, Any]:
        return asdict(self)
