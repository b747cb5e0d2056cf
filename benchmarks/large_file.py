"""Time and peak memory of `streamer unmix` on an ENVI file, and on one with ten times the lines.

python benchmarks/large_file.py [--gigabytes 4] [--interleave bil] [--folder DIR]
"""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numpy as np

from streamer.formats.envi_header import format_header
from streamer.job.sources import open_source

MOST_MEGABYTES = 1000
MOST_RATIO = 12  # "about ten"
SMALL_REPEATS = 5
AXES = {"bil": (0, 2, 1), "bip": (0, 1, 2), "bsq": (2, 0, 1)}


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float


def write_file(path: Path, scene: str, lines: int, interleave: str) -> None:
    """The preset over and over, with fresh noise so that no pixel comes twice."""
    cube = open_source(scene).cube
    tile, random = cube.read(0, cube.lines), np.random.default_rng(0)
    shape = (lines, *tile.shape[1:])
    header = format_header(shape, tile.dtype, {"interleave": interleave})
    path.with_suffix(".hdr").write_bytes(header)
    with path.open("wb") as file:
        for start in range(0, lines, len(tile)):
            part = tile[: lines - start]
            part = (part + random.integers(-8, 9, part.shape, "int16")).transpose(AXES[interleave])
            if interleave != "bsq":
                file.write(part.tobytes())
                continue
            for band, plane in enumerate(part):
                file.seek((band * lines + start) * plane[0].nbytes)
                file.write(plane.tobytes())


def prepare(path: Path, scene: str, lines: int, interleave: str) -> Path:
    """In a process of its own, as a child's peak memory starts at its parent's."""
    with ProcessPoolExecutor(1) as pool:
        pool.submit(write_file, path, scene, lines, interleave).result()
    os.sync()
    return path


def unmix(path: Path, endmembers: int) -> Cost:
    """The whole command, from the interpreter's start to the last picture."""
    out = path.with_name("out")
    command = [sys.executable, "-m", "streamer", "unmix", path, f"-p{endmembers}", "--out", out]
    start = time.perf_counter()
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    seconds = time.perf_counter() - start
    if status:
        sys.exit(f"streamer unmix failed on {path.name}")
    shutil.rmtree(out)
    unit = 1 if sys.platform == "darwin" else 1024
    return Cost(seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * unit / 1e6)


def show(shape: str, path: Path, cost: Cost) -> None:
    print(
        f"{shape:>17} {path.stat().st_size / 1e6:6.0f} MB: {cost.seconds:6.2f} s, "
        f"CPU {cost.cpu_seconds:6.2f} s, peak memory {cost.megabytes:4.0f} MB",
        flush=True,
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gigabytes", type=float, default=4)
    parser.add_argument("--interleave", choices=AXES, default="bil")
    parser.add_argument("--folder", help="on a disk with room for the file and half as much again")
    options = parser.parse_args()
    tenth = max(1, round(options.gigabytes * 1e8 / (512 * 224 * 2)))
    with tempfile.TemporaryDirectory(dir=options.folder) as folder:
        path = prepare(Path(folder, "cube.img"), "cuprite-sim", 350, options.interleave)
        costs = sorted(unmix(path, 19) for _ in range(SMALL_REPEATS))
        show("350 x 350 x 188", path, costs[SMALL_REPEATS // 2])
        costs = []
        for lines in (tenth, 10 * tenth):
            costs.append(unmix(prepare(path, "wtc-sim", lines, options.interleave), 31))
            show(f"{lines} x 512 x 224", path, costs[-1])
    short, long = costs
    ratio = long.seconds / short.seconds
    cpu_ratio = long.cpu_seconds / short.cpu_seconds
    print(f"ten times the lines: {ratio:.1f} times the time, {cpu_ratio:.1f} times the CPU time")
    return int(ratio > MOST_RATIO or long.megabytes > MOST_MEGABYTES)


if __name__ == "__main__":
    sys.exit(main())
