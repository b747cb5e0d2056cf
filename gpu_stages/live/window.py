"""A windowed step that keeps up with a scene's lines, so that the final pass need not."""

from collections import deque

import numpy as np

from gpu_stages.arrays import Floats, Indices, Raw
from gpu_stages.extractors.windows import Rolling


class LiveWindow:
    """Scores the rows from first_row on, as if there were none before."""

    def __init__(self, rolling: Rolling, samples: int, first_row: int) -> None:
        self._rolling = rolling
        self._samples = samples
        self._first_row = first_row
        self._waiting: deque[tuple[int, Raw]] = deque()
        self._in_window: deque[Raw | None] = deque(maxlen=rolling.delay + 1)
        self._next_row = first_row
        self._missed_a_line = False
        self._scores: list[Floats] = []  # of each row from the first
        self._handed_out = 0
        self._best: list[tuple[int, Indices, Raw]] = []

    def offer(self, row: int, line: Raw) -> None:
        self._waiting.append((row, line))

    def catch_up(self) -> None:
        """Score with the lines offered. One that comes after a later one is too late for that."""
        while self._waiting:
            row, line = self._waiting.popleft()
            if row >= self._next_row:
                self._skip_to(row)
                self._push(line)
            elif row >= self._first_row:
                self._missed_a_line = True

    def scores(self, pixels: Indices) -> Floats:
        """(n,) by pixel number; NaN for a pixel whose window has not all arrived."""
        found = np.full(len(pixels), np.nan, np.float32)
        for place, pixel in enumerate(pixels.tolist()):
            row, sample = divmod(pixel, self._samples)
            if 0 <= row - self._first_row < len(self._scores):
                found[place] = self._scores[row - self._first_row][sample]
        return found

    def take_best(self) -> list[tuple[int, Indices, Raw]]:
        """Of each row scored since the last call: it, its best column (1,) and that raw pixel."""
        best, self._best = self._best, []
        return best

    def hand_out(self, before: int) -> list[tuple[int, Floats]]:
        """The rows before this one that were scored since the last call, with their scores."""
        places = range(self._handed_out, min(len(self._scores), before - self._first_row))
        self._handed_out += len(places)
        return [(self._first_row + place, self._scores[place]) for place in places]

    def finish(self) -> Floats | None:
        """(pixels,) the scores up to the last line offered, or None if a line came too late."""
        self.catch_up()
        if self._missed_a_line or self._next_row == self._first_row:
            return None
        self._skip_to(self._next_row + self._rolling.delay)
        return np.concatenate(self._scores)

    def _skip_to(self, row: int) -> None:
        while self._next_row < row:
            self._push(None)

    def _push(self, line: Raw | None) -> None:
        scores = self._rolling.push(line, None)
        self._in_window.append(line)
        row = self._next_row - self._rolling.delay
        self._next_row += 1
        if row < self._first_row:
            return
        self._scores.append(scores)
        scored = self._in_window[0]
        if scored is not None and scores.any():
            column = np.array([scores.argmax()])
            self._best.append((row, column, scored[column]))
