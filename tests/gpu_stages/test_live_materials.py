"""Live materials: when they come, which ids they keep, and how right their amounts are."""

from itertools import count

import numpy as np
import pytest

from benchmarks.varied.measure import rmse_of
from gpu_stages import OnlineUnmixer, Settings
from gpu_stages.choose_backend import cpu_backend
from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.live import novelty
from gpu_stages.live.catalogue import MOST_MATERIALS, Catalogue
from gpu_stages.live.model import FinalEndmembers, LiveMemory
from gpu_stages.live.sample import CAPACITY, MEMORY_PIXELS, Reservoir
from gpu_stages.live.unmixer import LiveUnmixer
from gpu_stages.spectra.matching import spectral_angles
from tests import real_data
from tests.gpu_stages.test_refine import town
from tests.reference import small_scene

SAMPLES, BANDS = 48, 40
PRESETS = "paper", "accurate"


def smooth_spectra(rng, number):
    waves = np.cos(np.outer(np.arange(1, 12), np.linspace(0, np.pi, BANDS)))
    return 0.5 * np.exp(0.12 * rng.normal(size=(number, len(waves))) @ waves)


def line_of(rng, spectra, shown):
    """A dark belt, the first of the spectra, with a shaded object of each one that is shown."""
    line = np.tile(0.1 * spectra[0], (SAMPLES, 1))
    for place, material in enumerate(shown):
        line[2 + 12 * place : 12 + 12 * place] = spectra[material] * rng.uniform(0.7, 1, (10, 1))
    return (line + rng.normal(0, 0.001, line.shape)).astype(np.float32)


def live_unmixer(shape=(SAMPLES, BANDS), dtype=np.float32, memory=None, **choices):
    declared = CleaningRule.declared(*shape, dtype)
    return LiveUnmixer(Settings.of(**choices), declared, cpu_backend(), memory=memory)


def result_of(unmixer, row, line):
    unmixer.submit(row, line)
    (result,) = unmixer.collect()
    unmixer.upkeep()
    return result


def ids_by_material(result, spectra):
    angles = spectral_angles(result.model.endmembers, spectra)
    pairs = zip(result.material_ids, angles, strict=True)
    return [(each, int(row.argmin())) for each, row in pairs if row.min() < np.radians(2)]


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("endmembers", ["auto", 3])
@pytest.mark.parametrize("seed", range(3))
def test_an_id_and_its_material_stay_together_over_cuts_and_restarts(preset, endmembers, seed):
    rng, pairs, rows = np.random.default_rng(seed), set(), count()
    unmixer = live_unmixer(endmembers=endmembers, preset=preset)
    spectra, shown_ever = smooth_spectra(rng, 7), {0}
    for cut in range(6):
        if cut % 3 == 2:
            unmixer = live_unmixer(memory=unmixer.memory(), endmembers=endmembers, preset=preset)
        unmixer.rotate(12 * cut, 12)
        for stretch in range(2):
            shown = rng.choice(np.arange(1, 7), 2 * stretch, replace=False).tolist()
            shown_ever.update(shown)
            for _ in range(6):
                result = result_of(unmixer, next(rows), line_of(rng, spectra, shown))
                pairs.update(found := ids_by_material(result, spectra))
            assert {0, *shown} <= {material for _, material in found}
    assert len(pairs) == len(dict(pairs)) == len(shown_ever)


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("seed", range(3))
def test_no_index_of_a_mixed_scene_changes_its_material_under_one_id(preset, seed):
    scene = small_scene(lines=60, seed=seed)
    unmixer, pairs = OnlineUnmixer(4, backend="cpu", preset=preset), set()
    for line in scene.cube():
        for result in unmixer.push(line):
            pairs.update(ids_by_material(result, scene.spectra))
    assert len(pairs) == len(dict(pairs)) >= 3


@pytest.mark.parametrize("preset", PRESETS)
@pytest.mark.parametrize("endmembers", ["auto", 4])
def test_an_empty_belt_is_one_material_and_an_object_joins_it_within_a_line(preset, endmembers):
    rng, unmixer = np.random.default_rng(0), OnlineUnmixer(endmembers, backend="cpu", preset=preset)
    spectra, vacant = smooth_spectra(rng, 2), [] if endmembers == "auto" else [-1] * 3
    for _ in range(40):
        (result,) = unmixer.push(line_of(rng, spectra, []))
        assert result.material_ids == [0, *vacant]
    unmixer.push(line_of(rng, spectra, [1]))
    (result,) = unmixer.push(line_of(rng, spectra, [1]))
    assert result.material_ids == [0, 1, *vacant[1:]]
    assert np.flatnonzero(result.abundances[:, 1] > 0.6).tolist() == list(range(2, 12))


def after(lines, **choices):
    unmixer = OnlineUnmixer(backend="cpu", **choices)
    return [result for line in lines for result in unmixer.push(line)][-1]


@pytest.mark.parametrize("cover", [0.15, 0.6])
def test_an_objects_rim_gives_way_to_its_full_spectrum_under_one_id(cover):
    rng = np.random.default_rng(0)
    spectra = smooth_spectra(rng, 2)
    empty, full = ([line_of(rng, spectra, shown) for _ in range(6)] for shown in ([], [1]))
    rim = cover * full[0] + (1 - cover) * empty[0]
    last = after([*empty, rim, *full])
    assert last.material_ids == [0, 1]
    np.testing.assert_allclose(last.model.endmembers[1], 0.88 * spectra[1], rtol=0.1)


def test_brightness_alone_tells_a_sheet_from_a_belt_of_its_shape_whichever_comes_first():
    rng = np.random.default_rng(0)
    spectra = smooth_spectra(rng, 1) * [[1], [1]] * [np.ones(BANDS), np.linspace(1, 1.02, BANDS)]
    belt = [line_of(rng, spectra, []) for _ in range(12)]
    sheet = [spectra[1] + rng.normal(0, 0.001, line.shape).astype(np.float32) for line in belt]
    for lines in belt + sheet, sheet + belt:
        assert len(after(np.array(lines)).material_ids) == 2


def test_a_hot_pixel_is_no_material_on_a_belt_or_on_the_ground():
    rng = np.random.default_rng(0)
    spectra = smooth_spectra(rng, 1)
    belt = np.array([line_of(rng, spectra, []) for _ in range(8)])
    belt[5, 9, 20] = 0.9
    assert after(belt).material_ids == [0]
    ground = town().cube[:16].copy()
    ground[3, 9, 20] = hot = 30 * ground.max()
    assert after(ground, endmembers=4, preset="accurate").model.endmembers.max() < hot / 10


def test_the_more_materials_there_are_the_further_off_a_new_one_must_be():
    endmembers = np.eye(24).repeat(4, axis=1)
    suspects = np.tile(endmembers[0] + np.radians(2) * endmembers[-1], (3, 1))
    usual = novelty.UsualMisfit(noise=1e-4, variation=0)
    assert novelty.find_newcomer(suspects, endmembers[:8], usual).all()
    assert not novelty.find_newcomer(suspects, endmembers[:16], usual).any()


def test_a_revised_line_is_unmixed_by_the_newest_endmembers_and_the_counts_agree():
    cube = town().cube
    unmixer = OnlineUnmixer(backend="cpu", preset="accurate")
    results = [result for line in cube for result in unmixer.push(line)]
    revised = np.array([unmixer.revised(result) for result in results])
    final = unmixer.finish().abundances
    assert abs(revised.shape[2] - final.shape[2]) <= 1
    again = OnlineUnmixer(fixed_endmembers=unmixer.model.endmembers, abundances="scaled")
    np.testing.assert_allclose(revised[3], again.push(cube[3])[0].abundances, atol=1e-4)


def test_a_rotation_hands_over_its_lines_moments_and_changes_no_result():
    cube = small_scene(lines=12).cube()
    whole, cut = (live_unmixer(cube.shape[1:], cube.dtype, endmembers=5) for _ in "12")
    for row, line in enumerate(cube):
        if row in (3, 6):
            handover = cut.rotate(row, 3)
        wanted, found = (result_of(each, row, line) for each in (whole, cut))
        np.testing.assert_allclose(found.abundances, wanted.abundances, atol=1e-5)
    assert handover.summed.tolist() == [0, 1, 2]
    np.testing.assert_allclose(handover.moments.mean, cube[3:6].mean(axis=(0, 1)), rtol=1e-6)


@pytest.mark.parametrize("given", [False, True])
def test_a_band_that_was_dead_in_the_first_lines_is_used_once_it_has_come_back(given):
    cube = small_scene(lines=120).cube()
    choices = {"fixed_endmembers": cube[0, :4].copy()} if given else {"endmembers": 5}
    cube[:25, :, 7] = 0
    unmixer = live_unmixer(cube.shape[1:], cube.dtype, **choices)
    uses = [result_of(unmixer, *each).model.endmembers[:, 7].any() for each in enumerate(cube)]
    assert not any(uses[:25]) and all(uses[100:])


def test_a_refitted_model_comes_into_force_at_the_same_row_whatever_the_clock_says():
    def versions(tick_s, spare_s):
        unmixer = OnlineUnmixer(
            4, backend="cpu", preset="accurate", clock=count(0, tick_s).__next__
        )
        for line in town().cube[:20]:
            unmixer.submit(line)
            yield unmixer.collect()[0].model.version
            unmixer.upkeep(spare_s)

    idle = list(versions(1e-6, None))
    assert idle == list(versions(1, 1e-3)) and idle[-1] > 2


def test_with_time_to_spare_a_refresh_takes_one_line():
    def row_of_first_refresh(spare_s):
        """PPI's model changes only in a refresh, whose third step chooses."""
        unmixer = OnlineUnmixer(5, backend="cpu", extract="ppi")
        for row, line in enumerate(small_scene(lines=10).cube()):
            unmixer.submit(line)
            unmixer.collect()
            unmixer.upkeep(spare_s)
            if unmixer.model.version > 1:
                return row

    assert row_of_first_refresh(None) == row_of_first_refresh(1.0) + 2


def test_a_full_catalogue_forgets_the_material_that_left_the_model_first():
    spectra = np.eye(MOST_MATERIALS + 2) + 1e-3
    catalogue, ids = Catalogue(np.ones(len(spectra), bool), {}, 0), ()
    for spectrum in spectra[1:]:
        ids = catalogue.identify(np.array([spectra[0], spectrum]), ids, [0, 1][bool(ids) :], 0.0)
    assert sorted(catalogue.spectra) == [0, *range(3, MOST_MATERIALS + 2)]
    assert catalogue.identify(spectra[[0, 9]], ids, [1], 0.0) == (0, 9)


def test_the_sample_is_even_until_old_pixels_fade():
    sample, width = Reservoir(1, seed=0), 2**14
    for row in range(6 * MEMORY_PIXELS // width):
        slots = sample.slots_for(width)
        chosen = np.flatnonzero(slots < CAPACITY)
        sample.put(slots[chosen], row * width + chosen, 0, 0)
        if row == 19:
            assert np.mean(sample.draw().pixels < 10 * width) == pytest.approx(0.5, abs=0.06)
    assert np.mean(sample.draw().pixels < 3 * MEMORY_PIXELS) < 0.1


def live_image(unmixer, cube):
    return np.array([result.abundances for line in cube for result in unmixer.push(line)])


@pytest.mark.parametrize(("load", "most"), [(real_data.jasper, 0.05), (real_data.samson, 0.12)])
def test_accurate_is_accurate_live_and_as_good_as_final_from_a_warm_start(data_dir, load, most):
    cube, spectra, truth = load(data_dir)
    options = {"endmembers": len(spectra), "backend": "cpu", "preset": "accurate"}
    first = live_image(unmixer := OnlineUnmixer(**options), cube)
    assert rmse_of(first, truth) <= most and first.min() >= 0
    assert np.array_equal(live_image(OnlineUnmixer(**options), cube[:8]), first[:8])
    final = unmixer.finish()
    second = live_image(OnlineUnmixer(**options, previous=final.endmembers), cube)
    assert rmse_of(second, truth) <= rmse_of(final.abundances, truth) + 0.03


def test_a_final_fit_that_comes_late_replaces_the_endmembers_at_their_indices():
    cube, choices = small_scene(lines=40).cube(), {"endmembers": 5, "preset": "accurate"}
    first = OnlineUnmixer(backend="cpu", **choices)
    live_image(first, cube)
    final = first.finish().endmembers
    second = live_unmixer(
        cube.shape[1:], cube.dtype, LiveMemory(endmembers=first.model.endmembers), **choices
    )
    result_of(second, 0, cube[0])
    before = second.model
    second.offer(FinalEndmembers(final[::-1], "fcls"))
    result_of(second, 1, cube[1])
    order = spectral_angles(before.endmembers, final).argmin(axis=1)
    np.testing.assert_allclose(second.model.endmembers, final[order], rtol=1e-6)
