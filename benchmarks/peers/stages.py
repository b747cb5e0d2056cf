"""Single stages, on a cube that is already in memory."""

import statistics
import time
from unittest.mock import patch

import numpy as np
from scipy.linalg import subspace_angles

from benchmarks.peers.row import duration, figure
from benchmarks.peers.theirs import THREADED_LINES, timed
from benchmarks.peers.workbench import REPEATS, warm_median
from gpu_stages import OnlineUnmixer, Settings
from gpu_stages.live.extremes import REFRESH_LINES, ExtremesLearner
from gpu_stages.reduction import pca
from gpu_stages.spectra.matching import spectral_angles
from sensor_sim import REFLECTANCE_SCALE

FCLS_PIXELS = 512
CLOSE_DEGREES = 5


def pca_ucls(bench):
    _, theirs = bench.ask("spectral", "spectral_pca_ucls")
    ours_s, ours = warm_median(bench.unmix)
    # The result holds no eigenvalues, so the fit's moments are taken again, outside the timer.
    unmixer = OnlineUnmixer(bench.count, backend="cpu")
    for line in bench.cube:
        unmixer.submit(line, live=False)
    with unmixer.final_fit() as fit:
        moments = fit.scene.moments()
    unbiased = moments.count / (moments.count - 1) / REFLECTANCE_SCALE**2
    variances = pca.principal_axes(moments)[0][: bench.count - 1] * unbiased
    results = {
        "largest relative difference in eigenvalues": _largest(variances / theirs["variances"] - 1),
        "largest difference in abundances": _largest(ours.abundances - theirs["abundances"]),
    }
    note = (
        "It runs principal_components, transform and unmix, and is given our endmembers. Ours is "
        "all of streamer.unmix, so also screening, N-FINDR and the RMSE."
    )
    return [_row(theirs["seconds"], ours_s, results, note)]


def incremental_pca(bench):
    _, theirs = bench.ask("scikit-learn", "sklearn_incremental_pca")
    *_, axes = _stream(bench)
    runs = [_stream(bench)[:3] for _ in range(REPEATS)]
    sums, moves, whole = (statistics.median(each) for each in zip(*runs, strict=True))
    lines, pixels = len(bench.cube), bench.cube.reshape(-1, bench.cube.shape[-1])
    exact = np.linalg.eigh(np.cov(pixels.T))[1][:, 1 - bench.count :]
    results = {
        f"of exact PCA's {bench.count - 1} dimensions, found to {CLOSE_DEGREES} degrees, theirs": (
            _found(theirs["axes"], exact)
        ),
        "found, ours": _found(axes, exact),
    }
    ours_s, one_thread = (sums + moves) / lines, float(theirs["one_thread"])
    note = (
        f"It is timed over {THREADED_LINES} lines, and moves its basis with each. We clean and "
        f"accumulate each line, and move the basis once in {REFRESH_LINES}, more often at first. "
        f"Held to one thread it takes {duration(one_thread)}, a ratio of "
        f"{figure(one_thread / ours_s)}. Our whole push, with projection, N-FINDR and UCLS, takes "
        f"{duration(whole / lines)}."
    )
    return [_row(theirs["seconds"], ours_s, results, note)]


def _stream(bench):
    """Seconds for a scene's sums, its moves of the basis and all its pushes; and the last basis."""
    follow, moves = ExtremesLearner._follow, []

    def timed_follow(learner, moments):
        moves.append(timed(lambda: follow(learner, moments))[0])

    unmixer = OnlineUnmixer(bench.count, backend="cpu", clock=time.perf_counter)
    with patch.object(ExtremesLearner, "_follow", timed_follow):
        whole, stages = timed(
            lambda: [result.stage_seconds for line in bench.cube for result in unmixer.push(line)]
        )
    sums = sum(seconds["clean"] + seconds["statistics"] for seconds in stages)
    # The probe maps to barycentric coordinates through the basis, so it spans the same space.
    axes = np.linalg.svd(unmixer.model.probe.matrix)[0][:, : bench.count - 1]
    return sums, sum(moves), whole, axes


def fcls(bench):
    _, theirs = bench.ask("pysptools", "pysptools_fcls")
    endmembers, lines = bench.result.endmembers, bench.cube[bench.sampled_rows]
    seconds, result = warm_median(
        lambda: bench.unmix(fixed_endmembers=endmembers, abundances="fcls")
    )
    ours = result.abundances[bench.sampled_rows]
    their_misfit, our_misfit = (
        np.linalg.norm(abundances @ endmembers - lines)
        for abundances in (theirs["abundances"], ours)
    )
    results = {
        "largest difference in abundances": _largest(ours - theirs["abundances"]),
        "its residual over ours, less 1": float(their_misfit / our_misfit - 1),
    }
    note = (
        f"Both use our endmembers. It solves {len(lines)} evenly spaced lines, one pixel at a "
        "time, to CVXOPT's default tolerance. Ours is all of streamer.unmix on the whole cube, "
        "on every core."
    )
    theirs_s = theirs["seconds"] * FCLS_PIXELS / lines[..., 0].size
    return [_row(theirs_s, seconds * FCLS_PIXELS / result.rmse.size, results, note)]


def ppi(bench):
    _, theirs = bench.ask("spectral", "spectral_ppi")
    skewers = Settings.of(extract="ppi").skewer_count
    seconds, result = warm_median(lambda: bench.unmix(extract="ppi"))
    scores = result.images["purity"]
    notes = (
        f"It projects all bands; we project {bench.count - 1} whitened principal components. Ours "
        f"is all of streamer.unmix with {skewers:,} skewers: PCA, PPI, selection and UCLS.",
        "The same work on both sides: it is given the components from its own PCA.",
    )
    rows = []
    for (before, each, run), counts, note in zip(
        theirs["times"], theirs["counts"], notes, strict=True
    ):
        results = {
            "share of its hits on pixels that we score": float(
                counts[scores > 0].sum() / counts.sum()
            ),
            "mean degrees from a true spectrum to a scored pixel, theirs": _nearest(bench, counts),
            "mean degrees, ours": _nearest(bench, scores),
        }
        note += (
            f" It ran {run:,.0f} skewers, and its {duration(before)} of preparation is spread "
            f"over {skewers:,}, as ours is."
        )
        rows.append(_row(before / skewers + each, seconds / skewers, results, note))
    return rows


def _row(theirs_s, ours_s, results, note):
    return {"theirs_s": float(theirs_s), "ours_s": float(ours_s), "results": results, "note": note}


def _largest(differences):
    return float(np.abs(differences).max())


def _found(axes, exact):
    """A count, since the largest angle would only tell of the last axis, which is near noise."""
    return int((np.degrees(subspace_angles(axes.astype(float), exact)) < CLOSE_DEGREES).sum())


def _nearest(bench, scores):
    angles = spectral_angles(bench.scene.spectra, bench.cube[scores > 0])
    return float(np.degrees(angles.min(axis=1)).mean())
