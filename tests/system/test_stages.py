"""A stage from outside the tree, through the real commands."""

import shutil

import joblib
import numpy as np
import pytest
from sklearn.neighbors import NearestCentroid

from streamer import Sender, Subscriber, unmix
from streamer.runtime.child_process import socket_folder
from streamer.runtime.system import private_endpoint
from tests import stages_of_users
from tests.docs.pages import ROOT
from tests.stages_of_users import Ahead, Brightness, expected_of
from tests.streamer.cli.commands import refusal, run
from tests.system.daemon.rig import send
from tests.system.processes import PATIENCE_S, abundances_of, image_of, report_of, streamer


@pytest.fixture
def flags(tmp_path):
    file = shutil.copy(stages_of_users.__file__, tmp_path / "mine.py")
    return lambda *names: [f"--stage={file}:{name}" for name in names]


def assert_outputs(folder, cube):
    for name, wanted in expected_of(cube).items():
        np.testing.assert_allclose(image_of(folder, name), wanted, rtol=1e-5)


def test_run_times_and_writes_its_outputs_live_and_final(flags, cube, cube_file, out):
    more = "-p", 5, "--out", out, "--publish", "off", "--save-live", "--max-lag", 1000
    done = streamer("run", cube_file, *flags("Brightness", "Ahead"), *more)
    assert done.returncode in (0, 3), done.stderr
    assert_outputs(out / "field", cube)
    assert_outputs(out / "field/live", cube)
    assert np.isfinite(abundances_of(out / "field/live")[1:]).all()
    report = report_of(out / "field")
    assert report["parts_ms"]["brightness"] > 0 < report["parts_ms"]["ahead"]
    assert [output["name"] for output in report["outputs"]] == ["brightness", "ends", "ahead"]


def test_a_subscriber_gets_the_outputs_and_a_delayed_one_crosses_cuts(
    flags, start, endpoint, cube, out
):
    with (
        socket_folder() as folder,
        Subscriber(live := private_endpoint(folder, "live")) as subscriber,
    ):
        where = "--connect", endpoint, "--publish", live, "--out", out, "--max-lag", 1000
        more = "-p", 5, "--scene-lines", 20, "--scenes", 2, "--save-live"
        processor = start("process", *where, *more, *flags("Brightness", "Ahead"))
        assert subscriber.wait_for_processor(PATIENCE_S)
        with Sender(endpoint) as sender:
            send(sender, cube)
            lines = list(subscriber)
    assert processor.wait() in (0, 3)
    wanted = expected_of(cube)
    assert [line.stream_row for line in lines] == list(range(40))
    np.testing.assert_allclose([x.outputs["ends"] for x in lines], wanted["ends"])
    np.testing.assert_allclose([x.outputs["ahead"] for x in lines[1:]], wanted["ahead"][:-1])
    assert {line.row - line.output_rows["ahead"] for line in lines[1:]} == {1}
    saved = [image_of(folder / "live", "ahead") for folder in sorted(out.glob("field_*"))]
    np.testing.assert_allclose(np.concatenate(saved), wanted["ahead"])


def test_unmix_and_python_give_the_same(flags, cube, cube_file, out):
    assert run("unmix", cube_file, "-p5", "-o", out, *flags("Brightness", "Ahead")).code == 0
    assert_outputs(out / "field", cube)
    images = unmix(cube, 5, stages=[Brightness, Ahead()]).images
    for name, wanted in expected_of(cube).items():
        np.testing.assert_allclose(images[name], wanted, rtol=1e-5)


def test_geotiff_holds_the_outputs(flags, cube, cube_file, out):
    rasterio = pytest.importorskip("rasterio")
    assert run("unmix", cube_file, "-o", out, "--format=geotiff", *flags("Brightness")).code == 0
    with (
        pytest.warns(UserWarning, match="geotransform"),
        rasterio.open(out / "field/ends.tif") as x,
    ):
        assert x.descriptions == ("first", "last")
        np.testing.assert_array_equal(x.read().transpose(1, 2, 0), cube[..., [0, -1]])


@pytest.mark.parametrize("command", [["run", "--publish=off", "--scene-lines=20"], ["unmix"]])
def test_a_failing_stage_is_dropped_with_one_notice(command, flags, cube, cube_file, out):
    stages = flags("Raises", "Misshapen", "Brightness")
    done = streamer(*command, cube_file, "-p5", "-o", out, *stages)
    assert done.returncode == 1
    assert done.stderr.count("The stage raises was dropped: KeyError at mine.py:") == 1
    assert done.stderr.count("The stage misshapen was dropped: its narrow has the shape") == 1
    folders = sorted(out.glob("field*"))
    brightness = np.concatenate([image_of(folder, "brightness") for folder in folders])
    np.testing.assert_allclose(brightness, cube.mean(axis=2), rtol=1e-5)
    assert np.isfinite(np.concatenate([abundances_of(folder) for folder in folders])).all()
    assert not list(out.glob("*/never.*")) + list(out.glob("*/narrow.*"))


@pytest.mark.parametrize(
    ("given", "words"),
    [
        (["--stage=absent.py:X"], "there is no file"),
        (["--stage=json:JSONDecoder"], "must be a subclass"),
        (["--stage=tests.stages_of_users:Ahed"], "Ahead"),
        (["--stage-option=ndvi.red_nm=1"], "which no --stage names"),
        ([f"--stage={ROOT}/examples/ndvi_stage.py:Ndvi", "--stage-option=ndvi.red_nm=-1"], "above"),
    ],
)
def test_a_stage_that_cannot_be_loaded_is_refused(given, words, cube_file, out):
    assert words in refusal("unmix", cube_file, "-o", out, *given)


def test_the_ndvi_example(cube):
    centres = 400 + 20 * np.arange(36)
    stage = f"{ROOT}/examples/ndvi_stage.py:Ndvi"
    ndvi = unmix(cube, 5, wavelengths=centres, stages=[stage]).images["ndvi"]
    red, infrared = cube[..., 13].astype(float), cube[..., 22]
    np.testing.assert_allclose(ndvi, (infrared - red) / (infrared + red), atol=1e-6)
    assert len((ROOT / "examples/ndvi_stage.py").read_text().splitlines()) <= 40


def test_the_scikit_learn_example(cube, tmp_path):
    pixels = cube.reshape(-1, 36).astype("f4")
    classifier = NearestCentroid().fit(pixels, np.where(pixels[:, 0] > pixels[:, 9], "oak", "ash"))
    joblib.dump(classifier, tmp_path / "trees.joblib")
    predicted = unmix(
        cube,
        5,
        stages=[f"{ROOT}/examples/sklearn_stage.py:Classifier"],
        stage_options=[f"classifier.model={tmp_path}/trees.joblib"],
    ).images["predicted"]
    assert np.array(["", "ash", "oak"])[predicted.ravel()].tolist() == [*classifier.predict(pixels)]
