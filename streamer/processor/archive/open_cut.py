"""A span while its lines may still come."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from time import monotonic

from deadlines import SceneTimer
from gpu_stages.final.streamed import Handover
from gpu_stages.live.model import LiveModel
from gpu_stages.stages.chain import Snapshot
from streamer.job.plan import ScenePlan
from streamer.processor.archive.closed_scene import ClosedScene
from streamer.processor.archive.kept_lines import KeptLines
from streamer.processor.archive.ledger import Written
from streamer.processor.archive.recorder import Recorder
from streamer.processor.costs import live_costs
from streamer.processor.cut_state import CutState
from streamer.processor.observer import NamedModel, SceneSpan
from streamer.products.line_table import Acquisition
from streamer.products.live_images import LiveImages
from streamer.wire import Line, SceneStarted


@dataclass(eq=False, slots=True)
class OpenCut:
    """The live thread's, and so is its timer, until `closed` passes both on."""

    span: SceneSpan
    first_row: int
    stop: int  # the row past its end
    plan: ScenePlan
    timer: SceneTimer  # whose rows count from first_row
    kept: KeptLines | None
    recorder: Recorder | None
    live_images: LiveImages | None = None
    on_skip: Callable[[list[int]], None] | None = None  # gets the stream's rows
    opened_at: float = field(default_factory=monotonic)
    rows: int = 0  # from first_row to the highest so far
    received: int = 0
    earliest: float = math.inf  # of the lines' Unix times
    latest: float = -math.inf
    # Seconds of the live thread: by step, as costs.live_costs takes them, and in all.
    laps: dict[str, float] = field(default_factory=lambda: defaultdict(float))
    charged_s: float = 0.0
    discovers: bool = False  # its live model did without the extractor
    lines_told: int = 0  # in its last status
    live_failed: bool = False
    references_refused: bool = False
    # Listeners count a span's models from 1.
    first_version: int = 0
    named_version: int = 0
    named: NamedModel | None = None
    # What the live work leaves as it goes on to the next cut.
    handover: Handover | None = None
    model: LiveModel | None = None
    snapshot: Snapshot | None = None

    def keep(self, lines: Sequence[Line], unmasked: Sequence[Line]) -> None:
        """Call it for every line, once its live result is out."""
        self.received += len(lines)
        for line in lines:
            if line.row - self.first_row >= self.rows:
                self.rows = line.row - self.first_row + 1
            if line.time > self.latest:
                self.latest = line.time
            if line.time < self.earliest:
                self.earliest = line.time
        began = monotonic()
        if self.kept is not None:
            self.kept.add(lines)
        if self.recorder is not None:
            self.recorder.add(unmasked)
        self.laps["write"] += monotonic() - began

    def skip(self, lines: Sequence[Line]) -> None:
        """They get no live result."""
        for line in lines:
            row = line.row - self.first_row
            self.timer.skipped(row, line.scheduled, line.sent, line.received, line.replayed)
        if self.on_skip is not None:
            self.on_skip([line.row for line in lines])

    def costs(self, model: LiveModel | None) -> dict[str, float]:
        """The live thread's seconds so far, by step."""
        costs = live_costs(self.laps, *self.timer.totals(), model)
        return costs | {"other": max(self.charged_s - sum(costs.values()), 0.0)}

    def closed(
        self, start: SceneStarted, carry: CutState | None, earlier: Written, too_late: int
    ) -> ClosedScene:
        records = () if self.kept is None else self.kept.log
        return ClosedScene(
            span=self.span,
            plan=self.plan,
            timer=self.timer,
            lines=self.stop - self.first_row,
            rows=self.rows,
            received=self.received,
            acquisition=Acquisition(records, self.first_row, self.earliest, self.latest),
            kept=self.kept,
            carry=carry,
            earlier=earlier.within(self.first_row, self.stop),
            backend=self.handover.backend if self.handover else self.plan.pipeline.backend,
            handover=None if self.live_failed else self.handover,
            model=self.model,
            live_costs=self.costs(self.model),
            discovers=self.discovers,
            recorder=self.recorder,
            live_images=self.live_images,
            open_ended=start.info.lines is None or start.line_period_s is None,
            failed=self.live_failed or self.references_refused,
            counts={"too_late": too_late},
        )
