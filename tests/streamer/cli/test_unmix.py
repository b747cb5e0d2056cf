"""streamer unmix: what its options put into a product, and the same from Python."""

import io
import json
import shutil
import subprocess
import sys
from unittest.mock import Mock

import numpy as np
import pytest
from spectral.io import envi

import streamer
from gpu_stages.core import blocked_scene
from gpu_stages.final.outputs import unmix_into
from streamer.formats import ArrayCube, open_cube, read_spectra
from streamer.formats.cubes.cube import HeldCube
from streamer.job.pipeline import Pipeline
from streamer.job.progress import ProgressBar
from tests.reference import small_scene
from tests.streamer.cli.commands import refusal, run
from tests.streamer.formats import samples
from tests.streamer.formats.samples import listed, write_envi
from tests.system.processes import abundances_of, assert_product_is, report_of

CUBE = small_scene().cube()
CENTRES = np.linspace(400, 2150, 36)
NAMES = ["soil", "=grass", "water, {deep}", "road", "roof"]
MAP = "map info = {UTM, 1, 1, 500000, 4100000, 30, 30, 11, North, WGS-84, rotation=27}\n"
needs_gdal = pytest.mark.skipif(not shutil.which("gdalinfo"), reason="needs gdalinfo (gdal-bin)")


@pytest.fixture(scope="module")
def found():
    return streamer.unmix(CUBE, 5)


def test_pictures_can_be_left_for_later(tmp_path):
    np.save(tmp_path / "field.npy", CUBE)
    assert run("unmix", tmp_path / "field.npy", "-p5", "--no-pictures", "-o", tmp_path).code == 0
    pictures = [tmp_path / "field" / name for name in ("quicklook.png", "report.html")]
    assert not any(path.exists() for path in pictures)
    assert run("report", tmp_path / "field").code == 0
    assert all(path.exists() for path in pictures)


@pytest.fixture
def flight(tmp_path):
    cube = CUBE.copy()
    cube[0, 0] = 0
    return write_envi(tmp_path / "flight.img", cube, extra=listed("wavelength", CENTRES) + MAP)


@pytest.fixture
def minerals(tmp_path, found):
    """The scene's endmembers as reflectances, on a finer grid that is in um and runs backwards."""
    grid = np.arange(2150, 399, -25)
    values = [np.interp(grid, CENTRES, spectrum) / 10_000 for spectrum in found.endmembers]
    rows = (";".join(map(str, row)) for row in zip(grid / 1000, *values, strict=True))
    text = "\n".join([";".join(["µm", *NAMES]), *rows]).replace(".", ",")
    (tmp_path / "minerals.csv").write_text(text, encoding="cp1252")
    return tmp_path / "minerals.csv"


def unmixed(file, *options):
    """The folder of a new product."""
    out = file.parent / "out"
    before = {*out.glob("*")}
    done = run("unmix", file, "--out", out, *options)
    assert done.code == 0, done.err
    (folder,) = {*out.glob("*")} - before
    return folder


def gdalinfo(path):
    done = subprocess.run(["gdalinfo", "-json", path], capture_output=True, check=True)
    return json.loads(done.stdout)


def test_a_library_names_bands_columns_and_classes(flight, minerals):
    folder = unmixed(flight, "-p5", "--library", minerals, "--classify")
    names = [f"{name} (0.0 deg)" for name in NAMES]
    entries = report_of(folder)["endmembers"]
    assert [entry["name"] for entry in entries] == names
    assert [entry["nearest"][0]["name"] for entry in entries] == NAMES
    assert all(entry["nearest"][1]["angle_deg"] > 1 for entry in entries)
    assert read_spectra(folder / "endmembers.csv").names == tuple(names)
    bands = envi.open(str(folder / "abundances.hdr")).metadata["band names"]
    assert bands == [*names[:2], "water; (deep) (0.0 deg)", *names[3:]]
    classes = envi.open(str(folder / "classes.hdr"))
    assert classes.metadata["class names"] == ["Unclassified", *bands]
    expected = abundances_of(folder).argmax(axis=2) + 1
    expected[0, 0] = 0
    np.testing.assert_array_equal(classes.read_band(0), expected)
    result = streamer.unmix(flight, 5, library=minerals)
    assert (list(result.names), [best[0] for best, *_ in result.nearest]) == (names, NAMES)
    np.testing.assert_array_equal(result.classes, expected)


def test_an_earlier_runs_endmembers_give_its_abundances(tmp_path):
    cube = np.dstack([CUBE, np.full((40, 48), np.nan)]).astype("f4")
    header = write_envi(tmp_path / "a.img", cube)
    first = unmixed(header, "-p5", "--bands", "3-")
    for name in ("endmembers.csv", "endmembers.sli"):
        second = unmixed(header, "--fixed-endmembers", first / name)
        np.testing.assert_allclose(abundances_of(second), abundances_of(first), atol=1e-4)
        entry = {"name": "endmember 1", "line": None, "sample": None}
        assert report_of(second)["endmembers"][0] == entry


def test_fixed_reflectances_are_brought_to_the_scenes_bands_and_scale(flight, minerals, found):
    result = streamer.unmix(flight, fixed_endmembers=minerals)
    np.testing.assert_allclose(result.abundances[1:], found.abundances[1:], atol=1e-4)
    assert result.names == tuple(NAMES) and "multiplied by 10000" in result.notes[-1]
    halved = streamer.unmix(CUBE, fixed_endmembers=found.endmembers, fixed_scale=2)
    np.testing.assert_allclose(halved.abundances, found.abundances / 2, atol=1e-4)
    assert halved.positions.tolist() == [[-1, -1]] * 5


def test_spectra_that_do_not_fit_are_refused_before_any_work(flight, minerals, tmp_path):
    (tmp_path / "thermal.csv").write_text("um,a,b\n8,0.1,0.3\n9,0.2,0.1\n10,0.3,0.2")
    (tmp_path / "twice.csv").write_text("a,b\n" + "".join(f"{x % 7},{x % 7}\n" for x in range(36)))
    for options, cause in (
        (["--library", tmp_path / "thermal.csv"], "no values at the scene's wavelengths"),
        (["--library", flight], "an image, not an ENVI spectral library"),
        (["--fixed-endmembers", tmp_path / "twice.csv"], "linearly independent"),
        (["--fixed-endmembers", minerals, "-p4"], "holds 5 spectra, but -p asks for 4"),
        (["--fixed-scale", "2"], "needs --fixed-endmembers"),
        (["--mask", tmp_path / "none.png"], "does not exist"),
    ):
        assert cause in refusal("unmix", flight, "--out", tmp_path / "out", *options)
    assert not list(tmp_path.glob("out/*"))


@pytest.mark.parametrize(("extract", "image"), [("ppi", "purity"), ("amee", "eccentricity")])
def test_an_extractors_scores_are_written(flight, extract, image):
    folder = unmixed(flight, "-p4", "--extract", extract, "--skewers", 200, "--abundances", "nnls")
    result = streamer.unmix(flight, 4, extract=extract, skewers=200, abundances="nnls")
    assert_product_is(folder, result)
    written = envi.open(str(folder / f"{image}.hdr")).read_band(0)
    np.testing.assert_array_equal(written, result.images[image])
    assert written.max() > 0 and report_of(folder)["solvers"] == {"live": None, "final": "nnls"}


def test_the_report_tells_what_the_product_came_from(flight, minerals):
    report = report_of(unmixed(flight, "--library", minerals, "--bands", "2-30", "-p3"))
    files = [flight, flight.with_suffix(".img"), minerals]
    assert report["input"]["files"] == [
        {"path": str(x.resolve()), "size": x.stat().st_size, "mtime_ns": x.stat().st_mtime_ns}
        for x in files
    ]
    expected = {"endmembers": 3, "bands": "2-30", "library": str(minerals), "mask": None}
    assert report["options"].items() >= expected.items()
    assert report["left_out"]["flagged_bands"] == [0, 1, 31, 32, 33, 34, 35]
    assert "taken as nanometres" in report["notes"][0]


@needs_gdal
@pytest.mark.parametrize("form", ["envi", "geotiff"])
@pytest.mark.parametrize("name", ["flight.img", "utm.tif", "polar.tif", "emit.nc"])
def test_gdal_finds_the_product_where_the_input_is(tmp_path, flight, name, form):
    rasterio, source = pytest.importorskip("rasterio"), tmp_path / name
    if name.endswith(".tif"):
        samples.write_geotiff(source, CUBE, crs="EPSG:32733" if "utm" in name else "EPSG:3413")
    elif name.endswith(".nc"):
        samples.write_emit(source, CUBE, CENTRES, [1] * 36)
    folder = unmixed(source, "-p5", "--classify", "--format", form)
    suffix = {"envi": ".img", "geotiff": ".tif"}[form]
    images = [folder / f"{image}{suffix}" for image in ("abundances", "classes", "rmse")]
    places = {folder / f"geolocation{suffix}"} if name.endswith(".nc") else set()
    assert {x for x in folder.iterdir() if x.suffix in (".img", ".tif")} == {*images, *places}
    abundances, classes, _ = facts = [gdalinfo(image) for image in images]
    if name.endswith(".nc"):
        for each in facts:
            last = each["gcps"]["gcpList"][-1]
            place = [last[key] for key in ("line", "pixel", "y", "x")]
            assert place == pytest.approx([39.5, 47.5, 37 - 0.039, -117 + 0.047])
    else:
        theirs = gdalinfo(source)
        for each in facts:
            assert each["geoTransform"] == pytest.approx(theirs["geoTransform"])
            assert each["wgs84Extent"] == theirs["wgs84Extent"]
    assert [band["description"] for band in abundances["bands"]][4] == "endmember 5"
    assert abundances["bands"][0]["noDataValue"] == "NaN" and "colorTable" in classes["bands"][0]
    with rasterio.open(images[0]) as dataset:
        values = dataset.read().transpose(1, 2, 0)
    np.testing.assert_allclose(values, streamer.unmix(source, 5).abundances, atol=1e-4)


def test_a_file_too_large_to_hold_is_read_block_by_block(flight, monkeypatch):
    expected = streamer.unmix(flight, 5)
    monkeypatch.setattr(HeldCube, "MOST_BYTES", 0)
    monkeypatch.setattr(blocked_scene, "BLOCK_VALUES", 4 * 48 * 36)
    spans, steps = [], []
    with open_cube(flight) as cube:
        read = cube.read
        cube.read = lambda start, stop: spans.append(stop - start) or read(start, stop)
        pipeline = Pipeline(endmembers=5)
        with pipeline.fitted(cube, lambda *x: steps.append(x)) as fit:
            result = type(expected).of(fit, pipeline.settings)
    np.testing.assert_allclose(result.abundances, expected.abundances, atol=1e-4)
    assert {*spans} == {1, 4} and steps == sorted(steps)
    assert steps[0][0] == 1 and steps[-1][0] >= 3 and steps[-1][1] == 1


def test_a_cube_that_fits_is_read_once():
    cube, spans = ArrayCube(CUBE), []
    cube.read = lambda start, stop: spans.append(stop - start) or CUBE[start:stop]
    pipeline = Pipeline(endmembers=5)
    with pipeline.fitted(cube) as fit:
        unmix_into(Mock(write=lambda *_: None), fit, pipeline.settings, "abcde")
    assert sum(spans) <= len(CUBE) + 1


@pytest.mark.parametrize("terminal", [True, False])
def test_the_bar_shows_late_and_only_on_a_terminal(terminal):
    stream, times = io.StringIO(), iter([0, 0.1, 1, 1.01])
    stream.isatty = lambda: terminal
    with ProgressBar(stream, lambda: next(times)) as bar:
        for share in (0.1, 0.5, 0.6):
            bar(2, share)
    drawn = f"\rpass 2 [{'#' * 15}{'-' * 15}] 50%\x1b[K\r\x1b[K"
    assert stream.getvalue() == drawn * terminal


def test_an_envi_file_is_unmixed_without_heavy_imports(flight, tmp_path):
    unmixed(flight, "-p5")  # compiles the kernels, should they not be cached
    command = [sys.executable, "-X", "importtime", "-m", "streamer", "unmix", flight, "-p5"]
    done = subprocess.run(command, capture_output=True, text=True, check=True, cwd=tmp_path)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "numpy" in imported
    assert not imported & {"scipy", "numba", "zmq", "pydantic", "rich", "h5py", "rasterio"}


def test_the_usgs_files_name_minerals_at_cuprite(data_dir):
    crop = data_dir / "cuprite/Rcuprite50x90x188.mat"
    for library in ("s06av95a_envi.hdr", "USGS_1995_Library.mat"):
        options = {"endmembers": 19, "library": data_dir / "usgs" / library}
        with pytest.raises(streamer.InputError, match="--wavelengths"):
            streamer.unmix(crop, **options)
        centres = data_dir / "cuprite/bands188_inferred.csv"
        # Alunite is told from the clays by its absorption near 2170 nm.
        for bands, mineral in ((None, "Kaolin"), ("2000-2480nm", "Alunite")):
            names = streamer.unmix(crop, wavelengths=centres, bands=bands, **options).names
            assert any(name.startswith(mineral) for name in names)
