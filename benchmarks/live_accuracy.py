"""Live accuracy beside final, from what a Subscriber gets of a real sensor and processor.

python -m benchmarks.live_accuracy [scenes] [belts] [memory]
"""

import json
import os
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path

import numpy as np

from benchmarks.accuracy import markdown, preset_scene, real_scenes
from benchmarks.varied.measure import rmse_of
from sensor_sim import PRESETS, BeltRecipe, BeltScene
from streamer import Sender, Subscriber
from streamer.formats import open_cube
from tests import real_data
from tests.belt import naming_shares

STREAMER = sys.executable, "-m", "streamer"
QUIET = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
REAL_RATE = 25  # lines a second


def subscribed(folder, source, options, times=1):
    """Each pass's live lines and product folder. source and options are for the two daemons."""
    wire, live = f"ipc://{folder}/lines", f"ipc://{folder}/live"
    where = "--connect", wire, "--publish", live, "--out", f"{folder}/out"
    process = *STREAMER, "process", f"--scenes={times}", "--max-lag=1e6", *where, *options
    passes, products = {}, []
    with (
        subprocess.Popen(process, **QUIET) as processor,
        Subscriber(live, on_finished=lambda scene: products.append(scene.folder)) as subscriber,
    ):
        subscriber.wait_for_processor()
        simulate = *STREAMER, "simulate", *[source[0]] * times, *source[1:], "--bind", wire
        with subprocess.Popen(simulate, **QUIET) as sensor:
            while (line := subscriber.receive(1)) or processor.poll() is None:
                if line:
                    passes.setdefault(line.key, []).append(line)
                elif sensor.poll():
                    processor.terminate()
    return list(zip(passes.values(), products, strict=True))


def image_of(lines, shape):
    """(lines, samples, p) with 0 for a line that did not come, and for an index not yet in use."""
    image = np.zeros((*shape, max(len(line.names) for line in lines)), np.float32)
    for line in lines:
        image[line.row, :, : len(line.names)] = line.abundances
    return image


def final_of(product):
    with open_cube(product / "abundances.hdr") as cube:
        return cube.read(0, cube.lines)


def scenes(data):
    accurate = "first pass", "second pass", "final", "lines heard", "least value", "CPU / budget"
    yield "scene", "`paper`, live", *accurate
    every = real_scenes(data) | {name: preset_scene(name) for name in PRESETS}
    for name, (cube, spectra, truth) in every.items():
        with tempfile.TemporaryDirectory() as folder:
            source = [name]
            if name not in PRESETS:
                np.save(path := f"{folder}/scene.npy", cube)
                source = [path, f"--line-rate={REAL_RATE}"]
            count = f"--endmembers={len(spectra)}"
            runs = subscribed(folder, source, [count])
            runs += subscribed(folder, source, [count, "--preset=accurate"], times=2)
            images = [image_of(lines, truth.shape[:2]) for lines, _ in runs]
            product = runs[1][1]
            errors = [rmse_of(image, truth) for image in (*images, final_of(product))]
            report = json.loads((product / "report.json").read_bytes())
        least, share = np.nanmin(images[1:]), report["cpu_ms"] / report["budget_ms"]
        heard = min(len(lines) for lines, _ in runs) / len(cube)
        title = f"`{name}`" if name in PRESETS else name
        yield title, *(f"{x:.3f}" for x in errors), f"{heard:.0%}", f"{least:g}", f"{share:.2f}"


def belts(data):
    yield "belt", "preset", "materials found", "right name", "a name on other pixels"
    for seed in range(4):
        recipe = BeltRecipe(lines=500, samples=320, seed=seed, snr_db=(46, 40)[seed // 2])
        spectra = None
        if seed % 2:
            spectra = real_data.usgs_draw(data, recipe.materials, recipe.bands, seed)
            spectra *= np.linspace(0.35, 0.9, len(spectra))[:, None] / spectra.max(axis=1)[:, None]
        belt = BeltScene(recipe, spectra)
        known = [name for index, name in enumerate(belt.names) if index != seed]
        title = f"{'USGS' if seed % 2 else 'generated'} spectra, {recipe.snr_db} dB"
        for preset in "paper", "accurate":
            with tempfile.TemporaryDirectory() as folder:
                dark, white, *_ = belt.save_references(folder)
                np.save(cube := f"{folder}/belt.npy", belt.cube())
                table = np.column_stack([belt.wavelengths_nm, np.delete(belt.spectra, seed, 0).T])
                header, library = ",".join(["wavelength_nm", *known]), f"{folder}/known.csv"
                np.savetxt(library, table, delimiter=",", header=header, comments="")
                options = f"--dark={dark}", f"--white={white}", f"--library={library}", "-pauto"
                source = cube, "--line-rate=100"
                ((lines, _),) = subscribed(folder, source, [*options, f"--preset={preset}"])
            right, wrong = naming_shares(belt, known, lines)
            found = f"{len(lines[-1].labels)} of {recipe.materials + 1}"
            yield title, f"`{preset}`", found, f"{right:.1%}", f"{wrong:.3%}"


def memory(data, lines=100_000):
    """The processor's resident memory as Jasper Ridge is sent over and over, in one stream."""
    cube, sizes = real_data.jasper(data).cube, []
    yield "`-p`", *(f"{share * lines // 4:,} lines" for share in range(1, 5))
    for count in "4", "auto":
        with tempfile.TemporaryDirectory() as folder:
            wire, live = f"ipc://{folder}/lines", f"ipc://{folder}/live"
            where = "--connect", wire, "--publish", live, "--out", f"{folder}/out"
            options = "--preset=accurate", f"-p{count}", "--products=off", "--sensor-scenes=1"
            with (
                subprocess.Popen([*STREAMER, "process", *where, *options], **QUIET) as processor,
                Subscriber(live) as subscriber,
                Sender(wire) as sender,
            ):
                subscriber.wait_for_processor()
                (listener := threading.Thread(target=lambda: sum(1 for _ in subscriber))).start()
                sender.start_scene("flight", samples=100, bands=198, dtype=cube.dtype.name)
                for row in range(lines):
                    sender.send_line(cube[row % len(cube)])
                    time.sleep(0.0007)
                    if (row + 1) % (lines // 4) == 0:
                        pages = Path(f"/proc/{processor.pid}/statm").read_text().split()[1]
                        sizes.append(f"{int(pages) * os.sysconf('SC_PAGE_SIZE') / 1e6:.0f} MB")
                sender.end_scene()
                listener.join()
        yield count, *sizes[-4:]


if __name__ == "__main__":
    folder = Path(os.environ.get("HSI_DATA", "../shared/data"))
    if not folder.is_dir():
        sys.exit(f"{folder} is not a folder: set HSI_DATA to the one that holds the real scenes")
    tables = {table.__name__: table for table in (scenes, belts, memory)}
    for name in sys.argv[1:] or tables:
        header = next(rows := tables[name](folder))
        print(f"\n{markdown([header])}")
        for row in rows:
            print(f"| {' | '.join(row)} |", flush=True)
