"""Either side dies, stops, comes late or loses the link."""

import json
import select
import signal
import socket
import threading
from contextlib import suppress

import numpy as np
import pytest

from streamer import Sender, unmix
from streamer.formats import open_cube
from streamer.wire.backlog import LINE_OVERHEAD_BYTES
from tests.system.daemon.rig import begin, blank_rows, losses, names, send, send_rows, until
from tests.system.processes import PATIENCE_S, assert_product_is, report_of, streamer
from tests.systems import KILLED, WINDOWS


@pytest.mark.parametrize(
    "moment", ["in-mid-scene", "while-writing", "before-the-report", "before-the-pictures"]
)
def test_a_killed_processor_is_replayed_to_one_product(
    process, sender, cube, undisturbed, out, moment
):
    send(sender, cube, line_period_s=1e-3)
    assert process(fault=f"die-{moment}").wait() == KILLED
    written = moment.startswith("before")
    assert (out / "field").exists() == written and not sender.wait_acknowledged(0)
    first = (out / "field/abundances.img").stat().st_ino if written else None
    assert process("--scenes", 1).wait() == 3
    assert sender.wait_acknowledged(PATIENCE_S) and not sender.failures
    assert names(out) == ["field"]
    assert first in (None, (out / "field/abundances.img").stat().st_ino)
    assert {"quicklook.png", "report.html", "timings.csv"} <= set(names(out / "field"))
    assert_product_is(out / "field", undisturbed)
    report = report_of(out / "field")
    assert report["lines"]["replayed"] == (0 if moment == "before-the-pictures" else 40)
    # No process starts within the scene's 40 ms, and that wait is charged to every line.
    assert (report["verdict"], report["lines"]["late"], report["lines"]["lost"]) == (
        "missed",
        40,
        0,
    )


def test_a_recording_is_read_after_a_crash_and_completed_by_the_replay(
    process, sender, cube, out, tmp_path
):
    raw, wavelengths = tmp_path / "raw", tuple(range(400, 436))
    begin(sender, cube, wavelengths_nm=wavelengths)
    send_rows(sender, cube, range(19))
    killed = process("--record", raw)
    until(lambda: any("lines = 19 " in file.read_text() for file in raw.glob("*.hdr")))
    killed.close()
    send_rows(sender, cube, range(19, 40))
    sender.end_scene()
    (image,) = raw.glob("*.img")
    assert streamer("unmix", image, "-p", 5, "--out", tmp_path / "again").returncode == 0
    assert report_of(tmp_path / "again" / image.stem)["shape"]["lines"] == 19
    assert not blank_rows(tmp_path / "again" / image.stem)
    process("--record", raw, "--scenes", 1).wait()
    assert names(raw) == [f"{image.stem}.hdr", image.name, f"{image.stem}.lines.csv"]
    table = np.loadtxt(image.with_suffix(".lines.csv"), delimiter=",", skiprows=1)
    assert table[:, 0].tolist() == list(range(40))
    with open_cube(image) as recorded:
        assert recorded.info.wavelengths_nm == wavelengths and not recorded.notes
        np.testing.assert_array_equal(recorded.read(0, recorded.lines), cube)


def test_a_late_start_past_the_buffer_is_counted_on_both_sides(process, endpoint, cube, out):
    with Sender(endpoint, 25 * (cube[0].nbytes + LINE_OVERHEAD_BYTES)) as sender:
        gone = send(sender, cube, "gone")
        send(sender, cube)
        assert process("--scenes", 2).wait() == 3
        assert sender.wait_acknowledged(PATIENCE_S) and sender.counters.overflowed == 55
    (loss,), report = losses(out), report_of(out / "field")
    assert (loss["scene_id"], loss["lines"]["lost"]) == (gone, 40)
    assert (report["lines"]["lost"], report["lost_rows"]) == (15, [[0, 14]])
    assert loss["stream"]["overflowed"] + report["stream"]["overflowed"] == 55
    assert blank_rows(out / "field") == list(range(15))


class Link:
    """A cable on loopback, which breaks once after so many bytes from the sensor."""

    def __init__(self, sensor_port, breaks_after):
        self.server = socket.create_server(("127.0.0.1", 0))
        self.server.settimeout(PATIENCE_S)
        self.endpoint = f"tcp://127.0.0.1:{self.server.getsockname()[1]}"
        self.thread = threading.Thread(
            target=self._run, args=(sensor_port, breaks_after), daemon=True
        )
        self.thread.start()

    def _run(self, port, breaks_after):
        with self.server:
            for allowed in breaks_after, 2**60:
                near, far = self.server.accept()[0], socket.create_connection(("127.0.0.1", port))
                with near, far, suppress(ConnectionError):
                    while allowed > 0:
                        source = select.select([near, far], [], [])[0][0]
                        if not (data := source.recv(4096)):
                            break
                        (near if source is far else far).sendall(data)
                        allowed -= len(data) * (source is far)


def test_a_link_that_drops_and_returns_loses_nothing(process, cube, undisturbed, out):
    with Sender("tcp://127.0.0.1:*") as sender:
        link = Link(int(sender.endpoint.rpartition(":")[2]), cube.nbytes // 2)
        send(sender, cube)
        process("--scenes", 1, connect=link.endpoint).wait()
        assert sender.wait_acknowledged(PATIENCE_S) and sender.counters.replayed > 0
    link.thread.join(PATIENCE_S)
    assert names(out) == ["field"]
    assert_product_is(out / "field", undisturbed)


def stalled_sensor(start, processor, endpoint, cube_file):
    """A simulator, frozen in mid-scene."""
    sensor = start("simulate", cube_file, "--bind", endpoint, "--wait", "--line-rate", 10)
    processor.wait_for("/40: p50")
    sensor.process.send_signal(signal.SIGSTOP)
    return sensor


def assert_begins_the_cube(folder, cube):
    report = report_of(folder)
    received = report["lines"]["received"]
    assert not report["complete"] and 0 < received < len(cube)
    assert_product_is(folder, unmix(cube[:received], 5))
    return report


def test_a_silent_sensor_leaves_an_incomplete_product_that_its_return_supersedes(
    start, process, endpoint, cube, cube_file, undisturbed, out
):
    processor = process("--scenes", 2)
    sensor = stalled_sensor(start, processor, endpoint, cube_file)
    processor.wait_for("has been silent")
    processor.wait_for("field.incomplete")
    lines = assert_begins_the_cube(out / "field.incomplete", cube)["lines"]
    assert lines["received"] + lines["lost"] == 40
    sensor.process.send_signal(signal.SIGCONT)
    assert (sensor.wait(), processor.wait()) == (0, 3)
    assert names(out) == ["field"]
    assert_product_is(out / "field", undisturbed)


def test_a_restarted_sensor_begins_a_scene_of_its_own(
    start, process, endpoint, cube, cube_file, out
):
    processor = process("--scenes", 2)
    stalled_sensor(start, processor, endpoint, cube_file).close()
    with Sender(endpoint) as sender:
        send(sender, cube[::-1])
        assert processor.wait() == 3
    assert names(out) == ["field", "field.incomplete"]
    assert_begins_the_cube(out / "field.incomplete", cube)
    assert_product_is(out / "field", unmix(cube[::-1], 5))


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_a_signal_writes_the_scene_in_hand(process, sender, cube, undisturbed, out, number):
    processor = process("--log-json")
    begin(sender, cube)
    send_rows(sender, cube, range(25))
    processor.wait_for("25/40")
    processor.process.send_signal(number)
    assert processor.wait() in (0, 3)
    assert_product_is(out / "field.incomplete", unmix(cube[:25], 5))
    entries = [json.loads(line) for line in processor.output.splitlines() if line.startswith("{")]
    assert any(entry["message"].startswith("Stopping") for entry in entries)
    assert all(entry.keys() == {"time", "level", "logger", "message"} for entry in entries)
    if number == signal.SIGTERM:
        send_rows(sender, cube, range(25, 40))
        sender.end_scene()
        process("--scenes", 1).wait()
        assert names(out) == ["field"]
        assert_product_is(out / "field", undisturbed)


def test_a_second_signal_ends_it_at_once(process, sender, cube, out):
    processor = process(fault="writing-hangs")
    send(sender, cube)
    processor.wait_for("hanging")
    processor.process.terminate()
    processor.wait_for("Stopping")
    processor.process.terminate()
    assert processor.wait() == (128 + signal.SIGTERM if WINDOWS else -signal.SIGTERM)
    assert not (out / "field").exists() and not sender.wait_acknowledged(0)


def test_a_second_processor_is_refused_until_the_first_is_gone(
    process, sender, cube, undisturbed, out, tmp_path
):
    first = process()
    begin(sender, cube)
    send_rows(sender, cube, range(20))
    until(lambda: sender.counters.sent == 20)
    second = process("--scenes", 1, out=tmp_path / "second")
    second.wait_for("already serves another processor")
    first.wait_for("20/40")
    assert "field:" not in second.output
    first.close()
    send_rows(sender, cube, range(20, 40))
    sender.end_scene()
    second.wait()
    assert names(out) == []
    assert_product_is(tmp_path / "second/field", undisturbed)


def test_a_second_sensor_is_refused_the_endpoint(sender, endpoint, cube_file):
    done = streamer("simulate", cube_file, "--bind", endpoint)
    assert done.returncode == 2 and "in use" in done.stderr
    done = streamer("process", "--connect", endpoint, "--connect", f"{endpoint}2")
    assert done.returncode == 2 and "serves one sensor" in done.stderr
