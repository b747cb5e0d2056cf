"""A cube to slice, a product as a result, and a result as a picture."""

import os
from dataclasses import fields, replace
from pathlib import Path
from types import EllipsisType
from typing import Any, Self

import numpy as np

from gpu_stages.core.data_quality import Findings
from gpu_stages.final.checks import ResultWarning
from gpu_stages.result import Unmixing
from gpu_stages.stages.protocol import Event
from streamer.errors import InputError
from streamer.formats import Spectra
from streamer.formats.cubes.cube import ArrayCube
from streamer.formats.planes.plane import Grid
from streamer.formats.readers import open_cube, read_spectra
from streamer.job.sources import open_source
from streamer.products.event_records import events_in
from streamer.products.measured import MEASURED
from streamer.products.report_schema import SceneReport, interpret
from streamer.products.writer import image_in
from streamer.reports.reading import find_reports, load_report
from streamer.scene_info import SceneInfo

_BYTES_AT_A_TIME = 2**25


class CubeFile:
    """Sliced like an array (lines, samples, bands). Only the lines that are asked for are read."""

    ndim = 3

    def __init__(self, path: str | os.PathLike[str], **reading: Any) -> None:
        self.path = os.fspath(path)
        self.reading = reading
        self._cube = open_source(self.path, **reading).cube
        info = self._cube.info
        self.shape = self._cube.lines, info.samples, info.bands
        self.dtype = np.dtype(info.dtype)
        self.wavelengths_nm = np.array(info.wavelengths_nm) if info.wavelengths_nm else None
        self.grid = Grid.of(info.georeference)
        self.notes = tuple(self._cube.notes)

    def __repr__(self) -> str:
        return "<{}: {} lines x {} samples x {} bands, {}>".format(
            self.path, *self.shape, self.dtype
        )

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __getitem__(self, index: Any) -> Any:
        first, *rest = list(index) if isinstance(index, tuple) and index else [index]
        if isinstance(first, EllipsisType):
            first, rest = (rest[0], rest[1:]) if len(rest) == 3 else (slice(None), [..., *rest])
        if np.ndim(first) > 1 and np.asarray(first).dtype == bool:
            return self[*np.nonzero(first), *rest]
        rows = np.arange(len(self))[first]
        if not isinstance(first, slice):
            distinct, places = np.unique(rows, return_inverse=True)
            return self._lines(distinct)[places.reshape(np.shape(rows)), *rest]
        # A band of a large file must not need all the others in memory.
        step = max(_BYTES_AT_A_TIME // (self.shape[1] * self.shape[2] * self.dtype.itemsize), 1)
        parts = (rows[start : start + step] for start in range(0, max(len(rows), 1), step))
        return np.concatenate([self._lines(part)[:, *rest].copy() for part in parts])

    def close(self) -> None:
        self._cube.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _lines(self, rows: np.ndarray) -> np.ndarray:
        runs = np.split(rows, np.flatnonzero(np.diff(rows) != 1) + 1) if len(rows) else []
        blocks = [self._cube.read(int(run[0]), int(run[-1]) + 1) for run in runs]
        return np.concatenate([self._cube.read(0, 0), *blocks])


def load(product: str | os.PathLike[str]) -> Unmixing:
    """A product's folder, or an output folder with one product, as `streamer.unmix` returns it."""
    reports = find_reports(Path(product))
    if len(reports) != 1:
        raise InputError(f"{product} holds {len(reports)} products; name the folder of one.")
    folder = reports[0].parent
    report = interpret(load_report(reports[0]))[0]
    spectra = read_spectra(folder / "endmembers.sli")
    with open_cube(image_in(folder, "abundances")) as cube:
        abundances, info = np.array(cube.read(0, cube.lines)), cube.info
    places = [(x.line, x.sample) if x.line is not None else (-1, -1) for x in report.endmembers]
    result = Unmixing(
        spectra.values,
        np.array(places),
        abundances,
        _image(folder, "rmse", False),
        np.array(spectra.good_bands or [True] * spectra.values.shape[1]),
        _findings(report),
        report.backend,
        {x.name: _image(folder, x.name, bool(x.bands)) for x in report.outputs},
        names=tuple(x.name for x in report.endmembers),
        nearest=tuple([(y.name, y.angle_deg or 0.0) for y in x.nearest] for x in report.endmembers),
        notes=tuple(report.notes),
        events=tuple(map(_event, events_in(folder))),
        warnings=tuple(ResultWarning(x.code, x.text) for x in report.warnings),
        class_names={x.name: tuple(x.classes) for x in report.outputs if x.classes},
        folder=folder,
    )
    measured = np.load(folder / MEASURED) if (folder / MEASURED).exists() else None
    return described(result, replace(info, wavelengths_nm=spectra.wavelengths_nm), measured)


def described(result: Unmixing, info: SceneInfo, measured: np.ndarray | None) -> Unmixing:
    """With its scene's wavelengths and place, and the means to show itself."""
    return replace(
        result,
        wavelengths_nm=np.array(info.wavelengths_nm) if info.wavelengths_nm else None,
        grid=Grid.of(info.georeference),
        georeference=info.georeference,
        measured=measured,
        painter=_picture,
    )


def _picture(result: Unmixing) -> bytes:
    from streamer.reports.previews import ClassImage, load_previews, previews_of
    from streamer.reports.quicklook import MAP_BOX, draw_product

    if result.folder and result.folder.is_dir():
        return draw_product(result.folder, load_previews(result.folder, *MAP_BOX))
    centres = None if result.wavelengths_nm is None else tuple(result.wavelengths_nm.tolist())
    used = tuple(result.good_bands.tolist())
    endmembers = Spectra(result.names, np.asarray(result.endmembers), centres, used)
    abundances = ArrayCube(result.abundances)
    abundances.info = replace(abundances.info, georeference=dict(result.georeference))
    maps = {}
    for name, classes in result.class_names.items():
        values = np.atleast_3d(result.images[name])
        counts = np.bincount(values.ravel(), minlength=len(classes) + 1)[1:]
        commonest = [classes[x] for x in np.argsort(-counts, kind="stable") if counts[x]]
        maps[name] = ClassImage(ArrayCube(values), classes, commonest)
    errors = ArrayCube(np.atleast_3d(result.rmse))
    previews = previews_of(endmembers, abundances, errors, maps, result.measured, MAP_BOX)
    return draw_product(Path("Result"), previews)


def _image(folder: Path, name: str, has_bands: bool) -> np.ndarray:
    with open_cube(image_in(folder, name)) as cube:
        values = np.array(cube.read(0, cube.lines))
    return values if has_bands else values[..., 0]


def _findings(report: SceneReport) -> Findings:
    stored: dict[str, Any] = {
        x.name: report.left_out.get(x.name, 0 if x.type is int else ()) for x in fields(Findings)
    }
    return Findings(**_with_tuples(stored))


def _event(record: dict[str, Any]) -> Event:
    return Event(
        **_with_tuples({x.name: record[x.name] for x in fields(Event) if x.name in record})
    )


def _with_tuples(stored: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(x) if isinstance(x, list) else x for name, x in stored.items()}
