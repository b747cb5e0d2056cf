"""The page's map: the scene as it lies on the ground, with the track and the alarms."""

import json
import math
from contextlib import suppress
from pathlib import Path

import numpy as np

from gpu_stages.arrays import Doubles
from streamer.flight.gridding import nearest_pixels, with_margin
from streamer.flight.track import short_way
from streamer.products.event_records import events_in
from streamer.reports.markup import legend, panel, section, text
from streamer.reports.previews import Previews, preview_of, round_length
from streamer.reports.scene_panels import coloured, data_url

SIZE = 640  # of the picture's longer side
MOST_ALARMS, MOST_ROWS, MOST_TRACK_POINTS = 1000, 20, 500
_MARGIN = 36  # which holds the scale
_METRES_PER_DEGREE = 111_200  # on a sphere, which is near enough for a picture
_COLUMNS = "", "name", "latitude", "longitude", "score"


def ground_map(folder: Path, previews: Previews) -> str:
    places = preview_of(folder, "geolocation", previews, 2, greatest=False)
    known = places[np.isfinite(places[..., 0])]
    if not len(known):
        return ""
    origin = known[len(known) // 2]
    per_degree = _METRES_PER_DEGREE * np.array([math.cos(math.radians(origin[1])), -1])
    swath = short_way(known - origin) * per_degree
    corner = swath.min(axis=0)
    metres = max(np.ptp(swath, axis=0).max(), 1e-3) / (SIZE - 2 * _MARGIN)  # in a dot

    def dots(degrees: Doubles) -> Doubles:
        """(..., 2) to the right and down, for longitudes and latitudes."""
        return np.asarray((short_way(degrees - origin) * per_degree - corner) / metres + _MARGIN)

    width, height = (dots(known).max(axis=0) + _MARGIN).astype(int).tolist()
    width = max(width, SIZE // 3)
    colours = np.zeros((height, width, 3), np.uint8)
    covered = np.zeros((height, width), bool)
    for rows, columns, lines, samples in nearest_pixels(with_margin(dots(places)[..., ::-1])):
        cells = rows.clip(0, height - 1), columns.clip(0, width - 1)
        colours[cells] = previews.false_colour[lines, samples]
        covered[cells] = previews.valid[lines, samples]
    image = data_url(coloured(colours, covered))
    drawn = f'<image href="{image}" width="{width}" height="{height}"/>'
    for line in _track_in(folder):
        points = " ".join(f"{x:.1f},{y:.1f}" for x, y in dots(line).tolist())
        drawn += f'<polyline class="track" points="{points}"/>'
    alarms = [x for x in events_in(folder) if x["state"] == "ended" and x.get("position")]
    alarms = [event for event in alarms if event["kind"] != "material"] or alarms
    alarms.sort(key=lambda event: -event["score"])
    listed = numbers = ""
    for number, event in enumerate(alarms[:MOST_ALARMS], 1):
        degrees = event["position"]["longitude"], event["position"]["latitude"]
        x, y = dots(np.array(degrees)).round(1).tolist()
        drawn += f'<circle class="alarm" cx="{x}" cy="{y}" r="7"><title>{text(event["name"])}'
        drawn += "</title></circle>"
        if number <= MOST_ROWS:
            numbers += f'<text x="{x + 10}" y="{y + 4}">{number}</text>'
            facts = number, event["name"], f"{degrees[1]:.6f}", f"{degrees[0]:.6f}"
            listed += _row("td", (*facts, f"{event['score']:.3g}"))
    picture = (
        f'<svg class="ground" viewBox="0 0 {width} {height}" style="max-width:{width}px" '
        f'role="img" aria-label="Map">{drawn}{numbers}{_scale(metres, height)}</svg>'
    )
    panels = panel("North is up", picture + legend({"track": "track", "alarm": "alarm"}))
    if alarms:
        note = f"the strongest {MOST_ROWS} of {len(alarms):,}" if len(alarms) > MOST_ROWS else ""
        table = f"<table>{_row('th', _COLUMNS)}{listed}</table>"
        panels += panel("Alarms", table, f"<small>{note}</small>")
    return section("Map", f'<div class="objects">{panels}</div>')


def _track_in(folder: Path) -> list[Doubles]:
    """Its lines, each (n, 2) longitudes and latitudes."""
    with suppress(OSError, ValueError, LookupError):
        geometry = json.loads((folder / "track.geojson").read_bytes())["features"][0]["geometry"]
        lines = (
            geometry["coordinates"] if "Multi" in geometry["type"] else [geometry["coordinates"]]
        )
        thinned = (np.array(x, ndmin=2)[:: 1 + len(x) // MOST_TRACK_POINTS] for x in lines)
        return [line[:, :2] for line in thinned]
    return []


def _scale(metres: float, height: int) -> str:
    """A bar of a round length, for so many metres in a dot."""
    length, words = round_length(100 * metres)
    bar = f'<path class="scale" d="M{_MARGIN} {height - 16}h{length / metres:.1f}"/>'
    return f'{bar}<text x="{_MARGIN + length / metres + 6:.1f}" y="{height - 12}">{words}</text>'


def _row(tag: str, cells: tuple[object, ...]) -> str:
    return "<tr>" + "".join(f"<{tag}>{text(cell)}</{tag}>" for cell in cells) + "</tr>"
