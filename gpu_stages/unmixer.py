"""Unmixing one scene while it is scanned, and as a whole at its end."""

import warnings
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpu_stages.arrays import Doubles, Floats, Raw
from gpu_stages.choose_backend import choose_backend
from gpu_stages.core.backend import Backend, Clock
from gpu_stages.core.cleaning import CleaningRule, kernel_dtype
from gpu_stages.core.line_store import LineStore, MemoryStore
from gpu_stages.errors import UnmixingError
from gpu_stages.final.fit import Fit
from gpu_stages.final.streamed import StreamedLines
from gpu_stages.live.model import Labeller, LiveMemory, LiveModel
from gpu_stages.live.result import LiveResult
from gpu_stages.live.unmixer import LiveUnmixer
from gpu_stages.result import Unmixing
from gpu_stages.settings import Settings, with_stages
from gpu_stages.stages.chain import StageResults
from gpu_stages.stages.protocol import Output


class OnlineUnmixer:
    """Push a scene's lines for live abundances, then finish it for the final result.

    endmembers and the other keywords are those of Settings; or pass settings whole. screen is the
    rule for cleaning; without it, the shape and dtype are the first line's. lines, if known, lets a
    GPU reserve room. The clock, in seconds, times the stages. One thread at a time may use it.
    """

    def __init__(
        self,
        endmembers: Any = None,
        *,
        backend: str | Backend = "auto",
        settings: Settings | None = None,
        screen: CleaningRule | None = None,
        store: LineStore | None = None,
        lines: int | None = None,
        clock: Clock = float,
        previous: Doubles | None = None,
        labeller: Labeller | None = None,
        **choices: Any,
    ) -> None:
        if endmembers is not None:
            choices["endmembers"] = endmembers
        if settings and "preset" in choices:
            raise UnmixingError("a preset cannot change whole settings: give it to Settings.of")
        if settings:
            settings = replace(settings, **with_stages({"stages": settings.stages, **choices}))
        self.settings = settings or Settings.of(**choices)
        self._backend = choose_backend(backend).backend if isinstance(backend, str) else backend
        self._store = store or MemoryStore()
        self._previous = previous
        memory = LiveMemory(endmembers=None if previous is None else np.array(previous, float))
        self._new_live = partial(
            LiveUnmixer, lines=lines, clock=clock, memory=memory, labeller=labeller
        )
        self._live: LiveUnmixer | None = None
        self._rows: set[int] = set()
        self._next_row = 0  # past the highest
        self._failures_told = 0
        if screen is not None:
            self._begin(screen)

    @property
    def backend(self) -> Backend:
        """The CPU's, once a GPU has failed."""
        return self._live.backend if self._live else self._backend

    @property
    def model(self) -> LiveModel | None:
        """The model of the moment, once there is one."""
        return self._live.model if self._live else None

    @property
    def outputs(self) -> list[Output]:
        """Once a line's shape is known, those that the stages declare, and the extractor's."""
        return self._live.outputs if self._live else []

    def push(self, line: ArrayLike, row: int | None = None) -> list[LiveResult]:
        """Take a line (samples, bands), by default the next, and give the results now ready.

        That is this line's, unless there is no model yet; lines that had to wait for the first
        one come out together. The line is copied, so a camera may reuse its buffer.
        """
        self.submit(np.array(line, order="C"), row)
        results = self.collect()
        self.upkeep()
        self._warn_of_failures()
        return results

    def submit(self, line: Raw, row: int | None = None, *, live: bool = True) -> None:
        """Start on a line that nobody changes afterwards. Without live, only keep it."""
        row = self._next_row if row is None else int(row)
        unmixer = self._unmixer_for(line, row)
        if self._declared.repair is not None:
            line = self._declared.repair.applied(line)
        self._store.put(row, line)
        self._rows.add(row)
        self._next_row = max(self._next_row, row + 1)
        if live:
            unmixer.submit(row, line)

    def collect(self, wait: bool = True) -> list[LiveResult]:
        """The results that are ready or, with wait, those of all lines that a GPU is working on."""
        return self._live.collect(wait) if self._live else []

    def upkeep(self, spare_s: float | None = None) -> None:
        """Update the model from the lines collected: best done once their results are sent.

        With any spare_s, the extractor's learner does all its waiting chores, and not just one.
        """
        if self._live is not None:
            self._live.upkeep(all_chores=bool(spare_s))

    def revised(self, result: LiveResult) -> Floats:
        """(samples, p) an earlier line's abundances, unmixed again by the model of the moment."""
        model = self.model
        if model is None or model is result.model or self._live is None:
            return result.abundances.copy()
        if result.row not in self._rows:
            raise UnmixingError(f"row {result.row} was not pushed into this unmixer")
        return self._live.unmixed_again(self._store, result.row)

    def flush(self) -> StageResults:
        """After the last line, the stages' delayed rows and the events of objects still open."""
        return self._live.flush() if self._live else StageResults()

    def finish(self, lines: int | None = None, previous: Doubles | None = None) -> Unmixing:
        """The final result over that many lines; rows that were never pushed are NaN.

        With the previous scene's endmembers (p, bands), each material keeps its index.
        """
        with self.final_fit(lines, previous) as fit:
            return Unmixing.of(fit, self.settings)

    def final_fit(
        self, lines: int | None = None, previous: Doubles | None = None
    ) -> AbstractContextManager[Fit]:
        """As finish, for results too large for memory: unmix the fit within the `with` block."""
        if self._live is None or not self._rows:
            raise UnmixingError("the scene has no lines")
        lines = max(lines or 0, self._next_row)
        handover = self._live.rotate(0, None)  # so a second finish sums the lines again
        scene = StreamedLines(self._store, self._rows, lines, self._declared, handover)
        previous = self._previous if previous is None else previous
        return scene.fitted(self.settings, self.backend, previous)

    def _begin(self, declared: CleaningRule) -> LiveUnmixer:
        self.settings.check_room(declared.band_count, None)
        self._declared = declared
        self._live = self._new_live(self.settings, declared, self._backend)
        return self._live

    def _warn_of_failures(self) -> None:
        if self._live is None or self._live.stages is None:
            return
        failures = list(self._live.stages.chain.failures.values())
        for failure in failures[self._failures_told :]:
            self._failures_told += 1
            warnings.warn(failure, RuntimeWarning, stacklevel=3)

    def _unmixer_for(self, line: Raw, row: int) -> LiveUnmixer:
        """Checks the line against the first, which sets the shape and the dtype."""
        if line.ndim != 2 or not line.size:
            raise UnmixingError(f"a line has the shape (samples, bands), not {line.shape}")
        unmixer = self._live
        if unmixer is None:
            samples, bands = line.shape
            level = self.settings.saturation
            unmixer = self._begin(
                CleaningRule.declared(samples, bands, line.dtype, saturation=level)
            )
        shape, dtype = self._declared.shape, self._declared.limits.dtype
        if line.shape != shape or (line.dtype != dtype and kernel_dtype(line.dtype) != dtype):
            raise UnmixingError(
                f"the scene's lines are {shape} {dtype}, but row {row} is {line.shape} {line.dtype}"
            )
        if row < 0 or row in self._rows:
            raise UnmixingError(f"row {row} is negative or was pushed before")
        return unmixer
