"""A span that has ended: all that the finisher needs of it, and owns from then on."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from time import monotonic

from deadlines import SceneTimer
from gpu_stages.core.backend import Backend
from gpu_stages.final.streamed import Handover
from gpu_stages.live.model import LiveModel
from streamer.job.plan import ScenePlan
from streamer.processor.archive.kept_lines import KeptLines
from streamer.processor.archive.ledger import Written
from streamer.processor.archive.recorder import Recorder
from streamer.processor.cut_state import CutState
from streamer.processor.observer import SceneSpan
from streamer.products.line_table import Acquisition
from streamer.products.live_images import LiveImages


@dataclass(frozen=True, eq=False)
class ClosedScene:
    span: SceneSpan
    plan: ScenePlan
    timer: SceneTimer
    lines: int  # that it should have
    rows: int  # up to the highest that came
    received: int
    acquisition: Acquisition
    kept: KeptLines | None  # None if it gets no product
    carry: CutState | None  # None unless it is a cut
    earlier: Written  # of its rows, before a replay
    backend: Backend
    handover: Handover | None = None
    model: LiveModel | None = None  # the last live one
    live_costs: Mapping[str, float] = field(default_factory=dict)  # seconds, by step
    discovers: bool = False  # the live model did without the extractor
    recorder: Recorder | None = None
    live_images: LiveImages | None = None
    # Nothing tells when such a scene's end is due, so the wait for it is not our doing.
    open_ended: bool = False
    failed: bool = False  # its live results, or its references
    counts: Mapping[str, int] = field(default_factory=dict)  # the wire's, since the scene before
    clock_offset_s: float = 0.0
    clock_offset_estimated: bool = False
    complete: bool = True
    reason: str = "the next cut began"
    last: bool = False  # the sensor's scene ends with it
    resumable: bool = False  # the sensor may yet send it again, so it is not acknowledged
    at: float = field(default_factory=monotonic)  # when its end became known
    given_up: bool = False  # it gets no product, so that live results need not wait
    makes_events: bool = False  # so a line without a live result may have hidden an object
    was_held: bool = False  # open, until late lines had been examined
    recovered: bool = False  # from the journal of an earlier processor

    @property
    def stream(self) -> str:
        """The name of the sensor's scene."""
        return self.carry.name if self.carry else self.span.info.name

    def finish_recording(self, lines: int, complete: bool) -> None:
        if self.recorder is not None:
            self.recorder.finish(lines, complete)

    def release(self, keep_journal: bool = False) -> None:
        """Free what was kept for the product."""
        if self.kept is not None:
            self.kept.close(keep_journal)
        for part in self.recorder, self.live_images:
            if part is not None:
                part.close()
