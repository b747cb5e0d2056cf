"""streamer teach"""

from pathlib import Path
from typing import Any

import click

from streamer.cli.command import taken, with_options
from streamer.cli.config import CONFIG
from streamer.errors import InputError
from streamer.job.flags import FILE, SCENE
from streamer.job.options import READING, UNMIXING

_CLEANING_NAMES = "saturation", "bands", "bin_bands", "mask", "dark", "white"
_CLEANING = [x for x in UNMIXING if x.name in _CLEANING_NAMES]


@with_options(*READING, *_CLEANING, CONFIG)
@click.command("teach", short_help="Make a file for --materials from a labelled recording.")
@click.argument("cube", type=SCENE)
@click.option(
    "--labels",
    type=FILE,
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
    metavar="FILE",
    help="A table of rectangles: name, first_row, last_row, first_sample and last_sample.",
)
@click.option("--rest", metavar="NAME", help="The class of all pixels without a label.")
@click.option("--output", "-o", type=FILE, required=True, help="The CSV file to write.")
@click.option("--json", "as_json", is_flag=True, help="Print the report as JSON.")
def command(
    cube: str,
    labels: Path | None,
    names: str | None,
    rectangles: tuple[str, ...],
    regions: Path | None,
    rest: str | None,
    output: Path,
    as_json: bool,
    **options: Any,
) -> int:
    """Learn the spectra of the labelled pixels of CUBE, and report how well they are told apart.

    Give the same --dark and --white that the sorter will use.

    \b
    Example:
      streamer teach belt-sim --region belt=0-20,0-639 -o materials.csv
    """
    import json

    import numpy as np

    from deadlines import printable
    from streamer.formats.folders import write_atomically, writing
    from streamer.formats.readers import files_behind
    from streamer.job.labels import Labels, parse_rectangle, read_rectangles
    from streamer.job.pipeline import Pipeline
    from streamer.job.sources import is_preset, open_source
    from streamer.job.teach import in_words, teach
    from streamer.reports.reading import is_stored_result

    if not (labels or rectangles or regions):
        raise InputError(
            "Say which pixels are of which class, with --labels, --region or --regions."
        )
    if names and not labels:
        raise InputError("--names needs --labels.")
    pipeline = Pipeline("cpu", **taken(options, _CLEANING), axes=options["axes"])
    with pipeline.binned_cube(open_source(cube, **taken(options, READING)).cube) as opened:
        inputs = [None if is_preset(cube) else cube, labels, regions, options["wavelengths"]]
        inputs += [path for paths in pipeline.files.values() for path in paths]
        read = [file for name in filter(None, inputs) for file in files_behind(name)]
        if output.exists() and any(map(output.samefile, read)):
            raise InputError(f"-o would overwrite {output}, which is an input.")
        if is_stored_result(output):
            raise InputError(f"{output} is part of a product; write to another file.")
        shape = opened.lines, opened.info.samples
        known = Labels(np.zeros(shape, np.int16), [])
        if labels:
            known = Labels.of_image(labels, names.split(",") if names else (), shape, opened.info)
        listed = read_rectangles(regions, known.notes) if regions else []
        known.add([*listed, *map(parse_rectangle, rectangles)])
        if rest:
            known.fill(rest)
        if not known.names:
            raise InputError(f"{regions} holds no rectangle.")
        lesson = teach(opened, known, pipeline)
    with writing(output):
        output.parent.mkdir(parents=True, exist_ok=True)
        write_atomically(output, lesson.table.encode())
    report = {"file": str(output), **lesson.report}
    shown = "\n".join(map(printable, [str(output), *in_words(report).split("\n")]))
    click.echo(json.dumps(report, indent=2) if as_json else shown)
    return 0
