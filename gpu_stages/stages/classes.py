"""Each pixel's most abundant material, as a class map."""

from collections.abc import Mapping, Sequence

import numpy as np

from gpu_stages.arrays import Floats, Raw
from gpu_stages.spectra.naming import UNKNOWN
from gpu_stages.stages.protocol import Lines, Output, SceneFacts, Stage


class Classes(Stage):
    """Switched on by the setting `classify`, or by a stage that needs its output.

    With known materials or a model it is always on, and their solver makes its outputs. Then p + 1
    marks a pixel that is none of them.
    """

    needs = ("endmembers",)

    def start(self, scene: SceneFacts) -> Sequence[Output]:
        names = (*scene.materials, UNKNOWN) if scene.materials else scene.names
        classes = Output("classes", "uint8", classes=names)
        return [classes, Output("confidence")] if scene.model else [classes]

    def apply(self, model: None, lines: Lines) -> Mapping[str, Raw]:
        return {"classes": classes_of(lines.outputs["abundances"])}


def classes_of(abundances: Floats) -> Raw:
    """uint8 labels: k + 1 where endmember k is the most abundant, and 0 where there is no data."""
    labels = abundances.argmax(axis=-1).astype(np.uint8) + 1
    labels[np.isnan(abundances[..., 0])] = 0
    return labels
