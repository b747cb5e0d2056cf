"""The page's account of the scene: maps, spectra, materials, stages' outputs and objects."""

import base64
from collections import Counter
from pathlib import Path

import numpy as np
from PIL import Image

from streamer.formats import Spectra
from streamer.formats.palette import ERROR_COLOURS, Stops, ramp, shades_of
from streamer.products.event_records import EVENTS_FILE, EventRecord, events_in
from streamer.products.report_schema import Endmember, Match, OutputImage, SceneReport
from streamer.reports.charts import CANVAS, Axis, chart, curve
from streamer.reports.markup import facts, panel, section, text
from streamer.reports.previews import (
    NO_DATA,
    Previews,
    as_png,
    band_runs,
    fit,
    preview_of,
    to_bytes,
    usable_bands,
    value_range,
)

_TILE_SIDE = 240
_MOST_POINTS = 600  # of a spectrum's curve
_LEVELS = 64  # of a colour scale: the eye tells no more, and fewer pack better
MOST_BANDS = 8  # of one output
MOST_BOXES, MOST_ROWS = 1000, 50
_COLUMNS = "name", "kind", "rows", "samples", "pixels", "score"


def maps(previews: Previews) -> str:
    channels = previews.false_colour_channels
    pictures = (
        ("False colour", previews.false_colour, channels),
        ("Materials", previews.mixture, "in the colours below"),
    )
    panels = "".join(
        panel(
            title,
            picture(coloured(pixels, previews.valid), previews, title, _bearings(previews)),
            f'<div class="scale">{aside}</div>',
        )
        for title, pixels, aside in pictures
    )
    panels += quantity_panel("Error (RMSE)", previews.rmse, previews)
    cautions = []
    if not previews.valid.all():
        cautions.append("Grey is no data.")
    if previews.shows_unknown:
        cautions.append("Light grey is unknown.")
    width, height = fit(previews.lines, previews.samples, 10_000, 10_000)
    if abs(width * previews.lines / (height * previews.samples) - 1) > 0.01:
        cautions.append("The strip is squeezed to fit.")
    caution = f"<small>{' '.join(cautions)}</small>" if cautions else ""
    return section("Scene", f'<div class="maps">{panels}</div>{caution}')


def _bearings(previews: Previews) -> str:
    """A scale bar and an arrow to the north, to lay over a picture."""
    if not (bearings := previews.bearings):
        return ""
    return (
        f'<span class="bar" style="width:{bearings.share:.2%}">{bearings.length}</span>'
        f'<span class="north" style="rotate:{bearings.north_deg:.0f}deg">N<br>▲</span>'
    )


def quantity_panel(title: str, values: np.ndarray, previews: Previews, clip: bool = True) -> str:
    """Values (rows, columns) on a colour scale. With clip, the highest percent runs over it."""
    valid = previews.valid & np.isfinite(values)
    low, high = value_range(values, valid)
    high = high if clip else float(values.max(where=valid, initial=high))
    stops = ",".join(map(hex_of, ERROR_COLOURS))
    scale = f'{low:.3g}<i style="background:linear-gradient(90deg,{stops})"></i>{high:.3g}'
    image = _scaled(to_bytes(values, low, high), valid, ERROR_COLOURS)
    return panel(title, picture(image, previews, title), f'<div class="scale">{scale}</div>')


def materials(previews: Previews, endmembers: list[Endmember], own_file: str | None) -> str:
    shown, count = len(previews.abundances), len(previews.endmembers.names)
    colours = [tuple(colour) for colour in previews.colours[:shown].tolist()]
    described = (endmembers + [Endmember()] * shown)[:shown]
    cards = "".join(
        _card(previews, index, colours[index], endmember, own_file)
        for index, endmember in enumerate(described)
    )
    # Pointing at a material's card or key picks out its spectrum, with no script.
    picked = ",".join(f"section:has(.m{i}:hover) .plot .s{i}" for i in range(shown))
    caption = "Abundances from 0 (black) to 1 (brightest); a ring marks the endmember's pixel."
    matched = any(endmember.nearest for endmember in described)
    if matched:
        caption += " Below each map stand the nearest library spectra, with their spectral angles."
    if count > shown:
        caption += f" The first {shown} of {count} materials are shown."
    return section(
        "Materials",
        f"<style>{picked}{{opacity:1!important;stroke-width:3}}</style>"
        f"{spectra_panel('Endmember spectra', previews.endmembers, colours)}"
        f"<small>{caption}</small>"
        f'<div class="cards{" matched" * matched}">{cards}</div>',
    )


def spectra_panel(title: str, endmembers: Spectra, colours: list[tuple[int, ...]]) -> str:
    """Broken where bands were dropped."""
    usable = usable_bands(endmembers)
    if not usable.any():
        return ""
    positions = np.array(endmembers.wavelengths_nm or range(len(usable)), float)
    spectra = endmembers.values[: len(colours)]
    x_title = "wavelength, nm" if endmembers.wavelengths_nm else "band"
    x = Axis(x_title, positions[usable].min(), positions[usable].max(), whole=x_title == "band")
    low, high = min(spectra[:, usable].min(), 0), spectra[:, usable].max()
    y = Axis("value, in the input's units", low, high + (high - low) / 30)
    stride = -(-len(usable) // _MOST_POINTS)
    runs = [run[::stride] for run in band_runs(positions, usable)]
    xs, shapes, keys = x.place(positions), "", ""
    for index, (heights, colour) in enumerate(zip(y.place(spectra), colours, strict=True)):
        path = "".join(curve(xs[run], heights[run]) for run in runs)
        style = f'style="--colour:{hex_of(colour)}"'
        shapes += f'<g class="spectrum s{index}" {style}><path id="s{index}" d="{path}"/></g>'
        key = text(_title(index, endmembers.names[index]))
        keys += f'<span class="material m{index}" {style}><i></i>{key}</span>'
    plot = chart(x, y, shapes, "The spectrum of each endmember")
    return panel(title, f'{plot}<div class="legend keys">{keys}</div>')


def _card(
    previews: Previews,
    index: int,
    colour: tuple[int, ...],
    endmember: Endmember,
    own_file: str | None,
) -> str:
    name = text(_title(index, endmember.name or previews.endmembers.names[index]))
    step = -(-max(previews.valid.shape) // _TILE_SIDE)
    shares, valid = previews.abundances[index, ::step, ::step], previews.valid[::step, ::step]
    ring = place = ""
    if endmember.line is not None and endmember.sample is not None:
        top = min((endmember.line + 0.5) / previews.lines, 1)
        left = min((endmember.sample + 0.5) / previews.samples, 1)
        ring = f'<i style="top:{top:.1%};left:{left:.1%}"></i>'
        place = f"<small>line {endmember.line}, sample {endmember.sample}</small>"
        if endmember.file and endmember.file != own_file:
            ring, place = "", f"{place}<small> of {text(str(endmember.file))}</small>"
    image = _scaled(shares, valid, shades_of(colour))
    nearest = "".join(map(_match, endmember.nearest[:3]))
    return (
        f'<div class="panel material m{index}" style="--colour:{hex_of(colour)}">'
        f"<h3><i></i>{name}</h3>{picture(image, previews, f'Abundance of {name}', ring)}"
        f'<svg class="spectrum" {CANVAS} aria-hidden="true"><use href="#s{index}"/></svg>'
        f"{place}{nearest and f'<ol>{nearest}</ol>'}</div>"
    )


def _title(index: int, name: str) -> str:
    return name if name == f"endmember {index + 1}" else f"{index + 1} · {name}"


def _match(match: Match) -> str:
    angle = "" if match.angle_deg is None else f"<span>{match.angle_deg:.1f}°</span>"
    return f"<li>{text(match.name)}{angle}</li>"


def outputs(folder: Path, previews: Previews, scene: SceneReport) -> str:
    panels = "".join(_panels_of(folder, previews, output) for output in scene.outputs)
    more = any(len(output.bands) > MOST_BANDS for output in scene.outputs)
    caution = f"<small>Only an output's first {MOST_BANDS} bands are shown.</small>" * more
    return panels and section("Outputs", f'<div class="maps">{panels}</div>{caution}')


def objects(folder: Path, previews: Previews, scene: SceneReport) -> str:
    if not (scene.outputs and (folder / EVENTS_FILE).exists()):
        return ""
    ended = [event for event in events_in(folder) if event["state"] == "ended"]
    if not ended:
        return section("Objects", "<p>None was found.</p>")
    ended.sort(key=lambda event: -event["pixels"])
    first_row = scene.stream.first_row
    boxes = "".join(_box(event, previews, first_row) for event in ended[:MOST_BOXES])
    image = picture(coloured(previews.false_colour, previews.valid), previews, "Objects", boxes)
    counts = Counter(event["name"] for event in ended).most_common(MOST_ROWS)
    heads = "".join(f"<th>{name}</th>" for name in _COLUMNS)
    rows = "".join(map(_row, sorted(ended[:MOST_ROWS], key=lambda event: event["first_row"])))
    note = f"the largest {MOST_ROWS} of {len(ended):,}" if len(ended) > MOST_ROWS else ""
    table = f"<table><tr>{heads}</tr>{rows}</table>"
    panels = panel("In the scene", image + facts(counts))
    panels += panel("List", table, f"<small>{note}</small>")
    return section("Objects", f'<div class="objects">{panels}</div>')


def _panels_of(folder: Path, previews: Previews, output: OutputImage) -> str:
    if output.name in previews.class_maps:
        pixels, colours = previews.class_maps[output.name]
        keys = "".join(
            f'<span class="material" style="--colour:{hex_of(colour)}"><i></i>{text(name)}</span>'
            for name, colour in list(colours.items())[:MOST_ROWS]
        )
        image = picture(Image.fromarray(pixels), previews, text(output.name), _bearings(previews))
        return panel(text(output.name), f'{image}<div class="legend keys">{keys}</div>')
    values = preview_of(folder, output.name, previews, MOST_BANDS, greatest=True)
    titles = [f"{output.name}: {band}" for band in output.bands[:MOST_BANDS]] or [output.name]
    # Detections are rare, so the top of the scale is the greatest value.
    return "".join(
        quantity_panel(text(title), values[..., band], previews, clip=False)
        for band, title in enumerate(titles)
    )


def _box(event: EventRecord, previews: Previews, first_row: int) -> str:
    top, left = event["first_row"] - first_row, event["first_sample"]
    height, width = event["last_row"] - first_row + 1 - top, event["last_sample"] + 1 - left
    lines, samples = previews.lines, previews.samples
    place = f"top:{top / lines:.2%};left:{left / samples:.2%};"
    size = f"height:{height / lines:.2%};width:{width / samples:.2%}"
    return f'<b style="{place}{size}" title="{text(event["name"])}"></b>'


def _row(event: EventRecord) -> str:
    rows = "{first_row} to {last_row}".format_map(event)
    samples = "{first_sample} to {last_sample}".format_map(event)
    score = "" if event["score"] is None else f"{event['score']:.3g}"
    cells = event["name"], event["kind"], rows, samples, event["pixels"], score
    return f"<tr>{''.join(f'<td>{text(cell)}</td>' for cell in cells)}</tr>"


def coloured(pixels: np.ndarray, valid: np.ndarray) -> Image.Image:
    image = Image.fromarray(pixels & 0xFC)  # the two lowest bits are noise, which packs slowly
    if not valid.all():
        image.paste(NO_DATA, mask=Image.fromarray(~valid))
    return image


def _scaled(values: np.ndarray, valid: np.ndarray, stops: Stops) -> Image.Image:
    """(rows, columns) uint8 in the colours of a scale."""
    image = Image.fromarray(np.where(valid, values // (256 // _LEVELS), np.uint8(_LEVELS)))
    image.putpalette(ramp(stops, _LEVELS).tobytes() + bytes(NO_DATA))
    return image


def picture(image: Image.Image, previews: Previews, description: str, overlay: str = "") -> str:
    return framed(image, (previews.lines, previews.samples), description, overlay)


def framed(image: Image.Image, shape: tuple[int, int], description: str, overlay: str) -> str:
    """An image of a scene with so many lines and samples."""
    width, height = fit(*shape, 1000, 1000)
    coarse = " coarse" if max(shape) <= 128 else ""
    return (
        f'<div class="picture{coarse}" style="--aspect:{width / height:.3f}">'
        f'<img alt="{description}" src="{data_url(image)}">{overlay}</div>'
    )


def data_url(image: Image.Image) -> str:
    return "data:image/png;base64," + base64.b64encode(as_png(image)).decode()


def hex_of(colour: tuple[int, ...]) -> str:
    return "#" + bytes(colour).hex()
