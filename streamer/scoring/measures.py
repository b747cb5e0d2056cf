"""How far a result is from a reference, as plain values. docs/products.md defines them."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment

from gpu_stages.result import Unmixing
from gpu_stages.spectra.absorptions import mineral_of
from gpu_stages.spectra.library import compare
from gpu_stages.spectra.naming import UNKNOWN
from streamer.errors import InputError
from streamer.scoring.fractions import Fractions

Score = dict[str, Any]
_FIGURES = re.compile(r"( \((\d+\.\d deg|fit [\d.]+)\))?( \(\d+\))?$")
_NAMELESS = re.compile(r"|(endmember|spectrum|class|band) ?\d+")


def score_abundances(result: Unmixing, reference: Fractions) -> Score:
    ours = result.abundances.reshape(-1, len(result.names))[reference.pixels].astype(float)
    has_data = np.isfinite(ours).all(axis=1)
    ours, theirs = ours[has_data], reference.values[has_data]
    known = np.isfinite(theirs)
    if not known.any(axis=0).all():
        raise InputError("The product has no data where the reference has its fractions.")
    costs = [np.nanmean(np.square(ours - x[:, None]), axis=0) for x in theirs.T]
    how, partners = _matched(reference.names, result.names, np.array(costs))
    errors = ours @ partners.T - theirs
    classes = [
        _pair(index, reference.names, result.names, partners)
        | {"rmse": _rms(each), "bias": float(np.nanmean(each))}
        for index, each in enumerate(errors.T)
    ]
    pixels = int(known.any(axis=1).sum())
    return {"matched_by": how, "pixels": pixels, "rmse": _rms(errors), "classes": classes}


def score_labels(
    classes: np.ndarray, names: Sequence[str], labels: np.ndarray, label_names: Sequence[str]
) -> Score:
    """Both images count their names from 1. Pixels that are 0 in either are left out."""
    both = (classes > 0) & (labels > 0)
    if not both.any():
        raise InputError("The product has no data where the reference has labels.")
    table = np.zeros((len(label_names), len(names)), np.int64)
    np.add.at(table, (labels[both] - 1, classes[both] - 1), 1)
    # A pixel that the product declined to name is never right. An unnamed endmember may be.
    declines = np.array(names) == UNKNOWN
    how, partners = _matched(label_names, names, -table, declines)
    confusion = table @ partners.T
    total, hits = table.sum(), confusion.diagonal()
    labelled, called = table.sum(axis=1), confusion.sum(axis=0)
    accuracy, chance = hits.sum() / total, (labelled / total) @ (called / total)
    rows = [
        _pair(index, label_names, names, partners & table.any(axis=0))
        | {"pixels": int(labelled[index])}
        | {"recall": _ratio(hit, labelled[index]), "precision": _ratio(hit, called[index])}
        for index, hit in enumerate(hits)
    ]
    return {
        "matched_by": how,
        "pixels": int(total),
        "accuracy": float(accuracy),
        "balanced_accuracy": float(np.mean(hits[labelled > 0] / labelled[labelled > 0])),
        "kappa": _ratio(accuracy - chance, 1 - chance),
        "accuracy_by_majority": float(table[:, ~declines].max(axis=0).sum() / total),
        "classes": rows,
        # The last column is for the classes of the product that match no label.
        "confusion": np.column_stack([confusion, labelled - confusion.sum(axis=1)]).tolist(),
    }


def score_spectra(result: Unmixing, names: Sequence[str], spectra: np.ndarray) -> Score:
    """spectra (k, bands) are on the result's bands, and NaN where they lack one."""
    found = compare(result.endmembers, result.good_bands, spectra)
    if len(found.rows) < len(names):
        short = names[np.setdiff1d(range(len(names)), found.rows)[0]]
        raise InputError(f"The spectrum {short!r} covers too few of the product's bands.")
    degrees = found.degrees.T
    how, partners = _matched(names, result.names, degrees)
    angles = np.where(partners, degrees, np.inf).min(axis=1)
    partners &= degrees == angles[:, None]
    classes = [
        _pair(index, names, result.names, partners)
        | {
            "angle_deg": float(x) if x < np.inf else None,
            "nearest_deg": float(degrees[index].min()),
        }
        for index, x in enumerate(angles)
    ]
    mean = float(angles[angles < np.inf].mean())
    return {"matched_by": how, "mean_angle_deg": mean, "classes": classes}


def _matched(
    wanted: Sequence[str], names: Sequence[str], costs: np.ndarray, barred: Any = False
) -> tuple[str, np.ndarray]:
    """How classes were matched, and (k, p) which of the product's stand for each wanted one.

    Names decide if at least half of the wanted ones occur. Otherwise each gets one class that is
    not barred, so that the sum of their costs (k, p) is least.
    """
    keys = [_key(name) for name in wanted]
    partners = np.zeros(costs.shape, bool)
    for column, name in enumerate(map(_key, names)):
        own = [x for x in (name, mineral_of(name)) if x in keys and not _NAMELESS.fullmatch(x)]
        if own:
            partners[keys.index(own[0]), column] = True
    if 2 * partners.any(axis=1).sum() >= len(wanted):
        return "name", partners
    columns = np.flatnonzero(~np.broadcast_to(barred, len(names)))
    rows, chosen = linear_sum_assignment(costs[:, columns])
    partners[:] = False
    partners[rows, columns[chosen]] = True
    return "assignment", partners


def _key(name: str) -> str:
    """Without what ends an endmember's name, and the number that begins "1-tree"."""
    return re.sub(r"^\d+-(?=\D)", "", _FIGURES.sub("", name)).casefold().replace("_", " ")


def _pair(index: int, wanted: Sequence[str], names: Sequence[str], partners: np.ndarray) -> Score:
    matched = [names[column] for column in np.flatnonzero(partners[index]).tolist()]
    return {"name": wanted[index] or f"class {index + 1}", "matched": matched}


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(np.square(values))))


def _ratio(part: float, whole: float) -> float | None:
    return float(part / whole) if whole else None
