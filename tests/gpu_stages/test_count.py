"""Under `accurate`, p is the number of materials, and small ones keep their endmembers."""

import numpy as np
import pytest

import streamer
from benchmarks.accuracy import accurate_count
from tests import real_data
from tests.reference import small_scene
from tests.townscape import townscape

SPECTRA = 1 + 0.8 * np.cos(np.outer(np.arange(1, 5), np.linspace(0, np.pi, 60)))


@pytest.mark.parametrize(("count", "snr_db"), [(2, 40), (5, 30), (12, 50)])
def test_in_a_linear_scene_each_dimension_is_a_material_but_a_spike(count, snr_db):
    cube = small_scene(64, 64, 60, count, snr_db).cube().astype(np.float32)
    assert accurate_count(cube) == count
    cube[20, 11] = np.random.default_rng(0).uniform(0, 30_000, 60)
    assert accurate_count(cube) == count


def test_shade_does_not_hide_the_similar_materials_of_a_linear_scene():
    cube, rng = small_scene(64, 64, 60, 10, snr_db=90).cube(), np.random.default_rng(0)
    shaded = cube * rng.uniform(0.5, 1.2, (64, 64, 1)) + rng.normal(0, 10, cube.shape)
    assert accurate_count(shaded) == 10


def test_variation_and_shade_are_no_materials():
    cube = townscape(SPECTRA, size=56).cube
    assert len(streamer.unmix(cube, count_method="hysime").endmembers) > 8
    counted, given = (streamer.unmix(cube, p, preset="accurate") for p in (None, 4))
    assert np.array_equal(counted.endmembers, given.endmembers)
    assert accurate_count(cube[::-1, :, ::3] * 1e5) == 4


@pytest.mark.parametrize("part", [np.s_[:1], np.s_[:, :1], np.s_[:2, :2], np.s_[..., ::20]])
def test_a_cramped_scene_gets_a_count(part):
    assert 2 <= accurate_count(townscape(SPECTRA, size=56).cube[part]) <= 5


def test_the_count_is_the_same_in_any_arrangement_and_with_hot_pixels():
    cube = townscape(SPECTRA, size=56).cube
    shuffled = np.random.default_rng(0).permutation(cube.reshape(-1, 60)).reshape(14, -1, 60)
    assert accurate_count(shuffled) == 4
    cube[[5, 15, 25], 9, [10, 30, 50]] = 50
    assert accurate_count(cube) == 4


def test_a_scene_without_noise_is_counted():
    assert accurate_count(real_data.mixtures(SPECTRA, 1, 300, size=32, concentration=0.2).cube) == 4
