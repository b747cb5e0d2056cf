"""The stages that the live chain and the final pass share. Layouts are those of common.cuh."""

import math
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from gpu_stages.arrays import Affine, Doubles, Floats
from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.core.moments import Moments
from gpu_stages.core.solver import Solver
from gpu_stages.cuda.device import THREADS, WARP, Device, Job, OnDevice

VECTORS = 8  # as in constrained.cu
SUMMED_RUN = 128  # as in products.cu
PRODUCTS_AT_A_TIME = 2**22  # float32 values: about 3,000 blocks' worth, which fills any GPU
ROOM = 2**20  # float64 values for the constrained solver: enough for 867 warps at p = 31


class Pixels(NamedTuple):
    values: OnDevice  # (n, bands + 1) float32
    valid: OnDevice  # (n,) bool

    @classmethod
    def empty(cls, device: Device, count: int, bands: int) -> "Pixels":
        return cls(device.empty((count, bands + 1)), device.empty(count, bool))


class DeviceCleaningRule:
    """A rule on the device."""

    def __init__(self, job: Job, cleaning: CleaningRule) -> None:
        self._device, self._shape = job.device, cleaning.shape
        self.dtype = cleaning.limits.dtype.name
        self.limits, self.used = job.put(cleaning.limits), job.put(cleaning.bands)
        self.shift = job.put(cleaning.shift)
        self.columns = job.put(cleaning.columns)
        self._rest = [self.columns, self.shift, None, None]
        if cleaning.calibration is not None:
            self._rest[2:] = job.put(cleaning.calibration.dark), job.put(cleaning.calibration.gain)

    def clean(self, raw: OnDevice, pixels: Pixels, spp_weights: OnDevice | None = None) -> None:
        count = pixels.valid.size
        inputs = raw, self.limits, self.used, *self._rest, spp_weights, count, *self._shape
        self._device.launch("raw", f"clean_{self.dtype}", count * WARP, *inputs, *pixels)


class DeviceSums:
    """Moments on the device. With the pixels' last column, one product gives all three orders."""

    def __init__(self, job: Job, cleaning: CleaningRule, lines: int) -> None:
        """For up to so many lines in one `add`."""
        self._device, self._shift = job.device, cleaning.shift.astype(float)
        self._samples, self._width = cleaning.shape[0], cleaning.shape[1] + 1
        self.total = job.zeros((self._width, self._width), np.float64)
        self._runs_in_line = -(-self._samples // SUMMED_RUN)
        runs = min(lines * self._runs_in_line, PRODUCTS_AT_A_TIME // self.total.size)
        self._products = job.device.empty((max(runs, 1), self._width, self._width))

    def add(self, pixels: Pixels) -> None:
        """Whole lines."""
        launch = self._device.launch
        width = self._width
        products = self._products
        runs = pixels.valid.size // self._samples * self._runs_in_line
        side = -(-width // WARP)
        tiles = side * (side + 1) // 2
        for first in range(0, runs, products.shape[0]):
            count = min(runs - first, products.shape[0])
            arguments = pixels.values, first, self._samples, width, tiles, products
            launch("products", "run_products", count * tiles * THREADS, *arguments)
            launch("products", "add_products", width * width, products, count, width, self.total)

    def moments(self, total: Doubles) -> Moments:
        """What a host copy of total stands for."""
        lower = total[:-1, :-1]
        second = np.tril(lower) + np.tril(lower, -1).T
        return Moments(int(total[-1, -1]), self._shift, total[-1, :-1], second)


class Model:
    """A solver and a probe, which share a product in that order, packed to go up in one copy."""

    def __init__(self, cleaning: CleaningRule, solver: Solver, probe: Affine | None = None) -> None:
        both = solver.linear if probe is None else solver.linear.beside(probe)
        self.count, self.outputs = len(solver.endmembers), len(both.offset)
        self.constraints = limits = solver.constraints
        self._bands, self._bands_in_use = cleaning.shape[1], cleaning.band_count
        doubles: list[Doubles] = [np.empty(0)] * 3
        if limits is not None:
            maps = np.vstack([limits.gram, limits.correlate, *limits.relaxed])
            doubles = [maps, limits.response, limits.weights]
        # Float64 parts come first, where they are aligned.
        parts = [np.ravel(part).view(np.float32) for part in doubles] + [
            rows_of(both.after_shift(cleaning.shift)).T.ravel(),
            np.vstack([solver.endmembers, -cleaning.shift]).astype(np.float32).ravel(),
        ]
        self.packed = np.concatenate(parts)
        self._cuts = cuts_of(*map(len, parts))
        # Models of one layout make the same launches.
        self.layout = (*map(len, parts), bool(limits and limits.sum_to_one))

    @staticmethod
    def size(bands: int, count: int, outputs: int) -> int:
        """The most that packed may hold."""
        return 2 * count * (4 * count + 2) + outputs * (bands + 1) + (count + 1) * bands

    def place(self, device: Device, packed: OnDevice, room: OnDevice | None) -> None:
        """Say where the device's copy of packed lies, and the ROOM that constraints need."""
        self._device, self._room = device, room
        self._maps, self._response, self._weights = (
            packed[cut].view(np.float64) if cut.stop > cut.start else None for cut in self._cuts[:3]
        )
        self._unmixing, self._mixing = packed[self._cuts[3]], packed[self._cuts[4]]

    def project(self, pixels: Pixels, images: OnDevice) -> None:
        """Fill images (outputs, n)."""
        size = pixels.valid.size
        arguments = pixels.values, self._unmixing, size, self._bands + 1, self.outputs, images
        self._device.launch("products", "map_pixels", size * self.outputs, *arguments)

    def finish(self, pixels: Pixels, images: OnDevice, result: OnDevice, rmse: OnDevice) -> None:
        """From images to the abundances, in result (n, p), and rmse (n,)."""
        launch, size, count = self._device.launch, pixels.valid.size, self.count
        if self.constraints is not None:
            warps = min(size, ROOM // ((VECTORS + count) * count))
            problem = self._maps, self._response, size, count, self.constraints.sum_to_one
            arguments = images, pixels.valid, *problem, warps, self._room
            launch("constrained", "constrain", warps * WARP, *arguments)
        inputs = *pixels, images, self._mixing, self._weights
        sizes = size, self._bands, self._bands_in_use, count
        launch("products", "residuals", size * WARP, *inputs, *sizes, result, rmse)


def rows_of(transform: Affine) -> Floats:
    """A map as (outputs, inputs + 1), with its offset in the last column."""
    return np.column_stack([transform.matrix.T, transform.offset]).astype(np.float32, order="C")


def linear_rows(matrix: Doubles) -> Floats:
    """The same for a matrix (inputs, outputs) without an offset."""
    return rows_of(Affine(matrix, np.zeros(matrix.shape[1])))


def shaped(flat: OnDevice, *shape: int) -> OnDevice:
    """A view of the start of a flat buffer."""
    return flat[: math.prod(shape)].reshape(shape)


def cuts_of(*sizes: int) -> list[slice]:
    """Where parts of these sizes lie, one after the other."""
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
