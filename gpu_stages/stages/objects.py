"""Objects: connected pixels of one material, or over a detector's threshold, told as events."""

import json
import math
from collections import Counter
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import astuple, dataclass, field
from typing import Any, NamedTuple

import numpy as np

from gpu_stages.arrays import Indices, Raw
from gpu_stages.spectra.naming import UNKNOWN
from gpu_stages.stage_options import ObjectsOptions
from gpu_stages.stages.components import Amounts, Component, Components, RunFinder, Span
from gpu_stages.stages.detections import Detections, detections_in
from gpu_stages.stages.protocol import Estimates, Event, Lines, Output, SceneFacts, Stage
from gpu_stages.stages.whole_objects import WholeObjects

MAX_GAP_LINES = 64  # an object goes on over so many lines that are lost or without data
LEAST_MEASURED = 1 / 3  # of an object's pixels; fewer with a value are only its tail of noise
_DETECTORS = "anomaly", "target"
_MAX_MATERIALS = 4096  # that are counted; beyond, those with the fewest pixels are forgotten


@dataclass
class _Material:
    label: str
    material_id: int  # tells unknown materials apart; -1 for any other
    pixels: int = 0


@dataclass
class _Layer:
    """An image in which objects are looked for."""

    detections: Detections | None = None  # or else its objects are materials
    components: Components = field(default_factory=Components)


class _Part(NamedTuple):
    """A Component as plain values. Earlier releases saved only those without a default."""

    code: int
    origin: tuple[int, int]
    first_row: int
    last_row: int
    first_sample: int
    last_sample: int
    pixels: int
    total: float
    peak: float
    announced: bool
    merged: list[tuple[int, int]]
    row_sum: float | None = None
    sample_sum: float | None = None
    amounts: Sequence[float] = ()
    border: int = 0
    crowded: bool = False
    votes: Mapping[int, int] = {}
    touching: Sequence[int] = ()  # places in the layer's parts
    absorbed: "_Part | None" = None


# The last row, the materials, and for each layer its parts and its runs as (start, stop, part).
_State = tuple[
    int, dict[int, tuple[str, int, int]], list[tuple[list[_Part], list[tuple[int, int, int]]]]
]


class Objects(Stage):
    Options = ObjectsOptions
    ordered = True

    def wants_classes(self, stages: Sequence[Stage]) -> bool:
        """Beside a detector, every patch of ground would be an object, so only if asked."""
        return bool(self.options.background) or not any(x.name in _DETECTORS for x in stages)

    def start(self, scene: SceneFacts) -> Sequence[Output]:
        by_name = {output.name: output for output in scene.outputs}
        self._layers, needs = [], set()
        model = scene.model.taught if scene.model else None
        whole = self.options.join == "whole" or bool(model and self.options.join is None)
        self._quantities = [each.name for each in model.regressions] if model else []
        if "classes" in by_name:
            components = WholeObjects() if whole else Components()
            self._layers.append(_Layer(components=components))
            needs |= {"classes", "endmembers", *self._quantities}
        for detections in detections_in(scene.outputs):
            self._layers.append(_Layer(detections))
            needs |= detections.needs
        self.needs = needs
        self._find_runs = RunFinder(scene.samples)
        # The final pass takes the whole scene's commonest, unless all would be joined to it.
        self._counts_first = scene.final and not whole
        self._background = {name.casefold() for name in self.options.background}
        if model and model.background and not self._background:
            self._background = {model.background.casefold()}
        self._materials: dict[int, _Material] = {}  # by code
        self._commonest = 0
        self._row: int | None = None  # the last with data
        self._events: list[tuple[int, Event]] = []  # each with its material's code, or 0
        return []

    def fit(self, estimates: Estimates) -> Indices | None:
        """By class, the code of its material. The last is for pixels that no mixture fits."""
        if estimates.endmembers is None:
            return None
        count = len(estimates.endmembers)
        labels = estimates.labels or (UNKNOWN,) * count
        pairs = [*zip(labels, estimates.material_ids, strict=True), (UNKNOWN, -1)]
        self._forget_rare_materials()
        return np.array([0, *(self._code_of(*pair) for pair in pairs)])

    def apply(self, model: Indices | None, lines: Lines) -> Mapping[str, Raw]:
        row, valid, outputs = lines.first_row, lines.valid, lines.outputs
        if self._row is not None and row <= self._row:
            return {}  # behind a delayed stage, the first lines after a restart are blank
        if self._row is not None and row - self._row > MAX_GAP_LINES + 1:
            self._close()
        if not (valid[0, 0] or valid.any()):
            return {}
        self._row = row
        for layer in self._layers:
            amounts: Amounts = ()
            if layer.detections:
                spans, amounts = layer.detections.runs(outputs, valid, self._find_runs)
            else:
                assert model is not None
                images = outputs["classes"], outputs["abundances"], valid
                spans = self._without_commonest(self._find_runs(*images, -1, model))
                if self._quantities and spans:
                    amounts = self._amounts(outputs, spans)
            components = layer.components
            if not (spans or components.runs or components.waiting):
                continue
            for component in components.push(row, spans, amounts):
                self._tell(layer, component, ended=True)
            for _, _, component in components.runs:
                if component.announced or component.pixels < self.options.min_pixels:
                    continue
                if components.may_begin(component):
                    self._tell(layer, component, ended=False)
        return {}

    def events(self) -> Iterable[Event]:
        if self._counts_first or not self._events:
            return ()
        told, self._events = self._events, []
        return [event for _, event in told]

    def finish(self) -> Iterable[Event]:
        self._close()
        told, self._events = self._events, []
        background = self._commonest if self._counts_first else 0
        return [event for code, event in told if not (background and code == background)]

    def open_since(self) -> int | None:
        found = [layer.components for layer in self._layers]
        parts = [part for each in found for part in (*each.growing(), *each.waiting)]
        parts += [part.absorbed for part in parts if part.absorbed]
        return min((part.first_row for part in parts), default=None)

    def save(self) -> bytes:
        layers = []
        for layer in self._layers:
            parts = [*layer.components.growing(), *layer.components.waiting]
            places = {part: place for place, part in enumerate(parts)}
            runs = [(start, stop, places[part]) for start, stop, part in layer.components.runs]
            layers.append(([_saved(part, places) for part in parts], runs))
        materials = {code: astuple(material) for code, material in self._materials.items()}
        return b"" if self._row is None else json.dumps((self._row, materials, layers)).encode()

    def restore(self, state: bytes) -> None:
        from pydantic import TypeAdapter

        try:
            row, materials, layers = TypeAdapter(_State).validate_json(state)
            restored = []
            for layer, (values, runs) in zip(self._layers, layers, strict=True):
                parts = [
                    _restored(each, None if layer.detections else materials) for each in values
                ]
                components = type(layer.components)()
                components.runs = [(start, stop, parts[index]) for start, stop, index in runs]
                if components.notes_neighbours:
                    growing = set(components.growing())
                    components.waiting = [part for part in parts if part not in growing]
                    for part, saved in zip(parts, values, strict=True):
                        for other in {
                            parts[x]: None for x in saved.touching if parts[x] is not part
                        }:
                            part.touching[other] = other.touching[part] = None
                restored.append(components)
        except (ValueError, IndexError):  # saved under other options: the objects begin anew
            return
        self._row = row
        self._materials = {code: _Material(*each) for code, each in materials.items()}
        self._commonest = max(materials, key=lambda code: materials[code][2], default=0)
        for layer, components in zip(self._layers, restored, strict=True):
            layer.components = components

    def _code_of(self, label: str, material_id: int) -> int:
        """Spectra of one name are one material. A named background has no code."""
        if label.casefold() in self._background:
            return 0
        key = label, material_id if label == UNKNOWN else -1
        for code, material in self._materials.items():
            if (material.label, material.material_id) == key:
                return code
        code = max(self._materials, default=0) + 1
        self._materials[code] = _Material(*key)
        return code

    def _forget_rare_materials(self) -> None:
        if len(self._materials) > _MAX_MATERIALS:
            components = self._layers[0].components
            parts = [*components.growing(), *components.waiting]
            in_use = {part.code for part in parts}
            in_use |= {code for part in parts if part.absorbed for code in part.absorbed.votes}
            in_use |= {max(self._materials), self._commonest}
            rarest = sorted(self._materials, key=lambda code: self._materials[code].pixels)
            for code in set(rarest[: _MAX_MATERIALS // 2]) - in_use:
                del self._materials[code]

    def _without_commonest(self, spans: list[Span]) -> list[Span]:
        """Count the pixels. The final pass keeps all runs, as it counts the whole scene first."""
        if self._background:
            return spans
        materials, commonest = self._materials, self._commonest
        for (start, stop, code), _ in spans:
            materials[code].pixels += stop - start
            if not commonest or materials[code].pixels > materials[commonest].pixels:
                self._commonest = commonest = code
        return spans if self._counts_first else [x for x in spans if x[0][2] != commonest]

    def _amounts(self, outputs: Mapping[str, Raw], spans: list[Span]) -> Amounts:
        values = np.concatenate([outputs[name] for name in self._quantities])
        given = ~np.isnan(values)
        running = np.zeros((2 * len(values), values.shape[1] + 1))
        np.cumsum(np.vstack([np.where(given, values, 0), given]), 1, float, out=running[:, 1:])
        starts, stops, _ = np.array([bounds for bounds, _ in spans]).T
        return (running[:, stops] - running[:, starts]).T.tolist()

    def _close(self) -> None:
        self._row = None
        for layer in self._layers:
            for component in layer.components.close():
                self._tell(layer, component, ended=True)

    def _tell(self, layer: _Layer, component: Component, ended: bool) -> None:
        code = 0 if layer.detections else component.code
        if not component.announced:
            if component.pixels < self.options.min_pixels:
                return
            if layer.detections and not layer.detections.counts(component):
                return
            component.announced = True
            self._events.append((code, self._event(layer, component, "began")))
        if ended:
            self._events.append((code, self._event(layer, component, "ended")))

    def _event(self, layer: _Layer, component: Component, state: str) -> Event:
        detections = layer.detections
        prefix = detections.prefix if detections else "material"
        score = component.peak if layer.detections else component.total / component.pixels
        return Event(
            "{}-{}-{}".format(prefix, *component.origin),
            state,
            detections.kind if detections else "material",
            detections.name_of(component) if detections else self._materials[component.code].label,
            component.first_row,
            component.last_row,
            component.first_sample,
            component.last_sample,
            component.pixels,
            float(f"{score:.5g}") if math.isfinite(score) else 0.0,
            tuple(f"{prefix}-{row}-{sample}" for row, sample in component.merged),
            (component.row_sum / component.pixels, component.sample_sum / component.pixels),
            {} if layer.detections else self._fractions(component),
            {} if layer.detections else self._means(component),
        )

    def _fractions(self, component: Component) -> dict[str, float]:
        """The largest first. Several unknown materials have one name."""
        pixels: Counter[str] = Counter()
        for code, count in (component.votes or {component.code: component.pixels}).items():
            pixels[self._materials[code].label] += count
        return {
            name: float(f"{count / component.pixels:.5g}") for name, count in pixels.most_common()
        }

    def _means(self, component: Component) -> dict[str, float | None]:
        means: dict[str, float | None] = dict.fromkeys(self._quantities)
        counts = component.amounts[len(means) :]
        for name, total, count in zip(self._quantities, component.amounts, counts, strict=False):
            if count >= LEAST_MEASURED * component.pixels:
                means[name] = float(f"{total / count:.6g}")
        return means


def _saved(part: Component, places: dict[Component, int]) -> _Part:
    values = {name: getattr(part, name) for name in _Part._fields}
    values["touching"] = [places[other] for other in part.touching]
    values["absorbed"] = part.absorbed and _saved(part.absorbed, places)
    return _Part(**values)


def _restored(saved: _Part, codes: Container[int] | None) -> Component:
    """Without its neighbours. Raises ValueError if it is empty, or has another code than these."""
    known = codes is None or all(code in codes for code in (saved.code, *saved.votes))
    if saved.pixels < 1 or not known:
        raise ValueError
    values: dict[str, Any] = saved._asdict() | {"amounts": list(saved.amounts), "touching": {}}
    values["absorbed"] = saved.absorbed and _restored(saved.absorbed, codes)
    if saved.row_sum is None or saved.sample_sum is None:
        values["row_sum"] = saved.pixels * (saved.first_row + saved.last_row) / 2
        values["sample_sum"] = saved.pixels * (saved.first_sample + saved.last_sample) / 2
    return Component(**values)
