"""Known materials: classes of spectra, and the solver that gives each class one abundance."""

import math
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from gpu_stages.arrays import Affine, Doubles, Flags, Floats, Indices, Raw
from gpu_stages.core.blas import one_blas_thread
from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.core.solver import Solver
from gpu_stages.errors import UnmixingError
from gpu_stages.jit.host import mixtures
from gpu_stages.jit.loader import Kernel
from gpu_stages.settings import MAX_ENDMEMBERS
from gpu_stages.spectra.cover import WATER, cover_named
from gpu_stages.spectra.naming import BRIGHTNESS_LIMIT, UNKNOWN, WATER_LIMIT_DEG

MAX_SPECTRA = 20_000
MOST_REPRESENTATIVES = 256  # of all classes together
SAME_DEG = 1.0  # spectra of a class that are this close need only one representative
LEAST_LIMIT_DEG, MOST_LIMIT_DEG = 1.0, 10.0  # of a known pixel's misfit, beyond noise
SUM_DEG = 1.0  # the misfit that is worth as much as amounts that sum to 2
LEAST_GAIN = 1.0  # of the misfit that no mixture can remove; a smaller gain leaves a pixel pure
VARIED_DEG = 2.0, 5.0  # mean angles within classes, between which doubt rises to its most
MOST_DOUBT = 300.0
MISFIT_FLOOR = 0.003  # an RMSE that never counts, as a share of the brightest class
ROUGH_AXES = 2  # directions in which no spectrum lies, to measure a line's noise
_WEAKEST_AXIS = 1e-5  # of the strongest; weaker ones are lost in float32
_ENDLESS = 1e30  # the kernel's arithmetic assumes that there is no infinity
_scratch = threading.local()
_entry: list[Callable[..., None]] = []


@dataclass(frozen=True, eq=False)
class Materials:
    """Spectra on a scene's bands and in its units. Those that share a name are one class."""

    spectrum_names: tuple[str, ...]
    spectra: Doubles  # (n, bands), NaN in bands that are not in use
    angle: float | None = None  # degrees of misfit from which a pixel is unknown
    # A pixel that is this many times darker or brighter than its mixture is unknown.
    brightness: float = BRIGHTNESS_LIMIT

    @classmethod
    def of(cls, given: "Materials | Mapping[str, ArrayLike]") -> "Materials":
        """From each class's spectrum (bands,) or spectra (n, bands), by name."""
        if isinstance(given, Materials):
            return given
        return cls(*named_rows(given))

    def __post_init__(self) -> None:
        if len(self.spectra) > MAX_SPECTRA:
            raise UnmixingError(f"there may be {MAX_SPECTRA} spectra of materials at most")
        if len(self.names) > MAX_ENDMEMBERS:
            raise UnmixingError(
                f"the materials have {len(self.names)} names, and the most is {MAX_ENDMEMBERS}: "
                "give the spectra of one class the same name"
            )
        if UNKNOWN in self.names:
            raise UnmixingError(f"no material may be called {UNKNOWN}: that is what fits none")
        if (dark := ~(np.nansum(self.spectra, axis=1) > 0)).any():
            name = self.spectrum_names[int(dark.argmax())]
            raise UnmixingError(f"a spectrum of {name!r} is zero or negative in the scene's bands")

    @cached_property
    def names(self) -> tuple[str, ...]:
        """(p,) of the classes, in the order in which they first come."""
        return tuple(dict.fromkeys(self.spectrum_names))

    @cached_property
    def classes(self) -> Indices:
        """(n,) each spectrum's."""
        numbers = {name: number for number, name in enumerate(self.names)}
        return np.array([numbers[name] for name in self.spectrum_names])

    @cached_property
    def means(self) -> Doubles:
        """(p, bands)"""
        return np.array([self.spectra[self.classes == x].mean(0) for x in range(len(self.names))])

    def solver(self, cleaning: CleaningRule, scale: float = 1.0) -> "MaterialSolver":
        """For the spectra times scale."""
        if self.spectra.shape[1:] != cleaning.bands.shape:
            raise UnmixingError(
                f"the materials have {self.spectra.shape[1]} bands, "
                f"but the scene has {len(cleaning.bands)}"
            )
        with one_blas_thread():
            return _solver(self, cleaning.bands.tobytes(), scale)


class Limits(NamedTuple):
    """The kernel's constants. Misfits are sums of squares over the bands."""

    bands: float
    least_sum: float  # amounts that sum to less or to more have a cost
    most_sum: float
    darkest: float  # beyond these sums a pixel is unknown
    brightest: float
    stiffness: float = 0.0  # of that cost, relative to the pixel's square
    floor: float = 0.0  # a misfit that never counts
    noise: float = 0.0  # nor does this many times a band's variance
    pure: float = 0.0  # a mixture must gain this many variances over the best single spectrum
    gain: float = 0.0  # and this share of what lies outside all spectra
    doubt: float = 0.0  # times the misfit's root, the peak at which a spectrum counts half


@dataclass(frozen=True, eq=False)
class MaterialSolver(Solver):
    """Its endmembers are the classes' means. A back end takes `projection`, and `finish` follows.

    The per-pixel work over the bands is thus the back end's, and the rest has only a few axes.
    """

    library: tuple[Any, ...] = field(repr=False)  # as the kernel takes it
    limits: Doubles

    @cached_property
    def projection(self) -> Solver:
        """Its abundances are coordinates on orthonormal axes, and its RMSE what lies outside."""
        axes = np.ascontiguousarray(self.linear.matrix.T)
        return Solver("ucls", axes, self.linear, self.linear, None)

    def finish(self, solved: Floats, rmse: Floats) -> dict[str, Raw]:
        """abundances, rmse and classes, in which p + 1 is unknown, of one line or of several."""
        shape, count = rmse.shape, len(self.endmembers)
        made = {
            "abundances": np.zeros((*shape, count), np.float32),
            "rmse": np.empty(shape, np.float32),
            "classes": np.empty(shape, np.uint8),
        }
        arrays = [np.ascontiguousarray(solved), np.ascontiguousarray(rmse), *made.values()]
        if len(shape) == 1:
            arrays = [array[None] for array in arrays]
        room = _room(len(self.library[0]), solved.shape[-1], shape[-1])
        arguments = *arrays[:2], self.library, self.limits, room, *arrays[2:]
        if not _entry:  # the types are always the same
            _entry.append(cast(Kernel, mixtures.solve).entry(arguments))
        _entry[0](arguments)
        return made

    def unmix(self, pixels: Doubles) -> dict[str, Raw]:
        """The same for a few clean pixels (n, bands), without a back end."""
        points, bands = self.linear(pixels), self.limits[0]
        outside = np.maximum(np.vecdot(pixels, pixels) - np.vecdot(points, points), 0) / bands
        return self.finish(points.astype(np.float32), np.sqrt(outside).astype(np.float32))


def named_rows(given: Mapping[str, ArrayLike]) -> tuple[tuple[str, ...], Doubles]:
    """A name for each spectrum, and all the spectra (n, bands)."""
    try:
        each = {str(name): np.array(x, float, ndmin=2) for name, x in given.items()}
        spectra = np.concatenate(list(each.values()))
    except (AttributeError, TypeError, ValueError):
        spectra = np.empty(0)
    if spectra.ndim != 2 or not spectra.size:
        raise UnmixingError("materials must map names to spectra (n, bands) of the same bands")
    return tuple(name for name, rows in each.items() for _ in rows), spectra


def representatives(spectra: Doubles, classes: Indices) -> tuple[Doubles, Indices]:
    """The means of groups of like spectra (n, bands) within each class, and their classes.

    Each class begins as one group. The spectrum farthest from its group's seed starts a new one.
    """
    units = _units(spectra)
    groups, cosines = classes.copy(), np.empty(len(classes))
    owners = list(range(classes.max() + 1))
    for kind in owners:
        own = units[classes == kind]
        cosines[classes == kind] = own @ own[np.argmax(own @ own.sum(axis=0))]
    while len(owners) < MOST_REPRESENTATIVES and cosines.min() < math.cos(math.radians(SAME_DEG)):
        seed = int(cosines.argmin())
        nearness = units @ units[seed]
        moved = (nearness > cosines) & (classes == classes[seed])
        groups[moved], cosines[moved] = len(owners), nearness[moved]
        owners.append(int(classes[seed]))
    means = [spectra[groups == group].mean(axis=0) for group in range(len(owners))]
    return np.array(means), np.array(owners)


def misfit_limits(spectra: Doubles, classes: Indices) -> Doubles:
    """(p,) in degrees, how badly a pixel of each class may fit before it is unknown.

    Where mixtures of the other classes come close to a class, they will come as close to a
    material that is not listed. But a class's pixels vary at least as its own spectra do.
    """
    units, count = _units(spectra), classes.max() + 1
    gaps, spreads = np.full(count, 90.0), np.zeros(count)
    for kind in range(count):
        own = units[classes == kind]
        if count > 1:
            gaps[kind] = np.median(_degrees_outside(own, units[classes != kind]))
        if len(own) > 1:
            rest = [np.delete(units, row, axis=0) for row in np.flatnonzero(classes == kind)[:8]]
            apart = [_degrees_outside(x[None], y)[0] for x, y in zip(own, rest, strict=False)]
            spreads[kind] = np.median(apart)
    usual = np.median(gaps) / 2.5
    return np.clip(np.maximum(usual, 3 * spreads), LEAST_LIMIT_DEG, MOST_LIMIT_DEG)


@lru_cache(8)
def _solver(materials: Materials, bands: bytes, scale: float) -> MaterialSolver:
    used: Flags = np.frombuffer(bands, bool)
    given = materials.spectra[:, used] * scale
    if not np.isfinite(given).all():
        raise UnmixingError("the materials lack values in bands that are in use")
    if used.sum() < 2 or not given.any(axis=1).all():
        raise UnmixingError("a material's spectrum is zero in the bands in use, or these are few")
    spectra, classes = representatives(given, materials.classes)
    inside, variety = _span(spectra), _variety(spectra, classes)
    points = spectra @ inside.T
    if materials.angle is None:
        degrees = np.maximum(misfit_limits(points, classes), variety * VARIED_DEG[1])
        degrees[[cover_named(name) == WATER for name in materials.names]] = WATER_LIMIT_DEG
    else:
        degrees = np.full(len(materials.names), materials.angle)
    both = np.vstack([inside, rough_axes(inside)])
    axes = np.zeros((len(both), len(used)))
    axes[:, used] = both
    means = np.where(used, materials.means * scale, 0)
    brightness = np.linalg.norm(means, axis=1)
    count, free = int(used.sum()), len(inside) - 1
    darkest = 1 / materials.brightness
    limits = Limits(
        count,
        darkest**0.5,
        1.0 if darkest else _ENDLESS,
        darkest,
        min(materials.brightness, _ENDLESS),
        stiffness=math.radians(SUM_DEG) ** 2,
        floor=(MISFIT_FLOOR * brightness.max()) ** 2,
        # Chi-square's one in a billion, doubled, as some pixels are noisier than a line's mean.
        noise=2 * (count + 6 * math.sqrt(2 * count) + 24),
        pure=free + 4 * math.sqrt(2 * free),
        gain=LEAST_GAIN,
        doubt=MOST_DOUBT * variety,
    )
    peaks = spectra.max(axis=1) * math.sqrt(count)
    sines = np.sin(np.radians(np.minimum(degrees, 90)))
    library = _library(points, classes, peaks, sines**2, brightness)
    linear = Affine(axes.T, np.zeros(len(axes)))
    return MaterialSolver("materials", means, linear, linear, None, library, np.array(limits))


def _variety(spectra: Doubles, classes: Indices) -> float:
    """From 0, where each class has one shape, to 1, where a class holds many materials."""
    units = _units(spectra)
    centres = _units(np.array([units[classes == x].sum(axis=0) for x in range(classes.max() + 1)]))
    degrees = np.degrees(np.arccos(np.minimum(np.vecdot(units, centres[classes]), 1)))
    return float(np.interp(degrees.mean(), VARIED_DEG, (0, 1)))


def _degrees_outside(units: Doubles, others: Doubles) -> Doubles:
    """(n,) the angles from unit spectra (n, bands) to the nearest mixtures of the others."""
    one, axes = np.ones(len(others)), units.shape[1]
    linear = Affine(np.eye(axes), np.zeros(axes))
    library = _library(others, np.zeros(len(others), np.int64), one, one[:1], one[:1])
    limits = np.array(Limits(1, 0, _ENDLESS, 0, _ENDLESS), float)
    solver = MaterialSolver("materials", others[:1], linear, linear, None, library, limits)
    return np.degrees(np.arcsin(np.minimum(solver.unmix(units)["rmse"], 1.0), dtype=float))


def _library(points: Doubles, classes: Indices, *rest: Doubles) -> tuple[Any, ...]:
    return points, points @ points.T, 1 / np.linalg.norm(points, axis=1), classes, *rest


def _units(spectra: Doubles) -> Doubles:
    return spectra / np.linalg.norm(spectra, axis=1, keepdims=True)


def _span(spectra: Doubles) -> Doubles:
    """(k, bands) orthonormal axes that hold the spectra."""
    _, strengths, axes = np.linalg.svd(_units(spectra), full_matrices=False)
    return axes[strengths > _WEAKEST_AXIS * strengths[0]][: MAX_ENDMEMBERS - ROUGH_AXES]


def rough_axes(inside: Doubles) -> Doubles:
    """Axes at right angles to those given, which swing too fast for any real spectrum."""
    bands = inside.shape[1]
    if bands < len(inside) + ROUGH_AXES + 2:
        return inside[:0]
    phases = (np.arange(bands) + 0.5) * np.pi * 0.7
    waves = np.array([np.cos(phases), np.sin(phases)]) * np.hanning(bands + 2)[1:-1] ** 0.5
    return np.linalg.qr(np.vstack([inside, waves]).T)[0].T[len(inside) :]


def _room(count: int, axes: int, samples: int) -> tuple[Any, ...]:
    """This thread's scratch for the kernel."""
    if getattr(_scratch, "sizes", None) != (count, axes, samples):
        _scratch.sizes = count, axes, samples
        one_pixel = (
            np.empty(count + 1, np.int64),
            np.empty((count, count)),
            np.empty((7, count + 1)),
        )
        _scratch.room = *one_pixel, np.empty((axes, samples)), np.empty((6, samples))
    return _scratch.room
