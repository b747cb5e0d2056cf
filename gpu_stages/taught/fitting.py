"""One classifier from labelled pixels, by a given recipe. classifier.py defines the terms."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import fdtri

from gpu_stages.arrays import Doubles, Flags, Indices
from gpu_stages.spectra.materials import rough_axes
from gpu_stages.spectra.naming import BRIGHTNESS_LIMIT
from gpu_stages.spectra.teaching import Examples
from gpu_stages.taught.classifier import Bounds, Classifier, Described, describe
from gpu_stages.taught.network import train_network

SMOOTH_BANDS = 64  # finer detail is mostly noise, which a discriminant would learn
MOST_COMPONENTS, MOST_DISCRIMINANTS = 16, 40
COMPONENT_NOISES = 8.0  # a principal component has this many times the median one's variance
KEPT_SEPARATION = 0.95  # components that keep this much between all classes need no more axes
SHADE = 0.25  # the deviation of a length's logarithm that light alone may cause
LEAST_VARIANCE = 1e-9  # of a shape along an axis, for pixels without noise
# A shape within the first of these distances of its class is always known, and within the second
# if no other class is near. Shapes have unit length, so these are about 1 and 9 degrees.
LEAST_RADIUS, SPARE_RADIUS = 0.02, 0.15
BELT_RANGE = 3.0  # an even belt may be this many times brighter than it was taught
NOISE_RATE = 1e-4  # of pixels that noise alone may make unknown
NEVER, ENDLESS = -1e20, 1e30  # a score and a limit; the kernel's arithmetic has no infinity


class Recipe(NamedTuple):
    shrinkage: float  # the share of the mean variance that is added along every axis
    brightness: bool = False  # it is an input too
    network: bool = False


class Belt(NamedTuple):
    kind: int = -1  # its class, if there is one
    # Its spectrum (bands,), if it is so even that departure alone tells it from all objects.
    spectrum: Doubles | None = None
    departure: float = 0.0  # the most that it then has


def level_axes(bands: int, belt: Doubles | None) -> Doubles:
    """(1 or 2, bands) orthonormal."""
    flat = np.full(bands, bands**-0.5)
    if belt is None or np.std(belt) < 1e-4 * abs(np.mean(belt)):
        return flat[None]
    return np.linalg.qr(np.column_stack([belt, flat]))[0].T


class Limits(NamedTuple):
    """What objects that were left out have shown."""

    distances: Doubles  # (p,) the most of Fit.distances
    residuals: Doubles  # (p,) and of Fit.residuals
    generosity: float  # from 0 to 1, how much of any spare room a class gets
    sharpness: float  # the factor on the scores that makes them probabilities


@dataclass(frozen=True, eq=False)
class Fit:
    """A classifier whose spreads are still the classes' variances, and which has no limits."""

    draft: Classifier
    taught: Flags  # (p,) the classes that have a shape

    def scores(self, inputs: Doubles) -> Doubles:
        """(n, p)"""
        hidden, weights = self.draft.hidden, self.draft.weights
        if hidden.size:
            inputs = np.maximum(inputs @ hidden[:-1] + hidden[-1], 0)
        return inputs @ weights[:-1] + weights[-1]

    def distances(self, pixels: Described, classes: Indices) -> Doubles:
        """(n,) squared Mahalanobis distances as the kernel takes them, but at least 1."""
        draft = self.draft
        free = max(draft.axes.shape[1] - len(draft.axes), 1)
        excess = np.maximum(pixels.residual / free - draft.bounds.usual_noise[classes], 0)
        squares = np.square(pixels.shapes - draft.centres[classes])
        return np.maximum(np.sum(squares / (draft.spreads[classes] + excess[:, None]), axis=1), 1)

    def residuals(self, spectra: Doubles, pixels: Described, classes: Indices) -> Doubles:
        """(n,) less the noise that the rough axis shows in each class, as the kernel takes them."""
        axes = self.draft.axes
        rough = np.square(spectra @ rough_axes(axes)[:1].T).sum(axis=1)
        noise = np.bincount(classes, rough)[classes] / np.bincount(classes)[classes]
        beyond = pixels.residual - noise * (axes.shape[1] - len(axes) - 1) / pixels.contrast
        # A difference near zero is only chance, and would upset the spread of the logarithms.
        return np.maximum(beyond, np.maximum(pixels.residual, LEAST_RADIUS**2) / 4)

    def limited(self, limits: Limits) -> Classifier:
        draft = self.draft
        distances, residuals, generosity, sharpness = limits
        # A class that lies far from all others can spare room for drift: a third of the way.
        squares = np.square(draft.centres[:, None] - draft.centres)
        others = self.taught & ~np.eye(len(squares), dtype=bool)
        spare = [
            apart.min(axis=1, where=others, initial=ENDLESS) * others.any(axis=1) * generosity / 9
            for apart in (squares.sum(axis=2), np.sum(squares / draft.spreads[:, None], axis=2))
        ]
        most = np.where(np.arange(len(squares)) == draft.background, ENDLESS, SPARE_RADIUS**2)
        spare_residual = np.clip(spare[0], LEAST_RADIUS**2, most)
        spare_spreads = np.clip(draft.spreads * spare[1][:, None], LEAST_RADIUS**2, most[:, None])
        spreads = np.clip(draft.spreads * distances[:, None], spare_spreads, ENDLESS)
        # A pixel's noise is judged by its own residual, which has few values if bands are few.
        axes = spreads.shape[1]
        free = max(draft.axes.shape[1] - len(draft.axes), axes)
        bounds = draft.bounds._replace(
            noise_allowance=np.maximum(distances, axes * fdtri(axes, free, 1 - NOISE_RATE)),
            most_residual=np.maximum(residuals, spare_residual),
        )
        if distances.min() >= ENDLESS:  # only what is too faint for any class is still unknown
            brightest = np.where(self.taught, ENDLESS, bounds.brightest)
            bounds = bounds._replace(brightest=brightest)
            if draft.background < 0:
                bounds = bounds._replace(faintest=np.full(len(spreads), bounds.faintest.min()))
        return replace(draft, weights=draft.weights * sharpness, spreads=spreads, bounds=bounds)


def fit(examples: Examples, count: int, belt: Belt, recipe: Recipe) -> Fit:
    """Of count classes. One without examples is never chosen."""
    shaped = examples.where((examples.classes != belt.kind) | (belt.spectrum is None))
    kinds, classes = np.unique(shaped.classes, return_inverse=True)
    levels = level_axes(examples.spectra.shape[1], belt.spectrum)
    axes, ridge = _shape_axes(shaped.spectra, classes, levels, recipe)
    # On axes along which a class's pixels are uncorrelated, the kernel needs no matrix.
    within = _scatter(describe(shaped.spectra, axes, levels).shapes, classes)[1]
    variances, rotation = np.linalg.eigh(within)
    axes = rotation.T @ axes
    pixels = describe(shaped.spectra, axes, levels)
    variances = np.maximum(variances, LEAST_VARIANCE)
    hidden, head = _layers(pixels, classes, variances + ridge, recipe)
    weights = np.zeros((len(head), count))
    weights[-1] = NEVER
    weights[:, kinds] = head
    centres, spreads = np.zeros((count, len(axes))), np.ones((count, len(axes)))
    bounds = Bounds(*np.zeros((5, count)))
    bounds.faintest[:] = ENDLESS
    free = max(axes.shape[1] - len(axes) - len(levels), 1)
    for place, kind in enumerate(kinds):
        own = Described(*(values[classes == place] for values in pixels))
        centres[kind] = own.shapes.mean(axis=0)
        # A few objects show only a part of what a class can be; the other classes show more.
        spreads[kind] = (own.shapes.var(axis=0) + variances) / 2
        low = np.quantile(own.departure, 0.02)
        bounds.faintest[kind] = max(low / BRIGHTNESS_LIMIT**2, np.sqrt(low * belt.departure))
        bounds.brightest[kind] = np.quantile(own.brightness, 0.98) * BRIGHTNESS_LIMIT**2
        bounds.usual_noise[kind] = np.median(own.residual) / free
    if belt.spectrum is not None:
        bounds.brightest[belt.kind] = belt.spectrum @ belt.spectrum * BELT_RANGE**2
    both = np.vstack([axes, levels])
    draft = Classifier(both, hidden, weights, centres, spreads, bounds, belt.kind)
    return Fit(draft, np.isin(np.arange(count), kinds))


def _shape_axes(
    spectra: Doubles, classes: Indices, levels: Doubles, recipe: Recipe
) -> tuple[Doubles, float]:
    """(k, bands) orthonormal, and the variance that shrinkage adds.

    They are the principal components, on which a foreign pixel shows, and Fisher's discriminants
    where those do not hold them. A line's cost grows with their number.
    """
    shapes = describe(spectra, None, levels).shapes
    smooth = _smooth_axes(levels)
    points = shapes @ smooth.T
    means, within = _scatter(points, classes)
    ridge = recipe.shrinkage * np.trace(within) / len(within) + LEAST_VARIANCE
    strengths, directions = np.linalg.eigh(within + means.T @ means / len(means))
    noise = max(COMPONENT_NOISES * np.median(strengths), LEAST_VARIANCE) * (not recipe.network)
    wanted = int(np.clip(np.sum(strengths > noise), 1, MOST_COMPONENTS))
    main = directions[:, -wanted:]
    within += ridge * np.eye(len(within))
    # One step of power iteration gives the components their fine detail.
    axes = [(points @ main).T @ shapes + LEAST_VARIANCE * main.T @ smooth]
    kept = _separations(means @ main, main.T @ within @ main)
    if np.any(kept < KEPT_SEPARATION * _separations(means, within)):
        lower = np.linalg.cholesky(within)
        white = np.linalg.svd(np.linalg.solve(lower, (means[1:] - means[0]).T), False)[0]
        axes.append(np.linalg.solve(lower.T, white[:, :MOST_DISCRIMINANTS]).T @ smooth)
    return np.linalg.qr(np.vstack([levels, *axes]).T)[0].T[len(levels) :], ridge


def _smooth_axes(levels: Doubles) -> Doubles:
    """Orthonormal axes for broken lines with SMOOTH_BANDS corners, less the levels."""
    bands = levels.shape[1]
    corners = min(bands, SMOOTH_BANDS)
    hats = np.maximum(1 - abs(np.linspace(0, corners - 1, bands) - np.arange(corners)[:, None]), 0)
    axes = np.linalg.svd(hats - hats @ levels.T @ levels, full_matrices=False)[2]
    return axes[: corners - len(levels)]


def _scatter(points: Doubles, classes: Indices) -> tuple[Doubles, Doubles]:
    """The classes' means, and the mean of their covariances."""
    sizes = np.bincount(classes)
    means = np.array([points[classes == kind].mean(axis=0) for kind in range(len(sizes))])
    apart = (points - means[classes]) / np.sqrt(sizes * len(sizes))[classes, None]
    return means, apart.T @ apart


def _separations(means: Doubles, within: Doubles) -> Doubles:
    """(p, p) squared Mahalanobis distances."""
    white = np.linalg.solve(np.linalg.cholesky(within), means.T).T
    return np.square(white[:, None] - white).sum(axis=2)


def _layers(
    pixels: Described, classes: Indices, variances: Doubles, recipe: Recipe
) -> tuple[Doubles, Doubles]:
    """The hidden layer and the last: a network's, or none and the linear discriminant."""
    inputs = pixels.inputs
    means, within = _scatter(inputs, classes)
    # Brightness is a square, so its logarithm deviates twice as far as the length's.
    precisions = np.append(1 / variances, recipe.brightness / (within[-1, -1] + 4 * SHADE**2))
    middle = means.mean(axis=0)
    if not recipe.network:
        slopes = (means - middle) * precisions
        offsets = -np.vecdot(slopes, means + middle) / 2
        return np.zeros((len(middle) + 1, 0)), np.vstack([slopes.T, offsets])
    inputs[:, -1] += np.random.default_rng(0).normal(0, 2 * SHADE, len(inputs))
    gains = np.sqrt(precisions / np.mean(inputs.var(axis=0) * precisions))
    first, second = train_network((inputs - middle) * gains, classes, len(means))
    slopes = first[:-1] * gains[:, None]
    return np.vstack([slopes, first[-1] - middle @ slopes]), second
