"""How much of a result is unknown or empty, and the likely cause where that is most of it."""

import re
import threading
from collections.abc import Mapping

import numpy as np

from gpu_stages.arrays import Raw
from gpu_stages.final.checks import ResultWarning
from gpu_stages.final.fit import Fit
from gpu_stages.final.outputs import Sink
from gpu_stages.spectra.naming import UNKNOWN
from gpu_stages.stages.protocol import Output

_MOSTLY = 0.5


class Coverage:
    """A sink that counts the pixels on their way to another."""

    def __init__(self, sink: Sink, fit: Fit) -> None:
        self._sink = sink
        self._fit = fit
        self._lock = threading.Lock()
        self._unknown_values: list[int] | None = None  # of the class map, if there is one
        self._pixels = self._empty = self._unknown = 0

    def declare(self, output: Output) -> None:
        if output.name == "classes":
            names = enumerate(output.classes, 1)
            is_unknown = re.compile(rf"{UNKNOWN}( \(\d+\))?").fullmatch
            self._unknown_values = [value for value, name in names if is_unknown(name)]
        self._sink.declare(output)

    def write(self, first_row: int, arrays: Mapping[str, Raw]) -> None:
        with self._lock:
            if "rmse" in arrays:
                self._pixels += arrays["rmse"].size
                self._empty += int(np.count_nonzero(np.isnan(arrays["rmse"])))
            if "classes" in arrays:
                for value in self._unknown_values or ():
                    self._unknown += int(np.count_nonzero(arrays["classes"] == value))
        self._sink.write(first_row, arrays)

    def discard(self, name: str) -> None:
        self._sink.discard(name)

    @property
    def shares(self) -> dict[str, float]:
        """Of all pixels, once they are written. A result without classes has no unknown ones."""
        counts = {"unknown": self._unknown, "no_data": self._empty}
        return {name: float(count / max(self._pixels, 1)) for name, count in counts.items()}

    def warnings(self, masked: int = 0) -> tuple[ResultWarning, ...]:
        """`masked` pixels were left out on purpose."""
        with_data = self._pixels - self._empty
        found = []
        if self._empty - masked > _MOSTLY * (self._pixels - masked):
            text = f"{self.shares['no_data']:.0%} of the pixels have no result: "
            found.append(ResultWarning("mostly_empty", text + self._why_empty(masked)))
        if self._unknown > _MOSTLY * with_data:
            text = f"{self._unknown / with_data:.0%} of the pixels with data are unknown. "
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
