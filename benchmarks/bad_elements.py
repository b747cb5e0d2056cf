"""What bad detector elements cost on belt-sim: python -m benchmarks.bad_elements"""

import numpy as np

import streamer
from sensor_sim import BeltRecipe, BeltScene
from tests.belt import with_bad_elements

SHARE = 0.001
LINES = 250


def main():
    belt = BeltScene(BeltRecipe(lines=LINES))
    known = dict(zip(("belt", *belt.names), (belt.belt, *belt.spectra), strict=True))
    truth = belt.labels(0, LINES) + 2
    clean = [belt.cube(), belt.dark(), belt.white()]

    def unmixed(cube, dark, white):
        return streamer.unmix(cube, materials=known, dark=dark, white=white)

    before = unmixed(*clean).classes
    print(f"no bad elements: {np.mean(before != truth):.3%} misnamed")
    for side in 1, 3, 6, 12:
        result = unmixed(*with_bad_elements(clean, SHARE, side, seed=side))
        print(
            f"clusters of up to {side} x {side}: {len(result.findings.dead_columns)} columns lost, "
            f"{np.mean(result.classes != truth):.3%} misnamed, "
            f"{np.mean(result.classes != before):.3%} changed"
        )


if __name__ == "__main__":
    main()
