"""streamer unmix"""

import sys
from pathlib import Path
from typing import Any

import click

from streamer.cli.command import LongCommand, taken, with_options
from streamer.cli.config import CONFIG
from streamer.job.flags import SCENE
from streamer.job.options import OUT, READING, UNMIXING
from streamer.runtime.system import keep_freed_memory


@with_options(OUT, *READING, *UNMIXING, CONFIG)
@click.command("unmix", cls=LongCommand, short_help="Unmix files as fast as they can be read.")
@click.argument("files", nargs=-1, required=True, type=SCENE, metavar="FILE...")
@click.option(
    "--joint", is_flag=True, help="Find one set of endmembers for all files, so their maps compare."
)
@click.option(
    "--resume", is_flag=True, help="Skip what --out already holds for the same input and options."
)
@click.option(
    "--scheduler",
    metavar="ADDRESS|local",
    help="Work on the Dask cluster at this address, or start one on this machine.",
)
@click.option(
    "--no-pictures",
    is_flag=True,
    help="Leave quicklook.png and report.html for `streamer report` to draw.",
)
def command(
    files: tuple[str, ...],
    out: Path,
    joint: bool,
    resume: bool,
    scheduler: str | None,
    no_pictures: bool,
    **values: Any,
) -> int:
    """Write the product that streaming each FILE would give, unpaced and without sockets.

    A FILE may also be a folder, which is searched for cubes, or a quoted pattern.

    \b
    Examples:
      streamer unmix cuprite-sim -p 19 --out out
      streamer unmix flights --joint --resume -p 4
    """
    import gc
    import logging

    gc.disable()  # importing makes many objects and no garbage
    from streamer.campaign.plan import Plan
    from streamer.cli import daemons
    from streamer.cli.campaign import run_campaign

    gc.freeze()
    gc.enable()
    keep_freed_memory()
    daemons.start_log(logging.INFO)
    plan = Plan(taken(values, UNMIXING), taken(values, READING), out)
    code = run_campaign(files, plan, joint, resume, scheduler, not no_pictures)
    ending = click.get_current_context().ensure_object(dict)
    ending["at_once"] = not (scheduler or values["stages"] or "cupy" in sys.modules)
    return code
