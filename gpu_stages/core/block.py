"""A run of lines: the unit of work of the final pass."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from gpu_stages.arrays import Affine, Doubles, Floats, Indices, Raw
from gpu_stages.core.band_subset import BandSubset
from gpu_stages.core.cleaning import CleaningRule

_STRIP_VALUES = 2**21  # so that no step holds several float64 copies of a long line


class LineSource(Protocol):
    def read(self, start: int, stop: int) -> Sequence[Raw | None] | Raw:
        """Raw lines, each (samples, bands), or None where one was lost. Thread-safe."""


class CoordinateCache(Protocol):
    """Room outside memory for what Backend.project makes of blocks."""

    def points(self, block: "Block", reduction: Affine, project: Callable[[], Any]) -> Any:
        """What project gave for this very block and reduction, by calling it if need be."""

    def clear(self) -> None:
        """Give the room back."""


@dataclass(frozen=True, eq=False)
class NarrowLines:
    """A LineSource of a scene's lines with only a subset's bands."""

    subset: BandSubset
    source: LineSource
    is_wide: bool = True  # or else the source leaves out the other bands itself
    resident: object | None = None  # see LineEngine.resident

    def read(self, start: int, stop: int) -> Sequence[Raw | None] | Raw:
        lines = self.source.read(start, stop)
        if not self.is_wide:
            return lines
        return [None if line is None else self.subset.take(line) for line in lines]


@dataclass(frozen=True, eq=False)
class Block:
    """Rows start to stop of a source. Its pixels are numbered row by row from first_pixel."""

    source: LineSource
    start: int
    stop: int
    first_pixel: int
    cleaning: CleaningRule
    # (lines, samples) factors by which each pixel is drawn towards the rule's shift.
    spp_weights: Floats | None = None
    resident: object | None = None  # see LineEngine.rotate and LineEngine.recent
    # What one task leaves for the next; None where memory is too short for that.
    kept: dict[str, Any] | None = field(default=None, repr=False)
    coordinate_cache: CoordinateCache | None = None  # for its coordinates, where kept is None
    narrow: NarrowLines | None = None  # see BlockedScene.narrowed

    @property
    def shape(self) -> tuple[int, int]:
        """(lines, samples)."""
        return self.stop - self.start, self.cleaning.shape[0]

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    def lines(self) -> list[Raw | None]:
        """The raw lines, C-contiguous and in the dtype of the rule's limits."""
        dtype = self.cleaning.limits.dtype
        return [
            None if line is None else np.ascontiguousarray(line, dtype)
            for line in self.source.read(self.start, self.stop)
        ]

    def spectra(self, pixels: Indices) -> Doubles:
        """(n, bands) calibrated spectra over all the bands, by pixel number within the block."""
        rows, samples = np.divmod(pixels, self.shape[1])
        source = self.source
        subset = None
        if isinstance(source, NarrowLines) and source.is_wide:  # narrow these pixels, not lines
            subset = source.subset
            source = source.source
        lines: Any = source.read(self.start + int(rows.min()), self.start + int(rows.max()) + 1)
        rows -= rows.min()
        if isinstance(lines, np.ndarray):
            raw = lines[rows, samples]
        else:
            starts = np.flatnonzero(np.diff(rows, prepend=-1)).tolist()
            runs = zip(rows[starts].tolist(), starts, [*starts[1:], len(rows)], strict=True)
            raw = np.concatenate([lines[row].take(samples[a:b], axis=0) for row, a, b in runs])
        return self.cleaning.calibrated(subset.take(raw) if subset else raw, samples)

    def pixels(self, pixels: Indices) -> Doubles:
        """(n, bands) the same pixels as the kernels see them, but unshifted and in float64."""
        values = self.spectra(pixels)
        values[:, ~self.cleaning.bands] = 0
        return self._shrunk(values, pixels)

    def valid_pixels(self) -> tuple[Indices, Doubles]:
        """The numbers within the block (n,) of all valid pixels, and their values as in pixels."""
        bands, filled = self.cleaning.shape[1], 0
        numbers, values = np.empty(self.size, np.int64), np.empty((self.size, bands))
        for more, pixels in self.valid_strips():
            place = slice(filled, filled := filled + len(more))
            numbers[place], values[place] = more, pixels
        return numbers[:filled], values[:filled]

    def valid_strips(self) -> Iterator[tuple[Indices, Doubles]]:
        """The same, a line or a part of a long one at a time."""
        step = _STRIP_VALUES // self.cleaning.shape[1]
        for row, line in enumerate(self.lines()):
            if line is not None:
                valid = np.flatnonzero(self.cleaning.valid(line))
                for start in range(0, len(valid), step):
                    samples = valid[start : start + step]
                    numbers = row * self.shape[1] + samples
                    yield numbers, self._shrunk(self.cleaning.pixels(line, samples), numbers)

    def _shrunk(self, values: Doubles, pixels: Indices) -> Doubles:
        if self.spp_weights is None:
            return values
        return (values - self.cleaning.shift) * self.spp_weights.reshape(-1, 1)[
            pixels
        ] + self.cleaning.shift
