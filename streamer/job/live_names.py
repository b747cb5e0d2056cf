"""Names for a stream's live materials, which stay the same from model to model."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gpu_stages.arrays import Doubles
from gpu_stages.live.catalogue import MOST_MATERIALS, VACANT
from gpu_stages.spectra.naming import UNKNOWN
from streamer.job.known_spectra import Naming, distinct_names
from streamer.job.pipeline import Pipeline
from streamer.scene_info import SceneInfo

# A material keeps its name until it is this much further from it than when it was named, or than
# from another. Otherwise each small move would choose anew among a library's near twins.
SLACK_DEG = 1.5
SLACK_FIT = 0.02


class _Name(NamedTuple):
    spectrum: Doubles  # (bands,) as it was last compared
    label: str
    degrees: float  # from the library's spectrum, now
    first_degrees: float  # and when it got the label
    fit: float | None = None  # if its absorptions gave it

    @property
    def with_figure(self) -> str:
        if self.label == UNKNOWN:
            return UNKNOWN
        if self.fit is None:
            return f"{self.label} ({self.degrees:.1f} deg)"
        return f"{self.label} (fit {self.fit:.2f})"


class LiveNames:
    def __init__(self, pipeline: Pipeline, info: SceneInfo) -> None:
        self._pipeline, self._info = pipeline, info
        self._known: dict[int, _Name] = {}  # by material id
        self.light: Callable[[], Doubles | None] = lambda: None  # of --atmosphere, as it is now
        self._naming: Naming | None = None
        self._by_library = pipeline.spectra.library is not None

    def labels(self, spectra: Doubles, ids: Sequence[int]) -> list[str]:
        """Bare names for endmembers (p, bands), which are 0 in the bands that are not in use."""
        if not self._by_library:
            return self._fixed_naming(spectra).labels
        self._compare(spectra, ids)
        return [UNKNOWN if each == VACANT else self._known[each].label for each in ids]

    def names(self, spectra: Doubles, ids: Sequence[int]) -> list[str]:
        """The same with their angles or fits, and distinct."""
        if not self._by_library:
            return self._fixed_naming(spectra).names
        self._compare(spectra, ids)
        return distinct_names(UNKNOWN if x == VACANT else self._known[x].with_figure for x in ids)

    def _fixed_naming(self, spectra: Doubles) -> Naming:
        """Without a library, the names depend on nothing but their number."""
        if self._naming is None or len(self._naming.names) != len(spectra):
            self._naming = self._pipeline.live_naming_for(self._info, spectra)
        return self._naming

    def _compare(self, spectra: Doubles, ids: Sequence[int]) -> None:
        """Only those that have changed, as a large library takes its time."""
        known = self._known
        if (light := self.light()) is not None:
            spectra = spectra / light
        rows = [
            row
            for row, each in enumerate(ids)
            if each != VACANT
            and not (each in known and np.array_equal(known[each].spectrum, spectra[row]))
        ]
        if not rows:
            return
        naming = self._pipeline.live_naming_for(self._info, spectra[rows])
        all_fits = naming.fits or ({},) * len(rows)
        for row, label, nearest, fits in zip(
            rows, naming.labels, naming.nearest, all_fits, strict=True
        ):
            angles = dict(reversed(nearest))
            best = min(angles.values(), default=0.0)
            degrees = angles.get(label, best)
            name = _Name(spectra[row], label, degrees, degrees, fits.get(label))
            old = known.pop(ids[row], None)
            if old and fits:
                if fits.get(old.label, 0) >= fits[label] - SLACK_FIT:
                    name = name._replace(label=old.label, fit=fits[old.label])
            elif old and old.fit is None and old.label in angles:
                degrees = angles[old.label]
                if degrees <= min(old.first_degrees, best) + SLACK_DEG:
                    name = _Name(spectra[row], old.label, degrees, old.first_degrees)
            known[ids[row]] = name
        for each in [each for each in known if each not in ids][:-MOST_MATERIALS]:
            del known[each]
