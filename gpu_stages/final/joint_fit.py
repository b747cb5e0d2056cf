"""One fit over several sources, which may differ in width, in type and in their bad bands."""

from collections import defaultdict
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from gpu_stages.arrays import Doubles, Flags, Floats, Indices
from gpu_stages.core.block import Block
from gpu_stages.core.blocked_scene import BlockedScene
from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.core.data_quality import MOST_SURVEYS, Findings, RawStatistics, suggest_cleaning
from gpu_stages.core.solver import Solver
from gpu_stages.final.checks import ResultWarning
from gpu_stages.final.fit import Fit, LiveHeadStart, first_guess, fit_settled
from gpu_stages.settings import Settings

PIXELS_TO_CALL_A_BAND_DEAD = 256  # among fewer, one may be still or spoiled by chance


class Share(NamedTuple):
    """A source's part of a joint fit. Without a back end, it can be unmixed anywhere."""

    blocks: list[Block]
    pixels: Indices  # the fields of a Fit; pixels are numbered through all the sources
    spectra: Doubles
    solver: Solver
    findings: Findings
    scores: dict[str, Floats]
    warnings: tuple[ResultWarning, ...]  # about all the sources together
    light: Doubles | None

    def fit_on(self, scene: BlockedScene) -> Fit:
        """As a fit of the scene that its blocks make."""
        return Fit(scene, *self[1:])


def fit_parts(scene: BlockedScene, settings: Settings) -> list[Share]:
    """A share for each source of a scene, whose blocks are seen through their declared rules."""
    scene = _by_layout(scene)
    settings.check_room(scene.cleaning.band_count, scene.size)
    head = LiveHeadStart(first_guess(scene), None)
    scene, findings = _settled(scene)
    fit = fit_settled(scene, findings[id(scene.blocks[0].source)], settings, head)
    shares = []
    for source, run in groupby(fit.scene.blocks, lambda block: id(block.source)):
        blocks = [replace(block, kept=None) for block in run]
        own = slice(blocks[0].first_pixel, blocks[-1].first_pixel + blocks[-1].size)
        found = replace(findings[source], constant_bands=fit.findings.constant_bands)
        scores = {name: values[own] for name, values in fit.scores.items()}
        shares.append(
            Share(
                blocks, fit.pixels, fit.spectra, fit.solver, found, scores, fit.warnings, fit.light
            )
        )
    return shares


def _by_layout(scene: BlockedScene) -> BlockedScene:
    """With the bands that every source declares, and one rule for those that could be joined."""
    bands = np.all(
        [cleaning.bands for cleaning in {block.cleaning for block in scene.blocks}], axis=0
    )
    rules: dict[tuple[object, ...], CleaningRule] = {}

    def shared(cleaning: CleaningRule) -> CleaningRule:
        layout = cleaning.limits.dtype, cleaning.limits.tobytes(), cleaning.columns.tobytes()
        return rules.setdefault(layout, replace(cleaning, bands=bands))

    return scene.with_cleaning(shared)


def _settled(declared: BlockedScene) -> tuple[BlockedScene, dict[int, Findings]]:
    """As settle_cleaning, for all layouts in step; the findings are by the id of each source."""
    rules = {block.cleaning: block.cleaning for block in declared.blocks}
    for _ in range(MOST_SURVEYS):
        through = rules
        rules, findings = _suggested(declared, through)
        same = all(cleaning.keeps_the_same(through[key]) for key, cleaning in rules.items())
        if same or not rules[declared.cleaning].bands.any():
            break
    return declared.with_cleaning(rules.__getitem__), findings


def _suggested(
    declared: BlockedScene, through: dict[CleaningRule, CleaningRule]
) -> tuple[dict[CleaningRule, CleaningRule], dict[int, Findings]]:
    """Columns and saturation are judged over the sources of a layout, and bands over them all."""
    layouts = defaultdict(list)
    for block in declared.blocks:
        layouts[block.cleaning].append(replace(block, cleaning=through[block.cleaning]))
    layout_of = {id(block.source): block.cleaning for block in declared.blocks}
    # Layout by layout, so that one survey is held at a time, and not one for each width.
    surveys = declared.with_blocks(x for blocks in layouts.values() for x in blocks).surveys()
    findings: dict[int, Findings] = {}
    rules, profiles = {}, []
    for layout, members in groupby(surveys, lambda pair: layout_of[id(pair[0].source)]):
        total, own = None, {}
        for block, survey in members:
            total = survey if total is None else total + survey
            own[id(block.source)] = suggest_cleaning(layout, block.cleaning, survey)[1]
            profiles.append(_over_columns(survey))
        assert total is not None
        rules[layout], found = suggest_cleaning(layout, through[layout], total)
        findings |= {key: replace(x, dead_columns=found.dead_columns) for key, x in own.items()}
    filled, constant = _bad_bands(declared.cleaning, profiles)
    bands = declared.cleaning.bands & ~filled & ~constant
    listed = [tuple(np.flatnonzero(flags).tolist()) for flags in (filled, constant)]
    return (
        {layout: replace(cleaning, bands=bands) for layout, cleaning in rules.items()},
        {
            key: replace(x, filled_bands=listed[0], constant_bands=listed[1])
            for key, x in findings.items()
        },
    )


def _over_columns(survey: RawStatistics) -> RawStatistics:
    """The survey of a scene one column wide that has the same pixels."""
    return replace(
        survey,
        with_data=survey.with_data.sum(keepdims=True),
        lowest=survey.lowest.min(axis=0, keepdims=True).astype(float),
        highest=survey.highest.max(axis=0, keepdims=True).astype(float),
    )


def _bad_bands(declared: CleaningRule, profiles: list[RawStatistics]) -> tuple[Flags, Flags]:
    """The filled and the constant ones: those of the joined scene, and those dead in any source.

    The joined scene would keep the latter, and so lose or distort every pixel of that source.
    """
    column = replace(declared, columns=np.ones(1, bool))
    found = suggest_cleaning(column, column, sum(profiles[1:], profiles[0]))[1]
    numbers = np.arange(len(declared.bands))
    filled, constant = np.isin(numbers, found.filled_bands), np.isin(numbers, found.constant_bands)
    for profile in profiles:
        lowest, highest, pixels = profile.lowest[0], profile.highest[0], profile.with_data[0]
        if pixels >= PIXELS_TO_CALL_A_BAND_DEAD and (lowest < highest)[declared.bands].any():
            filled |= declared.bands & (profile.faults == pixels)
            constant |= declared.bands & (lowest == highest)
    return filled, constant & ~filled
