"""The schema of report.json, by which it is both written and read.

A new key is one field, with a default so that older reports still open. Annotate numbers as Count
or Number, which are checked on reading. A streamed scene adds the keys of DeadlineReport.
"""

# ruff: noqa: RUF009  (unless_empty makes a dataclass field)
from dataclasses import dataclass, field
from typing import Any

from deadlines import DeadlineReport
from deadlines.costs import CostsMs
from deadlines.schema import Count, Flag, Number, RowRange, parse, to_json, unless_empty

FORMAT_VERSION = 1
REPORT_LOG = "reports.jsonl"  # in OUT, a line for each scene that --products off left no folder


@dataclass(frozen=True)
class SceneShape:
    lines: Count = 0
    samples: Count = 0
    bands: Count = 0


@dataclass(frozen=True)
class Match:
    name: str
    angle_deg: Number | None = None


@dataclass(frozen=True)
class Endmember:
    name: str = ""
    line: Count | None = None  # None for one that was given, not found
    sample: Count | None = None
    nearest: list[Match] = unless_empty(list)  # in the library, best first
    file: str | None = unless_empty(str)  # in a joint fit, the one that line and sample are of


@dataclass(frozen=True)
class ClassArea:
    name: str
    pixels: Count = 0
    square_metres: Number | None = None  # where the scene has a map grid


@dataclass(frozen=True)
class OutputImage:
    """An image beside the abundances and the RMSE."""

    name: str
    dtype: str = "float32"
    bands: list[str] = unless_empty(list)
    classes: list[str] = unless_empty(list)  # the names of the values 1, 2, ...
    flags: str | None = unless_empty(str)  # for an image of detections, the output with the scores
    areas: list[ClassArea] = unless_empty(list)  # of the classes that occur, the largest first


@dataclass(frozen=True)
class WarningEntry:
    code: str = ""
    text: str = ""  # why the result may be wrong, and what to try


@dataclass(frozen=True)
class Solvers:
    live: str | None = None  # None for an unpaced scene
    final: str = ""


@dataclass(frozen=True)
class StreamFacts:
    """How a paced scene's lines came."""

    scene_id: str = ""
    first_row: Count = 0  # in the sensor's scene, of which this one may be a cut
    ended: str = ""
    skipped_rows: list[RowRange] = field(default_factory=list)
    also_in: list[str] = field(default_factory=list)
    duplicates: Count = 0
    reordered: Count = 0
    stray: Count = 0
    malformed: Count = 0
    overflowed: Count = 0
    too_late: Count = 0
    spilled: Count = 0
    unrecorded: Count = 0
    # For each endmember, the id that its material had live, if any. It decides the colour.
    material_ids: list[Count | None] = unless_empty(list)


@dataclass(frozen=True, kw_only=True)
class SceneReport:
    format_version: Count = FORMAT_VERSION
    version: str = ""
    scene: str
    shape: SceneShape = SceneShape()
    complete: Flag = True
    start_time: str = unless_empty(str)  # of a streamed scene's acquisition, UTC in ISO 8601
    end_time: str = unless_empty(str)
    backend: str
    backend_reason: str = ""
    machine: dict[str, Any] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)
    unused_options: list[str] = unless_empty(list)  # those of them that had no effect
    solvers: Solvers = Solvers()
    # Of `unmix`. Those of a streamed scene are its DeadlineReport's, under the same keys.
    costs_ms: CostsMs = unless_empty(dict)
    methods: dict[str, str] = unless_empty(dict)
    endmembers: list[Endmember]
    outputs: list[OutputImage] = field(default_factory=list)
    dropped_stages: dict[str, str] = unless_empty(dict)  # by name, a sentence on why
    left_out: dict[str, Any] = field(default_factory=dict)
    shares: dict[str, Number] = unless_empty(dict)  # of the pixels: unknown, and no_data
    notes: list[str] = field(default_factory=list)
    warnings: list[WarningEntry] = field(default_factory=list)
    input: dict[str, Any] = unless_empty(dict)  # from `unmix`
    stream: StreamFacts = unless_empty(StreamFacts)
    memory_mb: dict[str, Number] = unless_empty(dict)

    def options_in_effect(self) -> dict[str, Any]:
        return {name: x for name, x in self.options.items() if name not in self.unused_options}

    def to_json(self, deadline: DeadlineReport | None = None) -> dict[str, Any]:
        return to_json(self) | (deadline.to_json() if deadline else {})


def interpret(report: dict[str, Any]) -> tuple[SceneReport, DeadlineReport | None]:
    """The two halves of a report, or a DeadlineError. An unpaced scene has no second."""
    deadline = DeadlineReport.from_json(report) if "verdict" in report else None
    return parse(SceneReport, report), deadline


@dataclass(frozen=True)
class LostLines:
    lost: Count


@dataclass(frozen=True)
class Loss:
    """What is read of a .lost.json, the record of lines that are in no product."""

    scene: str
    first_row: Count
    lines: LostLines
    error: str
