"""The part of CuPy that the back end uses, on gpu_model.Gpu, refusing whatever is doubtful.

test_cupy.py holds its names, signatures and assumptions against the installed CuPy. It has no
default stream and no way to synchronise the device. counts["calls"] are the CUDA API calls that
CuPy would make, with those that it adds of its own.
"""

import sys
import threading
import time
import weakref
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np

from gpu_stages.cuda import availability
from tests.gpu_stages.cuda.gpu_model import Hazard
from tests.gpu_stages.cuda.host import kernel_names

_local = threading.local()
AROUND_A_COPY = 4  # calls in set and get: for the device, and whether the stream captures


def require(holds, complaint):
    if not holds:
        raise Hazard(complaint)


def current(stream=None):
    stream = stream or getattr(_local, "stream", None)
    require(stream is not None, "the default stream was used")
    return stream


class Stream:
    gpu = None

    def __init__(self, null=False, non_blocking=False, ptds=False, priority=None):
        require(non_blocking and not null and not ptds, "a stream would wait for the default one")
        self.queue = self.gpu.new_queue()

    ptr = property(lambda self: self)

    def __enter__(self):
        self.gpu.counts["calls"] += 2  # it asks for the device, and again at the end
        _local.__dict__.setdefault("outer", []).append(getattr(_local, "stream", None))
        _local.stream = self
        return self

    def __exit__(self, *args):
        _local.stream = _local.outer.pop()

    def record(self, event=None):
        def stamp():
            stamps.append(time.perf_counter())

        stamps = event.stamps = []
        event.clock = self.gpu.enqueue(self.queue, "an event", stamp)

    def wait_event(self, event):
        require(event.clock, "a wait for an event that was never recorded waits for nothing")
        if self.gpu.heeds_wait():
            self.gpu.enqueue(self.queue, "a wait", after=event.clock)

    def synchronize(self):
        self.gpu.counts["stream waits"] += 1
        if self.gpu.heeds_wait():
            self.gpu.reach(self.queue.clock.copy())

    def begin_capture(self, mode=None):
        self.gpu.call()
        require(self.queue.captured is None and not self.queue.waiting, "a busy stream's capture")
        self.queue.captured = []

    def end_capture(self):
        launches, self.queue.captured = self.queue.captured, None
        self.gpu.call()
        if len(launches) == self.gpu.spoils_at:
            raise RuntimeError("cudaErrorStreamCaptureInvalidated")
        self.gpu.counts["graphs"] += 1
        return Graph(self.gpu, launches)


class Graph:
    """It holds addresses, and so keeps no memory alive."""

    def __init__(self, gpu, launches):
        self._gpu, self._runs = gpu, [run for run, _ in launches]
        self._uses = [(weakref.ref(use[0]), *use[1:]) for _, uses in launches for use in uses]

    def launch(self, stream=None):
        uses, runs = [(memory(), *rest) for memory, *rest in self._uses], self._runs
        require(all(use[0] for use in uses), "a graph uses memory that was freed")
        self._gpu.counts["launches"] += len(runs)
        self._gpu.enqueue(current(stream).queue, "a graph", lambda: [run() for run in runs], uses)


class Event:
    gpu = None

    def __init__(self, block=False, disable_timing=False, interprocess=False):
        self.gpu.call()
        self.gpu.counts["allocations"] += 1
        self.clock = None

    @property
    def done(self):
        return self.gpu.poll(self.clock)

    def synchronize(self):
        if self.gpu.heeds_wait():
            self.gpu.reach(self.clock)


def get_elapsed_time(start_event, end_event):
    start_event.gpu.counts["calls"] += 1
    for event in start_event, end_event:
        known = all(event.gpu.host[queue] >= step for queue, step in event.clock.items())
        require(known, "the time of an event that may not have happened")
    return 1e3 * (end_event.stamps[0] - start_event.stamps[0])


class Pinned(np.ndarray):
    """Host memory that objects to being touched while a copy may be using it."""

    memory = None

    def __array_finalize__(self, parent):
        memory = getattr(parent, "memory", None)
        self.memory = None if self.flags.owndata else memory

    @property
    def plain(self):
        return self.view(np.ndarray)

    def touched(self, writes):
        if self.memory:
            with self.memory.gpu.lock:
                self.memory.check(self, writes, self.memory.gpu.host, "the host")
        return self.plain

    def __setitem__(self, where, value):
        self.touched(True)[where] = value

    def copy(self):
        return self.touched(False).copy()

    def __array_ufunc__(self, *_, **__):
        raise Hazard("pinned memory is for copying alone")

    def for_device(self):
        """The same bytes, for work that must not keep the allocation alive."""
        require(self.memory and self.flags.c_contiguous, "not one run of pinned memory")
        return (
            self.memory.bytes[slice(*self.memory.span(self))].view(self.dtype).reshape(self.shape)
        )


class MemoryPointer:
    def __init__(self, array):
        self._array, self.ptr = array, array.values.ctypes.data

    def memset_async(self, value, size, stream=None):
        array, values = self._array, self._array.values
        require(size == array.nbytes, "a memset of another size than the array's")
        array.enqueue(stream, "a memset", lambda: values.view(np.uint8).fill(value), True)


class ndarray:
    """A device array. It has no arithmetic, and NumPy cannot read it."""

    def __init__(self, memory, values):
        require(values.flags.c_contiguous, "a view that is not contiguous")
        self.memory, self.values = memory, values

    shape = property(lambda self: self.values.shape)
    dtype = property(lambda self: self.values.dtype)
    size = property(lambda self: self.values.size)
    nbytes = property(lambda self: self.values.nbytes)
    data = property(MemoryPointer)

    def __array__(self, *_, **__):
        raise Hazard("a device array was used as a host array")

    def __getitem__(self, where):
        require(type(where) in (int, slice), "an index that would launch a kernel")
        return ndarray(self.memory, self.values[where])

    def reshape(self, *shape):
        return ndarray(self.memory, self.values.reshape(*shape))

    def view(self, dtype=None):
        offset = self.memory.span(self.values)[0]
        require(offset % np.dtype(dtype).itemsize == 0, "a misaligned view")
        return ndarray(self.memory, self.values.view(dtype))

    def use(self, writes):
        return self.memory, self.values, writes

    def enqueue(self, stream, what, action, writes, *others):
        uses = [self.use(writes), *others]
        return self.memory.gpu.enqueue(current(stream).queue, what, action, uses)

    def set(self, arr, stream=None):
        require(isinstance(arr, Pinned), "an upload from pageable memory")
        require((arr.shape, arr.dtype) == (self.shape, self.dtype), "an upload of another layout")
        source, target = arr.for_device(), self.values
        self.memory.gpu.counts.update({"bytes up": self.nbytes, "calls": AROUND_A_COPY})
        reading = arr.memory, source, False
        self.enqueue(stream, "an upload", lambda: np.copyto(target, source), True, reading)

    def get(self, stream=None, order="C", out=None, blocking=True):
        require((out.shape, out.dtype) == (self.shape, self.dtype), "a download of another layout")
        pinned, source, gpu = isinstance(out, Pinned), self.values, self.memory.gpu
        require(pinned or blocking, "a download to pageable memory would block")
        target = out.for_device() if pinned else out
        writing = [(out.memory, target, True)] if pinned else []
        gpu.counts.update({"bytes down": self.nbytes, "calls": AROUND_A_COPY})
        self.enqueue(stream, "a download", lambda: np.copyto(target, source), False, *writing)
        if blocking:
            current(stream).synchronize()
        return out


def gemm(transa, transb, a, b, out=None, alpha=1.0, beta=0.0):
    arrays = a, b, out
    require(all(isinstance(x, ndarray) and x.dtype == "f4" for x in arrays), "not device float32")
    require(all(x.values.ndim == 2 and x.size for x in arrays), "not matrices")
    require(not any(np.shares_memory(out.values, x.values) for x in (a, b)), "a product in place")
    left, right = ({"N": x.values, "T": x.values.T}[t] for x, t in ((a, transa), (b, transb)))
    require((len(left), right.shape[1]) == out.shape and left.shape[1] == len(right), "shapes")
    gpu, target = out.memory.gpu, out.values

    def multiply():
        factors = left, right
        if gpu.tf32:
            factors = [(x.view(np.int32) & ~0x1FFF).view(np.float32) for x in factors]
        np.matmul(*factors, out=target)

    gpu.counts["launches"] += 1
    out.enqueue(None, "a product", multiply, True, a.use(False), b.use(False))


class RawKernel:
    def __init__(self, gpu, name):
        self._gpu, self._name, self._signature = gpu, name, gpu.kernels.signature(name)

    def __call__(self, grid, block, args):
        gpu, name, (blocks,), (threads,) = self._gpu, self._name, grid, block
        require(0 < blocks < 2**31 and 0 < threads <= 1024, f"{name}: no such grid")
        require(len(args) == len(self._signature), f"{name}: another number of arguments")
        values, uses = [], []
        for place, (given, (use, dtype)) in enumerate(zip(args, self._signature, strict=True)):
            complaint = f"{name}: argument {place} is not {use}:{dtype}"
            if use == "v":
                require(isinstance(given, np.generic) and given.dtype == dtype, complaint)
                values.append(np.array(given))
            elif given is None:
                values.append(None)
            else:
                require(isinstance(given, ndarray), complaint)
                require(dtype == (np.uint8 if given.dtype == bool else given.dtype), complaint)
                values.append(given.values)
                uses.append(given.use(use == "w"))
        gpu.launched.add(name)
        run = partial(gpu.kernels.run, name, blocks, threads, gpu.random.getrandbits(1), values)
        gpu.counts["calls"] += 1  # it asks for the device
        if (queue := current().queue).captured is not None:
            gpu.call()
            if len(queue.captured) == gpu.spoils_at:
                raise RuntimeError("CUDA_ERROR_STREAM_CAPTURE_INVALIDATED")
            queue.captured.append((run, uses))
        else:
            gpu.counts["launches"] += 1
            gpu.enqueue(queue, name, run, uses)


class RawModule:
    gpu = None

    def __init__(self, code=None, *, options=()):
        self._names = kernel_names(code)

    def compile(self):
        self.gpu.call()

    def get_function(self, name):
        require(name in self._names, f"the module has no kernel {name}")
        return RawKernel(self.gpu, name)


class CompileException(Exception):
    pass


def modules(gpu):
    """What is imported as cupy and as cupyx."""

    def allocated(shape, dtype, home):
        memory = gpu.allocate(int(np.prod(shape)) * np.dtype(dtype).itemsize, home)
        return memory, memory.bytes.view(dtype).reshape(shape)

    def empty(shape, dtype=float):
        return ndarray(*allocated(shape, dtype, current().queue))

    def empty_pinned(shape, dtype=float):
        memory, values = allocated(shape, dtype, None)
        require(values.size, "pinned memory of no size")
        array = values.view(Pinned)
        array.memory = memory
        return array

    def memcpy(dst, src, size, kind, stream):
        (to, target), (origin, source) = gpu.bytes_at(dst, size), gpu.bytes_at(src, size)
        way = {(False, True): 1, (True, False): 2, (True, True): 3}.get(
            (bool(origin.home), bool(to.home))
        )
        require(kind == way, "a copy of another kind than it says")
        gpu.counts[["bytes up", "bytes down", "bytes across"][kind - 1]] += size
        uses = [(origin, source, False), (to, target, True)]
        gpu.enqueue(stream.queue, "a copy", lambda: np.copyto(target, source), uses)

    def on_gpu(kind):
        return type(kind.__name__, (kind,), {"gpu": gpu})

    runtime = SimpleNamespace(
        getDeviceProperties=lambda device: {"name": b"Stand-in", "major": 8, "minor": 7},
        cudaDevAttrIntegrated=18,
        deviceGetAttribute=lambda attrib, device: {18: int(gpu.integrated)}[attrib],
        memGetInfo=lambda: (gpu.total - gpu.taken, gpu.total),
        memcpyAsync=memcpy,
        driverGetVersion=lambda: 13000,
        runtimeGetVersion=lambda: 13000,
    )
    cuda = SimpleNamespace(
        Stream=on_gpu(Stream),
        Event=on_gpu(Event),
        get_elapsed_time=get_elapsed_time,
        runtime=runtime,
        compiler=SimpleNamespace(CompileException=CompileException),
    )
    cupy = SimpleNamespace(
        __version__="14.0.0",
        cuda=cuda,
        cublas=SimpleNamespace(gemm=gemm),
        empty=empty,
        RawModule=on_gpu(RawModule),
        get_default_memory_pool=lambda: SimpleNamespace(free_bytes=lambda: 0),
    )
    return {"cupy": cupy, "cupyx": SimpleNamespace(empty_pinned=empty_pinned)}


def driver(version=13000, devices=1, status=0, capability=(8, 7)):
    """What ctypes makes of libcuda."""

    def giving(value):
        def function(pointer, *_):
            pointer.contents.value = value
            return 0

        return function

    return SimpleNamespace(
        cuInit=lambda flags: status,
        cuDeviceGetCount=giving(devices),
        cuDriverGetVersion=giving(version),
        cuDeviceGet=giving(0),
        cuDeviceGetAttribute=lambda pointer, which, device: giving(capability[which - 75])(pointer),
    )


@contextmanager
def installed(gpu):
    """Meanwhile, the machine has this GPU. A back end that is opened on it keeps it."""
    ours = modules(gpu)
    # patch.dict would also forget every module that is first imported meanwhile.
    before = {name: sys.modules[name] for name in ours if name in sys.modules}
    sys.modules.update(ours)
    try:
        with patch.object(availability, "_load_driver", driver):
            yield
    finally:
        for name in ours:
            del sys.modules[name]
        sys.modules.update(before)
