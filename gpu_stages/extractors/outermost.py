"""Finding the outermost pixels of a scene: a float32 sweep, then a float64 ruling.

The sweep only has to keep every pixel that might be among them. Which ones are is decided from the
raw values in float64, so the answer is the same on every back end.
"""

from collections.abc import Iterable
from functools import partial
from typing import NamedTuple

import numpy as np

from gpu_stages.arrays import Affine, Doubles, Floats, Indices, Raw
from gpu_stages.core.backend import Backend, Norm, Points
from gpu_stages.core.block import Block
from gpu_stages.core.blocked_scene import BlockedScene
from gpu_stages.core.stopwatch import spending_on

FLOAT32_ERROR = 1e-6  # of a dot product, relative to the lengths of its factors; generous
SHORTLISTS_HELD = 32  # a campaign has too many blocks to hold one for each


class Candidates(NamedTuple):
    pixels: Indices  # (n,) pixel numbers, ascending
    points: Doubles  # (n, k) their coordinates

    def joined(self, other: "Candidates") -> "Candidates":
        pixels, first = np.unique(np.concatenate([self.pixels, other.pixels]), return_index=True)
        return Candidates(pixels, np.concatenate([self.points, other.points])[first])


class OutermostSearch:
    """Searches a scene in the coordinates that reduction gives its pixels."""

    def __init__(self, scene: BlockedScene, reduction: Affine, pixel_norm: float) -> None:
        self._scene = scene
        self._reduction = reduction
        self._pixel_norm = pixel_norm

    def farthest(self, limit: int) -> Candidates:
        """The up to limit pixels farthest from the origin."""
        size = len(self._reduction.offset)
        return self.outermost(Affine(np.eye(size), np.zeros(size)), "euclidean", limit)

    def outermost(
        self,
        transform: Affine,
        norm: Norm,
        limit: int,
        above: float = 0.0,
        known: Candidates | None = None,
    ) -> Candidates:
        """The up to limit pixels whose images have the largest norms, of those above a bound.

        The known ones are not read again.
        """
        gains = np.linalg.norm(self._reduction.then(transform).matrix, axis=0)
        margin = FLOAT32_ERROR * self._pixel_norm * float(_norms(gains[None], norm)[0])
        arguments = self._reduction, transform, norm, limit, above
        parts = []
        for part in self._scene.map(_shortlist, *arguments, margin):
            parts.append(part)
            if len(parts) > SHORTLISTS_HELD:
                parts = [_merged(parts, limit, above, margin)]
        pixels, _ = _merged(parts, limit, above, margin)
        known = known or Candidates(pixels[:0], np.empty((0, len(self._reduction.offset))))
        _, had, places = np.intersect1d(pixels, known.pixels, True, return_indices=True)
        read = self._scene.run_at(_rule, np.delete(pixels, had), *arguments)
        pixels, points = _stacked([(known.pixels[places], known.points[places]), *read])
        order = np.argsort(pixels, kind="stable")
        best = order[_best(_norms(transform(points), norm)[order], limit, above)]
        return Candidates(pixels[best], points[best])


def points_of(backend: Backend, block: Block, reduction: Affine) -> Points:
    """The block's coordinates, computed once where the block may keep them."""
    project = spending_on("reduction")(partial(backend.project, block, reduction))
    if block.kept is None:
        return (
            block.coordinate_cache.points(block, reduction, project)
            if block.coordinate_cache
            else project()
        )
    if block.kept.get("reduction") is not reduction or block.kept["backend"] is not backend:
        block.kept.update(points=project(), reduction=reduction, backend=backend)
    return block.kept["points"]


def _shortlist(
    backend: Backend,
    block: Block,
    reduction: Affine,
    transform: Affine,
    norm: Norm,
    limit: int,
    above: float,
    margin: float,
) -> tuple[Indices, Floats]:
    rough = backend.norms(points_of(backend, block, reduction), transform, norm)
    pixels = _contenders(rough, limit, above, margin)
    return block.first_pixel + pixels, rough[pixels]


def _rule(
    backend: Backend,
    block: Block,
    pixels: Indices,
    reduction: Affine,
    transform: Affine,
    norm: Norm,
    limit: int,
    above: float,
) -> tuple[Indices, Doubles]:
    points = reduction(block.pixels(pixels))
    if len(pixels) > limit:
        best = _best(_norms(transform(points), norm), limit, above)
        pixels, points = pixels[best], points[best]
    return block.first_pixel + pixels, points


def _contenders(rough: Floats, limit: int, above: float, margin: float) -> Indices:
    least = max(above - margin, 0)
    if np.count_nonzero(rough >= least) > limit:
        least = max(least, np.partition(rough, -limit)[-limit] - 2 * margin)
    return np.flatnonzero(rough >= least)


def _merged(
    shortlists: list[tuple[Indices, Floats]], limit: int, above: float, margin: float
) -> tuple[Indices, Floats]:
    pixels, rough = _stacked(shortlists)
    places = _contenders(rough, limit, above, margin)
    return pixels[places], rough[places]


def _best(scores: Doubles, limit: int, above: float) -> Indices:
    # BLAS may round equal pixels differently; rounding again makes them tie, so the first wins.
    order = np.argsort(-scores.round(9), kind="stable")[:limit]
    return np.sort(order[scores[order] > above])


def _norms(images: Doubles, norm: Norm) -> Doubles:
    return np.abs(images).max(axis=1) if norm == "max" else np.linalg.norm(images, axis=1)


def _stacked(parts: Iterable[tuple[Raw, ...]]) -> list[Raw]:
    return [np.concatenate(arrays) for arrays in zip(*parts, strict=True)]
