"""The dashboard in the terminal. See docs/deadlines.md."""

import os
import sys

from streamer.runtime.system import in_foreground

REDRAW_EVERY_S = 0.5


def on_a_terminal() -> bool:
    """Whether a person is there to see a full screen, and to press its keys."""
    streams = sys.stdin, sys.stdout, sys.stderr  # Textual draws on the last
    if os.environ.get("TERM") == "dumb" or not all(each and each.isatty() for each in streams):
        return False
    return in_foreground()
