"""A camera's detector: from light to raw counts."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

FULL_COUNT = 4095  # a converter of 12 bits
_WHITE_COUNTS = 3400  # above the dark level, in the best band and column
_DARK_COUNTS = 100
_READ_NOISE_SHARE = 0.04  # of the noise's variance at white
_NOISE_VALUES = 2**20
_REFERENCE_LINES = 32


class Detector:
    """Each element has its own `dark` level and `gain`, (samples, bands). The edges are dimmer."""

    def __init__(self, samples: int, bands: int, snr_db: float, rng: "np.random.Generator") -> None:
        shape = samples, bands
        across = 1 - 0.25 * np.linspace(-1, 1, samples) ** 2
        response = 0.45 + 0.55 * np.sin(np.linspace(0.2, 2.9, bands))
        gain = _WHITE_COUNTS * np.outer(across, response) * rng.uniform(0.97, 1, shape)
        self.gain = gain.astype(np.float32)
        self.dark = rng.normal(_DARK_COUNTS, 5, shape).astype(np.float32)
        # Each line takes its noise from a random place in this table, which is cheap.
        self._noise = rng.standard_normal(_NOISE_VALUES + self.dark.size, np.float32)
        self._noise *= _WHITE_COUNTS**0.5 * 10 ** (-snr_db / 20)

    def reference(self, light: ArrayLike, rng: "np.random.Generator") -> NDArray[np.uint16]:
        """(n, samples, bands) lines of an even light, which is a number or (bands,)."""
        lines = np.empty((_REFERENCE_LINES, *self.dark.shape), np.uint16)
        for line in lines:
            self.expose(np.full_like(self.dark, light), rng, line)
        return lines

    def expose(
        self, light: NDArray[np.float32], rng: "np.random.Generator", line: NDArray[np.uint16]
    ) -> None:
        """Turn light, which is 1 for white and is overwritten, into counts with noise."""
        light *= self.gain
        noise = np.sqrt(light + np.float32(_READ_NOISE_SHARE * _WHITE_COUNTS))
        first = rng.integers(_NOISE_VALUES)
        noise *= self._noise[first : first + noise.size].reshape(noise.shape)
        light += noise
        light += self.dark
        line[...] = light.clip(0, FULL_COUNT, out=light)
