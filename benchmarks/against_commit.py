"""Busy and CPU time of the default chain, in turns with an earlier commit of this repository.

Each streams the presets through its own two daemons, over TCP loopback.

  python benchmarks/against_commit.py COMMIT [ROUNDS]
"""

import json
import os
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path
from statistics import median

from streamer.job.sources import DEFAULT_SCENES

ROOT = Path(__file__).parents[1]
KEYS = "busy_ms", "cpu_ms", "tail_ms"
STREAM = """
import json, sys
from streamer.bench.workload import Workload
print(json.dumps(Workload(sys.argv[1], unmixing=["--backend=cpu"]).stream()[0]))
"""


def report_of(tree, scene):
    variables = os.environ | {"PYTHONPATH": str(tree)}
    variables.pop("PYTHONDONTWRITEBYTECODE", None)
    command = sys.executable, "-c", STREAM, scene
    return json.loads(subprocess.check_output(command, cwd=tree, env=variables))


@contextmanager
def checkout(commit):
    with tempfile.TemporaryDirectory() as tree:
        archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
        subprocess.run(["tar", "-xC", tree], input=archive, check=True)
        yield tree


def main(commit, rounds):
    print(f"| scene | time | {commit} | this checkout | median ratio |\n|" + "---|" * 5)
    with checkout(commit) as earlier:
        for scene in DEFAULT_SCENES:
            pairs = [(report_of(earlier, scene), report_of(ROOT, scene)) for _ in range(rounds)]
            for key in KEYS:
                before, now = (
                    [report[key] for report in side] for side in zip(*pairs, strict=True)
                )
                ratio = median(new / old for old, new in zip(before, now, strict=True))
                times = f"{median(before):.0f} ms | {median(now):.0f} ms"
                print(f"| {scene} | {key.removesuffix('_ms')} | {times} | {ratio:.2f} |")


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]) if sys.argv[2:] else 5)
