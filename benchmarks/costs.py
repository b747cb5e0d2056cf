"""Whether `costs_ms` can be believed.

python -m benchmarks.costs sums       # the steps beside busy, for each extractor and preset
python -m benchmarks.costs rows       # which row a costly option raises most
python -m benchmarks.costs profiler   # the live rows beside py-spy's samples; needs py-spy
python -m benchmarks.costs overhead   # the share of py-spy's samples that is spent measuring
"""

import json
import re
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path
from statistics import median

import click

from gpu_stages.registry import EXTRACTORS
from streamer.bench.workload import LOOPBACK, Workload
from streamer.runtime.child_process import child
from streamer.wire.sender import usable_endpoint

SCENES = "wtc-sim", "cuprite-sim"
SPINNING_STAGE = """
import time
from gpu_stages import Stage

class Spin(Stage):
    name = "spin"

    def start(self, scene):
        return []

    def apply(self, model, lines):
        until = time.monotonic() + 0.002 * len(lines.valid)
        while time.monotonic() < until:
            pass
        return {}
"""
# By the functions on a sample's stack, the first match. The engine's one native call serves three
# steps, which a profiler of Python cannot tell apart, so they are compared as a sum.
FUNCTIONS = {
    "spin": r"apply \(.*spin\.py",
    "reduction": r"\b(_sum|_follow|rotate) \(",
    "clean, endmembers and abundances": r"\b(submit|collect|upkeep) \(.*live/unmixer\.py",
    "publish": r"\b_deliver \(",
    "write": r"\bkeep \(.*open_cut\.py",
    "receive": r"\b_read \(.*receiver\.py",
}
MEASURING = r"stopwatch\.py[^;]*$|\b(between_lines|totals|costs|max_line_rate|methods_of) \("


def report_of(scene: str, *flags: str) -> dict:
    return Workload(scene, ["--preload"], flags).stream()[0]


def totals(report: dict) -> Counter:
    return Counter({step: x["live"] + x["final"] for step, x in report["costs_ms"].items()})


def samples_of(scene: str, repeats: int, *flags: str) -> tuple[list[dict], Counter]:
    """The reports, and by stack the milliseconds that py-spy saw the live thread spend."""
    # Without a journal, all live work is the live thread's.
    rate, endpoint = 250, usable_endpoint(LOOPBACK)
    with tempfile.TemporaryDirectory() as out:
        processor = ["process", f"--connect={endpoint}", f"--out={out}", f"--scenes={repeats}"]
        spy = ["py-spy", "record", "-f", "raw", "-o", f"{out}/stacks", "-r", str(rate), "--idle"]
        spy += "--nonblocking", "--full-filenames", "--", sys.executable, "-m", "streamer"
        with child(["simulate", scene, "--loop", "--wait", "--quiet", f"--bind={endpoint}"]):
            subprocess.run(
                [*spy, *processor, "--publish=off", "--max-loss=off", *flags], capture_output=True
            )
        reports = [json.loads(path.read_text()) for path in Path(out).glob("*/report.json")]
        stacks = Counter()
        for line in Path(out, "stacks").read_text().splitlines():
            stack, _, count = line.rpartition(" ")
            if "_serve (" in stack:
                stacks[stack] += 1e3 * int(count) / rate
    return [report for report in reports if report["complete"]], stacks


@click.group(help=__doc__)
def main() -> None:
    pass


@main.command()
@click.argument("scenes", nargs=-1)
def sums(scenes: tuple[str, ...]) -> None:
    print("| scene | options | busy, ms | steps over busy | other |\n|---|---|---|---|---|")
    options = [*(f"--extract={name}" for name in EXTRACTORS), "--spp=5", "--preset=accurate"]
    for scene in scenes or SCENES:
        for option in options:
            report = report_of(scene, option)
            costs, busy = totals(report), report["busy_ms"]
            figures = f"{busy:.0f} | {costs.total() / busy:.3f} | {costs['other'] / busy:.1%}"
            print(f"| {scene} | {option} | {figures} |", flush=True)


@main.command()
@click.option("--rounds", default=3)
def rows(rounds: int) -> None:
    print("| option | the row that rose most | by, ms | the next |\n|---|---|---|---|")
    options = "--pca=exact", "--pca=simple", "--extract=ppi", "--abundances=fcls"
    runs = [{x: totals(report_of("cuprite-sim", x)) for x in options} for _ in range(rounds)]
    for option in options[1:]:
        rise = {
            step: median(run[option][step] - run[options[0]][step] for run in runs)
            for step in runs[0][option]
        }
        first, second = sorted(rise, key=rise.get, reverse=True)[:2]
        print(f"| {option} | {first} | {rise[first]:.0f} | {second}, {rise[second]:.0f} |")


@main.command()
def profiler() -> None:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "spin.py").write_text(SPINNING_STAGE)
        reports, stacks = samples_of("wtc-sim", 6, f"--stage={folder}/spin.py:Spin")
    theirs = Counter()
    for stack, ms in stacks.items():
        theirs[next((x for x in FUNCTIONS if re.search(FUNCTIONS[x], stack)), "idle")] += ms
    lines = sum(report["lines"]["received"] for report in reports)
    print("| step | ours, ms a line | py-spy's |\n|---|---|---|")
    for steps in FUNCTIONS:
        names = re.split(", | and ", steps)
        ours = sum(report["costs_ms"][name]["live"] for report in reports for name in names)
        print(f"| {steps} | {ours / lines:.3f} | {theirs[steps] / lines:.3f} |")


@main.command()
def overhead() -> None:
    reports, stacks = samples_of("cuprite-sim", 20)
    measuring = sum(ms for stack, ms in stacks.items() if re.search(MEASURING, stack))
    print(f"measuring takes {measuring / sum(x['busy_ms'] for x in reports):.1%} of busy")


if __name__ == "__main__":
    main()
