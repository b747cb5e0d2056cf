from ctypes.util import find_library

import numpy as np
import pytest

from streamer.errors import InputError
from streamer.sensor import aravis
from streamer.sensor.frames import PIXEL_FORMATS, CameraClock, FrameCounter, FrameLayout

CODES = {each.name: code for code, each in PIXEL_FORMATS.items()}


def packed(name, counts):
    """Bit by bit, as the Pixel Format Naming Convention draws them."""
    counts = [int(count) for count in counts]
    bits = PIXEL_FORMATS[CODES[name]].bits
    if name.endswith("p"):
        stream = sum(count << bits * at for at, count in enumerate(counts))
        return stream.to_bytes(-(-len(counts) * bits // 8), "little")
    if name.endswith("Packed"):
        data = b""
        for pair in zip(counts[::2], [*counts[1::2], 0], strict=False):
            a, b = (f"{count:0{bits}b}" for count in pair)
            data += int(a[:8] + b[8:].zfill(4) + a[8:].zfill(4) + b[:8], 2).to_bytes(3, "big")
        return data[: -(-len(counts) * 12 // 8)]
    return b"".join(count.to_bytes(1 if name == "Mono8" else 2, "little") for count in counts)


@pytest.mark.parametrize("shape", [(4, 6), (3, 5)])
@pytest.mark.parametrize("name", CODES)
def test_each_pixel_format_is_unpacked(name, shape):
    layout = FrameLayout.of(*shape, CODES[name])
    counts = np.random.default_rng(0).integers(2**layout.format.bits, size=shape)
    data = np.frombuffer(packed(name, counts.ravel()), np.uint8)
    assert layout.counts(data).tolist() == counts.tolist()
    assert layout.counts(data).dtype == layout.dtype
    assert layout.counts(data[:-1]) is None
    padded = np.frombuffer(b"".join(packed(name, row) + b"\xff\xff" for row in counts), np.uint8)
    assert layout.counts(padded, 2).tolist() == counts.tolist()


def test_a_colour_format_is_refused_with_those_that_work():
    with pytest.raises(InputError, match=r"sends RGB8.*Mono12p"):
        FrameLayout.of(4, 4, 0x02180014, "RGB8")


@pytest.mark.parametrize(
    ("frames", "rows"),
    [
        ([65534, 65535, 1, 2], [0, 1, 2, 3]),
        ([65534, 2], [0, 3]),
        ([65534, 65535, 0, 1], [0, 1, 2, 3]),
        ([65535, 65536, 65539], [0, 1, 4]),
        ([None, None, 7, None, 10], [2, 5]),
        ([3000, 3001, 1, 2], [0, 1, 2, 3]),
        ([10**6, 10**6 + 1, None, 1], [0, 1, 3]),
        ([0, 0, None, 0], [0, 1, 3]),
    ],
)
def test_rows_follow_the_frame_ids(frames, rows):
    counter, found = FrameCounter(), []
    for at, frame_id in enumerate(frames):
        if frame_id is None:
            counter.note_incomplete()
        else:
            found.append(counter.row_of(frame_id, at / 100))
    assert found == rows and counter.rows == rows[-1] + 1


def test_a_long_gap_is_believed_if_there_was_time_for_it():
    counter = FrameCounter()
    assert [counter.row_of(*x) for x in [(60_000, 0), (60_001, 0.01), (465, 60)]] == [0, 1, 6000]


@pytest.mark.parametrize("drift", [-1e-4, 0, 1e-4])
def test_the_cameras_clock_is_followed_without_the_networks_jitter(drift):
    clock, taken = CameraClock(), 50 + np.arange(5000) * 0.02
    stamps = (1.7e18 + taken * (1 + drift) * 1e9).astype(np.int64)
    stamps[3000:] -= stamps[3000]  # the camera's clock is reset
    delays = np.random.default_rng(1).exponential(0.005, len(taken))
    found = np.array(list(map(clock.acquired, stamps.tolist(), taken + delays)))
    settled = np.r_[200:3000, 3200:5000]
    assert np.abs(found - taken)[settled].max() < 1e-3 and (found <= taken + delays + 1e-9).all()


def test_without_aravis_one_sentence_gives_the_remedy(monkeypatch):
    monkeypatch.setattr(aravis, "LIBRARY", "libaravis-absent.so")
    with pytest.raises(InputError, match="apt install libaravis"):
        aravis.library.__wrapped__()


def test_an_aravis_without_the_newest_function_will_do(monkeypatch):
    if not find_library("aravis-0.8"):
        pytest.skip("needs Aravis")
    monkeypatch.setitem(aravis._SIGNATURES, "arv_of_the_future", (None,))
    monkeypatch.setattr(aravis, "_OPTIONAL", {"arv_of_the_future"})
    assert aravis.library.__wrapped__().arv_of_the_future(1, 2) is None
