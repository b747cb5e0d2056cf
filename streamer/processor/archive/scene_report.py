"""A streamed scene's verdict, and the report that is all it leaves under --products off."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from deadlines import DeadlineReport, LineTimings
from deadlines.costs import costs_in_ms
from deadlines.parts import all_to_ms
from deadlines.report import describe_rows
from streamer.errors import ExitCode
from streamer.job.methods import methods_of, remedies_for, unused_options
from streamer.processor.archive import ledger
from streamer.processor.archive.closed_scene import ClosedScene
from streamer.processor.costs import device_seconds
from streamer.processor.holdups import Holdups
from streamer.processor.observer import Observers, SceneOutcome
from streamer.products.report_schema import (
    REPORT_LOG,
    SceneReport,
    SceneShape,
    Solvers,
    StreamFacts,
)
from streamer.runtime.rotating_log import RotatingLog
from streamer.runtime.system import memory_use
from streamer.version import __version__


def judge(
    scene: ClosedScene,
    facts: SceneReport,
    written_at: float,
    holdups: Holdups,
    final_costs: Mapping[str, float],
) -> DeadlineReport:
    timer, settings = scene.timer, scene.plan.settings
    live_costs = dict(scene.live_costs)
    live_costs["write"] += timer.unnamed_s  # the disk's threads, beside the live one
    solvers = scene.model.solver.method if scene.model else None, facts.solvers.final
    report = timer.finish(
        scene.lines,
        written_at,
        clock_offset_s=scene.clock_offset_s,
        clock_offset_estimated=scene.clock_offset_estimated,
        window_delay_s=settings.window_delay_lines * timer.line_period_s,
        ended_at=scene.at if scene.open_ended else None,
        holdups=holdups.latest(),
        costs_ms=costs_in_ms(live_costs, final_costs),
        methods=methods_of(settings, solvers, scene.discovers),
        remedies=remedies_for(settings, has_product=scene.kept is not None),
    )
    report = replace(report, device_ms=all_to_ms(device_seconds(timer.totals()[0])))
    if not (report.met and scene.makes_events and report.lines.skipped):
        return report
    why = f"{report.lines.skipped} lines were never examined for events; try less work for a line."
    return replace(report, verdict="missed", explanation=why)


def stream_of(scene: ClosedScene, timings: LineTimings, **more: Any) -> StreamFacts:
    return StreamFacts(
        scene_id=scene.span.scene_id,
        first_row=scene.span.first_row,
        ended=scene.reason,
        spilled=scene.kept.store.spilled if scene.kept else 0,
        unrecorded=scene.recorder.unrecorded if scene.recorder else 0,
        skipped_rows=ledger.ranges_of(np.sort(timings.row[timings.skipped])),
        **{**scene.counts, **more},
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

    def __init__(self, out: Path, holdups: Holdups, observers: Observers) -> None:
        self._log = RotatingLog(out / REPORT_LOG)
        self._holdups = holdups
        self._observers = observers
        self._failing = False

    def deliver(self, scene: ClosedScene) -> SceneOutcome:
        scene.finish_recording(scene.rows, scene.complete)
        if scene.plan.refusal is not None:
            return SceneOutcome(ExitCode.BAD_INPUT, error=scene.plan.refusal)
        if not scene.lines:
            return SceneOutcome(ExitCode.DONE, error="it ended before its first line")
        info, pipeline = scene.span.info, scene.plan.pipeline
        facts = SceneReport(
            version=__version__,
            scene=info.name,
            shape=SceneShape(scene.lines, info.samples, info.bands),
            complete=scene.complete,
            backend=scene.backend.name,
            options=pipeline.options_used(info) | {"products": "off"},
            solvers=Solvers(pipeline.settings.live_abundances),
            unused_options=unused_options(scene.plan.settings),
            endmembers=[],
            notes=pipeline.notes_for(info),
            stream=stream_of(scene, scene.timer.timings()),
            memory_mb=memory_use(),
            **scene.acquisition.times,  # type: ignore[arg-type]
        )
        deadline = judge(scene, facts, scene.at, self._holdups, {})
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
                self._observers.fail(f"Cannot write {self._log.path}: {error}.")
            self._failing = True
        else:
            self._failing = False
