"""The pixel purity index (Boardman; Plaza, Plaza and Sánchez 2009)."""

from typing import ClassVar

import numpy as np

from gpu_stages.arrays import Affine, Doubles, Floats, Indices
from gpu_stages.core.backend import Backend
from gpu_stages.core.block import Block
from gpu_stages.core.blocked_scene import BlockedScene
from gpu_stages.core.cleaning import CleaningRule, random_directions
from gpu_stages.errors import UnmixingError
from gpu_stages.extractors.greedy_choice import CANDIDATES, best_distinct
from gpu_stages.extractors.outermost import points_of
from gpu_stages.extractors.protocol import Extractor, Found, LivePool, WholeScene
from gpu_stages.stages.protocol import Output

PROJECTIONS_AT_A_TIME = 500_000
PROBING_SKEWERS = 64  # whose extremes every line may replace
TALLYING_SKEWERS = 256  # which rank the pool


class Ppi(Extractor):
    outputs: ClassVar[tuple[Output, ...]] = (Output("purity"),)
    _records: Affine | None = None  # to projections, as shares of each skewer's extreme so far

    def final(self, whole: WholeScene) -> Found:
        count, seed = self.settings.skewer_count, self.settings.random_seed
        skewers = skewers_for(whole.reduction, whole.scene.cleaning, count, seed)
        scores = purity(whole.scene, whole.reduction, skewers)
        return self._best_scoring(whole, scores, "more --skewers")

    def from_pool(self, pool: LivePool) -> Found:
        points, seed = pool.reduction(pool.spectra), self.settings.random_seed
        skewers = skewers_for(pool.reduction, pool.cleaning, TALLYING_SKEWERS, seed)
        probing = skewers[:, :PROBING_SKEWERS]
        scaled = probing / np.abs(points @ probing).max(axis=0)
        self._records = Affine(scaled, np.zeros(PROBING_SKEWERS))
        return Found(np.array(best_distinct(pool.spectra, tally(points, skewers), pool.count)))

    def probe(self, reduction: Affine, endmembers: Doubles) -> Affine:
        if self._records is None:
            return super().probe(reduction, endmembers)
        return reduction.then(self._records)

    def _best_scoring(self, whole: WholeScene, scores: Floats, remedy: str) -> Found:
        count, scoring = whole.count, np.flatnonzero(scores > 0)
        pixels = np.sort(scoring[np.argsort(-scores[scoring], kind="stable")[: CANDIDATES * count]])
        chosen = (
            best_distinct(whole.scene.pixels(pixels), scores[pixels], count) if len(pixels) else []
        )
        if len(chosen) < count:
            raise UnmixingError(
                f"{self.settings.extract} scored only {len(chosen)} independent pixels, too few "
                f"for {count} endmembers: try fewer, {remedy} or another --extract"
            )
        return Found(pixels[chosen], images={self.outputs[0].name: scores})


def skewers_for(reduction: Affine, cleaning: CleaningRule, count: int, seed: int) -> Doubles:
    """(k, count) unit vectors, uniform in the reduction's whitened coordinates.

    Drawn over the bands and then projected, they do not depend on how the axes happen to turn.
    """
    axes = reduction.matrix / np.linalg.norm(reduction.matrix, axis=0)
    skewers = axes.T @ random_directions(cleaning, count, seed)
    return skewers / np.linalg.norm(skewers, axis=0)


def tally(points: Doubles, skewers: Doubles) -> Indices:
    """(n,) how often each point (n, k) is an extreme of a skewer; ties go to the first."""
    counts = np.zeros(len(points), np.int64)
    step = max(1, PROJECTIONS_AT_A_TIME // len(points))
    for start in range(0, skewers.shape[1], step):
        # BLAS may round equal points differently; rounding again makes them tie.
        projections = (skewers[:, start : start + step].T @ points.T).round(9)
        for extremes in projections.argmax(axis=1), projections.argmin(axis=1):
            counts += np.bincount(extremes, minlength=len(points))
    return counts


def purity(scene: BlockedScene, reduction: Affine, skewers: Doubles) -> Floats:
    """(pixels,) every pixel's tally. A float32 sweep finds who scores; float64 decides how much."""
    reach = np.zeros((2, skewers.shape[1]), np.float32)
    holders = np.full(reach.shape, -1)
    for magnitudes, pixels in scene.map(_extremes, reduction, skewers):
        further = magnitudes > reach
        reach[further], holders[further] = magnitudes[further], pixels[further]
    scoring = np.array(sorted(set(holders[holders >= 0].tolist())))
    scores = np.zeros(scene.size, np.float32)
    scores[scoring] = tally(reduction(scene.pixels(scoring)), skewers)
    return scores


def _extremes(
    backend: Backend, block: Block, reduction: Affine, skewers: Doubles
) -> tuple[Floats, Indices]:
    bounds, pixels = backend.skewer_extremes(points_of(backend, block, reduction), skewers)
    return np.abs(bounds), block.first_pixel + pixels
