"""Random mixes of mishaps over a belt, and what must hold after each.

python -m tests.streamer.processor.mishaps.draws FIRST_SEED COUNT
"""

import logging
import random
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np

from streamer.products.event_records import events_in
from tests.streamer.processor.mishaps.world import MAX_LAG_S, NAMES, SAMPLES, Story, World

LANE = 6  # samples, of which the last is always belt
MODES = {"products first": {}, "live first": {"live_first": True}, "none": {"products": False}}
EXTENT = "name", "first_row", "last_row", "first_sample", "last_sample", "pixels"


def belt(rng, rows):
    """(rows, samples) classes, and the objects as EXTENT has them. Some are a U, which merges."""
    classes, objects = np.zeros((rows, SAMPLES), int), []
    for left in range(0, SAMPLES, LANE):
        row = rng.randint(1, 40)
        while row < rows - 3:
            stop = min(rows, row + rng.choice([3, 4, 6, 10, 25, 70]))
            kind = rng.randint(1, 2)
            patch = classes[row:stop, left : left + LANE - 1]
            patch[:] = kind
            if rng.random() < 0.3:
                patch[:-1, 1:-1] = 0
                patch[: rng.randrange(len(patch) - 1), -1] = 0
            pixels = int(np.count_nonzero(patch))
            objects.append((NAMES[kind], row, stop - 1, left, left + LANE - 2, pixels))
            row = stop + rng.choice([1, 2, 20, 60])
    return classes, objects


def draw(seed):
    """A story, and its objects."""
    rng = random.Random(seed)
    rows = rng.randint(100, 200)
    classes, objects = belt(rng, rows)
    story = Story(classes, list(range(rows)), delayed=rng.random() < 0.2)
    story.storage = rng.choice(list(MODES.values())) | {"scene_lines": rng.choice([None, 30, 70])}
    story.writes_products = rng.random() < 0.05
    story.origin = rng.choice([0, 0, 2**16 - rng.randint(20, 90)])
    story.sensor_dies = rng.choice([1, 8]) * (rng.random() < 0.1)
    story.buffer_lines = rng.choice([60, *[10_000] * 5])
    story.room_lines = rng.choice([50, *[10_000] * 5])
    story.load = rng.choice([0.1, 0.3, 0.3, 0.6, 0.6, 1.6])
    sent = story.sent
    # Each has a place of its own, away from the wrap, after which a lower row is a new round.
    wrap = 2**16 - story.origin
    places = [at for at in range(rng.randint(2, 9), rows - 8, 8) if not -8 < wrap - at < 8]
    for at in sorted(rng.sample(places, rng.randint(1, 5)), reverse=True):
        what = rng.choice(["pause", "pause", "kill", "stop", "cable", "references", *"LSR"])
        if what == "L":
            count = rng.choice([1, 2, 7])
            sent[at : at + count] = [None] * count
        elif what == "S":
            other = at + (1 if story.delayed else rng.randint(1, 6))
            sent[at], sent[other] = sent[other], sent[at]
        elif what == "R":
            sent.insert(at + rng.randint(1, 3), sent[at])
            story.mishaps = {row + 1: mishap for row, mishap in story.mishaps.items()}
        elif what == "references":
            story.mishaps[at] = what, rng.choice([0.8, 1.1])
        else:
            story.mishaps[at] = what, rng.choice([0.1, 2.0, 3.0, 6.5])
    return story, objects


def faults_of(world, objects):
    """Where the events break the rule, in words."""
    story, origin = world.story, world.story.origin
    logged = events_in(world.out)
    gaps = [event for event in logged if event["state"] == "gap"]
    in_gaps = {"lost": set(), "skipped": set()}
    for gap in gaps:
        in_gaps[gap["name"]].update(range(gap["first_row"] - origin, gap["last_row"] + 1 - origin))
    unexamined = in_gaps["lost"] | in_gaps["skipped"]
    heard = {row - origin for life in world.lives for row in life.heard}
    notices = [notice for life in world.lives for notice in life.notices]
    # Of a sensor that dies, nobody knows the rows that it had not delivered.
    known = len(story.classes)
    if story.sensor_dies:
        known = 0
        while known in heard or known in unexamined:
            known += 1
        last_heard = next((life.heard for life in world.lives[::-1] if life.heard), [origin])
        if len(world.lives) > 1:  # a replay may have broken off before it got so far
            known = min(known, max(last_heard) + 1 - origin)
        if len(world.lives) == 1 and known <= max(heard, default=-1):
            yield f"row {known} is not accounted for"
    yield from (f"error: {text}" for kind, text in notices if kind == "error")
    if silent := set(range(known)) - heard - unexamined:
        yield f"rows {sorted(silent)} were neither examined nor told of"

    never_sent = set(range(len(story.classes))) - set(story.sent)
    if not (world.sensor.counters.overflowed or story.sensor_dies):
        if in_gaps["lost"] != never_sent:
            yield f"rows {sorted(in_gaps['lost'] ^ never_sent)} are lost, or called so, not both"
        if in_gaps["skipped"] and story.room_lines >= len(story.classes):
            yield f"rows {sorted(in_gaps['skipped'])} were skipped although there was room"

    def touches_a_gap(first, last):
        broke_off = story.sensor_dies and last >= known - 1 - 2 * story.delayed
        return broke_off or unexamined & {*range(first - 1, last + 2)}

    def extent(event):
        name, first, last, *rest = (event[key] for key in EXTENT)
        return name, first - origin, last - origin, *rest

    ended = [event for event in logged if event["state"] == "ended"]
    whole = Counter(extent(event) for event in ended if not event["truncated"])
    for each in objects:
        if whole[each] > 1 or not (whole[each] or touches_a_gap(*each[1:3])):
            yield f"{each} has {whole[each]} right events"
    for each in whole.keys() - set(objects):
        # A part of a U is whole as far as anybody can tell, if a gap hides what joins it.
        hosts = [x for x in objects if x[1] <= each[1] <= x[2] and x[3] <= each[3] <= x[4]]
        if each[3] != each[4] or not any(touches_a_gap(*x[1:3]) for x in hosts):
            yield f"{each} is no object, and not marked as truncated"
    if not any(kind == "gone" for kind, _ in notices):
        for each in (extent(event) for event in ended if event["truncated"]):
            hosts = [x for x in objects if x[1] <= each[1] <= x[2] and x[3] <= each[3] <= x[4]]
            if not any(touches_a_gap(*x[1:3]) for x in hosts):
                yield f"{each} is truncated without a cause"
    closed = {name for event in ended for name in (event["id"], *event["merged"])}
    if endless := {event["id"] for event in logged if event["state"] == "began"} - closed:
        yield f"{endless} never ended"
    yield from _faults_in_telling(world)
    if len(world.lives) == 1 and not any(kind == "gone" for kind, _ in notices):
        yield from _disagreements(world.lives[0], story, in_gaps)


def _faults_in_telling(world):
    live = Counter()
    for life in world.lives:
        if [event["sequence"] for _, event in life.told] != list(range(1, len(life.told) + 1)):
            yield "the sequence does not count the events"
        for at, event in life.told:
            if event["state"] != "gap" and not event["replayed"]:
                live[event["id"], event["state"]] += 1
                rows = range(event["last_row"], event["last_row"] + 32)
                sent = [row for row in rows if row - world.story.origin in world.story.sent]
                if at - max(map(world.acquired_at, sent)) > MAX_LAG_S:
                    yield f"{event['id']} is old, and not marked"
    yield from (f"{key} was told twice as live" for key, count in live.items() if count > 1)


def _disagreements(life, story, in_gaps):
    if story.storage.get("products", True) and not story.writes_products:
        return
    if any(in_gaps.values()) and life.code == 0:
        yield "there are gaps, but the exit code is 0"
    reports = [outcome.deadline for _, outcome in life.outcomes if outcome.deadline]
    if story.storage.get("live_first"):
        return  # a product may lack lines that were examined
    lost = sum(x.lines.lost for x in reports) + sum(x.lost for _, x in life.outcomes)
    counts = {"lost": lost, "skipped": sum(report.lines.skipped for report in reports)}
    if counts != {cause: len(rows) for cause, rows in in_gaps.items()}:
        yield f"the reports count {counts}, and the gaps hold {in_gaps}"


def faults_in_draw(seed):
    story, objects = draw(seed)
    with tempfile.TemporaryDirectory() as out:
        return list(faults_of(World(story, Path(out)).play(), objects))


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    first, count = map(int, sys.argv[1:])
    failed = 0
    for done, seed in enumerate(range(first, first + count), 1):
        if faults := faults_in_draw(seed):
            failed += 1
            print(seed, *faults[:3], sep="; ", flush=True)
        if done % 100 == 0 or done == count:
            print(f"{failed} of {done} failed, in {time.process_time():.0f} s of CPU", flush=True)
    sys.exit(failed > 0)
