"""The kernels' own source, built for the host with shim.h."""

import ctypes
import hashlib
import os
import re
import subprocess
import threading
from functools import cache
from pathlib import Path

import numpy as np

from gpu_stages.cuda.kernel_source import source_names, source_of
from streamer.runtime import system

SHIM = Path(__file__).with_name("shim.h")
# The shim's jumps between stacks are just what these two hardenings forbid.
FLAGS = ["-std=c++17", "-U_FORTIFY_SOURCE", "-fcf-protection=none", "-Wall", "-Werror"]
LIBRARY = ["-O2", "-shared", "-fPIC", "-fno-semantic-interposition"]
SANITIZED = ["-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]


class KernelFault(AssertionError):
    pass


def all_source():
    return "".join(map(source_of, source_names()))


@cache
def kernel_names(source):
    expand = ["g++", "-E", "-x", "c++", "-"]
    text = subprocess.run(expand, input=source, capture_output=True, text=True, check=True).stdout
    return re.findall(r"__global__\s+void\s+(\w+)", text)


def built(source, flags, folder):
    """The path of the binary. Processes that want the same one build it once."""
    table = ", ".join(f"KERNEL({name})" for name in kernel_names(source))
    text = f"{SHIM.read_text()}{source}const shim::Kernel shim::kernels[] = {{{table}}};"
    command = ["g++", *FLAGS, *flags, "-x", "c++", "-"]
    path = Path(folder) / hashlib.sha256(f"{command}{text}".encode()).hexdigest()[:16]
    with path.with_suffix(".lock").open("w") as lock:
        system.lock(lock.fileno())
        if not path.exists():
            part = path.with_suffix(".part")
            done = subprocess.run(
                [*command, "-o", part], input=text, text=True, capture_output=True
            )
            assert done.returncode == 0, done.stderr
            part.rename(path)
    return path


class HostKernels:
    """Runs kernels in this process."""

    _one_at_a_time = threading.Lock()

    def __init__(self, folder, source=None):
        self.source = source or all_source()
        self.names = kernel_names(self.source)
        self._library = ctypes.CDLL(built(self.source, LIBRARY, folder))
        self._library.shim_signature.restype = self._library.shim_launch.restype = ctypes.c_char_p

    def signature(self, name):
        """For each parameter "r", "w" or "v", and its dtype, as the compiler sees them."""
        letters = self._library.shim_signature(self.names.index(name)).decode()
        count = len(letters) // 3
        return [(letters[i], np.dtype(letters[count + i :: count])) for i in range(count)]

    def run(self, name, blocks, threads, backwards, arguments):
        """Arguments are arrays, of no dimensions for scalars, or None."""
        addresses = [None if array is None else array.ctypes.data for array in arguments]
        given = (ctypes.c_void_p * len(addresses))(*addresses)
        number = self.names.index(name)
        with self._one_at_a_time:
            fault = self._library.shim_launch(number, blocks, threads, backwards, given)
        if fault:
            raise KernelFault(f"{name}: {fault.decode()}")


class SanitizedKernels(HostKernels):
    """Runs them in a child, under AddressSanitizer and UndefinedBehaviorSanitizer."""

    def __init__(self, folder, source=None):
        super().__init__(folder, source)
        self._program, self._child = built(self.source, SANITIZED, folder), None

    def run(self, name, blocks, threads, backwards, arguments):
        child = self._child = self._child or self._start()
        sizes = [-1 if array is None else array.nbytes for array in arguments]
        head = [self.names.index(name), blocks, threads, backwards, len(sizes), *sizes]
        arrays = [array for array in arguments if array is not None]
        child.stdin.write(b"".join(x.tobytes() for x in [np.array(head, np.int32), *arrays]))
        child.stdin.flush()
        if not child.stdout.read(1):
            raise KernelFault(f"{name}: {self.close()}")
        for array in arrays:
            array[...] = np.frombuffer(child.stdout.read(array.nbytes), array.dtype).reshape(
                array.shape
            )

    def close(self):
        """What the child complained of."""
        child, self._child = self._child, None
        return child and child.communicate()[1].decode()

    def _start(self):
        options = {"ASAN_OPTIONS": "detect_leaks=0:detect_stack_use_after_return=0"}
        pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
        return subprocess.Popen([self._program], env=os.environ | options, **pipes)
