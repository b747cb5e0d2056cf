"""A scene's raw lines as an ENVI image that can be read whenever the process ends."""

import csv
import hashlib
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from time import monotonic

import numpy as np

from gpu_stages.arrays import Raw
from streamer.formats.envi_header import braced_list, format_header
from streamer.formats.folders import safe_name, sync, writing
from streamer.formats.geo.georeference import georeference_fields
from streamer.products.line_table import LineRecord, add_keys, as_csv, cells, heading, utc
from streamer.runtime.system import rename, write_at
from streamer.scene_info import SceneInfo
from streamer.wire import Reference

_COUNT = b"\nlines = "


class Recording:
    """Each line is written at its row; one that never came is all zeros, which is no data.

    The file grows before the header says so, and shrinks after. A replay continues the same file.
    """

    def __init__(
        self,
        folder: Path,
        info: SceneInfo,
        scene_id: str,
        first_row: int = 0,
        references: Sequence[Reference] = (),
    ) -> None:
        # Ids may differ only at their end, and be too long for a file's name.
        tag = hashlib.sha256(scene_id.encode()).hexdigest()[:8]
        self.path = folder / f"{safe_name(info.name)}-{tag}.img"
        self._table = GrowingTable(self.path.with_suffix(".lines.csv"), first_row)
        self._info, self._references = info, references
        self._dtype = np.dtype("int16" if info.dtype == "int8" else info.dtype)  # ENVI has no int8
        self._line_bytes = info.samples * info.bands * self._dtype.itemsize
        self._image: int | None = None
        self._header: int | None = None
        self._lines = self._found = self._count_at = 0
        self._synced_at = monotonic()

    def write(self, lines: Sequence[tuple[LineRecord, Raw]]) -> None:
        """Store lines of (samples, bands), each with its time and meta."""
        records = [record for record, _ in lines]
        with writing(self.path):
            if self._image is None:
                self._image = os.open(self.path, os.O_WRONLY | os.O_CREAT, 0o666)
                self._found = os.fstat(self._image).st_size // self._line_bytes
                for each in self._references:
                    np.save(self.path.with_suffix(f".{each.kind}.npy"), each.counts)
            for record, pixels in lines:
                stored = pixels.astype(self._dtype, copy=False)
                write_at(self._image, stored, record.row * self._line_bytes)
            self._table.append(records)
            held = max(self._lines, self._found, *(record.row + 1 for record in records))
            if self._header is None:
                self._begin_header(held, records[0].time or 0.0)
            elif held > self._lines:
                self._declare(held)

    def sync_every(self, seconds: float) -> None:
        """Any thread may call it."""
        if self._header is not None and monotonic() - self._synced_at >= seconds:
            self._synced_at = monotonic()
            for path in self.path, self._table.path, self.path.with_suffix(".hdr"):
                sync(path)
            sync(self.path.parent)

    def finish(self, lines: int, complete: bool) -> None:
        """Give it its true length, and make it durable."""
        if self._image is None or self._header is None:
            return
        lines = lines if complete else max(lines, self._found)
        with writing(self.path):
            os.ftruncate(self._image, max(lines, self._lines) * self._line_bytes)
            self._declare(lines)
            os.fsync(self._header)
            os.ftruncate(self._image, lines * self._line_bytes)
            os.fsync(self._image)
            sync(self._table.path)

    def close(self) -> None:
        for descriptor in self._image, self._header:
            if descriptor is not None:
                os.close(descriptor)
        self._image = self._header = None

    def _begin_header(self, lines: int, time: float) -> None:
        self._lines, path = lines, self.path.with_suffix(".hdr")
        if not (self._found and path.exists() and _COUNT in (text := path.read_bytes())):
            text = self._format_header(time)
            draft = self.path.with_name(f".{self.path.stem}.tmp")
            draft.write_bytes(text)
            rename(draft, path, replace=True)
        self._count_at = text.index(_COUNT) + len(_COUNT)
        self._header = os.open(path, os.O_WRONLY)
        self._declare(lines)

    def _declare(self, lines: int) -> None:
        assert self._header is not None
        write_at(self._header, _padded(lines).encode(), self._count_at)
        self._lines = lines

    def _format_header(self, time: float) -> bytes:
        info = self._info
        fields = {
            "lines": _padded(self._lines),
            "acquisition time": utc(time) or None,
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


class GrowingTable:
    """A recording's lines.csv, in the order of arrival. A replay adds the rows that it lacks."""

    def __init__(self, path: Path, first_row: int) -> None:
        self.path, self._first_row = path, first_row
        self._keys: dict[str, None] = {}
        self._columns: list[str] = []
        self._earlier: set[int] = set()  # rows written before a restart

    def append(self, records: Sequence[LineRecord]) -> None:
        if sum(add_keys(self._keys, record.meta) for record in records) or not self._columns:
            self._widen()
        names = heading(self._keys)
        new = (record for record in records if record.row not in self._earlier)
        rows = (dict(zip(names, cells(x, self._first_row, self._keys), strict=True)) for x in new)
        with self.path.open("ab") as file:
            file.write(as_csv(map(row.get, self._columns) for row in rows))

    def _widen(self) -> None:
        """Write the file anew with all columns, and without a last row that a kill has torn."""
        resuming, draft = not self._columns, self.path.with_name(f".{self.path.name}.tmp")
        self.path.touch()
        with self.path.open(encoding="utf-8", errors="replace") as old, draft.open("wb") as new:
            rows = csv.reader(line for line in old if line.endswith("\n"))
            before = next(rows, [])
            self._columns = before + [name for name in heading(self._keys) if name not in before]
            new.write(as_csv([self._columns]))
            for row in rows:
                new.write(as_csv([row + [""] * (len(self._columns) - len(row))]))
                if resuming:
                    with suppress(ValueError, IndexError):
                        self._earlier.add(int(row[0]))
        rename(draft, self.path, replace=True)


def _padded(lines: int) -> str:
    """Of one width, so that a single write changes the count in place."""
    return f"{lines:<10}"
