"""Spectra as libraries and field spectrometers save them, alone and together."""

import json
import struct
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streamer
from streamer.errors import InputError
from streamer.formats import read_spectra
from streamer.formats.spectra import named
from tests.streamer.cli.commands import run
from tests.streamer.formats.samples import listed, write_envi

NM = np.arange(400.0, 1000, 50)
LEAF = np.linspace(0.04, 0.48, 12).round(4)
PANEL = np.linspace(900, 2000, 12).round(2)


def table(columns, gap="\t", mark="."):
    rows = (gap.join(f"{x:.10g}".replace(".", mark) for x in row) for row in np.transpose(columns))
    return "\n".join(rows) + "\n"


def ecostress(nm, values, *how, name="leaf"):
    return (
        f"Name: {name}\nType: vegetation\nDescription: dried at\n20 30\nX Units: Wavelength "
        f"(micrometers)\nY Units:Reflectance (percent)\nNumber of X Values: {len(nm)}\n"
        f"Additional Information: none\n\n{table([nm / 1000, values * 100], *how)}"
    )


def svc(nm, values, *how):
    rows = table([nm, PANEL, PANEL * values, values * 100], *how)
    return f"/*** Spectra Vista SIG Data ***/\nname= x.sig\ntemp= 25,6, 3,1\ndata= \n{rows}"


def sed(headings, columns):
    def write(nm, values, gap="\t", mark="."):
        rows = table(columns(nm, values), gap, mark)
        return f"Comment: \nChannels: {len(nm)}\nColumns [4]:\nData:\n{headings}\n{rows}"

    return write


def envi_plot(nm, values, *how):
    head = "ENVI ASCII Plot File [Mon Mar 03]\nColumn 1: X Axis\nColumn 2: leaf~~2\n"
    return head + table([nm, values], *how)


def asd_text(nm, values, gap="\t", mark="."):
    head = "Text conversion of header file a.asd\0\0\nVNIR integration time : 17 34\n\n"
    return f"{head}Wavelength{gap}leaf.asd\n{table([nm, values], gap, mark)}"


def usgs(title, values, mark="."):
    return f" splib07a Record=7: {title}\n{table([values], mark=mark)}"


WRITERS = [
    ecostress,
    svc,
    envi_plot,
    asd_text,
    sed("Wvl\tRad. (Ref.)\tRad. (Target)\tReflect. %", lambda x, y: [x, PANEL, PANEL * y, y * 100]),
    sed("Chan.#\tWvl\tReflect. [1.0]\tNorm. DN (Ref.)", lambda x, y: [np.arange(12), x, y, PANEL]),
    sed("Wvl\tIrr. (Ref.)\tIrr. (Target)", lambda x, y: [x, PANEL, PANEL * y]),
]


def read(folder, text, name="leaf.txt", encoding="utf-8"):
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode(encoding))
    return read_spectra(folder / name)


def own(found, row=0):
    """A spectrum's wavelengths and reflectances."""
    values = found.values[row] / (found.reflectance_scale or 1)
    return np.array([found.wavelengths_nm, values])[:, np.isfinite(values)]


@settings(max_examples=120)
@given(
    write=st.sampled_from(WRITERS),
    seed=st.integers(0, 1000),
    marks=st.sampled_from(
        [("\t", "."), ("\t", ","), ("  ", ","), (";", ","), (",", "."), (" ", ".")]
    ),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    step=st.sampled_from([1, -1]),
)
def test_each_format_in_any_locale(tmp_path_factory, write, seed, marks, encoding, ending, step):
    rng = np.random.default_rng(seed)
    nm, values = (350 + rng.uniform(1, 300, 12).cumsum()).round(1)[::step], rng.random(12).round(4)
    text = write(nm, values, *marks).replace("\n", ending)
    found = read(tmp_path_factory.getbasetemp(), text, encoding=encoding)
    assert found.names == ("leaf",)
    np.testing.assert_allclose(own(found), [nm, values], rtol=1e-7)


@given(write=st.sampled_from(WRITERS), cut=st.integers(0, 500), junk=st.text(max_size=4))
def test_damage_gives_spectra_or_an_input_error(tmp_path_factory, write, cut, junk):
    text = write(NM, LEAF)
    for damaged in text[:cut], text[:cut] + junk + text[cut + 3 :]:
        with suppress(InputError):
            found = read(tmp_path_factory.getbasetemp(), damaged)
            assert len(found.names) == len(found.values)


def test_what_is_skipped_or_doubtful_is_said(tmp_path):
    assert "Rad. (Ref.), Rad. (Target)" in read(tmp_path, WRITERS[4](NM, LEAF)).notes[0]
    short = ecostress(NM, LEAF).replace("Values: 12", "Values: 20").replace("Reflec", "Transmit")
    notes = " ".join(read(tmp_path, short).notes)
    assert "states 20 values but holds 12" in notes and "not reflectance" in notes
    with pytest.raises(InputError, match=r"Line 17 of .* has 2 values, not 4"):
        read(tmp_path, svc(NM, LEAF) + "1000 12\n")
    text = "nm,Radiance,Reflectance (%),std dev\n" + table([NM, PANEL, LEAF * 100, LEAF], ",")
    found = read(tmp_path, text)
    assert found.names == ("leaf",) and "Radiance, std dev" in found.notes[0]
    np.testing.assert_allclose(own(found), [NM, LEAF])


@pytest.mark.parametrize(("version", "dtype"), [(b"as7", "<f8"), (b"as2", "<f4"), (b"ASD", "<f4")])
def test_asd_s_binary_files(tmp_path, version, dtype):
    header = bytearray(version.ljust(484, b"\0"))
    struct.pack_into("<B4xffB4xH", header, 186, 1, 400, 50, 2 * (dtype == "<f8"), 12)
    target, panel = (x.astype(dtype).tobytes() for x in (LEAF * PANEL, PANEL))
    rest = target + bytes(18) + b"\3\0abc" + panel
    data = bytes(header) + (LEAF.astype(dtype).tobytes() if version == b"ASD" else rest)
    np.testing.assert_allclose(own(read(tmp_path, data, "leaf.001")), [NM, LEAF], rtol=1e-6)
    with pytest.raises(InputError, match="damaged or incomplete"):
        read(tmp_path, data[:-9], "leaf.asd")


@pytest.mark.parametrize("mark", [".", ","])
def test_a_usgs_folder_gives_each_spectrum_its_instrument_s_wavelengths(tmp_path, mark):
    (tmp_path / "ChapterV").mkdir()
    gappy = np.where(NM == 500, -1.23e34, LEAF)
    for name, title, values in (
        ("s_Wavelengths_ASD", "Wavelengths ASD 0.35-2.5 microns", NM / 1000),
        ("s_Wavelengths_BECK", "Wavelengths BECK Beckman", NM / 500),
        ("s_Bandpass", "Bandpass (FWHM) ASDFR", LEAF),
        ("ChapterV/errorbars_for_a", " error bars to preceding", LEAF),
        ("ChapterV/a", "Oak leaf  dried      ASDFRa AREF", gappy),
        ("ChapterV/b", "Calcite WS272 BECKb AREF", LEAF),
    ):
        (tmp_path / f"{name}.txt").write_text(usgs(title, values, mark))
    found = read_spectra(tmp_path)
    assert found.names == ("Oak leaf dried", "Calcite WS272") and not found.notes
    np.testing.assert_allclose(own(found), np.delete([NM, LEAF], 2, axis=1))
    np.testing.assert_allclose(own(found, 1), [2 * NM, LEAF])
    assert read_spectra(tmp_path / "ChapterV/b.txt").wavelengths_nm == tuple(2 * NM)


@pytest.mark.parametrize(
    "header",
    ["Wavelength (nm);a;Wavelength (um);b", "a x;a y;b x;b y", "a;;b;", "wl;a;wl.1;b", "x;a;x;b"],
)
def test_each_spectrum_may_have_its_own_column_of_wavelengths(tmp_path, header):
    other = (NM + 325) / (1000 if "um" in header else 1)
    rows = table([NM, LEAF, other, LEAF[::-1]], ";", ",").splitlines()
    rows[-1] = rows[-1].rsplit(";", 2)[0] + ";;"
    found = read(tmp_path, "\n".join([header, *rows]))
    assert found.names == ("a", "b")
    np.testing.assert_allclose(own(found), [NM, LEAF])
    np.testing.assert_allclose(own(found, 1), [NM[:-1] + 325, LEAF[:0:-1]])


def test_wavelengths_that_follow_their_spectra_are_refused(tmp_path):
    with pytest.raises(InputError, match="wavelengths that differ"):
        read(tmp_path, "a,nm,b,nm\n" + table([LEAF, NM, LEAF, NM + 25], ","))


@given(seed=st.integers(0, 1000), marks=st.sampled_from([",.", ";,", "\t."]), prefix=st.booleans())
def test_an_ecosis_table_s_other_columns_are_no_bands(tmp_path_factory, seed, marks, prefix):
    described = [
        ("Acquisition Method", "Contact", "Contact"),
        ("Latitude", "34.41", "34.52"),
        ("Wavelength Units", "Nanometers", "Nanometers"),
        ("spectra", "oak", "pine"),
        ("year", "2013", "2014"),
    ]
    bands = [(f"{'X' * prefix}{x:g}", str(y), str(y / 2)) for x, y in zip(NM, LEAF, strict=True)]
    rng = np.random.default_rng(seed)
    described, cut = rng.permutation(described).tolist(), rng.integers(6)
    rows = zip(*described[:cut], *bands, *described[cut:], strict=True)
    text = "\n".join(marks[0].join(x.replace(".", marks[1]) for x in row) for row in rows)
    found = read(tmp_path_factory.getbasetemp(), text)
    assert found.names == ("oak", "pine") and found.columns["year"] == ("2013", "2014")
    np.testing.assert_allclose(own(found, 1), [NM, LEAF / 2])


@pytest.mark.parametrize("most_values", [named.MOST_VALUES, 900])
def test_folders_and_repeated_libraries_join_on_their_own_grids(tmp_path, monkeypatch, most_values):
    monkeypatch.setattr(named, "MOST_VALUES", most_values)
    fine, centres = np.arange(400.0, 951), np.linspace(410, 940, 20)
    shapes = {"leaf": LEAF, "soil": LEAF[::-1], "roof": 0.3 + 0.2 * np.sin(NM / 90)}
    (tmp_path / "lib").mkdir()
    (tmp_path / "lib/readme.txt").write_text("Measured in June.")
    (tmp_path / "lib/leaf.sig").write_text(svc(NM, LEAF))
    (tmp_path / "lib/soil.csv").write_text("nm,Reflectance\n" + table([NM, shapes["soil"]], ","))
    (tmp_path / "r.txt").write_text(
        ecostress(fine, np.interp(fine, NM, shapes["roof"]), name="roof")
    )
    pure = [np.interp(centres, NM, x) for x in shapes.values()]
    shares = np.vstack([np.eye(3), np.random.default_rng(0).dirichlet([1, 1, 1], 33)])
    cube = (shares @ pure).reshape(6, 6, 20).astype("f4")
    scene = write_envi(tmp_path / "a.img", cube, extra=listed("wavelength", centres))
    libraries = "--library", tmp_path / "lib", "--library", tmp_path / "r.txt"
    done = run("unmix", scene, "-p", 3, *libraries, "-o", tmp_path / "out")
    assert done.code == 0 and "readme.txt" in done.out
    report = json.loads((tmp_path / "out/a/report.json").read_text())
    assert [x["name"] for x in report["endmembers"]] == [f"{x} (0.0 deg)" for x in shapes]
    assert len(report["input"]["files"]) == 5
    assert "leaf, soil" in run("info", tmp_path / "lib").out


def scaled(scene_scale, library_scale, dtype="f4", **options):
    spectra = np.array([LEAF, LEAF[::-1], 0.3 + 0.2 * np.sin(NM / 90)])
    shares = np.random.default_rng(0).dirichlet([1, 1, 1], (4, 5))
    cube = (shares @ spectra * scene_scale).astype(dtype)
    result = streamer.unmix(cube, fixed_endmembers=spectra * library_scale, **options)
    said = " ".join([*result.notes, *(warning.text for warning in result.warnings)])
    return np.abs(result.abundances - shares).max(), said


@pytest.mark.parametrize("library", [1, 100, 10_000])
@pytest.mark.parametrize(("scene", "dtype"), [(1, "f4"), (100, "f4"), (1e4, "f4"), (1e4, "i2")])
def test_the_scale_of_fixed_spectra_is_found_and_said(scene, dtype, library):
    error, said = scaled(scene, library, dtype, abundances="fcls")
    assert error < 0.005
    assert (f"multiplied by {scene / library:g} " in said) == (scene != library)


@pytest.mark.parametrize("library", [10, 1000, 1e6])
def test_an_unusual_scale_is_asked_for(library):
    with pytest.raises(InputError, match="--fixed-scale"):
        scaled(1, library)
    assert scaled(1, library, fixed_scale=1 / library)[0] < 1e-4


def test_a_spectrum_that_covers_half_of_the_scene_still_names_its_endmember():
    shapes = np.array([np.linspace(0.04, 0.48, 40), 0.3 + 0.2 * np.sin(np.arange(40) / 3)])
    cube = np.linspace([1, 0], [0, 1], 12).reshape(3, 4, 2) @ shapes
    library = np.where([np.arange(40) < 20, np.zeros(40)], np.nan, shapes)
    names = streamer.unmix(cube, 2, library=library).names
    assert names == ("spectrum 1 (0.0 deg)", "spectrum 2 (0.0 deg)")
