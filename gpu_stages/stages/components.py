"""Connected pixels of equal code, found line by line in memory that grows only with the width.

Pixels are connected through their sides and corners. Each line is taken as runs of one code, and a
run joins the components of the runs that it touches in the line before (He et al. 2008).
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any, cast

import numpy as np

from gpu_stages.arrays import Flags, Floats, Indices, Raw
from gpu_stages.jit import host
from gpu_stages.jit.loader import Kernel

MAX_MERGED = 4096  # ids that one component remembers


@dataclass(eq=False, slots=True)
class Component:
    code: int
    origin: tuple[int, int]  # the row and sample of the first pixel of the part that gave its id
    first_row: int
    last_row: int
    first_sample: int
    last_sample: int
    pixels: int = 0
    total: float = 0.0  # of its pixels' scores
    peak: float = -np.inf
    announced: bool = False  # its beginning has been told
    merged: list[tuple[int, int]] = field(default_factory=list)  # origins of announced parts
    row_sum: float = 0.0  # over its pixels
    sample_sum: float = 0.0
    # For each quantity the sum of its pixels' values, and then for each how many have one.
    amounts: list[float] = field(default_factory=list)
    # The rest serves --join whole, in whole_objects.py.
    border: int = 0  # the sides of its pixels that face no other of them
    crowded: bool = False  # it has touched another object
    votes: dict[int, int] = field(default_factory=dict)  # pixels by code, once it may hold several
    touching: "dict[Component, None]" = field(default_factory=dict, repr=False)  # an ordered set
    absorbed: "Component | None" = None  # the union of the smaller parts that belong to it
    joined: "Component | None" = None  # the one that it proved to be part of

    def root(self) -> "Component":
        while self.joined is not None:
            self = self.joined
        return self

    def join(self, other: "Component") -> "Component":
        """The union. It keeps the id that was told first."""
        kept, gone = sorted((self, other), key=lambda x: (not x.announced, x.origin))
        kept.first_row = min(kept.first_row, gone.first_row)
        kept.last_row = max(kept.last_row, gone.last_row)
        kept.first_sample = min(kept.first_sample, gone.first_sample)
        kept.last_sample = max(kept.last_sample, gone.last_sample)
        kept.pixels += gone.pixels
        kept.total += gone.total
        kept.peak = max(kept.peak, gone.peak)
        if gone.announced:
            kept.merged = [*kept.merged, gone.origin, *gone.merged][:MAX_MERGED]
        kept.row_sum += gone.row_sum
        kept.sample_sum += gone.sample_sum
        kept.add_amounts(gone.amounts)
        kept.border += gone.border
        kept.crowded |= gone.crowded
        if gone.votes:
            kept.votes = dict(Counter(kept.votes) + Counter(gone.votes))
        kept.take_neighbours(gone)
        if gone.absorbed:
            kept.absorb(gone.absorbed)
        gone.joined = kept
        return kept

    def add_amounts(self, amounts: list[float]) -> None:
        if amounts:
            self.amounts = [a + b for a, b in zip_longest(self.amounts, amounts, fillvalue=0.0)]

    def absorb(self, parts: "Component") -> None:
        self.absorbed = self.absorbed.join(parts) if self.absorbed else parts

    def take_neighbours(self, other: "Component") -> None:
        for neighbour in other.leave():
            if neighbour is not self:
                neighbour.touching[self] = self.touching[neighbour] = None

    def leave(self) -> "list[Component]":
        """Touch nothing any more. Gives what it touched."""
        neighbours = list(self.touching)
        self.touching.clear()
        for neighbour in neighbours:
            del neighbour.touching[self]
        return neighbours


Span = tuple[list[int], list[float]]  # [start, stop, code] and [total, peak] of its scores
Amounts = Sequence[list[float]]  # for each run, as a Component holds them
Run = tuple[int, int, Component]  # its first sample, the one past its last, and whose it is


class RunFinder:
    def __init__(self, samples: int) -> None:
        self._bounds, self._sums = np.zeros((samples, 3), np.int64), np.zeros((samples, 2))
        self._found = np.zeros(1, np.int64)
        self._kernel: Any = None

    def __call__(
        self, values: Raw, scores: Floats, valid: Flags, band: int, codes: Indices
    ) -> list[Span]:
        """The arguments are those of the kernel find_runs; images of one band may lack its axis."""
        shape = 1, len(self._bounds), -1
        values = np.ascontiguousarray(values, np.uint8).reshape(shape)
        scores = np.ascontiguousarray(scores, np.float32).reshape(shape)
        arguments = values, scores, valid, band, codes, self._bounds, self._sums, self._found
        if self._kernel is None:
            self._kernel = cast("Kernel", host.runs.find_runs).entry(arguments)
        self._kernel(arguments)
        count = self._found.item()
        return list(zip(self._bounds[:count].tolist(), self._sums[:count].tolist(), strict=True))


class Components:
    notes_neighbours = False  # whether components of different codes learn that they touch

    def __init__(self) -> None:
        self.runs: list[Run] = []  # of the last line
        self.waiting: list[Component] = []  # those that have ended, but are not given yet

    def growing(self) -> list[Component]:
        return list(dict.fromkeys(run[2] for run in self.runs))

    def may_begin(self, component: Component) -> bool:
        """Whether a growing component is an object of its own, as far as can be told yet."""
        return True

    def push(self, row: int, spans: list[Span], amounts: Amounts = ()) -> list[Component]:
        """Take a line's runs, from left to right, and any amounts of each. Gives what has ended."""
        above = self.runs
        runs: list[Run] = []
        contacts: list[tuple[int, Component]] = []  # a run's number, and what else it touches
        first = 0
        joins = False
        for (start, stop, code), (total, peak) in spans:
            own = None
            covered = 0  # its pixels that lie below one of their own code
            while first < len(above) and above[first][1] < start:
                first += 1
            for touching in range(first, len(above)):
                other_start, other_stop, other = above[touching]
                if other_start > stop:
                    break
                if other.code != code:
                    contacts.append((len(runs), other))
                    continue
                covered += min(stop, other_stop) - max(start, other_start)
                if joins:
                    other = other.root()
                if own is None:
                    own = other
                elif other is not own:
                    own = own.join(other)
                    joins = True
            if own is None:
                own = Component(code, (row, start), row, row, start, stop - 1)
            if runs and runs[-1][1] == start:
                contacts.append((len(runs), runs[-1][2]))
            length = stop - start
            own.last_row = row
            if start < own.first_sample:
                own.first_sample = start
            if stop > own.last_sample:
                own.last_sample = stop - 1
            if peak > own.peak:
                own.peak = peak
            own.pixels += length
            own.total += total
            own.row_sum += row * length
            own.sample_sum += (start + stop - 1) * length / 2
            own.border += 2 + 2 * (length - covered)
            if amounts:
                own.add_amounts(amounts[len(runs)])
            runs.append((start, stop, own))
        if joins:
            runs = [(start, stop, own.root()) for start, stop, own in runs]
        self.runs = runs
        if self.notes_neighbours:
            for number, other in contacts:
                own = runs[number][2]
                other = other.root()
                own.touching[other] = other.touching[own] = None
        untouched = [x for _, _, x in above if x.last_row != row and x.joined is None]
        return list(dict.fromkeys(untouched))

    def close(self) -> list[Component]:
        ended = self.growing()
        self.runs = []
        return ended
