"""A daemon's output, written by a thread of its own so that a stalled reader holds up no line."""

import logging
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout, suppress
from queue import SimpleQueue
from typing import Any, TextIO, cast

from streamer.runtime.rotating_log import json_text

log = logging.getLogger(__name__)
MAX_WAITING = 2**22  # characters: hours of progress lines


class _Spool:
    """One queue serves both streams, so that they keep their order on a terminal."""

    def __init__(self, room: int) -> None:
        self._queue: SimpleQueue[tuple[TextIO, str] | None] = SimpleQueue()
        self._lock = threading.RLock()  # a signal's handler may log
        self._room, self._dropped = room, 0
        self._writer = threading.Thread(target=self._write_all, name="spool", daemon=True)
        self._writer.start()

    def put(self, stream: TextIO, text: str) -> None:
        with self._lock:
            if self._room <= 0:
                self._dropped += text.count("\n")
                return
            self._room -= len(text)
        self._queue.put((stream, text))

    def close(self) -> None:
        self._queue.put(None)
        self._writer.join()
        self._tell_of_dropped()

    def _write_all(self) -> None:
        for stream, text in iter(self._queue.get, None):
            with suppress(AttributeError, ValueError):  # a stream that is None, or closed
                write_or_give_up(stream, text)
            with self._lock:
                self._room += len(text)
            if self._queue.empty():
                self._tell_of_dropped()

    def _tell_of_dropped(self) -> None:
        with self._lock:
            dropped, self._dropped = self._dropped, 0
        if dropped:
            log.warning("%d lines of output were dropped while nobody read them.", dropped)


class _Spooled:
    """Stands for a text stream."""

    def __init__(self, stream: TextIO, put: Callable[[TextIO, str], None]) -> None:
        self._stream, self._put = stream, put

    def write(self, text: str) -> int:
        self._put(self._stream, text)
        return len(text)

    def flush(self) -> None:
        """The writer flushes."""

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def write_or_give_up(stream: TextIO, text: str) -> bool:
    """False when the reader has gone, as `head` does. Further text is then dropped."""
    try:
        stream.write(text)
        stream.flush()
    except OSError:  # a closed pipe, a terminal that hung up, a full disk
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
        return False
    return True


@contextmanager
def spooled_output(room: int = MAX_WAITING) -> Iterator[None]:
    """Within it, printing and logging never wait. Leaving waits until all is written."""
    spool, errors = _Spool(room), sys.stderr
    with ExitStack() as stack:
        stack.callback(spool.close)
        stack.enter_context(redirect_stdout(cast(TextIO, _Spooled(sys.stdout, spool.put))))
        stack.enter_context(redirect_stderr(cast(TextIO, _Spooled(errors, spool.put))))
        for handler in logging.root.handlers:
            if isinstance(handler, logging.StreamHandler) and handler.stream is errors:
                handler.setStream(sys.stderr)
                stack.callback(handler.setStream, errors)
        yield


def print_line(text: str) -> bool:
    """False when the reader has gone."""
    return write_or_give_up(sys.stdout, f"{text}\n")  # in one call, so that threads do not mix


def print_json(event: str, /, **fields: Any) -> bool:
    return print_line(json_text({"event": event, "time": round(time.time(), 3), **fields}))
