"""The light of a stream, estimated again now and then from a sample of its recent lines."""

import logging
from collections import deque

import numpy as np

from gpu_stages.arrays import Doubles, Raw
from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.settings import Settings
from gpu_stages.spectra.light import Light, estimate_light, radiance_warning

log = logging.getLogger(__name__)
LINE_PIXELS = 32  # of each line that is sampled
KEPT_LINES = 32
LONGEST_STEP = 16  # between sampled lines; at first they are closer
ESTIMATE_LINES = 256  # between estimates; at first the lines double between them
LEAST_CHANGE = 0.05  # as a median over the bands; a new light costs each consumer a new model


class LiveLight:
    """Goes by the count of lines alone, so that no result depends on timing.

    Without --atmosphere it only warns of radiance, at the first line with data, and is then `done`.
    """

    def __init__(self, settings: Settings) -> None:
        self._light: Light | None = None
        self.done = False
        self._settings = settings
        self._samples: deque[Doubles] = deque(maxlen=KEPT_LINES)
        self._seen = 0
        self._next_estimate = 1
        self._warned = False

    def add(self, line: Raw, cleaning: CleaningRule) -> Light | None:
        """Take a raw line (samples, bands), and give the light if that has changed."""
        self._seen += 1
        is_due = self._seen >= self._next_estimate
        if not is_due and self._seen % min(1 + self._seen // KEPT_LINES, LONGEST_STEP):
            return None
        columns = np.flatnonzero(cleaning.valid(line))
        if not len(columns):
            return None
        step = 1 + len(columns) // LINE_PIXELS
        columns = columns[self._seen % step :: step]
        self._samples.append(cleaning.pixels(line, columns))
        if not is_due:
            return None
        self._next_estimate = self._seen + min(self._seen, ESTIMATE_LINES)
        pixels = np.concatenate(self._samples)
        if self._settings.atmosphere:
            return self._take(estimate_light(pixels, self._settings, cleaning.bands))
        self.done = True
        if warning := radiance_warning(pixels, self._settings, cleaning.bands):
            log.warning("%s", warning)
        return None

    def _take(self, new: Light) -> Light | None:
        old = self._light
        if new.doubt and old and not old.doubt:  # over a forest, the last fields' light serves
            return None
        if new.doubt and self._seen >= ESTIMATE_LINES and not self._warned:
            self._warned = True
            log.warning("%s", new.doubt)
        if old and old.doubt == new.doubt:
            change = np.median(np.abs(new.white / old.white - 1))
            if change < LEAST_CHANGE:
                return None
        self._light = new
        return new
