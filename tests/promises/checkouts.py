"""Running the product of one checkout, today's or a release's, in a folder."""

import io
import os
import shutil
import subprocess
import sys
import tarfile
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import pytest

from tests.promises.streams import scenes
from tests.system.processes import Daemon

ROOT = Path(__file__).parents[2]
RELEASES = "ff7bfa8", "d16abc4"
PACKAGES = "streamer", "gpu_stages", "sensor_sim", "deadlines"
WIRE, LIVE = "ipc://wire", "ipc://live"  # in the daemons' folder
LINE_PERIOD_S = 60.0  # so that no load on the machine makes a scene miss its deadline


class Checkout(NamedTuple):
    root: Path

    def python(self, folder, *arguments):
        """A context manager, which kills the process if it has not ended."""
        environment = os.environ | {"PYTHONPATH": str(self.root)}
        return closing(Daemon(*arguments, command=[sys.executable], cwd=folder, env=environment))

    def command(self, folder, *arguments):
        return self.python(folder, "-m", "streamer", *arguments)

    def processor(self, folder, *flags):
        usual = f"--connect={WIRE}", f"--publish={LIVE}", "--backend=cpu", "--max-lag=600"
        return self.command(folder, "process", *usual, *flags)

    def run(self, folder, *arguments):
        """The output of a command, which must succeed."""
        with self.command(folder, *arguments) as process:
            assert process.wait() == 0, process.output
        return process.output


TODAY = Checkout(ROOT)


def unpacked(commit, folder):
    """The packages of that commit, from the repository's history."""
    if shutil.which("git") is None:
        pytest.skip("git is not installed")
    command = ["git", "-C", ROOT, "archive", commit, *PACKAGES]
    done = subprocess.run(command, capture_output=True, check=False)
    if done.returncode:
        pytest.skip(f"this copy's history lacks the release {commit}")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder, filter="data")
    return Checkout(folder)


def start_scene(sender, name, lines):
    sender.start_scene(
        name,
        samples=scenes.SAMPLES,
        bands=scenes.BANDS,
        dtype="int16",
        lines=lines,
        line_period_s=LINE_PERIOD_S,
        wavelengths_nm=tuple(scenes.WAVELENGTHS_NM.tolist()),
    )
