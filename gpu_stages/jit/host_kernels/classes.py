"""Each pixel's class under a taught classifier, from its few coordinates.

taught/classifier.py defines the terms and the arrays, and docs/algorithms.md gives the reasons.
"""

from typing import Any

import numpy as np

from gpu_stages.arrays import Doubles, Floats, Indices, Raw
from gpu_stages.jit.compiler import finite_kernel, kernel

# Columns of a classifier's `bounds`.
FAINTEST, BRIGHTEST, USUAL_NOISE, NOISE_ALLOWANCE, MOST_RESIDUAL = range(5)
# Entries of `constants`, as taught.classifier.Constants describes them.
UNIT, FLATNESS, PIXEL_NOISE, RESIDUAL, ROUGH_RESIDUAL, SWING, BACKGROUND = range(7)
# Rows of the (5, samples) state of the pixels that are not plainly the background.
CONTRAST, DEPARTURE, BRIGHTNESS, MISFIT, ROUGH = range(5)
DARKEST_BELT = 1 / 81  # of its brightest, so a third of its usual length
NEGLIGIBLE_SCORE = -16.0  # relative to the best class's; float32 loses its share
NOISE_DEVIATIONS = 4.0  # by which an estimate of the noise may be too low


@kernel
def _describe(
    points: Floats, rmse: Floats, bounds: Doubles, constants: Doubles, room: Any, out: Any
) -> tuple[int, float]:
    """Mark what is plainly background or without data, and put the other pixels into the room.

    Gives their number, and the mean square of the whole line on the rough axis.
    """
    features, _, _, state, places, _, _ = room
    shares, classes, confidence = out
    axes = len(features) - 1
    last = points.shape[1] - 1
    unit = constants[UNIT]
    background = int(constants[BACKGROUND])
    faintest = bounds[0, FAINTEST]
    for kind in range(len(bounds)):
        faintest = min(faintest, bounds[kind, FAINTEST])
    darkest = np.sqrt(DARKEST_BELT * bounds[background, BRIGHTEST]) if background >= 0 else 0.0
    count = valid = 0
    rough_total = 0.0
    for sample in range(len(rmse)):
        if np.isnan(rmse[sample]):
            shares[sample, :] = confidence[sample] = np.nan
            classes[sample] = 0
            continue
        shape = level = np.float32(0)
        for axis in range(axes):
            shape += points[sample, axis] ** 2
        for axis in range(axes, last):
            level += points[sample, axis] ** 2
        brightness = (shape + level) * unit**2
        contrast = shape * unit**2 + constants[FLATNESS] ** 2 * brightness + 1e-30
        misfit = (rmse[sample] * unit) ** 2
        across = shape * unit**2
        if last == axes + 2:
            across += (points[sample, axes + 1] * unit) ** 2
        noise = 2 * (last - 1) * constants[PIXEL_NOISE] * misfit
        departure = max(across - noise, 0.0) + constants[FLATNESS] ** 2 * brightness
        if brightness < darkest**2:
            departure += (darkest - np.sqrt(brightness)) ** 2
        rough = (points[sample, last] * unit) ** 2
        rough_total += rough
        valid += 1
        if background >= 0 and departure < faintest and brightness <= bounds[background, BRIGHTEST]:
            shares[sample, background] = confidence[sample] = 1
            classes[sample] = background + 1
            continue
        factor = np.float32(unit / np.sqrt(contrast))
        for axis in range(axes):
            features[axis, count] = points[sample, axis] * factor
        features[axes, count] = np.log(np.float32(brightness + 1e-30))
        state[CONTRAST, count] = contrast
        state[DEPARTURE, count] = departure
        state[BRIGHTNESS, count] = brightness
        state[MISFIT, count] = misfit
        state[ROUGH, count] = rough
        places[count] = sample
        count += 1
    return count, rough_total / max(valid, 1)


@finite_kernel
def _layer(inputs: Floats, weights: Floats, count: int, least: float, outputs: Floats) -> None:
    """The first count columns of weights' times inputs. The last row of weights is the offset."""
    for output in range(weights.shape[1]):
        sums = outputs[output]
        offset = weights[len(weights) - 1, output]
        for pixel in range(count):
            sums[pixel] = offset
        for source in range(len(weights) - 1):
            weight = weights[source, output]
            values = inputs[source]
            for pixel in range(count):
                sums[pixel] += weight * values[pixel]
        for pixel in range(count):
            sums[pixel] = max(sums[pixel], np.float32(least))


@finite_kernel
def _choose(scores: Floats, count: int, places: Indices, chosen: Indices, shares: Floats) -> None:
    """Each pixel's best class, and the softmax of its scores."""
    for pixel in range(count):
        best = 0
        for kind in range(len(scores)):
            if scores[kind, pixel] > scores[best, pixel]:
                best = kind
        chosen[pixel] = best
        own = shares[places[pixel]]
        own[best] = total = np.float32(1)
        for kind in range(len(scores)):
            below = scores[kind, pixel] - scores[best, pixel]
            if below > NEGLIGIBLE_SCORE and kind != best:
                own[kind] = np.exp(below)
                total += own[kind]
        if total > 1:
            for kind in range(len(scores)):
                own[kind] /= total


@finite_kernel
def _bound_noise(count: int, line_noise: float, room: Any) -> None:
    """By class, the most that a band's variance can be in this line. Bright pixels have more."""
    _, _, _, state, _, chosen, noise = room
    noise[:] = 0
    for pixel in range(count):
        noise[0, chosen[pixel]] += state[ROUGH, pixel]
        noise[1, chosen[pixel]] += 1
    for kind in range(noise.shape[1]):
        pixels = max(noise[1, kind], 1.0)
        doubt = 1 + NOISE_DEVIATIONS * np.sqrt(2 / pixels)
        noise[0, kind] = max(noise[0, kind] / pixels, line_noise) * doubt


@finite_kernel
def _is_typical(pixel: int, kind: int, model: Any, constants: Doubles, room: Any) -> bool:
    """Whether a pixel is as near to its class, inside and outside the axes, as the taught were."""
    _, _, centres, spreads, bounds = model
    features, _, _, state, _, _, noise = room
    contrast = state[CONTRAST, pixel]
    misfit = state[MISFIT, pixel]
    # The limit holds the swing of the taught noise, but not that of any more.
    added = max(noise[0, kind] - bounds[kind, USUAL_NOISE] * contrast, 0.0)
    explained = (noise[0, kind] + added * constants[SWING]) * constants[ROUGH_RESIDUAL]
    residual = misfit * constants[RESIDUAL] - explained
    if residual > bounds[kind, MOST_RESIDUAL] * contrast:
        return False
    excess = max(misfit * constants[PIXEL_NOISE] / contrast - bounds[kind, USUAL_NOISE], 0.0)
    allowed = np.float32(excess * bounds[kind, NOISE_ALLOWANCE])
    distance = np.float32(0)
    for axis in range(centres.shape[1]):
        apart = features[axis, pixel] - centres[kind, axis]
        distance += apart * apart / (spreads[kind, axis] + allowed)
    return bool(distance <= 1)


@kernel
def classify(
    points: Floats,
    rmse: Floats,
    model: Any,
    constants: Doubles,
    room: Any,
    shares: Floats,
    classes: Raw,
    confidence: Floats,
) -> None:
    """Of points (lines, samples, axes) and the RMSE outside their axes. shares must be zeros."""
    hidden, weights, _, _, bounds = model
    features, units, scores, state, places, chosen, _ = room
    background = int(constants[BACKGROUND])
    for line in range(len(points)):
        out = shares[line], classes[line], confidence[line]
        count, line_noise = _describe(points[line], rmse[line], bounds, constants, room, out)
        _layer(features, hidden, count, 0.0, units)
        _layer(units if len(units) else features, weights, count, -1e30, scores)
        _choose(scores, count, places, chosen, shares[line])
        _bound_noise(count, line_noise, room)
        for pixel in range(count):
            kind = chosen[pixel]
            sample = places[pixel]
            brightness = state[BRIGHTNESS, pixel]
            known = _is_typical(pixel, kind, model, constants, room)
            if state[DEPARTURE, pixel] >= bounds[kind, FAINTEST]:
                known = known and brightness <= bounds[kind, BRIGHTEST]
            elif background >= 0 and (known or brightness <= bounds[background, BRIGHTEST]):
                kind = background  # an object covers too little of this pixel
                known = True
                shares[line, sample, :] = 0
                shares[line, sample, kind] = 1
            else:
                known = False
            classes[line, sample] = kind + 1 if known else len(bounds) + 1
            confidence[line, sample] = shares[line, sample, kind] if known else 0
