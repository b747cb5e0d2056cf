"""When lines waited for something other than the work on them, so that a report blames that."""

import threading
import time
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal

from deadlines.explain import Holdup
from streamer.runtime.threads import running_beside

Cause = Literal["standstill", "disk", "products"]
_LOOK_EVERY_S = 0.1
_STANDSTILL_S = 0.2  # a shorter delay is ordinary on a loaded host
_IDLE_SHARE = 0.1  # of a standstill, the most that the process may have spent on a core
_REMEMBERED = 1024


class Holdups:
    """The latest ones. Any thread may add and read."""

    def __init__(self) -> None:
        self._spans: deque[Holdup] = deque(maxlen=_REMEMBERED)

    def add(self, cause: Cause, since: float) -> None:
        self._spans.append(Holdup(cause, since, time.monotonic()))

    def extend(self, cause: Cause, since: float) -> None:
        """As add, for one that may have been added before and has lasted until now."""
        if self._spans and self._spans[-1][:2] == (cause, since):
            self._spans.pop()
        self.add(cause, since)

    def latest(self) -> list[Holdup]:
        return list(self._spans.copy())

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Note standstills. Only a thread with no work can tell one from a stage that waits."""
        with running_beside("standstills", self._watch):
            yield

    def _watch(self, over: threading.Event) -> None:
        then, cpu_then = time.monotonic(), time.process_time()
        while not over.wait(_LOOK_EVERY_S):
            now, cpu_now = time.monotonic(), time.process_time()
            late_s = now - then - _LOOK_EVERY_S
            if late_s > _STANDSTILL_S and cpu_now - cpu_then < _LOOK_EVERY_S + _IDLE_SHARE * late_s:
                self.add("standstill", then + _LOOK_EVERY_S / 2)
            then, cpu_then = now, cpu_now
