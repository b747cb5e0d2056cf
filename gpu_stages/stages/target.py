"""How much each pixel looks like given spectra, against the background.

With z a whitened pixel and t a whitened target, the matched filter is z.t / t.t, which is 0 at the
background's mean and 1 at the target. ACE (Kraut and Scharf 1999) is (z.t)^2 / (z.z t.t).
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from gpu_stages.arrays import Affine, ConstantAffine, Doubles, Floats, Indices, Raw
from gpu_stages.errors import UnmixingError
from gpu_stages.spectra.scale import scale_by_size
from gpu_stages.stage_options import TargetOptions
from gpu_stages.stages.background import RunningThreshold, whitening
from gpu_stages.stages.protocol import Estimates, Lines, NamedSpectra, Output, SceneFacts, Stage

MAX_TARGETS = 128
LEAST_BANDS = 2


class _Filter(NamedTuple):
    """For the targets that have values in the same bands."""

    targets: Indices  # (n,) their places in the output
    whiten: Affine
    powers: Doubles  # (n,) t.t


class _Model(NamedTuple):
    matched: Affine  # from pixels to the matched filters' scores
    filters: list[_Filter]
    lengths: Floats  # (n,) of the whitened targets


class Target(Stage):
    Options = TargetOptions
    needs = ("moments",)
    ordered = True  # for the thresholds

    def start(self, scene: SceneFacts) -> Sequence[Output]:
        names, self._spectra = _checked(self.options.target, scene)
        self._spectra *= self.options.target_scale or 1
        self._find_scale = not (self.options.target_scale or scene.reflectance_scale)
        self.exact_moments = self.options.target_regularisation < 1e-5
        self._covered = np.isfinite(self._spectra) & scene.good_bands
        self._kinds = np.unique(self._covered, axis=0, return_inverse=True)
        self._threshold = RunningThreshold(self.options.target_rate, len(names))
        return [
            Output("target", bands=names),
            Output("target_detected", "uint8", bands=names, flags="target"),
            Output("target_votes", bands=(*names, "sure"), flags="target", internal=True),
        ]

    def fit(self, estimates: Estimates) -> _Model:
        assert estimates.moments
        spectra = np.where(self._covered, self._spectra, np.nan)
        units = None
        if estimates.light is not None:
            spectra *= estimates.light
            # Where the air lets hardly any light through, there is only noise.
            units = np.maximum(estimates.light, 0.1 * np.median(estimates.light))
        elif self._find_scale:
            spectra *= _change_of_units(spectra, estimates.moments.mean)
        filters, matrix = [], np.zeros(spectra.shape[::-1])
        lengths = np.empty(len(spectra), np.float32)
        kinds, kind_of = self._kinds
        for kind, covered in enumerate(kinds):
            targets = np.flatnonzero(kind_of == kind)
            bands = covered & estimates.moments.varying
            whiten = whitening(estimates.moments, bands, self.options.target_regularisation, units)
            white = whiten(np.where(bands, spectra[targets], 0))
            powers = np.maximum(np.square(white).sum(axis=1), 1e-30)
            matrix[:, targets] = whiten.matrix @ white.T / powers
            filters.append(_Filter(targets, whiten, powers))
            lengths[targets] = np.sqrt(powers)
        return _Model(ConstantAffine(matrix, -estimates.moments.mean @ matrix), filters, lengths)

    def apply(self, model: _Model, lines: Lines) -> Mapping[str, Raw]:
        scores = detectable = matched = lines.project(model.matched)[0]
        if self.options.target_method == "ace":
            scores = _ace(scores, model.filters, lines)
            # ACE is as high for a target's opposite, which is no detection.
            detectable = scores * np.sign(detectable)
        self._threshold.add(detectable)
        levels = self._threshold.levels
        detected = detectable > levels
        votes = np.zeros((len(scores), len(levels) + 1), np.float32)
        marked = np.flatnonzero(detected) // len(levels)
        if len(marked):
            # The matched filter favours faint targets. Times the target's length it is the pixel's
            # length times their cosine, so the greatest is that of the likest target.
            votes[marked, :-1] = matched[marked] * model.lengths
            # The background's tail ends at twice the level, but ACE cannot pass 1.
            sure = np.minimum(2 * levels, (1 + levels) / 2)
            votes[marked, -1] = (detectable[marked] > sure).any(axis=1)
        flags = detected.view(np.uint8)
        return {"target": scores[None], "target_detected": flags[None], "target_votes": votes[None]}


def _ace(matched: Floats, filters: list[_Filter], lines: Lines) -> Floats:
    scores = np.square(matched)
    for each in filters:
        white = lines.project(each.whiten)[0]
        powers = np.maximum(np.einsum("sk,sk->s", white, white), 1e-30)
        scores[:, each.targets] *= each.powers / powers[:, None]
    return np.minimum(scores, 1)


def _change_of_units(spectra: Doubles, mean: Doubles) -> float:
    """1, unless the scene's mean shows that one side is in percent or times 10,000."""
    used = np.isfinite(spectra).any(axis=0)
    own, theirs = scale_by_size(spectra), scale_by_size(mean[None, used])
    # A dark scene may well be far below its targets, but none is far above them all.
    brighter = mean[used].mean() > 20 * np.nanmean(spectra, axis=1).max()
    return theirs / own if brighter or theirs == 1 else 1.0


def _checked(given: Any, scene: SceneFacts) -> NamedSpectra:
    """The option's spectra (n, bands). From Python they may be a bare array."""
    if not isinstance(given, NamedSpectra):
        values = np.atleast_2d(np.array(given))
        if values.dtype.kind not in "iuf" or values.shape[1:] != (scene.bands,) or not len(values):
            raise UnmixingError(f"target must be numbers of the shape (n, {scene.bands})")
        given = NamedSpectra(tuple(f"spectrum {row + 1}" for row in range(len(values))), values)
    spectra = NamedSpectra(given.names, np.array(given.values, float))
    if len(spectra.names) > MAX_TARGETS:
        raise UnmixingError(
            f"--target holds {len(spectra.names)} spectra, and the most is {MAX_TARGETS}"
        )
    for name, values in zip(spectra.names, spectra.values[:, scene.good_bands], strict=True):
        known = values[np.isfinite(values)]
        if len(known) < min(LEAST_BANDS, len(values)):
            raise UnmixingError(
                f"the target {name!r} does not overlap the scene: it has values in "
                f"{len(known)} of the {len(values)} bands in use"
            )
        if not known.any():
            raise UnmixingError(f"the target {name!r} is zero in all the bands in use")
    return spectra
