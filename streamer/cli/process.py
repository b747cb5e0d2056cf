"""streamer process"""

import errno
from pathlib import Path
from typing import Any

import click

from streamer.cli import daemons
from streamer.cli.command import LongCommand, taken, with_options
from streamer.cli.config import CONFIG
from streamer.endpoints import DEFAULT_ENDPOINT, check_connectable
from streamer.errors import InputError
from streamer.job.flags import FILE, OFF, bytes_in
from streamer.job.options import CONNECTING, LISTENING, PROCESSOR, PUBLISHING, UNMIXING


def _one_sensor(context: click.Context, option: click.Parameter, given: tuple[str, ...]) -> str:
    if len(given) > 1:
        raise click.UsageError("A processor serves one sensor: start one for each --connect.")
    return given[0] if given else DEFAULT_ENDPOINT


@with_options(*PROCESSOR, *LISTENING, *CONNECTING, CONFIG)
@click.command("process", cls=LongCommand, short_help="Be the processor: unmix a sensor's lines.")
@click.option(
    "--connect",
    multiple=True,
    callback=_one_sensor,
    metavar="ENDPOINT",
    help=f"Where the sensor is.  [default: {DEFAULT_ENDPOINT}]",
)
@click.option(
    "--wavelengths",
    type=FILE,
    metavar="FILE",
    help="A table or an ENVI header with the band centres, for a sensor that gives none.",
)
@click.option("--scenes", type=click.IntRange(min=1), metavar="N", help="Stop after N scenes.")
@click.option("--sensor-scenes", type=int, hidden=True)  # for run, which knows nothing of cuts
@click.option("--expect-dtype", multiple=True, hidden=True)  # run knows them, which saves compiling
@daemons.errors_logged()
def command(connect: str, out: Path, record: Path | None, **values: Any) -> int:
    """Unmix each line as it arrives, and write each scene's product and deadline report.

    \b
    Example:
      streamer process --scenes 1 -p 19 --out out
    """
    daemons.begin(log_json=values["log_json"])
    import logging

    from streamer.formats import check_writable, sweep_stale
    from streamer.job.pipeline import Pipeline
    from streamer.processor.daemon import Processor
    from streamer.processor.observer import Observers
    from streamer.processor.options import Storage, Timing
    from streamer.processor.watchdog import SystemdFeeder
    from streamer.telemetry.observers import observing
    from streamer.wire import Receiver, load_keys

    log = logging.getLogger(__name__)
    check_connectable(connect)  # now, as a first start compiles for a while
    timing = Timing(
        values["max_late"], values["max_lag"], values["line_deadline"], values["stage_timeout"]
    )
    storage = Storage(
        out,
        memory_bytes=int(values["memory"] * 2**20),
        scene_lines=values["scene_lines"],
        record=record,
        save_live=values["save_live"],
        products=values["products"] != OFF,
        keep_bytes=values["keep"] and bytes_in(values["keep"]),
        live_first=values["live_first"],
        max_loss_s=None if values["max_loss"] == OFF else values["max_loss"],
        sensor=connect,
    )
    if values["save_live"] and not storage.products:
        raise InputError("--save-live writes into products, so it cannot go with --products off.")
    if values["wavelengths"] is not None and not values["wavelengths"].is_file():
        raise InputError(f"There is no file {values['wavelengths']}.")
    pipeline = Pipeline(**taken(values, UNMIXING))
    keys = load_keys(values["key"], values["allow"], values["peer"])
    for folder in filter(None, (out, record)):
        try:
            check_writable(folder)
        except InputError as error:
            full = getattr(error.__cause__, "errno", None) in (errno.ENOSPC, errno.EDQUOT)
            if not full or (storage.products and not storage.live_first):
                raise
            log.warning("%s Live results go on.", error)
    sweep_stale(out)
    telling = taken(values, PUBLISHING)
    with observing(pipeline, keys=keys, insecure=values["insecure"], **telling) as observers:
        pipeline.warm_up(values["expect_dtype"])
        log.info("back end: %s (%s)", pipeline.backend.name, pipeline.backend_reason)
        daemons.keep_pauses_short()
        with pipeline.flight.listening(), Receiver(connect, keys=keys) as receiver:
            processor = Processor(
                receiver,
                pipeline,
                storage,
                timing,
                Observers([*observers, SystemdFeeder()]),
                scenes=values["scenes"],
                sensor_scenes=values["sensor_scenes"],
                wavelengths=values["wavelengths"],
            )
            daemons.on_stop(processor.stop)
            log.info("ready for the sensor at %s", connect)
            return processor.run()
