"""--join whole: one event for an object, whatever specks, rims and labels it has."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import streamer
from gpu_stages import Estimates, Lines, Output, SceneFacts
from gpu_stages.stages.objects import Objects

NAMES = "belt", "PET", "PVC", "unknown"
BELT, PET, PVC, UNKNOWN = range(4)


def started():
    stage = Objects(objects=True, join="whole", background=("belt",), min_pixels=1)
    stage.start(SceneFacts(40, np.ones(8, bool), outputs=(Output("classes", "uint8"),)))
    return stage


def told(image, restart_at=None):
    """Each event of a class map of 40 samples, with the row that brought it."""
    stage, events = started(), []
    estimates = Estimates(None, np.eye(3, 8), NAMES[:3], (0, 1, 2))
    for row, classes in enumerate(image):
        if row == restart_at:
            state, stage = stage.save(), started()
            stage.restore(state)
        outputs = {
            "classes": classes[None] + 1,
            "abundances": np.ones((1, 40, 3), "f4"),
            "rmse": np.zeros((1, 40), "f4"),
        }
        stage.apply(stage.fit(estimates), Lines(row, None, None, outputs))
        events += [(row, event) for event in stage.events()]
    return events + [(None, event) for event in stage.finish()]


def painted(*rectangles):
    image = np.zeros((60, 40), np.uint8)
    for kind, top, bottom, left, right in rectangles:
        image[top : bottom + 1, left : right + 1] = kind
    return image


def ended(image):
    events = [event for _, event in told(image) if event.state == "ended"]
    return sorted((x.name, x.first_row, x.last_row, x.first_sample, x.last_sample) for x in events)


def test_specks_a_rim_and_a_label_belong_to_their_object():
    image = painted((UNKNOWN, 4, 25, 4, 25), (PET, 5, 24, 5, 24), (PVC, 8, 19, 8, 19))
    image[22, 6:9] = PVC
    (_, began), (row, event) = told(image)
    assert (began.id, began.state, row) == (event.id, "began", 26)
    assert (event.name, event.pixels, event.centre) == ("PET", 484, (14.5, 14.5))
    shares = {"PET": 253 / 484, "PVC": 147 / 484, "unknown": 84 / 484}
    assert event.fractions == pytest.approx(shares, abs=1e-5)
    assert list(event.fractions) == list(shares)


def test_a_cap_belongs_to_its_bottle():
    assert ended(painted((PET, 5, 24, 5, 24), (PVC, 25, 30, 10, 15))) == [("PET", 5, 30, 5, 24)]


def test_two_classes_that_noise_confuses_are_one_object():
    image = painted()
    image[5:35, 5:35] = np.random.default_rng(0).choice([PET, PVC], (30, 30), p=(0.55, 0.45))
    assert ended(image) == [("PET", 5, 34, 5, 34)]


def test_two_pieces_side_by_side_stay_two_within_one_rim():
    pieces = (PET, 5, 24, 5, 16), (PVC, 5, 24, 17, 30)
    assert ended(painted(*pieces)) == [("PET", 5, 24, 5, 16), ("PVC", 5, 24, 17, 30)]
    in_a_rim = painted((UNKNOWN, 4, 25, 4, 31), *pieces)
    assert ended(in_a_rim) == [("PET", 5, 24, 5, 16), ("PVC", 4, 25, 15, 31)]


def test_a_piece_is_told_before_the_one_behind_it_has_passed():
    events = told(painted((PET, 2, 13, 5, 16), (PVC, 14, 50, 5, 16)))
    order = [(row, x.state, x.name) for row, x in events]
    assert order == [
        (2, "began", "PET"),
        (16, "ended", "PET"),
        (16, "began", "PVC"),
        (51, "ended", "PVC"),
    ]


def test_a_streak_holds_no_object_back():
    events = told(painted((UNKNOWN, 0, 59, 17, 17), (PET, 5, 14, 7, 16), (PET, 30, 39, 18, 27)))
    assert [row for row, x in events if (x.state, x.name) == ("ended", "PET")] == [19, 44]


@settings(max_examples=25)
@given(st.integers(0, 10_000), st.floats(0, 0.3), st.integers(1, 29))
def test_no_pixel_or_id_is_lost_and_a_restart_changes_nothing(seed, noise, restart_at):
    rng = np.random.default_rng(seed)
    image = rng.choice(4, (6, 8), p=(0.5, 0.2, 0.2, 0.1)).repeat(5, 0).repeat(5, 1)
    image = np.where(rng.random(image.shape) < noise, rng.integers(0, 4, image.shape), image)
    events = told(image)
    assert told(image, restart_at) == events
    ends = [x for _, x in events if x.state == "ended"]
    assert len(ends) >= ndimage.label(image, np.ones((3, 3)))[1]
    for kind in PET, PVC, UNKNOWN:
        pixels = sum(round(x.pixels * x.fractions.get(NAMES[kind], 0)) for x in ends)
        assert pixels == np.sum(image == kind)
    closed = [name for x in ends for name in (x.id, *x.merged)]
    assert sorted(closed) == sorted(x.id for _, x in events if x.state == "began")


def test_an_object_goes_on_from_the_state_of_the_last_release():
    part = [1, [3, 5], 3, 4, 5, 8, 8, 8.0, 1.0, True, []]
    stage = started()
    stage.restore(json.dumps([4, {"1": ["PET", -1, 0]}, [[[part], [[5, 9, 0]]]]]).encode())
    (event,) = stage.finish()
    assert (event.id, event.name, event.centre) == ("material-3-5", "PET", (3.5, 6.5))


def test_known_materials_join_whole_when_asked():
    spectra = np.eye(3, 8) + 0.1
    image = painted((PET, 5, 14, 5, 14), (PVC, 7, 7, 7, 9))
    known = dict(zip(NAMES, spectra, strict=False))
    for join, wanted in (None, ["PVC", "PET"]), ("whole", ["PET"]):
        events = streamer.unmix(spectra[image], materials=known, objects=True, join=join).events
        assert [x.name for x in events if x.state == "ended"] == wanted
    assert events[-1].fractions == {"PET": 0.97, "PVC": 0.03}
