"""All the spectra that a user's options name: a library, fixed endmembers, and the stages' own."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from gpu_stages.arrays import Doubles, Flags
from gpu_stages.options import Declaration, checked, declarations, flag_of
from gpu_stages.registry import STAGE_OPTIONS
from gpu_stages.stages.protocol import NamedSpectra
from streamer.errors import InputError
from streamer.formats.wavelengths import unit_unless_stated
from streamer.job.known_materials import KnownMaterials
from streamer.job.known_spectra import FixedEndmembers, Library, Naming, StageSpectra
from streamer.scene_info import SceneInfo

SPECTRA_FILES = "library", "fixed_endmembers", "materials", "model"
SPECTRA_OPTIONS = (
    "fixed_scale",
    "match_angle",
    "match_brightness",
    "class_column",
    "match",
    "spectra_unit",
)
_OF_STAGES = [
    field.name
    for options in STAGE_OPTIONS.values()
    for field, declared in declarations(options)
    if declared.spectra
]
_REPLACES = {
    "model": ("fixed_endmembers", "library", "materials", "abundances", "live_abundances"),
    "materials": ("fixed_endmembers", "library", "abundances", "live_abundances"),
}
_NEEDS_ONE_OF = {
    "class_column": ("materials",),
    "fixed_scale": ("fixed_endmembers", "materials", "model"),
    "match_angle": ("library", "materials"),
    "match_brightness": ("library", "materials"),
    "match": ("library",),
    "identify": ("library",),
}
_SCALE = Declaration("", above=0, below=math.inf)


class GivenSpectra:
    """`given` has the options that are not None. The methods take a scene after calibration."""

    def __init__(self, given: Mapping[str, Any]) -> None:
        _check_together(given)
        # Plain values, for the report.
        self.options = {name: given[name] for name in SPECTRA_OPTIONS if name in given}
        scale = checked("--fixed-scale", given.get("fixed_scale"), float | None, _SCALE)
        self.options["fixed_scale"] = scale
        count = given.get("endmembers")
        limits = given.get("match_angle"), given.get("match_brightness")
        usual_match = "auto" if given.get("preset") == "accurate" else "angle"
        self.library: Library | None = None
        self.fixed: FixedEndmembers | None = None
        with unit_unless_stated(given.get("spectra_unit"), "--spectra-unit"):
            self.of_stages = {
                name: StageSpectra(name, given[name], f"{name}_scale" in given)
                for name in _OF_STAGES
                if name in given
            }
            if "materials" in given:
                column = given.get("class_column")
                self.fixed = KnownMaterials(given["materials"], scale, count, column, *limits)
            elif "model" in given:
                from streamer.job.known_model import KnownModel  # and with it pydantic

                self.fixed = KnownModel(given["model"], scale, count)
            elif "fixed_endmembers" in given:
                self.fixed = FixedEndmembers(given["fixed_endmembers"], scale, count)
            if "library" in given:
                match = given.get("match", usual_match)
                self.library = Library(given["library"], *limits, match)
        if given.get("match") == usual_match:  # the digests of earlier releases lack it
            del self.options["match"]

        self.by_option: dict[str, Library | FixedEndmembers] = {}
        if self.library:
            self.by_option["library"] = self.library
        self.by_option |= self.of_stages
        if self.fixed:
            self.by_option[self.fixed.option] = self.fixed

    def choices_for(self, info: SceneInfo) -> dict[str, Any]:
        """Keywords for Settings."""
        choices: dict[str, Any] = {}
        if self.fixed:
            choices |= self.fixed.choices_for(info)
            choices["stated_scale"] = self.fixed.spectra.reflectance_scale
        for name, known in self.of_stages.items():
            choices[name] = NamedSpectra(tuple(known.names), known.in_units_of(info))
        if self.by_option and info.wavelengths_nm:
            every = [known.on_bands_of(info) for known in self.by_option.values()]
            choices["given_spectra"] = np.vstack(every)
        if self.library:
            choices["library"] = self.library.named_spectra(info)
        return choices

    def naming_for(
        self, info: SceneInfo, spectra: Doubles, used: Flags, warns: bool = True
    ) -> Naming:
        if self.library:
            return self.library.name(info, spectra, used, warns)
        if self.fixed:
            return self.fixed.naming()
        return Naming.numbered(len(spectra))

    def notes_for(self, info: SceneInfo) -> list[str]:
        return [note for known in self.by_option.values() for note in known.notes_for(info)]


def _check_together(given: Mapping[str, Any]) -> None:
    for name, replaced in _REPLACES.items():
        for other in replaced:
            if name in given and other in given:
                raise InputError(f"{flag_of(name)} replaces {flag_of(other)}; give only one.")
    for name, needed in _NEEDS_ONE_OF.items():
        if given.get(name, False) is not False and given.keys().isdisjoint(needed):
            listed = " or ".join(", ".join(map(flag_of, needed)).rsplit(", ", 1))
            raise InputError(f"{flag_of(name)} needs {listed}.")
