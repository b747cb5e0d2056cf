"""Small pictures of a product's data files, in time and memory that do not grow with the scene."""

import io
import json
import math
import zlib
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from itertools import count, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from streamer.formats.cubes.cube import Cube
from streamer.formats.palette import UNKNOWN_COLOUR, class_colours, colours_of, covers_in
from streamer.formats.planes.plane import metres_per_pixel
from streamer.formats.readers import open_cube, read_spectra
from streamer.formats.spectra.named import Spectra
from streamer.products.measured import MEASURED, false_colour_bands, spread
from streamer.products.writer import image_in

MAX_MATERIALS = 48
NO_DATA = 70, 74, 82  # its colour
_ROWS_AT_A_TIME = 16
_MAX_ASPECT = 3  # a longer strip is squeezed, or it would be a thread


class ClassImage(NamedTuple):
    values: Cube  # of one band
    names: Sequence[str]  # of the values 1, 2, ...
    commonest: Sequence[str]  # those that occur, the commonest first


class ClassMap(NamedTuple):
    pixels: np.ndarray  # (rows, columns, 3) uint8
    keys: dict[str, tuple[int, ...]]  # the colour of each class on show, the commonest first


class Bearings(NamedTuple):
    length: str  # a round one, such as "500 m"
    share: float  # of the picture's width that it takes
    north_deg: float  # clockwise from up


@dataclass(frozen=True)
class Previews:
    """Arrays on one (rows, columns) grid of the scene's pixels."""

    lines: int
    samples: int
    endmembers: Spectra
    colours: np.ndarray  # (p, 3) uint8
    valid: np.ndarray  # bool
    false_colour: np.ndarray  # (rows, columns, 3) uint8
    false_colour_bands: tuple[int, ...]
    mixture: np.ndarray  # (rows, columns, 3) uint8: the materials' colours, blended or by class
    abundances: np.ndarray  # (at most MAX_MATERIALS, rows, columns) uint8: 255 is 1 or more
    rmse: np.ndarray  # float32
    is_measured: bool  # the false colours are, and are not rebuilt from the unmixed model
    class_maps: dict[str, ClassMap]
    metres: np.ndarray | None  # (2, 2) east and north, of a step in samples and lines

    @property
    def shows_unknown(self) -> bool:
        return any(UNKNOWN_COLOUR in each.keys.values() for each in self.class_maps.values())

    @property
    def bearings(self) -> Bearings | None:
        """For a scale bar along the samples and an arrow, where the scene has a map grid."""
        if self.metres is None:
            return None
        across = self.samples * math.hypot(*self.metres[:, 0])
        if not 0 < across < math.inf:
            return None
        length, words = round_length(across / 3)
        width, height = fit(self.lines, self.samples, 1000, 1000)
        right, down = np.linalg.solve(self.metres, [0, 1])
        north = math.atan2(right * width / self.samples, -down * height / self.lines)
        return Bearings(words, length / across, math.degrees(north))

    @property
    def false_colour_channels(self) -> str:
        """What red, green and blue stand for, and where they come from."""
        bands, origin = self.false_colour_bands, "measured" if self.is_measured else "modelled"
        if centres := self.endmembers.wavelengths_nm:
            return f"{', '.join(f'{centres[band]:.0f}' for band in bands)} nm, {origin}"
        return f"bands {', '.join(map(str, bands))}, {origin}"


def round_length(most_m: float) -> tuple[float, str]:
    """For a scale bar: 1, 2 or 5 times a power of ten, in metres and in words."""
    power = 10.0 ** math.floor(math.log10(most_m))
    length = max(x * power for x in (0.5, 1, 2, 5) if x * power <= most_m)
    return length, f"{length / 1000:g} km" if length >= 1000 else f"{length:g} m"


def fit(lines: int, samples: int, width: int, height: int) -> tuple[int, int]:
    """The (width, height) of a scene's picture in a box."""
    aspect = min(max(samples / lines, 1 / _MAX_ASPECT), _MAX_ASPECT)
    width = min(width, round(height * aspect))
    return width, round(width / aspect)


def load_previews(folder: Path, width: int, height: int) -> Previews:
    endmembers = read_spectra(folder / "endmembers.sli")
    report = {}
    # Not by the schema, whose import takes longer than a small scene's pictures.
    with suppress(OSError, ValueError, TypeError):
        report = dict(json.loads((folder / "report.json").read_bytes()))
    measured = None
    with suppress(OSError, ValueError, EOFError):  # an older product has none
        measured = np.load(folder / MEASURED)
    with ExitStack() as files:

        def opened(name: str) -> Cube:
            return files.enter_context(open_cube(image_in(folder, name)))

        maps = {}
        with suppress(LookupError, TypeError):
            for x in (x for x in report["outputs"] if "classes" in x):
                commonest = [area["name"] for area in x.get("areas", ())]
                maps[x["name"]] = ClassImage(opened(x["name"]), x["classes"], commonest)
        ids = _material_ids(report, len(endmembers.names))
        images = opened("abundances"), opened("rmse")
        return previews_of(endmembers, *images, maps, measured, (width, height), ids)


def previews_of(
    endmembers: Spectra,
    cube: Cube,
    errors: Cube,
    maps: Mapping[str, ClassImage],
    measured: np.ndarray | None,
    box: tuple[int, int],
    ids: tuple[int, ...] = (),
) -> Previews:
    """Of a cube of abundances, read only the lines that fit the box, one short step at a time."""
    used, centres = usable_bands(endmembers), endmembers.wavelengths_nm
    bands = false_colour_bands(centres, used)
    spectra = np.nan_to_num(endmembers.values[:, bands])
    covers = covers_in(endmembers.names, np.where(used, endmembers.values, 0), centres)
    colours = colours_of(ids or tuple(range(len(spectra))), covers)
    colours_and_one = np.insert(colours, 3, 1, axis=1).astype(np.float32)
    lines, samples = cube.lines, cube.info.samples
    width, height = fit(lines, samples, *box)
    rows, columns = spread(lines, height), spread(samples, width)
    grid = (len(rows), len(columns))
    valid, rmse = np.empty(grid, bool), np.empty(grid, np.float32)
    scene, mixture = np.empty((*grid, 3)), np.empty((*grid, 3), np.uint8)
    abundances = np.empty((min(len(spectra), MAX_MATERIALS), *grid), np.uint8)
    for first in range(0, len(rows), _ROWS_AT_A_TIME):
        step = slice(first, first + _ROWS_AT_A_TIME)
        pixels = _sample(cube, rows[step], columns)
        valid[step] = np.isfinite(pixels @ np.ones(len(spectra), np.float32))
        pixels[~valid[step]] = 0
        scene[step] = pixels @ spectra
        shares = pixels.clip(0, 1, out=pixels)
        levels = (shares[..., :MAX_MATERIALS] * 255).astype(np.uint8)
        abundances[:, step] = levels.transpose(2, 0, 1)
        # Squares favour the main material, or all would blend to grey.
        blend = (shares * shares) @ colours_and_one
        mixture[step] = blend[..., :3] / (blend[..., 3:] + 1e-6)
        rmse[step] = _sample(errors, rows[step], columns)[..., 0]
    if measured is not None:
        kept_rows, kept_columns = measured.shape[:2]
        scene = measured[(2 * rows + 1) * kept_rows // (2 * lines)]
        scene = scene[:, (2 * columns + 1) * kept_columns // (2 * samples)]
    channels = [to_bytes(scene[..., i], *value_range(scene[..., i], valid)) for i in range(3)]
    class_maps = {}
    for name, (image, classes, commonest) in maps.items():
        values = _sample(image, rows, columns)[..., 0]
        table = class_colours(name, classes, commonest, colours)
        class_maps[name] = _class_map(name, values, classes, table)
    if "classes" in maps and len(maps["classes"].names) > len(spectra):
        mixture = class_maps["classes"].pixels  # or what is unknown would pass for a material
    return Previews(
        lines,
        samples,
        endmembers,
        colours,
        valid,
        np.stack(channels, axis=2),
        bands,
        mixture,
        abundances,
        rmse,
        measured is not None,
        class_maps,
        metres_per_pixel(cube.info.georeference, lines, samples),
    )


def _class_map(name: str, values: np.ndarray, names: Sequence[str], table: np.ndarray) -> ClassMap:
    values = np.nan_to_num(values).astype(int)
    counts = np.bincount(values.ravel(), minlength=len(names) + 1)[1:]
    keys = {}
    for index in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)].tolist():
        key = names[index].partition(" ")[0] if name == "identified" else names[index]
        keys[key] = tuple(table[index].tolist())
    return ClassMap(np.vstack([NO_DATA, table]).astype(np.uint8)[values], keys)


def preview_of(
    folder: Path, name: str, previews: Previews, bands: int, greatest: bool
) -> np.ndarray:
    """(rows, columns, at most so many bands) of another image, on the previews' grid.

    With greatest, each is the greatest of the pixels that it stands for, so small detections show.
    """
    height, width = previews.valid.shape
    with open_cube(image_in(folder, name)) as cube:
        if not greatest:
            rows, columns = spread(cube.lines, height), spread(previews.samples, width)
            return _sample(cube, rows, columns)[..., :bands]
        edges = (np.arange(height + 1) * cube.lines // height).tolist()
        columns = np.arange(width) * previews.samples // width
        strips = (np.fmax.reduce(cube.read(*pair)[..., :bands]) for pair in pairwise(edges))
        return np.array([np.fmax.reduceat(strip, columns) for strip in strips], np.float32)


def value_range(values: np.ndarray, valid: np.ndarray) -> tuple[float, float]:
    """The 1st and 99th percentiles, so that a few outliers do not flatten the picture."""
    known = values[valid & np.isfinite(values)]
    if not known.size:
        return 0.0, 1.0
    ordered = np.sort(known[:: 1 + known.size // 20_000])  # np.percentile would import numpy.ma
    outliers = len(ordered) // 100
    return float(ordered[outliers]), float(ordered[-1 - outliers])


def to_bytes(values: np.ndarray, low: float, high: float) -> np.ndarray:
    scaled = (np.nan_to_num(values, nan=low).clip(low, high) - low) / (high - low or 1)
    return (scaled * 255).astype(np.uint8)


def as_png(image: Image.Image) -> bytes:
    """Packed by run lengths alone, which is several times as quick as the usual search."""
    file = io.BytesIO()
    image.save(file, "PNG", compress_level=1, compress_type=zlib.Z_RLE)
    return file.getvalue()


def usable_bands(endmembers: Spectra) -> np.ndarray:
    """(bands,) bool: those that took part in the unmixing."""
    known = np.isfinite(endmembers.values).all(axis=0)
    return known & np.array(endmembers.good_bands or True)


def band_runs(positions: np.ndarray, usable: np.ndarray) -> list[np.ndarray]:
    """The usable bands in the order of their positions (bands,), split at those that are not."""
    order = np.argsort(positions)
    runs = np.split(order, np.flatnonzero(np.diff(usable[order])) + 1)
    return [run for run in runs if usable[run[0]]]


def _material_ids(report: dict[str, Any], materials: int) -> tuple[int, ...]:
    """Those that a streamed scene's materials had live, and free ones for the rest."""
    ids: list[int | None] = [None] * materials
    with suppress(LookupError, TypeError):
        stored = report["stream"]["material_ids"]
        if len(stored) == materials:
            ids = [each if isinstance(each, int) and 0 <= each < 2**63 else None for each in stored]
    free = count(max((each + 1 for each in ids if each is not None), default=0))
    return tuple(next(free) if each is None else each for each in ids)


def _sample(cube: Cube, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """(rows, columns, bands), in one read where no line lies between the rows."""
    if rows[-1] - rows[0] < len(rows):
        return cube.read(int(rows[0]), int(rows[-1]) + 1).take(columns, axis=1)
    return np.stack([cube.read(row, row + 1)[0].take(columns, axis=0) for row in rows.tolist()])
