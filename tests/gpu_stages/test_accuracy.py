"""The accuracy that docs/measurements.md promises, by the benchmark's own measures."""

from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import streamer
from benchmarks import accuracy
from gpu_stages import Settings
from tests import real_data
from tests.reference import matched_angles


@pytest.mark.parametrize(
    ("load", "limits"), [(real_data.jasper, (3.3, 0.045)), (real_data.samson, (1.2, 0.02))]
)
def test_accurate_meets_its_targets_also_when_turned_or_with_hot_pixels(data_dir, load, limits):
    scene = load(data_dir)
    assert np.less_equal(accuracy.errors(scene, preset="accurate"), limits).all()
    changed = accuracy.altered(scene)
    for change in "turned by 180°", "12 hot pixels":
        assert accuracy.errors(*changed[change], preset="accurate")[0] <= limits[0]


def test_accurate_is_no_worse_on_a_preset():
    scene = accuracy.preset_scene.__wrapped__("cuprite-sim")
    assert np.less_equal(accuracy.errors(scene, preset="accurate"), accuracy.errors(scene)).all()


@pytest.mark.parametrize("preset", ["paper", "accurate"])
def test_cuprite_minerals_are_nearer_than_the_papers(data_dir, preset):
    cube, wavelengths = real_data.cuprite(data_dir)
    wanted = real_data.usgs_named(data_dir, accuracy.MINERALS, wavelengths)
    found = streamer.unmix(cube, 19, preset=preset).endmembers
    assert matched_angles(found, wanted)[0].mean() < 6.9


@pytest.mark.parametrize("library", ["USGS_1995_Library.mat", "s06av95a_envi.sli"])
def test_the_usgs_libraries_give_each_mineral_its_own_name(data_dir, library):
    """On Cuprite's bands. Its crop has no truth, so the scene is a mixture of known minerals."""
    wavelengths = real_data.cuprite(data_dir)[1]
    spectra = real_data.usgs_named(data_dir, accuracy.MINERALS, wavelengths)
    cube = real_data.mixtures(spectra, 1, 40, size=40, concentration=0.1).cube
    result = streamer.unmix(cube, 5, wavelengths=wavelengths, library=data_dir / "usgs" / library)
    names = [result.names[index] for index in matched_angles(result.endmembers, spectra)[1]]
    assert [name.split()[0] for name in names] == [name.split()[0] for name in accuracy.MINERALS]


def test_each_preset_counts_real_scenes_by_the_best_method_of_its_kind(data_dir):
    misses = Counter()
    for scene in accuracy.real_scenes(data_dir).values():
        for method, count in accuracy.counts_in(scene.cube).items():
            misses[method] += abs(count - len(scene.endmembers))
    # The default is only second: it is the best of those that need no further pass over the scene.
    best, second, third, *_ = sorted(misses, key=misses.get)
    assert (best, second) == (Settings.of(preset="accurate").count_method, Settings.count_method)
    assert misses[best] < misses[second] < misses[third]


def test_accurate_counts_real_scenes_within_one_and_warns_of_nothing(data_dir):
    cubes = [(x.cube, len(x.endmembers)) for x in accuracy.real_scenes(data_dir).values()]
    for cube, count in *cubes, (real_data.hysu(data_dir, "Large")[0], 6):
        result = streamer.unmix(cube, preset="accurate")
        assert abs(len(result.endmembers) - count) <= 1
        assert result.warnings == ()


def test_accurate_keeps_small_targets_and_measures_their_areas(data_dir):
    assert accuracy.target_errors(data_dir, "All", preset="accurate")[0].max() < 5
    assert accuracy.target_errors(data_dir, "Large", preset="accurate")[1] < 0.08


@pytest.mark.parametrize(("snr_db", "limits"), [(40, (1.2, 0.02)), (30, (3.5, 0.05))])
def test_minvol_finds_minerals_that_have_no_pure_pixel(data_dir, snr_db, limits):
    scenes = accuracy.impure_scenes(data_dir, 0.7, snr_db)[:2]  # the benchmark has all five
    errors = np.mean([accuracy.errors(x, extract="minvol") for x in scenes], axis=0)
    assert np.less(errors, limits).all()


def test_clusters_are_matched_to_labels_both_ways():
    clusters, labels = np.array([0, 0, 1, 1, 1, 2, 2]), np.array([1, 1, 1, 1, 2, 2, 0])
    assert accuracy.overall_accuracies(clusters, labels) == pytest.approx([5 / 6, 3 / 6])


def test_the_docs_show_what_the_benchmark_prints(data_dir):
    page = (Path(__file__).parents[2] / "docs/measurements.md").read_text(encoding="utf-8")
    assert accuracy.markdown(accuracy.minerals(data_dir)) in page
