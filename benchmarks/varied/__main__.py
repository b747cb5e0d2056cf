"""`accurate` on many small, varied scenes, as means by kind of scene. HSI_DATA holds the real ones.

python -m benchmarks.varied [--half 2] [--checkout RELEASE] [final] [live] [count] [belts]
"""

import json
import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path

import click
import numpy as np

from benchmarks.accuracy import markdown
from benchmarks.varied import measure
from benchmarks.varied.scenes import scenes_of

LARGEST = "over plain", "count's range", "live count's gap"  # these are limits, so not averaged


def table(rows):
    keys = list(dict.fromkeys(key for row in rows for key in row))[2:]
    yield "scenes", *keys
    for group in [*dict.fromkeys(row["group"] for row in rows), "all"]:
        cells = []
        for key in keys:
            values = [row[key] for row in rows if key in row and group in (row["group"], "all")]
            summary = np.max if key in LARGEST else np.mean
            cells.append(f"{summary(values):.3g}" if values else "")
        yield group, *cells


@click.command(help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(list(measure.PARTS)))
@click.option("--half", type=click.IntRange(1, 2), default=1, help="Choose on 1, and report 2.")
@click.option("--checkout", type=click.Path(exists=True), default=Path(__file__).parents[2])
@click.option("--data", envvar="HSI_DATA", type=click.Path(exists=True), required=True)
def main(parts, half, checkout, data):
    with tempfile.TemporaryDirectory() as folder:
        scenes = Path(folder, "scenes.pickle")
        figures = Path(folder, "figures.json")
        scenes.write_bytes(pickle.dumps(scenes_of(Path(data), half - 1)))
        command = sys.executable, measure.__file__, scenes, figures, *(parts or measure.PARTS)
        environment = os.environ | {"PYTHONPATH": str(checkout), "OPENBLAS_NUM_THREADS": "1"}
        subprocess.run(command, env=environment, check=True)
        print(markdown(table(json.loads(figures.read_text()))))


main()
