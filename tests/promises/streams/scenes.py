"""Small scenes with their truth. They share no code with the simulator, which is free to change."""

from functools import cache
from typing import NamedTuple

import numpy as np

LINES, SAMPLES, BANDS = 72, 32, 24
WAVELENGTHS_NM = np.linspace(1000.0, 2150.0, BANDS)
SCALE = 10_000  # counts at a reflectance of 1
NOISE_COUNTS = 6


class Scene(NamedTuple):
    counts: np.ndarray  # (lines, samples, bands) int16
    shares: np.ndarray  # (lines, samples, materials)
    spectra: np.ndarray  # (materials, bands) reflectances
    names: tuple[str, ...]


def _spectra():
    """Four slopes, each with an absorption of its own."""
    x = np.linspace(0, 1, BANDS)
    shapes = [(0.35, 0.3, 0.15), (0.7, -0.3, 0.4), (0.5, 0.05, 0.62), (0.3, 0.4, 0.85)]
    return np.array(
        [
            (level + slope * x) * (1 - 0.6 * np.exp(-(((x - centre) / 0.09) ** 2)))
            for level, slope, centre in shapes
        ]
    )


def _counts(reflectance, random):
    noise = NOISE_COUNTS * random.standard_normal(reflectance.shape)
    return np.rint(SCALE * reflectance + noise).astype(np.int16)


@cache
def field(seed=1, shade=0.0, late_row=28):
    """Patches of four minerals that blend. The last one comes into view after late_row."""
    random = np.random.RandomState(seed)  # whose numbers NumPy promises never to change
    rows, columns = np.mgrid[:LINES, :SAMPLES]
    phases = random.uniform(0, 0.5, (4, 1, 1)) + np.arange(4)[:, None, None] * np.pi / 2
    weights = np.exp(5 * np.sin(columns / 4.5 + rows / 7 + phases))
    weights[3] *= np.clip((rows - late_row) / 4, 0, 1)
    shares = np.moveaxis(weights / weights.sum(axis=0), 0, 2)
    light = 1 - shade * random.uniform(size=(LINES, SAMPLES, 1))
    counts = _counts(light * shares @ _spectra(), random)
    return Scene(counts, shares, _spectra(), ("alunite", "calcite", "gypsum", "kaolinite"))


@cache
def belt():
    """A dark belt, empty at first, with flat objects. Some lie across rows 24 and 48."""
    random = np.random.RandomState(2)
    spectra = np.vstack([_spectra()[:3], np.linspace(0.05, 0.04, BANDS)])
    material = np.full((LINES, SAMPLES), 3)
    corners = [(8, 3), (12, 20), (20, 11), (33, 24), (37, 2), (45, 14), (56, 5), (61, 22)]
    for number, (row, sample) in enumerate(corners):
        material[row : row + 7, sample : sample + 6] = number % 3
    shares = np.eye(4)[material]
    light = random.uniform(0.9, 1, (LINES, SAMPLES, 1))
    counts = _counts(light * shares @ spectra, random)
    return Scene(counts, shares, spectra, ("PET", "PVC", "paper", "belt"))


@cache
def field_with_specks():
    """A few pixels are of nothing else in the scene."""
    scene = field()
    counts = scene.counts.copy()
    for row, sample in (22, 7), (40, 20), (63, 12):
        counts[row : row + 2, sample : sample + 2, 5::4] += 1500
    return scene._replace(counts=counts)


@cache
def field_under_a_lamp_that_dims(row):
    scene = field()
    counts = scene.counts.copy()
    counts[row:] = counts[row:] // 4 * 3
    return scene._replace(counts=counts)


def write_spectra(scene, path):
    table = np.column_stack([WAVELENGTHS_NM, scene.spectra.T])
    header = ",".join(["wavelength_nm", *scene.names])
    np.savetxt(path, table, "%.6f", ",", header=header, comments="")
