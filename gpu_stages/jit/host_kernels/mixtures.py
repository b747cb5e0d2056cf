"""Each pixel as a mixture of known materials, from its coordinates. docs/algorithms.md says why.

For a pixel x and spectra E, minimise |x - a E|^2 + w d^2 over a >= 0, where d is how far the sum of
a lies outside the range that shade allows. The method is that of Lawson and Hanson (1974), which
only ever factors independent spectra, so that there may be more spectra than bands.
"""

from typing import Any

import numpy as np

from gpu_stages.arrays import Doubles, Floats, Indices, Raw
from gpu_stages.jit.compiler import finite_kernel, kernel

# Entries of `limits`, as spectra.materials.Limits describes them.
BANDS, LEAST_SUM, MOST_SUM, DARKEST, BRIGHTEST, STIFFNESS, FLOOR, NOISE, PURE, GAIN, DOUBT = range(
    11
)
# Rows of the (7, n) vectors that hold one pixel's state.
TARGET, AMOUNTS, TRIAL, PIVOTS, FORWARD, SLOPES, SHARES = range(7)
# Rows of the (6, samples) vectors that hold one line's state.
INSIDE, ROUGH, PRODUCT, COST, AMOUNT, BEST = range(6)
NEGLIGIBLE = 1e-7  # of a gradient, relative to the lengths of the pixel and the spectrum
DEPENDENT = 1e-11  # of a pivot, relative to its diagonal entry
DARK = 0.25  # a class with this share of another's brightness is dark beside it
TOO_DARK = 0.6  # of the least length that a known pixel has
LEAST_OBJECT = 0.125  # half a pixel in the deepest shade


@finite_kernel
def _extend(
    gram: Doubles, weight: float, members: Indices, row: int, lower: Doubles, state: Doubles
) -> bool:
    """Add a row to L D L' of the members' gram + weight, and to FORWARD. False if dependent."""
    source = members[row]
    whole = gram[source, source] + weight
    diagonal, value = whole, state[TARGET, source]
    for column in range(row):
        entry = gram[source, members[column]] + weight
        for k in range(column):
            entry -= state[TRIAL, k] * lower[column, k]
        state[TRIAL, column] = entry
        factor = entry * state[PIVOTS, column]
        lower[row, column] = factor
        diagonal -= entry * factor
        value -= factor * state[FORWARD, column]
    state[PIVOTS, row], state[FORWARD, row] = 1 / max(diagonal, DEPENDENT * whole), value
    return diagonal > DEPENDENT * whole


@finite_kernel
def _settle(
    gram: Doubles, weight: float, members: Indices, size: int, lower: Doubles, state: Doubles
) -> int:
    """Move AMOUNTS to the members' best, dropping those that reach 0. Gives how many remain."""
    while True:
        for row in range(size):
            state[TRIAL, row] = state[FORWARD, row] * state[PIVOTS, row]
        for row in range(size - 1, 0, -1):
            for column in range(row):
                state[TRIAL, column] -= lower[row, column] * state[TRIAL, row]
        step, blocking = 1.0, -1
        for row in range(size):
            now, trial = state[AMOUNTS, row], state[TRIAL, row]
            if trial < 0 and now <= step * (now - trial):
                step, blocking = now / (now - trial), row
        for row in range(size):
            now = state[AMOUNTS, row]
            state[AMOUNTS, row] = max(0.0, now + step * (state[TRIAL, row] - now))
        if blocking < 0:
            return size
        size -= 1
        for row in range(blocking, size):
            members[row], state[AMOUNTS, row] = members[row + 1], state[AMOUNTS, row + 1]
            _extend(gram, weight, members, row, lower, state)


@finite_kernel
def _descend(
    model: Any, weight: float, least: float, size: int, members: Indices, lower: Doubles, state: Any
) -> int:
    """From the members' AMOUNTS to the solution. Gives the number of its members."""
    gram, inverse_lengths = model
    count = len(gram)
    for row in range(size):
        _extend(gram, weight, members, row, lower, state)
    size = _settle(gram, weight, members, size, lower, state)
    for _ in range(4 * count):
        total = 0.0
        for row in range(size):
            total += state[AMOUNTS, row]
        for other in range(count):
            state[SLOPES, other] = state[TARGET, other] - weight * total
        for row in range(size):
            amount, member = state[AMOUNTS, row], members[row]
            for other in range(count):
                state[SLOPES, other] -= amount * gram[member, other]
        entering, steepest = -1, least
        for other in range(count):
            slope = state[SLOPES, other] * inverse_lengths[other]
            if slope > steepest:
                entering, steepest = other, slope
        if entering < 0 or size == count:
            break
        members[size], state[AMOUNTS, size] = entering, 0
        if not _extend(gram, weight, members, size, lower, state):
            break
        size = _settle(gram, weight, members, size + 1, lower, state)
    return size


@finite_kernel
def _mix(model: Any, limits: Doubles, square: float, room: Any) -> tuple[int, float]:
    """Solve for TARGET, from members[0] alone. Gives the members' number, and |x|^2 less misfit."""
    members, lower, state = room
    gram, least = model[0], NEGLIGIBLE * np.sqrt(square)
    state[AMOUNTS, 0] = 0
    size = _descend(model, 0.0, least, 1, members, lower, state)
    total = 0.0
    for row in range(size):
        total += state[AMOUNTS, row]
    bound, pull = min(max(total, limits[LEAST_SUM]), limits[MOST_SUM]), 0.0
    if bound != total:
        # The cost is convex, so its least lies beyond the same bound, where it is quadratic.
        weight = limits[STIFFNESS] * square / bound**2
        pull = weight * bound
        for other in range(len(gram)):
            state[TARGET, other] += pull
        size = _descend(model, weight, least, size, members, lower, state)
    explained = 0.0
    for row in range(size):
        value = 2 * (state[TARGET, members[row]] - pull)
        for column in range(size):
            value -= state[AMOUNTS, column] * gram[members[row], members[column]]
        explained += value * state[AMOUNTS, row]
    return size, explained


@kernel
def _noise(rough: Doubles) -> float:
    """A band's variance, by the mean of ROUGH without what an unknown material adds to it."""
    ceiling, mean = np.inf, 0.0
    for _ in range(3):
        total, count = 0.0, 0.0
        for sample in range(len(rough)):
            within = rough[sample] <= ceiling
            total += rough[sample] if within else 0.0
            count += 1.0 if within else 0.0
        mean = total / max(count, 1.0)
        ceiling = 4 * mean
    return mean


@kernel
def _match_singly(
    points: Floats, spectra: Doubles, limits: Doubles, across: Doubles, line: Doubles
) -> None:
    """INSIDE, ROUGH, and the BEST single spectrum with its AMOUNT and COST, for a whole line.

    Each loop runs along the line, and stores only where it must, so that it is vectorised.
    """
    (samples, axes), rank = points.shape, spectra.shape[1]
    inside, rough, products, costs = line[INSIDE], line[ROUGH], line[PRODUCT], line[COST]
    amounts, best = line[AMOUNT], line[BEST]
    for sample in range(samples):
        inside[sample] = rough[sample] = best[sample] = 0
        costs[sample], amounts[sample] = np.inf, 0
    for axis in range(axes):
        values, into = across[axis], inside if axis < rank else rough
        share = 1.0 if axis < rank else 1 / (axes - rank)
        for sample in range(samples):
            values[sample] = points[sample, axis]
        for sample in range(samples):
            into[sample] += share * values[sample] * values[sample]
    darkest, brightest = limits[DARKEST], limits[BRIGHTEST]
    for index in range(len(spectra)):
        square = 0.0
        for sample in range(samples):
            products[sample] = 0
        for axis in range(rank):
            value, values = spectra[index, axis], across[axis]
            square += value * value
            for sample in range(samples):
                products[sample] += value * values[sample]
        inverse = 1 / square
        for sample in range(samples):
            amount = products[sample] * inverse
            amount = darkest if amount < darkest else amount
            amount = brightest if amount > brightest else amount
            cost = inside[sample] + amount * (amount * square - 2 * products[sample])
            wins = 1.0 if cost < costs[sample] else 0.0
            best[sample] += wins * (index - best[sample])
            amounts[sample] = wins * amount + (1 - wins) * amounts[sample]
            costs[sample] = cost if cost < costs[sample] else costs[sample]


@finite_kernel
def _share_out(
    size: int,
    members: Indices,
    classes: Indices,
    peaks: Doubles,
    doubt: float,
    kinds: int,
    state: Any,
) -> float:
    """SHARES, by class, of the members' AMOUNTS. Gives the sum that both have.

    Much of a dark spectrum is needed to make up for a little misfit, so doubt counts against it.
    """
    total, weighed = 0.0, 0.0
    for kind in range(kinds):
        state[SHARES, kind] = 0
    for row in range(size):
        amount, peak = state[AMOUNTS, row], peaks[members[row]]
        share = amount * peak / (peak + doubt)
        state[SHARES, classes[members[row]]] += share
        total, weighed = total + amount, weighed + share
    for kind in range(kinds if weighed > 0 else 0):
        state[SHARES, kind] *= total / weighed
    return total


@finite_kernel
def _leader(shares: Doubles, brightness: Doubles) -> int:
    """The class that covers most of a pixel. Shade falls on an object, not on the belt below."""
    first = 0
    for kind in range(len(brightness)):
        first = kind if shares[kind] > shares[first] else first
    second, most, others = first, LEAST_OBJECT, 0.0
    for kind in range(len(brightness)):
        if DARK * brightness[kind] > brightness[first]:
            others += shares[kind]
            if shares[kind] > most:
                second, most = kind, shares[kind]
    return second if min(shares[first], 1 - others) < 0.5 else first


@finite_kernel
def _product(spectra: Doubles, index: int, points: Floats, sample: int) -> float:
    value = 0.0
    for axis in range(spectra.shape[1]):
        value += spectra[index, axis] * points[sample, axis]
    return value


@finite_kernel
def _blend(
    points: Floats,
    sample: int,
    inside: float,
    beyond: float,
    single: tuple[int, float, float],
    mixed: float,
    library: tuple[Any, ...],
    limits: Doubles,
    room: tuple[Any, ...],
) -> tuple[float, float]:
    """SHARES of so much of the best mixture, and the rest of the single spectrum.

    single is that spectrum, its amount and its cost. Gives the blend's cost and sum.
    """
    spectra, gram, inverse_lengths, classes, peaks, _, brightness = library
    (members, _, state), (best, amount, cost) = room, single
    for other in range(len(spectra)):
        state[TARGET, other] = _product(spectra, other, points, sample)
    members[0] = best
    size, explained = _mix((gram, inverse_lengths), limits, inside + beyond, room)
    cost += mixed * (max(inside - explained, 0.0) - cost)
    for member in range(size):
        state[AMOUNTS, member] *= mixed
    members[size], state[AMOUNTS, size] = best, (1 - mixed) * amount
    doubt = limits[DOUBT] * np.sqrt(cost + beyond)
    return cost, _share_out(size + 1, members, classes, peaks, doubt, len(brightness), state)


@kernel
def solve(
    points: Floats,
    outside: Floats,
    library: tuple[Any, ...],
    limits: Doubles,
    room: tuple[Any, ...],
    abundances: Floats,
    rmse: Floats,
    labels: Raw,
) -> None:
    """Fill abundances (lines, samples, p), which are 0, and rmse and labels (lines, samples).

    points (lines, samples, k) are coordinates, and outside the RMSE that they leave, or NaN.
    """
    spectra, _, inverse_lengths, classes, _, tolerances, brightness = library
    state, across, line = room[2:]
    kinds, bands, rough = len(brightness), limits[BANDS], points.shape[2] - spectra.shape[1]
    dim, per_band = np.inf, 1 / bands
    for inverse in inverse_lengths:
        dim = min(dim, (TOO_DARK * limits[DARKEST] / inverse) ** 2)
    dark_length = 0.0
    for length in brightness:
        dark_length = max(dark_length, DARK * length)
    for row in range(len(points)):
        _match_singly(points[row], spectra, limits, across, line)
        noise = _noise(line[ROUGH])
        noisy = limits[NOISE] * noise
        for sample in range(points.shape[1]):
            if not outside[row, sample] < np.inf:
                rmse[row, sample], labels[row, sample] = np.nan, 0
                for kind in range(kinds):
                    abundances[row, sample, kind] = np.nan
                continue
            beyond = bands * np.float64(outside[row, sample]) ** 2 + rough * line[ROUGH, sample]
            inside, best = line[INSIDE, sample], int(line[BEST, sample])
            cost, total, leader = max(line[COST, sample], 0.0), line[AMOUNT, sample], classes[best]
            # What one spectrum explains but for noise is pure, and what is too dark to be known
            # is not worth solving. Both change gradually, so that rounding makes no result jump.
            pure = limits[PURE] * noise + limits[GAIN] * max(beyond - noisy, 0.0) + 1e-13 * inside
            mixed = 0.0 if cost <= pure else min(cost / max(pure, 1e-300) - 1, 1.0)
            if inside < 2 * dim:
                mixed *= max(inside / dim - 1, 0.0)
                product = max(_product(spectra, best, points[row], sample), 0.0)
                total = product * inverse_lengths[best] ** 2
                cost = max(inside - total * product, 0.0)
            if mixed > 0:
                single = best, total, cost
                cost, total = _blend(
                    points[row], sample, inside, beyond, single, mixed, library, limits, room[:3]
                )
            if mixed > 0 and total > 0:
                for kind in range(kinds):
                    abundances[row, sample, kind] = state[SHARES, kind] / total
                leader = _leader(state[SHARES], brightness)
            else:
                abundances[row, sample, leader] = 1
            rmse[row, sample] = np.sqrt((cost + beyond) * per_band)
            fits = cost + beyond <= tolerances[leader] * (inside + beyond) + noisy + limits[FLOOR]
            # Lakes differ many times over in what little they reflect, so the dark may be darker.
            is_dark = classes[best] == leader and inverse_lengths[best] * dark_length > 1
            lit = limits[DARKEST] * (DARK if is_dark else 1) < total < limits[BRIGHTEST]
            labels[row, sample] = (leader if fits and lit else kinds) + 1
