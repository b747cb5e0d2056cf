"""What the live stages made of one line."""

from dataclasses import dataclass, field

import numpy as np

from gpu_stages.arrays import Floats, Raw
from gpu_stages.live.model import LiveModel
from gpu_stages.spectra.naming import UNKNOWN
from gpu_stages.stages.protocol import Event, OutputRow


@dataclass(eq=False)  # not frozen, which would triple the cost of making one
class LiveResult:
    row: int
    abundances: Floats  # (samples, p), NaN where there is no data
    rmse: Floats  # (samples,)
    model: LiveModel | None  # None for a line without data that came before any model
    stage_seconds: dict[str, float]
    # By name, (samples,) or (samples, bands) what the stages made. An output that comes with a
    # delay describes the row that output_rows gives for it.
    outputs: dict[str, Raw] = field(default_factory=dict)
    output_rows: dict[str, int] = field(default_factory=dict)
    overtaken: list[OutputRow] = field(default_factory=list)  # delayed rows from before a gap
    events: list[Event] = field(default_factory=list)

    @classmethod
    def blank(cls, row: int, samples: int, endmembers: int | str) -> "LiveResult":
        """For a line without a model. Under -p auto its abundances have no columns."""
        count = 0 if endmembers == "auto" else int(endmembers)
        abundances = np.full((samples, count), np.nan, np.float32)
        return cls(row, abundances, np.full(samples, np.nan, np.float32), None, {})

    @property
    def material_ids(self) -> list[int]:
        """(p,) they change when an index gets another material; -1 where it has none yet."""
        return list(self.model.material_ids) if self.model else [-1] * self.abundances.shape[1]

    @property
    def labels(self) -> list[str]:
        """(p,) each index's bare name, or "unknown"."""
        return list(self.model.labels) if self.model else [UNKNOWN] * self.abundances.shape[1]
