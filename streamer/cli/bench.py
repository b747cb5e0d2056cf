"""streamer bench"""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from streamer.cli.command import LongCommand, as_arguments, taken, with_options
from streamer.cli.config import CONFIG
from streamer.cli.simulate import BLOCK, LINE_RATE
from streamer.errors import InputError
from streamer.job.flags import SCENE
from streamer.job.options import READING, STORAGE, UNMIXING
from streamer.scene_info import MAX_BANDS, MAX_SAMPLES

if TYPE_CHECKING:
    from streamer.bench.workload import Workload

_USUAL = {"samples": 512, "bands": 224, "endmembers": 19}
# Here --bands is a count, as --samples is.
_UNMIXING = [option for option in UNMIXING if option.name != "bands"] + STORAGE
_SENDING = [*READING, LINE_RATE, BLOCK]


@with_options(*_SENDING, *_UNMIXING, CONFIG)
@click.command("bench", cls=LongCommand, short_help="Measure what line rate this machine sustains.")
@click.argument("scenes", nargs=-1, type=SCENE, metavar="[SCENE]...")
@click.option(
    "--samples",
    type=click.IntRange(1, MAX_SAMPLES),
    metavar="N",
    help="Make up a scene with lines this wide.  [default: 512]",
)
@click.option(
    "--bands",
    type=click.IntRange(2, MAX_BANDS),
    metavar="N",
    help="Make up a scene with this many bands.  [default: 224]",
)
@click.option(
    "--belt",
    is_flag=True,
    help="Make up a sorter's belt, 640 wide by default, with its dark, white and six materials.",
)
@click.option(
    "--repeat",
    type=click.IntRange(min=1),
    default=3,
    show_default=True,
    metavar="N",
    help="Rounds at the scene's own pace, of which medians are taken.",
)
@click.option("--no-search", is_flag=True, help="Leave out the search for the highest line rate.")
@click.option("--json", "as_json", is_flag=True, help="Print the figures as JSON.")
@click.pass_context
def command(
    context: click.Context,
    scenes: tuple[str, ...],
    belt: bool,
    repeat: int,
    no_search: bool,
    as_json: bool,
    **values: Any,
) -> None:
    """Time each SCENE through the real daemons, and search for the highest line rate.

    The times stand beside NumPy's floor and an idle processor. Unless a scene is given or made up,
    it times wtc-sim and cuprite-sim. Each takes a minute or two.

    \b
    Examples:
      streamer bench --samples 640 --bands 270 -p 8 --abundances fcls
      streamer bench --belt --bands 16 --block 8 --objects --products off
    """
    from tempfile import TemporaryDirectory

    from sensor_sim import BELT
    from streamer.bench.paced import render
    from streamer.bench.workload import Workload, made_up_belt, made_up_scene
    from streamer.job.sources import DEFAULT_SCENES

    reading = as_arguments(context, _SENDING)
    unmixing = as_arguments(context, _UNMIXING)
    with TemporaryDirectory() as folder:
        if scenes and (belt or values["samples"] or values["bands"]):
            raise InputError(
                "--belt, --samples and --bands make up a scene, so they take no SCENE."
            )
        if belt:
            shape = values["samples"] or BELT.samples, values["bands"] or BELT.bands
            scene, known = made_up_belt(Path(folder), *shape)
            scenes = (scene,)
            unmixing = [*known, *unmixing]
            values["line_rate"] = values["line_rate"] or values["block"] / BELT.line_period_s
            reading.append(f"--line-rate={values['line_rate']}")
        elif values["samples"] or values["bands"]:
            size = {x: values[x] if isinstance(values[x], int) else _USUAL[x] for x in _USUAL}
            if values["endmembers"] is None:
                size["endmembers"] = min(size["endmembers"], size["bands"])
                unmixing.append(f"--endmembers={size['endmembers']}")
            scenes = (made_up_scene(Path(folder), **size),)
        workloads = [Workload(scene, reading, unmixing) for scene in scenes or DEFAULT_SCENES]
        figures = [_measure(each, values, repeat, not no_search) for each in workloads]
    click.echo(json.dumps(figures, indent=2) if as_json else render(figures))


def _measure(
    workload: "Workload", values: dict[str, Any], rounds: int, search: bool
) -> dict[str, Any]:
    from deadlines import printable
    from sensor_sim import line_period_for
    from streamer.bench.paced import measure
    from streamer.bench.rate import sustained_rate
    from streamer.job.sources import open_source

    source = open_source(workload.scene, values["line_rate"], **taken(values, READING))
    with source.cube as cube:
        pixels = cube.read(0, cube.lines)

    def say(step: str) -> None:
        click.echo(printable(f"{cube.info.name}: {step}"), err=True)

    figures = measure(workload, pixels, source.line_period_s, rounds, say)
    if search:
        # Lines that follow each other at once find warm caches, and go in batches.
        guess = 1.3e3 * len(pixels) / figures["busy_ms"]
        figures["sustained_lines_per_s"] = rate = sustained_rate(workload, len(pixels), guess, say)
        figures["sustained_over_aviris"] = rate * line_period_for(cube.info.samples)
        figures["sustained_over_floor"] = rate / figures["floor_lines_per_s"]
    return figures
