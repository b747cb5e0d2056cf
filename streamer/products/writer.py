"""The data files of a scene, written so that they appear together or not at all."""

import csv
import io
import json
import os
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from gpu_stages.stages.protocol import NamedSpectra, Output
from streamer.formats import folders
from streamer.formats.cubes.geotiff import convert_to_geotiff, knows_crs
from streamer.formats.envi_header import braced_list, braced_text, format_header
from streamer.formats.geo import georeference
from streamer.formats.geo.georeference import georeference_fields
from streamer.formats.palette import material_colours
from streamer.formats.text import csv_text
from streamer.runtime.system import write_at
from streamer.scene_info import SceneInfo

MATCHES = "matches.csv"
STAMP = ".stamp.json"
_FLOAT = np.dtype("float32")
_MAIN = "abundances", "rmse"
_TIME_FIELDS = {"start_time": "acquisition time", "end_time": "acquisition end time"}


def image_in(folder: Path, name: str) -> Path:
    """The file of a product's image, in whichever format it was written."""
    geotiff = folder / f"{name}.tif"
    return geotiff if geotiff.exists() else folder / f"{name}.img"


class _Image(NamedTuple):
    output: Output
    file: io.FileIO
    written: np.ndarray  # (lines,) bool


class ProductWriter:
    """Writes `out/<scene>/`. Leaving the `with` block without `commit` leaves nothing behind.

    The writing methods may be called in any order, and from several threads.
    """

    def __init__(
        self,
        out: str | os.PathLike[str],
        info: SceneInfo,
        p: int,
        incomplete: bool = False,
        geotiff: bool = False,
        times: Mapping[str, str] | None = None,
    ) -> None:
        """times holds the start_time and end_time of acquisition, in ISO 8601."""
        if not info.lines:
            raise ValueError("a product needs the number of its lines")
        self._out = Path(out)
        self._info = info
        self._p = p
        self._incomplete = incomplete
        self._geotiff = geotiff
        self._times = {_TIME_FIELDS[key]: time for key, time in (times or {}).items() if time}
        self._stamp: Mapping[str, object] | None = None
        self._name = folders.safe_name(info.name)
        self._what = f"the product {self._out / self._name}"
        self.shape = (info.lines, info.samples)
        self._images: dict[str, _Image] = {}
        self._names = [f"endmember {index + 1}" for index in range(p)]
        self._idle = threading.Condition()
        self._writers = 0
        self._closed = False
        self._syncer = ThreadPoolExecutor(1, "sync")
        self._sync_waiting = False
        self._sync_error: OSError | None = None
        with folders.writing(self._what), ExitStack() as cleanup:
            self._staging = folders.Staging(self._out)
            cleanup.callback(self._staging.discard)
            cleanup.callback(self._close_images)
            self._open_image(Output("abundances", bands=tuple(self._names)))
            self._open_image(Output("rmse"))
            cleanup.callback(self._syncer.shutdown, cancel_futures=True)
            self._cleanup = cleanup.pop_all()

    @property
    def outputs(self) -> list[Output]:
        """The images beside the abundances and the RMSE."""
        return [image.output for name, image in self._images.items() if name not in _MAIN]

    @property
    def notes(self) -> list[str]:
        """What the images do not hold of the scene's place."""
        place = self._info.georeference
        notes = georeference.notes_on(place, self._geotiff)
        if self._geotiff and georeference.crs_of(place) and not knows_crs(place):
            notes.append("GDAL does not know the scene's coordinate system, so it is left out.")
        return notes

    def declare(self, output: Output) -> None:
        """Begin an image. A name such as live/rmse puts it in a subfolder, and keeps it ENVI."""
        if output.name not in _MAIN:
            with self._writing():
                self._open_image(output)

    def write(self, first_row: int, arrays: Mapping[str, np.ndarray]) -> None:
        """Store rows of images, each (n, samples) or (n, samples, bands); copied only to cast."""
        lines, samples = self.shape
        with self._writing():
            for name, array in arrays.items():
                (output, file, written) = self._images[name]
                count = len(array)
                _check_shape(name, array, output.shape(count, samples))
                if not 0 <= first_row <= lines - count:
                    raise ValueError(f"{count} lines from {first_row} lie outside the {lines}")
                values = np.asarray(array, output.dtype)
                write_at(file.fileno(), values, first_row * values[:1].nbytes)
                written[first_row : first_row + count] = True
            # For a GeoTIFF, these files are only a step on the way.
            if "rmse" in arrays and not (self._geotiff or self._sync_waiting):
                self._sync_waiting = True
                self._syncer.submit(self._sync)

    def colour(self, name: str, colours: np.ndarray) -> None:
        """Give a class map these colours (classes, 3)."""
        output = replace(self._images[name].output, colours=tuple(map(tuple, colours.tolist())))
        self._images[name] = self._images[name]._replace(output=output)

    def discard(self, name: str) -> None:
        with self._writing():
            self._images.pop(name).file.close()
            (self._staging.path / f"{name}.img").unlink()

    def write_endmembers(
        self,
        spectra: np.ndarray,
        names: Sequence[str] | None = None,
        good_bands: Sequence[bool] | np.ndarray | None = None,
    ) -> None:
        """Store spectra (p, bands) in the input's units; the names also label bands and classes.

        `good_bands` (bands,) is False for the dropped bands; it defaults to the scene's flags.
        """
        info = self._info
        _check_shape("spectra", spectra, (self._p, info.bands))
        if good_bands is None:
            good_bands = info.good_bands or [True] * info.bands
        flags = np.asarray(good_bands, bool).astype(int)
        _check_shape("good_bands", flags, (info.bands,))
        if names is not None:
            if len(names) != self._p:
                raise ValueError(f"there are {len(names)} names for {self._p} endmembers")
            self._names = list(names)
        exact = np.can_cast(info.dtype, _FLOAT)
        values = np.asarray(spectra, _FLOAT if exact else np.float64)
        header = format_header((self._p, info.bands, 1), values.dtype, self._library_fields(flags))
        with self._writing():
            self._store("endmembers.sli", values.tobytes())
            self._store("endmembers.hdr", header)
            self._store("endmembers.csv", self._table(self._names, values, flags))

    def write_matches(self, matches: NamedSpectra, good_bands: np.ndarray) -> None:
        """Store each endmember's match in a library, on the scene's bands."""
        table = self._table(matches.names, matches.values.astype(_FLOAT), good_bands.astype(int))
        self.write_file(MATCHES, [table])

    def write_file(self, name: str, pieces: Iterable[bytes]) -> None:
        with self._writing(), (self._staging.path / name).open("wb") as file:
            file.writelines(pieces)

    def whole_images(self) -> list[tuple[Output, Path]]:
        """The product's own images with their files of raw lines, in which no row is missing."""
        self._fill_gaps()
        named = {"abundances": Output("abundances", bands=tuple(self._names))}
        return [
            (named.get(name, image.output), self._staging.path / f"{name}.img")
            for name, image in self._images.items()
            if "/" not in name
        ]

    @contextmanager
    def subfolder(self, name: str) -> Iterator[Path]:
        """A new folder, for files that the caller writes within the `with` block."""
        with self._writing():
            (folder := self._staging.path / name).mkdir()
            yield folder

    def write_stamp(self, stamp: Mapping[str, object]) -> None:
        """Store a few facts by which the writer can know this product again, and its files."""
        self._stamp = stamp

    def write_report(self, report: Mapping[str, object]) -> None:
        """Store report.json, where all of it is known before the data files are published."""
        self.write_file("report.json", [json.dumps(report, indent=2).encode()])

    def commit(self) -> Path:
        """Make the product durable and visible, and return its folder. Unwritten lines are NaN."""
        self._fill_gaps()
        with self._writing():
            for output, _, _ in self._images.values():
                bands = self._names if output.name == "abundances" else output.bands
                if output.classes:
                    bands = ["class"]
                    fields = _class_fields(output)
                else:
                    bands = bands or [output.name.rpartition("/")[2]]
                    fields = {}
                self._store_header(output.name, np.dtype(output.dtype), bands, fields)
            self._syncer.shutdown(cancel_futures=True)
            if self._sync_error is not None:
                raise self._sync_error
            self._close_images()  # Windows neither removes an open file nor renames its folder
            if self._geotiff:
                for image in sorted(self._staging.path.glob("*.img")):
                    convert_to_geotiff(image, self._info.georeference)
            ending = folders.INCOMPLETE * self._incomplete
            folder = self._staging.publish(self._name, ending, self._store_stamp)
        self.close()
        return folder

    def close(self) -> None:
        """Discard what was not committed."""
        with self._idle:
            self._closed = True
            # A write in flight would otherwise land in whichever file next gets the descriptor.
            self._idle.wait_for(lambda: self._writers == 0)
            with folders.writing(self._what):
                self._cleanup.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        with self._idle:
            if self._closed:
                raise ValueError(f"{self._what} is already committed or discarded")
            self._writers += 1
        try:
            with folders.writing(self._what):
                yield
        finally:
            with self._idle:
                self._writers -= 1
                self._idle.notify_all()

    def _sync(self) -> None:
        """Runs while the images are written, so that the final sync finds little left to do.

        Merely starting the writeback (`posix_fadvise`, `sync_file_range`) gains much less: most of
        the wait is for the device's own cache, which only a sync empties.
        """
        self._sync_waiting = False
        try:
            for name in _MAIN:
                os.fsync(self._images[name].file.fileno())
        except OSError as error:
            self._sync_error = error  # the kernel reports a lost write to one sync only

    def _store(self, name: str, data: bytes) -> None:
        (self._staging.path / name).write_bytes(data)

    def _store_stamp(self, folder: str) -> None:
        if self._stamp is not None:
            root = self._staging.path
            files = sorted(x.relative_to(root).as_posix() for x in root.rglob("*") if x.is_file())
            stamp = {**self._stamp, "folder": folder, "files": files}
            self._store(STAMP, json.dumps(stamp).encode())

    def _fill_gaps(self) -> None:
        """A hole in the file would read as zeros, which pass for abundances."""
        for name, (output, _, written) in self._images.items():
            blank = output.blank(1, self._info.samples)
            for line in np.flatnonzero(~written).tolist():
                self.write(line, {name: blank})

    def _open_image(self, output: Output) -> None:
        (self._staging.path / output.name).parent.mkdir(exist_ok=True)
        written = np.zeros(self.shape[0], bool)
        file = io.FileIO(self._staging.path / f"{output.name}.img", "w")
        self._images[output.name] = _Image(output, file, written)

    def _close_images(self) -> None:
        for image in self._images.values():
            image.file.close()

    def _store_header(
        self,
        name: str,
        dtype: np.dtype,
        band_names: Sequence[str],
        more: Mapping[str, object] | None = None,
    ) -> None:
        place = self._info.georeference
        if self._geotiff and "/" not in name:
            place = georeference.beside_exact(place)
        elif points := georeference.auxiliary_xml(place, *self.shape):
            self._store(f"{name}.img.aux.xml", points)
        fields = {
            "description": braced_text(f"{name} of {self._info.name}"),
            **self._times,
            **georeference_fields(place),
            **({"data ignore value": "nan"} if dtype.kind == "f" else {}),
            "band names": braced_list(band_names, per_line=1),
            **(more or {}),
        }
        self._store(f"{name}.hdr", format_header((*self.shape, len(band_names)), dtype, fields))

    def _library_fields(self, flags: np.ndarray) -> dict[str, object]:
        info = self._info
        fields = {
            "description": braced_text(f"endmembers of {info.name}"),
            "file type": "ENVI Spectral Library",
            **self._times,
            "spectra names": braced_list(self._names, per_line=1),
            "wavelength units": "Nanometers" if info.wavelengths_nm else None,
            "wavelength": info.wavelengths_nm and braced_list(info.wavelengths_nm),
            "fwhm": info.fwhm_nm and braced_list(info.fwhm_nm),
            "bbl": braced_list(flags.tolist(), per_line=32),
            "reflectance scale factor": info.reflectance_scale,
            "data ignore value": info.ignore_value,
        }
        return {key: value for key, value in fields.items() if value is not None}

    def _table(self, names: Sequence[str], values: np.ndarray, flags: np.ndarray) -> bytes:
        """A row for each band and a column for each endmember; a missing value is left empty."""
        centres = self._info.wavelengths_nm
        text = io.StringIO()
        table = csv.writer(text, lineterminator="\n")
        table.writerow(["wavelength_nm" if centres else "band", *map(csv_text, names), "bbl"])
        # Each form reads back exactly, and one format a row is much faster than one a cell.
        cells = (",%.9g" if values.dtype == _FLOAT else ",%r") * len(values)
        for band, row in enumerate(values.T.tolist()):
            numbers = (cells % tuple(row)).replace("nan", "")
            text.write(f"{centres[band] if centres else band}{numbers},{flags[band]}\n")
        return text.getvalue().encode()


def _class_fields(output: Output) -> dict[str, object]:
    names = output.classes
    colours = np.ravel(output.colours or material_colours(len(names)))
    return {
        "file type": "ENVI Classification",
        "classes": len(names) + 1,
        "class names": braced_list(["Unclassified", *names], per_line=1),
        "class lookup": braced_list([0, 0, 0, *colours], per_line=3),
    }


def _check_shape(name: str, array: np.ndarray, shape: tuple[int, ...]) -> None:
    if array.shape != shape:
        raise ValueError(f"{name} has shape {array.shape} instead of {shape}")
