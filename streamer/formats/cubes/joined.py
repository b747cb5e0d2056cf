"""One cube from several arrays: those of a sensor's spectrometers, or one for each band."""

import re
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from streamer.formats import wavelengths
from streamer.formats.variables import (
    GOOD_BANDS,
    MOST_PREVIEW_CHANNELS,
    WAVELENGTHS,
    WIDTHS,
    Computed,
    Container,
    Variable,
    bare,
)

# The attributes with a value for each band, and the value of a part that lacks one.
_PER_BAND = {"wavelengths": None, "fwhm": None, "bbl": 1, "scale_factor": 1, "add_offset": 0}
_NUMBERED = re.compile(r"(.*?)(\d+(?:[._p]\d+)?)(\D*)")


def joined(name: str, parts: Sequence[Variable], axis: int) -> Variable:
    """Along the band axis, and by wavelength; bands at a wavelength of 0 are left out."""
    counts = [part.shape[axis] for part in parts]
    attributes: dict[str, Any] = dict(parts[0].attributes)
    lists = {}
    for key, neutral in _PER_BAND.items():
        attributes.pop(key, None)
        values = [part.attributes.get(key, neutral) for part in parts]
        if any(key in x.attributes for x in parts) and all(x is not None for x in values):
            spread = map(np.broadcast_to, map(np.ravel, values), counts)
            lists[key] = np.concatenate(list(spread))
    picks = np.arange(sum(counts))
    if "wavelengths" in lists:
        picks = np.argsort(lists["wavelengths"], kind="stable")
        picks = picks[lists["wavelengths"][picks] > 0]
    attributes |= {key: values[picks] for key, values in lists.items()}
    fills = [np.ravel(part.attributes.get("_FillValue", [])) for part in parts]
    fill: Any = next((x[0] for x in fills if x.size), None)
    if fill is not None:
        attributes["_FillValue"] = fill

    def sliced(index: tuple[slice, ...]) -> np.ndarray:
        whole = (*index[:axis], slice(None), *index[axis + 1 :])
        blocks = [np.asarray(part.load()[whole], load().dtype) for part in parts]
        blocks = [
            np.where(block == own[0], fill, block) if own.size and own[0] != fill else block
            for block, own in zip(blocks, fills, strict=True)
        ]
        return np.concatenate(blocks, axis).take(picks[index[axis]], axis)

    @cache
    def load() -> Computed:
        return Computed(np.result_type(*{part.load().dtype for part in parts}), sliced)

    shape = (*parts[0].shape[:axis], len(picks), *parts[0].shape[axis + 1 :])
    return Variable(name, shape, load, attributes, parts[0].axes)


def band_families(file: Container) -> list[Variable]:
    """Images that differ only by a number in their names, such as Lt_443, as the cube Lt_*."""
    families, unnumbered = defaultdict(list), defaultdict(list)
    for image in file.variables:
        if len(image.shape) < 2 or sum(size > 1 for size in image.shape) != 2:
            continue
        group, slash, name = image.name.rpartition("/")
        if found := _NUMBERED.fullmatch(name):
            number = float(re.sub("[_p]", ".", found[2]))
            families[f"{group}{slash}{found[1]}*{found[3]}", image.shape].append((number, image))
        elif centre := _own(image, WAVELENGTHS):
            unnumbered[f"{group}{slash}*", image.shape].append((centre, image))
    return [
        _stacked(name, sorted(members, key=lambda member: member[0]))
        for (name, _), members in (families | unnumbered).items()
        if len(members) > MOST_PREVIEW_CHANNELS
    ]


def _stacked(name: str, members: Sequence[tuple[float, Variable]]) -> Variable:
    numbers = np.array([number for number, _ in members])
    listed = all(_own(image, WAVELENGTHS) for _, image in members)
    if described := wavelengths.from_band_names([x.text("long_name") for _, x in members]):
        numbers = described[0]
    named = not listed and wavelengths.could_be_centres(numbers)
    parts = []
    for number, (_, image) in zip(numbers, members, strict=True):
        own = {"wavelengths": WAVELENGTHS, "fwhm": WIDTHS, "bbl": GOOD_BANDS}
        said = {key: _own(image, pattern) for key, pattern in own.items()}
        said["wavelengths"] = number if named else said["wavelengths"]
        attributes = {
            key: value
            for key, value in image.attributes.items()
            if not re.fullmatch("|".join(own.values()), bare(key))
        }
        attributes |= {key: value for key, value in said.items() if value is not None}
        parts.append(replace(_as_band(image.squeezed(2)), attributes=attributes))
    return joined(name, parts, 0)


def _as_band(image: Variable) -> Variable:
    def load() -> Computed:
        array = image.load()
        return Computed(array.dtype, lambda index: np.asarray(array[index[1:]])[None])

    return Variable(image.name, (1, *image.shape), load, axes=("bands", *(image.axes or ("", ""))))


def _own(image: Variable, pattern: str) -> float | None:
    """The number in the image's attribute of such a name."""
    for key in image.attributes:
        if re.fullmatch(pattern, bare(key)):
            with suppress(ValueError):
                return float(image.text(key).removesuffix("nm"))
    return None
