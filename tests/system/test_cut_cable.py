"""A sensor and a processor in network namespaces of their own, whose cable is pulled."""

import json
import shutil
import subprocess
import sys

import pytest

from tests.docs.pages import ROOT
from tests.system.processes import PATIENCE_S


def test_lines_flow_soon_after_the_link_returns_and_none_is_lost():
    if not all(map(shutil.which, ("unshare", "ip"))):
        pytest.skip("needs util-linux and iproute2")
    devices = "ip link add name a type veth peer name b && ip link add name c type bridge"
    if subprocess.run(["unshare", "-rn", "sh", "-c", devices]).returncode:
        pytest.skip("this user may not make a network namespace with a switch")
    # Left to itself, TCP tries again about 7 s into a cut, and then not until 14 s.
    command = [sys.executable, "-m", "benchmarks.cut_cable", "8"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, timeout=PATIENCE_S)
    assert done.returncode == 0, done.stderr
    result = json.loads(done.stdout)
    assert result["lost"] == 0 and result["resumed_s"] < 2
