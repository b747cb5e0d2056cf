"""--bands: a choice of bands by index or by wavelength."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gpu_stages.arrays import Flags
from gpu_stages.errors import UnmixingError
from streamer.errors import InputError
from streamer.scene_info import SceneInfo

_NUMBER = r"(\d+(?:\.\d*)?|\.\d+)"
_UNIT = r"(nm|um|[\u00b5\u03bc]m)?"
_RANGE = re.compile(rf"{_NUMBER}{_UNIT}(?:([-\u2013]){_NUMBER}?{_UNIT})?")


class _Range(NamedTuple):
    first: float
    last: float  # included; infinite for a range left open
    in_nm: bool


class BandChoice:
    """Ranges such as "3-102,115-" or "400-1300nm,1.5-1.8um", or a list of 0-based indices."""

    def __init__(self, choice: str | Iterable[int]) -> None:
        self.text = choice if isinstance(choice, str) else ",".join(map(str, choice))
        parts = re.sub(r"\s*([-\u2013])\s*|\s+(?=\D)", r"\1", self.text.strip().lower())
        self._ranges = [_parsed(part) for part in re.split(r"[,;\s]+", parts.strip(",;"))]

    def flags(self, info: SceneInfo) -> Flags:
        """(bands,) those chosen. A single wavelength chooses the band nearest to it."""
        chosen = np.zeros(info.bands, bool)
        for first, last, in_nm in self._ranges:
            if in_nm:
                chosen |= _by_wavelength(first, last, info)
            elif (highest := first if last == np.inf else last) >= info.bands:
                raise UnmixingError(
                    f"--bands names band {highest:g}, but the scene has 0 to {info.bands - 1}; "
                    "for wavelengths add nm or um"
                )
            else:
                chosen[int(first) : int(min(last, info.bands)) + 1] = True
        if not chosen.any():
            raise UnmixingError(f"--bands {self.text} holds none of the scene's bands")
        return chosen


def _parsed(part: str) -> _Range:
    found = _RANGE.fullmatch(part)
    if not found:
        raise InputError(f"--bands cannot use {part!r}; write ranges such as 3-102 or 400-1300nm.")
    start, start_unit, dash, stop, stop_unit = found.groups()
    units = start_unit or stop_unit, stop_unit or start_unit
    if not units[0] and "." in part:
        raise InputError(f"--bands {part} is no index; for wavelengths add nm or um.")
    ends = float(start), float(stop or "inf") if dash else float(start)
    first, last = (
        round(end * (1 if unit in (None, "nm") else 1000), 6)
        for end, unit in zip(ends, units, strict=True)
    )
    if first > last:
        raise InputError(f"--bands {part} runs backwards.")
    return _Range(first, last, bool(units[0]))


def _by_wavelength(first: float, last: float, info: SceneInfo) -> Flags:
    if not info.wavelengths_nm:
        raise UnmixingError("--bands names wavelengths, but the scene has none: give --wavelengths")
    centres = np.array(info.wavelengths_nm)
    if first < last:
        return (centres >= first) & (centres <= last)
    distances = np.abs(centres - first)
    return distances == min(distances.min(), np.ptp(centres) / len(centres) * 2)
