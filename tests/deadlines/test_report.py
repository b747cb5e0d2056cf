import json

import numpy as np
import pytest

from deadlines import (
    DeadlineError,
    DeadlineReport,
    LineTimings,
    SceneTimer,
    render,
    render_progress,
)
from deadlines.report import describe_rows
from tests.deadlines.scenes import PERIOD, first_rows, timed_scene


@pytest.fixture
def eventful():
    timer = timed_scene(range(3, 90), first_rows(9, replayed=True, sensor=2.0))
    timer.skipped(95, 0.78, 0.79, 0.8)
    timer.line(96, 0.8, 0.8, 0.8, 0.8, 0.9, {'=odd, "name"\x1b[2J': 0.05})
    return timer


def finish(timer):
    return timer.finish(
        100, 3, clock_offset_s=-0.0042, clock_offset_estimated=True, window_delay_s=0.0166
    )


def test_json_has_the_promised_keys_and_comes_back_whole(eventful):
    report = finish(eventful)
    data = json.loads(json.dumps(report.to_json(), allow_nan=False))
    assert {"verdict", "budget_ms", "busy_ms", "tail_ms"} <= data.keys()
    assert {"expected", "received", "lost", "late"} <= data["lines"].keys()
    assert data["latency_ms"].keys() == {"p50", "p95", "p99", "max"}
    data["backend"] = data["lines"]["newer"] = "unknown here"
    assert DeadlineReport.from_json(data) == report


def test_a_scene_without_lines_still_has_a_report():
    report = SceneTimer(PERIOD).finish(5, 1)
    assert json.loads(json.dumps(report.to_json(), allow_nan=False))["lost_rows"] == [[0, 4]]
    assert DeadlineReport.from_json(report.to_json()) == report
    assert "no line had a live result" in render(report, "empty")


def test_a_damaged_report_is_refused_by_its_key(eventful):
    good = finish(eventful).to_json()
    for data, cause in (
        ([], "JSON object"),
        ({"backend": "cpu"}, "'verdict' is missing"),
        (good | {"lines": {"expected": 1}}, "'lines.received' is missing"),
        (good | {"verdict": "perhaps"}, "'verdict' has an unusable"),
        (good | {"busy_ms": None}, "'busy_ms' has an unusable"),
        (good | {"busy_ms": float("nan")}, "'busy_ms' has an unusable"),
    ):
        with pytest.raises(DeadlineError, match=cause):
            DeadlineReport.from_json(data)


@pytest.mark.parametrize(
    ("delays", "cause"),
    [
        (first_rows(10, sensor=0.009), "sensor sent them 9.0 ms behind"),
        (first_rows(10, link=0.009), "9.0 ms in transport"),
        (first_rows(10, pca=0.0078), "7.8 ms of it in the pca stage"),
        (first_rows(100, unmix=0.01), "10.0 ms of it in the unmix stage"),
        (first_rows(10, sensor=0.009, replayed=True), "replay"),
        (first_rows(1, stall=0.1), "until a model exists"),
        (lambda row: {"stall": 0.1 * (row == 50)}, "behind stalls"),
        (
            lambda row: {"pca": 0.0003 + 0.1 * (row == 50)},
            "row 50 took 100.7 ms, most of it in the pca",
        ),
    ],
)
def test_late_lines_are_blamed_on_their_cause(delays, cause):
    assert cause in timed_scene(delays=delays, budget_s=5).finish(100, 1.1).explanation


def test_skipping_and_loss_are_explained():
    timer = timed_scene(range(90))
    for row in range(90, 100):
        timer.skipped(row, 0.8, 0.8, 0.8)
    assert "skipped to catch up" in timer.finish(100, 1).explanation
    assert "3 of 6 lines never arrived (rows 1, 4-5)" in (
        timed_scene([0, 2, 3]).finish(6, 0.05).explanation
    )


def test_loss_beside_an_overload_is_not_blamed_on_the_link():
    timer = timed_scene(range(0, 20, 2), lambda row: {"unmix": 0.02})
    for row in range(20, 100, 2):
        timer.skipped(row, *[row * PERIOD] * 3)
    explanation = timer.finish(100, 1.1).explanation
    assert "(rows 1, 3, 5, 7 and 46 more), and the processor could not keep up" in explanation
    assert "20.0 ms of it in the unmix stage" in explanation and "link" not in explanation


@pytest.mark.parametrize(("seconds", "criterion"), [(0.9, "busy for 970 ms"), (0.7, "written 978")])
def test_a_slow_final_pass_is_named(seconds, criterion):
    timer = timed_scene(clock=iter([0.9, 0.9 + seconds]).__next__)
    with timer.working("final pass"):
        pass
    explanation = timer.finish(100, 1.8).explanation
    assert criterion in explanation
    assert f'"final pass" took {1000 * seconds:.0f} ms' in explanation


def test_a_long_tail_is_blamed_on_the_backlog_or_the_wait():
    assert "in transport" in timed_scene(delays=first_rows(100, link=2)).finish(100, 3).explanation
    assert "scene's end" in timed_scene().finish(100, 3).explanation


def test_text_fits_80_columns_and_holds_no_control_codes(eventful):
    text = render(finish(eventful), "scene\x1b]0;x\x07\n" + "long" * 40)
    assert all(len(line) < 80 and line.isprintable() for line in text.split("\n"))
    for fact in "MISSED", "rows 0-2, 90-94, 97-99", "-4.200 ms, estimated", "16.6 ms":
        assert fact in text
    assert render_progress(eventful.progress(100), "a\x1b[0m").isprintable()


def test_text_marks_only_the_criteria_that_fail():
    text = render(timed_scene().finish(100, 3), "slow")
    assert [line.split()[0] for line in text.split("\n") if line.endswith("FAIL")] == ["tail"]


@pytest.mark.parametrize("as_saved", [str, lambda text: "\ufeff" + text.replace("\n", "\r\n")])
def test_timings_survive_csv(eventful, as_saved):
    timings = eventful.timings()
    loaded = LineTimings.from_csv(as_saved(timings.to_csv()))
    for name in "row", "scheduled", "sent", "received", "started", "finished", "replayed":
        np.testing.assert_allclose(getattr(loaded, name), getattr(timings, name), atol=1e-7)
    assert loaded.mean_parts() == pytest.approx(timings.mean_parts(), abs=1e-7)
    assert len(LineTimings.from_csv(as_saved(SceneTimer(1).timings().to_csv()))) == 0


def test_damaged_timings_are_refused(eventful):
    header = eventful.timings().to_csv().split("\n")[0]
    for text, cause in ("", "no column 'row'"), (f"{header}\n1,2", "Line 2"):
        with pytest.raises(DeadlineError, match=cause):
            LineTimings.from_csv(text)


def test_rows_beyond_the_ranges_at_hand_are_counted():
    ranges = [[3, 3], [10, 12], [20, 21]]
    assert describe_rows(ranges, 2) == "rows 3, 10-12 and 2 more"
    assert describe_rows(ranges, 2, total=50) == "rows 3, 10-12 and 46 more"
