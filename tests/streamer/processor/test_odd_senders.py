"""No row number and no value that a sender gives harms another line, or ends the processor."""

import json
import random

import pytest

from streamer.job.pipeline import Pipeline
from streamer.products.event_records import events_in
from tests.streamer.processor import odd_senders
from tests.streamer.processor.odd_senders import SORTER, check_survives, odd_scene, scene, serve


def objects_in(out):
    ended = (event for event in events_in(out) if event["state"] == "ended")
    return [(event["first_row"], event["last_row"], event["pixels"]) for event in ended]


@pytest.mark.parametrize("scene_lines", [None, 13])
@pytest.mark.parametrize("swaps", [[(4, 5), (12, 13)], [(0, 1), (2, 3), (28, 29)], [(14, 25)]])
def test_swapped_rows_change_no_object(tmp_path, swaps, scene_lines):
    rows = list(range(30))
    for one, other in swaps:
        rows[one], rows[other] = other, one
    serve(scene("belt", rows), tmp_path, Pipeline("cpu", **SORTER), scene_lines=scene_lines)
    assert objects_in(tmp_path) == [(2, 7, 18), (12, 17, 18), (22, 27, 18)]


@pytest.mark.parametrize("before", [0, 20])
def test_a_long_jump_is_counted_and_pads_no_product(tmp_path, before):
    rows = [*range(before), *range(100_000, 100_020)]
    serve(scene("belt", rows, origin=0), tmp_path, Pipeline("cpu", **SORTER))
    accounts = [*tmp_path.glob("*/report.json"), *tmp_path.glob("*.lost.json")]
    counts = [json.loads(path.read_text())["lines"] for path in accounts]
    assert sum(each["received"] for each in counts) == len(rows)
    assert sum(each["lost"] for each in counts) == 100_000 - before
    assert sum(path.stat().st_size for path in tmp_path.glob("*/*")) < 100_000
    assert len(objects_in(tmp_path)) == len(rows) // 10


def test_a_good_scene_follows_every_extreme_value_in_every_field(tmp_path):
    """All meet the wire, and a draw the processor. benchmarks/extreme_values.py gives it all."""
    cases = odd_senders.distinct_cases()
    assert {"start", "line", "lines", "reference", "end"} <= {kind for kind, *_ in cases}
    scenes = [odd_scene(f"odd-{at}", *case) for at, case in enumerate(cases)]
    pipeline = Pipeline("cpu", **SORTER)
    check_survives(random.Random(0).sample(scenes, 40), tmp_path, pipeline, products=False)
    check_survives(random.Random(1).sample(scenes, 4), tmp_path, pipeline)
