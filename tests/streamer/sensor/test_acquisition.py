"""The camera daemon on a stand-in for a Specim FX10, on an injected clock."""

import threading
from contextlib import nullcontext
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pytest

from streamer.errors import InputError
from streamer.sensor import acquisition, shutter
from streamer.sensor.acquisition import CameraOptions, OpenCamera
from streamer.sensor.aravis import CameraError
from streamer.sensor.camera import CameraDaemon, save_reference
from streamer.sensor.frames import CameraFrame, FrameLayout

MONO8, MONO16 = 0x01080001, 0x01100007
SCENE = np.arange(100, 112, dtype=np.uint8).reshape(3, 4)  # bands x samples
DARK, MOVING = 5, 50


class StandIn(threading.Event):
    """The camera, its clock and the request to stop. Waiting moves the clock."""

    vanished = False

    def __init__(self):
        super().__init__()
        self.now, self.taken, self.period_s = 1000.0, 0, 0.01
        self.features = {"MotorShutter_PulseFwd": "0", "MotorShutter_PulseRev": "0"}
        self.closed, self.moved_at, self.triggered = False, 0.0, False
        self.changed = lambda frame: frame
        self.get, self.has = self.features.get, self.features.__contains__

    def __enter__(self):
        return self

    def __exit__(self, *_):
        pass

    start = close = __exit__

    def wait(self, timeout=None):
        self.now += timeout

    def set(self, feature, _value):
        self.closed, self.moved_at = feature.endswith("Fwd"), self.now

    def layout(self):
        return FrameLayout.of(3, 4, MONO8)

    def is_triggered(self):
        return self.triggered

    def stated_period_s(self):
        return 0.01

    def next_frame(self, _timeout_s):
        self.now += self.period_s
        self.taken += 1
        counts = np.full_like(SCENE, DARK) if self.closed else SCENE
        if self.now < self.moved_at + 0.2:
            counts = np.full_like(SCENE, MOVING)
        stamp = round(self.now * 1e9)
        frame = CameraFrame(counts.ravel(), self.taken, stamp, self.now, 0, (3, 4, MONO8))
        return nullcontext(self.changed(frame))


@pytest.fixture
def camera(monkeypatch):
    camera = StandIn()
    monkeypatch.setattr(acquisition, "Camera", lambda *_: camera)
    monkeypatch.setattr("streamer.sensor.camera.see_written", lambda *_: 0)
    clock = SimpleNamespace(monotonic=lambda: camera.now, time=lambda: camera.now)
    for module in acquisition, shutter:
        monkeypatch.setattr(module, "time", clock)
    return camera


def stream(camera, lines=20, signals=None, **options):
    """The exit code, the scene's fields, the pixels by row and the sender."""
    options, sender, sent = CameraOptions("here", lines=lines, **options), Mock(), {}
    daemon = CameraDaemon(options, sender, camera)

    def send_line(pixels, row, *_, **__):
        sent[row] = pixels
        if row in (signals or {}):
            daemon.take_reference(signals[row])

    sender.send_line = send_line
    code = daemon.run(OpenCamera(options, lines))
    return code, sender.start_scene.call_args.kwargs, sent, sender


@pytest.mark.parametrize(
    ("period_s", "triggered", "announced"),
    [(0.01, False, 0.01), (0.025, False, 0.025), (0.0105, False, 0.0105), (0.01, True, None)],
)
def test_the_period_is_that_of_the_timestamps(camera, caplog, period_s, triggered, announced):
    camera.period_s, camera.triggered = period_s, triggered
    camera.changed = lambda frame: frame._replace(camera_ns=7) if frame.id == 4 else frame
    code, scene, sent, _ = stream(camera)
    assert scene["line_period_s"] == pytest.approx(announced)
    assert (code, list(sent)) == (0, list(range(20)))
    assert ("not the 100 that it states" in caplog.text) == (period_s != 0.01)


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ({"image": (3, 5, MONO8)}, "frames of 5 x 3 in Mono8, but its features say 4 x 3 in Mono8"),
        ({"image": (3, 4, MONO16)}, "frames of 4 x 3 in Mono16"),
        ({"data": SCENE.ravel()[:-1]}, "may not fill its packets"),
    ],
)
def test_a_frame_that_does_not_fit_is_never_sent_and_the_cause_is_named(
    camera, caplog, fault, words
):
    camera.changed = lambda frame: frame._replace(**fault) if frame.id == 7 else frame
    code, _, sent, _ = stream(camera)
    assert (code, set(range(20)) - set(sent)) == (3, {6}) and words in caplog.text
    camera.changed = lambda frame: frame._replace(**fault)
    with pytest.raises(CameraError, match=words):
        stream(camera)


def test_samples_and_bands_can_be_reversed_and_a_status_line_is_no_band(camera):
    camera.features["EnStatusLine"] = "true"
    _, scene, sent, _ = stream(camera, reverse_samples=True)
    assert sent[0].tolist() == SCENE.T[::-1].tolist() and scene["good_bands"] == (True, True, False)
    _, scene, sent, _ = stream(camera, reverse_bands=True)
    assert sent[0].tolist() == SCENE[::-1].T.tolist() and scene["good_bands"] == (False, True, True)


def test_a_running_daemon_takes_a_dark_reference_through_the_shutter(camera):
    camera.closed = True  # as a killed daemon left it
    code, _, sent, sender = stream(camera, 300, {10: "dark"})
    assert np.all(np.array(sender.send_references.call_args.kwargs["dark"]) == DARK)
    assert all(np.array_equal(pixels, SCENE.T) for pixels in sent.values())
    hidden = sorted(set(range(300)) - set(sent))
    assert hidden == list(range(11, hidden[-1] + 1)) and len(hidden) == pytest.approx(200, abs=3)
    assert code == 0 and not camera.closed


def test_a_scene_that_ends_during_a_dark_reference_leaves_the_shutter_open(camera):
    stream(camera, 50, {10: "dark"})
    assert not camera.closed


def test_a_saved_dark_reference_has_no_frame_of_the_moving_shutter(camera, tmp_path):
    def save():
        opened = OpenCamera(CameraOptions("here"), 5)
        save_reference(opened, tmp_path / "dark.npy", camera, dark=True)

    save()
    assert np.all(np.load(tmp_path / "dark.npy") == DARK) and not camera.closed
    camera.features.clear()
    with pytest.raises(InputError, match="--close-shutter"):
        save()
