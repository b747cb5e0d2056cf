"""Known materials, a taught model and undeclared fill give the CPU's result, live and final."""

import numpy as np
import pytest

import streamer
from gpu_stages import OnlineUnmixer
from gpu_stages.stages.protocol import NamedSpectra
from sensor_sim import BeltRecipe, BeltScene
from streamer.job.pipeline import Pipeline
from streamer.scene_info import SceneInfo
from tests.belt import with_bad_elements
from tests.streamer.test_minerals import ALUNITE, LIBRARY, NM, SOIL, STAINED, scene_of
from tests.taught import PINNED, laid

BELT = BeltScene(BeltRecipe(lines=20, samples=32, bands=24, stretch_lines=20))
KNOWN = dict(zip((*BELT.names[1:], "belt"), (*BELT.spectra[1:], BELT.belt), strict=True))


each_backend = pytest.mark.parametrize(
    "backend",
    ["stand-in", "sanitized", pytest.param("device", marks=pytest.mark.gpu)],
    indirect=True,
)


@each_backend
def test_a_belt_with_an_unknown_material_and_fill(backend, caplog):
    dark, white = BELT.dark().mean(axis=0), BELT.white().mean(axis=0)
    cube = ((BELT.read(8, 20) - dark) / (white - dark)).astype("f4")
    cube[3:5, :2] = -np.linspace(0.9, 1.1, 24)
    unmixer = OnlineUnmixer(materials=KNOWN, backend=backend, lines=len(cube))
    live = [result for line in cube for result in unmixer.push(line)]
    final, wanted = unmixer.finish(), streamer.unmix(cube, materials=KNOWN, backend="cpu")
    assert "GPU failed" not in caplog.text and final.backend == "cuda"
    assert {0, 5, 6} <= set(wanted.classes.ravel()) and final.findings.empty_pixels == 4
    for classes in final.classes, [result.outputs["classes"] for result in live]:
        assert np.array_equal(classes, wanted.classes)
    for abundances in final.abundances, [result.abundances for result in live]:
        np.testing.assert_allclose(abundances, wanted.abundances, atol=1e-3)


@pytest.mark.parametrize(
    "backend", ["stand-in", pytest.param("device", marks=pytest.mark.gpu)], indirect=True
)
def test_bad_elements_are_filled_as_on_the_cpu(backend):
    cube, dark, white = with_bad_elements([BELT.read(8, 20), BELT.dark(), BELT.white()], 0.005, 1)
    rule = Pipeline(dark=dark, white=white).cleaning_for(SceneInfo("a", *cube.shape, "uint16"))
    unmixer = OnlineUnmixer(materials=KNOWN, backend=backend, screen=rule, lines=len(cube))
    live = [result.abundances for line in cube for result in unmixer.push(line)]
    final = unmixer.finish()
    wanted = streamer.unmix(cube, materials=KNOWN, dark=dark, white=white, backend="cpu")
    assert final.backend == "cuda" and len(rule.repair.places) == 4 and rule.columns.all()
    for abundances in final.abundances, live:
        np.testing.assert_allclose(abundances, wanted.abundances, atol=1e-3)


@each_backend
def test_a_model_with_a_quantity(backend, caplog):
    cube, model = laid(["salt", "chalk"])[0], streamer.read_model(PINNED)
    unmixer = OnlineUnmixer(model=model, backend=backend, lines=len(cube))
    live = [result for line in cube for result in unmixer.push(line)]
    final, wanted = unmixer.finish(), streamer.unmix(cube, model=model, backend="cpu")
    assert "GPU failed" not in caplog.text and final.backend == "cuda"
    assert set(wanted.classes.ravel()) == {2, 3, 4}
    for name in "classes", "confidence", "moisture":
        for image in final.images[name], [result.outputs[name] for result in live]:
            np.testing.assert_allclose(image, wanted.images[name], atol=1e-3)


def test_minerals_are_identified_as_on_the_cpu(backend, caplog):
    cube = scene_of(STAINED * ALUNITE, LIBRARY["clay"], SOIL)
    wanted = streamer.unmix(cube, 3, library=LIBRARY, wavelengths=NM, identify=True, backend="cpu")
    library = NamedSpectra(tuple(LIBRARY), np.array([*LIBRARY.values()]))
    unmixer = OnlineUnmixer(3, backend=backend, identify=True, library=library, wavelengths_nm=NM)
    live = [result for line in cube for result in unmixer.push(line)]
    final = unmixer.finish()
    assert "GPU failed" not in caplog.text and final.backend == "cuda"
    for name, image in wanted.images.items():
        np.testing.assert_allclose(final.images[name], image, atol=2e-3)
        np.testing.assert_allclose([result.outputs[name] for result in live], image, atol=2e-3)
