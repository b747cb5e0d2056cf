"""Sender and Receiver over real sockets, and what they assume of ZeroMQ."""

import select
import signal
import socket
import subprocess
import sys
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import zmq

from streamer.errors import InputError, StreamerError
from streamer.runtime.system import private_endpoint
from streamer.scene_info import MAX_LINE_BYTES, SceneInfo
from streamer.wire import Line, Notice, Receiver, SceneEnded, SceneStarted, Sender, messages
from tests.streamer.wire.rig import of_type
from tests.systems import KILLED, needs_posix

ROOT = Path(__file__).parents[3]
ANY_PORT = "tcp://127.0.0.1:*"
PATIENCE_S = 30
SMALL = {"samples": 4, "bands": 3, "dtype": "int16"}
ZEROS = np.zeros((4, 3), np.int16)


@pytest.fixture
def ipc():
    with tempfile.TemporaryDirectory() as folder:  # pytest's own paths are too long for a socket
        yield private_endpoint(folder, "sensor")


@contextmanager
def python(*arguments):
    with subprocess.Popen([sys.executable, *arguments], cwd=ROOT) as process:
        try:
            yield process
        finally:
            process.kill()


def until(receiver, wanted):
    """The events up to one of a type, or a notice of a kind."""
    events, deadline = [], time.monotonic() + PATIENCE_S
    while not any(wanted in (type(e), getattr(e, "kind", None)) for e in events):
        assert time.monotonic() < deadline, events
        events += receiver.poll(1, max_messages=1)
    return events


def test_a_scene_arrives_whole_although_the_camera_reuses_its_buffer():
    details = {"wavelengths_nm": (4.0, 5.0, 6.0), "good_bands": (True, False, True)}
    details |= {"ignore_value": -9999, "endmembers": 2, "georeference": {"map info": "UTM, 1"}}
    with Sender(ANY_PORT) as sender, Receiver(sender.endpoint) as receiver:
        scene_id = sender.start_scene(
            "a", lines=400, samples=12000, bands=3, dtype=np.int16, budget_s=2, **details
        )
        until(receiver, "connected")
        assert sender.wait_for_processor(PATIENCE_S)
        buffer = np.empty((3, 12000), ">i2").T
        for row in range(400):  # more than the queues hold, and nobody is reading
            buffer[:] = (row, 1, 2)
            sender.send_line(buffer, acquired=row)
        sender.end_scene()
        events = until(receiver, SceneEnded)
        assert not sender.wait_acknowledged(0)
        receiver.acknowledge(scene_id)
        receiver.close()
        assert sender.wait_acknowledged(PATIENCE_S)
    info = SceneInfo("a", 400, 12000, 3, "int16", **details)
    assert events[0] == SceneStarted(scene_id, info, None, 2, 0, False, None)
    assert (receiver.clock_offset_s, receiver.clock_offset_estimated) == (0, False)
    assert len(events) == 402
    for row, line in enumerate(events[1:-1]):  # the frames outlive their socket
        assert line.row == line.scheduled == row
        assert (line.pixels == (row, 1, 2)).all()
        assert not line.pixels.flags.owndata


def test_a_held_line_is_a_copy_unless_the_caller_says_otherwise():
    with Sender(ANY_PORT) as sender:
        sender.start_scene("a", **SMALL)
        buffer = ZEROS.copy()
        sender.send_line(buffer)
        sender.send_line(buffer, copy=False)
        sender.end_scene()
        buffer += 1
        with Receiver(sender.endpoint) as receiver:
            lines = of_type(until(receiver, SceneEnded), Line)
    assert [line.pixels.max() for line in lines] == [0, 1]


def test_the_processor_may_start_first_and_hears_the_goodbye(ipc):
    with Receiver(ipc) as receiver, ThreadPoolExecutor() as pool:
        assert receiver.poll(0.01) == []
        heard = pool.submit(until, receiver, "goodbye")
        with Sender(ipc) as sender:
            assert sender.wait_for_processor(PATIENCE_S)
            scene_id = sender.start_scene("a", lines=5, **SMALL)
            sender.send_line(ZEROS)
        assert heard.result()[-2] == SceneEnded(scene_id, 1, False, "the sensor cut it short")


DOOMED_PROCESSOR = """
import os, signal, sys
from streamer.wire import Line, Receiver
receiver = Receiver(sys.argv[1])
while not any(isinstance(event, Line) for event in receiver.poll()):
    pass
os.kill(os.getpid(), 9)
"""


def test_a_killed_processor_is_succeeded_and_a_second_one_refused():
    with Sender(ANY_PORT) as sender:
        sender.start_scene("a", **SMALL)
        sender.send_line(ZEROS)
        with python("-c", DOOMED_PROCESSOR, sender.endpoint) as doomed:
            assert doomed.wait(PATIENCE_S) == KILLED
        with Receiver(sender.endpoint) as successor, ThreadPoolExecutor() as pool:
            events = until(successor, Line)
            assert [type(event) for event in events] == [Notice, SceneStarted, Line]
            assert events[-1].replayed
            ended = pool.submit(until, successor, SceneEnded)
            with Receiver(sender.endpoint) as second:
                assert len(until(second, "busy")) == 1
            sender.end_scene()
            assert ended.result()[-1].complete


IDLE_SENSOR = """
import sys, time
from streamer.wire import Sender
Sender(sys.argv[1]).start_scene("a", samples=4, bands=3, dtype="int16")
time.sleep(60)
"""


def test_a_killed_sensor_is_noticed_and_its_endpoint_can_be_used_again(ipc):
    with Receiver(ipc, sensor_timeout_s=1) as receiver:
        with python("-c", IDLE_SENSOR, ipc):
            until(receiver, SceneStarted)
        assert until(receiver, "gone")[-1].resumable
        with Sender(ipc) as sender:
            scene_id = sender.start_scene("a", **SMALL)
            assert until(receiver, SceneStarted)[-1].scene_id == scene_id
            assert receiver.counters.malformed == 0
            receiver.close()


def test_a_frame_past_the_limit_is_counted_and_the_receiver_lives(ipc):
    with zmq.Context() as context, context.socket(zmq.DEALER) as peer, Receiver(ipc) as receiver:
        peer.linger = 0
        peer.bind(ipc)
        peer.send(bytes(MAX_LINE_BYTES + 1), copy=False)
        until(receiver, "refused")
        assert receiver.counters.malformed == 1
        for _ in range(PATIENCE_S * 10):
            peer.send(messages.encode("start", scene="s", name="a", **SMALL))
            if of_type(receiver.poll(0.1), SceneStarted):
                return
    pytest.fail("the receiver did not reconnect")


def relay(listener, port, byte_limits):
    """Pass one connection after another on to a port, and break each after so many bytes."""
    for left in byte_limits:
        with listener.accept()[0] as near, socket.create_connection(("127.0.0.1", port)) as far:
            while left > 0 and (ready := select.select([near, far], [], [], PATIENCE_S)[0]):
                if not (data := ready[0].recv(4096)):
                    return
                (far if ready[0] is near else near).sendall(data)
                left -= len(data)


def test_a_link_that_breaks_in_mid_line_loses_and_doubles_nothing():
    with Sender(ANY_PORT) as sender, socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(PATIENCE_S)
        sender.start_scene("a", samples=1000, bands=10, dtype="int16")
        for row in range(30):
            sender.send_line(np.full((1000, 10), row, np.int16))
        sender.end_scene()
        port = int(sender.endpoint.rpartition(":")[2])
        near = f"tcp://127.0.0.1:{listener.getsockname()[1]}"
        with ThreadPoolExecutor() as pool, Receiver(near) as receiver:
            pool.submit(relay, listener, port, [110_000, 110_000, 110_000, 10**9])
            lines = of_type(until(receiver, SceneEnded), Line)
    assert [(line.row, line.pixels.min()) for line in lines] == [(n, n) for n in range(30)]
    assert any(line.replayed for line in lines)
    assert (receiver.counters.duplicates, receiver.counters.malformed) == (0, 0)


@pytest.mark.parametrize("frames_out", [0, 1, 2])
def test_ctrl_c_between_the_frames_of_a_line_does_not_lose_it(frames_out, monkeypatch):
    calls = []

    def interrupted(*arguments):
        if threading.current_thread() is threading.main_thread():
            calls.append(arguments)
            if len(calls) == frames_out + 1:
                raise KeyboardInterrupt
        return send(*arguments)

    with Sender(ANY_PORT) as sender, Receiver(sender.endpoint) as receiver:
        sender.start_scene("a", **SMALL)
        until(receiver, SceneStarted)
        send = sender._send_frame
        monkeypatch.setattr(sender, "_send_frame", interrupted)
        with pytest.raises(KeyboardInterrupt):
            sender.send_line(ZEROS)
        sender.end_scene()
        assert len(of_type(until(receiver, SceneEnded), Line)) == 1


@needs_posix("SIGUSR1")
def test_wake_ends_a_poll_from_a_signal_handler(ipc):
    with Receiver(ipc) as receiver:
        previous = signal.signal(signal.SIGUSR1, lambda *_: receiver.wake())
        threading.Timer(0.01, signal.pthread_kill, (threading.get_ident(), signal.SIGUSR1)).start()
        assert receiver.poll() == []
        signal.signal(signal.SIGUSR1, previous)


def test_wake_ends_a_poll_from_another_thread(ipc):
    with Receiver(ipc) as receiver:
        threading.Timer(0.01, receiver.wake).start()
        assert receiver.poll() == []


@pytest.mark.parametrize("make", [Sender, Receiver])
@pytest.mark.parametrize("endpoint", ["", "5577", "tcp://127.0.0.1", "tcp://127.0.0.1:70000"])
def test_a_bad_endpoint_is_an_input_error(make, endpoint):
    with pytest.raises(InputError, match="is not an endpoint"):
        make(endpoint)


def test_an_endpoint_in_use_is_an_input_error(ipc):
    for endpoint in (ANY_PORT, ipc):
        with Sender(endpoint) as sender, pytest.raises(InputError, match="in use"):
            Sender(sender.endpoint)


@needs_posix("ipc://")
def test_binding_never_replaces_a_file(ipc):
    path = Path(ipc.removeprefix("ipc://"))
    path.write_text("mine")
    with pytest.raises(InputError, match="a file of that name exists"):
        Sender(ipc)
    assert path.read_text() == "mine"


def test_the_sender_names_its_callers_mistakes():
    def refused(cause, call, *arguments, **options):
        with pytest.raises(InputError, match=cause):
            call(*arguments, **options)

    with Sender(ANY_PORT) as sender:
        refused("No scene is open", sender.send_line, ZEROS)
        refused("name must be", sender.start_scene, "../x", **SMALL)
        refused("wavelengths_nm", sender.start_scene, "a", wavelengths_nm=np.ones(2), **SMALL)
        sender.start_scene("a", lines=np.int64(2), **SMALL)
        refused("still open", sender.start_scene, "b", **SMALL)
        refused(r"shape \(4, 3\)", sender.send_line, ZEROS.T)
        refused("float64", sender.send_line, ZEROS + 0.5)
        refused("Row 2", sender.send_line, ZEROS, 2)
        refused("3 lines", sender.end_scene, 3)
    with pytest.raises(StreamerError, match="closed"):
        sender.wait_for_processor()
