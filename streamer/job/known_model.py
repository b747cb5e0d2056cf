"""--model: a taught model on a scene's bands."""

from functools import lru_cache
from typing import Any

import numpy as np

from gpu_stages.arrays import Flags
from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.taught.model import SceneModel, TaughtModel
from streamer.errors import InputError
from streamer.formats import Spectra
from streamer.job.known_spectra import FixedEndmembers, paths_in
from streamer.job.model_file import read_model
from streamer.scene_info import SceneInfo


class KnownModel(FixedEndmembers):
    """Its classes' mean spectra are the endmembers, and show the scene's scale."""

    option = "model"
    noun = "model's spectra"
    counted = "classes"

    def __init__(self, given: Any, scale: float | None, count: int | str | None) -> None:
        paths = paths_in(given)
        model = read_model(paths[0]) if len(paths) == 1 else given
        if not isinstance(model, TaughtModel):
            raise InputError("--model takes one file, which `streamer teach` wrote.")
        self._model = model
        self._on_bands = lru_cache(4)(model.on_bands)
        super().__init__(given, scale, count)

    def choices_for(self, info: SceneInfo | None) -> dict[str, Any]:
        if info is None:
            return {"model": self._model}
        return {"model": self._for_scene(info), "find_scale": self._scale is None}

    def covered(self, info: SceneInfo) -> Flags:
        return np.asarray(np.isfinite(self._for_scene(info).means).all(axis=0))

    def check(self, info: SceneInfo, cleaning: CleaningRule) -> None:
        self._for_scene(info).solver(cleaning)

    def notes_for(self, info: SceneInfo) -> list[str]:
        notes = super().notes_for(info)
        used = self.covered(info) & (info.good_bands or True)
        if cost := self._for_scene(info).adapted(used).cost:
            notes.append(f"The model was taught on other bands, and is resampled: {cost}.")
        return notes

    def _read(self, given: Any) -> Spectra:
        model = self._model
        means = model.on_bands(len(model.used)).means
        scale = model.reflectance_scale
        return Spectra(model.names, means, model.wavelengths_nm, reflectance_scale=scale)

    def _for_scene(self, info: SceneInfo) -> SceneModel:
        return self._on_bands(info.bands, info.wavelengths_nm, info.fwhm_nm, self._factor(info))
