"""A scene's lines on disk while it has no product yet, so that a power cut costs only the newest.

A journal is two hidden files in the output folder. NAME.lines is the store's file of raw lines.
NAME.index is a row of MessagePack objects: a Heading, and then lists of [slot, row, time, meta],
each appended only once its lines are synced. Whoever uses a journal holds a lock on its index.
"""

import logging
import os
import tempfile
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import IO, Any, cast

import msgpack
import numpy as np

from deadlines import SceneTimer
from streamer.formats.folders import sync, writing
from streamer.job.binning import binned_info, unbinned
from streamer.job.pipeline import Pipeline
from streamer.processor.archive.line_log import LineLog
from streamer.processor.archive.store import NOT_ON_DISK, MemoryBudget, SpillingStore
from streamer.processor.observer import SceneSpan
from streamer.runtime.system import lock, open_removable
from streamer.runtime.threads import running_beside
from streamer.scene_info import MAX_LINES, SceneInfo
from streamer.wire import Reference
from streamer.wire.headers import ReferenceKind

log = logging.getLogger(__name__)
# As shares of --max-loss. Lines wait so that a short scene never touches the disk, and what is left
# after the wait and a round is the disk's to spend.
WAIT_SHARE, ROUND_SHARE = 0.65, 0.05
_PREFIX = ".streamer-journal-"
_LINES_AT_A_TIME = 1024


@dataclass(frozen=True)
class Heading:
    scene_id: str
    first_row: int
    stream: SceneInfo  # as the sensor described it
    cut_lines: int | None  # if this is a cut of the stream
    sensor: str  # its endpoint
    files: dict[str, str]  # those that the processor's options named, by option
    # Those that the sensor sent: by kind, the row and the (samples, bands) float32.
    references: dict[str, tuple[int, bytes]] = field(default_factory=dict)
    bin_size: int = 1  # the saved lines are binned already

    @classmethod
    def of(cls, stream: SceneInfo, span: SceneSpan, pipeline: Pipeline, sensor: str) -> "Heading":
        cut_lines = span.info.lines if span.is_cut else None
        sent = pipeline.sent_references
        frames = {kind: (each.row, each.counts.tobytes()) for kind, each in sent.items()}
        place = span.scene_id, span.first_row, unbinned(stream), cut_lines
        return cls(*place, sensor, files_of(pipeline), frames, pipeline.bin_size)

    @property
    def saved(self) -> SceneInfo:
        """The stream as its saved lines are."""
        return binned_info(self.stream, self.bin_size, None)

    def sent_references(self) -> list[Reference]:
        shape = self.stream.samples, self.stream.bands
        return [
            Reference(
                cast(ReferenceKind, kind), row, np.frombuffer(data, np.float32).reshape(shape)
            )
            for kind, (row, data) in self.references.items()
        ]


def files_of(pipeline: Pipeline) -> dict[str, str]:
    return {name: str(paths) for name, paths in pipeline.files.items()}


class Journal:
    """Writes one. It has no file until a line needs one, and any thread may call it."""

    def __init__(self, out: Path, heading: Heading) -> None:
        self._path = out / f"{_PREFIX}{os.urandom(8).hex()}.index"
        self._heading = heading
        self._index: IO[bytes] | None = None
        self._lines: IO[bytes] | None = None
        self._counts: deque[tuple[float, int]] = deque()  # an instant, and the lines a round later
        self._last_round: float | None = None
        self._saved = 0  # lines of the log
        self._ended = self._closed = False
        self._saving = threading.Lock()

    def open_lines(self) -> IO[bytes]:
        """The store's file, which the store closes."""
        if self._closed:
            return tempfile.TemporaryFile(buffering=0, dir=self._path.parent)
        if self._index is None:
            self._index = _open(self._path, "xb")
            with suppress(OSError):  # where there are no locks, nobody can take it over either
                lock(self._index.fileno())
        self._lines = _open(self._path.with_suffix(".lines"), "w+b")
        return self._lines

    def save(
        self, store: SpillingStore, lines: LineLog, timer: SceneTimer, now: float, wait_s: float
    ) -> None:
        """Make durable the lines that are wait_s old. After a StreamerError it saves no more."""
        self._counts.append((self._last_round or now, len(lines)))
        self._last_round = now
        due = 0
        while self._counts and self._counts[0][0] <= now - wait_s:
            due = self._counts.popleft()[1]
        while self._saved < due:
            with self._saving, writing(self._path):
                if self._ended:
                    return
                self._ended = True  # unless all goes well: nothing may follow a torn entry
                stop = min(due, self._saved + _LINES_AT_A_TIME)
                with timer.working():
                    records = map(lines.__getitem__, range(self._saved, stop))
                    entries = [(store.save(record.row), *record) for record in records]
                self._append([entry for entry in entries if entry[0] != NOT_ON_DISK])
                self._saved, self._ended = stop, False

    def close(self, keep: bool = False) -> None:
        """With keep, the next processor finds what was saved."""
        with self._saving:
            self._ended = self._closed = True
            if self._index is not None:
                if not (keep and self._index.tell()):
                    _remove(self._path)
                self._index.close()
                self._index = None

    def _append(self, entries: list[tuple[Any, ...]]) -> None:
        if not entries or self._index is None or self._lines is None:
            return
        os.fsync(self._lines.fileno())
        first = not self._index.tell()
        heading = msgpack.packb(asdict(self._heading), unicode_errors="replace") if first else b""
        data = heading + msgpack.packb(entries)
        while data:
            data = data[self._index.write(data) :]
        os.fsync(self._index.fileno())
        if first:
            sync(self._path.parent)


class Saver:
    """Calls each open scene in rounds, with the age from which its lines must be durable."""

    def __init__(self) -> None:
        self._scenes: dict[Callable[[float], None], None] = {}

    def add(self, save: Callable[[float], None]) -> None:
        self._scenes[save] = None

    def discard(self, save: Callable[[float], None]) -> None:
        self._scenes.pop(save, None)

    @contextmanager
    def running(self, max_loss_s: float) -> Iterator[None]:
        """On a thread of its own, as a sync may take seconds."""

        def go_round(over: threading.Event) -> None:
            while not over.wait(ROUND_SHARE * max_loss_s):
                for save in self._scenes.copy():
                    save(WAIT_SHARE * max_loss_s)

        with running_beside("saver", go_round):
            yield


class LeftJournal:
    """One that a dead processor left, locked until it is closed."""

    def __init__(self, path: Path, index: IO[bytes], heading: Heading, batches: Iterator[Any]):
        self.path, self.heading, self._index = path, heading, index
        info, lines = heading.saved, path.with_suffix(".lines")
        self.log = LineLog()
        self.store = SpillingStore(info, MemoryBudget(0), path.parent, lambda: _open(lines, "rb"))
        held = lines.stat().st_size // self.store.line_bytes
        with suppress(ValueError, TypeError, msgpack.UnpackException):  # the end may be torn
            for batch in batches:
                for slot, row, time, meta in batch:
                    if 0 <= slot < held and 0 <= row < (info.lines or MAX_LINES):
                        self.log.add(row, float(time), dict(meta))
                        self.store.place(row, slot)

    def close(self, keep: bool = False) -> None:
        self.store.close()
        if not keep:
            _remove(self.path)
        self._index.close()


def journals_in(out: Path) -> list[Path]:
    return list(out.glob(f"{_PREFIX}*.index"))


def left_journals(paths: Iterable[Path]) -> list[LeftJournal]:
    """Those that nobody uses, in the order of their rows. One without a saved line is removed."""
    found = []
    for path in paths:
        with suppress(OSError), ExitStack() as stack:
            index = stack.enter_context(_open(path, "rb"))
            lock(index.fileno(), wait=False)
            objects = msgpack.Unpacker(index, use_list=False)
            try:
                fields = next(objects)
                heading = Heading(**{**fields, "stream": SceneInfo(**fields["stream"])})
                journal = LeftJournal(path, index, heading, objects)
            except (StopIteration, FileNotFoundError):
                _remove(path)
            except (ValueError, TypeError, KeyError, msgpack.UnpackException):
                log.warning("%s cannot be read, and is left as it is.", path)
            else:
                stack.pop_all()
                if journal.log:
                    found.append(journal)
                else:
                    journal.close()
    return sorted(found, key=lambda each: (each.heading.scene_id, each.heading.first_row))


def _open(path: Path, mode: str) -> IO[bytes]:
    """A journal is removed while it is still locked, so that nobody takes it over meanwhile."""
    return open(path, mode, buffering=0, opener=open_removable)


def _remove(index: Path) -> None:
    for path in index.with_suffix(".lines"), index:  # the index last, as it is what is looked for
        with suppress(OSError):
            path.unlink()
