"""streamer camera against Aravis's fake camera, in a network namespace that has only loopback."""

import configparser
import re
import shlex
import shutil
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import yaml

from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.inspection.references import mean_frame
from streamer.formats import open_cube
from streamer.wire import Line, Receiver, Reference, SceneEnded, SceneStarted
from tests.docs.commands import command_named
from tests.docs.pages import ROOT, blocks
from tests.system.processes import COMMAND, PATIENCE_S, Daemon

FAKE, ADDRESS = "arv-fake-gv-camera-0.8", "127.0.0.1"
SMALL = ["--set=Width=64", "--set=Height=16", "--set=AcquisitionFrameRate=400"]


@pytest.fixture
def inside():
    """The words that run a program in the namespace. Its ipc sockets are ours too."""
    if not all(map(shutil.which, (FAKE, "unshare", "nsenter", "ip"))):
        pytest.skip("needs aravis-tools, util-linux and iproute2")
    if subprocess.run(["unshare", "-rn", "true"]).returncode:
        pytest.skip("this user may not make a network namespace")
    script = "ip link set lo up && ip -o link && echo ready && exec cat"
    holder = Daemon("-c", script, command=["unshare", "-rn", "sh"], stdin=subprocess.PIPE)
    holder.wait_for("ready")
    assert re.findall(r"^\d+: (\w+):.*\bUP\b", holder.output, re.M) == ["lo"]
    yield ["nsenter", "-t", str(holder.process.pid), "-U", "-n", "--preserve-credentials"]
    holder.process.stdin.close()
    holder.close()


@pytest.fixture
def fake(start, inside):
    def start_fake(*more):
        daemon = start(FAKE, "-i", ADDRESS, *more, command=[*inside, "stdbuf", "-oL"])
        deadline = time.monotonic() + PATIENCE_S
        while b":3956" not in subprocess.run([*inside, "ss", "-lun"], capture_output=True).stdout:
            assert time.monotonic() < deadline and daemon.process.poll() is None, daemon.output
            time.sleep(0.02)
        return daemon

    return start_fake


@pytest.fixture
def camera(start, inside, endpoint):
    def start_camera(*more):
        return start("camera", ADDRESS, "--bind", endpoint, *more, command=[*inside, *COMMAND])

    return start_camera


@pytest.fixture
def receiver(endpoint):
    with Receiver(endpoint) as receiver:
        yield receiver


def events_until(receiver, kind, count=1):
    events, deadline = [], time.monotonic() + PATIENCE_S
    while sum(isinstance(event, kind) for event in events) < count:
        assert time.monotonic() < deadline
        events += receiver.poll(0.1)
    return events


def whole_scene(receiver, daemon):
    events = events_until(receiver, SceneEnded)
    start, end = (of_type(events, kind)[-1] for kind in (SceneStarted, SceneEnded))
    receiver.acknowledge(end.scene_id)
    while daemon.process.poll() is None:
        receiver.poll(0.02)
    return start, of_type(events, Line), end


def of_type(events, kind):
    return [event for event in events if isinstance(event, kind)]


def ramp(line, height, width):
    """The frame that the fake camera makes, in Mono16."""
    return 256 * (np.add.outer(np.arange(height), np.arange(width)) + line.meta["frame_id"]) % 65535


def test_the_manuals_commands_give_references_and_whole_lines(
    fake, start, inside, endpoint, receiver, tmp_path
):
    fake()
    centres = np.linspace(935, 1720, 224).round(1)
    np.savetxt(tmp_path / "bands.csv", centres)
    text = next(text for _, text in blocks(ROOT / "docs/sensors.md") if "192.168.10.2" in text)
    began, outputs = time.time(), []
    for line in text.replace("\\\n", " ").replace("192.168.10.2", ADDRESS).splitlines():
        words = [*shlex.split(line)[1:], "--bind", endpoint]
        if "dark.hdr" in words:  # a real camera has its window already
            words += ["--set=Width=640", "--set=Height=224"]
        daemon = start(*words, command=[*inside, *COMMAND], cwd=tmp_path)
        if "--wait" not in words:
            assert daemon.wait() == 0, daemon.output
            outputs.append(daemon.output)
    assert outputs[0] == "127.0.0.1\tAravis-Fake-GV01\tGigEVision\n"
    with open_cube(tmp_path / "white.hdr") as white:
        frame = white.read(0, 1)[0].astype(int)
    assert np.array_equal(frame, (frame[0, 0] + 256 * np.indices((640, 224)).sum(0)) % 65535)
    started, lines, end = whole_scene(receiver, daemon)
    assert (started.info.samples, started.info.bands, started.info.dtype) == (640, 224, "uint16")
    assert started.info.wavelengths_nm == tuple(centres)
    assert started.line_period_s == pytest.approx(0.01, rel=0.2)
    assert (end.lines, end.complete, daemon.wait()) == (40, True, 0 if len(lines) == 40 else 3)
    assert len(lines) > 20  # a busy kernel may drop packets
    for line in lines:
        assert np.array_equal(line.pixels, ramp(line, 224, 640).T)
        assert began < line.time < time.time() and line.scheduled <= line.sent
        assert line.time == pytest.approx(line.meta["camera_time_ns"] / 1e9, abs=0.1)


AUTOPILOT = """
import time
from pymavlink import mavutil
mav = mavutil.mavlink_connection("udpout:127.0.0.1:14550", source_system=1).mav
began = time.monotonic()
while (booted_ms := round(1e3 * (time.monotonic() - began))) < 60_000:
    mav.global_position_int_send(booted_ms, 481_000_000, -1_000_000, 620_000, 0, 0, 0, 0, 65535)
    mav.attitude_send(booted_ms, 0, 0, 0.5, 0, 0, 0)
    print("flying", flush=True)
    time.sleep(0.05)
"""


def test_lines_carry_an_autopilots_poses(fake, camera, receiver, start, inside):
    fake()
    start("-c", AUTOPILOT, command=[*inside, sys.executable]).wait_for("flying")
    daemon = camera(*SMALL, "--lines=120", "--navigation=udpin:127.0.0.1:14550")
    meta = whole_scene(receiver, daemon)[1][-1].meta
    assert (meta["latitude"], meta["longitude"], meta["altitude"]) == (48.1, -0.1, 620)
    assert meta["yaw"] == pytest.approx(28.648, abs=1e-3) and "frame_id" in meta


def test_the_lost_lines_are_those_whose_packets_were_dropped(fake, camera, receiver):
    source = fake("--gvsp-lost-ratio=40", "--debug=stream-thread:2")
    daemon = camera(*SMALL, "--set=PixelFormat=Mono16", "--frame-rows=samples", "--lines=300")
    started, lines, end = whole_scene(receiver, daemon)
    source.process.terminate()
    source.wait()
    sent = [int(x) for x in re.findall(r"Send frame (\d+)", source.output)][:300]
    damaged = {int(x) for x in re.findall(r"Drop GVSP \w+ packet frame: ?(\d+)", source.output)}
    assert 65535 in sent and 1 in sent and (started.info.samples, end.lines) == (16, 300)
    expected = [(row, each) for row, each in enumerate(sent) if each not in damaged]
    assert [(line.row, line.meta["frame_id"]) for line in lines] == expected
    assert all(np.array_equal(line.pixels, ramp(line, 16, 64)) for line in lines)
    assert receiver.counters.missing == 300 - len(expected) > 0
    assert daemon.wait() == 3 and f"and lost {300 - len(expected)}:" in daemon.output


def test_a_camera_that_vanishes_is_waited_for_and_keeps_its_new_reference(fake, camera, receiver):
    source, daemon = fake(), camera(*SMALL)
    events = events_until(receiver, Line)
    daemon.process.send_signal(signal.SIGUSR2)
    events += events_until(receiver, Reference)
    (white,) = of_type(events, Reference)
    frames = np.array([line.pixels for line in of_type(events, Line) if line.row < white.row])
    assert white.kind == "white" and frames.dtype == np.uint8
    # The fake camera's ramp is no steady panel, so only some of the frames count.
    last = frames[-100:]
    rule = CleaningRule.declared(64, 16, last.dtype, saturation=255)
    mean = mean_frame(lambda start, stop: last[start:stop], 100, rule, is_white=True)
    assert np.isfinite(mean.counts).any()
    np.testing.assert_allclose(white.counts, mean.counts, rtol=1e-6)
    source.close()
    fake()
    events_until(receiver, SceneEnded)
    again = events_until(receiver, Line)
    assert [(x.kind, x.row) for x in of_type(again, Reference)] == [("white", 0)]
    assert of_type(again, Line)[0].pixels.shape == (64, 16)  # its features were set again
    daemon.process.terminate()
    assert of_type(events_until(receiver, SceneEnded), SceneEnded)[0].complete
    assert daemon.wait() in (0, 3) and "the camera has vanished" in daemon.output


@pytest.mark.parametrize(
    ("feature", "cause"),
    [("Width=6,4", "must be a number"), ("Width=9999", "maximum"), ("Widht=64", "no feature")],
)
def test_a_wrong_feature_is_one_error(fake, camera, feature, cause):
    fake()
    daemon = camera("--set", feature)
    assert daemon.wait() == 2 and cause in daemon.output and daemon.output.count("\n") == 1


def test_every_trigger_is_looked_at_and_silence_is_no_refusal(fake, start, inside):
    source = fake()
    script = f"""
import os, pathlib, signal, time
from streamer.sensor.aravis import Camera, CameraSilentError
camera = Camera({ADDRESS!r})
print("free", camera.is_triggered())
camera.set("TriggerSelector", "FrameStart")
camera.set("TriggerMode", "On")
camera.set("TriggerSelector", "AcquisitionStart")
print("paced", camera.is_triggered(), camera.get("TriggerSelector"))
os.kill({source.process.pid}, signal.SIGSTOP)
# Its threads stop one by one, and until then may still answer.
threads = list(pathlib.Path("/proc/{source.process.pid}/task").glob("*/status"))
while not all("T (stopped)" in thread.read_text() for thread in threads):
    time.sleep(0.01)
try:
    camera.set("Width", "64")
except CameraSilentError as error:
    print(error)
"""
    program = start("-c", script, command=[*inside, sys.executable])
    assert program.wait() == 0
    assert "free False\npaced True AcquisitionStart\nThe camera does not answer" in program.output


def test_the_unit_and_the_services_use_options_that_exist():
    unit = configparser.ConfigParser(strict=False, interpolation=None)
    unit.read(ROOT / "docker/systemd/hsi-camera.service")
    services = yaml.safe_load((ROOT / "docker/compose.yaml").read_text())["services"]
    commands = [services[name]["command"] for name in ("camera", "processor-camera")]
    contexts = [
        command_named(name).make_context(name, arguments)
        for name, *arguments in [shlex.split(unit["Service"]["ExecStart"])[1:], *commands]
    ]
    assert contexts[0].params["address"] == "$CAMERA_OPTIONS"
    assert contexts[1].params["bind"] == contexts[2].params["connect"]
