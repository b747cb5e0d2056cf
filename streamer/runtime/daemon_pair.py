"""A simulator and a processor, run together as two processes."""

import signal
import subprocess
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from streamer.errors import ExitCode, StreamerError
from streamer.runtime.child_process import caught_signals, child, release, socket_folder

_GLANCE_S = 0.02


class Pair:
    """Two daemons on standby. Start each, then poll or wait."""

    def __init__(
        self,
        simulator: "subprocess.Popen[bytes]",
        processor: "subprocess.Popen[bytes]",
        folder: Path,
        signals: list[int],
    ) -> None:
        self.simulator, self.processor = simulator, processor
        self.folder = folder  # private, for sockets
        self.endpoint = f"ipc://{folder}/lines"  # may be changed before either starts
        self._signals, self._passed_on = signals, 0
        self._sensor_fault: int | None = None

    def start_processor(self, arguments: Sequence[str] = ()) -> None:
        release(self.processor, [f"--connect={self.endpoint}", *arguments])

    def start_simulator(self, arguments: Sequence[str] = ()) -> None:
        release(self.simulator, [f"--bind={self.endpoint}", *arguments])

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
        if (code := self.processor.poll()) is None:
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


@contextmanager
def standing_by(
    simulator_options: Sequence[str] = (),
    processor_options: Sequence[str] = (),
    simulator_streams: Mapping[str, Any] | None = None,
    processor_streams: Mapping[str, Any] | None = None,
) -> Iterator[Pair]:
    """Both daemons, which load their modules while the caller does its own preparing."""
    sensor = ["simulate", "--wait", "--quiet", *simulator_options]
    process = ["process", *processor_options]
    with (
        socket_folder() as folder,
        caught_signals() as signals,
        child(process, standby=True, **processor_streams or {}) as processor,
        child(sensor, standby=True, **simulator_streams or {}) as simulator,
    ):
        yield Pair(simulator, processor, folder, signals)
