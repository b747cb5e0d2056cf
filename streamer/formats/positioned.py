"""Writing at a position in a file, so that threads can share its descriptor."""

import os

import numpy as np


def write_at(descriptor: int, array: np.ndarray, position: int) -> None:
    """A full disk first shows as a short write, and only the next one says why."""
    data = np.ascontiguousarray(array).reshape(-1).view(np.uint8).data
    done = 0
    while done < len(data):
        done += os.pwrite(descriptor, data[done:], position + done)
