"""The recorded streams: a processor's flags, and what its sensor does, step by step."""

import math
from typing import NamedTuple

from tests.promises.streams import scenes
from tests.promises.streams.scenes import LINES, Scene

CUT = 24
CUTS = f"--scene-lines={CUT}"
SPECTRA = "spectra.csv"  # the scene's true ones
FIXED, MATERIALS = f"--fixed-endmembers={SPECTRA}", f"--materials={SPECTRA}"


class Start(NamedTuple):
    scene_id: str
    scene: Scene
    lines: int | None = LINES
    first_row: int = 0
    replayed_below: int = 0  # the rows below this one were sent before


class Row(NamedTuple):
    row: int


class References(NamedTuple):
    row: int
    white_counts: float


class End(NamedTuple):
    lines: int = LINES


class Written(NamedTuple):
    """The sensor waits until the rows below this one are acknowledged; None for all."""

    through_row: int | None = None


class Restart(NamedTuple):
    """The processor gets SIGTERM, and another one starts with the same flags and folder."""


class Stream(NamedTuple):
    flags: list[str]
    steps: list
    # So many line messages are reproduced exactly. A learnt model's later ones are judged by truth.
    exact_lines: float = math.inf

    @property
    def scene(self):
        return self.steps[0].scene

    @property
    def is_refined(self):
        """Then its products, too, are judged by truth."""
        return "--preset=accurate" in self.flags


def rows(start, stop):
    return [Row(row) for row in range(start, stop)]


def uncut(scene, scene_id="a"):
    return [Start(scene_id, scene), *rows(0, LINES), End(), Written()]


def cut(scene, lines=LINES):
    first = [Start("a", scene, lines), *rows(0, CUT), Written(CUT)]
    return [*first, *rows(CUT, 2 * CUT), Written(2 * CUT), *rows(2 * CUT, LINES), End(), Written()]


def two_in_turn(**kind):
    first = [Start("a", scenes.field(1, **kind), 48), *rows(0, 48), End(48), Written()]
    return [*first, Start("b", scenes.field(2, **kind), 48), *rows(0, 48), End(48), Written()]


def troubled(scene):
    """Rows 23 and 24 are swapped across a cut. Rows 46 and 48 are lost, so that a cut waits."""
    first = [*rows(0, 23), Row(24), Row(23), Written(24)]
    second = [*rows(25, 46), Row(47), Row(50), Row(49), *rows(51, 64), Written(48)]
    return [Start("a", scene), *first, *second, *rows(64, LINES), End(), Written()]


def restarted(scene):
    """The first processor stops at row 36, and the second gets the rows from 24 again."""
    first = [Start("a", scene, None), *rows(0, CUT), Written(CUT), *rows(CUT, 36)]
    second = [Start("a", scene, None, CUT, 36), *rows(CUT, 48), Written(48)]
    return [*first, Restart(), *second, *rows(48, 66), End(66), Written()]


def recalibrated():
    scene = scenes.field_under_a_lamp_that_dims(40)
    first = [Start("a", scene), References(0, scenes.SCALE), *rows(0, 40)]
    second = [References(40, 0.75 * scenes.SCALE), Row(40), Written(40), *rows(41, LINES)]
    return [*first, *second, End(), Written()]


def _streams():
    # With a material out of view, refits give its index to a variant, and rounding decides which.
    shade = {"shade": 0.3, "late_row": -4}
    field, shaded = scenes.field(), scenes.field(**shade)
    belt, specks = scenes.belt(), scenes.field_with_specks()
    four, accurate = "--endmembers=4", "--preset=accurate"
    sorter = [MATERIALS, "--objects", "--background=belt"]
    return {
        "default": Stream([four, f"--library={SPECTRA}", "--save-live"], uncut(field)),
        "accurate": Stream([four, accurate], uncut(shaded), 0),
        "auto": Stream(["--endmembers=auto"], uncut(belt), 0),
        "spp": Stream([four, "--spp=3"], uncut(field)),
        "amee": Stream([four, "--extract=amee", "--window=3"], uncut(field)),
        "fixed": Stream([FIXED, "--abundances=fcls"], uncut(field)),
        "sorter": Stream(sorter, uncut(belt)),
        "anomaly": Stream([four, "--anomaly", "--anomaly-rate=0.001", "--objects"], uncut(specks)),
        "twice": Stream([four], two_in_turn()),
        "twice-accurate": Stream([four, accurate], two_in_turn(**shade), 0),
        "cut-default": Stream([four, CUTS], cut(field), CUT),
        "cut-accurate": Stream([four, accurate, CUTS], cut(shaded), 0),
        "cut-auto": Stream(["--endmembers=auto", CUTS], cut(belt, lines=None), 0),
        "cut-spp": Stream([four, "--spp=3", CUTS], cut(field), CUT),
        "cut-fixed": Stream([FIXED, "--anomaly", "--save-live", CUTS], cut(specks)),
        "cut-sorter": Stream([*sorter, CUTS], cut(belt, lines=None)),
        "no-products": Stream([four, "--products=off"], uncut(field)),
        "no-products-sorter": Stream([*sorter, "--products=off", CUTS], cut(belt, lines=None)),
        "troubled-default": Stream([four, CUTS], troubled(field), CUT - 1),
        "troubled-sorter": Stream([*sorter, CUTS], troubled(belt)),
        "restart-auto": Stream(["--endmembers=auto", CUTS], restarted(belt), 0),
        "restart-sorter": Stream([*sorter, CUTS], restarted(belt)),
        "references-default": Stream([four], recalibrated(), 40),
        "references-fixed": Stream([FIXED], recalibrated()),
    }


STREAMS = _streams()
