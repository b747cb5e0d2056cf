"""Whatever befalls a stream, each object has its one right event, or touches a gap."""

import pytest

from tests.streamer.processor.mishaps.draws import faults_in_draw

# Late lines meet new references, a replay's references, and skipped lines.
ONCE_FAILED = [4002, 30644, 41105]
MANY = [pytest.param(range(at, at + 100), marks=pytest.mark.mishaps) for at in range(12, 412, 100)]


@pytest.mark.parametrize("seeds", [range(12), ONCE_FAILED, *MANY], ids=str)
def test_the_rule_holds_under_random_mishaps(seeds):
    faults = {seed: found for seed in seeds if (found := faults_in_draw(seed))}
    assert not faults
