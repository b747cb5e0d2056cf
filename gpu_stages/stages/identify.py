"""Each pixel's name in a library, by its absorptions."""

from collections.abc import Mapping, Sequence

import numpy as np

from gpu_stages.arrays import Raw
from gpu_stages.errors import UnmixingError
from gpu_stages.spectra.absorptions import absorptions_of
from gpu_stages.spectra.naming import UNKNOWN
from gpu_stages.stage_options import IdentifyOptions
from gpu_stages.stages.protocol import Lines, Output, SceneFacts, Stage

MOST_SPECTRA = 5000


class Identify(Stage):
    Options = IdentifyOptions

    def start(self, scene: SceneFacts) -> Sequence[Output]:
        if scene.library is None:
            raise UnmixingError("--identify needs --library")
        names, spectra = scene.library
        if len(names) > MOST_SPECTRA:
            raise UnmixingError(f"--identify takes {MOST_SPECTRA} spectra, not {len(names)}")
        try:
            self._absorptions = absorptions_of(
                spectra, names, scene.wavelengths_nm, scene.good_bands
            )
        except UnmixingError as error:
            raise UnmixingError(f"--identify: {error}") from None
        if not len(self._absorptions.rows):
            raise UnmixingError("--identify: no spectrum of the library has a clear absorption")
        classes = (*dict.fromkeys(name for name in names if name != UNKNOWN), UNKNOWN)
        values = {name: value for value, name in enumerate(classes, 1)}
        dtype = "uint8" if len(classes) < 256 else "uint16"
        # By the library's row. The last is for the row -1.
        self._values = np.array([values[name] for name in (*names, UNKNOWN)], dtype)
        self._scale = scene.reflectance_scale or 1.0
        return [Output("identified", dtype, classes=classes), Output("fit"), Output("depth")]

    def apply(self, model: None, lines: Lines) -> Mapping[str, Raw]:
        points = lines.project(self._absorptions.projection)
        rows, fit, depth = self._absorptions.identify(
            points.reshape(-1, points.shape[2]), self._scale
        )
        made = {"identified": self._values[rows], "fit": fit, "depth": depth}
        return {name: values.reshape(points.shape[:2]) for name, values in made.items()}
