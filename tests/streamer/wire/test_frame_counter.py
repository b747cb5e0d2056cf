"""A camera's counter wraps, is reset or is corrupt, and one of its stamps is wild."""

import math

import pytest

from streamer.scene_info import SceneInfo
from streamer.wire import Line, SceneEnded
from streamer.wire.clock import ClockOffset
from streamer.wire.outgoing import LineMaker
from tests.streamer.wire.rig import SHAPE, of_type, pixels_of
from tests.streamer.wire.test_messages import end, fed, line, start
from tests.streamer.wire.test_rows import linked


def rows_sent_for(counts):
    maker = LineMaker(SceneInfo("scene", None, *SHAPE, "int32"), 0.01, 0)
    return [maker.line(pixels_of(0), count, 0.0, None, None, False).row for count in counts]


@pytest.mark.parametrize("size", [128, 256, 1000, 2000])
def test_a_sender_counts_on_through_every_wrap(size):
    assert rows_sent_for([n % size for n in range(3 * size + 5)]) == list(range(3 * size + 5))


@pytest.mark.parametrize(
    ("counts", "rows"),
    [
        ([65534, 65535, 0, 1], [65534, 65535, 65536, 65537]),
        ([65534, 65535, 1, 2], [65534, 65535, 65536, 65537]),  # as GigE Vision 1 counts
        ([65532, 65533, 2, 3], [65532, 65533, 65538, 65539]),  # frames are lost at the wrap
        ([65533, 65534, 0, 65535, 1, 2], [65533, 65534, 65536, 65535, 65537, 65538]),
        ([2**32 - 2, 2**32 - 1, 0, None], [2**32 - 2, 2**32 - 1, 2**32, 2**32 + 1]),
        ([9000, 9001, 5000, 5001], [9000, 9001, 9002, 9003]),
        ([9000, 9001, 3, 9003, 9004], [9000, 9001, 9002, 9003, 9004]),
        ([9000, 9001, 3, 9002, 9003], [9000, 9001, 9002, 9003, 9004]),
        ([1998, 1999, 0, 1999, 1], [1998, 1999, 2000, 1999, 2001]),
        ([0, 1, 900_000, 3, 4], [0, 1, 900_000, 3, 4]),
        ([0, 1, 900_000, 5000, 4, 5], [0, 1, 900_000, 900_001, 4, 5]),
        ([0, 1, 500, 3, 4], [0, 1, 500, 3, 4]),
        ([500, 502, 501, 501, 450, 503], [500, 502, 501, 501, 450, 503]),
    ],
)
def test_a_senders_rows_follow_the_camera(counts, rows):
    assert rows_sent_for(counts) == rows


def test_one_wild_heartbeat_moves_no_line_and_a_clock_that_steps_is_followed():
    offset, found = ClockOffset(shared=False), []
    for at, ahead_s in enumerate([100, 100, 100, 5000, 100, 100, 300, 300, 300]):
        trip_s = 0.0001 if ahead_s == 5000 else 0.002
        offset.add_round_trip(at, at + trip_s / 2 + ahead_s, at + trip_s)
        found.append(round(-offset.seconds))
    assert found == [100] * 7 + [300] * 2


def received(counts, **stamps):
    """The lines and the end that a plain sender's counts give. A line's pixels tell its place."""
    sent = [
        line(count, pixels_of(at).tobytes(), **{key: each[at] for key, each in stamps.items()})
        for at, count in enumerate(counts)
    ]
    rig, processor = fed(start(lines=None), *sent, end())
    rig.run()
    return of_type(processor.events, Line), of_type(processor.events, SceneEnded)[-1]


@pytest.mark.parametrize(
    "counts",
    [
        [n % 256 for n in range(600)],
        [n % 2000 for n in range(3900)],
        [n % 40 for n in range(140)],
        [*range(65_500, 65_536), *range(1, 5)],
        [*range(9000, 9030), *range(8500, 8530)],
    ],
)
def test_every_line_of_a_plain_sender_is_taken_when_its_counter_begins_again(counts):
    lines, ended = received(counts)
    found = [(each.row - counts[0], each.pixels[0, 0]) for each in lines]
    assert found == [(at, at) for at in range(len(counts))]
    assert ended.lines == counts[0] + len(counts)


def test_frames_that_are_lost_at_a_wrap_are_missing():
    lines, _ = received([65_532, 65_533, 2, 3, 4])
    assert [each.row for each in lines] == [65_532, 65_533, 65_538, 65_539, 65_540]


def test_repeated_lines_are_no_new_beginning():
    counts = [*range(200), 3, 200, *range(190, 200), 201, *range(160, 190), 202]
    lines, _ = received(counts, time=[1e9 + count for count in counts])
    assert [each.row for each in lines] == list(range(203))


@pytest.mark.parametrize("wild_s", [2, -5000, 1e15, math.nan])
def test_one_wild_stamp_is_not_believed_and_costs_no_line(wild_s):
    acquired = [6.99 + (wild_s if at == 2 else 0) for at in range(5)]
    lines, _ = received(range(5), acquired=acquired, sent=[7] * 5)
    ages = [each.received - each.scheduled for each in lines]
    assert -1e-9 <= ages.pop(2) < 0.011 and ages == pytest.approx([0.01] * 4)


def test_a_replay_goes_on_where_an_older_senders_counter_has_wrapped():
    rig, first = linked()
    scene_id = rig.start()
    rig.send(*(n % 200 for n in range(300)))
    rig.run(3)
    first.side.acknowledge(scene_id, 290, None, None)
    rig.run()
    rig.kill(first)
    rig.send(*range(100, 120))
    second = rig.add_processor()
    rig.run()
    assert [each.row for each in of_type(second.events, Line)] == list(range(300, 320))
