"""A simulator and a processor, run together as two processes."""

import signal
import time
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any, Self

from streamer.errors import ExitCode, StreamerError
from streamer.runtime.child_process import caught_signals, child, socket_folder

_GLANCE_S = 0.02


class Pair(ExitStack):
    """Within its `with` block, start each daemon and then poll or wait. Leaving stops both."""

    def __enter__(self) -> Self:
        self.folder = self.enter_context(socket_folder())  # private, for sockets
        self.endpoint = f"ipc://{self.folder}/lines"  # may be changed before either starts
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
            self.processor.terminate()
            self.simulator.terminate()
        code = self.simulator.poll()
        # 0 and 3 mean that all was sent and dealt with: the processor will end by itself.
        if code not in (None, ExitCode.DONE, ExitCode.MISSED) and self._sensor_fault is None:
            self._sensor_fault = code
            if not self._signals:
                self.processor.terminate()
