"""Memory laid out for the register tile: aligned, and padded with zeros to whole tiles."""

import math

import numpy as np
from numpy.typing import DTypeLike

from gpu_stages.arrays import Affine, Floats, Raw
from gpu_stages.jit.host import algebra

# Whole tiles on every processor that kernels/tile.py knows.
ROW_MULTIPLE = 8
COLUMN_MULTIPLE = 32
WIDEST_VECTOR = 16  # enough for a map's images that are only mapped again
CACHE_LINE = 64  # bytes
_NO_SHIFT = np.empty(0, np.float32)


def padded(columns: int, multiple: int = COLUMN_MULTIPLE) -> int:
    return -(-columns // multiple) * multiple


def aligned_zeros(shape: tuple[int, ...], dtype: DTypeLike = np.float32) -> Raw:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.zeros(size + CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(shape)


def tiled_zeros(rows: int, columns: int, multiple: int = COLUMN_MULTIPLE) -> Floats:
    """Room for (rows, columns), and for a tile that starts in the last row."""
    return aligned_zeros((rows + ROW_MULTIPLE, padded(columns, multiple)))


def pixel_zeros(samples: int, bands: int) -> Floats:
    """Room for pixels. An odd number of cache lines a row spreads columns over all cache sets."""
    return aligned_zeros((samples + ROW_MULTIPLE, padded(bands) + CACHE_LINE // 4))


def panel_zeros(inputs: int, outputs: int, dtype: DTypeLike = np.float32) -> Raw:
    """Room for a map: its matrix above its offset, in strips of COLUMN_MULTIPLE outputs."""
    return aligned_zeros((padded(outputs) // COLUMN_MULTIPLE, inputs + 1, COLUMN_MULTIPLE), dtype)


def pack(transform: Affine, panels: Floats, shift: Floats = _NO_SHIFT, first: int = 0) -> None:
    """Lay a map into panels from the output first on, for inputs less the shift."""
    matrix, offset = (np.ascontiguousarray(part, float) for part in transform)
    algebra.pack(matrix, offset, shift, panels, first)


def panels_of(transform: Affine, shift: Floats = _NO_SHIFT) -> Floats:
    panels = panel_zeros(*transform.matrix.shape)
    pack(transform, panels, shift)
    return panels
