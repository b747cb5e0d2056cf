"""Classes of spectra from labelled pixels, and how well they tell pixels that were left out."""

from typing import NamedTuple

import numpy as np

from gpu_stages.arrays import Doubles, Flags, Indices
from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.spectra.materials import SAME_DEG, Materials

MOST_SPECTRA = 8  # of one class
FOLDS = 4
LEAST_GROUP = 4  # pixels, and also
LEAST_SHARE = 0.03  # of the class's, that may have a spectrum of their own
CONFUSED_SHARE = 0.05  # of a class's pixels; more that are taken for another class are reported
_NOISE_GAP = 4.0  # groups that are fewer deviations apart may be one cloud of noise
_ROUNDS = 8


class Examples(NamedTuple):
    spectra: Doubles  # (n, bands) clean
    classes: Indices  # (n,)
    regions: Indices  # (n,) pixels of one region are left out together

    def where(self, chosen: Flags) -> "Examples":
        return Examples(*(array[chosen] for array in self))  # type: ignore[arg-type]


def without_strays(examples: Examples) -> Examples:
    return examples.where(~strays_among(examples))


def strays_among(examples: Examples) -> Flags:
    """(n,) the pixels that are plainly of another class, as in the corners of a rectangle."""
    kinds = np.unique(examples.classes)
    medians = np.array([np.median(examples.spectra[examples.classes == x], axis=0) for x in kinds])
    products, squares = examples.spectra @ medians.T, np.vecdot(medians, medians)
    gains = np.clip(products / np.maximum(squares, 1e-300), 0.5, 2)
    own_squares = np.vecdot(examples.spectra, examples.spectra)[:, None]
    misfits = np.maximum(own_squares - 2 * gains * products + gains**2 * squares, 0)
    own = misfits[np.arange(len(misfits)), np.searchsorted(kinds, examples.classes)]
    stray = own > 9 * misfits.min(axis=1) + 1e-9 * own_squares[:, 0]
    for kind in kinds:
        if stray[examples.classes == kind].mean() > 0.5:  # the median is then no example of it
            stray[examples.classes == kind] = False
    return stray


def learn(examples: Examples, names: tuple[str, ...]) -> Materials:
    """For each class that has examples, the means of its groups of like pixels."""
    kinds = np.unique(examples.classes).tolist()
    return Materials.of(
        {names[x]: _group_means(examples.spectra[examples.classes == x]) for x in kinds}
    )


def cross_validate(examples: Examples, names: tuple[str, ...]) -> Indices:
    """(p, p + 1) how often each class's pixels get each class, or unknown, when they are left out.

    A class with one region cannot be left out, and has no counts.
    """
    count, folds = len(names), np.full(len(examples.classes), -1)
    for kind in range(count):
        own = examples.classes == kind
        regions, ranks = np.unique(examples.regions[own], return_inverse=True)
        folds[own] = ranks % FOLDS if len(regions) > 1 else -1
    cleaning = CleaningRule.declared(1, examples.spectra.shape[1], np.float64)
    table = np.zeros((count, count + 1), np.int64)
    for fold in range(folds.max() + 1):
        solver = learn(without_strays(examples.where(folds != fold)), names).solver(cleaning)
        for kind in np.unique(examples.classes[folds == fold]):
            pixels = examples.spectra[(folds == fold) & (examples.classes == kind)]
            table[kind] += np.bincount(solver.unmix(pixels)["classes"] - 1, minlength=count + 1)
    return table


def confused_pairs(materials: Materials, table: Indices) -> list[tuple[int, int, float]]:
    """Classes that cannot be told apart, and the larger share that is taken for the other."""
    shares = table[:, :-1] / np.maximum(table.sum(axis=1, keepdims=True), 1)
    shares = np.maximum(shares, shares.T)
    lengths = np.linalg.norm(materials.means, axis=1)
    cosines = materials.means @ materials.means.T / np.outer(lengths, lengths)
    # Classes that differ only as shade does are told apart by luck.
    alike = (cosines > np.cos(np.radians(SAME_DEG))) & (
        np.abs(np.log2(lengths / lengths[:, None])) < 1
    )
    pairs = np.argwhere(np.triu(alike | (shares > CONFUSED_SHARE), 1)).tolist()
    return [(first, second, float(shares[first, second])) for first, second in pairs]


def _group_means(pixels: Doubles) -> Doubles:
    """Groups are halved by shape, for as long as their halves differ by more than noise."""
    least = max(LEAST_GROUP, LEAST_SHARE * len(pixels))
    # Second differences hold six times a band's variance, and little of a spectrum.
    rough = np.diff(pixels - _along(pixels, pixels.mean(axis=0)), 2, axis=1)
    noise = 1.48 * np.median(np.abs(rough)) / 6**0.5 if rough.size else 0.0
    waiting, done = [pixels], list[Doubles]()
    while waiting:
        group = waiting.pop(0)
        if len(done) + len(waiting) + 2 <= MOST_SPECTRA and len(group) >= 2 * least:
            side, gap = _halves(group)
            wide = gap > max(
                _NOISE_GAP * noise, np.radians(SAME_DEG) * np.linalg.norm(group.mean(0))
            )
            if wide and min(side.sum(), (~side).sum()) >= least:
                waiting += group[side], group[~side]
                continue
        done.append(group.mean(axis=0))
    return np.array(done)


def _halves(pixels: Doubles) -> tuple[Flags, float]:
    """Two means along the direction in which shapes differ most: a side for each, and their gap."""
    rest = pixels - _along(pixels, pixels.mean(axis=0))
    direction = rest[np.argmax(np.vecdot(rest, rest))]
    for _ in range(_ROUNDS):
        direction = rest.T @ (rest @ direction)
        direction /= np.linalg.norm(direction) or 1.0
    places, middle, gap = rest @ direction, 0.0, 0.0
    for _ in range(_ROUNDS):
        if (side := places > middle).any() and not side.all():
            low, high = places[~side].mean(), places[side].mean()
            middle, gap = (low + high) / 2, high - low
    return side, gap


def _along(pixels: Doubles, spectrum: Doubles) -> Doubles:
    return np.outer(pixels @ spectrum / (spectrum @ spectrum or 1.0), spectrum)
