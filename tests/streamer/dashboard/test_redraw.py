"""Which panels are redrawn when, against a real publisher."""

import numpy as np
import pytest

from streamer.dashboard.redraw import MOST_HELD_S, Cadence
from streamer.dashboard.state import State
from streamer.telemetry.listener import Listener
from streamer.telemetry.messages import FRAME, HISTORY

PANELS = {"banner", "waterfall", "timeline", "parts", "distribution", "legend", "spectrum", "log"}


@pytest.fixture
def watched(rig):
    """The state in mid-scene, and a call that waits until something holds of it."""
    with Listener(rig.endpoint, [HISTORY, FRAME]) as listener:
        state = State(rig.endpoint)

        def until(holds):
            rig.until(lambda: state.catch_up(listener, state.now, 0.01) or holds())

        until(lambda: not state.absence)
        rig.start()
        rig.feed(range(20))
        until(lambda: state.scene and state.scene.progress.lines.received == 20)
        yield state, until


def test_panels_take_turns_and_each_is_drawn_in_a_round(watched):
    state, cadence = watched[0], Cadence()
    assert cadence.due(state, PANELS) == PANELS
    frames = [cadence.due(state, PANELS) for _ in range(4)]
    assert set().union(*frames) == PANELS
    assert all({"banner", "waterfall"} <= frame < PANELS for frame in frames)


@pytest.mark.parametrize("written", [True, False])
def test_the_final_pass_has_the_cores_for_a_limited_time(rig, watched, written):
    (state, until), cadence = watched, Cadence()
    rig.feed(range(20, 40))
    rig.end()
    until(lambda: state.writing)
    assert cadence.due(state, PANELS) == cadence.due(state, PANELS) == {"banner"}
    if written:
        rig.finish()
        until(lambda: not state.writing)
    else:
        state.now += MOST_HELD_S
    assert cadence.due(state, PANELS) == PANELS


def test_a_late_line_of_the_cut_before_is_not_drawn_in_the_next(rig, watched):
    state, until = watched
    late = rig.batches[-1]
    rig.start("next")
    rig.publisher.results(late)
    rig.feed(range(5))
    until(lambda: state.scene.progress.lines.received == 5)
    assert len(state.swaths[-1].rows) == 5


def test_earlier_rows_are_revised_when_the_materials_change(rig, watched):
    state, until = watched
    before = state.materials.ids
    rig.feed(range(20, 40))
    until(lambda: state.scene.progress.lines.received == 40)
    swath = state.swaths[-1]
    assert state.materials.ids != before and swath.revised[19].material_ids == state.materials.ids
    sent, newest = swath.rows[19], state.materials.spectra
    pixels = sent.abundances @ sent.spectra
    misses = [np.std(row.abundances @ newest - pixels) for row in (swath.revised[19], sent)]
    assert misses[0] < misses[1] / 4
