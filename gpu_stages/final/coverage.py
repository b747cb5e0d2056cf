"""How much of a result is unknown or empty, and the likely cause where that is most of it."""

import re
import threading
from collections.abc import Mapping

import numpy as np

from gpu_stages.arrays import Indices, Raw
from gpu_stages.final.checks import ResultWarning
from gpu_stages.final.fit import Fit
from gpu_stages.final.outputs import Sink
from gpu_stages.spectra.naming import UNKNOWN
from gpu_stages.stages.protocol import Output

_MOSTLY = 0.5
_UNKNOWN = re.compile(rf"{UNKNOWN}( \(\d+\))?")


class Coverage:
    """A sink that counts the pixels on their way to another."""

    def __init__(self, sink: Sink, fit: Fit) -> None:
        self._sink = sink
        self._fit = fit
        self._lock = threading.Lock()
        self.class_names: dict[str, tuple[str, ...]] = {}  # of each class map
        self._counts: dict[str, Indices] = {}  # and its pixels, by value
        self._pixels = self._empty = 0

    def declare(self, output: Output) -> None:
        if output.classes:
            self.class_names[output.name] = output.classes
            self._counts[output.name] = np.zeros(len(output.classes) + 1, np.int64)
        self._sink.declare(output)

    def write(self, first_row: int, arrays: Mapping[str, Raw]) -> None:
        with self._lock:
            if "rmse" in arrays:
                self._pixels += arrays["rmse"].size
                self._empty += int(np.count_nonzero(np.isnan(arrays["rmse"])))
            for name in self._counts.keys() & arrays.keys():
                counts = self._counts[name]
                counts += np.bincount(arrays[name].ravel(), minlength=len(counts))
        self._sink.write(first_row, arrays)

    def discard(self, name: str) -> None:
        self.class_names.pop(name, None)
        self._sink.discard(name)

    def pixels_by_class(self, image: str) -> list[tuple[str, int]]:
        """Each class that occurs in a class map, and its pixels. The commonest come first."""
        if image not in self.class_names:
            return []
        pairs = zip(self.class_names[image], self._counts[image][1:].tolist(), strict=True)
        return sorted((pair for pair in pairs if pair[1]), key=lambda pair: -pair[1])

    def _unknown(self, image: str) -> int:
        return sum(x for name, x in self.pixels_by_class(image) if _UNKNOWN.fullmatch(name))

    @property
    def shares(self) -> dict[str, float]:
        """Of all pixels, once they are written. A result without classes has no unknown ones."""
        unknown = self._unknown("classes" if "classes" in self.class_names else "identified")
        counts = {"unknown": unknown, "no_data": self._empty}
        return {name: float(count / max(self._pixels, 1)) for name, count in counts.items()}

    def warnings(self, masked: int = 0) -> tuple[ResultWarning, ...]:
        """`masked` pixels were left out on purpose."""
        with_data = self._pixels - self._empty
        found = []
        if self._empty - masked > _MOSTLY * (self._pixels - masked):
            text = f"{self.shares['no_data']:.0%} of the pixels have no result: "
            found.append(ResultWarning("mostly_empty", text + self._why_empty(masked)))
        unknown = self._unknown("classes")
        if unknown > _MOSTLY * with_data:
            text = f"{unknown / with_data:.0%} of the pixels with data are unknown. "
            found.append(ResultWarning("mostly_unknown", text + self._why_unknown()))
        return tuple(found)

    def _why_empty(self, masked: int) -> str:
        findings, columns = self._fit.findings, self._fit.scene.cleaning.columns
        causes = {
            "most are zero, fill or lost in the input; streamer info shows how it is read.": (
                findings.empty_pixels - masked
            ),
            "most are saturated. Shorten the exposure, or leave out bright bands with --bands.": (
                findings.saturated_pixels
            ),
            "most have fill in some bands. Leave those bands out with --bands.": (
                findings.partly_filled_pixels
            ),
            "their columns are dead, or dark in the white reference.": (
                np.mean(~columns) * self._pixels
            ),
        }
        return max(reversed(causes), key=causes.__getitem__)

    def _why_unknown(self) -> str:
        cleaning = self._fit.scene.cleaning
        if cleaning.calibration is not None:
            cause = "Check the references with streamer info --dark --white, and"
        elif cleaning.limits.dtype.kind != "f":
            cause = "If the scene is raw counts, give --dark and --white. Otherwise check"
        else:
            cause = "Check"
        return (
            f"{cause} that the spectra are in the scene's unit (reflectance, not absorbance), on "
            "its wavelengths (not wavenumbers), and that they include the background."
        )
