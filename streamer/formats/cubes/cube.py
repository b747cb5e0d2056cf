"""What every reader returns: a cube that hands out blocks of lines."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from gpu_stages.core.cleaning import CleaningRule
from streamer.errors import InputError
from streamer.formats.cubes.reorder import to_pixel_order
from streamer.formats.geo.geolocation import OwnGeolocation
from streamer.scene_info import MAX_BANDS, MAX_LINE_BYTES, MAX_LINES, MAX_SAMPLES, SceneInfo

if TYPE_CHECKING:
    from gpu_stages.core.band_subset import BandSubset


class Cube(ABC):
    """A (lines, samples, bands) cube. `notes` has a sentence for each guess that was made."""

    def __init__(self, info: SceneInfo, notes: Iterable[str] = ()) -> None:
        assert info.lines is not None, "a stored cube has a known length"
        self.info = info
        self.lines = info.lines
        self.notes = list(notes)
        self.geolocation: OwnGeolocation | None = None  # only for read_geolocation

    def read(self, start: int, stop: int) -> np.ndarray:
        """Lines start..stop-1 as (n, samples, bands) of `info.dtype`, C-contiguous and native.

        As in a slice, `stop` may lie past the end. Several threads may read at once. The block
        may be a read-only view.
        """
        if not 0 <= start <= stop:
            raise ValueError(f"lines {start} to {stop} are not a range")
        stop = min(stop, self.lines)
        if start >= stop:
            return np.empty((0, self.info.samples, self.info.bands), self.info.dtype)
        return self._read(start, stop)

    @abstractmethod
    def _read(self, start: int, stop: int) -> np.ndarray:
        """`read` for a range that is not empty and lies inside the cube."""

    def read_bands(self, start: int, stop: int, subset: "BandSubset") -> np.ndarray:
        """As `_read`, with only these bands. A format may know a way not to touch the others."""
        return subset.take(self._read(start, stop))

    def read_as_stored(self, start: int, stop: int) -> np.ndarray:
        """As `_read`, but perhaps a view with other strides and in another byte order."""
        return self._read(start, stop)

    def grow(self, lines: int) -> None:
        """The file, which is still being written, now has this many lines."""
        self.lines = lines

    def close(self) -> None:  # noqa: B027 (a cube in memory holds nothing to release)
        """Release the file. Blocks already read stay valid."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class ArrayCube(Cube):
    """A (lines, samples, bands) array. The masked values of a masked array are read as NaN."""

    def __init__(self, array: ArrayLike, name: str = "array") -> None:
        try:
            self._array = np.asarray(array)
        except ValueError as error:
            raise InputError(f"{name} is not a rectangular array of numbers.") from error
        check_cube(name, self._array.shape, self._array.dtype)
        # Not isinstance, which would import numpy.ma for every array.
        self._mask = (
            np.ma.getmaskarray(np.asanyarray(array)) if hasattr(array, "recordmask") else None
        )
        dtype = working_dtype(self._array.dtype)
        if self._mask is not None:
            dtype = np.promote_types(dtype, np.float32)
        lines, samples, bands = self._array.shape
        super().__init__(SceneInfo(name, lines, samples, bands, dtype.name))

    def _read(self, start: int, stop: int) -> np.ndarray:
        block = to_pixel_order(self._array[start:stop], self.info.dtype)
        if self._mask is not None:
            return np.where(self._mask[start:stop], np.nan, block)
        return block


class NarrowCube(Cube):
    """Only some bands of a cube. Its description has nothing but their shape and type."""

    def __init__(self, cube: Cube, subset: "BandSubset") -> None:
        info = cube.info
        super().__init__(
            SceneInfo(info.name, cube.lines, info.samples, len(subset.kept), info.dtype)
        )
        self._cube = cube
        self._subset = subset

    def _read(self, start: int, stop: int) -> np.ndarray:
        return self._cube.read_bands(start, stop, self._subset)


class HeldCube(Cube):
    """Keeps the blocks that were read, as the final pass comes back to each several times."""

    MOST_BYTES = 300 * 10**6

    def __init__(self, cube: Cube) -> None:
        super().__init__(cube.info, cube.notes)
        self._cube = cube
        self._held: list[tuple[int, np.ndarray] | None] = [None] * cube.lines  # by line

    @classmethod
    def can_hold(cls, info: SceneInfo) -> bool:
        line_bytes = info.samples * info.bands * np.dtype(info.dtype).itemsize
        return (info.lines or 0) * line_bytes <= cls.MOST_BYTES

    def _read(self, start: int, stop: int) -> np.ndarray:
        first, block = self._held[start] or (start, np.empty(0))
        if first + len(block) < stop:
            first, block = start, self._cube.read(start, stop)
            self._held[start:stop] = [(first, block)] * (stop - start)
        return block[start - first : stop - first]


def check_cube(source: str, shape: tuple[int, ...], dtype: np.dtype) -> None:
    """Refuse what is not a (lines, samples, bands) cube of real numbers within the limits."""
    if dtype.kind not in "iuf" or dtype.itemsize > 8:
        raise InputError(f"{source} holds {dtype.name} values; a cube needs integers or floats.")
    if len(shape) != 3:
        raise InputError(f"{source} has shape {shape}; a cube is (lines, samples, bands).")
    limits = {"lines": MAX_LINES, "samples": MAX_SAMPLES, "bands": MAX_BANDS}
    for (axis, limit), size in zip(limits.items(), shape, strict=True):
        if not 1 <= size <= limit:
            raise InputError(f"{source} has {size} {axis}; a cube may have 1 to {limit}.")
    line_bytes = shape[1] * shape[2] * dtype.itemsize
    if line_bytes > MAX_LINE_BYTES:
        raise InputError(
            f"{source} has lines of {line_bytes} bytes; the limit is {MAX_LINE_BYTES}."
        )


def rule_of(info: SceneInfo, **more: Any) -> CleaningRule:
    """What a scene's description declares, with more keywords of CleaningRule.declared."""
    shape = info.samples, info.bands
    return CleaningRule.declared(*shape, info.dtype, ignore_value=info.ignore_value, **more)


def working_dtype(stored: np.dtype) -> np.dtype:
    """The native type in which stored values are handed out; kernels have no float16."""
    return np.dtype("float32" if stored.name == "float16" else stored.name)
