"""Filling bad detector elements from their neighbours."""

from dataclasses import dataclass

import numpy as np

from gpu_stages.arrays import Doubles, Flags, Indices, Raw


@dataclass(frozen=True, eq=False)
class ElementRepair:
    """Each bad element is interpolated between the nearest good bands of its own pixel.

    Lines and references are filled alike, in raw counts. The calibrated value is then a weighted
    mean of its neighbours', an object's edge stays sharp, and a pixel of fill stays one.
    """

    places: Indices  # (n,) in a flattened line
    below: Indices  # (n,) the places of the neighbours
    above: Indices
    weights: Doubles  # (n,) of the one above

    @classmethod
    def of(cls, bad: Flags, good: Flags) -> "ElementRepair":
        """Both are (samples, bands). A column with a bad element must have a good one."""
        count = bad.shape[1]
        columns, bands = np.nonzero(bad)
        sources = np.flatnonzero(good)
        places = columns * count + bands
        after = np.searchsorted(sources, places)
        below = sources[np.maximum(after - 1, 0)]
        above = sources[np.minimum(after, len(sources) - 1)]
        # At an end of the spectrum, the one neighbour is copied.
        below = np.where(below // count == columns, below, above)
        above = np.where(above // count == columns, above, below)
        return cls(places, below, above, (places - below) / np.maximum(above - below, 1))

    def applied(self, line: Raw) -> Raw:
        """A filled copy of a line (samples, bands)."""
        result = np.array(line, order="C")
        flat = result.reshape(-1)
        low = flat.take(self.below).astype(float)
        high = flat.take(self.above)
        with np.errstate(invalid="ignore", over="ignore"):
            values = low + self.weights * (high - low)
        flat[self.places] = values if result.dtype.kind == "f" else np.rint(values)
        return result
