"""A final result held in memory."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from gpu_stages.arrays import Doubles, Flags, Floats, Indices, Raw
from gpu_stages.core.data_quality import Findings
from gpu_stages.final.checks import ResultWarning
from gpu_stages.final.coverage import Coverage
from gpu_stages.final.fit import Fit
from gpu_stages.final.outputs import unmix_into
from gpu_stages.settings import Settings
from gpu_stages.stages.classes import classes_of
from gpu_stages.stages.protocol import Event, Output


@dataclass(frozen=True, eq=False)
class Unmixing:
    endmembers: Doubles  # (p, bands) over all the input's bands, in its units
    positions: Indices  # (p, 2) each endmember's 0-based line and sample; -1 for a fixed one
    abundances: Floats  # (lines, samples, p), NaN where there is no data
    rmse: Floats  # (lines, samples), in the input's units
    good_bands: Flags  # (bands,) those that were used
    findings: Findings
    backend: str
    # (lines, samples) or (lines, samples, bands): the stages' outputs, and an extractor's scores.
    images: dict[str, Raw] = field(default_factory=dict)
    names: tuple[str, ...] = ()  # of the endmembers, where the caller knows any
    # For each endmember, the nearest spectra of a library: their names and angles in degrees.
    nearest: tuple[list[tuple[str, float]], ...] = ()
    notes: tuple[str, ...] = ()  # a sentence for each guess made about the input
    events: tuple[Event, ...] = ()  # of the stage objects
    warnings: tuple[ResultWarning, ...] = ()  # why this result may be wrong, and what to try
    # For each of the images that is a class map, the names of its values 1, 2, ...
    class_names: dict[str, tuple[str, ...]] = field(default_factory=dict)
    # The rest comes from `streamer.unmix` and `streamer.load`, which know the scene's file.
    wavelengths_nm: Doubles | None = None  # (bands,)
    grid: Any = None  # on a map: `matrix` (3, 3) from column, row and 1 to x, y and 1, and `crs`
    georeference: Mapping[str, str] = field(default_factory=dict)  # as a header states it
    folder: Path | None = None  # of its product
    measured: Floats | None = None  # (rows, columns, 3) some of the scene, for its picture
    painter: "Callable[[Unmixing], bytes] | None" = None

    def __repr__(self) -> str:
        lines, samples, count = self.abundances.shape
        parts = [f"{lines} lines x {samples} samples", f"{count} endmembers", *self.images]
        parts += [f"warning {warning.code}" for warning in self.warnings]
        return f"<Unmixing: {', '.join(parts)}>"

    def _repr_png_(self) -> bytes | None:
        """How a notebook shows it."""
        return self.painter(self) if self.painter else None

    @cached_property
    def classes(self) -> Raw:
        """(lines, samples) k + 1 where endmember k is the most abundant, and 0 without data."""
        return self.images["classes"] if "classes" in self.images else classes_of(self.abundances)

    @classmethod
    def of(
        cls,
        fit: Fit,
        settings: Settings | None = None,
        names: Sequence[str] = (),
        labels: Sequence[str] = (),
        masked: int = 0,
    ) -> "Unmixing":
        """Unmix the fitted scene into new arrays. A stage that fails gives a note and a warning.

        `masked` pixels were left out on purpose.
        """
        cleaning = fit.scene.cleaning
        images = _Images(fit.scene.blocks[-1].stop, cleaning.shape[0])
        numbered = [f"endmember {index + 1}" for index in range(len(fit.spectra))]
        coverage = Coverage(images, fit)
        events, failures = unmix_into(
            coverage, fit, settings or Settings(), names or numbered, labels
        )
        for failure in failures.values():
            warnings.warn(failure, RuntimeWarning, stacklevel=2)
        positions = np.column_stack(np.divmod(fit.pixels, cleaning.shape[0]))
        positions[fit.pixels < 0] = -1
        return cls(
            fit.spectra,
            positions,
            images.arrays.pop("abundances"),
            images.arrays.pop("rmse"),
            cleaning.bands,
            fit.findings,
            fit.scene.backend.name,
            images.arrays,
            names=tuple(names),
            notes=tuple(failures.values()),
            events=tuple(events),
            warnings=fit.warnings + coverage.warnings(masked),
            class_names=coverage.class_names,
        )


class _Images:
    def __init__(self, lines: int, samples: int) -> None:
        self.arrays: dict[str, Raw] = {}
        self._shape = lines, samples

    def declare(self, output: Output) -> None:
        every_row_comes = output.name in ("abundances", "rmse")
        self.arrays[output.name] = (
            np.empty(output.shape(*self._shape), output.dtype)
            if every_row_comes
            else output.blank(*self._shape)
        )

    def write(self, first_row: int, arrays: Mapping[str, Raw]) -> None:
        for name, array in arrays.items():
            self.arrays[name][first_row : first_row + len(array)] = array

    def discard(self, name: str) -> None:
        del self.arrays[name]
