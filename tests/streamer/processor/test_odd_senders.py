"""The processor behind the real protocol, fed by a sender whose rows and values are odd."""

import json
import threading
from collections import deque
from unittest.mock import patch

import numpy as np
import pytest

from streamer.job.pipeline import Pipeline
from streamer.processor.daemon import Processor
from streamer.processor.observer import Observer, Observers
from streamer.processor.options import Storage, Timing
from streamer.products.event_records import events_in
from streamer.wire import messages
from streamer.wire.receiver_protocol import ProcessorSide

SAMPLES, BANDS = 8, 4
SPECTRA = np.array([[0.2, 0.2, 0.2, 0.2], [0.3, 0.5, 0.7, 0.9]])
SORTER = {
    "materials": {"belt": SPECTRA[:1], "PET": SPECTRA[1:]},
    "objects": True,
    "background": ["belt"],
}


def belt(row):
    """An object of 6 lines x 3 samples begins at rows 2, 12, 22 and so on."""
    pixels = np.tile(SPECTRA[0], (SAMPLES, 1))
    if 2 <= row % 10 < 8:
        pixels[2:5] = SPECTRA[1]
    return (pixels + np.random.default_rng(row).normal(0, 0.002, pixels.shape)).astype("<f4")


def scene(name, rows, **description):
    """A plain sender's messages, as (type, fields, second frame)."""
    shape = {"samples": SAMPLES, "bands": BANDS, "dtype": "float32"}
    lines = [("line", {"scene": name, "row": row}, belt(row).tobytes()) for row in rows]
    start = "start", {"scene": name, "name": name, **shape, **description}, None
    return [start, *lines, ("end", {"scene": name}, None)]


class Wire(Observer):
    """A Receiver without its socket. Each message takes a tenth of a second on its own clock."""

    clock_offset_s, clock_offset_estimated = 0.0, False

    def __init__(self, sent):
        self.sent, self.now, self.errors = deque(sent), 0.0, []
        self.side = ProcessorSide(lambda *_: None, lambda: self.now, "here")
        self.counters, self.woken = self.side.counters, threading.Event()

    def poll(self, *_):
        self.now += 0.1
        if self.sent:
            kind, fields, payload = self.sent.popleft()
            header = messages.encode(kind, **fields)
            self.side.receive([header] if payload is None else [header, payload], self.now)
        elif not self.side.events:
            self.processor.stop()
            self.woken.wait(0.002)
            self.woken.clear()
        self.side.tick()
        events, self.side.events[:] = self.side.events.copy(), []
        return events

    def wake(self):
        self.woken.set()

    def acknowledge(self, scene_id, through_row=None, error=None, carry=None):
        pass

    def notice(self, kind, text):
        self.errors += [text] * (kind == "error")


def serve(sent, out, pipeline, observers=(), **storage):
    wire = Wire(sent)
    with patch("streamer.processor.archive.finisher.PictureProcess"), patch("os.fsync"):
        parts = Storage(out, 2**24, **storage), Timing(), Observers([wire, *observers])
        wire.processor = Processor(wire, pipeline, *parts)
        wire.processor.run()
    return wire


def objects_in(out):
    ended = (event for event in events_in(out) if event["state"] == "ended")
    return [(event["first_row"], event["last_row"], event["pixels"]) for event in ended]


@pytest.mark.parametrize("scene_lines", [None, 13])
@pytest.mark.parametrize("swaps", [[(4, 5), (12, 13)], [(0, 1), (2, 3), (28, 29)], [(14, 25)]])
def test_swapped_rows_change_no_object(tmp_path, swaps, scene_lines):
    rows = list(range(30))
    for one, other in swaps:
        rows[one], rows[other] = other, one
    serve(scene("belt", rows), tmp_path, Pipeline("cpu", **SORTER), scene_lines=scene_lines)
    assert objects_in(tmp_path) == [(2, 7, 18), (12, 17, 18), (22, 27, 18)]


@pytest.mark.parametrize("before", [0, 20])
def test_a_long_jump_is_counted_and_pads_no_product(tmp_path, before):
    rows = [*range(before), *range(100_000, 100_020)]
    serve(scene("belt", rows, origin=0), tmp_path, Pipeline("cpu", **SORTER))
    accounts = [*tmp_path.glob("*/report.json"), *tmp_path.glob("*.lost.json")]
    counts = [json.loads(path.read_text())["lines"] for path in accounts]
    assert sum(each["received"] for each in counts) == len(rows)
    assert sum(each["lost"] for each in counts) == 100_000 - before
    assert sum(path.stat().st_size for path in tmp_path.glob("*/*")) < 100_000
    assert len(objects_in(tmp_path)) == len(rows) // 10
