"""What a processor is given once, and every scene needs."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from traceback import extract_tb

from streamer.errors import StreamerError
from streamer.job.pipeline import Pipeline
from streamer.processor.disk_thread import DiskThread
from streamer.processor.holdups import Holdups
from streamer.processor.journal import Saver
from streamer.processor.observer import Observer
from streamer.processor.spilling_store import MemoryBudget

# Without products, a stream of unknown length is still cut, as each report holds its lines' times.
LINES_PER_REPORT = 10_000


@dataclass(frozen=True)
class Storage:
    """What a processor keeps on disk, and what gives way when the disk cannot keep up."""

    products: bool = True
    keep_bytes: int | None = None  # of one stream's finished products
    live_first: bool = False
    max_loss_s: float | None = None  # of lines, in a power cut; None keeps no journal
    sensor: str = ""  # its endpoint, by which a processor knows its own journals


@dataclass(frozen=True)
class ProcessorContext:
    pipeline: Pipeline
    out: Path
    observers: Sequence[Observer]
    memory: MemoryBudget
    max_late: float
    max_lag_s: float
    scene_lines: int | None = None
    record: Path | None = None
    save_live: bool = False
    line_deadline_s: float | None = None
    wavelengths: Path | None = None  # for a scene whose sensor gives none
    storage: Storage = field(default_factory=Storage)
    holdups: Holdups = field(default_factory=Holdups)
    saver: Saver = field(default_factory=Saver)
    disk_thread: DiskThread = field(default_factory=DiskThread)
    dropped_stages: dict[str, str] = field(default_factory=dict)  # the first sentence of each
    failed_logs: set[Path] = field(default_factory=set)  # that lack events or reports

    @property
    def acknowledges_live(self) -> bool:
        """Whether a line is done with once its live result is out."""
        return not self.storage.products and self.record is None

    def notify(self, kind: str, text: str) -> None:
        for observer in self.observers:
            observer.notice(kind, text)

    def tell_dropped(self, failures: Mapping[str, str]) -> None:
        """One notice for a stage, however often it fails. Any thread."""
        told = self.dropped_stages
        for name, text in failures.items():
            if name not in told and told.setdefault(name, text) is text:
                self.notify("error", text)


def cause_of(error: Exception) -> str:
    """A failure in words that can end a sentence."""
    if isinstance(error, StreamerError):
        return str(error).removesuffix(".")
    if isinstance(error, MemoryError):
        return "there is not enough memory"
    places = [f" at {Path(at.filename).name}:{at.lineno}" for at in extract_tb(error.__traceback__)]
    return f"{type(error).__name__}{''.join(places[-1:])}: {error}"
