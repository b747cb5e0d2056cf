import configparser
import os
import shlex
import sys
import threading
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from deadlines import SceneTimer
from streamer.formats import open_cube
from streamer.processor.archive.cuts import cut_of
from streamer.processor.archive.disk_thread import DiskThread
from streamer.processor.archive.final_threads import FinalThreads
from streamer.processor.archive.ledger import Stamp
from streamer.processor.archive.recording import Recording
from streamer.processor.archive.store import MemoryBudget, SpillingStore
from streamer.processor.cut_state import CutState, as_bytes
from streamer.processor.holdups import Holdups
from streamer.products.line_table import LineRecord
from streamer.scene_info import SceneInfo

INFO = SceneInfo("field", None, 16, 32, "int16")
CUBE = np.random.default_rng(0).integers(1, 100, (30, 16, 32), np.int16)
LINE_COST = CUBE[0].nbytes + 1024


def filled(store, rows):
    for row in rows:
        store.put(row, CUBE[row])
        while store.excess:
            store.spill(store.excess.pop())
    return store


@given(st.lists(st.integers(0, 29), unique=True), st.integers(0, 30))
def test_a_store_gives_back_what_it_got(tmp_path_factory, rows, room):
    folder = tmp_path_factory.getbasetemp()
    store = filled(SpillingStore(INFO, MemoryBudget(room * LINE_COST), folder), rows)
    assert store.spilled == max(0, len(rows) - room)
    for row, line in enumerate(store.read(0, 30)):
        assert np.array_equal(line, CUBE[row]) if row in rows else line is None
    store.close()


def test_scenes_share_the_budget_and_spilled_blocks_are_one_array(tmp_path):
    budget = MemoryBudget(10 * LINE_COST)
    first, second = (filled(SpillingStore(INFO, budget, tmp_path), range(10)) for _ in "12")
    assert all(np.shares_memory(line, CUBE) for line in first.read(0, 10))
    assert second.read(2, 9).shape == (7, 16, 32) and not list(tmp_path.iterdir())
    first.close()
    second.close()
    assert filled(SpillingStore(INFO, budget, tmp_path), range(10)).spilled == 0


def test_a_recording_can_be_read_after_every_line(tmp_path):
    recording = Recording(tmp_path, SceneInfo("field", None, 16, 32, "int8"), "id")
    for row in 3, 0, 200, 64:
        recording.write([(LineRecord(row, 0.0, {}), CUBE[row % 30].astype(np.int8))])
        with open_cube(recording.path) as cube:
            np.testing.assert_array_equal(cube.read(row, row + 1)[0], CUBE[row % 30])
            assert not cube.read(1, 3).any()
    recording.finish(300, complete=True)
    recording.close()
    with open_cube(recording.path) as cube:
        assert cube.lines == 300 and not cube.notes


@pytest.mark.skipif(sys.platform != "linux", reason="threads have priorities on Linux only")
def test_an_overdue_final_pass_gets_normal_priority():
    clock, normal = iter([4.0, 6.0]).__next__, os.nice(0)
    with FinalThreads(lambda: True, SceneTimer(1.0), 5.0, 2, clock) as threads:
        priorities = [threads.submit(os.nice, 0).result() for _ in "12"]
    assert priorities == [max(normal, 10), normal]


def test_the_disk_thread_makes_its_giver_wait_once_its_backlog_is_full():
    disk_thread, done, gate = DiskThread(Holdups(), max_backlog_bytes=10), [], threading.Event()
    disk_thread.give(6, lambda: done.append(gate.wait()))
    disk_thread.give(4, done.append, "second")
    assert not done
    gate.set()
    disk_thread.give(10, lambda: None)
    assert done == [True, "second"]
    disk_thread.close()


def test_a_product_covers_another_only_with_all_its_rows():
    def stamp(lines, *lost):
        return Stamp("id", 0, lines, False, list(lost))

    assert stamp(40, [3, 4]).covers(stamp(20, [2, 4]))
    assert not stamp(40, [0, 4]).covers(stamp(20, [1, 4]))
    assert not stamp(19).covers(stamp(20))


def test_a_cut_keeps_its_place_on_the_map():
    place = {
        "map info": "UTM, 1, 1.5, 500000, 4000000, 2, 2, 18, North",
        "geo points": "1, 1, 40.5, -74, 16, 200, 40.4, -74.1",
        "y start": "10",
        "rpc info": "unreadable",
    }
    cut = cut_of(SceneInfo("é" * 100, None, 16, 32, "int16", georeference=place), 100, 50)
    assert (cut.name, cut.lines) == ("é" * 90 + "_000000100", 50)
    assert cut.georeference == {
        "map info": "UTM, 1, -98.5, 500000, 4000000, 2, 2, 18, North",
        "geo points": "1, -99, 40.5, -74, 16, 100, 40.4, -74.1",
        "y start": "110",
    }


def test_a_carry_serves_only_its_own_stream():
    carry = CutState("field", 32, as_bytes(CUBE[0, :3]), as_bytes(CUBE[1, :4]))
    again = CutState.for_stream(INFO, carry.pack())
    np.testing.assert_array_equal(again.spectra(again.final), CUBE[0, :3])
    assert again == carry
    assert not CutState.for_stream(SceneInfo("other", None, 16, 32, "int16"), carry.pack()).final


@given(st.binary(max_size=40))
def test_a_damaged_carry_is_ignored(data):
    assert CutState.for_stream(INFO, data) == CutState("field", 32)


@pytest.mark.parametrize("unit", ["hsi-processor", "hsi-sensor"])
def test_the_systemd_units_use_options_that_exist(unit):
    parser = configparser.ConfigParser(strict=False, interpolation=None)
    parser.read(Path(__file__).parents[3] / "docker" / "systemd" / f"{unit}.service")
    _, name, *arguments, _ = shlex.split(parser["Service"]["ExecStart"])
    context = import_module(f"streamer.cli.{name}").command.make_context(name, arguments)
    assert context.params["log_json"]
