"""The live materials of the scenes that share a name: their model, their ids and their names."""

from dataclasses import replace

import numpy as np

from gpu_stages.arrays import Doubles
from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.live.model import LiveMemory, LiveModel
from gpu_stages.live.tracker import MaterialTracker
from gpu_stages.settings import Settings
from gpu_stages.spectra.matching import partners
from streamer.job.live_names import LiveNames
from streamer.job.pipeline import Pipeline
from streamer.processor.cut_state import CutState
from streamer.scene_info import SceneInfo


class StreamMaterials:
    """For the live thread, but for `tracker.offer`."""

    def __init__(self, pipeline: Pipeline, info: SceneInfo, memory: LiveMemory) -> None:
        self.tracker, self.names = MaterialTracker(memory), LiveNames(pipeline, info)
        self._pipeline, self._info = pipeline, info
        self._saved: tuple[LiveModel, CutState] | None = None
        self._rules: tuple[Pipeline, SceneInfo, Settings, CleaningRule] | None = None

    @classmethod
    def following(
        cls, last: "StreamMaterials | None", pipeline: Pipeline, info: SceneInfo, carry: CutState
    ) -> "StreamMaterials":
        """For a new scene: the last one's if it has its name and bands, or else the sensor's."""
        memory = last.tracker.memory() if last else LiveMemory()
        if last and last._info.bands != info.bands:
            memory = LiveMemory(next_id=memory.next_id)
        elif last and last._info.name == info.name and memory.endmembers is not None:
            if replace(info, lines=last._info.lines) != last._info:
                last.names, last._info = LiveNames(last._pipeline, info), info
            return last
        if carry.live or carry.next_id:
            return cls(pipeline, info, carry.memory())
        return cls(pipeline, info, LiveMemory(memory.catalogue, memory.next_id))

    def in_units_of(self, pipeline: Pipeline) -> "StreamMaterials":
        """Itself, unless that pipeline's references give the pixels other units."""
        if pipeline.calibrated(self._info) == self._pipeline.calibrated(self._info):
            return self
        memory = self.tracker.memory()
        if not self.tracker.has_seen_pixels:  # it was remembered under these references
            return StreamMaterials(pipeline, self._info, memory)
        return StreamMaterials(pipeline, self._info, LiveMemory(next_id=memory.next_id))

    def rules_for(self, pipeline: Pipeline, info: SceneInfo) -> tuple[Settings, CleaningRule]:
        """Those of a sensor's scene, worked out once for all its cuts. Raises as check does."""
        if self._rules is None or self._rules[0] is not pipeline or self._rules[1] is not info:
            pipeline.check(info)
            self._rules = pipeline, info, pipeline.settings_for(info), pipeline.cleaning_for(info)
        return self._rules[2:]

    def saved_in(self, carry: CutState) -> CutState:
        """The carry with all that a processor needs to go on with these materials."""
        if (model := self.tracker.model) is None:
            return carry
        if self._saved is None or self._saved[0] is not model:
            self._saved = model, carry.remembering(self.tracker.memory())
        return replace(self._saved[1], final=carry.final, stages=carry.stages)


def final_indices(model: LiveModel | None, final: Doubles | None) -> list[int | None]:
    """For each live index, the one of the final endmembers (p, bands) that is its material."""
    if model is None or final is None:
        return []
    found = model.endmembers.any(axis=1)
    indices = np.full(len(model.endmembers), -1)
    live = model.endmembers[found]
    indices[found] = partners(live, np.nan_to_num(final) * live.any(axis=0))
    return [None if index < 0 else index for index in indices.tolist()]


def final_material_ids(model: LiveModel | None, final: Doubles) -> list[int | None]:
    """For each final endmember, the id that its material had live, if it had one."""
    pairs = zip(final_indices(model, final), model.material_ids if model else (), strict=True)
    ids = dict(pairs)
    return [ids.get(index) for index in range(len(final))]
