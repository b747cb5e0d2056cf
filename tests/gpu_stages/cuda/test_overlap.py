"""The real processor loop on a scripted wire and the stand-in: overlap, and cuts."""

import threading
from unittest.mock import patch

import numpy as np
import pytest

from gpu_stages.cuda.line_engine import SLOTS
from gpu_stages.cuda.recent_lines import CudaRecentLines
from gpu_stages.live.unmixer import LiveUnmixer
from streamer.job.pipeline import Pipeline
from streamer.processor.daemon import LINES_AT_A_TIME, Processor
from streamer.processor.observer import Observer, Observers
from streamer.processor.options import Storage, Timing
from streamer.scene_info import SceneInfo
from streamer.wire import Line, ReceiverCounters, SceneEnded, SceneStarted
from tests.gpu_stages.cuda import stand_in

ROWS = 8 * LINES_AT_A_TIME
RANDOM = np.random.default_rng(0)
SPECTRA, TRUTH = RANDOM.uniform(1, 2, (3, 6)), RANDOM.dirichlet([1] * 3, (ROWS, 4))
CUBE = (TRUTH @ SPECTRA).astype(np.float32)


class Wire(Observer):
    """Gives so many lines at each poll, and notes how many results were owed at that moment."""

    counters, clock_offset_s, clock_offset_estimated = ReceiverCounters(), 0.0, False

    def __init__(self, sizes):
        lines = iter(Line("id", row, CUBE[row], 0.0, 0.0, 0.0, False) for row in range(ROWS))
        info = SceneInfo("field", ROWS, 4, 6, "float32")
        self.polls = [[SceneStarted("id", info, 1.0, None, 0, False, None)]]
        self.polls += [[next(lines) for _ in range(size)] for size in sizes]
        self.polls.append([SceneEnded("id", ROWS, True, "the sensor ended it")])
        self.given, self.found, self.owed, self.acknowledged = 0, [], [], []
        self.woken = threading.Event()

    def poll(self, timeout_s, most):
        self.owed.append((timeout_s, self.given - len(self.found)))
        if not self.polls:
            self.woken.wait(0.002)
            return []
        events = self.polls.pop(0)
        self.given += sum(isinstance(event, Line) for event in events)
        return events

    def wake(self):
        pass

    def acknowledge(self, scene_id, through_row=None, error=None, carry=None):
        self.acknowledged.append((through_row or 0, len(self.found)))

    def results(self, batch):
        self.found += batch.results


@pytest.fixture
def process(open_stand_in, tmp_path):
    """Runs a processor on a GPU that does nothing until it is waited for."""
    gpu, _ = open_stand_in(eagerness=0)

    def run(sizes, storage, **options):
        wire = Wire(sizes)
        with stand_in.installed(gpu):
            pipeline = Pipeline("cuda", **options)
        parts = pipeline, Storage(tmp_path, 10**6, **storage), Timing(), Observers([wire])
        with patch("streamer.processor.archive.finisher.PictureProcess"), patch("os.fsync"):
            assert Processor(wire, *parts, sensor_scenes=1).run() in (0, 3)
        assert [result.row for result in wire.found] == list(range(ROWS))
        assert not [owed for timeout_s, owed in wire.owed if timeout_s and owed]
        return gpu, wire

    return run


@pytest.mark.parametrize("storage", [{}, {"scene_lines": 44}, {"products": False}], ids=str)
def test_queued_batches_overlap_and_no_result_waits_for_the_wire(process, storage):
    _, wire = process([8, 8, 8, 8, 8, 0, 8, 1, 7, 8], storage, fixed_endmembers=SPECTRA)
    assert max(owed for _, owed in wire.owed) == SLOTS * LINES_AT_A_TIME
    assert all(row <= results for row, results in wire.acknowledged)
    np.testing.assert_allclose([x.abundances for x in wire.found], TRUTH, atol=1e-3)


def test_a_lone_line_is_out_before_the_next_poll(process):
    _, wire = process([1] * ROWS, {"products": False}, fixed_endmembers=SPECTRA)
    assert not any(owed for _, owed in wire.owed)


def test_stages_find_overlapping_lines_on_the_device(process):
    options = {"fixed_endmembers": SPECTRA, "anomaly": True, "anomaly_method": "rx"}
    address_of, found = CudaRecentLines._address_of, []

    def noted(*arguments):
        found.append(address_of(*arguments))
        return found[-1]

    with patch.object(CudaRecentLines, "_address_of", noted):
        process([1] * 8 + [8] * 7, {"products": False}, **options)
    assert len(found) > ROWS and found.count(None) == 1  # the line of the first request


def test_graphs_outlast_cuts_and_each_cut_gets_its_own_lines_and_moments(process):
    rotate, handovers = LiveUnmixer.rotate, []

    def noted(*arguments):
        handovers.append(rotate(*arguments))
        return handovers[-1]

    with patch.object(LiveUnmixer, "rotate", noted):
        gpu, _ = process([1] * 8 + [8] * 7, {"scene_lines": 16}, endmembers=3)
    assert gpu.counts["graphs"] == 2 * SLOTS  # for batches of one line and of eight
    assert len(handovers) == 4
    for handover, lines in zip(handovers, np.split(CUBE, 4), strict=True):
        with handover.backend.device.job() as job:
            assert np.array_equal(job.get(handover.resident.rows(0, 16)), lines)
        pixels = lines.reshape(-1, 6).astype(float)
        assert handover.moments.count == len(pixels)
        np.testing.assert_allclose(handover.moments.mean, pixels.mean(axis=0), atol=1e-6)
        np.testing.assert_allclose(handover.moments.covariance, np.cov(pixels.T, ddof=0), atol=1e-6)
