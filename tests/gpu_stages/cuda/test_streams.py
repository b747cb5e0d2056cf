"""The order of the back end's work, its steady state, and the strictness of the stand-in."""

import ast
from copy import copy
from dataclasses import astuple, replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest

from gpu_stages import OnlineUnmixer, cuda
from gpu_stages.choose_backend import cpu_backend
from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.core.solver import Solver
from gpu_stages.cuda.device import ACROSS, UP
from gpu_stages.cuda.line_engine import MOMENTS_EVERY, SLOTS
from gpu_stages.cuda.operands import DeviceSums, Pixels
from gpu_stages.self_test import CHECKS, Trial, differences
from tests.gpu_stages.cuda.gpu_model import Hazard
from tests.reference import small_scene

TRIAL = Trial.of(2 * SLOTS + 4, 5, 9, 3, "int16")


def waits():
    """(file name, line) of each wait in the back end's source."""
    for path in sorted(Path(cuda.__file__).parent.glob("*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Attribute) and node.attr in ("wait_event", "synchronize"):
                yield path.name, node.lineno


def chain_with_lines(backend, count):
    chain = backend.open_live(TRIAL.block.cleaning, None, float)
    chain.set_model(Solver.of(TRIAL.endmembers), TRIAL.whole_map(3))
    for row in range(count):
        chain.submit(row, TRIAL.block.lines()[0])
        chain.moments(wait=False)  # ends the batch
    return chain


def hazards_of_a_scene_and_an_abandoned_one(gpu, backend):
    try:
        CHECKS["live chain"](backend, TRIAL)
        CHECKS["stages"](backend, TRIAL)
        chain_with_lines(backend, 3)
    except Hazard as hazard:
        gpu.hazards.append(str(hazard))
    for queue in gpu.queues:
        gpu.reach(queue.clock)
    hazards, gpu.hazards = gpu.hazards, []
    return hazards


def test_no_hazard_with_every_wait(open_stand_in):
    assert list(waits())
    assert not hazards_of_a_scene_and_an_abandoned_one(*open_stand_in())


@pytest.mark.parametrize("wait", list(waits()), ids=lambda wait: "{}:{}".format(*wait))
def test_a_hazard_without_any_one_wait(open_stand_in, wait):
    gpu, backend = open_stand_in()
    gpu.ignored_wait = wait
    assert hazards_of_a_scene_and_an_abandoned_one(gpu, backend)


@pytest.mark.parametrize("eagerness", [0, 0.3, 0.5, 1])
def test_any_order_gives_the_same(open_stand_in, eagerness):
    check = CHECKS["live chain"]
    for seed in range(3):
        _, backend = open_stand_in(seed=seed, eagerness=eagerness)
        assert not list(differences(check(backend, TRIAL), check(cpu_backend(), TRIAL)))


def test_lines_are_in_flight_together_on_three_streams(open_stand_in):
    gpu, backend = open_stand_in(eagerness=0)
    chain = chain_with_lines(backend, SLOTS)
    assert chain.collect(wait=False) == [] and chain.moments(wait=False) is None
    assert sum(bool(queue.waiting) for queue in gpu.queues) == 3
    chain.submit(SLOTS, TRIAL.block.lines()[0])
    assert len(chain.collect(wait=False)) == 1
    outputs = chain.collect(wait=True)
    assert len(outputs) == SLOTS and chain.moments(wait=False).count
    assert all(0 < seconds < 100 for each in outputs for seconds in each.stage_seconds.values())


@pytest.mark.parametrize(
    ("choices", "launches"),
    [({}, 6), ({"abundances": "fcls"}, 7), ({"spp": 3}, 9), ({"extract": "kppi"}, 9)],
    ids=str,
)
def test_steady_state_allocates_nothing_and_launches_little(open_stand_in, choices, launches):
    """The stand-in has neither a default stream nor a device-wide wait: using one would raise."""
    gpu, backend = open_stand_in()
    cube = small_scene(lines=48, samples=16).cube()
    unmixer = OnlineUnmixer(5, backend=backend, lines=24, **choices)
    for line in cube[:8]:
        unmixer.push(line)
    before, version = gpu.counts.copy(), unmixer.model.version
    for line in cube[8:]:
        assert len(unmixer.push(line)) == 1
    spent = gpu.counts - before
    assert unmixer.model.version > version and unmixer.backend is backend
    assert spent["allocations"] == 0
    assert spent["launches"] == 40 * launches
    if launches < 9:
        assert spent["calls"] <= 40 * 15
        assert spent["stream waits"] == 0
        results, sums = 4 * (16 * 6 + 2 * 5), 8 * 37**2
        assert spent["bytes down"] == 40 * results + 40 // MOMENTS_EVERY * sums


def test_queued_lines_go_as_one_batch_and_give_the_same(open_stand_in):
    gpu, backend = open_stand_in()
    lines, rows = TRIAL.block.lines()[3:11], [0, 1, 2, 5, 4, 6, 7, 8]
    found, calls = [], []
    for size in 1, 8:
        engine, outputs = backend.open_live(TRIAL.block.cleaning, 8, float), []
        engine.set_model(Solver.of(TRIAL.endmembers, "fcls"), TRIAL.whole_map(3))
        for turn in range(SLOTS + 2):
            before = gpu.counts["calls"]
            for place, (row, line) in enumerate(zip(rows, lines, strict=True), 1):
                engine.submit(row + 9 * turn, line)
                outputs += engine.collect(wait=True) if place % size == 0 else []
        calls.append(gpu.counts["calls"] - before)
        found.append([astuple(x)[:4] for x in outputs] + [engine.moments(wait=True).second])
        resident = engine.rotate(8)[1]
        assert engine.moments(wait=True).count == 0
        with backend.device.job() as job:
            assert resident.rows(0, 4) is None
            assert np.array_equal(job.get(resident.rows(4, 8)), np.take(lines, [4, 3, 5, 6], 0))
    np.testing.assert_equal(*found)
    assert calls[1] <= 15


def test_without_statistics_or_a_probe_a_line_takes_three_kernels(open_stand_in):
    gpu, backend = open_stand_in()
    before, found = gpu.counts["launches"], []
    for each in backend, cpu_backend():
        engine = each.open_live(TRIAL.block.cleaning, None, float, statistics=False)
        engine.set_model(Solver.of(TRIAL.endmembers), None)
        engine.submit(0, TRIAL.block.lines()[0])
        found += engine.collect(wait=True)
        assert engine.moments(wait=True) is None and not found[-1].extremes.size
    assert gpu.counts["launches"] - before == 3
    np.testing.assert_allclose(found[0].abundances, found[1].abundances, atol=1e-4)


@pytest.mark.parametrize("launch", [0, 2, 6], ids="before launch {}".format)
def test_after_a_spoiled_capture_the_kernels_are_launched_one_by_one(open_stand_in, launch):
    gpu, backend = open_stand_in()
    gpu.spoils_at = launch
    for check in CHECKS["live chain"], CHECKS["stages"]:
        assert not list(differences(check(backend, TRIAL), check(cpu_backend(), TRIAL)))
        assert not backend.device.failed
        assert not gpu.counts["graphs"] or (launch == 6 and check is CHECKS["stages"])  # shorter


def test_in_the_hosts_own_memory_no_line_stays(open_stand_in):
    gpu, backend = open_stand_in(integrated=True)
    engine = backend.open_live(TRIAL.block.cleaning, 10**6, float)
    assert engine.rotate(10**6)[1].capacity == 0 and gpu.taken < gpu.total / 100
    block = replace(TRIAL.block, kept={})
    backend.forward_sum(block, TRIAL.endmembers[0])
    assert not block.kept


def test_the_moments_of_a_line_and_of_a_block_have_work_for_every_multiprocessor(
    open_stand_in, kernels
):
    """An H100 has 132. The kernels are not run."""
    gpu, backend = open_stand_in(copy(kernels))
    blocks = []
    gpu.kernels.run = lambda name, count, *_: name == "run_products" and blocks.append(count)
    for lines, bands in (1, 224), (480, 16):
        cleaning = CleaningRule.declared(512, bands, "int16")
        with backend.device.job() as job:
            DeviceSums(job, cleaning, lines).add(Pixels.empty(job.device, lines * 512, bands))
    assert len(blocks) == 2 and min(blocks) >= 132


def test_simple_pca_uploads_a_block_once(open_stand_in):
    gpu, backend = open_stand_in()
    block = replace(TRIAL.block, kept={})
    first = backend.forward_sum(block, TRIAL.endmembers[0])
    before = gpu.counts["bytes up"]
    assert np.array_equal(backend.forward_sum(block, TRIAL.endmembers[0]), first)
    assert gpu.counts["bytes up"] - before == 4 * 10


def test_the_stand_in_refuses_what_a_gpu_might_let_pass(open_stand_in):
    gpu, backend = open_stand_in()
    device = backend.device
    with pytest.raises(Hazard, match="default stream"):
        device.empty(4)
    with device.job() as job:
        single, double, staged = device.empty(4), device.empty(4, float), device.pinned(4)
        single.get(stream=job.stream, out=staged, blocking=False)
        add, here = partial(device.launch, "products", "add_products", 4), single.data.ptr
        squares = [device.empty((2, 2)) for _ in range(3)]

        def on_a_temporary():
            add(device.empty(4), 1, 2, double)

        for complaint, misuse in [
            ("host array", lambda: np.sum(np.asarray(single))),
            ("pageable", lambda: single.set(np.zeros(4, "f4"))),
            ("argument 0", lambda: add(staged, 1, 2, double)),
            ("argument 1", lambda: add(single, 1.0, 2, double)),
            ("argument 3", lambda: add(single, 1, 2, single)),
            ("number of", lambda: add(single, 1)),
            ("beyond any", lambda: device.copy(here, double.data.ptr, 32, ACROSS, job.stream)),
            ("another kind", lambda: device.copy(here, double.data.ptr, 16, UP, job.stream)),
            ("a capture", lambda: device.graph_of(lambda: device.multiply(*squares))),
            ("freed", lambda: device.graph_of(on_a_temporary).launch(job.stream)),
            ("in flight", staged.copy),
            ("in flight", lambda: staged.__setitem__(0, 1)),
            ("in flight", lambda: single.set(device.pinned(4), stream=device.upload)),
        ]:
            with pytest.raises(Hazard, match=complaint):
                misuse()
    gpu.hazards.clear()
