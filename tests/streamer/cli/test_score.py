import json
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from scipy.io import savemat
from sklearn import metrics

import streamer
from streamer.cli.score import command
from streamer.scoring.measures import score_labels
from tests.streamer.formats.samples import write_envi

RNG = np.random.default_rng(0)
SPECTRA = RNG.uniform(0.1, 0.9, (3, 12))
SHARES = RNG.dirichlet(np.ones(3), (6, 8))
NAMES = "tree", "water", "road"
BIAS = np.array([0.1, 0, -0.05])


@pytest.fixture(scope="module")
def product(tmp_path_factory):
    folder = tmp_path_factory.mktemp("scored")
    place = "map info = {UTM, 1, 1, 500000, 4100000, 10, 10, 11, North, WGS-84}"
    write_envi(folder / "scene.img", SHARES @ SPECTRA, extra=place)
    known = dict(zip(NAMES, SPECTRA, strict=True))
    return streamer.unmix(folder / "scene.hdr", fixed_endmembers=known, out=folder).folder


@pytest.fixture
def scored(product, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(kind, file, *more):
        arguments = [str(product), f"--{kind}", file, *more]
        words = CliRunner().invoke(command, arguments, catch_exceptions=False).output
        done = json.loads(CliRunner().invoke(command, [*arguments, "--json"]).output)[kind]
        assert done["matched_by"] in words
        return done

    return run


def test_abundances_are_matched_by_name_or_else_by_assignment(scored):
    truth = (SHARES - BIAS)[..., ::-1]
    write_envi(Path("named.img"), 100 * truth, extra="band names = {Road, Water, Tree}")
    savemat("matrix.mat", {"A": truth.reshape(-1, 3, order="F").T, "M": SPECTRA.T})
    np.save("first.npy", np.moveaxis(truth, 2, 0))
    files = {"named.hdr": "name", "matrix.mat": "assignment", "first.npy": "assignment"}
    for file, how in files.items():
        score = scored("abundances", file)
        assert score["matched_by"] == how
        assert [x["matched"] for x in score["classes"]] == [["road"], ["water"], ["tree"]]
        assert [x["bias"] for x in score["classes"]] == pytest.approx(BIAS[::-1], abs=1e-5)
        wanted = metrics.root_mean_squared_error(truth[..., ::-1].ravel(), SHARES.ravel())
        assert score["rmse"] == pytest.approx(wanted, abs=1e-5)


def test_points_with_a_fraction_are_placed_by_pixel_or_on_the_map(scored):
    points = [(line, sample, SHARES[line, sample, 0] - 0.1) for line, sample in ((1, 2), (5, 0))]
    rows = "".join(f"\n{n};{line};{sample};{x}" for n, (line, sample, x) in enumerate(points))
    Path("pixels.csv").write_text(f"id;line;sample;tree{rows}\n7;99;0;0.5")
    places = [(500_005 + 10 * sample, 4_099_995 - 10 * line, x) for line, sample, x in points]
    Path("map.csv").write_text("x,y,tree cover" + "".join(f"\n{x},{y},{z}" for x, y, z in places))
    features = [
        {"geometry": {"type": "Point", "coordinates": [x, y]}, "properties": {"tree_fraction": z}}
        for x, y, z in places
    ]
    Path("map.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    for file in "pixels.csv", "map.csv", "map.geojson":
        score = scored("abundances", file)
        assert (score["matched_by"], score["pixels"]) == ("name", 2)
        assert [x["bias"] for x in score["classes"]] == pytest.approx([0.1], abs=1e-5)


def test_labels_and_spectra_are_scored(scored):
    np.save("labels.npy", 3 - SHARES.argmax(axis=2))
    assert scored("labels", "labels.npy")["kappa"] == pytest.approx(1)
    assert scored("labels", "labels.npy", "--names", "water,tree,road")["accuracy"] < 0.1
    savemat("spectra.mat", {"M": 3 * SPECTRA[[2, 0]].T})
    score = scored("spectra", "spectra.mat")
    assert [x["matched"] for x in score["classes"]] == [["road"], ["tree"]]
    assert score["mean_angle_deg"] == pytest.approx(0, abs=1e-3)


def test_a_reference_of_another_size_or_place_is_refused(scored):
    write_envi(Path("small.img"), SHARES[1:])
    place = "map info = {UTM, 1, 1, 500020, 4100000, 10, 10, 11, North, WGS-84}"
    write_envi(Path("moved.img"), SHARES, extra=place)
    for file, words in ("small.hdr", "has 5 lines"), ("moved.hdr", "another map grid"):
        with pytest.raises(streamer.InputError, match=words):
            scored("abundances", file)


@pytest.mark.filterwarnings("ignore:y_pred contains classes")
def test_the_measures_of_labels_are_scikit_learns():
    rng = np.random.default_rng(1)
    labels = rng.integers(0, 4, 500)
    classes = np.where(rng.random(500) < 0.6, labels, rng.integers(0, 5, 500))
    score = score_labels(classes, [*NAMES, "unknown"], labels, NAMES)
    pair = [x[(labels > 0) & (classes > 0)] for x in (labels, classes)]
    assert score["accuracy"] == pytest.approx(metrics.accuracy_score(*pair))
    assert score["kappa"] == pytest.approx(metrics.cohen_kappa_score(*pair))
    assert score["balanced_accuracy"] == pytest.approx(metrics.balanced_accuracy_score(*pair))
    assert score["confusion"] == metrics.confusion_matrix(*pair)[:3].tolist()
    wanted = metrics.precision_recall_fscore_support(*pair, labels=[1, 2, 3])
    for key, values in zip(("precision", "recall"), wanted, strict=False):
        assert [x[key] for x in score["classes"]] == pytest.approx(values)
