import socket
import time
import tracemalloc
from itertools import chain, groupby, islice
from pathlib import Path

import msgpack
import numpy as np
import pytest
import zmq

import streamer
from gpu_stages.stages.protocol import Event
from streamer.errors import InputError, StreamerError
from streamer.processor.observer import LiveBatch
from streamer.products.event_records import record_of
from streamer.telemetry import history, messages, observers, publisher
from streamer.telemetry.listener import Listener
from streamer.telemetry.messages import FRAME, HISTORY, LINE, decode, encode
from streamer.telemetry.subscriber import live_line
from streamer.wire import sockets
from streamer.wire.keys import write_key_pair
from tests.reference import small_scene
from tests.streamer.telemetry.rig import PATIENCE_S, Rig


def attached(rig, **how):
    subscriber = rig.enter_context(streamer.Subscriber(rig.endpoint, **how))
    rig.until(lambda: subscriber.wait_for_processor(0.01))
    return subscriber


def test_each_line_comes_with_the_model_that_unmixed_it(rig):
    subscriber = attached(rig)
    rig.start("field")
    rig.feed(range(40))
    rig.publisher.say_goodbye()
    lines = list(subscriber)
    assert [line.row for line in lines] == list(range(40))
    assert len({line.model for line in lines}) > 1
    for line, result in zip(lines, rig.results, strict=True):
        assert (line.scene, line.model) == ("field", result.model.version)
        np.testing.assert_array_equal(line.abundances, result.abundances)
        misfit = rig.cube[line.row] - line.abundances @ line.endmembers
        np.testing.assert_allclose(line.rmse, np.sqrt((misfit**2).mean(axis=1)), atol=2)


@pytest.mark.parametrize("solver", ["ucls", "fcls", "scaled"])
def test_revised_lines_come_near_to_unmixing_them_again(endpoint, solver):
    with Rig(endpoint, abundances=solver) as rig:
        subscriber, lean = attached(rig), attached(rig, endmembers=False)
        rig.start()
        rig.feed(range(40))
        rig.publisher.say_goodbye()
        lines = list(subscriber)
        wanted = np.array([rig.unmixer.revised(result) for result in rig.results])
        sent = np.array([line.abundances for line in lines])
        revised = np.array([subscriber.revised(line) for line in lines])
        assert np.std(revised - wanted) < 0.3 * np.std(sent - wanted)
        first, *_ = lean
        with pytest.raises(InputError, match="endmembers=False"):
            lean.revised(first)


@pytest.mark.parametrize("has_batches", [True, False])
def test_a_subscriber_without_endmembers_gets_the_same_lines(rig, monkeypatch, has_batches):
    if not has_batches:  # as the first release
        monkeypatch.setattr(publisher, "BATCH", b"absent")
        monkeypatch.setattr(history, "encode", lambda x, y, z: encode(x, y | {"batches": False}, z))
    full, lean = attached(rig), attached(rig, endmembers=False)
    rig.start()
    rig.observers.clear()
    rig.feed(range(20))
    rig.observers.append(rig.publisher)
    attached(rig)  # by now the other subscriptions are in force too
    for _, run in groupby(rig.batches, lambda batch: batch.model.number):
        spans, models, lines, results, _ = zip(*run, strict=True)
        lines, results = (list(chain(*each)) for each in (lines, results))
        rig.publisher.results(LiveBatch(spans[0], models[0], lines, results))
    rig.publisher.say_goodbye()
    pairs = list(zip(full, lean, strict=True))
    assert len(pairs) == 20 and len({line.model for line, _ in pairs}) > 1
    for wanted, found in pairs:
        bands = 0 if has_batches else None
        np.testing.assert_equal(
            vars(found), vars(wanted) | {"endmembers": wanted.endmembers[:, :bands]}
        )


def test_live_indices_are_mapped_to_the_final_ones(rig):
    rig.start("earlier")
    rig.feed(range(3))
    rig.finish()
    told = []
    subscriber = attached(rig, on_finished=told.append)
    rig.start("field")
    rig.feed(range(40))
    key = subscriber.receive(PATIENCE_S).key
    rig.finish(spectra=1.1 * rig.unmixer.model.endmembers[[3, 0, 4, 1]])
    rig.tick()
    rig.publisher.say_goodbye()
    assert len(list(subscriber)) == 39
    assert [(each.key, each.folder, each.verdict) for each in told] == [
        (key, Path("out/field"), "met")
    ]
    assert told[0].final_index == [1, 3, None, 0, 2]


def test_nothing_is_encoded_for_nobody(rig, monkeypatch):
    topics, pack = [], messages.pack

    def counting(header):
        topics.append(LINE if "stream_row" in header else FRAME)
        return pack(header)

    def a_line_is_encoded():
        topics.clear()
        rig.publisher.results(rig.batches[-1])
        return LINE in topics

    for module in publisher, messages:
        monkeypatch.setattr(module, "pack", counting)
    rig.start()
    rig.feed(range(10))
    rig.tick()
    assert not topics
    with Listener(rig.endpoint, [LINE]):
        rig.until(a_line_is_encoded)
        rig.tick()
        assert FRAME not in topics
    rig.until(lambda: not a_line_is_encoded())


def test_a_frozen_listener_misses_lines_and_holds_up_nobody(rig):
    frozen, awake = attached(rig), attached(rig)
    rig.start(cube=small_scene(lines=8, samples=1024).cube())
    rig.feed(range(8))
    for _ in range(8):
        awake.receive(PATIENCE_S)
    tracemalloc.start()
    for _ in range(600):
        rig.publisher.results(rig.batches[-1])
        assert awake.receive(PATIENCE_S).row == 7
    held, _ = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert held < 1e6  # of the 15 MB that were sent
    assert 8 <= len(list(iter(lambda: frozen.receive(0.2), None))) < 400


def test_a_burst_of_events_arrives_whole(endpoint):
    with Rig(endpoint, objects=True) as rig:
        early = attached(rig, lines=False)
        rig.start()
        late = attached(rig, lines=False)
        events = (Event(str(x), "ended", "material", "PET", 1, 2, 3, 4, 5, 1.0) for x in range(900))
        records = [record_of(event, "field", "") for event in events]
        rig.publisher.events(records)
        for subscriber in early, late:
            assert list(islice(subscriber.events(10), 900)) == records


def test_a_plain_socket_may_subscribe_to_everything(rig):
    plain, _ = sockets.connect(zmq.SUB, rig.endpoint)
    rig.callback(sockets.close, plain)
    plain.subscribe(b"")
    rig.until(lambda: plain.poll(10))
    rig.start()
    rig.feed(range(5))
    seen = {}
    while len(seen) < 3:
        assert plain.poll(1000 * PATIENCE_S)
        topic, header, *arrays = plain.recv_multipart()
        seen[topic] = msgpack.unpackb(header), arrays
    header, arrays = seen[LINE]
    assert seen.keys() == {LINE, FRAME, HISTORY} and header["v"] == 1
    assert header["arrays"][0] == ["abundances", "<f4", [48, 5]] and len(arrays[0]) == 48 * 5 * 4


def test_with_keys_only_those_allowed_may_listen(endpoint, tmp_path):
    for name in "processor", "friend", "stranger":
        write_key_pair(tmp_path / name)

    def keys_of(name):
        return streamer.Keys.load(tmp_path / f"{name}.key", peer=tmp_path / "processor.pub")

    own = streamer.Keys.load(tmp_path / "processor.key", tmp_path / "friend.pub")
    with Rig(endpoint, own) as rig:
        friend = attached(rig, keys=keys_of("friend"))
        for keys, advice in (keys_of("stranger"), "--allow"), (None, "--key"):
            with pytest.raises(InputError, match=advice):
                attached(rig, keys=keys)
        rig.start()
        rig.feed(range(5))
        assert friend.receive(PATIENCE_S).row == 0


@pytest.mark.parametrize(
    ("frames", "cause"),
    [([b"line", msgpack.packb({"v": 2})], "protocol 2"), ([b"line", b"\xc1"], "not from")],
)
def test_a_foreign_message_is_named(frames, cause):
    with pytest.raises(StreamerError, match=cause):
        decode(frames)


def test_a_second_processor_takes_a_free_port_unless_one_was_asked_for(rig, monkeypatch, caplog):
    caplog.set_level("INFO", "streamer")
    with socket.create_server(("127.0.0.1", 0)) as first:
        usual = f"tcp://127.0.0.1:{first.getsockname()[1]}"
        monkeypatch.setattr(observers, "DEFAULT_LIVE_ENDPOINT", usual)
        with observers.observing(rig.pipeline):
            assert "at tcp://127.0.0.1:" in caplog.text and usual not in caplog.text
        with (
            pytest.raises(InputError, match="in use"),
            observers.observing(rig.pipeline, publish=usual),
        ):
            pass


def line_of(outputs=(), **keys):
    header = {"scene": "belt_000000500", "key": "a-1:500", "row": 7, "model": 1}
    header["names"] = ["PET (2.5 deg)", "PET (2.5 deg) (2)", "endmember 3", "wood (dry)"]
    arrays = {"abundances": np.ones((5, 4)), "rmse": np.ones(5), "endmembers": np.ones((4, 3))}
    return live_line(decode(encode(LINE, header | keys, arrays | dict(outputs)))[1])


def test_what_an_older_processor_does_not_send_is_inferred():
    before, line = time.time(), line_of()
    assert (line.stream_row, line.replayed, line.meta, line.outputs) == (507, False, {}, {})
    assert before <= line.time <= time.time()
    assert line.labels == ["PET", "PET", "unknown", "wood (dry)"]
    assert line.material_ids == [0, 1, 2, 3]


def test_a_line_has_the_outputs_and_the_rows_that_they_describe():
    sent = {"stream_row": 9, "time": 12.5, "replayed": True, "meta": {"encoder": 3, "ok": True}}
    sent |= {"labels": list("abcd"), "material_ids": [4, 2, 7, 0]}
    outputs = {"outputs/ndvi": np.arange(5.0), "outputs/anomaly": np.ones(5)}
    line = line_of(outputs, output_rows={"anomaly": 4}, **sent)
    assert {name: getattr(line, name) for name in sent} == sent
    assert line.output_rows == {"ndvi": 7, "anomaly": 4}
    assert line.outputs["ndvi"].tolist() == [0, 1, 2, 3, 4]
    with pytest.raises(StreamerError, match="not from an hsi-streamer: row"):
        line_of(row="7")


def test_only_a_subscriber_that_asks_gets_gaps(rig):
    plain, asking = attached(rig, lines=False), attached(rig, lines=False, gaps=True)
    kinds = ("gap", "gap", "lost"), ("ended", "material", "PET")
    records = [record_of(Event("1", *each, 1, 2, 3, 4, 5, 1.0), "field", "") for each in kinds]
    rig.publisher.events(records)
    rig.publisher.say_goodbye()
    assert list(plain.events(10)) == records[1:]
    assert list(asking.events(10)) == records
