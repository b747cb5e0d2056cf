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


class _Name(NamedTuple):
    spectrum: Doubles  # (bands,) as it was last compared
    label: str
    degrees: float  # from the library's spectrum, now
    first_degrees: float  # and when it got the label


class LiveNames:
    def __init__(self, pipeline: Pipeline, info: SceneInfo) -> None:
        self._pipeline, self._info = pipeline, info
        self._known: dict[int, _Name] = {}  # by material id
        self.light: Callable[[], Doubles | None] = lambda: None  # of --atmosphere, as it is now
        self._naming: Naming | None = None
        self._by_library = pipeline.names_from_library

    def labels(self, spectra: Doubles, ids: Sequence[int]) -> list[str]:
        """Bare names for endmembers (p, bands), which are 0 in the bands that are not in use."""
        if not self._by_library:
            return self._fixed_naming(spectra).labels
        self._compare(spectra, ids)
        return [UNKNOWN if each == VACANT else self._known[each].label for each in ids]

    def names(self, spectra: Doubles, ids: Sequence[int]) -> list[str]:
        """The same with their angles, and distinct."""
        if not self._by_library:
            return self._fixed_naming(spectra).names
        return distinct_names(
            label if label == UNKNOWN else f"{label} ({self._known[each].degrees:.1f} deg)"
            for label, each in zip(self.labels(spectra, ids), ids, strict=True)
        )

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
        for row, label, nearest in zip(rows, naming.labels, naming.nearest, strict=True):
            angles = dict(reversed(nearest))
            best = min(angles.values(), default=0.0)
            name = _Name(spectra[row], label, *[angles.get(label, best)] * 2)
            if (old := known.pop(ids[row], None)) and old.label in angles:
                degrees = angles[old.label]
                if degrees <= min(old.first_degrees, best) + SLACK_DEG:
                    name = _Name(spectra[row], old.label, degrees, old.first_degrees)
            known[ids[row]] = name
        for each in [each for each in known if each not in ids][:-MOST_MATERIALS]:
            del known[each]
