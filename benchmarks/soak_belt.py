"""The soak of a sorter: an endless belt, whose events are compared with its true objects."""

import json
import os
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path

from benchmarks.growth import print_growth, usage
from sensor_sim.belt import BELT, BeltScene
from streamer import Subscriber
from streamer.processor.archive.policy import MAX_UNFINISHED
from streamer.runtime.rotating_log import OLDER_FILES, ROTATE_BYTES
from streamer.wire.sender import usable_endpoint
from tests.belt import mismatches, write_belt_files

MODES = "belt-live", "belt-keep", "belt-kills"
LINE_RATE = 500
CUT_LINES = 500
KEEP_BYTES = 100_000_000
BUFFER_MB = 2048  # 15 s of lines, for a restart on a loaded host
MAX_LAG_S = 10  # an older line's events would be marked as replayed
CATCH_UP_S = 15  # after the run, as after a late kill
PATIENCE_S = 240
_LOGS = "events.jsonl", "reports.jsonl"


class Follower:
    """Reads a log as it grows, over its rotations."""

    def __init__(self, path: Path) -> None:
        self.records: list[dict] = []
        self.rotations = 0
        self._path, self._file, self._rest = path, None, b""

    def read(self) -> None:
        with suppress(FileNotFoundError):
            self._file = self._file or self._path.open("rb")
            rotated = self._path.stat().st_ino != os.fstat(self._file.fileno()).st_ino
            *lines, self._rest = (self._rest + self._file.read()).split(b"\n")
            self.records += map(json.loads, lines)
            if rotated:
                self.close()
                self.rotations += 1
                self.read()

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
            self._file = None


@dataclass
class Seen:
    """What a run showed."""

    log: Follower
    live: Counter = field(default_factory=Counter)  # by place and state, not marked as replayed
    reports: dict[int, dict] = field(default_factory=dict)  # by first row
    errors: list[str] = field(default_factory=list)
    usages: list = field(default_factory=list)
    disk: list[tuple[int, int, int]] = field(default_factory=list)
    kills: int = 0

    @property
    def last_row(self) -> int:
        return self.log.records[-1]["last_row"] if self.log.records else 0

    def hear(self, event: dict) -> None:
        if not event["replayed"]:
            # Not by id, which would let a replay's event pass under a new one.
            place = (event[key] for key in ("first_row", "first_sample", "last_row", "last_sample"))
            self.live[event["state"], event["name"], *place] += 1


def disk_use(out: Path) -> tuple[int, int, int]:
    """Bytes of logs, of lines that await their product, and of all else."""
    logs = waiting = others = 0
    for folder, _, names in os.walk(out):
        for name in names:
            with suppress(FileNotFoundError):
                size = Path(folder, name).stat().st_size
                if folder == str(out) and name.startswith(_LOGS):
                    logs += size
                elif name.startswith(".streamer-journal-"):
                    waiting += size
                else:
                    others += size
    return logs, waiting, others


def stream(folder: Path, mode: str, seconds: float, kills: int, pace: float, seed: int) -> Seen:
    out, wire, live = folder / "out", *(usable_endpoint("tcp://127.0.0.1:*") for _ in "12")
    seen, told = Seen(Follower(out / "events.jsonl")), Follower(folder / "told")
    process = ["process", "--connect", wire, "--out", out, "--publish", live, "--json"]
    process += [*write_belt_files(BeltScene(), folder), "--objects", "--background", "belt"]
    process += ["--expect-dtype", "uint16", "--max-lag", MAX_LAG_S]
    keeping = ["--keep", KEEP_BYTES, "--scene-lines", CUT_LINES]
    process += keeping if mode == "belt-keep" else ["--products", "off"]
    with ExitStack() as stack:
        output, log = (stack.enter_context((folder / x).open("ab")) for x in ("told", "log"))
        subscriber = stack.enter_context(Subscriber(live, lines=False))
        stack.callback(seen.log.close)
        stack.callback(told.close)

        def start(*arguments: object, stdout: object = output) -> subprocess.Popen:
            command = [sys.executable, "-m", "streamer", *map(str, arguments)]
            daemon = subprocess.Popen(command, stdout=stdout, stderr=log)
            stack.callback(daemon.wait)
            stack.callback(daemon.kill)
            return daemon

        def listen(for_s: float) -> None:
            for event in subscriber.events(for_s):
                seen.hear(event)
            seen.log.read()
            told.read()

        processor = start(*process)
        while processor.poll() is None and not subscriber.wait_for_processor(1):
            pass
        pacing = ["--endless", "--wait", "--line-rate", pace * LINE_RATE, "--buffer", BUFFER_MB]
        pacing.append("--preload")  # generating new lines would cost more than sorting them
        sensor = start("simulate", BELT.name, "--bind", wire, *pacing, stdout=log)
        give_up = time.monotonic() + PATIENCE_S
        while not seen.log.records and processor.poll() is None and time.monotonic() < give_up:
            listen(0.1)
        began, chance = time.monotonic(), random.Random(seed)
        # One kill in the first half of each equal span, which leaves time to catch up.
        due = [began + (index + chance.random() / 2) * seconds / kills for index in range(kills)]
        while (now := time.monotonic()) < began + seconds:
            if processor.poll() is not None or sensor.poll() is not None:
                seen.errors.append("A daemon ended by itself.")
                break
            if due and now >= due[0]:
                due.pop(0)
                processor.kill()
                processor.wait()
                processor, seen.kills = start(*process), seen.kills + 1
            elif not kills:
                seen.usages.append((usage(processor.pid), usage(sensor.pid)))
            seen.disk.append(disk_use(out))
            listen(max(0.0, min([now + 1, *due[:1]]) - time.monotonic()))
        give_up = time.monotonic() + CATCH_UP_S
        while seen.last_row < seconds * pace * LINE_RATE and time.monotonic() < give_up:
            listen(0.1)
        for daemon in sensor, processor:
            daemon.terminate()
            give_up = time.monotonic() + PATIENCE_S
            while daemon.poll() is None and time.monotonic() < give_up:
                listen(0.1)
        listen(0.1)
    for record in told.records:
        if record["event"] == "finished":
            seen.reports[record["stream"]["first_row"]] = record
        elif record["event"] == "failed" or record.get("kind") in ("error", "gap"):
            seen.errors.append(record.get("error") or record["text"])
    return seen


def run(mode: str, seconds: float, kills: int, pace: float, seed: int) -> str | None:
    """Print the figures, and give what failed, if anything."""
    with tempfile.TemporaryDirectory(prefix="hsi-soak-") as name:
        seen = stream(Path(name), mode, seconds, kills, pace, seed)
        said = [x for x in Path(name, "log").read_text().splitlines() if " p50 " not in x]
    events, reports = seen.log.records, seen.reports.values()
    # The last objects may have been cut off by the end of the run.
    rows = seen.last_row - seen.last_row % BELT.stretch_lines
    once = BeltScene().objects()
    objects = [
        x._replace(first_row=x.first_row + start, last_row=x.last_row + start)
        for start in range(0, rows, BELT.lines)
        for x in once
        if x.first_row + start < rows
    ]
    ended = [x for x in events if x["state"] == "ended" and x["first_row"] < rows]
    wrong = mismatches(objects, ended)
    lines = {key: sum(x["lines"][key] for x in reports) for key in ("lost", "skipped", "late")}
    logs, waiting, others = (max(sizes) for sizes in zip(*seen.disk or [(0, 0, 0)], strict=True))
    figures = {
        "minutes": f"{seconds / 60:g}",
        "kills": seen.kills,
        "lines": rows,
        **lines,
        "objects": len(objects),
        "wrong or missing events": len(wrong),
        "live events": len(seen.live),
        "twice as live": sum(count > 1 for count in seen.live.values()),
        "rotations": seen.log.rotations,
        "most MB of logs": f"{logs / 1e6:.1f}",
        "most MB of waiting lines": f"{waiting / 1e6:.1f}",
        "most MB of products": f"{others / 1e6:.1f}",
    }
    print(f"| {' | '.join(figures)} |\n|{'---|' * len(figures)}")
    print(f"| {' | '.join(map(str, figures.values()))} |")
    # Besides those kept: one that is being written, and one whose older ones are being removed.
    cut_bytes = CUT_LINES * BELT.samples * 4 * (BELT.materials + 4)
    raw_bytes = CUT_LINES * BELT.samples * BELT.bands * 2
    allowed = KEEP_BYTES + 2 * cut_bytes if mode == "belt-keep" else 0
    checks = {
        "the stream fell behind its pace": seen.last_row < seconds * pace * LINE_RATE,
        "lines were lost": lines["lost"],
        "an object has not exactly one event": wrong or not objects,
        "an event passed twice as live": figures["twice as live"] or not seen.live,
        "an event is twice in the log": len({(x["id"], x["state"]) for x in events}) < len(events),
        "the logs grew": logs > 1.01 * len(_LOGS) * (OLDER_FILES + 1) * ROTATE_BYTES,
        "the event log did not rotate": seen.log.rotations
        < sum(len(json.dumps(event)) for event in events) // (1.01 * ROTATE_BYTES),
        "waiting lines piled up": waiting > (MAX_UNFINISHED + 2) * raw_bytes * bool(allowed),
        "the products grew": others > allowed,
        "a daemon grew": not kills and not (len(seen.usages) >= 4 and print_growth(seen.usages)),
        "there were errors": seen.errors,
    }
    if failed := [text for text, fails in checks.items() if fails]:
        print("", *said[-30:], *seen.errors[:10], *wrong[:10], sep="\n", file=sys.stderr)
        return f"Failed: {'; '.join(failed)}."
    return None
