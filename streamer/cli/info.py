"""streamer info"""

import glob
from typing import Any

import click

from streamer.cli.command import with_options
from streamer.cli.config import CONFIG
from streamer.errors import InputError
from streamer.job.flags import SCENE
from streamer.job.options import READING, UNMIXING

_CLEANING = [x for x in UNMIXING if x.name in ("bands", "mask", "dark", "white")]


@with_options(*READING, *_CLEANING, CONFIG)
@click.command("info", short_help="Show how a file is read, and each guess that is made.")
@click.argument("file", type=SCENE, required=False)
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with every wavelength.")
def command(file: str | None, as_json: bool, **reading: Any) -> int:
    """Show what is understood of FILE, a cube, a preset or a file of spectra.

    With --bands or --mask, also what they leave of the cube. With --dark or --white, also what
    these references show; FILE may then be left out.

    \b
    Example:
      streamer info cuprite-sim --bands 2000-2450nm
    """
    import json

    from streamer.campaign.inputs import find_inputs
    from streamer.job.description import describe, in_words

    if file is None and not (reading["white"] or reading["dark"]):
        raise InputError("Name a FILE, or give --dark or --white.")
    try:
        facts = describe(file, **reading)
    except InputError:  # a camera's capture folder holds one cube, and no spectra
        scenes = find_inputs([f"{glob.escape(file)}/**/*.hdr"]).scenes if file else []
        if len(scenes) != 1:
            raise
        facts = describe(scenes[0].scene, **reading)
    click.echo(json.dumps(facts, indent=2) if as_json else in_words(facts))
    return 0
