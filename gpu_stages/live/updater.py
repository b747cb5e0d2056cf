"""The extractor's endmembers: a basis that follows the data, and a simplex that grows in it."""

from contextlib import suppress

import numpy as np

from gpu_stages.arrays import Affine, Doubles, Flags, Indices
from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.core.moments import Moments
from gpu_stages.core.solver import Solver
from gpu_stages.errors import RankError
from gpu_stages.extractors import simplex
from gpu_stages.extractors.protocol import SWAP_GAIN
from gpu_stages.live.model import LiveModel
from gpu_stages.live.pool_choice import Chooser
from gpu_stages.reduction.material_count import count_endmembers
from gpu_stages.settings import Settings
from gpu_stages.spectra.matching import order_like

POOL_PER_VERTEX = 3
POOL_MISFITS = 32


class ModelUpdater:
    """Keeps the endmembers and a bounded pool of candidates as full spectra, as the basis moves.

    An update that finds too few dimensions raises RankError and leaves the model as it was.
    """

    model: LiveModel

    def __init__(
        self,
        settings: Settings,
        cleaning: CleaningRule,
        pixels: Indices,
        spectra: Doubles,
        chooser: Chooser,
        previous: Doubles | None = None,
    ) -> None:
        """The first model, from the numbers (n,) and spectra (n, bands) of the first pixels.

        It grows from the previous scene's endmembers, if given, so that they keep their indices.
        """
        self._settings, self._cleaning, self._chooser = settings, cleaning, chooser
        self.reducer = settings.new_reducer()
        self._components = 0
        self._counted_at = self._last_pixels = 0
        self._started = False
        self._pool = [(pixels, spectra)]
        if previous is not None and settings.endmembers in ("auto", len(previous)):
            with suppress(RankError):
                solver = Solver.of(
                    cleaning.blank(np.nan_to_num(previous)), settings.live_abundances
                )
                self.model = LiveModel(1, -1 - np.arange(len(previous)), solver, solver.linear)
                self._started = True
        self.follow(Moments.of(spectra, cleaning.shift))
        self.reconsider()

    def admit(self, pixels: Indices, spectra: Doubles) -> None:
        """Add candidates to the pool, which prune cuts down again."""
        self._pool.append((pixels, spectra))

    def challenge(self, pixels: Indices, spectra: Doubles) -> None:
        """The N-FINDR update: let these pixels replace the vertices that they outdo."""
        count = len(self.model.pixels)
        pixels = np.concatenate([self.model.pixels, pixels])
        spectra = np.concatenate([self.model.endmembers, spectra])
        vertices = simplex.pivot(self.model.probe(spectra), list(range(count)), SWAP_GAIN)
        if max(vertices) >= count:
            retired = sorted(set(range(count)) - set(vertices))
            self._adopt(pixels[vertices], spectra[vertices], self._reduction)
            self.admit(pixels[retired], spectra[retired])

    def follow(self, moments: Moments) -> None:
        """Move the basis towards the leading components. The model takes it up in reconsider."""
        components = self._count(moments) - 1
        self._next_reduction = self.reducer.follow(moments, components)
        self._components, self._mean = components, moments.mean

    def reconsider(self) -> None:
        """Choose the endmembers again from the pool, in the latest basis."""
        known = len(self.model.pixels) if self._started else 0
        if known:
            self._pool.insert(0, (self.model.pixels, self.model.endmembers))
        self._choose(warm=known == len(self._next_reduction.offset) + 1)

    def _choose(self, warm: bool) -> None:
        reduction = self._next_reduction
        count = len(reduction.offset) + 1
        pixels, spectra = self._chooser.choose(*self._pooled(), reduction, self._mean, warm)
        if len(pixels) < count:
            raise RankError(count, len(pixels))
        self._adopt(pixels, spectra, reduction)

    def evict(self, columns: Flags) -> None:
        """Forget the pixels of the flagged columns (samples,), and choose from the rest."""
        self.admit(self.model.pixels, self.model.endmembers)
        pixels, spectra = self._pooled()
        kept = (pixels < 0) | ~columns[pixels % len(columns)]
        self._pool = [(pixels[kept], spectra[kept])]
        self._choose(warm=False)

    def prune(self) -> None:
        """Keep the runners-up for each vertex, and the pixels that the model explains worst.

        The latter are how a material gets in before the basis has turned towards it.
        """
        pixels, pooled = self._pooled()
        _, others = np.unique(pixels, return_index=True)
        others = others[(pixels[others, None] != self.model.pixels).all(axis=1)]
        if len(others) > POOL_MISFITS:
            spectra = pooled[others]
            coordinates = self.model.probe(spectra)
            misfits = self.model.solver.unconstrained(spectra) @ self.model.endmembers
            misfits -= spectra
            squared = np.einsum("ij,ij->i", misfits, misfits)
            near = np.argpartition(-np.abs(coordinates), POOL_PER_VERTEX, axis=0)[:POOL_PER_VERTEX]
            far = np.argpartition(-squared, POOL_MISFITS)[:POOL_MISFITS]
            liked = self._chooser.favourites(pixels[others], POOL_MISFITS)
            others = others[sorted({*near.ravel().tolist(), *far.tolist(), *liked})]
        self._pool = [(pixels[others], pooled[others])]

    def _pooled(self) -> tuple[Indices, Doubles]:
        if len(self._pool) > 1:
            pixels, spectra = zip(*self._pool, strict=True)
            self._pool = [(np.concatenate(pixels), np.concatenate(spectra))]
        return self._pool[0]

    def _count(self, moments: Moments) -> int:
        """Counting costs about a line's time, so it waits until the pixels have doubled."""
        count = self._components + 1
        if moments.count < self._last_pixels:  # older lines have left the moments
            self._counted_at = 0
        self._last_pixels = moments.count
        if moments.count >= 2 * self._counted_at:
            self._counted_at = moments.count
            count = count_endmembers(moments, self._cleaning.bands, self._settings)
        # The count never falls, so that no material loses its index.
        return max(count, len(self.model.pixels)) if self._started else count

    def _adopt(self, pixels: Indices, spectra: Doubles, reduction: Affine) -> None:
        old = self.model if self._started else None
        if old is not None and np.array_equal(pixels, old.pixels):
            version, solver = old.version, old.solver
        else:
            if old is not None:
                order = _keeping_indices(old, pixels, spectra)
                pixels, spectra = pixels[order], spectra[order]
            method = self._settings.live_abundances
            version, solver = old.version + 1 if old else 1, Solver.of(spectra, method)
        probe = self._chooser.probe(reduction, spectra)
        self.model = LiveModel(version, pixels, solver, probe)
        self._reduction, self._started = reduction, True


def _keeping_indices(old: LiveModel, pixels: Indices, spectra: Doubles) -> Indices:
    """The order of new endmembers in which each takes the index of its material."""
    if len(pixels) != len(old.pixels):
        return order_like(old.endmembers, spectra)
    order = np.arange(len(pixels))
    changed = np.flatnonzero(pixels != old.pixels)
    if len(changed) > 1:
        order[changed] = changed[order_like(old.endmembers[changed], spectra[changed])]
    return order
