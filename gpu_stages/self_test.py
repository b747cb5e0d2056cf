"""Every kernel of a back end against the CPU's, on seeded lines: for `streamer doctor` and tests.

Pixels and maps that decide an index are small whole numbers, whose float32 sums are exact in any
order, and each line repeats its first half. So every extreme is a tie, which must go the same way.
"""

from collections.abc import Callable, Iterator
from dataclasses import astuple, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpu_stages.arrays import Affine, ConstantAffine, Doubles, Floats
from gpu_stages.core.backend import Backend, LocalExtremesRing, NeighbourRing
from gpu_stages.core.block import Block
from gpu_stages.core.cleaning import Calibration, CleaningRule
from gpu_stages.core.line_store import MemoryStore
from gpu_stages.core.solver import Solver
from gpu_stages.settings import SOLVERS
from gpu_stages.unmixer import OnlineUnmixer

FILL, SATURATION, LOST_ROW = 4321, 5000, 2
EXACT, ROUNDING, ABUNDANCES = 0.0, 1e-5, 1e-4

# Values, each with the share of their largest magnitude by which they may differ.
Results = list[tuple[Any, float]]


class Trial(NamedTuple):
    block: Block
    endmembers: Doubles  # (p, bands)

    @classmethod
    def of(
        cls, lines: int, samples: int, bands: int, count: int, dtype: str, adjusted: bool = False
    ) -> "Trial":
        """At least 5 lines, with each kind of bad value. Adjusted: calibrated and weighted."""
        rng = np.random.default_rng([lines, samples, bands])
        endmembers = rng.uniform(200, 3000, (count, bands))
        cube = rng.dirichlet(np.full(count, 0.3), (lines, samples)) @ endmembers
        cube = (cube + rng.normal(0, 20, cube.shape)).round().astype(dtype)
        cube[:, samples - samples // 2 :] = cube[:, : samples // 2]
        good = np.arange(bands) != 2
        cube[::2, :, ~good] = np.nan if cube.dtype.kind == "f" else FILL
        cube[1, 0, -1], cube[1, -1, 0], cube[3, -1, good] = FILL, SATURATION, 0
        calibration = spp_weights = None
        if adjusted:
            dark, gain = rng.integers(0, 50, cube.shape[1:]), rng.choice([0.5, 1], cube.shape[1:])
            calibration = Calibration(dark.astype(np.float32), gain.astype(np.float32))
            spp_weights = rng.choice(np.array([0.5, 1], np.float32), (lines, samples))
        cleaning = CleaningRule.declared(
            samples, bands, dtype, good_bands=good, ignore_value=FILL, saturation=SATURATION
        )
        cleaning = replace(cleaning, columns=np.arange(samples) != 9, calibration=calibration)
        store = MemoryStore()
        for row in set(range(lines)) - {LOST_ROW}:
            store.put(row, cube[row])
        shifted = cleaning.shifted_to(endmembers.mean(axis=0).round())
        return cls(Block(store, 0, lines, 0, shifted, spp_weights), cleaning.blank(endmembers))

    def whole_map(self, outputs: int) -> Affine:
        """From the bands, with the rule's shift going to 0."""
        matrix = _whole_numbers(self.block.cleaning.shape[1], outputs)
        return Affine(matrix, -self.block.cleaning.shift @ matrix)


def _whole_numbers(*shape: int) -> Doubles:
    return np.random.default_rng(shape).choice([-2.0, -1, 1, 2], shape)


def _survey(backend: Backend, trial: Trial) -> Results:
    return [(field, EXACT) for field in astuple(backend.survey(trial.block))]


def _moments(backend: Backend, trial: Trial) -> Results:
    moments = backend.moments(trial.block)
    return [(moments.count, EXACT), (moments.first, ROUNDING), (moments.second, ROUNDING)]


def _coordinates(backend: Backend, trial: Trial) -> Results:
    return [(backend.coordinates(trial.block, trial.whole_map(len(trial.endmembers))), EXACT)]


def _norms(backend: Backend, trial: Trial) -> Results:
    count = len(trial.endmembers)
    points = backend.project(trial.block, trial.whole_map(count))
    transform = Affine(_whole_numbers(count, count + 1), np.arange(count + 1.0))
    euclidean = backend.norms(points, transform, "euclidean")
    return [(backend.norms(points, transform, "max"), EXACT), (euclidean, ROUNDING)]


def _forward_sum(backend: Backend, trial: Trial) -> Results:
    return [(backend.forward_sum(trial.block, trial.whole_map(1).matrix[:, 0]), EXACT)]


def _skewers(backend: Backend, trial: Trial) -> Results:
    count = len(trial.endmembers)
    points = backend.project(trial.block, trial.whole_map(count))
    return [(part, EXACT) for part in backend.skewer_extremes(points, _whole_numbers(count, 37))]


def _unmix(method: str, backend: Backend, trial: Trial) -> Results:
    return _unmixed(trial, *backend.unmix(trial.block, Solver.of(trial.endmembers, method)))


def _unmixed(trial: Trial, abundances: Floats, rmse: Floats) -> Results:
    # An RMSE is as exact as the pixels are, however small it is.
    return [(abundances, ABUNDANCES), (np.append(rmse, trial.endmembers.max()), ROUNDING)]


def _pushed(ring: NeighbourRing | LocalExtremesRing, block: Block) -> list[Any]:
    spp_weights = [None] * block.shape[0] if block.spp_weights is None else block.spp_weights
    return [ring.push(*pair) for pair in zip(block.lines(), spp_weights, strict=True)]


def _neighbours(distance: str, backend: Backend, trial: Trial) -> Results:
    tables = np.array(
        _pushed(backend.open_neighbours(trial.block.cleaning, 2, distance), trial.block)
    )
    return [(tables, ROUNDING), (tables[:, 0, 2], EXACT)]


def _local_extremes(backend: Backend, trial: Trial) -> Results:
    ring = backend.open_local_extremes(trial.block.cleaning, 3, trial.whole_map(33).matrix)
    return [(_pushed(ring, trial.block), EXACT)]


def _live_chain(backend: Backend, trial: Trial) -> Results:
    """All the lines are in flight together, and each has a model of its own."""
    block, count = trial.block, len(trial.endmembers)
    chain = backend.open_live(block.cleaning, block.shape[0], float)
    for row, line in enumerate(block.lines()):
        if line is not None:
            some = max(1, count - row % 3)
            solver = Solver.of(trial.endmembers[:some], SOLVERS[row % len(SOLVERS)])
            chain.set_model(solver, trial.whole_map(some))
            chain.submit(row, line)
    results: Results = []
    for output in chain.collect(wait=True):
        results += _unmixed(trial, output.abundances, output.rmse)
        results += (output.extremes, EXACT), (output.extreme_samples, EXACT)
    moments, resident = chain.rotate(None)
    assert moments is not None
    results += (moments.count, EXACT), (moments.first, ROUNDING), (moments.second, ROUNDING)
    return results + _moments(backend, trial._replace(block=replace(block, resident=resident)))


def _stage_work(backend: Backend, trial: Trial) -> Results:
    """What stages ask of lines that have just been unmixed, with and without every other column."""
    block = replace(trial.block, spp_weights=None)
    cleaning, constant = block.cleaning, ConstantAffine(*trial.whole_map(3))
    fewer = replace(cleaning, columns=cleaning.columns & (np.arange(block.shape[1]) % 2 == 0))
    chain = backend.open_live(cleaning, None, float, statistics=False)
    chain.set_model(Solver.of(trial.endmembers), None)
    results: Results = []
    for row, line in enumerate(block.lines()):
        if line is not None:
            chain.submit(row, line)
            chain.collect(wait=True)
            last = replace(block, start=row, stop=row + 1, resident=chain.recent)
            for affine in constant, trial.whole_map(1 + row % 2):
                results.append((backend.coordinates(last, affine), EXACT))
            moments = backend.moments(replace(last, start=max(row - 1, 0), cleaning=fewer))
            results += (moments.count, EXACT), (moments.second, ROUNDING)
    return results


def stream(backend: Backend, trial: Trial) -> Results:
    """A whole scene, through the live stages and the final pass."""
    block = trial.block
    unmixer = OnlineUnmixer(
        len(trial.endmembers), backend=backend, screen=block.cleaning, lines=block.shape[0]
    )
    for row, line in enumerate(block.lines()):
        if line is not None:
            unmixer.push(line, row)
    result = unmixer.finish()
    stayed = unmixer.backend is backend
    return [(stayed, EXACT), (result.positions, EXACT), (result.abundances, ABUNDANCES)]


CHECKS: dict[str, Callable[[Backend, Trial], Results]] = {
    "survey": _survey,
    "moments": _moments,
    "coordinates": _coordinates,
    "norms": _norms,
    "forward sum": _forward_sum,
    "skewers": _skewers,
    **{method: partial(_unmix, method) for method in SOLVERS},
    **{distance: partial(_neighbours, distance) for distance in ("angle", "sid")},
    "local extremes": _local_extremes,
    "live chain": _live_chain,
    "stages": _stage_work,
}


def differences(found: Results, wanted: Results) -> Iterator[str]:
    """A few words on each result that is not as wanted."""
    if len(found) != len(wanted):
        yield f"{len(found)} results, not {len(wanted)}"
        return
    for number, (pair, (reference, share)) in enumerate(zip(found, wanted, strict=True)):
        ours, theirs = np.asarray(pair[0], float), np.asarray(reference, float)
        if not np.array_equal(np.isnan(ours), np.isnan(theirs)):
            yield f"result {number} has another shape, or NaN in other places"
            continue
        error, size = (np.nanmax(np.abs(x), initial=0) for x in (ours - theirs, theirs))
        if error > share * size:
            yield f"result {number} is off by {error:.3g} in {size:.3g}"
