"""Names by absorptions, of endmembers and of pixels, and dark classes."""

import numpy as np
import pytest
from scipy.spatial import ConvexHull

import streamer
from gpu_stages.spectra.absorptions import continuum
from streamer.job.live_names import LiveNames
from streamer.job.pipeline import Pipeline
from streamer.scene_info import SceneInfo
from tests import real_data
from tests.streamer.formats.samples import write_envi

NM = np.arange(400.0, 2460, 10)
STAINED = 0.6 - 0.35 * np.exp((400 - NM) / 250)
PALE = 0.8 - (NM - 400) / 8000
SOIL = 0.1 + (NM - 400) / 10_000


def dips(*absorptions):
    return np.prod([1 - d * np.exp(-0.5 * ((NM - at) / 20) ** 2) for at, d in absorptions], axis=0)


ALUNITE = dips((1480, 0.1), (2170, 0.3), (2320, 0.1))
LIBRARY = {"alunite": PALE * ALUNITE, "clay": STAINED * dips((2210, 0.2)), "soil": SOIL}
WATER = 0.006 + 0.04 * np.exp(-0.5 * ((NM - 520) / 120) ** 2)
LEAF = np.interp(NM, [400, 550, 680, 760, 1300, 1450, 1700, 2450], [3, 9, 3, 48, 45, 14, 28, 8])
LEAF /= 100


def scene_of(*spectra, noise=0.0005):
    """A stripe of 4 x 8 pixels for each."""
    cube = np.repeat(np.array(spectra)[:, None], 4, axis=0).repeat(8, axis=1)
    return (cube + np.random.default_rng(0).normal(0, noise, cube.shape)).astype(np.float32)


def named(*spectra, library=LIBRARY, **options):
    options |= {"fixed_endmembers": spectra, "library": library, "wavelengths": NM}
    result = streamer.unmix(scene_of(*spectra), **options)
    return [name.split(" (")[0] for name in result.names], [x.code for x in result.warnings]


def test_a_stained_mineral_is_named_by_its_absorptions_or_else_warned_of():
    both = STAINED * ALUNITE, SOIL
    assert named(*both, preset="accurate") == (["alunite", "soil"], [])
    assert named(*both, match="absorptions") == (["alunite", "unknown"], [])
    assert named(*both) == (["clay", "soil"], ["absorptions_differ"])


def test_ground_without_the_absorptions_of_its_nearest_spectrum_does_not_get_its_name():
    assert named(STAINED, SOIL, match="auto") == (["unknown", "soil"], [])
    assert named(STAINED, SOIL, match="angle") == (["clay", "soil"], ["absorptions_differ"])


def test_belts_plants_and_water_keep_their_names_under_auto():
    paper = PALE * dips((1480, 0.3))
    library = LIBRARY | {"paper": paper, "belt": 0.04 + 0 * NM, "tree": LEAF, "water": WATER}
    found = 0.05 + 0 * NM, 0.5 * paper, 0.7 * LEAF, 0.15 * WATER
    assert named(*found, library=library, match="auto")[0] == ["belt", "paper", "tree", "water"]
    assert named(paper / 20, LEAF, library={"paper": paper}, match="auto")[0][0] == "unknown"


def test_live_names_follow_the_absorptions_too():
    info = SceneInfo("s", None, 8, len(NM), "float32", tuple(NM))
    names = LiveNames(Pipeline(library=LIBRARY, match="auto"), info)
    assert names.names(np.array([STAINED * dips((2210, 0.2))]), [0]) == ["clay (0.0 deg)"]
    assert names.names(np.array([STAINED * ALUNITE]), [0]) == ["alunite (fit 1.00)"]


@pytest.mark.parametrize("scale", [1, 10_000])
def test_each_pixel_gets_a_name_a_fit_and_its_depth(scale):
    half = (PALE * ALUNITE + PALE) / 2
    cube = scale * scene_of(half, LIBRARY["clay"] / 2, SOIL, PALE * dips((1650, 0.2)))
    cube[0, 0] = np.nan
    images = streamer.unmix(cube, 4, library=LIBRARY, wavelengths=NM, identify=True).images
    wanted = np.repeat([1, 2, 4, 4], 4)[:, None].repeat(8, axis=1)
    wanted[0, 0] = 0
    np.testing.assert_array_equal(images["identified"], wanted)
    assert images["fit"][1:8].min() > 0.98 and images["fit"][8:].max() < 0.5
    np.testing.assert_allclose(images["depth"][[1, 5, 9], 1], [0.15, 0.2, 0], atol=0.01)


def test_two_thousand_spectra_are_told_apart():
    places = np.random.default_rng(0).uniform([1050, 1480, 2050], [1300, 1750, 2400], (2000, 3))
    library = np.array([PALE * dips(*((at, 0.2) for at in each)) for each in places])
    rows = [0, 700, 1999]
    result = streamer.unmix(
        scene_of(*library[rows]), 3, library=library, wavelengths=NM, identify=1
    )
    assert (result.images["identified"][::4, 0] - 1).tolist() == rows


def test_what_identify_lacks_is_named():
    cube, given = scene_of(PALE, SOIL), {"identify": True, "wavelengths": NM}
    visible = {"clay": np.where(NM < 1000, STAINED, np.nan)}
    for options, words in [
        ({}, "--identify needs --library"),
        ({"library": visible}, "from 1000 to 2500 nm.*the library lacks"),
        ({"library": LIBRARY, "bands": range(50)}, "the scene lacks"),
        ({"library": LIBRARY, "wavelengths": None}, "give --wavelengths"),
        ({"library": {"soil": SOIL}}, "no spectrum of the library has a clear absorption"),
    ]:
        with pytest.raises(streamer.InputError, match=words):
            streamer.unmix(cube, 2, **given | options)


def test_radiance_is_warned_of():
    light = 100 * (500 / NM) ** 2 * dips((762, 0.4), (940, 0.7), (1130, 0.7))
    cube = scene_of(PALE * ALUNITE, SOIL) * light
    result = streamer.unmix(cube, 2, library=LIBRARY, wavelengths=NM, identify=True)
    assert any("radiance" in warning.text for warning in result.warnings)


def test_the_continuum_is_the_upper_hull():
    nm, spectrum = NM[:40], np.random.default_rng(0).uniform(1, 2, 40)
    points = np.vstack([np.c_[nm, spectrum], [[nm[0], 0], [nm[-1], 0]]])
    corners = sorted(x for x in ConvexHull(points).vertices if x < 40)
    wanted = np.interp(nm, nm[corners], spectrum[corners])
    np.testing.assert_allclose(continuum(spectrum[None], nm, ((0, 3000),))[0], wanted)


def test_a_lake_darker_than_any_listed_is_water_and_a_black_belt_is_no_paper():
    materials = {"paper": PALE, "tree": LEAF, "water": WATER}
    assert (streamer.unmix(scene_of(PALE, WATER / 8), materials=materials).classes[4:] == 3).all()
    belt = streamer.unmix(scene_of(PALE, PALE / 20), materials={"paper": PALE, "tree": LEAF})
    assert (belt.classes[4:] == 3).all()


def test_a_scale_that_the_header_states_is_no_reason_for_a_warning(tmp_path):
    def codes(extra):
        extra += "\nfile type = ENVI Spectral Library\nspectra names = {paper, tree}"
        write_envi(tmp_path / "m.sli", 1e4 * np.array([PALE, LEAF])[..., None], extra=extra)
        result = streamer.unmix(scene_of(PALE, LEAF), materials=tmp_path / "m.sli")
        return [warning.code for warning in result.warnings]

    assert codes("") == ["scale"]
    assert codes("reflectance scale factor = 10000") == []


@pytest.mark.parametrize("library", ["s06av95a_envi.sli", "USGS_1995_Library.mat"])
def test_cuprite_has_alunite_and_a_kaolin_and_no_garnet(data_dir, library):
    cube, nm = real_data.cuprite(data_dir)
    options = {"preset": "accurate", "library": data_dir / "usgs" / library, "wavelengths": nm}
    names = " ".join(streamer.unmix(cube, **options).names)
    assert "Alunite" in names and "Kaol" in names and "Andradite" not in names
