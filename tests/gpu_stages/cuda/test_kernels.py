"""Each kernel equals the CPU's: on the host, there under sanitizers, and on a device."""

from contextlib import suppress
from copy import copy
from dataclasses import replace

import numpy as np
import pytest

from gpu_stages.choose_backend import cpu_backend
from gpu_stages.core.block import Block
from gpu_stages.core.cleaning import KERNEL_DTYPES, CleaningRule
from gpu_stages.core.line_store import MemoryStore
from gpu_stages.core.solver import Solver
from gpu_stages.cuda import backend as cuda_backend
from gpu_stages.cuda import operands
from gpu_stages.self_test import CHECKS, Trial, differences
from gpu_stages.settings import MAX_ENDMEMBERS, WINDOWS
from tests.gpu_stages.cuda.host import KernelFault, SanitizedKernels

everywhere = pytest.mark.parametrize(
    "backend",
    ["stand-in", "sanitized", pytest.param("device", marks=pytest.mark.gpu)],
    indirect=True,
)

# lines, samples, bands, p, dtype, with calibration and spp_weights
TRIALS = [
    (5, 1, 1, 1, "int16", False),
    (12, 31, 33, 7, "uint16", True),
    (5, 33, 31, 5, "float32", False),
    (5, 513, 5, 2, "int16", False),
    (5, 3, 513, 33, "float64", True),
]


def unlike_the_cpu(check, backend, trial):
    return list(differences(check(backend, trial), check(cpu_backend(), trial)))


def block_of(*lines):
    store = MemoryStore()
    for row, line in enumerate(lines):
        store.put(row, line)
    return Block(store, 0, len(lines), 0, CleaningRule.declared(*lines[0].shape, lines[0].dtype))


@everywhere
@pytest.mark.parametrize("sizes", TRIALS, ids=lambda sizes: "-".join(map(str, sizes)))
def test_kernels_equal_the_cpu(backend, sizes):
    trial = Trial.of(*sizes)
    found = {name: unlike_the_cpu(check, backend, trial) for name, check in CHECKS.items()}
    assert not any(found.values()), found


def test_the_checks_notice_any_kernel_that_does_nothing(open_stand_in, kernels):
    for idle in kernels.names:
        dtype = next((kind.name for kind in KERNEL_DTYPES if idle.endswith(f"_{kind}")), "int16")
        trial, lazy = Trial.of(5, 3, 9, 4, dtype), copy(kernels)
        lazy.run = lambda name, *launch, idle=idle: name == idle or kernels.run(name, *launch)
        _, backend = open_stand_in(lazy)
        with suppress(ValueError):  # a count of NaN
            assert any(unlike_the_cpu(check, backend, trial) for check in CHECKS.values()), idle


@everywhere
def test_the_most_endmembers(backend):
    trial = Trial.of(5, 2, 200, MAX_ENDMEMBERS, "int16")
    assert not unlike_the_cpu(CHECKS["live chain"], backend, trial)


@everywhere
def test_work_that_goes_in_turns(backend, monkeypatch):
    monkeypatch.setattr(cuda_backend, "PROJECTIONS_AT_A_TIME", 1000)
    monkeypatch.setattr(operands, "ROOM", 500)
    monkeypatch.setattr(operands, "PRODUCTS_AT_A_TIME", 2 * 32**2)
    for name in "skewers", "fcls", "moments":
        assert not unlike_the_cpu(CHECKS[name], backend, Trial.of(5, 33, 31, 7, "int16"))


@everywhere
@pytest.mark.parametrize("method", ["nnls", "fcls"])
@pytest.mark.parametrize("spread", [1e-1, 1e-3, 5e-5])
def test_nearly_collinear_endmembers_are_fitted_as_well_as_on_the_cpu(backend, method, spread):
    """Here block pivoting stalls, and at the end the Gram matrix has no usable inverse."""
    rng = np.random.default_rng(1)
    smooth = np.cumsum(rng.normal(size=(12, 14)), axis=1)
    endmembers = 1000 * (1 + spread * smooth)
    pixels = rng.normal(1 / 12, 0.5, (150, 12))
    pixels = (pixels + (1 - pixels.sum(axis=1, keepdims=True)) / 12) @ endmembers
    block, solver = block_of(pixels), Solver.of(endmembers, method)
    assert (solver.constraints.response.size == 0) == (spread < 1e-4)
    found, wanted = (each.unmix(block, solver)[0][0] for each in (backend, cpu_backend()))
    ours, theirs = (np.linalg.norm(pixels - x @ endmembers, axis=1) for x in (found, wanted))
    assert (found >= 0).all() and (found == 0).any()
    np.testing.assert_allclose(ours, theirs, atol=2e-3)
    assert method == "nnls" or np.abs(found.sum(axis=1) - 1).max() < 1e-5


@everywhere
@pytest.mark.parametrize("distance", ["angle", "sid"])
def test_distances_of_odd_pixels_in_the_widest_window(backend, distance):
    line = np.array([[1, -2, 0], [1e-33, 0, 0], [0, 0, 0], [-5, -5, -1], [1e15, 3, 1]], "f4")

    def check(backend, block):
        ring = backend.open_neighbours(block.cleaning, WINDOWS[-1] - 1, distance)
        return [(ring.push(line), 1e-5) for line in block.lines()]

    assert not unlike_the_cpu(check, backend, block_of(line, line[::-1]))


@everywhere
def test_a_survey_of_no_lines(backend):
    trial = Trial.of(5, 3, 4, 2, "int16")
    empty = trial._replace(block=replace(trial.block, stop=0))
    assert not unlike_the_cpu(CHECKS["survey"], backend, empty)


FAULTY = """
extern "C" __global__ void overrun(int* values) { values[threadIdx.x + 1] = 0; }
extern "C" __global__ void diverge(int* values) { if (threadIdx.x) __syncwarp(); }
extern "C" __global__ void rotate(int* values, int barrier) {
    __shared__ int seen[64];
    seen[threadIdx.x] = values[threadIdx.x];
    if (barrier) __syncthreads();
    values[threadIdx.x] = seen[(threadIdx.x + 1) % 64];
}
"""


def test_the_shim_exposes_faulty_kernels(builds):
    kernels = SanitizedKernels(builds, FAULTY)
    for barrier, backwards in np.ndindex(2, 2):
        values = np.arange(64, dtype=np.int32) + 100 * backwards
        wanted = np.roll(values, -1)
        kernels.run("rotate", 1, 64, backwards, [values, np.array(barrier, np.int32)])
        assert np.array_equal(values, wanted) == barrier
    for name, complaint in ("overrun", "heap-buffer-overflow"), ("diverge", "never come"):
        with pytest.raises(KernelFault, match=complaint):
            kernels.run(name, 1, 64, False, [values])
