from dataclasses import replace

import numpy as np

from sensor_sim import FLIGHT, FlightScene

SMALL = replace(FLIGHT, lines=160, samples=128, bands=30, objects=2, fov=12)


def test_a_flight_is_its_recipes_alone_however_it_is_read():
    lines = FlightScene(SMALL).read(98, 103)
    np.testing.assert_array_equal(lines[2:], FlightScene(SMALL).read(100, 103))
    assert not np.array_equal(lines, FlightScene(replace(SMALL, seed=1)).read(98, 103))


def test_each_object_is_seen_where_the_truth_says():
    scene = FlightScene(SMALL)
    dark, white, _ = (x.mean(axis=0) for x in scene.references().values())
    assert np.count_nonzero(white - dark < 20) == 12  # the dead elements
    for thing in scene.objects:
        counts = scene.read(thing.row, thing.row + 1)[0] - dark
        pixel = counts[thing.sample] / (white - dark)[thing.sample]
        likest = np.corrcoef(pixel, scene.spectra)[0, 1:].argmax()
        assert scene.names[likest] == thing.name
        place = scene.places(thing.row)[thing.sample]
        assert place.tolist() == [thing.latitude, thing.longitude]
