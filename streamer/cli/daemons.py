"""What both daemons do around their work: logging, signals and a quick interpreter."""

import gc
import json
import logging
import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime

from gpu_stages.errors import UnmixingError
from streamer.cli import exit_code_of
from streamer.errors import StreamerError
from streamer.runtime.child_process import follow_parent
from streamer.runtime.system import (
    STOP_SIGNALS,
    WINDOWS,
    handle_signals,
    keep_freed_memory,
    run_promptly,
)

# Between two collections. Importing makes many objects, and no garbage.
_OBJECTS_WHILE_LOADING = 50_000
_OBJECTS_LATER = gc.get_threshold()[0]


class _Plain(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        prefix = f"{record.levelname.lower()}: " if record.levelno >= logging.WARNING else ""
        return prefix + super().format(record)


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": super().format(record),
        }
        return json.dumps(entry)


def begin(quiet: bool = False, log_json: bool = False) -> None:
    """Call first. Until on_stop, a signal ends the process quietly: nothing is in hand yet."""
    handle_signals(STOP_SIGNALS, lambda *_: os._exit(0))
    gc.set_threshold(_OBJECTS_WHILE_LOADING)
    run_promptly()
    follow_parent()
    keep_freed_memory()
    start_log(logging.ERROR if quiet else logging.INFO, log_json)


@contextmanager
def errors_logged() -> Iterator[None]:
    """Decorates a daemon's command, so that with --log-json its last error is JSON too."""
    try:
        yield
    except (StreamerError, UnmixingError) as error:
        if not any(isinstance(handler.formatter, _Json) for handler in logging.root.handlers):
            raise
        logging.getLogger(__name__).error("%s", error)
        sys.exit(exit_code_of(error))


def start_log(level: int, as_json: bool = False) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Json() if as_json else _Plain())
    logging.basicConfig(handlers=[handler])
    for package in ("streamer", "gpu_stages"):
        logging.getLogger(package).setLevel(level)


def on_stop(stop: Callable[[], None]) -> None:
    """The first SIGINT or SIGTERM calls stop; a second one ends the process at once."""

    def first(*_: object) -> None:
        # The first process of a container is not ended by a signal that it leaves unhandled.
        # On Windows, such a signal's exit code would be that of a missed budget.
        if os.getpid() == 1 or WINDOWS:
            handle_signals(STOP_SIGNALS, lambda number, _: os._exit(128 + number))
        else:
            handle_signals(STOP_SIGNALS, signal.SIG_DFL)
        stop()

    handle_signals(STOP_SIGNALS, first)


def keep_pauses_short() -> None:
    """Call once everything is loaded."""
    gc.freeze()  # a collection then no longer walks through all the modules
    gc.set_threshold(_OBJECTS_LATER)
    sys.setswitchinterval(5e-4)  # how long another thread may keep the GIL from a line
