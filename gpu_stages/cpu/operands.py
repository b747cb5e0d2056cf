"""The buffers and operands with which kernels take lines through the stages. Not thread-safe."""

import ctypes
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gpu_stages.arrays import Affine, Flags, Floats, Indices, Raw
from gpu_stages.core.block import Block
from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.core.moments import Moments
from gpu_stages.core.solver import Constraints, Solver
from gpu_stages.cpu import buffers
from gpu_stages.cpu.compiled import clean, products
from gpu_stages.cpu.integer_map import IntegerMap

SUMMED_STRIP = 128  # pixels whose products are summed in float32
PAIRS_HELD = 256  # of whole-numbered pixels: a tile's operands then fill the first-level cache
MOST_TABLED = 16  # endmembers
TABLE_ENTRIES = 1024
# Of the cosines between the endmembers. Up to here a table's inverses keep 9 digits.
TABLED_CONDITION = 1e7

# An array's address, from the field that PyArray_DATA reads, which is ABI. `ctypes` is far slower.
read_word, DATA_FIELD = ctypes.c_ssize_t.from_address, object.__basicsize__

_NO_FRAME = np.empty((0, 0), np.float32)
_NO_WEIGHTS = np.empty(0, np.float32)
_NO_MATRIX, _NO_VECTOR = np.empty((0, 0)), np.empty(0)
_UNCONSTRAINED = Constraints(
    _NO_MATRIX, _NO_MATRIX, False, _NO_VECTOR, Affine(_NO_MATRIX, _NO_VECTOR), _NO_MATRIX
)


def strip_for(cleaning: CleaningRule) -> int:
    """How many pixels stay in the first-level cache from one stage to the next."""
    return 32 if cleaning.shape[1] > 64 else 128


def addresses_of(lines: Sequence[Raw | None]) -> Indices:
    addresses = [0 if x is None else read_word(id(x) + DATA_FIELD).value for x in lines]
    return np.array(addresses, np.int64)


class Workspace:
    """Room for so many shifted float32 pixels: by default a whole line."""

    def __init__(self, cleaning: CleaningRule, strip: int | None = None) -> None:
        samples, bands = cleaning.shape
        self.pixels = buffers.pixel_zeros(strip or samples, bands)
        self.scratch = buffers.aligned_zeros((buffers.padded(bands),))
        calibration = cleaning.calibration
        frames = (calibration.dark, calibration.gain) if calibration else (_NO_FRAME, _NO_FRAME)
        used = cleaning.bands.astype(np.float32)
        self.rule = cleaning.limits, used, cleaning.columns, cleaning.shift, *frames

    def load(self, line: Raw, spp_weights: Floats | None, valid: Flags) -> None:
        clean.clean(
            line, self.rule, _NO_WEIGHTS if spp_weights is None else spp_weights, self.pixels, valid
        )


class BlockLines:
    """A block's lines as the block kernels take them. Keep it while they run: it owns the lines."""

    def __init__(self, block: Block) -> None:
        self._lines, shape = block.lines(), block.cleaning.shape
        present = [line for line in self._lines if line is not None]
        if any(line.shape != shape for line in present):
            raise ValueError(f"a source gave lines that are not {shape}")
        example = present[0] if present else np.empty(shape, block.cleaning.limits.dtype)
        self.present = len(present)
        self.raw = addresses_of(self._lines), example
        self.valid = np.zeros(block.shape, bool)
        no_shrink = np.empty((block.shape[0], 0), np.float32)
        self._spp_weights = no_shrink if block.spp_weights is None else block.spp_weights

    def each_in(self, space: Workspace) -> Iterator[int]:
        """Load each line that is there, and yield its row: for stages that take long a line."""
        for row, line in enumerate(self._lines):
            if line is not None:
                space.load(line, self._spp_weights[row], self.valid[row])
                yield row

    def cleaned_in(self, space: Workspace) -> tuple[Any, ...]:
        """The first arguments of the kernels that clean each line, and so fill valid."""
        return *self.raw, space.rule, self._spp_weights, space.pixels, self.valid


class Sums:
    """What blocks.accumulate adds to, and the workspace that it needs.

    Counts that are neither calibrated nor weighted stay whole numbers under a whole shift.
    """

    def __init__(self, cleaning: CleaningRule, weighted: bool = False) -> None:
        whole = cleaning.limits.dtype.kind in "iu" and not (cleaning.calibration or weighted)
        if whole:
            cleaning = cleaning.shifted_to(cleaning.shift.round())
        self.space = Workspace(cleaning, SUMMED_STRIP)
        self._shift = cleaning.shift.astype(float)
        width = buffers.padded(len(self._shift))
        self._first = buffers.aligned_zeros((width,), np.float64)
        self._second = buffers.aligned_zeros((width, width), np.float64)
        pairs = buffers.aligned_zeros((width * PAIRS_HELD * whole,), np.int32)
        self.room = self._first, self._second, pairs, buffers.aligned_zeros((3, width))

    def clear(self) -> None:
        self._first[:] = 0
        self._second[:] = 0

    def moments(self, count: int) -> Moments:
        bands = len(self._shift)
        second = np.empty((bands, bands))
        products.mirror(self._second, second)
        return Moments(count, self._shift, self._first[:bands].copy(), second)


class Operands:
    """A model laid out for blocks.unmix. The solver and then a probe share one product."""

    def __init__(
        self,
        cleaning: CleaningRule,
        solver: Solver,
        probe: Affine | None = None,
        weighted: bool = False,
    ) -> None:
        bands, self._strip = cleaning.shape[1], strip_for(cleaning)
        self.count, self.probes = len(solver.endmembers), len(probe.offset) if probe else 0
        self._unmixing = buffers.panel_zeros(bands, self.count + self.probes)
        self._mixing = buffers.panel_zeros(self.count, bands)
        axes = 0 if weighted else self.count
        self._integers = IntegerMap(cleaning, self._strip, axes, self.count, self.probes)
        self._images = buffers.tiled_zeros(self._strip, self._integers.width)
        rows, width = self._images.shape
        self._squares = np.empty(rows, np.float32)
        self._extremes_room = np.empty(width, np.float32), np.empty(width, np.int32)
        self._no_constraints = constraint_room(_UNCONSTRAINED, 0)
        self._band_count, self._shift = cleaning.band_count, cleaning.shift
        self._solver: Solver | None = None
        self.load(solver, probe)

    def load(self, solver: Solver, probe: Affine | None) -> None:
        """Take another model of the same size."""
        if probe is not None:
            buffers.pack(probe, self._unmixing, self._shift, self.count)
        if solver is not self._solver:
            self._load_solver(solver)
        self._integers.load_solver(solver, probe)

    def _load_solver(self, solver: Solver) -> None:
        self._solver = solver
        buffers.pack(solver.linear, self._unmixing, self._shift)
        buffers.pack(Affine(solver.endmembers, -self._shift.astype(float)), self._mixing)
        fitted, weights, constraints = self._images, _NO_WEIGHTS, self._no_constraints
        if (limits := solver.constraints) is not None:
            fitted = buffers.tiled_zeros(self._strip, self.count)
            constraints = constraint_room(limits, self._strip)
            if len(limits.weights):
                weights = np.zeros(fitted.shape[1], np.float32)
                weights[: self.count] = limits.weights
                weights = weights[: self.count]  # read in whole vectors
        rooms = self._images, fitted, self._squares, self._extremes_room
        self.arguments = (
            self._unmixing,
            self._mixing,
            self._integers.arguments,
            self._band_count,
            rooms,
            weights,
            constraints,
        )

    def results(self, lines: int, samples: int) -> tuple[Floats, Floats, Floats, Indices]:
        """Room for abundances, RMSE, and the probe's extremes and their samples."""
        return (
            np.empty((lines, samples, self.count), np.float32),
            np.empty((lines, samples), np.float32),
            np.empty((lines, self.probes), np.float32),
            np.empty((lines, self.probes), np.int64),
        )


def constraint_room(limits: Constraints, strip: int) -> tuple[Any, ...]:
    """The constraints as pivot_table.solve takes them."""
    count, response = len(limits.gram), limits.response
    general = (
        (limits.gram, response, limits.sum_to_one),
        (limits.correlate, *limits.relaxed),
        (
            np.empty(count, bool),
            np.empty(count + 1, np.int64),
            np.empty((count, count)),
            np.empty((9, count)),
        ),
    )
    tabled = (
        0 < len(response) <= MOST_TABLED
        and limits.gram.diagonal() @ response.diagonal() < TABLED_CONDITION
    )
    entries, width = min(2**count, TABLE_ENTRIES) if tabled else 0, -(-count // 8) * 8
    relax = np.zeros((count + 1, width))
    relax[:count, :count], relax[count, :count] = limits.relaxed
    table = buffers.aligned_zeros((entries, count, width), np.float64), np.full(entries, -1)
    pixels = np.empty((strip, width)), np.empty((2, strip), np.int64), np.empty(strip, bool)
    return general, relax, *table, *pixels
