"""A bounded, repeatable sample of a scene, for work that is too dear to do on every pixel."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpu_stages.arrays import Doubles, Floats, Indices, Raw
from gpu_stages.core.backend import Backend
from gpu_stages.core.block import Block
from gpu_stages.core.blocked_scene import BlockedScene
from gpu_stages.core.solver import Solver
from gpu_stages.cpu.few_points import solve_points

GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly, and in step with no line's width
MOST_TRIES_PER_PIXEL = 64


class Sample(NamedTuple):
    pixels: Indices  # (n,) pixel numbers, ascending
    spectra: Doubles  # (n, bands) calibrated, over all the bands


def spread(total: int, size: int) -> Indices:
    """About size ascending numbers spread over range(total), or all of them."""
    if total <= size:
        return np.arange(total)
    return _distinct((np.arange(size) * GOLDEN % 1 * total).astype(np.int64))


def even_sample(scene: BlockedScene, size: int) -> tuple[Sample, float]:
    """About size valid pixels from all over the scene, and the share of the scene that they are."""
    total = scene.size
    tried = spread(total, size)
    sample = gather(scene, tried)
    if 2 * len(sample.pixels) < len(tried) < total:  # mostly fill
        tried = spread(total, size * min(size // (len(sample.pixels) + 1), MOST_TRIES_PER_PIXEL))
        sample = gather(scene, tried)
    return sample, len(tried) / total


def partial_sample(scene: BlockedScene, size: int, most_blocks: int) -> Sample:
    """As even_sample, but a long scene is read only in so many of its blocks, evenly spaced."""
    step = -(-len(scene.blocks) // most_blocks)
    if step == 1:
        return even_sample(scene, size)[0]
    blocks = scene.blocks[step // 2 :: step]
    each = -(-size // len(blocks))
    return gather(scene, np.concatenate([x.first_pixel + spread(x.size, each) for x in blocks]))


def surroundings(scene: BlockedScene, pixels: Indices, radius: int) -> Indices:
    """The ascending numbers of the pixels within so many lines and samples of the given ones."""
    steps = np.arange(-radius, radius + 1)
    numbers = _distinct(scene.moved(pixels[:, None, None], steps[:, None], steps))
    return numbers[numbers >= 0]


def gather(scene: BlockedScene, pixels: Indices) -> Sample:
    """The valid ones of the pixels with the given ascending numbers."""
    nothing = Sample(pixels[:0], np.empty((0, scene.cleaning.shape[1])))
    parts = zip(nothing, *scene.run_at(_gather, pixels), strict=True)
    return Sample(*map(np.concatenate, parts))


def unmix_points(points: Doubles, endmembers: Doubles, method: str) -> tuple[Floats, Doubles]:
    """Abundances (n, p) and RMSE (n,) of points (n, k) whose values are of the order of 1.

    method is nnls or fcls. The CPU solves them, so that what follows is the same on all back ends.
    """
    abundances = solve_points(points, Solver.of(endmembers, method))
    residuals = points - abundances @ endmembers
    return abundances, np.sqrt(np.vecdot(residuals, residuals) / points.shape[1])


def _distinct(numbers: Indices) -> Indices:
    """Ascending. Without return_index, np.unique takes 13 ms to import numpy.ma."""
    return np.unique(numbers, return_index=True)[0]


class OneLine(NamedTuple):
    points: Doubles

    def read(self, start: int, stop: int) -> Raw:
        return self.points[None]


def _gather(backend: Backend, block: Block, pixels: Indices) -> Sample:
    lines, cleaning = block.lines(), block.cleaning
    present = np.array([line is not None for line in lines])
    pixels = pixels[present[pixels // block.shape[1]]]
    rows, samples = np.divmod(pixels, block.shape[1])
    starts = np.searchsorted(rows, range(len(lines) + 1)).tolist()
    runs = zip(lines, starts, starts[1:], strict=False)
    parts = [line.take(samples[a:b], axis=0) for line, a, b in runs if line is not None and a < b]
    raw = np.concatenate([np.empty((0, cleaning.shape[1]), cleaning.limits.dtype), *parts])
    valid = replace(cleaning, columns=cleaning.columns[samples]).valid(raw)
    return Sample(
        block.first_pixel + pixels[valid], cleaning.calibrated(raw[valid], samples[valid])
    )
