"""Abundances of an earlier model in terms of a later one's endmembers, without the pixels."""

import numpy as np


class Revision:
    """Each old endmember is unmixed on the new ones, and a pixel's shares pass through that map.

    Endmembers are (p, bands), with zeros for a vacant index. solver is that of the old abundances.
    """

    def __init__(self, old: np.ndarray, new: np.ndarray, solver: str) -> None:
        shared = old.any(axis=0) & new.any(axis=0)
        old = old[:, shared].astype(float)
        new = new[:, shared].astype(float)
        self._sums_to_one = solver in ("fcls", "scaled")
        if solver == "scaled":  # its shares are of spectra that peak at 1
            old = _peaking_at_one(old)
            new = _peaking_at_one(new)
        self._matrix = np.zeros((len(old), len(new)), np.float32)
        if solver == "ucls":
            self._matrix[:] = old @ np.linalg.pinv(new)
        elif shared.any():
            from scipy.optimize import nnls  # slow to import, and many listeners never need it

            self._matrix[:] = [nnls(new.T, spectrum)[0] for spectrum in old]

    def __call__(self, abundances: np.ndarray) -> np.ndarray:
        """(samples, new p) from (samples, old p). NaN stays NaN."""
        revised = abundances @ self._matrix
        if self._sums_to_one:
            revised /= np.maximum(revised.sum(axis=1, keepdims=True), 1e-30)
        return revised


def _peaking_at_one(spectra: np.ndarray) -> np.ndarray:
    return spectra / np.abs(spectra).max(axis=1, keepdims=True, initial=1e-30)
