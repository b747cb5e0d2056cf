import os
import threading
from functools import partial
from itertools import islice

import numpy as np
import pytest

from sensor_sim import SceneRecipe, SyntheticScene
from streamer.errors import InputError
from streamer.formats import ArrayCube
from streamer.job.sources import PresetCube, Source, open_source
from streamer.sensor.feeds import endless_feed, loading, open_sources, prepared, scene_feeds
from tests.streamer.formats.samples import random_cube
from tests.systems import needs_posix

PERIOD_S = 1e-5


class CountingCube(ArrayCube):
    lines_read = 0

    def _read(self, start, stop):
        self.lines_read += stop - start
        return super()._read(start, stop)


def source(pixels):
    return Source(CountingCube(pixels), PERIOD_S, None)


@pytest.mark.parametrize("preload", [False, True])
def test_an_endless_stream_goes_round_on_one_schedule(preload):
    pixels = random_cube((14, 4, 3))
    feed = endless_feed([prepared(source(part), preload) for part in (pixels[:3], pixels[3:])])
    lines, rows, times = zip(*islice(feed.lines(threading.Event()), 45), strict=True)
    assert feed.info.lines is None
    assert rows == tuple(range(45))
    np.testing.assert_array_equal(lines, pixels[np.arange(45) % 14])
    np.testing.assert_allclose(np.diff(times), PERIOD_S, rtol=1e-2)


def test_an_endless_stream_needs_one_kind_of_line():
    with pytest.raises(InputError, match=r"3 bands of int16.*3 bands of uint8"):
        endless_feed([source(random_cube()), source(random_cube(dtype="u1"))])


def test_a_preloaded_scene_is_read_once_however_often_it_is_sent():
    pixels = random_cube((70, 4, 3))
    original = source(pixels)
    feeds = scene_feeds([prepared(original, preload=True)], loop=True)
    assert original.cube.lines_read == 70
    for feed in islice(feeds, 3):
        np.testing.assert_array_equal([line[0] for line in feed.lines(threading.Event())], pixels)
    assert original.cube.lines_read == 70


@pytest.fixture
def flights(tmp_path):
    """The pixels of 100 files of 3 lines, their paths, and what opens one."""
    pixels = random_cube((300, 4, 3))
    paths = [str(tmp_path / f"{number}.npy") for number in range(100)]
    for path, part in zip(paths, np.split(pixels, 100), strict=True):
        np.save(path, part)
    return pixels, paths, partial(open_source, line_rate=1 / PERIOD_S)


def descriptors():
    return len(os.listdir("/dev/fd"))  # noqa: PTH208


@pytest.mark.parametrize("endless", [False, True])
@needs_posix("/dev/fd")
def test_many_files_are_not_all_open_at_once(flights, endless):
    pixels, paths, open_scene = flights
    before = descriptors()
    sources = open_sources(paths, open_scene)
    feeds = [endless_feed(sources)] if endless else scene_feeds(sources, loop=True)
    lines = (line for feed in feeds for line, _, _ in feed.lines(threading.Event()))
    sent, held = zip(*((line, descriptors()) for line in islice(lines, 600)), strict=True)
    lines.close()
    for each in sources:
        each.cube.close()
    assert max(held) - before < 40
    np.testing.assert_array_equal(sent, np.concatenate([pixels, pixels]))


def test_a_file_that_changes_before_its_turn_is_refused(flights):
    pixels, paths, open_scene = flights
    sources = open_sources(paths, open_scene)
    for each in sources:
        each.cube.close()
    np.save(paths[-1], pixels[:5])
    *_, feed = scene_feeds(sources, loop=False)
    with pytest.raises(InputError, match=r"99\.npy changed"):
        next(feed.lines(threading.Event()))


class CountingScene(SyntheticScene):
    def __init__(self):
        super().__init__(SceneRecipe("preset", 40, 8, 5, 3))
        self.rows, self.finished = [], threading.Event()

    def read(self, start, stop):
        self.rows += range(start, stop)
        if stop == 40:
            self.finished.set()
        return super().read(start, stop)

    def prepared(self, speed=1):
        return prepared(Source(PresetCube(self), self.recipe.period_s / speed, None), False)


@pytest.mark.parametrize(("speed", "ahead"), [(1, 0), (2, 40)])
def test_a_preset_is_generated_once_and_ahead_only_if_it_is_fast(speed, ahead):
    scene = CountingScene()
    lines = endless_feed([scene.prepared(speed)]).lines(threading.Event())
    assert len(scene.rows) == ahead
    sent = [line[0] for line in islice(lines, 90)]
    assert scene.rows == list(range(40))
    np.testing.assert_array_equal(sent, scene.cube()[np.arange(90) % 40])


def test_a_preset_is_generated_while_the_sensor_waits():
    scene = CountingScene()
    sources = [source(random_cube()), scene.prepared()]
    with loading(sources):
        assert scene.finished.wait(60)
    _, feed = scene_feeds(sources, loop=False)
    sent = [line[0] for line in feed.lines(threading.Event())]
    assert (scene.rows, sources[0].cube.lines_read) == (list(range(40)), 0)
    np.testing.assert_array_equal(sent, scene.cube())
