"""Objects: connected pixels of one material, or over a detector's threshold, told as events."""

import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import astuple, dataclass, field

import numpy as np

from gpu_stages.arrays import Indices, Raw
from gpu_stages.spectra.naming import UNKNOWN
from gpu_stages.stage_options import ObjectsOptions
from gpu_stages.stages.components import Component, Components, RunFinder, Span
from gpu_stages.stages.protocol import Estimates, Event, Lines, Output, SceneFacts, Stage

MAX_GAP_LINES = 64  # an object goes on over so many lines that are lost or without data
_FLAG_CODES = np.array([0, 1])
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

    kind: str
    name: str = ""  # of its objects, unless they are materials
    flags: str = ""  # the output, and the band of it and of its scores
    band: int | None = None
    components: Components = field(default_factory=Components)


# A layer's components as plain values, then its runs as (start, stop, which component).
_Part = tuple[
    int, tuple[int, int], int, int, int, int, int, float, float, bool, list[tuple[int, int]]
]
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
        if "classes" in by_name:
            self._layers.append(_Layer("material"))
            needs |= {"classes", "endmembers"}
        for output in scene.outputs:
            if kind := output.flags:
                bands = enumerate(output.bands) if output.bands else [(None, kind)]
                self._layers += [_Layer(kind, name, output.name, band) for band, name in bands]
                needs |= {output.name, kind}
        self.needs = needs
        self._final, self._find_runs = scene.final, RunFinder(scene.samples)
        self._background = {name.casefold() for name in self.options.background}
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
        if self._row is not None and not 0 < row - self._row <= MAX_GAP_LINES + 1:
            self._close()
        if not (valid[0, 0] or valid.any()):
            return {}
        self._row = row
        for layer in self._layers:
            if layer.flags:
                images = outputs[layer.flags], outputs[layer.kind], valid
                spans = self._find_runs(*images, layer.band or 0, _FLAG_CODES)
            else:
                assert model is not None
                images = outputs["classes"], outputs["abundances"], valid
                spans = self._without_commonest(self._find_runs(*images, -1, model))
            if not (spans or layer.components.runs):
                continue
            for component in layer.components.push(row, spans):
                self._tell(layer, component, ended=True)
            for _, _, component in layer.components.runs:
                if not component.announced and component.pixels >= self.options.min_pixels:
                    self._tell(layer, component, ended=False)
        return {}

    def events(self) -> Iterable[Event]:
        if self._final or not self._events:  # the commonest material is that of the whole scene
            return ()
        told, self._events = self._events, []
        return [event for _, event in told]

    def finish(self) -> Iterable[Event]:
        self._close()
        told, self._events = self._events, []
        background = self._commonest if self._final else 0
        return [event for code, event in told if not (background and code == background)]

    def save(self) -> bytes:
        layers = []
        for layer in self._layers:
            parts = layer.components.growing()
            runs = [(start, stop, parts.index(part)) for start, stop, part in layer.components.runs]
            layers.append(([astuple(part)[:-1] for part in parts], runs))
        materials = {code: astuple(material) for code, material in self._materials.items()}
        return b"" if self._row is None else json.dumps((self._row, materials, layers)).encode()

    def restore(self, state: bytes) -> None:
        from pydantic import TypeAdapter

        try:
            row, materials, layers = TypeAdapter(_State).validate_json(state)
            all_runs = []
            for layer, (values, runs) in zip(self._layers, layers, strict=True):
                parts = [Component(*each) for each in values]
                if not (layer.flags or all(part.code in materials for part in parts)):
                    return
                all_runs.append([(start, stop, parts[index]) for start, stop, index in runs])
        except (ValueError, IndexError):  # saved under other options: the objects begin anew
            return
        self._row = row
        self._materials = {code: _Material(*each) for code, each in materials.items()}
        self._commonest = max(materials, key=lambda code: materials[code][2], default=0)
        for layer, restored in zip(self._layers, all_runs, strict=True):
            layer.components.runs = restored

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
            in_use = {run[2].code for run in self._layers[0].components.runs}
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
        return spans if self._final else [x for x in spans if x[0][2] != commonest]

    def _close(self) -> None:
        self._row = None
        for layer in self._layers:
            for component in layer.components.close():
                self._tell(layer, component, ended=True)

    def _tell(self, layer: _Layer, component: Component, ended: bool) -> None:
        code = 0 if layer.flags else component.code
        if not component.announced:
            if component.pixels < self.options.min_pixels:
                return
            component.announced = True
            self._events.append((code, self._event(layer, component, "began")))
        if ended:
            self._events.append((code, self._event(layer, component, "ended")))

    def _event(self, layer: _Layer, component: Component, state: str) -> Event:
        prefix = layer.kind if layer.band is None else f"{layer.kind}{layer.band + 1}"
        score = component.peak if layer.flags else component.total / component.pixels
        return Event(
            "{}-{}-{}".format(prefix, *component.origin),
            state,
            layer.kind,
            layer.name if layer.flags else self._materials[component.code].label,
            component.first_row,
            component.last_row,
            component.first_sample,
            component.last_sample,
            component.pixels,
            float(f"{score:.5g}") if math.isfinite(score) else 0.0,
            tuple(f"{prefix}-{row}-{sample}" for row, sample in component.merged),
        )
