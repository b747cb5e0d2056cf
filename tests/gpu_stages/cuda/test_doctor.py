from copy import copy
from itertools import accumulate

import pytest
from click.testing import CliRunner

from gpu_stages.cuda import availability
from gpu_stages.cuda.availability import NoCudaError
from gpu_stages.self_test import CHECKS
from streamer.bench import doctor
from streamer.cli.doctor import command
from streamer.runtime.system import machine_facts
from tests.gpu_stages.cuda import stand_in
from tests.gpu_stages.cuda.gpu_model import Gpu


@pytest.fixture
def brief(monkeypatch):
    monkeypatch.setattr(doctor, "SIZES", (8, 12, 16, 4))
    monkeypatch.setattr(doctor, "AWKWARD_SIZES", (5, 5, 9, 2))
    monkeypatch.setattr(doctor, "WAKES", 3)


def examined(*arguments):
    done = CliRunner().invoke(command, arguments, standalone_mode=False, catch_exceptions=False)
    rows = {line[:23].strip(): line[23:] for line in done.output.splitlines() if line[0] == " "}
    return done.return_value, rows


def assert_passes_on_a_gpu():
    code, rows = examined("--backend", "cuda")
    assert code == 0, rows
    assert all(rows[name].startswith("ok, ") for name in [*CHECKS, "stream"])
    assert "upload" in rows["cuda"] and "sm_" in rows["device"]


def test_without_a_gpu(brief, monkeypatch):
    monkeypatch.setattr(availability, "_load_driver", lambda: stand_in.driver(devices=0))
    code, rows = examined()
    assert code == 0 and "check nvidia-smi" in rows["none"] and "statistics" in rows["cpu"]
    assert {"numpy", "libzmq", "BLAS", "cores", "timer jitter"} <= rows.keys()
    with pytest.raises(NoCudaError):
        examined("--backend", "cuda")


def test_every_kernel_is_checked(brief, kernels):
    gpu = Gpu(kernels)
    with stand_in.installed(gpu):
        assert_passes_on_a_gpu()
    assert gpu.launched == set(kernels.names) and not gpu.hazards


@pytest.mark.gpu
def test_on_a_device(real_backend):
    assert_passes_on_a_gpu()


def test_a_faulty_kernel_is_named(brief, kernels):
    lazy = copy(kernels)
    lazy.run = lambda name, *launch: name == "skewer_ends" or kernels.run(name, *launch)
    with stand_in.installed(Gpu(lazy)):
        code, rows = examined()
    assert code == 1 and [name for name, row in rows.items() if "FAILED" in row] == ["skewers"]


def test_timer_jitter(brief):
    period = doctor.PERIOD_S
    times = accumulate([0, period + 1e-4, 0, period + 7e-3, 0, period + 2e-4])
    said = doctor.timer_jitter(lambda: next(times), lambda _: None)
    assert said == "median 0.20 ms, worst 7.00 ms late in 3 wakes"


def test_the_machine_names_its_gpu(open_stand_in):
    assert machine_facts(open_stand_in()[1]) == machine_facts() | {"gpu": "Stand-in"}
