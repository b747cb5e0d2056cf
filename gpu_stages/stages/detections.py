"""How --objects reads a detector's images: which pixels it joins, and what it calls them."""

from collections.abc import Mapping, Sequence

import numpy as np

from gpu_stages.arrays import Flags, Raw
from gpu_stages.stages.components import Amounts, Component, RunFinder, Span
from gpu_stages.stages.protocol import Output

_FLAG_CODES = np.array([0, 1])


class Detections:
    """The marked pixels of an image of flags, or of one of its bands."""

    def __init__(self, output: Output, band: int | None = None) -> None:
        assert output.flags
        self.kind = output.flags
        self.needs = {output.name, self.kind}
        self.prefix = self.kind if band is None else f"{self.kind}{band + 1}"  # of the ids
        self._output = output
        self._band = band

    def runs(
        self, outputs: Mapping[str, Raw], valid: Flags, find_runs: RunFinder
    ) -> tuple[list[Span], Amounts]:
        images = outputs[self._output.name], outputs[self.kind], valid
        return find_runs(*images, self._band or 0, _FLAG_CODES), ()

    def counts(self, component: Component) -> bool:
        """Whether it is an object, once it is large enough."""
        return True

    def name_of(self, component: Component) -> str:
        return self.kind if self._band is None else self._output.bands[self._band]


class Alarms(Detections):
    """Hysteresis: pixels over a low score are joined, and count once one is over a high score."""

    def runs(
        self, outputs: Mapping[str, Raw], valid: Flags, find_runs: RunFinder
    ) -> tuple[list[Span], Amounts]:
        scores = outputs[self._output.name]
        return find_runs(scores > self._output.extent_score, scores, valid, 0, _FLAG_CODES), ()

    def counts(self, component: Component) -> bool:
        return component.peak > self._output.alarm_score


class BestNames(Detections):
    """Pixels with a vote for each band's name, or with zeros. The last band is 1 at sure ones.

    They are joined whatever their votes, and an object gets the name with the greatest sum. It
    needs a sure pixel, and two columns: one alone is a fault of the detector.
    """

    def runs(
        self, outputs: Mapping[str, Raw], valid: Flags, find_runs: RunFinder
    ) -> tuple[list[Span], Amounts]:
        votes = outputs[self._output.name][0]
        marked = np.flatnonzero(np.abs(votes[:, 0]) > 0)  # and not NaN
        if not len(marked):
            return [], ()
        best = np.zeros(len(votes), np.uint8)
        best[marked] = votes[marked, :-1].argmax(axis=1) + 1
        spans = find_runs(best, outputs[self.kind], valid, -1, _FLAG_CODES)
        firsts = np.searchsorted(marked, [bounds[0] for bounds, _ in spans])
        return spans, np.add.reduceat(votes[marked], firsts).tolist()

    def counts(self, component: Component) -> bool:
        return any(component.amounts[-1:]) and component.last_sample > component.first_sample

    def name_of(self, component: Component) -> str:
        votes = component.amounts[: len(self._output.bands) - 1]
        return self._output.bands[int(np.argmax(votes or 0))]


def detections_in(outputs: Sequence[Output]) -> list[Detections]:
    """For each detector, its internal image if it has one, and else each band of its flags."""
    refined = {output.flags for output in outputs if output.internal}
    found: list[Detections] = []
    for output in outputs:
        if output.flags and output.internal:
            found.append(BestNames(output) if output.bands else Alarms(output))
        elif output.flags and output.flags not in refined:
            bands: list[int | None] = [*range(len(output.bands))]
            found += [Detections(output, band) for band in bands or [None]]
    return found
