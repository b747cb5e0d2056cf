"""What the files of particular missions leave unsaid, or say in words of their own.

EMIT, PACE's level 2 and other files that follow the CF conventions need no entry.
"""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamer.errors import InputError
from streamer.formats.axes import ROLES, AxisOrder, Hints, find_order
from streamer.formats.cubes.joined import joined
from streamer.formats.variables import WAVELENGTHS, Container, Variable


@dataclass(frozen=True)
class Layout:
    """Names are patterns, in which {} stands for a part. But for `array`, they are bare names."""

    mission: str
    array: str
    order: AxisOrder  # where the file gives no evidence
    parts: tuple[str, ...] = ("",)  # the spectrometers, whose bands are joined
    wavelengths: str = WAVELENGTHS
    widths: str = ""
    flags: str = ""  # 0 at bad bands
    bad_windows: str = ""  # pairs of wavelengths, between which bands are bad
    span: tuple[str, str, int] | None = None  # the values of the counts 0 and this one
    divisor: tuple[str, str] | None = None  # value = count / the first - the second


LAYOUTS = (
    Layout(
        "PRISMA",
        r"HDFEOS/SWATHS/PRS_L\w+_HCO/Data Fields/{}_Cube",
        (0, 2, 1),
        parts=("vnir", "swir"),
        wavelengths="listcw{}",
        widths="listfwhm{}",
        flags="listcw{}flags",
        span=("l2scale{}min", "l2scale{}max", 65535),
        divisor=("scalefactor{}", "offset{}"),
    ),
    Layout(
        "PACE",
        "observation_data/rhot_{}",
        (1, 2, 0),
        parts=("blue", "red", "swir"),
        wavelengths="{}wavelength",
        widths="{}bandpass",
    ),
    Layout(
        "Tanager",
        r"HDFEOS/(GRIDS|SWATHS)/HYP/Data Fields/(surface_reflectance|toa_radiance)",
        (1, 2, 0),
    ),
    Layout(
        "NEON",
        r"\w+/Reflectance/Reflectance_Data",
        (0, 1, 2),
        bad_windows=r"bandwindow\dnanometers",
    ),
)


def mission_cube(
    file: Container, chosen: Variable | None, hints: Hints, notes: list[str]
) -> Variable | None:
    """The cube of a known layout, or its chosen part, with named axes and the usual attributes."""
    for layout in LAYOUTS:
        found = {}
        for part in layout.parts:
            pattern = re.compile(layout.array.format(part), re.I)
            arrays = [x for x in file.variables if pattern.fullmatch(x.name) and len(x.shape) == 3]
            arrays = [x for x in arrays if chosen in (None, x)]
            if len(arrays) == 1:
                found[part] = arrays[0]
        if found:
            return _cube(file, layout, found, hints, notes)
    return None


def _cube(
    file: Container, layout: Layout, found: dict[str, Variable], hints: Hints, notes: list[str]
) -> Variable:
    part, first = next(iter(found.items()))
    lists = [x for x in file.near(layout.wavelengths.format(part), first) if x.size in first.shape]
    own = {"wavelengths": lists[0].values()} if lists else {}
    first = replace(first, attributes={**first.attributes, **own})
    order = find_order(file, first, hints, [], known=layout.order)
    axes = first.axes if any(first.axes) else tuple(ROLES[order.index(x)] for x in range(3))
    parts = [
        replace(x, axes=axes, attributes=_attributes(file, layout, name, x, x.shape[order[2]]))
        for name, x in found.items()
    ]
    names = " and ".join(x.name.rpartition("/")[2] for x in parts)
    if hints.variable is None:
        notes.append(f"The file has {layout.mission}'s layout, and the cube is {names}.")
    if len(layout.parts) == 1:
        return parts[0]
    if len({(x.shape[order[0]], x.shape[order[1]]) for x in parts}) > 1:
        raise InputError(f"{names} in {file.path} differ in size; choose one with --variable.")
    cube = joined(first.name, parts, order[2])
    if "wavelengths" in cube.attributes:
        unused = sum(x.shape[order[2]] for x in parts) - cube.shape[order[2]]
        left_out = f", without {unused} that have none" * bool(unused)
        notes.append(f"The bands are put in the order of their wavelengths{left_out}.")
    return cube


def _attributes(
    file: Container, layout: Layout, part: str, array: Variable, bands: int
) -> dict[str, Any]:
    def find(pattern: str, length: int) -> Any:
        found = file.listed(pattern.format(part), array, length) if pattern else None
        return None if found is None else found.values().ravel()

    centres = find(layout.wavelengths, bands)
    said = {"fwhm": find(layout.widths, bands), "bbl": find(layout.flags, bands)}
    if len(layout.parts) > 1:
        said |= {"wavelengths": centres, "wavelength_units": "nm"}
    windows = file.near(layout.bad_windows, array) if layout.bad_windows else []
    if centres is not None and (pairs := [x.values().ravel() for x in windows if x.size == 2]):
        said["bbl"] = ~np.any([(centres >= low) & (centres <= high) for low, high in pairs], axis=0)
    if layout.span:
        low, high = (find(name, 1) for name in layout.span[:2])
        if low is not None and high is not None:
            gain = (high.astype(float) - low) / layout.span[2]
            said |= {"scale_factor": gain, "add_offset": low}
    if layout.divisor:
        divisor, offset = (find(name, 1) for name in layout.divisor)
        if divisor is not None and offset is not None and divisor.all():
            said |= {"scale_factor": 1 / divisor.astype(float), "add_offset": -offset.astype(float)}
    return dict(array.attributes) | {key: x for key, x in said.items() if x is not None}
