"""What a Receiver hands to the processor."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from streamer.scene_info import SceneInfo
from streamer.wire.headers import ReferenceKind

# What travels with a line, such as a position or an encoder's count. Its numbers are finite.
Meta = Mapping[str, bool | int | float | str]
TAKEN_OVER = "another processor took over"  # a reason for which a scene ends


@dataclass
class ReceiverCounters:
    """Totals since the receiver was made."""

    lines: int = 0  # handed to the processor
    replayed: int = 0  # of those, the ones that the sensor had sent before
    reordered: int = 0  # of those, the ones that came after a higher row
    duplicates: int = 0  # dropped, since their row had come already
    stray: int = 0  # dropped, since their scene was not the open one
    missing: int = 0  # rows of ended scenes that never came
    overflowed: int = 0  # lines that sensors say their buffers lost
    malformed: int = 0  # messages refused, and lines with a wild row number


@dataclass(frozen=True, slots=True)
class SceneStarted:
    """Lines of this scene follow, and no others until its SceneEnded."""

    scene_id: str  # unique over sensor restarts, the same in a replay
    info: SceneInfo
    line_period_s: float | None
    budget_s: float | None
    first_row: int  # the rows below it were acknowledged earlier and do not come again
    replayed: bool
    carry: bytes | None  # from the latest acknowledgement that had one
    can_replay: bool = True  # a plain sender cannot


@dataclass(slots=True, eq=False)  # not frozen, which would triple the cost of making one
class Line:
    """One row, at most once in a scene. Its three instants are on this host's time.monotonic()."""

    scene_id: str
    row: int
    pixels: np.ndarray  # (samples, bands), a read-only view that keeps its frame alive
    scheduled: float
    sent: float
    received: float
    replayed: bool
    time: float = 0.0  # of acquisition, in Unix seconds
    meta: Meta = field(default_factory=dict)


@dataclass(frozen=True, slots=True, eq=False)
class Reference:
    """A dark or white frame for the scene's rows from this one on. It comes before their lines."""

    kind: ReferenceKind
    row: int
    counts: np.ndarray  # (samples, bands) float32, NaN where it is not known


@dataclass(frozen=True, slots=True)
class SceneEnded:
    """No more lines follow. A complete scene may still have gaps: rows that never came."""

    scene_id: str
    lines: int | None  # how many the sensor acquired, if it said
    complete: bool  # False if the scene was cut short
    reason: str
    # The sensor vanished and may yet replay this scene, so it must not be acknowledged whole.
    resumable: bool = False
    # The totals at this moment; the receiver's own may already include the next scene's lines.
    counters: ReceiverCounters | None = field(default=None, compare=False)


NoticeKind = Literal["connected", "quiet", "gone", "goodbye", "busy", "denied", "refused", "gap"]


@dataclass(frozen=True, slots=True)
class Notice:
    """A sentence for the operator.

    connected: a sensor answered. quiet: it does not answer, but runs. gone: it fell silent.
    goodbye: it closed. busy: it serves another processor. denied: the keys do not match.
    refused: a message was skipped. gap: lines are missing.
    """

    kind: NoticeKind
    text: str


WireEvent = SceneStarted | Line | Reference | SceneEnded | Notice


def restart(start: SceneStarted, reason: str) -> list[WireEvent]:
    """The events that withdraw an open scene without lines, and open it again as described."""
    return [SceneEnded(start.scene_id, None, False, reason, resumable=True), start]
