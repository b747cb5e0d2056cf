"""The processor's CPU time for a line with six known spectra, beside a bare NumPy loop's.

Both take turns. Each gets the same lines at the same pace over TCP loopback, and publishes to a
subscriber. The time is that of the whole process, ZeroMQ's threads included. Linux only.

  python benchmarks/line_cpu.py [ROUNDS]
"""

import ctypes
import os
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path
from statistics import median

import numpy as np
import zmq

from sensor_sim import REFLECTANCE_SCALE, SceneRecipe, SyntheticScene
from streamer import Sender
from streamer.bench.workload import LOOPBACK
from streamer.wire.sender import usable_endpoint

SAMPLES, SPECTRA, SCENE_LINES = 640, 6, 64
# Bands, lines a second, and lines in each of our messages.
CASES = (224, 500, 1), (224, 1500, 1), (16, 2000, 8)
WARM_S, TIMED_S, PATIENCE_S = 0.5, 2.0, 120
ROOT = Path(__file__).resolve().parents[1]
ONE_THREAD = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
PROCESSOR = [sys.executable, "-m", "streamer", "process"]


def cpu_seconds(process):
    clock = ctypes.c_int()
    ctypes.CDLL(None).clock_getcpuclockid(process.pid, ctypes.byref(clock))
    return time.clock_gettime(clock.value)


@contextmanager
def running(*command, tree=ROOT):
    variables = ONE_THREAD | {"PYTHONPATH": str(tree)}
    with (
        tempfile.TemporaryFile("w+") as log,
        subprocess.Popen(command, cwd=tree, env=variables, stdout=log, stderr=log) as process,
    ):
        try:
            yield process
        finally:
            ended_early = process.poll() is not None
            process.terminate()
            if ended_early:
                log.seek(0)
                sys.exit(log.read())


def seconds_a_line(process, results_endpoint, send, blocks, rate):
    """Send (n, lines, samples, bands) blocks over and over. Each line must get its result."""
    size, sent, heard = blocks.shape[1], 0, 0
    with zmq.Context() as context, context.socket(zmq.SUB) as results:
        results.rcvhwm = 0
        results.subscribe(b"line")
        results.connect(results_endpoint)

        def listen(timeout_ms):
            nonlocal heard
            while results.poll(timeout_ms):
                results.recv_multipart(copy=False)
                heard += 1

        def stream(seconds):
            nonlocal sent
            began = time.monotonic()
            for turn in range(round(seconds * rate / size)):
                time.sleep(max(began + turn * size / rate - time.monotonic(), 0))
                send(blocks[turn % len(blocks)])
                sent += size
                listen(0)
            listen(300)

        deadline = time.monotonic() + PATIENCE_S
        while not heard and process.poll() is None and time.monotonic() < deadline:
            stream(0.05)
        stream(WARM_S)
        sent, heard, before = 0, 0, cpu_seconds(process)
        stream(TIMED_S)
        spent = cpu_seconds(process) - before
    if heard != sent:
        sys.exit(f"{sent} lines got {heard} results")
    return spent / sent


def ours(options, cube, rate, size, tree=ROOT):
    """The processor of the checkout in tree, with these options and no products."""
    live, (_, samples, bands) = usable_endpoint(LOOPBACK), cube.shape
    with Sender(LOOPBACK) as sender, tempfile.TemporaryDirectory() as out:
        usual = "--backend=cpu", "--max-lag=60", "--products=off", f"--out={out}"
        links = f"--connect={sender.endpoint}", f"--publish={live}"
        with running(*PROCESSOR, *usual, *options, *links, tree=tree) as process:
            while process.poll() is None and not sender.wait_for_processor(0.1):
                pass
            sender.start_scene(
                "belt", samples=samples, bands=bands, dtype=cube.dtype, line_period_s=1 / rate
            )

            def send(block):
                if size > 1:
                    sender.send_lines(block, copy=False)
                else:
                    sender.send_line(block[0], copy=False)

            return seconds_a_line(process, live, send, cube.reshape(-1, size, samples, bands), rate)


def bare(spectra, cube, rate):
    live, script = usable_endpoint(LOOPBACK), ROOT / "benchmarks/peers" / "bare_loop.py"
    with zmq.Context() as context, context.socket(zmq.PUSH) as lines:
        lines.linger = 0
        lines.bind(LOOPBACK)
        with running(
            sys.executable, script, lines.last_endpoint.decode(), live, spectra
        ) as process:
            return seconds_a_line(process, live, lines.send, cube[:, None], rate)


def pairs_with_bare_loop(bands, rate, size, rounds):
    """For each round, our seconds a line and the bare loop's."""
    scene = SyntheticScene(SceneRecipe("belt", SCENE_LINES, SAMPLES, bands, SPECTRA))
    cube = scene.cube()
    with tempfile.TemporaryDirectory() as folder:
        spectra = Path(folder) / "spectra.csv"
        np.savetxt(spectra, scene.spectra.T * REFLECTANCE_SCALE, delimiter=",")
        options = [f"--fixed-endmembers={spectra}"]
        return [(ours(options, cube, rate, size), bare(spectra, cube, rate)) for _ in range(rounds)]


def main(rounds):
    print("| line | lines/s | lines in our messages | ours | bare loop | ratio |\n|" + "---|" * 6)
    for bands, rate, size in CASES:
        pairs = pairs_with_bare_loop(bands, rate, size, rounds)
        times = " | ".join(f"{1e6 * median(each):.0f} µs" for each in zip(*pairs, strict=True))
        ratio = median(mine / theirs for mine, theirs in pairs)
        print(f"| {SAMPLES} x {bands} | {rate} | {size} | {times} | {ratio:.2f} |")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 5)
