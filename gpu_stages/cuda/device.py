"""All that the back end asks of CuPy: streams, memory, copies, launches and products."""

from collections import deque
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from gpu_stages.arrays import Raw
from gpu_stages.cuda.kernel_source import OPTIONS, source_names, source_of
from gpu_stages.errors import DeviceError

OnDevice = Any  # a C-contiguous cupy.ndarray
Stream = Any
Event = Any
Graph = Any
Graphs = dict[Hashable, Graph | None]  # None where a capture was spoiled
Shape = int | tuple[int, ...]

WARP, THREADS = 32, 128  # as in common.cuh
UP, DOWN, ACROSS = 1, 2, 3  # cudaMemcpyKind
URGENT = -1  # a stream priority: lines go ahead of the previous scene's final pass


class Device:
    """The first visible GPU. Call its methods within `on` or `job`, which name the stream."""

    def __init__(self) -> None:
        import cupy
        import cupyx
        from cupy import cublas

        self._cupy, self._pinned, self._gemm = cupy, cupyx.empty_pinned, cublas.gemm
        # CuPy's errors have no base of their own. It imports cuBLAS and NVRTC on first use.
        self._errors = RuntimeError, MemoryError, ImportError, cupy.cuda.compiler.CompileException
        self._kernels: dict[str, Any] = {}
        # Nothing is destroyed: CuPy's pool keeps freed memory by stream, and on a failed device
        # each destructor would print a traceback.
        self._idle_streams: deque[Stream] = deque()
        self.spare_events: deque[Event] = deque()
        self.failed = False
        self._abandoned_graphs: list[Graph] = []
        self._memcpy = cupy.cuda.runtime.memcpyAsync
        with self.guard():
            properties = cupy.cuda.runtime.getDeviceProperties(0)
            self.name = properties["name"].decode(errors="replace")
            self.architecture = "sm_{major}{minor}".format(**properties)
            integrated = cupy.cuda.runtime.cudaDevAttrIntegrated  # as on a Jetson
            self.shares_host_memory = bool(cupy.cuda.runtime.deviceGetAttribute(integrated, 0))
            self.upload, self.compute, self.download, self.stages = (
                cupy.cuda.Stream(non_blocking=True, priority=URGENT) for _ in range(4)
            )
            self._modules = {
                name: cupy.RawModule(code=source_of(name), options=OPTIONS)
                for name in source_names()
            }
            for module in self._modules.values():
                module.compile()
        self._require_float32_products()

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Turn what CuPy raises into DeviceError."""
        try:
            yield
        except DeviceError:
            raise
        except self._errors as error:
            self.failed |= isinstance(error, RuntimeError)
            raise DeviceError(first_line(error)) from error

    @contextmanager
    def on(self, stream: Stream) -> Iterator[None]:
        with self.guard(), stream:
            yield

    @contextmanager
    def job(self) -> Iterator["Job"]:
        """Work that is complete when the block ends, so any stream may then use what it made.

        It has a stream to itself: a line's window never queues behind a block of the final pass.
        """
        stream = self._idle_stream()
        job = Job(self, stream)
        try:
            with self.on(stream):
                try:
                    yield job
                finally:
                    stream.synchronize()
        finally:
            self._idle_streams.append(stream)

    def replay(
        self, graphs: Graphs, key: Hashable, launches: Callable[[], None], stream: Stream
    ) -> None:
        """Run the kernels that a function launches, as the graph that is kept under this key."""
        if key not in graphs:
            graphs[key] = self.graph_of(launches)
        graph = graphs[key]
        if graph is None:
            with stream:
                launches()
        else:
            graph.launch(stream)

    def graph_of(self, launches: Callable[[], None]) -> Graph | None:
        """The kernels that a function launches, to replay in one call. Keep their arrays alive.

        They are captured on an idle stream: a shared one would take in other threads' work. None
        if that fails, as it does when any thread waits for the whole device meanwhile. If the
        device itself has failed, the next call says so.
        """
        stream = self._idle_stream()
        graph = None
        with self.on(stream), suppress(RuntimeError):
            stream.begin_capture()
            try:
                launches()
            finally:
                graph = stream.end_capture()
        self._idle_streams.append(stream)
        return graph

    def copy(self, target: int, source: int, size: int, way: int, stream: Stream) -> None:
        """Bytes between addresses, in one CUDA call. An array's set and get make five."""
        self._memcpy(target, source, size, way, stream.ptr)

    def empty(self, shape: Shape, dtype: DTypeLike = np.float32) -> OnDevice:
        return self._cupy.empty(shape, dtype)

    def pinned(self, shape: Shape, dtype: DTypeLike = np.float32) -> Raw:
        size = int(np.prod(shape))
        # An empty allocation would be a null pointer, for NumPy to build an array on.
        return self._pinned(max(size, 1), dtype)[:size].reshape(shape)

    def retire(self, graphs: Graphs) -> None:
        """Forget them. On a failed device they are kept, as their destructors would complain."""
        if self.failed:
            self._abandoned_graphs += graphs.values()
        graphs.clear()

    def event(self) -> Event:
        """Give it back to spare_events."""
        try:
            return self.spare_events.pop()
        except IndexError:
            return self._cupy.cuda.Event()

    def seconds(self, start: Event, end: Event) -> float:
        return self._cupy.cuda.get_elapsed_time(start, end) / 1e3

    def memory(self) -> tuple[int, int]:
        """Bytes that are free, or idle in CuPy's pool, and bytes in all."""
        free, total = self._cupy.cuda.runtime.memGetInfo()
        return free + self._cupy.get_default_memory_pool().free_bytes(), total

    def describe(self) -> dict[str, str]:
        with self.guard():
            runtime = self._cupy.cuda.runtime
            free, total = self.memory()
            versions = runtime.driverGetVersion(), runtime.runtimeGetVersion()
        return {
            "device": f"{self.name} ({self.architecture})",
            "device memory": f"{free / 1e9:.1f} of {total / 1e9:.1f} GB free",
            "driver, runtime": ", ".join(f"CUDA {v // 1000}.{v % 1000 // 10}" for v in versions),
        }

    def multiply(self, a: OnDevice, b: OnDevice, out: OnDevice, turn: str = "NN") -> None:
        """out = a @ b, with T in turn for a factor to transpose.

        Unlike matmul, it takes no account of CUPY_TF32 and makes no temporary.
        """
        self._gemm(turn[0], turn[1], a, b, out)

    def launch(self, source: str, kernel: str, threads: int, *arguments: Any) -> None:
        """Run at least that many threads. Python's integers are passed as int, and None as null."""
        function = self._kernels.get(kernel)
        if function is None:
            function = self._kernels[kernel] = self._modules[source].get_function(kernel)
        typed = tuple(np.int32(x) if isinstance(x, int) else x for x in arguments)
        function((max(1, -(-threads // THREADS)),), (THREADS,), typed)

    def _idle_stream(self) -> Stream:
        try:
            return self._idle_streams.pop()
        except IndexError:
            with self.guard():
                return self._cupy.cuda.Stream(non_blocking=True)

    def _require_float32_products(self) -> None:
        """TF32 keeps 10 bits of a factor, too few for abundances. Try a product that needs 20."""
        factor = np.full((256, 256), 1 + 2.0**-20, np.float32)
        with self.job() as job:
            product = self.empty(factor.shape)
            self.multiply(job.put(factor), job.put(np.eye(256, dtype=np.float32)), product)
            if not np.abs(job.get(product) - factor).max() <= 2.0**-22:
                raise DeviceError(
                    "cuBLAS rounds float32 products to TF32; set NVIDIA_TF32_OVERRIDE=0"
                )


class Job:
    """Copies for one piece of work. It keeps their pinned memory until the stream is done."""

    def __init__(self, device: Device, stream: Stream) -> None:
        self.device, self.stream = device, stream
        self._in_flight: list[Raw] = []

    def put(self, array: Raw) -> OnDevice:
        staged = self.device.pinned(array.shape, array.dtype)
        staged[...] = array
        return self.put_pinned(staged)

    def put_pinned(self, staged: Raw) -> OnDevice:
        self._in_flight.append(staged)
        array = self.device.empty(staged.shape, staged.dtype)
        array.set(staged, stream=self.stream)
        return array

    def get(self, array: OnDevice) -> Raw:
        """A copy in ordinary host memory, once all that came before it is done."""
        # Without out, CuPy on unified memory gives a view, and does not wait.
        return array.get(stream=self.stream, out=np.empty(array.shape, array.dtype))

    def clear(self, array: OnDevice) -> OnDevice:
        array.data.memset_async(0, array.nbytes, self.stream)
        return array

    def zeros(self, shape: Shape, dtype: DTypeLike) -> OnDevice:
        return self.clear(self.device.empty(shape, dtype))


def first_line(error: BaseException) -> str:
    lines = [line.strip() for line in str(error).splitlines() if line.strip(" =")]
    return lines[0].rstrip(".") if lines else type(error).__name__
