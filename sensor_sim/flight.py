"""A drone's view: small objects on hilly farmland, as raw counts, with their truth.

Places are metres north and east of the first line's platform. Threads may share a scene.
"""

import csv
import math
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sensor_sim.detector import Detector
from sensor_sim.errors import SimulatorError
from sensor_sim.spectra import PAINTS, daylight, farmland_spectra, painted_spectra

Doubles = NDArray[np.float64]
POSE = "latitude", "longitude", "altitude", "roll", "pitch", "yaw"
GROUND_M = 500.0  # the mean height of the land
_FIX_PERIOD_S = 0.02  # of the attitude; each tenth fix also has a position
_FIX_NOISE = 0.02  # metres and degrees, as from an RTK receiver with its inertial unit
_EMPTY_LINES = 100  # before the first object
_DEAD, _BLINKING = 12, 24  # elements of the detector
_WAVES = 12  # that add up to one pattern on the ground


@dataclass(frozen=True)
class FlightRecipe:
    """Everything that determines a flight. `snr_db` is that of white in the sun."""

    name: str = "flight-sim"
    lines: int = 1000
    samples: int = 320
    bands: int = 120
    objects: int = 20
    snr_db: float = 46.0
    seed: int = 0
    line_period_s: float = 0.01
    fov: float = 30.0  # degrees
    height_m: float = 120.0  # over the land's mean
    relief_m: float = 8.0  # from the valleys to the hills
    speed_m_s: float = 18.0
    heading: float = 355.0  # degrees; the yaw swings through north
    latitude: float = 48.1
    longitude: float = 11.5
    start_time: float = 1_777_627_800.0  # Unix seconds: 2026-05-01, 09:30 UTC
    clock_offset_s: float = 0.0  # by which the navigation's clock is ahead of the camera's

    def __post_init__(self) -> None:
        for name, least in {"lines": 1, "samples": 16, "bands": 8, "objects": 0, "seed": 0}.items():
            if (value := getattr(self, name)) < least:
                raise SimulatorError(f"A flight's {name} must be at least {least}, not {value}.")
        if not (self.line_period_s > 0 and 0 < self.fov < 120 and self.height_m > self.relief_m):
            raise SimulatorError("A flight needs a line period, a swath, and room over the hills.")

    def line_times(self) -> Doubles:
        """(lines,) in Unix seconds."""
        return self.start_time + np.arange(self.lines) * self.line_period_s


FLIGHT = FlightRecipe()


class FlightObject(NamedTuple):
    """A disc on the ground. Its row and sample are those that see its centre."""

    name: str
    row: int
    sample: int
    radius_m: float
    latitude: float
    longitude: float
    altitude: float
    sunlight: float  # 1 in the sun, and less under a cloud


class FlightScene:
    """`spectra` (n, bands) are the reflectances of the objects, whose kinds are `names`."""

    def __init__(self, recipe: FlightRecipe = FLIGHT) -> None:
        self.recipe = recipe
        self.wavelengths_nm = np.linspace(400, 1000, recipe.bands).round(2)
        rng = np.random.default_rng([recipe.seed, 1])
        self.names = tuple(PAINTS)
        self.spectra = painted_spectra(self.wavelengths_nm)
        self._all = np.vstack([farmland_spectra(self.wavelengths_nm, rng), self.spectra])
        self._sun, self._sky = daylight(self.wavelengths_nm)
        self._waves = rng.normal(size=(8, 2, _WAVES))
        self._phases = rng.uniform(0, 2 * np.pi, (9, _WAVES))
        self._detector = Detector(recipe.samples, recipe.bands, recipe.snr_db, rng)
        elements = rng.permutation(recipe.samples * recipe.bands)
        self._dead = elements[:_DEAD]
        self._blinking = elements[_DEAD : _DEAD + _BLINKING]
        self._detector.gain.flat[self._dead] = 0
        self._discs: list[tuple[float, float, float, int]] = []  # north, east, radius, kind
        rows = np.linspace(min(_EMPTY_LINES, recipe.lines), recipe.lines, recipe.objects + 1)
        self.objects = [self._lay(int(row), kind, rng) for kind, row in enumerate(rows[:-1])]

    def read(self, start: int, stop: int) -> NDArray[np.uint16]:
        """Lines start to stop - 1 as (n, samples, bands) raw counts."""
        if not 0 <= start <= stop:
            raise SimulatorError(f"Lines {start} to {stop} are not a range.")
        lines = np.empty((stop - start, *self._detector.gain.shape), np.uint16)
        for line, row in zip(lines, range(start, stop), strict=True):
            rng = np.random.default_rng([self.recipe.seed, 3, row])
            north, east = self._seen(row)
            light = np.outer(self._sunlight(north, east), self._sun) + self._sky
            radiance = self._shares(north, east, rng) @ self._all * light
            self._detector.expose(radiance.astype(np.float32), rng, line)
            # A blinking element is hot for six lines at a time.
            draws = np.random.default_rng([self.recipe.seed, 4, row // 6]).random((2, _BLINKING))
            hot = draws[0] < 0.02
            line.flat[self._blinking[hot]] = 2000 + 2000 * draws[1, hot]
        return lines

    def cube(self) -> NDArray[np.uint16]:
        """The recipe's lines, (lines, samples, bands)."""
        return self.read(0, self.recipe.lines)

    def references(self) -> dict[str, NDArray[np.uint16]]:
        """Lines of the shutter, of a white panel in the sun, and of a lamp that is even in all
        bands. As the white reference, the panel gives reflectance and the lamp radiance."""
        rng = np.random.default_rng([self.recipe.seed, 5])
        lights = {"dark": np.zeros(1), "white": self._sun + self._sky, "lamp": np.ones(1)}
        return {name: self._detector.reference(light, rng) for name, light in lights.items()}

    def places(self, row: int) -> Doubles:
        """(samples, 2) the latitude and longitude that each pixel of a line sees."""
        return np.column_stack(self._degrees(*self._seen(row)))

    def navigation(self) -> Doubles:
        """(n, 7) the log, on its own clock: time, then POSE. Most fixes have NaN for a position."""
        recipe = self.recipe
        seconds = np.arange(-1.007, recipe.lines * recipe.line_period_s + 1, _FIX_PERIOD_S)
        poses = self._platform(seconds)
        poses += np.random.default_rng([recipe.seed, 6]).normal(0, _FIX_NOISE, poses.shape)
        poses[:2] = self._degrees(poses[0], poses[1])
        poses[5] %= 360
        poses[:3, np.arange(len(seconds)) % 10 > 0] = np.nan
        return np.column_stack([recipe.start_time + recipe.clock_offset_s + seconds, *poses])

    def save_references(self, folder: str | Path) -> list[Path]:
        """Write the references, the terrain, the log, the objects' spectra and their truth."""
        folder = Path(folder)
        folder.mkdir(parents=True, exist_ok=True)
        references = self.references()
        for name, lines in references.items():
            np.save(folder / f"{name}.npy", lines)
        spectra = np.column_stack([self.wavelengths_nm, self.spectra.T.round(5)]).tolist()
        fixes = [["" if math.isnan(x) else x for x in fix] for fix in self.navigation().tolist()]
        tables = {
            "library.csv": [("wavelength_nm", *self.names), *spectra],
            "navigation.csv": [("time", *POSE), *fixes],
            "objects.csv": [FlightObject._fields, *self.objects],
        }
        for name, rows in tables.items():
            with (folder / name).open("w", newline="", encoding="utf-8") as file:
                csv.writer(file).writerows(rows)
        self._save_terrain(folder / "dem.asc")
        return [folder / name for name in (*(f"{x}.npy" for x in references), *tables, "dem.asc")]

    def _save_terrain(self, path: Path) -> None:
        """As an ESRI grid in degrees, which GDAL reads."""
        recipe, step = self.recipe, 2e-5
        track = self._platform(np.array([0, recipe.lines * recipe.line_period_s]))[:2]
        south, west = map(float, self._degrees(*(track.min(axis=1) - recipe.height_m)))
        top, right = map(float, self._degrees(*(track.max(axis=1) + recipe.height_m)))
        per_north, per_east = self._metres_per_degree()
        north = (np.arange(south, top, step)[::-1] - recipe.latitude) * per_north
        east = (
            np.arange(0, (right - west) % 360, step) * per_east + track[1].min() - recipe.height_m
        )
        heights = np.array([self._terrain(np.full_like(east, each), east) for each in north])
        header = f"ncols {len(east)}\nnrows {len(north)}\nxllcenter {west}\nyllcenter {south}"
        np.savetxt(path, heights, "%.2f", header=f"{header}\ncellsize {step}", comments="")
        path.with_suffix(".prj").write_text(
            'GEOGCS["GCS_WGS_1984",DATUM["D_WGS_1984",SPHEROID["WGS_1984",6378137,298.257223563]],'
            'PRIMEM["Greenwich",0],UNIT["Degree",0.017453292519943295]]'
        )

    def _platform(self, seconds: Doubles) -> Doubles:
        """(6, n) north, east, altitude, roll, pitch and yaw."""
        recipe = self.recipe
        periods_s = np.array([[9.0], [7.0], [2.3], [0.9], [3.1], [5.0]])
        swings = np.sin(2 * np.pi * seconds / periods_s + self._phases[8, :6, None])
        along, aside = recipe.speed_m_s * seconds, 1.5 * swings[0]
        cos, sin = math.cos(math.radians(recipe.heading)), math.sin(math.radians(recipe.heading))
        north, east = along * cos - aside * sin, along * sin + aside * cos
        altitude = GROUND_M + recipe.height_m + swings[1]
        roll, pitch = 3 * swings[2] + 0.4 * swings[3], 1.5 * swings[4] - 3
        return np.array([north, east, altitude, roll, pitch, recipe.heading + 7 * swings[5]])

    def _seen(self, row: int) -> tuple[Doubles, Doubles]:
        """(samples,) where each pixel's ray meets the land, north and east."""
        recipe = self.recipe
        north, east, altitude, *angles = self._platform(np.array([row * recipe.line_period_s]))
        roll, pitch, yaw = np.radians(angles)
        across = (2 * np.arange(recipe.samples) + 1) / recipe.samples - 1
        look = np.arctan(across * math.tan(math.radians(recipe.fov / 2))) - roll
        ahead, right = np.tan(pitch), np.tan(look) / np.cos(pitch)  # for each metre down
        northward = ahead * np.cos(yaw) - right * np.sin(yaw)
        eastward = ahead * np.sin(yaw) + right * np.cos(yaw)
        depth = altitude - GROUND_M
        for _ in range(4):  # the slopes are gentle, so this settles within millimetres
            depth = altitude - self._terrain(north + depth * northward, east + depth * eastward)
        return north + depth * northward, east + depth * eastward

    def _pattern(self, number: int, size_m: float, north: Doubles, east: Doubles) -> Doubles:
        """A smooth random field with a variance of 1, whose features are about so large."""
        angles = np.column_stack([north, east]) @ self._waves[number] / size_m
        waves = np.sin((angles + self._phases[number]).astype(np.float32))
        return np.asarray(waves @ np.full(_WAVES, math.sqrt(2 / _WAVES)))

    def _terrain(self, north: Doubles, east: Doubles) -> Doubles:
        return GROUND_M + self.recipe.relief_m / 4 * self._pattern(0, 25, north, east)

    def _sunlight(self, north: Doubles, east: Doubles) -> Doubles:
        return 1 - 0.85 * np.clip(2 * (self._pattern(1, 25, north, east) - 0.8), 0, 1)

    def _shares(self, north: Doubles, east: Doubles, rng: "np.random.Generator") -> Doubles:
        """(samples, materials) four kinds of land in fields, and then the objects."""
        shares = np.zeros((len(north), len(self._all)))
        for kind, size_m in enumerate((14, 9, 12, 6)):
            shares[:, kind] = np.exp(3 * self._pattern(2 + kind, size_m, north, east))
        shares[:, :4] *= rng.lognormal(0, 0.3, (len(north), 4))
        shares /= shares.sum(axis=1, keepdims=True)
        texture = 0.08 * self._pattern(6, 0.5, north, east) + rng.normal(0, 0.03, len(north))
        shares *= 1 + texture[:, None]
        pixel_m = math.hypot(north[1] - north[0], east[1] - east[0])
        discs = np.reshape(self._discs, (-1, 4))
        distances = np.hypot(north - discs[:, :1], east - discs[:, 1:2])
        covers = np.clip((discs[:, 2:3] - distances) / pixel_m + 0.5, 0, 1)
        for disc in np.flatnonzero(covers.any(axis=1)):
            shares *= 1 - covers[disc, :, None]
            shares[:, 4 + int(discs[disc, 3])] += covers[disc]
        return shares

    def _lay(self, row: int, number: int, rng: "np.random.Generator") -> FlightObject:
        """Put an object where this row sees it."""
        sample = int(rng.uniform(0.05, 0.95) * self.recipe.samples)
        north, east = (each[sample : sample + 1] for each in self._seen(row))
        radius, kind = round(rng.uniform(0.25, 0.8), 2), number % len(self.names)
        self._discs.append((north.item(), east.item(), radius, kind))
        truth = *self._degrees(north, east), self._terrain(north, east), self._sunlight(north, east)
        return FlightObject(self.names[kind], row, sample, radius, *(x.item() for x in truth))

    def _metres_per_degree(self) -> tuple[float, float]:
        """Northward and eastward, on WGS 84 at the land's height."""
        latitude = math.radians(self.recipe.latitude)
        squeeze = 1 - 0.00669438 * math.sin(latitude) ** 2
        across = 6378137 / math.sqrt(squeeze)
        along = across * (1 - 0.00669438) / squeeze
        return math.radians(along + GROUND_M), math.radians(across + GROUND_M) * math.cos(latitude)

    def _degrees(self, north: Doubles, east: Doubles) -> tuple[Doubles, Doubles]:
        per_north, per_east = self._metres_per_degree()
        longitude = (self.recipe.longitude + east / per_east + 180) % 360 - 180
        return self.recipe.latitude + north / per_north, longitude
