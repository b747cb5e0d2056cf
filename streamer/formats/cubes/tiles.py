"""A raster whose row of tiles is too large for GDAL's cache, unpacked once into a temporary file.

Lines are asked for a few at a time, and in several passes. GDAL would decode a whole row of tiles
again for each request.
"""

import shutil
import tempfile
import threading
from collections.abc import Callable
from typing import IO

import numpy as np

from streamer.errors import InputError
from streamer.formats.cubes.reorder import to_pixel_order
from streamer.formats.geo.gdal import CACHE_BYTES
from streamer.runtime.system import read_at, write_at
from streamer.scene_info import SceneInfo

_LARGEST_TILE_BYTES = 2**30  # over all bands; a tile is held whole while it is unpacked
_FREE_FACTOR = 2  # the folder must have this many times the cube's size free

# From the first and the end line, and the same of samples, to (lines, samples, bands) values.
WindowReader = Callable[[tuple[int, int], tuple[int, int]], np.ndarray]


class UnpackedTiles:
    """Each row of tiles is unpacked when it is first read. Thread-safe."""

    def __init__(self, info: SceneInfo, tile: tuple[int, int], window: WindowReader) -> None:
        self._info = info
        self._height, self._width = tile
        self._window = window
        self._pixel_bytes = info.bands * np.dtype(info.dtype).itemsize
        self._lock = threading.Lock()
        self._file: IO[bytes] | None = None
        self._done: set[int] = set()  # rows of tiles, by their first line

    @classmethod
    def where_needed(
        cls, info: SceneInfo, tile: tuple[int, int], window: WindowReader
    ) -> "UnpackedTiles | None":
        """None if the cache is enough, or if there is no room. tile is (lines, samples)."""
        pixel_bytes = info.bands * np.dtype(info.dtype).itemsize
        height, width = tile
        if 2 * height * max(info.samples, width) * pixel_bytes <= CACHE_BYTES:
            return None
        if height == 1 or height * width * pixel_bytes > _LARGEST_TILE_BYTES:
            return None
        needed = _FREE_FACTOR * (info.lines or 0) * info.samples * pixel_bytes
        if shutil.disk_usage(tempfile.gettempdir()).free < needed:
            return None
        return cls(info, tile, window)

    def read(self, start: int, stop: int) -> np.ndarray:
        info = self._info
        lines = np.empty((stop - start, info.samples, info.bands), info.dtype)
        try:
            for top in range(start - start % self._height, stop, self._height):
                if top not in self._done:
                    self._unpack(top)
            assert self._file is not None
            for row, line in enumerate(lines, start):
                read_at(self._file.fileno(), [line.data], row * line.nbytes)
        except OSError as error:
            raise InputError(
                f"Cannot unpack the tiles of {info.name} into {tempfile.gettempdir()}: "
                f"{error.strerror}. TMPDIR can name another folder."
            ) from error
        return lines

    def close(self) -> None:
        if self._file is not None:
            self._file.close()

    def _unpack(self, top: int) -> None:
        info = self._info
        bottom = min(top + self._height, info.lines or 0)
        with self._lock:
            if top in self._done:
                return
            if self._file is None:
                self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
            for left in range(0, info.samples, self._width):
                tile = self._window((top, bottom), (left, min(left + self._width, info.samples)))
                for row, part in enumerate(tile, top):
                    place = (row * info.samples + left) * self._pixel_bytes
                    write_at(self._file.fileno(), to_pixel_order(part[None], info.dtype), place)
                del tile, part  # before the next one is made
            self._done.add(top)
