"""A sorter's view: objects on a dark belt, as raw counts, with their truth."""

import csv
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike, NDArray

from sensor_sim.belt_layout import BeltObject, Stretch, lay_out
from sensor_sim.detector import Detector
from sensor_sim.errors import SimulatorError
from sensor_sim.spectra import WASTE, waste_like_spectra

_BELT_TEXTURE = 0.06  # the standard deviation of the belt's brightness


@dataclass(frozen=True)
class BeltRecipe:
    """Everything that determines a belt. `snr_db` is that of white; math.inf leaves noise out.

    The belt is a sequence of stretches of `stretch_lines`, each empty at first and then covered
    with objects of every material.
    """

    name: str = "belt-sim"
    lines: int = 1000
    samples: int = 640
    bands: int = 224
    materials: int = 5
    snr_db: float = 46.0
    seed: int = 0
    stretch_lines: int = 250
    line_period_s: float = 4e-3

    def __post_init__(self) -> None:
        limits = {"lines": 1, "samples": 16, "materials": 1, "stretch_lines": 20, "seed": 0}
        for name, least in {**limits, "bands": self.materials + 1}.items():
            if (value := getattr(self, name)) < least:
                raise SimulatorError(f"A belt's {name} must be at least {least}, not {value}.")
        if not self.snr_db >= 0:
            raise SimulatorError(f"A belt's SNR must be 0 dB or more, not {self.snr_db}.")
        if not 0 < self.line_period_s < math.inf:
            raise SimulatorError(f"The line period must be positive, not {self.line_period_s} s.")


BELT = BeltRecipe()


class BeltScene:
    """The belt that a recipe describes. It goes on, with new objects, past the recipe's lines.

    `spectra` (materials, bands) and `belt` (bands,) are reflectances that replace the generated
    ones, and `names` are those of the spectra. Threads may share a scene.
    """

    def __init__(
        self,
        recipe: BeltRecipe = BELT,
        spectra: ArrayLike | None = None,
        names: Sequence[str] | None = None,
        belt: ArrayLike | None = None,
    ) -> None:
        self.recipe = recipe
        self.wavelengths_nm = np.linspace(935, 1720, recipe.bands).round(2)
        count, rng = recipe.materials, np.random.default_rng([recipe.seed, 1])
        usual = WASTE if spectra is None else ()
        if spectra is None:
            spectra = waste_like_spectra(count, self.wavelengths_nm, rng)
        if belt is None:
            belt = np.linspace(0.045, 0.04, recipe.bands)
        self.spectra = _reflectances(spectra, (count, recipe.bands))
        self.belt = _reflectances(belt, (recipe.bands,))
        numbered = (f"material {index + 1}" for index in range(len(usual), count))
        self.names = tuple(names or (*usual, *numbered)[:count])
        if len(self.names) != count:
            raise SimulatorError(f"{count} materials need as many names, not {len(self.names)}.")
        self._all = np.vstack([self.spectra, self.belt]).astype(np.float32)
        self._detector = Detector(recipe.samples, recipe.bands, recipe.snr_db, rng)
        self._stretch = lru_cache(4)(self._lay_out)

    def read(self, start: int, stop: int) -> NDArray[np.uint16]:
        """Lines start to stop - 1 as (n, samples, bands) raw counts."""
        lines = np.empty((len(_rows(start, stop)), *self._detector.dark.shape), np.uint16)
        for line, row in zip(lines, range(start, stop), strict=True):
            rng = np.random.default_rng([self.recipe.seed, 3, row])
            shares, shade = self._shares(row)
            shares[:, :-1] *= shade[:, None]
            shares[:, -1] *= 1 + _BELT_TEXTURE * rng.standard_normal(len(shade), np.float32)
            self._detector.expose(shares @ self._all, rng, line)
        return lines

    def cube(self) -> NDArray[np.uint16]:
        """The recipe's lines, (lines, samples, bands)."""
        return self.read(0, self.recipe.lines)

    def dark(self) -> NDArray[np.uint16]:
        """(n, samples, bands) lines with the shutter closed."""
        return self._reference(0)

    def white(self) -> NDArray[np.uint16]:
        """(n, samples, bands) lines of a panel with a reflectance of 1."""
        return self._reference(1)

    def abundances(self, start: int, stop: int) -> NDArray[np.float32]:
        """(n, samples, materials + 1) the share of each pixel's area, with the belt's last."""
        shape = -1, self.recipe.samples, len(self._all)
        return np.array([self._shares(row)[0] for row in _rows(start, stop)], "f4").reshape(shape)

    def labels(self, start: int, stop: int) -> NDArray[np.int64]:
        """(n, samples) the material that covers at least half of each pixel, or -1 for the belt."""
        shares = self.abundances(start, stop)[..., :-1]
        return np.where(shares.max(axis=2) >= 0.5, shares.argmax(axis=2), -1)

    def objects(self, start: int = 0, stop: int | None = None) -> list[BeltObject]:
        """Those with a row among lines start to stop - 1, by default among the recipe's."""
        stop = self.recipe.lines if stop is None else stop
        length = self.recipe.stretch_lines
        stretches = map(self._stretch, range(start // length, -(-stop // length)))
        found = (each for stretch in stretches for each in stretch.objects)
        return [each for each in found if each.last_row >= start and each.first_row < stop]

    def save_references(self, folder: str | Path) -> list[Path]:
        """Write dark.npy, white.npy, library.csv (without the belt) and objects.csv."""
        names = "dark.npy", "white.npy", "library.csv", "objects.csv"
        dark, white, library, objects = paths = [Path(folder, name) for name in names]
        Path(folder).mkdir(parents=True, exist_ok=True)
        np.save(dark, self.dark())
        np.save(white, self.white())
        spectra = np.column_stack([self.wavelengths_nm, self.spectra.T.round(5)]).tolist()
        for path, rows in (
            (library, [("wavelength_nm", *self.names), *spectra]),
            (objects, [BeltObject._fields, *self.objects()]),
        ):
            with path.open("w", newline="", encoding="utf-8") as file:
                csv.writer(file).writerows(rows)
        return paths

    def _lay_out(self, number: int) -> Stretch:
        recipe = self.recipe
        rng = np.random.default_rng([recipe.seed, 2, number])
        return lay_out(number, recipe.stretch_lines, recipe.samples, self.names, rng)

    def _shares(self, row: int) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
        number, place = divmod(row, self.recipe.stretch_lines)
        stretch = self._stretch(number)
        shares = np.zeros((self.recipe.samples, len(self._all)), np.float32)
        shares[np.arange(len(shares)), stretch.material[place]] = stretch.cover[place]
        shares[:, -1] = 1 - stretch.cover[place]
        return shares, stretch.shade[place]

    def _reference(self, reflectance: int) -> NDArray[np.uint16]:
        rng = np.random.default_rng([self.recipe.seed, 4, reflectance])
        return self._detector.reference(reflectance, rng)


def _reflectances(given: ArrayLike, shape: tuple[int, ...]) -> NDArray[np.float64]:
    values = np.array(given, np.float64)
    if values.shape != shape:
        raise SimulatorError(f"The recipe needs spectra of shape {shape}, not {values.shape}.")
    if not np.all((values >= 0) & (values <= 1.1)):
        raise SimulatorError("A belt's spectra must be reflectances from 0 to 1.1.")
    return values


def _rows(start: int, stop: int) -> range:
    if not 0 <= start <= stop:
        raise SimulatorError(f"Lines {start} to {stop} are not a range.")
    return range(start, stop)
