"""Every call that differs by operating system. A tuning that a system lacks is left out.

Light to import: the command line uses it before NumPy is loaded.
"""

import ctypes
import errno
import io
import os
import platform
import select
import signal
import struct
import subprocess
import sys
import threading
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

if TYPE_CHECKING:
    import numpy as np

if sys.platform == "win32":
    from streamer.runtime import windows
else:
    import fcntl
    import resource

WINDOWS = sys.platform == "win32"

# Files. Reading and writing at a position lets threads share a descriptor without a lock.

_seeking: defaultdict[int, threading.Lock] = defaultdict(threading.Lock)  # by descriptor
# Windows renames nothing that is open, and virus scanners open each new file for a moment.
_RENAME_TRIES = 40
_RENAME_PAUSE_S = 0.05
_LOCK_PAUSE_S = 1e-4


def read_at(descriptor: int, buffers: Sequence[Any], position: int) -> int:
    """Fill contiguous buffers in turn. Returns the bytes read, which are fewer at a file's end."""
    if hasattr(os, "preadv"):
        return os.preadv(descriptor, buffers, position)
    with _moved_to(descriptor, position) as file:
        return sum(file.readinto(buffer) or 0 for buffer in buffers)


def write_at(descriptor: int, data: "np.ndarray | bytes", position: int) -> None:
    """A full disk first shows as a short write, and only the next one says why."""
    if not isinstance(data, bytes):
        data = data.ravel().view("uint8")
    remaining = memoryview(data)  # type: ignore[arg-type]
    while remaining:
        if hasattr(os, "pwrite"):
            count = os.pwrite(descriptor, remaining, position)
        else:
            with _moved_to(descriptor, position) as file:
                count = file.write(remaining)
        remaining = remaining[count:]
        position += count


@contextmanager
def _moved_to(descriptor: int, position: int) -> Iterator[io.FileIO]:
    """FileIO also ends Windows' text mode, in which os.open leaves a descriptor."""
    with _seeking[descriptor], io.FileIO(descriptor, "r+", closefd=False) as file:
        before = file.tell()
        file.seek(position)
        try:
            yield file
        finally:
            file.seek(before)


def open_removable(path: str, flags: int) -> int:
    """An opener for open(), of a file that may be removed while it is open."""
    if sys.platform == "win32":
        return windows.open_removable(path, flags)
    return os.open(path, flags, 0o666)


def open_at_once(path: str, flags: int) -> int:
    """An opener for open() that does not wait for ever at a pipe that nobody writes to."""
    if sys.platform == "win32":
        return os.open(path, flags)
    descriptor = os.open(path, flags | os.O_NONBLOCK)
    os.set_blocking(descriptor, True)
    return descriptor


def rename(source: Path, target: Path, replace: bool = False) -> None:
    move = source.replace if replace else source.rename
    for _ in range(_RENAME_TRIES if WINDOWS else 0):
        with suppress(PermissionError):
            move(target)
            return
        time.sleep(_RENAME_PAUSE_S)
    move(target)


def is_held_open(path: Path) -> bool:
    """Whether a program keeps the file from being renamed, as on Windows any reader does."""
    if WINDOWS and path.exists():
        try:
            path.rename(path)
        except PermissionError:
            return True
    return False


def hold_folder(path: Path) -> int | None:
    """A descriptor that shows a folder to be in use until it is closed, or this process dies.

    None if seize_folder came first.
    """
    try:
        if sys.platform == "win32":
            return windows.open_folder(path, alone=False)
        descriptor = os.open(path, os.O_RDONLY)
    except OSError as error:
        if isinstance(error, FileNotFoundError):
            return None
        if sys.platform == "win32" and error.winerror == windows.SHARING_VIOLATION:
            return None
        raise
    with suppress(OSError):  # where there are no locks, nobody can seize it either
        lock(descriptor)
    if path.exists():
        return descriptor
    os.close(descriptor)
    return None


def seize_folder(path: Path, target: Path) -> None:
    """Rename a folder that nobody holds, or raise OSError."""
    if sys.platform == "win32":
        descriptor = windows.open_folder(path, alone=True)
    else:
        descriptor = os.open(path, os.O_RDONLY)
    try:
        if not WINDOWS:
            lock(descriptor, wait=False)
        path.rename(target)
    finally:
        os.close(descriptor)


def lock(descriptor: int, wait: bool = True) -> None:
    """Hold a file alone until it is closed, or until this process dies.

    Raises OSError if another holds it and we do not wait, or if the file system has no locks.
    """
    if sys.platform == "win32":
        windows.lock(descriptor, wait)
    else:
        fcntl.flock(descriptor, fcntl.LOCK_EX if wait else fcntl.LOCK_EX | fcntl.LOCK_NB)


@contextmanager
def locking_folder(path: Path, patience_s: float) -> Iterator[bool]:
    """Hold a folder alone, where the system can. Gives False if another has held it so long."""
    if sys.platform == "win32":
        yield True
        return
    descriptor = os.open(path, os.O_RDONLY)
    deadline = time.perf_counter() + patience_s
    try:
        while (is_taken := _is_taken(descriptor)) and time.perf_counter() < deadline:
            time.sleep(_LOCK_PAUSE_S)
        yield not is_taken
    finally:
        os.close(descriptor)


def _is_taken(descriptor: int) -> bool:
    """Takes the lock if nobody has it."""
    try:
        lock(descriptor, wait=False)
    except OSError as error:
        return isinstance(error, BlockingIOError)  # or else the file system has no locks
    return False


def sync(path: Path) -> None:
    """Wait until a file's bytes, or a folder's list of names, are on the disk."""
    if WINDOWS and path.is_dir():
        return  # it syncs only what is open for writing, which a folder cannot be
    descriptor = os.open(path, os.O_WRONLY if WINDOWS else os.O_RDONLY)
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


def poller(readers: Sequence[int], writers: Sequence[int] = ()) -> Any:
    """Its poll(milliseconds) waits for sockets, and gives (descriptor, not 0) of each ready one."""
    if not hasattr(select, "poll"):
        return _Selecting(readers, writers)
    waiting = select.poll()
    for descriptor in readers:
        waiting.register(descriptor, select.POLLIN | select.POLLOUT * (descriptor in writers))
    return waiting


class _Selecting:
    def __init__(self, readers: Sequence[int], writers: Sequence[int]) -> None:
        self._readers = readers
        self._writers = writers

    def poll(self, milliseconds: float) -> list[tuple[int, int]]:
        readable, writable, _ = select.select(self._readers, self._writers, [], milliseconds / 1000)
        return [(descriptor, 1) for descriptor in readable + writable]


def private_endpoint(folder: Path, name: str) -> str:
    """A Unix socket in the folder. Windows has none for ZeroMQ, and gets a free loopback port."""
    if not WINDOWS:
        return f"ipc://{folder}/{name}"
    import socket

    with socket.create_server(("127.0.0.1", 0)) as probe:
        return f"tcp://127.0.0.1:{probe.getsockname()[1]}"


def is_listening(path: Path) -> bool:
    """Whether a process serves the Unix socket there."""
    import socket  # here, as it would cost every command 3 ms

    with socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(1)
        return probe.connect_ex(os.fspath(path)) == 0


# Processes and signals.


def _signals(*names: str) -> tuple[int, ...]:
    return tuple(getattr(signal, name) for name in names if hasattr(signal, name))


STOP_SIGNALS = _signals("SIGINT", "SIGTERM", "SIGBREAK")  # the last is Windows' Ctrl-Break
HANG_UP_SIGNALS = _signals("SIGHUP")  # the terminal has closed
USER_SIGNALS = _signals("SIGUSR1", "SIGUSR2")
JOB_CONTROL_SIGNALS = _signals("SIGTSTP", "SIGCONT")
INTERRUPTING_SIGNALS = _signals("SIGURG")  # which nothing else uses, and is ignored by default
_TURN_S = 0.25  # how long Ctrl-C may go unnoticed


def handle_signals(numbers: Iterable[int], handler: Callable[..., Any] | signal.Handlers) -> None:
    for number in numbers:
        signal.signal(number, handler)


def wait_for(
    changed: threading.Condition, reached: Callable[[], bool], timeout_s: float | None
) -> bool:
    """Condition.wait_for. On Windows that is deaf to Ctrl-C, so there it waits in short turns."""
    while WINDOWS and (timeout_s is None or timeout_s > _TURN_S):
        if changed.wait_for(reached, _TURN_S):
            return True
        if timeout_s is not None:
            timeout_s -= _TURN_S
    return changed.wait_for(reached, timeout_s)


def ask_self_to_stop() -> None:
    """From any thread, and so that the main thread's handler of SIGTERM runs."""
    if WINDOWS:
        signal.raise_signal(signal.SIGTERM)  # os.kill would run no handler
    else:
        os.kill(os.getpid(), signal.SIGTERM)


def ask_to_stop(process: "subprocess.Popen[bytes]") -> None:
    """Windows can only kill another process, so there the request is a byte on its input."""
    if not WINDOWS:
        process.terminate()
    elif process.stdin is not None:
        with suppress(OSError, ValueError):  # it has ended
            os.write(process.stdin.fileno(), b".")


def next_input_byte() -> bytes:
    """Waits for it. Empty once standard input has ended."""
    with suppress(OSError):
        if sys.platform == "win32":
            windows.wait_for_pipe(0)
        return os.read(0, 1)
    return b""


def interrupt_main_thread() -> None:
    """Have it run the handler of INTERRUPTING_SIGNALS, even in a system call. Not on Windows."""
    if sys.platform != "win32":
        signal.pthread_kill(threading.main_thread().ident or 0, *INTERRUPTING_SIGNALS)


def tell_systemd(state: str) -> None:
    """As sd_notify does. Nothing happens unless systemd has started us and listens."""
    if sys.platform == "linux" and (address := os.environ.get("NOTIFY_SOCKET")):
        import socket

        if address.startswith("@"):  # in the abstract namespace
            address = "\0" + address[1:]
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
            manager.sendto(state.encode(), socket.MSG_DONTWAIT, address)


def start_module(module: str, *arguments: str, **how: Any) -> "subprocess.Popen[bytes]":
    """Run `python -m module` with a pipe as its input, and Popen's further keywords.

    It is out of reach of the terminal's Ctrl-C, so it gets each signal once: from its parent.
    """
    command = [sys.executable, "-P", "-m", module, *arguments]
    if sys.platform == "win32":
        how["creationflags"] = subprocess.CREATE_NEW_PROCESS_GROUP
    else:
        how["process_group"] = 0
    return subprocess.Popen(command, stdin=subprocess.PIPE, **how)


def read_waiting(pipe: IO[bytes], most: int) -> bytes:
    """What an unbuffered pipe holds now, which may be nothing."""
    if sys.platform == "win32":
        most = min(most, windows.bytes_in_pipe(pipe.fileno()))
    else:
        os.set_blocking(pipe.fileno(), False)
    return pipe.read(most) or b""


def in_foreground() -> bool:
    """Whether the terminal is ours. A background job would be stopped for drawing on it."""
    try:
        return sys.platform == "win32" or os.tcgetpgrp(0) == os.getpgrp()
    except OSError:
        return True  # a terminal without job control


# Priorities. None needs privileges. Each is a thread's own, and passes to what that thread starts.

_SCHED_SETATTR = {"x86_64": 314, "aarch64": 274}  # glibc has had a wrapper only since 2.41
_SLICE_NS = 300_000
_BACKGROUND_NICENESS = 10


def run_promptly() -> None:
    """From Linux 6.12, a waking thread with a short time slice need not wait for the next tick."""
    if sys.platform == "win32":
        windows.shorten_tick()
        return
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
    elif sys.platform == "win32":
        windows.lower_thread_priority()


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
    if sys.platform != "linux":
        return
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None)
    if mallopt is not None:
        mallopt(_M_TRIM_THRESHOLD, 2**29)
        mallopt(_M_MMAP_THRESHOLD, 2**25)
        mallopt(_M_ARENA_MAX, 1)  # so that what one thread frees serves the others


def machine_facts(backend: object = None) -> dict[str, str | int | float]:
    """What a timing depends on, with the GPU of a CUDA back end. It names no host and no user."""
    system = platform.uname()
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    facts: dict[str, str | int | float] = {
        "cpu": _cpu_model() or system.machine,
        "cores": cores or 1,
        "memory_gb": round(_memory_bytes() / 1e9, 1),
        "system": f"{system.system} {system.release} {system.machine}",
        "python": platform.python_version(),
    }
    device = getattr(backend, "device", None)
    if device is not None:
        facts["gpu"] = device.name
    return facts


def _memory_bytes() -> int:
    if sys.platform == "win32":
        return windows.memory_bytes()
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


@cache
def _cpu_model() -> str | None:
    if sys.platform == "win32":
        return windows.cpu_model()
    with suppress(OSError), Path("/proc/cpuinfo").open(errors="replace") as lines:
        for line in lines:
            if line.startswith("model name"):
                return line.partition(":")[2].strip()
    return None


def memory_use() -> dict[str, float]:
    """This process's peak resident memory in MB and, where the system tells, its present one."""
    if sys.platform == "win32":
        return {name: round(size / 1e6, 1) for name, size in windows.resident_bytes().items()}
    with suppress(OSError, KeyError):
        # ru_maxrss would include the peak of the process that started this one.
        lines = Path("/proc/self/status").read_text().splitlines()
        status = dict(line.split(":", 1) for line in lines)
        kibibytes = {"peak": status["VmHWM"], "resident": status["VmRSS"]}
        return {name: round(int(text.split()[0]) * 1024e-6, 1) for name, text in kibibytes.items()}
    unit = 1 if sys.platform == "darwin" else 1024
    return {"peak": round(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6, 1)}


def use_fine_clock() -> None:
    """Before Python 3.13, time.monotonic() on Windows moves in steps of 15.6 ms: several lines.

    This gives it the counter that 3.13 uses. It changes the whole process, so only the command
    line calls it, and before the modules that read the clock are imported.
    """
    if WINDOWS and sys.version_info < (3, 13):
        time.monotonic = time.perf_counter


def clock_identity() -> str:
    """Text that is equal in two processes whose time.monotonic() is the same clock."""
    if WINDOWS:  # where Wine would show Linux's identity, for another clock
        is_fine = time.monotonic is time.perf_counter or sys.version_info >= (3, 13)
        return f"{platform.node()} {'counter' if is_fine else 'ticks'}"
    try:
        identity = Path("/proc/sys/kernel/random/boot_id").read_text()
    except OSError:
        return platform.node()
    with suppress(OSError):  # a container may shift the clock of the kernel it shares
        identity += Path("/proc/self/timens_offsets").read_text()
    return " ".join(identity.split())
