"""The processor behind the real protocol, and senders whose rows and values are odd."""

import json
import math
import threading
import time
from collections import deque
from functools import cache
from typing import get_args
from unittest.mock import patch

import msgpack
import numpy as np

from streamer.processor.daemon import Processor
from streamer.processor.observer import Observer, Observers
from streamer.processor.options import Storage, Timing
from streamer.scene_info import MAX_LINES
from streamer.wire import Line, Reference, SceneEnded, headers
from streamer.wire.receiver_protocol import ProcessorSide

SAMPLES, BANDS = 8, 4
SPECTRA = np.array([[0.2, 0.2, 0.2, 0.2], [0.3, 0.5, 0.7, 0.9]])
SORTER = {
    "materials": {"belt": SPECTRA[:1], "PET": SPECTRA[1:]},
    "objects": True,
    "background": ["belt"],
}


@cache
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
            header = msgpack.packb({"v": 1, "type": kind, **fields})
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


def serve(sent, out, pipeline, **storage):
    wire = Wire(sent)
    with patch("streamer.processor.archive.finisher.PictureProcess"), patch("os.fsync"):
        parts = Storage(out, 2**24, **storage), Timing(), Observers([wire])
        wire.processor = Processor(wire, pipeline, *parts)
        wire.processor.run()
    return wire


NUMBERS = [0, 1, -1, MAX_LINES, 2**53 - 1, 2**53, 2**64 - 1, -(2**63), True]
NUMBERS += [5e-324, 1e-20, 1e-9, 1e9, 1e11, 9.9e11, -9.9e11, 1e20, 1e39, 1e308, -1e308]
NUMBERS += [math.inf, math.nan]
TEXTS = ["", "é" * 100, "}\n{\0\x1b", "x" * 256, "nan"]
MAP_INFO = "UTM, 1, 1, {0}, {0}, {0}, {0}, 33, North, WGS-84, rotation={0}"
EXTREMES = [None, b"", [], {}, {1: 2}, *NUMBERS, *TEXTS]
META_KEYS = ["latitude", "longitude", "altitude", "roll", "pitch", "yaw", "row", "time"]
SPECIAL = {
    "dtype": get_args(headers.DtypeName),
    "georeference": [
        *({key: text} for key in ("map info", "samples", "geo points") for text in TEXTS),
        *({"map info": MAP_INFO.format(x)} for x in (0, 1e308, math.nan)),
    ],
    "meta": [dict.fromkeys(META_KEYS, x) for x in NUMBERS + TEXTS],
    "held": [{"odd": x} for x in NUMBERS],
}
SCHEMAS = {
    "start": headers.Start,
    "line": headers.LineHeader,
    "lines": headers.BlockHeader,
    "reference": headers.ReferenceHeader,
    "end": headers.End,
    "heartbeat": headers.Heartbeat,
    "goodbye": headers.Goodbye,
}
IN_EVERY_MESSAGE = ["v", "scene", "link", "seq", "replayed"]


def extremes_of(kind, key):
    values = [*EXTREMES, *SPECIAL.get(key, ())]
    if key in ("wavelengths_nm", "fwhm_nm", "good_bands"):
        values += [[x] * BANDS for x in (0, -1, 5e-324, 1e308, math.inf, math.nan)]
    if kind == "lines" and key in ("acquired", "time", "meta"):
        values += [[x, x] for x in values]
    return values


def numbered(sent, sensor):
    """As a sensor that replays would send them."""
    beat = {"sensor": sensor, "link": 1, "clock": "there", "time": 0.0, "echo": 0.0}
    linked = [("heartbeat", beat, None)]
    seq = 0
    for kind, fields, payload in sent:
        own = beat if kind == "heartbeat" else {"link": 1, "seq": seq}
        linked.append((kind, own | fields, payload))
        seq += fields.get("count", 1) if kind in ("start", "line", "lines", "end") else 0
    return linked


def odd_scene(name, kind, key, value):
    """Has each type of message, and the value in one of them."""
    start, *lines, end = scene(name, [0, 1, 2, 5], wavelengths_nm=[1000, 1100, 1200, 1300])
    stamps = {"scene": name, "sent": 1.0}
    block = "lines", {**stamps, "row": 3, "count": 2}, belt(3).tobytes() + belt(4).tobytes()
    dark = "reference", {"scene": name, "kind": "dark", "row": 0}, (0 * belt(0)).tobytes()
    lines = [(line[0], {**line[1], **stamps, "acquired": 1.0}, line[2]) for line in lines]
    beat, goodbye = ("heartbeat", {}, None), ("goodbye", {}, None)
    sent = numbered([start, dark, *lines[:3], beat, block, lines[3], end, goodbye], name)
    next(fields for each, fields, _ in reversed(sent) if each == kind)[key] = value
    return sent


def every_case():
    """Each extreme value in each field of each message to a processor, as (type, key, value)."""
    for kind, schema in SCHEMAS.items():
        for key in dict.fromkeys([*schema.model_fields, *IN_EVERY_MESSAGE]):
            yield from ((kind, key, value) for value in extremes_of(kind, key))


def what_passes(case):
    """The events that the wire makes of the case, in words. A good scene must follow it."""
    wire = Wire([*odd_scene("odd", *case), *good_scene()])
    events = []
    while wire.sent:
        events += wire.poll()
    assert [x.row for x in events if isinstance(x, Line) and x.scene_id == "good"] == [0, 1, 2]
    assert isinstance(events[-1], SceneEnded) and events[-1].complete
    return None if wire.counters.malformed else repr(list(map(_gist, events)))


def _gist(event):
    """Without pixels, which take long to print, and without a time that is just the present."""
    if isinstance(event, Line):
        stamped = None if abs(event.time - time.time()) < 1e8 else event.time
        return event.row, event.scheduled, event.sent, event.replayed, event.meta, stamped
    return (event.kind, event.row) if isinstance(event, Reference) else event


def distinct_cases():
    """Those that the wire does not refuse, and of which it makes something new."""
    cases = {what_passes(case): case for case in every_case()}
    cases.pop(None)
    return list(cases.values())


def odd_pixels():
    """Scenes of the least shapes, of each type's extreme values, and with an odd carry."""
    for dtype in map(np.dtype, get_args(headers.DtypeName)):
        limits = np.finfo(dtype) if dtype.kind == "f" else np.iinfo(dtype)
        values = [limits.min, limits.max, 0, 1, *[math.inf, math.nan] * (dtype.kind == "f")]
        for shape in (1, 1), (1, BANDS), (SAMPLES, BANDS):
            name = f"{dtype}-{shape[0]}-{shape[1]}"
            start, *lines, end = scene(name, range(4), dtype=dtype.name)
            start[1].update(samples=shape[0], bands=shape[1])
            pixels = np.random.default_rng(0).choice(np.array(values, dtype), (4, *shape))
            lines = [(*line[:2], each.tobytes()) for line, each in zip(lines, pixels, strict=True)]
            yield numbered([(*start[:2], pixels.tobytes()), *lines, end], name)


def good_scene():
    return numbered(scene("good", range(3), lines=3), "good")


def check_survives(scenes, out, pipeline, **storage):
    """One processor gets all these scenes, and must still write a good one."""
    sent = [message for each in (*scenes, good_scene()) for message in each]
    wire = serve(sent, out, pipeline, **storage)
    assert not wire.sent, wire.errors
    if storage.get("products", True):
        assert json.loads((out / "good/report.json").read_text())["lines"]["received"] == 3
