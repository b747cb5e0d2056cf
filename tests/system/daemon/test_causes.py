"""A verdict goes by the lines' own times, and names a true cause and advice that can be taken."""

import signal
import time

import numpy as np
import pytest

from tests.system.daemon.rig import begin, send
from tests.system.processes import PATIENCE_S, report_of
from tests.systems import needs_posix


def test_a_belt_with_an_encoder_is_judged_by_its_own_times(process, sender, cube, out):
    processor = process("--scenes", 1, "--line-deadline", "500000ms")
    assert sender.wait_for_processor(PATIENCE_S)
    begin(sender, cube, lines=None)
    now = time.monotonic()
    for row, line in enumerate(cube):
        sender.send_line(line, acquired=now - 2 * (39 - row))
    processor.wait_for("waiting for the sensor's next line")
    said = processor.output
    time.sleep(1.2)  # longer than from one line of progress to the next
    assert processor.output == said
    sender.end_scene()
    assert processor.wait() == 0
    report = report_of(out / "field")
    assert report["line_deadline_ms"] == 500_000
    assert (report["line_period_ms"], report["budget_ms"]) == pytest.approx((2000, 80_000))
    assert (
        report["end_wait_ms"] > 1000 and report["tail_ms"] < 1e3 * (time.monotonic() - now) - 1000
    )


@needs_posix("SIGSTOP")
def test_a_frozen_processor_is_not_told_to_do_less(process, sender, cube, out):
    processor = process("--scenes", 1)
    assert sender.wait_for_processor(PATIENCE_S)
    begin(sender, cube, line_period_s=0.5)
    processor.wait_for("40 lines x")
    processor.process.send_signal(signal.SIGSTOP)
    time.sleep(0.3)
    for line in cube:
        sender.send_line(line)
    time.sleep(1.2)
    processor.process.send_signal(signal.SIGCONT)
    sender.end_scene()
    assert processor.wait() == 3
    report = report_of(out / "field")
    assert "stood still" in report["explanation"] and report["held_up_ms"]["standstill"] > 1200
    assert "heaper" not in processor.output


def test_a_processor_takes_the_wavelengths_that_it_advises(process, sender, cube, out, tmp_path):
    centres = np.linspace(400, 2400, cube.shape[2])
    np.savetxt(tmp_path / "bands.txt", centres)
    fine = np.linspace(400, 2400, 200)
    table = np.c_[fine, np.interp(fine, centres, cube[0, 0]) / 1e4]
    np.savetxt(tmp_path / "known.csv", table, delimiter=",", header="nm,clay", comments="")
    options = "--scenes", 1, "--library", tmp_path / "known.csv"
    send(sender, cube)
    processor = process(*options)
    assert processor.wait() == 2 and "--wavelengths" in processor.output
    send(sender, cube)
    assert process(*options, "--wavelengths", tmp_path / "bands.txt").wait() in (0, 3)
    assert report_of(out / "field")["endmembers"][0]["nearest"][0]["name"] == "clay"
