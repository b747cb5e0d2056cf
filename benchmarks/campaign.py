"""A campaign on a Dask cluster on loopback: speed with a second worker, memory, cost per task.

python benchmarks/campaign.py [--files 8] [--lines 300] [--folder DIR]
"""

import argparse
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from pathlib import Path
from typing import NamedTuple

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # as the command sets it, before NumPy is imported
os.environ["DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED"] = "False"  # it feeds only the dashboard

import numpy as np
from distributed import Client

from streamer.cli.unmix import command
from streamer.formats.envi_header import format_header
from streamer.job.sources import open_source
from streamer.runtime.system import machine_facts, memory_use

LEAST_SPEED_UP = 1.6
MOST_GROWTH = 1.15
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
MODES = {"one by one": [], "joint": ["--joint"]}
SEASON_BYTES = 1000 * 10_000 * 677 * 224 * 2  # 1,000 flight lines of 10,000 lines each


class Cost(NamedTuple):
    seconds: float
    tasks: int
    worker_s: float  # CPU time, as are the next two
    scheduler_s: float
    client_s: float
    peak_mb: float  # of the largest worker, since it started


def write_files(folder: Path, count: int, lines: int) -> list[Path]:
    """wtc-sim as BIL files, each with noise of its own so that no pixel comes twice."""
    tile = open_source("wtc-sim").cube.read(0, lines)
    stored, random = np.ascontiguousarray(tile.transpose(0, 2, 1)), np.random.default_rng(0)
    headers = [folder / f"line{number:03}.hdr" for number in range(count)]
    for header in headers:
        header.write_bytes(format_header(tile.shape, tile.dtype, {"interleave": "bil"}))
        noise = random.integers(-8, 9, stored.shape[1:], "int16")
        (stored + noise).tofile(header.with_suffix(".img"))
    os.sync()
    return headers


@contextmanager
def dask(*arguments: str) -> Iterator[None]:
    line = [sys.executable, "-m", "dask", *arguments, *LOOPBACK]
    with subprocess.Popen(line, stderr=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            process.kill()


def unmix(client: Client, files: list[Path], options: list[str]) -> Cost:
    """The command within this process: importing Dask is no part of a long campaign's time."""

    def counters() -> np.ndarray:
        tasks = client.run(lambda dask_worker: dask_worker.state.executed_count)
        workers, scheduler = (
            client.run(time.process_time),
            client.run_on_scheduler(time.process_time),
        )
        sums = sum(tasks.values()), sum(workers.values())
        return np.array([time.perf_counter(), *sums, scheduler, time.process_time()])

    out = files[0].parent / "out"
    arguments = [
        *map(str, files),
        "-p19",
        f"--out={out}",
        f"--scheduler={client.scheduler.address}",
    ]
    before = counters()
    with redirect_stdout(None):
        if command.main([*arguments, *options], standalone_mode=False):
            sys.exit("the campaign failed")
    spent = counters() - before
    shutil.rmtree(out)
    return Cost(*spent, max(use["peak"] for use in client.run(memory_use).values()))


def measure(files: list[Path]) -> tuple[dict[tuple[str, int], Cost], float]:
    """The costs by mode and workers, and the first worker's peak after a short campaign."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    address, costs, short = f"tcp://127.0.0.1:{port}", {}, []
    with dask("scheduler", f"--port={port}"), Client(address) as client, ExitStack() as workers:
        for count in 1, 2:
            workers.enter_context(dask("worker", address, "--nthreads=1", "--no-nanny"))
            client.wait_for_workers(count)
            short.append([unmix(client, files[:2], options) for options in MODES.values()][-1])
            for mode, options in MODES.items():
                costs[mode, count] = unmix(client, files, options)
    return costs, short[0].peak_mb


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=8)
    parser.add_argument("--lines", type=int, default=300, help="of each file; at most 614")
    parser.add_argument("--folder", help="for the files; by default the temporary one")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory(dir=arguments.folder) as folder:
        files = write_files(Path(folder), arguments.files, arguments.lines)
        size = len(files) * files[0].with_suffix(".img").stat().st_size
        costs, short_peak = measure(files)
    print(f"{len(files)} files, {size / 1e9:.2f} GB, p = 19; {machine_facts()}")
    met = True
    for mode in MODES:
        one, two = costs[mode, 1], costs[mode, 2]
        hours = two.worker_s / size * SEASON_BYTES / 3600
        met &= one.seconds / two.seconds >= LEAST_SPEED_UP
        print(
            f"{mode}: one worker {one.seconds:.1f} s, two {two.seconds:.1f} s: "
            f"{one.seconds / two.seconds:.2f} times (at least {LEAST_SPEED_UP})\n"
            f"  {two.tasks:.0f} tasks; CPU ms a task: worker {1e3 * two.worker_s / two.tasks:.0f}, "
            f"scheduler {1e3 * two.scheduler_s / two.tasks:.1f}, "
            f"client {1e3 * two.client_s / two.tasks:.1f}\n"
            f"  worker {two.worker_s / size * 1e9:.1f} CPU s a GB: "
            f"{hours:.1f} core hours for 1,000 flight lines"
        )
    peak = costs["joint", 1].peak_mb
    print(
        f"a worker's peak memory: {short_peak:.0f} MB after 2 files, {peak:.0f} MB after "
        f"{len(files)}: {peak / short_peak:.2f} times (at most {MOST_GROWTH})"
    )
    return 0 if met and peak / short_peak <= MOST_GROWTH else 1


if __name__ == "__main__":
    sys.exit(main())
