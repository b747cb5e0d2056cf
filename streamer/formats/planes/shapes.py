"""Polygons, lines and points from GeoJSON, labelme, GeoPackage and shapefiles, as a plane."""

import json
import math
import re
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from streamer.errors import InputError, first_few
from streamer.formats.extras import require
from streamer.formats.geo import gdal, georeference
from streamer.formats.planes.plane import Grid, Plane
from streamer.formats.text import one_line, read_text
from streamer.scene_info import SceneInfo

MAX_JSON_BYTES = 64 * 2**20
# In the order of preference.
_CLASS_FIELDS = r"class([ _]?name)?", "label|material|category", "name|type", r".*class.*"
_FARTHEST = 1e7  # pixels from the scene's corner; GDAL would draw a longer line step by step


class _Shapes(NamedTuple):
    geometries: list[Any]  # shapely's, or None
    fields: dict[str, list[Any]]  # by heading, a value for each
    crs: str | None  # None where the file does not say, and "pixels" for labelme's


def read_shapes(path: Path, part: str | None, scene: SceneInfo, is_mask: bool) -> Plane:
    """0 outside them, and a value for each class. `part` names a layer, or the classes' field."""
    shapely = require("shapely", f"Reading {path}")
    shapes, part = _read(shapely, path, part, scene)
    notes: list[str] = []
    placed = _in_pixels(shapely, path, shapes, scene, notes)
    if is_mask and part is None:  # every shape counts, also one without a name
        classes = [name or path.stem for name in _classes(path, shapes, None, [])]
    else:
        classes = _classes(path, shapes, part, notes)
    names = list(dict.fromkeys(["", *classes]))
    numbers = {name: number for number, name in enumerate(names)}
    is_near = (np.abs(shapely.bounds(placed)) < _FARTHEST).all(axis=1)
    drawn = [(placed[x], numbers[classes[x]]) for x in np.flatnonzero(is_near) if classes[x]]
    values = np.zeros((scene.lines or 0, scene.samples), np.int32)
    if drawn:
        with gdal.session(path):
            require("rasterio.features", f"Reading {path}").rasterize(drawn, out=values)
    if not values.any():
        raise InputError(f"No shape in {path} covers a pixel of the scene: they lie elsewhere.")
    if absent := [names[x] for x in np.setdiff1d(range(1, len(names)), values)]:
        notes.append(f"The shapes of {first_few(absent)} cover no pixel of the scene.")
    return Plane(values, np.zeros(values.shape, bool), tuple(names), notes=tuple(notes))


def read_points(
    path: Path, part: str | None, scene: SceneInfo, notes: list[str]
) -> tuple[np.ndarray, dict[str, list[Any]], str | None]:
    """(n, 2) the column and row of each shape's centre, the fields, and `part` unless a layer."""
    shapely = require("shapely", f"Reading {path}")
    shapes, part = _read(shapely, path, part, scene)
    centres = shapely.centroid(_in_pixels(shapely, path, shapes, scene, notes))
    return shapely.bounds(centres)[:, :2], shapes.fields, part


def _read(
    shapely: Any, path: Path, part: str | None, scene: SceneInfo
) -> tuple[_Shapes, str | None]:
    with path.open("rb") as file:
        is_binary = file.read(4) in (b"SQLi", b"\0\0'\n")
    return _of_ogr(shapely, path, part) if is_binary else (_of_json(path, scene), part)


def _of_ogr(shapely: Any, path: Path, part: str | None) -> tuple[_Shapes, str | None]:
    """Also gives the part, unless it was a layer."""
    ogr = require("pyogrio", f"Reading {path}")
    layers = [name for name, kind in ogr.list_layers(path.absolute()) if kind]
    if part in layers:
        layers, part = [part], None
    if len(layers) != 1:
        raise InputError(f"{path} has the layers {', '.join(layers)}; choose one as {path}:LAYER.")
    about, _, geometries, columns = ogr.raw.read(path.absolute(), layer=layers[0], force_2d=True)
    fields = {name: x.tolist() for name, x in zip(about["fields"], columns, strict=True)}
    crs = about["crs"] if about["crs"] and "Undefined" not in about["crs"][:30] else None
    return _Shapes(list(shapely.from_wkb(geometries)), fields, crs), part


def _of_json(path: Path, scene: SceneInfo) -> _Shapes:
    from shapely.geometry import shape

    held = json.loads(read_text(path, MAX_JSON_BYTES))
    if "shapes" in held:
        size = held.get("imageHeight") or scene.lines, held.get("imageWidth") or scene.samples
        if size != (scene.lines, scene.samples):
            raise InputError(
                f"{path} was drawn on {size[0]} lines x {size[1]} samples, "
                f"but the scene has {scene.lines} x {scene.samples}."
            )
        labels = [each["label"] for each in held["shapes"]]
        return _Shapes([_of_labelme(path, x) for x in held["shapes"]], {"label": labels}, "pixels")
    if "type" not in held:
        raise InputError(f"{path} is neither GeoJSON nor a labelme file; export GeoJSON or a PNG.")
    features = held.get("features", [held if "geometry" in held else {"geometry": held}])
    properties = [feature.get("properties") or {} for feature in features]
    headings = dict.fromkeys(heading for each in properties for heading in each)
    stated = json.dumps(held.get("crs"))
    code = re.search(r"EPSG\W+(?:[\d.]+\W+)?(\d{4,6})\b", stated)
    crs = f"EPSG:{code[1]}" if code else georeference.WGS84 if "CRS84" in stated else None
    return _Shapes(
        [shape(x["geometry"]) if x.get("geometry") else None for x in features],
        {heading: [each.get(heading) for each in properties] for heading in headings},
        crs,
    )


def _of_labelme(path: Path, drawn: dict[str, Any]) -> Any:
    import shapely

    kind, points = drawn.get("shape_type") or "polygon", drawn["points"]
    if kind in ("polygon", "oriented_rectangle"):
        return shapely.Polygon(points)
    if kind == "rectangle":
        return shapely.MultiPoint(points).envelope
    if kind == "circle":
        return shapely.Point(points[0]).buffer(math.dist(*points))
    if kind in ("line", "linestrip"):
        return shapely.LineString(points)
    if kind in ("point", "points"):
        return shapely.MultiPoint(points)
    raise InputError(f"{path} has a shape of the type {kind}; export the labels as a PNG.")


def _in_pixels(
    shapely: Any, path: Path, shapes: _Shapes, scene: SceneInfo, notes: list[str]
) -> np.ndarray:
    """The geometries in columns and rows of the scene."""
    geometries = np.array(shapes.geometries, object)
    points = shapely.get_coordinates(geometries)
    if shapes.crs == "pixels" or not len(points):
        return geometries
    if grid := Grid.of(scene.georeference):
        in_degrees = np.all(np.abs(points) <= [180, 90])
        crs = shapes.crs or (georeference.WGS84 if in_degrees else grid.crs)
        return shapely.set_coordinates(geometries, grid.pixels(points, crs))
    if shapes.crs:
        raise InputError(f"The shapes in {path} lie on a map, and the scene has no map grid.")
    notes.append(f"The scene has no map grid, so x and y in {path.name} are samples and lines.")
    if np.median(points[:, 1]) < 0:  # QGIS shows such an image below the origin
        points[:, 1] *= -1
    return shapely.set_coordinates(geometries, points)


def _classes(path: Path, shapes: _Shapes, field: str | None, notes: list[str]) -> list[str]:
    """Each shape's, or "" for one that has none."""
    fields = shapes.fields
    if field is not None and field not in fields:
        raise InputError(f"{path} has no layer or field {field!r} among {', '.join(fields)}.")
    if field is None:
        named = [x for pattern in _CLASS_FIELDS for x in fields if re.fullmatch(pattern, x.lower())]
        worded = [x for x, values in fields.items() if any(isinstance(y, str) for y in values)]
        field = next(iter([x for x in named if x in worded] + named + worded), None)
        if field is None:
            notes.append(f"All shapes are one class; {path}:FIELD takes the classes from a field.")
            return [path.stem] * len(shapes.geometries)
        if len(fields) > 1:
            notes.append(f"The classes are the field {field}; {path}:FIELD chooses another.")
    classes = ["" if x is None or x != x else one_line(str(x)) for x in fields[field]]
    if unnamed := classes.count(""):
        notes.append(f"{unnamed} shapes have no {field}, and are left out.")
    return classes
