"""The final pass: a result that follows from the valid pixels and the settings alone."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from gpu_stages.abundances import Solver
from gpu_stages.arrays import Doubles, Floats, Indices, Raw
from gpu_stages.backend import Backend
from gpu_stages.block import Block
from gpu_stages.errors import RankError, UnmixingError
from gpu_stages.extraction import extract
from gpu_stages.matching import order_like
from gpu_stages.moments import Moments
from gpu_stages.opening import guess_screen
from gpu_stages.refine import refine, suited_solver
from gpu_stages.scene import Scene
from gpu_stages.screen import Screen
from gpu_stages.settings import Settings
from gpu_stages.survey import Findings, settle_screen

# Takes a block, its abundances (lines, samples, p) and its RMSE (lines, samples), on any thread.
Sink = Callable[[Block, Floats, Floats], None]


class Head(NamedTuple):
    """A head start from the live stages: their screen, and what they found through it."""

    screen: Screen
    moments: Moments | None
    scores: Floats | None = None  # (pixels,) from windows.first_scorer


@dataclass(frozen=True, eq=False)
class Fit:
    """A scene's endmembers, ready to unmix it."""

    scene: Scene
    pixels: Indices  # (p,) the endmembers' pixel numbers; -1 for fixed ones
    spectra: Doubles  # (p, bands) over all the bands, in the input's units
    solver: Solver
    findings: Findings
    # By name, (pixels,) scores that the extractor gave.
    scores: dict[str, Floats] = field(default_factory=dict)

    @property
    def images(self) -> dict[str, Raw]:
        """The scores as (lines, samples)."""
        return {name: x.reshape(-1, self.scene.screen.shape[0]) for name, x in self.scores.items()}

    def unmix(self, sink: Sink) -> None:
        if shelf := self.scene.blocks[0].shelf:
            shelf.clear()  # the product may need its room
        for _ in self.scene.map(_unmix, self.solver, sink):
            pass


def fit_scene(
    scene: Scene, settings: Settings, head: Head | None = None, previous: Doubles | None = None
) -> Fit:
    """Find the endmembers of a scene, which is seen through its declared screen.

    They come in the order of their pixels or, given the previous scene's (p, bands), in theirs.
    """
    settings.check_room(scene.screen.band_count, scene.size)
    head = head or Head(first_guess(scene), None)
    screen, findings = settle_screen(scene.screen, scene.survey, head.screen)
    if not screen.keeps_the_same(head.screen):
        head = Head(head.screen, None)
    return fit_settled(scene.through(screen), findings, settings, head, previous)


def fit_settled(
    scene: Scene,
    findings: Findings,
    settings: Settings,
    head: Head,
    previous: Doubles | None = None,
) -> Fit:
    """The same for a scene that is seen through the screens that its survey called for."""
    scene, screen = scene.shifted_to(head.screen.shift), scene.screen
    if settings.fixed_endmembers is not None:
        return _fit_fixed(scene, settings, findings)
    if not screen.bands.any() and findings.constant_bands:
        raise UnmixingError("the scene's rank is too low to unmix: all its pixels are the same")
    moments = head.moments or scene.moments()
    if not moments.count:
        raise UnmixingError("the scene has no valid pixel: all are fill, zero or saturated")
    settings.check_room(screen.band_count, moments.count)
    scene = scene.shifted_to(moments.mean)
    pixels, scores = extract(scene, moments, settings, head.scores)
    if settings.refine:
        again = replace(settings, endmembers=len(pixels))
        pixels, spectra = refine(
            scene, pixels, lambda rest: extract(rest, rest.moments(), again)[0]
        )
    else:
        spectra = scene.spectra(pixels)
    order = np.argsort(pixels)
    if previous is not None:
        ordered = screen.blank(spectra[order])
        order = order[order_like(screen.blank(np.nan_to_num(previous)), ordered)]
    solver = Solver.of(screen.blank(spectra[order]), _method(scene, spectra, settings))
    return Fit(scene, pixels[order], spectra[order], solver, findings, scores)


def fixed_solver(spectra: Doubles, screen: Screen, method: str) -> Solver:
    """The solver for endmembers (p, bands) that the user gave."""
    if spectra.shape[1:] != screen.bands.shape:
        raise UnmixingError(
            f"the fixed endmembers are {spectra.shape}, but the scene has {len(screen.bands)} bands"
        )
    if not np.isfinite(screen.blank(spectra)).all():
        raise UnmixingError("the fixed endmembers lack values in bands that are in use")
    try:
        return Solver.of(screen.blank(spectra), method)
    except RankError as error:
        raise UnmixingError(
            f"only {error.args[1]} of the {len(spectra)} fixed endmembers are linearly independent "
            f"in the {screen.band_count} bands in use: remove the repeated or mixed ones"
        ) from None


def _fit_fixed(scene: Scene, settings: Settings, findings: Findings) -> Fit:
    spectra = np.asarray(settings.fixed_endmembers, float)
    if not scene.screen.bands.any():  # an even surface is no obstacle to given endmembers
        bands = np.isin(np.arange(len(scene.screen.bands)), findings.constant_bands)
        scene = scene.rescreened(lambda screen: replace(screen, bands=bands))
        findings = replace(findings, constant_bands=())
    checked = fixed_solver(spectra, scene.screen, "ucls")
    solver = Solver.of(checked.endmembers, _method(scene, spectra, settings))
    return Fit(scene, np.full(len(spectra), -1), spectra, solver, findings)


def _method(scene: Scene, spectra: Doubles, settings: Settings) -> str:
    return suited_solver(scene, spectra) if settings.abundances == "auto" else settings.abundances


def first_guess(scene: Scene) -> Screen:
    """Guess from one line near the middle, where a flight line is least likely to be fill."""
    middle = scene.blocks[len(scene.blocks) // 2]
    (screen,) = scene.run(_guess, [(replace(middle, stop=middle.start + 1),)])
    return screen


def _guess(backend: Backend, block: Block) -> Screen:
    return guess_screen(backend, block.screen, [x for x in block.lines() if x is not None])[0]


def _unmix(backend: Backend, block: Block, solver: Solver, sink: Sink) -> None:
    if block.kept:
        block.kept.clear()
    sink(block, *backend.unmix(block, solver))
