"""Telling a new material on a belt from noise and from the known ones.

Spectra here are (n, bands) over the bands in use. Shade is no novelty, so a pixel is compared with
all non-negative mixtures of the endmembers, whatever their sum.
"""

import math
from typing import NamedTuple

import numpy as np

from gpu_stages.arrays import Doubles, Flags, Raw
from gpu_stages.errors import RankError
from gpu_stages.inspection.sampling import unmix_points

NOISE_FACTOR = 1.5  # a newcomer's residual is at least this many times a well explained pixel's
# It is also this far from every mixture. The angle grows beyond a few materials, or real ones
# would each get many endmembers.
LEAST_ANGLE = math.radians(1)
WIDEST_ANGLE = math.radians(6)
FEW_MATERIALS = 8
ANGLE_GROWTH = 1.25
# A pixel this many times brighter or darker than the endmembers explain is another material, as
# flat white is beside flat black.
BRIGHTNESS_FACTOR = 3.0
DARK_SHARE = 0.1  # of all pixels; fewer dark ones are shadows
LEAST_COSINE, CHANCE_SIGMAS, MOST_COSINE = 0.6, 5.0, 0.95  # between residuals of one material
ROUNDING = 1e-5  # of a pixel's values, which float32 leaves


class UsualMisfit(NamedTuple):
    """How well the model explains ordinary pixels, as lengths of residuals."""

    noise: float
    variation: float  # without the noise, at the upper quartile

    @property
    def is_noise(self) -> bool:
        """Whether the materials do not vary, so that the linear model holds."""
        return self.variation < 0.7 * self.noise


def residuals_of(spectra: Raw, endmembers: Doubles) -> tuple[Doubles, Doubles]:
    """The NNLS abundances (n, p), and what they leave (n, bands)."""
    scale = np.sqrt(np.mean(endmembers**2))
    abundances = unmix_points(spectra / scale, endmembers / scale, "nnls")[0].astype(float)
    return abundances, spectra - abundances @ endmembers


def usual_misfit(spectra: Raw, endmembers: Doubles) -> UsualMisfit:
    residuals = residuals_of(spectra, endmembers)[1]
    smooth = smooth_squares(residuals)
    rough = np.sort(np.vecdot(residuals, residuals) - smooth)
    least = ROUNDING**2 * np.sum(endmembers**2) / len(endmembers)
    noise = math.sqrt(max(rough[len(rough) // 2], least))
    return UsualMisfit(noise, math.sqrt(max(np.sort(smooth)[3 * len(smooth) // 4], 0)))


def smooth_squares(residuals: Doubles) -> Doubles:
    """(n,) their squared lengths without noise, which drops out of neighbouring bands' products."""
    return np.vecdot(residuals[:, 1:], residuals[:, :-1])


def commonest(spectra: Doubles) -> Flags:
    """(n,) the quarter of the pixels that is most like one of the darker ones."""
    dim = spectra[np.argsort(np.vecdot(spectra, spectra))[len(spectra) // 5]]
    distances = np.linalg.norm(spectra - dim, axis=1)
    return distances <= np.sort(distances)[len(spectra) // 4]


def find_newcomer(spectra: Doubles, endmembers: Doubles, usual: UsualMisfit) -> Flags:
    """(n,) those of a few suspect pixels that show the worst explained new material, if any."""
    abundances, residuals = residuals_of(spectra, endmembers)
    lengths = np.linalg.norm(spectra, axis=1)
    products = residuals @ residuals.T
    squares = products.diagonal()
    angle = LEAST_ANGLE * ANGLE_GROWTH ** max(len(endmembers) - FEW_MATERIALS, 0)
    least = np.maximum(min(angle, WIDEST_ANGLE) * lengths, NOISE_FACTOR * usual.noise)
    # Noise and hot pixels are neither smooth nor repeated in another pixel.
    cosine = np.clip(CHANCE_SIGMAS / math.sqrt(spectra.shape[1]), LEAST_COSINE, MOST_COSINE)
    alike = products > cosine * np.sqrt(np.outer(squares, squares))
    is_repeated = (alike & (squares > squares[:, None] / 4)).sum(axis=1) > 1
    is_new = (squares > least**2) & (is_repeated | (smooth_squares(residuals) > cosine * squares))
    is_bright = (abundances.sum(axis=1) > BRIGHTNESS_FACTOR) & (squares <= least**2)
    if is_new.any():
        best = np.argmax(squares * is_new)
    elif is_bright.sum() > 1:
        best = np.argmax(lengths * is_bright)
    else:
        return is_new
    distances = np.linalg.norm(spectra - spectra[best], axis=1)
    return distances <= max(math.sqrt(squares[best]) / 2, 2 * usual.noise)


def find_dark_newcomer(spectra: Doubles, endmembers: Doubles, usual: UsualMisfit) -> Flags:
    """(n,) the pixels of a widespread material too dark to be a known one in shade, if any."""
    is_dark = residuals_of(spectra, endmembers)[0].sum(axis=1) < 1 / (BRIGHTNESS_FACTOR + 2)
    is_dark &= np.linalg.norm(spectra, axis=1) > 2 * usual.noise  # or they have no spectrum
    return is_dark & (is_dark.mean() > DARK_SHARE)


def was_rim(endmembers: Doubles, index: int, spectrum: Doubles, usual: UsualMisfit) -> bool:
    """Whether that endmember is only a mixture of the spectrum and the others."""
    others = endmembers.copy()
    others[index] = spectrum
    try:
        left = np.linalg.norm(residuals_of(endmembers[[index]], others)[1])
    except RankError:
        return False
    least = LEAST_ANGLE * np.linalg.norm(endmembers[index])
    return bool(left < max(2 * usual.noise, usual.variation, least))
