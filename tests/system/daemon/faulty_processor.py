"""The streamer command with a fault built in: `python faulty_processor.py FAULT ARGUMENTS`."""

import os
import sys
import threading
import time
from unittest.mock import patch

from gpu_stages.cpu.backend import CpuBackend
from gpu_stages.cpu.line_engine import CpuLineEngine
from streamer.cli import daemons, main
from streamer.formats.folders import Staging
from streamer.processor.archive.scene_writer import SceneWriter
from streamer.processor.archive.store import SpillingStore
from streamer.products.assemble import Product
from streamer.reports.picture_process import PictureProcess
from streamer.telemetry.console import PlainLines


def die():
    os.kill(os.getpid(), 9)


def fail():
    raise RuntimeError("a planted fault")


def hang():
    print("hanging", flush=True)
    threading.Event().wait()


def await_input():
    """Until the test closes our standard input."""
    print("held up", flush=True)
    sys.stdin.read()


# What is done, before which method, and from which of its calls on.
FAULTS = {
    "die-in-mid-scene": (die, CpuLineEngine, "submit", 20),
    "die-while-writing": (die, Staging, "publish", 1),
    "die-before-the-report": (die, Product, "describe", 1),
    "die-before-the-pictures": (die, PictureProcess, "draw", 1),
    "die-before-the-second-report": (die, Product, "describe", 2),
    "final-pass-fails": (fail, CpuBackend, "unmix", 1),
    "live-stage-fails": (fail, CpuLineEngine, "submit", 20),
    "spilling-fails": (fail, SpillingStore, "spill", 5),
    "observer-fails": (fail, PlainLines, "started", 1),
    "writing-hangs": (hang, Staging, "publish", 1),
    "writing-waits": (await_input, SceneWriter, "deliver", 1),
    "spilling-waits": (await_input, SpillingStore, "spill", 1),
    "slow-lines": (lambda: time.sleep(0.05), CpuLineEngine, "submit", 1),
}


def plant(action, owner, name, first_call):
    method, calls = getattr(owner, name), iter(range(1, sys.maxsize))

    def faulty(*arguments, **keywords):
        if next(calls) >= first_call:
            action()
        return method(*arguments, **keywords)

    setattr(owner, name, faulty)


if __name__ == "__main__":
    fault = FAULTS[sys.argv.pop(1)]
    with patch.object(daemons, "keep_pauses_short", lambda: plant(*fault)):  # after the warm-up
        main()
