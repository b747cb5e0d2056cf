"""What a processor keeps on disk: nothing, the newest, what a power cut left, times and places."""

import csv
import json
import shutil
import subprocess
import sys

import msgpack
import numpy as np
import pytest
import spectral

from sensor_sim.belt import BeltRecipe, BeltScene
from streamer import Sender, Subscriber, unmix
from streamer.processor.archive.policy import MAX_UNFINISHED
from tests.belt import mismatches, write_belt_files
from tests.system.daemon.rig import begin, blank_rows, losses, names, send, send_rows, until
from tests.system.processes import (
    PATIENCE_S,
    abundances_of,
    assert_product_is,
    report_of,
    streamer,
)
from tests.systems import WINDOWS

if not WINDOWS:
    import resource

BELT = BeltScene(BeltRecipe(lines=120, samples=96, bands=24, materials=3, stretch_lines=60))
NOON = 1_777_636_800  # 2026-05-01T12:00:00Z
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="limits another process's files")


def records_in(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def heard(sender, subscriber, lines):
    """The live result of each line, one by one, since a subscriber that lags misses some."""
    results = []
    for line in lines:
        sender.send_line(line)
        results.append(subscriber.receive(PATIENCE_S))
        assert results[-1].stream_row == results[0].stream_row + len(results) - 1
    return results


def lines_saved(out):
    """As the journals' indexes have them."""
    count = 0
    for path in out.glob(".streamer-journal-*.index"):
        with path.open("rb") as index:
            count += sum(map(len, list(msgpack.Unpacker(index))[1:]))
    return count


def test_without_products_a_kill_in_mid_object_doubles_no_event(
    start, sender, endpoint, out, tmp_path
):
    cube, objects = BELT.cube(), BELT.objects()
    command = ["process", "--connect", endpoint, "--out", out, "--products", "off", "--objects"]
    command += [
        *write_belt_files(BELT, tmp_path),
        "--expect-dtype=uint16",
        "--background=belt",
        "--publish=off",
    ]
    tallest = max(objects, key=lambda each: each.last_row - each.first_row)
    middle = (tallest.first_row + tallest.last_row) // 2
    processor = start(*command)
    begin(sender, cube, lines=None)
    send_rows(sender, cube, range(middle))
    scene = next(iter(sender._side.backlog.scenes.values()))
    until(lambda: scene.first_row == middle)
    processor.close()
    send_rows(sender, cube, range(middle, len(cube)))
    sender.end_scene()
    processor = start(*command, "--scenes", 1)
    assert processor.wait() in (0, 3) and f"from row {middle}" in processor.output
    assert sender.wait_acknowledged(PATIENCE_S) and not sender.failures
    assert names(out) == ["events.jsonl", "reports.jsonl"]
    events = records_in(out / "events.jsonl")
    ended = [event for event in events if event["state"] == "ended"]
    assert not mismatches(objects, ended)
    assert len({(event["id"], event["state"]) for event in events}) == len(events)
    begun = {event["id"] for event in events if event["state"] == "began"}
    assert begun == {each for event in ended for each in (event["id"], *event["merged"])}
    (report,) = records_in(out / "reports.jsonl")
    assert (report["stream"]["first_row"], report["lines"]["received"]) == (middle, 120 - middle)
    assert f"deadline {report['verdict'].upper()}" in streamer("report", out).stdout


def test_keep_removes_only_the_oldest_products_of_its_own_stream(process, sender, cube, out):
    processor = process("--keep", "1kB", "--scene-lines", 40, "--scenes", 5)
    send(sender, cube, "other")
    begin(sender, cube, lines=None)
    for cut in range(4):
        for line in cube:
            sender.send_line(line)
        folder = out / f"field_{40 * cut:09d}"
        until((folder / "report.html").exists)
        if cut == 0:
            shutil.copytree(folder, out / "my copy")
        elif cut == 1:
            (folder / "notes.txt").write_text("mine")
    processor.wait()
    assert names(out) == ["field_000000040", "field_000000120", "my copy", "other"]
    assert names(out / "field_000000040") == ["notes.txt"]
    assert_product_is(out / "my copy", unmix(cube, 5))


def test_the_next_start_finishes_what_a_power_cut_left(process, endpoint, cube, out):
    processor = process("--max-loss", 0.2)
    with Sender(endpoint) as sender:
        send(sender, cube, "undisturbed", lines=None)
        begin(sender, cube, lines=None)
        for row in *range(10), *range(12, 40):
            sender.send_line(cube[row], row, time=NOON + row, meta={"encoder": 3 * row})
        until(lambda: sender.counters.scenes_acknowledged and lines_saved(out) == 38)
        processor.close()
    with next(out.glob(".streamer-journal-*.index")).open("ab") as index:
        index.write(b"\x92\x94\x01")  # an entry that the cut tore
    processor = process()
    processor.wait_for("field.incomplete")
    processor.process.terminate()
    assert processor.wait() == 0
    assert names(out) == ["field.incomplete", "undisturbed"]
    assert_product_is(out / "undisturbed", unmix(cube, 5))
    held, folder = cube.copy(), out / "field.incomplete"
    held[10:12] = 0
    assert_product_is(folder, unmix(held, 5))
    report = report_of(folder)
    assert (report["lost_rows"], report["lines"]["received"]) == ([[10, 11]], 38)
    assert (folder / "lines.csv").read_text().splitlines()[-1] == f"39,39,{NOON + 39}.000000,117"


def test_a_replay_supersedes_what_the_journal_held(process, sender, cube, undisturbed, out):
    processor = process("--max-loss", 0.2)
    begin(sender, cube, lines=None)
    send_rows(sender, cube, range(25))
    until(lambda: lines_saved(out) == 25)
    processor.close()
    send_rows(sender, cube, range(25, 40))
    sender.end_scene()
    processor = process("--scenes", 1)
    processor.wait()
    assert "saved 25 lines" in processor.output and names(out) == ["field"]
    assert_product_is(out / "field", undisturbed)


@pytest.fixture
def listening(process, endpoint):
    """Starts a processor, and gives it with a subscriber that hears all its lines."""
    with Subscriber(f"{endpoint}-live") as subscriber:

        def start_both(*more, **how):
            processor = process(*more, "--publish", f"{endpoint}-live", **how)
            assert subscriber.wait_for_processor(PATIENCE_S)
            return processor, subscriber

        yield start_both


def test_live_first_gives_up_products_that_are_behind(listening, sender, cube, out):
    options = "--live-first", "--scene-lines", 20, "--max-lag", 1000, "--memory", 0
    processor, subscriber = listening(*options, fault="writing-waits", stdin=subprocess.PIPE)
    begin(sender, cube, lines=None)
    heard(sender, subscriber, [*cube] * 5)  # while not one product is written
    until(lambda: len(list(out.glob(".streamer-journal-*.lines"))) == MAX_UNFINISHED)
    processor.process.stdin.close()
    sender.end_scene()
    assert sender.wait_acknowledged(PATIENCE_S)
    kept = 20 * MAX_UNFINISHED
    assert len(list(out.glob("*/report.json"))) >= MAX_UNFINISHED
    counted = [row for x in losses(out) for row in range(x["first_row"], x["first_row"] + 20)]
    counted += [int(x.name[-9:]) + row for x in out.glob("field_*") for row in range(20)]
    assert sorted(counted) == list(range(200)) and losses(out)[0]["first_row"] == kept


def test_live_first_drops_the_lines_that_a_slow_disk_cannot_take(listening, sender, cube, out):
    wide = np.tile(cube, (2, 1, 1)).repeat(200, axis=1)  # 55 MB
    options = "--live-first", "--memory", 0, "--scenes", 1, "--max-lag", 1000
    processor, subscriber = listening(*options, fault="spilling-waits", stdin=subprocess.PIPE)
    begin(sender, wide)
    heard(sender, subscriber, wide)
    sender.end_scene()
    processor.process.stdin.close()
    assert processor.wait() == 3
    report = report_of(out / "field")
    lost = [row for first, last in report["lost_rows"] for row in range(first, last + 1)]
    assert lost and lost == blank_rows(out / "field") and len(lost) == report["lines"]["lost"]
    assert "live results came first" in report["explanation"]


@linux_only
def test_live_first_outlives_a_full_disk_and_then_counts_the_loss(listening, sender, cube, out):
    processor, subscriber = listening("--live-first", "--scene-lines", 40)
    limits = resource.prlimit(processor.process.pid, resource.RLIMIT_FSIZE)
    resource.prlimit(processor.process.pid, resource.RLIMIT_FSIZE, (10, limits[1]))
    begin(sender, cube, lines=None)
    heard(sender, subscriber, [*cube] * 2)
    processor.wait_for("counted as lost once there is room", 2)
    resource.prlimit(processor.process.pid, resource.RLIMIT_FSIZE, limits)
    heard(sender, subscriber, cube)
    until((out / "field_000000080/report.json").exists)
    assert [(x["first_row"], x["lines"]["lost"]) for x in losses(out)] == [(0, 80)]


def test_cuts_without_data_are_ordinary_and_each_cut_logs_one_line(listening, sender, cube, out):
    options = "--scene-lines", 40, "--scenes", 4, "--max-lag", 1000
    processor, subscriber = listening(*options)
    begin(sender, cube, lines=None)
    lines = heard(sender, subscriber, [*0 * cube, *cube] * 2)
    assert [np.isnan(line.rmse).all() for line in lines] == ([True] * 40 + [False] * 40) * 2
    # No cut begins anew: even the one without data has the model of the cut before.
    assert lines[80].model == 1 and lines[80].material_ids == lines[120].material_ids
    assert min(lines[80].material_ids) >= 0
    assert processor.wait() in (0, 3) and not losses(out) and not sender.failures
    assert "warning" not in processor.output and "error" not in processor.output
    first, full, empty, again = sorted(out.iterdir())
    for folder in first, empty:
        assert blank_rows(folder) == list(range(40)) and abundances_of(folder).shape[2] == 5
        assert report_of(folder)["lines"]["lost"] == 0 and (folder / "report.html").exists()
    np.testing.assert_allclose(abundances_of(again), abundances_of(full), atol=1e-4)
    said = processor.output.partition("scenes met their deadline")[0].splitlines()
    assert sum("field_000000080" in line and "/40: " not in line for line in said) == 1
    assert "latency, ms" not in processor.output


def test_times_and_positions_reach_the_product_the_recording_and_the_maps(
    start, sender, endpoint, out, tmp_path
):
    cube, raw = BELT.cube(), tmp_path / "raw"
    flags = [
        *write_belt_files(BELT, tmp_path),
        "--expect-dtype=uint16",
        "--objects",
        "--background=belt",
        "--record",
        raw,
    ]
    processor = start(
        "process", "--connect", endpoint, "-o", out, "--publish=off", "--scenes=1", *flags
    )
    begin(sender, cube, lines=None)
    for row, line in enumerate(cube):
        meta = (
            {"latitude": 48 + row / 1000, "longitude": 11.5} if row > 2 else {"note": "=1,no fix"}
        )
        sender.send_line(line, time=NOON + row / 4, meta=meta)
    sender.end_scene()
    assert processor.wait() in (0, 3)
    folder, times = out / "field", ("2026-05-01T12:00:00.000Z", "2026-05-01T12:00:29.750Z")
    assert (report_of(folder)["start_time"], report_of(folder)["end_time"]) == times
    assert " to ".join(times) in (folder / "report.html").read_text()
    for header in folder / "abundances.hdr", *raw.glob("*.hdr"):
        assert spectral.open_image(str(header)).metadata["acquisition time"] == times[0]
    (recorded,) = raw.glob("*.lines.csv")
    for table in folder / "lines.csv", recorded:
        rows = list(csv.DictReader(table.read_text().splitlines()))
        assert [float(row["time"]) - NOON for row in rows] == [row / 4 for row in range(120)]
        assert (rows[0]["note"], rows[0]["latitude"]) == ("'=1,no fix", "")
        assert (rows[100]["stream_row"], rows[100]["latitude"]) == ("100", "48.1")
    (track,) = json.loads((folder / "track.geojson").read_text())["features"]
    assert track["geometry"]["coordinates"] == [[11.5, 48 + row / 1000] for row in range(3, 120)]
    for place in out, folder:
        points = json.loads((place / "events.geojson").read_text())["features"]
        assert not mismatches(BELT.objects(), [point["properties"] for point in points])
        for point in points:
            middle = (point["properties"]["first_row"] + point["properties"]["last_row"]) // 2
            assert point["geometry"]["coordinates"] == [11.5, 48 + middle / 1000]
            assert point["properties"]["time"] == NOON + middle / 4
    if not shutil.which("ogrinfo"):
        pytest.skip("the rest needs GDAL's ogrinfo")
    for path, count in (folder / "track.geojson", 1), (out / "events.geojson", len(points)):
        told = subprocess.check_output(["ogrinfo", "-so", "-al", path], text=True)
        assert f"Feature Count: {count}\n" in told and "WGS 84" in told
