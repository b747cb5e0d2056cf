"""What the simulator can send: a preset, or a cube file."""

import os
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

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


class SyntheticCube(Cube):
    """A synthetic scene's pixels and their description, without its truth."""

    def __init__(self, scene: SyntheticScene) -> None:
        recipe = scene.recipe
        info = SceneInfo(
            recipe.name,
            recipe.lines,
            recipe.samples,
            recipe.bands,
            "int16",
            wavelengths_nm=tuple(scene.wavelengths_nm.tolist()),
            reflectance_scale=REFLECTANCE_SCALE,
            endmembers=recipe.endmembers,
        )
        super().__init__(info)
        self._generate: Callable[[int, int], np.ndarray] = scene.read

    def _read(self, start: int, stop: int) -> np.ndarray:
        return self._generate(start, stop)


class BeltCube(Cube):
    """A simulated belt's raw counts. They are cheap to generate, and `grow` gives ever new ones."""

    def __init__(self, scene: BeltScene) -> None:
        recipe, centres = scene.recipe, tuple(scene.wavelengths_nm.tolist())
        shape = recipe.lines, recipe.samples, recipe.bands
        super().__init__(SceneInfo(recipe.name, *shape, "uint16", wavelengths_nm=centres))
        self._generate: Callable[[int, int], np.ndarray] = scene.read

    def _read(self, start: int, stop: int) -> np.ndarray:
        return self._generate(start, stop)


class FlightCube(SyntheticCube):
    """A simulated flight's raw counts."""

    def __init__(self, scene: FlightScene) -> None:
        recipe, centres = scene.recipe, tuple(scene.wavelengths_nm.tolist())
        shape = recipe.lines, recipe.samples, recipe.bands
        Cube.__init__(self, SceneInfo(recipe.name, *shape, "uint16", wavelengths_nm=centres))
        self._generate = scene.read


@dataclass(frozen=True)
class Source:
    cube: Cube
    line_period_s: float
    budget_s: float | None  # None: the scene's acquisition time
    navigation: "FileNavigation | None" = None


def is_preset(scene: str) -> bool:
    return scene in PRESETS or scene in (BELT.name, FLIGHT.name)


def preset_belt(snr_db: float | None) -> BeltScene:
    return BeltScene(BELT if snr_db is None else replace(BELT, snr_db=snr_db))


def preset_flight(snr_db: float | None) -> FlightScene:
    return FlightScene(FLIGHT if snr_db is None else replace(FLIGHT, snr_db=snr_db))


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
    if scene == BELT.name:
        source = Source(BeltCube(preset_belt(snr_db)), BELT.line_period_s, None)
    elif scene == FLIGHT.name:
        source = Source(FlightCube(preset_flight(snr_db)), FLIGHT.line_period_s, None)
    elif is_preset(scene):
        recipe = PRESETS[scene] if snr_db is None else replace(PRESETS[scene], snr_db=snr_db)
        source = Source(SyntheticCube(SyntheticScene(recipe)), recipe.period_s, recipe.budget_s)
    elif scene.endswith("-sim") and not os.path.lexists(scene):
        presets = ", ".join([*PRESETS, BELT.name, FLIGHT.name])
        raise InputError(f"There is no file or preset {scene}; the presets are {presets}.")
    else:
        with unit_unless_stated(wavelength_unit, "--wavelength-unit"):
            cube = completed(open_cube(scene, variable, shape, axes, wavelengths), wavelengths)
        source = Source(cube, line_period_for(cube.info.samples), None)
    return source if line_rate is None else Source(source.cube, 1 / line_rate, None)
