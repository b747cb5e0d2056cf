"""The page's evidence for each name: the endmember over its match, without their continua."""

from pathlib import Path

import numpy as np

from gpu_stages.spectra.absorptions import ALL_WINDOWS, continuum
from gpu_stages.spectra.library import ascending
from streamer.formats.readers import read_spectra
from streamer.products.writer import MATCHES
from streamer.reports.charts import Axis, chart, curve
from streamer.reports.markup import panel, section, text
from streamer.reports.previews import Previews, usable_bands
from streamer.reports.scene_panels import hex_of

_MOST_POINTS = 300


def matches(folder: Path, previews: Previews) -> str:
    endmembers = previews.endmembers
    if not (endmembers.wavelengths_nm and (folder / MATCHES).exists()):
        return ""
    library = read_spectra(folder / MATCHES)
    if library.values.shape != endmembers.values.shape:
        return ""
    panels = ""
    for index in range(len(previews.abundances)):
        pair = np.array([endmembers.values[index], library.values[index]])
        bands = np.flatnonzero(usable_bands(endmembers) & (pair > 0).all(axis=0))
        if len(bands) > 2:
            bands = bands[:: 1 + len(bands) // _MOST_POINTS]
            nm, pair = ascending(np.array(endmembers.wavelengths_nm)[bands], pair[:, bands])
            plot = _plot(nm, pair, hex_of(tuple(previews.colours[index].tolist())))
            title = text(f"{index + 1} · {endmembers.names[index]}")
            panels += panel(title, f"{plot}<small>Dashed: {text(library.names[index])}</small>")
    caption = (
        "<small>Each endmember and the spectrum that named it, or else the nearest, divided by "
        "their convex hulls. A right name has its dips in the same places.</small>"
    )
    return panels and section("Matches", f'{caption}<div class="maps matches">{panels}</div>')


def _plot(nm: np.ndarray, pair: np.ndarray, colour: str) -> str:
    removed = pair / continuum(pair, nm, ALL_WINDOWS)
    x = Axis("wavelength, nm", nm[0], nm[-1])
    y = Axis("continuum removed", np.fmin.reduce(removed, axis=None, initial=0.95), 1)
    runs = [run for low, high in ALL_WINDOWS if (run := (nm >= low) & (nm < high)).any()]
    own, match = (
        "".join(curve(x.place(nm[r]), y.place(each[r])) for r in runs) for each in removed
    )
    shapes = f'<path class="spectrum match" d="{match}"/>'
    shapes += f'<path class="spectrum" style="--colour:{colour}" d="{own}"/>'
    return chart(x, y, shapes, "An endmember over its match")
