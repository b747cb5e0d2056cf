"""What a back end supplies: the per-pixel kernels, and nothing else.

Arguments and results are host arrays, but for Points. Maps are stated on clean, unshifted pixels;
a back end folds the rule's shift into them. A failing device raises DeviceError.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, Protocol

from gpu_stages.arrays import Affine, Doubles, Floats, Indices, Raw
from gpu_stages.core.band_subset import BandSubset
from gpu_stages.core.block import Block
from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.core.data_quality import RawStatistics
from gpu_stages.core.moments import Moments
from gpu_stages.core.solver import Solver

Clock = Callable[[], float]  # seconds
Norm = Literal["max", "euclidean"]
Points = Any  # a block's pixels in a few coordinates, kept where the back end computes


@dataclass(slots=True)  # not frozen, which would triple the cost of making one
class LineOutput:
    """What the live chain made of one line. The arrays are the caller's to keep."""

    abundances: Floats  # (samples, p), NaN where there is no data
    rmse: Floats  # (samples,), NaN where there is no data
    extremes: Floats  # (k,) the largest magnitude of each of the probe's outputs
    extreme_samples: Indices  # (k,) the lowest column that has it; -1 in a line without data
    stage_seconds: dict[str, float]


class RecentLines(Protocol):
    """As a Block's resident, it spares a second upload of lines whose outputs have just come."""

    # Where the engine gets only these bands, the whole lines go here as each is submitted.
    subset: BandSubset | None
    whole_lines: deque[Raw]


class LineEngine(Protocol):
    """The live stages of a stream. Outputs come back in the order in which lines went in."""

    @property
    def recent(self) -> RecentLines | None: ...

    def set_model(self, solver: Solver, probe: Affine | None) -> None:
        """Use this model, whose p may differ from the last one's, from the next line on.

        Without a probe, the outputs' extremes are empty.
        """

    def submit(self, row: int, line: Raw) -> None:
        """Queue a raw line (samples, bands) to be added to the moments, probed and unmixed.

        The lines that are submitted between two collects go as one batch. Rows count from the last
        rotation, so a line that was due before it has a negative one.
        """

    def collect(self, wait: bool) -> list[LineOutput]:
        """The outputs that are ready or, with wait, those of every line submitted."""

    def catch_up(self) -> None:
        """Do now what no output had to wait for, or else the next line will have to."""

    def moments(self, wait: bool) -> Moments | None:
        """With wait, the moments of every line submitted; without, the newest at hand, if any."""

    def rotate(self, lines: int | None) -> tuple[Moments | None, object | None]:
        """Begin anew, with the same model, for about so many lines.

        Gives the moments so far, and where the back end keeps those lines for the final pass.
        """


class NeighbourRing(Protocol):
    def push(self, line: Raw | None, spp_weights: Floats | None = None) -> Floats:
        """Take the next raw line, or None for a missing one, with its Block.spp_weights (samples,).

        Gives (reach + 1, 2 reach + 1, samples) distances between unshifted pixels: [age, step, s]
        is from pixel s of this line to pixel s + step - reach of the line age back. NaN where
        either is outside the scene, without data or of no length; exactly 0 from a pixel to itself.
        """


class LocalExtremesRing(Protocol):
    def push(self, line: Raw | None, spp_weights: Floats | None = None) -> Raw:
        """Take the next line, as a NeighbourRing does, and give (window, samples) int32 tallies.

        In the window around each valid pixel of the line window // 2 back, each skewer's highest
        and lowest valid pixel gets 1, at [its line's age, its sample]. Ties go to the oldest line,
        then the lowest sample.
        """


class Backend(Protocol):
    """Every method may be called from any thread, also while a live chain is at work."""

    name: str
    threads: int  # how many blocks are worth working on at once

    def open_live(
        self, cleaning: CleaningRule, lines: int | None, clock: Clock, statistics: bool = True
    ) -> LineEngine:
        """An engine for a scene of about that many lines. The clock times host stages.

        Without statistics it takes no moments, which are most of a line's arithmetic.
        """

    def survey(self, block: Block) -> RawStatistics: ...

    def moments(self, block: Block) -> Moments:
        """Sums about a shift near the rule's: float32 within a line at most, float64 beyond."""

    def project(self, block: Block, reduction: Affine) -> Points:
        """The block's pixels under a map from bands to a few coordinates."""

    def coordinates(self, block: Block, affine: Affine) -> Floats:
        """(lines, samples, k) the same on the host; NaN where there is no data."""

    def norms(self, points: Points, transform: Affine, norm: Norm) -> Floats:
        """(pixels,) the norm of each point's image; -1 where there is no data."""

    def unmix(self, block: Block, solver: Solver) -> tuple[Floats, Floats]:
        """Abundances (lines, samples, p) and RMSE (lines, samples); NaN where there is no data."""

    def forward_sum(self, block: Block, direction: Doubles) -> Doubles:
        """(bands,) the sum of the shifted pixels whose product with direction is not negative."""

    def skewer_extremes(self, points: Points, skewers: Doubles) -> tuple[Floats, Indices]:
        """The highest and lowest projections (2, n) on skewers (k, n), and their lowest pixels.

        0 and -1 where no valid point lies on that side of 0, or beyond the rule's shift.
        """

    def open_neighbours(self, cleaning: CleaningRule, reach: int, distance: str) -> NeighbourRing:
        """For "angle", in radians, or "sid"."""

    def open_local_extremes(
        self, cleaning: CleaningRule, window: int, skewers: Doubles
    ) -> LocalExtremesRing:
        """skewers is (bands, n)."""
