"""What a stage declares, and what it is given. docs/stages.md teaches it by example."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from gpu_stages.arrays import Affine, ConstantAffine, Doubles, Flags, Floats, Raw
from gpu_stages.choose_backend import cpu_backend
from gpu_stages.core.backend import Backend
from gpu_stages.core.block import Block
from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.core.moments import Moments
from gpu_stages.errors import DeviceError
from gpu_stages.options import check_options
from gpu_stages.settings import Settings

if TYPE_CHECKING:
    from gpu_stages.taught.model import SceneModel


@dataclass(frozen=True)
class Output:
    """An image that a stage makes. Where there is no data, floats are NaN and integers 0."""

    name: str  # of its file, and its key in Unmixing.images and in a live line's outputs
    dtype: str = "float32"
    bands: tuple[str, ...] = ()  # their names; none is one value a pixel
    classes: tuple[str, ...] = ()  # the names of the values 1, 2, ..., which make it a class map
    # For an image that is 1 at detections, the output with their scores. That output's name is
    # the kind of the events that --objects makes of them.
    flags: str | None = None
    # It is not published. --objects reads it in place of the flags, as detections.py says.
    internal: bool = False
    alarm_score: float = 0.0
    extent_score: float = 0.0
    colours: tuple[tuple[int, ...], ...] = ()  # RGB for each class, in place of the usual ones

    @property
    def no_data(self) -> float:
        return np.nan if np.dtype(self.dtype).kind == "f" else 0

    def shape(self, lines: int, samples: int) -> tuple[int, ...]:
        return (lines, samples, len(self.bands)) if self.bands else (lines, samples)

    def blank(self, lines: int, samples: int) -> Raw:
        return np.full(self.shape(lines, samples), self.no_data, self.dtype)


class OutputRow(NamedTuple):
    name: str
    row: int  # in the stream
    values: Raw  # (samples,) or (samples, bands)


class NamedSpectra(NamedTuple):
    """What a stage gets for an option that names a file of spectra."""

    names: tuple[str, ...]
    values: Doubles  # (n, bands) on the scene's bands, in its units; NaN where the file has none


@dataclass(frozen=True, eq=False)
class SceneFacts:
    """What is known of a scene when a stage starts."""

    samples: int
    good_bands: Flags  # (bands,) those in use
    wavelengths_nm: Doubles | None = None  # (bands,)
    reflectance_scale: float | None = None  # the value of a white pixel, if known
    final: bool = False  # this is the final pass, so `fit` is called once, on the whole scene
    names: tuple[str, ...] = ()  # of the endmembers in the final pass; live, `fit` gets them
    outputs: tuple[Output, ...] = ()  # of the stages before this one
    materials: tuple[str, ...] = ()  # the classes of --materials or --model: the endmembers
    model: "SceneModel | None" = None  # that of --model
    library: NamedSpectra | None = None  # that of --library, in its own units

    @classmethod
    def of(cls, settings: Settings, cleaning: CleaningRule) -> "SceneFacts":
        centres = settings.wavelengths_nm
        wavelengths = None if centres is None else np.array(centres, float)
        known = () if settings.materials is None else settings.materials.names
        scale = settings.reflectance_scale
        facts = cls(cleaning.shape[0], cleaning.bands, wavelengths, scale, materials=known)
        return replace(facts, model=settings.model, library=settings.library)

    @property
    def bands(self) -> int:
        return len(self.good_bands)


@dataclass(frozen=True, eq=False)
class Estimates:
    """What is known of a scene's pixels, as far as the stage `needs` it."""

    moments: Moments | None = None  # with count, mean (bands,) and covariance (bands, bands)
    endmembers: Doubles | None = None  # (p, bands), 0 in the bands that are not in use
    labels: tuple[str, ...] = ()  # (p,) each endmember's bare name, or "unknown"
    material_ids: tuple[int, ...] = ()  # (p,) these change when an index gets another material
    light: Doubles | None = None  # (bands,) with --atmosphere, what a reflectance of 1 reads


@dataclass(frozen=True)
class Event:
    """An object that began or ended. Rows and samples are inclusive."""

    id: str
    state: str  # "began" or "ended"
    kind: str
    name: str
    first_row: int
    last_row: int
    first_sample: int
    last_sample: int
    pixels: int
    score: float
    merged: tuple[str, ...] = ()  # ids that began by themselves, and proved part of this object
    centre: tuple[float, float] | None = None  # its pixels' mean row and sample
    # By name, each class's share of its pixels, and each quantity's mean over them, if it has one.
    fractions: Mapping[str, float] = field(default_factory=dict, hash=False)
    quantities: Mapping[str, float | None] = field(default_factory=dict, hash=False)


@dataclass(eq=False)
class Lines:
    """n lines in a row: one while live, and many in the final pass. The arrays are read-only."""

    first_row: int  # in the stream, over all its cuts
    block: Block
    backend: Backend
    # (n, samples, ...) "abundances", "rmse" and the outputs of earlier stages, as far as known.
    outputs: dict[str, Raw] = field(default_factory=dict)
    _valid: Flags | None = field(default=None, init=False, repr=False)

    @property
    def valid(self) -> Flags:  # every line asks, and cached_property takes a lock
        """(n, samples) which pixels have data."""
        if self._valid is not None:
            return self._valid
        if (rmse := self.outputs.get("rmse")) is not None:
            valid = rmse == rmse
        else:
            valid = np.zeros(self.block.shape, bool)
            for row, line in enumerate(self.block.lines()):
                if line is not None:
                    valid[row] = self.block.cleaning.valid(line)
        valid.setflags(write=False)
        self._valid = valid
        return valid

    @cached_property
    def pixels(self) -> Floats:
        """(n, samples, bands) on the host, with dark and white applied; NaN without data."""
        cleaning = self.block.cleaning
        pixels = np.zeros((self.block.shape[0], *cleaning.shape), np.float32)
        with np.errstate(all="ignore"):  # fill values may overflow
            for row, line in enumerate(self.block.lines()):
                if line is not None:
                    pixels[row] = line
            if cleaning.calibration is not None:
                pixels -= cleaning.calibration.dark
                pixels *= cleaning.calibration.gain
        pixels[~self.valid] = np.nan
        pixels.flags.writeable = False
        return pixels

    def project(self, affine: tuple[Doubles, Doubles]) -> Floats:
        """(n, samples, k) pixels @ matrix + offset, on the back end; NaN without data."""
        if not isinstance(affine, Affine):
            affine = Affine(*(np.asarray(part, float) for part in affine))
        try:
            points = self.backend.coordinates(self.block, affine)
        except DeviceError:  # no fault of the stage: the unmixing finds it too, and says so
            points = cpu_backend().coordinates(self.block, affine)
        if self._valid is None and isinstance(affine, ConstantAffine):
            first = points[..., 0]
            self._valid = first == first  # saves a pass over the raw lines
            self._valid.setflags(write=False)
        return points

    def one_by_one(self) -> "Iterator[Lines]":
        for index, row in enumerate(range(self.block.start, self.block.stop)):
            block = replace(self.block, start=row, stop=row + 1, kept=None)
            outputs = {name: array[index : index + 1] for name, array in self.outputs.items()}
            yield Lines(self.first_row + index, block, self.backend, outputs)


@dataclass(frozen=True)
class _NoOptions:
    pass


class Stage:
    """Subclass it, and write `start` and `apply`. Each scene works on a deep copy.

    Keywords of the constructor are the fields of `Options`, and arrive in `self.options`.
    """

    Options: ClassVar[Any] = _NoOptions  # a frozen dataclass, whose fields `option` makes
    name: ClassVar[str] = ""  # in reports and notices; by default the class's, in lower case
    # "moments", "endmembers" (which bring "abundances" and "rmse"), or earlier outputs' names.
    # `start` may still set this and the next two.
    needs: Collection[str] = ()
    ordered: bool = False  # it keeps state from line to line, so it gets them one by one, in order
    delay_lines: int = 0  # an ordered stage's outputs describe the line so many rows back
    exact_moments: bool = False  # in the final pass they are then summed in float64, and slowly
    options: Any = _NoOptions()

    def __init_subclass__(cls) -> None:
        cls.name = vars(cls).get("name") or cls.__name__.lower()

    def __init__(self, **options: Any) -> None:
        self.options = self.Options(**options)
        check_options(self.options)

    def wants_classes(self, stages: Sequence["Stage"]) -> bool:
        """Whether, among these stages, it needs the output `classes` to be switched on."""
        return "classes" in self.needs

    def start(self, scene: SceneFacts) -> Sequence[Output]:
        """Declare the outputs."""
        raise NotImplementedError("a stage needs a method start")

    def fit(self, estimates: Estimates) -> Any:
        """The model for `apply`. Live, it is called between lines whenever the estimates change."""
        return None

    def apply(self, model: Any, lines: Lines) -> Mapping[str, Raw]:
        """Each output by name, (n, samples) or (n, samples, bands).

        Unless the stage is ordered, several threads may call it at once.
        """
        raise NotImplementedError("a stage needs a method apply")

    def prepare(self) -> None:
        """Of an ordered stage, work that `apply` has put off. It is called if there is time."""

    def events(self) -> Iterable[Event]:
        """Of an ordered stage, what the line that it was just given has brought."""
        return ()

    def finish(self) -> Iterable[Event]:
        """Of an ordered stage, what the end of the lines brings."""
        return ()

    def open_since(self) -> int | None:
        """Of a stage with events, the first row of all that has yet to end; None if nothing has."""
        return None if type(self).events is Stage.events else 0

    def save(self) -> bytes:
        """Of an ordered stage, the state that a restarted processor needs to go on after a cut."""
        return b""

    def restore(self, state: bytes) -> None:
        """Take up what `save` gave, after `start`. It came back from the sensor: check it."""
