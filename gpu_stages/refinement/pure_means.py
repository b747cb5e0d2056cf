"""Moving endmembers from the rim of a cloud of pixels to the heart of each material's pure ones.

All is done on directions, so that shade and slope do not count as impurity.
"""

from collections.abc import Generator
from contextlib import suppress
from typing import NamedTuple, TypeVar

import numpy as np

from gpu_stages.arrays import Doubles, Indices
from gpu_stages.errors import RankError
from gpu_stages.inspection.sampling import spread, unmix_points

WIDEST = 0.25  # a pixel with a larger share of other materials is never taken for pure
WIDTH_IN_SIGMAS = 8
STRANGER_MISSES = 2  # a pixel that fits this much worse than its fellows counts half
SETTLING_STEPS = 6
TRIAL_STEPS = 3
DIRECTIONS_TRIED = 96
NEWCOMER_QUANTILE = 0.99  # far out in its direction, yet no outlier
# An exchange must cut the misfit by this share. It takes more to drop a distinct material, which
# the others miss by so many misfits, and most to drop it for a mere variant of another.
LEAST_GAIN = 0.04
DISTINCT_MISFITS = 5
VARIANT_AND_NEW_MISFITS = 2, 3
VARIANT_AND_NEW_GAINS = 0.21, 0.05
# Endmembers have only been diluted if they moved towards each other by so many times the rest of
# their move, and the pixels scatter by few radians. In even light, as in a laboratory, it is enough
# that they moved by many scatters.
INWARD_RATIO = 2
SLIGHT_SCATTER = 0.005
INWARD_SCATTERS = 8
EVEN_SUM = 0.04  # within which half of the pixels' abundances sum to one
MOST_CURVED_AXES = 6  # as the terms of a quadratic grow with their square

T = TypeVar("T")
# Work that pauses after each pass over a cloud, so that a live line need not wait for all of it.
Steps = Generator[None, None, T]


def completed(steps: Steps[T]) -> T:
    while True:
        try:
            next(steps)
        except StopIteration as end:
            return end.value


class Endmembers(NamedTuple):
    pixels: Indices  # (p,) the pixels that they grew from
    points: Doubles  # (p, k)

    def less(self, index: int) -> "Endmembers":
        return Endmembers(np.delete(self.pixels, index), np.delete(self.points, index, axis=0))


class Cloud:
    """Pixels (n,) as points (n, k), each standing for so many (n,) of the scene's.

    variability is how far, in radians along one axis, pixels stray from any mixture of p spectra,
    noise aside.
    """

    def __init__(
        self, pixels: Indices, points: Doubles, weights: Doubles, variability: float
    ) -> None:
        self.points = points
        self._pixels = pixels
        self._variability = variability
        self._directions = _unit(points)
        # A dark pixel's direction is mostly noise, yet dark materials must count in the misfit.
        lengths = np.linalg.norm(points, axis=1)
        self._say_in_mean = weights * lengths
        self._say_in_misfit = weights * np.sqrt(lengths)

    def refining(self, extracted: Endmembers, trials: int) -> Steps[Endmembers | None]:
        """The typical spectra of the materials, or None if the extracted pixels are better.

        So many newcomers are tried in the places of outliers and duplicates.
        """
        found = yield from self.settling(extracted, SETTLING_STEPS)
        if self._is_diluted(extracted.points, found.points):
            return None
        yield
        with suppress(RankError):  # the pixels have no room for one more endmember
            found = yield from self._exchanging(found, trials)
        return found

    def members(self, points: Doubles) -> Doubles:
        """(p, n) weights, summing to one, of the nearly pure pixels of each endmember (p, k)."""
        directions = _unit(points)
        abundances, rmse = unmix_points(self._directions, directions, "nnls")
        shares = abundances.T / np.maximum(abundances.sum(axis=1, dtype=float), 1e-30)
        # How far variability alone moves each share: where it does not, a mixed pixel is just that.
        sigmas = self._variability * np.linalg.norm(np.linalg.pinv(directions), axis=0)
        widths = np.clip(WIDTH_IN_SIGMAS * sigmas, 1e-4, WIDEST)[:, None]
        shortfall = shares.max(axis=1, keepdims=True) - shares
        weights = np.maximum(1 - shortfall / widths, 0) * self._say_in_mean
        # A material without an endmember may look pure in another, but it fits far worse.
        misses = np.hypot(rmse * np.sqrt(points.shape[1]), self._variability)
        usual = np.exp(_normalised(weights) @ np.log(misses))[:, None]
        return _normalised(weights / (1 + np.square((misses / usual / STRANGER_MISSES) ** 2)))

    def settle(self, endmembers: Endmembers, steps: int) -> Endmembers:
        return completed(self.settling(endmembers, steps))

    def settling(self, endmembers: Endmembers, steps: int) -> Steps[Endmembers]:
        points = endmembers.points
        for _ in range(steps):
            points = self.members(points) @ self.points
            yield
        return Endmembers(endmembers.pixels, points)

    def with_newcomer(self, endmembers: Endmembers) -> Endmembers:
        """The endmembers, and a pixel from the direction in which most is left unexplained."""
        residuals = self._unmixed(endmembers.points)[1]
        mass = np.cumsum(self._say_in_misfit * np.vecdot(residuals, residuals))
        tried = np.searchsorted(mass, spread(2**20, DIRECTIONS_TRIED) / 2**20 * mass[-1])
        along = np.maximum(residuals @ _unit(residuals[tried]).T, 0)
        order = np.argsort(along[:, (self._say_in_misfit @ along**2).argmax()], kind="stable")
        order = order[~np.isin(self._pixels[order], endmembers.pixels)]
        say = np.cumsum(self._say_in_misfit[order])
        row = order[np.searchsorted(say, NEWCOMER_QUANTILE * say[-1])]
        pixels = np.append(endmembers.pixels, self._pixels[row])
        return Endmembers(pixels, np.vstack([endmembers.points, self.points[row]]))

    def misfit(self, points: Doubles) -> float:
        """The mean sine of the angle from a pixel to the nearest mixture."""
        sines = np.linalg.norm(self._unmixed(points)[1], axis=1)
        return float(np.average(sines, weights=self._say_in_misfit))

    def _is_diluted(self, extracted: Doubles, means: Doubles) -> bool:
        """Whether the means are only mixtures of the extracted pixels, as where few are pure."""
        corners = _unit(extracted)
        mixtures = unmix_points(_unit(means), corners, "nnls")[0] @ corners
        inward = np.linalg.norm(mixtures - corners)
        if inward < INWARD_RATIO * np.linalg.norm(_unit(means) - mixtures):
            return False
        scatter = self._scatter(len(means))
        scale = np.abs(extracted).max()
        sums = unmix_points(self.points / scale, extracted / scale, "nnls")[0].sum(axis=1)
        is_even = np.mean(np.abs(sums - 1) < EVEN_SUM) > 0.5
        is_far = inward > INWARD_SCATTERS * scatter * np.sqrt(len(means))
        return bool(scatter < SLIGHT_SCATTER or (is_even and is_far))

    def _scatter(self, count: int) -> float:
        """The variability, less what is a curve in the mixing of count materials, as of powders."""
        rotated = self.points @ np.linalg.eigh(self.points.T @ self.points)[1][:, ::-1]
        rotated /= np.sqrt(np.mean(np.vecdot(rotated, rotated)))
        mixing = _unit((rotated[:, :count] - rotated[:, :count].mean(axis=0)).T).T
        first, second = np.triu_indices(min(count, MOST_CURVED_AXES))
        products = mixing[:, first] * mixing[:, second]
        terms = np.column_stack([np.ones(len(mixing)), mixing, products])
        left = rotated - terms @ np.linalg.lstsq(terms, rotated)[0]
        return float(np.sqrt(abs(np.linalg.eigvalsh(left.T @ left)[-1]) / len(left)))

    def _exchanging(self, endmembers: Endmembers, trials: int) -> Steps[Endmembers]:
        refused = None
        for _ in range(trials):
            # After a refusal, look past that newcomer for one in another direction.
            more = self.with_newcomer(refused or endmembers)
            yield
            more = yield from self.settling(more.less(-2) if refused else more, TRIAL_STEPS)
            misfit = self.misfit(endmembers.points)
            yield
            index, gain = self._least_useful(more.points, misfit)
            yield
            trial = yield from self.settling(more.less(index), TRIAL_STEPS)
            if self.misfit(trial.points) * (1 + gain) < misfit:
                endmembers = trial
                refused = None
            elif refused:
                break
            else:
                refused = more
        return endmembers

    def _least_useful(self, points: Doubles, misfit: float) -> tuple[int, float]:
        """The endmember that the last one best replaces, and the gain that this must bring."""
        apart = sines_apart(points)
        further = np.interp(apart[-1] / misfit, VARIANT_AND_NEW_MISFITS, VARIANT_AND_NEW_GAINS)
        gains = LEAST_GAIN + further * np.minimum(apart / misfit / DISTINCT_MISFITS, 1)
        # Without an endmember, a pixel is missed by at most its abundance times that distance.
        abundances, residuals = self._unmixed(points)
        misses = np.hypot(np.linalg.norm(residuals, axis=1, keepdims=True), abundances * apart)
        index = int((self._say_in_misfit @ misses * (1 + gains))[:-1].argmin())
        return index, gains[index]

    def _unmixed(self, points: Doubles) -> tuple[Doubles, Doubles]:
        """The pixels' NNLS abundances (n, p) and residuals (n, k), as directions."""
        directions = _unit(points)
        abundances = unmix_points(self._directions, directions, "nnls")[0].astype(float)
        return abundances, self._directions - abundances @ directions


def sine_apart(directions: Doubles, index: int) -> float:
    """The sine of the angle from one direction to the nearest mixture of the others."""
    own = directions[index, None]
    others = np.delete(directions, index, axis=0)
    return float(np.linalg.norm(own - unmix_points(own, others, "nnls")[0] @ others))


def sines_apart(points: Doubles) -> Doubles:
    """(p,) the same for each of points (p, k)."""
    directions = _unit(points)
    return np.array([sine_apart(directions, index) for index in range(len(points))])


def _normalised(weights: Doubles) -> Doubles:
    return weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)


def _unit(points: Doubles) -> Doubles:
    return points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1e-300)
