"""What a frame tells people of the stages: thinned pictures of outputs, and the latest objects."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from gpu_stages.live.result import LiveResult
from gpu_stages.stages.protocol import Output
from streamer.products.event_records import EventRecord
from streamer.telemetry.messages import Message

MAX_LAYERS = 24
OBJECTS_KEPT = 24
NAMES_COUNTED = 64
_SHOWN = "name", "state", "first_row", "last_row", "first_sample", "last_sample", "pixels", "time"


def layers_of(
    outputs: Sequence[Output], rows: Sequence[LiveResult], samples: int, step: int
) -> tuple[list[Message], np.ndarray]:
    """Each band of each output as a layer: its name and classes, and (rows, columns, layers)."""
    described: list[Message] = []
    pictures = []
    for output in outputs:
        if (room := MAX_LAYERS - len(described)) <= 0:
            break
        names = [f"{output.name}: {band}" for band in output.bands[:room]] or [output.name]
        is_map = bool(output.classes) or output.name == "classes"
        described += [{"name": name, "is_map": is_map} for name in names]
        blank = output.blank(1, samples)[0]
        values = np.array([row.outputs.get(output.name, blank) for row in rows])
        values = values.reshape(len(rows), samples, -1)[..., :room]
        # The greatest of its columns, so that a small detection shows.
        columns = np.arange(0, samples, step)
        pictures.append(values[:, columns] if is_map else np.fmax.reduceat(values, columns, axis=1))
    return described, np.concatenate(pictures, axis=2, dtype=np.float32)


class RecentObjects:
    def __init__(self) -> None:
        self._latest: dict[str, EventRecord] = {}  # by id
        self._counts: Counter[str] = Counter()

    def add(self, records: Sequence[EventRecord]) -> None:
        latest, counts = self._latest, self._counts
        for record in records:
            for part in record["merged"]:
                latest.pop(part, None)
            latest[record["id"]] = record
            if len(latest) > OBJECTS_KEPT:
                del latest[next(iter(latest))]
            if record["state"] == "ended":
                name = record["name"]
                counts[name if name in counts or len(counts) < NAMES_COUNTED else "others"] += 1

    def fields(self) -> Message:
        if not self._latest:
            return {}
        latest = [{key: record[key] for key in _SHOWN} for record in self._latest.values()]
        return {"objects": latest, "object_counts": dict(self._counts)}
