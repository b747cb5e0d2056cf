import json
import shutil
from dataclasses import replace
from unittest.mock import Mock, patch

import numpy as np
import pytest

from deadlines import SceneTimer
from gpu_stages.live.runner import LineRunner
from streamer.job.flags import bytes_in
from streamer.job.pipeline import Pipeline
from streamer.processor.context import ProcessorContext, Storage
from streamer.processor.cut_state import CutState
from streamer.processor.cutter import Cutter
from streamer.processor.daemon import Processor
from streamer.processor.journal import (
    ROUND_SHARE,
    WAIT_SHARE,
    Heading,
    Journal,
    journals_in,
    left_journals,
)
from streamer.processor.line_log import LineLog
from streamer.processor.live_scene import LiveScene
from streamer.processor.retention import Retention
from streamer.processor.spilling_store import MemoryBudget, SpillingStore
from streamer.products.geojson import EventMap, position_in, track
from streamer.products.writer import ProductWriter
from streamer.scene_info import SceneInfo
from streamer.wire import Line, ReceiverCounters, SceneEnded, SceneStarted
from tests.reference import small_scene

SCENE = small_scene()
CUBE = SCENE.cube()
INFO = SceneInfo("field", None, *CUBE.shape[1:], "int16")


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


@pytest.mark.parametrize("options", [{"endmembers": 5}, {"fixed_endmembers": CUBE[0, :4]}])
def test_the_first_line_of_a_cut_finds_its_scene_and_model_ready(tmp_path, options):
    context = ProcessorContext(
        Pipeline("cpu", **options), tmp_path, [], MemoryBudget(2**30), 1, 1, 20
    )
    endings, start = [], SceneStarted("id", INFO, 1.0, None, 0, False, None)
    cutter = Cutter(context, start, lambda ending, _: endings.append(ending))
    lines = [Line("id", row, line, 0.0, 0.0, 0.0, False) for row, line in enumerate(CUBE)]
    cutter.take(lines[:20], True)
    cutter.prepare()
    with patch.object(LiveScene, "__init__") as made, patch.object(LineRunner, "_open") as opened:
        cutter.take(lines[20:], True)
    assert not made.called and not opened.called
    cutter.prepare()  # for a cut that never begins
    cutter.end(SceneEnded("id", 40, True, ""))
    assert [(x.lines, x.scene.timer.progress().lines.skipped) for x in endings] == [(20, 0)] * 2


def context_for(out, storage, scene_lines=None, **options):
    pipeline = Pipeline("cpu", fixed_endmembers=CUBE[0, :4], **options)
    return ProcessorContext(
        pipeline, out, [], MemoryBudget(2**30), 1, 1, scene_lines, storage=storage
    )


def served(context, *batches, codes=(0, 3)):
    """The receiver, after a processor has got from it a stream in these batches."""
    receiver = Mock(counters=ReceiverCounters(), clock_offset_s=0.0, clock_offset_estimated=False)
    processor = Processor(receiver, context)
    polls = iter([[SceneStarted("id", INFO, 1.0, None, 0, False, None)], *batches])
    receiver.poll = lambda *_: next(polls, None) or processor.stop() or []
    assert processor.run() in codes
    return receiver


def test_without_products_each_acknowledged_row_comes_with_the_state_at_that_row(tmp_path):
    context = context_for(tmp_path, Storage(products=False), 8, objects=True)
    receiver = served(context, *([Line("id", row, CUBE[row], 0, 0, 0, False)] for row in range(20)))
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
    late = [Line("id", x, CUBE[x], 0, 0, 5 + x * between_lines_s, False) for x in range(1, 9)]
    first = Line("id", 0, CUBE[0], 0, 0, 0, False)
    served(context_for(tmp_path, Storage(products=False)), [first], late)
    assert json.loads((tmp_path / "reports.jsonl").read_text())["lines"]["skipped"] == skipped


@pytest.mark.parametrize("name", ["events.jsonl", "reports.jsonl"])
def test_a_log_that_cannot_be_written_ends_in_exit_1(tmp_path, name):
    (tmp_path / name).mkdir()
    context = context_for(tmp_path, Storage(products=False), objects=True)
    served(context, [Line("id", row, CUBE[row], 0, 0, 0, False) for row in range(20)], codes=[1])


def test_a_scene_that_is_withdrawn_before_its_first_line_is_let_go(tmp_path):
    context = context_for(tmp_path, Storage(max_loss_s=10))
    cutter = Cutter(context, SceneStarted("id", INFO, 1.0, None, 0, False, None), Mock())
    assert context.saver._scenes
    cutter.end(SceneEnded("id", None, False, "its rows are numbered from 500", resumable=True))
    assert not context.saver._scenes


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
    parts = [[[179, 1], [179.5, 1]], [[-179.5, 1], [-179, 1]]]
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
