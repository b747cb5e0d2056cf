"""What cameras' software keeps in and beside an ENVI file, on calibrating its raw counts."""

import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from streamer.formats.cubes.cube import Cube
from streamer.formats.envi_header import EnviHeader

# Specim's, HySpex's, Headwall's and Resonon's words, as a key or within the description.
_EXPOSURE = re.compile(
    r"(?im)^\W*(?:tint|shutter|(?:integration|exposure)(?:[ _]?time)?)(?: ?\(\w+\))?"
    r" *[=:] *(\d{1,9}(?:\.\d+)?) *(?:[mu]?s)? *[,;]?$"
)
_REFERENCES = ("DARKREF_{}.hdr", "WHITEREF_{}.hdr"), ("darkReference.hdr", "whiteReference.hdr")


def as_recorded(cube: Cube, header: EnviHeader, data: Path, shutter: bool) -> Cube:
    """With its exposure, and a note on references that go with it.

    Of a file that ends in lines with the shutter closed, these or else the others.
    """
    text = "\n".join(f"{key} = {value}" for key, value in header.fields.items() if len(value) < 99)
    if found := _EXPOSURE.search(f"{text}\n{header.fields.get('description', '')}"):
        cube.info = replace(cube.info, exposure=float(found[1]) or None)
    if np.dtype(cube.info.dtype).kind != "f":
        cube.notes += _notes_on_references(header, data)
    said = header.word("autodarkstartline")
    if not (re.fullmatch(r"\d{1,9}", said) and 0 < int(said) < cube.lines):
        return cube
    if shutter:
        return _Lines(cube, int(said), cube.lines)
    cube.notes.append(
        f"Lines {said}-{cube.lines - 1} are dark frames, by autodarkstartline, and no part of "
        "the scene. They are used where this file is also given as --dark."
    )
    return _Lines(cube, 0, int(said))


def _notes_on_references(header: EnviHeader, data: Path) -> list[str]:
    for names in _REFERENCES:
        files = [data.with_name(name.format(data.stem)) for name in names]
        pairs = zip(("--dark", "--white"), files, strict=True)
        flags = [f"{flag} {file}" for flag, file in pairs if os.path.isfile(file)]  # noqa: PTH113
        if flags and header.path not in files:
            return [f"References lie beside it, and apply only if given: {' '.join(flags)}."]
    with data.open("rb") as file:
        if header.integer("header offset", 0) and file.read(6) == b"HYSPEX":
            return [
                "The file holds HySpex's background and response for each detector element, which "
                "are not applied. If it is raw, convert it to radiance, or give --dark and --white."
            ]
    return []


class _Lines(Cube):
    def __init__(self, cube: Cube, start: int, stop: int) -> None:
        super().__init__(replace(cube.info, lines=stop - start), cube.notes)
        self._cube = cube
        self._start = start

    def _read(self, start: int, stop: int) -> np.ndarray:
        return self._cube.read(self._start + start, self._start + stop)

    def close(self) -> None:
        self._cube.close()
