"""Which values of a label image are classes, and what each is called."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from gpu_stages.settings import MAX_ENDMEMBERS
from streamer.errors import InputError, first_few
from streamer.formats.planes.plane import Plane
from streamer.formats.text import one_line, read_text

_MAX_LIST_BYTES = 2**20
_IGNORE = 255  # in Pascal VOC, labelme and Cityscapes, among classes that count from 1
_PAIR = re.compile(r"\s*(\d+|#[0-9a-fA-F]{6})\s*=(.*)", re.S)
_TABLE_ROW = re.compile(r'(\d+|#[0-9a-fA-F]{6})"? *(?:[;:\t]|,(?!\d))[ "]*(.+)')
_NO_CLASS = re.compile(r"(?i)background|none|void|un(labell?ed|classified|defined)")
_LABELME_ZERO, _LABELME_IGNORE = "_background_", "__ignore__"
_EDGE_PIXELS = 3  # the widest that an editor's smoothing is taken to reach from a solid colour


def listed_names(names: Sequence[str], image: object) -> list[str]:
    """The names themselves, or the lines of the one file that they name, or of labelme's."""
    file = Path(names[0]) if len(names) == 1 and "." in names[0] else None
    if not names and isinstance(image, str | os.PathLike) and Path(image).name == "label.png":
        file = Path(image).with_name("label_names.txt")
    if file and os.path.isfile(file):  # noqa: PTH113 (a name may be too long for a path)
        names = _names_in(file)
    return [one_line(name) for name in names if name != _LABELME_IGNORE]


def _names_in(file: Path) -> list[str]:
    """The rows of a table of values and names become VALUE=NAME, without its heading."""
    lines = [line.strip(' \t,;"') for line in read_text(file, _MAX_LIST_BYTES).split("\n")]
    lines = list(filter(None, lines))
    if not lines:
        raise InputError(f"{file} lists no names.")
    rows = [_TABLE_ROW.fullmatch(line) for line in lines]
    if all(rows[1:]) and any(rows):
        return [f"{row[1]}={row[2]}" for row in rows if row]
    return lines


def class_names(plane: Plane, names: list[str], notes: list[str]) -> tuple[dict[int, str], int]:
    """The name of each value that is a class, and the lowest value that is a mark: 0 or 1.

    The plane's values are whole numbers, negative where it has no data.
    """
    pairs = [_PAIR.fullmatch(name) for name in names]
    given = {pair[1].lower(): pair[2].strip() for pair in pairs if pair} if all(pairs) else {}
    listed = [] if given else names
    present = [x for x in np.unique(plane.values).tolist() if x >= 0]
    if plane.is_picture:
        edges = _smoothed_edges(plane.values, present, notes)
        present = [x for x in present if x not in edges or given.keys() & _keys(plane, x)]
    others = [x for x in present if 0 < x != _IGNORE]
    counted = others and others[-1] <= 2 * len(others) + 10
    is_named = given.keys() & _keys(plane, _IGNORE) or any(plane.names[_IGNORE:])
    if _IGNORE in present and counted and not is_named:
        present.remove(_IGNORE)
        notes.append(f"The value {_IGNORE} marks pixels to ignore; --names can make it a class.")
    first = 0 if "0" in given or _zero_is_class(plane, present, listed) else 1
    if first == 0 and 0 in present:
        notes.append("Pixels without a label are negative or no data, so 0 is a class.")
    present = [x for x in present if x >= first]
    if not 0 < len(present) <= MAX_ENDMEMBERS:
        raise InputError(
            f"The label image has {len(present)} classes, and needs 1 to {MAX_ENDMEMBERS}. "
            "Give each class one value or colour, without smoothed edges."
        )
    keys = {value: _keys(plane, value) for value in present}
    if listed:
        given = _by_position(listed, [x[0] for x in keys.values()], first, present[-1])
    if not given:
        own = {} if plane.in_colour else dict(enumerate(plane.names))
        return {value: own.get(value) or f"class {x[0]}" for value, x in keys.items()}, first
    called = {value: given[key] for value, x in keys.items() for key in x if given.get(key)}
    if not called:
        raise _unnamed([x[0] for x in keys.values()], first)
    if left := [x[0] for value, x in keys.items() if value not in called]:
        notes.append(f"--names leaves out {', '.join(left)}, which are taken as no label.")
    if absent := [x for key, x in given.items() if not any(key in y for y in keys.values())]:
        notes.append(f"The label image has no pixel of {first_few(absent)}.")
    if listed and plane.colours:
        shown = ", ".join(f"{name} is {keys[value][-1]}" for value, name in called.items())
        notes.append(f"By the picture's palette, {shown}.")
    return called, first


def _keys(plane: Plane, value: int) -> list[str]:
    """The ways in which --names may give a value, the usual one first."""
    if plane.in_colour:
        return [f"#{value:06x}"]
    if value in plane.colours:
        return [str(value), f"#{plane.colours[value]:06x}"]
    return [str(value), f"#{value * 0x010101:06x}"] if plane.is_picture else [str(value)]


def _zero_is_class(plane: Plane, present: list[int], listed: list[str]) -> bool:
    """It may be where something else marks the pixels without a label."""
    unlabelled = plane.values < 0
    if plane.names and (not plane.names[0] or _NO_CLASS.fullmatch(plane.names[0])):
        return False
    if not unlabelled.any() or listed[:1] == [_LABELME_ZERO]:
        return False
    if np.any(unlabelled & ~plane.no_data):  # negative values
        return True
    if 0 not in present:
        return False
    if listed:
        return len(listed) == present[-1] + 1
    return bool(unlabelled.sum() > np.sum(plane.values == 0))


def _by_position(listed: list[str], keys: list[str], first: int, last: int) -> dict[str, str]:
    has_one_more = first == 1 and len(listed) == last + 1
    if listed[0] == _LABELME_ZERO or (has_one_more and _NO_CLASS.fullmatch(listed[0])):
        listed = listed[1:]
    elif has_one_more:
        raise InputError(
            f"--names gives {len(listed)} names for the labels 1 to {last}, so the first may be "
            f"that of 0; say which is which, as in {keys[0]}={listed[1]}."
        )
    given = {str(value): name for value, name in enumerate(listed, first)}
    if not given.keys() >= set(keys):
        raise _unnamed(keys, first)
    return given


def _unnamed(keys: list[str], first: int) -> InputError:
    return InputError(
        f"--names must name each of the labels {', '.join(keys)}, "
        f"as in {keys[0]}=PET, or be a list for the values from {first} on."
    )


def _smoothed_edges(values: np.ndarray, present: list[int], notes: list[str]) -> set[int]:
    """The values that only line the edges of others, if they outnumber these.

    A class that is painted fills a square of 3 x 3 somewhere. Points and strokes do not, but they
    lie apart from the solid classes, or are few.
    """
    from scipy import ndimage

    if len(present) < 3 or present[-1] <= 2 * len(present) + 10 or min(values.shape) < 3:
        return set()
    is_even = ndimage.minimum_filter(values, 3) == ndimage.maximum_filter(values, 3)
    solid = np.unique(values[is_even & (values > 0)])
    thin = ~np.isin(values, solid) & (values > 0)
    near = ndimage.maximum_filter(np.isin(values, solid), 2 * _EDGE_PIXELS + 1)
    marks, ranks = np.unique(values[thin], return_inverse=True)
    edges = marks[np.bincount(ranks, near[thin]) > np.bincount(ranks) / 2]
    if len(edges) <= len(solid):
        return set()
    notes.append(f"{len(edges)} colours occur only at smoothed edges, and are no label.")
    return set(edges.tolist())
