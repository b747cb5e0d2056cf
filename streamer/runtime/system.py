"""Every call that differs by operating system. They are written for Linux, and most suit macOS.

Light to import: the command line uses it before NumPy is loaded.
"""

import ctypes
import errno
import fcntl
import os
import platform
import resource
import select
import signal
import struct
import subprocess
import sys
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

if TYPE_CHECKING:
    import numpy as np

# Files. Reading and writing at a position lets threads share a descriptor without a lock.


def read_at(descriptor: int, buffers: Sequence[Any], position: int) -> int:
    """Fill contiguous buffers in turn. Returns the bytes read, which are fewer at a file's end."""
    return os.preadv(descriptor, buffers, position)


def write_at(descriptor: int, data: "np.ndarray | bytes", position: int) -> None:
    """A full disk first shows as a short write, and only the next one says why."""
    if not isinstance(data, bytes):
        data = data.ravel().view("uint8")
    remaining = memoryview(data)  # type: ignore[arg-type]
    while remaining:
        count = os.pwrite(descriptor, remaining, position)
        remaining = remaining[count:]
        position += count


def open_folder(path: Path) -> int:
    """A descriptor by which a folder, or a file, can be locked and synced."""
    return os.open(path, os.O_RDONLY)


def lock(file: int | IO[bytes], wait: bool = True) -> None:
    """Hold a file or folder alone until it is closed, or until this process dies.

    Raises OSError if another holds it and we do not wait, or if the file system has no locks.
    """
    fcntl.flock(file, fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB)


def sync(path: Path) -> None:
    """Wait until a file's bytes, or a folder's list of names, are on the disk."""
    descriptor = open_folder(path)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # some network file systems cannot sync a folder
            raise
    finally:
        os.close(descriptor)


def create_with_mode(path: Path, mode: int, content: bytes) -> None:
    """The mode is set at creation, so a secret is never open to others for even a moment."""
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as file:
        file.write(content)


# Sockets.


def poller(descriptors: Iterable[int]) -> "select.poll":
    """Its poll(milliseconds) waits until one of the descriptors can be read."""
    waiting = select.poll()
    for descriptor in descriptors:
        waiting.register(descriptor, select.POLLIN)
    return waiting


def is_listening(path: Path) -> bool:
    """Whether a process serves the Unix socket there."""
    import socket  # here, as it would cost every command 3 ms

    with socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(1)
        return probe.connect_ex(os.fspath(path)) == 0


# Processes and signals.

HANG_UP = signal.SIGHUP  # the terminal has closed
USER_SIGNALS = signal.SIGUSR1, signal.SIGUSR2
JOB_CONTROL_SIGNALS = signal.SIGTSTP, signal.SIGCONT


def handle_signals(numbers: Iterable[int], handler: Callable[..., Any] | signal.Handlers) -> None:
    for number in numbers:
        signal.signal(number, handler)


def ask_self_to_stop() -> None:
    """From any thread, and so that the main thread's handler of SIGTERM runs."""
    os.kill(os.getpid(), signal.SIGTERM)


def start_module(module: str, *arguments: str, **how: Any) -> "subprocess.Popen[bytes]":
    """Run `python -m module` with a pipe as its input, and Popen's further keywords.

    It is out of reach of the terminal's Ctrl-C, so it gets each signal once: from its parent.
    """
    command = [sys.executable, "-P", "-m", module, *arguments]
    return subprocess.Popen(command, stdin=subprocess.PIPE, process_group=0, **how)


def never_block(pipe: IO[bytes]) -> None:
    os.set_blocking(pipe.fileno(), False)


def in_foreground() -> bool:
    """Whether the terminal is ours. A background job would be stopped for drawing on it."""
    try:
        return os.tcgetpgrp(0) == os.getpgrp()
    except OSError:
        return True  # a terminal without job control


# Priorities. None needs privileges. Each is a thread's own, and passes to what that thread starts.

_SCHED_SETATTR = {"x86_64": 314, "aarch64": 274}  # glibc has had a wrapper only since 2.41
_SLICE_NS = 300_000
_BACKGROUND_NICENESS = 10


def run_promptly() -> None:
    """From Linux 6.12, a waking thread with a short time slice need not wait for the next tick."""
    call = _SCHED_SETATTR.get(platform.machine())
    if sys.platform == "linux" and call and os.sched_getscheduler(0) == os.SCHED_OTHER:
        # struct sched_attr: size, policy, flags, nice, priority, runtime, deadline, period
        request = struct.pack("IIQiIQQQ", 48, os.SCHED_OTHER, 0, os.nice(0), 0, _SLICE_NS, 0, 0)
        ctypes.CDLL(None).syscall(call, 0, request, 0)


def run_in_background() -> None:
    """Give way to the live thread, yet keep a share of a machine that others fill."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, 0, max(os.nice(0), _BACKGROUND_NICENESS))


def run_when_idle(process_id: int) -> None:
    """Let a process that was just started have only the time that nothing else wants."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.sched_setscheduler(process_id, os.SCHED_IDLE, os.sched_param(0))


# Memory, and facts about the machine.

# As in glibc's malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8


def keep_freed_memory() -> None:
    """Have glibc reuse freed blocks. Fresh pages for a line's arrays cost as much as its sums."""
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None)
    if mallopt is not None:
        mallopt(_M_TRIM_THRESHOLD, 2**29)
        mallopt(_M_MMAP_THRESHOLD, 2**25)
        mallopt(_M_ARENA_MAX, 1)  # so that what one thread frees serves the others


def machine_facts(backend: object = None) -> dict[str, str | int | float]:
    """What a timing depends on, with the GPU of a CUDA back end. It names no host and no user."""
    system = os.uname()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    facts: dict[str, str | int | float] = {
        "cpu": _cpu_model() or system.machine,
        "cores": cores or 1,
        "memory_gb": round(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 1e9, 1),
        "system": f"{system.sysname} {system.release} {system.machine}",
        "python": platform.python_version(),
    }
    device = getattr(backend, "device", None)
    if device is not None:
        facts["gpu"] = device.name
    return facts


@cache
def _cpu_model() -> str | None:
    with suppress(OSError), Path("/proc/cpuinfo").open(errors="replace") as lines:
        for line in lines:
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return None


def memory_use() -> dict[str, float]:
    """This process's peak resident memory in MB and, where the system tells, its present one."""
    with suppress(OSError, KeyError):
        # ru_maxrss would include the peak of the process that started this one.
        lines = Path("/proc/self/status").read_text().splitlines()
        status = dict(line.split(":", 1) for line in lines)
        kibibytes = {"peak": status["VmHWM"], "resident": status["VmRSS"]}
        return {name: round(int(text.split()[0]) * 1024e-6, 1) for name, text in kibibytes.items()}
    unit = 1 if sys.platform == "darwin" else 1024
    return {"peak": round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6, 1)}


def clock_identity() -> str:
    """Text that is equal in two processes whose time.monotonic() is the same clock."""
    try:
        identity = Path("/proc/sys/kernel/random/boot_id").read_text()
    except OSError:
        return platform.node()
    with suppress(OSError):  # a container may shift the clock of the kernel it shares
        identity += Path("/proc/self/timens_offsets").read_text()
    return " ".join(identity.split())
