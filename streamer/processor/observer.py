"""What the processor tells the world while it works. Observers get values, and never its parts."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count
from pathlib import Path
from traceback import extract_tb
from typing import Any, NamedTuple, get_args

import numpy as np

from deadlines import DeadlineReport, LineTimings, Progress
from gpu_stages.arrays import Floats
from gpu_stages.live.result import LiveResult
from gpu_stages.stages.protocol import Output
from streamer.errors import ExitCode, StreamerError
from streamer.job.known_spectra import Naming
from streamer.scene_info import SceneInfo
from streamer.wire import Line
from streamer.wire.events import NoticeKind

NOTICE_KINDS = (
    *get_args(NoticeKind),
    "columns",
    "error",
    "overload",
    "position",
    "replay",
    "stopping",
)
STATUS_LINES = 1200  # whose timings a status holds at least, for an observer that is new


@dataclass(frozen=True)
class SceneSpan:
    """A sensor's whole scene, or the cut of it from first_row."""

    scene_id: str
    first_row: int
    info: SceneInfo
    is_cut: bool

    @cached_property
    def key(self) -> str:
        """The same in all messages about one span, and in no other's."""
        return f"{self.scene_id}:{self.first_row}"


@dataclass(frozen=True, eq=False)
class NamedModel:
    """A live model as listeners know it."""

    number: int  # from 1 in each span; 0 stands for none
    names: list[str]
    labels: list[str]
    material_ids: list[int]
    endmembers: Floats  # (p, bands)
    solver: str = "ucls"

    @classmethod
    def of_none(cls, result: LiveResult, bands: int) -> "NamedModel":
        """For a line without data, or with the outputs of stages that need no model."""
        count = result.abundances.shape[1]
        spectra = np.zeros((count, bands), np.float32)
        return cls(0, Naming.numbered(count).names, result.labels, result.material_ids, spectra)


class LiveBatch(NamedTuple):
    """Lines of one span and one model, with their results, whose rows are the stream's."""

    span: SceneSpan
    model: NamedModel
    lines: Sequence[Line]
    results: Sequence[LiveResult]
    old_before: float = -math.inf  # a line that was acquired earlier counts as replayed


@dataclass(frozen=True, eq=False)
class LiveStatus:
    """How a span stands."""

    span: SceneSpan
    progress: Progress
    timings: LineTimings  # of the latest lines, and of all since the span's last status
    line_period_s: float
    backend: str
    model: NamedModel | None
    outputs: Sequence[Output]
    last: bool  # no more of its lines come
    idle_s: float = 0.0  # since its latest line came


@dataclass(frozen=True)
class SceneOutcome:
    """How a span ended: in a product and its report, or in an error."""

    code: ExitCode
    folder: Path | None = None
    report: dict[str, Any] | None = None
    deadline: DeadlineReport | None = None
    error: str | None = None
    # For each index of the last live model, the final endmember that is its material.
    final_index: Sequence[int | None] = ()
    lost: int = 0  # lines that are counted in a file of their own, as no report has them


class Observer:
    """Every hook but finished may be called on the live thread, and so must be quick."""

    def started(self, span: SceneSpan, line_period_s: float) -> None:
        pass

    def results(self, batch: LiveBatch) -> None:
        """Live results, whose latency ends when this returns."""

    def events(self, records: Sequence[dict[str, Any]]) -> None:
        """Objects that began or ended, and gaps, as events.jsonl has them."""

    def tick(self) -> bool:
        """Called between lines, four to ten times a second. True asks for a status."""
        return False

    def status(self, status: LiveStatus | None) -> None:
        """Called when any observer has asked, and as a span ends. None is between two spans."""

    def notice(self, kind: str, text: str) -> None:
        """Of one of NOTICE_KINDS. Any thread."""

    def stage_dropped(self, stage: str) -> None:
        """Called once for a stage that has failed or hung. Any thread."""

    def finished(self, span: SceneSpan, outcome: SceneOutcome) -> None:
        """Called on the finisher's thread, once the data files and report.json are written."""


class Observers(list[Observer]):
    """All of a processor's, and whether they heard of a failure that its exit code must show."""

    def __init__(self, observers: Sequence[Observer] = ()) -> None:
        super().__init__(observers)
        self.failed = False
        self.sequence = count(1)  # numbers the events
        self._dropped_stages: dict[str, str] = {}  # the first sentence of each

    def notify(self, kind: str, text: str) -> None:
        for observer in self:
            observer.notice(kind, text)

    def fail(self, text: str) -> None:
        self.failed = True
        self.notify("error", text)

    def tell_dropped(self, failures: Mapping[str, str]) -> None:
        """One notice for a stage, however often it fails. Any thread."""
        told = self._dropped_stages
        for name, text in failures.items():
            if name not in told and told.setdefault(name, text) is text:
                self.fail(text)
                for observer in self:
                    observer.stage_dropped(name)


def cause_of(error: Exception) -> str:
    """A failure in words that can end a sentence."""
    if isinstance(error, StreamerError):
        return str(error).removesuffix(".")
    if isinstance(error, MemoryError):
        return "there is not enough memory"
    places = [f" at {Path(at.filename).name}:{at.lineno}" for at in extract_tb(error.__traceback__)]
    return f"{type(error).__name__}{''.join(places[-1:])}: {error}"
