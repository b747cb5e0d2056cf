"""The user's spectra on a scene's bands: a library that names endmembers, or fixed endmembers."""

import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from gpu_stages.arrays import Doubles, Flags
from gpu_stages.core.binning import BandGroups
from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.core.solver import fixed_solver
from gpu_stages.errors import UnmixingError
from gpu_stages.final.checks import ResultWarning
from gpu_stages.options import Declaration, checked, flag_of
from gpu_stages.settings import MAX_ENDMEMBERS
from gpu_stages.spectra.absorptions import (
    ALL_WINDOWS,
    INFRARED,
    Absorptions,
    Windows,
    absorptions_of,
)
from gpu_stages.spectra.cover import covers_of
from gpu_stages.spectra.library import compare, resample
from gpu_stages.spectra.materials import named_rows
from gpu_stages.spectra.naming import BRIGHTNESS_LIMIT, MATCHES, UNKNOWN, AngleLimits, evidence_of
from gpu_stages.spectra.scale import BRIGHTEST_REFLECTANCE, scale_by_size
from gpu_stages.stages.protocol import NamedSpectra
from streamer.errors import InputError
from streamer.formats import Spectra
from streamer.formats.spectral_python import is_spectral_python, library_of
from streamer.job.binning import BinnedInfo, unbinned
from streamer.job.calibration import FileOrArray
from streamer.scene_info import SceneInfo

USUAL_INTEGER_SCALE = 10_000.0
_SAME_NM = 0.01  # wavelengths in a table are rounded
_RIVALS = 8  # of a name by absorptions, whose fits are kept
Grid = tuple[float, ...] | None


@dataclass(frozen=True)
class Naming:
    names: list[str]  # distinct, for bands and titles
    nearest: list[list[tuple[str, float]]]  # for each endmember, library names and their degrees
    labels: list[str]  # the bare name of the user's spectrum, or UNKNOWN; they may repeat
    # The rest is from a library. For each endmember that its absorptions named, the best fits.
    fits: tuple[dict[str, float], ...] = ()
    matches: NamedSpectra | None = None  # (p, bands) what named each, or else the nearest
    warnings: tuple[ResultWarning, ...] = ()

    @classmethod
    def numbered(cls, count: int) -> "Naming":
        names = [f"endmember {index + 1}" for index in range(count)]
        return cls(names, [[] for _ in names], [UNKNOWN] * count)


class _KnownSpectra:
    """From files or folders, or from an array (n, bands) on the scene's own bands."""

    def __init__(self, given: FileOrArray) -> None:
        self.spectra = self._read(given)
        self._values = np.where(self.spectra.good_bands or True, self.spectra.values, np.nan)
        self._scale_by_size = scale_by_size(self._values)
        self._resampled = lru_cache(4)(self._resample)

    def _read(self, given: Any) -> Spectra:
        from streamer.formats.libraries import read_library  # and with it all their readers

        return read_library(paths) if (paths := paths_in(given)) else _of(given)

    def notes_for(self, info: SceneInfo) -> list[str]:
        notes = list(self.spectra.notes)
        if self.spectra.wavelengths_nm and not info.wavelengths_nm:
            notes.append(
                "The scene has no wavelengths, so the given spectra are taken to be on its bands; "
                "--wavelengths can say otherwise."
            )
        return notes

    def _own_scale(self) -> float | None:
        """The value that stands for a reflectance of 1, if the file says or its values show it."""
        return self.spectra.reflectance_scale or (1.0 if self._scale_by_size == 1 else None)

    def _is_normalised(self) -> bool:
        """Spectra that were each scaled to a peak of 1 have lost their brightness."""
        peaks = np.fmax.reduce(self._values, axis=1)
        return len(peaks) > 1 and bool(np.all(np.abs(peaks - 1) < 0.05))

    def on_bands_of(self, info: SceneInfo) -> Doubles:
        """(n, bands) in the file's units, NaN where it has no value. Kept for the next call."""
        return self._resampled(*self._grid_of(info))

    def _grid_of(self, info: SceneInfo) -> tuple[Any, ...]:
        """The arguments of _resample. Spectra from a binned scene are not binned again."""
        own, theirs = self.spectra.wavelengths_nm, info.wavelengths_nm
        are_binned = self._values.shape[1] == info.bands
        if are_binned and own and theirs:
            are_binned = np.allclose(own, theirs, rtol=0, atol=_SAME_NM)
        if are_binned or not isinstance(info, BinnedInfo):
            return info.bands, info.wavelengths_nm, info.fwhm_nm
        source = info.source
        return source.bands, source.wavelengths_nm, source.fwhm_nm, info.bin_size, source.good_bands

    def _resample(
        self,
        bands: int,
        centres: Grid,
        widths: Grid,
        bin_size: int = 1,
        good_bands: tuple[bool, ...] | None = None,
    ) -> Doubles:
        grids = self.spectra.wavelengths_nm, centres, widths
        own, theirs, fwhm = (None if grid is None else np.array(grid) for grid in grids)
        if theirs is None and own is not None and len(own) != bands:
            raise UnmixingError(
                f"the given spectra have {len(own)} bands and the scene {bands}, "
                "and the scene has no wavelengths to resample by: give them with --wavelengths"
            )
        values = resample(self._values, own, theirs, bands, fwhm)
        return values if bin_size == 1 else BandGroups(bin_size, bands, good_bands).means(values)


class Library(_KnownSpectra):
    """`angle`, in degrees, and `brightness`, a factor, limit how far a match by angle may be."""

    def __init__(
        self,
        given: FileOrArray,
        angle: float | None = None,
        brightness: float | None = None,
        match: str = "angle",
    ) -> None:
        super().__init__(given)
        self._angle, self._brightness = match_limits(angle, brightness)
        self.match = checked("--match", match, str, Declaration("", choices=MATCHES))
        self._reflectance_scale = None if self._is_normalised() else self._own_scale()
        self._limits = lru_cache(4)(self._new_limits)
        self._absorptions = lru_cache(8)(self._new_absorptions)

    def named_spectra(self, info: SceneInfo) -> NamedSpectra:
        return NamedSpectra(self.spectra.names, self.on_bands_of(info))

    def name(self, info: SceneInfo, found: Doubles, used: Flags, warns: bool = True) -> Naming:
        """Each endmember (p, bands) is called after the spectrum that matches it, if one does.

        info describes the scene after calibration, as the endmembers are.
        """
        known, library = self.named_spectra(info)
        used = used & np.isfinite(found).all(axis=0)
        grid = self._grid_of(info)
        comparison = compare(found, used, library)
        gains = self._gains(info, found[:, used])
        columns = self._limits(grid, used.tobytes()).accepted(comparison, self._angle, gains)
        by_angle = np.where(columns >= 0, comparison.rows[columns], -1)

        found = np.where(used, found, 0)
        absorptions: list[Absorptions | None] = [None, None]
        if warns or self.match != "angle":
            bands = grid, info.wavelengths_nm, used.tobytes()
            absorptions = [self._absorptions(*bands, x) for x in (INFRARED, ALL_WINDOWS)]
        scale = info.reflectance_scale or scale_by_size(found[:, used])
        evidence = evidence_of(found, scale, by_angle, *absorptions)
        # All leaves have the same absorptions, and water shows none.
        by_shape = np.array(covers_of(found, info.wavelengths_nm)) != ""
        doubted = evidence.doubted & ~by_shape
        by_fit = np.full(len(found), self.match == "absorptions")
        if self.match == "auto":
            by_fit = (evidence.overruled | doubted) & ~by_shape
        rows = np.where(by_fit, evidence.rows, by_angle)

        labels = [known[row] if row >= 0 else UNKNOWN for row in rows]
        names = list(labels)
        fits: list[dict[str, float]] = [{} for _ in rows]
        for index in np.flatnonzero(rows >= 0):
            if by_fit[index]:
                own = evidence.fits[index]
                rivals = *np.argsort(own)[-_RIVALS:], rows[index]
                fits[index] = {known[row]: round(float(own[row]), 3) for row in rivals}
                names[index] += f" (fit {own[rows[index]]:.2f})"
            else:
                names[index] += f" ({comparison.degrees[index, columns[index]]:.1f} deg)"
        indices, degrees = comparison.nearest()
        nearest = [
            [(known[index], round(angle, 3)) for index, angle in zip(row, angles, strict=True)]
            for row, angles in zip(indices.tolist(), degrees.tolist(), strict=True)
        ]
        shown = np.where(rows >= 0, rows, indices[:, 0])
        matches = NamedSpectra(tuple(known[row] for row in shown), library[shown])
        doubts = {
            index + 1: (labels[index], known[row] if row >= 0 else None)
            for index, row in enumerate(evidence.rows.tolist())
            if doubted[index] and not by_fit[index]
        }
        return Naming(distinct_names(names), nearest, labels, tuple(fits), matches, _warn(doubts))

    def _new_limits(self, grid: tuple[Any, ...], used: bytes) -> AngleLimits:
        return AngleLimits(self._resampled(*grid), self.spectra.names, np.frombuffer(used, bool))

    def _new_absorptions(
        self, grid: tuple[Any, ...], centres: Grid, used: bytes, windows: Windows
    ) -> Absorptions | None:
        library, bands = self._resampled(*grid), np.frombuffer(used, bool)
        try:
            return absorptions_of(library, self.spectra.names, centres, bands, windows)
        except UnmixingError as error:
            if self.match == "absorptions":
                raise UnmixingError(f"--match: {error}") from None
            return None

    def _gains(self, info: SceneInfo, found: Doubles) -> tuple[float, float] | None:
        """The least and most gain of a match, where both sides are reflectance."""
        scale = info.reflectance_scale
        if not scale and np.dtype(unbinned(info).dtype).kind == "f":
            # The median, as a spike or a glint says nothing of the unit.
            scale = 1.0 if np.median(found, axis=1).max() <= BRIGHTEST_REFLECTANCE else None
        if not (scale and self._reflectance_scale):
            return None
        equal = scale / self._reflectance_scale
        return equal / self._brightness, equal * self._brightness


class FixedEndmembers(_KnownSpectra):
    """`scale` multiplies them; `count` is the number of endmembers that the user also gave."""

    # The words by which messages speak of them.
    option = "fixed_endmembers"
    noun = "fixed endmembers"
    counted = "spectra"
    scale_flag = "--fixed-scale"

    def __init__(self, given: FileOrArray, scale: float | None, count: int | str | None) -> None:
        super().__init__(given)
        self._scale = scale
        self.names = self._band_names()
        held = f"{flag_of(self.option)} holds {len(self.names)} {self.counted}"
        if len(self.names) > MAX_ENDMEMBERS:
            raise InputError(f"{held}, and the most is {MAX_ENDMEMBERS}; did you mean --library?")
        if count not in (None, "auto", len(self.names)):
            raise InputError(f"{held}, but -p asks for {count}; leave -p out.")

    def naming(self) -> Naming:
        return Naming(self.names, [[] for _ in self.names], list(self.spectra.names))

    def choices_for(self, info: SceneInfo | None) -> dict[str, Any]:
        """Keywords for Settings, for this scene or before there is one."""
        if info is None:
            return {"fixed_endmembers": self.spectra.values}
        return {"fixed_endmembers": self.in_units_of(info), "find_scale": self._scale is None}

    def in_units_of(self, info: SceneInfo) -> Doubles:
        """(p, bands), NaN in the bands that a spectrum does not cover."""
        return self.on_bands_of(info) * self._factor(info)

    def covered(self, info: SceneInfo) -> Flags:
        """(bands,) those in which every spectrum has a value; no other can be used."""
        covered = np.asarray(np.isfinite(self.on_bands_of(info)).all(axis=0))
        if covered.sum() < len(self.names) <= info.bands:
            raise UnmixingError(
                f"the {len(self.names)} fixed endmembers have values in only {covered.sum()} "
                "of the scene's bands"
            )
        return covered

    def check(self, info: SceneInfo, cleaning: CleaningRule) -> None:
        """Refuse repeated spectra before a stream, and not at its end."""
        fixed_solver(self.on_bands_of(info), cleaning, "ucls")

    def notes_for(self, info: SceneInfo) -> list[str]:
        notes = super().notes_for(info)
        lacking = int(np.sum(~self.covered(info) & (info.good_bands or True)))
        if lacking:
            notes.append(f"The {self.noun} lack {lacking} of the bands, which are left out.")
        factor = self._factor(info)
        if self._scale is None and factor != 1:
            notes.append(
                f"The {self.noun} are multiplied by {factor:g} to be on the scene's scale; "
                f"{self.scale_flag} can say otherwise."
            )
        return notes

    def _band_names(self) -> list[str]:
        return distinct_names(self.spectra.names)

    def _factor(self, info: SceneInfo) -> float:
        """1 unless the user says otherwise, or both sides are known to be reflectance."""
        if self._scale is not None:
            return self._scale
        own = self._own_scale()
        theirs = info.reflectance_scale
        if theirs and not own:
            own = self._scale_by_size
            # A scene's own spectra, such as an earlier endmembers.csv, may be on any scale.
            own = theirs if theirs > 1 and own > 100 else own
        if theirs is None and own == 1 and (dtype := np.dtype(unbinned(info).dtype)).kind in "iu":
            # Whole numbers cannot be on a scale of 1.
            theirs = min(USUAL_INTEGER_SCALE, np.iinfo(dtype).max)
        return theirs / own if theirs and own else 1.0


class StageSpectra(FixedEndmembers):
    """For a stage's option of that name. If the user gives a scale, the stage applies it."""

    def __init__(self, name: str, given: FileOrArray, has_scale: bool) -> None:
        self.option = name
        self.noun = f"spectra of {flag_of(name)}"
        self.scale_flag = f"{flag_of(name)}-scale"
        super().__init__(given, 1.0 if has_scale else None, None)

    def in_units_of(self, info: SceneInfo) -> Doubles:
        try:
            return super().in_units_of(info)
        except UnmixingError as error:
            raise UnmixingError(f"{flag_of(self.option)}: {error}") from None

    def covered(self, info: SceneInfo) -> Flags:
        """A stage takes each spectrum on the bands that it has, so none is left out."""
        return np.ones(info.bands, bool)


def _warn(doubts: dict[int, tuple[str, str | None]]) -> tuple[ResultWarning, ...]:
    """By an endmember's number, its name and the one that its absorptions would give it."""
    if not doubts:
        return ()
    listed = "; ".join(
        f"endmember {number} lacks those of {name}" + (f", and has those of {other}" * bool(other))
        for number, (name, other) in doubts.items()
    )
    text = f"Names by angle disagree with the absorptions: {listed}. Try --match auto."
    return (ResultWarning("absorptions_differ", text),)


def paths_in(given: object) -> list[Path]:
    """The files or folders that an option names; none if it holds an array."""
    items = given if isinstance(given, list | tuple) else [given]
    named = [Path(x) for x in items if isinstance(x, str | os.PathLike)]
    return named if len(named) == len(items) else []


def paths_as_text(given: object) -> str | list[str] | None:
    """The same for a report."""
    names = [str(path) for path in paths_in(given)]
    return names[0] if len(names) == 1 else names or None


def match_limits(angle: float | None, brightness: float | None) -> tuple[float | None, float]:
    """--match-angle and --match-brightness, checked."""
    angle = checked("--match-angle", angle, float | None, Declaration("", above=0, most=180))
    factor = Declaration("", above=1, below=math.inf)
    brightness = checked("--match-brightness", brightness, float | None, factor)
    return angle, brightness or BRIGHTNESS_LIMIT


def distinct_names(names: Iterable[str]) -> list[str]:
    """A name that comes again gets (2), (3) and so on."""
    result: list[str] = []
    for name in names:
        free = name
        number = 1
        while free in result:
            number += 1
            free = f"{name} ({number})"
        result.append(free)
    return result


def _of(array: Any) -> Spectra:
    if isinstance(array, Mapping):
        return Spectra(*named_rows(array))
    if is_spectral_python(array):
        return library_of(array)
    try:
        values = np.array(array, float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 2 or not np.isfinite(values).any():
        raise InputError("Spectra must be a file or an array of numbers of shape (n, bands).")
    return Spectra(tuple(f"spectrum {row + 1}" for row in range(len(values))), values)
