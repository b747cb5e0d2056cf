"""The work on one file. A task is a function of (pipeline, plan, ...), here or on a worker."""

import time
from pathlib import Path
from typing import Any, NamedTuple

from gpu_stages.core.stopwatch import Stopwatch
from gpu_stages.final.fit import Fit
from streamer.campaign.inputs import Input
from streamer.campaign.plan import FAILURES, FileOutcome, Plan
from streamer.formats import safe_name
from streamer.formats.axes import Hints
from streamer.formats.folders import remove_unfinished_files
from streamer.formats.readers import hints_of
from streamer.job.known_spectra import Naming, paths_as_text
from streamer.job.pipeline import Pipeline
from streamer.job.progress import PassCallback
from streamer.products.assemble import write_unpaced
from streamer.products.coordinate_cache import DiskCoordinateCache
from streamer.products.provenance import finished_products, folders_in
from streamer.products.report_schema import SceneReport, interpret
from streamer.reports.picture_process import illustrate
from streamer.reports.reading import load_report
from streamer.reports.summary import summarise
from streamer.scene_info import SceneInfo


class Order(NamedTuple):
    """A product to be made."""

    source: Input
    record: dict[str, Any]  # report.json's `input`
    # On a cluster, the folders that had such a product before this run: any other is this task's.
    earlier: tuple[str, ...] | None = None


def unmix_file(
    pipeline: Pipeline, plan: Plan, order: Order, progress: PassCallback | None = None
) -> FileOutcome:
    try:
        with (
            plan.open(order.source) as cube,
            DiskCoordinateCache(plan.base / plan.out) as coordinate_cache,
        ):
            if outcome := already_made(plan, order, cube.info):
                return outcome
            with (
                Stopwatch(time.monotonic).running("write"),
                pipeline.fitted(cube, progress, coordinate_cache) as fit,
            ):
                return write(pipeline, plan, order, fit, cube.info, cube.notes)
    except FAILURES as error:
        return FileOutcome.failed(order.source.scene, error)


def draw(pipeline: Pipeline, plan: Plan, folder: Path, report: SceneReport | None) -> None:
    remove_unfinished_files(plan.base / folder)  # of a process that was killed drawing
    illustrate(plan.base / folder, report)


def write(
    pipeline: Pipeline,
    plan: Plan,
    order: Order,
    fit: Fit,
    info: SceneInfo,
    notes: list[str],
    naming: Naming | None = None,
    **more: Any,
) -> FileOutcome:
    """Its report appears with its data, so that neither is ever alone."""
    # As they were typed, and not as a worker finds them.
    files = pipeline.files.keys() & plan.options.keys()
    typed = {name: paths_as_text(plan.options[name]) for name in files}
    report = {"options": pipeline.options_used(info) | typed, "input": order.record, **more}
    out, file = plan.base / plan.out, plan.path_of(order.source)
    product = write_unpaced(fit, info, out, pipeline, file, _hints(plan), notes, report, naming)
    return _outcome(plan, order, product.folder, product.report)


def already_made(plan: Plan, order: Order, info: SceneInfo) -> FileOutcome | None:
    """The outcome, if a worker died between publishing the product and saying so."""
    if order.earlier is None:
        return None
    namesakes = folders_in(plan.base / plan.out, safe_name(info.name))
    new = (folder for folder in namesakes if folder.name not in order.earlier)
    if (folder := finished_products(new).get(order.record["digest"])) is None:
        return None
    return _outcome(plan, order, folder, interpret(load_report(folder / "report.json"))[0])


def _outcome(plan: Plan, order: Order, folder: Path, report: SceneReport) -> FileOutcome:
    shown = plan.out / folder.name
    return FileOutcome(order.source.scene, shown, summarise(report, None, shown), report=report)


def _hints(plan: Plan) -> Hints:
    reading = plan.located(plan.reading)
    return hints_of(*map(reading.get, ("variable", "shape", "axes", "wavelengths")))
