"""Cubes stored as one uncompressed array in a file, in any axis order.

Reads are positioned, so threads share one descriptor without a lock and, unlike with
a memory map, the process does not grow with the file.
"""

import threading
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gpu_stages.core.band_subset import BandSubset
from streamer.errors import InputError
from streamer.formats.cubes.cube import Cube
from streamer.formats.cubes.reorder import copy_pixels, staggered_rows, to_pixel_order
from streamer.runtime.system import read_at
from streamer.scene_info import SceneInfo

_CACHED_BYTES = 2**18
_SCRATCH_BYTES = 4 * 2**20
_SLAB_BYTES = 48 * 2**20
_SKIP_BYTES = 8192  # a shorter gap is cheaper to read through than to skip with another call


@dataclass(frozen=True)
class RawLayout:
    """Where and how the values lie. `order` is "bip", "bil", "bsq" or "fortran"."""

    path: Path
    dtype: np.dtype
    order: str
    offset: int = 0
    alone: bool = True  # whether nothing should follow the values


class RawCube(Cube):
    def __init__(self, storage: RawLayout, info: SceneInfo, notes: Iterable[str] = ()) -> None:
        super().__init__(info, notes)
        self._storage = storage
        self._line_bytes = info.samples * info.bands * storage.dtype.itemsize
        self._check_size()
        self._file = storage.path.open("rb", buffering=0)
        self._slab_lock = threading.Lock()
        self._slab = (range(0), np.empty(0))

    def close(self) -> None:
        self._file.close()
        self._slab = (range(0), np.empty(0))

    def _check_size(self) -> None:
        storage, info = self._storage, self.info
        expected = storage.offset + self.lines * self._line_bytes
        found = storage.path.stat().st_size
        if found < expected:
            raise InputError(
                f"{storage.path} is too short: {expected} bytes expected for {self.lines} lines x "
                f"{info.samples} samples x {info.bands} bands of {storage.dtype.name}, "
                f"{found} found."
            )
        if found > expected and storage.alone:
            self.notes.append(
                f"The file has {found} bytes and its header accounts for {expected}; "
                "the rest is ignored."
            )

    def _read(self, start: int, stop: int) -> np.ndarray:
        info, storage = self.info, self._storage
        if storage.order == "fortran":
            return self._read_fortran(start, stop)
        if storage.order == "bip":
            block = np.empty((stop - start, info.samples, info.bands), storage.dtype)
            self._fill(block, start * self._line_bytes)
            return to_pixel_order(block, info.dtype)
        result = np.empty((stop - start, info.samples, info.bands), info.dtype)
        read_planes = self._read_bil if storage.order == "bil" else self._read_bsq
        # BIL is fastest a line at a time, in the cache; BSQ costs a call per band and step.
        scratch = _CACHED_BYTES if storage.order == "bil" else _SCRATCH_BYTES
        step = max(1, scratch // self._line_bytes)
        for first in range(start, stop, step):
            planes = read_planes(first, min(step, stop - first))
            copy_pixels(planes.transpose(0, 2, 1), result[first - start : first - start + step])
        return result

    def read_as_stored(self, start: int, stop: int) -> np.ndarray:
        if self._storage.order == "bil":
            return self._read_bil(start, stop - start).transpose(0, 2, 1)
        return self._read(start, stop)

    def read_bands(self, start: int, stop: int, subset: BandSubset) -> np.ndarray:
        info, order = self.info, self._storage.order
        result = np.empty((stop - start, info.samples, len(subset.kept)), info.dtype)
        if order in ("bip", "fortran"):
            step = max(1, _CACHED_BYTES // self._line_bytes)
            for first in range(start, stop, step):
                lines = self._read(first, min(first + step, stop))
                subset.take(lines, result[first - start : first - start + step])
            return result
        row_bytes = info.samples * self._storage.dtype.itemsize
        if order == "bsq":
            planes = np.empty((len(subset.kept), stop - start, info.samples), self._storage.dtype)
            for band, plane in zip(subset.kept.tolist(), planes, strict=True):
                self._fill(plane, (band * self.lines + start) * row_bytes)
            copy_pixels(planes.transpose(1, 2, 0), result)
            return result
        rows = np.empty((info.bands, info.samples), self._storage.dtype)
        # Where the runs are many, their gaps are cheaper to read through.
        gap_bytes = (info.bands - len(subset.kept)) * row_bytes / len(subset.runs)
        for line, pixels in enumerate(result, start):
            for run in subset.runs if gap_bytes > _SKIP_BYTES else [slice(0, None)]:
                self._fill(rows[run], line * self._line_bytes + run.start * row_bytes)
            copy_pixels(rows[subset.kept].T[None], pixels[None])
        return result

    def _read_bil(self, first: int, count: int) -> np.ndarray:
        """(count, bands, samples), as stored."""
        planes = np.empty((count, self.info.bands, self.info.samples), self._storage.dtype)
        self._fill(planes, first * self._line_bytes)
        return planes

    def _read_bsq(self, first: int, count: int) -> np.ndarray:
        """A (count, bands, samples) view of one run from each band."""
        samples, bands, dtype = self.info.samples, self.info.bands, self._storage.dtype
        runs = staggered_rows(bands, count * samples, dtype)
        for band, run in enumerate(runs):
            self._fill(run, (band * self.lines + first) * samples * dtype.itemsize)
        return runs.reshape(bands, count, samples).transpose(1, 0, 2)

    def _read_fortran(self, start: int, stop: int) -> np.ndarray:
        """Every line is spread over the whole file, so a slab of lines is fetched and kept."""
        with self._slab_lock:
            held, slab = self._slab
            if start not in held or stop - 1 not in held:
                size = _SLAB_BYTES // self._line_bytes
                first = max(0, start - size // 8)  # another thread may be a little behind
                held = range(first, min(max(stop, first + size), self.lines))
                slab = to_pixel_order(self._read_slab(held), self.info.dtype)
                slab.flags.writeable = False
                self._slab = (held, slab)
        return slab[start - held.start : stop - held.start]

    def _read_slab(self, lines: range) -> np.ndarray:
        """A (lines, samples, bands) view of one run from each (band, sample) column."""
        samples, bands, dtype = self.info.samples, self.info.bands, self._storage.dtype
        column_bytes = self.lines * dtype.itemsize
        runs = np.empty((bands * samples, len(lines)), dtype)
        if column_bytes - runs[0].nbytes > _SKIP_BYTES:
            for column, run in enumerate(runs):
                self._fill(run, column * column_bytes + lines.start * dtype.itemsize)
        else:
            step = max(1, _SCRATCH_BYTES // column_bytes)
            for first in range(0, len(runs), step):
                columns = np.empty((min(step, len(runs) - first), self.lines), dtype)
                self._fill(columns, first * column_bytes)
                runs[first : first + step] = columns[:, lines.start : lines.stop]
        return runs.reshape(bands, samples, len(lines)).T

    def _fill(self, target: np.ndarray, position: int) -> None:
        """Fill a contiguous array from `position` bytes into the cube."""
        path = self._storage.path
        position += self._storage.offset
        remaining = target.data.cast("B")
        while remaining:
            try:
                count = read_at(self._file.fileno(), [remaining], position)
            except OSError as error:
                raise InputError(f"Cannot read {path}: {error.strerror}.") from error
            if count == 0:
                raise InputError(f"{path} was cut short while it was being read.")
            remaining, position = remaining[count:], position + count
