"""A stream cut into scenes by --scene-lines."""

import numpy as np
import pytest

from streamer import unmix
from streamer.formats import read_spectra
from tests.system.daemon.rig import begin, blank_rows, losses, names, say_scene, send, send_rows
from tests.system.processes import PATIENCE_S, abundances_of, report_of
from tests.systems import KILLED


def cut(out, row):
    return out / f"field_{row:09d}"


@pytest.fixture
def turns(cube):
    """The same pixels in four orders, so that the endmembers' own order differs each time."""
    return [cube, cube[::-1], np.roll(cube, 13, axis=0), np.roll(cube, 27, axis=0)]


def test_materials_keep_their_index_across_cuts_and_a_restart(process, sender, turns, out):
    alone = [unmix(turn, 5).endmembers for turn in turns]
    assert not any(np.array_equal(alone[0], other) for other in alone[1:3])
    stream = np.concatenate(turns)
    send(sender, stream, lines=None)
    killed = process("--scene-lines", 40, fault="die-before-the-second-report")
    assert killed.wait() == KILLED
    process("--scene-lines", 40, "--scenes", 2).wait()
    for folder in out.iterdir():  # now only the sensor's carry knows the order
        folder.rename(out.parent / folder.name)
    last = process("--scene-lines", 40)
    assert sender.wait_acknowledged(PATIENCE_S) and not sender.failures
    last.process.terminate()
    last.wait()
    for folder in out.iterdir():
        folder.rename(out.parent / folder.name)
    assert names(out.parent) == [*(cut(out, row).name for row in range(0, 160, 40)), "out"]
    for row in range(0, 160, 40):
        folder = cut(out.parent, row)
        np.testing.assert_array_equal(read_spectra(folder / "endmembers.sli").values, alone[0])
        report = report_of(folder)
        assert (report["stream"]["first_row"], report["lines"]["received"]) == (row, 40)


def test_the_output_folder_keeps_the_indices_for_a_sensor_that_cannot(process, plain, turns, out):
    for number, turn in enumerate(turns[:2]):
        processor = process("--scene-lines", 40, "--scenes", 1)
        processor.wait_for("ready")
        say_scene(plain, turn, f"flight{number}", name="field", lines=None)
        processor.wait()
    first, second = (read_spectra(out / name / "endmembers.sli").values for name in names(out))
    np.testing.assert_array_equal(first, second)


def test_a_replay_is_cut_where_it_was_cut_before(process, sender, turns, out):
    send(sender, np.concatenate(turns[:3]))
    process("--scene-lines", 30, fault="die-before-the-report").wait()
    process("--scene-lines", 50, "--scenes", 3).wait()
    assert sender.wait_acknowledged(PATIENCE_S)
    assert [len(abundances_of(cut(out, row))) for row in (0, 30, 80)] == [30, 50, 40]
    assert len(names(out)) == 3


def test_rows_out_of_order_reach_their_own_cut(process, plain, turns, out):
    stream = np.concatenate(turns[:3])
    rows = [*range(38), 40, 41, 38, 39, *range(42, 79), *range(80, 110), 79, *range(110, 120)]
    processor = process("--scene-lines", 40, "--scenes", 3)
    plain.recv()
    say_scene(plain, stream, "field", rows)
    assert processor.wait() == 3
    assert [blank_rows(cut(out, row)) for row in (0, 40, 80)] == [[], [39], []]
    assert report_of(cut(out, 80))["stream"]["too_late"] == 1
    np.testing.assert_allclose(abundances_of(cut(out, 0)), unmix(turns[0], 5).abundances, atol=1e-4)


def test_whole_cuts_that_never_came_are_counted_together(process, sender, cube, out):
    far = 40 * 10**9
    begin(sender, cube, lines=None)
    send_rows(sender, cube, range(40))
    for row, line in enumerate(cube, far):
        sender.send_line(line, row)
    sender.end_scene()
    assert process("--scene-lines", 40, "--scenes", 4).wait() == 3
    # The last of them is apart, since it stayed open for rows that might come out of order.
    spans = [(loss["first_row"], loss["lines"]["lost"]) for loss in losses(out)]
    assert spans == [(40, far - 80), (far - 40, 40)]
    assert blank_rows(cut(out, 0)) == blank_rows(cut(out, far)) == []
