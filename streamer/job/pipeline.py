"""A user's options applied to scenes: what files, streams and the Python API have in common."""

import copy
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from gpu_stages import registry
from gpu_stages.arrays import Doubles, Flags
from gpu_stages.core.backend import Backend
from gpu_stages.core.band_subset import BandSubset
from gpu_stages.core.binning import MOST_BINNED
from gpu_stages.core.block import Block, CoordinateCache, LineSource, NarrowLines
from gpu_stages.core.blocked_scene import blocks_of
from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.errors import UnmixingError
from gpu_stages.final.checks import ResultWarning
from gpu_stages.final.fit import Fit, fit_scene
from gpu_stages.final.run import local_scene
from gpu_stages.options import Declaration, checked, declarations, flag_of
from gpu_stages.settings import Settings
from gpu_stages.spectra.naming import UNKNOWN
from gpu_stages.stage_options import ANOMALY_RATE
from gpu_stages.stages.protocol import NamedSpectra, SceneFacts
from streamer.errors import InputError, suggestion
from streamer.formats import Cube
from streamer.formats.cubes.cube import HeldCube, NarrowCube
from streamer.formats.cubes.lazy_lines import LazyLines
from streamer.formats.extras import require
from streamer.formats.wavelengths import unit_unless_stated
from streamer.job.backend_choice import BackendChooser, LineWork
from streamer.job.band_choice import BandChoice
from streamer.job.binning import BinnedInfo, binned_cube, binned_info, unbinned, warm_up_binning
from streamer.job.calibration import FileOrArray, References
from streamer.job.flight import FLIGHT_OPTIONS, Flight
from streamer.job.known_materials import KnownMaterials
from streamer.job.known_spectra import (
    FixedEndmembers,
    Library,
    Naming,
    StageSpectra,
    paths_in,
)
from streamer.job.mask import Mask, masked, repaired
from streamer.job.progress import PassCallback, WatchedCube
from streamer.job.user_stages import description_of, load_stages
from streamer.scene_info import SceneInfo

if TYPE_CHECKING:
    from streamer.wire import Reference

_SETTINGS = {field.name: declared for field, declared in declarations(Settings)}
_STAGE_OPTIONS = {
    field.name: declared
    for options in registry.STAGE_OPTIONS.values()
    for field, declared in declarations(options)
}
# Those of format version 1. A digest holds any later option only where it is not the default.
_ALWAYS_IN_DIGEST = {
    *("endmembers", "preset", "count_method", "false_alarm", "saturation", "pca", "extract", "spp"),
    *("window", "distance", "skewers", "random_seed", "refine", "abundances", "classify"),
}
USUAL_COUNT = 10  # of endmembers, by which to judge a line's cost before they are counted
_SCALE = Declaration("", above=0, below=math.inf)
_BIN_SIZE = Declaration("", least=1, most=MOST_BINNED)
_FORMAT = Declaration("", choices=("envi", "geotiff"))


class Pipeline:
    """The keywords are the command's options; one that is None keeps its default.

    The files that they name are read here, once, so that a bad one is refused before any scene.
    """

    def __init__(
        self,
        backend: str | None = None,
        *,
        library: FileOrArray | None = None,
        match: str | None = None,
        match_angle: float | None = None,
        match_brightness: float | None = None,
        fixed_endmembers: FileOrArray | None = None,
        materials: FileOrArray | Mapping[str, Any] | None = None,
        model: Any = None,
        class_column: str | None = None,
        fixed_scale: float | None = None,
        bands: str | Iterable[int] | None = None,
        bin_bands: int | None = None,
        mask: FileOrArray | None = None,
        dark: FileOrArray | None = None,
        white: FileOrArray | None = None,
        axes: str | Sequence[str] | None = None,
        spectra_unit: str | None = None,
        format: str | None = None,
        stages: Any = None,
        stage_options: Iterable[str] | None = None,
        **choices: Any,
    ) -> None:
        self.flight = Flight(**{name: choices.pop(name, None) for name in FLIGHT_OPTIONS})
        if unknown := choices.keys() - _SETTINGS.keys() - _STAGE_OPTIONS.keys():
            own = Pipeline.__init__.__kwdefaults__ or ()
            known = [*_SETTINGS, *_STAGE_OPTIONS, *FLIGHT_OPTIONS, *own, "backend"]
            name = min(unknown)
            raise TypeError(f"there is no option named {name!r}{suggestion(name, known)}")
        self._choices = {name: value for name, value in choices.items() if value is not None}
        fixed_scale = checked("--fixed-scale", fixed_scale, float | None, _SCALE)
        self._own_stages = load_stages(() if stages is None else stages, stage_options or ())
        self._choices["stages"] = self._own_stages
        in_unit = unit_unless_stated(spectra_unit, "--spectra-unit")  # a decorator for each reader
        self._stage_spectra = {
            name: in_unit(StageSpectra)(name, choices[name], f"{name}_scale" in self._choices)
            for name, declared in _STAGE_OPTIONS.items()
            if declared.spectra and name in self._choices
        }
        self._fixed: FixedEndmembers | None = None
        count = choices.get("endmembers")
        known_as = "fixed_endmembers"
        if materials is not None or model is not None:
            known_as = "materials" if model is None else "model"
            others: dict[str, Any] = {"fixed_endmembers": fixed_endmembers, "library": library}
            others |= {} if model is None else {"materials": materials}
            others |= {name: choices.get(name) for name in ("abundances", "live_abundances")}
            if clashing := [name for name, x in others.items() if x is not None]:
                raise InputError(f"--{known_as} replaces {flag_of(clashing[0])}; give only one.")
        if materials is not None:
            self._fixed = in_unit(KnownMaterials)(
                materials, fixed_scale, count, class_column, match_angle, match_brightness
            )
        elif class_column is not None:
            raise InputError("--class-column needs --materials.")
        elif model is not None:
            from streamer.job.known_model import KnownModel  # and with it pydantic

            self._fixed = KnownModel(model, fixed_scale, count)
        elif fixed_endmembers is not None:
            self._fixed = in_unit(FixedEndmembers)(fixed_endmembers, fixed_scale, count)
        elif fixed_scale is not None:
            raise InputError("--fixed-scale needs --fixed-endmembers, --materials or --model.")
        self._choices |= self._fixed.choices_for(None) if self._fixed else {}
        self.settings = Settings.of(**self._choices)
        limits = {"match_angle": match_angle, "match_brightness": match_brightness}
        limits = {name: x for name, x in limits.items() if x is not None}
        if limits and library is None and materials is None:
            raise InputError(f"{flag_of(min(limits))} needs --library or --materials.")
        self._library: Library | None = None
        if library is not None:
            if match is None:
                match = "auto" if self.settings.preset == "accurate" else "angle"
            self._library = in_unit(Library)(library, match_angle, match_brightness, match)
        elif match is not None or choices.get("identify"):
            raise InputError(f"--{'match' if match else 'identify'} needs --library.")
        self._check_background()
        self._bands = None if bands is None else BandChoice(bands)
        self.bin_size = checked("--bin-bands", bin_bands, int | None, _BIN_SIZE) or 1
        self.mask = None if mask is None else Mask(mask)
        self.references = References({"white": white, "dark": dark}, self.settings.saturation, axes)
        self.sent_references: dict[str, Reference] = {}  # by kind, those from a sensor
        self.format = checked("--format", format or "envi", str, _FORMAT)
        if self.format == "geotiff":
            require("rasterio", "--format geotiff")
        given: dict[str, Any] = {"library": library, "fixed_endmembers": fixed_endmembers}
        given |= {} if materials is None else {"materials": materials}
        given |= {} if model is None else {"model": model}
        given |= {"mask": mask, "dark": dark, "white": white}
        given |= {name: choices[name] for name in self._stage_spectra}
        self.files = {name: paths for name, x in given.items() if (paths := paths_in(x))}
        self._options = dict.fromkeys(given) | {
            name: str(paths[0]) if len(paths) == 1 else list(map(str, paths))
            for name, paths in self.files.items()
        }
        spectra: dict[str, Any]
        spectra = {"library": self._library, **self._stage_spectra}
        spectra[known_as] = self._fixed
        for name, read in spectra.items():
            if read and read.spectra.files:  # those of a folder, or that go with the one named
                self.files[name] = list(map(Path, read.spectra.files))
        self._options |= {"fixed_scale": fixed_scale, "bands": self._bands and self._bands.text}
        self._options |= limits | ({"class_column": class_column} if class_column else {})
        if match not in (None, "angle"):
            self._options["match"] = match
        if self.bin_size > 1:
            self._options["bin_bands"] = self.bin_size
        self._options |= {"spectra_unit": spectra_unit} if spectra_unit else {}
        self._options |= self.flight.options
        self.files |= {name: [path] for name, path in self.flight.files.items()}
        self._given_spectra = list(filter(None, spectra.values()))
        if self.settings.atmosphere and (model is not None or not self._given_spectra):
            raise InputError("--atmosphere needs spectra, such as those of --target or --library.")
        if self.settings.atmosphere and choices.get("identify"):
            raise InputError(
                "--identify needs a scene of reflectance: --atmosphere would divide the ground's "
                "absorptions out with the air's."
            )
        # For known materials a back end only projects, and the host solves.
        solver = self.settings.live_abundances if materials is None else "ucls"
        self.backends = BackendChooser(backend or "auto", solver)

    @property
    def backend(self) -> Backend:
        """The one that was chosen last."""
        return self.backends.latest

    @property
    def backend_reason(self) -> str:
        return self.backends.reason_for(self.backend)

    def warm_up(self, dtypes: Iterable[str] = ()) -> None:
        """Load every kernel that a stream of these types may need, by default of any type."""
        from gpu_stages.warm_up import warm_up  # and with it all the live stages

        if self.bin_size > 1:
            dtypes = warm_up_binning(self.bin_size, dtypes)
        for backend in self.backends.prepare_for_streams():
            warm_up(backend, self.settings, dtypes)

    def choose_backend_for_stream(self, info: SceneInfo) -> None:
        count, finds = self.settings.endmembers, self.settings.fixed_endmembers is None
        count = (info.endmembers or USUAL_COUNT) if count == "auto" else count
        self.backends.for_stream(LineWork(info.samples, info.bands, count, finds))

    def with_references(self, references: "Iterable[Reference]") -> "Pipeline":
        """A copy in which a sensor's dark or white frames replace ours, the last of each kind."""
        new: dict[str, Reference] = {each.kind: each for each in references}
        other = copy.copy(self)
        other.references = self.references.replaced_by({kind: x.counts for kind, x in new.items()})
        other.sent_references = self.sent_references | new
        other._options = self._options | {x.kind: f"sent for row {x.row}" for x in new.values()}
        return other

    def binned(self, info: SceneInfo) -> SceneInfo:
        """The scene after --bin-bands, which is what all methods below take."""
        return binned_info(info, self.bin_size, self.settings.saturation)

    def binned_cube(self, cube: Cube) -> Cube:
        return binned_cube(cube, self.bin_size, self.settings.saturation)

    def settings_for(self, info: SceneInfo) -> Settings:
        """The settings, with the scene's own number of endmembers unless the user gave one."""
        choices = {"endmembers": info.endmembers or "auto", **self._choices}
        if self._fixed:
            choices |= self._fixed.choices_for(self._as_compared(info))
            choices["stated_scale"] = self._fixed.spectra.reflectance_scale
        if self._given_spectra or self.settings.all_stages:
            seen = self._as_compared(info)
            choices |= {"wavelengths_nm": info.wavelengths_nm}
            choices |= {"reflectance_scale": self.calibrated(info).reflectance_scale}
            for name, known in self._stage_spectra.items():
                choices[name] = NamedSpectra(tuple(known.names), known.in_units_of(seen))
        if self._given_spectra and info.wavelengths_nm:
            choices["given_spectra"] = np.vstack([x.on_bands_of(info) for x in self._given_spectra])
        if self._library:
            choices["library"] = self._library.named_spectra(info)
        return Settings.of(**choices)

    def cleaning_for(self, info: SceneInfo) -> CleaningRule:
        used = np.ones(info.bands, bool) if info.good_bands is None else np.array(info.good_bands)
        if self._bands:
            used &= self._bands.flags(info)
        if self._fixed:
            used &= self._fixed.covered(info)
        calibration = self.references.on(unbinned(info)).calibration
        if calibration and isinstance(info, BinnedInfo):
            calibration = info.calibration(calibration)
        return CleaningRule.declared(
            info.samples,
            info.bands,
            info.dtype,
            good_bands=used,
            ignore_value=info.ignore_value,
            saturation=self.settings.saturation,
            calibration=calibration,
        )

    def calibrated(self, info: SceneInfo) -> SceneInfo:
        """The scene as the stages see it, and so the units of its endmembers."""
        if not self.references.by_kind:
            return info
        scale = 1.0 if "white" in self.references.by_kind else info.reflectance_scale
        if isinstance(info, BinnedInfo):
            info = replace(info, source=replace(info.source, dtype="float64"))
        return replace(info, dtype="float64", ignore_value=None, reflectance_scale=scale)

    def _as_compared(self, info: SceneInfo) -> SceneInfo:
        """The scene as the user's spectra meet it. Over its light, it is reflectance up to 1."""
        seen = self.calibrated(info)
        return replace(seen, reflectance_scale=1.0) if self.settings.atmosphere else seen

    def check(self, info: SceneInfo, is_part: bool = False) -> None:
        """Raise UnmixingError for a scene whose description alone rules it out.

        A part of a joint scene may have very few pixels.
        """
        if isinstance(info, BinnedInfo) and info.bands == 1:
            bands = info.source.bands
            raise UnmixingError(f"--bin-bands {info.bin_size} would leave one of the {bands} bands")
        if self.mask:
            self.mask.on(info)
        cleaning = self.cleaning_for(info)
        pixels = None if info.lines is None or is_part else info.lines * info.samples
        settings = self.settings_for(info)
        settings.check_room(cleaning.band_count, pixels)
        # A built-in stage that cannot start has been given a bad file. A user's is only dropped.
        facts = SceneFacts.of(settings, cleaning)
        for stage in filter(registry.is_built_in, settings.all_stages):
            outputs = copy.deepcopy(stage).start(facts)
            facts = replace(facts, outputs=(*facts.outputs, *outputs))
        if self._library:
            self._library.name(info, np.ones((1, info.bands)), cleaning.bands)
        if self._fixed:
            self._fixed.check(info, cleaning)

    def naming_for(self, info: SceneInfo, spectra: Doubles, used: Flags) -> Naming:
        """What to call the endmembers (p, bands), judging by the bands (bands,) in use."""
        if self._library:
            return self._library.name(self._as_compared(info), spectra, used)
        return self._fixed.naming() if self._fixed else Naming.numbered(len(spectra))

    @property
    def names_from_library(self) -> bool:
        """Whether names depend on how near a library's spectra are."""
        return self._library is not None

    def live_naming_for(self, info: SceneInfo, spectra: Doubles) -> Naming:
        """The same for a live model, which is 0 in unused bands. The rest may be too few."""
        with suppress(UnmixingError):
            return self.naming_for(info, spectra, np.count_nonzero(spectra, axis=0) > 0)
        return Naming.numbered(len(spectra))

    def notes_for(self, info: SceneInfo) -> list[str]:
        """A sentence for each guess made in applying the options' files to the scene."""
        notes = self._library.notes_for(info) if self._library else []
        for spectra in self._stage_spectra.values():
            notes += spectra.notes_for(self._as_compared(info))
        notes += self._fixed.notes_for(self._as_compared(info)) if self._fixed else []
        notes += self.references.on(unbinned(info)).notes
        if self.references.by_kind and (repair := self.cleaning_for(info).repair):
            notes.append(
                f"{len(repair.places)} bad detector elements are filled from their neighbours."
            )
        return notes

    def warnings_for(self, info: SceneInfo) -> tuple[ResultWarning, ...]:
        """What is wrong with the references, for this scene."""
        return self.references.on(unbinned(info)).warnings

    def options_used(self, info: SceneInfo) -> dict[str, Any]:
        """Plain values, for the report."""
        settings = self.settings_for(info)
        chosen = {name: getattr(settings, name) for name in _SETTINGS}
        return chosen | self._stage_options() | self._options | {"format": self.format}

    def identity(self, own_count: bool) -> dict[str, Any]:
        """Plain values that differ where the options give another product, their files apart.

        own_count says that the scene has a number of endmembers, which -p auto overrides.
        """
        settings, preset = self.settings, Settings.of(preset=self.settings.preset)
        chosen = {
            name: getattr(settings, name)
            for name, declared in _SETTINGS.items()
            if name in _ALWAYS_IN_DIGEST
            or (getattr(settings, name) != getattr(preset, name) and not declared.live_only)
        }
        # No product depends on it, but the digests of format version 1 hold it, with this default.
        unconstrained = settings.preset == "accurate" or settings.abundances == "auto"
        usual = "ucls" if unconstrained else settings.abundances
        chosen["live_abundances"] = self._choices.get("live_abundances", usual)
        if preset.count_method == "distinct":  # those digests hold nwhfc for that preset
            if settings.count_method == "nwhfc" and settings.endmembers == "auto":
                chosen["count_method"] = "nwhfc, as given"
            elif "count_method" not in self._choices:
                chosen["count_method"] = "nwhfc"
        if own_count:
            chosen["endmembers"] = self._choices.get("endmembers")
        chosen |= self._stage_options()
        if chosen.get("join", "") is None:  # the digests of earlier releases lack it
            del chosen["join"]
        return chosen | self._options | dict.fromkeys(self.files, True) | {"format": self.format}

    def _check_background(self) -> None:
        """A misspelt name would make the whole belt an object."""
        source = self._library or self._fixed
        known = [*(source.spectra.names if source else ()), UNKNOWN]
        for name in self._stage_options().get("background", ()):
            if name.casefold() not in map(str.casefold, known):
                raise InputError(
                    f"--background: no material is named {name!r}{suggestion(name, known)}"
                )

    def _stage_options(self) -> dict[str, Any]:
        """Of the stages that are on."""
        chosen: dict[str, Any] = {}
        for stage in filter(registry.is_built_in, self.settings.all_stages):
            own = {field.name: declared for field, declared in declarations(stage.options)}
            chosen |= {name: getattr(stage.options, name) for name in own if not own[name].spectra}
        if "anomaly_rate" in chosen:  # so that the digests of earlier releases stay valid
            chosen["anomaly_rate"] = chosen["anomaly_rate"] or ANOMALY_RATE
            if chosen["alarm_score"] is None:
                del chosen["alarm_score"]
        own_stages = [stage for stage in self._own_stages if not registry.is_built_in(stage)]
        return chosen | ({"stages": list(map(description_of, own_stages))} if own_stages else {})

    def blocks(
        self,
        cube: Cube,
        progress: PassCallback | None = None,
        coordinate_cache: CoordinateCache | None = None,
    ) -> list[Block]:
        """A stored cube as the final pass takes it. One too large to hold is read at each pass."""
        self.check(cube.info)
        cleaning = self.cleaning_for(cube.info)
        mask = self.mask.on(cube.info) if self.mask else None
        cube.notes += mask.notes if mask else ()
        cube = repaired(cube, cleaning.repair)
        if subset := BandSubset.of(cleaning):
            lines = self._lines(masked(NarrowCube(cube, subset), mask), progress)
            narrow = NarrowLines(subset, lines, False)
            # All bands are needed only of a few pixels, or by a stage.
            source: LineSource = LazyLines(masked(cube, mask))
        else:
            narrow = None
            source = self._lines(masked(cube, mask), progress)
        return blocks_of(
            source, cube.lines, cleaning, coordinate_cache=coordinate_cache, narrow=narrow
        )

    def _lines(self, cube: Cube, progress: PassCallback | None) -> LineSource:
        if held := HeldCube.can_hold(cube.info):
            cube = HeldCube(cube)
        if progress:
            cube = WatchedCube(cube, progress)
        return cube if held else LazyLines(cube)

    @contextmanager
    def fitted(
        self,
        cube: Cube,
        progress: PassCallback | None = None,
        coordinate_cache: CoordinateCache | None = None,
    ) -> Iterator[Fit]:
        """A stored cube's endmembers. Unmix the fit within the `with` block."""
        blocks = self.blocks(cube, progress, coordinate_cache)
        with local_scene(blocks, self.backends.for_blocks(blocks)) as scene:
            yield fit_scene(scene, self.settings_for(cube.info))
