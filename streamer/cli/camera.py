"""streamer camera"""

import logging
import signal
import threading
from pathlib import Path
from typing import Any

import click

from streamer.cli import daemons
from streamer.cli.command import with_options
from streamer.cli.config import CONFIG
from streamer.cli.simulate import BIND, BUFFER, opened_sender
from streamer.errors import ExitCode, InputError
from streamer.job.flags import FILE
from streamer.job.options import LISTENING, LOG_JSON
from streamer.runtime.system import USER_SIGNALS, handle_signals
from streamer.scene_info import MAX_LINES


@with_options(BIND, BUFFER, *LISTENING, LOG_JSON, CONFIG)
@click.command("camera", short_help="Be the sensor: send a GenICam camera's frames.")
@click.argument("address", required=False)
@click.option(
    "--set",
    "features",
    multiple=True,
    metavar="FEATURE=VALUE",
    help="Set a feature first, or without =VALUE execute it. Repeatable, and done in order.",
)
@click.option(
    "--lines",
    type=click.IntRange(1, MAX_LINES),
    metavar="N",
    help="End after this many lines.  [default: never; 100 for a reference]",
)
@click.option(
    "--wavelengths",
    type=FILE,
    metavar="FILE",
    help="A table or an ENVI header with the band centres.",
)
@click.option(
    "--frame-rows",
    type=click.Choice(["bands", "samples"]),
    default="bands",
    show_default=True,
    help="What the rows of a frame are.",
)
@click.option("--name", default="camera", show_default=True, help="The name of the products.")
@click.option(
    "--save-reference",
    type=click.Path(path_type=Path, dir_okay=False),
    metavar="FILE",
    help="Send nothing, but write frames to a .hdr or .npy file, for --dark or --white.",
)
@click.option("--wait", is_flag=True, help="Begin only once a processor has connected.")
@click.option("--quiet", "-q", is_flag=True, help="Print only errors.")
@daemons.errors_logged()
def command(address: str | None, save_reference: Path | None, **values: Any) -> ExitCode:
    """Send each frame of the camera at ADDRESS as a line. Without ADDRESS, list the cameras.

    ADDRESS is an IP address, a host name or an id from the list. SIGUSR1 makes the next 100 lines
    the new dark reference, and SIGUSR2 the new white one.

    \b
    Example:
      streamer camera 192.168.10.2 --set PixelFormat=Mono12 --wavelengths bands.csv
    """
    daemons.begin(values["quiet"], values["log_json"])
    handle_signals(USER_SIGNALS, signal.SIG_IGN)  # until there are lines
    from streamer.runtime.nonblocking_output import spooled_output
    from streamer.sensor import camera
    from streamer.sensor.simulator import patiently

    if address is None:
        return _list(asked_for_more=bool(save_reference or values["lines"]))
    if save_reference and save_reference.suffix not in (".hdr", ".npy"):
        raise InputError("--save-reference needs a name that ends in .hdr or .npy.")
    options = camera.CameraOptions(
        address,
        [_feature(text) for text in values["features"]],
        values["name"],
        values["lines"] or (camera.REFERENCE_LINES if save_reference else None),
        values["frame_rows"] == "bands",
        values["wavelengths"],
    )
    stop = threading.Event()
    # A handler that set the event itself could interrupt its wait while that holds its lock.
    daemons.on_stop(lambda: threading.Thread(target=stop.set).start())
    if save_reference:
        count = camera.save_reference(camera.open_camera(options, stop), save_reference, stop)
        click.echo(f"{save_reference}: {count} frames")
        return ExitCode.DONE
    with opened_sender(values) as sender:
        daemon = camera.CameraDaemon(options, sender, stop)
        signal.signal(USER_SIGNALS[0], lambda *_: daemon.take_reference("dark"))
        signal.signal(USER_SIGNALS[1], lambda *_: daemon.take_reference("white"))
        acquisition = camera.open_camera(options, stop)
        daemons.keep_pauses_short()
        logging.getLogger(__name__).info("the sensor is at %s", sender.endpoint)
        if values["wait"]:
            patiently(sender.wait_for_processor, stop)
        with spooled_output():
            return daemon.run(acquisition)


def _feature(text: str) -> tuple[str, str | None]:
    name, equals, value = text.partition("=")
    return name.strip(), value.strip() if equals else None


def _list(asked_for_more: bool) -> ExitCode:
    from streamer.sensor.aravis import list_cameras

    if asked_for_more:
        raise InputError("Give the camera's ADDRESS; streamer camera alone lists them.")
    cameras = list_cameras()
    for fields in cameras:
        click.echo("\t".join(fields))
    if not cameras:
        click.echo(
            "No camera answers. A GigE camera must be in one of this machine's subnets.", err=True
        )
    return ExitCode.DONE
