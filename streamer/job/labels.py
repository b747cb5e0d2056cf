"""Which pixels of a recording are of which class: from a label image, or from named rectangles."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from gpu_stages.settings import MAX_ENDMEMBERS
from streamer.errors import InputError
from streamer.formats.cells import read_cells
from streamer.formats.spectra.table_layout import TOTAL
from streamer.formats.spectra.wide_table import unquoted
from streamer.formats.text import one_line
from streamer.job.calibration import FileOrArray
from streamer.job.mask import plane_of

MOST_RECTANGLES = 100_000
_BOUNDS = "first_row", "last_row", "first_sample", "last_sample"
_RECTANGLE = re.compile(r"(.+)=\s*(\d{1,9})\s*-\s*(\d{1,9})\s*,\s*(\d{1,9})\s*-\s*(\d{1,9})\s*")
Rectangle = tuple[str, int, int, int, int]  # a name, and its inclusive bounds


@dataclass
class Labels:
    image: np.ndarray  # (lines, samples) int16: k + 1 for the class k, and 0 without a label
    names: list[str]
    notes: list[str] = field(default_factory=list)

    @classmethod
    def of_image(cls, given: FileOrArray, names: Sequence[str], shape: tuple[int, int]) -> "Labels":
        """names are those of the values 1, 2 and so on, or are written VALUE=NAME."""
        plane, notes = plane_of(given, "A label image"), []
        if plane.values.shape != shape:
            raise InputError(
                "The label image has {} lines x {} samples, but the recording has {} x {}.".format(
                    *plane.values.shape, *shape
                )
            )
        values = np.where(plane.no_data, 0, plane.values)
        if np.any(values != np.round(values)):
            raise InputError("A label image holds a whole number for each class, and 0 for none.")
        values, first = values.astype(np.int64), 1
        if values.min() < 0:
            notes.append("Some labels are negative, so these mean no label, and 0 is a class.")
            first = 0
        labelled = (values >= first) & ~plane.no_data
        present, ranks = np.unique(values[labelled], return_inverse=True)
        if not 0 < len(present) <= MAX_ENDMEMBERS:
            raise InputError(
                f"The label image has {len(present)} classes, and needs 1 to {MAX_ENDMEMBERS}. "
                "Give each class one value or colour, without smoothed edges."
            )
        keys = [f"#{x:06x}" if plane.in_colour else str(x) for x in present.tolist()]
        called = {str(value): name for value, name in enumerate(plane.names)}
        called |= _given_names(names, keys, first)
        each = [called.get(key) or f"class {key}" for key in keys]
        distinct = list(dict.fromkeys(each))
        image = np.zeros(shape, np.int16)
        image[labelled] = np.array([distinct.index(name) + 1 for name in each])[ranks]
        return cls(image, distinct, notes)

    def add(self, rectangles: Sequence[Rectangle]) -> None:
        """Where rectangles of different classes overlap, the pixels get no label."""
        disputed = np.zeros(self.image.shape, bool)
        for name, top, bottom, left, right in rectangles:
            if not (top <= bottom < len(self.image) and left <= right < self.image.shape[1]):
                raise InputError(
                    f"The rectangle {name}={top}-{bottom},{left}-{right} is not within the "
                    "recording's rows 0-{} and samples 0-{}.".format(
                        *np.subtract(disputed.shape, 1)
                    )
                )
            place, value = np.s_[top : bottom + 1, left : right + 1], self._value_of(name)
            disputed[place] |= (self.image[place] != 0) & (self.image[place] != value)
            self.image[place] = value
        if disputed.any():
            self.notes.append(f"{disputed.sum()} pixels have two labels, and are left out.")
            self.image[disputed] = 0

    def fill(self, name: str) -> None:
        """Give all other pixels this class."""
        self.image[self.image == 0] = self._value_of(one_line(name))

    def _value_of(self, name: str) -> int:
        if name not in self.names:
            if len(self.names) == MAX_ENDMEMBERS:
                raise InputError(f"There may be {MAX_ENDMEMBERS} classes at most.")
            self.names.append(name)
        return self.names.index(name) + 1


def parse_rectangle(text: str) -> Rectangle:
    if not (found := _RECTANGLE.fullmatch(text)) or not one_line(found[1]):
        raise InputError(
            f"--region takes NAME=ROWS,SAMPLES, such as PET=10-40,120-160, not {text!r}."
        )
    return one_line(found[1]), int(found[2]), int(found[3]), int(found[4]), int(found[5])


def read_rectangles(path: Path, notes: list[str]) -> list[Rectangle]:
    """A table with the columns name, first_row, last_row, first_sample and last_sample."""
    rows = read_cells(path, notes)
    keys = ([re.sub(r"\W+", "_", cell.text.lower()) for cell in row] for row in rows)
    wanted = "name", *_BOUNDS
    start, header = next(((i, x) for i, x in enumerate(keys) if set(wanted) <= set(x)), (0, []))
    if not header or len(rows) > MOST_RECTANGLES:
        raise InputError(
            f"{path} needs the columns {', '.join(wanted)}, and {MOST_RECTANGLES} rows at most."
        )
    rectangles = []
    for row in rows[start + 1 :]:
        if not any(cell.is_number for cell in row) or TOTAL.fullmatch(row[0].text.lower()):
            notes.append(f"Line {row[0].line} of {path.name} holds no rectangle, and is ignored.")
            continue
        cells = [row[place] for place in map(header.index, wanted) if place < len(row)]
        bounds = [cell.value(path) for cell in cells[1:]]
        if (
            len(bounds) < 4
            or not cells[0].text
            or not all(x >= 0 and x.is_integer() for x in bounds)
        ):
            raise InputError(f"Line {row[0].line} of {path} needs a name and four whole numbers.")
        top, bottom, left, right = map(int, bounds)
        rectangles.append((unquoted(cells[0].text), top, bottom, left, right))
    return rectangles


def _given_names(names: Sequence[str], keys: list[str], first: int) -> dict[str, str]:
    """By the text of a value."""
    pairs = [re.fullmatch(r"\s*(\d+|#[0-9a-fA-F]{6})\s*=(.*)", name) for name in names]
    if all(pairs):
        given = {pair[1].lower(): one_line(pair[2]) for pair in pairs if pair}
    else:
        given = {str(value): one_line(name) for value, name in enumerate(names, first)}
    if given and not given.keys() >= set(keys):
        raise InputError(
            f"--names must name each of the labels {', '.join(keys)}, "
            f"as in {keys[0]}=PET, or be a list for the values from {first} on."
        )
    return given
