"""streamer teach"""

import json
from dataclasses import replace
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from streamer.cli.command import taken, with_options
from streamer.cli.config import CONFIG
from streamer.errors import InputError
from streamer.job.flags import FILE, SCENE, FiniteRange
from streamer.job.options import READING, UNMIXING

if TYPE_CHECKING:
    from streamer.job.recordings import Recording

MAX_UNKNOWN = 0.01
_CLEANING_NAMES = "saturation", "bands", "bin_bands", "mask", "dark", "white"
_CLEANING = [x for x in UNMIXING if x.name in _CLEANING_NAMES]
_FOR_MODELS = {"quantities": "--quantity", "tests": "--test", "max_unknown": "--max-unknown"}


def _or_none(_: click.Context, __: click.Parameter, files: tuple[Path, ...]) -> Any:
    return files or None


@with_options(*READING, *_CLEANING, CONFIG)
@click.command("teach", short_help="Train a model, or make a file of materials, from examples.")
@click.argument("cubes", metavar="[CUBE]...", nargs=-1, type=SCENE)
@click.option(
    "--as",
    "wholes",
    multiple=True,
    metavar="NAME=CUBE",
    help="A recording of a belt on which all objects are NAME. Repeatable.",
)
@click.option(
    "--labels",
    type=FILE,
    multiple=True,
    callback=_or_none,
    metavar="IMAGE",
    help="An image of the cube's size: a value or colour for each class, and 0 for no label.",
)
@click.option(
    "--names",
    metavar="NAME,NAME",
    help="The names of the labels 1, 2 and so on; or as 255=PET,#ff0000=PVC.",
)
@click.option(
    "--region",
    "rectangles",
    multiple=True,
    metavar="NAME=ROWS,SAMPLES",
    help="A rectangle of one class, such as PET=10-40,120-160, counted from 0. Repeatable.",
)
@click.option(
    "--regions",
    type=FILE,
    multiple=True,
    callback=_or_none,
    metavar="FILE",
    help="A table of rectangles: name, first_row, last_row, first_sample and last_sample.",
)
@click.option("--rest", metavar="NAME", help="The class of all pixels without a label: the belt.")
@click.option("--class-column", metavar="NAME", help="The classes' column in a table of spectra.")
@click.option(
    "--quantity",
    "quantities",
    multiple=True,
    metavar="NAME",
    help="Also learn this column of --regions or of a table of spectra. Repeatable.",
)
@click.option(
    "--max-unknown",
    type=FiniteRange(min=0, max=0.5),
    metavar="SHARE",
    help=f"The share of taught material that may be called unknown.  [default: {MAX_UNKNOWN}]",
)
@click.option(
    "--test",
    "tests",
    multiple=True,
    metavar="[NAME=]CUBE",
    help="A recording or a table that is only judged. Repeatable.",
)
@click.option(
    "--output",
    "-o",
    type=FILE,
    metavar="FILE",
    required=True,
    help="FILE.model for --model, or FILE.csv for --materials.",
)
@click.option("--json", "as_json", is_flag=True, help="Print the report as JSON.")
def command(output: Path, as_json: bool, **options: Any) -> int:
    """Learn the classes of labelled pixels, and report how well they are told apart.

    A CUBE may also be a table of spectra. Give --labels or --regions once for each recording, in
    their order, with those of --test last. Give the sorter's own --dark and --white.

    \b
    Examples:
      streamer teach --as PET=pet.hdr --as PVC=pvc.hdr -o plastics.model
      streamer teach belt-sim --region belt=0-20,0-639 -o materials.csv
    """
    from deadlines import printable
    from streamer.formats.folders import write_atomically, writing
    from streamer.job import teach, teach_model
    from streamer.job.examples import read_labelled
    from streamer.job.model_file import SUFFIX, model_bytes
    from streamer.job.pipeline import Pipeline
    from streamer.job.recordings import ONE_CLASS
    from streamer.reports.teaching_page import teaching_page

    is_model = output.suffix.lower() == SUFFIX
    for name, flag in _FOR_MODELS.items():
        if options[name] not in (None, ()) and not is_model:
            raise InputError(f"{flag} needs a model: write -o {output.stem}{SUFFIX}.")
    taught, tests = _recordings(options)
    pipeline = Pipeline("cpu", **taken(options, _CLEANING), axes=options["axes"])
    reading = taken(options, READING)
    page = output.with_name(f"{output.name}.html")
    inputs: list[Any] = [path for paths in pipeline.files.values() for path in paths]
    inputs += [x for each in (*taught, *tests) for x in (each.file, each.labels, each.regions)]
    _check_output(output, [*inputs, options["wavelengths"]])
    report: dict[str, Any] = {"file": str(output)}
    if is_model:
        quantities = list(dict.fromkeys(options["quantities"]))
        teach_model.check_quantities(quantities)
        labelled = read_labelled(taught, pipeline, reading, quantities)
        tests = [replace(each, one_class=ONE_CLASS in labelled.names) for each in tests]
        judged = [read_labelled([each], pipeline, reading, quantities) for each in tests]
        share = MAX_UNKNOWN if options["max_unknown"] is None else options["max_unknown"]
        lesson = teach_model.teach_model(labelled, options["rest"], share)
        for each, test in zip(tests, judged, strict=True):
            figures = teach_model.report_on_test(lesson.model, test.like(labelled))
            lesson.report["tests"].append({"file": each.file, **figures})
            lesson.report["notes"] += [x for x in test.notes if x not in lesson.report["notes"]]
        report |= {"page": str(page), **lesson.report}
        files = {output: model_bytes(lesson.model)}
        files[page] = teaching_page(output.name, lesson, labelled).encode()
        words = teach_model.in_words(report)
    else:
        materials = teach.teach(read_labelled(taught, pipeline, reading, None))
        report |= materials.report
        files = {output: materials.table.encode()}
        words = teach.in_words(report)
    for path, content in files.items():
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(path, content)
    written = " and ".join(map(str, files))
    shown = "\n".join(map(printable, [written, *words.split("\n")]))
    click.echo(json.dumps(report, indent=2) if as_json else shown)
    return 0


def _recordings(options: dict[str, Any]) -> "tuple[list[Recording], list[Recording]]":
    """Those that are taught, and those that are only judged."""
    from streamer.job.recordings import Recording
    from streamer.job.teach_model import UNLABELLED

    if options["names"] and not options["labels"]:
        raise InputError("--names needs --labels.")
    names = options["names"].split(",") if options["names"] else ()
    blank = Recording("", names=names, rest=options["rest"], class_column=options["class_column"])
    cubes, tests = options["cubes"], options["tests"]
    if not (cubes or options["wholes"]):
        raise InputError("Give a CUBE with its labels, a table of spectra, or --as NAME=CUBE.")
    named = [test for test in tests if "=" in test and not Path(test).exists()]
    files = [*cubes, *(test for test in tests if test not in named)]
    marks = {flag: options[flag] or () for flag in ("labels", "regions")}
    for flag, paths in marks.items():
        if len(paths) not in (0, len(cubes), len(files)):
            raise InputError(f"Give --{flag} once for each CUBE, and then for each --test or none.")
    if options["rectangles"] and len(cubes) != 1:
        raise InputError("--region needs exactly one CUBE; for several, use --regions.")
    marked = [
        replace(blank, file=file, labels=labels, regions=regions)
        for file, labels, regions in zip_longest(files, *marks.values())
    ]
    if options["rectangles"]:
        marked[0] = replace(marked[0], rectangles=options["rectangles"])
    taught, judged = marked[: len(cubes)], marked[len(cubes) :]
    judged = [x if x.is_marked else replace(x, all_are=UNLABELLED) for x in judged]
    for recordings, given in (taught, options["wholes"]), (judged, named):
        for each in given:
            name, _, file = each.partition("=")
            if not (name.strip() and file):
                raise InputError(f"Write NAME=CUBE, such as PET=pet.hdr, not {each!r}.")
            recordings.append(replace(blank, file=file, all_are=" ".join(name.split())))
    return taught, judged


def _check_output(output: Path, inputs: list[Any]) -> None:
    from streamer.formats.readers import files_behind
    from streamer.reports.reading import is_stored_result

    named = [name for name in inputs if name and Path(name).exists()]
    if output.exists() and any(output.samefile(x) for name in named for x in files_behind(name)):
        raise InputError(f"-o would overwrite {output}, which is an input.")
    if is_stored_result(output):
        raise InputError(f"{output} is part of a product; write to another file.")
