"""streamer simulate"""

import logging
import math
import threading
from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from streamer.cli import daemons
from streamer.cli.key_options import LISTENING
from streamer.cli.options import CONFIG, POSITIVE, READING, SCENE, FiniteRange, taken, with_options
from streamer.endpoints import DEFAULT_ENDPOINT
from streamer.errors import ExitCode, InputError
from streamer.sensor.profiles import PROFILES

if TYPE_CHECKING:
    from streamer.job.sources import Source
    from streamer.sensor.feeds import Feed
    from streamer.wire import Sender

_MILLISECONDS = FiniteRange(0, 3_600_000)


def _fault(flag: str, kind: FiniteRange, help_text: str) -> click.Option:
    metavar = "MS" if kind is _MILLISECONDS else "FRACTION"
    return click.Option([flag], type=kind, default=0.0, metavar=metavar, help=help_text)


BIND = click.Option(
    ["--bind"],
    default=DEFAULT_ENDPOINT,
    show_default=True,
    metavar="ENDPOINT",
    help="Where the processor connects.",
)
BUFFER = click.Option(
    ["--buffer"],
    type=FiniteRange(0, 2**30, min_open=True),
    metavar="MB",
    help="Memory for lines that are not yet written by a processor.  [default: 512]",
)

LINE_RATE = click.Option(
    ["--line-rate"],
    type=POSITIVE,
    metavar="HZ",
    help="Lines a second.  [default: 512 pixels in 8.3 ms]",
)
BLOCK = click.Option(
    ["--block"],
    type=click.IntRange(1, 256),
    default=1,
    metavar="N",
    help="Send N lines in each message, which suits thousands of small lines a second.",
)

# run passes these on.
SENSOR = [
    *READING,
    LINE_RATE,
    click.Option(
        ["--sensor"],
        type=click.Choice(list(PROFILES), case_sensitive=False),
        help="Take this instrument's line rate.",
    ),
    click.Option(
        ["--snr"],
        type=FiniteRange(min=0),
        metavar="DB",
        help="Signal-to-noise ratio of the presets.  [default: 50; belt-sim: 46]",
    ),
    click.Option(["--loop"], is_flag=True, help="Send the scenes again and again."),
    click.Option(
        ["--endless"], is_flag=True, help="Repeat the scenes as one stream of unknown length."
    ),
    click.Option(
        ["--preload"], is_flag=True, help="Hold the scenes in memory before the first line leaves."
    ),
    click.Option(
        ["--follow"],
        type=click.Path(path_type=Path, dir_okay=False),
        metavar="FILE",
        help="Send an ENVI file, BIL or BIP, while it is being written.",
    ),
    click.Option(
        ["--idle"],
        type=POSITIVE,
        default=5.0,
        show_default=True,
        metavar="SECONDS",
        help="A followed file has ended when it has not grown for this long.",
    ),
    BLOCK,
    BUFFER,
    _fault("--drop", FiniteRange(0, 1), "Inject a fault: never send this share of the lines."),
    _fault("--duplicate", FiniteRange(0, 1), "Send this share of the lines twice."),
    _fault("--reorder", FiniteRange(0, 1), "Send this share of the lines after the next one."),
    _fault("--jitter", _MILLISECONDS, "Delay each line by a random time up to this."),
    _fault("--stall", _MILLISECONDS, "Pause for this long once in each scene."),
    click.Option(["--seed"], type=int, default=0, metavar="N", help="Seed of the injected faults."),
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


@with_options(BIND, *SENSOR, *LISTENING, daemons.LOG_JSON, CONFIG)
@click.command("simulate", short_help="Be the sensor: send scenes line by line.")
@click.argument("scenes", nargs=-1, type=SCENE, metavar="[SCENE]...")
@click.option("--wait", is_flag=True, help="Begin only once a processor has connected.")
@click.option("--quiet", "-q", is_flag=True, help="Print only errors and injected faults.")
@click.option(
    "--save-references",
    type=click.Path(path_type=Path, file_okay=False),
    metavar="FOLDER",
    help="Send nothing, but write belt-sim's dark and white frames, library and list of objects.",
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
    with opened_sender(values) as sender:
        sources, feeds = _feeds(chosen_scenes(scenes, values), values, stop)
        # A handler that set the event itself could interrupt its wait while that holds its lock.
        daemons.on_stop(lambda: threading.Thread(target=stop.set).start())
        daemons.keep_pauses_short()
        logging.getLogger(__name__).info("the sensor is at %s", sender.endpoint)
        if wait:
            with loading(sources):
                patiently(sender.wait_for_processor, stop)
        with spooled_output():
            return simulate(feeds, sender, stop, faults, values["block"])


def opened_sender(values: dict[str, Any]) -> "Sender":
    """By the values of BIND, BUFFER and LISTENING."""
    from streamer.wire import DEFAULT_BUFFER_BYTES, Sender, load_keys

    keys = load_keys(values["key"], values["allow"])
    buffer_bytes = math.ceil(values["buffer"] * 2**20) if values["buffer"] else DEFAULT_BUFFER_BYTES
    return Sender(values["bind"], buffer_bytes, keys, insecure=values["insecure"])


def _save_references(scenes: tuple[str, ...], folder: Path, snr_db: float | None) -> ExitCode:
    from streamer.job.sources import preset_belt

    belt = preset_belt(snr_db)
    if scenes != (belt.recipe.name,):
        raise InputError(f"--save-references needs the scene {belt.recipe.name}, and no other.")
    for path in belt.save_references(folder):
        click.echo(path)
    return ExitCode.DONE


def _feeds(
    scenes: tuple[str, ...], values: dict[str, Any], stop: threading.Event
) -> "tuple[list[Source], Iterable[Feed]]":
    from streamer.job.sources import open_source
    from streamer.sensor import feeds

    rate = PROFILES[values["sensor"]] if values["sensor"] else values["line_rate"]
    if values["follow"]:
        from streamer.sensor.follow import follow

        path, centres = values["follow"], values["wavelengths"]
        return [], follow(path, values["idle"], rate and 1 / rate, stop, wavelengths=centres)
    open_scene = partial(
        open_source, line_rate=rate, snr_db=values["snr"], **taken(values, READING)
    )
    sources = feeds.open_sources(scenes, open_scene)
    for source in sources:
        for note in source.cube.notes:
            logging.getLogger(__name__).info("%s: %s", source.cube.info.name, note)
    sources = [feeds.prepared(source, values["preload"]) for source in sources]
    if values["endless"]:
        return sources, [feeds.endless_feed(sources)]
    return sources, feeds.scene_feeds(sources, values["loop"])
