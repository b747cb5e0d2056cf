"""An estimate of the highest line rate at which a scene would still be met, from its own times."""

import numpy as np

from deadlines.intervals import IntervalUnion
from deadlines.report import SHORTEST_LINE_DEADLINE_S
from deadlines.timings import LineTimings

MOST_LINES = 20_000  # of a longer scene, the last so many are replayed
_HALVINGS = 8  # leave the answer within half a per cent of the rate that busy allows


def max_line_rate(
    timings: LineTimings,
    busy: IntervalUnion,
    phases_s: float,
    max_late: float,
    line_deadline_s: float | None,
) -> float | None:
    """Lines a second, or None if no line has shown what a line costs.

    Busy must fit the budget, which shrinks as the rate grows: that gives a first limit. The lines
    are then replayed at other rates, each with the work that it really took before its result and
    after it, to find the highest at which no more than max_late of them are late. line_deadline_s
    is None where the deadline follows the period.
    """
    done = np.flatnonzero(~timings.skipped)[-MOST_LINES:]
    if not len(done):
        return None
    finished = timings.finished[done]
    since = np.maximum(timings.received[done], np.append(-np.inf, finished[:-1]))
    before = busy.length_within(since, finished)
    work = before + np.append(busy.length_within(finished[:-1], since[1:]), 0)
    on_its_way_s = max(float((timings.received - timings.scheduled)[done].min()), 0.0)
    busy_s = work.mean() + phases_s / len(timings)
    if not busy_s > 0:
        return None

    def is_met(rate: float) -> bool:
        arrivals = np.arange(len(done)) / rate
        earlier_work = np.cumsum(work) - work
        # A line starts when it arrives, or when the work since the last idle moment is done.
        starts = earlier_work + np.maximum.accumulate(arrivals - earlier_work)
        latency = on_its_way_s + starts - arrivals + before
        deadline_s = line_deadline_s or max(SHORTEST_LINE_DEADLINE_S, 1 / rate)
        return bool(np.mean(latency > deadline_s) <= max_late)

    met = 0.0
    missed = 1 / busy_s
    if is_met(missed):
        return round(float(missed), 1)
    for _ in range(_HALVINGS):
        middle = (met + missed) / 2
        if is_met(middle):
            met = middle
        else:
            missed = middle
    return round(float(met), 1)
