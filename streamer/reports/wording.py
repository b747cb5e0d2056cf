"""The phrases that the terminal and the page have in common."""

from typing import Any

from deadlines import DeadlineReport
from deadlines.report import describe_rows
from deadlines.text import RANGES_LISTED
from streamer.products.report_schema import ClassArea, SceneReport, StreamFacts

_AREAS_LISTED = 8
_FATES = {
    "duplicates": ("line", "came again, counted once"),
    "reordered": ("line", "came out of order, and got the right place"),
    "stray": ("line", "of no open scene, ignored"),
    "malformed": ("message", "refused"),
    "overflowed": ("line", "fell out of the sensor's buffer; see its --buffer"),
    "too_late": ("line", "came for a cut that was already closed"),
    "spilled": ("line", "waited on disk, to bound memory"),
    "unrecorded": ("line", "missed the recording, as live results came first"),
}


def remarks(scene: SceneReport) -> list[tuple[str, str]]:
    """Labels and texts of what a reader should know before trusting the product."""
    found = []
    if not scene.complete:
        cause = f" ({scene.stream.ended})" if scene.stream.ended else ""
        found.append(("incomplete", f"the scene was cut short{cause}; missing lines hold no data"))
    found += _stream_remarks(scene.stream)
    if isinstance(joint := scene.input.get("joint"), dict):
        found.append(("joint", f"the endmembers are those of {joint.get('files')} files together"))
    final, live = scene.solvers.final, scene.solvers.live
    if live and live != final:
        found.append(("abundances", f"{live} live, {final} in the product"))
    elif scene.options.get("abundances") == "auto" and final:
        found.append(("abundances", f"{final}, chosen for this scene"))
    found += [
        ("left out", _finding(label(name), what)) for name, what in scene.left_out.items() if what
    ]
    if scene.shares:
        unknown, empty = (scene.shares.get(name, 0) for name in ("unknown", "no_data"))
        found.append(("pixels", f"{unknown:.1%} unknown, {empty:.1%} without data"))
    for output in scene.outputs:
        if areas := [f"{x.name} {area_in_words(x)}" for x in output.areas]:
            more = [f"and {len(areas) - _AREAS_LISTED} more"] * (len(areas) > _AREAS_LISTED)
            found.append((output.name, "; ".join(areas[:_AREAS_LISTED] + more)))
    return found + [("note", note) for note in scene.notes]


def _stream_remarks(stream: StreamFacts) -> list[tuple[str, str]]:
    found = []
    if stream.first_row:
        found.append(("cut", f"row 0 here is row {stream.first_row} of the sensor's scene"))
    if stream.also_in:
        found.append(("further rows", f"in {', '.join(stream.also_in)}"))
    if stream.skipped_rows:
        found.append(("no live result", describe_rows(stream.skipped_rows, RANGES_LISTED)))
    for name, (noun, fate) in _FATES.items():
        if count := getattr(stream, name):
            found.append((label(name), f"{counted(count, noun)} {fate}"))
    return found


def cheaper_options(scene: SceneReport, deadline: DeadlineReport) -> str:
    """Which of this run's options cost time, where the explanation advises cheaper ones."""
    if deadline.costs_ms or not deadline.advises_less_work:  # with costs, it names them itself
        return ""
    # The final pass makes no line late.
    flags = cheaper_flags(scene, final_pass=deadline.failures() != ["late"])
    return f"Cheaper than this run: {', '.join(flags)}." if flags else ""


def cheaper_flags(scene: SceneReport, final_pass: bool = True) -> list[str]:
    used, flags = scene.options, []
    if scene.solvers.live not in (None, "ucls"):
        flags.append("--live-abundances ucls")
    if final_pass:
        if scene.solvers.final not in ("", "ucls"):
            flags.append("--abundances ucls")
        if used.get("refine"):
            flags.append("--no-refine")
    if used.get("extract") in ("ppi", "kppi", "amee"):
        flags.append("--extract nfindr")
    if used.get("spp"):
        flags.append("no --spp")
    return flags


def area_in_words(area: ClassArea) -> str:
    if area.square_metres is None:
        return counted(area.pixels, "pixel")
    return f"{area.square_metres:,.{0 if area.square_metres >= 100 else 2}f} m2"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def label(key: str) -> str:
    """A key of report.json in words."""
    return key.replace("_gb", ", GB").replace("_", " ")


def setting(value: Any) -> str:
    """An option's value, or a fact about the machine."""
    if value is None:
        return "none"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list | tuple):
        return _listed(value) or "none"
    if isinstance(value, dict):
        return ", ".join(f"{name} {setting(each)}" for name, each in value.items()) or "none"
    return str(value)


def _finding(name: str, what: Any) -> str:
    noun = name.removesuffix("s")
    if isinstance(what, list | tuple):
        return f"{noun if len(what) == 1 else name} {_listed(what)}"
    return counted(what, noun) if type(what) is int else f"{what} {name}"


def _listed(items: list[Any] | tuple[Any, ...]) -> str:
    """Whole numbers as ranges, such as "0-2, 7"."""
    if not all(type(item) is int for item in items):
        return ", ".join(map(str, items))
    members = set(items)
    firsts = sorted(n for n in members if n - 1 not in members)
    lasts = sorted(n for n in members if n + 1 not in members)
    return ", ".join(str(a) if a == b else f"{a}-{b}" for a, b in zip(firsts, lasts, strict=True))
