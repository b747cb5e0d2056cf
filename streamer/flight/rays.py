"""Straight lines from a platform, and the places that they pass over on WGS 84."""

import math
from typing import NamedTuple

import numpy as np

from gpu_stages.arrays import Doubles
from streamer.flight.track import short_way

_EQUATOR_M = 6378137.0  # WGS 84
_ECCENTRICITY_SQUARED = 6.69437999014e-3
_LEAST_DESCENT = math.sin(math.radians(5))  # a flatter ray meets the ground anywhere or nowhere


class Places(NamedTuple):
    """Arrays of one shape, with NaN where a place is not known."""

    latitude: Doubles
    longitude: Doubles
    altitude: Doubles


class Rays:
    """Those of n poses (n, 6), along directions (n, m, 3) in north, east and down."""

    def __init__(self, poses: Doubles, directions: Doubles) -> None:
        north, east, down = np.moveaxis(directions, -1, 0)
        down = np.where(down > _LEAST_DESCENT * np.linalg.norm(directions, axis=-1), down, np.nan)
        self.origin = Places(*poses.T[:3, :, None])
        self.sideways = np.hypot(north, east) / down  # metres for each metre down
        self._north = north / down
        self._east = east / down
        self._sin = np.sin(np.radians(self.origin.latitude))
        self._cos = np.cos(np.radians(self.origin.latitude))
        squeeze = 1 - _ECCENTRICITY_SQUARED * self._sin**2
        self._east_radius = _EQUATOR_M / np.sqrt(squeeze)
        self._north_radius = self._east_radius * (1 - _ECCENTRICITY_SQUARED) / squeeze

    def at_height(self, height: Doubles | float) -> Places:
        """Where they have come down to this height; NaN if they begin below it."""
        drop = self.origin.altitude - height
        drop = np.where(drop >= 0, drop, np.nan)
        # The ground curves away, so a slanting ray must go a little deeper.
        depth = drop + (drop * self.sideways) ** 2 / (2 * self._east_radius)
        level = self.origin.altitude - depth
        # The vertical at that place, in the platform's frame, gives its latitude and longitude.
        north = depth * self._north / (self._north_radius + level)
        east = depth * self._east / (self._east_radius + level)
        outward = self._cos - north * self._sin
        latitude = np.arctan2(self._sin + north * self._cos, np.sqrt(outward**2 + east**2))
        longitude = self.origin.longitude + np.degrees(np.arctan2(east, outward))
        return Places(np.degrees(latitude), short_way(longitude), height + 0 * latitude)
