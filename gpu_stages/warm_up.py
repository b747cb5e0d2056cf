"""Compiling and loading kernels before the first line needs them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from numpy.typing import DTypeLike

from gpu_stages.arrays import Affine, ConstantAffine, PairedAffine, Raw
from gpu_stages.core.backend import Backend
from gpu_stages.core.block import Block
from gpu_stages.core.cleaning import KERNEL_DTYPES, CleaningRule, kernel_dtype
from gpu_stages.core.solver import Solver
from gpu_stages.cpu.integer_map import FEWEST_BANDS
from gpu_stages.inspection.sampling import OneLine, unmix_points
from gpu_stages.options import declarations
from gpu_stages.registry import is_built_in
from gpu_stages.settings import Settings
from gpu_stages.spectra.light import estimate_light
from gpu_stages.spectra.matching import partners
from gpu_stages.stages.background import RunningThreshold
from gpu_stages.stages.protocol import Lines, Output, SceneFacts, Stage
from gpu_stages.unmixer import OnlineUnmixer


class _Operations(Stage):
    """Asks the back end for all that a stage can."""

    name, needs = "operations", ("moments",)

    def start(self, scene: SceneFacts) -> Sequence[Output]:
        return []

    def apply(self, model: None, lines: Lines) -> Mapping[str, Raw]:
        bands = lines.pixels.shape[2]
        for kind in Affine, ConstantAffine, PairedAffine:
            points = lines.project(kind(np.ones((bands, bands)), np.zeros(bands)))
        RunningThreshold(0.1, bands).add(points[0])
        return {}


def _fits_any_scene(stage: Stage) -> bool:
    """A user's stage, or one with spectra, is meant for real lines alone."""
    has_spectra = stage.name == "identify" or any(x.spectra for _, x in declarations(stage.options))
    return is_built_in(stage) and not has_spectra


def warm_up(backend: Backend, settings: Settings, dtypes: Iterable[DTypeLike] = ()) -> None:
    """Take a tiny scene of each dtype, by default of all, through each stage in use."""
    cube = np.random.default_rng(0).uniform(1, 100, (20, 24, 8))  # enough lines for every chore
    wide = cube[:4].reshape(-1, FEWEST_BANDS)  # and enough bands for the integer kernels
    fixed = None if settings.fixed_endmembers is None else cube[0, :3]
    if settings.model is not None:
        settings.model.taught.classifier.classify(settings.model.taught.examples)
    if settings.materials is not None:
        settings = replace(settings, model=None, materials=dict(zip("abc", cube[0], strict=False)))
    settings = replace(
        settings, endmembers=3, saturation=None, fixed_endmembers=fixed, skewers=32, window=3
    )
    if settings.atmosphere:
        red_edge = replace(settings, wavelengths_nm=range(680, 760, 10))
        estimate_light(cube[0], red_edge, np.ones(8, bool))
        settings = replace(settings, atmosphere=None)
    if settings.stages:
        settings = replace(
            settings, stages=[_Operations(), *filter(_fits_any_scene, settings.stages)]
        )
    # Refining and auto take up solvers by what a scene shows.
    undecided = settings.refine or settings.abundances == "auto"
    methods = ("auto", "ucls", "fcls", "scaled") if undecided else (settings.abundances,)
    kinds = list(dict.fromkeys(map(kernel_dtype, dtypes))) or KERNEL_DTYPES
    for dtype, method in product(kinds, methods):
        unmixer = OnlineUnmixer(backend=backend, settings=settings, abundances=method)
        # The chores' kernels are the same for every dtype.
        for line in cube[: None if dtype == kinds[0] else 6].astype(dtype):
            unmixer.push(line)
        unmixer.submit(cube[0].astype(dtype), live=False)  # as under overload
        unmixer.finish(previous=cube[0, :3])
        block = Block(OneLine(wide), 0, 1, 0, CleaningRule.declared(*wide.shape, dtype))
        backend.unmix(block, Solver.of(wide[:3]))
        backend.moments(block)  # even with given spectra, they tell whether a scene is empty
    # Only some scenes lead to these: the checks' trial fits, and the matching of one cut's
    # endmembers to another's.
    unmix_points(cube[0], cube[0, :3], "fcls")
    partners(cube[0, :3], cube[1, :3])
    if fixed is None:  # any scene may turn out to be one whose materials come one by one
        unmixer = OnlineUnmixer(backend=backend, settings=settings, endmembers="auto", stages=())
        for line in cube[:4].astype(kinds[0]):
            unmixer.push(line)
