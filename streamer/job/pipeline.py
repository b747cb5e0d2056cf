"""A user's options applied to scenes: what files, streams and the Python API have in common."""

import copy
from collections.abc import Iterable, Iterator, Sequence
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
from gpu_stages.options import Declaration, checked, declarations
from gpu_stages.settings import Settings
from gpu_stages.spectra.naming import UNKNOWN
from gpu_stages.stage_options import ANOMALY_RATE
from gpu_stages.stages.protocol import SceneFacts
from streamer.errors import InputError, suggestion
from streamer.formats import Cube
from streamer.formats.cubes.cube import HeldCube, NarrowCube, rule_of
from streamer.formats.cubes.lazy_lines import LazyLines
from streamer.formats.extras import require
from streamer.job.backend_choice import BackendChooser, LineWork
from streamer.job.band_choice import BandChoice
from streamer.job.binning import BinnedInfo, binned_cube, binned_info, unbinned, warm_up_binning
from streamer.job.calibration import FileOrArray, References
from streamer.job.flight import FLIGHT_OPTIONS, Flight
from streamer.job.given_spectra import SPECTRA_FILES, SPECTRA_OPTIONS, GivenSpectra
from streamer.job.known_spectra import Naming, paths_as_text, paths_in
from streamer.job.mask import Mask, masked, repaired
from streamer.job.progress import PassCallback, WatchedCube
from streamer.job.user_stages import description_of, load_stages
from streamer.scene_info import SceneInfo

if TYPE_CHECKING:
    from streamer.wire import Reference

_SETTINGS = [field.name for field, _ in declarations(Settings)]
_STAGE_OPTIONS = [
    field.name for options in registry.STAGE_OPTIONS.values() for field, _ in declarations(options)
]
USUAL_COUNT = 10  # of endmembers, by which to judge a line's cost before they are counted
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
        bands: str | Iterable[int] | None = None,
        bin_bands: int | None = None,
        mask: FileOrArray | None = None,
        dark: FileOrArray | None = None,
        white: FileOrArray | None = None,
        axes: str | Sequence[str] | None = None,
        format: str | None = None,
        stages: Any = None,
        stage_options: Iterable[str] | None = None,
        **options: Any,
    ) -> None:
        _refuse_unknown(options)
        given = {name: value for name, value in options.items() if value is not None}
        self.flight = Flight(**{name: given.get(name) for name in FLIGHT_OPTIONS})
        self._own_stages = load_stages(() if stages is None else stages, stage_options or ())
        self.spectra = GivenSpectra(given)
        # The keywords for Settings.
        self.choices = {x: given[x] for x in (*_SETTINGS, *_STAGE_OPTIONS) if x in given}
        self.choices["stages"] = self._own_stages
        if self.spectra.fixed:
            self.choices |= self.spectra.fixed.choices_for(None)
        self.settings = Settings.of(**self.choices)
        self._check_background()
        self._check_atmosphere()

        self._bands = None if bands is None else BandChoice(bands)
        self.bin_size = checked("--bin-bands", bin_bands, int | None, _BIN_SIZE) or 1
        self.mask = None if mask is None else Mask(mask)
        self.references = References({"white": white, "dark": dark}, self.settings.saturation, axes)
        self.sent_references: dict[str, Reference] = {}  # by kind, those from a sensor
        self.format = checked("--format", format or "envi", str, _FORMAT)
        if self.format == "geotiff":
            require("rasterio", "--format geotiff")
        # For known materials a back end only projects, and the host solves.
        solver = "ucls" if "materials" in given else self.settings.live_abundances
        self.backends = BackendChooser(backend or "auto", solver)

        # Resume digests depend on the order of these, and on which are listed though not given.
        inputs: dict[str, Any] = {"library": None, "fixed_endmembers": None}
        inputs |= {name: given[name] for name in SPECTRA_FILES if name in given}
        inputs |= {"mask": mask, "dark": dark, "white": white}
        inputs |= {name: given[name] for name in self.spectra.of_stages}
        self.files = self._files_behind(inputs)
        self._options = self._plain_options(inputs)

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
        choices = {"endmembers": info.endmembers or "auto", **self.choices}
        choices |= self.spectra.choices_for(self._as_compared(info))
        if self.spectra.by_option or self.settings.all_stages:
            choices["wavelengths_nm"] = info.wavelengths_nm
            choices["reflectance_scale"] = self.calibrated(info).reflectance_scale
        return Settings.of(**choices)

    def cleaning_for(self, info: SceneInfo) -> CleaningRule:
        used = np.ones(info.bands, bool) if info.good_bands is None else np.array(info.good_bands)
        if self._bands:
            used &= self._bands.flags(info)
        if self.spectra.fixed:
            used &= self.spectra.fixed.covered(info)
        calibration = self.references.on(unbinned(info)).calibration
        if calibration and isinstance(info, BinnedInfo):
            calibration = info.calibration(calibration)
        saturation = self.settings.saturation
        return rule_of(info, good_bands=used, saturation=saturation, calibration=calibration)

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
        if self.spectra.library:
            self.spectra.library.name(info, np.ones((1, info.bands)), cleaning.bands, warns=False)
        if self.spectra.fixed:
            self.spectra.fixed.check(info, cleaning)

    def naming_for(self, info: SceneInfo, spectra: Doubles, used: Flags) -> Naming:
        """What to call the endmembers (p, bands), judging by the bands (bands,) in use."""
        return self.spectra.naming_for(self._as_compared(info), spectra, used)

    def live_naming_for(self, info: SceneInfo, spectra: Doubles) -> Naming:
        """The same for a live model, which is 0 in unused bands. The rest may be too few."""
        with suppress(UnmixingError):
            used = np.count_nonzero(spectra, axis=0) > 0
            return self.spectra.naming_for(self._as_compared(info), spectra, used, warns=False)
        return Naming.numbered(len(spectra))

    def notes_for(self, info: SceneInfo) -> list[str]:
        """A sentence for each guess made in applying the options' files to the scene."""
        notes = self.spectra.notes_for(self._as_compared(info))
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
        return chosen | self.options_beyond_settings()

    def options_beyond_settings(self) -> dict[str, Any]:
        return self._stage_options() | self._options

    def _files_behind(self, inputs: dict[str, Any]) -> dict[str, list[Path]]:
        files = {name: paths_in(value) for name, value in inputs.items()}
        for name, known in self.spectra.by_option.items():
            if known.spectra.files:  # those of a folder, or that go with the one named
                files[name] = list(map(Path, known.spectra.files))
        files |= {name: [path] for name, path in self.flight.files.items()}
        return {name: paths for name, paths in files.items() if paths}

    def _plain_options(self, inputs: dict[str, Any]) -> dict[str, Any]:
        options: dict[str, Any] = {name: paths_as_text(value) for name, value in inputs.items()}
        options |= self.spectra.options
        options["bands"] = self._bands and self._bands.text
        if self.bin_size > 1:
            options["bin_bands"] = self.bin_size
        return options | self.flight.options | {"format": self.format}

    def _check_atmosphere(self) -> None:
        if not self.settings.atmosphere:
            return
        if not self.spectra.by_option or "model" in self.spectra.by_option:
            raise InputError("--atmosphere needs spectra, such as those of --target or --library.")
        if self.choices.get("identify"):
            raise InputError(
                "--identify needs a scene of reflectance: --atmosphere would divide the ground's "
                "absorptions out with the air's."
            )

    def _check_background(self) -> None:
        """A misspelt name would make the whole belt an object."""
        source = self.spectra.library or self.spectra.fixed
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


def _refuse_unknown(names: Iterable[str]) -> None:
    known = [*_SETTINGS, *_STAGE_OPTIONS, *SPECTRA_FILES, *SPECTRA_OPTIONS, *FLIGHT_OPTIONS]
    known += [*(Pipeline.__init__.__kwdefaults__ or ()), "backend"]
    if unknown := set(names).difference(known):
        name = min(unknown)
        raise TypeError(f"there is no option named {name!r}{suggestion(name, known)}")
