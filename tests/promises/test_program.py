"""A program written from the manual of the release d16abc4, with what signatures cannot pin."""

from dataclasses import dataclass

import numpy as np
import pytest

import streamer
from gpu_stages import Event, OnlineUnmixer, Output, Settings, Stage, option
from tests.promises.streams import scenes

FIELD = scenes.field(late_row=-4)
CUBE = FIELD.counts[:20]


class Centred(Stage):
    needs = ("moments", "endmembers")

    @dataclass(frozen=True)
    class Options:
        gain: float = option(1.0, "Multiply by this.", above=0, most=10)
        unit: str = option("counts", "Of the output.", choices=("counts", "none"))
        band: int = option(0, "Which one.", least=0, below=scenes.BANDS)

    def start(self, scene):
        assert (scene.samples, scene.bands, scene.good_bands.all()) == (*CUBE.shape[1:], True)
        assert (scene.wavelengths_nm, scene.reflectance_scale) == (None, None)
        return [Output("centred"), Output("largest", dtype="uint8", classes=("a", "b", "c", "d"))]

    def fit(self, estimates):
        moments = estimates.moments
        assert moments.count > 0
        assert moments.covariance.shape == (scenes.BANDS, scenes.BANDS)
        assert len(estimates.endmembers) == len(estimates.labels) == len(estimates.material_ids)
        band, gain = self.options.band, self.options.gain
        return gain * np.eye(scenes.BANDS)[:, [band]], -gain * moments.mean[[band]]

    def apply(self, model, lines):
        assert lines.valid.all()
        assert lines.outputs["rmse"].shape == lines.valid.shape
        largest = lines.outputs["abundances"].argmax(axis=2) + 1
        return {"centred": lines.project(model)[..., 0], "largest": largest}


class Previous(Stage):
    """The first band of the line before, and one event at the end."""

    name = "before"
    ordered = True
    delay_lines = 1

    def start(self, scene):
        assert [output.name for output in scene.outputs] == ["centred", "largest"]
        self.last = np.zeros((1, scene.samples), np.float32)
        self.kind = "final" if scene.final else "live"
        self.row = 0
        return [Output("previous")]

    def apply(self, model, lines):
        described, self.last = self.last, lines.pixels[..., 0]
        self.row = lines.first_row
        return {"previous": described}

    def finish(self):
        return [Event("1", "ended", self.kind, "all", 0, self.row, 0, 31, 640, 1.0)]


def stages():
    return [Centred(gain=2, band=3), Previous()]


def test_stages_in_the_final_pass():
    result = streamer.unmix(CUBE, 4, stages=stages())
    wanted = 2 * (CUBE[..., 3] - CUBE[..., 3].mean())
    np.testing.assert_allclose(result.images["centred"], wanted, atol=0.1)
    np.testing.assert_array_equal(result.images["largest"], result.abundances.argmax(axis=2) + 1)
    np.testing.assert_array_equal(result.images["previous"], CUBE[..., 0])
    assert [(event.kind, event.name) for event in result.events] == [("final", "all")]


def test_stages_line_by_line_and_flush():
    settings = Settings.of(endmembers=4, stages=stages())
    unmixer = OnlineUnmixer(settings=settings, labeller=lambda _, ids: [f"#{x}" for x in ids])
    assert unmixer.model is None
    results = [result for line in CUBE for result in unmixer.push(line)]
    assert [result.row for result in results] == list(range(len(CUBE)))
    last = results[-1]
    assert list(last.labels) == [f"#{each}" for each in last.material_ids]
    assert 1 <= last.model.version <= unmixer.model.version
    np.testing.assert_allclose(last.abundances @ last.model.endmembers, CUBE[-1], atol=100)
    assert last.output_rows["previous"] == last.row - 1
    np.testing.assert_array_equal(last.outputs["previous"], CUBE[-2, :, 0])

    rest = unmixer.flush()
    ((name, row, values),) = rest.rows
    assert (name, row) == ("previous", len(CUBE) - 1)
    np.testing.assert_array_equal(values, CUBE[-1, :, 0])
    assert [event.kind for event in rest.events] == ["live"]


def test_the_previous_endmembers_keep_their_indices_live_and_in_the_final_pass():
    previous = scenes.SCALE * FIELD.spectra[::-1]
    unmixer = OnlineUnmixer(4, previous=previous, lines=len(CUBE) + 1)
    for row in reversed(range(len(CUBE))):
        *_, live = unmixer.push(CUBE[row], row)
    result = unmixer.finish(lines=len(CUBE) + 1, previous=previous)
    np.testing.assert_allclose(live.abundances, FIELD.shares[0, :, ::-1], atol=0.05)
    np.testing.assert_allclose(result.abundances[:-1], FIELD.shares[:20, :, ::-1], atol=0.05)
    assert np.isnan(result.abundances[-1]).all()


def test_a_stages_options_are_checked():
    with pytest.raises(ValueError, match="gain"):
        Centred(gain=11)
