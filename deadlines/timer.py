"""Recording a scene's times, from any number of threads, and judging them."""

import math
import threading
import time
from array import array
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from deadlines.costs import CostsMs
from deadlines.errors import DeadlineError
from deadlines.explain import Holdup, Remedies, caught_up, cut_largest_cost, explain
from deadlines.intervals import IntervalUnion
from deadlines.parts import ROUNDING_S, all_to_ms, to_ms
from deadlines.report import (
    DEFAULT_MAX_LATE,
    SHORTEST_LINE_DEADLINE_S,
    DeadlineReport,
    Latency,
    LineCounts,
    Progress,
)
from deadlines.room import max_line_rate
from deadlines.timings import RECORD_LENGTH, LineTimings, Seconds

RECENT_LINES = 128
_IDLE_S = 5e-4  # a longer pause before a line is read means that the reader was waiting for it


class SceneTimer:
    """The timing of one scene. All instants are seconds on `clock`, the sensor's ones too.

    Without `budget_s` the budget is the scene's acquisition time, lines x period. Without
    `line_period_s`, as with an encoder, the lines' own times give both. `line_deadline_s` replaces
    the usual deadline of a line.
    """

    def __init__(
        self,
        line_period_s: float | None,
        budget_s: float | None = None,
        max_late: float = DEFAULT_MAX_LATE,
        clock: Callable[[], float] = time.monotonic,
        cpu_clock: Callable[[], float] = time.thread_time,
        *,
        line_deadline_s: float | None = None,
    ) -> None:
        given = {"line period": line_period_s, "budget": budget_s, "line deadline": line_deadline_s}
        for name, seconds in given.items():
            if seconds is not None and not 0 < seconds < math.inf:
                raise DeadlineError(f"The {name} must be a positive time, not {seconds} s.")
        if not 0 <= max_late <= 1:
            raise DeadlineError(f"The share of late lines must be from 0 to 1, not {max_late}.")
        self._measures_period, self._given_deadline_s = line_period_s is None, line_deadline_s
        self._set_period(line_period_s or SHORTEST_LINE_DEADLINE_S)
        self._next_measurement = 2 if line_period_s is None else math.inf  # lines received
        self._earliest, self._latest = math.inf, -math.inf  # of the lines' own times
        self._budget_s, self._max_late = budget_s, max_late
        self._clock, self._cpu_clock = clock, cpu_clock

        self._lock = threading.Lock()
        self._records = array("d")
        self._stages: dict[str, array[float]] = {}  # a column ends with the last line that had it
        self._between: dict[str, array[float]] = {}
        self._sums: tuple[dict[str, float], ...] = defaultdict(float), defaultdict(float)
        self._summed_lines = 0  # of both, in those sums
        self.unnamed_s = 0.0  # in `working` blocks that are no phase
        self._seen = bytearray()  # by row
        self._received = self._late = self._skipped = self._replayed = 0
        self._busy = IntervalUnion()
        self._quickest_s = math.inf  # of any line so far, from being sent to being read
        self._cpu_s = 0.0
        self._open_since: list[float] = []
        self._phases: dict[str, float] = defaultdict(float)

    def line(
        self,
        row: int,
        scheduled: float,
        sent: float,
        received: float,
        started: float,
        finished: float,
        stages: Mapping[str, float],
        replayed: bool = False,
    ) -> None:
        """Records a live result; a row counts once. `started` to `finished` counts as busy.

        For a line that was held until a model existed, `started` is when it was taken up again.
        """
        if row < 0 or not started <= finished:
            raise _impossible(row, started, finished)
        with self._lock:
            self._busy.added.extend((started, finished))
            index = self._received
            seen = self._seen
            if row == len(seen):  # the steady line, which is spared the calls
                seen.append(1)
                self._received += 1
                self._replayed += bool(replayed)
            elif not self._admit(row, replayed):
                return
            if received - sent < self._quickest_s:
                self._quickest_s = max(received - sent, 0.0)
            instants = scheduled, sent, received, started, finished
            self._records.extend((row, *instants, replayed, self._quickest_s))
            if self._measures_period:
                self._follow_pace(scheduled)
            if finished - scheduled > self._late_after_s:
                self._late += 1
            for name, seconds in stages.items():
                column = self._stages.get(name)
                if column is None or len(column) < index:
                    column = _padded(self._stages, name, index)
                column.append(seconds)

    def between_lines(self, steps: Mapping[str, float]) -> None:
        """Records, in seconds by step, work that followed the last line's result."""
        with self._lock:
            lines = self._received or 1
            for name, seconds in steps.items():
                _padded(self._between, name, lines)[-1] += seconds

    def totals(self) -> tuple[dict[str, float], dict[str, float]]:
        """The seconds so far of each stage, and of each step between lines."""
        with self._lock:
            # The last line may yet get more work after it, so it is added anew each time.
            settled = max(self._received - 1, 0)
            found = []
            for columns, sums in zip((self._stages, self._between), self._sums, strict=True):
                for name, column in columns.items():
                    sums[name] += sum(column[self._summed_lines : settled])
                found.append({name: sums[name] + sum(x[settled:]) for name, x in columns.items()})
            self._summed_lines = settled
        return found[0], found[1]

    def skipped(
        self, row: int, scheduled: float, sent: float, received: float, replayed: bool = False
    ) -> None:
        """Records a line that arrived but got no live result. It counts as late."""
        with self._lock:
            if self._admit(row, replayed):
                self._quickest_s = min(self._quickest_s, max(received - sent, 0.0))
                instants = scheduled, sent, received, math.nan, math.nan
                self._records.extend((row, *instants, replayed, self._quickest_s))
                if self._measures_period:
                    self._follow_pace(scheduled)
                self._late += 1
                self._skipped += 1

    def add_busy(self, start: float, end: float, cpu_s: float = 0.0) -> None:
        """Records work on the scene. Where intervals overlap, the time counts once."""
        if not start <= end:
            raise _impossible(0, start, end)
        with self._lock:
            self._busy.added.extend((start, end))
            self._cpu_s += cpu_s

    def add_cpu(self, seconds: float) -> None:
        """Records the CPU time of threads that helped within an interval counted already."""
        with self._lock:
            self._cpu_s += seconds

    @contextmanager
    def working(self, phase: str | None = None) -> Iterator[None]:
        """Counts the block as busy, with this thread's CPU time (so do not nest it in one thread).

        Name a phase that happens once a scene, and the report gives its duration.
        """
        start, cpu_start = self._clock(), self._cpu_clock()
        with self._lock:
            self._open_since.append(start)
        try:
            yield
        finally:
            end, cpu_s = self._clock(), self._cpu_clock() - cpu_start
            with self._lock:
                self._open_since.remove(start)
                self._busy.added.extend((start, end))
                self._cpu_s += cpu_s
                if phase is None:
                    self.unnamed_s += end - start
                else:
                    self._phases[phase] += end - start

    def timings(self, last: int | None = None) -> LineTimings:
        """A copy of every line's timings, or of the `last` few recorded."""
        with self._lock:
            return self._timings(last)

    def progress(self, lines_expected: int | None = None) -> Progress:
        """A snapshot whose cost does not grow with the scene."""
        with self._lock:
            recent, rows = self._timings(RECENT_LINES), len(self._seen)
            so_far = self._counts(rows)
            busy_s, cpu_s, phases_s = self._busy_s(), self._cpu_s, sum(self._phases.values())
        lines = replace(so_far, expected=max(lines_expected or 0, rows))
        to_come = (lines.expected - rows) / max(lines.received, 1)
        projected_ms = to_ms(busy_s + max(busy_s - phases_s, 0) * to_come)
        budget_ms = self._budget_ms(lines.expected)
        # The first lines wait for a model and run on cold caches: no trend can be read from them.
        foreseen_ms = projected_ms if lines.received >= RECENT_LINES else to_ms(busy_s)
        missed = lines.lost or foreseen_ms > budget_ms or lines.too_many_late(self._max_late)
        return Progress(
            verdict="missed" if missed else "met",
            lines=lines,
            latency_ms=Latency.of(recent),
            parts_ms=all_to_ms(recent.mean_parts()),
            line_deadline_ms=to_ms(self.line_deadline_s),
            budget_ms=budget_ms,
            busy_ms=to_ms(busy_s),
            projected_busy_ms=projected_ms,
            cpu_ms=to_ms(cpu_s),
        )

    def finish(
        self,
        lines_expected: int | None,
        written_at: float,
        *,
        clock_offset_s: float = 0.0,
        clock_offset_estimated: bool = False,
        window_delay_s: float = 0.0,
        ended_at: float | None = None,
        holdups: Iterable[Holdup] = (),
        cheaper_options: bool = True,
        costs_ms: CostsMs | None = None,
        methods: Mapping[str, str] | None = None,
        remedies: Remedies | None = None,
    ) -> DeadlineReport:
        """Judges the scene, whose data files were on disk at `written_at`.

        Without `lines_expected` the scene ends at the highest row seen. `ended_at` is when the
        scene's end became known: the idle wait for that is not tail. `holdups` serve the
        explanation, which advises `cheaper_options` only if there are any or, given `costs_ms`,
        the `remedies` for the largest. The other keywords are only reported: the caller has already
        moved the sensor's instants by the offset.
        """
        with self._lock:
            rows = len(self._seen)
            expected = rows if lines_expected is None else lines_expected
            if expected < rows:
                raise DeadlineError(f"Row {rows - 1} was recorded in a scene of {expected} lines.")
            timings = self._timings()
            if self._measures_period:
                self._set_period(_usual_period(timings) or self.line_period_s)
            late = timings.late(self.line_deadline_s)
            end_wait_s = self._end_wait_s(timings, ended_at)
            last = timings.scheduled.max() if len(timings) else written_at
            first = timings.scheduled.min(initial=written_at)
            holdups = [h for h in holdups if caught_up(h) > first and h.start < written_at]
            limits = self._max_late, self._given_deadline_s
            rate = max_line_rate(timings, self._busy, sum(self._phases.values()), *limits)
            report = DeadlineReport(
                verdict="met",
                budget_ms=self._budget_ms(expected),
                busy_ms=to_ms(self._busy_s()),
                tail_ms=to_ms(written_at - last - end_wait_s),
                lines=replace(self._counts(expected), late=int(late.sum())),
                latency_ms=Latency.of(timings),
                cpu_ms=to_ms(self._cpu_s),
                line_period_ms=to_ms(self.line_period_s),
                line_deadline_ms=to_ms(self.line_deadline_s),
                max_late=self._max_late,
                lost_rows=_missing_ranges(timings, expected),
                parts_ms=all_to_ms(timings.mean_parts()),
                phases_ms=all_to_ms(self._phases),
                window_delay_ms=to_ms(window_delay_s),
                clock_offset_ms=to_ms(clock_offset_s),
                clock_offset_estimated=clock_offset_estimated,
                end_wait_ms=to_ms(end_wait_s),
                held_up_ms=all_to_ms(_seconds_by_cause(holdups)),
                costs_ms=costs_ms or {},
                methods=dict(methods or {}),
                max_line_rate=rate,
            )
        if not report.failures():
            return report
        cause, advice = explain(report, timings, late, holdups)
        if advice.less_work and report.costs():
            advice = cut_largest_cost(report, advice, remedies or {})
        return replace(
            report,
            verdict="missed",
            explanation=f"{cause}; {advice.in_words(cheaper_options)}.",
            advises_less_work=advice.cuts_a_cost or (advice.less_work and cheaper_options),
        )

    # The methods below are called with the lock held, or need none.

    def _set_period(self, seconds: float) -> None:
        self.line_period_s = seconds
        self.line_deadline_s = self._given_deadline_s or max(SHORTEST_LINE_DEADLINE_S, seconds)
        self._late_after_s = self.line_deadline_s + ROUNDING_S

    def _follow_pace(self, scheduled: float) -> None:
        """Keep an estimate of the period, for the counts in mid-scene. finish counts anew."""
        if scheduled > self._latest:
            self._latest = scheduled
        if scheduled < self._earliest:
            self._earliest = scheduled
        if self._received >= self._next_measurement:
            self._next_measurement += min(self._received, RECENT_LINES)
            self._set_period(_usual_period(self._timings(RECENT_LINES)) or self.line_period_s)

    def _end_wait_s(self, timings: LineTimings, ended_at: float | None) -> float:
        if ended_at is None or not len(timings):
            return 0.0
        done = float(np.fmax(timings.finished, timings.received).max())
        return max(ended_at - done - float(self._busy.length_within(done, ended_at)), 0.0)

    def _admit(self, row: int, replayed: bool) -> bool:
        if row < 0:
            raise _impossible(row, 0, 0)
        if row >= len(self._seen):
            self._seen += bytes(row + 1 - len(self._seen))
        elif self._seen[row]:
            return False
        self._seen[row] = 1
        self._received += 1
        self._replayed += bool(replayed)
        return True

    def _unread_s(self, lines: LineTimings, quickest_s: Seconds) -> Seconds:
        """How long each line lay in the socket while its reader worked on earlier ones.

        A line is stamped when it is read, so its arrival has to be inferred. It came no sooner
        than the quickest line so far did, and not before it was read if the reader was idle.
        """
        was_busy = self._busy.length_within(lines.received - _IDLE_S, lines.received) >= ROUNDING_S
        return was_busy * self._busy.length_within(lines.sent + quickest_s, lines.received)

    def _timings(self, last: int | None = None) -> LineTimings:
        first = 0 if last is None else max(self._received - last, 0)
        records = np.frombuffer(self._records[first * RECORD_LENGTH :]).reshape(-1, RECORD_LENGTH)
        stages, between = (_tails(x, first, len(records)) for x in (self._stages, self._between))
        timings = LineTimings.from_records(records, stages, between)
        return replace(timings, unread=self._unread_s(timings, quickest_s=records[:, -1]))

    def _counts(self, expected: int) -> LineCounts:
        lost = expected - self._received
        return LineCounts(expected, self._received, lost, self._late, self._skipped, self._replayed)

    def _busy_s(self) -> float:
        if self._open_since:  # that work has been busy until now, whenever it ends
            self._busy.added.extend((min(self._open_since), self._clock()))
        return self._busy.length()

    def _budget_ms(self, lines: int) -> float:
        if self._budget_s or not self._measures_period or not self._received:
            return to_ms(self._budget_s or lines * self.line_period_s)
        to_come = lines - len(self._seen)
        return to_ms(self._latest - self._earliest + (1 + to_come) * self.line_period_s)


def _padded(columns: dict[str, "array[float]"], name: str, length: int) -> "array[float]":
    """The column of that name, with zeros for the lines that did not have it."""
    column = columns.setdefault(name, array("f"))
    if len(column) < length:
        column.frombytes(bytes(column.itemsize * (length - len(column))))
    return column


def _tails(columns: dict[str, "array[float]"], first: int, count: int) -> dict[str, Seconds]:
    tails = {name: np.zeros(count) for name in columns}
    for name, column in columns.items():
        values = column[first : first + count]
        tails[name][: len(values)] = values
    return tails


def _usual_period(timings: LineTimings) -> float:
    """The median time from one row to the next, which a stop of the belt does not move.

    Where most lines share their time with another, as in blocks, it is the mean. 0 if unknown.
    """
    if len(timings) < 2:
        return 0.0
    order = np.argsort(timings.row)
    steps = np.diff(timings.scheduled[order]) / np.diff(timings.row[order])
    median = float(np.median(steps))
    return median if median > 0 else max(float(steps.mean()), 0.0)


def _seconds_by_cause(holdups: Iterable[Holdup]) -> dict[str, float]:
    seconds: dict[str, float] = defaultdict(float)
    for cause, start, end in holdups:
        seconds[cause] += end - start
    return seconds


def _impossible(row: int, start: float, end: float) -> DeadlineError:
    if row < 0:
        return DeadlineError(f"Rows are counted from 0, so {row} is not one.")
    return DeadlineError(f"Work cannot start at {start} s and end at {end} s.")


def _missing_ranges(timings: LineTimings, expected: int) -> list[list[int]]:
    rows = np.concatenate([[-1], np.sort(timings.row), [expected]])
    gaps = np.flatnonzero(np.diff(rows) > 1)
    return np.column_stack([rows[gaps] + 1, rows[gaps + 1] - 1]).tolist()
