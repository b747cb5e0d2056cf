"""What real sensors do to a processor: pauses, frame counters, positions and long lines."""

import re
import signal
import sys
import time
from pathlib import Path

import numpy as np
import pytest

from streamer import Sender, Subscriber
from streamer.scene_info import MAX_BANDS, MAX_LINE_BYTES
from tests.system.daemon.rig import begin, losses, say
from tests.system.processes import PATIENCE_S, abundances_of, assert_product_is, report_of
from tests.systems import KILLED, WINDOWS, needs_linux, needs_posix

if not WINDOWS:
    import resource

ALARM = Path(__file__).parents[3] / "examples/alarm.py"
# A call through PyDLL keeps the GIL, as a camera's driver may.
HELD_UP_SENSOR = """
import ctypes, sys, numpy as np, streamer
cube = np.load(sys.argv[2])
with streamer.Sender(sys.argv[1]) as sender:
    sender.wait_for_processor()
    sender.start_scene("field", samples=48, bands=36, dtype=cube.dtype)
    sender.send_lines(cube[:20])
    ctypes.PyDLL(None).sleep(7)
    sender.send_lines(cube[20:])
    sender.end_scene()
    sender.wait_acknowledged()
    print(sender.counters)
"""


@pytest.fixture
def live(endpoint):
    return f"{endpoint}-live"


def products_in(out):
    return sorted(path.parent.name for path in out.glob("*/report.json"))


def test_time_and_meta_reach_a_subscriber_from_a_plain_sender(process, plain, live, cube):
    processor = process("--publish", live, "--scenes", 1)
    with Subscriber(live) as subscriber:
        assert subscriber.wait_for_processor(PATIENCE_S)
        plain.recv()
        say(plain, "start", scene="s", name="s", samples=48, bands=36, dtype="int16")
        for row, pixels in enumerate(cube):
            more = {"time": 1e9 + row, "meta": {"encoder": row, "fix": None}} if row % 2 else {}
            say(plain, "line", pixels.tobytes(), scene="s", row=row, **more)
        say(plain, "end", scene="s")
        lines = list(subscriber)
    assert [(x.time, x.meta) for x in lines[1::2]] == [
        (1e9 + row, {"encoder": row}) for row in range(1, 40, 2)
    ]
    assert all(not x.meta and abs(x.time - time.time()) < PATIENCE_S for x in lines[::2])
    assert processor.wait() in (0, 3)


def test_a_replay_is_marked_and_the_example_alarm_ignores_it(process, start, sender, live, cube):
    def run(rows):
        processor = process("--publish", live)
        alarm = start(ALARM, "endmember", live, command=[sys.executable])
        with Subscriber(live) as subscriber:
            alarm.wait_for("listening")
            assert subscriber.wait_for_processor(PATIENCE_S)
            yield
            assert sender.wait_for_processor(PATIENCE_S)
            meta = [{"latitude": np.float32(row) / 2} for row in rows]
            sender.send_lines(cube[rows.start : rows.stop], time=np.add(rows, 1e9), meta=meta)
            lines = [subscriber.receive(PATIENCE_S) for _ in range(rows.stop)]
        alarm.wait_for(f"row {rows.stop - 1}:")
        processor.close()
        alarm.close()
        yield lines, [int(row) for row in re.findall(r"row (\d+):", alarm.output)]

    begin(sender, cube)
    first, second = run(range(25)), run(range(25, 40))
    assert list(first)[1][1] == list(range(25))
    with sender._lock:  # the replay must wait until both listen
        next(second)
    lines, alarms = next(second)
    assert [(x.row, x.replayed, x.time, x.meta) for x in lines] == [
        (row, row < 25, 1e9 + row, {"latitude": row / 2}) for row in range(40)
    ]
    assert alarms == list(range(25, 40))


def test_a_sensor_that_holds_the_gil_keeps_its_scene(
    process, start, endpoint, cube_file, undisturbed, out
):
    processor = process("--scenes", 1)
    sensor = start("-c", HELD_UP_SENSOR, endpoint, cube_file, command=[sys.executable])
    assert sensor.wait() == 0 and "sent=40, replayed=0," in sensor.output
    assert processor.wait() in (0, 3) and "its process runs" in processor.output
    assert products_in(out) == ["field"]
    assert_product_is(out / "field", undisturbed)


@needs_posix("SIGSTOP")
def test_a_stopped_sensor_is_still_given_up(process, start, endpoint, cube_file):
    processor = process()
    sensor = start("simulate", cube_file, "--endless", "--wait", "--bind", endpoint)
    processor.wait_for("samples x")
    sensor.process.send_signal(signal.SIGSTOP)
    processor.wait_for("has been silent")


def test_rows_from_500000_are_not_padded_even_after_a_restart(
    process, sender, cube, undisturbed, out
):
    dying = process(fault="die-in-mid-scene")
    begin(sender, cube, lines=None)
    for row, pixels in enumerate(cube):
        sender.send_line(pixels, 500_000 + row)
        if row == 30:
            sender.send_line(pixels, 1_900_000)
    sender.end_scene()
    assert dying.wait() == KILLED
    processor = process()
    assert sender.wait_acknowledged(PATIENCE_S)
    processor.process.terminate()
    assert processor.wait() in (0, 3) and "row 1900000 is wild" in processor.output
    assert products_in(out) == ["field_000500000"] and not losses(out)
    assert_product_is(out / "field_000500000", undisturbed)
    report = report_of(out / "field_000500000")
    assert (report["lines"]["lost"], report["stream"]["malformed"]) == (0, 1)


def test_a_sensor_warns_while_its_buffer_still_holds_every_line(
    start, process, endpoint, cube_file
):
    processor = process()
    sensor = start("simulate", cube_file, "--endless", "--wait", "--buffer", 1, "--bind", endpoint)
    sensor.wait_for("nearly full")
    assert "have been lost" not in sensor.output
    processor.close()
    sensor.wait_for("have been lost")


@needs_linux("RLIMIT_AS")
def test_two_lines_at_the_limit_are_unmixed_under_a_memory_cap(process, endpoint, out):
    def cap():
        resource.setrlimit(resource.RLIMIT_AS, (1500 * 10**6,) * 2)

    rng = np.random.default_rng(0)
    shares = rng.dirichlet(np.ones(5) / 4, (2, MAX_LINE_BYTES // 2 // MAX_BANDS)).astype("f4")
    shares[0, :5] = np.eye(5)
    spectra = 8000 * rng.random((5, MAX_BANDS), np.float32)
    processor = process("--scenes", 1, preexec_fn=cap)
    with Sender(endpoint) as sender:
        sender.start_scene("long", samples=shares.shape[1], bands=MAX_BANDS, dtype="int16", lines=2)
        for line in shares:
            sender.send_line((line @ spectra).astype("int16"), copy=False)
        sender.end_scene()
        assert processor.wait() in (0, 3), processor.output
    found = abundances_of(out / "long")
    np.testing.assert_allclose(found[..., found[0, :5].argmax(axis=1)], shares, atol=0.01)
