"""What a product was made from, so that one can tell whether it is still up to date."""

import hashlib
import json
from itertools import chain
from pathlib import Path
from typing import Any

from streamer.formats.readers import files_behind
from streamer.job.pipeline import Pipeline
from streamer.job.sources import is_preset


def input_record(scene: str, reading: dict[str, Any], pipeline: Pipeline) -> dict[str, Any]:
    """report.json's `input`: the scene's files and then the options'. Take it before reading."""
    named = [*([] if is_preset(scene) else [Path(scene)]), *chain(*pipeline.files.values())]
    files = [_fingerprint(file) for name in named for file in files_behind(name)]
    if reading.get("wavelengths"):
        files.append(_fingerprint(Path(reading["wavelengths"])))
    options = {name: value and str(value) for name, value in reading.items()}
    if not options.get("axes"):  # so that products from before the option keep their digests
        options.pop("axes", None)
    preset = scene if is_preset(scene) else None
    # Files count by their fingerprints, however their names were written.
    reading = options | {"wavelengths": bool(options.get("wavelengths"))}
    digest = digest_of([preset, files, reading, pipeline.identity(own_count=bool(preset))])
    return {"scene": scene, **options, "files": files, "digest": digest}


def digest_of(values: list[Any]) -> str:
    return hashlib.sha256(json.dumps(values, sort_keys=True).encode()).hexdigest()[:32]


def _fingerprint(file: Path) -> dict[str, Any]:
    status = file.stat()
    return {"path": str(file.resolve()), "size": status.st_size, "mtime_ns": status.st_mtime_ns}
