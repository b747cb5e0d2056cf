"""A strict model of a GPU's streams, events and memory, on which stand_in.py builds CuPy's names.

Work waits in its stream's queue, and runs late and in a random order. Whatever that order, two uses
of the same bytes, one of them a write, are a Hazard unless streams, events and the host's waits
put one before the other. Vector clocks keep track: a clock counts the steps known to be done in
each stream.
"""

import random
import sys
import threading
from collections import Counter, deque
from pathlib import Path
from typing import NamedTuple
from weakref import WeakSet

import numpy as np


class Hazard(AssertionError):
    """What might go unnoticed on a GPU. Not a RuntimeError, which the back end would survive."""


class Use(NamedTuple):
    start: int
    stop: int
    writes: bool
    queue: "Queue"
    step: int


class Queue:
    def __init__(self):
        self.waiting, self.clock, self.done = deque(), Counter(), 0
        self.captured = None  # the launches so far, while a graph is captured


class Memory:
    """One allocation: pinned, or from the pool of the queue that is its home."""

    def __init__(self, gpu, size, home):
        self.gpu, self.home, self.uses = gpu, home, []
        self.bytes = np.full(size, 0xFF, np.uint8)  # NaN, or -1
        gpu.memories.add(self)
        gpu.counts["allocations"] += 1
        gpu.taken += size if home else 0

    def span(self, array):
        start = array.ctypes.data - self.bytes.ctypes.data
        return start, start + array.nbytes

    def check(self, array, writes, clock, what):
        start, stop = self.span(array)
        self.uses = [use for use in self.uses if use.step > self.gpu.host[use.queue]]
        for use in self.uses:
            clash = use.start < stop and start < use.stop and (writes or use.writes)
            if clash and use.step > clock[use.queue]:
                self.gpu.complain(f"{what} uses a buffer that is still in flight")

    def __del__(self):
        # CuPy hands device memory on at once within its stream, and pinned memory to anyone.
        self.gpu.taken -= self.bytes.size if self.home else 0
        for use in self.uses:
            busy = use.queue is not self.home and use.step > self.gpu.host[use.queue]
            if busy and not self.gpu.broken:
                self.gpu.hazards.append("memory was freed while in flight")


class Gpu:
    def __init__(self, kernels, seed=0, memory=2**31, eagerness=0.3, integrated=False):
        self.kernels, self.random = kernels, random.Random(seed)
        self.total, self.taken, self.eagerness = memory, 0, eagerness
        self.queues, self.host, self.lock = [], Counter(), threading.RLock()
        self.counts, self.launched, self.hazards = Counter(), set(), []
        self.memories = WeakSet()
        self.tf32, self.integrated = False, integrated
        self.spoils_at = None  # the launch of each capture before which a thread spoils it
        self.ignored_wait = None  # (file name, line) of a wait that is to have no effect
        self.fails_at = None  # the call from which on every call fails, as after a CUDA error
        self.full_at = None  # the allocation from which on the memory is exhausted

    @property
    def broken(self):
        return self.fails_at is not None and self.counts["calls"] >= self.fails_at

    def call(self):
        self.counts["calls"] += 1
        if self.broken:
            raise RuntimeError("cudaErrorIllegalAddress: an illegal memory access was encountered")

    def complain(self, text):
        self.hazards.append(text)
        raise Hazard(text)

    def allocate(self, size, home):
        self.call()
        full = self.full_at is not None and self.counts["allocations"] >= self.full_at
        if home and (full or self.taken + size > self.total):
            raise MemoryError(f"Out of memory allocating {size:,} bytes")
        return Memory(self, size, home)

    def bytes_at(self, address, size):
        """The allocation that holds them all, and the bytes."""
        for memory in list(self.memories):
            start = address - memory.bytes.ctypes.data
            if 0 <= start <= memory.bytes.size - size and size > 0:
                return memory, memory.bytes[start : start + size]
        raise Hazard("a copy beyond any allocation")

    def new_queue(self):
        self.call()
        self.counts["allocations"] += 1
        self.queues.append(Queue())
        return self.queues[-1]

    def enqueue(self, queue, what, action=None, uses=(), after=()):
        """uses are (memory, array, writes). Gives the clock that holds once this step is done."""
        with self.lock:
            self.call()
            if queue.captured is not None:
                self.complain(f"{what} during a capture")
            queue.clock |= self.host
            queue.clock |= Counter(after)
            needs = queue.clock.copy()
            for memory, array, writes in uses:
                memory.check(array, writes, needs, what)
            queue.clock[queue] += 1
            for memory, array, writes in uses:
                memory.uses.append(Use(*memory.span(array), writes, queue, queue.clock[queue]))
            queue.waiting.append((needs, action))
            while self.random.random() < self.eagerness and self._step():
                pass
            return queue.clock.copy()

    def reach(self, clock):
        """The host waits."""
        with self.lock:
            self.call()
            while not self._is_done(clock):
                assert self._step(), "deadlock"
            self.host |= clock

    def poll(self, clock):
        with self.lock:
            self.counts["calls"] += 1
            if self.broken or not self._is_done(clock):
                return False
            self.host |= clock
            return True

    def heeds_wait(self):
        """Whether the wait that our caller's caller asks for is to take effect."""
        frame = sys._getframe(2)
        return (Path(frame.f_code.co_filename).name, frame.f_lineno) != self.ignored_wait

    def _is_done(self, clock):
        return all(queue.done >= step for queue, step in clock.items())

    def _step(self):
        ready = [q for q in self.queues if q.waiting and self._is_done(q.waiting[0][0])]
        if ready:
            queue = self.random.choice(ready)
            action = queue.waiting.popleft()[1]
            queue.done += 1
            if action:
                action()
        return bool(ready)
