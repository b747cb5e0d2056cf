"""A quantity from a spectrum, by partial least squares (Wold et al. 2001) after preprocessing."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np

from gpu_stages.arrays import Doubles, Flags, Floats, Indices, Raw

FOLDS = 10
OUTER_FOLDS = 4  # in which the choice of preprocessing and components is itself left out
MOST_COMPONENTS = 30
AVERAGED = 3  # of the best numbers of components, since the very best is partly luck
MOST_OBJECTS = 1500
WINDOW = 11  # bands of a derivative's parabola (Savitzky and Golay 1964)
RANGE_ERRORS = 2.0  # a pixel's value may lie so many of its errors outside the taught range


class Preprocessing(NamedTuple):
    logarithm: bool  # absorbance, which is linear in a concentration
    derivative: int  # its order
    normalised: bool  # by SNV, after the derivative

    def __call__(self, pixels: Raw, floor: float) -> Raw:
        """Of pixels (n, bands), in their dtype. floor is the least value that a logarithm takes."""
        values = np.log(np.maximum(pixels, floor)) if self.logarithm else pixels
        if self.derivative:
            centred = values - values.mean(axis=1, keepdims=True)  # which saves float32's digits
            values = centred @ _derivative(values.shape[1], self.derivative, values.dtype)
        if self.normalised:
            values = values - values.mean(axis=1, keepdims=True)
            values /= np.sqrt(np.vecdot(values, values) + 1e-30)[:, None]
        return values

    def in_words(self) -> str:
        steps = "absorbance" * self.logarithm, ("", "first", "second")[self.derivative]
        words = steps[0], steps[1] and f"{steps[1]} derivative", "SNV" * self.normalised
        return ", ".join(filter(None, words)) or "no preprocessing"


@dataclass(frozen=True, eq=False)
class Regression:
    name: str
    preprocessing: Preprocessing
    floor: float
    weights: Doubles  # (bands,)
    offset: float
    limits: tuple[float, float]  # of the values that are given
    classes: tuple[int, ...]  # those that have the quantity, from 0

    def values(self, pixels: Raw) -> Floats:
        """(n,) of pixels (n, bands) in the taught bands and units, whatever the limits."""
        preprocessing, weights = self._folded
        return preprocessing(pixels, self.floor).astype(float) @ weights + self.offset

    def within_limits(self, values: Floats) -> Flags:
        """(n,) those of the values that are given."""
        return (self.limits[0] <= values) & (values <= self.limits[1])

    @cached_property
    def _folded(self) -> tuple[Preprocessing, Doubles]:
        """Unless SNV follows it, a derivative can be part of the weights."""
        steps = self.preprocessing
        if steps.normalised or not steps.derivative:
            return steps, self.weights
        matrix = _derivative(len(self.weights), steps.derivative, self.weights.dtype)
        return steps._replace(derivative=0), matrix @ self.weights


class Calibrated(NamedTuple):
    regression: Regression
    truth: Doubles  # (m,) by object
    left_out: Doubles  # (m,) its value by a regression that never saw it
    pixel_error: float  # the RMSE of a single pixel


def calibrate(
    name: str, spectra: Doubles, objects: Indices, values: Doubles, classes: tuple[int, ...]
) -> Calibrated:
    """From pixels (n, bands) with their objects' numbers and values (n,), at least three distinct.

    A laboratory measures a whole object, so the regression is on the mean of each one's pixels.
    """
    order = np.argsort(objects, kind="stable")
    members = np.split(order, np.flatnonzero(np.diff(objects[order])) + 1)
    members = members[:: -(-len(members) // MOST_OBJECTS)]
    members = [rows[_central(spectra[rows])] for rows in members]
    truth = values[[rows[0] for rows in members]]
    sizes = np.array(list(map(len, members)))
    pixels, starts = spectra[np.concatenate(members)], np.cumsum(sizes) - sizes
    floor = float(np.abs(pixels[pixels != 0]).min(initial=1)) / 10
    orders = range(3 if spectra.shape[1] >= 2 * WINDOW else 1)
    means = {
        steps: np.add.reduceat(steps(pixels, floor), starts) / sizes[:, None]
        for steps in map(Preprocessing._make, product((False, True), orders, (False, True)))
    }
    left_out = np.empty(len(truth))
    for held in _turns(truth, OUTER_FOLDS):
        steps, weights, offset = _best({key: x[~held] for key, x in means.items()}, truth[~held])
        left_out[held] = means[steps][held] @ weights + offset
    steps, weights, offset = _best(means, truth)
    scatter = steps(pixels, floor) @ weights - np.repeat(means[steps] @ weights, sizes)
    error = float(np.sqrt(np.mean(scatter**2) + np.mean((left_out - truth) ** 2)))
    limits = float(truth.min() - RANGE_ERRORS * error), float(truth.max() + RANGE_ERRORS * error)
    regression = Regression(name, steps, floor, weights, offset, limits, classes)
    return Calibrated(regression, truth, left_out, error)


def _central(pixels: Doubles) -> Flags:
    """Those that are not rims or glints: within twice the median distance from the median."""
    distances = np.linalg.norm(pixels - np.median(pixels, axis=0), axis=1)
    return distances <= 2 * np.median(distances)


def _turns(truth: Doubles, folds: int) -> list[Flags]:
    """Each spans the range. Objects of one value may be one sample, and so stay together."""
    ranks = np.unique(truth, return_inverse=True)[1] % folds
    return [ranks == fold for fold in range(ranks.max() + 1)]


def _best(
    means: dict[Preprocessing, Doubles], truth: Doubles
) -> tuple[Preprocessing, Doubles, float]:
    """The preprocessing with the least error on objects that were left out, and its regression."""
    errors = {steps: np.zeros(MOST_COMPONENTS) for steps in means}
    for (steps, spectra), held in product(means.items(), _turns(truth, FOLDS)):
        weights, offsets = _pls(spectra[~held], truth[~held])
        errors[steps] += np.square(spectra[held] @ weights.T + offsets - truth[held, None]).sum(0)
    steps = min(means, key=lambda each: errors[each].min())
    chosen = np.argsort(errors[steps], kind="stable")[:AVERAGED]
    chosen = chosen[errors[steps][chosen] <= 2 * errors[steps].min()]
    weights, offsets = _pls(means[steps], truth)
    return steps, weights[chosen].mean(axis=0), float(offsets[chosen].mean())


def _pls(spectra: Doubles, truth: Doubles) -> tuple[Doubles, Doubles]:
    """Weights (MOST_COMPONENTS, bands) and offsets for 1, 2, ... components, without deflation."""
    middle = spectra.mean(axis=0)
    centred = spectra - middle
    covariance = (truth - truth.mean()) @ centred
    directions, loadings, steps = np.zeros((3, MOST_COMPONENTS, len(middle)))
    exhausted = 1e-20 * covariance @ covariance
    for count in range(min(MOST_COMPONENTS, len(truth) - 1)):
        if covariance @ covariance <= exhausted:
            break
        directions[count] = covariance - loadings[:count] @ covariance @ directions[:count]
        scores = centred @ directions[count]
        square = scores @ scores
        loadings[count] = scores @ centred / square
        slope = covariance @ directions[count] / square
        steps[count] = slope * directions[count]
        covariance = covariance - slope * square * loadings[count]
    weights = np.cumsum(steps, axis=0)
    return weights, truth.mean() - weights @ middle


@lru_cache(8)
def _derivative(bands: int, order: int, dtype: np.dtype) -> Raw:
    """(bands, bands) At both ends the parabola is that of the last whole window."""
    matrix = np.zeros((bands, bands), dtype)
    for band in range(bands):
        start = min(max(band - WINDOW // 2, 0), bands - WINDOW)
        powers = np.vander(np.arange(start, start + WINDOW) - band, 3, increasing=True)
        matrix[start : start + WINDOW, band] = np.linalg.pinv(powers)[order]
    return matrix
