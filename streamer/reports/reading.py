"""Finding and checking what a product folder says of its scene. Light to import."""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from deadlines import DeadlineError, DeadlineReport, printable
from deadlines.parsing import parse
from deadlines.report import check_ranges
from streamer.errors import InputError

if TYPE_CHECKING:
    from deadlines import LineTimings

NEWEST_FORMAT = 1

Found = tuple[Path, dict[str, Any]]  # a product's folder, and its checked report


@dataclass(frozen=True)
class Match:
    name: str
    angle_deg: float | None = None


@dataclass(frozen=True)
class Endmember:
    name: str = ""
    line: int | None = None  # None for one that was given, not found
    sample: int | None = None
    nearest: list[Match] = field(default_factory=list)  # in the library, best first
    file: str | None = None  # in a joint fit, the one that line and sample are of


@dataclass(frozen=True)
class Solvers:
    final: str = ""
    live: str | None = None  # None for an unpaced scene


@dataclass(frozen=True)
class Stream:
    """How a paced scene's lines came."""

    first_row: int = 0  # in the sensor's scene, of which this one may be a cut
    ended: str = ""
    skipped_rows: list[list[int]] = field(default_factory=list)
    also_in: list[str] = field(default_factory=list)
    duplicates: int = 0
    reordered: int = 0
    stray: int = 0
    malformed: int = 0
    overflowed: int = 0
    too_late: int = 0
    spilled: int = 0


@dataclass(frozen=True)
class LostLines:
    lost: int


@dataclass(frozen=True)
class Loss:
    """The record of lines that are in no product."""

    scene: str
    first_row: int
    lines: LostLines
    error: str


@dataclass(frozen=True)
class SceneReport:
    """The keys of report.json that do not depend on time."""

    scene: str
    backend: str
    endmembers: list[Endmember]
    backend_reason: str = ""
    version: str = ""
    complete: bool = True
    solvers: Solvers = Solvers()
    stream: Stream = Stream()
    options: dict[str, Any] = field(default_factory=dict)
    machine: dict[str, Any] = field(default_factory=dict)
    memory_mb: dict[str, float] = field(default_factory=dict)
    left_out: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    input: dict[str, Any] = field(default_factory=dict)


def interpret(report: dict[str, Any]) -> tuple[SceneReport, DeadlineReport | None]:
    """The two halves of a report; an unpaced scene has no second."""
    deadline = DeadlineReport.from_json(report) if "verdict" in report else None
    scene = parse(SceneReport, report)
    check_ranges("stream.skipped_rows", scene.stream.skipped_rows)
    return scene, deadline


def load_reports(folder: Path) -> list[Found]:
    """The folder and checked report of one scene, or of each scene of a run, oldest first."""
    return [(path.parent, load_report(path)) for path in find_reports(folder)]


def find_reports(folder: Path) -> list[Path]:
    """Where the reports should be, oldest first: a product that lacks one is not passed over."""
    try:
        return _find(folder)
    except OSError as error:
        raise InputError(f"Cannot read {_shown(folder)}: {error.strerror}.") from None


def load_report(path: Path) -> dict[str, Any]:
    if not os.path.lexists(path):
        raise InputError(f"The product {_shown(path.parent)} has no report.json.")
    report = _load_json(path)
    version = report.get("format_version") if isinstance(report, dict) else None
    if type(version) is not int or version < 1:
        raise InputError(f"{_shown(path)} is not a report of hsi-streamer.")
    if version > NEWEST_FORMAT:
        raise InputError(
            f"{_shown(path)} has format version {version}, and this hsi-streamer reads up to "
            f"{NEWEST_FORMAT}; upgrade to read it."
        )
    try:
        interpret(report)
    except DeadlineError as error:
        raise _damaged(path, error) from None
    return report


def find_losses(folder: Path) -> list[Path]:
    return sorted(folder.glob("*.lost.json"))


def load_loss(path: Path) -> Loss:
    try:
        return parse(Loss, _load_json(path))
    except DeadlineError as error:
        raise _damaged(path, error) from None


def load_timings(folder: Path) -> "LineTimings":
    from deadlines import LineTimings

    path = folder / "timings.csv"
    try:
        with path.open(encoding="utf-8", errors="replace", newline="") as lines:
            return LineTimings.from_csv(lines)
    except OSError as error:
        raise InputError(f"Cannot read {_shown(path)}: {error.strerror}.") from None
    except DeadlineError as error:
        raise _damaged(path, error) from None


def _load_json(path: Path) -> Any:
    try:
        return json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {_shown(path)}: {error.strerror}.") from None
    except (ValueError, RecursionError):
        raise InputError(f"{_shown(path)} is not JSON, or is cut short.") from None


def _find(folder: Path) -> list[Path]:
    if folder.is_file():
        return [folder]
    if _is_product(folder):
        return [folder / "report.json"]
    if not folder.is_dir():
        raise InputError(f"There is no folder {_shown(folder)}.")
    paths = [each / "report.json" for each in folder.glob("[!.]*") if _is_product(each)]
    if not paths and not find_losses(folder):
        raise InputError(f"There is no report.json in {_shown(folder)} or in a folder within it.")
    return sorted(paths, key=lambda p: ((p if p.exists() else p.parent).stat().st_mtime_ns, p))


def _is_product(folder: Path) -> bool:
    marks = ("report.json",), ("endmembers.sli", "endmembers.csv")
    # Unlike Path.exists, this does not raise for a folder closed to us, such as lost+found.
    return any(all(os.access(folder / name, os.F_OK) for name in names) for names in marks)


def _damaged(path: Path, error: DeadlineError) -> InputError:
    cause = str(error)
    return InputError(f"{_shown(path)} is damaged: {cause[0].lower()}{cause[1:]}")


def _shown(path: Path) -> str:
    return printable(str(path))
