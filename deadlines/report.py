"""What is known of a scene's timing, while it runs and afterwards. Times are in milliseconds."""

from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

from deadlines.costs import Cost, CostsMs, rows_of
from deadlines.parts import to_ms
from deadlines.schema import Count, Flag, Number, RowRange, parse

if TYPE_CHECKING:
    from deadlines.timings import LineTimings

Verdict = Literal["met", "missed"]

SHORTEST_LINE_DEADLINE_S = 8.3e-3
_SHORTEST_LINE_DEADLINE_MS = to_ms(SHORTEST_LINE_DEADLINE_S)
DEFAULT_MAX_LATE = 0.05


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

    p50: Number | None
    p99: Number | None
    max: Number | None
    p95: Number | None = None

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
    expected: Count
    received: Count
    lost: Count
    late: Count  # with the skipped ones
    skipped: Count = 0
    replayed: Count = 0

    def too_many_late(self, max_late: float) -> bool:
        return self.late / max(self.expected, 1) > max_late


@dataclass(frozen=True)
class DeadlineReport:
    """A finished scene's verdict and its grounds. The fields are the keys of its JSON form."""

    verdict: Verdict
    budget_ms: Number
    busy_ms: Number
    tail_ms: Number
    lines: LineCounts
    latency_ms: Latency
    explanation: str = ""  # of a missed verdict: the cause, and what to try
    cpu_ms: Number = 0.0
    line_period_ms: Number = 0.0
    line_deadline_ms: Number = _SHORTEST_LINE_DEADLINE_MS
    max_late: Number = DEFAULT_MAX_LATE
    lost_rows: list[RowRange] = field(default_factory=list)  # [first, last], both lost, 0-based
    parts_ms: dict[str, Number] = field(default_factory=dict)  # means; they add up to mean latency
    phases_ms: dict[str, Number] = field(default_factory=dict)
    window_delay_ms: Number = 0.0
    clock_offset_ms: Number = 0.0
    clock_offset_estimated: Flag = False
    advises_less_work: Flag = False  # whether the explanation blames the cost of the options
    end_wait_ms: Number = 0.0  # idle between the last line and the scene's end; not in the tail
    held_up_ms: dict[str, Number] = field(default_factory=dict)  # by the cause of each Holdup
    costs_ms: CostsMs = field(default_factory=dict)  # over the whole scene; they add up to busy
    methods: dict[str, str] = field(default_factory=dict)  # by step, the name of what ran
    device_ms: dict[str, Number] = field(default_factory=dict)  # a GPU's live time, by stream
    max_line_rate: Number | None = None  # an estimate, in lines a second

    @property
    def met(self) -> bool:
        return self.verdict == "met"

    def costs(self) -> list[Cost]:
        return rows_of(self.costs_ms, self.methods)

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
        if "advises_less_work" in data:
            return report
        # Earlier reports have the advice only in words.
        return replace(report, advises_less_work="cheaper options" in report.explanation)


@dataclass(frozen=True)
class Progress:
    """A scene in mid-stream. `latency_ms` and `parts_ms` cover the recent lines only."""

    verdict: Verdict  # if the scene goes on as it has so far
    lines: LineCounts  # `lost` counts the gaps up to the highest row, which may yet be filled
    latency_ms: Latency
    parts_ms: dict[str, Number]
    line_deadline_ms: Number
    budget_ms: Number
    busy_ms: Number
    projected_busy_ms: Number  # the live work scaled to all lines, and named phases so far
    cpu_ms: Number
    costs_ms: CostsMs = field(default_factory=dict)  # so far, where the caller knows them
    methods: dict[str, str] = field(default_factory=dict)

    def to_json(self) -> dict[str, Any]:
        return asdict(self)
