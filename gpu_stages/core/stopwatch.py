"""What each step of the work costs. Code says which step it serves, and a stopwatch listens."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

T = TypeVar("T")
Seconds = dict[str, float]  # by step


class Stopwatch:
    """Gives each moment of one thread's time to the innermost step that it is in."""

    def __init__(self, clock: Callable[[], float]) -> None:
        self.clock = clock
        self._seconds: Seconds = defaultdict(float)
        self._steps: list[str] = []
        self._since = 0.0

    @contextmanager
    def running(self, step: str) -> Iterator["Stopwatch"]:
        """Listen on this thread. Time for which no other step is named goes to this one."""
        token = listening.set(self)
        self.enter(step)
        try:
            yield self
        finally:
            self.leave()
            listening.reset(token)

    def seconds(self) -> Seconds:
        self._settle()
        return dict(self._seconds)

    def enter(self, step: str) -> None:
        self._settle()
        self._steps.append(step)

    def leave(self) -> None:
        self._settle()
        self._steps.pop()

    def for_helper(self, task: Callable[..., T]) -> Callable[..., tuple[T, Seconds]]:
        """The task for another thread, which times it from the step that we are in now."""
        step = self._steps[-1]

        def timed(*arguments: Any) -> tuple[T, Seconds]:
            with Stopwatch(self.clock).running(step) as watch:
                return task(*arguments), watch.seconds()

        return timed

    def result_of(self, future: "Future[tuple[T, Seconds]]") -> T:
        """Wait for such a task. The wait is shared among its steps as its own time was."""
        self._settle()
        result, seconds = future.result()
        if total := sum(seconds.values()):
            now = self.clock()
            for step, spent in seconds.items():
                self._seconds[step] += (now - self._since) * spent / total
            self._since = now
        return result

    def _settle(self) -> None:
        now = self.clock()
        if self._steps:
            self._seconds[self._steps[-1]] += now - self._since
        self._since = now


listening: ContextVar[Stopwatch | None] = ContextVar("stopwatch", default=None)


@contextmanager
def spending_on(step: str) -> Iterator[None]:
    """Count the block, or the decorated function, as this step's, if a stopwatch is listening."""
    watch = listening.get()
    if watch is None:
        yield
        return
    watch.enter(step)
    try:
        yield
    finally:
        watch.leave()
