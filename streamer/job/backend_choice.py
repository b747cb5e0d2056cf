"""Where "auto" sends work: to the GPU only where that pays.

A file is judged by its size, and a stream by a short timing of a small and a large line, and of
the solver: constraints are solved in float64, at which many GPUs are slow.
"""

import json
import platform
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from gpu_stages.choose_backend import Choice, choose_backend
from gpu_stages.core.backend import Backend
from gpu_stages.core.block import Block
from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.core.solver import Solver
from gpu_stages.cuda.availability import has_driver
from gpu_stages.errors import DeviceError
from gpu_stages.jit.loader import cache_folder

# Values that a core unmixes in the second or two that importing CuPy and opening a GPU take.
VALUES_IN_A_START = 100_000_000
# Lines are timed in rounds, as a back end puts off some work for several lines. The first round
# loads code and captures graphs.
ROUNDS, LINES_A_ROUND = 4, 8
PAUSE_S = 0.002  # before each line: a sensor's lines find a processor that has been idle
CACHED_S = 30 * 86400  # drivers and this package change


class LineWork(NamedTuple):
    samples: int
    bands: int
    endmembers: int
    statistics: bool

    @property
    def products(self) -> float:
        """Multiplications: the moments and the probe if any, the abundances and the residuals."""
        finding = self.bands / 2 + self.endmembers if self.statistics else 0
        return self.samples * self.bands * (finding + 2 * self.endmembers)

    @property
    def solving(self) -> int:
        """What the work of a constrained solver grows with."""
        return self.samples * self.endmembers**2


TIMED = LineWork(64, 16, 4, True), LineWork(512, 224, 19, True)


class LineCost(NamedTuple):
    """Seconds for each of TIMED without constraints, and what these add to the large one."""

    small: float
    large: float
    constraints: float

    def seconds(self, work: LineWork) -> float:
        share = (work.products - TIMED[0].products) / (TIMED[1].products - TIMED[0].products)
        unconstrained = self.small + max(self.large - self.small, 0) * max(share, 0)
        return unconstrained + self.constraints * work.solving / TIMED[1].solving


class BackendChooser:
    """As choose_backend, but "auto" takes the GPU only for work where it pays."""

    def __init__(self, name: str, live_solver: str = "ucls") -> None:
        self._auto = name == "auto"
        # Whichever solver a scene turns out to need, it has constraints.
        self._method = "fcls" if live_solver == "auto" else live_solver
        self._default = choose_backend("cpu" if self._auto else name)
        self._best: Choice | None = None if self._auto else self._default
        self._costs: list[LineCost] = []  # of the CPU and the GPU
        self._reasons = {self._default.backend: self._default.reason}
        self.latest = self._default.backend

    def reason_for(self, backend: Backend) -> str:
        """Why it was last chosen."""
        return self._reasons.get(backend, "the GPU failed")

    def for_blocks(self, blocks: Sequence[Block]) -> Backend:
        """For the final pass over them."""
        cpu, values = self._default.backend, sum(x.size * x.cleaning.shape[1] for x in blocks)
        if self._auto and values < VALUES_IN_A_START * cpu.threads and has_driver():
            return self._take(cpu, "the scene takes less time than starting a GPU would")
        return self.for_long_work()

    def for_long_work(self) -> Backend:
        return self._take(*self._opened())

    def prepare_for_streams(self) -> list[Backend]:
        """The back ends that for_stream may give. Call it before any line waits."""
        best, reason = self._opened()
        if best is self._default.backend:
            return [self._take(best, reason)]
        try:
            both = self._default.backend, best
            self._costs = self._costs or [line_cost(each, self._method) for each in both]
        except DeviceError as error:
            self._best = self._default._replace(reason=f"the GPU failed while timed ({error})")
            return self.prepare_for_streams()
        self._take(best, f"{reason}, which takes each stream whose lines it does sooner")
        return [self._default.backend, best]

    def for_stream(self, work: LineWork) -> Backend:
        *others, best = self.prepare_for_streams()
        if not others:
            return best
        cpu_ms, gpu_ms = (1e3 * cost.seconds(work) for cost in self._costs)
        reason = f"such a line takes about {cpu_ms:.2f} ms on the CPU and {gpu_ms:.2f} on the GPU"
        return self._take(best if gpu_ms < cpu_ms else others[0], reason)

    def _opened(self) -> Choice:
        if self._best is None:
            found = choose_backend("auto")
            is_gpu = found.backend.name != "cpu"
            self._best = found if is_gpu else self._default._replace(reason=found.reason)
        return self._best

    def _take(self, backend: Backend, reason: str) -> Backend:
        self.latest, self._reasons[backend] = backend, reason
        return backend


def line_cost(backend: Backend, method: str) -> LineCost:
    """From the cache, where this machine has timed this device within a month."""
    device = getattr(getattr(backend, "device", None), "name", "")
    key = f"{platform.node()} {device} {TIMED}"
    path = cache_folder() / f"line-{backend.name}-{method}.json"
    with suppress(OSError, ValueError, KeyError, TypeError):
        if time.time() - path.stat().st_mtime < CACHED_S:
            return LineCost(*map(float, json.loads(path.read_text())[key]))
    small, large = (_time_a_line(backend, work, "ucls") for work in TIMED)
    constrained = large if method == "ucls" else _time_a_line(backend, TIMED[1], method)
    cost = LineCost(small, large, max(constrained - large, 0))
    with suppress(OSError):  # without a cache, the next start is merely slower
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        path.write_text(json.dumps({key: cost}))
    return cost


def _time_a_line(backend: Backend, work: LineWork, method: str) -> float:
    # Noisy mixtures of a few materials each, so that constraints bind as they do in a scene.
    rng = np.random.default_rng(0)
    endmembers = rng.uniform(500, 4000, (work.endmembers, work.bands))
    mixed = rng.dirichlet(np.full(work.endmembers, 0.3), work.samples) @ endmembers
    line = rng.normal(mixed, 20).astype(np.uint16)
    solver = Solver.of(endmembers, method)
    engine = backend.open_live(CleaningRule.declared(*work[:2], line.dtype), None, float)
    engine.set_model(solver, solver.unconstrained)
    seconds = np.empty((ROUNDS, LINES_A_ROUND))
    for row in range(seconds.size):
        time.sleep(PAUSE_S)
        began = time.perf_counter()
        engine.submit(row, line)
        engine.collect(wait=True)
        engine.catch_up()
        seconds.flat[row] = time.perf_counter() - began
    return float(np.median(seconds[1:].mean(axis=1)))
