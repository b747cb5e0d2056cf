"""From extracted pixels, which are a scene's extremes, to the typical spectra of its materials."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpu_stages.arrays import Doubles, Flags, Indices
from gpu_stages.core.blocked_scene import BlockedScene
from gpu_stages.core.solver import Solver
from gpu_stages.errors import RankError
from gpu_stages.extractors.extract import extract
from gpu_stages.extractors.protocol import Found
from gpu_stages.inspection.sampling import even_sample, gather, spread, surroundings, unmix_points
from gpu_stages.refinement.hot_pixels import HotPixels, without
from gpu_stages.refinement.pure_means import Cloud, Endmembers, completed
from gpu_stages.settings import Settings

POOL_PIXELS = 10_240
# All but the last steps are taken on part of the pool: as much as the budget over p allows.
SEARCH_PIXELS = 1024, 3072
SEARCH_BUDGET = 24_576
SOLVER_PIXELS = 1024
RADIUS = 3  # a rare material is in no sample, but it is beside its extracted pixel
TRIALS = 2, 8  # of newcomers; in between, as many as this budget over p allows
TRIAL_BUDGET = 64
EXTRA_AXES = 12  # room for the materials that have no endmember yet
NOISE_MARGIN = 1.2  # on the largest eigenvalue that white noise is expected to reach
# Summing to one may cost three pixels in four this factor in RMSE, or this share of their values.
SUM_TO_ONE_COST = 1.05
NEGLIGIBLE_RMSE = 2e-4
EVEN_LIGHT = 0.07  # or their free abundances may sum to within this of one


class Pool(NamedTuple):
    """An even sample of the scene, and the surroundings of the extracted pixels."""

    pixels: Indices  # (n,)
    spectra: Doubles  # (n, bands) over all the bands
    nearby: Flags  # (n,) which are surroundings
    share: float  # of the rest of the scene that is in the sample

    def cloud(self, points: Doubles, size: int, variability: float) -> Cloud:
        """Of its pixels as points (n, k): the surroundings, and about so many of the sample."""
        nearby = int(self.nearby.sum())
        sampled = len(points) - nearby
        rows = np.concatenate([np.arange(nearby), nearby + spread(sampled, size)])
        weights = np.where(self.nearby[rows], self.share, max(sampled / size, 1))
        return Cloud(self.pixels[rows], points[rows], weights, variability)


class SoundExtraction(NamedTuple):
    found: Found  # among the pixels that are not hot, if those were enough
    first: Indices  # (p,) ascending: what was extracted among all the pixels
    rejected: Indices  # the hot ones of those
    hot: Indices  # all the scene's hot pixels, if any was extracted
    judge: HotPixels


def sound_extraction(scene: BlockedScene, found: Found, settings: Settings) -> SoundExtraction:
    """If any of the extracted pixels is hot, as many are extracted from a scene without those."""
    judge, first = HotPixels(scene, len(found.pixels)), np.sort(found.pixels)
    rejected, hot = judge.among(first), first[:0]
    if len(rejected):
        hot = judge.everywhere()
        with suppress(RankError):  # then they are all that some material has
            rest = without(scene, hot)
            found = extract(rest, rest.moments(), replace(settings, endmembers=len(first)))
    return SoundExtraction(found, first, rejected, hot, judge)


def refine(scene: BlockedScene, extraction: SoundExtraction) -> Found:
    """The pixels that the endmembers grew from, and their spectra."""
    found, first, rejected, hot, judge = extraction
    pixels, used = np.sort(found.pixels), scene.cleaning.bands
    pool = _pool_of(scene, pixels, judge, hot)
    values = pool.spectra.compress(used, axis=1)
    axes, signals, variability = subspace(values, len(pixels))
    # Where the rest of the scene has too few materials, a lone pixel is taken for the missing one.
    lacking = signals < len(pixels) and len(rejected)
    if lacking and judge.plausible(scene.spectra(rejected)[:, used]).all():
        return Found(first)
    signals = max(signals, len(pixels))
    extracted = pool.spectra[np.argmax(pool.pixels == pixels[:, None], axis=1)]
    try:
        grown_from, spectra = pixels, extracted.copy()
        if variability:
            leading = axes[:, : len(pixels) + EXTRA_AXES]
            start = Endmembers(pixels, extracted[:, used] @ leading)
            purified = _purified(pool, values @ leading, start, variability)
            grown_from, spectra = purified or (grown_from, spectra)
        spectra[:, used] = spectra[:, used] @ axes[:, :signals] @ axes[:, :signals].T
        Solver.of(spectra[:, used])
    except RankError:  # more endmembers than materials: their means need not be independent
        return Found(pixels, extracted)
    return Found(grown_from, spectra)


def suited_solver(scene: BlockedScene, spectra: Doubles) -> str:
    """fcls where abundances that sum to one fit the scene, scaled where its brightness varies."""
    used = scene.cleaning.bands
    return solver_for(even_sample(scene, SOLVER_PIXELS)[0].spectra[:, used], spectra[:, used])


def solver_for(points: Doubles, spectra: Doubles) -> str:
    """The same from an even sample (n, bands) of the scene."""
    if not len(points):
        return "scaled"
    scale = np.sqrt(np.mean(spectra**2))
    abundances, free = unmix_points(points / scale, spectra / scale, "nnls")
    if np.mean(np.abs(abundances.sum(axis=1) - 1) <= EVEN_LIGHT) >= 0.75:
        return "fcls"
    bound = unmix_points(points / scale, spectra / scale, "fcls")[1]
    costless = bound <= SUM_TO_ONE_COST * free + NEGLIGIBLE_RMSE
    return "fcls" if costless.mean() >= 0.75 else "scaled"


def _pool_of(scene: BlockedScene, pixels: Indices, judge: HotPixels, hot: Indices) -> Pool:
    """It has the extracted pixels, and no other that is known or turns out to be hot."""
    near = gather(scene, surroundings(scene, pixels, RADIUS))
    sample, share = even_sample(scene, POOL_PIXELS)
    numbers = np.concatenate([near.pixels, sample.pixels])
    spectra = np.concatenate([near.spectra, sample.spectra])
    nearby = np.arange(len(numbers)) < len(near.pixels)
    suspects = np.unique(numbers[judge.suspects(spectra.compress(scene.cleaning.bands, axis=1))])
    unwanted = np.setdiff1d(np.union1d(hot, judge.among(suspects)), pixels)
    kept = ~np.isin(numbers, unwanted) & (nearby | ~np.isin(numbers, near.pixels))
    return Pool(numbers[kept], spectra[kept], nearby[kept], share)


def subspace(values: Doubles, count: int) -> tuple[Doubles, int, float]:
    """The axes of pixels (n, bands) as columns, how many hold signal, and the Cloud's variability.

    Under the linear model only count eigenvalues stand above those of noise. The next one measures
    how much real materials vary.
    """
    powers, axes = np.linalg.eigh(values.T @ values)
    return axes[:, ::-1], *variability_of(np.maximum(powers[::-1], 0), len(values), count)


def variability_of(powers: Doubles, size: int, count: int) -> tuple[int, float]:
    """The last two of those, from the descending eigenvalues (bands,) of so many pixels."""
    bands, powers = len(powers), powers[:size]
    if len(powers) < count + 3:  # too few are left to tell noise by
        return bands, 0.0
    noise = NOISE_MARGIN * (1 + np.sqrt(bands / size)) ** 2 * np.median(powers[count + 1 :])
    excess = max(powers[count] - noise, 0)
    return int((powers > noise).sum()), float(np.sqrt(excess / powers.sum()))


def _purified(
    pool: Pool, points: Doubles, extracted: Endmembers, variability: float
) -> tuple[Indices, Doubles] | None:
    count = len(extracted.pixels)
    search = pool.cloud(points, int(np.clip(SEARCH_BUDGET // count, *SEARCH_PIXELS)), variability)
    found = completed(search.refining(extracted, int(np.clip(TRIAL_BUDGET // count, *TRIALS))))
    if found is None:
        return None
    whole = pool.cloud(points, len(points), variability)
    members = whole.members(whole.settle(found, 1).points)
    # Members alone are summed, as any other pixel may hold NaN in a dropped band.
    with np.errstate(invalid="ignore", over="ignore"):
        spectra = np.array([row[row > 0] @ pool.spectra[row > 0] for row in members])
    return found.pixels, spectra
