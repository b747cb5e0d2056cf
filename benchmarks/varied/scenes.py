"""Two halves of small, varied scenes. Rules are chosen on the first, and reported on the second.

The halves share no seed, no crop and no scene without references. Jasper Ridge and Samson, the only
real scenes with reference abundances, are in both, in other bands.
"""

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.ndimage import gaussian_filter
from tensorly.datasets import load_indian_pines

from sensor_sim import BeltRecipe, BeltScene
from tests import real_data
from tests.real_data import RealScene
from tests.reference import small_scene
from tests.townscape import townscape

BANDS = 48  # about so many are kept, so that a pass takes seconds
SIZE = 64  # lines and samples of a generated scene


def scenes_of(data, half):
    """By group and name: a cube, and its spectra and abundances or None. half is 0 or 1."""
    unreferenced = dict(list(_unreferenced(data).items())[half::2])
    seeds = range(10 * half, 10 * half + 6)
    cube, spectra = real_data.hysu(data, ("Large", "All")[half])
    groups = {
        "referenced": dict(_referenced(data, half)),
        "targets": {"HySU": (cube, spectra, None)},
        "unreferenced": {name: (cube, None, None) for name, cube in unreferenced.items()},
        "real pixels": {
            name: _town_of_real_pixels(cube, 4 + number % 3, seeds[number])
            for number, (name, cube) in enumerate(unreferenced.items())
        },
        "towns": {seed: _town(data, seed) for seed in seeds},
        "rare pure": {seed: _minerals(data, False, seed) for seed in seeds[:3]},
        "intimate": {seed: _minerals(data, True, seed) for seed in seeds[:4]},
        "linear": {seed: _linear(seed) for seed in seeds[:3]},
        "belts": {seed: _belt(data, seed) for seed in seeds},
    }
    return {
        (group, str(name)): tuple(scene)
        for group, scenes in groups.items()
        for name, scene in scenes.items()
    }


def _referenced(data, half):
    for name, load in ("Jasper Ridge", real_data.jasper), ("Samson", real_data.samson):
        cube, spectra, shares = load(data)
        bands = slice(2 * half, None, 4)
        yield name, (cube[..., bands], spectra[:, bands], shares)
        few = slice(5 * half, None, 10)
        yield f"{name}, few bands", (cube[..., few], spectra[:, few], shares)
        part = (slice(50), slice(50, None))[half]
        for side, crop in ("lines", (part,)), ("samples", (slice(None), part)):
            present = shares[crop].max(axis=(0, 1)) > 0.85
            scene = cube[crop][..., bands], spectra[present][:, bands], shares[crop][..., present]
            yield f"{name}, half the {side}", scene


def _unreferenced(data):
    cubes = {name: cube for name, (cube, _) in real_data.anomaly_scenes(data).items()}
    cubes["Cuprite"] = real_data.cuprite(data)[0]
    cubes["Indian Pines"] = load_indian_pines().tensor
    cubes["MUUFL"] = real_data.muufl(data)[0]
    return {
        name: cube[:80, :80, :: cube.shape[2] // BANDS].astype(np.float32)
        for name, cube in cubes.items()
    }


def _town_of_real_pixels(cube, count, seed):
    """Patches whose pixels are drawn from a real scene's most distinct clusters."""
    rng = np.random.default_rng(seed)
    pixels = cube[np.isfinite(cube).all(axis=2) & cube.any(axis=2)].astype(float)
    directions = pixels / np.linalg.norm(pixels, axis=1, keepdims=True)
    centres, clusters = kmeans2(directions, 16, minit="++", seed=seed)
    centres[np.bincount(clusters, minlength=16) < 20] = 0
    chosen = []
    left = centres - 0.9 * directions.mean(axis=0) * centres.any(axis=1, keepdims=True)
    for _ in range(count):  # each is the farthest from the span of those before
        chosen.append(np.linalg.norm(left, axis=1).argmax())
        left = centres - centres @ np.linalg.pinv(centres[chosen]) @ centres[chosen]
    bundles = [pixels[clusters == cluster] for cluster in chosen]
    spectra = np.array([bundle.mean(axis=0) for bundle in bundles])
    fields = gaussian_filter(rng.normal(size=(SIZE, SIZE, count)), (3, 3, 0))
    cover = (fields / fields.std() - np.linspace(0, 1, count)).argmax(axis=2)
    shares = gaussian_filter(np.eye(count)[cover], (1, 1, 0))
    drawn = np.stack([rng.choice(bundle, (SIZE, SIZE)) for bundle in bundles], axis=2)
    cube = np.einsum("lsp,lspb->lsb", shares, drawn).astype(np.float32)
    shares *= spectra.max(axis=1)
    return RealScene(cube, spectra, shares / shares.sum(axis=2, keepdims=True))


def _town(data, seed):
    count = 3 + seed % 4
    spectra = real_data.usgs_draw(data, count + 4 * (seed % 2), BANDS, seed)
    variability = (0.02, 0.04, 0.03)[seed % 3]
    return townscape(spectra[:count], spectra[count:], SIZE, variability, seed=seed)


def _shares_with_few_pure(count, rng):
    """Smooth mixtures, with 3 x 3 pure pixels of each material."""
    fields = gaussian_filter(rng.normal(size=(SIZE, SIZE, count)), (3, 3, 0))
    shares = np.exp(0.8 * fields / fields.std())
    for material in range(count):
        line = 4 + material * (SIZE // count)
        sample = rng.integers(SIZE - 3)
        shares[line : line + 3, sample : sample + 3] = np.eye(count)[material]
    return shares / shares.sum(axis=2, keepdims=True)


def _noisy(cube, rng, snr_db=45):
    noise = np.sqrt(np.mean(cube**2)) * 10 ** (-snr_db / 20)
    return (cube + rng.normal(0, noise, cube.shape)).astype(np.float32)


def _smooth_factors(rng, shape, size):
    """(*shape, bands) curves about 1, by which a material varies from pixel to pixel."""
    curves = gaussian_filter(rng.normal(size=(4, BANDS)), (0, BANDS / 12))
    curves *= size / 2 / curves.std(axis=1, keepdims=True)
    return 1 + rng.normal(size=(*shape, 4)) @ curves


def _minerals(data, is_intimate, seed):
    spectra = real_data.usgs_draw(data, 3 + seed % 3, BANDS, 100 + 100 * is_intimate + seed)
    return few_pure_pixels(spectra.clip(0.02, 0.95) if is_intimate else spectra, is_intimate, seed)


def few_pure_pixels(spectra, is_intimate, seed):
    """In an intimate mixture, as of powders, it is the grains' albedos that mix (Hapke 1981)."""
    rng = np.random.default_rng(seed)
    shares = _shares_with_few_pure(len(spectra), rng)
    if is_intimate:
        roots = (np.sqrt(1 + 3 * spectra) - 2 * spectra) / (1 + 4 * spectra)
        albedos = shares @ (1 - roots**2)
        cube = albedos / (1 + 2 * np.sqrt(1 - albedos)) ** 2
        cube *= 1 + 0.02 * (seed % 2) * rng.normal(size=(SIZE, SIZE, 1))  # the surface's grain
    else:
        cube = shares @ spectra * _smooth_factors(rng, (SIZE, SIZE), 0.005 * (1 + seed % 2))
    return RealScene(_noisy(cube, rng), spectra, shares)


def _linear(seed):
    count = (4, 7, 12)[seed % 3]
    scene = small_scene(SIZE, SIZE, 60, count, 50, seed)
    return RealScene(scene.cube(), scene.spectra, scene.abundances(0, SIZE))


def _belt(data, seed):
    """In reflectance, with the belt last. The materials of every third belt vary."""
    recipe = BeltRecipe(
        lines=240, samples=128, bands=BANDS, seed=seed, snr_db=(46, 40)[seed // 2 % 2]
    )
    spectra = None
    if seed % 2:
        spectra = real_data.usgs_draw(data, recipe.materials, BANDS, seed)
        spectra *= np.linspace(0.35, 0.9, len(spectra))[:, None] / spectra.max(axis=1)[:, None]
    belt = BeltScene(recipe, spectra)
    dark = belt.dark().mean(axis=0)
    cube = (belt.cube() - dark) / (belt.white().mean(axis=0) - dark)
    if seed % 3 == 2:
        cube *= _smooth_factors(np.random.default_rng(seed), cube.shape[:2], 0.015)
    spectra = np.vstack([belt.spectra, belt.belt])
    return RealScene(cube.astype(np.float32), spectra, belt.abundances(0, recipe.lines))
