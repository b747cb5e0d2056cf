"""The model of the moment, and what a stream's live stages keep over a restart."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from gpu_stages.arrays import Affine, Doubles, Floats, Indices
from gpu_stages.core.solver import Solver

DEEPEST_SHADE = 0.5  # of an object's usual brightness; less light is taken for less cover

# From endmembers (p, bands) and their materials' ids (p,) to their bare names.
Labeller = Callable[[Doubles, Sequence[int]], Sequence[str]]


@dataclass(frozen=True, eq=False)
class LiveModel:
    """The solver may have fewer than p endmembers. The last indices are then vacant."""

    version: int  # from 1; changes when an endmember does
    # (p,) the pixels that the endmembers are or grew from: line * samples + sample, or negative.
    pixels: Indices
    solver: Solver
    probe: Affine  # outputs beyond 1 mark a pixel that would improve on the endmembers
    material_ids: tuple[int, ...] = ()  # (p,) each index's material, or -1 if it is vacant
    background: int | None = None  # the index of a dark one, which gets what the others leave
    labels: tuple[str, ...] = ()  # (p,) each index's bare name, or "unknown"

    @cached_property
    def endmembers(self) -> Doubles:
        """(p, bands), with 0 in the bands that are not in use, and for a vacant index."""
        spectra = self.solver.endmembers
        vacant = len(self.pixels) - len(spectra)
        return np.pad(spectra, ((0, vacant), (0, 0))) if vacant > 0 else spectra

    @cached_property
    def is_solved_by_engine(self) -> bool:
        """False where the solver has more to do with what a back end makes of a line."""
        return self.solver.projection is self.solver

    @property
    def is_learnt(self) -> bool:
        """Given spectra need no probe, and have their solver's map in its place."""
        return self.probe is not self.solver.unconstrained

    def abundances(self, solved: Floats) -> Floats:
        """(samples, p) from what the solver made of a line, which may be overwritten."""
        if (dark := self.background) is not None:
            # A dark spectrum's own amount is mostly noise in a bright pixel, and scaling to a sum
            # of one would let noise in a dark pixel pass for an object.
            everything = solved @ np.ones(solved.shape[1], np.float32)
            objects = everything - solved[:, dark]
            whole = np.maximum(everything.clip(DEEPEST_SHADE, 1), objects)
            solved /= whole[:, None]
            solved[:, dark] = 1 - objects / whole
        if len(self.pixels) <= solved.shape[1]:
            return solved
        padded = np.empty((len(solved), len(self.pixels)), np.float32)
        # Times 0, so that a pixel without data stays NaN.
        padded[:, : solved.shape[1]], padded[:, solved.shape[1] :] = solved, 0 * abs(solved[:, :1])
        return padded


@dataclass(frozen=True, eq=False)
class FinalEndmembers:
    """What the final pass of an earlier scene has found."""

    spectra: Doubles  # (p, bands)
    method: str  # the solver that suited them, if known


@dataclass(frozen=True, eq=False)
class LiveMemory:
    """With this, materials keep their ids and, if it has endmembers, their indices."""

    catalogue: Mapping[int, Doubles] = field(default_factory=dict)  # as Catalogue.spectra
    next_id: int = 0
    endmembers: Doubles | None = None  # (k, bands) to start from, without vacant indices
    material_ids: tuple[int, ...] = ()  # (k,) or empty
    method: str = ""  # the solver that suited them, if known
    background: int | None = None

    def without_model(self) -> "LiveMemory":
        """Known materials keep their ids, but the endmembers are found anew."""
        return LiveMemory(self.catalogue, self.next_id)
