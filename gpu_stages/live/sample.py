"""A bounded, even sample of a stream's pixels (Vitter 1985, algorithm R)."""

from typing import NamedTuple

import numpy as np

from gpu_stages.arrays import Doubles, Flags, Floats, Indices

CAPACITY = 1536
MEMORY_PIXELS = 2**20  # older ones fade, as light and ground change


class Drawn(NamedTuple):
    pixels: Indices  # (n,) pixel numbers
    spectra: Floats  # (n, bands)
    mains: Indices  # (n,) the index of each one's main material, as it was published


class Reservoir:
    def __init__(self, bands: int, seed: int) -> None:
        self._random = np.random.default_rng(seed)
        self._spectra = np.empty((CAPACITY, bands), np.float32)
        self._pixels = np.full(CAPACITY, -1)  # negative in an empty slot
        self._mains = np.zeros(CAPACITY, np.int64)
        self._seen = 0

    def slots_for(self, count: int) -> Indices:
        """(count,) where the next pixels belong; CAPACITY or more for those that are left out."""
        numbers = self._seen + np.arange(count)
        self._seen = min(self._seen + count, MEMORY_PIXELS)
        drawn = (self._random.random(count) * (numbers + 1)).astype(np.int64)
        return np.where(numbers < CAPACITY, numbers, drawn)

    def put(self, slots: Indices, pixels: Indices, spectra: Doubles, mains: Indices) -> None:
        self._pixels[slots] = pixels
        self._spectra[slots] = spectra
        self._mains[slots] = mains

    def drop_columns(self, columns: Flags) -> None:
        self._pixels[columns[self._pixels % len(columns)]] = -1

    def draw(self) -> Drawn:
        held = self._pixels >= 0
        return Drawn(self._pixels[held], self._spectra[held], self._mains[held])
