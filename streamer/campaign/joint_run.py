"""Files as the parts of one scene: one fit over all their blocks, then a product for each.

A lone file on a cluster comes this way too, so that the workers share its blocks.
"""

from bisect import bisect_right
from collections.abc import Generator, Iterator, Mapping
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpu_stages.core.blocked_scene import blocks_of
from gpu_stages.errors import UnmixingError
from gpu_stages.final.joint_fit import Share, fit_parts
from gpu_stages.final.run import local_scene
from streamer.campaign import file_source, tasks
from streamer.campaign.plan import FAILURES, FileOutcome, LocalExecutor, Plan, UnreadableError
from streamer.campaign.tasks import Order
from streamer.errors import InputError
from streamer.job.known_spectra import Naming
from streamer.job.pipeline import Pipeline
from streamer.job.progress import PassCallback
from streamer.products.assemble import endmember_entries, place_of
from streamer.products.provenance import digest_of
from streamer.products.report_schema import Endmember
from streamer.scene_info import SceneInfo

LARGEST_DRIFT = 0.1  # of the usual distance between bands


class Part(NamedTuple):
    order: Order
    info: SceneInfo
    notes: list[str]


def unmix_in_blocks(
    executor: LocalExecutor,
    orders: list[Order],
    joint: bool,
    finished: dict[str, Path],
    progress: PassCallback,
) -> Iterator[FileOutcome]:
    """The outcomes of files that are fitted together or, without joint, of one file."""
    parts = yield from _described(executor, orders)
    while parts:
        common = common_description(
            {x.order.source.scene: x.info for x in parts}, executor.pipeline
        )
        signed = _signed(parts) if joint else parts
        done = [finished.get(part.order.record["digest"]) for part in signed]
        try:
            shares = [] if all(done) else _fit(executor, parts, common, progress)
        except UnreadableError as error:  # its pixels are in the sums, so they are taken anew
            yield FileOutcome.failed(error.args[0], error)
            parts = [part for part in parts if part.order.source.scene != error.args[0]]
            continue
        except UnmixingError as error:
            if joint:
                raise
            yield FileOutcome.failed(parts[0].order.source.scene, error)
            return
        for part, folder in zip(parts, done, strict=True):
            if folder:
                yield FileOutcome(part.order.source.scene, folder)
        if shares:
            model = shares[0]
            spectra = model.spectra if model.light is None else model.spectra / model.light
            naming = executor.pipeline.naming_for(common, spectra, model.blocks[0].cleaning.bands)
            endmembers = _endmembers(parts, model, naming, joint)
            work = zip(signed, shares, done, strict=True)
            jobs = [(part, share, naming, endmembers) for part, share, it in work if not it]
            for job, result in zip(jobs, executor.each(_deliver, jobs), strict=True):
                yield FileOutcome.of(job[0].order.source.scene, result)
        return


def common_description(infos: Mapping[str, SceneInfo], pipeline: Pipeline) -> SceneInfo:
    """Of descriptions by file, the first with wavelengths. Raises InputError unless all agree."""
    first = next((file for file, info in infos.items() if info.wavelengths_nm), next(iter(infos)))
    for file, info in infos.items():
        if difference := _difference(infos[first], info):
            raise InputError(
                f"--joint needs the same bands in every file, but {first} has {difference[0]} "
                f"and {file} has {difference[1]}."
            )
    scales = {pipeline.calibrated(info).reflectance_scale: file for file, info in infos.items()}
    stated = [f"{scale:g} in {file}" for scale, file in scales.items() if scale]
    if len(stated) > 1:
        raise InputError(
            "--joint needs the same units in every file, "
            f"but a reflectance of 1 is {stated[0]} and {stated[1]}."
        )
    return infos[first]


def _difference(first: SceneInfo, other: SceneInfo) -> tuple[str, str] | None:
    if first.bands != other.bands:
        return f"{first.bands} bands", f"{other.bands}"
    if first.wavelengths_nm and other.wavelengths_nm and first.bands > 1:
        ours = np.array(first.wavelengths_nm)
        theirs = np.array(other.wavelengths_nm)
        band = int(np.abs(ours - theirs).argmax())
        if abs(ours[band] - theirs[band]) > LARGEST_DRIFT * np.median(np.abs(np.diff(ours))):
            return f"band {band} at {ours[band]:g} nm", f"it at {theirs[band]:g} nm"
    return None


def _described(
    executor: LocalExecutor, orders: list[Order]
) -> Generator[FileOutcome, None, list[Part]]:
    """Yields the files that cannot be opened, and returns the others."""
    parts = []
    for order, result in zip(orders, executor.each(_describe, [(x,) for x in orders]), strict=True):
        if isinstance(result, Part):
            parts.append(result)
        else:
            yield FileOutcome.failed(order.source.scene, result)
    return parts


def _describe(pipeline: Pipeline, plan: Plan, order: Order) -> Part | Exception:
    try:
        with plan.open(order.source) as cube:
            pipeline.check(cube.info, is_part=True)
            return Part(order, cube.info, cube.notes)
    except FAILURES as error:
        return error


def _signed(parts: list[Part]) -> list[Part]:
    """With digests that cover all the files and their order, on which each product depends."""
    whole = digest_of([part.order.record["digest"] for part in parts])
    signed = []
    for part in parts:
        record = part.order.record | {"digest": digest_of([part.order.record["digest"], whole])}
        record["joint"] = {"files": len(parts), "digest": whole}
        signed.append(part._replace(order=part.order._replace(record=record)))
    return signed


def _first_pixels(parts: list[Part]) -> list[int]:
    return [0, *accumulate((x.info.lines or 0) * x.info.samples for x in parts[:-1])]


def _fit(
    executor: LocalExecutor, parts: list[Part], common: SceneInfo, progress: PassCallback
) -> list[Share]:
    pipeline = executor.pipeline
    blocks = []
    passes = 1
    for part, first in zip(parts, _first_pixels(parts), strict=True):
        cleaning = pipeline.cleaning_for(part.info)
        source = file_source.FileLines(executor.plan, part.order.source, cleaning.repair)
        blocks += blocks_of(source, part.info.lines or 0, cleaning, first_pixel=first)

    def watch(share: float) -> None:
        nonlocal passes
        progress(passes, share)
        passes += share == 1

    try:
        with executor.scene_of(blocks) as scene:
            scene.watch = watch
            return fit_parts(scene, pipeline.settings_for(common))
    finally:
        file_source.let_go()


def _endmembers(parts: list[Part], share: Share, naming: Naming, joint: bool) -> list[Endmember]:
    """report.json's `endmembers`; those of a joint fit name the file that they lie in."""
    firsts = _first_pixels(parts)
    places = []
    for pixel in share.pixels.tolist():
        index = max(bisect_right(firsts, pixel) - 1, 0)
        file = {"file": parts[index].order.source.scene if pixel >= 0 else None} if joint else {}
        places.append(file | place_of(pixel - firsts[index], parts[index].info))
    return endmember_entries(places, naming)


def _deliver(
    pipeline: Pipeline,
    plan: Plan,
    part: Part,
    share: Share,
    naming: Naming,
    endmembers: list[Endmember],
) -> FileOutcome:
    order, info, notes = part
    try:
        if outcome := tasks.already_made(plan, order, info):
            return outcome
        with local_scene(share.blocks, pipeline.backend) as scene:
            fit = share.fit_on(scene)
            return tasks.write(
                pipeline, plan, order, fit, info, notes, naming, endmembers=endmembers
            )
    except FAILURES as error:
        return FileOutcome.failed(order.source.scene, error)
    finally:
        file_source.let_go()
