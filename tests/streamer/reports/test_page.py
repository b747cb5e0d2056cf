import json
import re

import numpy as np
import pytest

from deadlines import DeadlineReport, LineTimings, SceneTimer
from streamer.reports import timing_panels
from streamer.reports.picture_process import illustrate
from tests.deadlines.scenes import PERIOD, timed_scene
from tests.streamer.reports.products import overloaded, product


def page_of(folder):
    illustrate(folder)
    assert (folder / "quicklook.png").read_bytes().startswith(b"\x89PNG")
    return (folder / "report.html").read_text(encoding="utf-8")


def drawn(page):
    return set(re.findall(r'<path class="([\w-]+)"', page)) - {"grid", "limit"}


def test_a_missed_scene_says_why_and_marks_each_kind_of_line(tmp_path):
    folder = product(
        tmp_path,
        timer=overloaded(),
        solvers={"final": "fcls", "live": "ucls"},
        machine={"cpu": "Abacus 9"},
    )
    page, report = page_of(folder), json.loads((folder / "report.json").read_text())
    assert drawn(page) == {"lost", "skipped", "replayed", "late"}
    for fact in "Deadline missed", report["explanation"], "ucls live, fcls in", "Abacus 9":
        assert fact in page
    assert f"<strong>{report['busy_ms']:.0f} ms</strong>" in page
    assert "wavelength, nm" in page


def test_a_met_scene_shows_only_lines_on_time(tmp_path):
    page = page_of(product(tmp_path, timer=timed_scene()))
    assert "Deadline met" in page
    assert drawn(page) == {"on-time"}


def test_costs_and_latency_come_before_the_maps(tmp_path):
    folder = product(tmp_path, timer=timed_scene())
    report = json.loads((folder / "report.json").read_text())
    report["costs_ms"] = {"reduction": {"live": 60, "final": 10}}
    report |= {"methods": {"reduction": "<PCA>"}, "options": {"extract": "nfindr", "bands": "1-9"}}
    (folder / "report.json").write_text(json.dumps(report | {"unused_options": ["extract"]}))
    page = page_of(folder)
    assert page.index("<th>&lt;PCA&gt;</th>") < page.index("<h2>Latency") < page.index("<h2>Scene")
    assert "1-9" in page and "nfindr" not in page


def test_an_unpaced_scene_cut_short_has_no_verdict_and_says_what_is_missing(tmp_path):
    page = page_of(product(tmp_path, complete=False))
    assert "Deadline" not in page and "Latency" not in page
    assert "cut short" in page and "Grey is no data" in page


def test_a_scene_without_live_results_has_a_page(tmp_path):
    assert "No line had a live result" in page_of(product(tmp_path, timer=SceneTimer(PERIOD)))


def test_damaged_timings_cost_only_the_charts(tmp_path, caplog):
    folder = product(tmp_path, timer=timed_scene())
    (folder / "timings.csv").write_bytes(b"\xff\0")
    page = page_of(folder)
    assert "Deadline met" in page and "until its result" in page and not drawn(page)
    assert "timings.csv is damaged" in caplog.text


@pytest.mark.parametrize(("shape", "p"), [((2_000_000, 1), 2), ((1, 1), 2), ((9, 9), 60)])
def test_a_page_of_any_scene_has_a_modest_size(tmp_path, shape, p):
    page = page_of(product(tmp_path, shape=shape, names=[f"m{i}" for i in range(p)]))
    assert len(page) < 200_000
    assert page.count("<img") == 3 + min(p, 48)


def test_one_late_line_in_two_million_is_still_seen():
    rows = np.arange(2_000_000)
    due = rows * PERIOD
    finished = due + np.where(rows == 1_234_567, 0.5, 0.001)
    timings = LineTimings(rows, due, due, due, due, finished, rows < 0, 0 * due, {})
    report = timed_scene().finish(100, 1).to_json()
    report["lines"]["expected"] = len(rows)
    html = timing_panels.latency(DeadlineReport.from_json(report), timings)
    assert len(html) < 50_000
    assert html.count('<path class="late"') == 2  # in the timeline and in the distribution
    assert "The slowest of every 2,858 lines" in html
