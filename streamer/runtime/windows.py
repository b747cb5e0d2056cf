"""Windows' own calls, for system.py alone."""
# ruff: noqa: E402

import sys

assert sys.platform == "win32"  # which also tells mypy to check the rest only there

import _winapi
import ctypes
import msvcrt
import os
import time
import winreg
from contextlib import suppress
from ctypes import c_size_t, c_uint32, c_uint64, c_void_p
from pathlib import Path

SHARING_VIOLATION = 32
_GLANCE_S = 0.02
# As in Windows' headers.
_SHARE_ALL = 7
_SHARE_DELETE = 4
_CREATE_NEW = 1
_CREATE_ALWAYS = 2
_BACKUP_SEMANTICS = 0x02000000  # without it, a folder cannot be opened
_BELOW_NORMAL = -1
_THIS_PROCESS = c_void_p(-1)
_THIS_THREAD = c_void_p(-2)
# Nobody else can read a locked byte, so it lies past the end of any file that we lock.
_LOCKED_BYTE = 2**40

_kernel = ctypes.WinDLL("kernel32")


def open_removable(path: str, flags: int) -> int:
    access = _winapi.GENERIC_READ
    if flags & (os.O_WRONLY | os.O_RDWR):
        access |= _winapi.GENERIC_WRITE
    creation = _winapi.OPEN_EXISTING
    if flags & os.O_CREAT:
        creation = _CREATE_NEW if flags & os.O_EXCL else _CREATE_ALWAYS
    return _open(path, access, _SHARE_ALL, creation, 0)


def open_folder(path: Path, alone: bool) -> int:
    """An open that is alone fails beside any other, and makes later ones fail."""
    sharing = _SHARE_DELETE if alone else _SHARE_ALL
    return _open(str(path), _winapi.GENERIC_READ, sharing, _winapi.OPEN_EXISTING, _BACKUP_SEMANTICS)


def _open(path: str, access: int, sharing: int, creation: int, flags: int) -> int:
    # Not _winapi.CreateFile, which misreads names outside ASCII before Python 3.13.
    create = ctypes.WinDLL("kernel32", use_last_error=True).CreateFileW
    create.restype = ctypes.c_ssize_t
    handle = create(path, c_uint32(access), sharing, None, creation, flags, None)
    if handle == -1:
        raise ctypes.WinError(ctypes.get_last_error())
    return msvcrt.open_osfhandle(handle, os.O_NOINHERIT)


def lock(descriptor: int, wait: bool) -> None:
    position = os.lseek(descriptor, 0, os.SEEK_CUR)
    os.lseek(descriptor, _LOCKED_BYTE, os.SEEK_SET)
    try:
        msvcrt.locking(descriptor, msvcrt.LK_LOCK if wait else msvcrt.LK_NBLCK, 1)
    finally:
        os.lseek(descriptor, position, os.SEEK_SET)


def bytes_in_pipe(descriptor: int) -> int:
    """Raises OSError once the pipe is empty and its writer has gone."""
    return _winapi.PeekNamedPipe(msvcrt.get_osfhandle(descriptor), 0)[0]


def wait_for_pipe(descriptor: int) -> None:
    """A blocked read of standard input would hold up each library that another thread loads."""
    with suppress(OSError):
        while not bytes_in_pipe(descriptor):
            time.sleep(_GLANCE_S)


def shorten_tick() -> None:
    """Waits otherwise end on a tick of 15.6 ms."""
    ctypes.WinDLL("winmm").timeBeginPeriod(1)


def lower_thread_priority() -> None:
    _kernel.SetThreadPriority(_THIS_THREAD, _BELOW_NORMAL)


def cpu_model() -> str | None:
    place = r"HARDWARE\DESCRIPTION\System\CentralProcessor\0"
    with suppress(OSError), winreg.OpenKey(winreg.HKEY_LOCAL_MACHINE, place) as key:
        return winreg.QueryValueEx(key, "ProcessorNameString")[0].strip()
    return None


def memory_bytes() -> int:
    status = (c_uint64 * 8)(64)  # MEMORYSTATUSEX: its size, the machine's memory, ...
    _kernel.GlobalMemoryStatusEx(status)
    return status[1]


def resident_bytes() -> dict[str, int]:
    counters = (c_size_t * 9)()  # PROCESS_MEMORY_COUNTERS: its size, the peak, the present, ...
    _kernel.K32GetProcessMemoryInfo(_THIS_PROCESS, counters, ctypes.sizeof(counters))
    return {"peak": counters[1], "resident": counters[2]}
