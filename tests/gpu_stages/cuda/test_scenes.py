"""Whole scenes give the CPU's result, also when the device is small or fails."""

import numpy as np
import pytest

import streamer
from gpu_stages import OnlineUnmixer
from gpu_stages.core import blocked_scene
from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.cuda import line_engine
from sensor_sim import PRESETS, SyntheticScene
from streamer.job import backend_choice
from tests import real_data
from tests.garbage import left_in_cycles
from tests.gpu_stages.cuda import stand_in
from tests.gpu_stages.cuda.gpu_model import Gpu
from tests.reference import small_scene

CUBE = small_scene(lines=14, samples=16, bands=20, endmembers=4).cube()


def streamed(backend, cube, count, burst=3, **choices):
    """The final result, the rows of the live results, and the back end that was left."""
    unmixer, rows = OnlineUnmixer(count, backend=backend, lines=len(cube), **choices), []
    for row, line in enumerate(cube):
        unmixer.submit(line)
        last = (row + 1) % burst == 0 or row + 1 == len(cube)
        results = unmixer.collect(wait=last)
        assert all(np.isfinite(result.abundances).all() for result in results)
        rows += [result.row for result in results]
        if last:
            unmixer.upkeep()
    return unmixer.finish(), rows, unmixer.backend


def assert_same(result, wanted):
    assert result.positions.tolist() == wanted.positions.tolist()
    np.testing.assert_allclose(result.abundances, wanted.abundances, atol=1e-4, rtol=0)


def assert_streams_as_the_cpu_does(backend, cube, count, caplog, **choices):
    result, rows, _ = streamed(backend, cube, count, **choices)
    assert "GPU failed" not in caplog.text
    assert rows == list(range(len(cube)))
    assert_same(result, streamer.unmix(cube, endmembers=count, backend="cpu", **choices))


def test_samson(backend, data_dir, caplog):
    assert_streams_as_the_cpu_does(backend, real_data.samson(data_dir).cube, 3, caplog)


def test_a_preset(backend, caplog):
    cube = SyntheticScene(PRESETS["cuprite-sim"]).cube()
    assert_streams_as_the_cpu_does(backend, cube, 19, caplog)


@pytest.mark.parametrize(
    "choices",
    [
        {"pca": "simple", "abundances": "nnls"},
        {"extract": "ppi", "skewers": 100, "abundances": "fcls"},
        {"extract": "kppi", "window": 3},
        {"extract": "amee", "window": 3},
        {"extract": "amee", "window": 3, "distance": "sid", "spp": 3},
        {"extract": "osp", "spp": 5},
        {"preset": "accurate"},
    ],
    ids=str,
)
def test_the_other_algorithms(backend, choices, caplog):
    assert_streams_as_the_cpu_does(backend, CUBE, 4, caplog, **choices)


@pytest.mark.parametrize("rows_that_fit", [0, 8, 14])
def test_what_does_not_stay_on_the_device_goes_up_again(open_stand_in, monkeypatch, rows_that_fit):
    gpu, backend = open_stand_in()
    monkeypatch.setattr(blocked_scene, "BLOCK_VALUES", 4 * CUBE[0].size)
    monkeypatch.setattr(
        line_engine, "RESIDENT_SHARE", (rows_that_fit + 0.5) * CUBE[0].nbytes / gpu.total
    )
    unmixer, uploaded = OnlineUnmixer(4, backend=backend, lines=len(CUBE)), set()
    for line in CUBE:
        unmixer.push(line)
    upload = stand_in.ndarray.set

    def watched(array, source, stream):
        if array.shape[1:] == CUBE.shape[1:]:
            uploaded.update(r for r, x in enumerate(CUBE) if (source.plain == x).all((1, 2)).any())
        upload(array, source, stream)

    monkeypatch.setattr(stand_in.ndarray, "set", watched)
    assert_same(unmixer.finish(), streamer.unmix(CUBE, endmembers=4, backend="cpu"))
    assert uploaded == set(range(rows_that_fit, len(CUBE)))


def test_a_scene_that_is_refused_its_room_still_runs_on_the_device(
    open_stand_in, monkeypatch, caplog
):
    _, backend = open_stand_in(memory=2**24)
    monkeypatch.setattr(line_engine, "RESIDENT_SHARE", 2)
    unmixer = OnlineUnmixer(4, backend=backend, lines=10**6)
    assert all(unmixer.push(line) for line in CUBE[:2])
    assert unmixer.backend is backend and not caplog.text


@pytest.mark.parametrize("choices", [{}, {"spp": 3}], ids=str)
@pytest.mark.parametrize(
    ("failure", "counted", "cause"),
    [("fails_at", "calls", "illegal memory"), ("full_at", "allocations", "Out of memory")],
)
def test_a_failure_at_any_point_loses_nothing(
    open_stand_in, caplog, choices, failure, counted, cause
):
    gpu, backend = open_stand_in()
    first = gpu.counts[counted]
    wanted = streamed(backend, CUBE, 4, **choices)[0]
    for point in np.linspace(first + 1, gpu.counts[counted] - 20, 12).astype(int):
        caplog.clear()
        failing, backend = open_stand_in()
        setattr(failing, failure, point)
        result, rows, _ = streamed(backend, CUBE, 4, **choices)
        assert caplog.text.count("finished on the CPU") == 1 and cause in caplog.text
        assert rows == list(range(len(CUBE)))
        assert_same(result, wanted)


def test_unmix_takes_the_gpu_by_itself_for_a_large_scene(kernels, caplog, monkeypatch):
    gpu = Gpu(kernels)
    with stand_in.installed(gpu):
        streamer.unmix(CUBE, endmembers="auto")
        assert not gpu.counts
        monkeypatch.setattr(backend_choice, "VALUES_IN_A_START", 100)
        result = streamer.unmix(CUBE, endmembers="auto")
    assert "residuals" in gpu.launched and not gpu.hazards and "GPU failed" not in caplog.text
    assert_same(result, streamer.unmix(CUBE, endmembers="auto", backend="cpu"))


def test_calls_share_one_device_and_its_streams(kernels):
    gpu, streams = Gpu(kernels), []
    with stand_in.installed(gpu):
        for _ in range(2):
            streamer.unmix(CUBE, endmembers=4, backend="cuda")
            streams.append(len(gpu.queues))
    assert streams[0] == streams[1] > 0


def test_a_finished_scene_frees_its_buffers_at_once(backend):
    assert left_in_cycles(lambda: streamed(backend, CUBE, 4, spp=3)) == set()


def test_a_stream_with_few_bands_in_use_gives_the_cpus_result(backend, caplog):
    used = np.arange(20) % 10 < 5
    screen = CleaningRule.declared(16, 20, CUBE.dtype, good_bands=used)
    result, rows, _ = streamed(backend, CUBE, 4, screen=screen)
    assert "GPU failed" not in caplog.text and rows == list(range(len(CUBE)))
    assert_same(result, streamer.unmix(CUBE[..., used], endmembers=4, backend="cpu"))
