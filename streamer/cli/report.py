"""streamer report"""

import os
from collections.abc import Iterable
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import TYPE_CHECKING

import click

from streamer.cli import complain
from streamer.errors import ExitCode, InputError, gravest
from streamer.job.flags import POSITIVE

if TYPE_CHECKING:
    from streamer.reports.reading import FoundReport

_PATH = click.Path(path_type=Path)
_FILE = click.Path(path_type=Path, dir_okay=False, allow_dash=True)
_STANDARD_OUTPUT = Path("-")


@click.command("report", short_help="Print, compare or export a finished run's deadline report.")
@click.argument("folder", metavar="DIR", type=_PATH)
@click.option("--compare", "other", metavar="OTHER", type=_PATH, help="Set OTHER beside DIR.")
@click.option(
    "--max-ratio",
    type=POSITIVE,
    metavar="R",
    help="Exit with 3 if OTHER's busy or CPU time is over R times DIR's, and not for a miss.",
)
@click.option("--csv", type=_FILE, help="Write each line's latency and its parts; - prints them.")
@click.option("--trace", type=_FILE, help="Write the same as a Chrome trace, for Perfetto.")
@click.option(
    "--json", "as_json", is_flag=True, help="Print report.json; for a run, a list of them."
)
def command(
    folder: Path,
    other: Path | None,
    max_ratio: float | None,
    csv: Path | None,
    trace: Path | None,
    as_json: bool,
) -> int:
    """Print the report of the scene in DIR, or of every scene in a run's output folder.

    Exits with 3 if a scene missed its deadline or lines were lost. Pictures that a product lacks
    are drawn.

    \b
    Example:
      streamer report out
      streamer report out/cuprite-sim --compare out/cuprite-sim-2
      streamer report before --compare after --max-ratio 1.2
      streamer report out --csv lines.csv --trace lines.json
    """
    import json

    from streamer.reports.comparison import Comparison
    from streamer.reports.summary import summarise_run

    if csv is not None and csv == trace:
        raise InputError("--csv and --trace need a file each.")
    if max_ratio is not None and other is None:
        raise InputError("--max-ratio needs --compare.")
    first, losses, codes = _read(folder)
    second, more_losses, more_codes = _read(other) if other else ([], [], [])
    losses += more_losses
    codes += more_codes
    # A gate judges by ratios alone, since the shared hosts of CI miss deadlines at random.
    if max_ratio is None and any(x.get("verdict") == "missed" for _, x in first + second):
        codes.append(ExitCode.MISSED)
    code = gravest(codes)
    for_a_program = as_json or _STANDARD_OUTPUT in (csv, trace)
    if not first or (other and not second):
        if losses:
            click.echo("\n\n".join(losses), err=for_a_program)
        return code
    found = first + second
    reports = [report for _, report in found]
    # --json lists the reports of two runs even if they share no scene.
    comparison = None
    with suppress(InputError) if as_json and not max_ratio else nullcontext():
        comparison = Comparison.of(first, second) if other else None
    too_slow = comparison.over(max_ratio) if comparison and max_ratio else []
    if as_json:
        for pair in comparison.pairs if comparison else ():
            for _, report in pair.second.found:
                report["ratios"] = pair.gated_ratios()
        one_scene = not other and (folder.is_file() or found[0][0] == folder)
        text = json.dumps(reports[0] if one_scene else reports, indent=2)
    else:
        text = comparison.render() if comparison else summarise_run(found)
    if csv or trace:
        _export(found, csv, trace)
    if _STANDARD_OUTPUT not in (csv, trace):
        click.echo(text)
    for loss in *losses, *too_slow:
        click.echo(f"\n{loss}", err=for_a_program)
    if not for_a_program:
        _draw_missing([place for place, _ in found])
    return gravest([code, ExitCode.MISSED]) if too_slow else code


def _draw_missing(folders: list[Path]) -> None:
    from streamer.reports.picture_process import illustrate, lacks_pictures

    for folder in folders:
        has_images = any((folder / f"abundances.{kind}").exists() for kind in ("img", "tif"))
        if has_images and lacks_pictures(folder) and os.access(folder, os.W_OK):
            illustrate(folder)


def _read(folder: Path) -> tuple[list["FoundReport"], list[str], list[ExitCode]]:
    """The reports, the losses in words, and their exit codes. One bad file hides no other."""
    from streamer.reports import reading
    from streamer.reports.summary import summarise_loss

    found, losses, codes = reading.logged_reports(folder), [], []
    for path in reading.find_reports(folder):
        try:
            found.append((path.parent, reading.load_report(path)))
        except InputError as error:
            codes.append(complain(error))
    for path in reading.find_losses(folder):
        try:
            losses.append(summarise_loss(reading.load_loss(path), path))
        except InputError as error:
            codes.append(complain(error))
    if losses:
        codes.append(ExitCode.MISSED)
    return found, losses, codes


def _export(found: list["FoundReport"], csv: Path | None, trace: Path | None) -> None:
    from deadlines import DeadlineReport
    from streamer.reports.exports import TimedScene, as_csv, as_trace
    from streamer.reports.reading import is_stored_result, load_timings

    for path in csv, trace:
        if path and path != _STANDARD_OUTPUT and is_stored_result(path):
            raise InputError(f"{path} is part of a product; export to another file.")
    timed = [(place, it) for place, it in found if "verdict" in it and it["endmembers"]]
    paced = [(place, DeadlineReport.from_json(it)) for place, it in timed]
    if not paced:
        raise InputError(
            "There are no timings to export: only a streamed scene's product has them."
        )
    names = [place.resolve().name for place, _ in paced]
    if len(set(names)) < len(names):
        names = [str(place) for place, _ in paced]
    scenes = [
        TimedScene(name, load_timings(place), deadline)
        for name, (place, deadline) in zip(names, paced, strict=True)
    ]
    for path, pieces in (csv, as_csv(scenes)), (trace, as_trace(scenes)):
        if path is not None:
            _write(path, pieces)


def _write(path: Path, pieces: Iterable[str]) -> None:
    try:
        with click.open_file(path, "w", encoding="utf-8") as file:
            file.writelines(pieces)
    except BrokenPipeError:
        raise  # the reader has seen enough, and click ends quietly
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None
