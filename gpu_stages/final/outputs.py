"""The last pass over a fitted scene: its abundances, and the outputs of its stages."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Protocol

from gpu_stages.arrays import Raw
from gpu_stages.core.backend import Backend
from gpu_stages.core.block import Block
from gpu_stages.core.stopwatch import spending_on
from gpu_stages.final.fit import Fit
from gpu_stages.settings import Settings
from gpu_stages.stages.chain import StageChain, StageResults
from gpu_stages.stages.protocol import Estimates, Event, Lines, Output, SceneFacts


class Sink(Protocol):
    """Where a scene's images go: memory, or a product's files."""

    def declare(self, output: Output) -> None: ...

    def write(self, first_row: int, arrays: Mapping[str, Raw]) -> None:
        """Take some rows of images, each (n, samples) or (n, samples, bands). Thread-safe."""

    def discard(self, name: str) -> None:
        """Forget an image that will not be whole."""


def unmix_into(
    sink: Sink, fit: Fit, settings: Settings, names: Sequence[str], labels: Sequence[str] = ()
) -> tuple[list[Event], dict[str, str]]:
    """Write every image. Gives the events, and by stage a sentence for each that was dropped.

    names and labels are those of the endmembers.
    """
    scene = fit.scene
    if cache := scene.blocks[0].coordinate_cache:
        cache.clear()  # the product may need its room
    facts = replace(SceneFacts.of(settings, scene.cleaning), final=True, names=tuple(names))
    chain = StageChain(settings.all_stages, facts)
    moments = None
    if stage := chain.first_to_need("moments"):
        with spending_on(stage):
            moments = scene.moments(chain.needs_exact_moments)
    estimates = Estimates(
        moments if moments and moments.count else None,
        fit.solver.endmembers,
        tuple(labels),
        tuple(range(len(names))),
        fit.light,
    )
    chain.fit(estimates)
    declared, scores = chain.outputs, fit.images
    scored = [output for output in settings.new_extractor().outputs if output.name in scores]
    for output in Output("abundances", bands=tuple(names)), Output("rmse"), *declared, *scored:
        sink.declare(output)

    narrow, subset = scene.narrowed()
    to_unmix = dict(zip(scene.blocks, narrow.blocks, strict=True))
    solver = fit.solver.projection
    if subset:
        solver = subset.narrow_solver(solver)

    def unmix(backend: Backend, block: Block) -> Lines:
        if block.kept:
            block.kept.clear()
        with spending_on("abundances"):
            images = fit.solver.finish(*backend.unmix(to_unmix[block], solver))
        images |= {name: image[block.start : block.stop] for name, image in scores.items()}
        for image in images.values():
            image.flags.writeable = False
        lines = Lines(block.start, block, backend, images)
        chain.apply(lines, estimates)
        sink.write(block.start, lines.outputs)
        return lines

    later = StageResults()
    for lines in scene.map(unmix):
        if chain.goes_in_turn:
            for line in lines.one_by_one():
                chain.advance(line, estimates, later)
            _write_rows(sink, later)
    chain.finish(later)
    _write_rows(sink, later)
    for output in declared:
        if output not in chain.outputs:
            sink.discard(output.name)
    return later.events, chain.failures


def _write_rows(sink: Sink, results: StageResults) -> None:
    for name, row, values in results.rows:
        sink.write(row, {name: values[None]})
    results.rows.clear()
