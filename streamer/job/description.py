"""What was understood of a file, for `streamer info`."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from deadlines import printable
from gpu_stages.inspection.references import median
from streamer.errors import InputError, first_few
from streamer.formats import Cube, Spectra, read_spectra
from streamer.formats.cubes.cube import rule_of
from streamer.formats.geo import georeference
from streamer.formats.readers import format_in_words, holds_spectra
from streamer.formats.text import one_line
from streamer.formats.wavelengths import unit_unless_stated
from streamer.job.band_choice import BandChoice
from streamer.job.calibration import References, runs_of
from streamer.job.mask import Mask
from streamer.job.sources import open_source

_SAMPLED_LINES = 8


def describe(
    file: str | None,
    bands: str | None = None,
    mask: Path | None = None,
    dark: Path | None = None,
    white: Path | None = None,
    **reading: Any,
) -> dict[str, Any]:
    """Plain values, fit for JSON. Without a file, the white or else the dark stands for it."""
    file = file or str(white or dark)
    unit = reading.get("wavelength_unit")
    try:
        cube = open_source(file, **reading).cube
    except InputError:
        if any(x for x in reading.values() if x is not unit) or not holds_spectra(file):
            raise
        with unit_unless_stated(unit, "--wavelength-unit"):
            facts = {"file": file, **_of_spectra(read_spectra(file))}
        if bands or mask or dark or white:
            facts["notes"] = [*facts["notes"], "These are spectra; options for cubes are unused."]
        return facts
    with cube:
        kind = format_in_words(Path(file)) if Path(file).is_file() else "preset"
        facts = {"file": file, "format": kind, **asdict(cube.info), **_sampled(cube)}
    facts |= _chosen(cube, bands, mask) | {"notes": cube.notes}
    if dark or white:
        references = References({"dark": dark, "white": white}, axes=reading.get("axes"))
        facts |= _of_references(references, cube)
    return facts


def in_words(facts: dict[str, Any]) -> str:
    """A line for each fact that is known."""
    centres, good = facts["wavelengths_nm"], facts["good_bands"]
    bad = [band for band, flag in enumerate(good or ()) if not flag]
    rows = {"format": facts["format"]}
    if "names" in facts:
        rows["size"] = f"{len(facts['names'])} spectra x {facts['bands']} bands"
        rows["names"] = first_few(facts["names"])
        rows["columns"] = first_few(facts["columns"]) or None
        rows["quantities"] = first_few(facts["quantities"]) or None
    else:
        rows["size"] = "{lines} lines x {samples} samples x {bands} bands, {dtype}".format(**facts)
        rows["exposure"] = facts["exposure"]
        rows["ignore value"] = facts["ignore_value"]
        rows["georeference"] = georeference.in_words(facts["georeference"]) or None
    rows["wavelengths"] = f"{min(centres):g} to {max(centres):g} nm" if centres else "none"
    rows["bad bands"] = f"{len(bad)}: {first_few(bad)}" if bad else None
    if "bands_in_use" in facts:
        rows["bands in use"] = _counted(facts["bands_in_use"])
    rows["masked pixels"] = facts.get("masked_pixels")
    rows["reflectance scale"] = facts["reflectance_scale"]
    span = facts["value_range"]
    rows["values"] = "{:g} to {:g}".format(*span) if span else "none but fill"
    if "sampled_lines" in facts:
        rows["values"] += f" in {facts['sampled_lines']} sampled lines"
    if found := facts.get("references"):
        for kind in sorted(found.keys() & {"dark", "white"}):
            rows[kind] = "{used_lines} of {lines} lines, median {median:g}".format(**found[kind])
        rows["filled elements"] = found["filled_elements"]
        rows["blind columns"] = _counted(found["blind_columns"])
        rows["blind bands"] = _counted(found["blind_bands"])
    lines = [f"  {name:<18} {one_line(str(x))}" for name, x in rows.items() if x is not None]
    lines += [f"  note: {one_line(note)}" for note in facts["notes"]]
    lines += [f"  WARNING: {warning['text']}" for warning in facts.get("warnings", ())]
    return "\n".join(map(printable, [one_line(facts["file"]), *lines]))


def _chosen(cube: Cube, bands: str | None, mask: Path | None) -> dict[str, Any]:
    """What these options leave. Unmixing may find more to leave out in the pixels themselves."""
    facts: dict[str, Any] = {}
    if bands is not None:
        used = BandChoice(bands).flags(cube.info) & np.array(cube.info.good_bands or True)
        facts["bands_in_use"] = np.flatnonzero(used).tolist()
    if mask is not None:
        image = Mask(mask).on(cube.info)
        cube.notes += image.notes
        facts["masked_pixels"] = image.hidden_pixels(cube.lines)
    return facts


def _of_references(references: References, cube: Cube) -> dict[str, Any]:
    found = references.on(cube.info)
    rule = rule_of(cube.info, calibration=found.calibration)
    facts: dict[str, Any] = {
        "filled_elements": len(rule.repair.places) if rule.repair else 0,
        "blind_columns": np.flatnonzero(~rule.columns).tolist(),
        "blind_bands": np.flatnonzero(~rule.bands).tolist(),
    }
    for kind, (_, _, mean) in references.by_kind.items():
        used = mean.lines - mean.blank_lines - mean.other_lines
        level = float(np.nan_to_num(median(mean.counts.ravel())))
        facts[kind] = {"lines": mean.lines, "used_lines": used, "median": level}
    warnings = list(map(asdict, found.warnings))
    return {"references": facts, "notes": [*cube.notes, *found.notes], "warnings": warnings}


def _counted(indices: list[int]) -> str:
    return f"{len(indices)}: {runs_of(np.bincount(indices) > 0)}" if indices else "0"


def _of_spectra(spectra: Spectra) -> dict[str, Any]:
    facts = dict(vars(spectra))
    values = facts.pop("values")
    facts["columns"] = list(facts["columns"])
    facts["quantities"] = list(facts["quantities"])
    ends = np.array([np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)])
    size = {"bands": values.shape[1], "value_range": _range(ends[np.isfinite(ends)])}
    return {"format": "spectra", **size, **facts}


def _sampled(cube: Cube) -> dict[str, Any]:
    """The range of a few lines shows a wrong byte order or scale at a glance."""
    cleaning = rule_of(cube.info)
    rows = sorted({*np.linspace(0, cube.lines - 1, _SAMPLED_LINES, dtype=int).tolist()})
    values = np.concatenate([cube.read(row, row + 1) for row in rows])
    return {"sampled_lines": len(rows), "value_range": _range(values[cleaning.sound(values)])}


def _range(values: np.ndarray) -> list[float] | None:
    return [float(values.min()), float(values.max())] if values.size else None
