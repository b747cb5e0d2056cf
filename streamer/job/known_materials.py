"""--materials: the classes in a file of spectra, on a scene's bands."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from gpu_stages.arrays import Doubles, Flags
from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.errors import UnmixingError
from gpu_stages.spectra.library import FAIR_COVERAGE
from gpu_stages.spectra.materials import MAX_SPECTRA, Materials
from streamer.errors import InputError, suggestion
from streamer.formats import Spectra
from streamer.formats.text import spelt_alike
from streamer.job.known_spectra import FixedEndmembers, Naming, match_limits, paths_in
from streamer.scene_info import SceneInfo

# In the order of preference.
_CLASS_COLUMNS = r"class(es|[ _]?name)?", r"(class|level)[ _]?[1i]", "category|label|material|type"
_NUMBERED = re.compile(r"(.*?\D)[ _#-]*\(?(\d{1,4})\)?")


class KnownMaterials(FixedEndmembers):
    """`column` names the column of classes; `angle` and `brightness` limit what is known."""

    option = "materials"
    noun = "materials"
    counted = "classes"

    def __init__(
        self,
        given: Any,
        scale: float | None,
        count: int | str | None,
        column: str | None = None,
        angle: float | None = None,
        brightness: float | None = None,
    ) -> None:
        self._column = column
        super().__init__(given, scale, count)
        self._angle, self._brightness = match_limits(angle, brightness)
        if brightness is None and self._is_normalised():
            self._brightness = math.inf
        # This refuses what no scene could mend.
        self._as_given = Materials(self.spectra.names, self._values)
        self._materials = lru_cache(4)(self._new_materials)

    def naming(self) -> Naming:
        return Naming(self.names, [[] for _ in self.names], self.names)

    def choices_for(self, info: SceneInfo | None) -> dict[str, Any]:
        if info is None:
            return {"materials": self._as_given}
        materials = self._materials(self._grid_of(info), self._factor(info))
        return {"materials": materials, "find_scale": self._scale is None}

    def covered(self, info: SceneInfo) -> Flags:
        values = self.on_bands_of(info)
        covered = np.asarray(np.isfinite(values[self._kept(values)]).all(axis=0))
        if covered.sum() < 2:
            least = self.spectra.names[int(np.isfinite(values).sum(axis=1).argmin())]
            raise UnmixingError(
                f"the materials share only {covered.sum()} of the scene's bands; "
                f"{least!r} covers the fewest"
            )
        return covered

    def check(self, info: SceneInfo, cleaning: CleaningRule) -> None:
        self.choices_for(info)["materials"].solver(cleaning)

    def notes_for(self, info: SceneInfo) -> list[str]:
        notes = super().notes_for(info)
        if short := int(np.sum(~self._kept(self.on_bands_of(info)))):
            notes.append(f"{short} spectra of the materials cover too few bands, and are left out.")
        return notes

    def _read(self, given: Any) -> Spectra:
        from streamer.formats.libraries import with_sidecar

        spectra = super()._read(given)
        if len(spectra.names) > MAX_SPECTRA:
            raise InputError(f"--materials may hold {MAX_SPECTRA} spectra at most.")
        if len(paths := paths_in(given)) == 1:
            spectra = with_sidecar(spectra, paths[0])
        # As in EMIT's library, where water vapour absorbs.
        blank = ~np.nan_to_num(spectra.values).any(axis=0) & (len(spectra.names) > 1)
        if blank.any() and not blank.all():
            spectra = replace(spectra, values=np.where(blank, np.nan, spectra.values))
        spectra = by_class(spectra, self._column)
        notes = list(spectra.notes)
        return replace(spectra, names=spelt_alike(spectra.names, notes), notes=tuple(notes))

    def _band_names(self) -> list[str]:
        return list(dict.fromkeys(self.spectra.names))

    def _kept(self, values: Doubles) -> Flags:
        """(n,) the spectra that cover about as many bands as the best of their class."""
        coverage = np.isfinite(values).sum(axis=1)
        names = np.array(self.spectra.names)
        best = {name: coverage[names == name].max() for name in self.names}
        return coverage >= FAIR_COVERAGE * np.array([best[name] for name in self.spectra.names])

    def _new_materials(self, grid: tuple[Any, ...], factor: float) -> Materials:
        values = self._resampled(*grid) * factor
        names = self.spectra.names
        ranks = {name: rank for rank, name in enumerate(self.names)}
        rows = sorted(np.flatnonzero(self._kept(values)), key=lambda row: ranks[names[row]])
        return Materials(tuple(names[x] for x in rows), values[rows], self._angle, self._brightness)


def by_class(spectra: Spectra, column: str | None) -> Spectra:
    """The same spectra, each under the name of its class."""
    columns = {heading.casefold(): values for heading, values in spectra.columns.items()}
    if column is not None:
        columns.setdefault("name", spectra.names)
        if column.casefold() not in columns:
            hint = suggestion(column.casefold(), list(columns))
            raise InputError(f"--class-column must be one of {', '.join(columns)}{hint}")
        return _renamed(spectra, columns[column.casefold()], column)
    for pattern in _CLASS_COLUMNS:
        for heading, values in spectra.columns.items():
            if re.fullmatch(pattern, heading.casefold()):
                note = f"The classes are those of the column {heading}; see --class-column."
                notes = spectra.notes if values == spectra.names else (*spectra.notes, note)
                return replace(_renamed(spectra, values, heading), notes=notes)
    if stems := _without_numbers(spectra.names):
        note = (
            "Spectra whose names differ only in a number at the end are one class; "
            "--class-column name keeps them apart."
        )
        return replace(spectra, names=stems, notes=(*spectra.notes, note))
    return spectra


def _renamed(spectra: Spectra, classes: tuple[str, ...], column: str) -> Spectra:
    if not all(classes):
        raise InputError(f"Spectrum {classes.index('') + 1} has no class in the column {column}.")
    return replace(spectra, names=classes)


def _without_numbers(names: Sequence[str]) -> tuple[str, ...] | None:
    """Where two or more series such as "asphalt 1", "asphalt 2" show that numbers only count."""
    found = [_NUMBERED.fullmatch(name) for name in names]
    series: dict[str, list[int]] = {}
    for match in filter(None, found):
        series.setdefault(match[1], []).append(int(match[2]))
    counted = {x for x, numbers in series.items() if len(numbers) > 1 and min(numbers) <= 1}
    if len(counted) < 2 or len(set(names)) < len(names):
        return None
    return tuple(
        x[1] if x and x[1] in counted else name for x, name in zip(found, names, strict=True)
    )
