"""Named spectra, from whichever kind of file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from gpu_stages.core.cleaning import USUAL_FILL
from gpu_stages.spectra.library import ascending, resample
from gpu_stages.spectra.scale import scale_by_size
from streamer.errors import InputError

MOST_VALUES = 2**25  # of spectra on differing grids, when they are put together
_MOST_NOTES = 8
_LARGEST = 1e30  # USGS libraries mark a missing value with -1.23e34, and NetCDF with 9.97e36


@dataclass(frozen=True, eq=False)
class Spectra:
    names: tuple[str, ...]
    values: np.ndarray  # (n, bands) float64 in the file's units, NaN where a value is missing
    wavelengths_nm: tuple[float, ...] | None = None  # in band order, which need not be sorted
    good_bands: tuple[bool, ...] | None = None
    reflectance_scale: float | None = None  # the value that stands for a reflectance of 1
    notes: tuple[str, ...] = ()  # a sentence for each guess that was made
    # By the heading of its column, what else a table says of each spectrum, such as its class.
    columns: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    files: tuple[str, ...] = ()  # all that were read, where these are more than the one named
    # The columns that hold numbers, such as a moisture. NaN where a spectrum has none.
    quantities: Mapping[str, tuple[float, ...]] = field(default_factory=dict)


def without_fill(stored: np.ndarray, copy: bool = True) -> np.ndarray:
    """In float64, with NaN for infinities and for the usual marks of a missing value."""
    values = stored.astype(np.float64, copy=copy)
    values[(values > _LARGEST) | (values < -_LARGEST) | (values == USUAL_FILL)] = np.nan
    return values


def joined(parts: Sequence[Spectra]) -> Spectra:
    """All their spectra, each with values at its own wavelengths and NaN at the others'."""
    if len(parts) == 1:
        return parts[0]
    notes = [note for part in parts for note in part.notes]
    scale, divisors = _common_scale(parts, notes)
    blocks = [
        np.where(part.good_bands or True, part.values, np.nan) / divisor
        for part, divisor in zip(parts, divisors, strict=True)
    ]
    grid = parts[0].wavelengths_nm
    if len({(part.wavelengths_nm, part.values.shape[1]) for part in parts}) > 1:
        if lacking := [part.names[0] for part in parts if part.wavelengths_nm is None]:
            raise InputError(f"{lacking[0]!r} has no wavelengths, so it cannot join other spectra.")
        grid, blocks = _on_one_grid([np.array(x.wavelengths_nm) for x in parts], blocks, notes)
    headings = dict.fromkeys(heading for part in parts for heading in part.columns)
    columns = {
        x: tuple(text for part in parts for text in part.columns.get(x, part.names))
        for x in headings
    }
    quantities = {
        x: tuple(y for part in parts for y in part.quantities.get(x, [np.nan] * len(part.names)))
        for x in dict.fromkeys(heading for part in parts for heading in part.quantities)
    }
    names = tuple(name for part in parts for name in part.names)
    files = tuple(dict.fromkeys(file for part in parts for file in part.files))
    values = np.concatenate(blocks)
    return Spectra(names, values, grid, None, scale, _few(notes), columns, files, quantities)


def _common_scale(parts: Sequence[Spectra], notes: list[str]) -> tuple[float | None, list[float]]:
    """The reflectance scale of them all, and what to divide each by."""
    stated = [part.reflectance_scale for part in parts]
    sizes = [scale_by_size(part.values) for part in parts]
    if len(set(stated)) == 1 and (stated[0] or (min(sizes) > 1) == (max(sizes) > 1)):
        return stated[0], [1.0] * len(parts)
    # Among large values, a dark spectrum alone would pass for percentages.
    large = max((size for size, own in zip(sizes, stated, strict=True) if not own), default=1.0)
    if large > 1:
        notes.append(f"Spectra with values above 2 and no stated scale are divided by {large:g}.")
    return 1.0, [
        own or (large if size > 1 else 1.0) for own, size in zip(stated, sizes, strict=True)
    ]


def _on_one_grid(
    grids: list[np.ndarray], blocks: list[np.ndarray], notes: list[str]
) -> tuple[tuple[float, ...], list[np.ndarray]]:
    every, count = np.unique(np.concatenate(grids)), sum(map(len, blocks))
    pairs = zip(grids, blocks, strict=True)
    if count * len(every) > MOST_VALUES:
        every = np.geomspace(every[0], every[-1], MOST_VALUES // count)
        notes.append(f"The spectra have many grids, and are resampled to {len(every)} wavelengths.")
        return tuple(every.tolist()), [resample(x, grid, every, len(every)) for grid, x in pairs]
    placed = []
    for grid, block in pairs:
        distinct, means = ascending(grid, block)
        placed.append(np.full((len(block), len(every)), np.nan))
        placed[-1][:, np.searchsorted(every, distinct)] = means
    return tuple(every.tolist()), placed


def _few(notes: list[str]) -> tuple[str, ...]:
    distinct = list(dict.fromkeys(notes))
    more = [f"There are {len(distinct) - _MOST_NOTES} more notes on these files."]
    return tuple(distinct if len(distinct) <= _MOST_NOTES + 1 else distinct[:_MOST_NOTES] + more)
