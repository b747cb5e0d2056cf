"""What runs on a Dask worker. Work and results travel as pickles, which Dask need not look into."""

import operator
import pickle
import threading
from collections.abc import Callable, Iterator
from functools import lru_cache, reduce
from typing import Any

from gpu_stages.choose_backend import fall_back
from gpu_stages.core.blas import one_blas_thread
from gpu_stages.errors import DeviceError
from streamer.campaign import file_source
from streamer.campaign.plan import Plan
from streamer.errors import InputError
from streamer.job.pipeline import Pipeline
from streamer.job.user_stages import code_digest, forget_stages
from streamer.version import __version__

Jobs = list[tuple[Any, ...]]
_preparing = threading.Lock()


def perform(version: str, plan: bytes, work: bytes) -> bytes:
    if version != __version__:
        raise InputError(f"A worker has hsi-streamer {__version__}, and this is {version}.")
    with _preparing:
        prepared = _prepared(plan)
    task, job = pickle.loads(work)
    with one_blas_thread():
        return pickle.dumps(task(*prepared, *job))


def run_blocks(pipeline: Pipeline, plan: Plan, task: Callable[..., Any], jobs: Jobs) -> list[Any]:
    return list(_results(pipeline, task, jobs))


def sum_blocks(pipeline: Pipeline, plan: Plan, task: Callable[..., Any], jobs: Jobs) -> Any:
    return reduce(operator.add, _results(pipeline, task, jobs))


def _results(pipeline: Pipeline, task: Callable[..., Any], jobs: Jobs) -> Iterator[Any]:
    backend = pipeline.backends.for_long_work()
    for job in jobs:
        try:
            yield task(backend, *job)
        except DeviceError as error:
            backend = fall_back(error)
            yield task(backend, *job)


@lru_cache(2)
def _prepared(pickled: bytes) -> tuple[Pipeline, Plan]:
    """Each worker chooses its own back end, so one with a GPU uses it."""
    plan: Plan = pickle.loads(pickled)
    out = plan.base / plan.out
    if not (out / plan.token).is_dir():  # it may have a folder of its own at that path
        raise InputError(
            f"A worker cannot see our {out}; all need the same files at the same paths."
        )
    file_source.let_go()
    if plan.options.get("stages"):
        forget_stages()  # a worker outlives a run, and their files may have been edited since
    pipeline = Pipeline(**plan.located(plan.options), axes=plan.reading.get("axes"))
    if code_digest(pipeline.settings.stages) != plan.stage_code:
        raise InputError("A worker has other code for a stage than this machine has.")
    pipeline.backend.threads = 1  # Dask has a task for each thread
    return pipeline, plan
