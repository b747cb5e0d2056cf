"""What one cut of a stream leaves to the next, in a form that the sensor keeps over a restart."""

from dataclasses import asdict, dataclass, field, replace
from typing import Literal, cast

import msgpack
import numpy as np
from pydantic import StrictBytes, StrictInt, StrictStr, TypeAdapter

from gpu_stages.arrays import Doubles
from gpu_stages.live.catalogue import MOST_MATERIALS
from gpu_stages.live.model import LiveMemory
from gpu_stages.settings import MAX_ENDMEMBERS
from streamer.scene_info import SceneInfo
from streamer.wire.messages import MAX_CARRY_BYTES

MAX_STAGES = 256
MAX_ID = 2**62
_UNKEYED = ("name", "bands", "final", "live")  # the first release packed a list of these


@dataclass(frozen=True)
class CutState:
    """The last final and live endmembers of the stream of this name, as float32 (p, bands).

    The catalogue's spectra are in the same form, and the fields after it are a LiveMemory's.
    stages holds what each stage wants back after a restart, by the stage's name.
    """

    name: StrictStr
    bands: StrictInt
    final: StrictBytes = b""
    live: StrictBytes = b""
    stages: dict[StrictStr, StrictBytes] = field(default_factory=dict)
    catalogue: StrictBytes = b""
    catalogue_ids: tuple[StrictInt, ...] = ()
    next_id: StrictInt = 0
    material_ids: tuple[StrictInt, ...] = ()  # of `live`
    method: Literal["", "fcls", "scaled"] = ""
    background: StrictInt | None = None

    @classmethod
    def for_stream(
        cls, info: SceneInfo, packed: bytes | None = None, own: "CutState | None" = None
    ) -> "CutState":
        """Our own carry if it is this stream's, or else the packed one, or else an empty one."""
        empty = cls(info.name, info.bands)
        if own is not None and (own.live or own.stages) and own.serves(empty):
            return own
        try:
            items = msgpack.unpackb(
                packed or b"", max_array_len=MOST_MATERIALS, max_map_len=MAX_STAGES
            )
            keyed = dict(zip(_UNKEYED, items, strict=True)) if isinstance(items, list) else items
            state = _CHECK.validate_python(keyed)
        except (ValueError, msgpack.UnpackException):
            return empty
        return state if state.serves(empty) and state._is_sound() else empty

    def remembering(self, memory: LiveMemory) -> "CutState":
        return replace(
            self,
            live=b"" if memory.endmembers is None else as_bytes(memory.endmembers),
            catalogue=as_bytes(np.array(list(memory.catalogue.values()))),
            catalogue_ids=tuple(memory.catalogue),
            next_id=memory.next_id,
            material_ids=memory.material_ids,
            method=cast('Literal["", "fcls", "scaled"]', memory.method),
            background=memory.background,
        )

    def memory(self) -> LiveMemory:
        known, live = self.spectra(self.catalogue), self.spectra(self.live)
        catalogue = {} if known is None else dict(zip(self.catalogue_ids, known, strict=True))
        if live is None:
            return LiveMemory(catalogue, self.next_id)
        return LiveMemory(
            catalogue, self.next_id, live, self.material_ids, self.method, self.background
        )

    def _is_sound(self) -> bool:
        size, ids = 4 * self.bands, self.catalogue_ids
        sizes, count = range(0, size * MAX_ENDMEMBERS + 1, size), len(self.live) // size
        return (
            len(self.final) in sizes
            and len(self.live) in sizes
            and len(self.catalogue) == size * len(ids) == size * len(set(ids))
            and len(self.material_ids) in (0, count)
            and len(self.material_ids) == len(set(self.material_ids))
            and all(0 <= each < self.next_id for each in (*ids, *self.material_ids))
            and 0 <= self.next_id < MAX_ID
            and self.background in (None, *range(count))
        )

    def serves(self, other: "CutState") -> bool:
        return (self.name, self.bands) == (other.name, other.bands)

    def pack(self) -> bytes:
        """At most MAX_CARRY_BYTES: the largest parts but `final` are left out until it fits."""
        packed = msgpack.packb(asdict(self))
        if len(packed) <= MAX_CARRY_BYTES and len(self.stages) <= MAX_STAGES:
            return packed
        largest = max(self.stages, key=lambda name: len(self.stages[name]), default="")
        if self.catalogue and len(self.catalogue) >= len(self.stages.get(largest, b"")):
            return replace(self, catalogue=b"", catalogue_ids=()).pack()
        if self.live and len(self.live) >= len(self.stages.get(largest, b"")):
            return replace(self, live=b"", material_ids=(), background=None).pack()
        if not self.stages:
            return b""
        rest = {name: state for name, state in self.stages.items() if name != largest}
        return replace(self, stages=rest).pack()

    def spectra(self, data: bytes) -> Doubles | None:
        """final, live or catalogue as an array."""
        if not data:
            return None
        return np.nan_to_num(np.frombuffer(data, "<f4")).astype(float).reshape(-1, self.bands)


_CHECK = TypeAdapter(CutState)


def as_bytes(spectra: Doubles) -> bytes:
    with np.errstate(over="ignore"):
        return spectra.astype("<f4").tobytes()
