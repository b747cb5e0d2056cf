"""Which instruments this machine keeps up with: a generated scene of each one's size, at its rate.

docs/measurements.md gives the sources of the sizes and rates.
"""

import tempfile
from pathlib import Path

import numpy as np

from streamer.bench.rate import sustains
from streamer.bench.workload import Workload, made_up_belt, made_up_scene
from streamer.sensor.profiles import PROFILES

GIGABIT_BYTES = 125e6  # a second
COUNT = 10  # endmembers to find
# Samples, bands, lines a second, and lines in a message.
INSTRUMENTS = {
    "Hyperion": (256, 242, PROFILES["hyperion"], 1),
    "EnMAP": (1000, 244, PROFILES["enmap"], 1),
    "Hyperspec VNIR E-Series": (1600, 953, PROFILES["hyperspec-vnir-e"], 1),
    "GigE camera, all bands": (640, 224, GIGABIT_BYTES / (640 * 224 * 2), 1),
    "GigE camera, 16 bands": (640, 16, GIGABIT_BYTES / (640 * 16 * 2), 8),
}


def main():
    print("| instrument | line | lines/s | default chain | known materials |\n|" + "---|" * 5)
    for name, (samples, bands, rate, block) in INSTRUMENTS.items():
        with tempfile.TemporaryDirectory() as folder:
            scene = made_up_scene(Path(folder), samples, bands, COUNT)
            belt, known = made_up_belt(Path(folder), samples, bands)
            sending, lines = [f"--block={block}"], len(np.load(scene, mmap_mode="r"))
            workloads = (
                Workload(scene, sending, [f"--endmembers={COUNT}"]),
                Workload(belt, sending, [*known, "--objects", "--products=off"]),
            )
            answers = ["yes" if sustains(each, lines, rate) else "no" for each in workloads]
        print(f"| {name} | {samples} x {bands} | {rate:.0f} | {' | '.join(answers)} |", flush=True)


if __name__ == "__main__":
    main()
