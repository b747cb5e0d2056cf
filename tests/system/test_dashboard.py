"""The dashboard in tmux and off a terminal, against real daemons."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import streamer
from streamer.dashboard.verdict import duration
from streamer.wire.keys import write_key_pair
from tests.system.processes import PATIENCE_S, report_of
from tests.system.processes import streamer as run_command
from tests.system.terminal import ENDED, Terminal

needs_tmux = pytest.mark.skipif(
    not (shutil.which("tmux") and shutil.which("ps")), reason="it needs tmux and ps"
)
NAME = "[red]a[on blue]"


def send(sender, cube, name="field"):
    lines, samples, bands = cube.shape
    shape = {"lines": lines, "samples": samples, "bands": bands}
    sender.start_scene(name, **shape, dtype=cube.dtype, line_period_s=10.0)
    for line in cube:
        sender.send_line(line)
    sender.end_scene()


def has_ended(pid):
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return True
    return False


def children_of(terminal):
    listing = subprocess.check_output(["ps", "-A", "-o", "ppid=", "-o", "pid="], text=True)
    pairs = [tuple(map(int, line.split())) for line in listing.splitlines()]
    return [pid for parent, pid in pairs if parent == terminal.pid]


@needs_tmux
def test_top_shows_the_figures_of_the_report(start, endpoint, cube, tmp_path):
    out = tmp_path / "\x1b[41m"  # the wire itself refuses such a name for a scene
    key, _ = write_key_pair(tmp_path / "shared")
    live = f"{endpoint}-live"
    attach = "top", "--connect", live, "--key", key
    with (
        Terminal(*attach, size=(160, 48)) as terminal,
        streamer.Sender(endpoint, keys=streamer.Keys.load(key)) as sender,
    ):
        terminal.wait_for("Waiting for a processor")
        options = "--connect", endpoint, "--publish", live, "--key", key, "--out", out.name
        processor = start("process", "-p", 5, *options, cwd=tmp_path)
        as_lines, as_json = start(*attach), start(*attach, "--json")
        terminal.wait_for("The sensor is connected.")
        send(sender, cube, NAME)
        terminal.wait_for("written to ")
        (folder,) = out.iterdir()
        report = report_of(folder)
        lines, latency = report["lines"], report["latency_ms"]
        figures = [
            rf"\x1b[41m/{folder.name}",
            f"{report['verdict']} {NAME}",
            f"{lines['received']} of {lines['expected']}, tail {report['tail_ms']:.0f} ms",
            f"busy {report['busy_ms']:.0f} of {report['budget_ms']:.0f} ms",
            " ".join(f"{name} {duration(latency[name])}" for name in ("p50", "p99", "max")),
            f"late {lines['late']} lost {lines['lost']}",
        ]
        for figure in figures:
            terminal.wait_for(figure)
        assert "\x1b[41m" not in terminal.screen("-e")
        terminal.press("Tab", "Tab", "Tab")  # only the page on timing has room for every part
        for name, ms in report["parts_ms"].items():
            terminal.wait_for(f"{name} {duration(ms)}")
        terminal.press("Tab")

        os.kill(terminal.pid, signal.SIGSTOP)
        send(sender, cube, "unseen")
        assert sender.wait_acknowledged(PATIENCE_S)
        os.kill(terminal.pid, signal.SIGCONT)
        terminal.resize(80, 24)
        terminal.wait_for("top 4 of 5")
        terminal.wait_for("unseen · cpu back end")
        terminal.press("q")
        terminal.wait_for(f"{ENDED} 0, terminal restored")
    assert processor.process.poll() is None

    refused = run_command("top", "--connect", live)
    assert refused.returncode == 2 and "asks for a key" in refused.stderr
    for top, last in (as_lines, "unseen: deadline"), (as_json, '/unseen", "verdict'):
        top.wait_for(last)
        top.process.terminate()
        assert top.wait() == 0 and "\x1b" not in top.output
    assert f"{NAME}: deadline {report['verdict'].upper()}" in as_lines.output
    entries = map(json.loads, as_json.output.splitlines())
    finished = next(entry for entry in entries if entry["event"] == "finished")
    assert finished["scene"] == NAME
    assert all(finished[name] == report[name] for name in ("lines", "busy_ms", "latency_ms"))


@needs_tmux
def test_after_run_the_report_stays_on_the_terminal(cube_file, out):
    run = "run", cube_file, cube_file, "-p", 5, "--line-rate", 100, "--publish=off", "--out", out
    with Terminal(*run) as terminal:
        screen = terminal.wait_for("terminal restored", "-S-")
        met = sum(report_of(folder)["verdict"] == "met" for folder in out.iterdir())
        assert f"{met} of 2 scenes met their deadline" in terminal.screen()
    report = report_of(out / "field")
    assert f"field: deadline {report['verdict'].upper()}" in screen
    assert re.search(rf"busy +{report['busy_ms']:.0f} ms", screen)
    assert f"{ENDED} {0 if met == 2 else 3}," in screen
    assert "Latency" not in screen and '"level"' not in screen


@needs_tmux
@pytest.mark.parametrize(("how", "code"), [("q", 130), ("C-c", 130), (signal.SIGTERM, 143)])
def test_stopping_run_leaves_no_child_and_restores_the_terminal(cube_file, out, how, code):
    run = "run", cube_file, "-p", 5, "--line-rate", 0.2, "--publish", "off", "--out", out
    with Terminal(*run, NO_COLOR=1) as terminal:
        terminal.wait_for("main material")
        terminal.wait_for("endmember ")
        assert not re.search(r"\x1b\[[0-9;]*[34]8;", terminal.screen("-e"))
        children = children_of(terminal)
        if isinstance(how, str):
            terminal.press(how)
        else:
            os.kill(terminal.pid, how)
        screen = terminal.wait_for(f"{ENDED} {code}, terminal restored", "-S-")
        modes = terminal.tmux("display-message", "-p", "#{alternate_on} #{cursor_flag}")
    assert modes.split() == ["0", "1"]
    assert len(children) == 2 and all(map(has_ended, children))
    assert (out / "field.incomplete").is_dir() and "field: deadline" in screen


@needs_tmux
def test_run_says_when_a_daemon_was_killed(cube_file, out):
    run = "run", cube_file, "-p", 5, "--line-rate", 0.2, "--publish", "off", "--out", out
    with Terminal(*run) as terminal:
        terminal.wait_for("Latency")
        os.kill(children_of(terminal)[0], signal.SIGKILL)
        assert "was ended by signal 9" in terminal.wait_for(f"{ENDED} 1, terminal restored")


def test_two_runs_at_once_print_json_and_feed_the_alarm(start, endpoint, cube, cube_file, tmp_path):
    library, live = tmp_path / "minerals.csv", f"{endpoint}-live"
    library.write_text("band,ore\n" + "".join(f"{n},{v}\n" for n, v in enumerate(cube[0, 0])))
    example = Path(__file__).parents[2] / "examples" / "alarm.py"
    alarm = start("ore", live, command=[sys.executable, example])
    run = "run", cube_file, "-p", 5, "--line-rate", 100, "--json"
    named = start(*run, "--loop", "--library", library, "--publish", live, "--out", tmp_path / "a")
    other = run_command(*run, "--publish", "off", "--out", tmp_path / "b")
    entries = [json.loads(line) for line in other.stdout.splitlines()]
    (finished,) = [entry for entry in entries if entry["event"] == "finished"]
    assert finished["lines"] == report_of(tmp_path / "b" / "field")["lines"]
    assert finished["lines"]["received"] == 40

    alarm.wait_for("ore at")
    alarm.wait_for("live index -> band")
    named.process.terminate()
    assert named.wait() == 143
    bands = json.loads(re.search(r"-> band: (.*)", alarm.output)[1])
    assert np.sort(bands).tolist() == list(range(5))
