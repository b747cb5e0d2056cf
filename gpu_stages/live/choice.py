"""Which learner suits a scene, judged by its settings and its first pixels.

Given spectra need no learning. Otherwise the extractor serves where its pixels are the result that
was asked for, or where they are as good as any: in a plain mixture. Belts, and scenes whose
materials vary, get the learner that discovers materials one by one.
"""

import math
from collections import deque
from contextlib import suppress
from dataclasses import replace

import numpy as np

from gpu_stages.arrays import Doubles, Indices
from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.errors import RankError, UnmixingError
from gpu_stages.inspection.sampling import spread
from gpu_stages.live.discovery import DiscoveryLearner
from gpu_stages.live.extremes import ExtremesLearner
from gpu_stages.live.given import GivenSpectra
from gpu_stages.live.learner import Learner, RecentMoments, UnmixedLine, candidates_in
from gpu_stages.live.model import LiveMemory
from gpu_stages.live.scene_kind import is_plain_mixture, is_sparse
from gpu_stages.live.window import LiveWindow
from gpu_stages.settings import Settings

GLANCE_PIXELS = 64  # enough to see that most pixels are one material
JUDGED_PIXELS = 256  # enough to tell a mixture's eigenvalues from those of noise
FIRST_TRUST, LONGEST_TRUST = 4, 1024  # lines after which a plain mixture is judged again
# With -p auto, fewer are quickly discovered one by one, and so few pixels cannot show more.
FEW_MATERIALS, MOST_JUDGED_MATERIALS = 7, 36
OPENING_PIXELS_A_VERTEX = 4
MOST_POOL_VALUES = 2**23  # as the pool is copied several times in float64


def first_learner(
    settings: Settings,
    cleaning: CleaningRule,
    pixels: Indices,
    spectra: Doubles,
    memory: LiveMemory,
) -> Learner | None:
    """From the numbers (n,) and spectra (n, bands) of some pixels. None if they give no model."""
    if settings.fixed_endmembers is not None:
        with suppress(UnmixingError):  # the final pass says why
            return GivenSpectra(settings, cleaning, spectra)
        return None
    count = settings.endmembers
    needed = cleaning.band_count if count == "auto" else count
    if len(pixels) < max(needed, 1):
        return None
    with suppress(RankError, np.linalg.LinAlgError):
        chosen = _extractor_settings(settings, spectra[:, cleaning.bands], memory)
        if chosen is None:
            return DiscoveryLearner(settings, cleaning, pixels, spectra, memory)
        step = max(1, spectra.size // MOST_POOL_VALUES)
        if count != "auto" and np.ptp(pixels // cleaning.shape[0]) == 0:
            # The first line waits for this model, and all its pixels challenge it afterwards.
            step = max(step, len(pixels) // (OPENING_PIXELS_A_VERTEX * count))
        opening = chosen, cleaning, pixels[::step], spectra[::step], memory.endmembers
        if _needs_plain_mixture(settings):
            return _WhilePlain(settings, *opening)
        return ExtremesLearner(*opening)
    return None


class _WhilePlain(ExtremesLearner):
    """Judges the scene again now and then: the first pixels may not have shown that it varies."""

    def __init__(
        self,
        asked: Settings,
        settings: Settings,
        cleaning: CleaningRule,
        pixels: Indices,
        spectra: Doubles,
        previous: Doubles | None,
    ) -> None:
        if settings.count_method == "distinct":  # in a plain mixture, each signal is a material
            settings = replace(settings, count_method="hysime")
        super().__init__(settings, cleaning, pixels, spectra, previous)
        self._asked = asked
        lines = math.ceil(JUDGED_PIXELS / cleaning.shape[0])
        self._recent: deque[UnmixedLine] = deque(maxlen=lines)
        self._next_judging = FIRST_TRUST

    def observe(self, line: UnmixedLine) -> None:
        super().observe(line)
        self._recent.append(line)

    def has_work(self) -> bool:
        return self._observed >= self._next_judging or super().has_work()

    def step(self, moments: RecentMoments, window: LiveWindow | None) -> bool:
        if self._observed < self._next_judging:
            super().step(moments, window)
            return False
        self._next_judging = self._observed + min(3 * self._observed, LONGEST_TRUST)
        cleaning = self._cleaning
        parts = []
        for row, raw, output in self._recent:
            columns = np.flatnonzero(output.rmse >= 0)
            columns = columns[spread(len(columns), JUDGED_PIXELS)]
            parts.append(candidates_in(cleaning, row, columns, raw[columns]))
        pixels, spectra = map(np.concatenate, zip(*parts, strict=True))
        if len(pixels) and not _is_plain(spectra[:, cleaning.bands], self._asked):
            self.successor = DiscoveryLearner(self._asked, cleaning, pixels, spectra, LiveMemory())
        return False


def _extractor_settings(
    settings: Settings, spectra: Doubles, memory: LiveMemory
) -> Settings | None:
    """The settings with a definite solver, if the extractor suits these pixels (n, used bands)."""
    if _refines(settings) or _is_usual_extractor(settings):
        known = memory.endmembers
        if known is not None and _refines(settings):
            return None  # they are means already, which extreme pixels would only spoil
        if known is not None and settings.endmembers != "auto" and len(known) < settings.endmembers:
            return None  # the model had vacant indices, as on a belt
        if is_sparse(spectra[spread(len(spectra), GLANCE_PIXELS)]):
            return None
    if not _needs_plain_mixture(settings) and settings.live_abundances != "auto":
        return settings
    plain = _is_plain(spectra[spread(len(spectra), JUDGED_PIXELS)], settings)
    if _needs_plain_mixture(settings) and not plain:
        return None
    if settings.live_abundances == "auto":
        return replace(settings, live_abundances="fcls" if plain else "scaled")
    return settings


def _refines(settings: Settings) -> bool:
    return settings.refine and settings.new_extractor().assumes_pure_pixels


def _is_usual_extractor(settings: Settings) -> bool:
    return settings.extract == "nfindr" and not settings.spp


def _needs_plain_mixture(settings: Settings) -> bool:
    """Whether the extractor serves nothing else, as it can neither refine nor count in time."""
    return _refines(settings) or (_is_usual_extractor(settings) and settings.endmembers == "auto")


def _is_plain(spectra: Doubles, settings: Settings) -> bool:
    """With -p auto, only a mixture of too many materials to take in one by one counts."""
    if settings.endmembers != "auto":
        return is_plain_mixture(spectra, settings.endmembers)
    most = min(MOST_JUDGED_MATERIALS, min(spectra.shape) // 4)
    if most <= FEW_MATERIALS or is_plain_mixture(spectra, FEW_MATERIALS):
        return False
    return is_plain_mixture(spectra, most)
