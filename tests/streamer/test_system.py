"""What differs by operating system. Linux tries the others' branches with its own calls hidden."""

import _thread
import os
import select
import signal
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from streamer import InputError, Sender
from streamer.formats import folders
from streamer.runtime import system
from streamer.runtime.rotating_log import RotatingLog
from streamer.wire import sockets
from tests.system.processes import abundances_of, report_of, streamer

# Run at the start of each Python: this leaves what macOS has, and `streamer` is told that it is.
AS_ON_MACOS = """
import os, pathlib, select, sys, types
for name in [*dir(os)]:
    if name.lower().startswith("sched_") or name in ("preadv", "pwritev", "posix_fadvise"):
        delattr(os, name)
del select.poll, select.epoll
opened = pathlib.Path.open
def without_proc(path, *arguments, **how):
    if path.parts[:2] == ("/", "proc"):
        raise FileNotFoundError(path)
    return opened(path, *arguments, **how)
pathlib.Path.open = without_proc
from streamer.runtime import system
system.sys = types.SimpleNamespace(platform="darwin", executable=sys.executable)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="hides Linux's calls")
def test_run_needs_no_call_that_macos_lacks(tmp_path):
    from streamer import unmix
    from tests.reference import small_scene

    cube = small_scene().cube()
    np.save(tmp_path / "field.npy", cube)
    (tmp_path / "sitecustomize.py").write_text(AS_ON_MACOS)
    paths = os.pathsep.join([str(tmp_path), str(Path(__file__).parents[2])])
    arguments = tmp_path / "field.npy", "-p", 5, "--publish", "off", "--out", tmp_path / "out"
    done = streamer("run", *arguments, env={**os.environ, "PYTHONPATH": paths})
    assert done.returncode in (0, 3), done.stderr
    assert "sitecustomize" not in done.stderr
    product = tmp_path / "out" / "field"
    np.testing.assert_allclose(abundances_of(product), unmix(cube, 5).abundances, atol=1e-4)
    assert "resident" not in report_of(product)["memory_mb"]  # which only /proc tells


def test_threads_share_a_descriptor_without_positioned_calls(tmp_path, monkeypatch):
    monkeypatch.delattr(os, "pwrite", raising=False)
    monkeypatch.delattr(os, "preadv", raising=False)
    rows = np.arange(200 * 256).astype("uint8").reshape(200, 256)  # with line ends and Ctrl-Z
    rows[:, 0] = range(200)
    descriptor = os.open(tmp_path / "rows", os.O_RDWR | os.O_CREAT)

    def write_and_read(row):
        system.write_at(descriptor, rows[row], row * 256)
        found = np.zeros(256, "uint8")
        assert system.read_at(descriptor, [found[:100], found[100:]], row * 256) == 256
        return found

    with ThreadPoolExecutor(4) as threads:
        np.testing.assert_array_equal(list(threads.map(write_and_read, range(200))), rows)
    assert system.read_at(descriptor, [bytearray(9), bytearray(9)], rows.nbytes - 5) == 5
    assert os.lseek(descriptor, 0, os.SEEK_CUR) == 0
    os.close(descriptor)
    assert (tmp_path / "rows").read_bytes() == rows.tobytes()


def test_sockets_are_waited_for_without_poll(monkeypatch):
    monkeypatch.delattr(select, "poll", raising=False)
    reader, writer = socket.socketpair()
    with reader, writer:
        both = [reader.fileno(), writer.fileno()]
        assert system.poller(both).poll(1) == []
        assert dict(system.poller(both, both[1:]).poll(1000)).keys() == {writer.fileno()}
        writer.send(b".")
        assert dict(system.poller(both).poll(1000)).keys() == {reader.fileno()}


def test_a_locked_file_can_be_read_and_removed_but_not_locked_again(tmp_path):
    path = tmp_path / "été 場"
    with open(path, "xb", buffering=0, opener=system.open_removable) as owner:
        system.lock(owner.fileno())
        owner.write(b"a\nb")
        with open(path, "rb", opener=system.open_removable) as rival:
            with pytest.raises(OSError):
                system.lock(rival.fileno(), wait=False)
            assert rival.read() == b"a\nb"
        path.unlink()
    assert not path.exists()


@pytest.mark.parametrize(
    ("text", "name"),
    [("AUX", "AUX_"), ("con.2", "con_.2"), ("com1 .x", "com1_ .x"), ("nul.", "nul_")]
    + [(usual, usual) for usual in ("conveyor", "com10", "aux 2")],
)
def test_a_scene_is_not_named_after_a_device_on_windows(monkeypatch, text, name):
    monkeypatch.setattr(folders, "WINDOWS", True)
    assert folders.safe_name(text) == name == folders.safe_name(name)
    monkeypatch.setattr(folders, "WINDOWS", False)
    assert folders.safe_name(text) == text.rstrip(".")


def test_a_rename_on_windows_waits_for_a_reader_but_not_for_ever(tmp_path, monkeypatch):
    refusals = 3
    replace = Path.replace

    def refuse(source, target):
        nonlocal refusals
        refusals -= 1
        if refusals >= 0:
            raise PermissionError(13, "Access is denied")
        return replace(source, target)

    monkeypatch.setattr(system, "WINDOWS", True)
    monkeypatch.setattr(system, "_RENAME_PAUSE_S", 0)
    monkeypatch.setattr(Path, "replace", refuse)
    (tmp_path / "a").write_text("new")
    system.rename(tmp_path / "a", tmp_path / "b", replace=True)
    assert (tmp_path / "b").read_text() == "new"
    refusals = 1000
    with pytest.raises(PermissionError):
        system.rename(tmp_path / "b", tmp_path / "a", replace=True)


def test_a_log_loses_nothing_while_it_is_being_read(tmp_path):
    log = RotatingLog(tmp_path / "events.jsonl", rotate_bytes=1)
    log.append([{"row": 0}])
    with log.path.open("rb"):
        log.append([{"row": 1}])
        log.append([{"row": 2}])
    log.append([{"row": 3}])
    assert [record["row"] for record in log.lines_with("row")] == [0, 1, 2, 3]
    assert log.path.read_bytes() == b'{"row": 3}\n'


def test_an_ipc_endpoint_is_refused_on_windows(monkeypatch):
    monkeypatch.setattr(sockets, "WINDOWS", True)
    with pytest.raises(InputError, match=r"Windows has no ipc.*tcp://"):
        Sender("ipc://lines")


def test_ctrl_c_ends_a_senders_wait(monkeypatch, request):
    # A shell's background job starts with SIGINT ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    monkeypatch.setattr(system, "WINDOWS", True)
    monkeypatch.setattr(system, "_TURN_S", 0.01)
    with Sender("tcp://127.0.0.1:*") as sender:
        assert not sender.wait_for_processor(0.025)
        with pytest.raises(KeyboardInterrupt):
            threading.Timer(0.05, _thread.interrupt_main).start()  # wakes no wait, as on Windows
            sender.wait_for_processor(30)


def test_the_commands_clock_tells_lines_apart():
    script = (
        "import sys, time; from streamer.cli import main; sys.argv[1:] = ['--version']\n"
        "try: main()\n"
        "except SystemExit: from streamer.processor.live import monotonic\n"
        "steps = set()\n"
        "while len(steps) < 20: steps.add(monotonic())\n"
        "steps = sorted(steps); assert min(b - a for a, b in zip(steps, steps[1:])) < 1e-4"
    )
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)
