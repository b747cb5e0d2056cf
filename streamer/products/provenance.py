"""What a product was made from, and finding those that need not be made again."""

import hashlib
import json
from collections.abc import Iterable
from contextlib import suppress
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from gpu_stages.options import declarations
from gpu_stages.settings import Settings
from streamer.formats.readers import files_behind
from streamer.job.pipeline import Pipeline
from streamer.job.sources import is_preset
from streamer.products.writer import image_in

_FLOAT_BYTES = 4
# Those of format version 1. A digest holds any later option only where it is not the default.
_ALWAYS_IN_DIGEST = {
    *("endmembers", "preset", "count_method", "false_alarm", "saturation", "pca", "extract", "spp"),
    *("window", "distance", "skewers", "random_seed", "refine", "abundances", "classify"),
}


def input_record(scene: str, reading: dict[str, Any], pipeline: Pipeline) -> dict[str, Any]:
    """report.json's `input`: the scene's files and then the options'. Take it before reading."""
    named = [*([] if is_preset(scene) else [Path(scene)]), *chain(*pipeline.files.values())]
    files = [_fingerprint(file) for name in named for file in files_behind(name)]
    if reading.get("wavelengths"):
        files.append(_fingerprint(Path(reading["wavelengths"])))
    options = {name: value and str(value) for name, value in reading.items()}
    for name in "axes", "wavelength_unit":
        if not options.get(name):  # so that products from before the option keep their digests
            options.pop(name, None)
    preset = scene if is_preset(scene) else None
    # Files count by their fingerprints, however their names were written.
    reading = options | {"wavelengths": bool(options.get("wavelengths"))}
    digest = digest_of([preset, files, reading, _identity(pipeline, own_count=bool(preset))])
    return {"scene": scene, **options, "files": files, "digest": digest}


def digest_of(values: list[Any]) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:32]


def _identity(pipeline: Pipeline, own_count: bool) -> dict[str, Any]:
    """Plain values that differ where the options give another product, their files apart.

    own_count says that the scene has a number of endmembers, which -p auto overrides.
    """
    settings = pipeline.settings
    preset = Settings.of(preset=settings.preset)
    chosen = {}
    for field, declared in declarations(Settings):
        value = getattr(settings, field.name)
        is_changed = value != getattr(preset, field.name) and not declared.live_only
        if is_changed or field.name in _ALWAYS_IN_DIGEST:
            chosen[field.name] = value
    # No product depends on it, but the digests of format version 1 hold it, with this default.
    unconstrained = settings.preset == "accurate" or settings.abundances == "auto"
    usual = "ucls" if unconstrained else settings.abundances
    chosen["live_abundances"] = pipeline.choices.get("live_abundances", usual)
    if preset.count_method == "distinct":  # those digests hold nwhfc for that preset
        if settings.count_method == "nwhfc" and settings.endmembers == "auto":
            chosen["count_method"] = "nwhfc, as given"
        elif "count_method" not in pipeline.choices:
            chosen["count_method"] = "nwhfc"
    if own_count:
        chosen["endmembers"] = pipeline.choices.get("endmembers")
    chosen |= pipeline.options_beyond_settings()
    if chosen.get("join", "") is None:  # the digests of earlier releases lack it
        del chosen["join"]
    return chosen | dict.fromkeys(pipeline.files, True)


def _fingerprint(file: Path) -> dict[str, Any]:
    status = file.stat()
    return {"path": str(file.resolve()), "size": status.st_size, "mtime_ns": status.st_mtime_ns}


def finished_products(folders: Iterable[Path]) -> dict[str, Path]:
    """Those that are whole, by the digest of what they were made from."""
    found = {}
    for folder in sorted(folders, reverse=True):
        with suppress(OSError, ValueError, LookupError, TypeError, RecursionError):  # any file
            report = json.loads((folder / "report.json").read_bytes())
            if _is_whole(folder, report):
                found[report["input"]["digest"]] = folder
    return found


def folders_in(out: Path, beginning: str = "") -> list[Path]:
    return [x for x in out.iterdir() if x.name.startswith(beginning) and x.name[0] != "."]


def _is_whole(folder: Path, report: dict[str, Any]) -> bool:
    """Products are published whole, but a copy may have been cut short or a file removed."""
    plane = report["shape"]["lines"] * report["shape"]["samples"]
    sizes = {"rmse": plane * _FLOAT_BYTES}
    sizes["abundances"] = sizes["rmse"] * len(report["endmembers"])
    if report["options"]["classify"]:
        sizes["classes"] = plane
    if report.get("dropped_stages"):
        return False
    for output in report.get("outputs", ()):
        values = plane * max(1, len(output.get("bands", ())))
        sizes[output["name"]] = values * np.dtype(output["dtype"]).itemsize
    needed = [folder / f"endmembers.{ending}" for ending in ("sli", "hdr", "csv")]
    for name, size in sizes.items():
        image = image_in(folder, name)
        if image.suffix == ".img":
            needed.append(image.with_suffix(".hdr"))
            if image.stat().st_size != size:
                return False
    return all(path.exists() for path in needed)
