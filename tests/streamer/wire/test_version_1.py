"""Every later version must still understand version_1.jsonl. Never record that file again.

It is one exchange between the two halves of protocol version 1: a message a line, frames in hex.
"""

import json
from pathlib import Path
from unittest import mock

import numpy as np

from streamer.scene_info import SceneInfo
from streamer.wire import Line, Notice, SceneEnded, SceneStarted, messages
from streamer.wire.backlog import HeldLine
from streamer.wire.receiver_protocol import ProcessorSide
from streamer.wire.sender_protocol import SendResult, SensorSide
from tests.streamer.wire.rig import of_type

SCENE_ID = "0000000000000000-1"
INFO = SceneInfo(
    "été",
    4,
    2,
    3,
    "int16",
    wavelengths_nm=(450.0, 550.5, 2200.0),
    fwhm_nm=(10.0, 10.0, 12.5),
    good_bands=(True, False, True),
    ignore_value=-9999,
    reflectance_scale=10_000,
    endmembers=2,
    georeference={"map info": "UTM, 1, 1"},
)
ROWS = (0, 3, 1)  # one is late, and one never comes


def pixels_of(row):
    return np.array([[row, -2, 300], [4, 5, -9999]], "<i2")


def recorded(side):
    lines = Path(__file__).with_name("version_1.jsonl").read_text().splitlines()
    entries = [entry for entry in map(json.loads, lines) if entry["from"] == side]
    return [[bytes.fromhex(frame) for frame in entry["frames"]] for entry in entries]


def sensor_with_the_scene(transmit):
    with mock.patch("os.urandom", bytes):  # the recorded sensor's id is all zeros
        sensor = SensorSide(transmit, 2**20, lambda: 100.0, "clock")
    scene = sensor.start_scene(messages.describe_scene(INFO, 0.25, 1.5))
    for row in ROWS:
        sensor.send_line(scene, HeldLine(row, 99 + row / 4, pixels_of(row).tobytes()))
    sensor.end_scene(scene, 4, True)
    return sensor


def test_a_processor_reads_a_version_1_sensor():
    processor = ProcessorSide(lambda *_: None, lambda: 100.0, "clock")
    for frames in recorded("sensor"):
        processor.receive(frames, 100.0)
    events = processor.events
    assert of_type(events, SceneStarted) == [
        SceneStarted(SCENE_ID, INFO, 0.25, 1.5, 0, False, None)
    ]
    lines = [(line.row, line.scheduled, line.pixels.tolist()) for line in of_type(events, Line)]
    assert lines == [(row, 99 + row / 4, pixels_of(row).tolist()) for row in ROWS]
    assert [(end.lines, end.complete) for end in of_type(events, SceneEnded)] == [(4, True)]
    assert [notice.kind for notice in of_type(events, Notice)] == ["connected", "gap", "goodbye"]
    assert (processor.counters.missing, processor.counters.malformed) == (1, 0)


def test_a_sensor_serves_a_version_1_processor_with_all_that_it_expects():
    sent = []

    def transmit(route, header, payload):
        sent.append([header] if payload is None else [header, payload])
        return SendResult.QUEUED

    def data(exchange):
        decoded = map(messages.decode, exchange)
        return [each for each in decoded if each[0] in ("start", "line", "end")]

    sensor = sensor_with_the_scene(transmit)
    for frames in recorded("processor"):
        sensor.receive(b"route", frames)
        sensor.pump()
    assert (sensor.counters.scenes_acknowledged, sensor.counters.malformed) == (1, 0)
    assert len(data(sent)) == 5
    for now, then in zip(data(sent), data(recorded("sensor")), strict=True):
        assert then[1].items() <= now[1].items()  # keys may be added
        assert then[2] == now[2]
