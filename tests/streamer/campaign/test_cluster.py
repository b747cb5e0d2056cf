"""--scheduler, with a real `dask scheduler` and two `dask worker` processes on loopback."""

import os
import pickle
import re
import shutil
import signal
import socket
import sys
from concurrent.futures import Future
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

from gpu_stages.core import blocked_scene
from streamer.job.user_stages import forget_stages
from tests import stages_of_users
from tests.streamer.campaign.flights import (
    CUBE,
    CUTS,
    assert_same_products,
    products,
    unmix,
    write_flights,
)
from tests.streamer.cli.commands import refusal
from tests.system.processes import PATIENCE_S, Daemon, image_of, streamer
from tests.systems import needs_linux, needs_posix

distributed = pytest.importorskip("distributed")
DASK = [sys.executable, "-m", "dask"]
LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
# Has the worker that first leaves the named function die, before it can tell its result.
TRAP = """
import os, signal
from streamer.campaign import {module} as module
original = module.{name}
def trapped(*arguments, **more):
    result = original(*arguments, **more)
    try:
        os.mkdir({mark!r})
    except FileExistsError:
        return result
    os.kill(os.getpid(), signal.SIGKILL)
module.{name} = trapped
"""
CONSTANT_STAGE = """
from dataclasses import dataclass
from pathlib import Path
from gpu_stages import Output, Stage

class Constant(Stage):
    @dataclass(frozen=True)
    class Options:
        file: str = ""

    def start(self, scene):
        import beside_mine
        self.value = beside_mine.VALUE + int(Path(self.options.file).read_text())
        return [Output("constant")]

    def apply(self, model, lines):
        return {"constant": lines.pixels[..., 0] * 0 + self.value}
"""


class Cluster(NamedTuple):
    address: str
    client: object
    workers: list
    home: Path  # not the tests' folder, so that relative paths mean something else there

    def fill(self):
        """Have two workers, whatever was killed before."""
        while sum(worker.process.poll() is None for worker in self.workers) < 2:
            options = "--nthreads", 1, "--no-nanny", "--local-directory", self.home, *LOOPBACK
            self.workers.append(
                Daemon("worker", self.address, *options, command=DASK, cwd=self.home)
            )
        self.client.wait_for_workers(2, PATIENCE_S)


@pytest.fixture(scope="module")
def shared_cluster(tmp_path_factory):
    home, workers = tmp_path_factory.mktemp("cluster"), []
    scheduler = Daemon("scheduler", "--port", 0, *LOOPBACK, command=DASK, cwd=home)
    try:
        scheduler.wait_for("Scheduler at")
        address = re.search(r"Scheduler at:\s+(\S+)", scheduler.output)[1]
        with distributed.Client(address, set_as_default=False) as client:
            yield Cluster(address, client, workers, home)
    finally:
        for daemon in *workers, scheduler:
            daemon.close()


@pytest.fixture
def cluster(shared_cluster, monkeypatch):
    monkeypatch.setattr(blocked_scene, "BLOCK_VALUES", 7 * CUBE[0].size)
    shared_cluster.fill()
    return shared_cluster


def assert_as_in_one_process(address, *arguments, code=0):
    alone = unmix(*arguments, "--out", "alone", code=code)
    spread = unmix(*arguments, "--scheduler", address, code=code)
    assert spread.err.replace(f"{Path.cwd()}/", "") == alone.err
    assert_same_products("out", "alone")


@pytest.mark.parametrize(
    "arguments",
    [
        ["flights", "--classify", "--mask", "mask.npy", "--library", "library.csv"],
        ["flights", "--joint", "--mask", "mask.npy"],
        ["flights", "--joint", "--preset", "accurate", "--spp", 3],
        ["flights/c.hdr", "--extract", "ppi", "--skewers", 200],
    ],
)
def test_the_products_are_those_of_one_process(cluster, arguments):
    write_flights()
    np.save("mask.npy", np.arange(48)[None] % 9)
    np.savetxt("library.csv", CUBE[0, :3].T, delimiter=",", header="a,b,c", comments="")
    assert_as_in_one_process(cluster.address, *arguments)
    assert "already" in unmix(*arguments, "--scheduler", cluster.address, "--resume").out


@pytest.mark.parametrize("joint", [[], ["--joint"]])
def test_a_stage_from_outside_the_tree_runs_on_the_workers(cluster, joint):
    write_flights()
    shutil.copy(stages_of_users.__file__, "mine.py")
    stages = "--stage=mine.py:Brightness", "--stage=mine.py:Ahead"
    unmix("flights", *stages, *joint, "--scheduler", cluster.address)
    for scene, cube in CUTS.items():
        for name, wanted in stages_of_users.expected_of(cube).items():
            np.testing.assert_allclose(image_of(Path("out", scene), name), wanted, rtol=1e-5)


@pytest.mark.parametrize("joint", [[], ["--joint"]])
def test_a_bad_file_is_listed_as_in_one_process(cluster, joint):
    write_flights(cubes=CUTS | {"blank": CUBE * 0})
    os.truncate("flights/a.img", 100)
    assert_as_in_one_process(cluster.address, "flights", *joint, code=2)


@pytest.mark.parametrize(
    ("module", "name", "joint"), [("worker", "_results", ["--joint"]), ("tasks", "write", [])]
)
@needs_posix("SIGKILL")
def test_a_worker_killed_in_mid_run_changes_nothing(cluster, tmp_path, module, name, joint):
    """Once in a pass over blocks, and once just after it has published a product."""
    write_flights()
    cluster.client.run(exec, TRAP.format(module=module, name=name, mark=str(tmp_path / "x")), {})
    running = [worker.process for worker in cluster.workers if worker.process.poll() is None]
    assert_as_in_one_process(cluster.address, "flights", *joint)
    assert {process.poll() for process in running} == {None, -signal.SIGKILL}


def test_a_local_cluster_is_started_and_ended():
    write_flights()
    unmix("flights", "--joint", "--out", "alone")
    done = streamer("unmix", "flights", "-p5", "--joint", "--scheduler", "local")
    assert (done.returncode, done.stderr) == (0, "")
    assert_same_products("out", "alone")


def test_an_unreachable_scheduler_is_one_sentence(monkeypatch):
    monkeypatch.setattr("streamer.campaign.cluster.CONNECT_S", 1)
    write_flights()
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))  # ours, and not listening
        address = "tcp://{}:{}".format(*closed.getsockname())
        assert f"No Dask scheduler answers at {address}" in refusal(
            "unmix", "flights", "--scheduler", address
        )
    assert "give tcp://HOST:PORT" in refusal("unmix", "flights", "--scheduler", "odd://127.0.0.1")
    assert "distributed.comm.tls" in refusal("unmix", "flights", "--scheduler", f"tls{address[3:]}")


@needs_linux("/proc")
def test_a_worker_with_a_folder_of_its_own_at_that_path_is_refused(cluster):
    write_flights()
    (cluster.home / "out").mkdir()
    out = "/proc/self/cwd/out"  # which leads elsewhere in each process
    assert "A worker cannot see" in refusal(
        "unmix", "flights", "--out", out, "--scheduler", cluster.address
    )
    assert products("out") == products(cluster.home / "out") == []


def test_workers_take_up_an_edit_beside_a_stage_and_find_the_files_of_its_options(
    cluster, monkeypatch
):
    for name in "_loaded_files", "_added_folders":  # other tests' modules must stay
        monkeypatch.setattr(f"streamer.job.user_stages.{name}", set())
    write_flights(cubes={"a": CUBE[:9], "b": CUBE[9:18]})
    Path("mine.py").write_text(CONSTANT_STAGE)
    Path("term.txt").write_text("100")
    stage = "--stage=mine.py:Constant", "--stage-option=constant.file=term.txt"
    for value in 1, 22:
        Path("beside_mine.py").write_text(f"VALUE = {value}")
        forget_stages()  # as a new command would have
        done = unmix("flights", *stage, "--resume", "--scheduler", cluster.address)
        assert "2 unmixed" in done.out
    forget_stages()
    values = [image_of(Path("out", name), "constant").max() for name in ("a", "b", "a-2", "b-2")]
    assert values == [101, 101, 122, 122]


def test_a_task_that_dask_blames_for_anothers_fault_is_sent_again_alone():
    class Client:
        """A worker dies with all the tasks that it has, if the bad one is among them."""

        def __init__(self):
            self.held = {}

        def submit(self, _perform, _version, _plan, work, pure):
            future = Future()
            future.exception = lambda: self.run() or Future.exception(future)
            future.result = lambda: self.run() or Future.result(future)
            self.held[future] = pickle.loads(work)[1][0]
            return future

        def run(self):
            for future, name in self.held.items():
                if "bad" in self.held.values():
                    future.set_exception(distributed.KilledWorker(name, None, 3))
                else:
                    future.set_result(pickle.dumps(name))
            self.held.clear()

    from streamer.campaign.cluster import DaskExecutor

    first, bad, last = DaskExecutor(None, None, Client()).each(str, [("a",), ("bad",), ("c",)])
    assert (first, last) == ("a", "c") and "died" in str(bad)
