"""`streamer teach -o FILE.model`: a model from labelled pixels, and what it can be trusted with."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from gpu_stages.arrays import Doubles, Indices
from gpu_stages.core.blas import one_blas_thread
from gpu_stages.errors import UnmixingError
from gpu_stages.inspection.sampling import spread
from gpu_stages.registry import STAGES
from gpu_stages.spectra.naming import UNKNOWN
from gpu_stages.spectra.teaching import CONFUSED_SHARE, Examples
from gpu_stages.stages.chain import check_outputs
from gpu_stages.stages.objects import LEAST_MEASURED
from gpu_stages.stages.protocol import Output
from gpu_stages.taught.model import TaughtModel
from gpu_stages.taught.regression import Calibrated, calibrate
from gpu_stages.taught.training import FEW_OBJECTS, find_belt, mislabelled, train
from streamer.errors import InputError
from streamer.job.examples import Labelled
from streamer.job.teach import percent, share_of

BELT_NAMES = "belt", "background", "conveyor"
DARK_BELT = 3.0  # an unnamed belt is this many times darker than every other class
UNLABELLED = "?"  # the class of a test's objects, where nobody said what they are
KEPT_EXAMPLES = 512  # in the model, on which to try another camera
PROMISED = 0.05  # the accuracy is given without a doubt if it is this certain
_LEAST_BANDS, _LEAST_VALUES = 3, 3


@dataclass(frozen=True)
class TaughtLesson:
    model: TaughtModel
    report: dict[str, Any]  # plain values, fit for JSON
    calibrations: list[Calibrated]
    # By object's number, its class and the one that it got when left out; -1 for neither.
    truth: Indices
    named: Indices


def output_name(quantity: str) -> str:
    """It names a file, so `fat (%)` becomes fat."""
    return re.sub(r"[^A-Za-z0-9-]+", "_", quantity).strip("_") or quantity


def check_quantities(quantities: list[str]) -> None:
    taken = [*STAGES, "confidence"]
    try:
        check_outputs([Output(output_name(x)) for x in quantities], list(map(Output, taken)))
    except UnmixingError as error:
        raise InputError(f"--quantity: {error}.") from None


def teach_model(labelled: Labelled, background: str | None, max_unknown: float) -> TaughtLesson:
    names, used, notes = labelled.names, labelled.used, list(labelled.notes)
    given = labelled.in_bands(used)
    if used.sum() < _LEAST_BANDS or len(given.classes) < 2:
        raise InputError(f"A model needs at least {_LEAST_BANDS} usable bands and two pixels.")
    background = _background(labelled, given, background) if len(names) > 1 else None
    with one_blas_thread():
        belt = find_belt(given, names.index(background) if background else -1)
        kept = ~mislabelled(given, belt)
        examples = given.where(kept)
        trained = train(examples, len(names), belt, max_unknown)
        calibrations = [_calibrated(x, own[kept], examples) for x, own in labelled.values.items()]
    if not kept.all():
        notes.append(
            f"{np.sum(~kept)} of {len(kept)} pixels are not of their object, as in the corners of "
            "a rectangle. They are neither learnt nor judged."
        )
    rows = [np.flatnonzero(examples.classes == kind) for kind in range(len(names))]
    stored = np.concatenate([own[spread(len(own), KEPT_EXAMPLES // len(names))] for own in rows])
    model = TaughtModel(
        names,
        trained.classifier,
        tuple(each.regression for each in calibrations),
        used,
        labelled.info.wavelengths_nm,
        labelled.info.reflectance_scale,
        examples.spectra[stored],
        examples.classes[stored],
        background,
    )
    report, truth, named = _judged(model, names, examples, trained.left_out)
    if (tried := trained.as_foreign >= 0).any():
        foreign, votes = _votes(model, examples.where(tried), trained.as_foreign[tried])
        accepted = ~np.isin(votes, _rejected(model))
        for kind, row in enumerate(report["classes"]):
            row["foreign_accepted"] = share_of(
                np.sum(accepted[foreign == kind]), np.sum(foreign == kind)
            )
        report["foreign_accepted"] = share_of(np.sum(accepted[foreign >= 0]), np.sum(foreign >= 0))
    method = "a neural network" if trained.recipe.network else "a linear discriminant"
    report |= {
        "method": f"{method} on shape" + " and brightness" * trained.recipe.brightness,
        "max_unknown": max_unknown,
        "background": background,
        "quantities": list(map(_of_calibration, calibrations)),
        "doubts": _doubts(model, examples, trained.left_out),
        "notes": notes,
        "tests": [],
    }
    return TaughtLesson(model, report, calibrations, truth, named)


def report_on_test(model: TaughtModel, test: Labelled) -> dict[str, Any]:
    """Of a recording on the model's bands. A class that the model lacks is foreign."""
    examples = test.in_bands(model.used)
    if not np.isfinite(examples.spectra).all():
        raise InputError("--test lacks bands that were taught; leave them out with --bands.")
    names = tuple(dict.fromkeys([*model.names, *test.names]))
    renamed = np.array([names.index(name) for name in test.names])
    examples = examples._replace(classes=renamed[examples.classes])
    predicted = model.classifier.classify(examples.spectra)
    report, truth, named = _judged(model, names, examples, predicted)
    foreign = truth >= len(model.names)
    if UNLABELLED in test.names:
        counts = np.bincount(named[foreign], minlength=len(model.names) + 1).tolist()
        found = dict(zip((*model.names, UNKNOWN), counts, strict=True))
        return {"found": {name: count for name, count in found.items() if count}}
    accepted = ~np.isin(named[foreign], _rejected(model))
    report["foreign_accepted"] = share_of(accepted.sum(), foreign.sum())
    report["quantities"] = []
    for each, values in zip(model.regressions, test.values.values(), strict=True):
        measured = np.isfinite(values) & (predicted != model.classifier.background)
        found_values = each.values(examples.spectra[measured])
        given = each.within_limits(found_values)
        given &= np.isin(predicted[measured], each.classes)
        objects = np.unique(examples.regions[measured], return_inverse=True)[1]
        counts = np.bincount(objects, given)
        has = counts >= LEAST_MEASURED * np.bincount(objects)
        errors = np.bincount(objects, given * (found_values - values[measured]))[has] / counts[has]
        facts = {"objects": len(has), "without_value": int(np.sum(~has)), "rmse": _rms(errors)}
        report["quantities"].append({"name": each.name, **facts})
    return report


def in_words(report: dict[str, Any]) -> str:
    lines = [f"Taught {report['method']}. On objects that were left out in turn:"]
    lines += _judgement_in_words(report)
    lines += [f"It cannot know how well it will do: {doubt}" for doubt in report["doubts"]]
    for test in report["tests"]:
        lines.append(f"On {test['file']}, which was not taught:")
        lines += _judgement_in_words(test)
    lines += [f"note: {note}" for note in report["notes"]]
    return "\n".join(f"  {line}" for line in lines)


def table_of(report: dict[str, Any]) -> list[list[str]]:
    """The headings, and a row for each class."""
    keys = "right", "lost", "foreign_accepted", "accuracy"
    rows = [["class", "objects", "right", "lost", "accepted if untaught", "pixels right"]]
    if not report.get("objects"):
        return []
    for row in sorted(report["classes"], key=lambda row: not row["objects"]):  # the belt is last
        if row["pixels"]:
            rows.append([row["name"], str(row["objects"] or "-"), *(percent(row[x]) for x in keys)])
    return rows


def sentences_of(report: dict[str, Any]) -> list[str]:
    if "found" in report:
        counts = ", ".join(f"{count} {name}" for name, count in report["found"].items())
        hint = "To judge them, write --test NAME=CUBE, or give its own --labels or --regions."
        return [f"It has no labels. Its objects are named: {counts or 'none'}.", hint]
    right, lost, foreign = (percent(report[x]) for x in ("right", "lost", "foreign_accepted"))
    sentences = []
    if count := report["objects"]:
        sentences.append(f"Of {count} objects, {right} are sorted rightly and {lost} are lost.")
        pixels = percent(report["accuracy"])
        sentences.append(f"Of their pixels, {pixels} are right, as a mean over the classes.")
    if report["foreign_accepted"] is not None:
        sentences.append(f"Of objects whose class was not taught, {foreign} are accepted.")
    for pair in report["confused"]:
        sentences.append(
            "{1:.0%} of {0[0]} is taken for {0[1]}.".format(pair["names"], pair["share"])
        )
    for each in report["quantities"]:
        error = "-" if each["rmse"] is None else f"{each['rmse']:.3g}"
        sentence = f"{each['name']}: an RMSE of {error} over {each['objects']} objects"
        if "range" in each:
            sentence += ", and of {:.3g} for a pixel. ".format(each["pixel_rmse"])
            sentence += "It gives values from {:.4g} to {:.4g}, by PLS after ".format(
                *each["range"]
            )
            sentence += each["preprocessing"]
        elif each["without_value"]:
            sentence += f", of which {each['without_value']} get no value"
        sentences.append(f"{sentence}.")
    return sentences


def _judgement_in_words(report: dict[str, Any]) -> list[str]:
    rows = table_of(report)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]) for row in rows
    ]
    return [f"  {line}" for line in (*lines, *sentences_of(report))]


def _background(labelled: Labelled, examples: Examples, rest: str | None) -> str | None:
    """The class of --rest; one that is named as a belt; or a dark one that fills the recording."""
    names = labelled.names
    wanted = (rest.casefold(),) if rest else BELT_NAMES
    if named := [name for name in names if name.casefold() in wanted]:
        return named[0]
    if not labelled.pictures:
        return None
    brightness = examples.spectra.mean(axis=1)
    levels = [np.median(brightness[examples.classes == kind]) for kind in range(len(names))]
    darkest, second = sorted(levels)[:2]
    like_it = np.abs(labelled.pictures[0].brightness - darkest) < darkest / 4
    if DARK_BELT * darkest < second and like_it.mean() > 0.5:
        return names[levels.index(darkest)]
    return None


def _calibrated(quantity: str, values: Doubles, examples: Examples) -> Calibrated:
    measured = np.isfinite(values)
    if (count := len(np.unique(values[measured]))) < _LEAST_VALUES:
        raise InputError(
            f"--quantity {quantity} has {count} distinct values, and needs {_LEAST_VALUES} or "
            "more, from a column of --regions or of a table of spectra."
        )
    spectra, classes, objects = examples.where(measured)
    kinds = tuple(np.unique(classes).tolist())
    return calibrate(output_name(quantity), spectra, objects, values[measured], kinds)


def _of_calibration(calibrated: Calibrated) -> dict[str, Any]:
    regression = calibrated.regression
    return {
        "name": regression.name,
        "objects": len(calibrated.truth),
        "rmse": _rms(calibrated.left_out - calibrated.truth),
        "pixel_rmse": calibrated.pixel_error,
        "range": list(regression.limits),
        "preprocessing": regression.preprocessing.in_words(),
    }


def _rms(errors: Doubles) -> float | None:
    return float(np.sqrt(np.mean(errors**2))) if len(errors) else None


def _belt_of(model: TaughtModel) -> int:
    return model.names.index(model.background) if model.background else -1


def _rejected(model: TaughtModel) -> tuple[int, int]:
    """The classes that give no product: unknown, and the background."""
    return len(model.names), _belt_of(model)


def _votes(model: TaughtModel, examples: Examples, predicted: Indices) -> tuple[Indices, Indices]:
    """By object's number, its class and the one that most of it gets; -1 for the belt's own."""
    belt, count = _belt_of(model), len(model.names) + 1
    counted = (predicted >= 0) & (examples.classes != belt)
    objects = examples.regions[counted]
    tallies = np.zeros((examples.regions.max() + 1, count))
    # As in an event, the belt has no vote. It wins only where nothing else was seen.
    np.add.at(tallies, (objects, predicted[counted]), np.where(predicted[counted] == belt, 1e-9, 1))
    truth = np.full(len(tallies), -1)
    truth[objects] = examples.classes[counted]
    return truth, np.where(truth >= 0, tallies.argmax(axis=1), -1)


def _judged(
    model: TaughtModel, names: tuple[str, ...], examples: Examples, predicted: Indices
) -> tuple[dict[str, Any], Indices, Indices]:
    """The figures for the model's classes, which come first among names, and the objects' votes."""
    count, belt = len(model.names), _belt_of(model)
    truth, named = _votes(model, examples, predicted)
    # The belt within an object's rectangle is no error, so long as the object was seen.
    seen = named[examples.regions] != belt
    counted = (predicted >= 0) & ~((predicted == belt) & (examples.classes != belt) & seen)
    pixels, objects = np.zeros((2, len(names), count + 1), np.int64)
    np.add.at(pixels, (examples.classes[counted], predicted[counted]), 1)
    np.add.at(objects, (truth[truth >= 0], named[truth >= 0]), 1)
    pixels, objects = pixels[:count], objects[:count]
    lost = objects[:, count] + (objects[:, belt] if belt >= 0 else 0)
    rows = [
        {
            "name": name,
            "pixels": int(np.sum(examples.classes == kind)),
            "accuracy": share_of(pixels[kind, kind], pixels[kind].sum()),
            "unknown": share_of(pixels[kind, count], pixels[kind].sum()),
            "objects": int(objects[kind].sum()),
            "right": share_of(objects[kind, kind], objects[kind].sum()),
            "lost": share_of(lost[kind], objects[kind].sum()),
            "foreign_accepted": None,
        }
        for kind, name in enumerate(model.names)
    ]
    shares = pixels[:, :count] / np.maximum(pixels.sum(axis=1, keepdims=True), 1)
    products = pixels.any(axis=1) & (np.arange(count) != belt)
    confused = np.argwhere((shares > CONFUSED_SHARE) & ~np.eye(count, dtype=bool)).tolist()
    confused.sort(key=lambda pair: -shares[*pair])
    report = {
        "accuracy": share_of(shares.diagonal()[products].sum(), products.sum()),
        "objects": int(objects.sum()),
        "right": share_of(objects.trace(), objects.sum()),
        "lost": share_of(lost.sum(), objects.sum()),
        "foreign_accepted": None,
        "classes": rows,
        "confusion": pixels.tolist(),
        "object_confusion": objects.tolist(),
        "confused": [
            {"names": [names[one], names[other]], "share": round(float(shares[one, other]), 4)}
            for one, other in confused[:5]
        ],
    }
    return report, truth, named


def _doubts(model: TaughtModel, examples: Examples, predicted: Indices) -> list[str]:
    """Why the figures may be more than five points off on new objects."""
    few, single, variances = [], [], []
    for kind, name in enumerate(model.names):
        own = examples.classes == kind
        objects = np.unique(examples.regions[own], return_inverse=True)[1]
        shares = np.bincount(objects, predicted[own] == kind) / np.bincount(objects)
        if name == model.background:
            continue
        if len(shares) == 1:
            single.append(name)
            continue
        if len(shares) < FEW_OBJECTS:
            few.append(name)
        variances.append(shares.var(ddof=1) / len(shares))
    doubts = []
    if len(model.names) > 1 and len(np.unique(examples.regions)) == len(examples.regions):
        doubts.append(
            "each spectrum is taken as an object of its own, which flatters the figures if several "
            "are of one piece. In a table, a column `object` says which."
        )
    if single:
        doubts.append(
            f"only one object shows {', '.join(single)}, so its halves were left out in turn, "
            "which flatters the figures."
        )
    if few:
        doubts.append(
            f"fewer than {FEW_OBJECTS} objects show {', '.join(few)}. New ones may differ more, "
            "and leaving one out takes away much of what was taught. Record more."
        )
    # Two standard errors of a difference, since the objects that it will meet are a sample too.
    margin = 2 * np.sqrt(2 * np.sum(variances)) / max(len(variances), 1)
    if margin > PROMISED:
        doubts.append(
            f"the objects differ so much that as many new ones may do {100 * margin:.0f} points "
            "better or worse."
        )
    return doubts
