"""Bad lines, too many lines, a bad disk and failing workers."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from streamer import unmix
from streamer.processor.archive.policy import MAX_UNFINISHED
from streamer.scene_info import MAX_BANDS, MAX_LINES, MAX_SAMPLES
from tests.reference import small_scene
from tests.system.daemon.rig import begin, blank_rows, losses, names, say, say_scene, send, until
from tests.system.processes import PATIENCE_S, assert_product_is, report_of
from tests.systems import WINDOWS

if not WINDOWS:
    import resource

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit and /proc")


def test_injected_faults_are_counted_exactly(start, process, endpoint, cube, cube_file, out):
    faults = "--drop 0.15 --duplicate 0.2 --reorder 0.2 --jitter 3 --stall 50 --seed 4"
    sensor = start("simulate", cube_file, "--bind", endpoint, "--wait", *faults.split())
    assert process("--scenes", 1).wait() == 3
    sensor.wait()
    injected = json.loads(re.search(r"injected into field: (.*)", sensor.output)[1])
    dropped, doubled, reordered = (injected[key] for key in ("dropped", "duplicated", "reordered"))
    assert dropped and doubled and reordered
    report = report_of(out / "field")
    assert (blank_rows(out / "field"), report["lines"]["lost"]) == (dropped, len(dropped))
    assert report["stream"]["duplicates"] == len(doubled)
    assert report["stream"]["reordered"] == len(reordered)
    cube[dropped] = 0
    assert_product_is(out / "field", unmix(cube, 5))


def test_overload_skips_live_results_and_loses_no_line(process, sender, out):
    cube = small_scene(lines=200).cube()
    processor = process("--scenes", 1, "--max-lag", 0.2, "--memory", 0.2, fault="slow-lines")
    acquired = time.monotonic()
    begin(sender, cube)
    for line in cube:
        sender.send_line(line, acquired=acquired)
    sender.end_scene()
    assert processor.wait() == 3 and "skipping live results" in processor.output
    report = report_of(out / "field")
    assert report["lines"]["skipped"] > 100 and report["lines"]["lost"] == 0
    assert report["stream"]["spilled"] > 140
    assert_product_is(out / "field", unmix(cube, 5))


def test_a_replay_that_catches_up_keeps_its_live_results(process, sender, cube, out):
    begin(sender, cube, line_period_s=60)
    for row, line in enumerate(cube):
        sender.send_line(line, acquired=time.monotonic() - 60 * (len(cube) - row))
    sender.end_scene()
    process("--scenes", 1).wait()
    assert report_of(out / "field")["lines"]["skipped"] == 0


def test_scenes_wait_with_the_sensor_while_the_disk_is_slow(process, sender, cube, out):
    count = MAX_UNFINISHED + 4
    for index in range(count):
        send(sender, cube[index:], f"field{index}")
    processor = process("--scenes", count, fault="writing-waits", stdin=subprocess.PIPE)
    processor.wait_for("waiting to be written")
    assert f"field{MAX_UNFINISHED + 1}:" not in processor.output
    processor.process.stdin.close()
    processor.wait()
    assert sender.wait_acknowledged(PATIENCE_S)
    for index in range(count):
        assert_product_is(out / f"field{index}", unmix(cube[index:], 5))


def test_live_results_give_way_to_products_that_are_behind(process, sender, cube, undisturbed, out):
    for index in range(4):
        send(sender, cube, f"field{index}")
    processor = process(
        "--scenes", 4, "--max-lag", 1e-9, fault="writing-waits", stdin=subprocess.PIPE
    )
    processor.wait_for("Products are behind")
    processor.process.stdin.close()
    assert processor.wait() == 3 and report_of(out / "field3")["lines"]["skipped"] > 0
    assert_product_is(out / "field3", undisturbed)


def assert_fails_without_acknowledging(processor, sender, cause, written=0):
    assert processor.wait() == 1
    errors = [line for line in processor.output.splitlines() if line.startswith("error:")]
    assert errors and cause in errors[0], processor.output
    assert not sender.wait_acknowledged(0.1) and sender.counters.scenes_acknowledged == written


@linux_only
@pytest.mark.parametrize("memory", [320, 0])
def test_a_full_disk_leaves_the_scene_with_the_sensor(
    process, sender, cube, undisturbed, out, memory
):
    processor = process("--memory", memory)
    send(sender, cube, "earlier")
    until((out / "earlier/report.html").exists)
    resource.prlimit(processor.process.pid, resource.RLIMIT_FSIZE, (10_000, 10_000))
    send(sender, cube)
    assert_fails_without_acknowledging(processor, sender, "Cannot write", written=1)
    assert "field" not in names(out)
    assert_product_is(out / "earlier", undisturbed)
    process("--scenes", 1).wait()
    assert names(out) == ["earlier", "field"]
    assert_product_is(out / "field", undisturbed)


def test_a_vanished_folder_is_not_made_anew(process, sender, cube, out):
    processor = process()
    processor.wait_for("ready")
    shutil.rmtree(out)
    send(sender, cube)
    assert_fails_without_acknowledging(processor, sender, "vanished")
    assert not out.exists()


def test_a_failed_recording_costs_no_product(process, sender, cube, undisturbed, out, tmp_path):
    processor = process("--scenes", 1, "--record", tmp_path / "raw")
    processor.wait_for("ready")
    shutil.rmtree(tmp_path / "raw")
    send(sender, cube)
    assert processor.wait() == 1 and "without its recording" in processor.output
    assert_product_is(out / "field", undisturbed)


@pytest.mark.parametrize("fault", ["final-pass-fails", "spilling-fails", "observer-fails"])
def test_a_failing_worker_ends_the_daemon(process, sender, cube, out, fault):
    send(sender, cube)
    processor = process("--memory", 0, fault=fault)
    assert_fails_without_acknowledging(processor, sender, "a planted fault")
    assert "field" not in names(out)


@linux_only
def test_pictures_go_on_after_their_process_dies(process, sender, cube, out):
    processor = process("--scenes", 2)
    send(sender, cube, "first")
    until((out / "first/report.html").exists)
    lists = Path(f"/proc/{processor.process.pid}/task").glob("*/children")
    (child,) = (int(pid) for path in lists for pid in path.read_text().split())
    os.kill(child, signal.SIGKILL)
    until(lambda: "zombie" in Path(f"/proc/{child}/status").read_text())
    send(sender, cube)
    assert processor.wait() in (0, 3) and (out / "field/report.html").exists()


def test_failing_live_stages_cost_no_product(process, sender, cube, undisturbed, out):
    send(sender, cube)
    processor = process("--scenes", 1, fault="live-stage-fails")
    assert processor.wait() == 1 and "without live results" in processor.output
    assert sender.wait_acknowledged(PATIENCE_S)
    assert report_of(out / "field")["stream"]["skipped_rows"] == [[19, 39]]
    assert_product_is(out / "field", undisturbed)


def test_bad_messages_are_refused_and_counted(process, plain, cube, undisturbed, tmp_path, out):
    processor = process("--scenes", 1)
    plain.recv()
    good = {"scene": "field", "name": "field", "samples": 48, "bands": 36, "dtype": "int16"}
    changes = [{"v": 2}, {"dtype": "complex64"}, {"samples": 0}, {"name": "../x"}, {"name": "a/x"}]
    for change in changes:
        say(plain, "start", **good | change)
    say(plain, "start", **good)
    line = cube[0].tobytes()
    for frames in [], [line[:-2]], [line, line]:
        say(plain, "line", *frames, scene="field", row=0)
    say_scene(plain, cube, "field")
    processor.wait()
    assert (names(tmp_path), names(out)) == (["out"], ["field"])
    assert report_of(out / "field")["stream"]["malformed"] == 8
    assert_product_is(out / "field", undisturbed)


def test_a_scene_too_small_to_unmix_is_accounted_for(process, sender, cube, out):
    scene_id = begin(sender, cube[:, :2])
    sender.send_line(cube[0, :2])
    sender.end_scene(2)
    assert process("--scenes", 1).wait() == 3
    (loss,) = losses(out)
    assert (loss["scene_id"], loss["scene"]) == (scene_id, "field")
    assert loss["lines"] == {"expected": 2, "received": 1, "lost": 2}
    assert sender.wait_acknowledged(PATIENCE_S) and "2 lines" in sender.failures[0][1]


@linux_only
def test_limits_and_a_long_scene_hold_under_a_memory_cap(process, plain, cube, undisturbed, out):
    processor = process("--scenes", 4, "--memory", 8)
    plain.recv()
    say_scene(plain, cube, "first")
    until((out / "first/report.html").exists)  # its threads and its helper now exist
    status = Path(f"/proc/{processor.process.pid}/status").read_text()
    cap = int(re.search(r"VmData:\s*(\d+)", status)[1]) * 1024 + 160 * 2**20
    resource.prlimit(processor.process.pid, resource.RLIMIT_DATA, (cap, cap))
    beyond = [
        {"samples": MAX_SAMPLES + 1},
        {"bands": MAX_BANDS + 1},
        {"lines": MAX_LINES + 1},
        {"samples": MAX_SAMPLES, "bands": MAX_BANDS},
    ]
    for change in beyond:
        say_scene(plain, cube, "beyond", rows=[], **change)
    say(plain, "start", scene="x", name="x" * 2**19)
    say_scene(plain, cube, "announced", lines=MAX_LINES)
    wide = small_scene(lines=16, samples=128, bands=256).cube().astype("int16")
    say(plain, "start", scene="long", name="long", samples=128, bands=256, dtype="int16")
    for row in range(3200):
        say(plain, "line", wide[row % 16].tobytes(), scene="long", row=row)
    say(plain, "end", scene="long")
    say_scene(plain, cube, "last")
    assert processor.wait() == 3, processor.output
    announced = report_of(out / "announced.incomplete")
    assert (announced["stream"]["malformed"], announced["lines"]["lost"]) == (5, MAX_LINES - 40)
    assert report_of(out / "long")["lines"]["received"] == 3200  # 200 MB
    assert blank_rows(out / "long") == []
    assert_product_is(out / "last", undisturbed)
