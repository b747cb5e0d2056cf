"""The learner for fixed endmembers and known materials, whose model never changes."""

import logging

import numpy as np

from gpu_stages.arrays import Doubles
from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.live.learner import Learner
from gpu_stages.live.model import LiveModel
from gpu_stages.refinement.refine import solver_for
from gpu_stages.settings import Settings
from gpu_stages.spectra.scale import find_scale, given_solver


class GivenSpectra(Learner):
    learns = False

    def __init__(self, settings: Settings, cleaning: CleaningRule, spectra: Doubles) -> None:
        """The first pixels (n, bands) tell the scale and the solver. Raises UnmixingError."""
        scale = find_scale(settings, cleaning, spectra)
        if scale.remark:
            logging.getLogger(__name__).warning("%s", scale.remark)
        method = settings.live_abundances
        if method != "auto":
            solver = given_solver(settings, cleaning, method, scale.factor)
        else:
            solver = given_solver(settings, cleaning, "ucls", scale.factor)
            if settings.materials is None:
                used = cleaning.bands
                method = solver_for(spectra[:, used], solver.endmembers[:, used])
                solver = given_solver(settings, cleaning, method, scale.factor)
        count = len(solver.endmembers)
        nowhere = np.full(count, -1)
        self.model = LiveModel(1, nowhere, solver, solver.unconstrained, tuple(range(count)))
