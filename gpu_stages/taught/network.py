"""A network with one hidden layer, for classes that no plane parts."""

import numpy as np

from gpu_stages.arrays import Doubles, Indices

UNITS = 64
STEPS, BATCH = 1000, 128
FIRST_RATE = 0.01  # of learning; it falls to zero
DECAY, DROPOUT = 3e-4, 0.3  # against learning the taught objects by heart


def train_network(inputs: Doubles, classes: Indices, count: int) -> tuple[Doubles, Doubles]:
    """The layers (k + 1, UNITS) and (UNITS + 1, count), offsets last, for inputs (n, k) near 1.

    Adam (Kingma and Ba 2015) lowers the cross-entropy of batches that hold all classes alike.
    """
    rng = np.random.default_rng(0)
    given = np.column_stack([inputs, np.ones(len(inputs))]).astype(np.float32)
    first = rng.normal(0, given.shape[1] ** -0.5, (given.shape[1], UNITS)).astype(np.float32)
    second = np.zeros((UNITS + 1, count), np.float32)
    averages = [(np.zeros_like(layer), np.zeros_like(layer)) for layer in (first, second)]
    chances = 1 / np.bincount(classes)[classes]
    units = np.ones((BATCH, UNITS + 1), np.float32)
    for step, rows in enumerate(rng.choice(len(given), (STEPS, BATCH), p=chances / chances.sum())):
        batch = given[rows]
        sums = batch @ first
        slopes = ((sums > 0) & (rng.random(sums.shape, np.float32) > DROPOUT)).astype(np.float32)
        slopes /= 1 - DROPOUT
        units[:, :-1] = sums * slopes
        scores = units @ second
        errors = np.exp(scores - scores.max(axis=1, keepdims=True))
        errors /= errors.sum(axis=1, keepdims=True)
        errors[np.arange(BATCH), classes[rows]] -= 1
        gradients = batch.T @ (errors @ second[:-1].T * slopes), units.T @ errors
        rate = FIRST_RATE * (1 - step / STEPS)
        for layer, total, (mean, square) in zip((first, second), gradients, averages, strict=True):
            gradient = total / BATCH + DECAY * layer
            mean += 0.1 * (gradient - mean)
            square += 0.01 * (gradient**2 - square)
            layer -= rate * mean / (np.sqrt(square) + 1e-8)
    return first.astype(float), second.astype(float)
