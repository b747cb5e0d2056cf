"""Extractors that score each pixel within a moving window: KPPI and AMEE."""

import numpy as np

from gpu_stages.arrays import Floats, Raw
from gpu_stages.core.backend import Backend
from gpu_stages.core.cleaning import CleaningRule, random_directions
from gpu_stages.extractors.greedy_choice import best_distinct
from gpu_stages.extractors.ppi import Ppi
from gpu_stages.extractors.protocol import Found, LivePool, WholeScene
from gpu_stages.extractors.windows import Rolling, Scorer, retire
from gpu_stages.jit.host import morphology
from gpu_stages.settings import Settings
from gpu_stages.stages.protocol import Output


class WindowedExtractor(Ppi):
    """Chooses as PPI does, by the scores that a subclass's scorer gives within `--window`."""

    @property
    def delay_lines(self) -> int:
        return self.settings.window - 1

    def final(self, whole: WholeScene) -> Found:
        assert whole.scores is not None
        return self._best_scoring(whole, whole.scores, "a smaller --window")

    def from_pool(self, pool: LivePool) -> Found:
        if pool.scores is None:  # windows after SPP need the scene's mean, so PPI stands in live
            return super().from_pool(pool)
        return Found(np.array(best_distinct(pool.spectra, pool.scores, pool.count)))


class Kppi(WindowedExtractor):
    outputs = (Output("purity"),)

    @property
    def scorer(self) -> Scorer:
        return local_purity


def local_purity(backend: Backend, cleaning: CleaningRule, settings: Settings) -> Rolling:
    """KPPI's tallies: PPI within the window around each pixel (Plaza et al. 2009)."""
    skewers = random_directions(cleaning, settings.skewer_count, settings.random_seed)
    ring = backend.open_local_extremes(cleaning, settings.window, skewers)
    scores = np.zeros((settings.window, cleaning.shape[0]))

    def push(line: Raw | None, spp_weights: Floats | None) -> Floats:
        np.add(scores, ring.push(line, spp_weights), out=scores)
        return retire(scores).astype(np.float32)

    return Rolling(push, settings.window - 1)


class Amee(WindowedExtractor):
    """Automated morphological endmember extraction."""

    outputs = (Output("eccentricity"),)

    @property
    def scorer(self) -> Scorer:
        return eccentricity


def eccentricity(backend: Backend, cleaning: CleaningRule, settings: Settings) -> Rolling:
    """AMEE's index, summed over growing windows (Plaza et al. 2009; Setoain et al.)."""
    window = settings.window
    samples = cleaning.shape[0]
    ring = backend.open_neighbours(cleaning, window - 1, settings.distance)
    inner = slice(window // 2, window // 2 + samples)
    width = samples + window - 1
    tables = np.zeros((window, window, 2 * window - 1, width), np.float32)
    valid = np.zeros((window, width), bool)
    scores = np.zeros((window, samples))
    room = np.empty((3, samples)), np.empty((2, samples), np.int64)
    newest = -1

    def push(line: Raw | None, spp_weights: Floats | None) -> Floats:
        nonlocal newest
        newest = (newest + 1) % window
        table = ring.push(line, spp_weights)
        valid[newest, inner] = table[0, window - 1] == 0
        np.fmax(table, 0, out=tables[newest, ..., inner])
        for size in range(3, window + 1, 2):
            morphology.add_eccentricity(tables, valid, newest, size, room, scores)
        return retire(scores).astype(np.float32)

    return Rolling(push, window - 1)
