"""The real processor loop with --bands and --bin-bands, and the kernels that it needs."""

import json
from dataclasses import dataclass, field
from unittest.mock import patch

import numpy as np
import pytest

import streamer
from gpu_stages.core.binning import BandGroups
from gpu_stages.cpu import compiled
from gpu_stages.jit import host, loader
from sensor_sim import SceneRecipe, SyntheticScene
from streamer.formats import open_cube, read_spectra
from streamer.job.pipeline import Pipeline
from streamer.processor.archive import recovery
from streamer.processor.archive.journal import Heading
from streamer.processor.daemon import Processor
from streamer.processor.observer import Observer, Observers, SceneSpan
from streamer.processor.options import Storage, Timing
from streamer.scene_info import SceneInfo
from streamer.wire import Line, Reference, SceneEnded, SceneStarted
from tests.streamer.processor.test_promise import Life, Sensor, Wire

SCENE = SyntheticScene(SceneRecipe("wide", 48, 40, 130, 4))
CUBE, CENTRES = SCENE.cube(), 400 + 5.0 * np.arange(130)
INFO = SceneInfo("wide", 48, 40, 130, "int16", tuple(CENTRES), reflectance_scale=1e4)


@dataclass
class Listener(Observer):
    batches: list = field(default_factory=list)

    def results(self, batch):
        self.batches.append(batch)


def processed(pipeline, storage, cube=CUBE, references=()):
    lines = [Line("id", row, line, 0.0, 0.0, 0.0, False) for row, line in enumerate(cube)]
    start, end = SceneStarted("id", INFO, 1.0, None, 0, False, None), SceneEnded("id", 48, True, "")
    wire, listener = Wire(Sensor(True, []), Life(), [start, *references, *lines, end]), Listener()
    with patch("streamer.processor.archive.finisher.PictureProcess"), patch("os.fsync"):
        wire.processor = Processor(wire, pipeline, storage, Timing(), Observers([listener]))
        assert wire.processor.run() in (0, 3)
    return listener.batches


def stored(out):
    (folder,) = (path.parent for path in out.glob("*/report.json"))
    abundances = np.fromfile(folder / "abundances.img", "f4").reshape(48, 40, -1)
    report = json.loads((folder / "report.json").read_text())
    return abundances, read_spectra(folder / "endmembers.sli"), report


def test_a_stream_with_chosen_bands_keeps_all_bands_in_its_messages_and_product(tmp_path):
    batches = processed(Pipeline("cpu", endmembers=4, bands="40-79"), Storage(tmp_path, 10**8))
    abundances, endmembers, report = stored(tmp_path)
    wanted = streamer.unmix(CUBE[..., 40:80], 4)
    np.testing.assert_allclose(abundances, wanted.abundances, atol=1e-4)
    np.testing.assert_array_equal(endmembers.values, CUBE[tuple(wanted.positions.T)])
    assert report["left_out"]["flagged_bands"] == [*range(40), *range(80, 130)]
    model, result = batches[-1].model.endmembers, batches[-1].results[-1]
    assert np.flatnonzero(model.any(axis=0)).tolist() == [*range(40, 80)]
    np.testing.assert_allclose(result.abundances, CUBE[-1] @ np.linalg.pinv(model), atol=1e-4)


def test_a_binned_stream_gives_the_binned_files_product_and_is_recorded_raw(tmp_path):
    white = np.linspace(9000, 11000, 40 * 130, dtype="f4").reshape(40, 130)
    storage = Storage(tmp_path / "out", 10**8, record=tmp_path / "raw")
    for folder in storage.out, storage.record:
        folder.mkdir()
    pipeline = Pipeline("cpu", endmembers=4, bin_bands=4)
    batches = processed(pipeline, storage, references=[Reference("white", 0, white)])
    abundances, endmembers, report = stored(storage.out)
    wanted = streamer.unmix(CUBE, 4, bin_bands=4, white=white)
    np.testing.assert_allclose(abundances, wanted.abundances, atol=1e-4)
    np.testing.assert_allclose(endmembers.wavelengths_nm, BandGroups(4, 130).means(CENTRES))
    assert report["options"]["bin_bands"] == 4 and report["shape"]["bands"] == 33
    assert sum(len(batch.results) for batch in batches) == 48
    (recording,) = (x for x in storage.record.glob("*.img") if "white" not in x.name)
    with open_cube(recording) as cube:
        np.testing.assert_array_equal(cube.read(0, 48), CUBE)


def test_a_journal_of_binned_lines_is_planned_as_its_stream_was():
    pipeline = Pipeline("cpu", bin_bands=4, white=np.full((40, 130), 9000))
    info = pipeline.binned(INFO)
    heading = Heading.of(info, SceneSpan("id", 0, info, False), pipeline, "sensor")
    assert heading.stream == INFO and heading.saved == info
    assert recovery._plan_for(heading, pipeline).cleaning.shape == (40, 33)


@pytest.mark.parametrize(
    "options",
    [
        {"endmembers": 3},
        {"endmembers": 4, "bin_bands": 4},
        {"fixed_endmembers": SCENE.spectra, "abundances": "fcls"},
        {"materials": dict(zip("abcd", SCENE.spectra, strict=True)), "objects": True},
    ],
    ids=lambda options: "-".join(options),
)
def test_no_kernel_is_loaded_once_the_processor_is_ready(options, tmp_path, monkeypatch):
    for module in (vars(compiled) | vars(host)).values():
        for kernel in vars(module).values() if isinstance(module, loader.CompiledModule) else ():
            if isinstance(kernel, loader.Kernel):
                monkeypatch.setattr(kernel, "_entries", {})
    pipeline, late, load = Pipeline("cpu", **options), [], loader._load
    pipeline.warm_up(["int16"])
    monkeypatch.setattr(loader, "_load", lambda *kernel: late.append(kernel[:2]) or load(*kernel))
    cube = CUBE.copy()
    cube[32:] = 0  # the last cut is empty
    processed(pipeline, Storage(tmp_path, 10**8, 16), cube)
    assert not late and len(list(tmp_path.glob("*/report.json"))) == 3
