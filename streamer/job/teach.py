"""`streamer teach`: a file of materials from labelled pixels."""

import csv
import io
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_stages.arrays import Flags
from gpu_stages.spectra.materials import Materials
from gpu_stages.spectra.teaching import confused_pairs, cross_validate, learn, without_strays
from streamer.formats.text import csv_text
from streamer.job.examples import Labelled
from streamer.scene_info import SceneInfo


@dataclass(frozen=True)
class Lesson:
    table: str  # the file for --materials
    report: dict[str, Any]  # plain values, fit for JSON


def teach(labelled: Labelled) -> Lesson:
    names, notes = labelled.names, list(labelled.notes)
    valid = labelled.in_bands(labelled.used)
    halved = []
    for kind, name in enumerate(names):
        own = valid.classes == kind
        if np.ptp(valid.regions[own]) == 0:
            halved.append(name)
            valid.regions[own] = 2 * np.arange(own.sum()) // own.sum()
    examples = without_strays(valid)
    if strays := len(valid.classes) - len(examples.classes):
        notes.append(
            f"{strays} of {len(valid.classes)} pixels are plainly of another class than their "
            "label. They are neither learnt nor judged."
        )
    if halved:
        notes.append(
            f"Only one region shows {', '.join(halved)}, so its halves were left out in turn, "
            "which flatters the accuracy. Label a second one."
        )
    materials, table = learn(examples, names), cross_validate(examples, names)
    rows: list[dict[str, Any]] = [
        {
            "name": name,
            "pixels": int(np.sum(valid.classes == kind)),
            "regions": 1 if name in halved else len(set(valid.regions[valid.classes == kind])),
            "spectra": materials.spectrum_names.count(name),
            "accuracy": share_of(table[kind, kind], table[kind].sum()),
            "unknown": share_of(table[kind, -1], table[kind].sum()),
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
    return Lesson(_as_csv(materials, labelled.info, labelled.used), report)


def in_words(report: dict[str, Any]) -> str:
    width = max(5, *(len(row["name"]) for row in report["classes"]))
    lines = [f"  {'class':<{width}}  pixels  regions  spectra   right  unknown"]
    for row in report["classes"]:
        counts = "{pixels:6}  {regions:7}  {spectra:7}".format(**row)
        shares = f"{percent(row['accuracy']):>6}  {percent(row['unknown']):>7}"
        lines.append(f"  {row['name']:<{width}}  {counts}  {shares}")
    lines.append(f"  Accuracy on regions that were left out: {percent(report['accuracy'])}.")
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


def share_of(part: Any, whole: Any) -> float | None:
    return round(float(part / whole), 4) if whole else None


def percent(share: float | None) -> str:
    return "-" if share is None else f"{share:.1%}"
