"""Scores that a pixel gets from its neighbours, computed line by line on a rolling buffer.

Windows are cut off at the scene's edges, and pixels without data are not in them.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpu_stages.arrays import Doubles, Floats, Raw
from gpu_stages.core.backend import Backend
from gpu_stages.core.block import Block
from gpu_stages.core.blocked_scene import BlockedScene
from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.jit.host import morphology
from gpu_stages.settings import Settings


class Rolling(NamedTuple):
    """push(line or None, weights or None) gives the scores (samples,) of the line delay back."""

    push: Callable[[Raw | None, Floats | None], Floats]
    delay: int


Scorer = Callable[[Backend, CleaningRule, Settings], Rolling]


def unshifted(cleaning: CleaningRule) -> CleaningRule:
    """Without the shift, which follows from timing, scores are the same to the last bit."""
    return cleaning.shifted_to(np.zeros_like(cleaning.shift))


def score_scene(scene: BlockedScene, scorer: Scorer, settings: Settings, halo: int) -> Floats:
    """(pixels,) every pixel's score, which depends on the halo lines before and after it."""
    jobs = (
        (_widened(scene, index, halo), block.start, block.stop, scorer, settings)
        for index, block in enumerate(scene.blocks)
    )
    return np.concatenate(list(scene.run(_score_rows, jobs)))


def _widened(scene: BlockedScene, index: int, halo: int) -> Block:
    """The block with up to halo more lines of its source on each side."""
    block = scene.blocks[index]
    near = scene.blocks[max(0, index - halo) : index + halo + 1]
    near = [other for other in near if other.source is block.source]
    start = max(block.start - halo, near[0].start)
    stop = min(block.stop + halo, near[-1].stop)
    first_pixel = block.first_pixel - (block.start - start) * block.shape[1]
    wide = replace(block, start=start, stop=stop, first_pixel=first_pixel, kept=None)
    if block.spp_weights is None:
        return replace(wide, cleaning=unshifted(block.cleaning))
    parts = [other.spp_weights for other in near if other.spp_weights is not None]
    return replace(
        wide, spp_weights=np.concatenate(parts)[start - near[0].start : stop - near[0].start]
    )


def _score_rows(
    backend: Backend, block: Block, start: int, stop: int, scorer: Scorer, settings: Settings
) -> Floats:
    push, delay = scorer(backend, block.cleaning, settings)
    rows = [
        push(line, None if block.spp_weights is None else block.spp_weights[row])
        for row, line in enumerate(block.lines())
    ]
    rows += [push(None, None) for _ in range(stop + delay - block.stop)]
    return np.concatenate(rows[start - block.start + delay :])


def retire(rows: Doubles) -> Doubles:
    """Take the oldest of rows (ages, samples) out, and make room for a newest."""
    oldest = rows[-1].copy()
    rows[1:] = rows[:-1]
    rows[0] = 0
    return oldest


def spp_weighting(backend: Backend, cleaning: CleaningRule, settings: Settings) -> Rolling:
    """1 / rho of spatial preprocessing (Delgado et al. 2016, equations 1 to 4).

    It may come before any extractor.
    """
    assert settings.spp
    reach = settings.spp // 2
    ring = backend.open_neighbours(cleaning, reach, "angle")
    sums, weights = np.zeros((2, reach + 1, cleaning.shape[0]))

    def push(line: Raw | None, spp_weights: Floats | None) -> Floats:
        morphology.add_weighted(ring.push(line, spp_weights), sums, weights)
        alpha = retire(sums) / np.maximum(retire(weights), 1e-9)
        return ((1 + np.sqrt(alpha)) ** -2).astype(np.float32)

    return Rolling(push, reach)


def shrunk(scene: BlockedScene, spp_weights: Floats) -> BlockedScene:
    """The scene after spatial preprocessing: each pixel drawn to the mean by its factor."""
    blocks = []
    for block in scene.blocks:
        own = spp_weights[block.first_pixel :][: block.size].reshape(block.shape)
        if block.spp_weights is not None:
            own = own * block.spp_weights
        blocks.append(replace(block, spp_weights=own))
    return scene.with_blocks(blocks)
