"""A camera's counter wraps, is reset or is corrupt, and one of its stamps is wild."""

import pytest

from streamer.scene_info import SceneInfo
from streamer.wire.clock import ClockOffset
from streamer.wire.outgoing import LineMaker
from tests.streamer.wire.rig import SHAPE, pixels_of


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
