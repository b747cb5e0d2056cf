"""Where a scene lies, as the text in `SceneInfo.georeference`, and what an ENVI header holds of it.

ENVI's own keys cannot state every grid, so three more carry the exact place. Those who do not know
them, such as an older processor, still find ENVI's keys beside them.
"""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from html import escape

from streamer.formats.envi_header import LONGEST_LINE, braced_list, braced_text

GEOREFERENCE_KEYS = (
    "map info",
    "coordinate system string",
    "projection info",
    "geo points",
    "rpc info",
    "pixel size",
    "x start",
    "y start",
)
CRS = "map crs"  # WKT, or EPSG:32611
TRANSFORM = "map transform"  # x0, dx/column, dx/row, y0, dy/column, dy/row: GDAL's order
POINTS = "map points"  # column, row, x, y, z of each; the first pixel's outer corner is 0, 0
EXACT_KEYS = (CRS, TRANSFORM, POINTS)
WGS84 = "EPSG:4326"
MOST_POINTS = 500  # they must fit into one message

Place = Mapping[str, str]
_CRS = re.compile(r"EPSG:\d{4,6}|[A-Z_]+\s*\[.*\]", re.S)
_EPSG = re.compile(r'^EPSG:(\d+)$|(?:AUTHORITY|ID)\["EPSG",\s*"?(\d+)"?\]\s*\]$')
_ROTATION = re.compile(r"\s*rotation=\s*([-+]?[\d.]+(?:[eE][-+]?\d+)?)")
# The items of each list that are line numbers, and the sign of their change.
_LINE_NUMBERS = {
    "map info": (slice(2, 3), -1),
    "geo points": (slice(1, None, 4), -1),
    "rpc info": (slice(0, 1), -1),
    "y start": (slice(0, 1), 1),
    POINTS: (slice(1, None, 5), -1),
}


def listed(numbers: Iterable[float]) -> str:
    return ", ".join(f"{number + 0.0:.15g}" for number in numbers)


def crs_of(place: Place) -> str:
    """Only WKT or a code: GDAL would take other text for a file or an address to open."""
    text = place.get(CRS, "").strip()
    return text if _CRS.fullmatch(text) else ""


def epsg_of(crs: str) -> int | None:
    found = _EPSG.search(crs)
    return int(found[1] or found[2]) if found else None


def transform_of(place: Place) -> list[float] | None:
    numbers = _numbers(place.get(TRANSFORM, "").split(","))
    return numbers if len(numbers) == 6 else None


def points_of(place: Place) -> list[list[float]]:
    numbers = _numbers(place.get(POINTS, "").split(","))
    return [] if len(numbers) % 5 else [numbers[i : i + 5] for i in range(0, len(numbers), 5)]


def without_unknown_points(place: Place, notes: list[str]) -> dict[str, str]:
    """A camera without a fix writes NaN as its position."""
    result = dict(place)
    for key, size in ("geo points", 4), (POINTS, 5), ("map info", len(place.get("map info", ""))):
        if re.search(r"(?i)\b(nan|inf)\b", place.get(key, "")):
            items = result.pop(key).split(",")
            points = [_numbers(items[i : i + size]) for i in range(0, len(items), size)]
            if any(points):
                result[key] = listed(number for point in points for number in point)
            notes.append(f"Positions in '{key}' that are not numbers are dropped.")
    return result


def corners(transform: Sequence[float], lines: int, samples: int) -> list[list[float]]:
    """Four control points that state the same as the transform."""
    x, a, b, y, d, e = transform
    return [
        [column, row, x + a * column + b * row, y + d * column + e * row, 0]
        for row in (0, lines)
        for column in (0, samples)
    ]


def geo_points(points: Iterable[Sequence[float]]) -> str:
    """ENVI's form of points in longitude and latitude. It counts from 1."""
    return ", ".join(f"{x[0] + 1.0}, {x[1] + 1.0}, {x[3]}, {x[2]}" for x in points)


def parse_map_info(text: str) -> list[float] | None:
    """The transform as GDAL reads it, which turns the grid after scaling it."""
    items = text.split(",")
    if len(numbers := _numbers(items[1:7])) != 6:
        return None
    column, row, x, y, width, height = numbers
    x, y = x - (column - 1) * width, y + (row - 1) * height
    (angle,) = _numbers(found[1] for found in map(_ROTATION.match, items) if found)[-1:] or [0]
    if abs(angle) == 180:  # GDAL's way to write a grid with south up
        return [x, width, 0, y, 0, height]
    cos, sin = math.cos(math.radians(angle)), math.sin(math.radians(angle))
    return [x, cos * width, sin * width, y, sin * height, -cos * height]


def map_info(transform: Sequence[float], projection: Sequence[str]) -> str | None:
    """None for a sheared grid, or a rotated one of oblong pixels: GDAL reads neither back.

    `projection` is its name and then the items that follow the pixel's size.
    """
    x, a, b, y, d, e = transform
    if abs(a * d + b * e) > 1e-9 * math.hypot(a, b) * math.hypot(d, e):
        return None
    angle = math.atan2(b, a) if abs(b) > 1e-12 * abs(a) else 0.0
    cos, sin = math.cos(angle), math.sin(angle)
    numbers = listed([1, 1, x, y, a * cos + b * sin, d * sin - e * cos])
    rotation = [f" rotation={math.degrees(angle):.15g}"] if angle else []
    return ",".join([projection[0], f" {numbers}", *projection[1:], *rotation])


def moved(place: Place, rows: int) -> dict[str, str]:
    """The place of the part that begins so many rows further down."""
    result = dict(place)
    if not rows:
        return result
    for key in place.keys() & _LINE_NUMBERS.keys():
        where, sign = _LINE_NUMBERS[key]
        items = result.pop(key).split(",")
        with suppress(ValueError):  # no place is better than a wrong one
            grid = parse_map_info(place[key]) if key == "map info" else None
            if grid and (grid[2] or "rotation=" in place[key]):
                # GDAL does not turn the way to the reference pixel, so that pixel must stay.
                x, y = float(items[3]) + rows * grid[2], float(items[4]) + rows * grid[5]
                items[3:5] = [listed([x, y])]
            else:
                items[where] = [listed([float(item) + sign * rows]) for item in items[where]]
            result[key] = ", ".join(item.strip() for item in items)
    if transform := transform_of(place):
        x, a, b, y, d, e = transform
        result[TRANSFORM] = listed([x + rows * b, a, b, y + rows * e, d, e])
    return result


def beside_exact(place: Place) -> dict[str, str]:
    """The keys that a GeoTIFF takes from ENVI's header, because no exact one replaces them."""
    if transform_of(place) or points_of(place):
        return {key: text for key, text in place.items() if key == "rpc info"}
    return dict(place)


def auxiliary_xml(place: Place, lines: int, samples: int) -> bytes | None:
    """The .aux.xml from which GDAL takes the control points of an ENVI image without a grid."""
    transform = transform_of(place)
    points = corners(transform, lines, samples) if transform else points_of(place)
    if "map info" in place or not points:
        return None
    point = '<GCP Id="{}" Pixel="{!r}" Line="{!r}" X="{!r}" Y="{!r}" Z="{!r}"/>'
    rows = [point.format(number, *values) for number, values in enumerate(points, 1)]
    system = escape(" ".join(crs_of(place).split()))
    text = [
        "<PAMDataset>",
        f'<GCPList Projection="{system}">',
        *rows,
        "</GCPList>",
        "</PAMDataset>",
    ]
    return "\n".join([*text, ""]).encode(errors="replace")


def notes_on(place: Place, geotiff: bool) -> list[str]:
    """What a product in this format does not hold as it was given."""
    readers = {CRS: crs_of, TRANSFORM: transform_of, POINTS: points_of}
    notes = [
        f"The scene's '{key}' cannot be understood and is left out of the product."
        for key, read in readers.items()
        if key in place and not read(place)
    ]
    if not geotiff and transform_of(place) and "map info" not in place:
        notes.append(
            "An ENVI header cannot hold this scene's map grid, so the images are placed by control "
            "points at their corners, in .aux.xml files; --format geotiff keeps the grid."
        )
    if geotiff and "map info" in place and "geo points" in place:
        notes.append("A GeoTIFF holds the map grid, but not the control points beside it.")
    return notes


def in_words(place: Place) -> str:
    code, points = epsg_of(crs_of(place)), points_of(place)
    grid = place.get("map info") or place.get(TRANSFORM)
    what = grid or (f"{len(points)} control points" if points else ", ".join(place))
    return what + f" (EPSG:{code})" * bool(code)


def _numbers(items: Iterable[str]) -> list[float]:
    """None of them, unless all are finite numbers."""
    with suppress(ValueError):
        numbers = [float(item) for item in items]
        return numbers if all(map(math.isfinite, numbers)) else []
    return []


def georeference_fields(georeference: Mapping[str, str]) -> dict[str, str]:
    """Header entries for the known keys only: a stream's sender chooses both keys and text."""
    fields = {}
    for key, text in place_in(georeference).items():
        fields[key] = text if re.fullmatch(r"[-+.\d]+", text) else braced_text(text)
        if len(text) > LONGEST_LINE and re.fullmatch(r"[-+.,\de\s]+", text):
            fields[key] = braced_list(text.split(","), per_line=20)
    return fields


def place_in(fields: Mapping[str, str]) -> dict[str, str]:
    """The keys that place an image. Ours yield to `map info`, which other programs keep current."""
    keys = GEOREFERENCE_KEYS + (() if "map info" in fields else EXACT_KEYS)
    return {key: fields[key] for key in keys if fields.get(key)}
