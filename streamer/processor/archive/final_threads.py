"""The threads of a final pass, which give way to live lines only while they can afford to."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import nullcontext
from typing import Any

from deadlines import SceneTimer
from streamer.runtime.system import run_in_background


class FinalThreads(ThreadPoolExecutor):
    """Charges its threads' CPU time to a scene. Use it from a thread of normal priority.

    Until `due`, tasks run at low priority and leave a core to the lines of the next scene. On a
    loaded machine they would starve there, and a thread cannot regain its priority without
    privileges, so later ones go to threads of their own. With live_first, none does while
    lines come.
    """

    def __init__(
        self,
        streaming: Callable[[], bool],
        timer: SceneTimer,
        due: float,
        threads: int,
        clock: Callable[[], float] = time.monotonic,
        live_first: bool = False,
    ) -> None:
        super().__init__(threads, "final-pass", run_in_background)
        self._urgent = ThreadPoolExecutor(threads, "urgent-final-pass")
        self._timer, self._streaming, self._due, self._clock = timer, streaming, due, clock
        self._live_first = live_first
        self._spare_cores = threading.Semaphore(max(1, threads - 1))

    def submit(self, task: Callable[..., Any], /, *arguments: Any, **keywords: Any) -> Future[Any]:
        overdue = self._clock() > self._due and not (self._live_first and self._streaming())

        def timed() -> Any:
            with self._spare_cores if self._streaming() and not overdue else nullcontext():
                start = time.thread_time()
                try:
                    return task(*arguments, **keywords)
                finally:
                    self._timer.add_cpu(time.thread_time() - start)

        return self._urgent.submit(timed) if overdue else super().submit(timed)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._urgent.shutdown(wait, cancel_futures=cancel_futures)
        super().shutdown(wait, cancel_futures=cancel_futures)
