"""Whether this machine and its GPU are fit, in lines that a user can paste into a bug report."""

import time
from collections import defaultdict
from collections.abc import Callable, Mapping
from importlib.metadata import distributions

import numpy as np
import zmq
from threadpoolctl import threadpool_info

from gpu_stages.choose_backend import cpu_backend
from gpu_stages.core.backend import Backend
from gpu_stages.core.cleaning import KERNEL_DTYPES
from gpu_stages.cuda.availability import NoCudaError, open_cuda
from gpu_stages.cuda.backend import CudaBackend
from gpu_stages.cuda.device import first_line
from gpu_stages.self_test import CHECKS, Results, Trial, differences, stream
from gpu_stages.unmixer import OnlineUnmixer
from streamer.runtime.system import machine_facts
from streamer.version import __version__

PACKAGES = ("numpy", "scipy", "numba", "llvmlite", "pyzmq", "msgpack", "cupy", "nvidia-cu")
PERIOD_S, WAKES = 8.3e-3, 120
SIZES = 24, 512, 224, 31  # lines, samples, bands and p of what is timed
AWKWARD_SIZES = 5, 33, 31, 7

Say = Callable[[str], None]


def examine(backend: str, say: Say) -> bool:
    """Whether all is well. Each finding is said at once, so a crash leaves the ones before."""
    gpu, absence = None, "not tried"
    try:
        gpu = None if backend == "cpu" else open_cuda()
    except NoCudaError as error:
        if backend == "cuda":
            raise
        absence = "{}: {}".format(*error.args)
    _section(say, "Versions", _versions())
    _section(say, "Machine", {**machine_facts(), "BLAS": _blas(), "timer jitter": timer_jitter()})
    _section(say, "GPU", gpu.device.describe() if gpu else {"none": absence})
    trial = Trial.of(*SIZES, "int16")
    healthy = gpu is None or _check_kernels(say, gpu, trial)
    say("Median time of a live line of {1} x {2}, p = {3}".format(*SIZES))
    for each in [cpu_backend(), *([gpu] if gpu and healthy else [])]:
        _row(say, each.name, _line_times(each, trial))
    say("All is well." if healthy else "The GPU fails a check: use --backend cpu, and report this.")
    return healthy


def timer_jitter(
    clock: Callable[[], float] = time.monotonic, sleep: Callable[[float], None] = time.sleep
) -> str:
    """How late a sleeping thread wakes: latency that no stage can win back."""
    late = []
    for _ in range(WAKES):
        due = clock() + PERIOD_S
        sleep(PERIOD_S)
        late.append(1e3 * (clock() - due))
    return f"median {np.median(late):.2f} ms, worst {max(late):.2f} ms late in {WAKES} wakes"


def _versions() -> dict[str, str]:
    found = {(each.name or "").lower().replace("_", "-"): each.version for each in distributions()}
    ours = {name: found[name] for name in sorted(found) if name.startswith(PACKAGES)}
    return {"hsi-streamer": __version__, **ours, "libzmq": zmq.zmq_version()}


def _blas() -> str:
    libraries = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    keys = "internal_api", "version", "architecture"
    names = {" ".join(str(pool[key]) for key in keys if pool.get(key)) for pool in libraries}
    return ", ".join(sorted(names)) or "unknown"


def _check_kernels(say: Say, gpu: CudaBackend, trial: Trial) -> bool:
    say("GPU against CPU, on {} x {} x {}, p = {}, copies included".format(*SIZES))
    others = [Trial.of(*AWKWARD_SIZES, dtype.name, adjusted=True) for dtype in KERNEL_DTYPES]
    passed = [_check(say, name, check, gpu, [*others, trial]) for name, check in CHECKS.items()]
    return all([*passed, _check(say, "stream", stream, gpu, [others[0], trial])])


def _check(
    say: Say,
    name: str,
    check: Callable[[Backend, Trial], Results],
    gpu: Backend,
    trials: list[Trial],
) -> bool:
    """The last trial is timed: by then the kernels are loaded."""
    for trial in trials:
        start = time.perf_counter()
        wanted = check(cpu_backend(), trial)
        middle = time.perf_counter()
        try:
            found = check(gpu, trial)
            end = time.perf_counter()
            fault = next(differences(found, wanted), None)
        except Exception as error:  # whatever it is belongs in the report
            fault = f"{type(error).__name__}: {first_line(error)}"
        if fault:
            cleaning = trial.block.cleaning
            _row(say, name, f"FAILED on lines of {cleaning.shape} {cleaning.limits.dtype}: {fault}")
            return False
    _row(say, name, f"ok, {1e3 * (end - middle):.1f} ms (CPU {1e3 * (middle - start):.1f} ms)")
    return True


def _line_times(backend: Backend, trial: Trial) -> str:
    unmixer = OnlineUnmixer(
        len(trial.endmembers), backend=backend, screen=trial.block.cleaning, clock=time.perf_counter
    )
    whole, stages = [], defaultdict(list)
    for line in trial.block.lines():
        if line is not None:
            start = time.perf_counter()
            unmixer.submit(line)
            results = unmixer.collect()
            whole.append(time.perf_counter() - start)
            unmixer.upkeep()
            for stage, seconds in results[-1].stage_seconds.items() if results else ():
                stages[stage].append(seconds)
    parts = ", ".join(f"{stage} {1e3 * np.median(times):.2f}" for stage, times in stages.items())
    return f"{1e3 * np.median(whole):.2f} ms ({parts})"


def _section(say: Say, title: str, rows: Mapping[str, object]) -> None:
    say(title)
    for name, value in rows.items():
        _row(say, name.replace("_", " "), value)


def _row(say: Say, name: str, value: object) -> None:
    say(f"  {name:<20} {value}")
