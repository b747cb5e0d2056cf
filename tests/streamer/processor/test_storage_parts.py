import json
import shutil
from dataclasses import replace
from unittest.mock import Mock, patch

import numpy as np
import pytest

from deadlines import SceneTimer
from streamer.job.flags import bytes_in
from streamer.job.pipeline import Pipeline
from streamer.processor.archive.journal import (
    ROUND_SHARE,
    WAIT_SHARE,
    Heading,
    Journal,
    journals_in,
    left_journals,
)
from streamer.processor.archive.line_log import LineLog
from streamer.processor.archive.retention import Retention
from streamer.processor.archive.store import MemoryBudget, SpillingStore
from streamer.processor.cut_state import CutState
from streamer.processor.daemon import Processor
from streamer.processor.observer import Observer, Observers
from streamer.processor.options import Storage, Timing
from streamer.products.geojson import EventMap, position_in, track
from streamer.products.writer import ProductWriter
from streamer.scene_info import SceneInfo
from streamer.wire import Line, ReceiverCounters, SceneEnded, SceneStarted
from tests.reference import small_scene

SCENE = small_scene()
CUBE = SCENE.cube()
INFO = SceneInfo("field", None, *CUBE.shape[1:], "int16")
FIXED = {"fixed_endmembers": CUBE[0, :4]}
SORTER = {**FIXED, "objects": True}


def test_sizes_are_read_as_people_write_them():
    sizes = {"500MB": 5e8, "1.5 gb": 1.5e9, "20G": 20 * 2**30, "2KiB": 2048, "1000000": 1e6}
    assert {text: bytes_in(text) for text in sizes} == sizes
    for wrong in "500", "-1GB", "GB", "1e3MB", "5 parsecs":
        with pytest.raises(ValueError, match="MB"):
            bytes_in(wrong)


def test_a_journal_waits_and_then_leaves_the_disk_a_quarter_of_the_time(tmp_path):
    journal = Journal(tmp_path, Heading("id", 0, INFO, None, "", {}))
    store, log = SpillingStore(INFO, MemoryBudget(2**30), tmp_path, journal.open_lines), LineLog()
    period_s, wait_s = 10 * ROUND_SHARE, 10 * WAIT_SHARE
    for row, line in enumerate(CUBE):  # each comes just after a round
        journal.save(store, log, SceneTimer(1.0), 1 + row * period_s, wait_s)
        assert row * period_s > 6 or not journals_in(tmp_path)
        store.put(row, line)
        log.add(row, row, {})
    assert not left_journals(journals_in(tmp_path)), "one that is in use is nobody else's"
    journal.close(keep=True)
    store.close()
    (left,) = left_journals(journals_in(tmp_path))
    saved = len(left.log)
    assert 6 <= (len(CUBE) - saved) * period_s <= 7.5
    np.testing.assert_array_equal(left.store.read(0, saved), CUBE[:saved])
    left.close()
    assert not list(tmp_path.iterdir())


def line_at(row, received=0.0):
    return Line("id", row, CUBE[row], 0, 0, received, False)


def served(out, *batches, codes=(0, 3), observers=(), choices=None, **storage):
    """The receiver, after a processor has got from it a stream in these batches."""
    receiver = Mock(counters=ReceiverCounters(), clock_offset_s=0.0, clock_offset_estimated=False)
    pipeline = Pipeline("cpu", **(choices or FIXED))
    storage = Storage(out, 2**30, **{"products": False, **storage})
    processor = Processor(receiver, pipeline, storage, Timing(1, 1), Observers(observers))
    polls = iter([[SceneStarted("id", INFO, 1.0, None, 0, False, None)], *batches])
    receiver.poll = lambda *_: next(polls, None) or processor.stop() or []
    assert processor.run() in codes
    return receiver


def reports_in(out):
    return [json.loads(line) for line in (out / "reports.jsonl").read_text().splitlines()]


@pytest.mark.parametrize("choices", [{"endmembers": 5}, FIXED])
def test_a_cut_changes_nothing_of_the_live_results_but_their_numbers(tmp_path, choices):
    class Listener(Observer, list):
        results = list.append

    whole, cut = Listener(), Listener()
    for listener, scene_lines in (whole, None), (cut, 20):
        lines = ([line_at(row)] for row in range(40))
        served(tmp_path, *lines, observers=[listener], choices=choices, scene_lines=scene_lines)
    assert len(cut) == 40 and cut[20].span.first_row == 20 and cut[20].model.number == 1
    for wanted, found in zip(whole, cut, strict=True):
        assert found.model.material_ids == wanted.model.material_ids
        np.testing.assert_allclose(found.results[0].rmse, wanted.results[0].rmse, rtol=1e-4)


def test_without_products_each_acknowledged_row_comes_with_the_state_at_that_row(tmp_path):
    lines = ([line_at(row)] for row in range(20))
    receiver = served(tmp_path, *lines, scene_lines=8, choices=SORTER)
    acknowledged = [call.args for call in receiver.acknowledge.call_args_list]
    assert {8, 16} <= {row for _, row, _, _ in acknowledged}
    for _, row, _, carry in acknowledged:
        assert CutState.for_stream(INFO, carry).stages["@"] == f"id:{row}".encode()


@pytest.mark.parametrize(
    ("between_lines_s", "skipped"), [(0, 0), (1e-6, 8)], ids=["block", "queue"]
)
def test_a_late_block_keeps_its_live_results_unless_more_is_queued(
    tmp_path, between_lines_s, skipped
):
    served(tmp_path, [line_at(0)], [line_at(x, 5 + x * between_lines_s) for x in range(1, 9)])
    assert reports_in(tmp_path)[0]["lines"]["skipped"] == skipped


@pytest.mark.parametrize(
    ("lags", "skipped_rows"),
    [([0, 0.9, 1.1, 0.5, 0.09], [[16, 31]]), ([9, 8, 8.5, 7, 8.1], [[32, 39]])],
    ids=["from the limit until caught up", "a replay only if it falls further behind"],
)
def test_live_results_are_shed(tmp_path, lags, skipped_rows):
    polls = [[line_at(8 * n + x, lag + x * 1e-6) for x in range(8)] for n, lag in enumerate(lags)]
    served(tmp_path, *polls)
    assert reports_in(tmp_path)[0]["stream"]["skipped_rows"] == skipped_rows


@pytest.mark.parametrize("name", ["events.jsonl", "reports.jsonl"])
def test_a_log_that_cannot_be_written_ends_in_exit_1(tmp_path, name):
    (tmp_path / name).mkdir()
    served(tmp_path, [line_at(row) for row in range(20)], codes=[1], choices=SORTER)


def test_a_scene_that_is_withdrawn_before_its_first_line_is_let_go(tmp_path):
    withdrawn = SceneEnded("id", None, False, "its rows are numbered from 500", resumable=True)
    with patch.object(Journal, "close", autospec=True) as closed:
        receiver = served(tmp_path, [withdrawn], products=True, max_loss_s=10)
    assert closed.call_count == 1
    assert not receiver.acknowledge.called and not list(tmp_path.iterdir())


def test_keep_tells_its_numbered_products_from_copies_and_its_pictures_from_notes(tmp_path):
    folders = []
    for _ in range(4):
        with patch("os.fsync"), ProductWriter(tmp_path, replace(INFO, lines=1), 1) as writer:
            writer.write_stamp({"complete": True, "facts": {"scene": "field"}})
            folders.append(writer.commit())
    shutil.copytree(folders[0], tmp_path / "field-20260501")
    folders[1].rename(tmp_path / "field-1")
    (folders[2] / ".0123456789abcdef.tmp").touch()  # a picture that is being written
    Retention(tmp_path, 1).make_room("field", folders[3])
    assert {path.name for path in tmp_path.iterdir()} == {"field-1", "field-20260501", "field-4"}


def test_a_track_is_split_at_the_antimeridian_and_leaves_out_what_is_no_position():
    metas = [(179.0, 1), (179.5, 1), (0, 0), ("east", 1), (10, 91), (180.5, 1), (-179.0, 1)]
    positions = filter(None, (position_in({"longitude": x, "latitude": y}) for x, y in metas))
    (feature,) = json.loads(b"".join(track(positions, {})))["features"]
    parts = [[[179, 1], [179.5, 1], [180, 1]], [[-180, 1], [-179.5, 1], [-179, 1]]]
    assert feature["geometry"] == {"type": "MultiLineString", "coordinates": parts}


def test_the_map_of_events_is_whole_after_each_and_takes_bounded_room(tmp_path):
    events = EventMap(tmp_path / "events.geojson", rotate_bytes=500)
    for number in range(40):
        if number == 7:
            events.path.write_bytes(events.path.read_bytes()[:-9])  # as a power cut may
        events.append([{"id": number, "state": "ended", "meta": {"latitude": 1, "longitude": 2}}])
        assert (
            json.loads(events.path.read_text())["features"][-1]["properties"]["event_id"] == number
        )
    assert sum(path.stat().st_size for path in tmp_path.iterdir()) < 4 * 750
