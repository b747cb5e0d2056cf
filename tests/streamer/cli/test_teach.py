"""streamer teach, and the files that --materials takes."""

import json

import numpy as np
import pytest
from PIL import Image

import streamer
from sensor_sim import BeltRecipe, BeltScene
from streamer.formats import read_spectra
from tests.streamer.cli.commands import refusal, run
from tests.streamer.formats.samples import listed, write_envi

BELT = BeltScene(BeltRecipe(lines=120, samples=120, bands=48, stretch_lines=60))
NAMES = "belt", *BELT.names
LABELS = (BELT.labels(0, 120) + 2).astype(np.uint8)
GRID = ",".join(map(str, BELT.wavelengths_nm))


@pytest.fixture(scope="module")
def recording(tmp_path_factory):
    """Its folder, and the arguments that name it with its references."""
    folder = tmp_path_factory.mktemp("belt")
    dark, white, *_ = BELT.save_references(folder)
    grid = "wavelength units = nm\n" + listed("wavelength", BELT.wavelengths_nm)
    cube = write_envi(folder / "a.img", BELT.cube(), extra=grid)
    np.save(folder / "labels.npy", LABELS)
    return folder, [cube, "--dark", dark, "--white", white]


def teach(recording, output, *arguments):
    done = run("teach", *recording[1], "-o", output, "--json", *arguments)
    assert done.code == 0, done
    return json.loads(done.out)


def assert_sorts_new_objects(file):
    references = {"dark": BELT.dark(), "white": BELT.white(), "wavelengths": BELT.wavelengths_nm}
    result = streamer.unmix(BELT.read(180, 240), materials=file, **references)
    shares = BELT.abundances(180, 240)
    found, truth = np.array([*result.names, "?"])[result.classes - 1], shares.argmax(axis=2)
    assert (found == np.array([*BELT.names, "belt"])[truth])[shares.max(axis=2) == 1].all()
    assert "?" not in found


def test_a_label_image_teaches_reflectances_that_sort_other_objects(recording, tmp_path):
    labels = "--labels", recording[0] / "labels.npy", "--names", ",".join(NAMES)
    report = teach(recording, tmp_path / "m.csv", *labels)
    assert report["accuracy"] > 0.98 and not report["confused"]
    assert [row["name"] for row in report["classes"]] == list(NAMES)
    taught = read_spectra(tmp_path / "m.csv")
    assert taught.wavelengths_nm == tuple(BELT.wavelengths_nm) and not taught.notes
    np.testing.assert_allclose(taught.values[0], BELT.belt, atol=0.001)
    assert_sorts_new_objects(tmp_path / "m.csv")


def test_rectangles_teach_in_spite_of_the_belt_in_their_corners(recording, tmp_path):
    regions = "--regions", recording[0] / "objects.csv", "--region", "belt=0-20,0-119"
    report = teach(recording, tmp_path / "m.csv", *regions)
    assert "Only one region shows belt" in " ".join(report["notes"])
    assert_sorts_new_objects(tmp_path / "m.csv")


def test_names_come_from_an_envi_header_or_go_by_colour_and_stay_text(recording, tmp_path):
    names = "belt", "=SUM(A1)", "007", "nan", "wavelength", "Papier é"
    header = listed("class names", ["Unclassified", *names])
    labels = write_envi(tmp_path / "l.img", LABELS[..., None], extra=header)
    teach(recording, tmp_path / "m.csv", "--labels", labels)
    assert tuple(dict.fromkeys(read_spectra(tmp_path / "m.csv").names)) == names
    assert "\n=" not in (tmp_path / "m.csv").read_text("utf-8")
    colours = np.zeros((7, 3), np.uint8)
    colours[2:4] = (255, 0, 0), (0, 255, 0)
    Image.fromarray(colours[LABELS]).save(tmp_path / "l.png")
    labels = "--labels", tmp_path / "l.png", "--names", "#FF0000=PET,#00ff00=PE"
    report = teach(recording, tmp_path / "m.csv", *labels)
    assert [row["name"] for row in report["classes"]] == ["PE", "PET"]


def test_a_last_class_may_be_named_total(recording, tmp_path):
    box = next(x for x in BELT.objects() if x.kind == "alone")[2:6]
    rows = (
        "name,first_row,last_row,first_sample,last_sample",
        "belt,0,20,0,119",
        "Total,{},{},{},{}",
    )
    (tmp_path / "r.csv").write_text("\n".join(rows).format(*box))
    teach(recording, tmp_path / "m.csv", "--regions", tmp_path / "r.csv")
    assert set(read_spectra(tmp_path / "m.csv").names) == {"belt", "Total"}


def test_classes_that_cannot_be_told_apart_are_named(recording, tmp_path):
    labels = np.where((LABELS == 2) & (np.arange(120) >= 60)[:, None], 7, LABELS)
    np.save(tmp_path / "l.npy", labels)
    names = "--labels", tmp_path / "l.npy", "--names", ",".join([*NAMES, "more PET"])
    done = run("teach", *recording[1], "-o", tmp_path / "m.csv", *names)
    assert done.out.count("told apart") == 1 and "PET and more PET cannot" in done.out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "with --labels, --region or --regions"),
        (["--labels", "dark.npy"], "of shape (lines, samples)"),
        (["--labels", "short.npy"], "has 100 lines x 120 samples, but the recording has 120 x 120"),
        (["--labels", "labels.npy", "--names", "a,b"], "must name each of the labels 1, 2, 3"),
        (["--region", "a=0-120,0-5"], "not within the recording's rows 0-119"),
        (["--region", "a=5"], "NAME=ROWS,SAMPLES"),
        (["--region", "unknown=0-9,0-9"], "no material may be called unknown"),
        (["--regions", "library.csv"], "needs the columns name, first_row"),
        (["--labels", "labels.npy", "-o", "a.img"], "would overwrite"),
    ],
)
def test_bad_labels_are_refused(recording, monkeypatch, arguments, cause):
    monkeypatch.chdir(recording[0])
    np.save("short.npy", LABELS[:100])
    assert cause in refusal("teach", *recording[1], "-o", "m.csv", *arguments)
    assert not (recording[0] / "m.csv").exists()


def unmixed(file, **options):
    cube = np.array([BELT.spectra[:3], BELT.spectra[:3] * 0.8])
    return streamer.unmix(cube, materials=file, wavelengths=BELT.wavelengths_nm, **options)


def rows_of(*labels, scale=1):
    pairs = zip(labels, BELT.spectra * scale, strict=False)
    return "".join(f"{label},{','.join(map(str, x))}\n" for label, x in pairs)


@pytest.mark.parametrize("scale", [1, 100, 10_000])
def test_a_table_s_classes_are_in_a_column_on_any_scale(tmp_path, scale):
    rows = rows_of("a,7,hard", "b,8,soft", "c,8,hard", scale=scale)
    (tmp_path / "m.csv").write_text(f"Name,Site,Class,{GRID}\n{rows}")
    result = unmixed(tmp_path / "m.csv")
    assert result.names == ("hard", "soft") and result.classes.tolist() == [[1, 2, 1]] * 2
    assert unmixed(tmp_path / "m.csv", class_column="site").classes.tolist() == [[1, 2, 2]] * 2
    with pytest.raises(streamer.InputError, match="must be one of name, site, class"):
        unmixed(tmp_path / "m.csv", class_column="kind")


def test_an_envi_library_s_classes_are_in_a_table_beside_it_or_in_its_names(tmp_path):
    names = ["tile 1", "grass 1", "tile 2", "grass2", "nylon 6"]
    fields = "file type = ENVI Spectral Library\n" + listed("spectra names", names)
    library = write_envi(tmp_path / "l.sli", BELT.spectra[..., None], extra=fields)
    assert unmixed(library).names == ("tile", "grass", "nylon 6")
    assert unmixed(library, class_column="name").names == tuple(names)
    rows = "".join(f"{x};{'roof' if 'tile' in x else 'rest'};x\n" for x in reversed(names))
    (tmp_path / "l.csv").write_text(f"spectra names;level_1;level_2\n{rows}")
    assert unmixed(library).names == ("roof", "rest")


def test_bands_that_are_zero_in_every_spectrum_are_left_out(tmp_path):
    gaps = np.where(np.arange(48) // 6 == 3, 0, BELT.spectra[:3])
    result = unmixed(dict(zip("abc", gaps, strict=True)))
    assert result.good_bands.sum() == 42 and result.classes.tolist() == [[1, 2, 3]] * 2


@pytest.mark.parametrize(
    ("table", "options", "cause"),
    [
        ("nm,a,b\n400,.1,.2\n500,.2,.1\n", {}, "no values at the scene's wavelengths"),
        ("nm,a,b\n900,.1,0\n1800,.2,0\n", {}, "'b' is zero"),
        (f"class,{GRID}\n{rows_of('a', 'b')}", {"endmembers": 3}, "2 classes, but -p asks for 3"),
        (f"class,{GRID}\n{rows_of('a', 'b')}", {"abundances": "fcls"}, "replaces --abundances"),
    ],
)
def test_bad_files_of_materials_are_refused(tmp_path, table, options, cause):
    (tmp_path / "m.csv").write_text(table)
    with pytest.raises(streamer.InputError, match=cause):
        unmixed(tmp_path / "m.csv", **options)
