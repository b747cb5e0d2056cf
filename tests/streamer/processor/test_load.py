"""On a busy machine lines are read several at a time. That must not change their live results."""

import threading
import time
from unittest.mock import Mock, patch

import numpy as np
import pytest

from gpu_stages import OnlineUnmixer
from streamer.job.pipeline import Pipeline
from streamer.processor import daemon
from streamer.processor.observer import Observer, Observers
from streamer.processor.options import Storage, Timing
from streamer.scene_info import SceneInfo
from streamer.wire import Line, ReceiverCounters, SceneEnded, SceneStarted
from tests.gpu_stages.test_refine import town

PERIOD_S = 10.0  # so long that no line is ever behind


class Keeping(Observer):
    def __init__(self):
        self.abundances = []

    def results(self, batch):
        self.abundances += [result.abundances for result in batch.results]


def live_image(out, cube, lines_at_a_time, **choices):
    receiver = Mock(counters=ReceiverCounters(), clock_offset_s=0.0, clock_offset_estimated=False)
    written = threading.Event()
    receiver.wake = written.set

    def polls():
        yield [
            SceneStarted(
                "id", SceneInfo("a", *cube.shape, "float32"), PERIOD_S, None, 0, False, None
            )
        ]
        for rows in np.arange(len(cube)).reshape(-1, lines_at_a_time).tolist():
            now = time.monotonic()
            yield [Line("id", row, cube[row], now, now, now, False) for row in rows]
        yield [SceneEnded("id", len(cube), True, "")]
        while written.wait():
            yield []

    receiver.poll = Mock(side_effect=polls())
    kept = Keeping()
    out.mkdir()
    parts = Pipeline("cpu", **choices), Storage(out, 2**30), Timing(), Observers([kept])
    with patch("streamer.processor.archive.finisher.PictureProcess"), patch("os.fsync"):
        assert daemon.Processor(receiver, *parts, scenes=1).run() == 0
    return np.array(kept.abundances)


@pytest.mark.parametrize("preset", ["paper", "accurate"])
def test_lines_that_come_together_get_the_results_of_an_idle_machine(tmp_path, preset):
    cube = town().cube[:24]
    choices = {"endmembers": 4, "preset": preset}
    busy = live_image(tmp_path / "busy", cube, 8, **choices)
    np.testing.assert_array_equal(busy, live_image(tmp_path / "idle", cube, 1, **choices))
    if preset == "accurate":
        unmixer = OnlineUnmixer(backend="cpu", **choices)
        np.testing.assert_array_equal(busy, [unmixer.push(line)[0].abundances for line in cube])
