"""Every block of the manual is run as a reader would, page by page."""

import json
import re
import shutil
import socket
import sys
from contextlib import ExitStack
from functools import cache

import click
import pytest

from sensor_sim.belt import BeltScene
from sensor_sim.flight import FlightScene
from tests.belt import mismatches
from tests.docs.commands import NOT_RUN, check, words_of
from tests.docs.pages import PAGES, blocks
from tests.flights import metres_from
from tests.system.processes import COMMAND, Daemon

WIRE, LIVE = "tcp://127.0.0.1:5577", "tcp://127.0.0.1:5578"
# Spelt out, so that they too move to free ports: the usual ones may be another program's.
DEFAULTS = {
    "run": {"--publish": LIVE},
    "simulate": {"--bind": WIRE},
    "process": {"--connect": WIRE, "--publish": LIVE},
    "top": {"--connect": LIVE},
    "events": {"--connect": LIVE},
}
PROGRAMS = {
    "streamer": COMMAND,
    "python": [sys.executable],
    "dask": [sys.executable, "-m", "dask"],
}
MAY_MISS = ("run", "process", "report")  # a deadline, on a loaded machine
WITH_EXAMPLES = [page for page in PAGES if any(kind != "text" for kind, _ in blocks(page))]


class Reader:
    """Types a page's examples in a folder."""

    def __init__(self, folder, cleanup):
        self._folder, self._cleanup = folder, cleanup
        self._port_for = cache(self._reserve_port)

    def sh(self, text):
        daemons = []
        for line in text.replace("\\\n", " ").splitlines():
            if not (words := words_of(line)):
                continue
            if line.startswith(tuple(NOT_RUN)):
                if words[0] != "eval":
                    check(line)
            elif words[-1] == "&":
                daemons.append((words, self._start(words[:-1])))
            else:
                self._finish(words, self._start(words))
        for words, daemon in reversed(daemons):
            if words[0] == "dask":
                assert daemon.process.poll() is None, daemon.output
                self._stop(daemon)
            else:
                self._finish(words, daemon)

    def python(self, text):
        assert not re.search(r"(Sender|Subscriber)\((?!\"tcp://127)", text), "name the endpoint"
        (self._folder / "example.py").write_text(self._moved(text), "utf-8")
        example = self._start(words := ["python", "example.py"])
        if "Subscriber(" in text:
            more = ["--objects", "--fixed-endmembers", "minerals.csv"] * ("events(" in text)
            processor = self._start(
                ["streamer", "run", "flight.hdr", "--endless", "-p", "4", *more]
            )
            self._finish(words, example)
            assert "flight" in example.output
            self._stop(processor)
        else:
            self._finish(words, example)

    def toml(self, text):
        (self._folder / "example.toml").write_text(text, "utf-8")
        self.sh("streamer unmix flight.hdr --config example.toml")

    def text(self, text):
        first_words = {line.split()[0] for line in text.splitlines() if line.strip()}
        assert not first_words & {*PROGRAMS, "make", "docker", "pip", "$"}, "this belongs in sh"

    def _start(self, words):
        program, *arguments = words
        assert program in PROGRAMS, f"{program} is neither run nor listed in NOT_RUN"
        if program == "streamer":
            for flag, endpoint in DEFAULTS.get(arguments[0], {}).items():
                arguments += [] if flag in arguments else [flag, endpoint]
        elif arguments[-1].endswith("_sender.py"):
            arguments.append(WIRE)
        elif program == "dask":
            pytest.importorskip("distributed")
            arguments += ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
            arguments += [] if "--host" in arguments else ["--host", "127.0.0.1"]
        arguments = self._moved("\0".join(arguments)).split("\0")
        daemon = Daemon(*arguments, command=PROGRAMS[program], cwd=self._folder)
        self._cleanup.callback(daemon.close)
        if program == "dask":  # a reader too waits for this before typing on
            daemon.wait_for("Scheduler at" if arguments[0] == "scheduler" else "Registered to")
        return daemon

    def _finish(self, words, daemon):
        allowed = (0, 3) if words[1] in MAY_MISS else (0,)
        assert daemon.wait() in allowed, f"{' '.join(words)}\n{daemon.output}"

    def _stop(self, daemon):
        daemon.process.terminate()
        daemon.process.wait()

    def _moved(self, text):
        assert not re.search(r"tcp://(?!127\.0\.0\.1:)", text), "examples stay on loopback"
        ports = r"(?:(?<=127\.0\.0\.1:)|(?<=--port\0))[1-9]\d*"
        return re.sub(ports, lambda found: self._port_for(found[0]), text)

    def _reserve_port(self, _):
        """Bound but not listening: a server may take it, and the system gives it to no other."""
        held = self._cleanup.enter_context(socket.socket())
        held.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        held.bind(("127.0.0.1", 0))
        return str(held.getsockname()[1])


def assert_the_belt_was_sorted(home):
    events = map(json.loads, (home / "sorter/events.jsonl").read_text().splitlines())
    assert not mismatches(BeltScene().objects(), [x for x in events if x["state"] == "ended"])


def assert_the_flight_was_mapped(home):
    things = FlightScene().objects
    for folder in "survey", "survey/flight-sim":
        points = json.loads((home / folder / "events.geojson").read_text())["features"]
        places = [point["geometry"]["coordinates"][::-1] for point in points]
        found = sum(min(metres_from(thing, *x) for x in places) < 0.5 for thing in things)
        assert found >= 0.7 * len(things)
    for name in "track.geojson", "report.html", "map/anomaly.tif":
        assert (home / "survey/flight-sim" / name).exists()


@pytest.mark.manual
@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.stem)
def test_the_examples_run(page, samples, tmp_path):
    with ExitStack() as cleanup:
        reader = Reader(shutil.copytree(samples, tmp_path / "home"), cleanup)
        for language, text in blocks(page):
            assert language in ("sh", "python", "toml", "text"), text
            getattr(reader, language)(text)
    if page.stem == "conveyor":
        assert_the_belt_was_sorted(tmp_path / "home")
    if page.stem == "flight":
        assert_the_flight_was_mapped(tmp_path / "home")


@pytest.mark.parametrize(
    ("language", "text"),
    [
        ("sh", "streamer info absent.hdr"),
        ("sh", "streamer bench --absent"),
        ("sh", "make absent"),
        ("sh", "rm flight.hdr"),
        ("python", "raise SystemExit(3)"),
        ("text", "streamer run"),
    ],
)
def test_a_wrong_example_is_noticed(language, text, tmp_path):
    with ExitStack() as cleanup, pytest.raises((AssertionError, click.UsageError)):
        getattr(Reader(tmp_path, cleanup), language)(text)
