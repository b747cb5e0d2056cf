"""Small belts of look-alike powders with a moisture, and a model that was taught on them."""

from pathlib import Path

import numpy as np

# Written by release 0.3.0 from `laid(["sugar", "salt"] * 5, MOISTURES)`. It must always open.
PINNED = Path(__file__).with_name("powders-v1.model")
CENTRES = np.linspace(1000, 1700, 36)
MOISTURES = np.linspace(5, 14, 10)
BELT = 0.04
_FEATURES = {"sugar": 1200, "salt": 1260, "chalk": 1600, "flour": 1100}


def powder(name, moisture=10, centres=CENTRES):
    def band(centre, width):
        return np.exp(-0.5 * ((centres - centre) / width) ** 2)

    absorbance = 0.1 + 0.15 * band(1700, 250) + 0.04 * band(_FEATURES[name], 40)
    return 10 ** -(absorbance + 0.004 * moisture * band(1450, 50))


def laid(names, moistures=None, centres=CENTRES, noise=0.0005, seed=0):
    """A cube (10 n, 12, bands) with a shaded square of 6 x 6 for each name, and their bounds."""
    rng = np.random.default_rng(seed)
    cube = np.ones(len(centres)) * rng.normal(BELT, 0.002, (10 * len(names), 12, 1))
    bounds = [(10 * place + 2, 10 * place + 7, 3, 8) for place in range(len(names))]
    moistures = rng.uniform(5, 14, len(names)) if moistures is None else moistures
    for name, moisture, (top, *_) in zip(names, moistures, bounds, strict=True):
        shade = rng.uniform(0.6, 1) * rng.uniform(0.9, 1, (6, 6, 1))
        cube[top : top + 6, 3:9] = powder(name, moisture, centres) * shade
    return (cube + rng.normal(0, noise, cube.shape)).astype(np.float32), bounds
