"""Hot pixels: those unlike their neighbours in a way that no mixture of materials explains."""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from gpu_stages.arrays import Doubles, Flags, Indices, Raw
from gpu_stages.core.backend import Backend
from gpu_stages.core.block import Block
from gpu_stages.core.blocked_scene import BlockedScene
from gpu_stages.core.solver import Solver
from gpu_stages.extractors.windows import shrunk
from gpu_stages.inspection.sampling import even_sample, gather, surroundings

RUNS = 1024
DIAGONAL_STEPS = -2, 0, 2, 3  # three that no small cluster holds two of, and a neighbour
SPARE_BANDS = 8  # a residual over fewer dimensions varies too much by chance
RESIDUAL_RATIO = 2.0
LEAST_RESIDUAL = 1e-3  # of a band's typical value; less may be rounding
# Brightness may jump by this many of the scene's usual steps between neighbours, or by this ratio.
BRIGHTNESS_STEPS = 12
BRIGHTNESS_RATIO = 1.25
# The like neighbours that a pixel needs. A faulty column has two, and a cluster of 2 x 2 three.
NEEDED_IF_PLAUSIBLE, NEEDED_USUALLY, NEEDED_IF_JAGGED = 2, 3, 4
# The power of a residual's steps from band to band, over its own: 2 for a spike or for noise.
JAGGED = 1.0
GLARE = 2.0  # no material is this much brighter than all of a sample
FLAT = 1e-3  # none varies less than this from band to band
MARGIN = 1.01  # by which a float32 sweep errs towards suspicion, for float64 to rule
NEIGHBOURS = np.array([step for step in product((-1, 0, 1), repeat=2) if any(step)])


class Ordinary(NamedTuple):
    """What the scene's sound pixels are like. Brightness is the length along the axes."""

    axes: Doubles  # (p, bands in use), orthonormal
    residual: float  # an RMSE up to this is never suspect
    brightness_ratio: float
    brightest: float

    def measure(self, values: Doubles) -> tuple[Doubles, Doubles]:
        """The residuals (n, bands in use) of pixels of that shape, and their brightness (n,)."""
        coordinates = values @ self.axes.T
        return values - coordinates @ self.axes, np.linalg.norm(coordinates, axis=1)


class HotPixels:
    """Tells the hot pixels of a scene that holds count materials."""

    def __init__(self, scene: BlockedScene, count: int) -> None:
        self._scene, self._ordinary = scene, _ordinary(scene, count)

    def among(self, pixels: Indices) -> Indices:
        """The hot ones of these ascending numbers of valid pixels."""
        if self._ordinary is None or not len(pixels):
            return pixels[:0]
        scene, ordinary = self._scene, self._ordinary
        near = gather(scene, surroundings(scene, pixels, 1))
        values = near.spectra.compress(scene.cleaning.bands, axis=1)
        residuals, brightness = ordinary.measure(values)
        measures, own = np.array([_rms(residuals), brightness]), near.pixels.searchsorted(pixels)
        numbers = scene.moved(pixels, NEIGHBOURS[:, :1], NEIGHBOURS[:, 1:])
        rows = np.minimum(near.pixels.searchsorted(numbers), len(near.pixels) - 1)
        theirs = np.where(near.pixels[rows] == numbers, measures[:, rows], np.nan)
        like, present = _support(measures[:, own], list(theirs.swapaxes(0, 1)), ordinary)
        needed = np.select(
            [self._jagged(residuals[own]), self.plausible(values[own])],
            [NEEDED_IF_JAGGED, NEEDED_IF_PLAUSIBLE],
            NEEDED_USUALLY,
        )
        return pixels[_lonely(like, present, needed)]

    def suspects(self, values: Doubles) -> Flags:
        """(n,) which pixels (n, bands in use) are far enough out to be worth asking about."""
        if self._ordinary is None:
            return np.zeros(len(values), bool)
        ordinary = self._ordinary
        brightness = np.linalg.norm(values @ ordinary.axes.T, axis=1)
        far = _rms(values) ** 2 - brightness**2 / values.shape[1] > ordinary.residual**2
        far[far] = self._jagged(ordinary.measure(values[far])[0])
        return far | (brightness > ordinary.brightest)

    def everywhere(self) -> Indices:
        """The ascending numbers of all of them. This costs a pass over the scene."""
        blocks = self._scene.blocks
        ends = {id(block.source): block.stop for block in blocks}
        jobs = ((block, ends[id(block.source)], self._ordinary) for block in blocks)
        shortlists = list(self._scene.run(_shortlist, jobs))  # among also runs on the threads
        return np.concatenate([self.among(pixels) for pixels in shortlists])

    def plausible(self, values: Doubles) -> Flags:
        """(n,) which pixels (n, bands in use) look like a material that the scene has little of."""
        assert self._ordinary
        residuals, brightness = self._ordinary.measure(values)
        return (
            (_rms(residuals) > self._ordinary.residual)
            & ~self._jagged(residuals)
            & (brightness <= GLARE * self._ordinary.brightest)
            & (values.std(axis=1) > FLAT * _rms(values))
        )

    def _jagged(self, residuals: Doubles) -> Flags:
        assert self._ordinary
        steps, sizes = np.linalg.norm(np.diff(residuals), axis=1), np.linalg.norm(residuals, axis=1)
        return (steps**2 > JAGGED * sizes**2) & (_rms(residuals) > self._ordinary.residual)


def without(scene: BlockedScene, pixels: Indices) -> BlockedScene:
    """The scene with these pixels drawn in to its mean, where no extractor chooses them."""
    spp_weights = np.ones(scene.size, np.float32)
    spp_weights[pixels] = 0
    return shrunk(scene, spp_weights)


def _ordinary(scene: BlockedScene, count: int) -> Ordinary | None:
    runs = _diagonal_runs(scene)
    triples = runs[:3]
    if triples.shape[1] < 4 * count:
        return None
    # Of three nearby pixels, the one opposite the longest side is sound if any two are.
    sides = np.array([_rms(triples[index - 1] - triples[index - 2]) for index in range(3)])
    sound = triples[sides.argmax(axis=0), np.arange(triples.shape[1])]
    axes = np.linalg.eigh(sound.T @ sound)[1][:, -count:].T
    residual = np.inf
    if sound.shape[1] >= count + SPARE_BANDS:
        usual = np.median(_rms(sound - sound @ axes.T @ axes))
        residual = max(RESIDUAL_RATIO * usual, LEAST_RESIDUAL * np.median(_rms(sound)))
    first, second = np.maximum(_rms(runs[2:]), np.finfo(np.float32).tiny)
    step = min(np.median(np.abs(np.log(first / second))), 1.0)
    ratio = max(BRIGHTNESS_RATIO, np.exp(BRIGHTNESS_STEPS * step))
    return Ordinary(axes, float(residual), float(ratio), np.linalg.norm(sound, axis=1).max())


def _diagonal_runs(scene: BlockedScene) -> Doubles:
    """(4, n, bands in use) valid pixels on diagonals, which cross a faulty column or line."""
    middles = even_sample(scene, RUNS)[0].pixels
    runs = middles + np.array(DIAGONAL_STEPS)[:, None] * (scene.frames(middles)[2] + 1)
    runs = runs[:, (runs[0] >= 0) & (runs[-1] < scene.size)]
    found = gather(scene, np.unique(runs))
    rows = found.pixels.searchsorted(runs[:, np.isin(runs, found.pixels).all(axis=0)])
    return found.spectra.compress(scene.cleaning.bands, axis=1)[rows]


def _rms(values: Doubles) -> Doubles:
    return np.sqrt(np.einsum("...b,...b->...", values, values) / values.shape[-1])


def _shortlist(backend: Backend, block: Block, source_lines: int, ordinary: Ordinary) -> Indices:
    """The block's pixels that may be hot, whichever way float32 rounds."""
    start, stop = max(block.start - 1, 0), min(block.stop + 1, source_lines)
    wider = replace(block, start=start, stop=stop, spp_weights=None, kept=None)
    axes = np.zeros((len(ordinary.axes), block.cleaning.shape[1]))
    axes[:, block.cleaning.bands] = ordinary.axes
    coordinates, rmse = backend.unmix(wider, Solver.of(axes))
    brightness = np.sqrt(np.einsum("lsk,lsk->ls", coordinates, coordinates, dtype=float))
    padded = np.pad(np.array([rmse, brightness]), ((0, 0), (1, 1), (1, 1)), constant_values=np.nan)
    theirs = [padded[:, a:, b:][:, : len(rmse), : rmse.shape[1]] for a, b in NEIGHBOURS + 1]
    strict = ordinary._replace(brightness_ratio=ordinary.brightness_ratio / MARGIN)
    like, present = _support(np.array([rmse * MARGIN, brightness]), theirs, strict)
    needed = np.where(rmse * MARGIN > ordinary.residual, NEEDED_IF_JAGGED, NEEDED_USUALLY)
    listed = _lonely(like, present, needed) & (rmse >= 0)
    return block.first_pixel + np.flatnonzero(listed[block.start - start : block.stop - start])


def _support(own: Doubles, neighbours: list[Doubles], ordinary: Ordinary) -> tuple[Raw, Raw]:
    """How many neighbours bear each pixel out, and how many it has.

    Each array is (2, ...): the RMSE and the brightness, which are NaN where there is no pixel.
    """
    rmse, brightness = own
    least_rmse = np.where(rmse > ordinary.residual, rmse / RESIDUAL_RATIO, 0)
    darkest, brightest = (brightness * ordinary.brightness_ratio**power for power in (-1, 1))
    like, present = np.zeros((2, *rmse.shape), np.int8)
    for their_rmse, theirs in neighbours:
        present += their_rmse >= 0
        like += (their_rmse >= least_rmse) & (theirs >= darkest) & (theirs <= brightest)
    return like, present


def _lonely(like: Raw, present: Raw, needed: Raw) -> Flags:
    return (like < needed) & (2 * like < present)
