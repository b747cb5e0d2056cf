"""The quantities of a taught model, for each pixel of a class that has them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from gpu_stages.arrays import Flags, Floats, Raw
from gpu_stages.stages.protocol import Estimates, Lines, Output, SceneFacts, Stage


class _Reading(NamedTuple):
    """How a scene's pixels come to the taught bands and units."""

    used: Flags  # (bands,)
    to_taught: Floats | None  # (bands in use, taught bands), unless they are the same
    unit: float


class Quantities(Stage):
    """Switched on by a model that has any. Logarithms are no projection, so it runs on the host."""

    needs = ("endmembers", "classes")

    def start(self, scene: SceneFacts) -> Sequence[Output]:
        assert scene.model
        self._model = scene.model
        self._regressions = scene.model.taught.regressions
        # By the value of `classes`, whether it has each quantity.
        self._has = np.zeros((len(self._regressions), len(scene.materials) + 2), bool)
        for has, regression in zip(self._has, self._regressions, strict=True):
            has[np.add(regression.classes, 1)] = True
        self._has_any = self._has.max(axis=0)
        return [Output(regression.name) for regression in self._regressions]

    def fit(self, estimates: Estimates) -> _Reading:
        """The endmembers are the model's means, so they show the bands and the scale in use."""
        assert estimates.endmembers is not None
        used = np.count_nonzero(estimates.endmembers, axis=0) > 0
        scale = np.abs(estimates.endmembers).sum() / np.abs(self._model.means[:, used]).sum()
        camera = self._model.adapted(used, float(scale)).camera
        to_taught = camera.to_taught.astype(np.float32) if camera else None
        return _Reading(used, to_taught, float(1 / (scale * self._model.scale)))

    def apply(self, model: _Reading, lines: Lines) -> Mapping[str, Raw]:
        classes = lines.outputs["classes"]
        images = {each.name: np.full(classes.shape, np.nan, "f4") for each in self._regressions}
        for row, line in enumerate(lines.block.lines()):
            samples = np.flatnonzero(self._has_any[classes[row]])
            if line is None or not len(samples):
                continue
            pixels: Raw = lines.block.cleaning.calibrated(line[samples], samples)
            pixels = pixels.compress(model.used, axis=1).astype(np.float32) * model.unit
            if model.to_taught is not None:
                pixels = pixels @ model.to_taught
            for has, each in zip(self._has, self._regressions, strict=True):
                values = each.values(pixels)
                given = each.within_limits(values)
                given &= has[classes[row, samples]]
                images[each.name][row, samples[given]] = values[given]
        return images
