"""What is measured: a scene with its options, sent between the real daemons over TCP."""

import subprocess
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from sensor_sim import BeltRecipe, BeltScene, SceneRecipe, SyntheticScene
from sensor_sim.errors import SimulatorError
from streamer.errors import ExitCode, InputError, StreamerError
from streamer.reports.reading import load_reports, logged_reports
from streamer.runtime.child_process import Pair
from streamer.wire.sender import usable_endpoint

LOOPBACK = "tcp://127.0.0.1:*"
SCENE_VALUES = 64_000_000  # about as many as wtc-sim has
FEWEST_LINES = 64
MOST_LINES = 1000


@dataclass(frozen=True)
class Workload:
    scene: str  # a preset or a file
    reading: Sequence[str] = ()  # arguments for the simulator
    unmixing: Sequence[str] = ()  # and for the processor

    @property
    def keeps_products(self) -> bool:
        return "--products=off" not in self.unmixing

    def stream(
        self, scenes: int = 1, line_rate: float | None = None, cut_lines: int | None = None
    ) -> list[dict[str, Any]]:
        """The reports of so many repeats, back to back. At a given rate they come from memory.

        With cut_lines, the scenes are cuts of that length from one endless stream.
        """
        pace = [] if line_rate is None else [f"--line-rate={line_rate}", "--preload"]
        # Looping holds one copy of the scene, however often it is sent.
        repeats = ["--endless"] if cut_lines else ["--loop"] if scenes > 1 else []
        sensor = [*self.reading, *pace, *repeats, "--", self.scene]
        with tempfile.TemporaryDirectory() as out, tempfile.TemporaryFile() as log:
            processor = [*self.unmixing, f"--out={out}", f"--scenes={scenes}"]
            processor += [f"--scene-lines={cut_lines}"] if cut_lines else []
            with Pair() as pair:
                pair.endpoint = usable_endpoint(LOOPBACK)
                pair.start_processor(processor, stdout=subprocess.DEVNULL, stderr=log)
                pair.start_simulator(sensor)
                code = pair.wait()
            if code > 128:
                raise KeyboardInterrupt
            if code not in (ExitCode.DONE, ExitCode.MISSED):
                log.seek(0)
                last_words = log.read().decode(errors="replace").strip().rpartition("\n")[2]
                kind = InputError if code == ExitCode.BAD_INPUT else StreamerError
                raise kind(f"The processor ended with code {code}: {last_words}")
            if not self.keeps_products:
                return [report for _, report in logged_reports(Path(out))]
            return [report for _, report in load_reports(Path(out))]


def made_up_scene(folder: Path, samples: int, bands: int, endmembers: int) -> str:
    """The file of a synthetic scene with lines of that size."""
    lines = _lines_for(samples, bands)
    path = folder / f"{samples}x{bands}.npy"
    try:
        recipe = SceneRecipe(path.stem, lines, samples, bands, endmembers)
    except SimulatorError as error:
        raise InputError(str(error)) from None
    np.save(path, SyntheticScene(recipe).cube())
    return str(path)


def made_up_belt(folder: Path, samples: int, bands: int) -> tuple[str, list[str]]:
    """The file of a sorter's belt, and the processor's options for its references and materials."""
    path = folder / f"belt-{samples}x{bands}.npy"
    materials = folder / "materials.csv"
    try:
        belt = BeltScene(BeltRecipe(path.stem, _lines_for(samples, bands), samples, bands))
    except SimulatorError as error:
        raise InputError(str(error)) from None
    np.save(path, belt.cube())
    dark, white, *_ = belt.save_references(folder)
    table = np.vstack([belt.spectra, belt.belt]).T
    names = ",".join([*belt.names, "belt"])
    np.savetxt(materials, table, delimiter=",", header=names, comments="")
    return str(path), [f"--dark={dark}", f"--white={white}", f"--materials={materials}"]


def _lines_for(samples: int, bands: int) -> int:
    return min(max(SCENE_VALUES // (samples * bands), FEWEST_LINES), MOST_LINES)
