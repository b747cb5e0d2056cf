"""Plays the streams to `streamer process`, on a clock that moves only between lines.

It takes a process of its own, since it replaces the clocks before the product is imported. Of the
product it knows the command, `streamer.wire.Receiver` with its events, and the live socket.

    python -m tests.promises.streams.player FOLDER NAME...

Each stream leaves FOLDER/NAME/out, and FOLDER/NAME/heard with all that the processor said.
"""

import os
import pickle
import queue  # noqa: F401 - like subprocess and threading, it must take the real clock
import signal
import subprocess  # noqa: F401
import sys
import threading
import time
from collections import deque
from pathlib import Path
from time import monotonic as real_time

import numpy as np
import zmq

from tests.promises.streams import scenes, scripts

PERIOD_S = 0.01
FIRST_LINE_UNIX_S = 1_800_000_000
PATIENCE_S = 60
CATCH_UP_ROWS, CATCH_UP_MS = 16, 3
LIVE_ENDPOINT = "ipc://live"


class Clock:
    now = 1000.0

    def __call__(self):
        return self.now


class ScriptedReceiver:
    """Stands in for the wire during one life of a processor. Each poll gives at most one line."""

    clock_offset_s, clock_offset_estimated = 0.0, False

    def __init__(self, wire, clock, steps, heard):
        self.counters = wire.ReceiverCounters()
        self._wire, self._clock, self._steps, self._heard = wire, clock, steps, heard
        self._woken = threading.Event()
        self._start = None
        self._listening = self._stopped = False
        self._deadline = None
        self._socket = zmq.Context.instance().socket(zmq.SUB)
        self._socket.rcvhwm = 0

    def __call__(self, connect, **_):
        """In place of the constructor."""
        self.endpoint = connect
        self._deadline = real_time() + PATIENCE_S
        self._socket.connect(LIVE_ENDPOINT)
        for topic in b"line", b"event", b"history":  # the last is answered, which proves the others
            self._socket.subscribe(topic)
        return self

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.close()

    def close(self):
        self._stopped = True

    def poll(self, timeout_s=None, max_messages=64):
        if real_time() > self._deadline:
            sys.exit(f"The processor never got past {self._steps[0] if self._steps else 'the end'}")
        if not self._listening:
            self._await_subscription()
            return []
        if self._stopped:
            return self._idle()
        step = self._steps.popleft() if self._steps else scripts.Restart()
        return getattr(self, f"_{type(step).__name__.lower()}_step")(step)

    def acknowledge(self, scene_id, through_row=None, error=None, carry=None):
        self._heard["acknowledgements"].append((scene_id, through_row, error, carry))
        self.wake()

    def wake(self):
        self._woken.set()

    def hear_the_rest(self):
        with self._socket:
            while self._socket.poll(1000 * PATIENCE_S):
                frames = self._socket.recv_multipart()
                self._heard["messages"].append(frames)
                if frames[0] == b"history" and b"\xa7goodbye\xc3" in frames[1]:  # msgpack's true
                    return
        sys.exit("The processor did not say goodbye.")

    def _await_subscription(self):
        self._clock.now += 0.25
        if self._socket.poll(2):
            self._listening = True
            self._clock.now = 2.0**16 * (1 + self._clock.now // 2**16)  # however long that took

    def _catch_up(self, row):
        """On a busy machine, ZeroMQ's thread may not have emptied the processor's short queue."""
        if row % CATCH_UP_ROWS == 0:
            while self._socket.poll(CATCH_UP_MS):
                self._heard["messages"].append(self._socket.recv_multipart())

    def _idle(self):
        self._woken.wait(0.01)
        self._woken.clear()
        return []

    def _start_step(self, step):
        from streamer.scene_info import SceneInfo

        self._start = step
        info = SceneInfo(
            "scene",
            step.lines,
            scenes.SAMPLES,
            scenes.BANDS,
            "int16",
            wavelengths_nm=tuple(scenes.WAVELENGTHS_NM.tolist()),
            reflectance_scale=scenes.SCALE,
        )
        carries = [carry for *_, carry in self._heard["acknowledgements"] if carry is not None]
        carry = carries[-1] if carries else None
        replayed = step.replayed_below > 0
        fields = step.scene_id, info, PERIOD_S, None, step.first_row, replayed, carry
        return [self._wire.SceneStarted(*fields)]

    def _row_step(self, step):
        self._clock.now += PERIOD_S
        self._catch_up(step.row)
        start, now = self._start, self._clock.now
        pixels = start.scene.counts[step.row].copy()
        pixels.flags.writeable = False
        self.counters.lines += 1
        line = self._wire.Line(
            start.scene_id,
            step.row,
            pixels,
            scheduled=now,
            sent=now,
            received=now,
            replayed=step.row < start.replayed_below,
            time=FIRST_LINE_UNIX_S + step.row * PERIOD_S,
            meta={"encoder": 10 * step.row},
        )
        return [line]

    def _references_step(self, step):
        dark = np.zeros((scenes.SAMPLES, scenes.BANDS), np.float32)
        frames = {"dark": dark, "white": dark + step.white_counts}
        return [self._wire.Reference(kind, step.row, counts) for kind, counts in frames.items()]

    def _end_step(self, step):
        return [
            self._wire.SceneEnded(self._start.scene_id, step.lines, True, "the sensor ended it")
        ]

    def _written_step(self, step):
        wanted = self._start.scene_id, step.through_row
        if any(each[:2] == wanted for each in self._heard["acknowledgements"]):
            return []
        self._steps.appendleft(step)
        return self._idle()

    def _restart_step(self, step):
        self._stopped = True
        signal.raise_signal(signal.SIGTERM)
        return []


def play(stream, folder, clock):
    from streamer import cli, wire

    folder.mkdir()
    os.chdir(folder)
    scenes.write_spectra(stream.scene, scripts.SPECTRA)
    heard = {"messages": [], "acknowledgements": [], "exit_codes": []}
    steps = deque(stream.steps)
    while steps:
        wire.Receiver = receiver = ScriptedReceiver(wire, clock, steps, heard)
        arguments = ["process", "--backend=cpu", f"--publish={LIVE_ENDPOINT}", *stream.flags]
        code = cli.streamer.main(arguments, standalone_mode=False, obj={})
        heard["exit_codes"].append(int(code))
        receiver.hear_the_rest()
    Path("heard").write_bytes(pickle.dumps(heard))


def draw_no_pictures(folder):
    """They would take most of the time, in a Python process that this script now stands in for."""
    script = folder / "no-pictures"
    script.write_text("#!/bin/sh\nexec cat >/dev/null\n")
    script.chmod(0o755)
    sys.executable = str(script)


if __name__ == "__main__":
    time.monotonic = clock = Clock()
    time.thread_time = float  # or a verdict would depend on the machine
    root = Path(sys.argv[1]).resolve()
    draw_no_pictures(root)
    for name in sys.argv[2:]:
        play(scripts.STREAMS[name], root / name, clock)
