"""--record: a span's raw lines into their recording, off the live thread."""

from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import suppress

from deadlines import SceneTimer
from gpu_stages.arrays import Raw
from streamer.errors import StreamerError
from streamer.processor.archive.disk_thread import DiskThread
from streamer.processor.archive.journal import Saver
from streamer.processor.archive.recording import Recording
from streamer.processor.archive.store import LINE_OVERHEAD_BYTES
from streamer.processor.observer import Observers, SceneSpan
from streamer.products.line_table import LineRecord
from streamer.wire import Line


class Recorder:
    """The live thread adds, and the finisher does the rest. A failure ends only the recording."""

    def __init__(
        self,
        span: SceneSpan,
        recording: Recording,
        timer: SceneTimer,
        disk: DiskThread,
        saver: Saver,
        observers: Observers,
    ) -> None:
        self.unrecorded = 0  # lines, since live results came first
        self._span = span
        self._recording = recording
        self._failed = False
        self._timer = timer
        self._disk = disk
        self._saver = saver
        self._observers = observers
        self._last_job: Future[None] | None = None
        saver.add(self._sync)

    def add(self, lines: Sequence[Line]) -> None:
        if self._failed:
            return
        first_row = self._span.first_row
        records = [(LineRecord(x.row - first_row, x.time, x.meta), x.pixels) for x in lines]
        size = len(lines) * (lines[0].pixels.nbytes + LINE_OVERHEAD_BYTES)
        job = self._disk.offer(size, self._write, records)
        if job is None:
            self.unrecorded += len(lines)
        self._last_job = job or self._last_job

    def finish(self, lines: int, complete: bool) -> None:
        self._await_disk()
        try:
            self._recording.finish(lines, complete)
        except StreamerError as error:
            self._give_up(error)

    def close(self) -> None:
        self._saver.discard(self._sync)
        self._await_disk()
        self._recording.close()

    def _await_disk(self) -> None:
        if self._last_job is not None:
            self._last_job.exception()  # the live thread hears of it from the disk thread

    def _write(self, records: list[tuple[LineRecord, Raw]]) -> None:
        if self._failed:
            return
        with self._timer.working():
            try:
                self._recording.write(records)
            except StreamerError as error:
                self._give_up(error)

    def _sync(self, every_s: float) -> None:
        with suppress(OSError):  # the next write says why
            self._recording.sync_every(every_s)

    def _give_up(self, error: StreamerError) -> None:
        self._failed = True
        self._recording.close()
        self._observers.fail(f"{error} {self._span.info.name} goes on without its recording.")
