"""One mishap of each kind, with its right outcome spelled out."""

import json
import socket
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from unittest.mock import Mock, patch

import numpy as np
import pytest

from gpu_stages import Output, Stage
from streamer.job.pipeline import Pipeline
from streamer.processor.archive import ledger
from streamer.processor.archive.retention import Retention
from streamer.processor.daemon import Processor
from streamer.processor.observer import Observers
from streamer.processor.options import Storage, Timing
from streamer.processor.watchdog import SystemdFeeder
from streamer.products.event_records import events_in
from streamer.products.geojson import EventMap
from streamer.telemetry.prometheus import Metrics
from streamer.wire import messages
from tests.streamer.processor.mishaps.world import SAMPLES, Story, World
from tests.streamer.processor.odd_senders import SORTER, Wire, scene

not_on_windows = pytest.mark.skipif(sys.platform == "win32", reason="needs flock and signals")


def belt(rows, **more):
    """An object of 6 lines x 5 samples begins at rows 2, 12, 22 and so on."""
    classes = np.zeros((rows, SAMPLES), int)
    classes[(np.arange(rows) - 2) % 10 < 6, 3:8] = 1
    return Story(classes, list(range(rows)), **more)


def logged(out, state, *keys):
    return [
        tuple(event[key] for key in keys) for event in events_in(out) if event["state"] == state
    ]


@pytest.mark.parametrize("delayed", [False, True])
@pytest.mark.parametrize("what", ["pause", "kill"])
def test_fresh_lines_go_before_a_backlog_of_which_nothing_is_lost(tmp_path, what, delayed):
    World(belt(400, mishaps={45: (what, 10.0)}, load=0.5, delayed=delayed), tmp_path).play()
    ended = logged(tmp_path, "ended", "first_row", "pixels", "truncated", "replayed")
    assert sorted(x[:3] for x in ended) == [(row, 30, False) for row in range(2, 400, 10)]
    rows = [row for row, *_ in ended]
    assert rows.index(252) < rows.index(102), "the backlog is of the rows from 45 to 245"
    assert {replayed for row, *_, replayed in ended if 50 < row < 230} == {True}
    assert {replayed for row, *_, replayed in ended if 260 < row < 390} == {False}
    assert not logged(tmp_path, "gap")


def test_a_lasting_overload_makes_gaps_on_which_all_accounts_agree(tmp_path):
    story = belt(400, load=2.0, room_lines=60)
    story.sent[30:33] = [None] * 3
    (life,) = World(story, tmp_path).play().lives
    (report,) = map(json.loads, (tmp_path / "reports.jsonl").read_text().splitlines())
    rows = {"lost": [], "skipped": []}
    for name, first, last in logged(tmp_path, "gap", "name", "first_row", "last_row"):
        rows[name] += range(first, last + 1)
    assert ledger.ranges_of(np.sort(rows["skipped"])) == report["stream"]["skipped_rows"] != []
    assert rows["lost"] == [30, 31, 32] and report["lost_rows"] == [[30, 32]]
    assert (report["verdict"], life.code) == ("missed", 3)
    metrics = Metrics()
    metrics.events([event for _, event in life.told])
    for cause in rows:
        counted = metrics.registry.get_sample_value("hsi_lines_unexamined_total", {"cause": cause})
        assert counted == len(rows[cause])
    assert len({frozenset(event) for event in events_in(tmp_path)}) == 1, "all have the same keys"


def test_the_metrics_count_the_lines_of_cuts_that_were_lost_whole(tmp_path):
    story = belt(200, mishaps={5: ("kill", 12.0)}, buffer_lines=40, storage={"scene_lines": 50})
    metrics = Metrics()
    for span, outcome in World(story, tmp_path).play().lives[-1].outcomes:
        metrics.finished(span, outcome)
    assert logged(tmp_path, "gap", "first_row", "last_row") == [(0, 159)]
    assert metrics.registry.get_sample_value("hsi_lines_lost_total") == 160
    (product,) = tmp_path.glob("belt_*")
    assert [x[0] for x in logged(product, "ended", "truncated")] == [False] * 4


@pytest.mark.parametrize("mishaps", [{}, {24: ("kill", 20.0)}], ids=["alone", "with the processor"])
def test_an_object_ends_when_the_sensor_dies(tmp_path, mishaps):
    story = belt(25, sensor_dies=8, mishaps=mishaps)
    World(story, tmp_path).play()
    assert logged(tmp_path, "ended", "first_row", "truncated") == [
        (2, False),
        (12, False),
        (22, True),
    ]


def test_a_processor_that_lost_its_sensor_while_it_stood_still_writes_nothing(tmp_path):
    class Ended(BaseException):
        pass

    class WithStandby(World):
        def befall(self, life):
            if self._due:
                self._due.clear()
                self.pass_time(6.0)  # its socket's queue fills with lines
                self.before = events_in(self.out)
            if hasattr(self, "before"):
                self.sensor.receive(b"standby", [messages.encode("hello", processor="standby")])
                if life.notices[-1][0] == "busy" and life.processor._stream is None:
                    raise Ended

        def _transmit(self, route, header, payload):
            return super()._transmit(route, header, payload) if route != b"standby" else None

    world = WithStandby(belt(300, mishaps={25: ("pause", 0)}, storage={}), tmp_path)
    with pytest.raises(Ended):
        world.play()
    assert events_in(tmp_path) == world.before != [] and not world.jobs


def test_a_replay_reads_only_the_stamps_of_its_own_rows(tmp_path):
    for row in range(0, 3000, 10):
        stamp = {"scene_id": "id", "first_row": row, "lines": 10, "complete": True, "lost_rows": []}
        (folder := tmp_path / f"belt 1_{row:09d}").mkdir()
        (folder / ".stamp.json").write_text(json.dumps(stamp))
    with patch.object(ledger, "parse", wraps=ledger.parse) as parse:
        written = ledger.Written.of(tmp_path, "id", "belt 1", 2980)
    assert [entry.stamp.first_row for entry in written.products] == [2980, 2990]
    assert parse.call_count == 2


@not_on_windows
def test_a_map_that_several_write_stays_whole(tmp_path):
    def write(number):
        events = EventMap(tmp_path / "events.geojson", rotate_bytes=50_000)
        for _ in range(200):
            events.append(
                [{"id": number, "state": "ended", "meta": {"latitude": 1, "longitude": 2}}]
            )

    with ThreadPoolExecutor(3) as threads:
        list(threads.map(write, range(3)))
    assert sum(len(json.loads(x.read_text())["features"]) for x in tmp_path.iterdir()) == 600


def test_keep_allows_for_pictures_that_come_late(tmp_path):
    retention, folders = Retention(tmp_path, 35_000), []
    for number in range(30):
        folders.append(folder := tmp_path / f"belt_{number:09d}")
        folder.mkdir()
        stamp = {"complete": True, "cut_from": "belt", "facts": {"scene": folder.name}}
        (folder / ".stamp.json").write_text(json.dumps(stamp))
        if number == 20:  # only now are the first eight drawn, and the queue has room again
            for drawn in folders[:8]:
                for name in "quicklook.png", "report.html":
                    (drawn / name).write_bytes(bytes(5000))
        retention.make_room("belt", folder, folders[:8] if number < 20 else folders[20:22])
    size = sum(path.stat().st_size for path in tmp_path.glob("*/*"))
    assert 10_000 < size <= 35_000 - 2 * 10_000


class Told(Wire):
    def notice(self, kind, text):
        self.errors += [text] * (kind in ("error", "columns"))


def serve(sent, out, observers=(), **options):
    wire = Told(sent)
    parts = Storage(out, 2**24), Timing(stage_timeout_s=0.5), Observers([wire, *observers])
    wire.processor = Processor(wire, Pipeline("cpu", **options), *parts)
    with patch("streamer.processor.archive.finisher.PictureProcess"), patch("os.fsync"):
        return wire.processor.run(), wire.errors


class Waits(Stage):
    def start(self, scene):
        return [Output("waited")]

    def apply(self, model, lines):
        while lines.first_row <= 5 < lines.first_row + len(lines.pixels):
            try:
                threading.Event().wait()
            except Exception:
                continue
        return {"waited": lines.pixels[..., 0]}


@not_on_windows
def test_a_stage_that_hangs_is_dropped_and_the_rest_goes_on(tmp_path):
    metrics = Metrics()
    code, errors = serve(scene("belt", range(20)), tmp_path, [metrics], stages=[Waits()], **SORTER)
    assert code == 1
    assert errors == ["The stage waits was dropped: it hung for longer than --stage-timeout."]
    assert metrics.registry.get_sample_value("hsi_stages_dropped_total") == 1
    assert logged(tmp_path, "ended", "pixels") == logged(tmp_path / "belt", "ended", "pixels")
    assert logged(tmp_path, "ended", "pixels") == [(18,), (18,)]


@pytest.mark.skipif(sys.platform != "linux", reason="systemd runs on Linux")
def test_systemd_hears_that_we_are_ready_and_then_once_a_second(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("NOTIFY_SOCKET", "notify")
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as systemd:
        systemd.bind("notify")
        systemd.setblocking(False)
        feeder = SystemdFeeder()
        for now in 5.0, 5.5, 6.1:
            with patch("time.monotonic", Mock(return_value=now)):
                feeder.tick()
        assert [systemd.recv(99) for _ in range(3)] == [b"READY=1", b"WATCHDOG=1", b"WATCHDOG=1"]
        with pytest.raises(BlockingIOError):
            systemd.recv(99)


class Sees(Stage):
    def __deepcopy__(self, _):
        return self

    def start(self, scene):
        self.seen = getattr(self, "seen", [])
        return []

    def apply(self, model, lines):
        self.seen += [lines.block.cleaning.columns.all()] * (len(lines.pixels) == 1)
        return {}


def test_a_column_that_seemed_dead_in_the_first_line_comes_back(tmp_path):
    lines = np.random.default_rng(0).uniform(0.1, 0.9, (60, 40, 16)).astype("<f4")
    lines[0, 7] = 1.0
    sent = scene("glint", range(60), samples=40, bands=16)
    sent[1:-1] = [
        (*message[:2], line.tobytes()) for message, line in zip(sent[1:-1], lines, strict=True)
    ]
    _, told = serve(sent, tmp_path, stages=[stage := Sees()], endmembers=3)
    assert not stage.seen[0] and stage.seen[59]
    assert [text.rpartition(" ")[2] for text in told] == ["7.", "again."]
