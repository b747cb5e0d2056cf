"""The platform's track, and where each event lies, as GeoJSON (RFC 7946)."""

import json
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from streamer.runtime.rotating_log import RotatingLog, json_text
from streamer.runtime.system import write_at

EVENT_MAP = "events.geojson"
OPENING = b'{"type": "FeatureCollection", "features": [\n'
CLOSING = b"\n]}\n"

Position = tuple[float, float]  # longitude and latitude, in degrees


def position_in(meta: Mapping[str, Any]) -> Position | None:
    """None unless both are there and possible. (0, 0) is what a receiver without a fix gives."""
    try:
        longitude, latitude = float(meta["longitude"]), float(meta["latitude"])
    except (KeyError, ValueError):
        return None
    if not (abs(latitude) <= 90 and -180 <= longitude <= 360) or latitude == longitude == 0:
        return None
    return longitude - 360 * (longitude > 180), latitude


def track(positions: Iterable[Position], properties: Mapping[str, Any]) -> Iterator[bytes]:
    """A file with one feature, in pieces: a line, or a point if the platform never moved."""
    parts: list[list[bytes]] = [[]]
    last = None
    for position in positions:
        if last is not None and abs(position[0] - last[0]) > 180:  # or it would circle the globe
            edge = _crossing(last, position)
            if edge != last:
                parts[-1].append(b"[%r, %r]" % edge)
            last = -edge[0], edge[1]
            parts.append([b"[%r, %r]" % last])
        if position != last:
            parts[-1].append(b"[%r, %r]" % position)
        last = position
    lines = [b"[%b]" % b", ".join(part) for part in parts if len(part) > 1]
    if len(lines) > 1:
        kind, coordinates = b"MultiLineString", b"[%b]" % b", ".join(lines)
    else:
        kind, coordinates = (b"LineString", lines[0]) if lines else (b"Point", parts[0][0])
    described = json.dumps({**properties, "position": "platform"}).encode()
    yield OPENING + b'{"type": "Feature", "properties": %b, ' % described
    yield b'"geometry": {"type": "%b", "coordinates": %b}}' % (kind, coordinates) + CLOSING


def _crossing(start: Position, end: Position) -> Position:
    """Where the short way between the two meets the antimeridian, on the side of the start."""
    before = 180 - abs(start[0])
    after = 180 - abs(end[0])
    share = before / (before + after) if before else 0.0
    return math.copysign(180.0, start[0]), start[1] + share * (end[1] - start[1])


def features(events: Iterable[Mapping[str, Any]]) -> bytes:
    """A point for each object that has ended and has a position."""
    ended = (event for event in events if event["state"] == "ended")
    return b",\n".join(filter(None, map(_event_feature, ended)))


def _event_feature(event: Mapping[str, Any]) -> bytes | None:
    """A point with the event's fields: on the object if that is known, or else the platform's."""
    ground = event.get("position")
    position = position_in(ground or event.get("platform") or event["meta"])
    if position is None:
        return None
    properties = dict(event["meta"])
    for key in (x for x in event if x not in ("meta", "platform")):
        # GDAL would take "id" for the feature's number, which must be unique.
        properties["event_id" if key == "id" else key] = event[key]
    properties["position"] = "platform"
    if ground:
        properties |= {"position": "ground", **ground}
    geometry = {"type": "Point", "coordinates": position}
    return json_text({"type": "Feature", "properties": properties, "geometry": geometry}).encode()


class EventMap(RotatingLog):
    """The events' points, in a file that is whole GeoJSON after each append."""

    def append(self, records: Iterable[Mapping[str, Any]]) -> None:
        if points := features(records):
            with self._alone():
                self._append(points)

    def _append(self, points: bytes) -> None:
        if self.path.exists() and not self._can_go_on():
            self._rotate()
        with self.path.open("r+b" if self.path.exists() else "wb", buffering=0) as file:
            at = file.seek(max(0, file.seek(0, os.SEEK_END) - len(CLOSING)))
            data = (b",\n" if at else OPENING) + points + CLOSING
            if file.write(data) != len(data):
                write_at(file.fileno(), CLOSING, at)
                file.truncate(at and at + len(CLOSING))
                raise OSError("the disk is full")

    def _can_go_on(self) -> bool:
        """Not if it is full, or a power cut has torn its end."""
        with self.path.open("rb") as file:
            size = file.seek(0, os.SEEK_END)
            file.seek(max(0, size - len(CLOSING)))
            return not size or (size < self._rotate_bytes and file.read() == CLOSING)
