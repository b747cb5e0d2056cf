"""What `streamer unmix` does, and says of it."""

import os
import sys
from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext
from itertools import chain

import click

from deadlines import printable
from streamer.campaign import tasks
from streamer.campaign.inputs import find_inputs
from streamer.campaign.plan import FileOutcome, LocalExecutor, Plan
from streamer.campaign.runner import unmix_all
from streamer.cli import complain
from streamer.errors import StreamerError, first_few, gravest
from streamer.formats import check_writable, sweep_stale
from streamer.job.pipeline import Pipeline
from streamer.job.progress import ProgressBar
from streamer.products.event_records import collect_events
from streamer.reports.picture_process import lacks_pictures
from streamer.reports.wording import counted


def run_campaign(
    files: Iterable[str],
    plan: Plan,
    joint: bool,
    resume: bool,
    scheduler: str | None,
    pictures: bool,
) -> int:
    # With a cluster, only the workers need the back end that was asked for.
    options = dict(plan.options, backend="cpu") if scheduler else plan.options
    pipeline = Pipeline(**options, axes=plan.reading["axes"])
    inputs = find_inputs(files, plan.named_files.values(), plan.reading["shape"])
    if others := inputs.passed_over:
        _say(f"passed over {counted(len(others), 'file')} with no scene: {first_few(others, 5)}")
    barren = [FileOutcome.failed(*pair) for pair in inputs.barren.items()]
    check_writable(plan.out)
    sweep_stale(plan.out)
    total = len(inputs.scenes) + len(barren)
    with (
        _executor(scheduler if inputs.scenes else None, pipeline, plan) as executor,
        ProgressBar(sys.stderr) as bar,
    ):
        if joint and inputs.scenes:
            _say(f"finding the endmembers of {counted(len(inputs.scenes), 'file')} together")
        coming = chain(barren, unmix_all(executor, inputs.scenes, joint, resume, bar))
        outcomes = list(_shown(coming, total, bar))
        collect_events((x.folder for x in outcomes if x.folder), plan.out)
        # Last, so that no picture delays any data.
        shown = outcomes if pictures else []
        bare = [(x.folder, x.report) for x in shown if x.folder and lacks_pictures(x.folder)]
        for done, _ in enumerate(executor.each(tasks.draw, bare), 1):
            bar.show("pictures", done / len(bare))
    if scheduler:
        sweep_stale(plan.out)  # what a killed worker left
    if total > 1:
        _say(_tally(outcomes))
    codes = [complain(x.error, _unless_named(x)) for x in outcomes if x.error]
    dropped = {
        name: why for x in outcomes if x.report for name, why in x.report.dropped_stages.items()
    }
    return gravest(codes + [complain(StreamerError(why)) for why in dropped.values()])


def _unless_named(outcome: FileOutcome) -> str | None:
    """The scene of a failure, unless its sentence tells that already."""
    return None if os.path.splitext(outcome.scene)[0] in str(outcome.error) else outcome.scene  # noqa: PTH122


def _executor(
    scheduler: str | None, pipeline: Pipeline, plan: Plan
) -> AbstractContextManager[LocalExecutor]:
    if not scheduler:
        return nullcontext(LocalExecutor(pipeline, plan))
    from streamer.campaign.cluster import dask_executor

    return dask_executor(scheduler, pipeline, plan)


def _shown(outcomes: Iterable[FileOutcome], total: int, bar: ProgressBar) -> Iterator[FileOutcome]:
    for number, outcome in enumerate(outcomes, 1):
        bar.wipe()
        place = f"[{number}/{total}] " if total > 1 else ""
        if outcome.summary:
            click.echo(place + outcome.summary)
        elif outcome.folder:
            _say(f"{place}{outcome.scene} is already in {outcome.folder}")
        elif total > 1:
            _say(f"{place}{outcome.scene} failed: {outcome.error}")
        yield outcome


def _tally(outcomes: list[FileOutcome]) -> str:
    made, failed = (sum(bool(getattr(x, name)) for x in outcomes) for name in ("summary", "error"))
    counts = {"unmixed": made, "already done": len(outcomes) - made - failed, "failed": failed}
    return f"{len(outcomes)} scenes: " + ", ".join(f"{n} {what}" for what, n in counts.items() if n)


def _say(text: str) -> None:
    click.echo(printable(text))
