"""The processor's account of its time, on a clock that moves only where the test plants work."""

import json
import threading
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock, patch

import pytest

from gpu_stages import Output, Stage
from gpu_stages.core.stopwatch import Stopwatch, spending_on
from gpu_stages.cpu.backend import CpuBackend
from gpu_stages.cpu.line_engine import CpuLineEngine
from gpu_stages.extractors.nfindr import Nfindr
from gpu_stages.live.window import LiveWindow
from streamer.job.pipeline import Pipeline
from streamer.processor import daemon, live, stream
from streamer.processor.archive import kept_lines, open_cut
from streamer.processor.costs import device_seconds, live_costs
from streamer.processor.observer import Observer, Observers
from streamer.processor.options import Storage, Timing
from streamer.products.writer import ProductWriter
from streamer.scene_info import SceneInfo
from streamer.wire import Line, ReceiverCounters, SceneEnded, SceneStarted
from tests.reference import small_scene

CUBE = small_scene().cube()
LINES, PERIOD_S = len(CUBE), 0.1
NOW = [1000.0]


def clock():
    return NOW[0]


def spend(ms):
    NOW[0] += ms / 1e3


class Spinning(Stage):
    name = "spinning"

    def start(self, scene):
        return [Output("spun")]

    def apply(self, model, lines):
        spend(2 * len(lines.valid))
        return {"spun": lines.valid}


class Listening(Observer):
    def results(self, batch):
        spend(0.5 * len(batch.lines))


def report_of(out, monkeypatch, planted=(), **choices):
    """planted has, for methods by their class and name, the milliseconds that each call takes."""
    for owner, name, ms in planted:
        method = getattr(owner, name)

        def slow(*arguments, method=method, ms=ms, **keywords):
            spend(ms)
            return method(*arguments, **keywords)

        monkeypatch.setattr(owner, name, slow)
    for module in daemon, live, stream, open_cut:
        monkeypatch.setattr(module, "monotonic", clock)
    monkeypatch.setattr("time.monotonic", clock)
    timer = stream.SceneTimer
    monkeypatch.setattr(stream, "SceneTimer", lambda *x, **y: timer(*x, clock=clock, **y))
    receiver = Mock(counters=ReceiverCounters(), clock_offset_s=0.0, clock_offset_estimated=False)
    written = threading.Event()
    receiver.wake = written.set

    def polls():
        info = SceneInfo("field", *CUBE.shape, "int16")
        yield [SceneStarted("id", info, PERIOD_S, None, 0, False, None)]
        for row, line in enumerate(CUBE):
            spend(1e3 * PERIOD_S)
            now = clock()
            spend(0.25)  # to decode it
            yield [Line("id", row, line, now, now, now, False)]
        yield [SceneEnded("id", LINES, True, "")]
        while written.wait():
            yield []

    receiver.poll = Mock(side_effect=polls())
    parts = Pipeline("cpu", **choices), Storage(out, 2**30), Timing(), Observers([Listening()])
    with patch("streamer.processor.archive.finisher.PictureProcess"), patch("os.fsync"):
        assert daemon.Processor(receiver, *parts, scenes=1).run() == 0
    return json.loads((out / "field" / "report.json").read_text())


def test_each_piece_of_work_is_in_its_own_row_and_the_rows_add_up_to_busy(tmp_path, monkeypatch):
    planted = [
        (CpuLineEngine, "catch_up", 3),
        (CpuLineEngine, "submit", 1),
        (LiveWindow, "_push", 4),
        (kept_lines.KeptLines, "add", 0.125),
        (CpuBackend, "project", 70),
        (Nfindr, "final", 50),
        (CpuBackend, "unmix", 30),
        (ProductWriter, "commit", 20),
    ]
    report = report_of(tmp_path, monkeypatch, planted, endmembers=5, spp=3, stages=[Spinning])
    costs = {
        (step, when): ms for step, x in report["costs_ms"].items() for when, ms in x.items() if ms
    }
    assert costs == pytest.approx(
        {
            ("receive", "live"): 0.25 * LINES,
            ("reduction", "live"): 3 * LINES,
            ("reduction", "final"): 70,
            ("endmembers", "final"): 50,
            ("endmembers", "live"): 1,  # making the first model includes submitting its line
            ("abundances", "live"): LINES - 1,
            ("abundances", "final"): 30,
            ("spp", "live"): 4 * (LINES + 1),  # a window of 3 reaches one row past the end
            ("spinning", "live"): 2 * LINES,
            ("spinning", "final"): 2 * LINES,
            ("publish", "live"): 0.5 * LINES,
            ("write", "live"): 0.125 * LINES,
            ("write", "final"): 20,
        },
        abs=0.01,
    )
    assert sum(costs.values()) == pytest.approx(report["busy_ms"], abs=0.05)
    assert list(report["methods"].values()) == ["PCA", "N-FINDR", "SPP", "UCLS", "spinning"]


def test_known_materials_name_no_method_that_did_not_run(tmp_path, monkeypatch):
    materials = dict(zip("abc", CUBE[0, ::20], strict=False))
    report = report_of(tmp_path, monkeypatch, materials=materials)
    assert report["methods"]["abundances"] == "known materials"
    assert not {"reduction", "endmembers"} & report["methods"].keys()
    assert {"extract", "abundances", "pca"} <= set(report["unused_options"])
    assert report["options"]["extract"] == "nfindr", "the old key stays"


def test_a_shared_product_goes_by_columns_and_a_gpu_by_its_share_of_the_wait():
    model = Mock(is_learnt=True, probe=Mock(offset=[0]), solver=Mock(endmembers=[0] * 3))
    parts = {"clean": 1, "statistics": 3, "projection": 4, "endmembers": 0, "abundances": 2}
    costs = live_costs({"abundances": 11}, parts, {"reduction": 5}, model)
    assert [costs[x] for x in ("clean", "reduction", "endmembers", "abundances")] == [1, 8, 1, 6]
    assert device_seconds(parts) == {}
    parts |= {"upload": 7, "download": 6}
    costs = live_costs({"abundances": 5}, parts, {}, model)
    assert [2 * costs[x] for x in ("clean", "reduction", "endmembers", "abundances")] == [
        1,
        3,
        1,
        5,
    ]
    assert device_seconds(parts) == {"upload": 7, "compute": 10, "download": 6}


def test_the_wait_for_a_helper_is_shared_as_its_own_time_was():
    def task():
        spend(1)
        with spending_on("write"):
            spend(3)

    with ThreadPoolExecutor(1) as pool, Stopwatch(clock).running("abundances") as watch:
        future = pool.submit(watch.for_helper(task))
        future.exception()  # the first 4 ms pass before the wait
        watch.result_of(Mock(result=lambda: spend(8) or future.result()))
    assert watch.seconds() == pytest.approx({"abundances": 0.004 + 0.002, "write": 0.006})
