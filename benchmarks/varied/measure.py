"""The figures of `accurate` on the varied scenes. It uses the public API, so a release can run it.

python measure.py SCENES.pickle FIGURES.json PART...
"""

import json
import pickle
import sys
import time
from pathlib import Path

import numpy as np
from scipy.optimize import linear_sum_assignment

import streamer
from gpu_stages import OnlineUnmixer

NAMING_ANGLE = 4.5  # degrees; this and the next are the library's limits at their tightest
NAMING_BRIGHTNESS = 4
NAMED_SHARE = 0.6


def angles_between(first, second):
    first, second = (x / (np.linalg.norm(x, axis=1)[:, None] + 1e-30) for x in (first, second))
    return np.degrees(np.arccos(np.clip(first @ second.T, -1, 1)))


def rmse_of(found, truth):
    """Under the best single labelling of the indices."""
    ours, theirs = (np.nan_to_num(x.reshape(-1, x.shape[2])).astype(float) for x in (found, truth))
    squares = (theirs**2).sum(axis=0)[:, None] + (ours**2).sum(axis=0) - 2 * theirs.T @ ours
    return float(np.sqrt(squares[linear_sum_assignment(squares)].sum() / theirs.size))


def directions(image):
    """The four ways to scan it."""
    across = image.swapaxes(0, 1)
    return [np.ascontiguousarray(x) for x in (image, across[::-1], image[::-1], across)]


def mosaic(cube):
    """The same pixels, with the two halves of the lines side by side."""
    half = len(cube) // 2
    return np.concatenate([cube[:half], cube[half : 2 * half]], axis=1)


def pushed(cube, **options):
    unmixer = OnlineUnmixer(backend="cpu", **options)
    return unmixer, [result for line in cube for result in unmixer.push(line)]


def final(group, cube, spectra, truth):
    if spectra is None or group == "belts":
        return {}
    result = streamer.unmix(cube, len(spectra), preset="accurate", backend="cpu")
    angles = angles_between(spectra, result.endmembers)
    figures = {"angle": angles[linear_sum_assignment(angles)].mean()}
    if truth is not None:
        figures["rmse"] = rmse_of(result.abundances, truth)
        plain = [streamer.unmix(cube, len(spectra), abundances=x) for x in ("fcls", "scaled")]
        figures["over plain"] = figures["rmse"] / min(rmse_of(x.abundances, truth) for x in plain)
    return figures


def live(group, cube, spectra, truth):
    if truth is None or group == "belts":
        return {}
    sent = []
    revised = []
    scans = list(zip(directions(cube), directions(truth), strict=True))
    for lines, shares in scans if group == "referenced" else scans[:1]:
        unmixer, results = pushed(lines, endmembers=len(spectra), preset="accurate")
        sent.append(rmse_of(np.array([x.abundances for x in results]), shares))
        if hasattr(unmixer, "revised"):
            revised.append(rmse_of(np.array([unmixer.revised(x) for x in results]), shares))
    return {"sent": np.mean(sent)} | ({"revised": np.mean(revised)} if revised else {})


def count(group, cube, spectra, truth):
    arranged = cube, directions(cube)[1], mosaic(cube)
    counts = [len(streamer.unmix(x, preset="accurate").endmembers) for x in arranged]
    figures = {"count": counts[0], "count's range": max(counts) - min(counts)}
    if spectra is not None:
        figures["count's error"] = abs(counts[0] - len(spectra))
    scans = arranged[:2] if group in ("referenced", "unreferenced") else arranged[:1]
    models = [pushed(x, preset="accurate")[0].model for x in scans]
    if all(models):  # a scene may have too few pixels for one
        figures["live count's gap"] = max(abs(len(x.endmembers) - counts[0]) for x in models)
    return figures


def belts(group, cube, spectra, truth):
    """With a library that lacks the belt and the first material, as means of both presets."""
    if group != "belts":
        return {}
    known = spectra[1:-1]

    def labeller(endmembers, ids):
        ratios = np.linalg.norm(endmembers, axis=1)[:, None] / np.linalg.norm(known, axis=1)
        as_bright = (ratios < NAMING_BRIGHTNESS) & (ratios > 1 / NAMING_BRIGHTNESS)
        angles = np.where(as_bright, angles_between(endmembers, known), 90)
        return [str(x.argmin() + 1) if x.min() < NAMING_ANGLE else "unknown" for x in angles]

    wanted = np.where(truth[..., :-1].max(axis=2) >= 0.5, truth[..., :-1].argmax(axis=2), 0)
    rows = []
    for preset in "paper", "accurate":
        unmixer, results = pushed(cube, preset=preset, labeller=labeller)
        named = np.zeros_like(wanted)
        for result in results:
            for label in set(result.labels) - {"unknown"}:
                share = result.abundances[:, np.equal(result.labels, label)].sum(axis=1)
                named[result.row, share > NAMED_SHARE] = int(label)
        right = np.mean((named == wanted)[wanted > 0])
        wrong = np.mean(named[wanted == 0] > 0)
        rows.append((100 * right, 100 * wrong, len(unmixer.model.endmembers)))
    return dict(zip(("% named", "% of rest", "endmembers"), np.mean(rows, axis=0), strict=True))


PARTS = {part.__name__: part for part in (final, live, count, belts)}


def measure(scenes, parts):
    """A row for each scene, with its group, its name and its figures."""
    for (group, name), scene in scenes.items():
        row = {"group": group, "name": name}
        for part in parts:
            began = time.process_time()
            if figures := PARTS[part](group, *scene):
                row |= figures | {f"{part} s": time.process_time() - began}
        yield row


if __name__ == "__main__":
    rows = list(measure(pickle.loads(Path(sys.argv[1]).read_bytes()), sys.argv[3:]))
    Path(sys.argv[2]).write_text(json.dumps(rows))
