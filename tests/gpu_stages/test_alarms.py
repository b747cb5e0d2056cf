"""Detectors' events: one for each object, none for empty ground, and in radiance too."""

from dataclasses import asdict, replace

import numpy as np
import pytest

import streamer
from gpu_stages.live.unmixer import LiveUnmixer
from sensor_sim import FLIGHT, FlightScene
from sensor_sim.spectra import daylight, farmland_spectra
from streamer.job.pipeline import Pipeline
from streamer.scene_info import SceneInfo
from tests import real_data
from tests.detection import alarms, auc, final, live
from tests.flights import ended, events_on

BANDS = 24
STRANGER = 1000 + 500 * np.sin(np.arange(BANDS) * 1.3)


def ground(lines=80):
    rng = np.random.default_rng(0)
    mixed = rng.dirichlet(np.ones(3), (lines, 64)) @ rng.uniform(500, 1500, (3, BANDS))
    return (mixed + rng.normal(0, 10, mixed.shape)).astype(np.float32)


def live_events(cube, **options):
    events = []
    live(cube, events=events, objects=True, **options)
    return [x for x in events if x.state == "ended"]


def final_events(cube, **options):
    return [
        x for x in streamer.unmix(cube, 2, objects=True, **options).events if x.state == "ended"
    ]


each_pass = pytest.mark.parametrize("events_of", [live_events, final_events])


@each_pass
def test_empty_ground_is_quiet_unless_a_rate_is_given(events_of):
    assert events_of(ground(), anomaly=True) == []
    assert events_of(ground(), anomaly=True, anomaly_rate=0.05)


@each_pass
def test_many_objects_do_not_hide_each_other_and_a_blinking_element_is_none(events_of):
    cube, rng = ground(), np.random.default_rng(1)
    places = [(row, sample) for row in range(20, 75, 9) for sample in (8, 24)]
    for row, sample in places:
        cube[row : row + 2, sample : sample + 2] = rng.permutation(STRANGER)
    cube[30:36, 45, 5] += 20_000
    cube[50:58, 55] *= 3
    cube[:, 36, 9] = 0  # a dead element, whose stripe is no second column for the spike beside it
    cube[60:66, 37, 9] += 3000
    events = events_of(cube, anomaly=True)
    assert sorted((int(x.centre[0] + 0.2), int(x.centre[1] + 0.2)) for x in events) == places
    assert not events_of(cube, anomaly=True, alarm_score=1.01 * max(x.score for x in events))


def test_an_object_with_two_peaks_is_one_and_a_faint_one_is_none():
    cube = ground()
    for columns, share in (
        (np.s_[10:12], 1),
        (np.s_[12:14], 0.6),
        (np.s_[14:16], 1),
        (np.s_[40:43], 0.6),
    ):
        cube[40:42, columns] = share * STRANGER + (1 - share) * cube.mean(axis=(0, 1))
    scores = live(cube, anomaly=True)["anomaly"][40:42].max(axis=0)
    level = 0.95 * min(scores[10:12].max(), scores[14:16].max())
    assert level / 2 < scores[12:14].min() < level and level / 2 < scores[40:43].max() < level
    (event,) = live_events(cube, anomaly=True, alarm_score=level)
    assert event.first_sample <= 10 and 15 <= event.last_sample < 20


def test_alarms_in_airborne_scenes(data_dir):
    scenes = real_data.anomaly_scenes(data_dir)
    shares, false = np.transpose([alarms(*scene) for scene in scenes.values()])
    assert shares.mean() >= 0.62
    assert false.sum() <= 60e-5 * sum(truth.size for _, truth in scenes.values())
    # Scanned this way, the shallows are a large anomaly, which must not outrank the boat.
    cube, truth = (x.swapaxes(0, 1)[::-1].copy() for x in scenes["abu-beach-1"])
    assert auc(final(cube, anomaly=True)["anomaly"], truth) > 0.99


@pytest.fixture(scope="module")
def radiance():
    scene = FlightScene(replace(FLIGHT, lines=250, samples=128, objects=5, seed=2))
    dark, _, lamp = (x.mean(axis=0) for x in scene.references().values())
    cube = (scene.cube() - dark) / np.maximum(lamp - dark, 500) * 20
    return scene, cube.astype(np.float32)


def streamed(cube, nm, **options):
    pipeline = Pipeline(backend="cpu", **options)
    info = SceneInfo("a", *cube.shape, "float32", wavelengths_nm=tuple(nm))
    unmixer = LiveUnmixer(
        pipeline.settings_for(info), pipeline.cleaning_for(info), pipeline.backend
    )
    results = []
    for row, line in enumerate(cube):
        unmixer.submit(row, line)
        results += unmixer.collect()
        unmixer.upkeep()
    assert [result.row for result in results] == list(range(len(cube)))
    return results


@pytest.mark.parametrize("method", ["mf", "ace"])
def test_in_radiance_each_object_gives_one_event_under_its_name(radiance, method):
    scene, cube = radiance
    options = {"target": scene.spectra, "target_method": method, "atmosphere": "in-scene"}
    options |= {"objects": True, "endmembers": 3}
    results = streamed(cube, scene.wavelengths_nm, **options)
    last = streamer.unmix(cube, wavelengths=scene.wavelengths_nm, **options)
    assert not {x.code for x in last.warnings} & {"radiance", "no_bare_ground"}
    for events in [x for result in results for x in result.events], last.events:
        events = ended(map(asdict, events), "target")
        names = [[x["name"] for x in events_on(thing, events)] for thing in scene.objects]
        assert names == [[f"spectrum {number}"] for number in range(1, 6)]


def test_materials_and_a_library_serve_in_radiance_too(radiance):
    scene, cube = radiance
    nm = scene.wavelengths_nm
    land = farmland_spectra(nm, np.random.default_rng(9))
    options = {"materials": dict(zip(scene.names, scene.spectra, strict=True)) | {"land": land}}
    options |= {"atmosphere": "in-scene"}
    now = np.array([result.outputs["classes"] for result in streamed(cube, nm, **options)])
    for classes in now, streamer.unmix(cube, wavelengths=nm, **options).images["classes"]:
        assert [classes[x.row, x.sample] for x in scene.objects[:2]] == [1, 2]
    lit, unlit = (
        streamer.unmix(cube, 8, wavelengths=nm, library=scene.spectra, atmosphere=atmosphere)
        for atmosphere in ("in-scene", None)
    )
    assert {"spectrum 2", "spectrum 4"} <= {name.split(" (")[0] for name in lit.names}
    assert not any(name.startswith("spectrum 4") for name in unlit.names)


def test_what_radiance_needs_is_said(radiance, caplog):
    scene, cube = radiance
    nm, light = scene.wavelengths_nm, sum(daylight(scene.wavelengths_nm))

    def warnings(cube, **options):
        return {x.code: x.text for x in streamer.unmix(cube, wavelengths=nm, **options).warnings}

    for option in "target", "library", "fixed_endmembers":
        found = warnings(cube[:20], endmembers=5, **{option: scene.spectra})
        assert "--atmosphere in-scene" in found["radiance"]
    streamed(cube[:2], nm, endmembers=3, target=scene.spectra)
    assert caplog.text.count("--atmosphere in-scene") == 1
    assert "radiance" not in warnings(cube[:20] / light, endmembers=3, target=scene.spectra)
    assert "radiance" not in warnings(cube[:20], endmembers=3, target=scene.spectra * light)
    rng = np.random.default_rng(0)
    meadow = rng.uniform(0.3, 0.6, (20, 50, 2)) @ farmland_spectra(nm, rng)[2:] * light
    found = warnings(meadow, endmembers=2, target=scene.spectra, atmosphere="in-scene")
    assert "bare ground" in found["no_bare_ground"]
    with pytest.raises(streamer.InputError, match="needs the scene's wavelengths"):
        streamer.unmix(cube[:20], 3, target=scene.spectra, atmosphere="in-scene")
