"""The scenes that a processor left unwritten when it was killed, or lost its power."""

from collections.abc import Iterable, Iterator
from pathlib import Path

from deadlines import SceneTimer
from streamer.errors import InputError
from streamer.job.pipeline import Pipeline
from streamer.job.plan import ScenePlan
from streamer.processor.archive.closed_scene import ClosedScene
from streamer.processor.archive.cuts import cut_of
from streamer.processor.archive.journal import Heading, LeftJournal, files_of, left_journals
from streamer.processor.archive.kept_lines import KeptLines
from streamer.processor.archive.ledger import Written, products_of
from streamer.processor.archive.policy import Policy
from streamer.processor.cut_state import CutState
from streamer.processor.observer import Observers, SceneSpan
from streamer.products.line_table import Acquisition


def left_scenes(
    journals: Iterable[Path], pipeline: Pipeline, policy: Policy, observers: Observers
) -> Iterator[ClosedScene]:
    """Each is ready to be written. One that these options would spoil stays, with a warning."""
    for left in left_journals(journals):
        heading, count = left.heading, len(left.log)
        info = heading.saved
        if heading.cut_lines is not None:
            info = cut_of(info, heading.first_row, heading.cut_lines)
        span = SceneSpan(heading.scene_id, heading.first_row, info, heading.cut_lines is not None)
        plan = _plan_for(heading, pipeline)
        obstacle = plan.refusal or policy.refuses_journals
        if heading.bin_size != pipeline.bin_size:
            obstacle = f"they await a processor with --bin-bands {heading.bin_size}"
        # Processors may share OUT, and another's references or library would give a wrong product.
        if heading.sensor != policy.storage.sensor and heading.files != files_of(pipeline):
            obstacle = obstacle or f"they await the processor of the sensor at {heading.sensor}"
        if obstacle is None:
            text = f"Finishing {info.name}, of which the last processor saved {count} lines."
            observers.notify("replay", text)
            yield _scene_of(left, span, plan, policy, observers)
        else:
            left.close(keep=True)
            text = f"{count} lines of {info.name} stay in {left.path.with_suffix('.lines')}"
            observers.notify("refused", f"{text}: {obstacle.removesuffix('.')}.")


def _plan_for(heading: Heading, pipeline: Pipeline) -> ScenePlan:
    try:
        if references := heading.sent_references():
            pipeline = pipeline.with_references(references)
    except InputError as error:
        refusal = f"its references do not suit these options. {error}"
        return ScenePlan(pipeline, pipeline.settings, ("", None), refusal=refusal)
    return ScenePlan.of(pipeline, heading.saved)


def _scene_of(
    left: LeftJournal, span: SceneSpan, plan: ScenePlan, policy: Policy, observers: Observers
) -> ClosedScene:
    timer = SceneTimer(None)
    kept = KeptLines(span, left.store, timer, policy.disk, observers)
    kept.take_over(left)
    rows = max(left.log.rows) + 1
    earlier = Written(
        products_of(policy.storage.out, span.scene_id, left.heading.stream.name, span.first_row)
    )
    return ClosedScene(
        span=span,
        plan=plan,
        timer=timer,
        lines=rows,
        rows=rows,
        received=len(left.log),
        acquisition=Acquisition(left.log, span.first_row, min(left.log.times), max(left.log.times)),
        kept=kept,
        carry=CutState.for_stream(left.heading.saved) if span.is_cut else None,
        earlier=earlier.within(span.first_row, span.first_row + rows),
        backend=plan.pipeline.backend,
        complete=len(left.log) == span.info.lines,
        reason="the processor was cut off",
        resumable=True,
        recovered=True,
    )
