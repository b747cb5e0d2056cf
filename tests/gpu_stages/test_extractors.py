"""The papers' other extractors and preprocessing, against their equations."""

import numpy as np
import pytest

import streamer
from gpu_stages import OnlineUnmixer
from gpu_stages.choose_backend import cpu_backend
from gpu_stages.core import blocked_scene
from gpu_stages.core.cleaning import random_directions
from gpu_stages.extractors import osp, ppi, windowed, windows
from gpu_stages.extractors.greedy_choice import best_distinct
from gpu_stages.reduction import pca, simple_pca
from gpu_stages.settings import Settings
from tests import reference

CHAINS = [
    {"pca": "simple"},
    {"pca": "mnf"},
    {"extract": "vca"},
    {"extract": "minvol"},
    {"extract": "osp"},
    {"extract": "ppi", "skewers": 500},
    {"extract": "kppi", "window": 3},
    {"extract": "amee"},
    {"extract": "amee", "distance": "sid", "classify": True},
    {"spp": 3},
    {"spp": 15, "extract": "osp", "abundances": "nnls"},
    {"spp": 5, "extract": "ppi", "skewers": 500, "abundances": "scaled"},
    {"spp": 5, "extract": "amee", "abundances": "fcls", "live_abundances": "ucls"},
]
chains = pytest.mark.parametrize("chain", CHAINS, ids=lambda x: "-".join(map(str, x.values())))


@pytest.fixture
def cube(monkeypatch):
    """A scene with holes, in blocks of three lines so that windows reach across several."""
    cube = reference.small_scene().cube()[:13, :17].astype(np.float32)
    cube[4, 5] = cube[0, 0] = cube[9] = np.nan
    monkeypatch.setattr(blocked_scene, "BLOCK_VALUES", 3 * cube[0].size)
    return cube


def scores(cube, scorer, **choices):
    whole = reference.scene_of(cube, cpu_backend())
    settings = Settings(**choices)
    halo = settings.window_delay_lines
    return windows.score_scene(whole, scorer, settings, halo).reshape(cube.shape[:2])


def numbers(result):
    return (result.positions @ [result.rmse.shape[1], 1]).tolist()


@pytest.mark.parametrize("window", [3, 5, 9, 15])
def test_spp_is_within_the_papers_errors_and_osp_picks_the_same_pixels(cube, window):
    wanted = reference.pixels_of(reference.spp(cube.astype(float), window))
    valid = np.flatnonzero(np.isfinite(wanted[:, 0]))
    spp_weights = scores(cube, windows.spp_weighting, spp=window).ravel()
    found = windows.shrunk(reference.scene_of(cube, cpu_backend()), spp_weights).pixels(valid)
    errors, exact = found - wanted[valid], wanted[valid]
    # Delgado et al.'s equations 6 and 7, against the least of each in their table I.
    spread = np.linalg.norm(exact - exact.mean(axis=1, keepdims=True), axis=1)
    assert (np.linalg.norm(errors, axis=1) / spread).max() <= 2.14e-6
    assert (np.abs(errors).max(axis=1) / np.abs(exact).mean(axis=1)).max() <= 5.98e-4
    result = streamer.unmix(cube, 5, spp=window, extract="osp")
    assert numbers(result) == sorted(reference.osp(wanted, 5))
    assert np.array_equal(result.endmembers, reference.pixels_of(cube)[numbers(result)])


def test_nfindr_after_spp_is_a_fixed_point_among_the_moved_pixels():
    cube = reference.small_scene().cube()[:14, :15]
    points = reference.reduced(reference.pixels_of(reference.spp(cube.astype(float), 5)), 3)
    chosen = numbers(streamer.unmix(cube, 4, spp=5))
    assert reference.best_replacement_gain(points, chosen) < 1 + 1e-5


@pytest.mark.parametrize("count", [2, 5, 12])
@pytest.mark.parametrize("shortlist", [1, 64])
def test_osp_takes_the_pixel_farthest_from_the_span(count, shortlist, monkeypatch):
    monkeypatch.setattr(osp, "SHORTLIST", shortlist)
    monkeypatch.setattr(osp, "CANDIDATES", shortlist)
    cube = reference.small_scene().cube()
    wanted = reference.osp(reference.pixels_of(cube), count)
    assert numbers(streamer.unmix(cube, count, extract="osp")) == sorted(wanted)


def test_ppi_tallies_the_extremes_of_each_skewer(cube):
    pixels = reference.pixels_of(cube)
    valid, whole = np.isfinite(pixels[:, 0]), reference.scene_of(cube, cpu_backend())
    moments = whole.moments(exact=True)
    variances, axes = pca.principal_axes(moments)
    reduction = pca.whitening(moments, variances[:3], axes[:, :3])
    skewers = ppi.skewers_for(reduction, whole.cleaning, 333, 7)
    np.testing.assert_allclose(np.linalg.norm(skewers, axis=0), 1)
    purity = streamer.unmix(cube, 4, extract="ppi", skewers=333, random_seed=7).images["purity"]
    wanted = reference.tallies(reduction(pixels[valid]), skewers)
    assert np.array_equal(purity.ravel()[valid], wanted)


@pytest.mark.parametrize("window", [3, 5, 15])
def test_kppi_tallies_the_extremes_of_each_window(cube, window):
    cleaning = reference.scene_of(cube, cpu_backend()).cleaning
    wanted = reference.local_tallies(cube, window, random_directions(cleaning, 33, 0))
    found = scores(cube, windowed.local_purity, extract="kppi", window=window, skewers=33)
    assert np.array_equal(found, wanted)


@pytest.mark.parametrize(("window", "distance"), [(3, "angle"), (7, "angle"), (5, "sid")])
def test_amee_scores_each_dilation_by_its_distance_to_the_erosion(cube, window, distance):
    wanted = reference.eccentricity(cube.astype(float), window, getattr(reference, distance))
    found = scores(cube, windowed.eccentricity, extract="amee", window=window, distance=distance)
    np.testing.assert_allclose(found, wanted, rtol=1e-3, atol=1e-5 * wanted.max())


def test_simple_pca_repeats_and_deflates_as_the_paper_does():
    cube = reference.small_scene().cube().astype(np.float32)
    whole = reference.scene_of(cube, cpu_backend())
    starts = random_directions(whole.cleaning, 4, 0)
    wanted = reference.simple_pca(reference.pixels_of(cube), starts, simple_pca.REPETITIONS)
    np.testing.assert_allclose(simple_pca.simple_axes(whole, 4, 0), wanted, atol=1e-4)
    points = reference.pixels_of(cube) @ wanted
    chosen = numbers(streamer.unmix(cube, 5, pca="simple"))
    assert reference.best_replacement_gain(points, chosen) < 1 + 1e-4


def test_pruning_passes_over_duplicates_and_mixtures():
    a, b, c = np.eye(3) + 0.2
    spectra = np.array([a, 1.1 * a + 1e-3, b, (a + b) / 2, c])
    assert best_distinct(spectra, np.array([9, 8, 7, 6, 1]), 3) == [0, 2, 4]


def test_the_seed_decides_the_skewers():
    cube = reference.small_scene().cube()
    first, again, other = (
        streamer.unmix(cube, 5, extract="ppi", skewers=99, random_seed=seed).images["purity"]
        for seed in (1, 1, 2)
    )
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@chains
@pytest.mark.parametrize("disorder", [False, True])
def test_a_stream_ends_in_the_result_of_the_file(chain, disorder):
    cube = reference.small_scene().cube().astype(np.float32)
    cube[:2] = cube[20] = np.nan
    rows = [row for row in range(len(cube)) if row != 20]
    if disorder:
        rows.insert(30, rows.pop(10))
    unmixer = OnlineUnmixer(5, **chain)
    live = [result for row in rows for result in unmixer.push(cube[row], row)]
    assert sorted(result.row for result in live) == sorted(rows)
    assert all(np.isfinite(result.abundances).all() for result in live if result.row >= 2)
    found, wanted = unmixer.finish(), streamer.unmix(cube, 5, **chain)
    assert np.array_equal(found.positions, wanted.positions)
    np.testing.assert_allclose(found.abundances, wanted.abundances, atol=1e-4)
    for name, image in wanted.images.items():
        np.testing.assert_allclose(found.images[name], image, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(("extract", "image"), [("kppi", "purity"), ("amee", "eccentricity")])
def test_live_endmembers_are_among_the_pixels_that_the_windows_score_highest(extract, image):
    unmixer = OnlineUnmixer(5, extract=extract)
    results = [result for line in reference.small_scene().cube() for result in unmixer.push(line)]
    live = unmixer.model.pixels
    final = unmixer.finish().images[image]
    scores = final.ravel()
    assert scores[live].min() > np.quantile(scores, 0.8)
    # The scores also go out live, one line after a row's last window is complete.
    assert [output.name for output in unmixer.outputs] == [image]
    assert [x.output_rows.get(image) for x in results] == [None] * 5 + list(range(len(final) - 5))
    np.testing.assert_array_equal([x.outputs[image] for x in results[5:]], final[:-5])


@pytest.mark.parametrize("chain", [x for x in CHAINS if x.get("pca") != "mnf"], ids=str)
def test_zeros_negatives_and_windows_beyond_the_scene_give_no_nan(chain):
    cube = reference.small_scene().cube()[:6, :7].astype(np.float32)
    cube[..., :5] -= cube[..., :5].mean()
    cube[1, 1, ::2], cube[2, 2], cube[3, 3] = 0, -cube[2, 2], 0
    result = streamer.unmix(cube, 3, **{**chain, "window": 15})
    has_data = cube.any(axis=2)
    for image in result.rmse, result.abundances.sum(axis=2), *result.images.values():
        assert np.isfinite(image[has_data]).all()
    assert np.isnan(result.abundances[3, 3]).all()


@pytest.mark.parametrize("extract", ["amee", "kppi", "ppi", "osp", "vca", "minvol"])
def test_too_few_distinct_pixels_are_a_clear_error(extract):
    rng = np.random.default_rng(0)
    cube = rng.uniform(1, 2, (2, 12))[rng.integers(2, size=(9, 9))]
    with pytest.raises(streamer.InputError, match=r"rank|independent"):
        streamer.unmix(cube, 4, extract=extract)
