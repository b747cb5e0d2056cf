"""What live materials are called and coloured, and what the sensor keeps of them."""

import msgpack
import numpy as np
import pytest

from gpu_stages import OnlineUnmixer
from gpu_stages.live.model import LiveMemory
from sensor_sim import BeltRecipe, BeltScene
from streamer.job.live_names import LiveNames
from streamer.job.pipeline import Pipeline
from streamer.processor.cut_state import CutState, as_bytes
from streamer.scene_info import SceneInfo
from tests.belt import naming_shares

INFO = SceneInfo("belt", None, 4, 3, "float32")


@pytest.mark.parametrize("preset", ["paper", "accurate"])
def test_a_belts_known_objects_are_named_and_nothing_else_is(preset):
    recipe = BeltRecipe(lines=200, samples=128, bands=60, stretch_lines=100)
    belt = BeltScene(recipe, names=[f"spectrum {number}" for number in range(1, 6)])
    references = {"dark": belt.dark(), "white": belt.white()}
    pipeline = Pipeline("cpu", preset=preset, library=belt.spectra[:-1], **references)
    info = SceneInfo("belt", 200, 128, 60, "uint16")
    unmixer = OnlineUnmixer(
        backend="cpu",
        settings=pipeline.settings_for(info),
        screen=pipeline.cleaning_for(info),
        labeller=LiveNames(pipeline, info).labels,
    )
    results = [result for line in belt.cube() for result in unmixer.push(line)]
    right, wrong = naming_shares(belt, belt.names[:-1], results)
    assert right >= 0.9 and wrong <= 0.002


def test_a_label_outlasts_a_small_move_towards_a_near_twin_but_not_a_large_one():
    def at(degrees):
        return np.array([[np.cos(turn := np.radians(30 + degrees)), np.sin(turn), 1e-9]])

    names = LiveNames(Pipeline("cpu", library=np.vstack([at(0), at(1)]) / 2), INFO)
    assert names.labels(at(0.4), [7]) == names.labels(at(0.9), [7]) == ["spectrum 1"]
    assert names.names(at(0.9), [7]) == ["spectrum 1 (0.9 deg)"]
    assert names.labels(at(0.9), [8]) == ["spectrum 2"]
    assert names.labels(np.vstack([at(40), np.zeros(3)]), [7, -1]) == ["unknown"] * 2


def test_the_carry_holds_the_catalogue_and_the_released_form_is_still_read():
    spectra = np.arange(1.0, 10).reshape(3, 3)
    memory = LiveMemory(
        dict(zip((4, 0, 2), spectra, strict=True)), 6, spectra[:2], (4, 0), "fcls", 1
    )
    packed = CutState("belt", 3).remembering(memory).pack()
    back = CutState.for_stream(INFO, packed).memory()
    assert [(each, x.tolist()) for each, x in back.catalogue.items()] == [
        (each, x.tolist()) for each, x in memory.catalogue.items()
    ]
    assert (back.next_id, back.material_ids, back.method, back.background) == (6, (4, 0), "fcls", 1)
    released = msgpack.packb(["belt", 3, b"", as_bytes(spectra)])
    assert np.array_equal(CutState.for_stream(INFO, released).memory().endmembers, spectra)
    for damage in {"next_id": 3}, {"material_ids": [4]}, {"background": 2}, {"catalogue": b"1"}:
        damaged = msgpack.packb(msgpack.unpackb(packed) | damage)
        assert CutState.for_stream(INFO, damaged) == CutState("belt", 3)
