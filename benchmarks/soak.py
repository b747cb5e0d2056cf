"""Leave both daemons running on loopback, and check all that they make. Linux only.

python -m benchmarks.soak kills --minutes 20 --kills 50
python -m benchmarks.soak undisturbed --minutes 20
python -m benchmarks.soak belt-live --minutes 20
python -m benchmarks.soak belt-keep --minutes 20
python -m benchmarks.soak belt-kills --minutes 20 --kills 20

The first two check each product of scenes at the AVIRIS rate. The others check each event of an
endless belt at 500 lines a second: with --products off, with --keep, and with --products off and
kills. It exits with 1 if a line is lost, a result is wrong or, without kills, something grows.
"""

import json
import random
import re
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import click
import numpy as np

from benchmarks import soak_belt
from benchmarks.growth import print_growth, usage
from streamer import unmix
from streamer.job.sources import open_source
from streamer.runtime.system import run_in_background
from streamer.wire.sender import usable_endpoint

SAMPLE_EVERY_S = 1.0
PATIENCE_S = 240  # for a start that compiles, and for the last products
KEPT = 5  # products; an earlier one can no longer be replayed, so it may be deleted


class Checker:
    """Compares each product with that of unmix, and deletes it once it cannot come again."""

    def __init__(self, folder: Path, preset: str, seconds: float, pace: float) -> None:
        source = open_source(preset)
        cube = source.cube.read(0, source.cube.lines)
        self.lines, self.endmembers = len(cube), source.cube.info.endmembers
        self.line_rate = pace / source.line_period_s
        self.out, self.files, self._expected = folder / "out", [], []
        # Neighbouring scenes differ, so that a line in the wrong one shows.
        for index, variant in enumerate((cube, np.ascontiguousarray(cube[::-1]))):
            np.save(folder / f"{index}.npy", variant)
            self._expected.append(unmix(variant, self.endmembers))
        for index in range(max(2, round(seconds * self.line_rate / self.lines))):
            self.files.append(folder / f"scene{index:05d}.npy")
            self.files[-1].hardlink_to(folder / f"{index % 2}.npy")
        self.reports: list[dict] = []
        self.wrong: list[str] = []

    def check_new(self) -> None:
        while (index := len(self.reports)) < len(self.files):
            product = self.out / self.files[index].stem
            if (product / "report.html").exists():
                self.reports.append(json.loads((product / "report.json").read_bytes()))
                if not self._is_right(product, index):
                    self.wrong.append(product.name)
            elif any(
                f'"{product.name}"' in loss.read_text() for loss in self.out.glob("*.lost.json")
            ):
                self.reports.append({"verdict": "missed", "lines": {}})
            else:
                return
            if index >= KEPT:
                shutil.rmtree(self.out / self.files[index - KEPT].stem, ignore_errors=True)

    def check_leftovers(self) -> None:
        """Whatever else is there is a doubled, partial or unfinished product, or a loss."""
        kept = {file.stem for file in self.files[: len(self.reports)][-KEPT:]}
        self.wrong += sorted({path.name for path in self.out.iterdir()} - kept)

    def _is_right(self, product: Path, index: int) -> bool:
        expected = self._expected[index % 2]
        positions = [[each["line"], each["sample"]] for each in self.reports[index]["endmembers"]]
        found = np.fromfile(product / "abundances.img", np.float32)
        if positions != expected.positions.tolist() or found.size != expected.abundances.size:
            return False
        found -= expected.abundances.ravel()
        return bool(np.abs(found, out=found).max() <= 1e-4)


def soak(checker: Checker, log: Path, kills: int, seed: int) -> tuple[int, int, list]:
    """The kills made, the sensor's exit code, and samples of both daemons' usage."""
    endpoint = usable_endpoint("tcp://127.0.0.1:*")
    seconds = len(checker.files) * checker.lines / checker.line_rate
    with ExitStack() as stack:
        output = stack.enter_context(log.open("ab"))

        def start(*arguments: object) -> subprocess.Popen:
            command = [sys.executable, "-m", "streamer", *map(str, arguments), "--log-json"]
            process = subprocess.Popen(command, stdout=output, stderr=output)
            stack.callback(process.wait)
            stack.callback(process.kill)
            return process

        process = ["process", "--connect", endpoint, "--out", checker.out, "--publish", "off"]
        process += ["-p", checker.endmembers, "--expect-dtype", "int16"]
        processor = start(*process)
        pace = ["--wait", "--line-rate", checker.line_rate]
        sensor = start("simulate", *checker.files, "--bind", endpoint, *pace)
        give_up = time.monotonic() + PATIENCE_S
        while b"sending" not in log.read_bytes() and time.monotonic() < give_up:
            time.sleep(0.1)
        began, chance = time.monotonic(), random.Random(seed)
        # One kill at a random moment of each equal span: a volley would only overflow the buffer.
        due = [began + (index + chance.random()) * seconds / kills for index in range(kills)]
        checks = stack.enter_context(ThreadPoolExecutor(1, initializer=run_in_background))
        checking, samples = checks.submit(checker.check_new), []
        while sensor.poll() is None and processor.poll() is None:
            now = time.monotonic()
            if now > began + seconds + PATIENCE_S:
                break
            if due and now >= due[0]:
                due.pop(0)
                processor.kill()
                processor.wait()
                processor = start(*process)
            elif not kills and now < began + seconds - SAMPLE_EVERY_S:
                samples.append((usage(processor.pid), usage(sensor.pid)))
            if checking.done():
                checking.result()
                checking = checks.submit(checker.check_new)
            time.sleep(max(0, min([now + SAMPLE_EVERY_S, *due[:1]]) - time.monotonic()))
        processor.terminate()
        processor.wait(PATIENCE_S)
        checking.result()
        code = sensor.poll()
    checker.check_new()
    checker.check_leftovers()
    return kills - len(due), -1 if code is None else code, samples


@click.command(help=__doc__)
@click.argument("mode", type=click.Choice(["kills", "undisturbed", *soak_belt.MODES]))
@click.option("--minutes", type=click.FloatRange(0.1), default=20.0, show_default=True)
@click.option("--kills", type=click.IntRange(1), help="[default: 50 in 20 minutes; belt: 20]")
@click.option("--preset", default="wtc-sim", show_default=True)
@click.option("--pace", type=click.FloatRange(0.01), default=1.0, help="Times the usual rate.")
@click.option("--seed", default=0, show_default=True)
def main(mode: str, minutes: float, kills: int | None, preset: str, pace: float, seed: int) -> None:
    if mode in soak_belt.MODES:
        kills = (kills or max(1, round(minutes))) if mode == "belt-kills" else 0
        sys.exit(soak_belt.run(mode, 60 * minutes, kills, pace, seed))
    kills = (kills or max(1, round(2.5 * minutes))) if mode == "kills" else 0
    with tempfile.TemporaryDirectory(prefix="hsi-soak-") as name:
        checker, log = Checker(Path(name), preset, 60 * minutes, pace), Path(name) / "log"
        killed, code, samples = soak(checker, log, kills, seed)
        said = log.read_text().splitlines()
    reports, acquired = checker.reports, len(checker.files) * checker.lines
    lines = {
        key: sum(r["lines"].get(key, 0) for r in reports)
        for key in ("received", "replayed", "skipped")
    }
    figures = {
        "minutes": minutes,
        "kills": killed,
        "scenes": len(checker.files),
        "lines acquired": acquired,
        "lines lost": acquired - lines["received"],
        "wrong products": len(checker.wrong),
        "lines replayed": lines["replayed"],
        "live results skipped": lines["skipped"],
        "deadlines met": sum(report["verdict"] == "met" for report in reports),
    }
    print(f"| {' | '.join(figures)} |\n|{'---|' * len(figures)}")
    print(f"| {' | '.join(map(str, figures.values()))} |")
    flat = print_growth(samples) if len(samples) >= 4 else mode == "kills"
    if code or checker.wrong or figures["lines lost"] or not flat:
        entries = [json.loads(line) for line in said if line.startswith("{")]
        story = [f"{e['time']} {e['message']}" for e in entries if " p50 " not in e["message"]]
        crashes = [line for line in said if re.match(r"\w*Error|error", line)]
        print("", *story[-60:], *crashes, f"wrong: {checker.wrong}", sep="\n", file=sys.stderr)
        sys.exit(f"Failed; the sensor's exit code was {code}.")


if __name__ == "__main__":
    main()
