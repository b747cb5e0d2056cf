"""Laboratories' tables, and the files beside them that are no tables."""

import os
import tracemalloc

import numpy as np
import pytest

import streamer
from streamer.errors import InputError
from streamer.formats import cells, open_cube, read_spectra
from streamer.formats.cubes.band_files import with_wavelengths
from streamer.formats.wavelengths import unit_unless_stated
from streamer.job.recordings import Recording
from streamer.scene_info import SceneInfo
from tests.streamer.formats.samples import listed, random_cube, write_envi

NM = np.arange(1000.0, 2000, 100)
VALUES = np.random.default_rng(0).uniform(0.1, 0.9, (3, 10)).round(4)
GRAINS = ["quartz 4um", "quartz 8um", "quartz 12um"]
OCTANE = (85.0, 86.5, 88.25)


def read(folder, *rows, name="a.csv", delimiter=","):
    (folder / name).write_text("".join(delimiter.join(map(str, row)) + "\n" for row in rows))
    return read_spectra(folder / name)


def assert_is_the_sample(spectra, count=3):
    np.testing.assert_allclose(spectra.wavelengths_nm, NM)
    np.testing.assert_allclose(spectra.values, VALUES[:count])


@pytest.mark.parametrize("unit", ["cm-1", "1/cm", "cm^-1", "cm⁻¹", "ν (cm-1)", "Wellenzahl"])  # noqa: RUF001
def test_wavenumbers(tmp_path, unit):
    assert_is_the_sample(read(tmp_path, [unit, *"abc"], *zip(1e7 / NM, *VALUES, strict=True)))
    if len(unit) < 6:
        rows = ([name, *x] for name, x in zip("abc", VALUES, strict=True))
        assert_is_the_sample(read(tmp_path, ["class", *(f"{x} {unit}" for x in 1e7 / NM)], *rows))


@pytest.mark.parametrize(
    ("name", "form", "delimiter"),
    [
        ("w.hdr", "ENVI\nwavenumber = {{{}}}", ","),
        ("w.csv", "Wavenumber\n{}", "\n"),
        ("w.csv", "cm-1,{}", ","),
    ],
)
def test_a_file_of_centres_keeps_its_unit(tmp_path, name, form, delimiter):
    (tmp_path / name).write_text(form.format(delimiter.join(map(str, 1e7 / NM))))
    info = with_wavelengths(SceneInfo("a", 1, 1, len(NM), "uint8"), tmp_path / name)
    np.testing.assert_allclose(info.wavelengths_nm, NM)


def test_a_table_to_teach_from_takes_the_unit(tmp_path):
    read(tmp_path, *zip(1e7 / NM, *VALUES, strict=True))
    cube, _ = Recording(str(tmp_path / "a.csv")).open({"wavelength_unit": "cm-1"})
    np.testing.assert_allclose(cube.info.wavelengths_nm, NM)


def test_wavenumbers_without_a_unit(tmp_path):
    rows = list(zip(1e7 / NM, VALUES[0], strict=True))
    assert_is_the_sample(read(tmp_path, *rows, name="a.dpt"), 1)
    with unit_unless_stated(None, "--spectra-unit"):
        assert "--spectra-unit cm-1" in read(tmp_path, *rows).notes[-1]
    cube = np.float32([VALUES])
    scene = write_envi(tmp_path / "a.img", cube, extra=listed("wavelength", 1e7 / NM))
    units = {"wavelength_unit": "cm-1", "spectra_unit": "cm-1"}
    result = streamer.unmix(scene, materials=tmp_path / "a.csv", **units)
    assert result.good_bands.all() and result.rmse[0, 0] < 1e-3


@pytest.mark.parametrize(
    "headings",
    [
        [["nm", "a absorbance (AU)", "Absorbance_b", "c (Absorbance)"]],
        [["nm", *"abc"], ["", "log(1/R)", "log(1/R)", "log(1/R)"]],
    ],
)
def test_absorbance_becomes_reflectance(tmp_path, headings):
    spectra = read(tmp_path, *headings, *zip(NM, *-np.log10(VALUES), strict=True))
    assert_is_the_sample(spectra)
    assert spectra.names == tuple("abc") and "10^-A" in spectra.notes[0]


@pytest.mark.parametrize(("title", "band"), [("Absorbance", "{}"), ("May", "Abs_{}")])
def test_absorbance_in_rows(tmp_path, title, band):
    rows = ([name, *x] for name, x in zip("abc", -np.log10(VALUES), strict=True))
    assert_is_the_sample(read(tmp_path, [title], ["name", *map(band.format, NM)], *rows))


def test_abs_is_a_plastic_and_signals_beside_absorbance_are_skipped(tmp_path):
    assert_is_the_sample(read(tmp_path, ["nm", "ABS", "PP", "PE"], *zip(NM, *VALUES, strict=True)))
    heading = "Wavelength (nm)", "Absorbance (AU)", "Reference Signal", "Sample Signal"
    rows = zip(NM, -np.log10(VALUES[0]), NM * 9, NM * 7, strict=True)
    assert_is_the_sample(read(tmp_path, heading, *rows), 1)


@pytest.mark.parametrize("band", ["{:g}", "NIR.{:g} nm", "NIR.{:g}.nm", "spc_{:g}", "X{:.1f}"])
@pytest.mark.parametrize("layout", ["cqb", "qb", "bq", "Rqb", "rqb", "bcq"])
def test_quantities_beside_the_bands(tmp_path, band, layout):
    parts = {
        "c": [["class"], *"abc"],
        "q": [["octane"], *zip(OCTANE)],
        "b": [[band.format(x) for x in NM], *VALUES],
        "R": [['""'], *"123"],  # write.csv
        "r": [[], *"123"],  # write.table
    }
    rows = [[cell for key in layout for cell in parts[key][row]] for row in range(4)]
    spectra = read(tmp_path, *rows)
    assert_is_the_sample(spectra)
    assert spectra.quantities == {"octane": OCTANE}


@pytest.mark.parametrize("in_rows", [True, False])
def test_an_instrument_s_settings_above_the_table_are_no_spectra(tmp_path, in_rows):
    settings = [["Serial:", 17], ["Coefficients:", 1800.5, -0.81, 0.002], ["Range:", 900, 1700]]
    rows = [["wavelength", *NM], *([name, *x] for name, x in zip("abc", VALUES, strict=True))]
    spectra = read(tmp_path, *settings, *(rows if in_rows else zip(*rows, strict=True)))
    assert_is_the_sample(spectra)
    assert spectra.names == tuple("abc")


def test_numbered_spectra_in_columns_are_no_bands(tmp_path):
    for names in (
        ["S301", "S302", "S303"],
        ["leaf 1", "leaf 2", "leaf 3"],
        ["301", "302", "303"],
        GRAINS,
    ):
        spectra = read(tmp_path, ["x", *names], *zip(NM, *VALUES, strict=True))
        assert_is_the_sample(spectra)
        assert list(spectra.names) == names


def test_a_folder_s_files_are_named_by_a_heading_only_if_it_is_their_own(tmp_path):
    for name, values in zip(("PE", "PP", "PS"), VALUES, strict=True):
        read(tmp_path, ["nm", "Messwert"], *zip(NM, values, strict=True), name=f"{name}.csv")
    assert read_spectra(tmp_path).names == ("PE", "PP", "PS")
    read(tmp_path, ["class", "fat", *NM], ["milk", 3.5, *VALUES[0]], name="z.csv")
    np.testing.assert_array_equal(read_spectra(tmp_path).quantities["fat"], [np.nan] * 3 + [3.5])


def test_class_names_that_differ_in_case_or_unicode_form_are_one():
    known = dict(zip(("gr\u00fcn", "belt", "Gru\u0308n"), VALUES, strict=True))
    assert streamer.unmix(VALUES[None], materials=known).classes.tolist() == [[1, 2, 1]]


@pytest.mark.parametrize(
    ("name", "data", "cause"),
    [
        ("a.txt", b"##TITLE=PET\n##JCAMP-DX=4.24\n1300 7 7\n1400 7 6\n", "JCAMP-DX.*export"),
        ("a.spc", b"\0K\5\x80", "GRAMS .spc.*export"),
        ("a.xlsx", b"PK\3\4", "spreadsheet.*CSV"),
        ("a.db", b"SQLite format 3\0" + bytes(200), "GeoPackage"),
        ("a.log", b"$GPGGA,120000.00,4800.0,N,01100.0,E,1,12,0.8\n" * 3, "navigation"),
        (
            "b.txt",
            b"Roll\tPitch\tLat\tLon\n0.1\t0.2\t48.1\t11.0\n0.1\t0.3\t48.2\t11.1",
            "navigation",
        ),
        (
            "b.txt",
            b"".join(b"%d 11.0 48.0 900 1.2 402769.%d\n" % (x, x) for x in range(5)),
            "navig",
        ),
        ("b.csv", b"class,950 nm,1000 nm,1050 nm\n", "no spectra"),
    ],
)
def test_other_files_are_refused_by_name_also_beside_a_header(tmp_path, name, data, cause):
    write_envi(tmp_path / "a.img", random_cube((2, 2, 1)))
    (tmp_path / name).write_bytes(data)
    with pytest.raises(InputError, match=cause):
        read_spectra(tmp_path / name)


def test_a_header_describes_one_file_and_its_keys_may_be_spelt_otherwise(tmp_path):
    extra = "wavelengths = [1400. 1450.\n 1500.]\ngeo points = {1.0, 1.0, nan, nan}"
    header = write_envi(tmp_path / f"{'n' * 250}.img", random_cube(), extra=extra)
    with open_cube(header) as cube:
        assert cube.info.wavelengths_nm == (1400, 1450, 1500) and not cube.info.georeference
    header.with_suffix(".cal").write_bytes(bytes(999))
    with pytest.raises(InputError, match="not of a known format"):
        open_cube(header.with_suffix(".cal"))


def test_a_folder_is_listed_once_for_all_its_files(tmp_path, monkeypatch):
    for number in range(20):
        (tmp_path / f"{number}.csv").write_text("nm,y\n400,0.1\n500,0.2\n")
    os.utime(tmp_path, (0, 0))
    listings, listdir = [], os.listdir
    monkeypatch.setattr(os, "listdir", lambda x: listings.append(x) or listdir(x))
    assert len(read_spectra(tmp_path).names) == 20 and listings.count(tmp_path) == 1


@pytest.mark.parametrize("in_rows", [True, False])
def test_a_table_takes_under_five_times_its_size(tmp_path, in_rows):
    values = np.random.default_rng(0).integers(100, 200, (200, 400)) / 10_007
    rows = [
        ["wavelength", *range(400, 800)],
        *([f"s{x}", *y] for x, y in enumerate(values.round(7))),
    ]
    read(tmp_path, *rows[:2])  # imports
    text = "\r\n".join(
        ",".join(map(str, x)) for x in (rows if in_rows else zip(*rows, strict=True))
    )
    (tmp_path / "a.csv").write_text(text)
    tracemalloc.start()
    spectra = read_spectra(tmp_path / "a.csv")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert spectra.values.shape == (200, 400) and peak < 5 * len(text) + 2**20


def test_a_table_s_lines_are_limited(tmp_path, monkeypatch):
    monkeypatch.setattr(cells, "MOST_LINES", 3)
    monkeypatch.setattr(cells, "MAX_LINE_BYTES", 8)
    rows = [["nm", "a"], [400, 0.25], [500, 0.5]]
    assert read(tmp_path, *rows).values.tolist() == [[0.25, 0.5]]
    with pytest.raises(InputError, match="more than the 3 lines"):
        read(tmp_path, *rows, [600, 1])
    with pytest.raises(InputError, match="more than 8 bytes"):
        read(tmp_path, *rows[:2], [500, 0.125])
