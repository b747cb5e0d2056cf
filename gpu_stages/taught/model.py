"""What `teach` trains, and the same on the bands of a scene."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from gpu_stages.arrays import Doubles, Flags, Indices
from gpu_stages.core.blas import one_blas_thread
from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.errors import UnmixingError
from gpu_stages.spectra.library import FAIR_COVERAGE, resample
from gpu_stages.taught.classifier import Camera, Classifier, ClassSolver
from gpu_stages.taught.regression import Regression

MOST_LOSS = 0.1  # of accuracy, that other bands may cost
MOST_ERROR = 0.1  # of a quantity's range, that they may add
LEAST_NOISE = 0.002  # of the examples' level: no camera is taken to have less


@dataclass(frozen=True, eq=False)
class TaughtModel:
    names: tuple[str, ...]  # (p,) of the classes
    classifier: Classifier
    regressions: tuple[Regression, ...]
    used: Flags  # (bands,) of the teaching camera; all other arrays have only these bands
    wavelengths_nm: tuple[float, ...] | None  # (bands,)
    reflectance_scale: float | None
    # Some of the taught pixels (n, used bands), on which another camera is tried, and (n,) classes.
    examples: Doubles = field(repr=False)
    example_classes: Indices = field(repr=False)
    background: str | None = None  # the class that --objects passes over, unless told another

    def on_bands(
        self,
        bands: int,
        centres: tuple[float, ...] | None = None,
        widths: tuple[float, ...] | None = None,
        scale: float = 1.0,
    ) -> "SceneModel":
        """For a scene with these bands, whose values are scale times the taught ones."""
        own = self.wavelengths_nm
        if own is None or centres is None:
            if bands != len(self.used):
                lacking = "it has" if own is None else "the scene has"
                raise UnmixingError(
                    f"the model was taught on {len(self.used)} bands and the scene has {bands}, "
                    f"and {lacking} no wavelengths to resample by: give them with --wavelengths"
                )
        elif len(own) != bands or not np.allclose(own, centres, rtol=0, atol=0.01):
            taught, theirs = np.array(own)[self.used], np.array(centres)
            if np.mean((theirs.min() <= taught) & (taught <= theirs.max())) < FAIR_COVERAGE:
                raise UnmixingError(
                    f"the model was taught from {taught.min():g} to {taught.max():g} nm, and the "
                    f"scene covers only {theirs.min():g} to {theirs.max():g} nm: teach it again, "
                    "with --bands for the range that both cameras have"
                )
            fwhm = None if widths is None else np.array(widths)
            seen = resample(np.eye(len(taught)), taught, theirs, bands, fwhm)
            return SceneModel(self, seen, (taught, theirs), scale)
        places = np.arange(bands, dtype=float)
        seen = np.where(self.used, np.eye(bands)[self.used], np.nan)
        return SceneModel(self, seen, (places[self.used], places), scale, same_bands=True)


class Adapted(NamedTuple):
    """A model for the bands that are in use."""

    solver: ClassSolver
    camera: Camera | None  # None if they are the taught ones
    cost: str  # what they cost on the model's examples, in words


@dataclass(frozen=True, eq=False)
class SceneModel:
    """It stands where known materials do, with the same `names`, `means` and `solver`."""

    taught: TaughtModel
    from_taught: Doubles = field(repr=False)  # (taught bands, bands), NaN in bands that it lacks
    places: tuple[Doubles, Doubles] = field(repr=False)  # of the taught bands, and of the scene's
    scale: float
    same_bands: bool = False

    @classmethod
    def of(cls, given: object, centres: Sequence[float] | None) -> "SceneModel":
        """A TaughtModel comes onto these wavelengths, or else stays on its own bands."""
        if isinstance(given, SceneModel):
            return given
        if not isinstance(given, TaughtModel):
            raise UnmixingError(f"model must be what streamer.read_model gives, not {given!r}")
        if centres is None:
            return given.on_bands(len(given.used))
        return given.on_bands(len(centres), tuple(centres))

    @property
    def names(self) -> tuple[str, ...]:
        return self.taught.names

    @cached_property
    def means(self) -> Doubles:
        """(p, bands)"""
        examples, classes = self.taught.examples, self.taught.example_classes
        means = np.array([examples[classes == kind].mean(0) for kind in range(len(self.names))])
        return means @ self.from_taught * self.scale

    def solver(self, cleaning: CleaningRule, scale: float = 1.0) -> ClassSolver:
        """For a scene that is scale times as bright as the means."""
        return self.adapted(cleaning.bands, scale).solver

    def adapted(self, used: Flags, scale: float = 1.0) -> Adapted:
        if used.shape != self.means.shape[1:]:
            raise UnmixingError(
                f"the model has {self.means.shape[1]} bands, but the scene has {len(used)}"
            )
        with one_blas_thread():
            return _adapted(self, used.tobytes(), scale)


@lru_cache(8)
def _adapted(scene: SceneModel, bands: bytes, scale: float) -> Adapted:
    used = np.frombuffer(bands, bool)
    model, means = scene.taught, np.where(used, scene.means * scale, 0)
    if not np.isfinite(means).all() or used.sum() < 2:
        raise UnmixingError("the model lacks bands that are in use, or these are few")
    if scene.same_bands and np.array_equal(used, model.used):
        return Adapted(model.classifier.solver(means, used, scale * scene.scale), None, "")
    # Half of the examples show how to restore the taught bands, and the rest how well that works.
    from_taught = scene.from_taught[:, used]
    places = scene.places[0], scene.places[1][used]
    camera = Camera(_restoration(model.examples[::2], from_taught, *places), from_taught)
    pixels, classes = model.examples[1::2], model.example_classes[1::2]
    restored = pixels @ from_taught @ camera.to_taught
    classifier = model.classifier
    errors = classifier.describe(restored).shapes - classifier.describe(pixels).shapes
    room = classifier.bounds.noise_allowance[:, None] * np.mean(errors**2, axis=0)
    widened = replace(classifier, spreads=classifier.spreads + room)
    before = np.mean(classifier.classify(pixels) == classes)
    after = np.mean(widened.classify(restored) == classes)
    costs = [f"{after:.0%} of its examples are named rightly, against {before:.0%}"]
    too_dear = before - after > MOST_LOSS
    for each in model.regressions:
        own = np.isin(classes, each.classes)
        added = each.values(restored[own]) - each.values(pixels[own])
        error = np.sqrt(np.sum(added**2) / max(len(added), 1))
        costs.append(f"{each.name} is off by a further {error:.2g}")
        too_dear |= error > MOST_ERROR * (each.limits[1] - each.limits[0])
    cost = "; ".join(costs)
    if too_dear:
        raise UnmixingError(
            f"the model needs detail that the scene's {used.sum()} bands in use do not show "
            f"({cost}): teach it with this camera"
        )
    return Adapted(widened.solver(means, used, scale * scene.scale, camera), camera, cost)


def _restoration(
    examples: Doubles, from_taught: Doubles, taught: Doubles, seen: Doubles
) -> Doubles:
    """(bands, taught bands) interpolation, plus a ridge regression for what that misses."""
    order = np.argsort(seen)
    matrix = np.empty((len(seen), len(taught)))
    matrix[order] = [np.interp(taught, seen[order], unit) for unit in np.eye(len(seen))]
    # Dark and bright examples count alike.
    examples = examples / (np.sqrt(np.mean(examples**2, axis=1, keepdims=True)) + 1e-30)
    given = examples @ from_taught
    gram = given @ given.T + len(given) * LEAST_NOISE**2 * np.eye(len(given))
    return matrix + given.T @ np.linalg.solve(gram, examples - given @ matrix)
