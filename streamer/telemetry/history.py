"""What a listener that comes late is told: the latest finished scenes and events."""

import threading
import time
from collections import deque
from dataclasses import replace
from typing import Any

from deadlines import DeadlineReport
from streamer.processor.observer import SceneOutcome, SceneSpan
from streamer.telemetry.messages import HISTORY, Message, encode

SCENES_KEPT = 20
EVENTS_KEPT = 50
LOST_RANGES_KEPT = 8


class History:
    """Any thread may add to it."""

    def __init__(self) -> None:
        self.changed = False  # since the last message
        self._lock = threading.Lock()
        self._scenes: deque[Message] = deque(maxlen=SCENES_KEPT)
        self._events: deque[Message] = deque(maxlen=EVENTS_KEPT)
        self._totals = {"met": 0, "missed": 0, "failed": 0}
        self._started = time.time()

    def add_event(self, kind: str, text: str) -> None:
        with self._lock:
            self._events.append({"time": time.time(), "kind": kind, "text": text})
            self.changed = True

    def add_scene(self, span: SceneSpan, outcome: SceneOutcome) -> None:
        entry = {
            "name": span.info.name,
            "key": span.key,
            "verdict": outcome.deadline.verdict if outcome.deadline else "failed",
            "folder": outcome.folder and str(outcome.folder),
            "error": outcome.error,
            "complete": (outcome.report or {}).get("complete", True),
            "deadline": outcome.deadline and _brief(outcome.deadline),
            "final_index": list(outcome.final_index),
        }
        with self._lock:
            self._totals[str(entry["verdict"])] += 1
            self._scenes.append({**entry, "number": sum(self._totals.values())})
        if outcome.folder is not None:
            self.add_event("written", f"product written to {outcome.folder}")
        elif outcome.deadline is None:
            self.add_event("error", f"{span.info.name}: {outcome.error}")

    def message(self, goodbye: bool = False) -> list[Any]:
        with self._lock:
            self.changed = False
            header = {
                "started": self._started,  # tells one life of a processor from the next
                "scenes": list(self._scenes),
                "events": list(self._events),
                "totals": dict(self._totals),
                "goodbye": goodbye,
                "batches": True,
            }
        return encode(HISTORY, header, {})


def _brief(report: DeadlineReport) -> Message:
    return replace(report, lost_rows=report.lost_rows[:LOST_RANGES_KEPT]).to_json()
