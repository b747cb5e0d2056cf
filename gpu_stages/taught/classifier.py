"""A trained classifier, and the solver that applies it to what a back end projects.

A pixel has coordinates on a few orthonormal axes. The last one or two hold its level: a flat
spectrum; or the belt, and then what a flat spectrum has besides. The others hold its shape, which
neither an offset nor a share of belt changes. The classifier sees the shape at unit length, as
after SNV (Barnes et al. 1989). Three squared lengths describe the rest: `brightness` is that of all
coordinates, `contrast` that of the shape, and `departure` that of all but the first level.
"""

import threading
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpu_stages.arrays import Affine, Doubles, Flags, Floats, Raw
from gpu_stages.core.solver import Solver
from gpu_stages.jit import host
from gpu_stages.jit.loader import for_fixed_types
from gpu_stages.spectra.materials import rough_axes

# This share of a pixel's length counts as contrast, so that a flat spectrum's shape is near zero
# and not its noise, magnified.
FLATNESS = 0.02
_scratch = threading.local()
_classify = for_fixed_types(host.classes.classify)


class Bounds(NamedTuple):
    """Each (p,), by class. Noise and residual are squares, relative to a pixel's contrast."""

    faintest: Doubles  # a pixel with less departure is the background, or else unknown
    brightest: Doubles
    usual_noise: Doubles  # along one axis, in the taught pixels
    noise_allowance: Doubles  # any noise beyond that, times this, is added to the spreads
    most_residual: Doubles  # outside the axes, beyond noise


class Described(NamedTuple):
    """Pixels on some axes."""

    shapes: Doubles  # (n, k)
    contrast: Doubles  # (n,)
    departure: Doubles
    brightness: Doubles
    residual: Doubles  # the square of what lies outside the axes, over the contrast

    @property
    def inputs(self) -> Doubles:
        return np.column_stack([self.shapes, np.log(self.brightness)])


def describe(pixels: Doubles, axes: Doubles | None, levels: Doubles) -> Described:
    """Without axes (k, bands) for the shape, it keeps all the bands."""
    level = pixels @ levels.T
    shapes = pixels - level @ levels if axes is None else pixels @ axes.T
    square = np.vecdot(shapes, shapes)
    brightness = square + np.vecdot(level, level) + 1e-30
    contrast = square + FLATNESS**2 * brightness
    residual = np.maximum(np.vecdot(pixels, pixels) - brightness, 0) / contrast
    departure = contrast + np.vecdot(level[:, 1:], level[:, 1:])
    return Described(shapes / np.sqrt(contrast)[:, None], contrast, departure, brightness, residual)


class Constants(NamedTuple):
    """For the kernel, on one camera."""

    unit: float  # from the scene's units to the taught ones
    flatness: float
    pixel_noise: float  # from a pixel's squared RMSE to its variance along an axis
    residual: float  # and to its squared residual, as on the taught bands
    rough_residual: float  # from a band's variance to its part of that residual
    swing: float  # by this share of its mean, the noise in one pixel's residual may exceed it
    background: float


@dataclass(frozen=True, eq=False)
class Classifier:
    """Its inputs are the k coordinates of the shape, and the logarithm of the brightness."""

    axes: Doubles  # (k + 1 or 2, bands)
    hidden: Doubles  # (k + 2, h) to rectified units, with the offsets last. h may be 0
    weights: Doubles  # (h + 1, p), or (k + 2, p), to the classes' scores
    centres: Doubles  # (p, k) of the classes' shapes
    spreads: Doubles  # (p, k) the squared radii of the ellipsoids in which a pixel is known
    bounds: Bounds
    background: int  # its class, or -1

    def describe(self, pixels: Doubles) -> Described:
        count = self.centres.shape[1]
        return describe(pixels, self.axes[:count], self.axes[count:])

    def solver(
        self, means: Doubles, used: Flags, scale: float = 1.0, camera: "Camera | None" = None
    ) -> "ClassSolver":
        """For a scene whose bands in use are the taught ones, or else are those of the camera.

        means (p, scene's bands) become the endmembers. The scene is scale times as bright.
        """
        inside, conversion, noise_gain = self.axes, None, 1.0
        if camera is not None:
            reading = camera.to_taught @ self.axes.T
            # The residual is what lies outside the axes as this camera sees them.
            inside = np.linalg.qr(np.hstack([reading, camera.from_taught.T @ self.axes.T]))[0].T
            conversion = np.pad(inside @ reading, (0, 1)).astype(np.float32)
            conversion[-1, -1] = 1
            noise_gain = np.square(reading).sum(axis=0).max()
        both = np.vstack([inside, rough_axes(inside)[:1]])
        axes = np.zeros((len(both), len(used)))
        axes[:, used] = both
        if len(both) == len(inside):  # too few bands to measure noise, so that coordinate is 0
            conversion = np.eye(len(inside) + 1, dtype="f4") if conversion is None else conversion
            conversion = conversion[:-1]
        bands, taught_bands = both.shape[1], self.axes.shape[1]
        free = bands - len(both)
        constants = Constants(
            unit=1 / scale,
            flatness=FLATNESS,
            pixel_noise=noise_gain * bands / free if free else 0.0,
            residual=taught_bands,
            rough_residual=taught_bands * free / bands,
            swing=(5 * (2 * free) ** 0.5 + 10) / max(free, 1),  # chi-square's one in a million
            background=self.background,
        )
        singles = self.hidden, self.weights, self.centres, self.spreads
        arrays = *(np.ascontiguousarray(x, "f4") for x in singles), np.column_stack(self.bounds)
        linear = Affine(axes.T, np.zeros(len(axes)))
        return ClassSolver(
            "model", means, linear, linear, None, arrays, np.array(constants, float), conversion
        )

    def classify(self, pixels: Doubles) -> Raw:
        """(n,) the classes of clean pixels (n, bands), from 0, with p for unknown."""
        bands = pixels.shape[1]
        solver = self.solver(np.zeros((len(self.centres), bands)), np.ones(bands, bool))
        return solver.classify(pixels)


class Camera(NamedTuple):
    """Linear maps between the taught bands and another camera's."""

    to_taught: Doubles  # (bands, taught bands)
    from_taught: Doubles  # (taught bands, bands)


@dataclass(frozen=True, eq=False)
class ClassSolver(Solver):
    """A back end takes `projection`, and `finish` follows. Abundances are probabilities."""

    arrays: tuple[Any, ...] = field(repr=False)  # as the kernel takes them
    constants: Doubles
    conversion: Floats | None  # from the projection's coordinates to the classifier's

    @cached_property
    def projection(self) -> Solver:
        axes = np.ascontiguousarray(self.linear.matrix.T)
        return Solver("ucls", axes, self.linear, self.linear, None)

    def finish(self, solved: Floats, rmse: Floats) -> dict[str, Raw]:
        """The images of one line or of several. In `classes`, p + 1 is unknown."""
        if self.conversion is not None:
            solved = solved @ self.conversion
        shares = np.zeros((*rmse.shape, len(self.endmembers)), np.float32)
        classes = np.empty(rmse.shape, np.uint8)
        confidence = np.empty(rmse.shape, np.float32)
        given = np.ascontiguousarray(solved), np.ascontiguousarray(rmse)
        made = shares, classes, confidence
        if rmse.ndim == 1:
            given = given[0][None], given[1][None]
            made = shares[None], classes[None], confidence[None]
        _classify(*given, self.arrays, self.constants, self._room(rmse.shape[-1]), *made)
        return {"abundances": shares, "rmse": rmse, "classes": classes, "confidence": confidence}

    def classify(self, pixels: Doubles) -> Raw:
        """(n,) the classes of clean pixels (n, bands) from 0, as one line, without a back end."""
        points = self.linear(pixels)
        outside = np.maximum(np.vecdot(pixels, pixels) - np.vecdot(points, points), 0)
        rmse = np.sqrt(outside / np.count_nonzero(self.linear.matrix.any(axis=1)))
        return self.finish(points.astype("f4"), rmse.astype("f4"))["classes"].astype(int) - 1

    def _room(self, samples: int) -> tuple[Any, ...]:
        """This thread's scratch for the kernel."""
        count = len(self.endmembers)
        sizes = self.arrays[0].shape, count, samples
        if getattr(_scratch, "sizes", None) != sizes:
            inputs, units = self.arrays[0].shape
            layers = (np.empty((rows, samples), np.float32) for rows in (inputs - 1, units, count))
            pixels = np.empty((5, samples)), *np.empty((2, samples), np.int64)
            _scratch.sizes = sizes
            _scratch.room = *layers, *pixels, np.empty((2, count))
        return _scratch.room
