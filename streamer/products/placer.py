"""What a product gets of where its pixels lie: its events' positions, geolocation and the map."""

from typing import Any

import numpy as np

from gpu_stages.stages.protocol import Output
from streamer.errors import InputError
from streamer.flight.geometry import Geometry
from streamer.flight.locator import Locator
from streamer.flight.track import Track
from streamer.formats.extras import require
from streamer.formats.geo.geolocation import LookUpTable, OwnGeolocation
from streamer.products import map_folder
from streamer.products.line_table import Acquisition
from streamer.products.map_folder import StoredImage, line_blocks
from streamer.products.report_schema import WarningEntry
from streamer.products.writer import ProductWriter

GEOLOCATION = Output("geolocation", "float64", ("longitude", "latitude"))
_NO_POSITION = (
    "--fov is given, but no line has a position. It must come in the lines' meta, or from a "
    "--navigation that covers their times."
)


class Placer:
    """For one product, once its other images are written. It leaves `notes` and `warnings`."""

    def __init__(
        self,
        writer: ProductWriter,
        geometry: Geometry | None,
        acquisition: Acquisition | None,
        own: OwnGeolocation | None,
    ) -> None:
        self.notes: list[str] = []
        self.warnings: list[WarningEntry] = []
        self._writer = writer
        self._own = own
        self._first_row = acquisition.first_row if acquisition else 0
        track = Track()
        for row, time, meta in acquisition.records if acquisition else ():
            track.add(self._first_row + row, time, meta)
        self._locator = Locator(geometry, writer.shape[1], track)
        if acquisition and acquisition.warning:
            self._warn("navigation_elsewhere", acquisition.warning)
        if track.impossible:
            text = f"{track.impossible} lines' positions are left out. {track.first_impossible}"
            self._warn("position_units", text)
        if geometry and not (track.has_position or self.warnings or own):
            self._warn("no_position", _NO_POSITION)

    def locate(self, events: list[dict[str, Any]]) -> None:
        self._locator.locate(events)
        if not self._locator.track.has_position:
            return
        if lacking := sum(x["state"] == "ended" and not x["platform"] for x in events):
            self.notes.append(f"{lacking} objects are not in events.geojson: no fix is near them.")

    def write_maps(self) -> None:
        if self._locator.geometry and self._locator.track.has_position:
            if self._project():
                self._grid(None)
        elif self._own is not None:
            if self._own.places is not None:
                self._writer.declare(GEOLOCATION)
                self._writer.write(0, {GEOLOCATION.name: self._own.places})
            self._grid(self._own.table)

    def _project(self) -> bool:
        """Write the geolocation, unless no pixel has a place."""
        locator = self._locator
        lines, samples = self._writer.shape
        poses = locator.track.poses(self._first_row + np.arange(lines, dtype=float))
        posed = np.isfinite(poses).all(axis=1)
        placed = np.zeros(lines, int)
        self._writer.declare(GEOLOCATION)
        for start, stop in line_blocks(lines, samples):
            places = locator.places(poses[start:stop], np.arange(samples, dtype=float))
            image = np.stack([places.longitude, places.latitude], axis=-1)
            self._writer.write(start, {GEOLOCATION.name: image})
            placed[start:stop] = np.isfinite(places.latitude).sum(axis=1)
        if not posed.all():
            cause = locator.why_unplaced(poses[~posed][0])
            self._warn("no_position", f"{np.sum(~posed)} of {lines} lines have no place: {cause}")
        if (short := posed & (placed < samples)).any():
            missed = int(np.sum(samples - placed[short]))
            cause = locator.why_unplaced(poses[short][0])
            self._warn("no_ground", f"{missed} of {lines * samples} pixels have no place: {cause}")
        if not placed.any():
            self._writer.discard(GEOLOCATION.name)
        elif not locator.track.has_attitude:
            self.notes.append(
                "Roll, pitch or yaw never came, so the platform is taken to be level and to look "
                "along its track. From 100 m, each degree of tilt moves a position by 1.7 m."
            )
        return bool(placed.any())

    def _grid(self, table: LookUpTable | None) -> None:
        stored = self._writer.whole_images()
        images = {x.name: StoredImage(x, path, *self._writer.shape) for x, path in stored}
        geolocation = images.pop(GEOLOCATION.name, None)
        try:
            require("rasterio", "A map")
            if table is not None:
                grid = map_folder.grid_by_table(table)
            else:
                assert geolocation
                grid = map_folder.grid_by_places(geolocation)
        except InputError as error:
            self.notes.append(f"The product has no map. {error}")
            return
        with self._writer.subfolder(map_folder.MAP_FOLDER) as folder:
            map_folder.write_maps(folder, grid, list(images.values()))

    def _warn(self, code: str, text: str) -> None:
        self.warnings.append(WarningEntry(code, text))
