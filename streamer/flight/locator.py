"""Where a scene's events lie, from its lines' poses. It serves live events and products alike."""

import math
from typing import Any

import numpy as np

from gpu_stages.arrays import Doubles
from streamer.flight.geometry import FlatGround, Geometry
from streamer.flight.rays import Places
from streamer.flight.track import Track
from streamer.formats.geo.navigation_log import POSE

_STRETCH_ROWS = 256  # whose events are placed together, as they share a part of the DEM


class Locator:
    """For lines of `samples` pixels. Without a geometry it knows only the platform's position."""

    def __init__(self, geometry: Geometry | None, samples: int, track: Track) -> None:
        self.track = track
        self.geometry = geometry
        self._samples = samples

    def places(self, poses: Doubles, samples: Doubles) -> Places:
        assert self.geometry
        return self.geometry.places(poses, samples, self._samples)

    def locate(self, events: list[dict[str, Any]]) -> None:
        """Fill in each one's `platform` at its middle row, and the `position` of its centre."""
        if not (events and (self.track.has_position or self.geometry)):
            return
        centres = np.array([event["centre"] for event in events], float)
        middles = [(event["first_row"] + event["last_row"]) // 2 for event in events]
        poses, passing = np.split(self.track.poses(np.append(centres[:, 0], middles)), 2)
        for event, pose in zip(events, passing.tolist(), strict=True):
            event["platform"] = _position(*pose[:3])
        if self.geometry is None:
            return
        stretches = centres[:, 0] // _STRETCH_ROWS
        for stretch in set(stretches.tolist()):
            chosen = np.flatnonzero(stretches == stretch)
            places = np.hstack(self.places(poses[chosen], centres[chosen, 1:]))
            for index, place in zip(chosen, places.tolist(), strict=True):
                events[index]["position"] = _position(*place)

    def why_unplaced(self, pose: Doubles) -> str:
        """The end of a sentence, for a pose (6,) whose pixels have no place."""
        assert self.geometry
        if lacking := [key for key, value in zip(POSE, pose, strict=True) if np.isnan(value)]:
            return f"no fix near them gives {', '.join(lacking)}."
        ground = self.geometry.ground
        heights = f"the platform's altitude ({pose[2]:.0f} m) is not above"
        if isinstance(ground, FlatGround):
            return f"{heights} --ground ({ground.height:g} m), or the camera looks at the horizon."
        return (
            f"the DEM does not cover the flight, which is near latitude {pose[0]:.4f} and "
            f"longitude {pose[1]:.4f}, or {heights} it."
        )


def _position(latitude: float, longitude: float, altitude: float) -> dict[str, Any] | None:
    """To a millimetre."""
    if math.isnan(latitude + longitude):
        return None
    height = None if math.isnan(altitude) else round(altitude, 3)
    return {"latitude": round(latitude, 8), "longitude": round(longitude, 8), "altitude": height}
