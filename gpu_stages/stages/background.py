"""What detectors know of the background: its running moments, whitenings, and thresholds."""

from dataclasses import replace

import numpy as np

from gpu_stages.arrays import Affine, ConstantAffine, Doubles, Flags, Floats, PairedAffine
from gpu_stages.choose_backend import cpu_backend
from gpu_stages.core.backend import Backend
from gpu_stages.core.block import Block
from gpu_stages.core.moments import Moments
from gpu_stages.errors import DeviceError
from gpu_stages.jit.host import detection
from gpu_stages.jit.loader import for_fixed_types

# Variances below this share of a pixel's power are the rounding of float32.
_ROUNDING = 1e-12
_PAIRED_BANDS = 96  # from so many on, bands are added in pairs, which halves the products
_tally, _cut_tails = for_fixed_types(detection.tally), for_fixed_types(detection.cut_tails)


class RunningMoments:
    """The moments of a stream, in which all but the last `memory` pixels fade.

    `settled` changes whenever the lines have grown by a quarter, and at least every `interval`
    lines. That goes by the count of lines alone, so that no result depends on timing.
    """

    def __init__(self, memory: int, interval: int) -> None:
        self.settled: Moments | None = None
        self.lines_to_go = 1  # until `settled` changes
        self._memory, self._interval = memory, interval
        self._sums: Moments | None = None
        self._lines = 0

    def add(self, backend: Backend, block: Block, lines: int) -> None:
        """Take a block that stands for so many lines."""
        try:
            more = backend.moments(block)
        except DeviceError:  # the line engine finds that too, and says so
            more = cpu_backend().moments(block)
        sums = more if self._sums is None else self._sums + more
        self._sums = sums
        if not sums.count:
            return
        self._lines += lines
        self.lines_to_go -= lines
        if self.lines_to_go <= 0:
            self.lines_to_go = min(max(1, self._lines // 4), self._interval)
            if (kept := self._memory / sums.count) < 1:
                first, second = sums.first * kept, sums.second * kept
                self._sums = replace(sums, count=self._memory, first=first, second=second)
            self.settled = self._sums


def whitening(
    moments: Moments, bands: Flags, regularisation: float = 0.0, units: Doubles | None = None
) -> Affine:
    """To coordinates in which the background has mean 0 and covariance 1, over those bands.

    The regularisation is a share of the mean band variance, and joins the covariance's diagonal.
    That is in the given units (bands,), so that bands with little light are not drowned by it.
    """
    sizes = np.ones(np.count_nonzero(bands)) if units is None else units[bands] / units.mean()
    covariance = moments.covariance[np.ix_(bands, bands)] / np.outer(sizes, sizes)
    covariance *= moments.count / max(moments.count - 1, 1)
    size = len(covariance)
    variance = max(np.trace(covariance) / max(size, 1), _ROUNDING * moments.power, 1e-30)
    if moments.count < 2 * size:  # too few pixels to tell the small variances
        regularisation = max(regularisation, 1e-3)
    while True:
        try:
            factor = np.linalg.cholesky(covariance + regularisation * variance * np.eye(size))
            break
        except np.linalg.LinAlgError:  # some band repeats others, or the scene has no noise
            regularisation = max(100 * regularisation, 1e-7)
    matrix = np.zeros((len(bands), max(size, 1)))
    matrix[bands, :size] = np.linalg.inv(factor).T / sizes[:, None]
    return ConstantAffine(matrix, -moments.mean @ matrix)


def leading_whitening(moments: Moments, count: int) -> tuple[Affine, Affine]:
    """The same in the leading principal components alone, and the map back to the bands.

    Three steps of subspace iteration take a tenth of the time of all the eigenvectors. Components
    that the bands or the pixels are too few for are 0.
    """
    covariance, mean = moments.covariance, moments.mean
    step = 2 if len(mean) >= _PAIRED_BANDS else 1
    starts, places = np.arange(0, len(mean), step), np.arange(len(mean)) // step
    covariance = np.add.reduceat(np.add.reduceat(covariance, starts), starts, axis=1)
    basis = np.random.default_rng(0).normal(size=(len(starts), min(count + 4, len(starts))))
    for _ in range(3):
        basis = np.linalg.qr(covariance @ basis)[0]
    variances, rotation = np.linalg.eigh(basis.T @ covariance @ basis)
    known = min(count, len(variances), max(1, moments.count // 4))
    floor = max(1e-7 * variances[-1], _ROUNDING * moments.power, 1e-30)
    deviations = np.sqrt(np.maximum(variances[::-1][:known], floor))
    axes = (basis @ rotation[:, ::-1][:, :known])[places]
    forth, back = np.zeros((len(mean), count)), np.zeros((count, len(mean)))
    forth[:, :known], back[:known] = axes / deviations, (axes * deviations).T / step
    kind = PairedAffine if step == 2 else ConstantAffine
    return kind(forth, -mean @ forth), Affine(back, mean)


class RunningThreshold:
    """For each of n scores, the level that the background exceeds at a given rate.

    Scores of more than twice that level are taken for detections, and not for the background's
    tail. So targets that are more common than the rate do not hide each other.
    """

    GREATEST_SHARE = 0.25  # of the pixels that can be detections
    MEMORY = 2**20  # pixels, or more where the rate needs them
    _SHIFT = 17  # leaves 64 bins for each doubling
    _OCTAVE = 2 ** (23 - _SHIFT)
    _LOWEST = (127 - 20) * _OCTAVE  # 2**-20
    _BINS = 48 * _OCTAVE
    _EDGES = ((_LOWEST + 1 + np.arange(_BINS, dtype=np.int32)) << _SHIFT).view(np.float32)

    def __init__(self, rate: float, scores: int = 1) -> None:
        self.levels = np.full(scores, np.inf, np.float32)
        self._rate, self._memory = float(rate), max(self.MEMORY, 100 / rate)
        self._counts = np.zeros((scores, 2, self._BINS))
        self._pixels, self._unseen = 0.0, 0

    def add(self, scores: Floats) -> None:
        """Take a line's scores (samples, n), with NaN for those that are not to count."""
        _tally(scores.view(np.int32), self._LOWEST, self._SHIFT, self._counts)
        self._unseen += len(scores)
        # Once the pixels are many, one line hardly moves the levels.
        if self._unseen < self._pixels * self._rate * 16 and self._unseen < self._pixels / 64:
            return
        self._pixels, self._unseen = float(self._counts[0].sum()), 0
        bins = np.empty(len(self.levels), np.int64)
        _cut_tails(self._counts, self._rate, self.GREATEST_SHARE, self._OCTAVE, bins)
        self.levels = self._EDGES[bins]
        if self._pixels > self._memory:
            self._counts *= self._memory / self._pixels
