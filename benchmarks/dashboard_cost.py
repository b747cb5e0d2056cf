"""What watching costs, with the real daemons and `streamer top` in tmux at 160x48. Linux only.

python -m benchmarks.dashboard_cost

It exits with 1 if a target is missed.
"""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path
from statistics import median

import click

from streamer.reports.reading import load_reports
from streamer.runtime.child_process import Pair
from tests.system.terminal import Terminal

PRESETS = ["wtc-sim", "cuprite-sim"]
SIZE = 160, 48
SAMPLE_S, SAMPLES_PER_WINDOW = 0.5, 10
MOST_BUSY, MOST_CORE, MOST_GROWTH, MOST_START = 1.05, 0.2, 1.05, 10


def cpu_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def stream(scenes: list[str], dashboard: str) -> tuple[list[dict], float]:
    """The reports, and the dashboard's share of a core in its busiest five seconds."""
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with ExitStack() as stack:
        out = stack.enter_context(tempfile.TemporaryDirectory())
        pair = stack.enter_context(Pair())
        live, top = f"ipc://{pair.folder}/live", None
        pair.start_processor(
            [f"--out={out}", f"--scenes={len(scenes)}", f"--publish={live}"], **quiet
        )
        if dashboard != "none":
            terminal = stack.enter_context(Terminal("top", "--connect", live, size=SIZE))
            terminal.wait_for("waiting for a scene")
            top = terminal.pid
        if dashboard == "frozen":
            os.kill(top, signal.SIGSTOP)
            stack.callback(os.kill, top, signal.SIGCONT)
        # Else it generates lines ahead while the processor starts, so only when `top` has not.
        pair.start_simulator(["--preload", *scenes])
        samples = []
        while pair.poll() is None:
            samples.append((time.monotonic(), cpu_seconds(top) if top else 0.0))
            time.sleep(SAMPLE_S)
        reports = [report for _, report in load_reports(Path(out))]
    if len(reports) != len(scenes):
        raise click.ClickException(f"The processor wrote {len(reports)} of {len(scenes)} scenes.")
    windows = zip(samples, samples[SAMPLES_PER_WINDOW:], strict=False)
    return reports, max((cpu1 - cpu0) / (t1 - t0) for (t0, cpu0), (t1, cpu1) in windows)


def start_over_numpy() -> float:
    """From typing `streamer run` to its first scene, over the time that importing NumPy takes."""
    began = time.time()
    subprocess.run([sys.executable, "-c", "import numpy"], check=True)
    numpy_s = time.time() - began
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "streamer", "run", "--json", "--publish=off", "-o", out]
        began = time.time()
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as run:
            started = next(e for e in map(json.loads, run.stdout) if e["event"] == "started")
            run.terminate()
            run.communicate()
    return (started["time"] - began) / numpy_s


def judged(label: str, figure: float, most: float) -> bool:
    print(f"{label:<58}{figure:8.3g}   at most {most:<5g}{'ok' if figure <= most else 'MISSED'}")
    return figure <= most


@click.command(help=__doc__)
@click.option("--rounds", default=63, type=click.IntRange(1), help="With and without, in turns.")
@click.option("--frozen-scenes", default=24, type=click.IntRange(2), help="Of wtc-sim.")
def main(rounds: int, frozen_scenes: int) -> None:
    reports, cores = {"none": [], "attached": []}, []
    for number in range(rounds):
        for dashboard in sorted(reports, reverse=bool(number % 2)):
            new, core = stream(PRESETS, dashboard)
            reports[dashboard] += new
            cores += [core] * (dashboard == "attached")
    passed = []
    for scene in PRESETS:
        without, attached = (
            [each["busy_ms"] for each in group if each["scene"] == scene]
            for group in reports.values()
        )
        # Round by round, since the machine's speed drifts by more than the dashboard costs.
        ratios = sorted(a / b for a, b in zip(attached, without, strict=True))
        label = f"{scene}: busy, attached over alone ({ratios[0]:.2f} to {ratios[-1]:.2f})"
        passed.append(judged(label, median(ratios), MOST_BUSY))
    missed = {name: sum(r["verdict"] != "met" for r in group) for name, group in reports.items()}
    label = f"attached: scenes missed (alone: {missed['none']} of {len(reports['none'])})"
    passed.append(judged(label, missed["attached"], 0))
    passed.append(judged("attached: the dashboard's share of a core", median(cores), MOST_CORE))

    frozen, _ = stream(PRESETS[:1] * frozen_scenes, "frozen")
    passed.append(judged("frozen: lines lost", sum(r["lines"]["lost"] for r in frozen), 0))
    # By half way the queue to the dashboard is full.
    peaks = sorted(report["memory_mb"]["peak"] for report in frozen)
    halfway, last = peaks[len(peaks) // 2 - 1], peaks[-1]
    label = f"frozen: peak memory, end over half way ({last:.0f}/{halfway:.0f} MB)"
    passed.append(judged(label, last / halfway, MOST_GROWTH))

    start = median(start_over_numpy() for _ in range(rounds))
    passed.append(judged("run: time to the first scene over importing NumPy", start, MOST_START))
    sys.exit(not all(passed))


if __name__ == "__main__":
    main()
