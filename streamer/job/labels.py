"""Which pixels of a recording are of which class: from a label image, or from named rectangles."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import compress
from pathlib import Path

import numpy as np

from gpu_stages.settings import MAX_ENDMEMBERS
from streamer.errors import InputError, suggestion
from streamer.formats.cells import BLANK, MAX_SMALL_BYTES, NUMBER, Table
from streamer.formats.spectra.table_layout import TOTAL, ends_with_sums
from streamer.formats.spectra.wide_table import unquoted
from streamer.formats.text import one_line, read_utf8, spelt_alike
from streamer.job.calibration import FileOrArray
from streamer.job.label_names import class_names, listed_names
from streamer.job.mask import plane_of
from streamer.scene_info import SceneInfo

MOST_RECTANGLES = 100_000
_MOST_NOTES = 8
_BOUNDS = "first_row", "last_row", "first_sample", "last_sample"
_RECTANGLE = re.compile(r"(.+)=\s*(\d{1,9})\s*-\s*(\d{1,9})\s*,\s*(\d{1,9})\s*-\s*(\d{1,9})\s*")
Rectangle = tuple[str, int, int, int, int]  # a name, and its inclusive bounds


@dataclass
class Labels:
    image: np.ndarray  # (lines, samples) int16: k + 1 for the class k, and 0 without a label
    names: list[str]
    notes: list[str] = field(default_factory=list)
    # (lines, samples) what is marked, but as no class, such as an object's rim. `fill` spares it.
    ignored: np.ndarray | None = None

    @classmethod
    def of_image(
        cls,
        given: FileOrArray,
        names: Sequence[str],
        shape: tuple[int, int],
        scene: SceneInfo | None = None,
    ) -> "Labels":
        """names are those of the values 1, 2 and so on, or VALUE=NAME, or one file that lists them.

        The scene places shapes, and an image that has a map grid.
        """

        def fits(found: tuple[int, int]) -> None:
            if found != shape:
                raise InputError(
                    f"The label image has {found[0]} lines x {found[1]} samples, "
                    f"but the recording has {shape[0]} x {shape[1]}."
                )

        scene = scene or SceneInfo("", *shape, 1, "uint8")
        plane = plane_of(given, "A label image", scene, check=fits)
        notes = list(plane.notes)
        values = np.where(plane.no_data, 0, plane.values)
        if values.dtype.kind == "f" and np.any((values % 1 != 0) | (np.abs(values) > 2**31)):
            raise InputError("A label image holds a whole number for each class, and 0 for none.")
        plane = replace(plane, values=np.where(plane.no_data, -1, values.astype(np.int64)))
        called, first = class_names(plane, listed_names(names, given), notes)
        each = spelt_alike(called.values(), notes)
        distinct = list(dict.fromkeys(each))
        image = np.zeros(shape, np.int16)
        for value, name in zip(called, each, strict=True):
            image[plane.values == value] = distinct.index(name) + 1
        return cls(image, distinct, notes, (plane.values >= first) & (image == 0))

    def add(self, rectangles: Sequence[Rectangle]) -> None:
        """Where rectangles of different classes overlap, the pixels get no label."""
        disputed = np.zeros(self.image.shape, bool)
        for name, top, bottom, left, right in dict.fromkeys(rectangles):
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
        rest = self.image == 0 if self.ignored is None else (self.image == 0) & ~self.ignored
        self.image[rest] = self._value_of(one_line(name))

    def _value_of(self, name: str) -> int:
        if name not in self.names:
            name = spelt_alike([*self.names, name], self.notes)[-1]
            self.notes[:] = dict.fromkeys(self.notes)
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


def read_rectangles(
    path: Path, notes: list[str], quantities: Sequence[str] = ()
) -> tuple[list[Rectangle], dict[str, np.ndarray]]:
    """A table with the columns name, first_row, last_row, first_sample and last_sample.

    Also gives each quantity's column (n,), with NaN for an empty cell.
    """
    table = Table(path, read_utf8(path, MAX_SMALL_BYTES, notes))
    keys = ([re.sub(r"\W+", "_", text.lower()) for text in texts] for texts in table.texts())
    wanted = "name", *_BOUNDS
    start, header = next(((i, x) for i, x in enumerate(keys) if set(wanted) <= set(x)), (0, []))
    if not header:
        raise InputError(f"{path} needs the columns {', '.join(wanted)}.")
    body = table[start + 1 :, [0, *map(header.index, wanted)]]
    texts = list(body[:, :2].texts())
    is_total = np.array([bool(TOTAL.fullmatch(first.lower())) for first, _ in texts], bool)
    if is_total.any():  # unless it has four bounds of its own
        numbers = body[:, 2:].rough()
        is_sum = np.isnan(numbers).any(axis=1)
        is_sum[-1] |= len(numbers) > 1 and ends_with_sums(numbers)
        is_total &= is_sum
    is_kept = (body.kinds >= NUMBER).any(axis=1) & ~is_total
    if is_kept.sum() > MOST_RECTANGLES:
        raise InputError(f"{path} may have {MOST_RECTANGLES} rectangles at most.")
    for line in body.lines[~is_kept][:_MOST_NOTES]:
        notes.append(f"Line {line} of {path.name} holds no rectangle, and is ignored.")
    body = body[is_kept, 1:]
    bounds = body[:, 1:].values()
    is_whole = ((bounds >= 0) & (bounds < 2**31) & (bounds == np.round(bounds))).all(axis=1)
    if (is_bad := ~is_whole | (body.kinds[:, 0] == BLANK)).any():
        raise InputError(
            f"Line {body.lines[is_bad.argmax()]} of {path} needs a name and four whole numbers."
        )
    names = (unquoted(name) for _, name in compress(texts, is_kept))
    headings = table.row(start)
    rows = start + 1 + np.flatnonzero(is_kept)
    values = {}
    for name in quantities:
        column = headings.index(heading_of(name, headings, path))
        values[name] = table[rows, [column]].values().ravel()
    return list(zip(names, *bounds.astype(int).T.tolist(), strict=True)), values


def heading_of(quantity: str, headings: list[str], file: object) -> str:
    """Case aside, and with or without a unit in brackets."""
    for trimmed in "$", r"\s*[(\[].*":
        for heading in headings:
            if re.sub(trimmed, "", heading).casefold() == quantity.casefold():
                return heading
    raise InputError(
        f"{file} has no column of numbers {quantity!r}{suggestion(quantity, headings)}"
    )
