"""A camera's own shutter, for dark references."""

import math
import time
from typing import NamedTuple

from streamer.sensor.aravis import Camera

Feature = tuple[str, str | None]  # a name and its value; a command has none


class ShutterFeatures(NamedTuple):
    close: Feature
    open: Feature


# Those of a Specim FX. Writing either one drives the shutter's motor.
_SPECIM = ShutterFeatures(("MotorShutter_PulseFwd", "200"), ("MotorShutter_PulseRev", "200"))
MOVING_S = 0.5  # an FX10's takes about 0.2 s


class Shutter:
    """Moves it, and knows which lines did not see the scene. Times are on time.monotonic()."""

    def __init__(self, camera: Camera, features: ShutterFeatures, moving_s: float) -> None:
        self._camera = camera
        self._features = features
        self.moving_s = moving_s
        self.closed = False
        self.at_rest_from = -math.inf
        self._closed_at = math.inf

    @classmethod
    def of(
        cls, camera: Camera, features: ShutterFeatures | None, moving_s: float
    ) -> "Shutter | None":
        """By the features given, or else by those of a make that we know."""
        if features is None:
            return cls(camera, _SPECIM, moving_s) if camera.has(_SPECIM.close[0]) else None
        for name, _ in features:
            camera.require(name)  # now, and not at the first reference
        return cls(camera, features, moving_s)

    def close(self) -> None:
        self._closed_at = time.monotonic()
        self.closed = True  # first, since a request may take effect without an answer
        self._move(self._features.close)

    def open(self) -> None:
        self._move(self._features.open)
        self.closed = False

    def hides(self, acquired: float) -> bool:
        """Whether it was closed or moving when a line was taken."""
        return acquired >= self._closed_at and (self.closed or acquired < self.at_rest_from)

    def _move(self, feature: Feature) -> None:
        self._camera.set(*feature)
        self.at_rest_from = time.monotonic() + self.moving_s
