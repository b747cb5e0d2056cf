"""The options of a flight, checked, with the files that they name read once."""

import math
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gpu_stages.options import Declaration, checked, flag_of
from streamer.errors import InputError

if TYPE_CHECKING:
    from streamer.flight.geometry import Geometry
    from streamer.flight.navigation import FileNavigation, LivePoses
    from streamer.formats.geo.navigation_log import NavigationLog

FLIGHT_OPTIONS = "fov", "ground", "flip_samples", "boresight", "navigation", "navigation_offset"


def file_or_number(value: Any) -> Path | float:
    try:
        return float(value)
    except (TypeError, ValueError):
        return Path(value)


def file_or_url(value: Any) -> Path | str:
    """A URL's scheme is longer than a drive's letter."""
    if isinstance(value, str) and re.match("[a-z]{3,}:", value) and not Path(value).exists():
        return value
    return Path(value)


class Flight:
    """`options` has those that were given, as plain values, and `files` those that name a file."""

    def __init__(
        self,
        fov: float | None = None,
        ground: float | str | os.PathLike[str] | None = None,
        flip_samples: bool | None = None,
        boresight: str | Sequence[float] | None = None,
        navigation: str | os.PathLike[str] | None = None,
        navigation_offset: float | None = None,
    ) -> None:
        height = None if ground is None else file_or_number(ground)
        self._source = None if navigation is None else file_or_url(navigation)
        values = fov, height, flip_samples or None, boresight, self._source, navigation_offset
        named = zip(FLIGHT_OPTIONS, values, strict=True)
        given = {name: value for name, value in named if value is not None}
        self.files = {name: x for name, x in given.items() if isinstance(x, Path)}
        self.options = {
            name: x if isinstance(x, float | int) else str(x) for name, x in given.items()
        }
        self.poses: LivePoses | None = None  # while `listening`
        finite = Declaration("", above=-math.inf, below=math.inf)
        self._offset_s = checked("--navigation-offset", navigation_offset or 0.0, float, finite)
        self.geometry: Geometry | None = None
        self._log: NavigationLog | None = None
        if fov is not None:
            from streamer.flight import geometry

            if height is None:
                raise InputError(
                    "--fov needs --ground: the ground's height in the datum of the altitudes, or a "
                    "raster of it. It is 0 if the altitudes are heights above the ground."
                )
            fov = checked("--fov", fov, float, Declaration("", above=0, below=180))
            self.geometry = geometry.Geometry(fov, height, bool(flip_samples), boresight)
        elif idle := given.keys() & {"ground", "flip_samples", "boresight"}:
            raise InputError(f"{flag_of(min(idle))} needs --fov.")
        if isinstance(self._source, Path):
            from streamer.formats.geo.navigation_files import read_log

            self._log = read_log(self._source)

    @property
    def is_live(self) -> bool:
        """Whether the poses come from an autopilot."""
        return isinstance(self._source, str)

    def navigation_of(
        self, scene: str, lines: int, period_s: float | None = None
    ) -> "FileNavigation | None":
        """The times and poses of a file's or a preset's lines, by the given log or else its own."""
        from sensor_sim import FLIGHT, PRESETS, FlightScene
        from streamer.flight.navigation import FileNavigation
        from streamer.formats.geo.navigation_log import NavigationLog

        if scene != FLIGHT.name:
            period_s = PRESETS[scene].period_s if scene in PRESETS else period_s
            return FileNavigation.of(Path(scene), lines, self._log, self._offset_s, period_s)
        own = FlightScene().navigation()
        log = self._log or NavigationLog(scene, own[:, 1:], own[:, 0])
        return FileNavigation(log, FLIGHT.line_times(), self._offset_s)

    @contextmanager
    def listening(self) -> "Iterator[LivePoses | None]":
        """Yields `poses`, for lines that come with their own times."""
        with ExitStack() as cleanup:
            if isinstance(self._source, str):
                from streamer.flight.mavlink import Autopilot

                self.poses = cleanup.enter_context(closing(Autopilot(self._source, self._offset_s)))
            elif self._log is not None:
                from streamer.flight.navigation import LoggedPoses

                self.poses = LoggedPoses(self._log, self._offset_s)
            yield self.poses
