import copy
import csv
import io
import json
import subprocess
import sys

import pytest

from streamer.cli import main
from streamer.processor.archive.ledger import LossRecorder
from tests.deadlines.scenes import first_rows, timed_scene
from tests.streamer.reports.products import HOSTILE, SHOWN, hostile_product, overloaded, product
from tests.systems import needs_posix

STREAM = {
    "first_row": 2000,
    "ended": "the sensor fell silent",
    "skipped_rows": [[90, 99]],
    "also_in": ["field.incomplete"],
    "duplicates": 1,
    "malformed": 2,
    "stray": 0,
}


@pytest.fixture
def report(monkeypatch, capsys):
    """Runs `streamer report`, and gives its exit code, output and errors."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["streamer", "report", *map(str, arguments)])
        with pytest.raises(SystemExit) as ending:
            main()
        return ending.value.code, *capsys.readouterr()

    return run


def rows_of(text):
    return [" ".join(line.split()) for line in text.splitlines()]


def test_the_summary_names_matches_solvers_replays_and_the_window(report, tmp_path):
    folder = product(
        tmp_path,
        timer=timed_scene(delays=first_rows(4, replayed=True)),
        endmembers=[{}, {"line": None, "nearest": [{"name": "Alunite", "angle_deg": 3.14}]}],
        solvers={"final": "fcls", "live": "ucls"},
        window_delay_ms=16.6,
        left_out={"flagged_bands": [0, 1, 2, 7], "dead_columns": [5], "empty_pixels": 0},
        backend_reason="No CUDA device was found.",
        notes=["The byte order was guessed."],
    )
    code, text, _ = report(folder)
    assert code == 0
    assert {
        "endmember 2 Alunite (3.1 deg)",
        "abundances ucls live, fcls in the product",
        "replayed 4 lines, timed from acquisition",
        "working 0.70 ms on average, until its result",
        "window delay 16.6 ms, apart from latency",
        "left out flagged bands 0-2, 7",
        "left out dead column 5",
        "why cpu No CUDA device was found.",
        "note The byte order was guessed.",
    } <= set(rows_of(text))
    assert "empty" not in text


@needs_posix("control codes in a folder's name")
def test_no_control_code_reaches_the_terminal(report, tmp_path):
    paced = hostile_product(tmp_path / "a\x1b[31m")
    unpaced = product(tmp_path, HOSTILE)
    for arguments in [paced], [unpaced], [paced, "--compare", unpaced]:
        text = report(*arguments)[1]
        assert SHOWN in text
        assert all(line.isprintable() for line in text.split("\n"))


def test_two_scenes_side_by_side(report, tmp_path):
    quick = product(tmp_path, "a", timed_scene(), options={"pca": "exact", "spp": None})
    slow = timed_scene(delays=first_rows(100, unmix=0.0137))
    slow = product(tmp_path, "b", slow, options={"pca": "exact", "spp": 5})
    code, text, _ = report(quick, "--compare", slow)
    assert code == 3
    assert {"verdict MET MISSED", "busy, ms 70.00 1400.00 20.00", "--spp none 5"} <= set(
        rows_of(text)
    )
    assert "--pca" not in text and "B missed" in text


def test_the_gate_judges_medians_and_shows_their_spread(report, tmp_path):
    for run, delays_ms in {"a": [1, 1, 8], "b": [1.5, 1.5, 0.5]}.items():
        for ms in delays_ms:
            product(tmp_path / run, "x", timed_scene(delays=first_rows(100, unmix=ms / 1e3)))
    a, b = tmp_path / "a", tmp_path / "b"
    code, text, _ = report(a, "--compare", b, "--max-ratio", "1.3")
    assert code == 3 and "x: busy is 1.38 times A's, over 1.3." in text
    assert {"busy, ms 130.00 180.00 1.38", "least to most 130 to 830 80 to 180"} <= set(
        rows_of(text)
    )
    assert report(a, "--compare", b, "--max-ratio", "1.4")[0] == 0
    assert report(b, "--compare", a, "--max-ratio", "1")[0] == 0
    listed = json.loads(report(a, "--compare", b, "--json")[1])
    assert [x.get("ratios", {}).get("busy_ms") for x in listed] == [None] * 3 + [1.3846] * 3


def test_the_gate_never_passes_for_lack_of_times(report, tmp_path):
    for run, names in {"a": "xy", "b": "xz"}.items():
        for name in names:
            product(tmp_path / run, name, timed_scene())
    code, _, error = report(tmp_path / "a", "--compare", tmp_path / "b", "--max-ratio", "9")
    assert code == 2 and "cannot judge y" in error
    unpaced = product(tmp_path, "x")
    assert report(tmp_path / "a/x", "--compare", unpaced, "--max-ratio", "9")[0] == 2
    assert report(tmp_path / "a", "--max-ratio", "9")[0] == 2


def test_runs_are_compared_by_scene_name(report, tmp_path):
    for run, names in {"a": ["x", "y"], "b": ["z", "y"], "c": ["v", "w"]}.items():
        for name in names:
            product(tmp_path / run, name, timed_scene() if run == "a" else None)
    text = report(tmp_path / "a", "--compare", tmp_path / "b")[1]
    assert text.count("A: ") == 1 and "A: y" in text and "B: y" in text
    assert "verdict MET unpaced" in rows_of(text)
    assert text.count("not compared") == 2
    assert report(tmp_path / "a", "--compare", tmp_path / "c")[0] == 2


def test_the_csv_agrees_with_the_report(report, tmp_path):
    counts = json.loads((product(tmp_path, "slow", overloaded()) / "report.json").read_text())
    product(tmp_path, "good", timed_scene())
    product(tmp_path, "unpaced")
    records = list(csv.DictReader(io.StringIO(report(tmp_path, "--csv", "-")[1])))
    slow = [record for record in records if record["scene"] == "slow"]
    assert (len(records), len(slow)) == (197, 97)
    for flag in "late", "skipped", "replayed":
        assert sum(int(record[flag]) for record in slow) == counts["lines"][flag] > 0
    for record in records:
        if record["skipped"] == "0":
            latency, *parts = map(float, list(record.values())[6:])
            assert sum(parts) == pytest.approx(latency, abs=1e-3)


def test_the_trace_lays_each_line_out_in_time(report, tmp_path):
    timer = timed_scene(range(99), lambda row: {"link": 0.009 if row == 50 else 2e-4})
    timer.skipped(99, 0.8217, 0.822, 0.823)
    code, text, _ = report(product(tmp_path, timer=timer), "--trace", tmp_path / "t.json")
    assert (code, text.split("\n")[0]) == (0, "field: deadline MET")
    events = json.loads((tmp_path / "t.json").read_text())["traceEvents"]
    spans = {}
    for event in events:
        if event["ph"] in "be":
            spans.setdefault((int(event["id2"]["local"], 16), event["name"]), []).append(
                event["ts"]
            )
    assert {name: span for (row, name), span in spans.items() if row == 1} == {
        "line": [8300, 9300],
        "sensor lateness": [8300, 8400],
        "transport": [8400, 8600],
        "pca": [8600, 8900],
        "unmix": [8900, 9300],
    }
    assert [row for row, name in spans if name == "late line"] == [50]
    assert [event["args"] for event in events if event["name"] == "skipped"] == [{"row": 99}]


def test_an_export_that_cannot_be_made_is_refused_and_harms_nothing(report, tmp_path):
    paced, unpaced = product(tmp_path, timer=timed_scene()), product(tmp_path)
    before = (paced / "timings.csv").read_bytes()
    for arguments, cause in (
        ((unpaced, "--csv", tmp_path / "x"), "only a streamed scene"),
        ((paced, "--csv", paced / "timings.csv"), "part of a product"),
        ((paced, "--trace", paced / "abundances.img"), "part of a product"),
        ((paced, "--csv", tmp_path / "absent/x"), "Cannot write"),
        ((paced, "--csv", "-", "--trace", "-"), "a file each"),
    ):
        code, _, error = report(*arguments)
        assert code == 2 and cause in error
    assert (paced / "timings.csv").read_bytes() == before


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "not JSON"),
        (b'{"format_version": 1, "sce', "cut short"),
        (b"\x89PNG\xff", "not JSON"),
        (b"[" * 100_000, "not JSON"),
        (b"[1]", "not a report"),
        (b'{"tests": 3}', "not a report"),
        (b'{"format_version": 0}', "not a report"),
        (b'{"format_version": 2}', "version 2, and this hsi-streamer reads up to 1; upgrade"),
        (b'{"format_version": 1}', "'scene' is missing"),
    ],
    ids=range(9),
)
def test_a_damaged_or_foreign_report_gets_one_sentence(report, tmp_path, content, cause):
    (tmp_path / "report.json").write_bytes(content)
    for flags in [], ["--json"]:
        code, text, error = report(tmp_path, *flags)
        assert (code, text, error.count("\n")) == (2, "", 1)
        assert cause in error


@pytest.mark.parametrize("name", ["purity.img", "ndvi.hdr", "lines.csv", "live/anomaly.img"])
@needs_posix("links without privileges")
def test_no_export_overwrites_any_file_of_a_product(report, tmp_path, name):
    folder = product(tmp_path / "out", timer=timed_scene())
    (folder / name).parent.mkdir(exist_ok=True)
    (folder / name).write_bytes(b"kept")
    (tmp_path / "link").symlink_to(folder / name)
    for target in folder / name, tmp_path / "link":
        code, _, error = report(folder, "--csv", tmp_path / "first.csv", "--trace", target)
        assert code == 2 and "part of a product" in error
    assert (folder / name).read_bytes() == b"kept" and not (tmp_path / "first.csv").exists()


def test_an_earlier_export_may_be_replaced_beside_some_other_report(report, tmp_path):
    folder = product(tmp_path / "out", timer=timed_scene())
    for name in "report.json", "export.csv":
        (tmp_path / name).write_text("mine")
    assert report(folder, "--csv", tmp_path / "export.csv")[0] == 0
    assert "latency_ms" in (tmp_path / "export.csv").read_text()


def places(value, path=()):
    keys = value if isinstance(value, dict) else range(len(value)) if type(value) is list else ()
    for key in keys:
        yield (*path, key)
        yield from places(value[key], (*path, key))


def test_no_wrong_value_anywhere_in_a_report_gives_a_traceback(report, tmp_path):
    more = {"left_out": {"bands": [1]}, "stream": STREAM, "solvers": {"live": "a", "final": "b"}}
    path = product(tmp_path, timer=overloaded(), **more) / "report.json"
    good, codes = json.loads(path.read_text()), set()
    for *parents, key in places(good):
        for wrong in None, "x", -1, 0, 10**400, [], {}:
            holder = damaged = copy.deepcopy(good)
            for parent in parents:
                holder = holder[parent]
            holder[key] = wrong
            path.write_text(json.dumps(damaged))
            codes.add(report(path)[0])
    assert codes == {2, 3}


def test_printing_a_report_imports_nothing_heavy(tmp_path):
    folder = product(tmp_path, timer=timed_scene())
    for name in "quicklook.png", "report.html":  # or it would draw them
        (folder / name).touch()
    command = [sys.executable, "-X", "importtime", "-m", "streamer", "report", folder]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "click" in imported
    assert not imported & {"numpy", "numba", "PIL", "zmq"}


def test_a_run_ends_with_a_table_of_its_streamed_scenes(report, tmp_path):
    product(tmp_path, "long" * 20 + "-2", timed_scene())
    product(tmp_path, "slow", overloaded())
    product(tmp_path, "unpaced")
    code, text, _ = report(tmp_path)
    table = text.split("\n\n")[-1]
    title, _, *rows = rows_of(table)
    assert (code, title) == (3, "1 of 2 scenes met their deadline")
    assert sorted(rows)[0] == "longlong...onglonglong-2 MET 8% 12% 1.00 0 0"
    assert sorted(rows)[1].startswith("slow MISSED 129% ") and sorted(rows)[1].endswith(" 97 3")
    assert all(len(line) < 80 for line in table.splitlines())


def test_a_bad_or_missing_report_is_named_and_hides_no_other_scene(report, tmp_path):
    product(tmp_path, "good", timed_scene())
    (product(tmp_path, "cut") / "report.json").write_text("{")
    (product(tmp_path, "bare") / "report.json").unlink()
    (tmp_path / "holiday pictures").mkdir()
    missing = f"error: The product {tmp_path / 'bare'} has no report.json.\n"
    code, text, error = report(tmp_path)
    assert (code, error.count("\n")) == (2, 2)
    assert "good: deadline MET" in text and "cut short" in error and missing in error
    assert [each["scene"] for each in json.loads(report(tmp_path, "--json")[1])] == ["good"]
    assert report(tmp_path / "bare") == (2, "", missing)
    assert report(tmp_path / "good", "--compare", tmp_path / "bare") == (2, "", missing)


@pytest.mark.parametrize(
    ("delays", "advice"),
    [
        (first_rows(100, unmix=0.02), "--live-abundances ucls, --abundances ucls, no --spp."),
        (first_rows(9, unmix=0.009), "--live-abundances ucls, no --spp."),
        (first_rows(9, sensor=0.009), ""),
    ],
    ids=("busy", "late", "the sensor's fault"),
)
def test_a_miss_names_the_costly_options_that_bear_on_it(report, tmp_path, delays, advice):
    used = {
        "options": {"spp": 5, "extract": "nfindr"},
        "solvers": {"live": "fcls", "final": "fcls"},
    }
    code, text, _ = report(product(tmp_path, timer=timed_scene(delays=delays), **used))
    verdict = " ".join(text.split("\n\n")[0].split())
    assert (code, verdict.partition("Cheaper than this run: ")[2]) == (3, advice)


def test_what_happened_to_the_stream_is_told(report, tmp_path):
    text = report(product(tmp_path, timer=overloaded(), complete=False, stream=STREAM))[1]
    assert {
        "lost rows 0-2",
        "no live result rows 90-99",
        "cut row 0 here is row 2000 of the sensor's scene",
        "further rows in field.incomplete",
        "duplicates 1 line came again, counted once",
        "malformed 2 messages refused",
    } <= set(rows_of(text))
    assert "cut short (the sensor fell silent)" in text and "stray" not in text


def test_lines_that_are_in_no_product_are_named_and_fail_the_run(report, tmp_path):
    path = LossRecorder(tmp_path).record(
        "id", 40, scene=HOSTILE, error="all fill", lines={"lost": 10}
    )
    told = {f"{SHOWN}: 10 lines LOST, in no product", "lost rows 40-49", "cause all fill"}
    code, text, _ = report(tmp_path)
    assert code == 3 and told <= set(rows_of(text))
    product(tmp_path, timer=timed_scene())
    code, text, _ = report(tmp_path)
    assert code == 3 and told | {"field: deadline MET"} <= set(rows_of(text))
    code, text, error = report(tmp_path, "--json")
    assert (code, len(json.loads(text))) == (3, 1) and told <= set(rows_of(error))
    path.write_text("{}")
    code, _, error = report(tmp_path)
    assert code == 2 and "lost.json is damaged" in error


def test_the_same_place_in_another_file_is_another_pixel(report, tmp_path):
    def of(*files):
        return [{"name": "soil", "line": 1, "sample": n, "file": f} for n, f in enumerate(files)]

    one = product(tmp_path, "a", endmembers=of("north.hdr", "north.hdr"))
    other = product(tmp_path, "b", endmembers=of("north.hdr", "south.hdr"))
    assert "in common 1 endmember pixel" in rows_of(report(one, "--compare", other)[1])
