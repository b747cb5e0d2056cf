"""A user's options and a sensor's references, worked out once for a streamed scene."""

from dataclasses import dataclass

from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.core.repair import ElementRepair
from gpu_stages.errors import UnmixingError
from gpu_stages.settings import Settings
from streamer.errors import InputError
from streamer.job.mask import PlacedMask
from streamer.job.pipeline import Pipeline
from streamer.scene_info import SceneInfo


@dataclass(frozen=True, eq=False)
class ScenePlan:
    """It has a cleaning rule or, if the scene's description alone rules it out, a refusal."""

    pipeline: Pipeline
    settings: Settings
    units: tuple[str, float | None]  # of the stages' pixels: their dtype, and a reflectance of 1
    cleaning: CleaningRule | None = None
    refusal: str | None = None
    # What is done to a line before any back end sees it.
    repair: ElementRepair | None = None
    mask: PlacedMask | None = None

    @classmethod
    def of(cls, pipeline: Pipeline, info: SceneInfo) -> "ScenePlan":
        seen = pipeline.calibrated(info)
        units = seen.dtype, seen.reflectance_scale
        try:
            pipeline.check(info)
            settings = pipeline.settings_for(info)
            cleaning = pipeline.cleaning_for(info)
            mask = pipeline.mask.on(info) if pipeline.mask else None
            return cls(pipeline, settings, units, cleaning, repair=cleaning.repair, mask=mask)
        except (UnmixingError, InputError) as error:
            return cls(pipeline, pipeline.settings, units, refusal=str(error))

    def sees_like(self, other: "ScenePlan") -> bool:
        """Whether a live model and its stages can go on from the other plan under this one."""
        if self.cleaning is None or other.cleaning is None or self.units != other.units:
            return False
        return bool((self.cleaning.bands == other.cleaning.bands).all())
