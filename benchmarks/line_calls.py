"""How many of our Python functions a steady line calls, and in how many files.

The real `process` command gets lines over TCP loopback, one at a time, with
`--fixed-endmembers --products off` and a subscriber. A profile hook on its live thread counts the
calls from one line's arrival to the next. Comprehensions and generated constructors count too.

  python benchmarks/line_calls.py [FLAGS FOR THE PROCESSOR]
"""

import json
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from statistics import mean, median

import numpy as np
import zmq

import streamer
from sensor_sim import REFLECTANCE_SCALE, SceneRecipe, SyntheticScene
from streamer.cli import main

ROOT = Path(streamer.__file__).parents[1]
OURS = (*(str(ROOT / name) for name in ("streamer", "gpu_stages", "deadlines")), "<string>")
LINES, WARM_LINES, PERIOD_S, PATIENCE_S = 400, 50, 0.002, 120


def count_calls(result: Path, arguments: list[str]) -> None:
    """Be the processor, and leave the calls of each line in that file."""
    lines = [[]]

    def hook(frame, event, _):
        code = frame.f_code
        if event == "call" and code.co_filename.startswith(OURS):
            if code.co_qualname == "ProcessorSide.receive":
                lines.append([])
            lines[-1].append(f"{code.co_filename.removeprefix(f'{ROOT}/')} {code.co_qualname}")

    sys.argv[1:] = arguments
    sys.setprofile(hook)
    try:
        main()
    finally:
        sys.setprofile(None)
        result.write_text(json.dumps(lines[-LINES + WARM_LINES : -WARM_LINES]))


def calls_of_each_line(*flags: str) -> list[list[str]]:
    scene = SyntheticScene(SceneRecipe("belt", 8, 160, 56, 6))
    cube = scene.cube()
    with (
        tempfile.TemporaryDirectory() as name,
        streamer.Sender("tcp://127.0.0.1:*") as sender,
        zmq.Context() as context,
        context.socket(zmq.SUB) as results,
    ):
        folder = Path(name)
        np.savetxt(folder / "spectra.csv", scene.spectra.T * REFLECTANCE_SCALE, delimiter=",")
        live = f"ipc://{folder}/live"
        results.subscribe(b"line")
        results.connect(live)
        command = [sys.executable, __file__, "--count", folder / "calls", "process", *flags]
        command += f"--fixed-endmembers={folder}/spectra.csv", "--products=off", f"--out={folder}"
        command += f"--connect={sender.endpoint}", f"--publish={live}", "--sensor-scenes=1"
        command += "--backend=cpu", "--expect-dtype=int16"
        with subprocess.Popen(
            command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
        ) as child:
            try:
                assert sender.wait_for_processor(PATIENCE_S)
                shape = {"samples": cube.shape[1], "bands": cube.shape[2], "dtype": cube.dtype}
                sender.start_scene("belt", **shape, line_period_s=PERIOD_S)
                while not results.poll(20) and child.poll() is None:  # until it has subscribed
                    sender.send_line(cube[0])
                for row in range(LINES):
                    while results.poll(0):
                        results.recv_multipart()
                    time.sleep(PERIOD_S)
                    sender.send_line(cube[row % len(cube)])
                    assert results.poll(1000 * PATIENCE_S)
                sender.end_scene()
                child.wait(PATIENCE_S)
            finally:
                child.kill()
        return json.loads((folder / "calls").read_text())


def usual(lines: list[list[str]]) -> list[str]:
    """The calls of the median line. The others also serve a heartbeat or an observer's tick."""
    return sorted(lines, key=len)[len(lines) // 2]


def files_of(calls: list[str]) -> set[str]:
    return {call.split()[0] for call in calls} - {"<string>"}


if __name__ == "__main__":
    if sys.argv[1:2] == ["--count"]:
        count_calls(Path(sys.argv[2]), sys.argv[3:])
    found = calls_of_each_line(*sys.argv[1:])
    for call, times in Counter(usual(found)).items():
        print(f"{times:3} {call}")
    counts = [len(line) for line in found]
    files = files_of(usual(found))
    print(f"{median(counts):g} calls in {len(files)} files; {mean(counts):.1f} as a mean")
