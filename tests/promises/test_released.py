"""What was written against a release keeps working. Its wire and files have tests of their own."""

import base64
import json
import time

import msgpack
import numpy as np
import pytest
import zmq

import streamer
from tests.promises import surface

POSITIONAL = "POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD"
PINS = sorted(surface.RELEASED.glob("*.json"))
WITH_DEFAULTS = [path for path in PINS if path.stem != "ff7bfa8"]


@pytest.fixture(params=PINS, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def test_every_public_name_takes_the_calls_that_it_took(released):
    names = surface.python_names()
    assert released["python"].keys() - names.keys() == set()
    for name, old in released["python"].items():
        if old is None:
            continue
        new = names[name]
        by_position = [each for each in old if each["kind"] in POSITIONAL]
        assert [x["name"] for x in new[: len(by_position)]] == [x["name"] for x in by_position]
        now = {each["name"]: each for each in new}
        for each in old:
            kept = now.pop(each["name"], None)
            assert kept, f"{name} lost {each['name']}"
            assert kept["kind"] in (each["kind"], "POSITIONAL_OR_KEYWORD"), name
            assert each["required"] or not kept["required"], name
            assert each["required"] or kept["default"] == each["default"], name
        added = [x for x in now.values() if x["required"] and not x["kind"].startswith("VAR_")]
        assert not added, name


def test_every_flag_takes_what_it_took(released):
    flags = surface.flags()
    assert released["flags"].keys() - flags.keys() == set()
    for name, old in released["flags"].items():
        assert flags[name]["is_flag"] == old["is_flag"], name
        if flags[name]["choices"]:
            assert old["choices"], name
            assert set(old["choices"]) <= set(flags[name]["choices"]), name


@pytest.mark.parametrize("released", WITH_DEFAULTS, ids=lambda path: path.stem, indirect=True)
def test_every_flag_has_the_default_that_it_had(released):
    flags = surface.flags()
    for name, old in released["flags"].items():
        assert flags[name]["repeatable"] or not old["repeatable"], name
        assert old["required"] or not flags[name]["required"], name
        # A flag that may now be repeated has its default as a list of one.
        assert flags[name]["default"] in (old["default"], [old["default"]]), name
        if old["default"] is None and old["stated_default"]:
            assert flags[name]["stated_default"] == old["stated_default"], name


def test_resume_knows_the_products_of_the_release(released):
    assert surface.resume_digests()[: len(released["digests"])] == released["digests"]


def frames_of(released):
    return [[base64.b64decode(frame) for frame in frames] for frames in released["live"]]


def test_a_subscriber_reads_a_processor_of_the_release(released, tmp_path_factory):
    endpoint, finished, events = f"ipc://{tmp_path_factory.mktemp('s')}/live", [], []
    with (
        zmq.Context.instance().socket(zmq.XPUB) as socket,
        streamer.Subscriber(
            endpoint, on_finished=finished.append, on_event=events.append
        ) as subscriber,
    ):
        socket.bind(endpoint)
        topics, deadline = set(), time.monotonic() + 60
        while not {b"line", b"history"} <= topics:
            assert time.monotonic() < deadline
            subscriber.wait_for_processor(0.01)
            while socket.poll(10):
                topics.add(socket.recv()[1:])
        for frames in frames_of(released):
            socket.send_multipart(frames)
        lines = list(subscriber)
    sent = messages_of(frames_of(released), b"line")
    assert len(lines) == len(sent) > 0
    for line, message in zip(lines, sent, strict=True):
        got = vars(line) | {f"outputs/{name}": array for name, array in line.outputs.items()}
        # Only an output that describes an earlier line has its row in the message.
        assert message.pop("output_rows", {}).items() <= line.output_rows.items()
        np.testing.assert_equal({name: got[name] for name in message}, message)
    assert events == [message["event"] for message in messages_of(frames_of(released), b"event")]
    scenes = messages_of(frames_of(released), b"history")[-1]["scenes"]
    assert [(x.scene, x.verdict) for x in finished] == [(x["name"], "met") for x in scenes] != []


def messages_of(messages, topic):
    """Those of one topic, each with its arrays under their names."""
    found = []
    for _, packed, *buffers in (frames for frames in messages if frames[0] == topic):
        message = msgpack.unpackb(packed)
        del message["v"]
        for (name, dtype, shape), buffer in zip(message.pop("arrays"), buffers, strict=True):
            message[name] = np.frombuffer(buffer, dtype).reshape(shape)
        found.append(message)
    return found


def layout_of(messages):
    """Each path to a value in a header, with the value's type; and each array's type and rank."""
    found = set()

    def walk(path, value):
        if isinstance(value, dict):
            for key, item in value.items():
                walk((*path, key), item)
        elif isinstance(value, list):
            for item in value:
                walk((*path, "[]"), item)
        elif value is not None:
            found.add((*path, type(value).__name__))

    for topic, packed, *buffers in messages:
        header = msgpack.unpackb(packed)
        arrays = header.pop("arrays")
        assert len(arrays) == len(buffers)
        found.add((topic, "version", header["v"]))
        found |= {(topic, name, dtype, len(shape)) for name, dtype, shape in arrays}
        walk((topic,), header)
    return found


# One test for all releases, as it starts a processor.
def test_a_listener_of_a_release_finds_all_that_it_reads():
    messages = surface.live_messages()
    # It takes each line by itself, and a subscription is to a topic's prefix.
    lines = [frames for frames in messages if frames[0].startswith(b"line")]
    assert len(lines) == surface.LIVE_LINES
    for pin in PINS:
        layout = layout_of(frames_of(json.loads(pin.read_text())))
        assert layout - layout_of(messages) == set(), pin.stem
        demanded = {each for each in layout if each[0] == b"line"}
        assert all(demanded <= layout_of([frames]) for frames in lines), pin.stem

    def places_in(messages):
        lines = messages_of(messages, b"line")
        return [(x["scene"], x["row"], x["stream_row"], x["row"] or x["model"]) for x in lines]

    released = json.loads((surface.RELEASED / "d16abc4.json").read_text())
    assert places_in(messages) == places_in(frames_of(released))
