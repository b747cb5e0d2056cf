"""Tables for docs/measurements.md. DATA is the folder of real scenes, by default HSI_DATA.

python -m benchmarks.accuracy [DATA [TABLE...]]
"""

import os
import sys
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.optimize import linear_sum_assignment
from tensorly.datasets import load_indian_pines

import streamer
from gpu_stages import OnlineUnmixer
from gpu_stages.core.moments import Moments
from gpu_stages.reduction.material_count import count_materials
from gpu_stages.settings import CHOICES, Settings
from sensor_sim import PRESETS, SyntheticScene
from tests import real_data
from tests.real_data import RealScene
from tests.reference import matched_angles, pixels_of, pure_materials, small_scene
from tests.townscape import townscape

MINERALS = (
    "Alunite GDS84",
    "Buddingtonite GDS85",
    "Calcite WS272",
    "Kaolinite KGa-1",
    "Muscovite GDS107",
)
SEEDS = range(5)
HYSU_PIXEL_M2 = 0.7**2
HYSU_AREAS_M2 = {"Large": 3**2, "All": 3**2 + 2**2 + 1 + 0.5**2 + 0.25**2}  # of each material


@cache
def preset_scene(name):
    scene = SyntheticScene(PRESETS[name])
    return RealScene(scene.cube(), scene.spectra, scene.abundances(0, PRESETS[name].lines))


@cache
def indian_pines():
    """The cube, and (lines, samples) labels from 1 to 16, or 0."""
    pines = load_indian_pines()
    return pines.tensor.astype(np.uint16), pines.ticks[0].astype(int)


def real_scenes(data):
    return {"Jasper Ridge": real_data.jasper(data), "Samson": real_data.samson(data)}


def errors(scene, **options):
    """The mean angle in degrees and the abundance RMSE, matched one to one by angle."""
    result = streamer.unmix(scene.cube, len(scene.endmembers), **options)
    angles, order = matched_angles(result.endmembers, scene.endmembers)
    return angles.mean(), np.sqrt(np.mean((result.abundances[..., order] - scene.abundances) ** 2))


def cell(scenes, **options):
    """Their mean errors."""
    return "{:.2f}°, {:.3f}".format(*np.mean([errors(s, **options) for s in scenes], axis=0))


def presets(data):
    yield "scene", "`paper`", "`paper` with `scaled`", "`accurate`"
    scenes = real_scenes(data) | {f"`{name}`": preset_scene(name) for name in PRESETS}
    groups = {name: [scene] for name, scene in scenes.items()}
    for label, strays in ("shaded town", 0), ("with 12 stray objects", 12):
        draws = [real_data.usgs_draw(data, 5 + strays, 188, seed) for seed in SEEDS]
        groups[label] = [townscape(x[:5], x[5:], seed=seed) for seed, x in enumerate(draws)]
    for name, group in groups.items():
        yield name, cell(group), cell(group, abundances="scaled"), cell(group, preset="accurate")


def altered(scene):
    """By name, groups of changed scenes with the same references."""
    (cube, spectra, shares), rng = scene, np.random.default_rng(0)
    hot = cube.astype(np.float32)
    for kind, place in enumerate(map(tuple, rng.integers(len(cube), size=(12, 2)))):
        spike = hot[place] + 5.0 * cube.max() * (np.arange(cube.shape[2]) == place[0])
        random = rng.uniform(0, 2.0 * cube.max(), cube.shape[2])
        hot[place] = (spike, random, 2.0 * cube.max(), 5 * hot[place])[kind % 4]
    return {
        "turned by 180°": [RealScene(cube[::-1, ::-1], spectra, shares[::-1, ::-1])],
        "12 hot pixels": [RealScene(hot, spectra, shares)],
    }


def extractors(data):
    scenes, linear = real_scenes(data), preset_scene("cuprite-sim")
    ways = {"alone": {}, "with `--spp 5`": {"spp": 5}, "with `--refine`": {"refine": True}}
    yield "options", *ways, "`cuprite-sim`, alone"
    for option, name in [*(("extract", x) for x in CHOICES["extract"]), ("pca", "mnf")]:
        chosen = {option: name}
        angles = [[errors(s, **chosen, **how)[0] for s in scenes.values()] for how in ways.values()]
        cells = ["{:.2f}°, {:.2f}°".format(*pair) for pair in angles]
        yield f"`--{option} {name}`", *cells, f"{errors(linear, **chosen)[0]:.2f}°"


def minerals(data):
    cube, wavelengths = real_data.cuprite(data)
    wanted = real_data.usgs_named(data, MINERALS, wavelengths)
    yield "preset", *MINERALS, "mean"
    for preset in CHOICES["preset"]:
        angles, _ = matched_angles(streamer.unmix(cube, 19, preset=preset).endmembers, wanted)
        yield f"`{preset}`", *(f"{angle:.2f}°" for angle in (*angles, angles.mean()))


def overall_accuracies(clusters, labels):
    """Of the labelled pixels, with each cluster given its commonest label, and one to one."""
    table = np.zeros((clusters.max() + 1, labels.max() + 1))
    np.add.at(table, (clusters[labels > 0], labels[labels > 0]), 1)
    hits = table.max(axis=1).sum(), table[linear_sum_assignment(table, maximize=True)].sum()
    return np.array(hits) / table.sum()


def classification(data):
    cube, labels = indian_pines()
    amc = {"extract": "amee", "distance": "sid", "window": 3}
    ways = {
        "AMC": amc,
        "AMC with `fcls`": amc | {"abundances": "fcls"},
        "`paper`": {},
        "`accurate`": {"preset": "accurate"},
    }
    maps = {name: [streamer.unmix(cube, 16, **how).classes] for name, how in ways.items()}
    maps["k-means, mean of 5 starts"] = [
        kmeans2(pixels_of(cube), 16, iter=30, minit="++", seed=seed)[1].reshape(labels.shape)
        for seed in SEEDS
    ]
    yield "method", "by majority", "one to one"
    for name, group in maps.items():
        shares = np.mean([overall_accuracies(clusters, labels) for clusters in group], axis=0)
        yield name, *(f"{share:.1%}" for share in shares)


def counts_in(cube):
    """By every method's name, the number of materials that it finds."""
    pixels, used = cube.reshape(-1, cube.shape[2]), np.ones(cube.shape[2], bool)
    parts = [Moments.of(part.astype(float), pixels[0]) for part in np.array_split(pixels, 16)]
    moments = sum(parts[1:], parts[0])
    counts = {}
    for method in CHOICES["count_method"]:
        if method == "distinct":  # it needs the pixels, and not only their moments
            counts[method] = accurate_count(cube)
        else:
            counts[method] = count_materials(moments, used, method, Settings.false_alarm)
    return counts


def accurate_count(cube):
    return len(streamer.unmix(cube, preset="accurate").endmembers)


def counting(data):
    scenes = [(name, len(x.endmembers), x.cube) for name, x in real_scenes(data).items()]
    scenes += [(f"HySU `{name}`", 6, real_data.hysu(data, name)[0]) for name in ("Large", "All")]
    scenes += [("Cuprite crop", "unknown", real_data.cuprite(data)[0])]
    scenes += [("Indian Pines", "16 classes", indian_pines()[0])]
    scenes += [(f"`{name}`", x.endmembers, preset_scene(name).cube) for name, x in PRESETS.items()]
    for count in 5, 12:
        cube = small_scene(120, 128, 188, count, snr_db=50).cube()
        uneven = np.random.default_rng(0).normal(size=cube.shape) * np.geomspace(3, 100, 188)
        scenes += [("synthetic, white noise", count, cube)]
        scenes += [("synthetic, noise that differs by band", count, cube + uneven)]
    for count in 5, 8:
        scenes += [("shaded town", count, townscape(real_data.usgs_draw(data, count, 188)).cube)]
    yield "scene", "materials", *(f"`{method}`" for method in CHOICES["count_method"])
    for name, materials, cube in scenes:
        yield name, materials, *counts_in(cube).values()


def target_errors(data, name, **options):
    """Of a HySU cube with p = 6: angles (6,) to the field spectra, and the mean error in area."""
    cube, spectra = real_data.hysu(data, name)
    result = streamer.unmix(cube, 6, **options)
    angles, order = matched_angles(result.endmembers, spectra)
    areas = result.abundances[..., order[:5]].sum(axis=(0, 1)) * HYSU_PIXEL_M2
    return angles, np.abs(areas / HYSU_AREAS_M2[name] - 1).mean()


def small_targets(data):
    yield "scene", "preset", "mean angle", "largest angle", "error in area"
    for name in HYSU_AREAS_M2:
        for preset in CHOICES["preset"]:
            angles, area = target_errors(data, name, preset=preset)
            cells = f"{angles.mean():.2f}°", f"{angles.max():.2f}°", f"{area:.1%}"
            yield f"`{name}`", f"`{preset}`", *cells


def impure_scenes(data, purity, snr_db):
    draws = (real_data.usgs_draw(data, 5, 224, seed) for seed in SEEDS)
    return [real_data.mixtures(x, purity, snr_db, seed) for seed, x in enumerate(draws)]


def no_pure_pixels(data):
    names = "nfindr", "vca", "minvol"
    yield "greatest purity", "noise", *(f"`{name}`" for name in names)
    for purity, snr_db in (0.8, 40), (0.7, 40), (0.7, 30):
        scenes = impure_scenes(data, purity, snr_db)
        yield purity, f"{snr_db} dB", *(cell(scenes, extract=name) for name in names)


def recovery(data):
    yield "scene", "spectra", "30 dB", "40 dB", "50 dB"
    for name, recipe in PRESETS.items():
        usgs = real_data.usgs_draw(data, recipe.endmembers, recipe.bands)
        for label, spectra in ("generated", None), ("USGS", usgs):
            scenes = (SyntheticScene(replace(recipe, snr_db=snr), spectra) for snr in (30, 40, 50))
            counts = [
                pure_materials(scene, streamer.unmix(scene.cube(), recipe.endmembers).positions)
                for scene in scenes
            ]
            yield f"`{name}`, of {recipe.endmembers}", label, *counts


def convergence(data):
    yield "scene", "25%", "50%", "75%", "100%"
    for name, recipe in PRESETS.items():
        unmixer, cube = OnlineUnmixer(recipe.endmembers), preset_scene(name).cube
        models = [result.model for line in cube for result in unmixer.push(line)]
        final = unmixer.finish().endmembers
        quarters = [models[quarter * len(models) // 4 - 1] for quarter in range(1, 5)]
        angles = [matched_angles(model.endmembers, final)[0] for model in quarters]
        yield f"`{name}`", *(f"{(each < 1).sum()}, {each.mean():.2f}°" for each in angles)


TABLES = presets, extractors, minerals, classification, counting, recovery, convergence
TABLES += small_targets, no_pure_pixels


def markdown(rows):
    header, *body = (f"| {' | '.join(map(str, row))} |" for row in rows)
    return "\n".join([header, "|---" * (header.count("|") - 1) + "|", *body])


if __name__ == "__main__":
    folder = Path(
        sys.argv[1] if len(sys.argv) > 1 else os.environ.get("HSI_DATA", "../shared/data")
    )
    if not folder.is_dir():
        sys.exit(f"{folder} is not a folder: name the one that holds the real scenes")
    for table in [x for x in TABLES if x.__name__ in sys.argv[2:]] or TABLES:
        print(markdown(table(folder)), end="\n\n", flush=True)
