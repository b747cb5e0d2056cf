"""A progress bar for the passes over a stored cube."""

import threading
import time
from collections.abc import Callable
from typing import Self, TextIO

from gpu_stages.arrays import Raw
from streamer.formats import Cube

# Takes the number of the pass, from 1, and the share of it that is done. Called on any thread.
PassCallback = Callable[[int, float], None]
_QUIET_S = 0.5  # most scenes are done before a bar is worth seeing
_REDRAW_S = 0.1
_WIDTH = 30


class WatchedCube(Cube):
    """Tells how far the reading has come; how many passes there will be depends on the data."""

    def __init__(self, cube: Cube, progress: PassCallback) -> None:
        super().__init__(cube.info, cube.notes)
        self._cube, self._progress = cube, progress
        self._pass, self._furthest = 1, 0
        self._lock = threading.Lock()

    def _read(self, start: int, stop: int) -> Raw:
        if self._furthest or not start:  # a look at the middle comes before the first pass
            with self._lock:
                if self._furthest - stop > self.lines / 2:  # threads lag by less
                    self._pass, self._furthest = self._pass + 1, 0
                self._furthest = max(self._furthest, stop)
                self._progress(self._pass, self._furthest / self.lines)
        return self._cube.read(start, stop)


class ProgressBar:
    """A PassCallback that draws on a terminal, and is wiped at the end of its `with` block."""

    def __init__(self, stream: TextIO, clock: Callable[[], float] = time.monotonic) -> None:
        self._stream, self._clock = stream, clock
        self._due = clock() + _QUIET_S if stream.isatty() else float("inf")
        self._drawn = False

    def __call__(self, number: int, share: float) -> None:
        self.show(f"pass {number}", share)

    def show(self, label: str, share: float) -> None:
        if (now := self._clock()) >= self._due:
            self._due, self._drawn = now + _REDRAW_S, True
            self._draw(f"{label} [{'#' * round(share * _WIDTH):-<{_WIDTH}}] {share:.0%}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.wipe()

    def wipe(self) -> None:
        """Make room for a line of text."""
        if self._drawn:
            self._drawn = False
            self._draw("")

    def _draw(self, text: str) -> None:
        self._stream.write(f"\r{text}\x1b[K")
        self._stream.flush()
