"""The union of time intervals."""

from array import array
from bisect import bisect_left

import numpy as np
from numpy.typing import ArrayLike, NDArray


class IntervalUnion:
    """Append each interval's start and end to `added`, which costs a line next to nothing.

    They are merged when a length is asked for, at a cost that depends only on how far back they
    and the question reach.
    """

    def __init__(self) -> None:
        self.added = array("d")
        self._edges = array("d")  # the start and end of each disjoint interval, ascending
        self._length = 0.0

    def length(self) -> float:
        self._merge()
        return self._length

    def length_within(self, starts: ArrayLike, ends: ArrayLike) -> NDArray[np.float64]:
        """How much of each of these intervals the union covers; 0 for one that ends too early."""
        self._merge()
        starts, ends = np.asarray(starts, float), np.asarray(ends, float)
        edges = np.frombuffer(self._edges[self._place_of(starts.min(initial=np.inf)) :])
        if not len(edges):
            return np.zeros(np.shape(starts))
        steps = np.diff(edges, prepend=edges[0])
        steps[::2] = 0  # the gaps
        covered = np.cumsum(steps)
        within = np.interp(ends, edges, covered) - np.interp(starts, edges, covered)
        return np.maximum(within, 0)

    def _place_of(self, instant: float) -> int:
        """In the edges, of the first interval that does not end before this instant."""
        return bisect_left(self._edges, instant) // 2 * 2

    def _merge(self) -> None:
        if not self.added:
            return
        added = np.array(self.added).reshape(-1, 2)
        del self.added[:]
        first = self._place_of(added[:, 0].min())
        old = np.array(self._edges[first:]).reshape(-1, 2)
        both = np.concatenate([old, added])
        starts, ends = both[np.argsort(both[:, 0])].T
        reach = np.maximum.accumulate(ends)
        gaps = np.flatnonzero(starts[1:] > reach[:-1])
        merged = np.column_stack([starts[np.append(0, gaps + 1)], reach[np.append(gaps, -1)]])
        self._length += float(np.diff(merged).sum() - np.diff(old).sum())
        self._edges[first:] = array("d", merged.tobytes())
