"""Today's processor makes of each recorded stream what the release d16abc4 made of it."""

from itertools import islice

import pytest

from tests.promises.streams import results
from tests.promises.streams.scripts import STREAMS

# A learner's choices turn on rounding, so an equally good one may be this much further off.
LUCK = 1.05


@pytest.fixture(scope="module")
def recorded():
    return results.recorded()


def faults_of(old, new):
    exact = {key: value for key, value in old.items() if key != "errors"}
    faults = list(islice(results.differences(exact, new), 5))
    for measure, error in old.get("errors", {}).items():
        if not new["errors"][measure] <= LUCK * error:
            faults.append(f"after a cut, {measure} was {error}, and is {new['errors'][measure]}")
    return faults


# One test, as the streams share a process whose start costs more than any of them.
def test_every_stream_is_reproduced(recorded, tmp_path_factory):
    played = results.play(tmp_path_factory.mktemp("streams"), list(STREAMS))
    assert played.keys() == recorded.keys()
    faults = [f"{name}: {x}" for name in STREAMS for x in faults_of(recorded[name], played[name])]
    assert not faults, "\n".join(faults)


def test_the_release_numbered_each_cuts_models_from_one(recorded):
    assert [name for name in recorded if recorded[name]["misnumbered"]] == []
