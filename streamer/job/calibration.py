"""Dark and white references, which turn a detector's counts into reflectance."""

import copy
import math
import os
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import permutations
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from gpu_stages.arrays import Doubles, Flags
from gpu_stages.core.cleaning import Calibration
from gpu_stages.final.checks import ResultWarning
from gpu_stages.inspection.references import MeanFrame, mean_frame, usable_span
from streamer.errors import InputError
from streamer.formats import Cube
from streamer.formats.axes import AxisOrder, parse_axes
from streamer.formats.cubes.cube import rule_of
from streamer.formats.readers import open_frames
from streamer.scene_info import SceneInfo

FileOrArray = str | os.PathLike[str] | ArrayLike
_SHOWS = {"dark": "the closed shutter", "white": "the panel"}
_LEAST_USABLE = 0.25  # of the elements that see the panel
_SCATTERED = 0.01  # of the elements; more that saturate are not just hot ones
_SAME_EXPOSURE = 0.01  # relative difference
_OTHER_UNIT = 100  # exposures that differ by this factor are more likely in other units


class Reference(NamedTuple):
    given: FileOrArray
    info: SceneInfo
    mean: MeanFrame


class Inspection(NamedTuple):
    """The calibration for one scene, with what was corrected and what remains doubtful."""

    calibration: Calibration | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[ResultWarning, ...] = ()


class References:
    """Without a white the dark is only subtracted; without a dark, dark is 0.

    `axes` is the scene's --axes, which a reference follows if its format leaves them open.
    """

    def __init__(
        self,
        given: Mapping[str, FileOrArray | None],
        saturation: float | None = None,
        axes: str | Sequence[str] | None = None,
    ) -> None:
        self._saturation = saturation
        self.by_kind: dict[str, Reference] = {}
        self._take(given, parse_axes(axes))

    def replaced_by(self, given: Mapping[str, FileOrArray]) -> Self:
        other = copy.copy(self)
        other._take(given, None)
        return other

    def on(self, info: SceneInfo) -> Inspection:
        """Those of another size are left as they are, for the cleaning rule to refuse."""
        if not self.by_kind:
            return Inspection()
        facts = info.samples, info.bands, info.wavelengths_nm, info.good_bands, info.exposure
        return self._inspected(*facts)

    def _take(self, given: Mapping[str, FileOrArray | None], order: AxisOrder | None) -> None:
        self._inspected = lru_cache(4)(self._inspect)
        self.by_kind = dict(self.by_kind)
        for kind, source in given.items():
            if source is not None:
                with open_frames(source, kind, order) as cube:
                    self.by_kind[kind] = self._read(kind, source, cube)
        infos = [each.info for each in self.by_kind.values()]
        if len({(x.samples, x.bands) for x in infos}) == 1:
            self.on(infos[0])  # to refuse them before any scene, if they are swapped

    def _read(self, kind: str, given: FileOrArray, cube: Cube) -> Reference:
        rule = rule_of(cube.info, saturation=self._saturation)
        return Reference(given, cube.info, mean_frame(cube.read, cube.lines, rule, kind == "white"))

    def _fitted(self, kind: str, shape: tuple[int, int], notes: list[str]) -> Reference:
        """Read again with its axes in another order, if only that gives it the scene's size."""
        own = self.by_kind[kind]
        sizes = own.info.lines, own.info.samples, own.info.bands
        if sizes[1:] == shape or not any(x[1:] == shape for x in permutations(sizes)):
            return own
        for order in permutations(range(3)):
            with open_frames(own.given, kind, order) as cube:
                if (cube.info.samples, cube.info.bands) == shape:
                    notes.append(f"The {kind} reference's axes are put in the scene's order.")
                    return self._read(kind, own.given, cube)
        return own

    def _inspect(
        self,
        samples: int,
        bands: int,
        centres: tuple[float, ...] | None,
        good_bands: tuple[bool, ...] | None,
        exposure: float | None,
    ) -> Inspection:
        notes: list[str] = []
        doubts: dict[str, str] = {}  # by code
        fitted = {kind: self._fitted(kind, (samples, bands), notes) for kind in self.by_kind}
        frames = {kind: _in_order(kind, x, centres, notes, doubts) for kind, x in fitted.items()}
        for kind, (_, _, mean) in fitted.items():
            if mean.blank_lines or mean.other_lines:
                notes.append(
                    f"Of the {kind} reference's {mean.lines} lines, {mean.blank_lines} are blank "
                    f"and {mean.other_lines} do not show {_SHOWS[kind]}; these are left out."
                )
        gain = _exposure_gain(
            {kind: x.info.exposure for kind, x in fitted.items()}, exposure, doubts
        )
        if "white" in frames:
            dark = frames.get("dark", np.zeros_like(frames["white"]))
            span = gain * _checked_span(dark, frames["white"], good_bands, doubts)
        else:
            dark = frames["dark"]
            span = np.ones_like(dark)
        warnings = tuple(ResultWarning(code, text) for code, text in doubts.items())
        return Inspection(Calibration.from_references(dark, dark + span), tuple(notes), warnings)


def runs_of(flags: Flags) -> str:
    """The indices at which they are set, as --bands takes them."""
    indices = np.flatnonzero(flags)
    runs = np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1) if len(indices) else []
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def _checked_span(
    dark: Doubles, white: Doubles, good_bands: tuple[bool, ...] | None, doubts: dict[str, str]
) -> Doubles:
    """(samples, bands) white less dark, NaN where it cannot be used."""
    if dark.shape != white.shape:
        raise InputError(
            "The dark frame has {} samples x {} bands, but the white one has {} x {}.".format(
                *dark.shape, *white.shape
            )
        )
    span, beside = usable_span(dark, white)
    if np.isfinite(span[~beside]).mean() < _LEAST_USABLE:
        raise InputError(
            "The white frame is mostly saturated or no brighter than the dark one; "
            "are the two swapped?"
        )
    if beside.any():
        doubts["white_off_panel"] = (
            f"The white reference is dark in columns {runs_of(beside)}, which are left out: the "
            "panel or the light does not reach them. Record it across the whole swath."
        )
    clipped = np.isnan(white[~beside]) & ~np.isnan(dark[~beside])
    if good_bands and len(good_bands) == white.shape[1]:
        clipped &= good_bands
    bands = clipped.mean(axis=0) > 10 * _SCATTERED
    if clipped.mean() > _SCATTERED and bands.any():
        doubts["white_saturated"] = (
            f"The white reference is saturated, or has no values, in bands {runs_of(bands)}, which "
            "are left out. Record it, and the scene, with a shorter exposure."
        )
    return span


def _in_order(
    kind: str,
    reference: Reference,
    centres: tuple[float, ...] | None,
    notes: list[str],
    doubts: dict[str, str],
) -> Doubles:
    """Its mean (samples, bands), with the bands in the scene's order if they are the same ones."""
    own, counts = reference.info.wavelengths_nm, reference.mean.counts
    if not own or not centres or len(own) != len(centres) or len(own) < 2:
        return counts
    tolerance = np.ptp(centres) / (len(centres) - 1) / 2  # half a band
    if np.allclose(own, centres, 0, tolerance):
        return counts
    if np.allclose(sorted(own), sorted(centres), 0, tolerance):
        notes.append(
            f"The {kind} reference's bands are put in the order of the scene's wavelengths."
        )
        return counts[:, np.argsort(own)[np.argsort(np.argsort(centres))]]
    doubts["reference_wavelengths"] = (
        f"The {kind} reference's wavelengths are {own[0]:g} to {own[-1]:g} nm, and the scene's "
        f"{centres[0]:g} to {centres[-1]:g} nm. They are paired by band number, which is wrong "
        "if the camera's window or binning was changed; then record new references."
    )
    return counts


def _exposure_gain(
    own: Mapping[str, float | None], scene: float | None, doubts: dict[str, str]
) -> float:
    """How much brighter the white would be at the scene's exposure."""
    if scene is None:
        return 1.0
    other = {
        x: y for x, y in own.items() if y and not math.isclose(y, scene, rel_tol=_SAME_EXPOSURE)
    }
    if not other:
        return 1.0
    gain = scene / other.get("white", scene)
    if not 1 / _OTHER_UNIT < gain < _OTHER_UNIT:
        gain = 1.0
    listed = " and ".join(f"the {kind}'s {exposure:g}" for kind, exposure in other.items())
    doubts["reference_exposure"] = (
        f"The scene's exposure is {scene:g}, but {listed}. "
        + f"White less dark is multiplied by {gain:.3g}. " * (gain != 1)
        + "The dark level may change with the exposure, so record the references at the scene's."
    )
    return gain
