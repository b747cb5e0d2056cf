"""Daemons as child processes that never outlive their parent."""

import os
import signal
import subprocess
import tempfile
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from streamer.runtime.system import HANG_UP, ask_self_to_stop, start_module

_FOLLOW = "HSI_STREAMER_FOLLOWS_PARENT"
_GRACE_S = 30
_LONGEST_SOCKET_FOLDER = 60  # the path of a Unix socket has about 100 bytes at most


@contextmanager
def child(arguments: Sequence[str], **streams: Any) -> Iterator["subprocess.Popen[bytes]"]:
    """Run `streamer ARGUMENTS`, and stop it on leaving the block."""
    process = start_module("streamer", *arguments, env={**os.environ, _FOLLOW: "1"}, **streams)
    with process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(_GRACE_S)
            except subprocess.TimeoutExpired:
                process.kill()


def follow_parent() -> None:
    """In a child: ask this process to stop once the parent is gone, however it died."""

    def watch() -> None:
        with suppress(OSError):
            os.read(0, 1)  # the parent never writes, so this returns when its end closes
        ask_self_to_stop()

    if os.environ.pop(_FOLLOW, None):
        threading.Thread(target=watch, name="parent-watch", daemon=True).start()


@contextmanager
def socket_folder() -> Iterator[Path]:
    """A private folder for ipc endpoints, so that runs side by side never meet."""
    usual = tempfile.gettempdir()
    parent = usual if len(os.fsencode(usual)) <= _LONGEST_SOCKET_FOLDER else "/tmp"
    with tempfile.TemporaryDirectory(prefix="hsi-", dir=parent) as folder:
        yield Path(folder)


@contextmanager
def caught_signals() -> Iterator[list[int]]:
    """Requests to stop go into the list, and do nothing else."""
    caught: list[int] = []
    numbers = signal.SIGINT, signal.SIGTERM, HANG_UP
    before = [signal.signal(n, lambda number, _: caught.append(number)) for n in numbers]
    try:
        yield caught
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler)
