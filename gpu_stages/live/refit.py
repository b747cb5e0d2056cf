"""N-FINDR and the final pass's refinement on a stream's sample, in steps that fit between lines."""

from contextlib import suppress

import numpy as np

from gpu_stages.arrays import Doubles, Floats, Indices
from gpu_stages.errors import RankError
from gpu_stages.extractors import simplex
from gpu_stages.inspection.sampling import spread, unmix_points
from gpu_stages.jit.host import algebra
from gpu_stages.live.sample import Drawn
from gpu_stages.refinement.pure_means import Cloud, Endmembers, Steps
from gpu_stages.refinement.refine import EXTRA_AXES

HOT_ROUGHNESS = 4.0  # times that of all but the roughest fiftieth of the pixels


def refitting(
    sample: Drawn, known: Doubles, weight: float, count: int, trials: int
) -> Steps[Endmembers | None]:
    """Up to count endmembers over the sample's bands, or None if it has too few dimensions.

    The known ones (k, bands) join the sample, each as that share of it, with the pixel numbers -1,
    -2 and so on. Unless they outweigh it, all are found from scratch, so that no early choice
    lasts. trials is as for Cloud.refining.
    """
    roughness = np.abs(np.diff(sample.spectra, 2, axis=1)).max(axis=1, initial=0)
    is_sound = roughness <= HOT_ROUGHNESS * np.sort(roughness)[int(0.98 * len(roughness))]
    indices = np.arange(len(known))
    scale = np.abs(known).max()
    spectra = np.concatenate([known, sample.spectra[is_sound]], dtype=np.float32)
    spectra /= scale
    pixels = np.concatenate([-1 - indices, sample.pixels[is_sound]])
    mains = np.concatenate([indices, sample.mains[is_sound]])
    weights = np.ones(len(spectra))
    weights[indices] += weight * len(spectra)
    yield
    points = _on_leading_axes(spectra, count + EXTRA_AXES)
    yield
    is_warm = count == len(known) and weight * count > 1
    rows = indices.tolist() if is_warm else _extreme_rows(points, count)
    if len(rows) < 2:
        return None
    powers = np.linalg.eigvalsh(points.T @ points)[::-1]
    variability = np.sqrt(abs(powers[len(rows) :][:1].sum()) / powers.sum())
    cloud = Cloud(pixels, points, weights, max(variability, 1e-6))
    yield
    found = None
    with suppress(RankError):  # more endmembers than materials: their means need not be independent
        found = yield from cloud.refining(Endmembers(pixels[rows], points[rows]), trials)
    if found is None:
        found = Endmembers(pixels[rows], points[rows])
        means = spectra[rows]
    else:
        means = cloud.members(found.points).astype(np.float32) @ spectra
    order = _order_as_published(points, weights, mains, found.points)
    return Endmembers(found.pixels[order], scale * means[order].astype(float))


def _on_leading_axes(values: Floats, count: int) -> Doubles:
    """(n, up to count) by subspace iteration, which is far cheaper than all eigenvectors."""
    axes = np.linalg.qr(values[spread(len(values), min(count, values.shape[1]))].T)[0]
    for _ in range(2):
        axes = np.linalg.qr(values.T @ (values @ axes))[0]
    return (values @ axes).astype(float)


def _extreme_rows(points: Doubles, count: int) -> list[int]:
    centred = points - points.mean(axis=0)
    reduced = centred @ np.linalg.eigh(centred.T @ centred)[1][:, ::-1]
    rows = simplex.seed(reduced[:, : count - 1], 1e-6)[0]
    return simplex.inflate(reduced[:, : len(rows) - 1].copy(), rows) if len(rows) > 1 else rows


def _order_as_published(
    points: Doubles, weights: Doubles, mains: Indices, endmembers: Doubles
) -> Indices:
    """Each index goes to the endmember that has most of the pixels that went out under it."""
    shares = unmix_points(points, endmembers, "nnls")[0] * np.linalg.norm(endmembers, axis=1)
    shares *= (weights / np.maximum(shares.sum(axis=1), 1e-30))[:, None]
    overlaps = (mains == np.arange(len(endmembers))[:, None]) @ shares
    order = np.full(len(endmembers), -1)
    algebra.pair_closest(-overlaps, order)
    return order
