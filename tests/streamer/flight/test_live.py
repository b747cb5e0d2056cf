"""Poses through the real processor loop: its events, its notices and its product."""

import json
from dataclasses import dataclass, field
from unittest.mock import patch

import numpy as np
import pytest

from streamer.job.pipeline import Pipeline
from streamer.processor.daemon import Processor
from streamer.processor.observer import Observer, Observers
from streamer.processor.options import Storage, Timing
from streamer.scene_info import SceneInfo
from streamer.wire import Line, SceneEnded, SceneStarted
from tests.streamer.processor.test_promise import Life, Sensor, Wire

ROWS, START = 40, 1_777_627_800.0
SPECTRA = np.random.default_rng(0).uniform(0.1, 1, (2, 8))
CUBE = np.tile(SPECTRA[0], (ROWS, 20, 1)).astype("f4")
CUBE[23:26, 14:16] = SPECTRA[1]
LATITUDE = 48.000024  # of the platform, at the object's middle
EAST = 100 * 0.5 / 74_625.35  # degrees: halfway to the edge of a swath of 90, from 100 m


@dataclass
class Listener(Observer):
    told: list = field(default_factory=list)
    notices: list = field(default_factory=list)

    def events(self, records):
        self.told += [x for x in records if x["state"] == "ended"]

    def notice(self, kind, text):
        self.notices += [text] * (kind == "position")


def fix(row):
    return {"latitude": 48 + row * 1e-6, "longitude": 11.0, "altitude": 100}


def flown(out, meta_at, **options):
    pipeline = Pipeline("cpu", fixed_endmembers=SPECTRA, objects=True, **options)
    events = [SceneStarted("id", SceneInfo("a", ROWS, 20, 8, "float32"), 1.0, None, 0, False, None)]
    for row, line in enumerate(CUBE):
        events.append(Line("id", row, line, 0.0, 0.0, 0.0, False, START + row / 100, meta_at(row)))
    wire = Wire(Sensor(True, []), Life(), [*events, SceneEnded("id", ROWS, True, "")])
    heard = Listener()
    with patch("streamer.processor.archive.finisher.PictureProcess"), pipeline.flight.listening():
        wire.processor = Processor(
            wire, pipeline, Storage(out, 2**20), Timing(), Observers([heard])
        )
        assert wire.processor.run() in (0, 3)
    warnings = json.loads((out / "a/report.json").read_bytes())["warnings"]
    return heard, {x["code"]: x["text"] for x in warnings}


@pytest.mark.parametrize(
    ("options", "whose", "longitude"),
    [({}, "platform", 11), ({"fov": 90, "ground": 0}, "ground", 11 + EAST)],
)
def test_an_event_between_two_fixes_has_its_point(tmp_path, options, whose, longitude):
    heard, _ = flown(tmp_path, lambda row: {} if row % 10 else fix(row), **options)
    assert not heard.notices
    for folder in tmp_path, tmp_path / "a":
        (point,) = json.loads((folder / "events.geojson").read_bytes())["features"]
        assert point["geometry"]["coordinates"] == pytest.approx([longitude, LATITUDE], abs=2e-8)
        assert point["properties"]["position"] == whose


def test_poses_in_other_units_are_told_of_once_and_counted(tmp_path):
    heard, warnings = flown(tmp_path, lambda row: fix(row) | {"latitude": 4800.0})
    assert "Row 0 has latitude 4800" in heard.notices[0]
    assert len(heard.notices) == 2 and "40 lines" in heard.notices[1]
    assert warnings["position_units"].startswith("40 lines")


@pytest.mark.parametrize("day", [0, 1])
def test_a_processor_matches_a_log_to_the_lines_times(tmp_path, day):
    rows = (f"{START + 86_400 * day + x / 100},{fix(x)['latitude']},11,100" for x in (-7, 18, 45))
    (tmp_path / "log.csv").write_text("\n".join(["time,lat,lon,alt", *rows]))
    options = {"navigation": tmp_path / "log.csv", "fov": 90, "ground": 0}
    heard, warnings = flown(tmp_path, lambda row: {}, **options)
    (event,) = heard.told
    if day:
        assert event["position"] is None and "no_position" in warnings
        assert "2026-05-02" in heard.notices[0] and "get no position" in heard.notices[1]
    else:
        assert list(event["position"].values()) == pytest.approx([LATITUDE, 11 + EAST, 0], abs=2e-8)
