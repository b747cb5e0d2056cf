"""The figures of docs/flight.md, from simulated flights through the real daemons.

python -m benchmarks.flight [SEED...]    alarms, positions and radiance; by default seeds 5, 6 and 7
python -m benchmarks.flight --budget     a flight of wtc-sim's size, with everything on
"""

import json
import subprocess
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.detection import row, table
from sensor_sim import FLIGHT, PRESETS, FlightScene
from streamer.products.event_records import events_in
from tests.flights import ended, events_on, metres_from, write_flight

PLACES = "--fov=30", "--ground=dem.asc", "--navigation=navigation.csv"
REFERENCES = {"raw counts": (), "reflectance": ("--dark=dark.npy", "--white=white.npy")}
RADIANCE = "--dark=dark.npy", "--white=lamp.npy", "--target=library.csv"
IN_SCENE = "--atmosphere=in-scene"


def fly(folder, *flags, rate=400):
    """The live events, the product's, and its report."""
    out = Path(tempfile.mkdtemp(dir=folder))
    command = sys.executable, "-m", "streamer", "run", "flight.hdr", "--objects", "--publish=off"
    pace = f"--line-rate={rate}", "--max-lag=600"
    done = subprocess.run([*command, *pace, *flags, "-o", out], cwd=folder, capture_output=True)
    assert done.returncode in (0, 3), done.stderr.decode()
    report = json.loads((out / "flight/report.json").read_bytes())
    return {"live": events_in(out), "final": events_in(out / "flight")}, report


def judged(scene, events):
    """For each object its events, and for each that was found how far off its first event is."""
    own = [events_on(thing, events) for thing in scene.objects]
    places = [(thing, x[0]["position"]) for thing, x in zip(scene.objects, own, strict=True) if x]
    return own, [metres_from(thing, x["latitude"], x["longitude"]) for thing, x in places if x]


def flights(seeds):
    alarms, targets = {}, {}
    for seed in seeds:
        scene = FlightScene(replace(FLIGHT, seed=seed))
        with tempfile.TemporaryDirectory() as full, tempfile.TemporaryDirectory() as empty:
            write_flight(Path(full), scene)
            write_flight(Path(empty), FlightScene(replace(FLIGHT, seed=seed, objects=0)))
            for name, flags in REFERENCES.items():
                found = fly(full, "--anomaly", "-p4", *PLACES, *flags)[0]
                false = fly(empty, "--anomaly", "-p4", *flags)[0]
                for when, events in found.items():
                    own, metres = judged(scene, ended(events, "anomaly"))
                    figures = np.mean([*map(bool, own)]), len(ended(false[when], "anomaly")), metres
                    alarms.setdefault(f"{name}, {when}", []).append(figures)
            for name, flags in {"radiance": (), "in-scene": (IN_SCENE,)}.items():
                for when, events in fly(full, "-p4", *RADIANCE, *flags)[0].items():
                    events = ended(events, "target")
                    own = judged(scene, events)[0]
                    pairs = zip(scene.objects, own, strict=True)
                    right = [[x["name"] == thing.name for x in each] for thing, each in pairs]
                    targets.setdefault(f"{name}, {when}", []).append((right, len(events)))
    table("anomalies in", "objects found", "alarms in 1,000 empty lines", "median error", "worst")
    for name, each in alarms.items():
        shares, false, metres = zip(*each, strict=True)
        errors = (f"{measure(np.concatenate(metres)):.2f} m" for measure in (np.median, np.max))
        row(name, f"{np.mean(shares):.0%}", ", ".join(map(str, false)), *errors)
    table("targets in", "found under their name", "of their events, misnamed", "other events")
    for name, each in targets.items():
        right = [names for seed, _ in each for names in seed]
        named = np.concatenate(right)
        others = sum(count for _, count in each) - len(named)
        cells = f"{np.mean([*map(any, right)]):.0%}", f"{1 - named.mean():.0%}", str(others)
        row(name, *cells)


def budget():
    wtc = PRESETS["wtc-sim"]
    size = {"lines": wtc.lines, "samples": wtc.samples, "bands": wtc.bands}
    with tempfile.TemporaryDirectory() as folder:
        write_flight(Path(folder), FlightScene(replace(FLIGHT, **size, line_period_s=wtc.period_s)))
        flags = f"-p{wtc.endmembers}", "--anomaly", "--preload", *PLACES, *RADIANCE, IN_SCENE
        report = fly(folder, *flags, rate=1 / wtc.period_s)[1]
    print({key: report[key] for key in ("verdict", "budget_ms", "busy_ms", "cpu_ms", "lines")})
    print(report["costs_ms"])


if __name__ == "__main__":
    if sys.argv[1:] == ["--budget"]:
        budget()
    else:
        flights([int(seed) for seed in sys.argv[1:]] or [5, 6, 7])
