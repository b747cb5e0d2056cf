"""What a sorter's user has on disk after a power cut: taught file, product, recording, journal.

`python -m tests.promises.stored COMMIT` has that release make them, as released/COMMIT.tar.xz.
"""

import csv
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import msgpack
import numpy as np

import streamer
from tests.promises.checkouts import start_scene, unpacked
from tests.promises.streams import scenes
from tests.system.processes import PATIENCE_S, image_of

RELEASED = Path(__file__).parent / "released"
CUT, SENT = 24, 40  # lines: one cut is written, and the power fails within the next
FIRST_LINE_UNIX_S = 1_800_000_000
FLAGS = "--materials=taught.csv", "--objects", "--background=belt", f"--scene-lines={CUT}"
FLAGS += "--save-live", "--record=recordings", "--max-loss=0.1"


def meta_of(row):
    return {"latitude": 52.5 + row / 1024, "longitude": 13.25, "encoder": 10 * row}


def send_rows(sender, start, stop):
    if start == 0:
        start_scene(sender, "belt", None)
        dark = np.zeros((scenes.SAMPLES, scenes.BANDS))
        sender.send_references(dark=dark, white=dark + scenes.SCALE)
    for row in range(start, stop):
        line = scenes.belt().counts[row]
        sender.send_line(line, time=FIRST_LINE_UNIX_S + row, meta=meta_of(row))


def assert_holds_rows(product, start, stop):
    """The product has those rows of the belt, in reflectance, each with its time and meta."""
    classes = image_of(product, "classes")
    np.testing.assert_array_equal(classes - 1, scenes.belt().shares[start:stop].argmax(axis=2))
    assert image_of(product, "rmse").max() < 0.05
    with (product / "lines.csv").open() as file:
        lines = [{key: float(value) for key, value in x.items()} for x in csv.DictReader(file)]
    for row, line in zip(range(start, stop), lines, strict=True):
        wanted = {"stream_row": row, "time": FIRST_LINE_UNIX_S + row} | meta_of(row)
        assert line.items() >= wanted.items()


def teach(checkout, folder):
    belt = scenes.belt()
    with tempfile.TemporaryDirectory() as inputs:
        np.save(f"{inputs}/belt.npy", belt.counts / scenes.SCALE)
        np.savetxt(f"{inputs}/bands.txt", scenes.WAVELENGTHS_NM)
        np.save(f"{inputs}/labels.npy", belt.shares.argmax(axis=2).astype(np.uint8) + 1)
        flags = "--wavelengths=bands.txt", "--labels=labels.npy", f"--names={','.join(belt.names)}"
        checkout.run(inputs, "teach", "belt.npy", *flags, f"--output={folder}/taught.csv")


def cut_the_power(checkout, folder, sender):
    """Kill a processor once its first cut is written and the journal holds all further lines."""
    with checkout.processor(folder, *FLAGS) as processor:
        assert sender.wait_for_processor(PATIENCE_S)
        send_rows(sender, 0, CUT)
        processor.wait_for("deadline MET")
        send_rows(sender, CUT, SENT)
        deadline = time.monotonic() + PATIENCE_S
        while _journalled_lines(folder / "out") < SENT - CUT:
            assert time.monotonic() < deadline
            time.sleep(0.05)


def _journalled_lines(out):
    count = 0
    for index in out.glob(".streamer-journal-*.index"):
        with index.open("rb") as file:
            count += sum(len(each) for each in msgpack.Unpacker(file) if isinstance(each, list))
    return count


def _without_owner_or_pictures(member):
    if member.name.endswith((".png", ".html")) or "/.streamer-staging" in member.name:
        return None
    member.uname = member.gname = ""
    return member


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as code, tempfile.TemporaryDirectory() as scratch:
        release, folder = unpacked(sys.argv[1], Path(code)), Path(scratch)
        teach(release, folder)
        with streamer.Sender(f"ipc://{folder}/wire") as sender:
            cut_the_power(release, folder, sender)
        with tarfile.open(RELEASED / f"{sys.argv[1]}.tar.xz", "w:xz") as archive:
            for name in "taught.csv", "out", "recordings":
                archive.add(folder / name, name, filter=_without_owner_or_pictures)
