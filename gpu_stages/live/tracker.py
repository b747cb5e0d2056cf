"""Runs a stream's learner between lines, and gives each model its version, ids and labels."""

from dataclasses import replace

import numpy as np

from gpu_stages.arrays import Doubles, Indices
from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.live.catalogue import VACANT, Catalogue
from gpu_stages.live.choice import first_learner
from gpu_stages.live.learner import Learner, RecentMoments
from gpu_stages.live.model import FinalEndmembers, Labeller, LiveMemory, LiveModel
from gpu_stages.live.window import LiveWindow
from gpu_stages.settings import Settings
from gpu_stages.spectra.naming import UNKNOWN

RECENT_IDS = 4  # only one of the last few ids can stand for an object's rim


class MaterialTracker:
    """`learner` and `model` are None until `open` has found a first model."""

    def __init__(self, settings: Settings, memory: LiveMemory, labeller: Labeller | None) -> None:
        self.learner: Learner | None = None
        self.model: LiveModel | None = None
        self.final: FinalEndmembers | None = None  # offered, and not yet taken up
        self.settings = settings
        self._memory = memory
        self._labeller = labeller
        self._catalogue: Catalogue | None = None
        self._shown: LiveModel | None = None  # the learner's own form of `model`
        self._version = 0

    def memory(self) -> LiveMemory:
        """What another tracker needs to go on with these materials."""
        model = self.model
        if model is None or self._catalogue is None:
            return self._memory
        solver = model.solver
        return LiveMemory(
            dict(self._catalogue.spectra),
            self._catalogue.next_id,
            solver.endmembers,
            model.material_ids[: len(solver.endmembers)],
            solver.method if solver.method in ("fcls", "scaled") else "",
            model.background,
        )

    def open(self, cleaning: CleaningRule, pixels: Indices, spectra: Doubles) -> None:
        """Try for a first model from some pixels' numbers (n,) and spectra (n, bands)."""
        memory = self._memory
        if memory.endmembers is not None and memory.endmembers.shape[1] != cleaning.shape[1]:
            memory = LiveMemory(next_id=memory.next_id)
        final = self.final
        if final and _is_better_start(final, memory, self.settings):
            memory = LiveMemory(memory.catalogue, memory.next_id, final.spectra, (), final.method)
            final = None
        self.learner = first_learner(self.settings, cleaning, pixels, spectra, memory)
        if self.learner is None:
            return
        self._memory = memory
        self.final = final
        if self.learner.learns:
            self._catalogue = Catalogue(cleaning.bands, memory.catalogue, memory.next_id)
        self._show()

    def close(self) -> None:
        """The next pixels get a new model, which starts from this one's endmembers."""
        self._memory = self.memory()
        self.learner = self.model = self._shown = self._catalogue = None

    def work(self, moments: RecentMoments, window: LiveWindow | None, all_chores: bool) -> None:
        """Let the learner do one chore, or all that need no further line."""
        assert self.learner
        more = True
        while more:
            more = self.learner.step(moments, window) and all_chores
            self.learner = self.learner.successor or self.learner
            if self.final is not None:
                final, self.final = self.final, None
                self.learner.adopt(final)
            self._show()

    def drop_columns(self, cleaning: CleaningRule) -> None:
        assert self.learner
        self.learner.drop_columns(cleaning)
        self._show()

    def _show(self) -> None:
        """Make the learner's latest model ours."""
        assert self.learner
        new = self.learner.model
        if new is self._shown:
            return
        self._shown = new
        old = self.model
        if old and old.solver is new.solver:  # only the probe has moved
            self.model = replace(old, pixels=new.pixels, probe=new.probe, background=new.background)
            return
        ids = new.material_ids
        if self._catalogue is not None:
            ids = self._identify(self._catalogue, self.learner)
        labels = (UNKNOWN,) * len(ids)
        if self._labeller is not None:
            labels = tuple(self._labeller(new.endmembers, ids))
        self._version += 1
        self.model = replace(new, version=self._version, material_ids=ids, labels=labels)

    def _identify(self, catalogue: Catalogue, learner: Learner) -> tuple[int, ...]:
        """The ids of the learner's endmembers. Only those that have changed are looked up."""
        spectra = learner.model.solver.endmembers
        ids = list(self._memory.material_ids)
        changed = list(range(len(spectra)))
        if (old := self.model) is not None:
            ids = list(old.material_ids)
            shared = min(len(spectra), len(old.solver.endmembers))
            moved = (spectra[:shared] != old.endmembers[:shared]).any(axis=1)
            changed[:shared] = np.flatnonzero(moved).tolist()
        del ids[len(spectra) :]
        misfit = learner.misfit
        for index in learner.take_completed():
            if index < len(ids) and ids[index] >= max(catalogue.next_id - RECENT_IDS, 0):
                ids[index] = catalogue.correct(ids[index], spectra[index], misfit)
        if changed:
            ids = list(catalogue.identify(spectra, ids, changed, misfit))
        vacancies = len(learner.model.pixels) - len(spectra)
        return (*ids, *[VACANT] * vacancies)


def _is_better_start(final: FinalEndmembers, memory: LiveMemory, settings: Settings) -> bool:
    """Whether a final fit is better than the last live model, which knows a belt better."""
    live = memory.endmembers
    if not settings.refine or live is None:
        return False
    if memory.background is not None or len(live) < 2:
        return False
    count, bands = final.spectra.shape
    return bands == live.shape[1] and settings.endmembers in ("auto", count)
