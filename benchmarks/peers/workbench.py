"""The cube that every row uses, in memory and as a file, and the running of either side on it."""

import statistics
import sys
import tempfile
from functools import cached_property
from pathlib import Path

import numpy as np

import streamer
from benchmarks.peers.environments import call, python_of
from benchmarks.peers.theirs import timed
from sensor_sim import PRESETS, REFLECTANCE_SCALE, SyntheticScene
from streamer.formats.cubes.envi import read_spectra
from streamer.formats.envi_header import braced_list, format_header
from streamer.job.sources import open_source

SCENE = "cuprite-sim"
REPEATS = 5
SAMPLED_LINES = 8  # for a peer that is too slow for the whole cube
STREAMER = Path(sys.executable).with_name("streamer")


def warm_median(work):
    """The median seconds of some runs after one that fills the caches, and that one's result."""
    result = work()
    return statistics.median(timed(work)[0] for _ in range(REPEATS)), result


class Workbench:
    def __init__(self, folder):
        self.folder = folder
        self.scene = scene = SyntheticScene(PRESETS[SCENE])
        self.cube, self.count = scene.cube(), len(scene.spectra)
        self.sampled_rows = np.linspace(0, len(self.cube) - 1, SAMPLED_LINES).astype(int)
        self.header, self.data = folder / "cube.hdr", folder / "cube.img"
        fields = {
            "reflectance scale factor": REFLECTANCE_SCALE,
            "wavelength units": "Nanometers",
            "wavelength": braced_list(scene.wavelengths_nm.round(2).tolist()),
        }
        self.header.write_bytes(format_header(self.cube.shape, self.cube.dtype, fields))
        self.cube.tofile(self.data)

    def unmix(self, **options):
        """On the CPU, as no peer uses a GPU."""
        if "fixed_endmembers" not in options:
            options["endmembers"] = self.count
        return streamer.unmix(self.cube, backend="cpu", **options)

    @cached_property
    def result(self):
        """What the default chain makes of the cube."""
        return self.unmix()

    def command(self, name):
        """A command of the product on the cube's file, with a new folder for its output."""
        out = tempfile.mkdtemp(dir=self.folder)
        return [STREAMER, name, self.header, f"-p{self.count}", "--backend=cpu", "--out", out]

    def whole_chain(self, *flags):
        """Seconds for the process `streamer unmix`, and the endmembers and abundances it wrote."""

        def work():
            command = self.command("unmix")
            call("streamer unmix", *command, *flags)
            return next(Path(command[-1]).glob("*/abundances.hdr"))

        seconds, header = warm_median(work)
        return seconds, read_spectra(header.with_name("endmembers.sli")).values, read_image(header)

    def ask(self, peer, task):
        """Seconds for the peer's whole process on a task of theirs.py, and the arrays it left."""
        np.savez(
            self.folder / "given.npz",
            endmembers=self.result.endmembers / REFLECTANCE_SCALE,
            rows=self.sampled_rows,
            shape=self.cube.shape,
            scale=REFLECTANCE_SCALE,
        )
        command = python_of(peer), "-I", Path(__file__).with_name("theirs.py"), task, self.folder
        seconds, _ = timed(lambda: call(peer, *command))
        with np.load(self.folder / f"{task}.npz") as arrays:
            return seconds, dict(arrays)


def read_image(header):
    """(lines, samples, bands)"""
    with open_source(str(header)).cube as cube:
        return np.array(cube.read(0, cube.info.lines))
