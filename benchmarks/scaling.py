"""How time and memory grow with pixels, bands and p: python benchmarks/scaling.py [PLOT.svg]"""

import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"

import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from gpu_stages import OnlineUnmixer
from sensor_sim import SceneRecipe, SyntheticScene
from streamer.bench.paced import floor_seconds
from streamer.bench.workload import Workload
from streamer.runtime.system import keep_freed_memory

ROUNDS = 3
# (lines, samples, bands, p). The first five sizes are those of Wu et al. (2013).
SIZES = [(250, 191), (300, 300), (350, 350), (512, 614), (2206, 614)]
SERIES = {
    "pixels": [(*size, 188, 19) for size in SIZES],
    "bands": [(256, 512, bands, 19) for bands in (100, 224, 425, 700, 1000)],
    "p": [(256, 512, 224, count) for count in (3, 8, 16, 31, 48, 64)],
}


def cube_of(size: tuple[int, ...]) -> np.ndarray:
    return SyntheticScene(SceneRecipe("scaling", *size)).cube()


def timed(size: tuple[int, ...]) -> np.ndarray:
    """Seconds of the live stages, of the final pass and of the unpaced floor: medians."""
    cube, rounds = cube_of(size), []
    for _ in range(ROUNDS):
        unmixer, start = OnlineUnmixer(size[3], backend="cpu"), time.perf_counter()
        for line in cube:
            unmixer.submit(line)
            unmixer.collect()
            unmixer.upkeep()
        streamed = time.perf_counter()
        unmixer.finish()
        final = time.perf_counter() - streamed
        rounds.append((streamed - start, final, floor_seconds(cube, size[3], None)))
    return np.median(rounds, axis=0)


def plot(times: dict[str, np.ndarray], path: Path) -> None:
    import matplotlib as mpl
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 2.8), layout="constrained")
    for axes, (name, sizes) in zip(figure.subplots(1, 3), SERIES.items(), strict=True):
        x = [{"pixels": a * b / 1e6, "bands": c, "p": d}[name] for a, b, c, d in sizes]
        labels = "live stages", "final pass", "floor F"
        for column, label, style in zip(times[name].T, labels, ("o-", "s-", "k:"), strict=True):
            axes.plot(x, column, style, label=label, markersize=4)
        axes.set(xlabel="million pixels" if name == "pixels" else name, xlim=0, ylim=0)
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].set_ylabel("seconds")
    figure.axes[0].legend(frameon=False)
    with mpl.rc_context({"svg.fonttype": "none", "svg.hashsalt": "scaling"}):
        figure.savefig(path, metadata={"Date": None, "Creator": None})


def streamed(label: str, cube: np.ndarray, repeats: int, count: int, rate: float) -> None:
    """One scene, of the cube so many times over, through the real daemons."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "scene.npy")
        shape = (repeats * len(cube), *cube.shape[1:])
        stored = np.lib.format.open_memmap(path, "w+", cube.dtype, shape)
        stored.reshape(repeats, *cube.shape)[:] = cube
        stored.flush()
        del stored
        (report,) = Workload(str(path), [f"--line-rate={rate}"], [f"-p{count}"]).stream()
    print(
        f"| {label} | {' x '.join(map(str, shape))} | {rate:.0f} | {report['verdict']} "
        f"| {report['lines']['lost']} | {report['busy_ms'] / 1e3:.2f} "
        f"| {report['memory_mb']['peak']:.0f} | {report['stream']['spilled']} |"
    )


def main() -> None:
    keep_freed_memory()
    timed((32, 64, 50, 3))
    print("| lines x samples x bands | p | live, s | final, s | µs a pixel | both over F |")
    print("|---|---|---|---|---|---|")
    times = {name: np.array([timed(size) for size in sizes]) for name, sizes in SERIES.items()}
    for name, sizes in SERIES.items():
        for (lines, samples, bands, count), row in zip(sizes, times[name], strict=True):
            live, final, floor = row
            print(
                f"| {lines} x {samples} x {bands} | {count} | {live:.2f} | {final:.2f} "
                f"| {1e6 * (live + final) / lines / samples:.1f} | {(live + final) / floor:.1f} |"
            )
    if sys.argv[1:]:
        plot(times, Path(sys.argv[1]))
    print("\n| stream | size | lines/s | verdict | lost | busy, s | peak MB | lines spilled |")
    print("|---|---|---|---|---|---|---|---|")
    streamed("Hyperion's rate", cube_of((3000, 256, 242, 19)), 1, 19, 220)
    wtc = cube_of((614, 512, 224, 31))
    for repeats in 1, 5, 10:
        streamed(f"{repeats} times wtc-sim's length", wtc, repeats, 31, 1 / 8.3e-3)


if __name__ == "__main__":
    main()
