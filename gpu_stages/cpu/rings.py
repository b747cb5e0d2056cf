"""The last few lines, kept for work in a spatial window."""

import numpy as np

from gpu_stages.arrays import Affine, Doubles, Floats, Raw
from gpu_stages.cpu import buffers
from gpu_stages.cpu.compiled import neighbours, products
from gpu_stages.cpu.stages import Workspace
from gpu_stages.screen import Screen


class _Ring:
    def __init__(self, screen: Screen, lines: int) -> None:
        self._screen, self._space = screen, Workspace(screen)
        self._valid = np.zeros((lines, screen.shape[0]), bool)
        self._newest = -1

    def _advance(self, line: Raw | None, shrink: Floats | None) -> None:
        self._newest = (self._newest + 1) % len(self._valid)
        if line is None:
            self._valid[self._newest] = False
        else:
            self._space.load(line, shrink, self._valid[self._newest])


class CpuNeighbours(_Ring):
    def __init__(self, screen: Screen, reach: int, distance: str) -> None:
        super().__init__(screen, reach + 1)
        samples, bands = screen.shape
        self._reach, self._sid = reach, distance == "sid"
        shape = reach + 1, samples + 2 * reach + buffers.ROW_MULTIPLE + 1, buffers.padded(bands)
        self._features = buffers.aligned_zeros(shape)
        self._logarithms = buffers.aligned_zeros(shape if self._sid else (0, 0, 0))

    def push(self, line: Raw | None, shrink: Floats | None = None) -> Floats:
        self._advance(line, shrink)
        screen, reach, newest = self._screen, self._reach, self._newest
        samples, bands = screen.shape
        table = np.empty((reach + 1, 2 * reach + 1, samples), np.float32)
        if line is None:
            table[:] = np.nan
            return table
        valid, features = self._valid[newest], self._features[newest, reach : reach + samples]
        neighbours.to_unit_length(self._space.pixels, screen.shift, valid, features)
        if self._sid:
            neighbours.to_distribution(screen.bands, valid, features)
            np.log(
                features[:, :bands], out=self._logarithms[newest, reach : reach + samples, :bands]
            )
        neighbours.pair_sums(
            self._features, self._logarithms, self._valid, newest, self._space.scratch, table
        )
        if not self._sid:
            neighbours.to_angles(table)
        return table


class CpuLocalExtremes(_Ring):
    def __init__(self, screen: Screen, window: int, skewers: Doubles) -> None:
        super().__init__(screen, window)
        count = self._count = skewers.shape[1]
        self._panels = buffers.panels_of(Affine(skewers, np.zeros(count)))
        line = buffers.tiled_zeros(screen.shape[0], count)
        self._images = buffers.aligned_zeros((window, *line.shape))
        self._room = np.empty((2, count), np.float32), np.empty((2, count), np.int32)

    def push(self, line: Raw | None, shrink: Floats | None = None) -> Raw:
        self._advance(line, shrink)
        if line is not None:
            images = self._images[self._newest]
            products.multiply(self._space.pixels, len(line), self._panels, self._count, images)
        tallies = np.zeros(self._valid.shape, np.int32)
        neighbours.tally_local_extremes(
            self._images, self._valid, self._newest, *self._room, tallies
        )
        return tallies
