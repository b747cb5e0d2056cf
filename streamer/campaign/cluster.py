"""A campaign's work on a dask.distributed cluster. Nothing else imports Dask."""

import logging
import pickle
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from dataclasses import replace
from importlib.util import find_spec
from itertools import groupby
from typing import Any, TypeVar

from gpu_stages.core.block import Block
from gpu_stages.core.blocked_scene import BlockedScene
from gpu_stages.cuda.availability import NoCudaError, find_driver
from streamer.campaign import worker
from streamer.campaign.plan import LocalExecutor, Plan
from streamer.errors import InputError, StreamerError
from streamer.formats.extras import require
from streamer.formats.folders import Staging
from streamer.job.pipeline import Pipeline
from streamer.job.user_stages import code_digest
from streamer.version import __version__

distributed = require("distributed", "--scheduler")

T = TypeVar("T")
log = logging.getLogger(__name__)
CONNECT_S = 5
BLOCKS_PER_TASK = 32  # a few tenths of a second, against Dask's few milliseconds for a task
TASKS_PER_HAND = 4  # under way at once: enough to keep all busy, and few results wait in memory
# Dask's default returns each block's memory to the system, and fresh pages cost as much as sums.
_LOCAL_ALLOCATOR = {"MALLOC_TRIM_THRESHOLD_": 2**28, "MALLOC_MMAP_THRESHOLD_": 2**25}


@contextmanager
def dask_executor(address: str, pipeline: Pipeline, plan: Plan) -> Iterator["DaskExecutor"]:
    """On the scheduler at the address or, for "local", on one that ends with the block."""
    with ExitStack() as stack:
        # Failures are told in one sentence, and these would add their tracebacks.
        for name in ("distributed", "distributed.client", "asyncio", "tornado"):
            logging.getLogger(name).setLevel(logging.CRITICAL)
        if address == "local":
            cluster = stack.enter_context(_local_cluster(_may_use_gpu(plan)))
            client = distributed.Client(cluster, set_as_default=False)
        else:
            client = _connect(address)
        stack.enter_context(client)
        token = Staging(plan.out)
        stack.callback(token.discard)
        plan = plan.anchored(token.path.name, code_digest(pipeline.settings.stages))
        try:
            if not client.nthreads():
                log.info("waiting for a worker to join %s", address)
                client.wait_for_workers(1)
            yield DaskExecutor(pipeline, plan, client)
        except Exception as error:
            if client.status != "running" or isinstance(
                error, CancelledError | distributed.comm.CommClosedError
            ):
                raise StreamerError(
                    f"The scheduler at {address} was lost; --resume keeps what is finished."
                ) from error
            raise


def _connect(address: str) -> Any:
    client = distributed.Client.__new__(distributed.Client)  # so that a failed one can be closed
    try:
        client.__init__(address, timeout=CONNECT_S, set_as_default=False)
        return client
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        with suppress(Exception):
            client.close(timeout=1)
        if address.startswith("tls://"):
            raise InputError(
                f"Cannot reach a Dask scheduler at {address}. If one is there, check Dask's "
                "settings distributed.comm.tls.ca-file, .client.cert and .client.key."
            ) from None
        if isinstance(error, OSError):
            raise InputError(
                f"No Dask scheduler answers at {address} within {CONNECT_S} s."
            ) from None
        raise InputError(
            f"--scheduler cannot use {address} ({error}); give tcp://HOST:PORT or local."
        ) from None


def _may_use_gpu(plan: Plan) -> bool:
    if plan.options.get("backend") == "cpu" or not find_spec("cupy"):
        return False
    try:
        return bool(find_driver())
    except NoCudaError:
        return False


@contextmanager
def _local_cluster(one_process: bool) -> Iterator[Any]:
    """With a GPU the workers are threads: each process would open a CUDA context of its own."""
    import dask

    on_loopback = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    allocator = {f"distributed.nanny.pre-spawn-environ.{x}": y for x, y in _LOCAL_ALLOCATOR.items()}
    with (
        dask.config.set(allocator),
        distributed.LocalCluster(
            n_workers=1 if one_process else dask.system.CPU_COUNT,
            threads_per_worker=dask.system.CPU_COUNT if one_process else 1,
            host="127.0.0.1",
            scheduler_kwargs=on_loopback,
            memory_limit=None,  # an even share of the memory may be less than one file needs
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        yield cluster


class DaskExecutor(LocalExecutor):
    remote = True

    def __init__(self, pipeline: Pipeline, plan: Plan, client: Any) -> None:
        super().__init__(pipeline, plan)
        self._client, self._pickled_plan = client, pickle.dumps(plan)

    def hands(self) -> int:
        """How many tasks can run at once."""
        return max(1, sum(self._client.nthreads().values()))

    def each(
        self, task: Callable[..., T], jobs: Sequence[tuple[Any, ...]]
    ) -> Iterator[T | Exception]:
        # All at once: the results are small, and a long file must not hold up the others.
        return self.results(task, jobs, len(jobs))

    def scene_of(self, blocks: Sequence[Block]) -> AbstractContextManager[BlockedScene]:
        return nullcontext(ClusterScene([replace(block, kept=None) for block in blocks], self))

    def results(
        self, task: Callable[..., T], jobs: Iterable[tuple[Any, ...]], ahead: int
    ) -> Iterator[T | Exception]:
        """As each, with so many tasks under way. Dask repeats those of a worker that dies."""
        pending: deque[tuple[bytes, Any]] = deque()  # each task's work, and its future
        for job in jobs:
            work = pickle.dumps((task, job))
            pending.append((work, self._submit(work)))
            if len(pending) > ahead:
                yield self._oldest_result(pending)
        while pending:
            yield self._oldest_result(pending)

    def _submit(self, work: bytes) -> Any:
        arguments = __version__, self._pickled_plan, work
        return self._client.submit(worker.perform, *arguments, pure=False)

    def _oldest_result(self, pending: deque[tuple[bytes, Any]]) -> Any:
        work, future = pending.popleft()
        if isinstance(future.exception(), distributed.KilledWorker):
            # Dask counts a death against every task that the worker had, begun or not. Only a
            # task that also fails alone is to blame.
            for _, other in pending:
                other.exception()  # waits for it
            future = self._submit(work)
        return _result(future)


def _result(future: Any) -> Any:
    try:
        return pickle.loads(future.result())
    except distributed.KilledWorker:
        return StreamerError("Every worker that took this on died, perhaps for lack of memory.")
    except (ImportError, RuntimeError) as error:
        if isinstance(error, ImportError) or "deserializ" in str(error):
            raise StreamerError(
                "The scheduler and every worker need hsi-streamer installed."
            ) from error
        raise


class ClusterScene(BlockedScene):
    """A task is a run of blocks of one file, which the worker reads itself."""

    def __init__(self, blocks: Sequence[Block], executor: DaskExecutor) -> None:
        super().__init__(blocks, executor.pipeline.backend)
        self._executor = executor

    def run(self, task: Callable[..., T], jobs: Iterable[tuple[Any, ...]]) -> Iterator[T]:
        for results in self._send(worker.run_blocks, task, self._batches(list(jobs))):
            yield from results

    def subtotals(self, task: Callable[..., T], *arguments: Any) -> Iterator[tuple[Block, T]]:
        batches = self._batches([(block, *arguments) for block in self.blocks])
        totals = self._watched(self._send(worker.sum_blocks, task, batches), len(batches))
        return zip((batch[0][0] for batch in batches), totals, strict=True)

    def _batches(self, jobs: worker.Jobs) -> list[worker.Jobs]:
        size = min(BLOCKS_PER_TASK, -(-len(jobs) // self._executor.hands()))
        batches = []
        for _, run in groupby(jobs, lambda job: id(job[0].source)):
            own = list(run)
            step = -(-len(own) // -(-len(own) // size))  # as even as can be
            batches += [own[start : start + step] for start in range(0, len(own), step)]
        return batches

    def _send(
        self, how: Callable[..., Any], task: Callable[..., Any], batches: list[worker.Jobs]
    ) -> Iterator[Any]:
        ahead = TASKS_PER_HAND * self._executor.hands()
        for result in self._executor.results(how, ((task, batch) for batch in batches), ahead):
            if isinstance(result, Exception):
                raise result
            yield result
