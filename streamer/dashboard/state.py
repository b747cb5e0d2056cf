"""What a dashboard knows of a processor, gathered from its frames and its history."""

import math
import time
from collections import deque
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np

from deadlines import DeadlineReport, Progress, printable
from deadlines.costs import Cost, rows_of
from deadlines.schema import parse
from streamer.formats.palette import covers_in
from streamer.telemetry.listener import Listener
from streamer.telemetry.messages import FRAME, Message
from streamer.telemetry.revision import Revision

SILENT_AFTER_S = 3.0
WINDOW_S = 10.0  # of latencies on show
FEWEST_LATENCIES, MOST_LATENCIES = 120, 8192
ROWS_KEPT = 640
_SWATHS_KEPT = 40
_MESSAGES_AT_A_TIME = 256


@dataclass(frozen=True)
class Finished:
    number: int  # from 1 in each life of the processor
    name: str
    key: str
    verdict: str
    folder: str | None
    error: str | None
    complete: bool
    report: DeadlineReport | None

    @property
    def title(self) -> str:
        return self.name if self.complete else f"{self.name} (cut short)"


@dataclass(frozen=True)
class LoggedNotice:
    time: float  # Unix
    kind: str
    text: str


class ThinRow(NamedTuple):
    abundances: np.ndarray  # (columns, p)
    errors: np.ndarray  # (columns,)
    layers: dict[str, np.ndarray]  # (columns,) each band of the stages' outputs, by name
    material_ids: tuple[int, ...]  # (p,)
    spectra: np.ndarray  # (p, bands) the endmembers


@dataclass(eq=False)
class Swath:
    """A scene's latest thinned rows."""

    name: str
    expected: int | None = None  # rows, if the scene's length is known
    rows: deque[ThinRow] = field(default_factory=deque)
    dropped: int = 0  # rows before the first one kept
    # By its place from the first, a row in terms of the materials that have come since it.
    revised: dict[int, ThinRow] = field(default_factory=dict)


@dataclass
class ShownMaterials:
    names: list[str]
    spectra: np.ndarray  # (p, bands), 0 in the bands that are not in use
    wavelengths_nm: list[float] | None
    version: int
    shares: np.ndarray  # (p,) mean abundances of late
    replaced_at: np.ndarray  # (p,) when each index got its material, on the clock of State.now
    ids: tuple[int, ...]  # (p,) -1 for an index without a material

    @cached_property
    def covers(self) -> tuple[str, ...]:
        """(p,) which are water or vegetation, and so have its colour."""
        return covers_in(self.names, self.spectra, self.wavelengths_nm)


@dataclass
class WatchedScene:
    name: str
    key: str
    shape: tuple[int | None, int, int]
    period_ms: float
    progress: Progress
    advanced_at: float  # when its latest line was heard of
    queue: int = 0


class State:
    """Text in it is as it was sent: whoever shows it makes it printable."""

    def __init__(self, endpoint: str | None) -> None:
        self.endpoint = endpoint  # None for a processor that we have started ourselves
        self.now = 0.0
        self.heard_at: float | None = None
        self.ended: str | None = None  # how the processor went away
        self.backend = ""
        self.streaming = False
        self.scene: WatchedScene | None = None  # the one streaming, or else the last that was
        self.parts_ms: dict[str, float] = {}
        self.latencies_ms = np.empty(0)  # of the latest lines; NaN where there was no result
        self.line_times = np.empty(0)  # when each of them came, on the clock of `now`
        self.swaths: deque[Swath] = deque(maxlen=_SWATHS_KEPT)
        self.materials: ShownMaterials | None = None
        self.finished: list[Finished] = []
        self._told: list[LoggedNotice] = []  # by the processor
        self._changes: list[LoggedNotice] = []  # one at most, which sums up those of materials
        self._change_count = 0
        self._last_materials: ShownMaterials | None = None  # of this scene or an earlier one
        self.layers: dict[str, bool] = {}  # by name, whether it is a map of classes
        self.objects: list[Message] = []  # the latest, oldest first
        self.object_counts: dict[str, int] = {}
        self.totals: dict[str, int] = {}
        self.life: float | None = None  # when the processor started
        self._ended_key: str | None = None

    @property
    def notices(self) -> list[LoggedNotice]:
        """Oldest first, after the one on materials, which must push no other aside."""
        return [*self._changes, *self._told]

    @property
    def absence(self) -> str | None:
        """Why the figures are not current, if they are not."""
        if self.heard_at is None and self.endpoint is None:
            return "The processor is starting. The first time, it compiles for a minute or so."
        if self.heard_at is None:
            return printable(f"Waiting for a processor at {self.endpoint}.")
        if self.ended:
            return self.ended + ("; waiting for it to come back." if self.endpoint else ".")
        if (silence_s := self.now - self.heard_at) > SILENT_AFTER_S:
            return f"The processor has said nothing for {silence_s:.0f} s; still listening."
        return None

    @property
    def outcome(self) -> Finished | None:
        """How the latest scene ended, unless one is streaming or being written."""
        if self.streaming:
            return None
        if self.scene is None or not self.scene.progress.lines.received:
            return self.finished[-1] if self.finished else None
        keys = [each.key for each in self.finished]
        return self.finished[-1] if self.scene.key in keys else None

    @property
    def costs_a_line(self) -> list[Cost]:
        """Each step's milliseconds for one line: so far, and at last with the final pass."""
        source: DeadlineReport | Progress | None = self.scene.progress if self.scene else None
        if self.outcome and self.outcome.report:
            source = self.outcome.report
        if source is None or not (lines := source.lines.received - source.lines.skipped):
            return []
        rows = rows_of(source.costs_ms, source.methods)
        return [x._replace(live_ms=x.live_ms / lines, final_ms=x.final_ms / lines) for x in rows]

    @property
    def writing(self) -> bool:
        """Whether the scene that ended last has yet to be written."""
        written = (each.key for each in self.finished)
        return not self.absence and self._ended_key is not None and self._ended_key not in written

    def catch_up(self, listener: Listener, now: float, wait_s: float = 0.0) -> None:
        """Take in what has come. InputError if the processor turns us away."""
        self.now = now
        for _ in range(_MESSAGES_AT_A_TIME):
            if (received := listener.receive(wait_s)) is None:
                break
            self.take(*received)
            wait_s = 0.0
        if self.scene is not None:
            recent = self.line_times > now - window_s(self.scene)
            self.latencies_ms, self.line_times = self.latencies_ms[recent], self.line_times[recent]
        if listener.was_dropped() and not self.ended:
            self.ended = "The processor has gone"

    def take(self, topic: bytes, message: Message) -> None:
        self.heard_at, self.ended = self.now, None
        if topic == FRAME:
            self._take_frame(message)
        else:
            self._take_history(message)

    def _take_history(self, history: Message) -> None:
        if self.life not in (None, history["started"]):
            self.finished, self._last_materials = [], None
            self.scene, self.streaming, self._ended_key = None, False, None
            self.latencies_ms = self.line_times = np.empty(0)
            self.parts_ms, self._changes, self._change_count = {}, [], 0
        self.life, self.totals = history["started"], history["totals"]
        known = {each.number: each for each in self.finished}
        self.finished = [known.get(each["number"]) or _finished(each) for each in history["scenes"]]
        self._told = [parse(LoggedNotice, each) for each in history["events"]]
        if history["goodbye"]:
            self.ended, self.streaming = "The processor has stopped", False

    def _take_frame(self, frame: Message) -> None:
        if self.scene is not None and self.scene.key != frame.get("key"):
            self._ended_key = self.scene.key if self.scene.progress.lines.received else None
        self.backend, self.streaming = frame["backend"], frame["scene"] is not None
        self.objects, self.object_counts = frame.get("objects", []), frame.get("object_counts", {})
        if not self.streaming:
            if self.scene is not None:
                self.scene.queue = 0
            return
        progress, scene = parse(Progress, frame["progress"]), self.scene
        before = scene.progress.lines.received if scene else 0
        if scene is None or scene.key != frame["key"] or progress.lines.received < before:
            shape, period_ms = tuple(frame["shape"]), frame["line_period_ms"]
            scene = WatchedScene(frame["scene"], frame["key"], shape, period_ms, progress, self.now)
            self.scene, self.materials, before = scene, None, 0
            known = shape[0] and "row_step" in frame
            rows = math.ceil(shape[0] / frame["row_step"]) if known else None
            self.swaths.append(Swath(scene.name, rows))
        scene.progress = progress
        self.parts_ms = progress.parts_ms or self.parts_ms
        if news := min(progress.lines.received - before, len(frame["latency_ms"])):
            # Earlier releases give no ages.
            ages_s = frame.get("age_s", np.arange(news)[::-1] * scene.period_ms / 1e3)
            self._take_latencies(frame["latency_ms"][-news:], self.now - ages_s[-news:])
            # A line that waited n periods has n others behind it.
            scene.queue = max(0, int(frame["waited_ms"][-1] / scene.period_ms))
            scene.advanced_at = self.now
        if "endmembers" in frame:
            self._take_model(frame)

    def _take_latencies(self, latencies_ms: np.ndarray, times: np.ndarray) -> None:
        self.latencies_ms = np.concatenate([self.latencies_ms, latencies_ms])[-MOST_LATENCIES:]
        self.line_times = np.concatenate([self.line_times, times])[-MOST_LATENCIES:]

    def _take_model(self, frame: Message) -> None:
        spectra, old = frame["endmembers"], self.materials
        ids = tuple(frame.get("material_ids", range(len(spectra))))
        shares, replaced_at = np.zeros(len(spectra)), np.full(len(spectra), -math.inf)
        if old is not None:
            both = slice(min(len(spectra), len(old.spectra)))
            same = np.equal(ids[both], old.ids[both])
            if "material_ids" not in frame:  # from the first release
                same = (spectra[both] == old.spectra[both]).all(axis=1)
            replaced_at[:] = self.now
            replaced_at[both] = np.where(same, old.replaced_at[both], self.now)
            shares[both] = old.shares[both]
        if old is not None and old.ids != ids:
            self._revise_rows(spectra, ids, frame.get("solver", "ucls"))
        if "abundances" in frame:
            self._take_rows(frame, ids)
            pixels = frame["abundances"][np.isfinite(frame["rmse"])]
            if len(pixels):
                shares += (pixels.mean(axis=0).clip(0, 1) - shares) * (0.2 if shares.any() else 1)
        self.materials = ShownMaterials(
            frame["names"],
            spectra,
            frame["wavelengths_nm"],
            frame["model"],
            shares,
            replaced_at,
            ids,
        )
        if self._last_materials is not None:
            self._tell_of_changes(self._last_materials, self.materials)
        self._last_materials = self.materials

    def _tell_of_changes(self, old: ShownMaterials, new: ShownMaterials) -> None:
        """Of each index that had a material, and now has another."""
        pairs = enumerate(zip(old.ids, new.ids, strict=False))
        changes = [
            f"endmember {index + 1} is now {_called(new, index)}, and was {_called(old, index)}"
            for index, (before, now) in pairs
            if 0 <= before != now
        ]
        if not changes:
            return
        self._change_count += len(changes)
        text = changes[-1]
        if self._change_count > 1:
            text = f"{self._change_count} changes of material since; the last: {text}"
        since = self._changes[0].time if self._changes else time.time()
        self._changes = [LoggedNotice(since, "material", text)]

    def _revise_rows(self, spectra: np.ndarray, ids: tuple[int, ...], solver: str) -> None:
        swath = self.swaths[-1]
        swath.revised = {}
        numbered = enumerate(swath.rows, swath.dropped)
        for _, of_one_frame in groupby(numbered, lambda pair: id(pair[1].spectra)):
            rows = dict(of_one_frame)
            revision = Revision(rows[min(rows)].spectra, spectra, solver)
            for place, row in rows.items():
                abundances = revision(row.abundances)
                swath.revised[place] = row._replace(abundances=abundances, material_ids=ids)

    def _take_rows(self, frame: Message, ids: tuple[int, ...]) -> None:
        self.layers = {each["name"]: each["is_map"] for each in frame.get("layer_names", ())}
        for index, row in enumerate(zip(frame["abundances"], frame["rmse"], strict=True)):
            layers = {name: frame["layers"][index, :, k] for k, name in enumerate(self.layers)}
            self.swaths[-1].rows.append(ThinRow(row[0], row[1], layers, ids, frame["endmembers"]))
        excess = sum(len(swath.rows) for swath in self.swaths) - ROWS_KEPT
        for swath in self.swaths:
            while excess > 0 and swath.rows:
                swath.rows.popleft()
                swath.revised.pop(swath.dropped, None)
                swath.dropped += 1
                excess -= 1


def _called(materials: ShownMaterials, index: int) -> str:
    """Numbered names and `unknown` say nothing without the id."""
    if (material := materials.ids[index]) < 0:
        return "vacant"
    name = materials.names[index]
    return f"material {material}" + ("" if name == f"endmember {index + 1}" else f", {name}")


def window_s(scene: WatchedScene) -> float:
    """For how long a line's latency is on show."""
    period_s = scene.period_ms / 1e3
    return min(max(WINDOW_S, FEWEST_LATENCIES * period_s), MOST_LATENCIES * period_s)


def _finished(entry: Message) -> Finished:
    report = entry["deadline"] and DeadlineReport.from_json(entry["deadline"])
    names = "number", "name", "key", "verdict", "folder", "error", "complete"
    return Finished(**{name: entry[name] for name in names}, report=report)
