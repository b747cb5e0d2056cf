"""PNG files, written quickly."""

import struct
import zlib
from concurrent.futures import Executor

import numpy as np
from PIL import Image

_FILTER_UP = 2
_ZLIB_HEADER = b"\x78\x01"


def as_png(image: Image.Image, helper: Executor | None = None) -> bytes:
    """Of an RGB or palette image. Pillow tries every filter on every row, which is far slower."""
    rows = np.asarray(image).reshape(image.height, -1)
    filtered = np.empty((len(rows), 1 + rows.shape[1]), np.uint8)
    filtered[:, 0], filtered[0, 1:] = _FILTER_UP, rows[0]
    np.subtract(rows[1:], rows[:-1], out=filtered[1:, 1:])
    palette = image.getpalette()
    chunks = [
        b"IHDR" + struct.pack(">IIBB3x", *image.size, 8, 3 if palette else 2),
        *([b"PLTE" + bytes(palette)] if palette else []),
        b"IDAT" + _packed(filtered.reshape(-1).data, helper),
        b"IEND",
    ]
    framed = (
        (len(chunk) - 4).to_bytes(4) + chunk + zlib.crc32(chunk).to_bytes(4) for chunk in chunks
    )
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)


def _packed(data: memoryview, helper: Executor | None) -> bytes:
    """A zlib stream. Its halves are packed apart, so that a helper can take one."""
    half = len(data) // 2
    coming = helper.submit(_deflated, data[half:], zlib.Z_FINISH) if helper else None
    first, checksum = _deflated(data[:half], zlib.Z_SYNC_FLUSH), zlib.adler32(data)
    second = coming.result() if coming else _deflated(data[half:], zlib.Z_FINISH)
    return b"".join((_ZLIB_HEADER, first, second, checksum.to_bytes(4)))


def _deflated(data: memoryview, ending: int) -> bytes:
    packer = zlib.compressobj(1, wbits=-zlib.MAX_WBITS, strategy=zlib.Z_RLE)
    return packer.compress(data) + packer.flush(ending)
