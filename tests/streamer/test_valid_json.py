"""What we write as JSON and GeoJSON is what their standards allow."""

import json
import math

import pytest

from streamer.products.geojson import features, track
from streamer.reports.scene_panels import _row
from streamer.runtime.rotating_log import json_lines


@pytest.mark.parametrize("score", [math.nan, math.inf, -math.inf])
def test_a_score_that_is_no_number_is_null(score):
    event = {"state": "ended", "kind": "own", "name": "NaN", "pixels": 1, "score": score}
    event |= dict.fromkeys(("first_row", "last_row", "first_sample", "last_sample"), 0)
    event["meta"] = {"latitude": 1, "longitude": 2}
    stored = json.loads(json_lines([event]), parse_constant=pytest.fail)
    assert stored == event | {"score": None}
    assert json.loads(features([event]), parse_constant=pytest.fail)["properties"]["score"] is None
    assert _row(stored).endswith("<td></td></tr>")


@pytest.mark.parametrize(
    ("positions", "lines"),
    [
        ([(179, 0), (-177, 8)], [[[179, 0], [180, 2]], [[-180, 2], [-177, 8]]]),
        ([(-177, 8), (179, 0)], [[[-177, 8], [-180, 2]], [[180, 2], [179, 0]]]),
        ([(180, 0), (-179, 1)], [[-180, 0], [-179, 1]]),
        ([(180, 0), (-180, 1)], [[-180, 0], [-180, 1]]),
    ],
)
def test_a_track_reaches_the_antimeridian_from_both_sides(positions, lines):
    (feature,) = json.loads(b"".join(track(positions, {})))["features"]
    assert feature["geometry"]["coordinates"] == lines
