"""Figures for docs/measurements.md. DATA is the folder of real scenes, by default HSI_DATA.

python -m benchmarks.minerals [DATA [names|speed]]
"""

import os
import re
import sys
import time
import warnings
from pathlib import Path

import numpy as np
from spectral.algorithms.continuum import remove_continuum

import streamer
from benchmarks.accuracy import markdown
from gpu_stages import UnmixingWarning
from gpu_stages.spectra.library import resample
from sensor_sim import PRESETS, SyntheticScene
from streamer.formats.readers import read_spectra
from tests import real_data

# Those of a group count as each other. None was looked for while the constants were chosen.
GROUPS = (
    "alunite",
    "kaolinite dickite halloysite +nacrite +endellite",
    "muscovite illite +paragonite",
    "montmorillonite +beidellite",
    "calcite dolomite +limestone",
    "chlorite +clinochlore +prochlorite +thuringite",
    "buddingtonite",
    "jarosite",
    "gypsum",
    "pyrophyllite",
    "nontronite",
    "epidote",
    "talc",
)
IRON_OXIDES = "hematite", "goethite"
FELDSPARS = "albite", "anorthite", "labradorite", "microcline", "oligoclase", "orthoclase"
MINERALS_END = 1031  # from here on, the library holds snow, artificial materials and plants
DRAWS = range(40)


def usgs(data, wavelengths):
    """The names and spectra of the minerals and mixtures that lack hardly a band."""
    library = read_spectra(data / "usgs/s06av95a_envi.sli")
    values = resample(library.values, np.array(library.wavelengths_nm), wavelengths, 188)
    rows = np.flatnonzero(np.isnan(values[:MINERALS_END]).sum(axis=1) < 8)
    order = np.argsort(wavelengths)
    for spectrum in values[:MINERALS_END]:
        if len(known := order[np.isfinite(spectrum[order])]) > 0:
            spectrum[:] = np.interp(wavelengths, wavelengths[known], spectrum[known])
    return [library.names[row] for row in rows], values[rows]


def mineral_in(name):
    return re.split(r"[ _]", name)[0].lower()


def names(data):
    """One sample of each mineral leaves the library, with all its spectra, and is diluted."""
    wavelengths = real_data.cuprite(data)[1]
    known, spectra = usgs(data, wavelengths)
    minerals = np.array(list(map(mineral_in, known)))
    samples = np.array([mineral_in(x) + x.split()[1].partition(".")[0] for x in known])
    wanted = {x: group.replace("+", "").split() for group in GROUPS for x in group.split()}
    wanted = {x: alike for x, alike in wanted.items() if x[0] != "+"}
    verdicts = {way: [] for way in ("`--match angle`", "`--match auto`", "`--identify`")}
    for draw in DRAWS:
        rng = np.random.default_rng(draw)

        def pick(*kinds, rng=rng):
            return rng.choice(np.flatnonzero(np.isin(minerals, kinds)))

        taken = [pick(mineral) for mineral in wanted]
        pixels = []
        for row in taken:
            share, iron = rng.uniform(0.3, 0.6), rng.uniform()
            rock = iron * spectra[pick(*IRON_OXIDES)] + (1 - iron) * spectra[pick(*FELDSPARS)]
            mixed = (share * spectra[row] + (1 - share) * rock) * rng.uniform(0.5, 1)
            pixels.append(mixed + rng.normal(0, 0.001, 188))
        left = np.flatnonzero(~np.isin(samples, samples[taken]))
        library = {f"{known[row]} {row}": spectra[row] for row in left}
        given = {"fixed_endmembers": pixels, "library": library, "wavelengths": wavelengths}
        cube = np.array([pixels, pixels])
        by_angle = streamer.unmix(cube, **given, identify=True)
        classes = [*library, "unknown"]
        found = (
            by_angle.names,
            streamer.unmix(cube, **given, match="auto").names,
            [classes[value - 1] for value in by_angle.images["identified"][0]],
        )
        for way, each in zip(verdicts.values(), found, strict=True):
            for name, alike in zip(map(mineral_in, each), wanted.values(), strict=True):
                way.append([name in alike, name not in (*alike, "unknown"), name == "unknown"])
    yield f"{len(wanted)} minerals, {len(known)} spectra", "right", "wrong", "`unknown`"
    for way, each in verdicts.items():
        yield way, *(f"{share:.0%}" for share in np.mean(each, axis=0))


def speed(data):
    """Spectral Python gets 4 of the 350 lines, as its time grows with their number."""
    scene = SyntheticScene(PRESETS["cuprite-sim"])
    cube, wavelengths = scene.cube(), scene.wavelengths_nm
    spectra = usgs(data, wavelengths)[1]
    order = np.argsort(wavelengths)
    yield "spectra", "all of `unmix` with `--identify`", "Spectral Python and NumPy", "ratio"
    for count in 500, 2000:
        library = np.resize(spectra, (count, 188))
        times = []
        for _ in range(3):
            start = time.perf_counter()
            streamer.unmix(cube, 19, library=library, wavelengths=wavelengths, identify=True)
            times.append(time.perf_counter() - start)

        def standardised(values):
            removed = remove_continuum(values[:, order].astype(float), wavelengths[order])
            removed -= removed.mean(axis=1, keepdims=True)
            return (removed / np.linalg.norm(removed, axis=1, keepdims=True)).astype(np.float32)

        references = standardised(library)
        start = time.perf_counter()
        (standardised(cube[:4].reshape(-1, 188)) @ references.T).argmax(axis=1)
        theirs = (time.perf_counter() - start) * len(cube) / 4
        yield count, f"{min(times):.2f} s", f"{theirs:.0f} s", f"{theirs / min(times):.0f}"


if __name__ == "__main__":
    warnings.simplefilter("ignore", UnmixingWarning)
    folder = Path(sys.argv[1] if len(sys.argv) > 1 else os.environ["HSI_DATA"])
    for table in [x for x in (names, speed) if x.__name__ in sys.argv[2:]] or (names, speed):
        print(markdown(table(folder)), end="\n\n", flush=True)
