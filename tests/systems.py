"""Marks for tests that need what only some operating systems have."""

import sys

import pytest

WINDOWS = sys.platform == "win32"
KILLED = 9 if WINDOWS else -9  # the exit code after os.kill(pid, 9)


def needs_posix(what):
    return pytest.mark.skipif(WINDOWS, reason=f"needs {what}, which Windows lacks")


def needs_linux(what):
    return pytest.mark.skipif(sys.platform != "linux", reason=f"needs Linux's {what}")
