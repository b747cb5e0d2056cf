"""quicklook.png: a scene, its materials and the error of the fit on one sheet."""

import cmath
import math
import unicodedata
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from streamer.formats.palette import ERROR_COLOURS, ramp, shades_of
from streamer.reports.charts import ticks
from streamer.reports.previews import (
    NO_DATA,
    Previews,
    as_png,
    band_runs,
    fit,
    to_bytes,
    usable_bands,
    value_range,
)

_WIDTH, _MARGIN, _GAP, _CAPTION = 1280, 28, 16, 26
_INNER = _WIDTH - 2 * _MARGIN
MAP_BOX = ((_INNER - 2 * _GAP) // 3, 480)
_PLOT_HEIGHT = 190
_PAPER, _PANEL, _RULE = (17, 20, 26), (26, 30, 38), (52, 58, 70)
_INK, _FAINT = (232, 235, 240), (146, 154, 168)
_RIM: dict[str, Any] = {"stroke_width": 1, "stroke_fill": "black"}


def draw_product(folder: Path, previews: Previews) -> bytes:
    """The sheet of the product in `folder`, as a PNG."""
    sections = [_title(folder.name, previews), _maps(previews), _tiles(previews), _plot(previews)]
    if "identified" in previews.class_maps:
        sections.insert(2, _identified(previews))
    sheet = Image.new("RGB", (_WIDTH, sum(s.height + _GAP for s in sections) + _MARGIN), _PAPER)
    top = _MARGIN - _GAP // 2
    for section in sections:
        sheet.paste(section, (_MARGIN, top))
        top += section.height + _GAP
    return as_png(sheet)


def _title(name: str, previews: Previews) -> Image.Image:
    count, bands = previews.endmembers.values.shape
    facts = f"{previews.lines} lines x {previews.samples} samples x {bands} bands"
    facts += f", {count} materials"
    if count > len(previews.abundances):
        facts += f" (the first {len(previews.abundances)} are shown)"
    if not previews.valid.all():
        facts += "; grey is no data"
    if previews.shows_unknown:
        facts += "; light grey is unknown"
    section = _section(54)
    _write(section, (0, 0), name, size=26)
    _write(section, (0, 36), facts, _FAINT)
    return section


def _maps(previews: Previews) -> Image.Image:
    size = fit(previews.lines, previews.samples, *MAP_BOX)
    best, worst = value_range(previews.rmse, previews.valid)
    error_colours = ramp(ERROR_COLOURS)
    maps = {
        f"False colour ({previews.false_colour_channels})": previews.false_colour,
        "Materials": previews.mixture,
        "Error (RMSE)": error_colours[to_bytes(previews.rmse, best, worst)],
    }
    section = _section(_CAPTION + size[1])
    for column, (caption, pixels) in enumerate(maps.items()):
        left = column * (MAP_BOX[0] + _GAP)
        _write(section, (left, 2), caption, size=15, width=MAP_BOX[0])
        section.paste(_PANEL, (left, _CAPTION, left + MAP_BOX[0], section.height))
        picture = _greyed(_resized(Image.fromarray(pixels), size), previews)
        _draw_bearings(picture, previews)
        section.paste(picture, (left + (MAP_BOX[0] - size[0]) // 2, _CAPTION))
    bar = _INNER - 200
    section.paste(Image.fromarray(error_colours[None]).resize((130, 10)), (bar, 6))
    _write(section, (bar - 6 - _font(13).getlength(f"{best:.4g}"), 3), f"{best:.4g}", _FAINT)
    _write(section, (bar + 136, 3), f"{worst:.4g}", _FAINT)
    return section


def _identified(previews: Previews) -> Image.Image:
    pixels, keys = previews.class_maps["identified"]
    size = fit(previews.lines, previews.samples, 2 * MAP_BOX[0] + _GAP, MAP_BOX[1])
    section = _section(_CAPTION + size[1])
    _write(section, (0, 2), "Identified by absorptions", size=15)
    picture = Image.fromarray(pixels).resize(size, Image.Resampling.NEAREST)
    _draw_bearings(picture, previews)
    section.paste(picture, (0, _CAPTION))
    left = size[0] + _GAP
    for top, (name, colour) in zip(range(_CAPTION, size[1], 22), keys.items(), strict=False):
        section.paste(colour, (left, top + 3, left + 12, top + 15))
        _write(section, (left + 18, top), name, width=MAP_BOX[0] - 18)
    return section


def _draw_bearings(picture: Image.Image, previews: Previews) -> None:
    """A scale bar and an arrow to the north, in white with a black rim."""
    if not (bearings := previews.bearings):
        return
    pen, bottom = ImageDraw.Draw(picture), picture.height - 10
    pen.rectangle((10, bottom - 4, 10 + bearings.share * picture.width, bottom), "white", "black")
    pen.text((10, bottom - 22), bearings.length, "white", _font(13), **_RIM)
    # Places as complex numbers, which one product turns.
    centre = complex(picture.width - 26, 26)
    turn = cmath.rect(1, math.radians(bearings.north_deg))
    *arrow, letter = (centre + turn * x for x in (-4j, 6 + 14j, 10j, -6 + 14j, -13j))
    pen.polygon([(x.real, x.imag) for x in arrow], "white", "black")
    pen.text((letter.real - 5, letter.imag - 8), "N", "white", _font(13), **_RIM)


def _tiles(previews: Previews) -> Image.Image:
    count = len(previews.abundances)
    across = max(3, math.ceil(count / math.ceil(count / 8)))
    width = (_INNER + _GAP) // across - _GAP
    size = fit(previews.lines, previews.samples, width, round(width * 1.25))
    pitch = _CAPTION + size[1] + _GAP // 2
    section = _section(_CAPTION + math.ceil(count / across) * pitch - _GAP // 2)
    _write(section, (0, 4), "Abundances, from 0 (black) to 1 (brightest)", size=15)
    for index, colour in enumerate(map(tuple, previews.colours[:count].tolist())):
        left, top = index % across * (width + _GAP), _CAPTION + index // across * pitch
        section.paste(colour, (left, top + 8, left + 10, top + 18))
        _write(section, (left + 16, top + 5), previews.endmembers.names[index], width=width - 16)
        tile = _resized(Image.fromarray(previews.abundances[index]), size)  # a third of the work
        tile.putpalette(ramp(shades_of(colour)).tobytes())
        section.paste(_greyed(tile.convert("RGB"), previews), (left, top + _CAPTION))
    return section


def _plot(previews: Previews) -> Image.Image:
    """The endmember spectra, broken where bands were dropped."""
    endmembers = previews.endmembers
    usable = usable_bands(endmembers)
    if usable.sum() < 2:
        return _section(0)
    positions = np.array(endmembers.wavelengths_nm or range(len(usable)), float)
    spectra = endmembers.values[: len(previews.abundances)]
    x_range = positions[usable].min(), positions[usable].max()
    y_range = min(0, spectra[:, usable].min()), spectra[:, usable].max()
    left, width, height = 60, _INNER - 60, _PLOT_HEIGHT
    section = _section(_CAPTION + height + 22)
    axis = "wavelength (nm)" if endmembers.wavelengths_nm else "band"
    _write(section, (0, 2), f"Endmembers by {axis}", size=15)
    plot = Image.new("RGB", (2 * width, 2 * height), _PANEL)  # halved below, for smooth lines
    pen = ImageDraw.Draw(plot)
    for tick in ticks(*x_range, 12):
        x = float(np.interp(tick, x_range, (20, plot.width - 20)))
        pen.line((x, 0, x, plot.height), _RULE, 2)
        _write(section, (left + x / 2 - 3.5 * len(f"{tick:g}"), _CAPTION + height + 5), f"{tick:g}")
    for tick in ticks(*y_range, 5):
        y = float(np.interp(tick, y_range, (plot.height - 12, 12)))
        pen.line((0, y, plot.width, y), _RULE, 2)
        _write(section, (0, _CAPTION + y / 2 - 8), f"{tick:g}", _FAINT)
    xs = np.interp(positions, x_range, (20, plot.width - 20))
    runs = band_runs(positions, usable)
    for spectrum, colour in zip(spectra, previews.colours[: len(spectra)].tolist(), strict=True):
        points = np.column_stack([xs, np.interp(spectrum, y_range, (plot.height - 12, 12))])
        for run in runs:
            pen.line(points[run].ravel().tolist(), tuple(colour), 3)
    section.paste(plot.reduce(2), (left, _CAPTION))
    return section


def _section(height: int) -> Image.Image:
    return Image.new("RGB", (_INNER, height), _PAPER)


def _resized(image: Image.Image, size: tuple[int, int]) -> Image.Image:
    """When enlarged, the pixels stay square."""
    enlarged = size[0] >= image.width
    return image.resize(size, Image.Resampling.NEAREST if enlarged else Image.Resampling.BOX)


def _greyed(image: Image.Image, previews: Previews) -> Image.Image:
    """With no-data pixels in grey."""
    if not previews.valid.all():
        missing = Image.fromarray(np.where(previews.valid, np.uint8(0), np.uint8(255)))
        image.paste(NO_DATA, mask=_resized(missing, image.size))
    return image


def _write(
    image: Image.Image,
    position: tuple[float, float],
    text: str,
    colour: tuple[int, int, int] = _INK,
    size: int = 13,
    width: int = _INNER,
) -> None:
    """One line of text, cut to `width`. Pillow's own font has no accented letters."""
    letters = unicodedata.normalize("NFKD", text[:200])
    text = "".join(c if c.isascii() else "?" for c in letters if not unicodedata.combining(c))
    font = _font(size)
    while (length := font.getlength(text)) > width:
        text = text[: int(len(text) * width / length) - 3] + ".."
    ImageDraw.Draw(image).text(position, text, colour, font)


@cache
def _font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    return ImageFont.load_default(size)
