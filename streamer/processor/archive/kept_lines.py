"""A span's raw lines: kept for the final pass, and saved against a power cut."""

from collections.abc import Sequence
from concurrent.futures import Future
from time import monotonic

from deadlines import SceneTimer
from streamer.errors import StreamerError
from streamer.processor.archive.disk_thread import DiskThread
from streamer.processor.archive.journal import Journal, LeftJournal, Saver
from streamer.processor.archive.line_log import LineLog
from streamer.processor.archive.store import SpillingStore
from streamer.processor.observer import Observers, SceneSpan
from streamer.wire import Line


class KeptLines:
    """The live thread adds, the disk thread spills, and the saver's thread makes them durable.

    The finisher calls `settle` before it reads the store, and `close` last.
    """

    def __init__(
        self,
        span: SceneSpan,
        store: SpillingStore,
        timer: SceneTimer,
        disk: DiskThread,
        observers: Observers,
    ) -> None:
        self.store = store
        self.log = LineLog()
        self._span = span
        self._timer = timer
        self._disk = disk
        self._observers = observers
        self._journal: Journal | LeftJournal | None = None
        self._saver: Saver | None = None
        self._dropped_some = False
        self._last_job: Future[None] | None = None

    def save_to(self, journal: Journal, saver: Saver) -> None:
        """The journal is the one whose file the store uses."""
        self._journal = journal
        self._saver = saver
        saver.add(self._save)

    def take_over(self, left: LeftJournal) -> None:
        """The store is that journal's."""
        self._journal = left
        self.log = left.log

    def add(self, lines: Sequence[Line]) -> None:
        store = self.store
        for line in lines:
            row = line.row - self._span.first_row
            store.put(row, line.pixels)
            self.log.add(row, line.time, line.meta)
        if store.excess:
            rows, store.excess = store.excess, []
            job = self._disk.offer(len(rows) * store.line_cost, self._spill, rows)
            if job is None:
                self._drop(rows, "the disk is behind")
            self._last_job = job or self._last_job

    def give_up(self) -> None:
        """The scene gets no product, so free its memory and disk without awaiting its turn."""
        self.store.drop_all()
        self._last_job = self._disk.give(0, self.close)

    def settle(self) -> list[int]:
        """Wait for the disk thread, and give the rows that were dropped for live results' sake.

        A row that could not be spilled is otherwise still in memory.
        """
        if self._last_job is not None:
            self._last_job.result()
        return self.store.missing(self.log.rows) if self._dropped_some else []

    def close(self, keep_journal: bool = False) -> None:
        if self._saver is not None:
            self._saver.discard(self._save)
        if self._journal is not None:
            self._journal.close(keep_journal)
        self.store.close()

    def _spill(self, rows: list[int]) -> None:
        with self._timer.working():
            for done, row in enumerate(rows):
                try:
                    self.store.spill(row)
                except StreamerError:
                    if not self._disk.may_drop:
                        raise
                    self._drop(rows[done:], "the disk takes no more")
                    return

    def _drop(self, rows: list[int], cause: str) -> None:
        for row in rows:
            self.store.drop(row)
        if not self._dropped_some:
            self._dropped_some = True
            text = f"Live results go on, but lines of {self._span.info.name} are not kept: {cause}."
            self._observers.notify("overload", text)

    def _save(self, wait_s: float) -> None:
        """Make durable all lines that are older than that."""
        assert isinstance(self._journal, Journal)
        try:
            self._journal.save(self.store, self.log, self._timer, monotonic(), wait_s)
        except StreamerError as error:
            if self.store.unsave():  # the product may need that room
                self._journal.close()
            text = f"{error} A power cut would lose more of {self._span.info.name}."
            self._observers.notify("gap", text)
