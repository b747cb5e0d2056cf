"""From a fitted scene to a product folder: the data files, and then what describes them."""

import io
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from deadlines import DeadlineReport
from deadlines.costs import costs_in_ms
from gpu_stages.arrays import Doubles
from gpu_stages.core.stopwatch import listening
from gpu_stages.final.coverage import Coverage
from gpu_stages.final.fit import Fit
from gpu_stages.final.outputs import unmix_into
from streamer.errors import InputError
from streamer.formats import write_atomically
from streamer.formats.axes import Hints
from streamer.formats.geo.geolocation import OwnGeolocation
from streamer.formats.palette import class_colours, colours_of, covers_in
from streamer.formats.planes.plane import metres_per_pixel
from streamer.formats.readers import read_geolocation
from streamer.job.known_spectra import Naming
from streamer.job.methods import methods_of, unused_options
from streamer.job.pipeline import Pipeline
from streamer.products.event_records import EVENTS_FILE, id_prefix_for, is_cut_off, record_of
from streamer.products.line_table import Acquisition
from streamer.products.live_images import LiveImages
from streamer.products.measured import MEASURED, MOST_SIDE, MOST_STREAMED_SIDE, measured_colours
from streamer.products.placer import Placer
from streamer.products.report_schema import (
    ClassArea,
    Endmember,
    Match,
    OutputImage,
    SceneReport,
    SceneShape,
    Solvers,
    WarningEntry,
)
from streamer.products.writer import ProductWriter
from streamer.runtime.rotating_log import json_lines
from streamer.runtime.system import machine_facts
from streamer.scene_info import SceneInfo
from streamer.version import __version__


@dataclass(frozen=True, eq=False)
class Product:
    folder: Path
    spectra: Doubles  # (p, bands)
    report: SceneReport

    def describe(self, deadline: DeadlineReport, **more: Any) -> dict[str, Any]:
        """Write a streamed scene's report.json, with more fields, and return what it holds."""
        report = replace(self.report, **more).to_json(deadline)
        write_atomically(self.folder / "report.json", json.dumps(report, indent=2).encode())
        return report


def write_product(
    fit: Fit,
    info: SceneInfo,
    out: Path,
    pipeline: Pipeline,
    *,
    complete: bool = True,
    stamp: Mapping[str, object] | None = None,
    live: bool = True,
    naming: Naming | None = None,
    report: Mapping[str, Any] | None = None,
    acquisition: Acquisition | None = None,
    live_images: LiveImages | None = None,
    geolocation: OwnGeolocation | None = None,
) -> Product:
    """Unmix the scene into the data files of a new folder in out.

    A stamp is stored with them, and the facts with it, so that a report lost to a kill can still
    be written. `live` says whether there were live results. With `report`, whose keys override
    fields of SceneReport, report.json is stored with the data files. acquisition is that of a
    streamed scene or of a file with a navigation log, and geolocation is a file's own.
    """
    used, settings = fit.scene.cleaning.bands, pipeline.settings
    naming = naming or pipeline.naming_for(info, fit.reflectances, used)
    live_solver = fit.solver.method if settings.materials else settings.live_abundances
    facts = SceneReport(
        version=__version__,
        scene=info.name,
        shape=SceneShape(info.lines or 0, info.samples, info.bands),
        complete=complete,
        backend=fit.scene.backend.name,
        options=pipeline.options_used(info),
        unused_options=unused_options(pipeline.settings_for(info)),
        methods=methods_of(settings, [fit.solver.method]),
        solvers=Solvers(live_solver if live else None, fit.solver.method),
        endmembers=endmember_entries([place_of(x, info) for x in fit.pixels.tolist()], naming),
        left_out=asdict(fit.findings),
        notes=pipeline.notes_for(info),
    )
    times: dict[str, Any] = acquisition.times if acquisition else {}
    facts = replace(facts, **times, **(report or {}))
    with ProductWriter(
        out,
        pipeline.calibrated(info),
        len(fit.spectra),
        incomplete=not complete,
        geotiff=pipeline.format == "geotiff",
        times=times,
    ) as writer:
        writer.write_endmembers(fit.spectra, naming.names, used)
        if naming.matches:
            writer.write_matches(naming.matches, used)
        chosen = pipeline.settings_for(info)
        coverage = Coverage(writer, fit)
        events, dropped = unmix_into(coverage, fit, chosen, naming.names, naming.labels)
        masked = pipeline.mask.hidden_in(info) if pipeline.mask else 0
        warnings = *pipeline.warnings_for(info), *fit.warnings, *coverage.warnings(masked)
        warnings += naming.warnings
        outputs = _described_outputs(writer, coverage, info, naming.names, fit.spectra * used)
        side = MOST_STREAMED_SIDE if live else MOST_SIDE
        stored = io.BytesIO()
        np.save(stored, measured_colours(fit.scene, info.wavelengths_nm, side))
        writer.write_file(MEASURED, [stored.getvalue()])
        placer = Placer(writer, pipeline.flight.geometry, acquisition, geolocation)
        records = []
        if events or any(stage.name == "objects" for stage in chosen.all_stages):
            # Files may share a name, but not a digest.
            prefix = id_prefix_for(facts.input["digest"] if facts.input else info.name)
            first_row = acquisition.first_row if acquisition else 0
            records = [record_of(event, info.name, prefix, first_row) for event in events]
            if stamp is not None:
                for event, record in zip(events, records, strict=True):
                    record["truncated"] = is_cut_off(event, stamp)
            if acquisition is not None:
                acquisition.locate(records)
            placer.locate(records)
            writer.write_file(EVENTS_FILE, [json_lines(records)])
        for name, pieces in acquisition.files(info.name, records) if acquisition else ():
            writer.write_file(name, pieces)
        placer.write_maps()
        if live_images is not None:
            live_images.copy_to(writer, info.lines or 0, info.samples)
        backend = fit.scene.backend  # only now is it known whether a GPU has lasted
        facts = replace(
            facts,
            notes=[*facts.notes, *writer.notes, *placer.notes],
            shares=coverage.shares,
            warnings=[*(WarningEntry(x.code, x.text) for x in warnings), *placer.warnings],
            outputs=outputs,
            dropped_stages=dropped,
            backend=backend.name,
            backend_reason=pipeline.backends.reason_for(backend),
            machine=machine_facts(backend),
        )
        if stamp is not None:
            writer.write_stamp({**stamp, "facts": facts.to_json()})
        if report is not None:
            if watch := listening.get():
                facts = replace(facts, costs_ms=costs_in_ms({}, watch.seconds()))
            writer.write_report(facts.to_json())
        folder = writer.commit()
    return Product(folder, fit.spectra, facts)


def write_unpaced(
    fit: Fit,
    info: SceneInfo,
    out: Path,
    pipeline: Pipeline,
    file: str,
    hints: Hints | None,
    notes: list[str],
    report: Mapping[str, Any],
    naming: Naming | None = None,
) -> Product:
    """A stored scene's product with its report. `file` may be a preset, or "" for an array."""
    if pipeline.flight.is_live:
        raise InputError("An autopilot tells where it is now: give a file's --navigation as a log.")
    acquisition = geolocation = None
    if file or "navigation" in pipeline.files:
        navigation = pipeline.flight.navigation_of(file or info.name, info.lines or 0)
        if navigation is not None:
            notes = notes + navigation.notes
            acquisition = Acquisition.of_file(navigation, info.lines or 0)
    if file and hints:
        geolocation = read_geolocation(Path(file), info, hints)
    return write_product(
        fit,
        info,
        out,
        pipeline,
        live=False,
        naming=naming,
        report={"notes": notes + pipeline.notes_for(info), **report},
        acquisition=acquisition,
        geolocation=geolocation,
    )


def _described_outputs(
    writer: ProductWriter, coverage: Coverage, info: SceneInfo, names: list[str], spectra: Doubles
) -> list[OutputImage]:
    """The report's entries. Class maps get their colours, now that their classes are counted."""
    entries = []
    for output in writer.outputs:
        areas = []
        if counted := coverage.pixels_by_class(output.name):
            steps = metres_per_pixel(info.georeference, *writer.shape)
            each = None if steps is None else abs(float(np.linalg.det(steps)))
            areas = [ClassArea(name, x, each and round(x * each, 4)) for name, x in counted]
            covers = covers_in(names, spectra, info.wavelengths_nm)
            own = colours_of(tuple(range(len(names))), covers)
            commonest = [area.name for area in areas]
            writer.colour(output.name, class_colours(output.name, output.classes, commonest, own))
        bands, classes = list(output.bands), list(output.classes)
        entries.append(OutputImage(output.name, output.dtype, bands, classes, output.flags, areas))
    return entries


def place_of(pixel: int, info: SceneInfo) -> dict[str, Any]:
    line, sample = divmod(pixel, info.samples) if pixel >= 0 else (None, None)
    return {"line": line, "sample": sample}


def endmember_entries(places: list[dict[str, Any]], naming: Naming) -> list[Endmember]:
    return [
        Endmember(name, nearest=[Match(*match) for match in matches], **place)
        for place, name, matches in zip(places, naming.names, naming.nearest, strict=True)
    ]
