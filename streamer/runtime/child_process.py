"""Daemons as child processes that never outlive their parent."""

import os
import signal
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, Self

from streamer.errors import ExitCode, StreamerError
from streamer.runtime.system import (
    HANG_UP_SIGNALS,
    STOP_SIGNALS,
    WINDOWS,
    ask_self_to_stop,
    ask_to_stop,
    next_input_byte,
    private_endpoint,
    start_module,
)

_FOLLOW = "HSI_STREAMER_FOLLOWS_PARENT"
_GRACE_S = 30
_LONGEST_SOCKET_FOLDER = 60  # the path of a Unix socket has about 100 bytes at most
_GLANCE_S = 0.02


@contextmanager
def child(arguments: Sequence[str], **streams: Any) -> Iterator["subprocess.Popen[bytes]"]:
    """Run `streamer ARGUMENTS`, and stop it on leaving the block."""
    process = start_module("streamer", *arguments, env={**os.environ, _FOLLOW: "1"}, **streams)
    with process:
        try:
            yield process
        finally:
            ask_to_stop(process)
            try:
                process.wait(_GRACE_S)
            except subprocess.TimeoutExpired:
                process.kill()


def follow_parent() -> None:
    """In a child: ask this process to stop once the parent is gone, however it died."""

    def watch() -> None:
        while next_input_byte():  # from ask_to_stop, until the parent's end closes
            ask_self_to_stop()
        ask_self_to_stop()

    if os.environ.pop(_FOLLOW, None):
        threading.Thread(target=watch, name="parent-watch", daemon=True).start()


@contextmanager
def socket_folder() -> Iterator[Path]:
    """A private folder for ipc endpoints, so that runs side by side never meet."""
    usual = tempfile.gettempdir()
    fits = WINDOWS or len(os.fsencode(usual)) <= _LONGEST_SOCKET_FOLDER
    parent = usual if fits else "/tmp"
    with tempfile.TemporaryDirectory(prefix="hsi-", dir=parent) as folder:
        yield Path(folder)


@contextmanager
def caught_signals() -> Iterator[list[int]]:
    """Requests to stop go into the list, and do nothing else."""
    caught: list[int] = []
    numbers = STOP_SIGNALS + HANG_UP_SIGNALS
    before = [signal.signal(n, lambda number, _: caught.append(number)) for n in numbers]
    try:
        yield caught
    finally:
        for number, handler in zip(numbers, before, strict=True):
            signal.signal(number, handler)


class Pair(ExitStack):
    """A simulator and a processor. Start each within the `with` block, and then poll or wait."""

    def __enter__(self) -> Self:
        self.folder = self.enter_context(socket_folder())  # private, for sockets
        self.endpoint = private_endpoint(self.folder, "lines")  # may be changed before a start
        self._signals = self.enter_context(caught_signals())
        self._passed_on = 0  # how many of those the daemons have had
        self._sensor_fault: int | None = None  # the exit code of a simulator that failed
        return self

    def start_processor(self, arguments: Sequence[str], **streams: Any) -> None:
        command = ["process", f"--connect={self.endpoint}", *arguments]
        self.processor = self.enter_context(child(command, **streams))

    def start_simulator(self, arguments: Sequence[str], **streams: Any) -> None:
        command = ["simulate", "--wait", "--quiet", f"--bind={self.endpoint}", *arguments]
        self.simulator = self.enter_context(child(command, **streams))

    @property
    def interrupted(self) -> bool:
        return bool(self._signals)

    def interrupt(self) -> None:
        """As Ctrl-C does."""
        self._signals.append(signal.SIGINT)

    def poll(self) -> int | None:
        """Pass on signals and a simulator's failure. None until the processor has ended.

        Then its exit code; the simulator's if that failed; 128 + a signal that stopped us.
        StreamerError if a daemon was killed, as it had no chance to say so itself.
        """
        code = self.processor.poll()
        if code is None:
            self._supervise()
            return None
        if self._signals:
            return 128 + self._signals[0]
        obeyed = code in (ExitCode.DONE, ExitCode.MISSED, -signal.SIGTERM)
        if self._sensor_fault is not None and obeyed:
            code = self._sensor_fault
        if code < 0:
            who = "processor" if code == self.processor.returncode else "simulator"
            raise StreamerError(
                f"The {who} was ended by signal {-code}: {signal.strsignal(-code)}."
            )
        return code

    def wait(self) -> int:
        while (code := self.poll()) is None:
            time.sleep(_GLANCE_S)
        return code

    def _supervise(self) -> None:
        if self._passed_on < len(self._signals):
            self._passed_on += 1
            ask_to_stop(self.processor)
            ask_to_stop(self.simulator)
        code = self.simulator.poll()
        # 0 and 3 mean that all was sent and dealt with: the processor will end by itself.
        if code not in (None, ExitCode.DONE, ExitCode.MISSED) and self._sensor_fault is None:
            self._sensor_fault = code
            if not self._signals:
                ask_to_stop(self.processor)
