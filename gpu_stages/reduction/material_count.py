"""How many materials a scene holds, from its moments."""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from gpu_stages.arrays import Doubles, Flags
from gpu_stages.core.moments import Moments
from gpu_stages.reduction.pca import LEAST_VARIANCE, MANY_BANDS
from gpu_stages.settings import MAX_ENDMEMBERS, Settings

# Noise is what regression on the other bands leaves over, and with few pixels it leaves nothing.
PIXELS_PER_BAND = 2
# No band is taken to be cleaner than 100 dB, so a copied or noiseless band does no harm.
NOISE_FLOOR = 1e-10
# The RMS angle by which an axis must move the pixels to be a material. Real ones vary by less.
DISTINCT_ANGLE = math.radians(0.9)
DISTINCT_CONTRAST = 0.07  # and of the angle by which all axes move them, as variation grows with it
MOST_LINEAR = 64  # no scene with more signals is taken for linear
CLEAR_OF_NOISE = 10  # times its power; variation fades into noise with no such gap


def count_endmembers(moments: Moments, bands: Flags, settings: Settings) -> int:
    """The p that the settings name or, for auto, the estimate within what a simplex can have."""
    if settings.endmembers != "auto":
        return int(settings.endmembers)
    estimate = count_materials(moments, bands, settings.count_method, settings.false_alarm)
    return max(2, min(estimate, moments.count, MAX_ENDMEMBERS))


def count_materials(moments: Moments, bands: Flags, method: str, false_alarm: float) -> int:
    """The count over the bands in use. nwhfc and hysime are hfc if noise cannot be told."""
    if bands.sum() > MANY_BANDS:  # half of them show the same materials, 8 times as fast
        bands = bands & (bands.cumsum() % 2 == 1)
    covariance, mean = moments.covariance[np.ix_(bands, bands)], moments.mean[bands]
    if method == "distinct":
        signals = Signals.of(moments, bands)
        if signals and signals.are_clear:
            return len(signals.powers)
        return _strong_axes(covariance + np.outer(mean, mean))
    if method != "hfc" and moments.count >= PIXELS_PER_BAND * len(mean):
        correlation = covariance + np.outer(mean, mean)
        if (precision := _precision(correlation)) is not None:
            if method == "hysime":
                return _hysime(correlation, precision, moments.count)
            gains = np.sqrt(np.diag(precision))
            covariance, mean = covariance * np.outer(gains, gains), mean * gains
    return _hfc(covariance, mean, moments.count, false_alarm)


class Signals(NamedTuple):
    """The axes that stand above noise. Under the linear model they are as many as the materials."""

    powers: Doubles  # (k,) in units of the noise's
    axes: Doubles  # (bands in use, k) a map to coordinates in which noise is 1

    @classmethod
    def of(cls, moments: Moments, bands: Flags) -> "Signals | None":
        """None if noise cannot be told, or if they are too many for a linear scene."""
        mean = moments.mean[bands]
        pixels = moments.count
        correlation = moments.covariance[np.ix_(bands, bands)] + np.outer(mean, mean)
        if pixels < PIXELS_PER_BAND * len(mean) or (precision := _precision(correlation)) is None:
            return None
        gains = np.sqrt(np.diag(precision) * (pixels - len(mean) + 1) / pixels)[:, None]
        powers, axes = np.linalg.eigh(correlation * gains * gains.T)
        axes = axes[:, powers > _noise_edge(len(mean), pixels)]
        powers = powers[len(powers) - axes.shape[1] :]
        # With few bands, regression takes signal for noise.
        if not 0 < len(powers) <= min(MOST_LINEAR, len(mean) // 2):
            return None
        return cls(powers, gains * axes)

    @property
    def are_clear(self) -> bool:
        return bool(self.powers.min() > CLEAR_OF_NOISE)


def _strong_axes(correlation: Doubles) -> int:
    """Those of noise and of hot pixels do not count, as they are not smooth over the bands."""
    powers, axes = np.linalg.eigh(correlation)
    smoothness = np.clip(2 * np.sum(axes[1:] * axes[:-1], axis=0), 0, 1)
    least = max(DISTINCT_ANGLE**2 * powers.sum(), DISTINCT_CONTRAST**2 * powers[:-1].sum())
    return 1 + int(np.sum((powers * smoothness)[:-1] > least))


def _noise_edge(bands: int, pixels: int) -> float:
    """The largest eigenvalue of unit noise: the Marchenko-Pastur edge, give or take a tenth."""
    return 1.1 * (1 + np.sqrt(bands / pixels)) ** 2


def _precision(correlation: Doubles) -> Doubles | None:
    """The inverse, whose diagonal is 1 over what regression on the others leaves of each band."""
    floor = NOISE_FLOOR * np.trace(correlation) / max(len(correlation), 1)
    try:
        precision = np.linalg.inv(correlation + floor * np.eye(len(correlation)))
    except np.linalg.LinAlgError:
        return None
    # Moments summed in float32 need not be positive definite where the data are singular.
    return precision if np.isfinite(precision).all() and (np.diag(precision) > 0).all() else None


def _hfc(covariance: Doubles, mean: Doubles, pixels: int, false_alarm: float) -> int:
    """The virtual dimensionality of Harsanyi, Farrand and Chang.

    Noise has no mean, so it gives the correlation and the covariance matrix the same eigenvalue.
    Each signal lifts one of the former by more than chance allows.
    """
    centred = np.linalg.eigvalsh(covariance)
    raw = np.linalg.eigvalsh(covariance + np.outer(mean, mean))
    deviation = np.sqrt(2 * (centred**2 + raw**2) / pixels)
    chance = -NormalDist().inv_cdf(false_alarm) * deviation
    return int((raw - centred > np.maximum(chance, LEAST_VARIANCE * raw.sum())).sum())


def _hysime(correlation: Doubles, precision: Doubles, pixels: int) -> int:
    """HySime: the signal's axes along which the data have over twice the power of the noise."""
    bands = len(correlation)
    noise = 1 / np.diag(precision)
    signal = correlation - 2 * np.diag(noise) + precision * np.outer(noise, noise)
    axes = np.linalg.eigh(signal)[1]
    power = np.einsum("bk,bk->k", correlation @ axes, axes)
    noise_power = noise @ axes**2 * pixels / (pixels - bands + 1)
    factor = max(2, _noise_edge(bands, pixels))
    return int((power > factor * noise_power).sum())
