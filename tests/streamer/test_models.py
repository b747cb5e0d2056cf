"""--model, with a file of the first format version."""

import io
import json
import zipfile

import numpy as np
import pytest

import streamer
from gpu_stages import OnlineUnmixer, UnmixingError
from streamer.job.model_file import model_bytes
from tests.streamer.cli.commands import refusal, run
from tests.streamer.formats.samples import listed, write_envi
from tests.taught import CENTRES, PINNED, laid

NAMES, MOISTURES = ["salt", "sugar", "chalk", "sugar"], [6, 12, 10, 15.5]
CUBE = laid(NAMES, MOISTURES, seed=5)[0]


def assert_sorted(events, within=0.1):
    ended = [x for x in events if x.state == "ended"]
    assert [x.name for x in ended] == ["salt", "sugar", "unknown", "sugar"]
    assert [x.centre for x in ended] == [(10 * place + 4.5, 5.5) for place in range(4)]
    found = [x.quantities["moisture"] for x in ended]
    assert found == [pytest.approx(6, abs=within), pytest.approx(12, abs=within), None, None]


def unmixed(cube=CUBE, centres=CENTRES, model=PINNED, **options):
    return streamer.unmix(cube, model=model, wavelengths=centres, objects=True, **options)


def test_the_live_results_are_the_final_ones_from_the_first_line():
    cube = CUBE.copy()
    cube[0, 0] = np.nan
    final = unmixed(cube)
    assert_sorted(final.events)
    assert final.names == ("sugar", "salt", "belt")
    assert final.classes[0, :2].tolist() == [0, 3] and np.isnan(final.images["confidence"][0, 0])
    assert final.images["confidence"][[4, 24], 5].tolist() == [pytest.approx(1), 0]
    unmixer = OnlineUnmixer(model=streamer.read_model(PINNED), objects=True, backend="cpu")
    for row, line in enumerate(cube):
        (live,) = unmixer.push(line)
        assert live.outputs.keys() == {"classes", "confidence", "moisture"}
        for name, values in live.outputs.items():
            np.testing.assert_allclose(values, final.images[name][row], atol=1e-3)


def test_the_product_has_the_outputs_and_the_events_their_keys(tmp_path):
    grid = "wavelength units = nm\n" + listed("wavelength", CENTRES)
    cube = write_envi(tmp_path / "a.img", CUBE, extra=grid)
    assert run("unmix", cube, "--model", PINNED, "--objects", "-o", tmp_path).code == 0
    assert {"classes", "confidence", "moisture"} <= {x.stem for x in tmp_path.glob("a/*.hdr")}
    event = json.loads((tmp_path / "a/events.jsonl").read_text().splitlines()[1])
    assert (event["centre"], event["fractions"]) == ([4.5, 5.5], {"salt": 1})
    assert event["quantities"] == {"moisture": pytest.approx(6, abs=0.1)}
    assert "replaces --materials" in refusal("unmix", cube, "--model", PINNED, "--materials", cube)


@pytest.mark.parametrize("bands", [np.linspace(990, 1710, 90), CENTRES[::-1], CENTRES[1:] - 7])
def test_another_camera_is_resampled_to(bands):
    result = unmixed(laid(NAMES, MOISTURES, bands, seed=5)[0], bands)
    assert_sorted(result.events, within=0.3)
    assert "is resampled" in " ".join(result.notes)


def test_another_scale_and_a_lost_band_change_little():
    assert_sorted(unmixed(np.round(CUBE * 10_000).astype(np.int16)).events)
    assert_sorted(unmixed(CUBE * 100).events)
    assert_sorted(unmixed(np.where(np.arange(36) == 20, np.nan, CUBE)).events, within=0.3)


@pytest.mark.parametrize(
    ("centres", "cause"),
    [
        (CENTRES - 400, "taught from 1000 to 1700 nm, and the scene covers only 600 to 1300"),
        (np.array([1000, 1030, 1670, 1700]), "needs detail that the scene's 4 bands"),
        (None, "no wavelengths to resample by"),
    ],
)
def test_a_camera_that_cannot_serve_is_refused(centres, cause):
    cube = CUBE[..., :20] if centres is None else laid(NAMES, centres=centres)[0]
    with pytest.raises((streamer.InputError, UnmixingError), match=cause):
        unmixed(cube, centres)


def changed(path, name, change):
    with zipfile.ZipFile(PINNED) as old, zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as new:
        for member in old.namelist():
            new.writestr(member, change(old.read(member)) if member == name else old.read(member))
    return path


def stored(array):
    np.save(file := io.BytesIO(), array)
    return lambda _: file.getvalue()


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("model.json", lambda x: x.replace(b'n": 1', b'n": 2', 1), "format version 2.*newer"),
        ("model.json", lambda x: x.replace(b'"belt": 2', b'"belt": 3'), "damaged.*their names"),
        ("model.json", lambda x: x.replace(b'"names"', b'"n"'), "damaged.*names: Field required"),
        ("weights.npy", stored(np.zeros((2, 2))), "damaged.*weights has the shape"),
        ("axes.npy", stored(np.array([print], object)), "damaged.*does not hold numbers"),
        ("spreads.npy", stored(np.array([np.nan])), "damaged.*not finite"),
        ("examples.npy", lambda _: bytes(65 << 20), "over 64 MiB"),
    ],
)
def test_a_damaged_or_newer_file_is_refused(tmp_path, name, change, cause):
    with pytest.raises(streamer.InputError, match=cause):
        streamer.read_model(changed(tmp_path / "m.model", name, change))


def test_a_cut_or_flipped_file_is_refused_or_read_rightly(tmp_path):
    whole, rng = PINNED.read_bytes(), np.random.default_rng(0)
    wanted = model_bytes(streamer.read_model(PINNED))
    places = [*rng.integers(len(whole), size=20), *(len(whole) - rng.integers(1, 700, 80))]
    refused = 0
    for place in places:
        for content in (
            whole[:place],
            whole[:place] + bytes([rng.integers(256)]) + whole[place + 1 :],
        ):
            (tmp_path / "m.model").write_bytes(content)
            try:
                assert model_bytes(streamer.read_model(tmp_path / "m.model")) == wanted
            except streamer.InputError:
                refused += 1
    assert refused > len(places)
