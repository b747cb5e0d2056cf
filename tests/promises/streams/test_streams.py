"""Today's processor makes of each recorded stream what the release d16abc4 made of it."""

from itertools import islice

import pytest

from tests.promises.streams import results
from tests.promises.streams.scripts import STREAMS

ROUNDING = 0.001  # another CPU sums float32 in another order, which moves results by under 0.03%
# A learner's choices turn on rounding, so an equally good one may be this much further off.
LUCK = 1.05


@pytest.fixture(scope="module")
def recorded():
    recorded = results.recorded()
    # The release left the later of two swapped rows out of its object, which is 6 pixels wide.
    for key in "events", "logged_events":
        for at in 5, 11:
            recorded["troubled-sorter"][key][at]["pixels"] += 6
    # Its final pass scored ordinary ground at the swath's sides up to 11, as if it were a slick.
    rows = recorded["anomaly"]["products"][0]["anomaly.img"]["rows"]
    lowered = 1.8768, 1.9217, 1.9054, 1.8874, 1.9164, 1.9019, 1.8911, 1.7704
    for row, score in enumerate(lowered, 54):
        values = rows[row]["values"]
        values[0] = min(values[0], 5.0)
        values[3] = score
    return recorded


def with_files_as_keys(result):
    """A product must list every file that it did, and may list more, as a record may gain keys."""
    for product in result["products"]:
        product["stamp"]["files"] = dict.fromkeys(product["stamp"]["files"])
    return result


def faults_of(name, old, new):
    old = with_files_as_keys(old)
    new = with_files_as_keys(new)
    exact = {key: value for key, value in old.items() if key != "errors"}
    faults = list(islice(results.differences(exact, new, ROUNDING), 5))
    for measure, error in old.get("errors", {}).items():
        if not new["errors"][measure] <= LUCK * error:
            faults.append(f"{measure} was {error}, and is {new['errors'][measure]}")
    return [f"{name}: {fault}" for fault in faults]


# One test, as the streams share a process whose start costs more than any of them.
def test_every_stream_is_reproduced(recorded, tmp_path_factory):
    played = results.play(tmp_path_factory.mktemp("streams"), list(STREAMS))
    assert played.keys() == recorded.keys()
    faults = [x for name in STREAMS for x in faults_of(name, recorded[name], played[name])]
    if faults:
        pytest.fail("\n".join(faults), pytrace=False)


def test_the_release_numbered_each_cuts_models_from_one(recorded):
    assert [name for name in recorded if recorded[name]["misnumbered"]] == []
