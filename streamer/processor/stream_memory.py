"""What one of a sensor's scenes leaves to the next: its materials, with their ids and names."""

from dataclasses import dataclass, replace

from gpu_stages.live.model import FinalEndmembers, LiveMemory
from streamer.job.live_names import LiveNames
from streamer.job.plan import ScenePlan
from streamer.processor.cut_state import CutState
from streamer.scene_info import SceneInfo
from streamer.wire import SceneStarted


@dataclass(frozen=True, eq=False)
class StreamMemory:
    info: SceneInfo
    carry: CutState
    materials: LiveMemory
    plan: ScenePlan | None = None  # under which they were seen; None if the sensor remembered them
    names: LiveNames | None = None
    final: FinalEndmembers | None = None  # that no model has taken up yet

    @classmethod
    def before(cls, start: SceneStarted, last: "StreamMemory | None") -> "StreamMemory":
        """The last scene's if it had this one's name and bands, or else what the sensor kept."""
        info = start.info
        carry = CutState.for_stream(info, start.carry, last.carry if last else None)
        known = last.materials if last else LiveMemory()
        if last and last.info.bands != info.bands:
            known = LiveMemory(next_id=known.next_id)
        elif last and last.info.name == info.name and known.endmembers is not None:
            is_alike = replace(info, lines=last.info.lines) == last.info
            return replace(last, info=info, carry=carry, names=last.names if is_alike else None)
        if carry.live or carry.next_id:
            return cls(info, carry, carry.memory())
        return cls(info, carry, known.without_model())

    def under(self, plan: ScenePlan) -> "StreamMemory":
        """Spectra in other units are of no use, though no id may be given twice."""
        if self.plan is None or self.plan.units == plan.units:
            return self
        empty = CutState.for_stream(self.info)
        return StreamMemory(self.info, empty, LiveMemory(next_id=self.materials.next_id))
