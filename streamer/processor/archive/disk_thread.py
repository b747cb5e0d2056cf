"""The thread that records and spills lines, so that no line waits for the disk."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from time import monotonic
from typing import Any

from streamer.processor.holdups import Holdups

MAX_BACKLOG_BYTES = 2**25


class DiskThread:
    """Does jobs in order. Only the live thread may give them.

    With may_drop, lines are given up rather than have the live thread wait for the disk.
    """

    def __init__(
        self, holdups: Holdups, may_drop: bool = False, max_backlog_bytes: int = MAX_BACKLOG_BYTES
    ) -> None:
        self.may_drop = may_drop
        self._holdups = holdups
        self._thread = ThreadPoolExecutor(1, "disk_thread")
        self._jobs: deque[tuple[Future[None], int]] = deque()
        self._room = max_backlog_bytes

    def offer(self, size: int, job: Callable[..., None], *arguments: Any) -> "Future[None] | None":
        """As give, but None where that would wait and the job may be dropped."""
        if self._has_room(size):
            return self.give(size, job, *arguments)
        if self.may_drop:
            return None
        since = monotonic()
        future = self.give(size, job, *arguments)
        self._holdups.add("disk", since)
        return future

    def give(self, size: int, job: Callable[..., None], *arguments: Any) -> "Future[None]":
        """Queue a job that holds on to size bytes. Waits only if the disk is too far behind."""
        while not self._has_room(size):
            self._await_oldest()
        future = self._thread.submit(job, *arguments)
        self._jobs.append((future, size))
        self._room -= size
        return future

    def _has_room(self, size: int) -> bool:
        """Whether give would return at once."""
        while self._jobs and self._jobs[0][0].done():
            self._await_oldest()
        return self._room >= size or not self._jobs

    def _await_oldest(self) -> None:
        earlier, freed = self._jobs.popleft()
        earlier.result()
        self._room += freed

    def close(self) -> None:
        self._thread.shutdown()
