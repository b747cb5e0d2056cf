"""Events on belt-sim through a real processor: are they right, and how soon do they come?

python -m benchmarks.belt_events
"""

import statistics
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import click

from gpu_stages.live.unmixer import LiveUnmixer
from sensor_sim import BeltRecipe, BeltScene
from streamer import Sender, Subscriber
from streamer.job.pipeline import Pipeline
from streamer.scene_info import SceneInfo
from tests.belt import mismatches, write_belt_files


def stream(belt: BeltScene, rate: float, *options: str) -> list[dict]:
    """The ended events of the belt, each with `delay_s` from its last line."""
    recipe, sent, ended = belt.recipe, {}, []
    with tempfile.TemporaryDirectory() as folder:
        wire, live = f"ipc://{folder}/lines", f"ipc://{folder}/live"
        known = write_belt_files(belt, Path(folder))
        where = "--connect", wire, "--publish", live, "--out", f"{folder}/out", "--max-lag=1e6"
        command = sys.executable, "-m", "streamer", "process", "--sensor-scenes=1", "--objects"
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        lines = belt.cube()

        def listen() -> None:
            for event in subscriber.events():
                if event["state"] == "ended":
                    ended.append(event | {"delay_s": time.monotonic() - sent[event["last_row"]]})

        with (
            subprocess.Popen([*command, *where, *known, *options], **quiet),
            Subscriber(live, lines=False) as subscriber,
            Sender(wire) as sender,
        ):
            subscriber.wait_for_processor()
            (listener := threading.Thread(target=listen)).start()
            shape = {"samples": recipe.samples, "bands": recipe.bands, "dtype": "uint16"}
            centres = tuple(belt.wavelengths_nm)
            sender.start_scene("belt", **shape, wavelengths_nm=centres, line_period_s=1 / rate)
            began = time.monotonic()
            for number, line in enumerate(lines):
                time.sleep(max(0, began + number / rate - time.monotonic()))
                sent[number] = time.monotonic()
                sender.send_line(line)
            sender.end_scene()
            listener.join()
    return ended


def on_an_empty_belt(lines: int) -> int:
    """The count of events over the first 100 lines of many stretches, each with its own noise."""
    belt, events = BeltScene(), 0
    with tempfile.TemporaryDirectory() as folder:
        flags = (flag[2:].partition("=") for flag in write_belt_files(belt, Path(folder)))
        pipeline = Pipeline("cpu", objects=True, **{name: value for name, _, value in flags})
    info = SceneInfo("belt", None, 640, 224, "uint16", tuple(belt.wavelengths_nm))
    settings, cleaning = pipeline.settings_for(info), pipeline.cleaning_for(info)
    unmixer = LiveUnmixer(settings, cleaning, pipeline.backend)
    for stretch in range(lines // 100):
        for row, line in enumerate(belt.read(250 * stretch, 250 * stretch + 100), 100 * stretch):
            unmixer.submit(row, line)
            events += sum(len(result.events) for result in unmixer.collect())
            unmixer.upkeep()
    return events + len(unmixer.flush().events)


@click.command(help=__doc__)
@click.option("--rate", default=250.0, help="Lines a second.")
@click.option("--seeds", default=3)
@click.option("--empty-lines", default=100_000)
def main(rate: float, seeds: int, empty_lines: int) -> None:
    print("| seed | cuts of | objects | events | wrong | median delay | worst |")
    print("|---|---|---|---|---|---|---|")
    for seed in range(seeds):
        belt = BeltScene(BeltRecipe(seed=seed))
        for cut in None, 130:
            options = [f"--scene-lines={cut}"] if cut else []
            ended = stream(belt, rate, *options)
            delays = [1e3 * event["delay_s"] for event in ended]
            counts = len(belt.objects()), len(ended), len(mismatches(belt.objects(), ended))
            times = f"{statistics.median(delays):.1f} ms", f"{max(delays):.1f} ms"
            print(
                "|", " | ".join(map(str, (seed, cut or "none", *counts, *times))), "|", flush=True
            )
    print(f"\n{on_an_empty_belt(empty_lines)} events in {empty_lines:,} lines of an empty belt")


if __name__ == "__main__":
    main()
