"""streamer events"""

from typing import Any

import click

from streamer.cli.command import with_options
from streamer.job.options import CONNECTING, PUBLISHER


@with_options(PUBLISHER, *CONNECTING)
@click.command("events", short_help="Print a running processor's events, for a pipe.")
@click.option("--gaps", is_flag=True, help="Also print an event for rows that were not examined.")
def command(connect: str, gaps: bool, **values: Any) -> None:
    """Print each event of a processor with --objects as a line of JSON, until the processor ends.

    It waits for a processor that is not there yet, or has crashed.

    \b
    Example:
      streamer events --connect tcp://127.0.0.1:5578
    """
    from streamer.runtime.nonblocking_output import print_line
    from streamer.runtime.rotating_log import json_text
    from streamer.telemetry.subscriber import Subscriber
    from streamer.wire import load_keys

    keys = load_keys(values["key"], peer=values["peer"])
    with Subscriber(connect, keys=keys, lines=False, gaps=gaps) as subscriber:
        for event in subscriber.events():
            if not print_line(json_text(event)):
                return
