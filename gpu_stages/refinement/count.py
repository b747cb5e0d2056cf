"""Counting a scene's materials, and not the ways in which they vary.

The moments alone miss a linear scene whose weakest material is near noise. The final pass can tell
one all the same: as many extreme pixels as it has signals enclose the others to within noise.
"""

from contextlib import suppress

import numpy as np

from gpu_stages.arrays import Doubles, Indices
from gpu_stages.core.blocked_scene import BlockedScene
from gpu_stages.errors import RankError
from gpu_stages.extractors.extract import extract
from gpu_stages.inspection.sampling import even_sample, unmix_points
from gpu_stages.reduction.material_count import Signals, count_endmembers
from gpu_stages.refinement.hot_pixels import HotPixels
from gpu_stages.settings import Settings

# The median pixel's RMS distance from the mixtures, in deviations of noise, at these counts.
# Among many materials, some differ from the others by less than noise, and have no corner.
ENCLOSED = 0.65, 0.9
ENCLOSED_COUNTS = 7, 13
ENCLOSED_PIXELS = 2048


def count_distinct(scene: BlockedScene, settings: Settings) -> int:
    """From 2. The scene is shifted to its mean."""
    used = scene.cleaning.bands
    moments = scene.moments(exact=True)
    if signals := Signals.of(moments, used):
        with suppress(RankError):
            count = max(len(signals.powers), 2)
            extremes = np.sort(extract(scene, moments, Settings(count)).pixels)
            if signals.are_clear or _encloses(scene, extremes, signals.axes):
                return max(count - len(HotPixels(scene, count).among(extremes)), 2)
    return count_endmembers(moments, used, settings)


def _encloses(scene: BlockedScene, extremes: Indices, axes: Doubles) -> bool:
    used = scene.cleaning.bands
    corners = scene.spectra(extremes)[:, used] @ axes
    points = even_sample(scene, ENCLOSED_PIXELS)[0].spectra[:, used] @ axes
    scale = np.abs(corners).max()
    rmse = unmix_points(points / scale, corners / scale, "nnls")[1]
    return bool(np.median(rmse) * scale < np.interp(len(corners), ENCLOSED_COUNTS, ENCLOSED))
