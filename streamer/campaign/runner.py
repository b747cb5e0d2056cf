"""A campaign from its scenes to what became of each."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

from streamer.campaign import tasks
from streamer.campaign.inputs import Input
from streamer.campaign.plan import FAILURES, FileOutcome, LocalExecutor
from streamer.campaign.tasks import Order
from streamer.formats import safe_name
from streamer.job.progress import PassCallback
from streamer.products.provenance import finished_products, folders_in, input_record


def unmix_all(
    executor: LocalExecutor,
    scenes: Sequence[Input],
    joint: bool,
    resume: bool,
    progress: PassCallback,
) -> Iterator[FileOutcome]:
    """An outcome for each scene, as it is known. One that --resume skips has no summary."""
    plan, orders = executor.plan, []
    present = folders_in(plan.out) if resume or executor.remote else []
    finished = finished_products(present) if resume else {}
    for source in scenes:
        try:
            record = input_record(source.scene, plan.reading, executor.pipeline)
        except FAILURES as error:
            yield FileOutcome.failed(source.scene, error)
            continue
        earlier = _namesakes(source, present) if executor.remote else None
        if not joint and record["digest"] in finished:
            yield FileOutcome(source.scene, finished[record["digest"]])
        else:
            orders.append(Order(source, record, earlier))
    if joint or (executor.remote and len(orders) == 1):
        from streamer.campaign.joint_run import unmix_in_blocks

        yield from unmix_in_blocks(executor, orders, joint, finished, progress)
        return
    # With all of a file's blocks in one task, nothing but its summary travels.
    task = tasks.unmix_file if executor.remote else partial(tasks.unmix_file, progress=progress)
    for order, result in zip(orders, executor.each(task, [(x,) for x in orders]), strict=True):
        yield FileOutcome.of(order.source.scene, result)


def _namesakes(source: Input, folders: list[Path]) -> tuple[str, ...]:
    """All that may be this scene's: its name is known only once it is opened."""
    beginning = safe_name(source.name or Path(source.scene).name.partition(".")[0]).lower()
    return tuple(x.name for x in folders if x.name.lower().startswith(beginning))
