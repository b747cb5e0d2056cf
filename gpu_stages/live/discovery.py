"""The learner whose endmembers are means of pixels.

Over ground, it refits all endmembers on a sample of the pixels so far. A belt's objects are too
rare for a sample, and cannot wait for a refit, so there each material is taken in as it appears.
Each line pays for the same number of steps, so the rows alone decide when a model comes into force.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from gpu_stages.arrays import Affine, Doubles, Indices
from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.core.moments import Moments
from gpu_stages.core.solver import Solver
from gpu_stages.errors import RankError
from gpu_stages.inspection.sampling import spread
from gpu_stages.live import novelty
from gpu_stages.live.learner import Learner, RecentMoments, UnmixedLine, candidates_in
from gpu_stages.live.model import FinalEndmembers, LiveMemory, LiveModel
from gpu_stages.live.refit import refitting
from gpu_stages.live.sample import CAPACITY, Reservoir
from gpu_stages.live.scene_kind import BACKGROUND_SHARE, is_dark_background, is_sparse
from gpu_stages.live.window import LiveWindow
from gpu_stages.reduction.material_count import count_endmembers
from gpu_stages.refinement.pure_means import Endmembers, Steps, completed
from gpu_stages.refinement.refine import solver_for
from gpu_stages.settings import Settings
from gpu_stages.spectra.matching import order_like

MOST_AUTO = 48  # endmembers
JUDGED_PIXELS = 192  # that show the first model, the usual misfit and the solver
STEPS_A_LINE = 6  # of a refit
REFIT_GROWTH = 1.1  # of the lines so far, from one refit to the next
COUNT_GROWTH = 1.4  # the same for counts, which cost more
FIRST_LINES = 2  # after each of which a refit is done whole, as the first model is the worst
LONGEST_REST = 128  # lines
INHERITED_LINES = 100  # earlier endmembers count as so many lines
OPENING_NEWCOMERS = 6
SUSPECTS = 24  # the worst explained pixels of a line
YOUNG_LINES = 8  # for so long, a material may be known only by its object's rim
SETTLED_PIXELS = 256  # a mean of so many no longer moves
LEAST_MOVE = 2e-3  # of an endmember's length; less is not worth a new model
PURE_AMOUNT = 0.8  # of a material in a pixel that adds to its mean


@dataclass(eq=False)
class Material:
    spectrum: Doubles  # (bands in use,)
    pixel: int  # that it grew from; negative if that is not known
    weight: int = SETTLED_PIXELS  # the pixels of its mean
    born: float = -math.inf  # this and the next are numbers of lines
    last_seen: int = 0


class DiscoveryLearner(Learner):
    def __init__(
        self,
        settings: Settings,
        cleaning: CleaningRule,
        pixels: Indices,
        spectra: Doubles,
        memory: LiveMemory,
    ) -> None:
        """From the numbers (n,) and spectra (n, bands) of the first pixels, and any memory."""
        self._settings = settings
        self._cleaning = cleaning
        self._used = cleaning.bands
        self._room = min(MOST_AUTO, cleaning.band_count)
        self._count = 2  # of the endmembers that a refit looks for
        if settings.endmembers != "auto":
            self._room = self._count = settings.endmembers
        self._sample = Reservoir(cleaning.band_count, settings.random_seed)
        self._materials: list[Material] = []
        self._covers = np.zeros(self._room)  # for each index, the pixels that it was most of
        self._background = memory.background
        self._method = memory.method or "scaled"
        self._inherited_lines = 0
        self._lines: list[UnmixedLine] = []
        self._now = self._next_refit = self._next_count = 0  # in lines
        self._refit: Steps[Endmembers | None] | None = None
        self._harmless = 0.0  # an RMSE that lately turned out to be no new material
        self._completed: list[int] = []
        self._open(pixels, spectra, memory)

    @property
    def misfit(self) -> float:
        return math.hypot(self._usual.noise, self._usual.variation / 2) / self._used.sum() ** 0.5

    def observe(self, line: UnmixedLine) -> None:
        self._lines.append(line)

    def has_work(self) -> bool:
        return bool(self._lines)

    def step(self, moments: RecentMoments, window: LiveWindow | None) -> bool:
        lines, self._lines = self._lines, []
        for line in lines:
            self._note(line)
            if self._is_belt:
                count = len(self._materials)
                self._examine(line)
                if count != len(self._materials):
                    self._next_refit = self._now
        if self._refit is not None:
            self._go_on(self._refit)
        elif self._now >= self._next_refit:
            self._next_refit = min(int(self._now * REFIT_GROWTH), self._now + LONGEST_REST) + 1
            self._survey()
            self._refit = self._new_refit(moments)
        while self._refit is not None and self._now <= FIRST_LINES:
            self._go_on(self._refit)
        return False

    def adopt(self, final: FinalEndmembers) -> None:
        count, bands = final.spectra.shape
        fits = bands == len(self._used) and count <= self._room
        if self._settings.refine and fits and not self._is_belt:
            self._method = final.method or self._method
            spectra = self._filled(final.spectra, self._endmembers().mean(axis=0))
            self._inherit(spectra[order_like(self._endmembers(), spectra)])

    def take_completed(self) -> list[int]:
        indices, self._completed = self._completed, []
        return indices

    def see_through(self, cleaning: CleaningRule) -> None:
        self._cleaning = cleaning

    def drop_columns(self, cleaning: CleaningRule) -> None:
        self._cleaning = cleaning
        self._lines = []
        self._refit = None
        self._sample.drop_columns(~cleaning.columns)
        samples = cleaning.shape[0]
        sound = [x for x in self._materials if x.pixel < 0 or cleaning.columns[x.pixel % samples]]
        if 0 < len(sound) < len(self._materials):
            self._background = None
            self._hold(sound)

    def _endmembers(self) -> Doubles:
        return np.array([each.spectrum for each in self._materials])

    def _fetch(self, line: UnmixedLine, columns: Indices) -> tuple[Indices, Doubles]:
        pixels, spectra = candidates_in(self._cleaning, line.row, columns, line.raw[columns])
        return pixels, spectra.compress(self._used, axis=1)

    def _open(self, pixels: Indices, spectra: Doubles, memory: LiveMemory) -> None:
        """The first lines wait for this model, so it is made at once, from few pixels."""
        rows = spread(len(pixels), JUDGED_PIXELS)
        moments = Moments.of(spectra[rows], self._cleaning.shift)
        pixels = pixels[rows]
        spectra = spectra[rows][:, self._used]
        self._sample.put(self._sample.slots_for(len(rows)), pixels, spectra, 0 * rows)
        self._began_sparse = is_sparse(spectra)
        if memory.endmembers is not None and len(memory.endmembers) <= self._room:
            self._inherit(self._filled(memory.endmembers, spectra.mean(axis=0)))
        if not self._materials:
            self._background = None
            self._is_belt = self._began_sparse
            members = novelty.commonest(spectra)
            self._materials = [Material(spectra[members].mean(0), pixels[members][0], sum(members))]
            if refit := self._new_refit(lambda: moments):
                self._take(completed(refit))
            self._usual = novelty.usual_misfit(spectra, self._endmembers())
            for _ in range(OPENING_NEWCOMERS):
                if not (self._is_belt and self._admit_from(pixels, spectra)):
                    break
        mains = novelty.residuals_of(spectra, self._endmembers())[0].argmax(axis=1)
        self._covers += np.bincount(mains, minlength=self._room)
        self._sample.put(np.arange(len(rows)), pixels, spectra, mains)
        self._survey()
        self._publish(self._materials)

    def _filled(self, endmembers: Doubles, usual: Doubles) -> Doubles:
        """Over the bands in use, with the usual values in those that they were made without."""
        spectra = np.nan_to_num(endmembers[:, self._used], posinf=0, neginf=0)
        return np.where(spectra.any(axis=0), spectra, usual)

    def _inherit(self, spectra: Doubles) -> None:
        if self._hold([Material(each, -1 - index) for index, each in enumerate(spectra)]):
            self._inherited_lines = INHERITED_LINES
            self._refit = None

    def _note(self, line: UnmixedLine) -> None:
        self._now += 1
        columns = np.flatnonzero(line.output.rmse >= 0)
        mains = line.output.abundances.argmax(axis=1)
        self._covers += np.bincount(mains[columns], minlength=self._room)
        slots = np.full(len(mains), CAPACITY)
        slots[columns] = self._sample.slots_for(len(columns))
        if len(chosen := np.flatnonzero(slots < CAPACITY)):
            pixels, spectra = self._fetch(line, chosen)
            chosen = pixels % len(mains)
            self._sample.put(slots[chosen], pixels, spectra, mains[chosen])

    def _survey(self) -> None:
        """Judge the usual misfit, the solver, and whether this is a belt."""
        pixels, sampled, _ = self._sample.draw()
        rows = spread(len(pixels), JUDGED_PIXELS)
        spectra = sampled[rows].astype(float)
        endmembers = self._endmembers()
        before = self._method, self._background
        self._usual = novelty.usual_misfit(spectra, endmembers)
        if len(endmembers) > 1 and self._now >= self._inherited_lines:
            self._method = solver_for(spectra, endmembers)
        self._judge_belt()
        if before != (self._method, self._background):
            self._publish(self._materials)
        if self._is_belt and self._background is None:
            members = novelty.find_dark_newcomer(spectra, endmembers, self._usual)
            self._admit(pixels[rows][members], spectra[members])

    def _judge_belt(self) -> None:
        """A belt is one material that covers much, and has two of three signs."""
        endmembers = self._endmembers()
        index = self._background
        if index is None:
            index = int(self._covers[: len(endmembers)].argmax())
        is_dark = is_dark_background(endmembers, index)
        signs = is_dark + self._began_sparse + self._usual.is_noise
        is_wide = self._covers[index] > BACKGROUND_SHARE * self._covers.sum()
        is_known = is_dark and index == self._background
        self._is_belt = len(endmembers) == 1 or is_known or bool(is_wide and signs >= 2)
        self._background = index if self._is_belt and is_dark else None

    def _new_refit(self, moments: RecentMoments) -> Steps[Endmembers | None] | None:
        if self._is_belt:
            return None
        if self._now >= self._next_count and self._settings.endmembers == "auto":
            self._next_count = min(int(self._now * COUNT_GROWTH), self._now + 8 * LONGEST_REST) + 4
            if (recent := moments()) and recent.count:
                self._count = min(count_endmembers(recent, self._used, self._settings), self._room)
        count = self._count
        if self._now < self._inherited_lines:
            count = max(count, len(self._materials))
        weight = self._inherited_lines / (self._now + 1) / len(self._materials)
        trials = min(self._now, 1)  # lines wait for the first model
        return refitting(self._sample.draw(), self._endmembers(), weight, count, trials)

    def _go_on(self, refit: Steps[Endmembers | None]) -> None:
        self._refit = None  # unless it has further steps, and these do not fail
        try:
            for _ in range(STEPS_A_LINE):
                next(refit)
            self._refit = refit
        except StopIteration as end:
            self._take(end.value)

    def _take(self, found: Endmembers | None) -> None:
        if found is None:
            return
        pixels = [x if x >= 0 else self._materials[-1 - x].pixel for x in found.pixels]
        self._hold([Material(*pair) for pair in zip(found.points, pixels, strict=True)])

    def _examine(self, line: UnmixedLine) -> None:
        """Look for a new material among a belt's worst explained pixels, and improve the means."""
        rmse = np.fmax(line.output.rmse, -1)
        mains = line.output.abundances.argmax(axis=1)
        self._harmless *= 0.98
        is_explained = rmse <= max(self._harmless, novelty.NOISE_FACTOR * self.misfit)
        # A stranger's pixels have a main material too, but do not show that it is in view.
        for index in set(mains[(rmse >= 0) & (is_explained | (rmse < rmse.max() / 4))].tolist()):
            self._materials[min(index, len(self._materials) - 1)].last_seen = self._now
        if not is_explained.all():
            worst = np.argsort(-rmse)[:SUSPECTS]
            suspects = self._fetch(line, worst[rmse[worst] >= 0])
            if self._admit_from(*suspects):
                self._admit_from(*suspects)
                return
        for index, material in enumerate(self._materials):
            if material.weight < SETTLED_PIXELS:
                columns = np.flatnonzero((mains == index) & (rmse >= 0))
                if len(columns):
                    self._average(index, self._fetch(line, columns[spread(len(columns), 64)])[1])

    def _admit_from(self, pixels: Indices, spectra: Doubles) -> bool:
        if not len(pixels):
            return False
        members = novelty.find_newcomer(spectra, self._endmembers(), self._usual)
        if not members.any() and len(pixels) > 2:
            misses = np.linalg.norm(novelty.residuals_of(spectra, self._endmembers())[1], axis=1)
            self._harmless = 1.1 * np.sort(misses)[-3] / spectra.shape[1] ** 0.5
        return self._admit(pixels[members], spectra[members])

    def _admit(self, pixels: Indices, spectra: Doubles) -> bool:
        """Give the material of these pixels an index: its rim's, a free one, or an idle one."""
        if not len(pixels):
            return False
        spectrum = spectra.mean(axis=0)
        materials = self._materials
        endmembers = self._endmembers()
        young = [index for index, x in enumerate(materials) if self._now - x.born <= YOUNG_LINES]
        rims = [x for x in young if novelty.was_rim(endmembers, x, spectrum, self._usual)]
        index = rims[0] if rims else len(materials)
        if index == self._room:
            index = int(np.argmin([each.last_seen for each in materials]))
            if materials[index].last_seen >= self._now - 1:
                return False
        if rims:
            self._completed.append(index)
        self._covers[index] = 0
        self._harmless = 0
        return self._put(index, Material(spectrum, pixels[0], len(pixels), self._now, self._now))

    def _average(self, index: int, spectra: Doubles) -> None:
        """Add a line's pure pixels to a material's mean, or begin anew if it was of dim ones."""
        old = self._materials[index]
        amounts = spectra @ old.spectrum / (old.spectrum @ old.spectrum)
        misses = np.linalg.norm(spectra - np.outer(amounts, old.spectrum), axis=1)
        usual = math.hypot(*self._usual) + novelty.LEAST_ANGLE * np.linalg.norm(old.spectrum)
        is_alike = misses < 2 * usual * np.maximum(amounts, 1)
        fullest = amounts[is_alike].max(initial=1)
        pure = spectra[is_alike & (amounts > PURE_AMOUNT * fullest)]
        if not len(pure):
            return
        weight = old.weight
        if PURE_AMOUNT * fullest > 1 and self._now - old.born <= YOUNG_LINES:
            weight = 0
            self._completed.append(index)
        mean = (weight * old.spectrum + pure.sum(axis=0)) / (weight + len(pure))
        old.weight = weight + len(pure)
        if np.linalg.norm(mean - old.spectrum) > LEAST_MOVE * np.linalg.norm(mean):
            self._put(index, replace(old, spectrum=mean))

    def _put(self, index: int, material: Material) -> bool:
        return self._hold([*self._materials[:index], material, *self._materials[index + 1 :]])

    def _hold(self, materials: list[Material]) -> bool:
        """Make these the materials, if they are independent."""
        with suppress(RankError):
            self._publish(materials)
            return True
        return False

    def _publish(self, materials: list[Material]) -> None:
        method = self._settings.live_abundances
        background = self._background if method == "auto" else None
        if method == "auto":
            method = self._method if background is None else "nnls"
        spectra = np.zeros((len(materials), len(self._used)))
        spectra[:, self._used] = [each.spectrum for each in materials]
        solver = Solver.of(spectra, method)
        pixels = [each.pixel for each in materials]
        if self._settings.endmembers != "auto":
            pixels += [-1] * (self._room - len(materials))
        # The engine's extremes serve only to tell that a line has data.
        probe = Affine(solver.unconstrained.matrix.sum(axis=1, keepdims=True), np.zeros(1))
        self._materials = materials
        self.model = LiveModel(0, np.array(pixels), solver, probe, background=background)
