"""streamer simulate"""

import logging
import math
import threading
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from streamer.cli import daemons
from streamer.cli.command import LongCommand, taken, with_options
from streamer.cli.config import CONFIG
from streamer.endpoints import DEFAULT_ENDPOINT
from streamer.errors import ExitCode, InputError
from streamer.job.flags import POSITIVE, SCENE, FiniteRange, Flag
from streamer.job.flight import Flight
from streamer.job.options import LISTENING, LOG_JSON, NAVIGATION, READING
from streamer.sensor.profiles import PROFILES

if TYPE_CHECKING:
    from streamer.job.sources import Source
    from streamer.sensor.feeds import Feed
    from streamer.wire import Sender

_SHARE: dict[str, Any] = {"type": FiniteRange(0, 1), "default": 0.0, "metavar": "FRACTION"}
_DELAY: dict[str, Any] = {"type": FiniteRange(0, 3_600_000), "default": 0.0, "metavar": "MS"}

BIND = Flag(
    "sockets",
    "--bind ENDPOINT",
    "Where the processor connects.",
    common=True,
    default=DEFAULT_ENDPOINT,
)
BUFFER = Flag(
    "sensor",
    "--buffer MB",
    "Memory for lines that are not yet written by a processor.",
    shown=512,
    type=FiniteRange(0, 2**30, min_open=True),
)
LINE_RATE = Flag(
    "sensor",
    "--line-rate HZ",
    "Lines a second.",
    shown="512 pixels in 8.3 ms",
    common=True,
    type=POSITIVE,
)
BLOCK = Flag(
    "sensor",
    "--block N",
    "Send N lines in each message, which suits thousands of small lines a second.",
    type=click.IntRange(1, 256),
    default=1,
)

# run passes these on.
SENSOR = [
    *READING,
    *NAVIGATION,
    LINE_RATE,
    Flag(
        "sensor",
        "--sensor",
        "Take this instrument's line rate.",
        type=click.Choice(list(PROFILES), case_sensitive=False),
    ),
    Flag(
        "sensor",
        "--snr DB",
        "Signal-to-noise ratio of the presets.",
        shown="50; belt-sim: 46",
        type=FiniteRange(min=0),
    ),
    Flag("sensor", "--loop", "Send the scenes again and again.", common=True, is_flag=True),
    Flag("sensor", "--endless", "Repeat the scenes as one stream of unknown length.", is_flag=True),
    Flag(
        "sensor",
        "--preload",
        "Hold the scenes in memory before the first line leaves.",
        is_flag=True,
    ),
    Flag(
        "sensor",
        "--follow",
        "Send an ENVI file, BIL or BIP, while it is being written.",
        type=click.Path(path_type=Path, dir_okay=False),
    ),
    Flag(
        "sensor",
        "--idle SECONDS",
        "A followed file has ended when it has not grown for this long.",
        type=POSITIVE,
        default=5.0,
    ),
    BLOCK,
    BUFFER,
    Flag("faults", "--drop", "Inject a fault: never send this share of the lines.", **_SHARE),
    Flag("faults", "--duplicate", "Send this share of the lines twice.", **_SHARE),
    Flag("faults", "--reorder", "Send this share of the lines after the next one.", **_SHARE),
    Flag("faults", "--jitter", "Delay each line by a random time up to this.", **_DELAY),
    Flag("faults", "--stall", "Pause for this long once in each scene.", **_DELAY),
    Flag("faults", "--seed N", "Seed of the injected faults.", type=int, default=0),
]

_EXCLUSIVE = [
    ("sensor", "line_rate"),
    ("loop", "endless"),
    *(("follow", other) for other in ("loop", "endless", "preload", "variable", "shape", "axes")),
]


def chosen_scenes(scenes: tuple[str, ...], values: dict[str, Any]) -> tuple[str, ...]:
    """The files and presets that SENSOR's values ask for; none when a file is followed."""
    from streamer.job.sources import DEFAULT_SCENES

    for pair in _EXCLUSIVE:
        if all(values[name] for name in pair):
            first, second = (name.replace("_", "-") for name in pair)
            raise InputError(f"--{first} and --{second} cannot be used together.")
    if values["follow"]:
        if scenes:
            raise InputError("--follow sends its file alone, so it takes no SCENE.")
        return ()
    return scenes or (DEFAULT_SCENES[:1] if values["endless"] else DEFAULT_SCENES)


def scene_count(scenes: tuple[str, ...], values: dict[str, Any]) -> int | None:
    """How many scenes will be sent; None if the sensor does not end by itself."""
    if values["loop"] or values["endless"]:
        return None
    return len(chosen_scenes(scenes, values)) or 1


@with_options(BIND, *SENSOR, *LISTENING, LOG_JSON, CONFIG)
@click.command("simulate", cls=LongCommand, short_help="Be the sensor: send scenes line by line.")
@click.argument("scenes", nargs=-1, type=SCENE, metavar="[SCENE]...")
@click.option("--wait", is_flag=True, help="Begin only once a processor has connected.")
@click.option("--quiet", "-q", is_flag=True, help="Print only errors and injected faults.")
@click.option(
    "--save-references",
    type=click.Path(path_type=Path, file_okay=False),
    metavar="FOLDER",
    help="Send nothing, but write the references, library and truth of belt-sim or flight-sim.",
)
@daemons.errors_logged()
def command(scenes: tuple[str, ...], wait: bool, quiet: bool, **values: Any) -> ExitCode:
    """Send each SCENE, a cube file or a preset, at a sensor's pace.

    Without SCENE: wtc-sim and cuprite-sim. Lines are kept until a processor has written them, so
    it may start later.

    \b
    Example:
      streamer simulate cuprite-sim --line-rate 220
    """
    daemons.begin(quiet, values["log_json"])
    if values["save_references"]:
        return _save_references(scenes, values["save_references"], values["snr"])
    from sensor_sim import Faults
    from streamer.runtime.nonblocking_output import spooled_output
    from streamer.sensor.feeds import loading
    from streamer.sensor.simulator import patiently, simulate

    draws = {name: values[name] for name in ("drop", "duplicate", "reorder", "seed")}
    faults = Faults(**draws, jitter_s=values["jitter"] / 1e3, stall_s=values["stall"] / 1e3)
    stop = threading.Event()
    flight = Flight(**taken(values, NAVIGATION))
    with opened_sender(values) as sender, flight.listening() as poses:
        sources, feeds = _feeds(chosen_scenes(scenes, values), values, flight, stop)
        if not (flight.is_live or values["follow"] or values["endless"]):
            poses = None  # a file's lines meet the log at the times of their acquisition
        # A handler that set the event itself could interrupt its wait while that holds its lock.
        daemons.on_stop(lambda: threading.Thread(target=stop.set).start())
        daemons.keep_pauses_short()
        logging.getLogger(__name__).info("the sensor is at %s", sender.endpoint)
        if wait:
            with loading(sources):
                patiently(sender.wait_for_processor, stop)
        with spooled_output():
            return simulate(feeds, sender, stop, faults, values["block"], poses)


def opened_sender(values: dict[str, Any]) -> "Sender":
    """By the values of BIND, BUFFER and LISTENING."""
    from streamer.wire import DEFAULT_BUFFER_BYTES, Sender, load_keys

    keys = load_keys(values["key"], values["allow"])
    buffer_bytes = math.ceil(values["buffer"] * 2**20) if values["buffer"] else DEFAULT_BUFFER_BYTES
    return Sender(values["bind"], buffer_bytes, keys, insecure=values["insecure"])


def _save_references(scenes: tuple[str, ...], folder: Path, snr_db: float | None) -> ExitCode:
    from streamer.job.sources import counts_preset

    if scenes not in (("belt-sim",), ("flight-sim",)):
        raise InputError("--save-references needs the scene belt-sim or flight-sim, and no other.")
    for path in counts_preset(scenes[0], snr_db).save_references(folder):
        click.echo(path)
    return ExitCode.DONE


def _feeds(
    scenes: tuple[str, ...], values: dict[str, Any], flight: Flight, stop: threading.Event
) -> "tuple[list[Source], Iterable[Feed]]":
    from streamer.job.sources import open_source
    from streamer.sensor import feeds

    rate = PROFILES[values["sensor"]] if values["sensor"] else values["line_rate"]
    if values["follow"]:
        from streamer.sensor.follow import follow

        centres = {name: values[name] for name in ("wavelengths", "wavelength_unit")}
        return [], follow(values["follow"], values["idle"], rate and 1 / rate, stop, **centres)
    open_scene = partial(
        open_source, line_rate=rate, snr_db=values["snr"], **taken(values, READING)
    )
    sources = feeds.open_sources(scenes, open_scene)
    log = logging.getLogger(__name__)
    for index, (scene, source) in enumerate(zip(scenes, sources, strict=True)):
        navigation = None
        if not (flight.is_live or values["endless"]):
            navigation = flight.navigation_of(scene, source.cube.lines, rate and 1 / rate)
            sources[index] = replace(source, navigation=navigation)
        for note in [*source.cube.notes, *(navigation.notes if navigation else ())]:
            log.info("%s: %s", source.cube.info.name, note)
        if navigation and navigation.warning:
            log.warning("%s: %s", source.cube.info.name, navigation.warning)
    sources = [feeds.prepared(source, values["preload"]) for source in sources]
    if values["endless"]:
        return sources, [feeds.endless_feed(sources)]
    return sources, feeds.scene_feeds(sources, values["loop"])
