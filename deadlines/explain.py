"""One sentence on why a verdict was missed, and what to try."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from deadlines.costs import FINAL, LIVE, largest
from deadlines.parts import OTHER, QUEUE, SENSOR, TRANSPORT, WAITS
from deadlines.report import DeadlineReport, describe_rows
from deadlines.timings import LineTimings


class Advice(NamedTuple):
    text: str
    less_work: bool = False  # whether cheaper options are among what it advises
    besides: str = "a lower line rate"  # what it advises besides those, if it does
    cuts_a_cost: bool = False  # it names those options itself

    def in_words(self, cheaper_options: bool) -> str:
        """cheaper_options says whether there are any to advise."""
        if not self.less_work:
            return self.text
        return f"try {'cheaper options, ' * cheaper_options}{self.text}"


class Holdup(NamedTuple):
    """A span in which lines waited for something other than the work on them."""

    cause: Literal["standstill", "disk", "products"]
    start: float
    end: float


Remedies = Mapping[tuple[str, str], Sequence[str]]  # by step and by LIVE or FINAL
Why = tuple[str, Advice]  # a cause, and what to try
_DO_LESS = Advice("fewer endmembers or a lower line rate", less_work=True)
_SPARE_PRODUCTS = "a faster disk, --live-first or --products off"
_QUIETER = "a quieter host, or raise --max-late"
_HOLDUPS = {
    "standstill": (
        "the processor stood still for {:.0f} ms, using next to no CPU time",
        Advice("check whether it was suspended, swapped out or kept from a core"),
    ),
    "disk": (
        "the processor waited {:.0f} ms for the disk",
        Advice("try a faster disk, or --live-first"),
    ),
    "products": (
        "live results gave way to products for {:.0f} ms",
        Advice(_SPARE_PRODUCTS, less_work=True, besides=_SPARE_PRODUCTS),
    ),
}
_STARVED = 0.6  # CPU time below this share of busy means that the work mostly waited


def explain(
    report: DeadlineReport,
    timings: LineTimings,
    late: NDArray[np.bool_],
    holdups: Sequence[Holdup] = (),
) -> Why:
    """Explains the gravest failure of a missed report. `late` is a mask over `timings`."""
    failure, lines = report.failures()[0], report.lines
    over = f"over the budget of {report.budget_ms:.0f} ms"
    held = _held_up(report, timings, late, holdups)
    if failure == "lost":
        rows = describe_rows(report.lost_rows)
        what = f"{lines.lost} of {lines.expected} lines never arrived ({rows})"
        cost_ms = max(_live_ms_per_line(report), sum(_line_work(report.parts_ms).values()))
        if held:
            return f"{what}, and {held[0]}", held[1]
        if not report.parts_ms or cost_ms <= report.line_period_ms:
            check = "check the sensor and the link, or give the sensor a larger replay buffer"
            return what, Advice(check)
        what += ", and the processor could not keep up"
        cause, advice = _slow_lines(report)
    elif failure == "late":
        what = f"{lines.late} of {lines.expected} lines were late"
        cause, advice = held or _why_late(report, timings, late)
    elif failure == "busy":
        what = f"The processor was busy for {report.busy_ms:.0f} ms, {over}"
        cause, advice = held or _why_busy(report)
    else:
        what = f"The product was written {report.tail_ms:.0f} ms after the last line, {over}"
        cause, advice = held or _why_tail(report, timings)
    return f"{what}: {cause}", advice


def cut_largest_cost(report: DeadlineReport, advice: Advice, remedies: Remedies) -> Advice:
    """In place of advice to do less: the largest cost behind the failure, and what would cut it."""
    failure = report.failures()[0]
    # The final pass makes no line late, and lines that were on time add nothing to the tail.
    counts_final = failure in ("busy", "tail")
    counts_live = failure != "tail" or sum(report.phases_ms.values()) <= report.tail_ms / 2
    cost = largest(report.costs(), counts_live, counts_final)
    assert cost
    live_ms = cost.live_ms * counts_live
    final_ms = cost.final_ms * counts_final
    ways = remedies.get((cost.step, LIVE if live_ms >= final_ms else FINAL), ())
    which = "cost" if counts_live and counts_final else "live cost" if counts_live else "final cost"
    tries = ", or ".join([*ways, advice.besides])
    text = f"{cost.label} is the largest {which}, with {live_ms + final_ms:.0f} ms, so try {tries}"
    return Advice(text, cuts_a_cost=bool(ways))


def _held_up(
    report: DeadlineReport, timings: LineTimings, late: NDArray[np.bool_], holdups: Sequence[Holdup]
) -> Why | None:
    """The longest kind of holdup, if the gravest failure would have gone away without it."""
    if not report.held_up_ms:
        return None
    cause = _largest(report.held_up_ms)
    ms, failure = report.held_up_ms[cause], report.failures()[0]
    if failure in ("busy", "tail"):
        to_blame = (
            report.busy_ms if failure == "busy" else report.tail_ms
        ) - ms <= report.budget_ms
    else:
        delayed = np.zeros(len(timings), bool)
        for holdup in holdups:
            if holdup.cause == cause:
                delayed |= (timings.scheduled >= holdup.start) & (
                    timings.scheduled <= caught_up(holdup)
                )
        to_blame = 2 * (delayed & late).sum() > late.sum()
    text, advice = _HOLDUPS[cause]
    return (text.format(ms), advice) if to_blame else None


def caught_up(holdup: Holdup) -> float:
    """By when its backlog should be gone: a processor with half its time spare needs as long."""
    return 2 * holdup.end - holdup.start


def _line_work(parts_ms: dict[str, float]) -> dict[str, float]:
    return {name: ms for name, ms in parts_ms.items() if name not in WAITS}


def _largest(times: dict[str, float]) -> str:
    return max(times, key=times.__getitem__)


def _where(stage: str) -> str:
    return "outside the named stages" if stage == OTHER else f"in the {stage} stage"


def _advice(report: DeadlineReport, otherwise: Advice) -> Advice:
    if 0 < report.cpu_ms < _STARVED * report.busy_ms:
        if report.cpu_ms > report.budget_ms:  # a quiet host alone would not do
            more = ", and a quieter host"
            return otherwise._replace(text=otherwise.text + more, besides=otherwise.besides + more)
        share = report.cpu_ms / report.busy_ms
        return Advice(
            f"it was on a core for only {share:.0%} of its busy time, so try a quieter host"
        )
    return otherwise


def _slow_stage(report: DeadlineReport, parts_ms: dict[str, float]) -> Why:
    work = _line_work(parts_ms)
    stage = _largest(work)
    return (
        f"a line took {sum(work.values()):.1f} ms, {work[stage]:.1f} ms of it {_where(stage)}, "
        f"and one came every {report.line_period_ms:.1f} ms"
    ), _advice(report, _DO_LESS)


def _live_ms_per_line(report: DeadlineReport) -> float:
    unmixed = report.lines.received - report.lines.skipped or report.lines.received
    return (report.busy_ms - sum(report.phases_ms.values())) / max(unmixed, 1)


def _slow_lines(report: DeadlineReport) -> Why:
    """Blames a stage, unless more time went on work between the lines, such as model upkeep."""
    in_all, in_stages = _live_ms_per_line(report), sum(_line_work(report.parts_ms).values())
    if report.costs_ms:  # which name the step, wherever its work was done
        every = f"one came every {report.line_period_ms:.1f} ms"
        return f"a line cost {in_all:.1f} ms, and {every}", _advice(report, _DO_LESS)
    if in_stages >= in_all / 2:
        return _slow_stage(report, report.parts_ms)
    return (
        f"a line cost {in_all:.1f} ms, {in_all - in_stages:.1f} ms of it in work between lines, "
        f"and one came every {report.line_period_ms:.1f} ms"
    ), _advice(report, _DO_LESS)


def _slow_phase(report: DeadlineReport) -> Why:
    phase = _largest(report.phases_ms)
    advice = Advice("fewer endmembers or a faster disk", less_work=True)
    return f'"{phase}" took {report.phases_ms[phase]:.0f} ms', _advice(report, advice)


def _why_busy(report: DeadlineReport) -> Why:
    in_phases = sum(report.phases_ms.values())
    if in_phases > report.busy_ms / 2:
        return _slow_phase(report)
    if not report.parts_ms:
        return "no line got a live result", _DO_LESS
    if report.busy_ms - in_phases <= report.budget_ms:  # the lines alone would have fitted
        phase = _largest(report.phases_ms)
        return (
            f'the lines took {report.busy_ms - in_phases:.0f} ms and "{phase}" '
            f"{report.phases_ms[phase]:.0f} ms more"
        ), _advice(report, _DO_LESS)
    return _slow_lines(report)


def _why_tail(report: DeadlineReport, timings: LineTimings) -> Why:
    if sum(report.phases_ms.values()) > report.tail_ms / 2:
        return _slow_phase(report)
    last = timings.scheduled == timings.scheduled.max()
    behind = np.fmax(timings.finished, timings.received) - timings.scheduled
    if 1e3 * behind[last].max() > report.tail_ms / 2:
        return _why_late(report, timings, last)
    return (
        "most of that was spent waiting for the scene's end or behind other work",
        Advice("check that the sensor ends its scenes, and what else the machine is running"),
    )


def _why_late(report: DeadlineReport, timings: LineTimings, late: NDArray[np.bool_]) -> Why:
    if timings.replayed[late].mean() > 0.5:
        return (
            "the sensor had to replay lines that found no processor listening",
            Advice("start the processor first, and check the link"),
        )
    if report.parts_ms and _live_ms_per_line(report) > report.line_period_ms:
        return _slow_lines(report)
    if timings.skipped[late].mean() > 0.5:
        return "live results were skipped to catch up", _DO_LESS
    parts_ms = {name: 1e3 * seconds for name, seconds in timings.mean_parts(late).items()}
    part = _largest(parts_ms)
    delay = f"{parts_ms[part]:.1f} ms"
    if part == SENSOR:
        return f"the sensor sent them {delay} behind schedule", Advice(
            "try a quieter host for the sensor"
        )
    if part == TRANSPORT:
        return f"they spent {delay} in transport", Advice(
            "check the link and the load on both hosts"
        )
    if part != QUEUE:
        return _slow_stage(report, parts_ms)
    work = timings.finished - timings.started
    slowest = np.nanargmax(work)
    # One slow line makes the next ones queue: it is the cause if it explains most of their wait.
    if work[slowest] > np.nanmax(timings.started - timings.received + timings.unread) / 2:
        its_work = _line_work(timings.mean_parts(timings.row == timings.row[slowest]))
        return (
            f"they queued for {delay} behind slow lines (row {timings.row[slowest]} took "
            f"{1e3 * work[slowest]:.1f} ms, most of it {_where(_largest(its_work))})",
            Advice(_QUIETER, less_work=True, besides=_QUIETER),
        )
    before_any_result = timings.received < np.nanmin(timings.finished)
    if before_any_result[late].mean() > 0.5:
        return (
            f"they waited {delay} for the scene's first result, as lines do until a model exists",
            Advice("try fewer endmembers or a longer scene, or raise --max-late"),
        )
    return (
        f"they queued for {delay} behind stalls, though the stages keep up on average",
        Advice("try a quieter host, or raise --max-late"),
    )
