import math
import threading
from itertools import islice

import numpy as np
import pytest

from sensor_sim import BeltRecipe, BeltScene, SimulatorError
from streamer.job.sources import PresetCube, Source
from streamer.sensor.feeds import endless_feed

SMALL = {"lines": 120, "samples": 64, "bands": 32, "stretch_lines": 60}


def test_calibrated_counts_are_the_shaded_truth():
    belt = BeltScene(BeltRecipe(**SMALL, snr_db=math.inf))
    dark, white = belt.dark().mean(axis=0), belt.white().mean(axis=0)
    reflectance = (belt.cube() - dark) / (white - dark)
    shares = belt.abundances(0, 120)
    for material, spectrum in enumerate([*belt.spectra, belt.belt]):
        ratios = reflectance[shares[..., material] == 1] / spectrum
        assert ratios.std(axis=1).max() < 0.02
        assert 0.4 < ratios.min() < 0.9 * ratios.max() < 1.3


@pytest.mark.parametrize("seed", range(4))
def test_the_objects_are_the_labelled_pixels_also_past_the_end(seed):
    belt = BeltScene(BeltRecipe(**SMALL, seed=seed))
    labels, objects = belt.labels(60, 240), belt.objects(60, 240)
    assert {each.kind for each in objects} == {"alone", "small", "touching"}
    assert sum(each.pixels for each in objects) == (labels >= 0).sum()
    assert (labels[:24] == -1).all()
    for _, material, top, bottom, left, right, pixels, _ in objects:
        assert (labels[top - 60 : bottom - 59, left : right + 1] == material).sum() == pixels


def test_an_endless_belt_goes_on_with_new_lines():
    belt = BeltScene(BeltRecipe(**SMALL))
    feed = endless_feed([Source(PresetCube(belt), 1e-6, None)])
    sent = np.array([line for line, _, _ in islice(feed.lines(threading.Event()), 240)])
    assert np.array_equal(sent[100:], belt.read(100, 240))
    assert not np.array_equal(belt.labels(0, 120), belt.labels(120, 240))


def test_spectra_of_another_shape_are_refused():
    with pytest.raises(SimulatorError, match="shape"):
        BeltScene(BeltRecipe(**SMALL), np.ones((2, 32)))
