"""Small pictures of a product's data files, in time and memory that do not grow with the scene."""

import io
import json
import zlib
from contextlib import suppress
from dataclasses import dataclass
from itertools import count, pairwise
from pathlib import Path

import numpy as np
from PIL import Image

from streamer.formats.cubes.cube import Cube
from streamer.formats.palette import colours_of
from streamer.formats.readers import open_cube, read_spectra
from streamer.formats.spectra.named import Spectra
from streamer.products.writer import image_in

MAX_MATERIALS = 48
NO_DATA = 70, 74, 82  # its colour
_ROWS_AT_A_TIME = 16
_MAX_ASPECT = 3  # a longer strip is squeezed, or it would be a thread
_FALSE_COLOURS_NM = ((2200, 860, 560), (860, 660, 560), (660, 560, 470))  # the first that fits


@dataclass(frozen=True)
class Previews:
    """Arrays on one (rows, columns) grid of the scene's pixels."""

    lines: int
    samples: int
    endmembers: Spectra
    colours: np.ndarray  # (p, 3) uint8
    valid: np.ndarray  # bool
    false_colour: np.ndarray  # (rows, columns, 3) uint8, rebuilt from the unmixed model
    false_colour_bands: tuple[int, ...]
    mixture: np.ndarray  # (rows, columns, 3) uint8: the materials' colours, blended
    abundances: np.ndarray  # (at most MAX_MATERIALS, rows, columns) uint8: 255 is 1 or more
    rmse: np.ndarray  # float32

    @property
    def false_colour_channels(self) -> str:
        """What red, green and blue stand for."""
        if centres := self.endmembers.wavelengths_nm:
            return ", ".join(f"{centres[band]:.0f}" for band in self.false_colour_bands) + " nm"
        return "bands " + ", ".join(map(str, self.false_colour_bands))


def fit(lines: int, samples: int, width: int, height: int) -> tuple[int, int]:
    """The (width, height) of a scene's picture in a box."""
    aspect = min(max(samples / lines, 1 / _MAX_ASPECT), _MAX_ASPECT)
    width = min(width, round(height * aspect))
    return width, round(width / aspect)


def load_previews(folder: Path, width: int, height: int) -> Previews:
    """Read only the lines that a picture of this size shows, one short step at a time."""
    endmembers = read_spectra(folder / "endmembers.sli")
    bands = _false_colour_bands(endmembers)
    spectra = np.nan_to_num(endmembers.values[:, bands])
    colours = colours_of(_material_ids(folder, len(spectra)))
    colours_and_one = np.insert(colours, 3, 1, axis=1).astype(np.float32)
    with (
        open_cube(image_in(folder, "abundances")) as cube,
        open_cube(image_in(folder, "rmse")) as errors,
    ):
        lines, samples = cube.lines, cube.info.samples
        width, height = fit(lines, samples, width, height)
        rows, columns = _spread(lines, height), _spread(samples, width)
        grid = (len(rows), len(columns))
        valid, rmse = np.empty(grid, bool), np.empty(grid, np.float32)
        rebuilt, mixture = np.empty((*grid, 3)), np.empty((*grid, 3), np.uint8)
        abundances = np.empty((min(len(spectra), MAX_MATERIALS), *grid), np.uint8)
        for first in range(0, len(rows), _ROWS_AT_A_TIME):
            step = slice(first, first + _ROWS_AT_A_TIME)
            pixels = _sample(cube, rows[step], columns)
            valid[step] = np.isfinite(pixels @ np.ones(len(spectra), np.float32))
            pixels[~valid[step]] = 0
            rebuilt[step] = pixels @ spectra
            shares = pixels.clip(0, 1, out=pixels)
            levels = (shares[..., :MAX_MATERIALS] * 255).astype(np.uint8)
            abundances[:, step] = levels.transpose(2, 0, 1)
            # Squares favour the main material, or all would blend to grey.
            blend = (shares * shares) @ colours_and_one
            mixture[step] = blend[..., :3] / (blend[..., 3:] + 1e-6)
            rmse[step] = _sample(errors, rows[step], columns)[..., 0]
    channels = [to_bytes(rebuilt[..., i], *value_range(rebuilt[..., i], valid)) for i in range(3)]
    false_colour = np.stack(channels, axis=2)
    return Previews(
        lines, samples, endmembers, colours, valid, false_colour, bands, mixture, abundances, rmse
    )


def preview_of(
    folder: Path, name: str, previews: Previews, bands: int, greatest: bool
) -> np.ndarray:
    """(rows, columns, at most so many bands) of another image, on the previews' grid.

    With greatest, each is the greatest of the pixels that it stands for, so small detections show.
    """
    height, width = previews.valid.shape
    with open_cube(image_in(folder, name)) as cube:
        if not greatest:
            rows, columns = _spread(cube.lines, height), _spread(previews.samples, width)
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


def _material_ids(folder: Path, materials: int) -> tuple[int, ...]:
    """Those that a streamed scene's materials had live, and free ones for the rest."""
    ids: list[int | None] = [None] * materials
    # Not by the schema, whose import takes longer than a small scene's pictures.
    with suppress(OSError, ValueError, LookupError, TypeError):
        stored = json.loads((folder / "report.json").read_bytes())["stream"]["material_ids"]
        if len(stored) == materials:
            ids = [each if isinstance(each, int) and 0 <= each < 2**63 else None for each in stored]
    free = count(max((each + 1 for each in ids if each is not None), default=0))
    return tuple(next(free) if each is None else each for each in ids)


def _sample(cube: Cube, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """(rows, columns, bands), in one read where no line lies between the rows."""
    if rows[-1] - rows[0] < len(rows):
        return cube.read(int(rows[0]), int(rows[-1]) + 1).take(columns, axis=1)
    return np.stack([cube.read(row, row + 1)[0].take(columns, axis=0) for row in rows.tolist()])


def _spread(length: int, most: int) -> np.ndarray:
    most = min(most, length)
    return (2 * np.arange(most) + 1) * length // (2 * most)


def _false_colour_bands(endmembers: Spectra) -> tuple[int, ...]:
    usable = np.flatnonzero(usable_bands(endmembers))
    if not usable.size:
        return (0, 0, 0)
    if endmembers.wavelengths_nm:
        centres = np.array(endmembers.wavelengths_nm)[usable]
        for targets in _FALSE_COLOURS_NM:
            distances = np.abs(centres - np.array(targets)[:, None])
            if distances.min(axis=1).max() < 50:
                return tuple(usable[distances.argmin(axis=1)].tolist())
    return tuple(int(usable[int(len(usable) * part)]) for part in (0.8, 0.45, 0.15))
