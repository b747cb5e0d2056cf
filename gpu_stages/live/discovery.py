"""The learner that takes in each material as it appears, and refines it to a mean of pixels."""

import math
from collections.abc import Mapping
from functools import partial

import numpy as np

from gpu_stages.arrays import Affine, Doubles, Floats, Indices
from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.core.solver import Solver
from gpu_stages.errors import RankError
from gpu_stages.inspection.sampling import spread
from gpu_stages.live import novelty
from gpu_stages.live.indices import STARK_MISFITS, Material, least_needed, outdone, redundant
from gpu_stages.live.learner import Learner, RecentMoments, UnmixedLine, candidates_in
from gpu_stages.live.model import FinalEndmembers, LiveMemory, LiveModel
from gpu_stages.live.novelty import Newcomer
from gpu_stages.live.refit import Known, Means, Refit, Survey, first_means, refit
from gpu_stages.live.sample import Drawn, StratifiedSample
from gpu_stages.live.scene_kind import BACKGROUND_SHARE, is_dark_background, is_sparse
from gpu_stages.live.window import LiveWindow
from gpu_stages.refinement.refine import solver_for
from gpu_stages.settings import Settings
from gpu_stages.spectra.matching import partners

MOST_AUTO = 48  # endmembers
# From every mixture, for a new material. A user who gives p says that there are so many.
LEAST_ANGLE_AUTO, LEAST_ANGLE_GIVEN = math.radians(1), math.radians(0.2)
# With -p auto the angle grows beyond a few materials, or real ones would each get many endmembers.
# Where the usual pixel already strays from its material, it is the widest from the start.
FEW_MATERIALS, ANGLE_GROWTH, WIDEST_ANGLE = 8, 1.25, math.radians(7)
OPENING_PIXELS, OPENING_NEWCOMERS = 192, 6
SUSPECTS, NEWCOMERS_A_LINE = 24, 2
RUNS, RUN_PIXELS = 6, 6
LINES_UNDER_WAY = 16
# Where materials vary, a newcomer must cover this share of a line to evict one, or the second to
# evict one that a whole scene spoke for.
WIDE_SHARES = 0.2, 0.6
REFIT_BUDGET, REFIT_PIXELS = 4096, (384, 1024)  # as many pixels as the budget over p allows
REST_SHARE, LONGEST_REST = 1 / 16, 128  # lines between two refits, by those since a newcomer
INHERITED_LINES = 100  # an earlier scene's endmember counts as so many lines full of it
NEAR = 0.05  # of a live endmember's length; within this, a cut's final one replaces it
LEAST_MOVE = 2e-3  # of an endmember's length; less is not worth a new model


class DiscoveryLearner(Learner):
    """Each line is searched for a new material at once. Refits go on in the time that is left."""

    def __init__(
        self,
        settings: Settings,
        cleaning: CleaningRule,
        pixels: Indices,
        spectra: Doubles,
        memory: LiveMemory,
    ) -> None:
        """From the numbers (n,) and spectra (n, bands) of the first pixels, and any memory."""
        self._cleaning, self._used = cleaning, cleaning.bands
        self._refines = settings.refine
        self._auto = settings.endmembers == "auto"
        self._room = min(MOST_AUTO, cleaning.band_count) if self._auto else int(settings.endmembers)
        self._chosen_method, self._suited_method = settings.live_abundances, memory.method
        self._method_is_inherited = bool(memory.method)
        self._sample = StratifiedSample(
            cleaning.band_count, self._room, cleaning.shape[0], settings.random_seed
        )
        self._materials: list[Material] = []
        self._background: int | None = None
        self._lines: list[UnmixedLine] = []
        self._now = self._changed_at = self._next_refit = self._version = 0  # times are in lines
        self._seen_at, self._counts = np.zeros((2, self._room))
        self._harmless = 0.0  # an RMSE that lately turned out to be no new material
        self._refit: Refit | None = None
        self._refitted: list[Material] = []  # as that refit began
        self._completed: set[int] = set()  # indices whose spectra were only their objects' rims
        rows = spread(len(pixels), OPENING_PIXELS)
        self._open(pixels[rows], spectra[rows][:, self._used], memory)
        self._publish()

    @property
    def misfit(self) -> float:
        return self._usual.rmse

    def observe(self, line: UnmixedLine) -> None:
        self._lines.append(line)

    def has_work(self) -> bool:
        return True

    def step(self, moments: RecentMoments, window: LiveWindow | None) -> bool:
        lines, self._lines = self._lines, []
        changed = False
        for line in lines:
            self._count(line)
            changed |= self._examine(line)
        if changed:
            self._publish()
        return False

    def refit(self) -> bool:
        if self._refit is None:
            if self._now < self._next_refit or self._sample.size < 4 * len(self._materials):
                return False
            self._refit = self._new_refit()
        try:
            found = next(self._refit)
        except (StopIteration, RankError, np.linalg.LinAlgError):
            self._refit = found = None
        if isinstance(found, Survey):
            self._take_survey(found)
        elif found is not None:
            self._take_means(found)
        return True

    def adopt(self, final: FinalEndmembers) -> None:
        if not self._refines or final.spectra.shape[1] != len(self._used):
            return
        spectra = self._filled(final.spectra, self._endmembers().mean(axis=0))
        whole = final.whole and self._background is None and len(self._materials) > 1
        materials, paired = list(self._materials), partners(self._endmembers(), spectra).tolist()
        moved = {}
        for index, partner in enumerate(paired):
            pair = np.array([materials[index].spectrum, spectra[partner]])
            near = np.linalg.norm(pair[1] - pair[0]) < NEAR * np.linalg.norm(pair[0])
            if partner >= 0 and whole:
                materials[index] = self._inherited(pair[1], index)
            elif partner >= 0 and near:
                moved[materials[index]] = pair[1]
        if whole:
            more = [row for row in range(len(spectra)) if row not in paired]
            materials += [self._inherited(spectra[row], len(paired) + row) for row in more]
        if self._hold(materials[: self._room], moved):
            if whole and final.method:
                self._suited_method = final.method
                self._method_is_inherited = True
            self._refit = None
            self._publish()

    def take_completed(self) -> list[int]:
        completed, self._completed = self._completed, set()
        return sorted(completed)

    def see_through(self, cleaning: CleaningRule) -> None:
        self._cleaning = cleaning

    def drop_columns(self, cleaning: CleaningRule) -> None:
        self._cleaning, self._lines, self._refit = cleaning, [], None
        self._sample.drop_columns(~cleaning.columns)
        samples = cleaning.shape[0]
        sound = [x for x in self._materials if x.pixel < 0 or cleaning.columns[x.pixel % samples]]
        if 0 < len(sound) < len(self._materials):
            self._materials, self._background = sound, None
            self._publish()

    @property
    def _vacancies(self) -> int:
        return 0 if self._auto else self._room - len(self._materials)

    @property
    def _least_angle(self) -> float:
        if not self._auto:
            return LEAST_ANGLE_GIVEN
        if self._varies:
            return WIDEST_ANGLE
        many = max(len(self._materials) - FEW_MATERIALS, 0)
        return min(LEAST_ANGLE_AUTO * ANGLE_GROWTH**many, WIDEST_ANGLE)

    @property
    def _varies(self) -> bool:
        return not self._usual.is_noise and self._background is None

    def _endmembers(self) -> Doubles:
        return np.array([each.spectrum for each in self._materials])

    def _open(self, pixels: Indices, spectra: Doubles, memory: LiveMemory) -> None:
        self._began_sparse = is_sparse(spectra)
        if memory.endmembers is not None and len(memory.endmembers) <= self._room:
            known = self._filled(memory.endmembers, spectra.mean(axis=0))
            if self._hold([self._inherited(each, index) for index, each in enumerate(known)]):
                self._background = memory.background
        cold = not self._materials
        if cold:
            place, mean, count = novelty.commonest(spectra)
            self._materials = [Material(mean, mean, count, pixels[place], 0)]
        self._usual = novelty.usual_misfit(spectra, self._endmembers(), self._vacancies)
        weights = np.ones(len(pixels))
        if cold and not (self._auto or self._began_sparse):
            first = Drawn(pixels, spectra.astype(np.float32), weights, np.zeros_like(pixels))
            means = first_means(first, self._materials[0].seed, self._room, self._usual.noise)
            self._hold([Material(x, x, 1, pixel, 0) for x, pixel in zip(*means, strict=True)])
            self._usual = novelty.usual_misfit(spectra, self._endmembers(), self._vacancies)
        for _ in range(min(OPENING_NEWCOMERS, self._room - len(self._materials))):
            newcomer = self._find(spectra)
            newcomer = newcomer or novelty.find_dark_newcomer(spectra, weights, self._endmembers())
            if newcomer is None or not self._admit(newcomer, pixels[newcomer.place], False):
                break
            self._usual = novelty.usual_misfit(spectra, self._endmembers(), self._vacancies)
        mains = novelty.residuals_of(spectra, self._endmembers())[0].argmax(axis=1)
        self._counts += np.bincount(mains, minlength=self._room)
        if not self._suited_method:
            mixed = len(self._materials) > 1
            self._suited_method = solver_for(spectra, self._endmembers()) if mixed else "scaled"

    def _inherited(self, spectrum: Doubles, index: int) -> Material:
        weight = INHERITED_LINES * self._cleaning.shape[0]
        return Material(spectrum, spectrum, weight, -1 - index, -math.inf)

    def _filled(self, endmembers: Doubles, usual: Doubles) -> Doubles:
        """Over the bands in use, with the usual values in those that they were made without."""
        spectra = np.nan_to_num(endmembers[:, self._used], posinf=0, neginf=0)
        return np.where(spectra.any(axis=0), spectra, usual)

    def _fetch(self, line: UnmixedLine, columns: Indices) -> tuple[Indices, Doubles]:
        pixels, spectra = candidates_in(self._cleaning, line.row, columns, line.raw[columns])
        return pixels, spectra if self._used.all() else spectra[:, self._used]

    def _count(self, line: UnmixedLine) -> None:
        self._now += 1
        rmse = line.output.rmse
        columns = np.flatnonzero(rmse >= 0)
        mains = line.output.abundances.argmax(axis=1)[columns]
        self._counts += np.bincount(mains, minlength=self._room)
        # A stranger's pixels have a main material too, but do not show that it is in view.
        limit = max(STARK_MISFITS * self._usual.rmse, np.fmax.reduce(rmse) / 4)
        self._seen_at[mains[rmse[columns] <= limit]] = self._now
        self._sample.offer(columns, mains, partial(self._fetch, line))

    def _find(self, spectra: Doubles) -> Newcomer | None:
        endmembers, lengths = self._endmembers(), np.linalg.norm(spectra, axis=1)
        if self._auto and self._varies:  # a dark material, such as water, varies by wide angles
            lengths = np.fmax(lengths, np.median(np.linalg.norm(endmembers, axis=1)) / 2)
        least = self._least_angle * lengths
        found = novelty.find_newcomer(spectra, endmembers, self._usual, least)
        if (
            found and found.pixels == 1 and self._auto and self._varies
        ):  # as strays are common there
            return novelty.find_newcomer(spectra, endmembers, self._usual, 2 * least)
        return found

    def _examine(self, line: UnmixedLine) -> bool:
        """Whether its worst explained pixels brought in a material."""
        rmse = np.fmax(line.output.rmse, -1)
        self._harmless *= 0.98
        if rmse.max() <= max(self._harmless, novelty.NOISE_FACTOR * self._usual.rmse):
            return False
        worst = np.argsort(-rmse)[:SUSPECTS]
        pixels, spectra = self._fetch(line, worst[rmse[worst] >= 0])
        changed, newcomer = False, None
        for _ in range(NEWCOMERS_A_LINE if len(pixels) else 0):
            if (newcomer := self._find(spectra)) is None:
                break
            wide = bool(np.mean(rmse > newcomer.rmse / 2) > WIDE_SHARES[self._is_warm()])
            if not self._admit(newcomer, pixels[newcomer.place], wide):
                break
            changed = True
        if not changed and not self._varies:
            changed = self._examine_runs(line, rmse)
        # Lines that were under way as a material came have the RMSE of a model without it.
        settled = self._now - self._changed_at > LINES_UNDER_WAY
        dull = newcomer is None or self._varies  # or else it awaits a free index
        self._harmless = 1.1 * float(rmse[worst[:3][-1]]) if settled and dull else 0
        return changed

    def _examine_runs(self, line: UnmixedLine, rmse: Floats) -> bool:
        """The mean of some neighbours shows a material that noise hides in each of them."""
        runs = rmse[: len(rmse) // RUN_PIXELS * RUN_PIXELS].reshape(-1, RUN_PIXELS).min(axis=1)
        worst = np.argsort(-runs)[:RUNS]
        columns = worst[runs[worst] >= 0, None] * RUN_PIXELS + np.arange(RUN_PIXELS)
        pixels, spectra = self._fetch(line, columns.ravel())
        if not 0 < len(pixels) == columns.size:
            return False
        found = self._find(spectra.reshape(len(columns), RUN_PIXELS, -1).mean(axis=1))
        if found is None:
            return False
        found = found._replace(pixels=found.pixels * RUN_PIXELS)
        return self._admit(found, pixels[found.place * RUN_PIXELS], False)

    def _admit(self, newcomer: Newcomer, pixel: int, wide: bool) -> bool:
        materials, usual, spectrum = self._materials, self._usual, newcomer.spectrum
        if self._extracts_afresh() and not self._vacancies and not usual.is_noise and not wide:
            return False  # the refits weigh it against the others
        rim = evicts = False
        index: int | None = len(materials)
        angle = min(self._least_angle, LEAST_ANGLE_AUTO)
        if found := redundant(materials, spectrum, usual, angle, self._now, self._varies):
            index, rim = found
        elif len(materials) == self._room:
            mixed = usual.is_noise and self._suited_method == "fcls" and self._background is None
            index = outdone(materials, spectrum) if mixed else None
            if evicts := index is None and (usual.is_noise or wide or self._background is not None):
                unseen = self._now - self._seen_at
                index = least_needed(newcomer, usual, unseen)
        material = Material(spectrum, spectrum, newcomer.pixels, pixel, self._now)
        if index is None or not self._put(index, material):
            return False
        if evicts:
            self._sample.drop_index(index)
        if rim:
            self._completed.add(index)
        return True

    def _put(self, index: int, material: Material) -> bool:
        if not self._hold([*self._materials[:index], material, *self._materials[index + 1 :]]):
            return False
        self._seen_at[index], self._counts[index] = self._now, 0
        self._changed_at = self._next_refit = self._now
        self._sample.renew(index)
        return True

    def _hold(self, materials: list[Material], moved: Mapping[Material, Doubles] = {}) -> bool:
        """Make these the materials, some with new spectra, if they are independent."""
        try:
            Solver.of(np.array([moved.get(each, each.spectrum) for each in materials]))
        except RankError:
            return False
        for material, spectrum in moved.items():
            material.spectrum = spectrum
        self._materials = materials
        return True

    def _find_background(self) -> int | None:
        counts = self._counts[: len(self._materials)]
        commonest = int(counts.argmax()) if counts.max() > BACKGROUND_SHARE * counts.sum() else None
        # Where p is given, the final pass's solver is kept unless the scene looks like a belt.
        like_a_belt = self._auto or self._began_sparse or self._usual.is_noise
        for index in self._background, commonest if like_a_belt else None:
            if index is not None and is_dark_background(self._endmembers(), index):
                return index
        return None

    def _publish(self) -> None:
        self._background = self._find_background()
        method, background = self._chosen_method, None
        if method == "auto":
            background = self._background
            method = self._suited_method if background is None else "nnls"
        spectra = np.zeros((len(self._materials), len(self._used)))
        spectra[:, self._used] = self._endmembers()
        solver = Solver.of(spectra, method)
        self._version += 1
        pixels = np.array([each.pixel for each in self._materials] + [-1] * self._vacancies)
        # The engine's extremes serve only to tell that a line has data.
        probe = Affine(solver.unconstrained.matrix.sum(axis=1, keepdims=True), np.zeros(1))
        self.model = LiveModel(self._version, pixels, solver, probe, background=background)

    def _is_warm(self) -> bool:
        """Whether an earlier scene's endmembers still outweigh this one's pixels."""
        return bool(self._counts.sum() < sum(x.weight for x in self._materials if x.born < 0))

    def _extracts_afresh(self) -> bool:
        """Objects on a belt come one by one, and are too rare for an extraction to keep."""
        sparse = self._background is not None or (self._began_sparse and self._usual.is_noise)
        single = len(self._materials) == 1
        return not (self._auto or sparse or single or self._is_warm())

    def _new_refit(self) -> Refit:
        self._refitted = materials = list(self._materials)
        rest = min(int((self._now - self._changed_at) * REST_SHARE), LONGEST_REST)
        self._next_refit = self._now + 1 + rest
        sample = self._sample.draw(int(np.clip(REFIT_BUDGET // len(materials), *REFIT_PIXELS)))
        seeds, weights = zip(*((each.seed, each.weight) for each in materials), strict=True)
        known = Known(self._endmembers(), np.array(seeds), np.array(weights, float))
        may_grow = len(materials) < self._room
        return refit(sample, known, self._vacancies, may_grow, self._extracts_afresh())

    def _take_survey(self, survey: Survey) -> None:
        same = self._refitted == self._materials
        if not same and not survey.usual.is_noise and survey.usual.rmse > self._usual.rmse:
            return  # it took a material that has come since for variation
        self._usual, before = survey.usual, self._suited_method
        if not (self._method_is_inherited and self._is_warm()):
            self._suited_method = survey.method
        changed = before != self._suited_method or self._find_background() != self._background
        if survey.dark and same and len(self._materials) < self._room:
            changed |= self._admit(survey.dark, survey.dark.place, False)
        if changed:
            self._publish()

    def _take_means(self, means: Means) -> None:
        materials = self._materials
        if (means.pixels >= 0).any() and self._refitted != materials:
            self._refit = None  # it knows nothing of a material that has come since
            return
        found, moved = list(materials), {}
        for index, (spectrum, pixel) in enumerate(zip(*means, strict=True)):
            if pixel >= 0:
                found[index : index + 1] = [Material(spectrum, spectrum, 1, pixel, 0)]
                continue
            old = self._refitted[index]
            far = np.linalg.norm(spectrum - old.spectrum) > LEAST_MOVE * np.linalg.norm(spectrum)
            if far and old in materials:
                moved[old] = spectrum
        if (moved or found != materials) and self._hold(found, moved):
            self._publish()
