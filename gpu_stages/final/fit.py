"""The final pass: a result that follows from the valid pixels and the settings alone."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from gpu_stages.arrays import Doubles, Floats, Indices, Raw
from gpu_stages.core.backend import Backend
from gpu_stages.core.block import Block
from gpu_stages.core.blocked_scene import BlockedScene
from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.core.data_quality import Findings, settle_cleaning
from gpu_stages.core.moments import Moments
from gpu_stages.core.solver import Solver
from gpu_stages.core.stopwatch import spending_on
from gpu_stages.errors import UnmixingError
from gpu_stages.extractors.extract import extract
from gpu_stages.final.checks import ResultWarning, check_fit
from gpu_stages.inspection.first_lines import guess_cleaning
from gpu_stages.inspection.sampling import even_sample, partial_sample
from gpu_stages.refinement.count import count_distinct
from gpu_stages.refinement.refine import refine, sound_extraction, suited_solver
from gpu_stages.settings import Settings
from gpu_stages.spectra.light import estimate_light, radiance_warning, under
from gpu_stages.spectra.matching import order_like
from gpu_stages.spectra.scale import find_scale, given_solver

SCALE_PIXELS = 512  # that show the scale of a scene
LIGHT_PIXELS = 4096  # and its light
PIXELS_A_BLOCK = 64  # at least, so that few of a long scene's blocks are read for them


class LiveHeadStart(NamedTuple):
    """A head start from the live stages: their rule, and what they found through it."""

    cleaning: CleaningRule
    moments: Moments | None
    scores: Floats | None = None  # (pixels,) from windows.first_scorer


@dataclass(frozen=True, eq=False)
class Fit:
    """A scene's endmembers, ready to unmix it."""

    scene: BlockedScene
    pixels: Indices  # (p,) the endmembers' pixel numbers; -1 for fixed ones
    spectra: Doubles  # (p, bands) over all the bands, in the input's units
    solver: Solver
    findings: Findings
    # By name, (pixels,) scores that the extractor gave.
    scores: dict[str, Floats] = field(default_factory=dict)
    warnings: tuple[ResultWarning, ...] = ()
    light: Doubles | None = None  # (bands,) with --atmosphere, what a reflectance of 1 reads

    @property
    def reflectances(self) -> Doubles:
        """The spectra as they compare with a library's: with --atmosphere, divided by the light."""
        return self.spectra if self.light is None else self.spectra / self.light

    @property
    def images(self) -> dict[str, Raw]:
        """The scores as (lines, samples)."""
        return {
            name: x.reshape(-1, self.scene.cleaning.shape[0]) for name, x in self.scores.items()
        }


@spending_on("clean")
def fit_scene(
    scene: BlockedScene,
    settings: Settings,
    head: LiveHeadStart | None = None,
    previous: Doubles | None = None,
) -> Fit:
    """Find the endmembers of a scene, which is seen through its declared rule.

    They come in the order of their pixels or, given the previous scene's (p, bands), in theirs.
    """
    settings.check_room(scene.cleaning.band_count, scene.size)
    head = head or LiveHeadStart(first_guess(scene), None)
    cleaning, findings = settle_cleaning(scene.cleaning, scene.survey, head.cleaning)
    if not cleaning.keeps_the_same(head.cleaning):
        head = LiveHeadStart(head.cleaning, None)
    return fit_settled(scene.through(cleaning), findings, settings, head, previous)


def fit_settled(
    scene: BlockedScene,
    findings: Findings,
    settings: Settings,
    head: LiveHeadStart,
    previous: Doubles | None = None,
) -> Fit:
    """The same for a scene that is seen through the rules that its survey called for."""
    if settings.given_spectra is None and not settings.atmosphere:
        return _fit(scene, findings, settings, head, previous)
    used = scene.cleaning.bands
    size = LIGHT_PIXELS if settings.atmosphere else SCALE_PIXELS
    pixels = partial_sample(scene, size, size // PIXELS_A_BLOCK).spectra
    if settings.atmosphere and len(pixels):
        light = estimate_light(pixels, settings, used)
        fit = _fit(scene, findings, under(settings, light), head, previous)
        doubts = [ResultWarning("no_bare_ground", light.doubt)] if light.doubt else []
        return replace(fit, light=light.white, warnings=(*doubts, *fit.warnings))
    if not (text := radiance_warning(pixels, settings, used)):
        return _fit(scene, findings, settings, head, previous)
    # No scale would make them fit, so none is asked for.
    fit = _fit(scene, findings, replace(settings, find_scale=False), head, previous)
    return replace(fit, warnings=(ResultWarning("radiance", text), *fit.warnings))


def _fit(
    scene: BlockedScene,
    findings: Findings,
    settings: Settings,
    head: LiveHeadStart,
    previous: Doubles | None,
) -> Fit:
    scene = scene.shifted_to(head.cleaning.shift)
    if settings.fixed_endmembers is not None:
        return _fit_fixed(scene, settings, findings)
    return _fit_found(scene, findings, settings, head, previous)


@spending_on("endmembers")
def _fit_found(
    scene: BlockedScene,
    findings: Findings,
    settings: Settings,
    head: LiveHeadStart,
    previous: Doubles | None,
) -> Fit:
    cleaning = scene.cleaning
    if not cleaning.bands.any() and findings.constant_bands:
        raise UnmixingError("the scene's rank is too low to unmix: all its pixels are the same")
    with spending_on("reduction"):
        moments = head.moments or scene.moments()
    if not moments.count:
        raise UnmixingError("the scene has no valid pixel: all are fill, zero or saturated")
    settings.check_room(cleaning.band_count, moments.count)
    scene = scene.shifted_to(moments.mean)
    pixels, spectra, scores = find_endmembers(scene, moments, settings, head.scores)
    order = np.argsort(pixels)
    if previous is not None:
        ordered = cleaning.blank(spectra[order])
        order = order[order_like(cleaning.blank(np.nan_to_num(previous)), ordered)]
    solver = Solver.of(cleaning.blank(spectra[order]), _method(scene, spectra, settings))
    warnings = check_fit(scene, pixels[order], solver, settings)
    return Fit(scene, pixels[order], spectra[order], solver, findings, scores, warnings)


def find_endmembers(
    scene: BlockedScene, moments: Moments, settings: Settings, scores: Floats | None = None
) -> tuple[Indices, Doubles, dict[str, Floats]]:
    """Their pixel numbers (p,), their spectra (p, bands) over all bands, and any score images.

    The scene is shifted to its mean. scores are those of extract.first_scorer, if already known.
    """
    if settings.endmembers == "auto" and settings.count_method == "distinct":
        settings = replace(settings, endmembers=count_distinct(scene, settings))
    found = extract(scene, moments, settings, scores)
    images = dict(found.images)
    if settings.refine:
        sound = sound_extraction(scene, found, settings)
        found = sound.found
        if settings.new_extractor().assumes_pure_pixels:
            found = refine(scene, sound)
    spectra = scene.spectra(found.pixels) if found.spectra is None else found.spectra
    return found.pixels, spectra, images


def fit_empty(scene: BlockedScene, settings: Settings, previous: Doubles | None = None) -> Fit:
    """For a scene without a valid pixel. It keeps the previous endmembers, or else has NaN ones."""
    cleaning = scene.cleaning
    spectra = previous
    if spectra is None:
        count = 1 if settings.endmembers == "auto" else settings.endmembers
        spectra = np.full((count, len(cleaning.bands)), np.nan)
    # No pixel reaches the solver, so any independent spectra serve it.
    solver = Solver.of(np.eye(*spectra.shape))
    flagged = tuple(np.flatnonzero(~cleaning.bands).tolist())
    findings = Findings(flagged, (), (), (), scene.size, 0, 0)
    return Fit(scene, np.full(len(spectra), -1), spectra, solver, findings)


@spending_on("abundances")
def _fit_fixed(scene: BlockedScene, settings: Settings, findings: Findings) -> Fit:
    if not scene.cleaning.bands.any():  # an even surface is no obstacle to given endmembers
        bands = np.isin(np.arange(len(scene.cleaning.bands)), findings.constant_bands)
        scene = scene.with_cleaning(lambda cleaning: replace(cleaning, bands=bands))
        findings = replace(findings, constant_bands=())
    scale, warnings = _scale_of_fixed(scene, settings)
    spectra = np.asarray(settings.fixed_endmembers, float) * scale
    solver = given_solver(settings, scene.cleaning, "ucls", scale)
    pixels = np.full(len(spectra), -1)
    if settings.materials is None:
        solver = Solver.of(solver.endmembers, _method(scene, spectra, settings))
    warnings += check_fit(scene, pixels, solver, settings)
    return Fit(scene, pixels, spectra, solver, findings, warnings=warnings)


def _scale_of_fixed(
    scene: BlockedScene, settings: Settings
) -> tuple[float, tuple[ResultWarning, ...]]:
    if not settings.find_scale:
        return 1.0, ()
    found = find_scale(settings, scene.cleaning, even_sample(scene, SCALE_PIXELS)[0].spectra)
    if found.factor != 1 and not found.is_plausible:
        raise UnmixingError(
            f"the scene is about {found.ratio * found.factor:.2g} times as bright as the given "
            "spectra, which is no usual change of units: give the factor with --fixed-scale"
        )
    if found.is_plausible and np.isclose(found.factor * (settings.stated_scale or 0), 1):
        return found.factor, ()  # their header says so, and the scene agrees
    return found.factor, (ResultWarning("scale", found.remark),) if found.remark else ()


@spending_on("abundances")
def _method(scene: BlockedScene, spectra: Doubles, settings: Settings) -> str:
    return suited_solver(scene, spectra) if settings.abundances == "auto" else settings.abundances


def first_guess(scene: BlockedScene) -> CleaningRule:
    """Guess from one line near the middle, where a flight line is least likely to be fill."""
    middle = scene.blocks[len(scene.blocks) // 2]
    (cleaning,) = scene.run(_guess, [(replace(middle, stop=middle.start + 1),)])
    return cleaning


def _guess(backend: Backend, block: Block) -> CleaningRule:
    return guess_cleaning(backend, block.cleaning, [x for x in block.lines() if x is not None])[0]
