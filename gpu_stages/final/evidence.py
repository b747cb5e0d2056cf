"""What a sample of a scene says about a fit. Each measure is computed only if a check asks."""

import math
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpu_stages.arrays import Doubles, Indices, Raw
from gpu_stages.core.blocked_scene import BlockedScene
from gpu_stages.core.solver import Solver
from gpu_stages.errors import RankError
from gpu_stages.inspection.sampling import gather, partial_sample, surroundings, unmix_points
from gpu_stages.refinement.hot_pixels import FLAT, JAGGED, HotPixels
from gpu_stages.refinement.pure_means import TRIAL_STEPS, Cloud, Endmembers, sine_apart, sines_apart
from gpu_stages.refinement.refine import EXTRA_AXES, variability_of

SAMPLE_PIXELS, SAMPLE_BLOCKS = 768, 64
MOST_BANDS = 400  # more are averaged in groups
SPARE_BANDS = 3  # beyond p, to tell noise by
ROUNDING = 1e-5  # of the endmembers' values: a smaller misfit means nothing
WHITE = 0.1  # by so much may the roughness of residuals differ from that of white noise
LEAST_VARIABILITY = 1e-3
# A further material stands this far from every mixture of the others. A nearer one must make up for
# it: its saving, times its distance in misfits, is at least the worth.
DISTINCT, NEAREST, LEAST_WORTH = math.sin(math.radians(5.5)), math.sin(math.radians(1)), 0.7
CAUTION = 0.75  # on a further material's distance if that is short, as the sample is small
TRIED_AS_MIXTURES = 3  # the endmembers that lie nearest the span of the others
# An endmember may be a spike if it is so much brighter or rougher than nearly all of the sample,
# or if what the others lack of it is jagged, and so many times the usual residual.
SPIKE_FACTOR, SPIKE_RESIDUALS = 1.5, 8


class Weakest(NamedTuple):
    """The endmember that is nearest to being a mixture of the others."""

    number: int  # from 0
    sine: float  # of the angle to that mixture
    misfits: float  # the same, in units of the angle by which the mixtures miss a pixel


class Evidence:
    """Spectra are over the bands in use, and scaled so that the endmembers' RMS is 1."""

    def __init__(self, scene: BlockedScene, pixels: Indices, solver: Solver) -> None:
        self.scene, self.pixels, self.method = scene, pixels, solver.method
        self._used = np.flatnonzero(scene.cleaning.bands)
        self._group = -(-len(self._used) // max(MOST_BANDS, 4 * len(solver.endmembers)))
        self.scale = np.sqrt(np.mean(solver.endmembers[:, self._used] ** 2))
        self.sampled, spectra = partial_sample(scene, SAMPLE_PIXELS, SAMPLE_BLOCKS)
        self.points = self._narrowed(spectra)  # (n, bands)
        self.endmembers = self._narrowed(solver.endmembers)  # (p, bands)
        self.count, self.bands = self.endmembers.shape
        self.duals = (  # (bands, p)
            solver.unconstrained.matrix[self._used] * self.scale
            if self._group == 1
            else np.linalg.pinv(self.endmembers)
        )
        self.free = self.points @ self.duals  # (n, p) the UCLS abundances
        self.residuals = self.points - self.free @ self.endmembers  # (n, bands) of those
        self.residual_lengths = lengths(self.residuals)
        self.rounding = ROUNDING * self.bands**0.5  # as a length
        self.has_spare_bands = min(self.points.shape) >= self.count + SPARE_BANDS

    def _narrowed(self, spectra: Doubles) -> Doubles:
        values = spectra.take(self._used, axis=1) / self.scale
        if self._group == 1:
            return values
        starts = np.arange(0, len(self._used), self._group)
        return np.add.reduceat(values, starts, axis=1) / self._group

    @cached_property
    def misses(self) -> Doubles:
        """(n,) the length of what the product's solver leaves of each pixel."""
        if self.method == "ucls":
            return self.residual_lengths
        method = "fcls" if self.method == "fcls" else "nnls"
        return unmix_points(self.points, self.endmembers, method)[1] * self.bands**0.5

    @cached_property
    def roughness(self) -> Doubles:
        """(n,) the length of white noise that has each residual's steps from band to band."""
        return lengths(np.diff(self.residuals)) / 2**0.5

    @cached_property
    def usual_residual(self) -> float:
        return max(quantile(self.residual_lengths, 0.5), self.rounding)

    @cached_property
    def leaves_noise(self) -> bool:
        """Whether what the endmembers leave unexplained is white, as in a linear scene."""
        power = np.mean(self.residual_lengths**2)
        if not self.has_spare_bands or power <= self.rounding**2:
            return self.has_spare_bands
        # Endmembers are smooth, so they take the smooth part of noise away.
        most = (1 + WHITE) * self.bands / (self.bands - self.count)
        return bool(1 - WHITE < np.mean(self.roughness**2) / power < most)

    @cached_property
    def noise(self) -> Doubles:
        """(bands,) each band's deviation, if the scene is linear."""
        return np.hypot(lengths(self.residuals.T) / len(self.points) ** 0.5, ROUNDING)

    @cached_property
    def signals(self) -> int:
        """The sample's dimensions above noise."""
        whitened = self.points / self.noise
        powers = np.maximum(np.linalg.eigvalsh(whitened.T @ whitened)[::-1], 0)
        return variability_of(powers, len(whitened), self.count)[0]

    @cached_property
    def least_residual(self) -> float:
        """The RMS length of what the sample's own p best axes leave."""
        powers = np.linalg.eigvalsh(self.points.T @ self.points)[: -self.count]
        return float(np.sqrt(max(powers.sum(), 0) / len(self.points)))

    @cached_property
    def spikes(self) -> Indices:
        """The endmembers that are hot pixels. The full test reads much more, so it comes last."""
        own, sample = self.endmembers, self.points[::4]
        suspect = own.std(axis=1) < FLAT * np.abs(own).mean(axis=1)
        for order in 0, 1:
            ours, theirs = (lengths(np.diff(x, order)) for x in (own, sample))
            suspect |= ours > SPIKE_FACTOR * quantile(theirs, 0.95)
        inverse = lengths(self.duals.T)  # 1 over the length of what the others lack of each
        jagged = lengths(np.diff(self.duals.T)) ** 2 > JAGGED * inverse**2
        suspect |= jagged & (SPIKE_RESIDUALS * self.usual_residual * inverse < 1)
        suspect &= (self.free > 0.5).mean(axis=0) < 0.1
        if not suspect.any() or not len(lone := self._lone(np.flatnonzero(suspect))):
            return self.pixels[:0]
        judge = HotPixels(self.scene, self.count)
        hot = judge.among(np.sort(self.pixels[lone]))
        if len(hot):  # a lone pixel with a smooth spectrum may be a small object
            hot = hot[~judge.plausible(self.scene.spectra(hot)[:, self._used])]
        return np.flatnonzero((self.pixels[:, None] == hot).any(axis=1))

    def _lone(self, endmembers: Indices) -> Indices:
        """Those of which at most four pixels at and around the endmembers' hold much."""
        near = gather(self.scene, surroundings(self.scene, self.pixels[endmembers], 1)).spectra
        holders = (self._narrowed(near) @ self.duals[:, endmembers] > 0.5).sum(axis=0)
        return endmembers[holders <= 4]

    @cached_property
    def refined(self) -> tuple[Cloud, Endmembers] | None:
        """Where more than noise is left: the sample as a cloud, and the means of pure pixels."""
        if self.leaves_noise or not self.has_spare_bands:
            return None
        powers, axes = np.linalg.eigh(self.points.T @ self.points)
        variability = variability_of(np.maximum(powers[::-1], 0), len(self.points), self.count)[1]
        # A rare material is in no sample, so the endmembers are points too, and add their axes.
        spanning = np.vstack([self.endmembers, axes.T[::-1][: self.count + EXTRA_AXES]])
        points = np.vstack([self.endmembers, self.points]) @ np.linalg.qr(spanning.T)[0]
        numbers = np.arange(len(points))
        cloud = Cloud(numbers, points, np.ones(len(points)), max(variability, LEAST_VARIABILITY))
        with suppress(RankError):
            start = Endmembers(numbers[: self.count], points[: self.count])
            return cloud, cloud.settle(start, TRIAL_STEPS)
        return None

    @cached_property
    def sines_to_means(self) -> Doubles:
        """(p,) from each endmember to the mean of the pixels that are nearly pure in it."""
        if not self.refined:
            return np.zeros(self.count)
        cloud, means = self.refined
        return sines(cloud.points[: self.count], means.points).diagonal()

    def weakest(self, within: float) -> Weakest | None:
        """None if each lies more than so many misfits from the others' span."""
        points, misfits = self.endmembers, self.usual_residual / lengths(self.endmembers)
        if self.refined:
            cloud, means = self.refined
            points, misfits = means.points, np.full(self.count, cloud.misfit(means.points))
        misfits, directions = np.maximum(misfits, ROUNDING), points / lengths(points)[:, None]
        from_span = np.abs(np.linalg.inv(directions @ directions.T).diagonal()) ** -0.5 / misfits
        tried = [i for i in np.argsort(from_span)[:TRIED_AS_MIXTURES] if from_span[i] < within]
        apart = {int(i): sine_apart(directions, i) for i in tried}
        found = (Weakest(i, sine, sine / misfits[i]) for i, sine in apart.items())
        return min(found, key=lambda x: x.misfits, default=None)

    def saving_of(self, index: int) -> float:
        """The share of the misfit that an endmember saves, where more than noise is left."""
        assert self.refined
        cloud, means = self.refined
        rest = cloud.settle(means.less(index), TRIAL_STEPS)
        return 1 - cloud.misfit(means.points) / max(cloud.misfit(rest.points), ROUNDING)

    @cached_property
    def further_saving(self) -> float:
        """The share of the misfit that an endmember for a further material would save, or 0."""
        if not self.refined:
            return 0.0
        (cloud, found), best = self.refined, 0.0
        with suppress(RankError):
            for _ in range(2):  # a small material may come before a widespread one
                fewer, found = found, cloud.settle(cloud.with_newcomer(found), TRIAL_STEPS)
                apart = sines_apart(found.points)
                # Endmembers that were near each other before are no fault of the newcomer.
                nearer = apart[:-1] < sines_apart(fewer.points) / 2
                least = apart[np.append(nearer, True)].min()
                misfit = cloud.misfit(found.points)
                saving = 1 - misfit / cloud.misfit(fewer.points)
                near = CAUTION * least
                if least < DISTINCT and (near < NEAREST or saving * near < LEAST_WORTH * misfit):
                    break
                best = max(best, saving)
        return best


def lengths(rows: Raw) -> Doubles:
    return np.sqrt(np.einsum("nb,nb->n", rows, rows))


def sines(first: Doubles, second: Doubles) -> Doubles:
    """(n, m) of the angles between rows; 1 beyond a right angle."""
    cosines = first @ second.T / np.outer(lengths(first), lengths(second))
    return np.sqrt(1 - np.clip(cosines, 0, 1) ** 2)


def quantile(values: Doubles, share: float) -> float:
    """NumPy's own imports numpy.ma, which takes longer than all the checks."""
    return float(np.sort(values)[int(share * (len(values) - 1))])
