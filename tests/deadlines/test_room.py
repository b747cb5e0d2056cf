"""The estimate of the highest line rate, and advice by cost, on made-up times."""

import pytest

from deadlines import LineTimings, SceneTimer, render
from deadlines.costs import costs_in_ms

LINES = 400
REMEDIES = {("reduction", "live"): ["fewer bands"], ("write", "final"): ["a faster disk"]}


def scene(rate, before_s, after_s, final_s=0.0, deadline_s=None):
    """A processor that works so long before each line's result, and after_s(row) after it."""
    now = [0.0]
    timer = SceneTimer(1 / rate, clock=lambda: now[0], cpu_clock=float, line_deadline_s=deadline_s)
    for row in range(LINES):
        due = row / rate
        started = max(due, now[0])
        now[0] = started + before_s + after_s(row)
        timer.line(row, due, due, started, started, started + before_s, {"unmix": before_s})
        timer.between_lines({"reduction": after_s(row)})
        timer.add_busy(started, now[0])
    with timer.working("final pass"):
        now[0] += final_s
    stages, between = timer.totals()
    costs = costs_in_ms({"abundances": stages["unmix"], **between}, {"write": final_s})
    methods = {"reduction": "PCA", "abundances": "UCLS"}
    return timer, timer.finish(LINES, now[0], costs_ms=costs, methods=methods, remedies=REMEDIES)


WORKS = {
    "even": (0.001, lambda row: 0.001, 0.2, None),
    "in bursts": (0.001, lambda row: 0.02 * (row % 40 == 0), 0.0, None),
    "a short deadline": (0.001, lambda row: 0.004 * (row % 4 == 0), 0.0, 0.002),
}


@pytest.mark.parametrize("work", WORKS.values(), ids=WORKS)
@pytest.mark.parametrize("measured_at", [50, 2000])
def test_the_scene_is_met_just_below_the_estimate_and_missed_just_above(work, measured_at):
    rate = scene(measured_at, *work)[1].max_line_rate
    assert scene(0.97 * rate, *work)[1].met
    assert not scene(1.03 * rate, *work)[1].met


def test_no_rate_meets_a_deadline_that_is_shorter_than_a_lines_own_work():
    report = scene(50, 0.003, lambda row: 0, deadline_s=0.002)[1]
    assert report.max_line_rate == 0 and "at any rate" in " ".join(render(report, "x").split())


def test_the_report_leads_with_the_costs_and_says_that_the_room_is_an_estimate():
    text = " ".join(render(scene(100, 0.001, lambda row: 0.002, 0.1)[1], "x").split())
    assert text.startswith("x: deadline MET cost, ms live final both PCA 800.0 - 800.0 ")
    assert "all 1200 100.0 1300" in text
    assert "about 3.1 times this line rate; PCA is the largest cost. That is an estimate" in text


@pytest.mark.parametrize(
    ("work", "advice"),
    [
        ((0.001, lambda row: 0.02), "PCA is the largest cost, with 8000 ms, so try fewer bands,"),
        (
            (0.001, lambda row: 0, 5),
            "write is the largest cost, with 5000 ms, so try a faster disk,",
        ),
        # Only lines are late, for which the final pass is not to blame.
        (
            (0.009, lambda row: 0, 0.3),
            "UCLS is the largest live cost, with 3600 ms, so try a lower",
        ),
    ],
)
def test_a_miss_names_the_largest_cost_and_only_what_cuts_it(work, advice):
    explanation = scene(100, *work, deadline_s=0.005)[1].explanation
    assert advice in explanation and "fewer endmembers" not in explanation


def test_totals_may_be_read_at_any_time_and_work_between_lines_survives_the_csv():
    timer = SceneTimer(1.0)
    for row in range(5):
        timer.line(row, row, row, row, row, row + 0.5, {"unmix": 0.5} if row else {})
        timer.between_lines({"spp": 0.125})
        timer.totals()
        timer.between_lines({"spp": 0.125})
    assert timer.totals() == ({"unmix": 2}, {"spp": 1.25})
    assert LineTimings.from_csv(timer.timings().to_csv()).between["spp"].tolist() == [0.25] * 5
