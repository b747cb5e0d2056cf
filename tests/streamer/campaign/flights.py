"""Small campaigns, and comparing their products."""

from pathlib import Path

import numpy as np

from tests.reference import small_scene
from tests.streamer.cli.commands import run
from tests.streamer.formats.samples import write_envi
from tests.system.processes import abundances_of, report_of

CUBE = small_scene(lines=60).cube()
CUTS = {"a": CUBE[:25], "b": CUBE[25:26], "c": CUBE[26:]}


def write_flights(folder="flights", cubes=CUTS, **extras):
    Path(folder).mkdir(parents=True, exist_ok=True)
    for name, cube in cubes.items():
        write_envi(Path(folder, f"{name}.img"), cube, extra=extras.get(name, ""))


def unmix(*arguments, code=0):
    done = run("unmix", "-p5", *arguments)
    assert done.code == code, done
    return done


def products(out="out"):
    return sorted(path.name for path in Path(out).iterdir())


def assert_same_products(out, expected):
    assert products(out) == products(expected) != []
    for name in products(out):
        ours, theirs = Path(out, name), Path(expected, name)
        assert products(ours) == products(theirs)
        of_the_run = dict.fromkeys(["machine", "costs_ms"])
        assert report_of(ours) | of_the_run == report_of(theirs) | of_the_run
        np.testing.assert_allclose(abundances_of(ours), abundances_of(theirs), atol=1e-5)
