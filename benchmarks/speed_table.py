"""The table of docs/measurements.md: each figure is a ratio of two things that take turns.

All rows take under five minutes on two idle cores, once the kernels are compiled. Linux only.

  python -m benchmarks.speed_table [ROW ...]
"""

import argparse
import os
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # the floor is that of one thread

import numpy as np

import streamer
from benchmarks import line_cpu
from benchmarks.against_commit import checkout
from benchmarks.peers import chains
from benchmarks.peers.environments import NotRunError
from benchmarks.peers.workbench import Workbench
from sensor_sim import PRESETS, SceneRecipe, SyntheticScene
from streamer.bench.paced import floor_seconds
from streamer.bench.rate import sustained_rate, sustains
from streamer.bench.workload import Workload, made_up_belt, made_up_scene
from streamer.formats import open_cube
from streamer.formats.envi_header import format_header
from streamer.job.sources import DEFAULT_SCENES
from streamer.sensor.profiles import PROFILES

EARLIER = "d16abc4"  # the second release
CPU = ["--backend=cpu"]
COUNT = 10  # endmembers to find, where the scene is no preset
ROUNDS = 3


def say(text):
    print(f"  {text}", file=sys.stderr, flush=True)


def seconds(work, *arguments, **keywords):
    began = time.perf_counter()
    work(*arguments, **keywords)
    return time.perf_counter() - began


def ratio_of(pairs, unit="ms"):
    """The median ratio of pairs of seconds, and the medians of both sides."""
    factor = {"ms": 1e3, "µs": 1e6}[unit]
    first, second = (factor * median(side) for side in zip(*pairs, strict=True))
    return f"{median(a / b for a, b in pairs):.2f}", f"{first:.0f} {unit} over {second:.0f} {unit}"


def busy(folder):
    for name in DEFAULT_SCENES:
        recipe = PRESETS[name]
        cube, pairs = SyntheticScene(recipe).cube(), []
        for _ in range(2):
            (report,) = Workload(name, unmixing=CPU).stream()
            floor_s = floor_seconds(cube, recipe.endmembers, recipe.period_s)
            pairs.append((report["busy_ms"] / 1e3, floor_s))
        yield f"busy time over the paced F, `{name}`", *ratio_of(pairs)


def rate(folder):
    for name in DEFAULT_SCENES:
        recipe = PRESETS[name]
        cube = SyntheticScene(recipe).cube()
        floors = [floor_seconds(cube, recipe.endmembers, None) for _ in range(ROUNDS)]
        guess = 0.6 * len(cube) / median(floors)
        found = sustained_rate(Workload(name, unmixing=CPU), len(cube), guess, say)
        floors += [floor_seconds(cube, recipe.endmembers, None) for _ in range(ROUNDS)]
        allowed = len(cube) / median(floors)
        sides = f"{found:.0f} over {allowed:.0f} lines/s"
        yield f"sustained rate over the unpaced F's, `{name}`", f"{found / allowed:.2f}", sides


def line(folder):
    pairs = line_cpu.pairs_with_bare_loop(224, 500, 1, 2)
    yield "CPU for a line of 640 x 224, over the bare loop's", *ratio_of(pairs, "µs")
    pairs = line_cpu.pairs_with_bare_loop(16, 2000, 8, 2)
    yield "the same at 16 bands, in blocks of eight", *ratio_of(pairs, "µs")


def sorter(folder):
    belt, known = made_up_belt(folder, 640, 224)
    work = [*known, "--objects"], np.load(belt), 436, 1
    with checkout(EARLIER) as earlier:
        pairs = [(line_cpu.ours(*work), line_cpu.ours(*work, tree=earlier)) for _ in range(2)]
    yield "CPU for a sorter's line, over the second release's", *ratio_of(pairs, "µs")


def bands(folder):
    cube = np.load(made_up_scene(folder, 1600, 952, COUNT))
    for name, values in ("all", cube), ("quarter", cube[..., 357:595]):
        header = format_header(values.shape, values.dtype, {}).replace(b"= bip", b"= bil")
        (folder / f"{name}.hdr").write_bytes(header)
        np.ascontiguousarray(values.transpose(0, 2, 1)).tofile(folder / f"{name}.img")

    def unmix(name, **options):
        return seconds(streamer.unmix, folder / f"{name}.hdr", COUNT, backend="cpu", **options)

    for measure, options in (
        ("a quarter of 1600 x 952 by `--bands`, over a file of those", {"bands": "357-594"}),
        ("the same by `--bin-bands 4`", {"bin_bands": 4}),
    ):
        pairs = [(unmix("all", **options), unmix("quarter")) for _ in range(1 + 2 * ROUNDS)]
        yield measure, *ratio_of(pairs[1:])


def headwall(folder):
    scene, pace = made_up_scene(folder, 1600, 953, COUNT), PROFILES["hyperspec-vnir-e"]
    workload = Workload(scene, unmixing=[*CPU, f"--endmembers={COUNT}", "--bin-bands=4"])
    verdict = "met" if sustains(workload, len(np.load(scene, mmap_mode="r")), pace) else "missed"
    yield f"1600 x 953 at {pace:.0f} lines/s, default chain with `--bin-bands 4`", verdict, ""


def geotiff(folder):
    import rasterio

    cube = SyntheticScene(SceneRecipe("tiled", 512, 1024, 160, COUNT)).cube()
    path, size = (
        folder / "tiled.tif",
        dict(zip(("height", "width", "count"), cube.shape, strict=True)),
    )
    layout = {"tiled": True, "blockxsize": 512, "blockysize": 512, "compress": "deflate"}
    place = {"transform": rasterio.Affine(30, 0, 0, 0, -30, 0), "zlevel": 1}
    with rasterio.open(path, "w", "GTiff", dtype=cube.dtype, **size, **layout, **place) as file:
        file.write(cube.transpose(2, 0, 1))

    def once():
        with rasterio.Env(GDAL_CACHEMAX=2**30), rasterio.open(path) as file:
            file.read()

    def first_pass():
        with open_cube(path) as opened:
            for start in range(0, opened.lines, 24):  # as the final pass's blocks
                opened.read(start, start + 24)

    pairs = [(seconds(first_pass), seconds(once)) for _ in range(2)]
    yield "first pass over a deflated GeoTIFF of 512 x 512 tiles, over reading it", *ratio_of(pairs)


def otb(folder):
    measure = "Orfeo ToolBox's whole chain from a file, over ours"
    try:
        found, bare = chains.otb(Workbench(folder))
    except NotRunError as error:
        yield measure, "not run", str(error)
    else:
        yield measure, *ratio_of([(found["theirs_s"], found["ours_s"])])
        yield "the same with `--no-pictures`", *ratio_of([(bare["theirs_s"], bare["ours_s"])])


ROWS = {row.__name__: row for row in (busy, rate, line, sorter, bands, headwall, geotiff, otb)}


def main():
    parser = argparse.ArgumentParser(
        "python -m benchmarks.speed_table",
        description=__doc__,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("rows", nargs="*", metavar="ROW", help=f"of {', '.join(ROWS)}; or all")
    names = parser.parse_args().rows or ROWS
    if unknown := set(names) - set(ROWS):
        parser.error(f"there is no row {min(unknown)}")
    print("| measure | ratio | of |\n|---|---|---|")
    for name in names:
        began = time.monotonic()
        with tempfile.TemporaryDirectory() as folder:
            for cells in ROWS[name](Path(folder)):
                print(f"| {' | '.join(cells)} |", flush=True)
        say(f"{name} took {time.monotonic() - began:.0f} s")


if __name__ == "__main__":
    main()
