from functools import cache

import numpy as np
import pytest

import streamer
from benchmarks.varied.scenes import BANDS, few_pure_pixels
from gpu_stages import OnlineUnmixer, Settings, UnmixingError
from gpu_stages.core import blocked_scene as scenes
from gpu_stages.settings import CHOICES
from tests.reference import matched_angles, pure_materials, small_scene
from tests.townscape import townscape

LINEAR = small_scene(lines=48, bands=60, snr_db=50)
STRANGER = 5000 + 4500 * np.sin(np.linspace(0, 9, 60))


@cache
def town():
    return townscape(small_scene(bands=60, endmembers=4, seed=5).spectra, size=56, variability=0.02)


def accurate(cube, count, **options):
    return streamer.unmix(cube, count, preset="accurate", **options)


def angles(result, spectra):
    return matched_angles(result.endmembers, spectra)[0]


def test_the_preset_is_refine_and_auto_unless_overridden():
    settings = Settings.of(preset="accurate")
    assert (settings.refine, settings.abundances, settings.live_abundances) == (
        True,
        "auto",
        "auto",
    )
    assert not Settings.of(preset="accurate", refine=False).refine
    assert Settings.of(abundances="auto").live_abundances == "auto"
    with pytest.raises(UnmixingError, match="--live-abundances must be one of"):
        Settings.of(live_abundances="best")


def test_a_linear_scene_is_denoised_and_keeps_its_pixels():
    plain, refined = streamer.unmix(LINEAR.cube(), 5), accurate(LINEAR.cube(), 5)
    assert np.array_equal(refined.positions, plain.positions)
    assert pure_materials(LINEAR, refined.positions) == 5
    assert angles(refined, LINEAR.spectra).mean() < 0.6 * angles(plain, LINEAR.spectra).mean()


def test_materials_that_vary_get_their_typical_spectra():
    cube, spectra, shares = town()
    plain, refined = streamer.unmix(cube, 4), accurate(cube, 4)
    found, order = matched_angles(refined.endmembers, spectra)
    assert found.mean() < 0.5 * angles(plain, spectra).mean()
    origins = shares[tuple(refined.positions[order].T)]
    assert origins.argmax(axis=1).tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("is_intimate", [False, True])
def test_few_pure_pixels_are_not_diluted_by_their_many_mixtures(is_intimate):
    spectra = small_scene(bands=BANDS, endmembers=3, seed=5).spectra / 1.1e4
    cube = few_pure_pixels(spectra, is_intimate, seed=1).cube
    assert angles(accurate(cube, 3), spectra).max() < 1


def test_auto_sums_to_one_unless_there_is_shade():
    for cube, count, method in (LINEAR.cube(), 5, "fcls"), (town().cube, 4, "scaled"):
        auto = accurate(cube, count)
        assert np.array_equal(auto.abundances, accurate(cube, count, abundances=method).abundances)
        fixed = OnlineUnmixer(fixed_endmembers=auto.endmembers, abundances="auto")
        for line in cube:
            fixed.push(line)
        np.testing.assert_allclose(fixed.finish().abundances, auto.abundances, atol=1e-4)


FAULTS = {
    "spike": (np.s_[20, 11, 7], lambda x, top: x + 30 * top),
    "stuck": (np.s_[20, 11], lambda x, top: 1.5 * top),
    "gain": (np.s_[20, 11], lambda x, top: 5 * x),
    "noise": (np.s_[0, 0], lambda x, top: np.random.default_rng(0).uniform(0, 2 * top, 60)),
    "cluster": (np.s_[20:22, 11:13, 7], lambda x, top: x + 30 * top),
    "column": (np.s_[:, 11, 7], lambda x, top: x + 30 * top),
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("linear", [True, False])
def test_hot_pixels_change_no_endmember(fault, linear):
    cube, count = (LINEAR.cube(), 5) if linear else (town().cube, 4)
    spoiled, (place, value) = cube.astype(np.float32), FAULTS[fault]
    spoiled[place] = value(spoiled[place], float(cube.max()))
    hot = (spoiled != cube).any(axis=2)
    assert hot[tuple(streamer.unmix(spoiled, count).positions.T)].any()
    result = accurate(spoiled, count)
    assert not hot[tuple(result.positions.T)].any()
    assert angles(result, accurate(cube, count).endmembers).max() < 0.4


@pytest.mark.parametrize("options", [{"spp": 3}, *({"extract": x} for x in CHOICES["extract"])])
def test_every_extractor_is_kept_from_a_hot_pixel(options, monkeypatch):
    monkeypatch.setattr(scenes, "BLOCK_VALUES", 30_000)
    cube = LINEAR.cube()
    cube[20, 11, 7] = 32_000
    assert [20, 11] not in accurate(cube, 5, skewers=64, **options).positions.tolist()


@pytest.mark.parametrize("place", [np.s_[30:32, 9:11], np.s_[30, 9:14]], ids=["patch", "line"])
def test_a_rare_material_is_kept_among_materials_that_vary(place):
    cube = town().cube.copy()
    cube[place] = STRANGER / 1e4 + cube[place] / 1e3
    assert angles(accurate(cube, 5), STRANGER[None]) < 0.5


def test_a_lone_pixel_is_kept_only_if_a_material_is_lacking():
    cube = LINEAR.cube()
    cube[30, 9] = STRANGER
    assert [30, 9] in accurate(cube, 6).positions.tolist()
    assert pure_materials(LINEAR, accurate(cube, 5).positions) == 5


def test_a_stray_object_gives_way_to_a_widespread_material():
    cube, spectra, _ = town()
    cube = cube.copy()
    cube[30:34, 9:13] = STRANGER / 4e3 + cube[30:34, 9:13] / 1e3
    assert angles(streamer.unmix(cube, 4), STRANGER[None]) < 0.5
    assert angles(accurate(cube, 4), spectra).max() < 2


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_units_do_not_matter(scale):
    usual, scaled = accurate(town().cube, 4), accurate(town().cube.astype(float) * scale, 4)
    assert np.array_equal(scaled.positions, usual.positions)
    np.testing.assert_allclose(scaled.abundances, usual.abundances, atol=1e-4)


def test_a_stream_in_any_order_and_blocks_gives_the_same(monkeypatch):
    cube = town().cube.copy()
    cube[19, 11, 7], cube[20, 40] = 9, 3
    whole, unmixer = accurate(cube, 4), OnlineUnmixer(4, preset="accurate")
    monkeypatch.setattr(scenes, "BLOCK_VALUES", 10 * cube[0].size)
    for row in np.random.default_rng(0).permutation(len(cube)).tolist():
        unmixer.push(cube[row], row)
    streamed = unmixer.finish()
    assert np.array_equal(streamed.positions, whole.positions)
    np.testing.assert_allclose(streamed.endmembers, whole.endmembers, rtol=1e-9)
    np.testing.assert_allclose(streamed.abundances, whole.abundances, atol=1e-4)


def test_fill_lost_lines_and_dropped_bands_stay_out_of_the_means():
    cube, spectra, _ = town()
    cube = cube.copy()
    cube[:, :9], cube[40:44, 30], cube[..., 5] = -9999, 0, np.nan
    unmixer = OnlineUnmixer(4, preset="accurate")
    for row in [*range(20), *range(23, len(cube))]:
        unmixer.push(cube[row], row)
    result = unmixer.finish()
    used = result.good_bands
    assert matched_angles(result.endmembers[:, used], spectra[:, used])[0].max() < 2
    assert np.isfinite(result.abundances[23:40, 9:]).all()


@pytest.mark.parametrize(
    ("part", "count"),
    [
        (np.s_[:1], 3),
        (np.s_[:, :1], 3),
        (np.s_[:2, :2], 4),
        (np.s_[:4, :4], 2),
        (np.s_[..., ::15], 4),
        (np.s_[..., ::8], 4),
        (np.s_[:], 30),
    ],
)
def test_cramped_scenes_and_too_many_endmembers_give_a_defined_result(part, count):
    result = accurate(town().cube[part], count)
    assert len({tuple(position) for position in result.positions.tolist()}) == count
    np.testing.assert_allclose(result.abundances.sum(axis=2), 1, atol=1e-4)


def test_noiseless_and_negative_data_give_a_defined_result():
    clean = LINEAR.abundances(0, 48) @ LINEAR.spectra
    assert angles(accurate(clean, 5), LINEAR.spectra).max() < 0.5
    centred = accurate(town().cube - town().cube.mean(axis=(0, 1)), 4)
    assert np.isfinite(centred.abundances).all()
    assert np.isfinite(centred.endmembers).all()
