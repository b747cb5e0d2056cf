"""A streamed scene's verdict, and the report that is all it leaves under --products off."""

from dataclasses import replace
from typing import Any

import numpy as np

from deadlines import DeadlineReport, LineTimings
from deadlines.report import describe_rows
from streamer.errors import ExitCode
from streamer.processor import ledger
from streamer.processor.context import ProcessorContext
from streamer.processor.cutter import Ending
from streamer.processor.observer import SceneOutcome
from streamer.products.report_schema import (
    REPORT_LOG,
    SceneReport,
    SceneShape,
    Solvers,
    StreamFacts,
)
from streamer.reports.wording import cheaper_flags
from streamer.runtime.rotating_log import RotatingLog
from streamer.runtime.system import memory_use
from streamer.version import __version__
from streamer.wire import Receiver


def judge(
    ending: Ending,
    facts: SceneReport,
    written_at: float,
    context: ProcessorContext,
    receiver: Receiver,
) -> DeadlineReport:
    scene, timer = ending.scene, ending.scene.timer
    return timer.finish(
        ending.lines,
        written_at,
        clock_offset_s=receiver.clock_offset_s,
        clock_offset_estimated=receiver.clock_offset_estimated,
        window_delay_s=scene.unmixer.settings.window_delay_lines * timer.line_period_s,
        ended_at=ending.at if scene.open_ended else None,
        holdups=context.holdups.latest(),
        cheaper_options=bool(cheaper_flags(facts, final_pass=context.storage.products)),
    )


def stream_of(ending: Ending, timings: LineTimings, **more: Any) -> StreamFacts:
    scene = ending.scene
    return StreamFacts(
        scene_id=scene.scene_id,
        first_row=scene.first_row,
        ended=ending.reason,
        spilled=scene.raw_lines.spilled,
        unrecorded=scene.raw_lines.unrecorded,
        skipped_rows=ledger.ranges_of(np.sort(timings.row[timings.skipped])),
        **more,
    )


def with_rows_of(stamp: ledger.Stamp, deadline: DeadlineReport, why: str) -> DeadlineReport:
    """The report of a scene whose product has other gaps than its stream had."""
    lost = sum(last - first + 1 for first, last in stamp.lost_rows)
    lines = replace(deadline.lines, expected=stamp.lines, received=stamp.lines - lost, lost=lost)
    return replace(
        deadline,
        verdict="missed",
        lines=lines,
        lost_rows=stamp.lost_rows,
        explanation=why,
        advises_less_work=False,
    )


def why_dropped(rows: list[list[int]]) -> str:
    return (
        f"The product lacks {describe_rows(rows)}, for which the disk had no time or room: "
        "live results came first. Try a faster or larger disk, or more --memory."
    )


class ReportLog:
    """Stands in for SceneWriter under --products off."""

    def __init__(self, context: ProcessorContext, receiver: Receiver) -> None:
        self._context, self._receiver = context, receiver
        self._log, self._failing = RotatingLog(context.out / REPORT_LOG), False

    def deliver(self, ending: Ending, counts: dict[str, int]) -> SceneOutcome:
        scene, pipeline = ending.scene, ending.scene.pipeline
        scene.raw_lines.settle()
        scene.raw_lines.finish_recording(scene.rows, ending.complete)
        if scene.refusal is not None:
            return SceneOutcome(ExitCode.BAD_INPUT, error=scene.refusal)
        if not ending.lines:
            return SceneOutcome(ExitCode.DONE, error="it ended before its first line")
        info, backend = scene.info, scene.unmixer.backend
        facts = SceneReport(
            version=__version__,
            scene=info.name,
            shape=SceneShape(ending.lines, info.samples, info.bands),
            complete=ending.complete,
            backend=backend.name,
            options=pipeline.options_used(info) | {"products": "off"},
            solvers=Solvers(pipeline.settings.live_abundances),
            endmembers=[],
            notes=pipeline.notes_for(info),
            stream=stream_of(ending, scene.timer.timings(), **counts),
            memory_mb=memory_use(),
            **scene.raw_lines.log.acquisition(scene.first_row).times,  # type: ignore[arg-type]
        )
        deadline = judge(ending, facts, ending.at, self._context, self._receiver)
        report = facts.to_json(deadline)
        self._append(report)
        code = ExitCode.DONE if deadline.met else ExitCode.MISSED
        return SceneOutcome(code, None, report, deadline)

    def _append(self, report: dict[str, Any]) -> None:
        """A full disk ends no live result."""
        try:
            self._log.append([report])
        except OSError as error:
            if not self._failing:
                self._context.notify("error", f"Cannot write {self._log.path}: {error}.")
            self._failing = True
            self._context.failed_logs.add(self._log.path)
        else:
            self._failing = False
