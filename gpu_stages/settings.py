"""The choices that decide a result. Light to import: the command line reads its defaults here."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any, Literal

from gpu_stages import registry
from gpu_stages.errors import UnmixingError
from gpu_stages.options import check_options, flag_of, option

if TYPE_CHECKING:
    from gpu_stages.arrays import Doubles

MAX_ENDMEMBERS = 128
MAX_SKEWERS = {"ppi": 1_000_000, "kppi": 4096}
USUAL_SKEWERS = {"ppi": 10_000, "kppi": 64}
WINDOWS = range(3, 16, 2)
SOLVERS = ("ucls", "nnls", "fcls", "scaled")
PRESETS: dict[str, dict[str, Any]] = {
    "paper": {},
    "accurate": {"count_method": "distinct", "refine": True, "abundances": "auto"},
}
CHOICES = {
    "preset": tuple(PRESETS),
    "count_method": ("hfc", "nwhfc", "hysime", "distinct"),
    "pca": tuple(registry.REDUCERS),
    "extract": tuple(registry.EXTRACTORS),
    "distance": ("angle", "sid"),
    "abundances": (*SOLVERS, "auto"),
    "live_abundances": (*SOLVERS, "auto"),
}


@dataclass(frozen=True)
class Settings:
    """The command's options of the same names. `Settings.of` also applies the preset."""

    endmembers: int | Literal["auto"] = option(
        "auto",
        "Number of materials.",
        metavar="N|auto",
        shown="the scene's own, or else auto",
        common=True,
    )
    preset: str = option(
        "paper",
        "paper is PCA, N-FINDR and UCLS. accurate adds --refine, --abundances auto and "
        "--count-method distinct. Other options override the preset.",
        choices=CHOICES["preset"],
        common=True,
    )
    count_method: str = option(
        "nwhfc", "How -p auto counts materials.", choices=CHOICES["count_method"]
    )
    false_alarm: float = option(
        1e-5, "False-alarm rate of hfc and nwhfc.", metavar="RATE", above=0, below=0.5
    )
    saturation: float | None = option(
        None,
        "Raw value from which a pixel is saturated.",
        metavar="LEVEL",
        shown="a full count",
        group="cleaning",
        above=0,
    )
    pca: str = option(
        "exact", "How the final pass finds the principal components.", choices=CHOICES["pca"]
    )
    extract: str = option("nfindr", "How endmembers are found.", choices=CHOICES["extract"])
    spp: int | None = option(
        None, "Spatial preprocessing, in an odd window of 3 to 15.", shown="off"
    )
    window: int = option(5, "Window of kppi, and the largest of amee.")
    distance: str = option(
        "angle", "Distance between spectra in amee.", choices=CHOICES["distance"]
    )
    skewers: int | None = option(None, "Random directions.", shown="10000 for ppi, 64 for kppi")
    random_seed: int = option(0, "Seed of the skewers and of simple PCA.")
    refine: bool = option(
        False, "Replace each endmember by a mean of pure pixels, as the preset accurate does."
    )
    abundances: str = option(
        "ucls",
        "Solver of the final product. auto is fcls or, under shade, scaled.",
        choices=CHOICES["abundances"],
        common=True,
    )
    live_abundances: str = option(
        "", "Solver of the live results.", shown="the same", choices=CHOICES["live_abundances"]
    )
    classify: bool = option(
        False, "Also write each pixel's most abundant material as a class.", group="stages"
    )
    # (p, bands) in the scene's units; they replace extraction, and decide endmembers.
    fixed_endmembers: "Doubles | None" = field(default=None, compare=False, repr=False)
    # Classes of spectra in the scene's units, as Materials or by name. They decide the above.
    materials: Any = field(default=None, compare=False, repr=False)
    # The units of either are not certain, so the pixels may show another scale.
    find_scale: bool = field(default=False, compare=False, repr=False)
    # Each a Stage, or a class of one.
    stages: Sequence[Any] = field(default=(), compare=False)
    # What stages are told of the scene.
    wavelengths_nm: "Sequence[float] | None" = field(default=None, compare=False, repr=False)
    reflectance_scale: float | None = field(default=None, compare=False)
    # A TaughtModel, or one on the scene's bands. It takes the place of `materials`.
    model: Any = field(default=None, compare=False, repr=False)
    atmosphere: str | None = option(
        None,
        "Estimate the light from bare ground, so that spectra of reflectance match radiance.",
        choices=("in-scene",),
        group="spectra",
    )
    # (n, bands) all the user's spectra, NaN where they lack a band, to warn if the scene is unlike.
    given_spectra: "Doubles | None" = field(default=None, compare=False, repr=False)
    library: Any = field(default=None, compare=False, repr=False)  # NamedSpectra, for identify
    # The value for a reflectance of 1 that the file of the fixed endmembers or materials states.
    stated_scale: float | None = field(default=None, compare=False, repr=False)

    @classmethod
    def of(cls, **choices: Any) -> "Settings":
        """The preset's settings, but for the choices that are given and not None.

        The options of built-in stages, such as anomaly=True, add these to `stages`.
        """
        given = {name: value for name, value in choices.items() if value is not None}
        preset = given.get("preset")
        return cls(**with_stages({**PRESETS.get(str(preset), {}), **given}))

    def _check_count(self, fewest: int) -> None:
        if self.endmembers != "auto" and not _within(self.endmembers, fewest, MAX_ENDMEMBERS):
            raise UnmixingError(
                f"the number of endmembers must be from {fewest} to {MAX_ENDMEMBERS} or auto, "
                f"not {self.endmembers}"
            )

    def __post_init__(self) -> None:
        if self.live_abundances in ("", None):
            object.__setattr__(self, "live_abundances", self.abundances)
        if isinstance(self.endmembers, float):
            self._check_count(2)
        check_options(self)
        if not isinstance(self.stages, list | tuple):
            raise UnmixingError(f"stages must be a list of stages, not {self.stages!r}")
        if self.model is not None:
            model = registry.class_at("taught.model:SceneModel").of(self.model, self.wavelengths_nm)
            object.__setattr__(self, "model", model)
        if self.model is not None or self.materials is not None:
            known = registry.class_at("spectra.materials:Materials")
            materials = self.model or known.of(self.materials)
            object.__setattr__(self, "materials", materials)
            object.__setattr__(self, "fixed_endmembers", materials.means)
            object.__setattr__(self, "classify", True)
        if self.stages:
            registry.in_order(self.stages, self.classify)  # which checks them
        fewest = 2
        if self.fixed_endmembers is not None:
            object.__setattr__(self, "endmembers", len(self.fixed_endmembers))
            fewest = 1
        self._check_count(fewest)
        odd = f"an odd number from {WINDOWS[0]} to {WINDOWS[-1]}"
        self._require("spp", self.spp is None or _is_window(self.spp), odd)
        self._require("window", _is_window(self.window), odd)
        most = MAX_SKEWERS.get(self.extract, MAX_SKEWERS["ppi"])
        fits = self.skewers is None or _within(self.skewers, 1, most)
        self._require("skewers", fits, f"from 1 to {most}")
        self._require("random_seed", _within(self.random_seed, 0, 2**63), "a whole number from 0")

    @cached_property
    def all_stages(self) -> tuple[Any, ...]:
        """`stages` and those that they or the settings imply, in the order of running."""
        stages = list(self.stages)
        if self.model and self.model.taught.regressions:
            stages.append(registry.built_in("quantities"))
        return registry.in_order(stages, self.classify) if stages or self.classify else ()

    @property
    def skewer_count(self) -> int:
        return self.skewers or USUAL_SKEWERS[self.extract]

    @property
    def window_step(self) -> str:
        """The name of the windowed step that works on lines as they come, if there is one."""
        if not self.window_delay_lines:
            return ""
        return "spp" if self.spp else self.extract

    @property
    def window_delay_lines(self) -> int:
        """How many further lines a pixel's window needs before the pixel can be chosen live."""
        if self.fixed_endmembers is not None:
            return 0
        if self.spp:
            return self.spp // 2
        return self.new_extractor().delay_lines

    def new_reducer(self) -> Any:
        """The Reducer that `pca` names."""
        return registry.class_at(registry.REDUCERS[self.pca])(self)

    def new_extractor(self) -> Any:
        """The Extractor that `extract` names."""
        return registry.class_at(registry.EXTRACTORS[self.extract])(self)

    def check_room(self, bands: int, pixels: int | None) -> None:
        """Refuse a scene whose usable bands or pixels are too few for the endmembers."""
        if self.atmosphere and self.wavelengths_nm is None:
            raise UnmixingError("--atmosphere needs the scene's wavelengths: give --wavelengths")
        count = 2 if self.endmembers == "auto" else self.endmembers
        if self.fixed_endmembers is not None:
            pixels = None
        if self.materials is not None:
            count = 2  # only a few of them are mixed in one pixel
        for have, noun in ((pixels, "pixels"), (bands, "bands")):
            if have is not None and have < count:
                raise UnmixingError(
                    f"{count} endmembers need at least {count} usable {noun}, "
                    f"and the scene has {have}"
                )

    def _require(self, name: str, holds: bool, wanted: str) -> None:
        if not holds:
            raise UnmixingError(f"{flag_of(name)} must be {wanted}, not {getattr(self, name)}")


def with_stages(choices: dict[str, Any]) -> dict[str, Any]:
    """Keywords for Settings, from choices among which are options of built-in stages."""
    if choices.keys() <= {each.name for each in fields(Settings)}:
        return choices
    taken = registry.option_names()
    rest = {name: value for name, value in choices.items() if name not in taken}
    return rest | {"stages": [*rest.get("stages", ()), *registry.switched_on(choices)]}


def _within(value: object, least: int, most: int) -> bool:
    return isinstance(value, Integral) and least <= int(value) <= most


def _is_window(value: object) -> bool:
    return isinstance(value, Integral) and value in WINDOWS
