"""streamer top"""

from contextlib import ExitStack
from typing import Any

import click

from streamer.cli.command import with_options
from streamer.dashboard import REDRAW_EVERY_S, on_a_terminal
from streamer.endpoints import DEFAULT_LIVE_ENDPOINT
from streamer.errors import InputError
from streamer.job.flags import FiniteRange, Flag
from streamer.job.options import CONNECTING, JSON, NO_DASHBOARD
from streamer.telemetry import PROGRESS_EVERY_S

MOST_PROCESSORS = 8  # each has a row on a screen of 24
_PUBLISHERS = Flag(
    "sockets",
    "--connect ENDPOINT",
    "Where the processor publishes. Repeat it to watch several.",
    default=[DEFAULT_LIVE_ENDPOINT],
    multiple=True,
)


@with_options(_PUBLISHERS, NO_DASHBOARD, JSON, *CONNECTING)
@click.command("top", short_help="Watch a running processor.")
@click.option(
    "--interval",
    type=FiniteRange(0.1, 3600),
    metavar="SECONDS",
    help="Between updates; raise it on a slow link.  "
    f"[default: {REDRAW_EVERY_S:g}, or {PROGRESS_EVERY_S:g} for lines]",
)
def command(
    connect: tuple[str, ...],
    interval: float | None,
    no_dashboard: bool,
    json_lines: bool,
    **values: Any,
) -> None:
    """Show the dashboard of a processor, or off a terminal its progress as lines.

    It waits for a processor that is not there yet, or goes away. Quitting leaves it running.

    \b
    Example:
      streamer top --connect tcp://127.0.0.1:5578
    """
    from streamer.runtime.child_process import caught_signals
    from streamer.runtime.system import run_in_background

    endpoints = list(dict.fromkeys(connect))
    if len(endpoints) > MOST_PROCESSORS:
        raise InputError(f"top watches at most {MOST_PROCESSORS} processors.")
    run_in_background()
    with caught_signals() as signals:
        from streamer.telemetry.listener import Listener
        from streamer.telemetry.messages import FRAME, HISTORY
        from streamer.wire import load_keys

        def stopped() -> bool:
            return bool(signals)

        keys = load_keys(values["key"], peer=values["peer"])
        with ExitStack() as stack:
            listeners = [
                stack.enter_context(Listener(x, [HISTORY, FRAME], keys)) for x in endpoints
            ]
            if on_a_terminal() and not (no_dashboard or json_lines):
                from streamer.dashboard.app import Dashboard

                Dashboard(*listeners, until=stopped, interval_s=interval or REDRAW_EVERY_S).show()
            else:
                from streamer.dashboard.plain_output import print_news

                print_news(listeners, stopped, interval or PROGRESS_EVERY_S, json_lines)
