"""Noticing that the processor is stuck: in a user's stage, or anywhere, which systemd then sees."""

import os
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from gpu_stages.stages import hanging
from streamer.errors import ExitCode
from streamer.processor.observer import Observer, Observers
from streamer.runtime.system import (
    INTERRUPTING_SIGNALS,
    handle_signals,
    interrupt_main_thread,
    tell_systemd,
)
from streamer.runtime.threads import running_beside

FEED_EVERY_S = 1.0
_LOOKS = 10  # in one timeout. They are counted, as a clock would count a standstill too
_SLOW_CALLS = 12  # times the timeout, for a call that may load a model, or has many lines


class SystemdFeeder(Observer):
    """Its ticks come from the live thread, and so end when that is stuck."""

    def __init__(self) -> None:
        tell_systemd("READY=1")
        self._next_s = 0.0

    def tick(self) -> bool:
        if time.monotonic() >= self._next_s:
            self._next_s = time.monotonic() + FEED_EVERY_S
            tell_systemd("WATCHDOG=1")
        return False


class StageWatch:
    """Breaks off a live call of a user's stage that does not return, which drops the stage.

    Only a signal ends a wait in a system call, and only the main thread takes signals.
    """

    def __init__(self, timeout_s: float, observers: Observers) -> None:
        self.stopping = False  # the processor has been asked to
        self._timeout_s = timeout_s
        self._observers = observers
        self._overdue: hanging.Call | None = None

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Enter on the live thread."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        handle_signals(INTERRUPTING_SIGNALS, self._break_off)
        try:
            with running_beside("stages", self._watch):
                yield
        finally:
            handle_signals(INTERRUPTING_SIGNALS, signal.SIG_DFL)
            hanging.hung.clear()

    def _watch(self, over: threading.Event) -> None:
        looks: dict[hanging.Call, int] = {}
        while not over.wait(self._timeout_s / _LOOKS):
            running = hanging.running.copy()
            looks = {call: looks.get(call, 0) + 1 for call in running.values()}
            for thread, call in running.items():
                is_live = thread == threading.main_thread().ident
                allowed = _LOOKS * (1 if is_live and call.is_routine else _SLOW_CALLS)
                if looks[call] > allowed:
                    self._act_on(call, is_live, looks[call] - allowed)

    def _act_on(self, call: hanging.Call, is_live: bool, looks_over: int) -> None:
        if is_live and looks_over <= _LOOKS:
            self._overdue = call
            interrupt_main_thread()
        elif is_live or self.stopping:
            self._observers.fail(f"The stage {call.stage} hangs, and cannot be broken off.")
            time.sleep(0.5)  # for the log's thread
            os._exit(ExitCode.FAILED)  # the sensor keeps what is not written
        elif looks_over == 1:
            self._observers.notify("overload", f"The stage {call.stage} holds up a final pass.")

    def _break_off(self, *_: object) -> None:
        call = hanging.running.get(threading.get_ident())
        if call is not None and call is self._overdue:
            hanging.hung[call.stage] = cause = "it hung for longer than --stage-timeout"
            raise hanging.Hung(cause)
