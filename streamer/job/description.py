"""What was understood of a file, for `streamer info`."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from streamer.errors import InputError
from streamer.formats import Cube, Spectra, read_spectra
from streamer.formats.geo import georeference
from streamer.formats.readers import format_in_words, holds_spectra
from streamer.formats.text import one_line
from streamer.job.band_choice import BandChoice
from streamer.job.mask import Mask
from streamer.job.sources import open_source

_SAMPLED_LINES = 8
_SHOWN_ITEMS = 8


def describe(
    file: str, bands: str | None = None, mask: Path | None = None, **reading: Any
) -> dict[str, Any]:
    """Plain values, fit for JSON."""
    try:
        cube = open_source(file, **reading).cube
    except InputError:
        if any(reading.values()) or not holds_spectra(file):
            raise
        facts = {"file": file, **_of_spectra(read_spectra(file))}
        if bands or mask:
            facts["notes"] = [*facts["notes"], "These are spectra; --bands and --mask are unused."]
        return facts
    with cube:
        kind = format_in_words(Path(file)) if Path(file).is_file() else "preset"
        facts = {"file": file, "format": kind, **asdict(cube.info), **_sampled(cube)}
    return facts | _chosen(cube, bands, mask) | {"notes": cube.notes}


def in_words(facts: dict[str, Any]) -> str:
    """A line for each fact that is known."""
    centres, good = facts["wavelengths_nm"], facts["good_bands"]
    bad = [band for band, flag in enumerate(good or ()) if not flag]
    rows = {"format": facts["format"]}
    if "names" in facts:
        rows["size"] = f"{len(facts['names'])} spectra x {facts['bands']} bands"
        rows["names"] = _some(facts["names"])
        rows["columns"] = _some(facts["columns"]) or None
    else:
        rows["size"] = "{lines} lines x {samples} samples x {bands} bands, {dtype}".format(**facts)
        rows["ignore value"] = facts["ignore_value"]
        rows["georeference"] = georeference.in_words(facts["georeference"]) or None
    rows["wavelengths"] = f"{min(centres):g} to {max(centres):g} nm" if centres else "none"
    rows["bad bands"] = f"{len(bad)}: {_some(bad)}" if bad else None
    if "bands_in_use" in facts:
        rows["bands in use"] = f"{len(facts['bands_in_use'])}: {_runs(facts['bands_in_use'])}"
    rows["masked pixels"] = facts.get("masked_pixels")
    rows["reflectance scale"] = facts["reflectance_scale"]
    span = facts["value_range"]
    rows["values"] = "{:g} to {:g}".format(*span) if span else "none but fill"
    if "sampled_lines" in facts:
        rows["values"] += f" in {facts['sampled_lines']} sampled lines"
    lines = [f"  {name:<18} {one_line(str(x))}" for name, x in rows.items() if x is not None]
    notes = [f"  note: {one_line(note)}" for note in facts["notes"]]
    return "\n".join([one_line(facts["file"]), *lines, *notes])


def _chosen(cube: Cube, bands: str | None, mask: Path | None) -> dict[str, Any]:
    """What these options leave. Unmixing may find more to leave out in the pixels themselves."""
    facts: dict[str, Any] = {}
    if bands is not None:
        used = BandChoice(bands).flags(cube.info) & np.array(cube.info.good_bands or True)
        facts["bands_in_use"] = np.flatnonzero(used).tolist()
    if mask is not None:
        image = Mask(mask)
        image.check(cube.info)
        facts["masked_pixels"] = image.hidden_pixels(cube.lines)
    return facts


def _runs(indices: list[int]) -> str:
    """As --bands takes them."""
    runs = np.split(indices, np.flatnonzero(np.diff(indices) > 1) + 1) if indices else []
    return ",".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def _of_spectra(spectra: Spectra) -> dict[str, Any]:
    facts = asdict(spectra)
    values = facts.pop("values")
    facts["columns"] = list(facts["columns"])
    size = {"bands": values.shape[1], "value_range": _range(values[np.isfinite(values)])}
    return {"format": "spectra", **size, **facts}


def _sampled(cube: Cube) -> dict[str, Any]:
    """The range of a few lines shows a wrong byte order or scale at a glance."""
    from gpu_stages.core.cleaning import CleaningRule

    info = cube.info
    cleaning = CleaningRule.declared(
        info.samples, info.bands, info.dtype, ignore_value=info.ignore_value
    )
    rows = sorted({*np.linspace(0, cube.lines - 1, _SAMPLED_LINES, dtype=int).tolist()})
    values = np.concatenate([cube.read(row, row + 1) for row in rows])
    return {"sampled_lines": len(rows), "value_range": _range(values[cleaning.sound(values)])}


def _range(values: np.ndarray) -> list[float] | None:
    return [float(values.min()), float(values.max())] if values.size else None


def _some(items: list[Any]) -> str:
    return ", ".join(map(str, items[:_SHOWN_ITEMS])) + ", ..." * (len(items) > _SHOWN_ITEMS)
