"""Choosing a classifier and its limits by cross-validation over whole objects."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri, log_softmax, stdtrit

from gpu_stages.arrays import Doubles, Flags, Indices
from gpu_stages.spectra.teaching import Examples, strays_among
from gpu_stages.taught.classifier import Classifier, describe
from gpu_stages.taught.fitting import (
    ENDLESS,
    SHADE,
    Belt,
    Fit,
    Limits,
    Recipe,
    fit,
    level_axes,
)

FOLDS = 5
FEW_OBJECTS = 5  # of a class; fewer do not show how its objects differ
SHRINKAGES = 1.0, 0.3, 0.1, 0.03, 0.01, 0.001  # the first best stands noise that was not taught
WORTHWHILE = 0.01  # of accuracy, which brightness or a network must gain
CHOOSING_PIXELS = 6000  # about so many are used to compare recipes
FOREIGN_ROUNDS = 12  # beyond so many classes, several are left out at a time
CLEAR_OF_BELT = 2.0  # the least ratio of an object's departure to that of an even belt
RIM_DEPARTURE = 0.1  # of an object's own: a pixel with less is two thirds belt
USUAL_PRICE = 0.01  # whoever allows more unknowns wants tighter limits, not room for drift
BELT_MARGIN = 9.0  # on its limits, since each of its unknown pixels may be a false object
RESIDUAL_MARGIN = 2.0  # keeps the residual's limit from adding to the distance's price


class Trained(NamedTuple):
    classifier: Classifier
    recipe: Recipe
    # Each (n,) by example, from 0, with p for unknown and -1 where there is no such trial.
    left_out: Indices  # its class by a classifier that never saw its object
    as_foreign: Indices  # and by one that never saw its class


def find_belt(examples: Examples, background: int) -> Belt:
    """background is its class, which is not the only one, or -1."""
    if background < 0:
        return Belt()
    spectrum = np.median(examples.spectra[examples.classes == background], axis=0)
    if len(spectrum) < 4 or not spectrum.any():  # no axis would be left for the shape
        return Belt(background)
    departure = _departures(examples.spectra, spectrum)
    # Quantiles, since bits of objects lie outside their rectangles, and belt inside.
    most = float(np.quantile(departure[examples.classes == background], 0.9))
    others = np.setdiff1d(examples.classes, [background])
    usual = min(np.quantile(departure[examples.classes == kind], 0.75) for kind in others)
    if usual > CLEAR_OF_BELT**2 * most:
        return Belt(background, spectrum, most)
    return Belt(background)


def mislabelled(examples: Examples, belt: Belt) -> Flags:
    """(n,) the pixels that are not of their object, such as the belt in a rectangle's corners."""
    objects = np.unique(examples.regions, return_inverse=True)[1]
    stray = strays_among(examples)
    stray &= (np.bincount(objects, stray) < np.bincount(objects) / 2)[objects]
    if belt.spectrum is not None:
        departure = _departures(examples.spectra, belt.spectrum)
        order = np.lexsort((departure, objects))
        sizes = np.bincount(objects)
        high = departure[order][np.cumsum(sizes) - 1 - sizes // 10][objects]
        rim = (departure < RIM_DEPARTURE * high) | (departure < CLEAR_OF_BELT * belt.departure)
        stray |= rim & (high > CLEAR_OF_BELT**2 * belt.departure) & (examples.classes != belt.kind)
    return stray


def train(examples: Examples, count: int, belt: Belt, max_unknown: float) -> Trained:
    """Of count classes, which all have examples. A region is an object."""
    folds = _folds_by_object(examples)
    few = _thinned(examples.classes, CHOOSING_PIXELS // count)
    shaped = (examples.classes != belt.kind) | (belt.spectrum is None)
    recipe = _choose(examples.where(few & shaped), folds[few & shaped], count, belt)
    whole = fit(examples, count, belt, recipe)
    turns = [folds == fold for fold in np.unique(folds[folds >= 0])]
    fits = [fit(examples.where(~held), count, belt, recipe) for held in turns]
    trials = [(each, held & shaped) for each, held in zip(fits, turns, strict=True)]
    if not any(held.any() for _, held in trials):
        trials = [(whole, shaped)]
    limits = _limits(examples, trials, belt, max_unknown)
    left_out = np.full(len(folds), -1)
    for each, held in zip(fits, turns, strict=True):
        left_out[held] = each.limited(limits).classify(examples.spectra[held])
    as_foreign = np.full(len(folds), -1)
    products = np.setdiff1d(np.arange(count), [belt.kind])
    for turn in range(min(len(products), FOREIGN_ROUNDS) if len(products) > 1 else 0):
        held = np.isin(examples.classes, products[turn::FOREIGN_ROUNDS])
        without = fit(examples.where(few & ~held), count, belt, recipe).limited(limits)
        as_foreign[held] = without.classify(examples.spectra[held])
    return Trained(whole.limited(limits), recipe, left_out, as_foreign)


def _departures(spectra: Doubles, belt: Doubles) -> Doubles:
    """(n,) from the belt, less the noise that second differences show."""
    pixels = describe(spectra, None, level_axes(len(belt), belt))
    rough = np.diff(pixels.shapes, 2, axis=1)
    noise = np.median(np.abs(rough), axis=1) ** 2 * 1.48**2 / 6 * len(belt)
    # A little noise stays on the few axes that the classifier will have.
    return pixels.departure - pixels.contrast * np.minimum(noise, max(1 - 16 / len(belt), 0))


def _folds_by_object(examples: Examples) -> Indices:
    """(n,) A class with one object is halved, and one with a single pixel is in no fold."""
    folds, start = np.full(len(examples.classes), -1), 0
    for kind in np.unique(examples.classes):
        own = examples.classes == kind
        ranks = np.unique(examples.regions[own], return_inverse=True)[1]
        if not ranks.any():
            ranks = 2 * np.arange(len(ranks)) // len(ranks)
        if ranks.any():
            folds[own] = (start + ranks) % FOLDS
            start += ranks.max() + 1
    return folds


def _halves_of_objects(examples: Examples) -> Indices:
    """(n,) 0 in the first half of each object, and 1 in the second."""
    objects = np.unique(examples.regions, return_inverse=True)[1]
    sizes = np.bincount(objects)
    places = np.argsort(np.argsort(objects, kind="stable")) - (np.cumsum(sizes) - sizes)[objects]
    return np.where(sizes[objects] > 1, 2 * places // sizes[objects], -1)


def _thinned(classes: Indices, most: int) -> Flags:
    """(n,) up to so many examples of each class, evenly spaced."""
    chosen = np.zeros(len(classes), bool)
    for kind in np.unique(classes):
        rows = np.flatnonzero(classes == kind)
        chosen[rows[np.linspace(0, len(rows) - 1, most).astype(int)]] = True
    return chosen


def _choose(examples: Examples, folds: Indices, count: int, belt: Belt) -> Recipe:
    """The simplest recipe that no other clearly beats, under light that varies.

    Where classes have few objects, these cannot tell recipes apart. Each recipe is then also tried
    on the objects' halves, and the two accuracies count alike.
    """
    kinds = np.unique(examples.classes)
    if len(kinds) < 2:
        return Recipe(SHRINKAGES[0])
    shade = np.exp(np.random.default_rng(0).normal(0, SHADE, (len(folds), 1)))
    objects = [len(np.unique(examples.regions[examples.classes == x])) for x in kinds]
    splits = [folds, _halves_of_objects(examples)] if np.median(objects) < FEW_OBJECTS else [folds]
    splits = [split for split in splits if split.max() > 0]

    def accuracy(recipe: Recipe) -> float:
        shares = []
        for split in splits:
            right = np.zeros(len(split))
            for held in (split == fold for fold in np.unique(split[split >= 0])):
                trial = fit(examples.where(~held), count, belt, recipe)
                scores = trial.scores(
                    trial.draft.describe(examples.spectra[held] * shade[held]).inputs
                )
                right[held] = scores.argmax(axis=1) == examples.classes[held]
            tried = np.unique(examples.classes[split >= 0])
            shares.append(
                np.mean([right[(split >= 0) & (examples.classes == x)].mean() for x in tried])
            )
        return float(np.mean(shares)) if shares else 1.0

    best, best_accuracy = Recipe(SHRINKAGES[0]), -1.0
    for recipe in map(Recipe, SHRINKAGES):
        if best_accuracy < 1 and (found := accuracy(recipe)) > best_accuracy:
            best, best_accuracy = recipe, found
    # Where shapes tell nothing, the shrinkage was chosen by luck, so brightness also gets the most.
    additions: list[dict[str, Any]] = [
        {"brightness": True},
        {"brightness": True, "shrinkage": SHRINKAGES[0]},
        {"network": True},
    ]
    for addition in additions:
        recipe = best._replace(**addition)
        needed = best_accuracy + WORTHWHILE
        if needed < 1 and recipe != best and (found := accuracy(recipe)) >= needed:
            best, best_accuracy = recipe, found
    return best


def _limits(
    examples: Examples, trials: list[tuple[Fit, Flags]], belt: Belt, max_unknown: float
) -> Limits:
    """From the pixels that each fit did not see."""
    parts = []
    for each, held in trials:
        pixels = each.draft.describe(examples.spectra[held])
        scores = each.scores(pixels.inputs)
        distances = each.distances(pixels, scores.argmax(axis=1))
        residuals = each.residuals(examples.spectra[held], pixels, scores.argmax(axis=1))
        parts.append((np.flatnonzero(held), scores, distances, residuals))
    rows, scores, distances, residuals = map(np.concatenate, zip(*parts, strict=True))
    # Discriminants are too sure of themselves: scale the scores to the best log-likelihood.
    factors = np.geomspace(1, 1e-3, 19)
    truth = np.arange(len(rows)), examples.classes[rows]
    sharpness = max(factors, key=lambda x: log_softmax(x * scores, axis=1)[truth].mean())
    limits = np.full((2, scores.shape[1]), ENDLESS)
    if max_unknown:
        named, objects = scores.argmax(axis=1), examples.regions[rows]
        limits[0] = _upper_limits(distances, named, objects, max_unknown, len(limits[0]))
        limits[0] = np.maximum(limits[0], chdtri(trials[0][0].draft.centres.shape[1], max_unknown))
        limits[1] = _upper_limits(residuals, named, objects, max_unknown, len(limits[0]))
        limits[1] *= RESIDUAL_MARGIN
        if belt.kind >= 0:
            limits[:, belt.kind] *= BELT_MARGIN
    generosity = USUAL_PRICE / max(max_unknown, USUAL_PRICE)
    return Limits(limits[0], limits[1], generosity, float(sharpness))


def _upper_limits(
    values: Doubles, classes: Indices, objects: Indices, share: float, count: int
) -> Doubles:
    """(count,) by class, what at most this share of the pixels of new objects will exceed.

    A quantile cannot see beyond the objects that it was given. So the limit is also at least
    Student's prediction bound for the logarithms, with as many observations as there are objects.
    """
    logarithms = np.log(values)
    seen = max(len(np.unique(objects)), 3)
    deviations = stdtrit(seen - 1, 1 - share) * np.sqrt(1 + 1 / seen)
    bound = min(logarithms.mean() + deviations * logarithms.std(), np.log(ENDLESS) / 2)
    limits = np.full(count, np.exp(bound))
    for kind in np.unique(classes):
        limits[kind] = max(
            limits[kind], np.quantile(values[classes == kind], 1 - share, method="higher")
        )
    return limits
