"""16-bit counts take integer kernels where those are accurate enough, and float32 elsewhere."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpu_stages.arrays import Affine
from gpu_stages.core.block import Block
from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.core.solver import Solver
from gpu_stages.cpu.backend import CpuBackend
from gpu_stages.cpu.compiled import blocks
from gpu_stages.cpu.operands import BlockLines, Operands, Workspace, strip_for
from streamer.formats import ArrayCube
from tests import reference

EDGES = {
    "int16": [-32768, -32767, -32766, -10000, -9999, -9998, -1, 0, 32766, 32767],
    "uint16": [0, 32766, 32767, 32768, 65534, 65535],
}


def mixtures(seed=0, samples=70, bands=75, count=5, peak=9000, noise=20, dtype="int16"):
    """A cube of three lines, and its whole-numbered endmembers."""
    rng = np.random.default_rng(seed)
    walks = rng.normal(size=(count, bands)).cumsum(axis=1)
    walks -= walks.min() - 1
    spectra = (walks * peak / walks.max()).round()
    cube = rng.dirichlet(np.full(count, 0.3), (3, samples)) @ spectra
    cube += rng.normal(0, noise, cube.shape)
    span = np.iinfo(dtype)
    return cube.round().clip(span.min, span.max).astype(dtype), spectra


def block_of(cube, **declared):
    cleaning = CleaningRule.declared(*cube.shape[1:], cube.dtype, **declared)
    return Block(ArrayCube(cube), 0, len(cube), 0, cleaning.shifted_to(cube.mean(axis=(0, 1))))


def needs_floats(block, spectra):
    """Whether any pixel was converted to float32."""
    space, model = Workspace(block.cleaning, strip_for(block.cleaning)), Solver.of(spectra)
    operands, lines = Operands(block.cleaning, model), BlockLines(block)
    results = operands.results(*block.shape)
    blocks.unmix(*lines.cleaned_in(space), operands.arguments, results, np.empty(0, np.int64))
    return space.pixels.any()


def assert_equals_float64(block, spectra):
    cube, used = np.array(block.lines()), block.cleaning.bands
    valid = np.array([block.cleaning.valid(line) for line in cube])
    pixels = cube[valid][:, used].astype(float)
    abundances, rmse = CpuBackend().unmix(block, Solver.of(block.cleaning.blank(spectra)))
    wanted, wanted_rmse = reference.ucls(pixels, spectra[:, used])
    # Float32 cannot hold the abundances of a pixel that is a hundred times too bright to 1e-4.
    limits = np.maximum(1e-4, 1e-5 * np.abs(wanted).max(axis=1, keepdims=True))
    assert (np.abs(abundances[valid] - wanted) <= limits).all()
    np.testing.assert_allclose(rmse[valid], wanted_rmse, atol=1e-5 * np.abs(pixels).max())
    assert np.isnan(abundances[~valid]).all() and np.isnan(rmse[~valid]).all()


@pytest.mark.parametrize("dtype", ["int16", "uint16"])
@pytest.mark.parametrize(("bands", "count"), [(33, 2), (75, 7), (188, 19), (224, 31), (953, 10)])
def test_ordinary_counts_need_no_floats(dtype, bands, count):
    cube, spectra = mixtures(bands=bands, count=count, dtype=dtype)
    assert not needs_floats(block_of(cube), spectra)
    assert_equals_float64(block_of(cube), spectra)


@settings(max_examples=80)
@given(
    seed=st.integers(0, 2**16),
    dtype=st.sampled_from(sorted(EDGES)),
    samples=st.integers(9, 140),
    bands=st.integers(32, 260),
    count=st.integers(1, 9),
    peak=st.sampled_from([255, 4095, 16000, 32700, 32767, 65000]),
    noise=st.sampled_from([0, 1, 30, 1000]),
    brightness=st.sampled_from([1, 1, 0.2, 0.7, 0.75, 0.8]),
)
def test_counts_at_the_edges_of_the_range_equal_float64(seed, dtype, brightness, **shape):
    cube, spectra = mixtures(seed, dtype=dtype, **shape)
    rng = np.random.default_rng(seed)
    good = rng.random(shape["bands"]) > 0.05
    for value in EDGES[dtype]:
        cube[tuple(rng.integers(cube.shape))] = value
    cube[1, 0], cube[1, -1] = 0, 32766
    cube[2, 3] = np.where(np.arange(shape["bands"]) % 2, 32766, EDGES[dtype][5])
    block = block_of(cube, good_bands=good)
    block.cleaning.columns[5] = False
    assert_equals_float64(block, spectra * brightness)


def test_a_sum_that_wraps_is_not_believed():
    """Pixels grow along each axis in small steps, to far beyond where the endmembers reach."""
    _, spectra = mixtures(bands=224, count=4, peak=300)
    noise = np.random.default_rng(0).normal(0, 20, (4, 2000, 224))
    cube = np.linspace(1, 108, 2000)[:, None] * spectra[:, None] + noise
    assert_equals_float64(block_of(cube.astype("int16")), spectra)


def test_an_rmse_near_zero_is_not_lost_in_rounding():
    cube, spectra = mixtures(bands=224, count=6, peak=30000)
    cube[0, :6] = cube[1, 10:16] = spectra
    cube[1, 10:16, 7] += 1
    rmse = CpuBackend().unmix(block_of(cube), Solver.of(spectra))[1]
    assert rmse[0, :6].max() < 1e-6 * 30000
    np.testing.assert_allclose(rmse[1, 10:16], 224**-0.5, rtol=0.05)


def test_nearly_dependent_endmembers_and_foreign_pixels_keep_their_abundances():
    cube, spectra = mixtures(bands=224, count=6, noise=300)
    spectra[5] = spectra[4] + np.random.default_rng(1).normal(0, 5, 224)
    assert needs_floats(block_of(cube), spectra)
    abundances = CpuBackend().unmix(block_of(cube), Solver.of(spectra))[0]
    floats = CpuBackend().unmix(block_of(cube.astype("float32")), Solver.of(spectra))[0]
    np.testing.assert_allclose(abundances, floats, atol=1e-5)


def test_the_live_probe_equals_float64_through_a_change_of_model():
    cube, spectra = mixtures(bands=188, count=9)
    engine = CpuBackend().open_live(block_of(cube).cleaning, None, float)
    for row, method in enumerate(["ucls", "fcls", "ucls"]):
        rng = np.random.default_rng(row)
        probe = Affine(np.linalg.pinv(spectra + rng.normal(0, 30, spectra.shape)), rng.random(9))
        engine.set_model(Solver.of(spectra[rng.permutation(9)], method), probe)
        engine.submit(row, cube[row])
        (output,), sizes = engine.collect(wait=True), np.abs(probe(cube[row].astype(float)))
        np.testing.assert_allclose(output.extremes, sizes.max(axis=0), atol=1e-5)
        assert output.extreme_samples.tolist() == sizes.argmax(axis=0).tolist()


@pytest.mark.parametrize("weight", [None, 0.5])
def test_coordinates_stay_within_the_margin_of_a_search(weight):
    cube, _ = mixtures(samples=300, bands=188, count=9)
    cube[1, 5] = np.random.default_rng(0).integers(1, 9000, 188)
    block = block_of(cube)
    if weight:
        block = replace(block, spp_weights=np.full(block.shape, weight, np.float32))
    pixels = block.pixels(np.arange(block.size))
    variances, axes = np.linalg.eigh(np.cov(pixels.T))
    matrix = axes[:, -8:] / np.sqrt(variances[-8:])
    whitening = Affine(matrix, -pixels.mean(axis=0) @ matrix)
    errors = CpuBackend().project(block, whitening).values[: block.size, :8] - whitening(pixels)
    margin = 1e-6 * np.linalg.norm(pixels.mean(axis=0)) * np.linalg.norm(matrix, axis=0)
    assert (np.abs(errors) < margin).all()
