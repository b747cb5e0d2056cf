"""Taught models on measured spectra, beside scikit-learn; on belts; and what they cost.

python -m benchmarks.models [classes] [belts] [quantities] [cameras] [cost]
"""

import json
import os
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import numpy as np
from scipy import ndimage
from scipy.signal import savgol_filter
from sklearn.cross_decomposition import PLSRegression
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.metrics import balanced_accuracy_score
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from tensorly.datasets import load_indian_pines

import streamer
from gpu_stages import OnlineUnmixer
from sensor_sim import BeltScene
from streamer.job.pipeline import Pipeline
from streamer.scene_info import SceneInfo
from tests.belt import mismatches
from tests.streamer.cli.commands import run

CROPS = 2, 3, 5, 6, 8, 10, 11, 12, 14  # Indian Pines' nine largest classes
FOLDER = tempfile.TemporaryDirectory()
HERE = Path(FOLDER.name)


def labelled(name):
    return dict(np.load(Path(os.environ["HSI_DATA"]) / "labelled" / f"{name}.npz"))


def indian_pines(held):
    """Each class's fields by falling size, and those of these ranks are tested.

    The one field of hay is halved.
    """
    pines = load_indian_pines()
    parts = []
    for crop in CROPS:
        fields, count = ndimage.label(pines.ticks[0] == crop)
        for rank, field in enumerate(np.argsort(-np.bincount(fields.ravel())[1:]) + 1):
            size = np.sum(fields == field)
            train = np.full(size, rank not in held) if count > 1 else np.arange(size) < size / 2
            own = np.full(size, f"crop{crop}"), np.full(size, 100 * crop + field)
            parts.append((pines.tensor[fields == field], *own, train))
    keys = "spectra", "labels", "objects", "train"
    data = dict(zip(keys, map(np.concatenate, zip(*parts, strict=True)), strict=True))
    centres = np.array(pines.ticks[1], float)
    return data | {"foreign": np.zeros(len(data["train"]), bool), "wavelengths_nm": centres}


def teach(*arguments, output="taught.model"):
    done = run("teach", *arguments, "-o", HERE / output, "--json")
    assert done.code == 0, done
    return json.loads(done.out)


def table(data, rows, **columns):
    """A file of these rows' spectra, after the columns with these headings and keys."""
    lines = [[*columns, *(f"{x:g} nm" for x in data["wavelengths_nm"])]]
    for row in np.flatnonzero(rows):
        lines.append([*(data[key][row] for key in columns.values()), *data["spectra"][row]])
    (HERE / "table.csv").write_text("".join(",".join(map(str, x)) + "\n" for x in lines))
    return HERE / "table.csv"


def teach_classes(data, rows, *options):
    return teach(table(data, rows, **{"class": "labels", "object": "objects"}), *options)


def applied(spectra, centres, **options):
    cube = spectra[None] if spectra.ndim == 2 else spectra
    return streamer.unmix(cube, model=HERE / "taught.model", wavelengths=centres, **options)


def names_of(spectra, centres):
    result = applied(spectra, centres)
    return np.array([*result.names, "unknown"])[result.classes[0] - 1]


def snv(spectra):
    return (spectra - spectra.mean(1, keepdims=True)) / spectra.std(1, keepdims=True)


def derivative(spectra, order=1):
    return savgol_filter(spectra, 11, 2, deriv=order)


def balanced(truth, found):
    return 100 * np.mean([np.mean(found[truth == x] == x) for x in np.unique(truth)])


def classes():
    polymers = labelled("polymers")
    sets = {name: labelled(name) for name in ("sugar_swir", "sugar_vnir", "polymers")}
    sets["polymers, swapped"] = polymers | {"train": ~polymers["train"]}
    for held in (1, 3, 5), (1, 4), (2, 5):
        sets[f"Indian Pines, ranks {held} tested"] = indian_pines(held)
    print("| set | ours | LDA | SVM | promised | doubts | unknown at 1% | with noise | caught |")
    for name, data in sets.items():
        train, test = data["train"] & ~data["foreign"], ~data["train"] & ~data["foreign"]
        test &= np.isin(data["labels"], data["labels"][train])
        spectra, labels = data["spectra"].astype(float), data["labels"]
        centres = data["wavelengths_nm"]
        report = teach_classes(data, train, "--max-unknown=0")
        row = [balanced(labels[test], names_of(spectra[test], centres))]
        count = len(set(labels[train]))
        lda = LinearDiscriminantAnalysis("lsqr", "auto", np.full(count, 1 / count))
        svm = make_pipeline(StandardScaler(), SVC(C=10, class_weight="balanced"))
        for peer, prepared in (lda, snv(spectra)), (svm, derivative(spectra)):
            found = peer.fit(prepared[train], labels[train]).predict(prepared[test])
            row.append(100 * balanced_accuracy_score(labels[test], found))
        row += [100 * report["accuracy"], len(report["doubts"])]
        report = teach_classes(data, train)
        noise = np.random.default_rng(0).normal(0, 0.03 * spectra.mean(), spectra[test].shape)
        for pixels in spectra[test], spectra[test] + noise, spectra[data["foreign"]]:
            unknown = names_of(pixels, centres) == "unknown" if len(pixels) else np.nan
            row.append(100 * np.mean(unknown))
        print("|", name, "|", " | ".join(f"{x:.1f}" for x in row), "|", flush=True)


def laid_on_a_belt(data, rows, each=20, noise=0.002):
    """A cube with so many discs of each class, shaded and with mixed rims, and their names.

    A disc draws its pixels from one of the data's objects. They lie in cells of 12 x 12.
    """
    rng = np.random.default_rng(rows.sum())
    names = rng.permutation(np.repeat(np.unique(data["labels"][rows]), each)).reshape(-1, 10)
    bands = len(data["wavelengths_nm"])
    cube = np.linspace(0.045, 0.04, bands) * rng.normal(1, 0.06, (12 * len(names), 120, 1))
    radius = np.hypot(*(np.indices((12, 12)) - 5.5))
    for (down, across), name in np.ndenumerate(names):
        own = rows & (data["labels"] == name)
        own &= data["objects"] == rng.choice(data["objects"][own])
        cover = np.clip(rng.uniform(3, 4.5) + 0.5 - radius, 0, 1)[..., None]
        pixels = rng.choice(data["spectra"][own], (12, 12)) * rng.uniform(0.7, 1)
        cell = cube[12 * down : 12 * down + 12, 12 * across : 12 * across + 12]
        cell += cover * (pixels - cell)
    return (cube + rng.normal(0, noise, cube.shape)).astype(np.float32), names


def outcomes(cube, names, centres):
    """For each class, how often its discs gave each tuple of names."""
    found = {cell: [] for cell in np.ndindex(names.shape)}
    for event in applied(cube, centres, objects=True).events:
        if event.state == "ended":
            found[tuple(int(x) // 12 for x in event.centre)].append(event.name)
    return Counter((names[cell], tuple(told)) for cell, told in found.items())


def recordings_of(data):
    """For each class, the option that teaches it from a belt with its training split."""
    options = {}
    for name in np.unique(data["labels"]):
        own = data["train"] & (data["labels"] == name)
        np.save(HERE / f"{name}.npy", laid_on_a_belt(data, own, 10)[0])
        options[name] = f"--as={name}={HERE / name}.npy"
    return options


def grid_of(data):
    np.savetxt(HERE / "centres.txt", data["wavelengths_nm"])
    return "--wavelengths", HERE / "centres.txt", "--axes=lines,samples,bands"


def belts():
    data = labelled("sugar_swir")
    given, centres = recordings_of(data), data["wavelengths_nm"]
    sugars = list(given)
    for taught in sugars, sugars[::2], sugars[1::2]:
        report = teach(*map(given.get, taught), *grid_of(data))
        for noise in 0.002, 0.02:
            counts = Counter()
            cube, names = laid_on_a_belt(data, ~data["train"], noise=noise)
            for (name, told), count in outcomes(cube, names, centres).items():
                lost = not set(told) - {"unknown"}
                if name in taught:
                    counts["right" if told == (name,) else "lost" if lost else "wrong"] += count
                else:
                    counts["untaught, caught" if lost else "untaught, accepted"] += count
            promised = {key: report[key] for key in ("right", "lost", "foreign_accepted")}
            print(f"{len(taught)} sugars, noise {noise}: {dict(counts)}; promised {promised}")
    teach_the_belt()
    for seed_lines in 0, 1000, 2000:
        belt = BeltScene()
        cube = belt.read(seed_lines, seed_lines + 1000)
        truth = [
            x._replace(first_row=x.first_row - seed_lines, last_row=x.last_row - seed_lines)
            for x in belt.objects(seed_lines, seed_lines + 1000)
        ]
        given = {"dark": belt.dark(), "white": belt.white(), "wavelengths": belt.wavelengths_nm}
        for kind, file in ("model", "taught.model"), ("materials", "taught.csv"):
            result = streamer.unmix(
                cube, objects=True, join="whole", **given, **{kind: HERE / file}
            )
            ended = [vars(x) for x in result.events if x.state == "ended"]
            wrong = len(mismatches(truth, ended))
            print(
                f"belt-sim from line {seed_lines}, --{kind}: {len(truth)} objects, {wrong} faults"
            )


def teach_the_belt():
    dark, white, _, objects = BeltScene().save_references(HERE)
    for output in "taught.model", "taught.csv":
        references = "--dark", dark, "--white", white
        teach("belt-sim", *references, "--regions", objects, "--rest=belt", output=output)


def quantities():
    print("| set | ours | promised | without a value | best PLS | its preprocessing |")
    for name in "tecator_fat", "corn_moisture":
        data = labelled(name)
        train, values, spectra = data["train"], data["values"], data["spectra"].astype(float)
        report = teach(table(data, train, amount="values"), "--quantity=amount")
        found = applied(spectra[~train], data["wavelengths_nm"]).images["amount"][0]
        errors, absorbance = {}, -np.log10(spectra)
        for way, x in {
            "none": spectra,
            "SNV": snv(spectra),
            "absorbance": absorbance,
            "absorbance, SNV": snv(absorbance),
            "absorbance, first derivative": derivative(absorbance),
            "absorbance, second derivative": derivative(absorbance, 2),
            "absorbance, second derivative, SNV": snv(derivative(absorbance, 2)),
        }.items():
            grid, folds = {"n_components": range(1, 21)}, KFold(5, shuffle=True, random_state=0)
            search = GridSearchCV(PLSRegression(scale=False), grid, cv=folds, scoring="r2")
            guesses = search.fit(x[train], values[train]).predict(x[~train]).ravel()
            errors[way] = np.sqrt(np.mean((guesses - values[~train]) ** 2))
        ours, best = np.sqrt(np.nanmean((found - values[~train]) ** 2)), min(errors, key=errors.get)
        row = f"{ours:.3g}", f"{report['quantities'][0]['rmse']:.3g}", np.isnan(found).sum()
        print("|", " | ".join(map(str, (name, *row, f"{errors[best]:.3g}", best))), "|")


def cameras():
    """The test split as other cameras would see it, by interpolation."""
    data = labelled("sugar_swir")
    teach_classes(data, data["train"])
    own, test = data["wavelengths_nm"], ~data["train"]
    for bands, last in (256, 2499), (400, 2499), (128, 2499), (48, 2400), (12, 2499), (224, 1700):
        centres = np.linspace(970, last, bands)
        seen = np.array([np.interp(centres, own, x) for x in data["spectra"][test]])
        try:
            found = names_of(seen, centres)
            words = f"{balanced(data['labels'][test], found):.1f}% right"
            words += f", {np.mean(found == 'unknown'):.1%} unknown"
        except streamer.InputError as error:
            words = str(error)
        print(f"{bands} bands up to {last} nm: {words}")


def line_costs(name, lines, centres, **references):
    """Each line goes to both in turn, so that they share the machine's moods."""
    info = SceneInfo("belt", None, *lines.shape[1:], lines.dtype.name, tuple(centres))
    seconds, unmixers = Counter(), {}
    for kind, file in ("model", "taught.model"), ("materials", "taught.csv"):
        given = {kind: HERE / file, **references}
        pipeline = Pipeline("cpu", objects=True, background=["belt"], **given)
        rules = {"settings": pipeline.settings_for(info), "screen": pipeline.cleaning_for(info)}
        unmixers[kind] = OnlineUnmixer(backend="cpu", **rules)
    for row in range(1100):
        for kind in sorted(unmixers, reverse=bool(row % 2)):
            line = lines[row % len(lines)].copy()
            began = time.thread_time()
            unmixers[kind].push(line)
            seconds[kind] += (time.thread_time() - began) * (row >= 100)
    model, materials = seconds["model"], seconds["materials"]
    print(f"{name}, ms a line: {model:.3f} against {materials:.3f}, {model / materials:.2f} times")


def cost():
    teach_the_belt()
    belt = BeltScene()
    references = {"dark": belt.dark(), "white": belt.white()}
    line_costs("belt-sim", belt.read(1000, 1250), belt.wavelengths_nm, **references)
    data = labelled("sugar_swir")
    data |= {"spectra": data["spectra"][:, :224], "wavelengths_nm": data["wavelengths_nm"][:224]}
    given = recordings_of(data)
    for output in "taught.model", "taught.csv":
        teach(*given.values(), *grid_of(data), output=output)
    discs = laid_on_a_belt(data, ~data["train"])[0]
    lines = np.concatenate([discs, np.tile(discs[:, :1], (1, 520, 1))], axis=1)
    line_costs("nine sugars", lines, data["wavelengths_nm"])
    # Classes that overlap and are not linear make it try every recipe.
    data = indian_pines(())
    rng = np.random.default_rng(0)
    rows = np.sort(rng.choice(len(data["spectra"]), 100_000))
    np.save(HERE / "cube.npy", data["spectra"][rows].reshape(400, 250, -1).astype(np.uint16))
    labels = np.unique(data["labels"], return_inverse=True)[1][rows].reshape(400, 250) + 1
    labels[::8] = 0  # which parts each class into several objects
    np.save(HERE / "labels.npy", labels)
    began = time.perf_counter()
    report = teach(HERE / "cube.npy", "--labels", HERE / "labels.npy", "--axes=lines,samples,bands")
    print(f"teaching 100,000 pixels: {time.perf_counter() - began:.1f} s, {report['method']}")


if __name__ == "__main__":
    for part in sys.argv[1:] or ("classes", "belts", "quantities", "cameras", "cost"):
        globals()[part]()
