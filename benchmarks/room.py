"""Whether `max_line_rate` and a missed report's advice can be believed.

python -m benchmarks.room rates    # five sensors, at 0.7 of the estimate and at twice it
python -m benchmarks.room advice   # each kind of miss, before and after following its advice
"""

import tempfile
from pathlib import Path
from statistics import median

import click

from benchmarks.costs import SPINNING_STAGE, totals
from streamer.bench.workload import Workload, made_up_scene

# Samples, bands and endmembers.
SENSORS = (320, 120, 6), (512, 224, 31), (640, 270, 8), (1024, 448, 10), (1600, 953, 5)
FIRST_VALUES_A_SECOND = 512 * 224 * 120  # as AVIRIS gives, for the run that makes the estimate
# The options that make a step the largest, the words that the advice must have, and their options.
MISSES = (
    (["-p5"], "--bin-bands", ["-p5", "--bin-bands=2"]),
    (["-p19", "--extract=ppi"], "--extract nfindr", ["-p19"]),
    (["-p31", "--abundances=fcls"], "abundances ucls", ["-p31", "--live-abundances=ucls"]),
    (["-p5", "--spp=11"], "a smaller --spp", ["-p5", "--spp=3"]),
    (["-p5", "--stage={folder}/spin.py:Spin"], "doing without spin", ["-p5"]),
)


@click.group(help=__doc__)
def main() -> None:
    pass


@main.command()
@click.option("--rounds", default=3)
def rates(rounds: int) -> None:
    print("| samples x bands, p | estimate | met at 0.7 | met at 2 |\n|---|---|---|---|")
    for samples, bands, count in SENSORS:
        with tempfile.TemporaryDirectory() as folder:
            scene = made_up_scene(Path(folder), samples, bands, count)
            workload = Workload(scene, [], [f"-p{count}"])
            rate = workload.stream(1, FIRST_VALUES_A_SECOND / (samples * bands))[0]["max_line_rate"]
            met = [
                sum(workload.stream(1, x * rate)[0]["verdict"] == "met" for _ in range(rounds))
                for x in (0.7, 2)
            ]
        counts = " | ".join(f"{each} of {rounds}" for each in met)
        print(f"| {samples} x {bands}, {count} | {rate:.0f} | {counts} |", flush=True)


@main.command()
@click.option("--rounds", default=3)
def advice(rounds: int) -> None:
    print("| options | largest cost | advises it | busy after over before |\n|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "spin.py").write_text(SPINNING_STAGE)
        scene = made_up_scene(Path(folder), 512, 224, 31)
        for options, words, better in MISSES:
            workloads = [
                Workload(scene, [], [x.format(folder=folder) for x in flags] + ["--max-lag=60"])
                for flags in (options, better)
            ]
            runs = [[each.stream(1, 4000)[0] for each in workloads] for _ in range(rounds)]
            before = runs[0][0]
            ratio = median(after["busy_ms"] / before["busy_ms"] for before, after in runs)
            advises = before["verdict"] == "missed" and words in before["explanation"]
            largest = totals(before).most_common(1)[0][0]
            print(f"| {' '.join(options)} | {largest} | {advises} | {ratio:.2f} |", flush=True)


if __name__ == "__main__":
    main()
