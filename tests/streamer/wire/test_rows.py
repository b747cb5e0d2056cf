"""Blocks, references and row numbers, between the two halves of the protocol."""

import logging

import numpy as np
import pytest

from streamer.errors import InputError
from streamer.scene_info import SceneInfo
from streamer.wire import Line, Reference, SceneEnded, SceneStarted, messages, receiver_protocol
from streamer.wire.outgoing import LineMaker
from tests.streamer.wire.rig import SHAPE, Rig, of_type, pixels_of


def maker():
    return LineMaker(SceneInfo("scene", None, *SHAPE, "int32"), 0.01, 0)


def send_block(rig, first, count):
    rows = range(first, first + count)
    pixels, meta = [pixels_of(row) for row in rows], [{"encoder": row} for row in rows]
    for part in maker().blocks(pixels, first, None, rig.now, np.add(rows, 1e9), meta, True):
        rig.sensor.send_line(rig.scene, part)


def linked(**how):
    rig = Rig(**how)
    processor = rig.add_processor()
    rig.run()
    return rig, processor


def rows_of(processor):
    lines = of_type(processor.events, Line)
    assert all(np.array_equal(line.pixels, pixels_of(line.row)) for line in lines)
    return [line.row for line in lines]


@pytest.mark.parametrize("knows_blocks", [True, False])
def test_a_block_is_its_lines_and_is_replayed_from_within(knows_blocks, monkeypatch):
    if not knows_blocks:  # as the first release, it neither announces nor takes them
        monkeypatch.setattr(receiver_protocol, "BLOCK", "other")
    rig, first = linked()
    scene_id = rig.start()
    send_block(rig, 0, 300)
    rig.run(5)
    assert rows_of(first) == list(range(300)) and not first.side.counters.malformed
    assert np.diff([x.scheduled for x in of_type(first.events, Line)]) == pytest.approx(0.01)
    first.side.acknowledge(scene_id, 205, None, None)
    rig.run()
    rig.kill(first)
    send_block(rig, 300, 8)
    second = rig.add_processor()
    rig.run(5)
    found = [(x.row, x.time, x.meta, x.replayed) for x in of_type(second.events, Line)]
    assert found == [(row, 1e9 + row, {"encoder": row}, row < 300) for row in range(205, 308)]
    assert rows_of(second) and (rig.sensor.counters.sent, rig.sensor.counters.replayed) == (308, 95)


@pytest.mark.parametrize(
    ("sent", "origin", "taken"),
    [
        ([500_000, 500_001, 500_003], 500_000, None),
        ([500_001, 500_000, 500_002], 500_000, None),
        ([7, 8, 9], 7, None),
        ([1, 0, 2], 0, None),
        ([500_000], 500_000, None),
        ([0, 1, 900_000, 2, 3], 0, [0, 1, 2, 3]),
        ([900_000, 0, 1], 0, [0, 1]),
        ([0, 1, 2, 900_000], 0, [0, 1, 2]),
        ([500_000, 500_001, 3, 500_002], 500_000, [500_000, 500_001, 500_002]),
        ([0, 1, *range(5000, 5020)], 0, None),
    ],
)
def test_a_stream_begins_at_its_first_row_and_wild_rows_are_refused(sent, origin, taken):
    rig, processor = linked()
    rig.start()
    rig.send(*sent)
    rig.end(max(sent) + 1)
    rig.run()
    taken = taken or sent
    assert rows_of(processor) == taken
    assert of_type(processor.events, SceneStarted)[-1].first_row == origin
    assert of_type(processor.events, SceneEnded)[-1].lines == max(taken) + 1
    counters = processor.side.counters
    assert counters.malformed == len(sent) - len(taken)
    assert counters.missing == max(taken) + 1 - origin - len(taken)


def test_what_the_buffer_lost_before_the_first_line_is_counted_after_a_warning(caplog):
    rig = Rig(buffer_lines=10)
    rig.start()
    with caplog.at_level(logging.WARNING):
        rig.send(*range(500_000, 500_010))
    assert "the oldest will be lost" in caplog.text and not rig.sensor.counters.overflowed
    rig.send(*range(500_010, 500_030))
    rig.end(500_030)
    processor = rig.add_processor()
    rig.run(2)
    assert rows_of(processor) == list(range(500_020, 500_030))
    assert of_type(processor.events, SceneStarted)[-1].first_row == 500_000
    assert processor.side.counters.missing == 20 and len(caplog.records) == 2


def test_a_replay_has_the_references_in_force_before_its_lines():
    rig, first = linked()
    scene_id = rig.start()
    for row in (0, 4, 8):
        rig.sensor.send_references(rig.scene, maker().references(None, pixels_of(row), row))
        rig.send(*range(row, row + 4))
        rig.run()
    first.side.acknowledge(scene_id, 6, None, None)
    rig.run()
    rig.kill(first)
    second = rig.add_processor()
    rig.run()
    told = [x for x in second.events if isinstance(x, Line | Reference)]
    assert [(type(x), x.row) for x in told[:3]] == [(Reference, 4), (Reference, 8), (Line, 6)]
    assert np.array_equal(told[0].counts, pixels_of(4))


def test_a_processor_that_takes_no_references_is_named(monkeypatch):
    monkeypatch.setattr(receiver_protocol, "REFERENCE", "other")
    rig, _ = linked()
    rig.start()
    with pytest.raises(InputError, match="too old to take references"):
        rig.sensor.send_references(rig.scene, maker().references(pixels_of(0), None, None))


@pytest.mark.parametrize(
    "meta",
    [
        *({"a": value} for value in ([1], "x" * 257, [0] * 5000)),
        *(dict.fromkeys(map(str, range(keys)), 0) for keys in (33, 300)),
        {1: 2},
        "text",
    ],
)
def test_meta_past_its_limits_is_refused_but_costs_a_plain_sender_no_line(meta):
    with pytest.raises(InputError, match="at most 32 names"):
        maker().line(pixels_of(0), None, 0.0, None, meta, True)
    processor = Rig().add_processor()
    start = {"name": "s", "samples": 2, "bands": 3, "dtype": "int32"}
    processor.inbox.append([messages.encode("start", scene="s", **start)])
    header = messages.encode("line", scene="s", row=0, meta=meta, time=5.0)
    processor.inbox.append([header, pixels_of(0).tobytes()])
    processor.read()
    assert rows_of(processor) == [0] and processor.side.counters.malformed == 1
    assert of_type(processor.events, Line)[0].time == 5


def test_references_from_before_the_first_line_follow_the_stream_to_its_first_row():
    rig, processor = linked()
    rig.start()
    rig.sensor.send_references(rig.scene, maker().references(None, pixels_of(9), None))
    rig.send(500_000, 500_001)
    rig.run()
    assert list(map(type, processor.events[-4:])) == [SceneStarted, Reference, Line, Line]
