"""The final pass checks its own result, on a sample: why it may be wrong, and what to try."""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from gpu_stages.arrays import Doubles, Indices
from gpu_stages.core.blocked_scene import BlockedScene
from gpu_stages.core.solver import Solver
from gpu_stages.errors import RankError
from gpu_stages.final.evidence import Evidence, lengths, quantile, sines
from gpu_stages.settings import Settings
from gpu_stages.spectra.scale import BRIGHTEST_REFLECTANCE

FEWEST_PIXELS = 32  # in the sample; fewer show nothing
IMPOSSIBLE, IMPOSSIBLE_SHARE = -0.1, 0.2
# An endmember is redundant within so many misfits of a mixture of the others. Where materials
# vary, it also is within VARIANT of one, if its saving times its distance in misfits is too low.
REDUNDANT_MISFITS, VARIANT, VARIANT_WORTH = 1.35, math.sin(math.radians(4)), 0.45
ALIKE_MISFITS, ALIKE = 1.6, math.sin(math.radians(5))  # two endmembers of one material
FURTHER_SAVING = 0.2  # a further material that saves this share of the misfit is missing
UNTYPICAL = math.sin(math.radians(5))  # on average
# Pixels lie outside the endmembers' simplex beyond so many deviations of noise, and this much.
OUTSIDE_DEVIATIONS, OUTSIDE_MARGIN, OUTSIDE_SHARE = 3.0, 0.01, 0.1
EVEN_SUM = 0.1  # within which three in four pixels' abundances sum to one, where there is no shade
# A pixel is unexplained if its miss is so many times the upper quartile, and this share of it.
UNEXPLAINED_MISSES, UNEXPLAINED_LENGTH, UNEXPLAINED_SHARE = 5.0, 0.1, 0.01
UNEXPLAINED_NOISES = 2.5  # or so many times its noise, where the usual miss is noise
# Given spectra do not fit if they miss by the grave share of the pixels' length, noise aside, or
# by the slight share and so many times what the best p spectra would.
GRAVE_MISS, SLIGHT_MISS, AVOIDABLE_MISS = 0.12, 0.05, 4.0
# No spectrum falls this far below zero, as a share of the scene's usual level, in a band whose
# pixels are positive, and no noisy one comes so often to the last digit.
NEGATIVE_LEVEL, MOST_COPIES = 0.5, 6
# Left unsaid where their cause is known.
SYMPTOMS = {
    "spike_endmember": ("too_few_endmembers", "untypical_endmembers", "unexplained_region"),
    "impossible_endmember": ("too_few_endmembers",),
    "too_few_endmembers": ("untypical_endmembers",),
    "no_pure_pixels": ("impossible_abundances",),
    "fixed_spectra_misfit": ("impossible_abundances", "unexplained_region"),
}


@dataclass(frozen=True)
class ResultWarning:
    code: str  # for programs; docs/products.md lists them
    text: str  # what is wrong, and what to try


Warnings = Iterator[ResultWarning]
Check = Callable[[Evidence, Settings], Warnings]


def check_fit(
    scene: BlockedScene, pixels: Indices, solver: Solver, settings: Settings
) -> tuple[ResultWarning, ...]:
    """pixels (p,) are the endmembers' pixel numbers."""
    checks: tuple[Check, ...]
    if settings.materials is not None:
        checks, solver = (_fixed_misfit,), solver.projection
    elif settings.fixed_endmembers is not None:
        checks = _fixed_misfit, _impossible, _unexplained
    elif not settings.new_extractor().assumes_pure_pixels:
        checks = _spikes, _unphysical, _not_linear, _too_many, _impossible, _unexplained
    else:
        checks = _spikes, _unphysical, _too_many, _too_few, _not_pure, _untypical
        checks += _impossible, _unexplained
    scene, subset = scene.narrowed()
    if subset:
        solver = subset.narrow_solver(solver)
    found: list[ResultWarning] = []
    with np.errstate(all="ignore"):
        evidence = Evidence(scene, pixels, solver)
        for check in checks if len(evidence.points) >= FEWEST_PIXELS else ():
            with suppress(RankError, np.linalg.LinAlgError):  # a trial fit has no room
                found += check(evidence, settings)
    symptoms = {code for warning in found for code in SYMPTOMS.get(warning.code, ())}
    return tuple(warning for warning in found if warning.code not in symptoms)


def _spikes(evidence: Evidence, settings: Settings) -> Warnings:
    for index in [] if settings.refine else evidence.spikes.tolist():
        yield ResultWarning(
            "spike_endmember",
            f"Endmember {index + 1} is a spike: its pixel{_at(evidence, evidence.pixels[index])} "
            "is unlike its neighbours and unlike any material, so a real material may have no "
            f"endmember. Try {_accurate(settings)}, which passes over hot pixels.",
        )


def _unphysical(evidence: Evidence, settings: Settings) -> Warnings:
    points, spikes = evidence.points, [] if settings.refine else evidence.spikes.tolist()
    levels, white = points.mean(axis=1), 1 / evidence.scale
    level = quantile(levels, 0.5)
    brightest = max(BRIGHTEST_REFLECTANCE * white, 4 * quantile(levels, 0.75))
    positive = np.count_nonzero(points > 0, axis=0) > 0.6 * len(points)
    lowest = evidence.endmembers[:, positive].min(axis=1) if positive.mean() > 0.5 else None
    for index, spectrum in enumerate(evidence.endmembers):
        if index in spikes or level <= 0 or evidence.pixels[index] < 0:
            continue
        if lowest is not None and lowest[index] < -NEGATIVE_LEVEL * level:
            cause = "is far below zero in some bands"
        elif level < white and quantile(spectrum, 0.5) > brightest:
            cause = "is far brighter than white, if the scene is reflectance"
        elif evidence.usual_residual > 100 * evidence.rounding and _is_repeated(spectrum, points):
            cause = "is the same to the last digit in many pixels, as fill is"
        else:
            continue
        yield ResultWarning(
            "impossible_endmember",
            f"Endmember {index + 1}{_at(evidence, evidence.pixels[index])} {cause}, so a real "
            "material may have no endmember. Leave it out with --mask, --bands or --saturation.",
        )


def _is_repeated(spectrum: Doubles, points: Doubles) -> bool:
    alike = points[np.abs(points[:, 0] - spectrum[0]) < 1e-6]
    return bool(np.sum(np.abs(alike - spectrum)[:, ::4].max(axis=1) < 1e-6) >= MOST_COPIES)


def _too_many(evidence: Evidence, settings: Settings) -> Warnings:
    if _is_counted(settings) or not evidence.has_spare_bands:
        return
    weakest = evidence.weakest(math.inf if evidence.refined else REDUNDANT_MISFITS)
    if weakest is None:
        return
    index, count = weakest.number, evidence.count
    redundant = weakest.misfits < REDUNDANT_MISFITS
    if not evidence.refined:
        redundant = redundant and evidence.signals < count
    elif not redundant and weakest.sine < VARIANT:
        redundant = evidence.saving_of(index) * weakest.misfits < VARIANT_WORTH
    # While a material is missing, the misfit is too large to judge the others by.
    if not redundant or evidence.further_saving > FURTHER_SAVING:
        return
    advice = _with_counting("a smaller -p", settings)
    yield ResultWarning(
        "too_many_endmembers",
        f"{count} endmembers look too many: endmember {index + 1} is all but a mixture of the "
        f"others. Try {advice}.",
    )
    between = sines(evidence.endmembers, evidence.endmembers) + np.eye(count)
    noise = evidence.usual_residual / lengths(evidence.endmembers)
    limits = ALIKE if evidence.refined else ALIKE_MISFITS * np.hypot(noise, noise[:, None])
    first, second = sorted(divmod(int((between / limits).argmin()), count))
    if (between / limits).min() < 1:
        yield ResultWarning(
            "duplicate_endmembers",
            f"Endmembers {first + 1} and {second + 1} are {_degrees(between[first, second])} "
            f"apart, and look like one material. Add their abundances, or try {advice}.",
        )


def _too_few(evidence: Evidence, settings: Settings) -> Warnings:
    if not _is_counted(settings) and (saving := evidence.further_saving) > FURTHER_SAVING:
        yield ResultWarning(
            "too_few_endmembers",
            f"{evidence.count} endmembers look too few: a material has none, and one for it would "
            f"cut the misfit by {saving:.0%}. Try {_with_counting('a larger -p', settings)}.",
        )


def _not_pure(evidence: Evidence, settings: Settings) -> Warnings:
    if not evidence.leaves_noise:
        return
    deviations = lengths(evidence.duals.T * evidence.noise)
    outside = (evidence.free < -OUTSIDE_DEVIATIONS * deviations - OUTSIDE_MARGIN).any(axis=1).mean()
    evenly_lit = quantile(np.abs(evidence.free.sum(axis=1) - 1), 0.75) < EVEN_SUM
    if outside > OUTSIDE_SHARE and evenly_lit and evidence.signals <= evidence.count:
        yield ResultWarning(
            "no_pure_pixels",
            "Some material seems to have no pure pixel: the scene mixes linearly, but about "
            f"{outside:.0%} of it lies outside the endmembers' mixtures. Try --extract minvol.",
        )


def _not_linear(evidence: Evidence, settings: Settings) -> Warnings:
    if evidence.has_spare_bands and evidence.signals > evidence.count:
        yield ResultWarning(
            "scene_not_linear",
            f"--extract {settings.extract} needs mixtures of exactly {evidence.count} spectra, but "
            f"the scene has {evidence.signals} dimensions above noise, so the endmembers may be "
            "far from any material. Try a larger -p, or --preset accurate without --extract.",
        )


def _untypical(evidence: Evidence, settings: Settings) -> Warnings:
    if not settings.refine and (sine := evidence.sines_to_means.mean()) > UNTYPICAL:
        yield ResultWarning(
            "untypical_endmembers",
            f"The endmembers are odd pixels, on average {_degrees(sine)} from the typical spectra "
            f"of their materials. Try {_accurate(settings)}.",
        )


def _impossible(evidence: Evidence, settings: Settings) -> Warnings:
    share = np.mean(evidence.free.min(axis=1) < IMPOSSIBLE)
    if evidence.method == "ucls" and share > IMPOSSIBLE_SHARE:
        given = settings.refine or settings.fixed_endmembers is not None
        advice = "--abundances auto" if given else _accurate(settings)
        yield ResultWarning(
            "impossible_abundances",
            f"About {share:.0%} of the pixels have an abundance below {IMPOSSIBLE}, which no "
            f"mixture can have. Try {advice}.",
        )


def _unexplained(evidence: Evidence, settings: Settings) -> Warnings:
    misses, sizes = evidence.misses, lengths(evidence.points)
    least = UNEXPLAINED_LENGTH * np.maximum(sizes, np.sqrt(np.mean(sizes**2)))
    unexplained = (misses > UNEXPLAINED_MISSES * quantile(misses, 0.75)) & (misses > least)
    if evidence.has_spare_bands:
        noises = evidence.residual_lengths / np.maximum(evidence.roughness, evidence.rounding)
        if quantile(noises, 0.5) < 1.1:
            unexplained |= noises > UNEXPLAINED_NOISES
    if unexplained.mean() >= UNEXPLAINED_SHARE:
        worst = evidence.sampled[np.where(unexplained, misses, 0).argmax()]
        fixed = settings.fixed_endmembers is not None
        yield ResultWarning(
            "unexplained_region",
            f"The endmembers do not fit about {unexplained.mean():.0%} of the scene, such as the "
            f"pixel{_at(evidence, worst)}; the rmse image shows where. Try "
            f"{'adding its spectrum' if fixed else 'a larger -p'}, or leave it out with --mask.",
        )


def _fixed_misfit(evidence: Evidence, settings: Settings) -> Warnings:
    sizes, misses = lengths(evidence.points), evidence.misses
    size, miss = np.sqrt(np.mean(sizes**2)), np.sqrt(np.mean(misses**2))
    # A misfit of less than half of the pixels is a region's.
    if miss < SLIGHT_MISS * size or quantile(misses / sizes, 0.5) < SLIGHT_MISS / 2:
        return
    noise = min(np.sqrt(np.mean(evidence.roughness**2)), evidence.least_residual)
    grave = miss**2 - noise**2 > (GRAVE_MISS * size) ** 2
    if grave or miss > AVOIDABLE_MISS * evidence.least_residual:
        yield ResultWarning(
            "fixed_spectra_misfit",
            f"The given spectra do not fit the scene: they miss its pixels by {miss / size:.0%}. "
            "Check that they have its wavelengths and units (reflectance or radiance), and that "
            "no widespread material is missing. Or find the endmembers with --preset accurate, "
            "and name them with --library.",
        )


def _is_counted(settings: Settings) -> bool:
    """Whether p comes from the same measures as the checks', on far more pixels."""
    return settings.endmembers == "auto" and settings.count_method == "distinct"


def _accurate(settings: Settings) -> str:
    return "--refine" if settings.preset == "accurate" else "--preset accurate"


def _with_counting(change: str, settings: Settings) -> str:
    if settings.count_method == "distinct":
        return f"{change}, or -p auto"
    counting = "--count-method distinct" if settings.preset == "accurate" else "--preset accurate"
    return f"{change}, or {counting}{'' if settings.endmembers == 'auto' else ' with -p auto'}"


def _at(evidence: Evidence, pixel: int) -> str:
    """Nothing in a joint fit, where a line and a sample do not tell the file."""
    blocks = evidence.scene.blocks
    if blocks[0].source is not blocks[-1].source:
        return ""
    return " at line {}, sample {}".format(*divmod(int(pixel), blocks[0].shape[1]))


def _degrees(sine: float) -> str:
    return f"{math.degrees(math.asin(min(sine, 1))):.1f} degrees"
