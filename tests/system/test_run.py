import json
import signal
import socket
import sys
from pathlib import Path

import numpy as np
import pytest
import spectral
import zmq

from streamer import Sender, unmix
from streamer.bench.paced import render
from streamer.bench.workload import Workload, made_up_belt
from streamer.job.sources import open_source
from tests import real_data, reference
from tests.system.processes import assert_product_is, report_of, streamer
from tests.systems import needs_posix

EXIT_CODES = {"met": 0, "missed": 3}


def test_the_presets_run_to_the_products_that_unmix_gives(tmp_path):
    done = streamer("run", cwd=tmp_path)
    codes = []
    for name, lines, budget_ms in ("wtc-sim", 614, 5090), ("cuprite-sim", 350, 1985):
        folder, source = tmp_path / "out" / name, open_source(name).cube
        report = report_of(folder)
        assert (report["lines"]["received"], report["lines"]["lost"]) == (lines, 0)
        assert report["budget_ms"] == budget_ms
        assert f"{name}: deadline {report['verdict'].upper()}" in done.stdout
        assert_product_is(folder, unmix(source.read(0, lines), source.info.endmembers))
        assert (folder / "quicklook.png").read_bytes().startswith(b"\x89PNG")
        assert spectral.open_image(str(folder / "rmse.hdr")).shape[0] == lines
        library = spectral.envi.open(folder / "endmembers.hdr", folder / "endmembers.sli")
        assert library.spectra.shape == (source.info.endmembers, source.info.bands)
        codes.append(EXIT_CODES[report["verdict"]])
    again = streamer("report", tmp_path / "out")
    assert done.returncode == again.returncode == max(codes)
    # For several scenes, a table of them all follows.
    printed = done.stdout.split()
    assert again.stdout.replace(f"{tmp_path}/", "").split()[: len(printed)] == printed
    one = streamer("report", tmp_path / "out/wtc-sim", "--json")
    assert json.loads(one.stdout) == report_of(tmp_path / "out/wtc-sim")


def test_real_scenes_run_the_same_way(data_dir, tmp_path, out):
    jasper, samson = real_data.jasper(data_dir), real_data.samson(data_dir)
    np.save(tmp_path / "jasper.npy", jasper.cube)
    for path, real, degrees in (
        (data_dir / "samson/samson_1.img", samson, 4.1),
        (tmp_path / "jasper.npy", jasper, 9.2),
    ):
        streamer("run", path, "-p", len(real.endmembers), "--out", out)
        found = np.array(
            [real.cube[e["line"], e["sample"]] for e in report_of(out / path.stem)["endmembers"]]
        )
        assert reference.matched_angles(found.astype(float), real.endmembers)[0].mean() <= degrees


@pytest.mark.parametrize("first", ["simulate", "process"])
def test_the_daemons_start_in_either_order(start, endpoint, cube, cube_file, out, first):
    commands = {
        "simulate": ("simulate", cube_file, "--bind", endpoint),
        "process": ("process", "--connect", endpoint, "--scenes", 1, "-p", 5, "--out", out),
    }
    daemons = {first: start(*commands.pop(first))}
    daemons[first].wait_for("all sent" if first == "simulate" else "ready for the sensor")
    ((second, arguments),) = commands.items()
    daemons[second] = start(*arguments)
    assert daemons["simulate"].wait() == 0
    assert daemons["process"].wait() == EXIT_CODES[report_of(out / "field")["verdict"]]
    assert_product_is(out / "field", unmix(cube, 5))


def test_a_generous_budget_is_met(start, endpoint, cube, out):
    processor = start("process", "--connect", endpoint, "--scenes", 1, "--out", out)
    with Sender(endpoint) as sender:
        assert sender.wait_for_processor(240)
        sender.start_scene("slow", samples=48, bands=36, dtype="int16", lines=40, line_period_s=60)
        for line in cube:
            sender.send_line(line)
        sender.end_scene()
        assert processor.wait() == 0
    assert report_of(out / "slow")["verdict"] == "met"


def test_a_slow_processor_misses(start, endpoint, cube, cube_file, out):
    slow = [sys.executable, Path(__file__).with_name("slow_processor.py")]
    processor = start(
        "process", "--connect", endpoint, "--scenes", 1, "-p", 5, "--out", out, command=slow
    )
    start("simulate", cube_file, "--bind", endpoint, "--wait", "--line-rate", 100)
    assert processor.wait() == 3
    report = report_of(out / "field")
    assert (report["verdict"], report["lines"]["late"]) == ("missed", 40)
    assert_product_is(out / "field", unmix(cube, 5))


def test_a_malformed_message_is_skipped(start, endpoint, cube, cube_file, out):
    processor = start("process", "--connect", endpoint, "--scenes", 1, "-p", 5, "--out", out)
    with zmq.Context() as context, context.socket(zmq.DEALER) as impostor:
        impostor.bind(endpoint)
        impostor.recv()
        impostor.send_multipart([b"\xc1 not msgpack", b"pixels"])
        processor.wait_for("warning:")
    start("simulate", cube_file, "--bind", endpoint)
    processor.wait()
    assert_product_is(out / "field", unmix(cube, 5))


SIGKILL = 9


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, SIGKILL])
@needs_posix("signals between processes")
def test_a_signal_to_run_ends_both_daemons(start, cube_file, out, number):
    run = start("run", cube_file, "-p", 5, "--line-rate", 2, "--out", out)
    run.wait_for("/40: p50")
    run.process.send_signal(number)
    assert run.wait() == (-number if number == SIGKILL else 128 + number)
    assert [path.name for path in out.iterdir()] == ["field.incomplete"]


def assert_refused(done, cause, out):
    errors = [line for line in done.stderr.splitlines() if line.startswith("error:")]
    assert done.returncode == 2 and len(errors) == 1 and cause in errors[0], done.stderr
    assert all(path.name.endswith(".lost.json") for path in out.glob("*"))


@pytest.mark.parametrize("command", ["run", "unmix"])
@pytest.mark.parametrize(
    ("name", "count", "cause"),
    [
        ("missing.npy", 3, "missing.npy"),
        ("short.npy", 3, "bytes"),
        ("field.npy", 1, "from 2 to"),
        ("field.npy", "many", "neither a whole number nor auto"),
        ("field.npy", 37, "37 usable bands"),
        ("tiny.npy", 5, "5 usable pixels"),
        ("flat.npy", 5, "rank is too low"),
    ],
)
def test_bad_input_gets_one_sentence(cube, cube_file, tmp_path, out, command, name, count, cause):
    (tmp_path / "short.npy").write_bytes(cube_file.read_bytes()[:-100])
    np.save(tmp_path / "tiny.npy", cube[:2, :2])
    np.save(tmp_path / "flat.npy", np.tile(cube[:1, :3], (20, 10, 1)))
    assert_refused(streamer(command, tmp_path / name, "-p", count, "--out", out), cause, out)


@pytest.mark.parametrize("command", ["run", "simulate"])
def test_a_port_in_use_is_named(cube_file, tmp_path, out, command):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        bind = f"tcp://127.0.0.1:{taken.getsockname()[1]}"
        assert_refused(streamer(command, cube_file, "--bind", bind, cwd=tmp_path), "in use", out)


@pytest.mark.parametrize("command", ["run", "process", "unmix"])
def test_an_output_folder_that_cannot_be_written_is_named(cube_file, endpoint, out, command):
    arguments = ["--connect", endpoint] if command == "process" else [cube_file]
    assert_refused(streamer(command, *arguments, "--out", cube_file / "out"), str(cube_file), out)


def test_bench_streams_a_belt_in_blocks_without_products(tmp_path):
    scene, known = made_up_belt(tmp_path, 16, 8)
    workload = Workload(scene, ["--block=7"], [*known, "--objects", "--products=off"])
    reports = workload.stream(3, line_rate=1000, cut_lines=50)
    assert [(x["lines"]["received"], x["options"]["endmembers"]) for x in reports] == [(50, 6)] * 3


def test_bench_reports_ratios(cube_file):
    done = streamer("bench", cube_file, "--repeat", 1, "--no-search", "--json", "--keep=1GB")
    (figures,) = json.loads(done.stdout)
    assert "round 1 of 1" in done.stderr
    assert f"{figures['busy_over_floor']:.2f} F" in render([figures])
    assert figures["busy_over_floor"] == pytest.approx(figures["busy_ms"] / figures["floor_ms"])
    assert figures["idle_latency_ms"]["p50"] > 0 and len(figures["peak_memory_mb"]) == 4
