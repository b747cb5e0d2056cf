"""What the simulator can send: a preset, or a cube file."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from sensor_sim import (
    BELT,
    FLIGHT,
    PRESETS,
    REFLECTANCE_SCALE,
    BeltScene,
    FlightScene,
    SyntheticScene,
    line_period_for,
)
from streamer.errors import InputError
from streamer.formats import Cube, open_cube
from streamer.formats.cubes.band_files import set_wavelengths
from streamer.formats.cubes.fill import find_fill
from streamer.formats.wavelengths import unit_unless_stated
from streamer.job.calibration import FileOrArray
from streamer.scene_info import SceneInfo

if TYPE_CHECKING:
    from streamer.flight.navigation import FileNavigation

DEFAULT_SCENES = ("wtc-sim", "cuprite-sim")


class PresetCube(Cube):
    """A generated scene's pixels and their description, without its truth."""

    def __init__(self, scene: SyntheticScene | BeltScene | FlightScene) -> None:
        recipe = scene.recipe
        shape = recipe.lines, recipe.samples, recipe.bands
        centres = tuple(scene.wavelengths_nm.tolist())
        info = SceneInfo(recipe.name, *shape, "uint16", wavelengths_nm=centres)
        if isinstance(scene, SyntheticScene):  # the others give raw counts
            info = replace(info, dtype="int16", reflectance_scale=REFLECTANCE_SCALE)
            info = replace(info, endmembers=scene.recipe.endmembers)
        super().__init__(info)
        # A belt's lines are cheap to generate, and `grow` gives ever new ones.
        self.is_belt = isinstance(scene, BeltScene)
        self._scene = scene

    def _read(self, start: int, stop: int) -> np.ndarray:
        return self._scene.read(start, stop)


@dataclass(frozen=True)
class Source:
    cube: Cube
    line_period_s: float
    budget_s: float | None  # None: the scene's acquisition time
    navigation: "FileNavigation | None" = None


def is_preset(scene: str) -> bool:
    return scene in PRESETS or scene in (BELT.name, FLIGHT.name)


def counts_preset(name: str, snr_db: float | None) -> BeltScene | FlightScene:
    """The belt or the flight."""
    noise: dict[str, Any] = {} if snr_db is None else {"snr_db": snr_db}
    if name == BELT.name:
        return BeltScene(replace(BELT, **noise))
    return FlightScene(replace(FLIGHT, **noise))


def completed(cube: Cube, wavelengths: FileOrArray | None) -> Cube:
    """A user's cube, with the fill and the wavelengths that its file may leave unsaid."""
    with ExitStack() as cleanup:
        cleanup.enter_context(cube)
        if wavelengths is not None:
            set_wavelengths(cube, wavelengths)
        find_fill(cube)
        cleanup.pop_all()
    return cube


def open_source(
    scene: str,
    line_rate: float | None = None,
    snr_db: float | None = None,
    *,
    variable: str | None = None,
    shape: str | Sequence[int] | None = None,
    axes: str | Sequence[str] | None = None,
    wavelengths: FileOrArray | None = None,
    wavelength_unit: str | None = None,
) -> Source:
    """A preset by its name, or a file, at line_rate lines a second or else at the AVIRIS rate."""
    if scene in (BELT.name, FLIGHT.name):
        counts = counts_preset(scene, snr_db)
        source = Source(PresetCube(counts), counts.recipe.line_period_s, None)
    elif is_preset(scene):
        recipe = PRESETS[scene] if snr_db is None else replace(PRESETS[scene], snr_db=snr_db)
        source = Source(PresetCube(SyntheticScene(recipe)), recipe.period_s, recipe.budget_s)
    elif scene.endswith("-sim") and not os.path.lexists(scene):
        presets = ", ".join([*PRESETS, BELT.name, FLIGHT.name])
        raise InputError(f"There is no file or preset {scene}; the presets are {presets}.")
    else:
        with unit_unless_stated(wavelength_unit, "--wavelength-unit"):
            cube = completed(open_cube(scene, variable, shape, axes, wavelengths), wavelengths)
        source = Source(cube, line_period_for(cube.info.samples), None)
    return source if line_rate is None else Source(source.cube, 1 / line_rate, None)
