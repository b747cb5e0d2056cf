"""The real daemons, with the processor on the stand-in."""

import os
import sys
from contextlib import closing

import numpy as np

import streamer
from streamer.runtime.child_process import socket_folder
from streamer.runtime.system import private_endpoint
from tests.reference import small_scene
from tests.system import processes
from tests.system.processes import Daemon, assert_product_is, report_of


def test_a_scene_on_the_gpu_one_in_which_it_fails_and_one_after(builds, tmp_path, pytestconfig):
    cube, names = small_scene(lines=24, samples=16).cube(), ("whole", "failing", "after")
    for name in names:
        np.save(tmp_path / f"{name}.npy", cube)
    on_stand_in = [sys.executable, "-m", "tests.gpu_stages.cuda.processor", builds, "36"]
    options = "--backend", "cuda", "-p", 5, "--scenes", 3, "--publish", "off", "--max-lag", 1000
    with socket_folder() as folder:
        endpoint = private_endpoint(folder, "lines")
        arguments = "process", "--connect", endpoint, "--out", tmp_path, *options
        with closing(Daemon(*arguments, command=on_stand_in, cwd=pytestconfig.rootpath)) as daemon:
            daemon.wait_for("ready for the sensor")
            # A simulator ends once its scenes are written, so the first precedes the failure.
            for some in names[:1], names[1:]:
                files = [tmp_path / f"{name}.npy" for name in some]
                processes.streamer("simulate", *files, "--bind", endpoint, "--wait")
            assert daemon.wait() in (0, 3)
    assert "back end: cuda" in daemon.output
    assert "the GPU failed, so the scene is finished on the CPU: cudaError" in daemon.output
    wanted = streamer.unmix(cube, endmembers=5, backend="cpu")
    for name, backend in zip(names, ("cuda", "cpu", "cpu"), strict=True):
        report = report_of(tmp_path / name)
        assert report["backend"] == backend
        assert (report["lines"]["received"], report["lines"]["lost"]) == (24, 0)
        assert_product_is(tmp_path / name, wanted)
    stages = report_of(tmp_path / "whole")["parts_ms"]
    assert all(stages[name] > 0 for name in ("upload", "statistics", "download"))


def test_cuda_without_a_device_is_one_sentence(tmp_path):
    hidden = os.environ | {"CUDA_VISIBLE_DEVICES": ""}
    done = processes.streamer("unmix", "cuprite-sim", "--backend", "cuda", cwd=tmp_path, env=hidden)
    assert done.returncode == 2 and len(done.stderr.splitlines()) == 1
    assert "NVIDIA driver" in done.stderr and "--backend cpu" in done.stderr
