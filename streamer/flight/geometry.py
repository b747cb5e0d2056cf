"""From a pose and a sample to a place on the ground.

The platform's axes are forward, right and down, and a pose turns them into north, east and down.
"""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np

from gpu_stages.arrays import Doubles
from streamer.errors import InputError
from streamer.flight.rays import Places, Rays


class Ground(Protocol):
    def height_under(self, rays: Rays) -> Doubles | float:
        """The height at which each ray first meets the ground, or NaN."""


class FlatGround(NamedTuple):
    height: float

    def height_under(self, rays: Rays) -> float:
        return self.height


class Geometry:
    """A pinhole camera that looks down, and the ground beneath it. Angles are degrees."""

    def __init__(
        self,
        fov: float,
        ground: float | str | Path,
        flip_samples: bool = False,
        boresight: str | Sequence[float] | None = None,
    ) -> None:
        self._half_swath = math.tan(math.radians(fov / 2)) * (-1 if flip_samples else 1)
        self._mounting = _rotations(np.array([_boresight(boresight)]))[0]
        self.ground: Ground
        if isinstance(ground, str | Path):
            from streamer.flight.terrain import Terrain

            self.ground = Terrain(Path(ground))
        elif math.isfinite(ground):
            self.ground = FlatGround(ground)
        else:
            raise InputError(f"--ground must be a height in metres or a raster, not {ground}.")

    def places(self, poses: Doubles, samples: Doubles, width: int) -> Places:
        """(n, m) what the samples (m,) or (n, m) of lines of this width see, from poses (n, 6)."""
        right = ((2 * samples + 1) / width - 1) * self._half_swath
        in_camera = np.stack([np.zeros_like(right), right, np.ones_like(right)], axis=-1)
        turned = _rotations(poses[:, 3:]) @ self._mounting
        rays = Rays(poses, in_camera @ turned.transpose(0, 2, 1))
        return rays.at_height(self.ground.height_under(rays))


def _rotations(attitudes: Doubles) -> Doubles:
    """(n, 3, 3) for roll, pitch and yaw (n, 3): first yaw, then pitch, then roll."""
    cos_r, cos_p, cos_y = np.cos(np.radians(attitudes.T))
    sin_r, sin_p, sin_y = np.sin(np.radians(attitudes.T))
    pitched = np.array([cos_p, sin_p * sin_r, sin_p * cos_r])
    rolled = np.array([0 * cos_r, cos_r, -sin_r])
    down = np.array([-sin_p, cos_p * sin_r, cos_p * cos_r])
    rows = cos_y * pitched - sin_y * rolled, sin_y * pitched + cos_y * rolled, down
    return np.moveaxis(np.array(rows), -1, 0)


def _boresight(given: str | Sequence[float] | None) -> list[float]:
    if given is None:
        return [0.0, 0.0, 0.0]
    try:
        angles = [float(x) for x in (given.split(",") if isinstance(given, str) else given)]
    except (TypeError, ValueError):
        angles = []
    if len(angles) != 3 or not all(map(math.isfinite, angles)):
        raise InputError(f"--boresight must be three angles, as in 0.5,-1,0, not {given}.")
    return angles
