"""A reader that stamps each line when it takes it from the socket, as the processor does."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from deadlines import LineTimings, SceneTimer
from deadlines.intervals import IntervalUnion

PERIOD = 0.01


def read_in_turn(link=lambda row: 2e-4, work=lambda row: 1e-3, upkeep=0.0, cpu_share=1.0):
    timer, free = SceneTimer(PERIOD), 0.0
    for row in range(100):
        sent = row * PERIOD
        received = max(sent + link(row), free)
        finished = received + work(row)
        timer.line(row, sent, sent, received, received, finished, {"unmix": work(row)})
        free = finished + upkeep
        timer.add_busy(received, free, cpu_share * (free - received))
    return timer, timer.finish(100, free)


def test_waiting_behind_a_slow_processor_is_queue_and_not_transport():
    timer, report = read_in_turn(work=lambda row: 0.03)
    assert (report.parts_ms["transport"], report.parts_ms["queue"]) == (0.2, 990)
    assert "30.0 ms of it in the unmix stage" in report.explanation
    assert timer.progress().parts_ms == report.parts_ms
    saved = LineTimings.from_csv(timer.timings().to_csv())
    assert saved.mean_parts()["queue"] == pytest.approx(0.99)


def test_one_slow_line_is_blamed_for_those_that_lay_unread_behind_it():
    _, report = read_in_turn(work=lambda row: 0.2 if row == 40 else 1e-3)
    assert report.parts_ms["transport"] == 0.2
    assert "row 40 took 200.0 ms" in report.explanation


@pytest.mark.parametrize("link", [lambda row: 0.3, lambda row: 0.004 * row])
def test_a_slow_link_is_transport_although_the_processor_worked_meanwhile(link):
    _, report = read_in_turn(link, work=lambda row: 0.008)
    assert report.parts_ms["queue"] == 0
    assert "in transport" in report.explanation


def test_work_between_lines_is_not_blamed_on_a_stage():
    assert "20.0 ms of it in work between lines" in read_in_turn(upkeep=0.02)[1].explanation


def test_a_processor_that_is_kept_off_its_core_is_told_so():
    starved = read_in_turn(work=lambda row: 0.03, cpu_share=0.25)[1].explanation
    assert "only 25% of its busy time, so try a quieter host" in starved
    too_slow_anyway = read_in_turn(work=lambda row: 0.03, cpu_share=0.5)[1].explanation
    assert too_slow_anyway.endswith("or a lower line rate, and a quieter host.")
    assert "quieter" not in read_in_turn(work=lambda row: 0.03)[1].explanation


spans = st.tuples(st.integers(0, 60), st.integers(0, 12))


@settings(derandomize=True)
@given(st.lists(spans), spans)
def test_the_length_within_a_window_for_intervals_in_any_order(intervals, window):
    union = IntervalUnion()
    for start, length in intervals:
        union.added.extend((start, start + length))
        if length % 3 == 0:  # so that merges meet what earlier ones left
            union.length()
    seconds = {start + step for start, length in intervals for step in range(length)}
    inside = seconds.intersection(range(window[0], sum(window)))
    assert union.length_within(window[0], sum(window)) == len(inside)
    assert union.length() == len(seconds)
