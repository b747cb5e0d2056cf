"""A library names only what is near enough to one of its spectra."""

import numpy as np
import pytest

import streamer
from sensor_sim import BeltRecipe, BeltScene
from streamer.errors import InputError
from streamer.job.known_spectra import Library
from streamer.scene_info import SceneInfo

X = np.linspace(0, 1, 40)
PAPER, LEAF = 0.8 - 0.05 * X, 0.05 + 0.5 / (1 + np.exp(-20 * (X - 0.4)))
BELT = 0.045 - 0.003 * X


def labels(library, found, dtype="float32", scale=None, **limits):
    info = SceneInfo("a", 1, 1, len(X), dtype, reflectance_scale=scale)
    return Library(library, **limits).name(info, np.array(found), np.ones(len(X), bool)).labels


def turned(spectrum, degrees):
    across = np.sin(25 * X) - np.sin(25 * X) @ spectrum * spectrum / (spectrum @ spectrum)
    across *= np.linalg.norm(spectrum) / np.linalg.norm(across)
    return spectrum + np.tan(np.radians(degrees)) * across


@pytest.mark.parametrize(("dtype", "scale"), [("float32", None), ("int16", 1e4), ("float32", 100)])
def test_shade_keeps_a_name_and_a_black_belt_gets_none(dtype, scale):
    found = np.array([0.3 * PAPER, BELT, 1.3 * LEAF]) * (scale or 1)
    assert labels([PAPER, LEAF], found, dtype, scale) == ["spectrum 1", "unknown", "spectrum 2"]


def test_brightness_decides_between_spectra_of_one_shape():
    assert labels([PAPER, BELT], [PAPER / 18, 15 * BELT]) == ["spectrum 2", "spectrum 1"]


def test_brightness_counts_only_between_reflectances():
    assert labels([PAPER, LEAF], [BELT * 4000], "uint16") == ["spectrum 1"]
    assert labels([PAPER / PAPER.max(), LEAF / LEAF.max()], [BELT]) == ["spectrum 1"]


def test_the_limit_is_tighter_among_like_materials():
    stranger = turned(PAPER, -7)
    assert labels([PAPER, LEAF], [stranger, turned(PAPER, 11)]) == ["spectrum 1", "unknown"]
    assert labels([PAPER, turned(PAPER, 9)], [stranger]) == ["unknown"]


def test_the_limits_are_options():
    assert labels([PAPER], [turned(PAPER, 20), BELT], angle=21) == ["spectrum 1", "unknown"]
    assert labels([PAPER], [turned(PAPER, 3), BELT], angle=2, brightness=30) == [
        "unknown",
        "spectrum 1",
    ]
    with pytest.raises(InputError, match="--match-angle needs --library"):
        streamer.unmix(np.ones((3, 3, 3)), match_angle=3)


def test_a_calibrated_belt_and_a_material_that_the_library_lacks_are_unknown():
    belt = BeltScene(BeltRecipe(lines=60, samples=64, bands=32, stretch_lines=60, materials=4))
    references = {"dark": belt.dark(), "white": belt.white()}
    result = streamer.unmix(belt.cube(), 5, library=belt.spectra[:3], **references)
    truth = belt.labels(0, 60)[tuple(result.positions.T)]
    assert sorted(truth) == [-1, 0, 1, 2, 3]
    for name, material in zip(result.names, truth, strict=True):
        assert name.startswith(f"spectrum {material + 1} (" if 0 <= material < 3 else "unknown")
    assert len(set(result.names)) == 5 and all(result.nearest)
