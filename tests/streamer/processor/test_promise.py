"""The real processor loop on a scripted wire: every row ends in one product, or as lost."""

import json
import threading
from collections import Counter
from dataclasses import dataclass, field
from unittest.mock import patch

import numpy as np
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

from streamer.job.pipeline import Pipeline
from streamer.processor.daemon import Processor
from streamer.processor.observer import Observers
from streamer.processor.options import Storage, Timing
from streamer.scene_info import SceneInfo
from streamer.wire import Line, ReceiverCounters, SceneEnded, SceneStarted

UNSHRUNK = Phase.explicit, Phase.generate  # shrinking takes minutes
ROWS = 48
RANDOM = np.random.default_rng(0)
SPECTRA, TRUTH = RANDOM.uniform(1, 2, (3, 6)), RANDOM.dirichlet([1] * 3, (ROWS, 4))
CUBE = (TRUTH @ SPECTRA).astype(np.float32)
PIPELINE = Pipeline("cpu", fixed_endmembers=SPECTRA)  # so a row's abundances tell which it is


@dataclass
class Sensor:
    announced: bool
    rows: list  # in the order of sending
    first_row: int = 0
    evicted: int = 0  # the rows below it have left the buffer
    done: bool = False
    replaying: bool = False
    carry: bytes | None = None

    def events(self):
        info = SceneInfo("field", ROWS if self.announced else None, 4, 6, "float32")
        start = SceneStarted("id", info, 1.0, None, self.first_row, self.replaying, self.carry)
        rows = [row for row in self.rows if row >= max(self.first_row, self.evicted)]
        lines = [Line("id", row, CUBE[row], 0.0, 0.0, 0.0, self.replaying) for row in rows]
        self.replaying = True
        return [start, *lines, SceneEnded("id", ROWS, True, "the sensor ended it")]


@dataclass
class Life:
    """Of one processor."""

    scene_lines: int | None = None
    scenes: int | None = None
    messages: int = ROWS + 2  # after which it is stopped
    silent: bool = False  # the sensor falls silent first
    acknowledges: bool = True  # False is a kill just before each acknowledgement
    evicts: int = 0


@dataclass
class Wire:
    sensor: Sensor
    life: Life
    events: list
    counters: ReceiverCounters = field(default_factory=ReceiverCounters)
    woken: threading.Event = field(default_factory=threading.Event)
    clock_offset_s, clock_offset_estimated, processor = 0.0, False, None

    def poll(self, timeout_s, most):
        batch, self.events = self.events[:most], self.events[most:]
        if not batch:
            self.woken.wait(0.002)
            self.processor.stop()
            self.woken.clear()
        return batch

    def wake(self):
        self.woken.set()

    def acknowledge(self, scene_id, through_row=None, error=None, carry=None):
        if self.life.acknowledges:
            self.sensor.done |= through_row is None
            self.sensor.first_row = max(self.sensor.first_row, through_row or 0)
            self.sensor.carry = carry or self.sensor.carry


def live(sensor, life, out):
    sensor.evicted = max(sensor.evicted, life.evicts)
    events = sensor.events()[: life.messages]
    if life.silent and not isinstance(events[-1], SceneEnded):
        events.append(SceneEnded("id", None, False, "the sensor fell silent", resumable=True))
    wire = Wire(sensor, life, events)
    storage = Storage(out, 10_000, life.scene_lines)
    with patch("streamer.processor.archive.finisher.PictureProcess"), patch("os.fsync"):
        wire.processor = Processor(
            wire, PIPELINE, storage, Timing(), Observers(), scenes=life.scenes
        )
        assert wire.processor.run() in (0, 3)


def accounts(out):
    """How often each row is in a product, and how often it is counted as lost."""
    held, lost = Counter(), Counter()
    for path in out.glob("*/report.json"):
        report = json.loads(path.read_text())
        first_row = report["stream"]["first_row"]
        found = np.fromfile(path.with_name("abundances.img"), "f4").reshape(-1, 4, 3)
        rows = np.flatnonzero(~np.isnan(found).all(axis=(1, 2)))
        np.testing.assert_allclose(found[rows], TRUTH[first_row + rows], atol=1e-3)
        assert report["lines"]["received"] == len(rows)
        held.update((first_row + rows).tolist())
        for first, last in report["lost_rows"]:
            lost.update(range(first_row + first, first_row + last + 1))
    for path in out.glob("*.lost.json"):
        loss = json.loads(path.read_text())
        lost.update(range(loss["first_row"], loss["first_row"] + loss["lines"]["lost"]))
    return held, lost


@st.composite
def sensors(draw):
    gap = range(*sorted(draw(st.tuples(st.integers(0, ROWS), st.integers(0, ROWS)))))
    dropped = draw(st.sets(st.integers(0, ROWS - 1), max_size=4) | st.just(gap))
    rows = [row for row in range(ROWS) if row not in dropped]
    for at in draw(st.lists(st.integers(0, ROWS), max_size=4)):
        rows[at : at + 2] = rows[at : at + 2][::-1]
    return Sensor(draw(st.booleans()), rows)


CUTS = st.sampled_from([None, 7, 12, 24])


def lives(evicts):
    some = st.none() | st.integers(1, 3), st.integers(1, ROWS + 2), st.booleans(), st.booleans()
    return st.lists(st.builds(Life, CUTS, *some, evicts), max_size=3)


def fly(sensor, history, out):
    for life in history:
        if not sensor.done:
            live(sensor, life, out)
    assert sensor.done
    return accounts(out)


@settings(max_examples=40, phases=UNSHRUNK)
@given(sensors(), lives(st.just(0)), CUTS)
@example(Sensor(False, list(range(ROWS))), [Life(24, scenes=1)], 24)
@example(Sensor(False, [*range(23), *range(24, ROWS)]), [Life(24, scenes=1)], 24)
def test_restarts_lose_and_double_nothing(tmp_path_factory, sensor, history, scene_lines):
    out = tmp_path_factory.mktemp("out")
    held, lost = fly(sensor, [*history, Life(scene_lines)], out)
    assert held == Counter(sensor.rows)
    assert held + lost == Counter(range(ROWS))
    assert not list(out.glob("*.incomplete"))


@settings(max_examples=40, phases=UNSHRUNK)
@given(sensors(), lives(st.integers(0, ROWS)), CUTS, st.integers(0, ROWS))
def test_past_the_buffer_each_row_is_still_accounted_for(
    tmp_path_factory, sensor, history, scene_lines, evicts
):
    out = tmp_path_factory.mktemp("out")
    held, lost = fly(sensor, [*history, Life(scene_lines, evicts=evicts)], out)
    assert held.keys() | lost.keys() == set(range(ROWS))
    assert held.keys() >= {row for row in sensor.rows if row >= sensor.evicted}
    if max(held.values(), default=1) > 1:
        reports = (json.loads(path.read_text()) for path in out.glob("*/report.json"))
        assert any(report["stream"]["also_in"] for report in reports)
