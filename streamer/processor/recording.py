"""A scene's raw lines as an ENVI image that can be read whenever the process ends."""

import hashlib
import os
from pathlib import Path

import numpy as np

from gpu_stages.arrays import Raw
from streamer.formats.envi_header import braced_list, format_header, georeference_fields
from streamer.formats.folders import safe_name, writing
from streamer.formats.positioned import write_at
from streamer.scene_info import SceneInfo

_GROWTH_LINES = 64


class Recording:
    """Each line is written at its row; one that never came is all zeros, which is no data.

    The file grows before the header says so, and shrinks after. A replay continues the same file.
    """

    def __init__(self, folder: Path, info: SceneInfo, scene_id: str) -> None:
        # Ids may differ only at their end, and be too long for a file's name.
        tag = hashlib.sha256(scene_id.encode()).hexdigest()[:8]
        self.path = folder / f"{safe_name(info.name)}-{tag}.img"
        self._info = info
        self._dtype = np.dtype("int16" if info.dtype == "int8" else info.dtype)  # ENVI has no int8
        self._line_bytes = info.samples * info.bands * self._dtype.itemsize
        self._descriptor: int | None = None
        self._lines = self._found = self._count_at = 0

    def write(self, row: int, line: Raw) -> None:
        """Store a (samples, bands) line."""
        with writing(self.path):
            if self._descriptor is None:
                self._descriptor = self._open()
            if row >= self._lines:
                self._lines = row + _GROWTH_LINES
                os.ftruncate(self._descriptor, self._lines * self._line_bytes)
                self._declare(self._lines)
            write_at(self._descriptor, line.astype(self._dtype, copy=False), row * self._line_bytes)

    def finish(self, lines: int, complete: bool) -> None:
        """Give it its true length, and make it durable."""
        if self._descriptor is None:
            return
        lines = lines if complete else max(lines, self._found)
        with writing(self.path):
            os.ftruncate(self._descriptor, max(lines, self._lines) * self._line_bytes)
            self._declare(lines, durably=True)
            os.ftruncate(self._descriptor, lines * self._line_bytes)
            os.fsync(self._descriptor)

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)
            self._descriptor = None

    def _open(self) -> int:
        self.path.touch()
        self._found = self.path.stat().st_size // self._line_bytes
        self._lines = max(self._found, _GROWTH_LINES)
        os.truncate(self.path, self._lines * self._line_bytes)
        header = self._header()
        self._count_at = header.index(b"\nlines = ") + len(b"\nlines = ")
        draft = self.path.with_name(f".{self.path.stem}.tmp")
        draft.write_bytes(header)
        draft.replace(self.path.with_suffix(".hdr"))
        return os.open(self.path, os.O_WRONLY)

    def _declare(self, lines: int, durably: bool = False) -> None:
        with self.path.with_suffix(".hdr").open("r+b", buffering=0) as header:
            os.pwrite(header.fileno(), _padded(lines).encode(), self._count_at)
            if durably:
                os.fsync(header.fileno())

    def _header(self) -> bytes:
        info = self._info
        fields = {
            "lines": _padded(self._lines),
            "wavelength units": info.wavelengths_nm and "Nanometers",
            "wavelength": info.wavelengths_nm and braced_list(info.wavelengths_nm),
            "fwhm": info.fwhm_nm and braced_list(info.fwhm_nm),
            "bbl": info.good_bands and braced_list(map(int, info.good_bands), per_line=32),
            "reflectance scale factor": info.reflectance_scale,
            "data ignore value": info.ignore_value,
            **georeference_fields(info.georeference),
        }
        given = {key: value for key, value in fields.items() if value is not None}
        return format_header((self._lines, info.samples, info.bands), self._dtype, given)


def _padded(lines: int) -> str:
    """Of one width, so that a single write changes the count in place."""
    return f"{lines:<10}"
