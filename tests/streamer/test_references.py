"""Dark and white references as they really come, and bad detector elements."""

import json
from unittest.mock import patch

import numpy as np
import pytest

import streamer
from gpu_stages import OnlineUnmixer
from sensor_sim import BeltRecipe, BeltScene
from streamer.job.calibration import References
from streamer.job.pipeline import Pipeline
from streamer.processor.options import Storage
from streamer.scene_info import SceneInfo
from streamer.wire import Reference
from streamer.wire.outgoing import LineMaker
from tests.belt import with_bad_elements
from tests.streamer.cli.commands import refusal, run
from tests.streamer.formats.samples import listed, read, write_envi
from tests.streamer.processor import test_fewer_bands_live as live

SAMPLES, BANDS = 40, 24
INFO = SceneInfo("a", 4, SAMPLES, BANDS, "uint16")
CENTRES = np.linspace(950, 1700, BANDS).round(1)
ACROSS = 1 - 0.5 * np.linspace(-1, 1, SAMPLES)[:, None] ** 2
SPAN = 3000 * ACROSS * (0.3 + 0.7 * np.sin(np.linspace(0.2, 3, BANDS)))
SHAPES = {"flat": np.full(BANDS, 0.3), "ramp": np.linspace(0.2, 0.8, BANDS)}


def frames(light, lines=20, seed=0):
    """Raw counts of reflectances that broadcast to (lines, samples, bands)."""
    noise = np.random.default_rng(seed).normal(0, 3, (lines, SAMPLES, BANDS))
    return (200 + light * SPAN + noise).round().clip(0, 4095).astype("u2")


DARK, WHITE = frames(0, seed=1), frames(1, seed=2)
SCENE = frames(np.repeat(list(SHAPES.values()), 4, axis=0)[:, None], 8)


def inspected(dark=DARK, white=WHITE):
    found = References({"dark": dark, "white": white}).on(INFO)
    return 1 / found.calibration.gain / SPAN, found


def by_line(*levels):
    return np.array(levels)[:, None, None]


@pytest.mark.parametrize("lines", [1, 2, 3, 5, 40])
@pytest.mark.parametrize("flicker", [0, 0.04])
def test_clean_references_give_their_plain_means(lines, flicker):
    dark = frames(0, lines)
    white = frames(by_line(*1 + flicker * np.sin(np.arange(lines) / 3)), lines, 3)
    _, found = inspected(dark, white)
    assert not found.notes and not found.warnings
    assert np.array_equal(found.calibration.dark, np.float32(dark.mean(axis=0)))
    span = white.mean(axis=0) - dark.mean(axis=0)
    np.testing.assert_allclose(found.calibration.gain, 1 / span, rtol=1e-6)


TILTED = np.abs(np.arange(20)[:, None] - 5 - np.arange(SAMPLES) / 4) < 3


@pytest.mark.parametrize(
    "spoilt",
    [
        {"white": WHITE * by_line(*[0, 1, 1, 1] * 5).astype("u2")},
        {"dark": DARK * by_line(*[0, 0, 1, 1] * 5).astype("u2")},
        {"dark": np.where(by_line(*[1, 0, 0, 0] * 5) * (np.arange(BANDS) > 9), 0, DARK)},
        {"white": frames(by_line(*[0.06] * 9, 0.5, 0.93, 1, 1, 1, 1, 0.9, 0.3, 0.06, 0.06, 0.06))},
        {"white": frames(np.where(TILTED, 1, 0.1)[..., None])},
        {"white": frames(by_line(*[1] * 19, 1.25))},
        {"white": frames(by_line(*[0.05] * 19, 1))},
        {"dark": frames(by_line(*[0.5] * 11, 0.2, 0.02, *[0] * 7))},
    ],
)
def test_only_the_lines_that_show_the_panel_or_the_shutter_count(spoilt):
    ratio, found = inspected(**spoilt)
    assert np.abs(ratio - 1).max() < 0.03 and not found.warnings


@pytest.mark.parametrize("beside", [0.0, 0.05, 0.5])
@pytest.mark.parametrize(("first", "last"), [(6, 33), (0, 24), (14, 26)])
def test_columns_beside_the_panel_are_left_out(beside, first, last):
    on = (np.arange(SAMPLES) >= first) & (np.arange(SAMPLES) <= last)
    white = frames(np.where(on, 1, beside)[:, None])
    result = streamer.unmix(SCENE, materials=SHAPES, dark=DARK, white=white)
    assert result.findings.dead_columns == tuple(np.flatnonzero(~on))
    assert result.warnings[0].code == "white_off_panel"
    assert (result.classes[:4, on] == 1).all() and (result.classes[4:, on] == 2).all()


@pytest.mark.parametrize("level", [4095, 3800])
def test_a_clipped_white_loses_those_bands(level):
    white = frames(1.5).clip(0, level)
    result = streamer.unmix(SCENE, materials=SHAPES, dark=DARK, white=white)
    assert np.array_equal(result.good_bands, np.mean((white == level).any(axis=0), axis=0) <= 0.1)
    assert "white_saturated" in [x.code for x in result.warnings]


def test_a_white_without_light_is_refused():
    with pytest.raises(streamer.InputError, match="no brighter than the dark"):
        inspected(white=frames(0))


def reflectance(scene, **references):
    """Of the flat material, by its one endmember."""
    result = streamer.unmix(
        scene, fixed_endmembers=np.ones((1, BANDS)), fixed_scale=1, **references
    )
    return result.abundances[:4].mean(), result


def test_another_exposure_is_corrected_and_named(tmp_path):
    scene = write_envi(tmp_path / "a.raw", SCENE, extra="tint = 10")
    white = write_envi(tmp_path / "w.raw", frames(0.4), extra="description = {Exposure (ms) = 4}")
    level, result = reflectance(scene, dark=DARK, white=white)
    assert level == pytest.approx(0.3, abs=0.003)
    assert "exposure is 10, but the white's 4" in result.warnings[0].text


def test_bands_are_paired_by_wavelength_and_axes_by_size(tmp_path):
    scene = write_envi(tmp_path / "a.raw", SCENE, extra=listed("wavelength", CENTRES))
    falling = listed("wavelength", CENTRES[::-1])
    white = write_envi(tmp_path / "w.raw", WHITE[..., ::-1], extra=falling)
    np.save(dark := tmp_path / "d.npy", DARK.transpose(0, 2, 1))
    level, result = reflectance(scene, dark=dark, white=white)
    assert level == pytest.approx(0.3, abs=0.003) and result.rmse[:4].max() < 0.01
    write_envi(tmp_path / "w.raw", WHITE, extra=listed("wavelength", CENTRES - 200))
    assert reflectance(scene, white=white)[1].warnings[0].code == "reference_wavelengths"


def test_a_square_detector_s_references_follow_the_scene_s_axes():
    stored = [x[:, :BANDS].transpose(0, 2, 1) for x in (SCENE, DARK, WHITE)]
    result = streamer.unmix(
        stored[0], axes="bil", dark=stored[1], white=stored[2], materials=SHAPES
    )
    assert result.rmse.max() < 0.01


def test_dark_lines_at_the_end_are_no_scene_and_serve_as_the_dark(tmp_path):
    lines = np.concatenate([SCENE, DARK])
    scene = write_envi(tmp_path / "a.raw", lines, "bsq", extra="autodarkstartline = 8")
    assert np.array_equal(read(scene)[0], SCENE)
    assert reflectance(scene, dark=scene, white=WHITE)[0] == pytest.approx(0.3, abs=0.003)


def test_info_shows_a_capture_folder_s_references_and_what_they_hold(tmp_path):
    white = WHITE.copy()
    white[:3] = 0
    white[:, 7, 9] = DARK[:, 7, 9]
    write_envi(tmp_path / "7.raw", SCENE)
    pair = ["--dark", write_envi(tmp_path / "DARKREF_7.raw", DARK)]
    pair += ["--white", write_envi(tmp_path / "WHITEREF_7.raw", white)]
    assert " ".join(map(str, pair)) in run("info", tmp_path).out
    facts = json.loads(run("info", *pair, "--json").out)["references"]
    assert (facts["white"]["used_lines"], facts["filled_elements"]) == (17, 1)
    assert "17 of 20 lines" in run("info", tmp_path / "7.hdr", *pair).out
    assert "Name a FILE" in refusal("info")


BELT = BeltScene(BeltRecipe(lines=60, samples=200, bands=100, stretch_lines=60))
KNOWN = dict(zip((*BELT.names, "belt"), (*BELT.spectra, BELT.belt), strict=True))


@pytest.mark.parametrize("sent", [False, True])
def test_a_bad_element_costs_one_value_live_and_final(sent):
    cube, dark, white = with_bad_elements([BELT.cube(), BELT.dark(), BELT.white()], 0.003, 3)
    info = SceneInfo("belt", *cube.shape, "uint16")
    pipeline = Pipeline(materials=KNOWN, dark=dark, white=white)
    if sent:
        held = LineMaker(info, None, 0).references(dark, white, 0)
        means = [np.frombuffer(x.counts, "<f4").reshape(cube.shape[1:]) for x in held]
        pipeline = Pipeline(materials=KNOWN).with_references(
            Reference(x.kind, 0, mean) for x, mean in zip(held, means, strict=True)
        )
    rules = {"settings": pipeline.settings_for(info), "screen": pipeline.cleaning_for(info)}
    unmixer = OnlineUnmixer(backend="cpu", **rules)
    before = cube.copy()
    live = np.array([result.outputs["classes"] for line in cube for result in unmixer.push(line)])
    final = streamer.unmix(cube, materials=KNOWN, dark=dark, white=white)
    clean = streamer.unmix(BELT.cube(), materials=KNOWN, dark=BELT.dark(), white=BELT.white())
    assert np.array_equal(cube, before) and not final.findings.dead_columns
    assert np.array_equal(unmixer.finish().classes, final.classes)
    assert np.array_equal(live, final.classes)
    assert np.mean(final.classes != clean.classes) < 0.002


@pytest.mark.parametrize("options", [{"bin_bands": 2}, {"bands": "10-69"}])
def test_bad_elements_are_filled_among_binned_or_chosen_bands(options):
    arrays = BELT.cube(), BELT.dark(), BELT.white()
    clean, spoilt = (
        streamer.unmix(cube, materials=KNOWN, dark=dark, white=white, **options)
        for cube, dark, white in (arrays, with_bad_elements(arrays, 0.002, 3))
    )
    assert np.mean(spoilt.classes != clean.classes) < 0.002


def test_a_result_that_is_mostly_unknown_or_empty_says_why(tmp_path):
    other = {"valley": np.abs(np.linspace(-1, 1, BANDS)) * 2000 + 50}
    texts = {x.code: x.text for x in streamer.unmix(SCENE, materials=other).warnings}
    assert "100% of the pixels with data" in texts["mostly_unknown"]
    assert "give --dark and --white" in texts["mostly_unknown"]
    warnings = streamer.unmix(SCENE, 2, saturation=1000).warnings
    assert "saturated" in {x.code: x.text for x in warnings}["mostly_empty"]
    np.save(tmp_path / "m.npy", np.arange(SAMPLES) < 10)
    scene = write_envi(tmp_path / "a.raw", SCENE)
    done = run(
        "unmix", scene, "-p", 2, "--mask", tmp_path / "m.npy", "-o", tmp_path, "--no-pictures"
    )
    assert "0.0% unknown, 75.0% without data" in done.out and "no result" not in done.out


def test_a_stream_s_references_are_judged_and_its_recording_stays_raw(tmp_path):
    cube = live.CUBE.copy()
    white = np.full(cube.shape[1:], 10_000, "f4")
    white[:8] = 500  # beside the panel
    white[20, 60] = 0
    cube[:, 20, 60] = 30_000
    storage = Storage(tmp_path / "out", 10**8, record=tmp_path / "raw")
    for folder in storage.out, storage.record:
        folder.mkdir()
    with patch.object(live.Listener, "notice") as notice:
        sent = [Reference("white", 0, white)]
        batches = live.processed(Pipeline("cpu", endmembers=4), storage, cube, sent)
    assert "dark in columns 0-7" in str(notice.call_args_list)
    errors = batches[-1].results[-1].rmse
    assert np.isnan(errors[:8]).all() and errors[20] < 2 * np.median(errors[8:])
    report = live.stored(tmp_path / "out")[2]
    assert report["warnings"][0]["code"] == "white_off_panel"
    assert report["shares"] == {"unknown": 0, "no_data": 0.2}
    assert np.array_equal(read(next((tmp_path / "raw").glob("*.hdr")))[0], cube)
