"""streamer info"""

from typing import Any

import click

from streamer.cli.command import with_options
from streamer.cli.config import CONFIG
from streamer.job.flags import SCENE
from streamer.job.options import BANDS, MASK, READING


@with_options(*READING, BANDS, MASK, CONFIG)
@click.command("info", short_help="Show how a file is read, and each guess that is made.")
@click.argument("file", type=SCENE)
@click.option("--json", "as_json", is_flag=True, help="Print JSON, with every wavelength.")
def command(file: str, as_json: bool, **reading: Any) -> int:
    """Show what is understood of FILE, a cube, a preset or a file of spectra.

    With --bands or --mask, also what they leave of the cube.

    \b
    Example:
      streamer info cuprite-sim --bands 2000-2450nm
    """
    import json

    from streamer.job.description import describe, in_words

    facts = describe(file, **reading)
    click.echo(json.dumps(facts, indent=2) if as_json else in_words(facts))
    return 0
