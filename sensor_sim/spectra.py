"""Band centres like AVIRIS's, and reflectance spectra like those of minerals, waste and land."""

import numpy as np
from numpy.typing import NDArray

# Four spectrometers (first nm, last nm, channels). They overlap, so the grid steps backwards.
_SPECTROMETERS = ((366, 668, 32), (655, 1263, 64), (1253, 1873, 64), (1867, 2497, 64))
# The noisy ends and the water-vapour bands that 188-band AVIRIS scenes leave out.
_DROPPED_FROM_188 = np.r_[0:2, 103:113, 147:167, 220:224]

# Kinds of absorption: mean count per spectrum, centres (nm), widths (nm), median optical depth.
_ABSORPTIONS = (
    (1.5, (400, 750), (22, 80), 0.05),  # transition metals in the visible
    (1.0, (850, 1300), (90, 300), 0.22),  # iron's crystal field
    (0.5, (1500, 2400), (160, 400), 0.18),  # pyroxene-like
    (0.9, (1385, 1450), (12, 45), 0.12),  # hydroxyl
    (0.8, (1900, 1975), (20, 65), 0.17),  # bound water
    (2.2, (2100, 2480), (13, 55), 0.10),  # metal-hydroxyl and carbonate
    (2.0, (400, 2500), (20, 90), 0.015),  # impurities
)

# Packaging in the near infrared, roughly: each absorption's centre (nm), width (nm) and depth.
WASTE = {
    "PET": ((1130, 18, 0.22), (1180, 20, 0.1), (1415, 30, 0.25), (1660, 16, 0.9), (1715, 25, 0.5)),
    "PE": ((1040, 20, 0.06), (1212, 22, 0.75), (1410, 30, 0.5), (1540, 18, 0.2), (1730, 25, 1.3)),
    "PVC": ((1192, 24, 0.35), (1425, 35, 0.3), (1716, 20, 1.0)),
    "PS": ((1143, 14, 0.4), (1205, 18, 0.22), (1410, 25, 0.15), (1682, 18, 1.1)),
    "paper": ((1205, 35, 0.08), (1365, 25, 0.08), (1480, 50, 0.38), (1590, 70, 0.25)),
}

# Things that are looked for from the air, roughly: reflectances at _PAINT_NM.
_PAINT_NM = 400, 470, 540, 600, 660, 720, 800, 900, 1000
PAINTS = {
    "blue tarpaulin": (0.2, 0.42, 0.16, 0.06, 0.06, 0.14, 0.52, 0.6, 0.56),
    "orange jacket": (0.05, 0.05, 0.12, 0.62, 0.72, 0.74, 0.75, 0.72, 0.7),
    "green tent": (0.05, 0.08, 0.2, 0.1, 0.06, 0.09, 0.16, 0.34, 0.42),
    "white plastic": (0.5, 0.72, 0.74, 0.74, 0.73, 0.73, 0.72, 0.66, 0.68),
    "red paint": (0.06, 0.05, 0.05, 0.2, 0.45, 0.42, 0.33, 0.27, 0.33),
}
# What the air absorbs: centre (nm), width (nm) and optical depth of oxygen's and water's bands.
_AIR = (688, 4, 0.12), (722, 9, 0.15), (762, 4, 0.7), (820, 10, 0.18), (940, 22, 1.0)


def band_centres_nm(bands: int) -> NDArray[np.float64]:
    """(bands,) wavelengths: AVIRIS's layout for 224 and 188, else even steps over its range."""
    aviris = np.concatenate([np.linspace(*spectrometer) for spectrometer in _SPECTROMETERS])
    if bands == len(aviris):
        return aviris.round(2)
    if bands == len(aviris) - len(_DROPPED_FROM_188):
        return np.delete(aviris, _DROPPED_FROM_188).round(2)
    return np.linspace(aviris[0], aviris[-1], bands).round(2)


def mineral_like_spectra(
    count: int, wavelengths_nm: NDArray[np.float64], rng: "np.random.Generator"
) -> NDArray[np.float64]:
    """(count, bands) reflectances in (0, 1): each a continuum times Gaussian absorptions."""
    return np.array([_spectrum(wavelengths_nm, rng) for _ in range(count)])


def waste_like_spectra(
    count: int, wavelengths_nm: NDArray[np.float64], rng: "np.random.Generator"
) -> NDArray[np.float64]:
    """(count, bands) reflectances: those of WASTE in its order, and then invented ones."""
    spectra, known = [], list(WASTE.values())
    for index in range(count):
        invented = rng.uniform((950, 14, 0.1), (1720, 45, 0.7), (4, 3))
        centres, widths, depths = np.transpose(known[index] if index < len(known) else invented)
        depth = np.exp(-0.5 * ((wavelengths_nm[:, None] - centres) / widths) ** 2) @ depths
        depth = depth * rng.uniform(0.85, 1.15) + rng.uniform(0, 3e-4) * (wavelengths_nm - 935)
        spectra.append(rng.uniform(0.45, 0.85) * np.exp(-depth))
    return np.array(spectra)


def painted_spectra(nm: NDArray[np.float64]) -> NDArray[np.float64]:
    """(len(PAINTS), bands) reflectances, with the corners between their values rounded off."""
    blurred = nm + np.linspace(-20, 20, 9)[:, None]
    return np.array([np.interp(blurred, _PAINT_NM, x).mean(axis=0) for x in PAINTS.values()])


def farmland_spectra(nm: NDArray[np.float64], rng: "np.random.Generator") -> NDArray[np.float64]:
    """(4, bands) reflectances from 400 to 1000 nm: two soils, a crop and a meadow."""
    spectra = []
    for brightness in 0.2, 0.33:
        iron = 1 - rng.uniform(0.2, 0.6) / (1 + np.exp((nm - rng.uniform(520, 590)) / 35))
        spectra.append(brightness * iron * (nm / 800) ** rng.uniform(0.3, 1))
    for visible, infrared in (0.03, 0.5), (0.07, 0.36):
        green = rng.uniform(0.04, 0.07) * np.exp(-0.5 * ((nm - 552) / 30) ** 2)
        red_edge = 1 / (1 + np.exp((rng.uniform(712, 728) - nm) / 12))
        spectra.append(visible + green + (infrared - visible) * red_edge)
    return np.array(spectra)


def daylight(nm: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """(bands,) the light of the sun and of the sky on the ground. Their sum peaks at 1."""
    centres, widths, depths = np.transpose(_AIR)
    absorbed = np.exp(-0.5 * ((nm[:, None] - centres) / widths) ** 2) @ depths
    outside = nm**-5 / np.expm1(1.4388e7 / (nm * 5778)) * np.exp(-absorbed)  # by Planck's law
    direct = np.exp(-0.13 * (nm / 550) ** -4 - 0.15 * (nm / 550) ** -1.3)
    sun, sky = outside * direct, outside * (1 - direct) * 0.6
    return sun / (sun + sky).max(), sky / (sun + sky).max()


def _spectrum(nm: NDArray[np.float64], rng: "np.random.Generator") -> NDArray[np.float64]:
    depth = rng.normal(0, 0.6) * (nm - 1400) / 2100
    # The wings of the ultraviolet charge-transfer band and of water's band near 2.9 um.
    depth += rng.exponential(0.9) / (
        1 + np.exp((nm - rng.uniform(350, 650)) / rng.uniform(25, 130))
    )
    depth += rng.exponential(0.35) * np.exp((nm - 2500) / rng.uniform(80, 400))
    for mean_count, centres, widths, median_depth in _ABSORPTIONS:
        for _ in range(rng.poisson(mean_count)):
            offset = (nm - rng.uniform(*centres)) / rng.uniform(*widths)
            depth += median_depth * rng.lognormal(0, 0.7) * np.exp(-0.5 * offset**2)
    depth *= rng.lognormal(0, 0.6)  # coarse grains deepen every feature, fine ones flatten them
    peak = 0.08 + 0.88 * rng.beta(2.4, 1.0)
    return peak * np.exp(depth.min() - depth)
