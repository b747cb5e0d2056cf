"""Sends a processor the extreme values of every field of every message, and then a good scene.

python -m benchmarks.extreme_values
"""

import tempfile
from pathlib import Path

from streamer.job.pipeline import Pipeline
from tests.streamer.processor import odd_senders

CHAINS = {
    "known materials": (odd_senders.SORTER, None),
    "learnt materials, in cuts": ({"anomaly": True, "objects": True}, 4),
}


def main():
    cases = odd_senders.distinct_cases()
    scenes = [odd_senders.odd_scene(f"odd-{at}", *case) for at, case in enumerate(cases)]
    scenes += odd_senders.odd_pixels()
    print(f"{len(list(odd_senders.every_case()))} values give {len(scenes)} distinct scenes")
    for name, (options, scene_lines) in CHAINS.items():
        with tempfile.TemporaryDirectory() as out:
            pipeline = Pipeline("cpu", **options)
            odd_senders.check_survives(scenes, Path(out), pipeline, scene_lines=scene_lines)
        print(f"{name}: the good scene was written")


if __name__ == "__main__":
    main()
