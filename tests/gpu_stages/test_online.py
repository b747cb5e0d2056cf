import tracemalloc

import numpy as np
import pytest

import streamer
from gpu_stages import OnlineUnmixer, Settings, UnmixingError
from gpu_stages.reduction import pca
from gpu_stages.spectra.matching import partners
from tests import reference
from tests.garbage import left_in_cycles


@pytest.fixture(scope="module")
def synthetic():
    return reference.small_scene(lines=200, samples=64, endmembers=6, snr_db=50)


def same(found, wanted):
    assert np.array_equal(found.positions, wanted.positions)
    np.testing.assert_allclose(found.abundances, wanted.abundances, atol=1e-4)


def test_each_line_is_unmixed_by_the_model_that_it_names(synthetic):
    unmixer, versions = OnlineUnmixer(6), {}
    for row, line in enumerate(synthetic.cube()):
        (result,) = unmixer.push(line)
        abundances, rmse = reference.ucls(line.astype(float), result.model.endmembers)
        assert result.row == row
        np.testing.assert_allclose(result.abundances, abundances, atol=2e-3)
        np.testing.assert_allclose(result.rmse, rmse, atol=0.05)
        pixels = result.model.pixels.tolist()
        assert versions.setdefault(result.model.version, pixels) == pixels
    assert len(versions) > 1


def test_the_live_model_finds_late_materials_and_keeps_their_indices(synthetic):
    unmixer, index_of = OnlineUnmixer(6), {}
    truth = synthetic.abundances(0, 200).reshape(-1, 6)
    for line in synthetic.cube():
        unmixer.push(line)
        pure = truth[unmixer.model.pixels] >= 0.95
        for material in np.flatnonzero(pure.sum(axis=0) == 1):
            index = pure[:, material].argmax()
            assert index_of.setdefault(material, index) == index
    positions = zip(*np.divmod(unmixer.model.pixels, 64), strict=True)
    assert reference.pure_materials(synthetic, positions) == len(index_of) == 6


def test_the_live_models_memory_does_not_grow_with_the_scene(synthetic):
    class Forgetful:
        def put(self, row, line):
            pass

    cube, unmixer, held = synthetic.cube(), OnlineUnmixer(6, store=Forgetful()), []
    unmixer.push(cube[0])
    tracemalloc.start()
    try:
        for _ in range(8):
            for line in cube:
                unmixer.push(line)
            held.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    # Each line gives the pool at least three spectra in float64. One of them would be too much.
    assert min(held[-3:]) - max(held[:3]) < 2 * len(cube) * cube.shape[2] * 8


def test_subspace_iteration_reaches_the_leading_components(synthetic):
    covariance = np.cov(reference.pixels_of(synthetic.cube()).T)
    axes = np.random.default_rng(0).normal(size=(len(covariance), 5))
    for _ in range(8):
        _, axes = pca.refine_axes(covariance, axes)
    leading = np.linalg.eigh(covariance)[1][:, -5:]
    np.testing.assert_allclose(axes @ axes.T, leading @ leading.T, atol=1e-6)


@pytest.mark.parametrize("count", [6, 11, "auto"])
def test_the_final_result_ignores_order_and_skipped_live_results(synthetic, count):
    cube, unmixer = synthetic.cube(), OnlineUnmixer(count)
    for row in np.random.default_rng(0).permutation(len(cube)).tolist():
        unmixer.submit(cube[row], row, live=row % 5 > 0)
        unmixer.collect()
        unmixer.upkeep()
    same(unmixer.finish(), streamer.unmix(cube, count))


def test_lines_wait_for_a_first_model(synthetic):
    cube, unmixer = synthetic.cube()[:, :2], OnlineUnmixer(6)
    rows = [[result.row for result in unmixer.push(line)] for line in cube[:6]]
    assert rows == [[], [], [], [0, 1, 2, 3], [4], [5]]


def test_a_lost_line_is_nan_and_a_reused_buffer_does_no_harm(synthetic):
    cube, unmixer = synthetic.cube(), OnlineUnmixer(6)
    buffer = np.empty_like(cube[0])
    for row in range(1, 199):
        buffer[:] = cube[row]
        unmixer.push(buffer, row)
    cube[[0, 199]] = 0
    result = unmixer.finish(lines=200)
    assert np.isnan(result.abundances[[0, 199]]).all()
    same(result, streamer.unmix(cube, 6))


def test_materials_keep_the_previous_scenes_indices(synthetic):
    unmixer = OnlineUnmixer(6)
    for line in synthetic.cube():
        unmixer.push(line)
    result = unmixer.finish(previous=synthetic.spectra)
    assert partners(synthetic.spectra, result.endmembers).tolist() == list(range(6))


@pytest.mark.parametrize(
    ("line", "row", "cause"),
    [
        (np.ones((4, 9), "int16"), 1, "lines are"),
        (np.ones((4, 8)), 1, "float64"),
        (np.ones(8, "int16"), 1, "has the shape"),
        (np.ones((4, 8), "int16"), 0, "pushed before"),
    ],
)
def test_a_line_that_does_not_fit_is_refused(line, row, cause):
    unmixer = OnlineUnmixer(3)
    unmixer.push(np.ones((4, 8), "int16"))
    with pytest.raises(UnmixingError, match=cause):
        unmixer.push(line, row)


@pytest.mark.parametrize("extract", ["nfindr", "osp", "amee"])
def test_a_stuck_element_leaves_the_live_endmembers(extract):
    cube = reference.small_scene().cube()
    cube[:, 7, 11] = 30_000
    unmixer = OnlineUnmixer(5, extract=extract)
    results = [result for line in cube for result in unmixer.push(line)]
    assert [result.row for result in results] == list(range(len(cube)))
    assert max(result.model.endmembers.max() for result in results) == 30_000
    for result in results[20:]:
        assert result.model.endmembers.max() < 30_000
        assert np.flatnonzero(np.isnan(result.rmse)).tolist() == [7]
    wanted = streamer.unmix(cube, 5, extract=extract)
    assert np.array_equal(unmixer.finish().positions, wanted.positions)


def test_saturation_that_shows_late_gives_no_live_endmember():
    cube = reference.small_scene().cube() // 4
    cube[30, 5:9, 10:20] = 4095
    unmixer = OnlineUnmixer(5)
    results = [result for line in cube for result in unmixer.push(line)]
    assert max(result.model.endmembers.max() for result in results) < 4095


def test_a_preset_is_not_silently_lost_beside_whole_settings():
    with pytest.raises(UnmixingError, match=r"Settings\.of"):
        OnlineUnmixer(settings=Settings(endmembers=4), preset="accurate")


@pytest.mark.parametrize(
    "choices",
    [
        {},
        {"preset": "accurate"},
        {"pca": "simple", "extract": "osp", "abundances": "fcls"},
        {"extract": "ppi", "skewers": 100},
        {"extract": "kppi"},
        {"extract": "amee", "spp": 3},
    ],
    ids=str,
)
def test_a_finished_scene_is_freed_at_once(choices):
    cube = reference.small_scene(lines=14, samples=16, bands=20, endmembers=4).cube()

    def scan():
        unmixer = OnlineUnmixer(4, backend="cpu", **choices)
        for line in cube:
            unmixer.push(line)
        unmixer.finish()

    assert left_in_cycles(scan) == set()
