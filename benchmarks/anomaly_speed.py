"""Lines a second of --anomaly at 512 x 224, beside Spectral Python's RX and a plain NumPy ERX.

All take the same lines in turns, on one thread, and are timed by the CPU time that they use.
"""

import time

import numpy as np
import spectral
from scipy.linalg import solve_triangular

from gpu_stages.choose_backend import cpu_backend
from gpu_stages.core.blas import one_blas_thread
from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.live.result import LiveResult
from gpu_stages.live.stage_runner import StageRunner
from gpu_stages.settings import Settings
from sensor_sim import PRESETS, SyntheticScene

LINES, ROUNDS = 4000, 15


def stage(lines, **options):
    """As the processor runs it from a stream's first line on: cleaning, refits and threshold."""
    cleaning = CleaningRule.declared(*lines[0].shape, lines[0].dtype)
    runner = StageRunner(Settings.of(anomaly=True, **options), cleaning, cpu_backend())
    for row, line in enumerate(lines):
        runner.attach(LiveResult(row, None, None, None, {}), line)
        runner.upkeep(None, {})
    assert not runner.chain.failures, runner.chain.failures


def erx(lines, dimensions=5, momentum=0.1):
    """After Garske et al. 2024: a sparse random projection, and moving means and covariances."""
    bands = lines[0].shape[1]
    sparsity = np.sqrt(bands)
    odds = [0.5 / sparsity, 1 - 1 / sparsity, 0.5 / sparsity]
    weights = np.random.default_rng(0).choice([-1, 0, 1], (bands, dimensions), p=odds)
    weights = weights * np.sqrt(sparsity / dimensions)
    mean = covariance = None
    scores = []
    for line in lines:
        points = line @ weights
        own_mean, own_covariance = points.mean(axis=0), np.cov(points, rowvar=False)
        if mean is None:
            mean, covariance = own_mean, own_covariance
        mean = (1 - momentum) * mean + momentum * own_mean
        covariance = (1 - momentum) * covariance + momentum * own_covariance
        factor = np.linalg.cholesky(covariance + 1e-5 * np.eye(dimensions))
        distances = np.linalg.norm(solve_triangular(factor, (points - mean).T, lower=True), axis=0)
        scores.append((distances - distances.mean()) / distances.std())
    return scores


def main():
    cube = SyntheticScene(PRESETS["wtc-sim"]).cube()
    # Back and forth over the scene, so that the ground has no seam.
    lines = (([*cube, *cube[::-1]]) * LINES)[:LINES]
    detectors = {
        "`--anomaly`": (stage, lines),
        "`--anomaly-method rx`": (lambda x: stage(x, anomaly_method="rx"), lines[:500]),
        "ERX in NumPy": (erx, lines),
        "Spectral Python's RX, on a whole cube": (spectral.rx, cube[:100]),
    }
    rates = {name: [] for name in detectors}
    with one_blas_thread():
        for _ in range(ROUNDS):
            for name, (detector, given) in detectors.items():
                started = time.thread_time()
                detector(given)
                rates[name].append(len(given) / (time.thread_time() - started))
    print("| detector | lines a second | times ERX |\n|---|---|---|")
    for name, own in rates.items():
        ratio = np.median(np.divide(own, rates["ERX in NumPy"]))
        print(f"| {name} | {np.median(own):,.0f} | {ratio:.2f} |")


if __name__ == "__main__":
    main()
