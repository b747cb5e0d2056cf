"""A thread that lasts as long as a with block."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager


@contextmanager
def running_beside(name: str, work: Callable[[threading.Event], None]) -> Iterator[None]:
    """`work` is given an event that is set when the block ends, and is then waited for."""
    over = threading.Event()
    thread = threading.Thread(target=work, args=[over], name=name, daemon=True)
    thread.start()
    try:
        yield
    finally:
        over.set()
        thread.join()
