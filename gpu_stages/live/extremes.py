"""The learner whose endmembers are pixels: what the extractor chooses from the most extreme.

Each line gives its most extreme pixels to a pool. Every few lines a refresh moves the basis to the
latest moments, fills the pool, lets the extractor choose from it, and prunes it. Those are four
short steps, so that none delays a line.
"""

import math
from bisect import bisect
from collections import deque

import numpy as np

from gpu_stages.arrays import Doubles, Indices
from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.core.stopwatch import spending_on
from gpu_stages.extractors.protocol import SWAP_GAIN
from gpu_stages.live.learner import Learner, RecentMoments, UnmixedLine, candidates_in
from gpu_stages.live.pool_choice import Chooser
from gpu_stages.live.updater import ModelUpdater
from gpu_stages.live.window import LiveWindow
from gpu_stages.settings import Settings

FIRST_REFRESH = 4  # lines; the gaps then double up to REFRESH_LINES
REFRESH_LINES = 32  # between two moves of the basis, once the scene is under way
LEAST_CANDIDATES = 3  # that each line gives the pool
# A pixel that enlarges the simplex this much is swapped in at once, as a new material does.
# Smaller gains are mostly noise, and wait in the pool for the next refresh.
URGENT_GAIN = 1.3


class ExtremesLearner(Learner):
    extracts = True

    def __init__(
        self,
        settings: Settings,
        cleaning: CleaningRule,
        pixels: Indices,
        spectra: Doubles,
        previous: Doubles | None,
    ) -> None:
        self._cleaning = cleaning
        self._spp = settings.spp
        self._chooser = Chooser(settings, cleaning)
        self._updater = ModelUpdater(settings, cleaning, pixels, spectra, self._chooser, previous)
        self.model = self._updater.model
        self._unexamined: list[UnmixedLine] = []
        self._urgent: list[UnmixedLine] = []
        self._observed = 0
        self._next_refresh = FIRST_REFRESH
        self._chores = deque(["prune"])
        self._challenged = False  # in the last step
        self._rmse = np.zeros(1, np.float32)  # of the last line

    @property
    def misfit(self) -> float:
        known = np.sort(self._rmse[self._rmse >= 0])
        return float(known[len(known) // 4]) if len(known) else 0.0

    def observe(self, line: UnmixedLine) -> None:
        self._rmse = line.output.rmse
        self._observed += 1
        if self._chooser.is_plain and max(line.output.extremes.tolist()) > URGENT_GAIN:
            self._urgent.append(line)
        else:
            self._unexamined.append(line)

    def has_work(self) -> bool:
        return bool(self._urgent or self._chores) or self._observed >= self._next_refresh

    def step(self, moments: RecentMoments, window: LiveWindow | None) -> bool:
        self._chooser.window = window
        if not self._chores and self._observed >= self._next_refresh:
            self._next_refresh = self._observed + min(self._observed, REFRESH_LINES)
            self._chores += "follow", "fill", "choose", "prune"
        # Challenges and chores take turns, so that neither can starve the other.
        self._challenged = bool(self._urgent) and not (self._chores and self._challenged)
        if self._challenged:
            candidates = self._candidates(self._urgent)
            self._urgent = []
            self._updater.admit(*candidates)
            self._updater.challenge(*candidates)
        elif self._chores:
            match self._chores.popleft():
                case "follow":
                    self._follow(moments)
                case "fill":
                    self._fill_pool(window)
                case "choose":
                    self._updater.reconsider()
                case "prune":
                    self._updater.prune()
        self.model = self._updater.model
        return ExtremesLearner.has_work(self)

    def see_through(self, cleaning: CleaningRule) -> None:
        if lines := self._urgent + self._unexamined:  # which need the old calibration
            self._updater.admit(*self._candidates(lines))
        self._forget_lines(cleaning)

    def drop_columns(self, cleaning: CleaningRule) -> None:
        self._forget_lines(cleaning)
        self._updater.evict(~cleaning.columns)
        self.model = self._updater.model

    def _forget_lines(self, cleaning: CleaningRule) -> None:
        self._cleaning = cleaning
        self._urgent = []
        self._unexamined = []

    @spending_on("reduction")
    def _follow(self, recent_moments: RecentMoments) -> None:
        moments = recent_moments()
        if moments is not None and moments.count:
            lines = {line.row: line.raw for line in self._unexamined}
            self._updater.reducer.observe(self._cleaning, lines)
            self._chooser.observe(self._cleaning, lines)
            self._updater.follow(moments)

    def _fill_pool(self, window: LiveWindow | None) -> None:
        lines, self._unexamined = self._unexamined, []
        if lines:
            self._updater.admit(*self._candidates(lines))
        best = window.take_best() if window else []
        if self._spp:  # its scores are weights, and the highest marks no endmember
            return
        cleaning = self._cleaning
        for row, column, raw in best:
            spectrum = cleaning.blank(cleaning.calibrated(raw, column))
            self._updater.admit(row * cleaning.shape[0] + column, spectrum)

    def _candidates(self, lines: list[UnmixedLine]) -> tuple[Indices, Doubles]:
        """From each line, the pixels that do best against the simplex, and the one fitted worst."""
        rows, samples, raw = [], [], []
        for row, line, output in lines:
            gains = output.extremes.tolist()
            ranked = sorted(zip(gains, output.extreme_samples.tolist(), strict=True))
            without_gain = bisect(ranked, (SWAP_GAIN, math.inf))
            first = max(min(without_gain, len(ranked) - LEAST_CANDIDATES), 0)
            chosen = [sample for _, sample in ranked[first:]]
            chosen.append(int(np.fmax(output.rmse, -1).argmax()))
            chosen = list(dict.fromkeys(chosen))
            rows += [row] * len(chosen)
            samples += chosen
            raw.append(line.take(chosen, axis=0))
        return candidates_in(self._cleaning, rows, np.array(samples), np.concatenate(raw))
