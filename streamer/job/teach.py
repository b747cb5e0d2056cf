"""`streamer teach`: a file of materials from a labelled recording."""

import csv
import io
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from gpu_stages.arrays import Flags, Indices
from gpu_stages.core.data_quality import settle_cleaning
from gpu_stages.final.run import local_scene
from gpu_stages.inspection.sampling import gather, spread
from gpu_stages.spectra.materials import Materials
from gpu_stages.spectra.teaching import (
    Examples,
    confused_pairs,
    cross_validate,
    learn,
    without_strays,
)
from streamer.errors import InputError
from streamer.formats import Cube
from streamer.formats.text import csv_text
from streamer.job.labels import Labels
from streamer.job.pipeline import Pipeline
from streamer.scene_info import SceneInfo

CLASS_PIXELS = 2000  # are taken of each class, spread over its regions
_FEWEST_INNER = 4  # pixels; a region that has fewer inside its edge keeps the edge


@dataclass(frozen=True)
class Lesson:
    table: str  # the file for --materials
    report: dict[str, Any]  # plain values, fit for JSON


def teach(cube: Cube, labels: Labels, pipeline: Pipeline) -> Lesson:
    names, notes = tuple(labels.names), [*cube.notes, *labels.notes]
    notes += pipeline.notes_for(cube.info) + [x.text for x in pipeline.warnings_for(cube.info)]
    pixels, classes, regions, halved = _chosen_pixels(labels)
    with local_scene(pipeline.blocks(cube), pipeline.backend) as scene:
        cleaning = settle_cleaning(scene.cleaning, scene.survey)[0]
        if not cleaning.bands.any():
            raise InputError("All the recording's pixels are the same.")
        sample = gather(scene.through(cleaning), pixels)
    kept = np.isin(pixels, sample.pixels)
    valid = Examples(sample.spectra[:, cleaning.bands], classes[kept], regions[kept])
    if lacking := [name for kind, name in enumerate(names) if kind not in valid.classes]:
        raise InputError(f"No pixel of {lacking[0]!r} has data: all are fill, saturated or masked.")
    examples = without_strays(valid)
    if strays := len(valid.classes) - len(examples.classes):
        notes.append(
            f"{strays} of {len(valid.classes)} pixels are plainly of another class than their "
            "label. They are not learnt, and count as wrong."
        )
    if halved:
        notes.append(
            f"Only one region shows {', '.join(halved)}, so its halves were left out in turn, "
            "which flatters the accuracy. Label a second one."
        )
    materials, table = learn(examples, names), cross_validate(valid, names)
    rows: list[dict[str, Any]] = [
        {
            "name": name,
            "pixels": int(np.sum(valid.classes == kind)),
            "regions": 1 if name in halved else len(set(valid.regions[valid.classes == kind])),
            "spectra": materials.spectrum_names.count(name),
            "accuracy": _share(table[kind, kind], table[kind].sum()),
            "unknown": _share(table[kind, -1], table[kind].sum()),
        }
        for kind, name in enumerate(names)
    ]
    accuracies = [row["accuracy"] for row in rows if row["accuracy"] is not None]
    report = {
        "accuracy": round(float(np.mean(accuracies)), 4) if accuracies else None,
        "classes": rows,
        "confusion": table.tolist(),
        "confused": [
            {"names": [names[first], names[second]], "share": round(share, 4)}
            for first, second, share in confused_pairs(materials, table)
        ],
        "notes": notes,
    }
    return Lesson(_as_csv(materials, cube.info, cleaning.bands), report)


def in_words(report: dict[str, Any]) -> str:
    width = max(5, *(len(row["name"]) for row in report["classes"]))
    lines = [f"  {'class':<{width}}  pixels  regions  spectra   right  unknown"]
    for row in report["classes"]:
        counts = "{pixels:6}  {regions:7}  {spectra:7}".format(**row)
        shares = f"{_percent(row['accuracy']):>6}  {_percent(row['unknown']):>7}"
        lines.append(f"  {row['name']:<{width}}  {counts}  {shares}")
    lines.append(f"  Accuracy on regions that were left out: {_percent(report['accuracy'])}.")
    lines += [
        "  {} and {} cannot be told apart: ".format(*pair["names"])
        + (
            f"{pair['share']:.0%} of one is taken for the other."
            if pair["share"] >= 0.005
            else "they differ only in brightness."
        )
        for pair in report["confused"]
    ] or ["  No two classes are confused."]
    return "\n".join([*lines, *(f"  note: {note}" for note in report["notes"])])


def _chosen_pixels(labels: Labels) -> tuple[Indices, Indices, Indices, list[str]]:
    """Ascending pixel numbers, their classes and regions, and the classes with only one region."""
    parts, halved = [], []
    for kind, name in enumerate(labels.names):
        own = labels.image == kind + 1
        numbers, count = ndimage.label(own, np.ones((3, 3)))
        if not count:
            raise InputError(f"No pixel is left with the label {name!r}.")
        pixels = np.flatnonzero(_without_edges(own, numbers))
        pixels = pixels[spread(len(pixels), CLASS_PIXELS)]
        regions = numbers.ravel()[pixels]
        if regions.min() == regions.max():
            halved.append(name)
            regions = 2 * np.arange(len(pixels)) // len(pixels)
        parts.append([pixels, np.full(len(pixels), kind), regions])
    pixels, classes, regions = np.concatenate(parts, axis=1)
    order = np.argsort(pixels)
    return pixels[order], classes[order], regions[order], halved


def _without_edges(own: Flags, numbers: Indices) -> Flags:
    """The pixels at a region's edge are mixed with what lies beside it."""
    inner = ndimage.binary_erosion(own, border_value=1)
    small = np.bincount(numbers[inner], minlength=numbers.max() + 1) < _FEWEST_INNER
    return inner | (own & small[numbers])


def _as_csv(materials: Materials, info: SceneInfo, used: Flags) -> str:
    """A row for each spectrum, with empty cells in the bands that are not in use."""
    centres = info.wavelengths_nm
    bands = (
        [f"{x:.10g} nm" for x in centres] if centres else [f"band {x}" for x in range(len(used))]
    )
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["class", *bands])
    for name, spectrum in zip(materials.spectrum_names, materials.spectra, strict=True):
        values = iter(spectrum.tolist())
        writer.writerow([csv_text(name), *(f"{next(values):.7g}" if x else "" for x in used)])
    return text.getvalue()


def _share(part: int, whole: int) -> float | None:
    return round(float(part / whole), 4) if whole else None


def _percent(share: float | None) -> str:
    return "-" if share is None else f"{share:.1%}"
