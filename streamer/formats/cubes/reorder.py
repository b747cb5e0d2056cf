"""Bring values into pixel order, (lines, samples, bands), without thrashing the cache."""

import numpy as np

_CACHE_LINE_BYTES = 64
# Rows a multiple of this apart share few cache sets: walking down them takes 2 to 5 times as long.
_CONFLICT_BYTES = 1024
_FEW_LINES = 8


def to_pixel_order(block: np.ndarray, dtype: str) -> np.ndarray:
    """A (n, samples, bands) view of any strides as C-contiguous `dtype`; copies only if it must."""
    if block.flags.c_contiguous and block.flags.aligned and block.dtype == dtype:
        return block
    result = np.empty(block.shape, dtype)
    copy_pixels(block, result)
    return result


def copy_pixels(source: np.ndarray, target: np.ndarray) -> None:
    """`target[...] = source` for a (n, samples, bands) target with its bands contiguous."""
    line_stride, sample_stride, band_stride = source.strides
    if line_stride == source.itemsize and len(source) > _FEW_LINES:
        _transpose_planes(source.transpose(1, 2, 0), target.transpose(1, 0, 2))
    elif sample_stride == source.itemsize and band_stride % _CONFLICT_BYTES == 0:
        _transpose_planes(source.transpose(0, 2, 1), target)
    else:
        target[...] = source


def staggered_rows(rows: int, length: int, dtype: np.dtype) -> np.ndarray:
    """An empty (rows, length) array whose rows lie an odd number of cache lines apart."""
    per_cache_line = _CACHE_LINE_BYTES // dtype.itemsize
    pitch = (-(-length // per_cache_line) | 1) * per_cache_line
    return np.empty((rows, pitch), dtype)[:, :length]


def _transpose_planes(planes: np.ndarray, target: np.ndarray) -> None:
    """(n, a, b) into (n, b, a), each plane by way of a buffer that stays in the cache."""
    buffer = staggered_rows(planes.shape[1], planes.shape[2], target.dtype)
    for plane, transposed in zip(planes, target, strict=True):
        buffer[...] = plane
        transposed[...] = buffer.T
