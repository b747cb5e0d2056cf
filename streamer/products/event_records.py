"""Events as the JSON objects that files, subscribers and brokers get."""

import hashlib
import math
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from gpu_stages.stages.protocol import Event
from streamer.formats import folders
from streamer.runtime.rotating_log import RotatingLog

EVENTS_FILE = "events.jsonl"
GAP = "gap"  # the state and kind of an event that tells of rows that were not examined
EventRecord = dict[str, Any]


def middle_row(event: Event) -> int:
    return (event.first_row + event.last_row) // 2


def id_prefix_for(scene: str) -> str:
    """Makes a stage's ids unique among scenes."""
    return hashlib.sha256(scene.encode(errors="replace")).hexdigest()[:10] + "-"


def record_of(event: Event, scene: str, id_prefix: str, row_offset: int = 0) -> EventRecord:
    """Whoever knows them fills in `time` and `meta`, of the middle row, and the positions."""
    row, sample = event.centre or (
        (event.first_row + event.last_row) / 2,
        (event.first_sample + event.last_sample) / 2,
    )
    return {
        "id": f"{id_prefix}{event.id}",
        "state": str(event.state),
        "kind": str(event.kind),
        "name": str(event.name),
        "first_row": int(event.first_row) + row_offset,
        "last_row": int(event.last_row) + row_offset,
        "first_sample": int(event.first_sample),
        "last_sample": int(event.last_sample),
        "pixels": int(event.pixels),
        "score": float(event.score),
        "centre": [round(float(row + row_offset), 2), round(float(sample), 2)],
        "fractions": {str(name): float(share) for name, share in event.fractions.items()},
        "quantities": {
            str(name): None if mean is None else float(mean)
            for name, mean in event.quantities.items()
        },
        "time": None,
        "replayed": False,
        "truncated": False,
        "sequence": None,
        "meta": {},
        "position": None,
        "platform": None,
        "scene": scene,
        "merged": [f"{id_prefix}{other}" for other in event.merged],
    }


def is_cut_off(event: Event, stamp: Mapping[str, Any]) -> bool:
    """Whether an object in the product with this stamp may go on in rows that the product lacks."""
    lacking = list(stamp["lost_rows"])
    if stamp["first_row"]:
        lacking.append([-1, -1])
    if stamp["cut_from"] or not stamp["complete"]:
        lacking.append([stamp["lines"], stamp["lines"]])
    return any(
        event.first_row - 1 <= last and first <= event.last_row + 1 for first, last in lacking
    )


def events_in(folder: Path) -> list[EventRecord]:
    """Those of a product, or of an output folder."""
    found = RotatingLog(folder / EVENTS_FILE).lines_with("")
    return [record for record in found if isinstance(record, dict)]


def collect_events(products: Iterable[Path], out: Path) -> None:
    """Add the events of these products to the output folder's, unless it has them already."""
    log = RotatingLog(out / EVENTS_FILE, rotate_bytes=math.inf)  # a campaign's are all kept
    known = {hash(repr(record)) for record in log.lines_with("")}
    for product in products:
        if new := [record for record in events_in(product) if hash(repr(record)) not in known]:
            with folders.writing(str(log.path)):
                log.append(new)
