"""streamer camera"""

import logging
import signal
import threading
from pathlib import Path
from typing import Any

import click

from streamer.cli import daemons
from streamer.cli.command import taken, with_options
from streamer.cli.config import CONFIG
from streamer.cli.simulate import BIND, BUFFER, opened_sender
from streamer.errors import ExitCode, InputError
from streamer.job.flags import FILE, Duration
from streamer.job.flight import Flight
from streamer.job.options import LISTENING, LOG_JSON, NAVIGATION
from streamer.runtime.system import USER_SIGNALS, handle_signals
from streamer.scene_info import MAX_LINES


@with_options(BIND, BUFFER, *NAVIGATION, *LISTENING, LOG_JSON, CONFIG)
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
@click.option("--reverse-samples", is_flag=True, help="Send each line's samples in reverse order.")
@click.option("--reverse-bands", is_flag=True, help="Send each line's bands in reverse order.")
@click.option("--name", default="camera", show_default=True, help="The name of the products.")
@click.option(
    "--save-reference",
    type=click.Path(path_type=Path, dir_okay=False),
    metavar="FILE",
    help="Send nothing, but write frames to a .hdr or .npy file, for --dark or --white.",
)
@click.option(
    "--shutter-closed", is_flag=True, help="Close the camera's shutter for --save-reference."
)
@click.option(
    "--close-shutter",
    metavar="FEATURE=VALUE",
    help="What closes the shutter for a dark reference.  [default: a Specim FX's]",
)
@click.option("--open-shutter", metavar="FEATURE=VALUE", help="What opens it again.")
@click.option(
    "--shutter-time",
    type=Duration(0, 60),
    metavar="TIME",
    help="How long the shutter moves.  [default: 0.5 s]",
)
@click.option(
    "--packet-ring",
    is_flag=True,
    help="Read packets through a ring in the kernel: fewer are lost, but they come later.",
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
    from streamer.sensor import camera, shutter
    from streamer.sensor.simulator import patiently

    if address is None:
        return _list(asked_for_more=bool(save_reference or values["lines"]))
    if save_reference and save_reference.suffix not in (".hdr", ".npy"):
        raise InputError("--save-reference needs a name that ends in .hdr or .npy.")
    if values["shutter_closed"] and not save_reference:
        raise InputError("--shutter-closed needs --save-reference; for a stream, use SIGUSR1.")
    moves = [_feature(values[key]) for key in ("close_shutter", "open_shutter") if values[key]]
    if len(moves) == 1:
        raise InputError("Give both --close-shutter and --open-shutter, or neither.")
    options = camera.CameraOptions(
        address,
        [_feature(text) for text in values["features"]],
        values["name"],
        values["lines"] or (camera.REFERENCE_LINES if save_reference else None),
        values["frame_rows"] == "bands",
        values["wavelengths"],
        reverse_samples=values["reverse_samples"],
        reverse_bands=values["reverse_bands"],
        packet_ring=values["packet_ring"],
        shutter=shutter.ShutterFeatures(*moves) if moves else None,
        shutter_s=shutter.MOVING_S if values["shutter_time"] is None else values["shutter_time"],
    )
    stop = threading.Event()
    # A handler that set the event itself could interrupt its wait while that holds its lock.
    daemons.on_stop(lambda: threading.Thread(target=stop.set).start())
    if save_reference:
        acquisition = camera.open_camera(options, stop)
        count = camera.save_reference(acquisition, save_reference, stop, values["shutter_closed"])
        click.echo(f"{save_reference}: {count} frames")
        return ExitCode.DONE
    flight = Flight(**taken(values, NAVIGATION))
    with flight.listening() as poses, opened_sender(values) as sender:
        daemon = camera.CameraDaemon(options, sender, stop, poses)
        handle_signals(USER_SIGNALS[:1], lambda *_: daemon.take_reference("dark"))
        handle_signals(USER_SIGNALS[1:], lambda *_: daemon.take_reference("white"))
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
