"""Which back end is taken, and what is said when CUDA cannot be."""

import json
import subprocess
import sys
from types import SimpleNamespace
from unittest.mock import Mock, patch

import pytest

from gpu_stages.choose_backend import choose_backend
from gpu_stages.cuda import availability
from gpu_stages.errors import BackendUnavailableError
from streamer.job import backend_choice
from streamer.job.backend_choice import BackendChooser, LineWork
from streamer.job.pipeline import Pipeline
from tests.gpu_stages.cuda import stand_in
from tests.gpu_stages.cuda.gpu_model import Gpu


def no_driver():
    raise OSError("libcuda.so.1: cannot open shared object file")


def assert_refused(cause, remedy):
    backend, reason = choose_backend("auto")
    assert backend.name == "cpu" and cause in reason
    with pytest.raises(BackendUnavailableError) as caught:
        choose_backend("cuda")
    sentence = str(caught.value)
    assert cause in sentence and remedy in sentence and "\n" not in sentence


@pytest.mark.parametrize(
    ("load", "cause", "remedy"),
    [
        (no_driver, "no NVIDIA driver", "--gpus all"),
        (lambda: stand_in.driver(status=100), "no device", "nvidia-smi"),
        (lambda: stand_in.driver(devices=0), "no device", "CUDA_VISIBLE_DEVICES"),
        (lambda: stand_in.driver(version=11080), "older than CUDA 12", "update"),
        (lambda: stand_in.driver(version=12060), "CuPy is not installed", "[cuda12]"),
        (lambda: stand_in.driver(version=14000), "CuPy is not installed", "[cuda13]"),
        (lambda: stand_in.driver(capability=(7, 0)), "CuPy is not installed", "[cuda12]"),
        (lambda: stand_in.driver(capability=(3, 7)), "3.7, is too low", "newer"),
    ],
)
def test_what_is_missing_is_named(monkeypatch, load, cause, remedy):
    monkeypatch.setattr(availability, "_load_driver", load)
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert_refused(cause, remedy)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [({"tf32": True}, "TF32"), ({"fails_at": 1}, "cudaError"), ({"full_at": 0}, "Out of memory")],
)
def test_a_device_that_does_not_work_is_not_taken(kernels, fault, cause):
    gpu = Gpu(kernels)
    vars(gpu).update(fault)
    with stand_in.installed(gpu):
        assert_refused(cause, "--backend cpu")


def test_the_other_cupy_is_to_be_removed_first(kernels, monkeypatch):
    monkeypatch.setattr(availability, "_installed_cupys", lambda: {"cupy-cuda13x"})
    gpu = Gpu(kernels)
    gpu.fails_at = 1
    with stand_in.installed(gpu):
        with patch.object(availability, "_load_driver", lambda: stand_in.driver(capability=(7, 0))):
            assert_refused(
                "not work", "uninstall cupy-cuda13x, then pip install 'hsi-streamer[cuda12"
            )
        assert_refused("not work", "(pip install 'hsi-streamer[cuda13]')")


def test_a_jetson_is_sent_to_jetpacks_cuda(monkeypatch, tmp_path):
    monkeypatch.setattr(availability, "JETSON_FILE", tmp_path)
    monkeypatch.setattr(availability, "_load_driver", lambda: stand_in.driver(version=12060))
    monkeypatch.setitem(sys.modules, "cupy", None)
    assert_refused("not installed", "'cupy-cuda12x>=14' alone, to use JetPack's CUDA, in a Python")


def test_a_cache_that_cannot_be_written_needs_no_reinstall(monkeypatch, tmp_path):
    (tmp_path / "cupy.py").write_text("raise PermissionError(13, 'Permission denied', '/.cupy')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "cupy", raising=False)
    monkeypatch.setattr(availability, "_load_driver", stand_in.driver)
    assert_refused("/.cupy", "set CUPY_CACHE_DIR")


def test_a_stream_goes_where_its_lines_were_timed_to_be_sooner(kernels, monkeypatch, tmp_path):
    monkeypatch.setattr(backend_choice, "cache_folder", lambda: tmp_path)
    monkeypatch.setattr(backend_choice, "TIMED", (LineWork(4, 8, 2, True), LineWork(8, 8, 2, True)))
    with stand_in.installed(gpu := Gpu(kernels)):
        assert [x.name for x in BackendChooser("auto").prepare_for_streams()] == ["cpu", "cuda"]
        assert "add_products" in gpu.launched and "constrain" not in gpu.launched
        Pipeline("auto", preset="accurate").backends.prepare_for_streams()
        assert "constrain" in gpu.launched
        for name, seconds in [
            ("cpu-ucls", [1e-5, 9e-4, 0]),
            ("cuda-ucls", [1e-4, 2e-4, 0]),
            ("cpu-fcls", [1e-5, 9e-4, 1e-3]),
            ("cuda-fcls", [1e-4, 2e-4, 3e-3]),
        ]:
            (key,) = json.loads((path := tmp_path / f"line-{name}.json").read_text())
            path.write_text(json.dumps({key: seconds}))
        assert BackendChooser("auto", "fcls").for_stream(backend_choice.TIMED[1]).name == "cpu"
        chooser = BackendChooser("auto")
        small, large = map(chooser.for_stream, backend_choice.TIMED)
    assert (small.name, large.name) == ("cpu", "cuda")
    assert "0.90 ms on the CPU and 0.20 on the GPU" in chooser.reason_for(large)


def test_a_local_cluster_shares_one_gpu_context(monkeypatch):
    pytest.importorskip("distributed")
    from streamer.campaign import cluster

    monkeypatch.setattr(availability, "_load_driver", stand_in.driver)
    monkeypatch.setattr(cluster, "find_spec", bool)
    monkeypatch.setattr(cluster.distributed, "LocalCluster", made := Mock(side_effect=KeyError))
    for backend in "auto", "cpu":
        plan = SimpleNamespace(options={"backend": backend})
        with pytest.raises(KeyError), cluster.dask_executor("local", None, plan):
            pass
    shared, apart = (call.kwargs for call in made.call_args_list)
    assert (shared["n_workers"], shared["threads_per_worker"]) == (1, apart["n_workers"])


def test_an_old_cupy_is_not_taken(kernels):
    with stand_in.installed(Gpu(kernels)):
        sys.modules["cupy"].__version__ = "13.6.0"
        assert_refused("older than 14", "pip install")


def test_auto_takes_a_working_device_and_names_it(kernels):
    with stand_in.installed(Gpu(kernels)):
        backend, reason = choose_backend("auto")
        assert (backend.name, reason) == ("cuda", "found Stand-in")
        assert choose_backend("cpu").backend.name == "cpu"


def test_auto_without_a_driver_imports_nothing_of_cuda():
    script = """
import ctypes, sys
from gpu_stages.choose_backend import choose_backend
from gpu_stages.cuda import availability
availability._load_driver = lambda: ctypes.CDLL("libabsent.so.1")
print(choose_backend().backend.name, *sorted(m for m in sys.modules if "cuda" in m or "cupy" in m))
"""
    printed = subprocess.check_output([sys.executable, "-c", script], text=True)
    assert printed.split() == ["cpu", "gpu_stages.cuda", "gpu_stages.cuda.availability"]
