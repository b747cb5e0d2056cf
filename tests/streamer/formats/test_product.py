"""Products open in other tools, and appear whole or not at all."""

import csv
import errno
import io
import json
import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image
from spectral.io import envi

from gpu_stages import Output
from streamer import formats
from streamer.errors import InputError, StreamerError
from streamer.formats import open_cube, read_spectra
from streamer.formats.palette import material_colours
from streamer.products.writer import ProductWriter
from streamer.reports.previews import load_previews
from streamer.reports.quicklook import MAP_BOX, draw_product
from streamer.scene_info import SceneInfo
from tests.systems import needs_posix

PLACE = {"map info": "UTM, 1, 1, 500000, 4100000, 30, 30, 11, North, WGS-84", "y start": "24"}
INFO = SceneInfo("field", 6, 5, 4, "int16", (450.0, 560.0, 660.5, 860.0), georeference=PLACE)
NAMES = ["soil", "grass", "water"]
RANDOM = np.random.default_rng(0)
ABUNDANCES, RMSE = RANDOM.random((6, 5, 3), "f4"), RANDOM.random((6, 5), "f4")
SPECTRA = RANDOM.random((3, 4), "f4") * 1000
CLASSES = ABUNDANCES.argmax(axis=2) + 1


def write_rows(writer, first_row, abundances, rmse):
    writer.write(first_row, {"abundances": abundances, "rmse": rmse})


def write(out, info=INFO, names=NAMES, incomplete=False):
    with ProductWriter(out, info, 3, incomplete) as writer, ThreadPoolExecutor(3) as pool:
        writer.declare(Output("classes", "uint8", classes=tuple(names)))
        writer.write(0, {"classes": CLASSES})
        list(pool.map(lambda i: write_rows(writer, i, ABUNDANCES[i:][:2], RMSE[i:][:2]), [4, 0, 2]))
        writer.write_endmembers(SPECTRA, names, [True, True, False, True])
        writer.declare(Output("scale"))
        writer.write(0, {"scale": RMSE.astype(float) * 2})
        return writer.commit()


def names_in(folder):
    return sorted(path.name for path in folder.iterdir())


def table_of(folder):
    with (folder / "endmembers.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.reader(file))


def no_space(*_):
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def test_spectral_python_opens_every_file(tmp_path):
    folder = write(tmp_path)
    assert names_in(tmp_path) == ["field"]
    images = {"abundances": ABUNDANCES, "rmse": RMSE, "classes": CLASSES, "scale": RMSE * 2}
    for name, expected in images.items():
        image = envi.open(str(folder / f"{name}.hdr"))
        np.testing.assert_array_equal(image.open_memmap(), np.atleast_3d(expected))
        assert ", ".join(image.metadata["map info"]) == PLACE["map info"]
        with open_cube(folder / f"{name}.img") as cube:
            assert (cube.info.georeference, cube.notes) == (PLACE, [])
    assert envi.open(str(folder / "abundances.hdr")).metadata["band names"] == NAMES
    assert envi.open(str(folder / "classes.hdr")).metadata["class names"][1:] == NAMES
    library = envi.open(str(folder / "endmembers.hdr"))
    np.testing.assert_array_equal(library.spectra, SPECTRA)
    assert (library.names, tuple(library.bands.centers)) == (NAMES, INFO.wavelengths_nm)
    assert read_spectra(folder / "endmembers.sli").good_bands == (True, True, False, True)
    heading, *rows = table_of(folder)
    assert heading == ["wavelength_nm", *NAMES, "bbl"]
    np.testing.assert_array_equal(
        np.array(rows, "f4").T, [INFO.wavelengths_nm, *SPECTRA, [1, 1, 0, 1]]
    )


@pytest.mark.skipif(not shutil.which("gdalinfo"), reason="needs gdalinfo (gdal-bin)")
def test_gdal_finds_the_place_names_and_values(tmp_path):
    folder = write(tmp_path)
    for name, values in (("abundances", ABUNDANCES), ("classes", CLASSES[..., None])):
        command = ["gdalinfo", "-json", "-mm", folder / f"{name}.img"]
        found = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
        assert found["geoTransform"] == [500000, 30, 0, 4100000, 0, -30]
        largest = [band["computedMax"] for band in found["bands"]]
        np.testing.assert_allclose(largest, values.max(axis=(0, 1)), atol=1e-3)
    assert found["bands"][0]["categories"] == ["Unclassified", *NAMES]


@given(st.text(st.sampled_from("{},;=+-@\"'\n\r\t\0\x85\u2028\udcff é") | st.characters()))
def test_users_text_stays_text(tmp_path_factory, text):
    out = tmp_path_factory.mktemp("out")
    place = {"map info": f"{text}}}\nlines = 1", "x start": f"{text}\nbands = 9", "samples": "1"}
    names = [text, f"={text}", "last"]
    folder = write(out, replace(INFO, name=text, georeference=place), names)
    assert list(out.iterdir()) == [folder] and not folder.name.startswith(".")
    image = envi.open(str(folder / "abundances.hdr"))
    assert (image.shape, image.metadata["band names"][2:]) == ((6, 5, 3), ["last"])
    assert read_spectra(folder / "endmembers.hdr").names[2:] == ("last",)
    table = table_of(folder)
    assert [len(row) for row in table] == [5] * 5
    assert not any(cell.startswith(("=", "+", "-", "@", "\t", "\r")) for cell in table[0])


def test_what_is_missing_is_nan_and_an_empty_cell(tmp_path):
    spectra = SPECTRA.astype(float) / 3
    spectra[1, 0] = np.nan
    with ProductWriter(tmp_path, SceneInfo("gap", 6, 5, 4, "float64"), 3) as writer:
        write_rows(writer, 2, ABUNDANCES[2:3], RMSE[2:3])
        writer.write_endmembers(spectra)
        folder = writer.commit()
    for name in ("abundances", "rmse"):
        missing = np.isnan(np.fromfile(folder / f"{name}.img", "f4").reshape(6, -1))
        assert missing.mean(axis=1).tolist() == [1, 1, 0, 1, 1, 1]
    assert table_of(folder)[1] == ["0", str(spectra[0, 0]), "", str(spectra[2, 0]), "1"]


def test_rivals_for_one_name_each_get_a_folder(tmp_path, monkeypatch):
    monkeypatch.setattr(os.path, "lexists", lambda _: False)  # each looks before any renames
    (tmp_path / "field").write_text("mine")
    with ThreadPoolExecutor(3) as pool:
        folders = list(pool.map(write, [tmp_path] * 3))
    assert sorted(folder.name for folder in folders) == ["field-2", "field-3", "field-4"]
    assert (tmp_path / "field").read_text() == "mine"


@pytest.mark.parametrize(
    "call", [pytest.param("pwrite", marks=needs_posix("pwrite")), "fsync", "rename"]
)
def test_a_full_disk_leaves_only_earlier_products(tmp_path, monkeypatch, call):
    write(tmp_path, incomplete=True)
    threads = threading.active_count()
    monkeypatch.setattr(os, call, no_space)
    with pytest.raises(StreamerError, match=r"Cannot write the product .*field: No space"):
        write(tmp_path)
    assert (names_in(tmp_path), threading.active_count()) == (["field.incomplete"], threads)


def test_a_failure_of_the_early_sync_fails_the_commit(tmp_path, monkeypatch):
    failed, fsync = threading.Event(), os.fsync

    def fail_once(descriptor):
        if failed.is_set():
            return fsync(descriptor)
        failed.set()
        return no_space()

    monkeypatch.setattr(os, "fsync", fail_once)
    with ProductWriter(tmp_path, INFO, 3) as writer:
        write_rows(writer, 0, ABUNDANCES, RMSE)
        assert failed.wait(60)
        with pytest.raises(StreamerError, match="No space"):
            writer.commit()
    assert names_in(tmp_path) == []


@needs_posix("the removal of open files")
def test_a_vanished_folder_is_named(tmp_path):
    with ProductWriter(tmp_path / "out", INFO, 3) as writer:
        shutil.rmtree(tmp_path / "out")
        with pytest.raises(StreamerError, match="vanished"):
            writer.commit()


@needs_posix("pwrite")
def test_short_writes_are_continued(tmp_path, monkeypatch):
    pwrite = os.pwrite
    monkeypatch.setattr(os, "pwrite", lambda file, data, at: pwrite(file, data[:7], at))
    assert (write(tmp_path) / "abundances.img").read_bytes() == ABUNDANCES.tobytes()


def test_a_sweep_removes_the_staging_of_the_dead_only(tmp_path):
    script = (
        "import sys; from streamer.formats.folders import Path, Staging\n"
        "staging = Staging(Path(sys.argv[1])); print(flush=True); sys.stdin.read()"
    )
    write(tmp_path)
    command, pipe = [sys.executable, "-c", script, tmp_path], subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe) as child:
        assert child.stdout.readline()
        assert formats.sweep_stale(tmp_path) == []
        child.kill()
    with ProductWriter(tmp_path, INFO, 3) as writer:
        assert len(formats.sweep_stale(tmp_path)) == 1
        writer.commit()
    assert names_in(tmp_path) == ["field", "field-2"]


def test_check_writable(tmp_path):
    formats.check_writable(tmp_path / "new" / "out")
    assert names_in(tmp_path / "new" / "out") == []
    (tmp_path / "file").touch()
    for out in ("file", "file/below"):
        with pytest.raises(InputError, match=r"output folder.*(not a folder|Not a directory)"):
            formats.check_writable(tmp_path / out)


def test_a_failed_replacement_keeps_the_old_file(tmp_path, monkeypatch):
    formats.write_atomically(tmp_path / "report.json", b"old")
    monkeypatch.setattr(os, "fsync", no_space)
    with pytest.raises(StreamerError, match=r"report\.json: No space"):
        formats.write_atomically(tmp_path / "report.json", b"new")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("vol été (2)", "vol été (2)"),
        ("../x", "_x"),
        ("..", "scene"),
        ("a.incomplete", "a_incomplete"),
        ("é" * 300, "é" * 100),
    ],
)
def test_safe_name(text, name):
    assert formats.safe_name(text) == name == formats.safe_name(name)


def test_previews_show_each_material_where_it_is(tmp_path):
    abundances = np.zeros((600, 400, 2), "f4")
    abundances[:300, :, 0], abundances[300:, :, 1], abundances[:, :100] = 1, 1, np.nan
    with ProductWriter(tmp_path, replace(INFO, lines=600, samples=400), 2) as writer:
        write_rows(writer, 0, abundances, abundances[..., 0])
        writer.write_endmembers(SPECTRA[:2])
        previews = load_previews(writer.commit(), 60, 60)
    assert previews.valid.sum(axis=0).tolist() == [0] * 10 + [60] * 30
    assert previews.abundances[:, [29, 30], 20].tolist() == [[255, 0], [0, 255]]
    np.testing.assert_allclose(previews.mixture[[29, 30], 20], material_colours(2), atol=1)
    assert previews.false_colour_bands == (3, 2, 1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("lines", "samples", "p", "value"),
    [(1, 1, 2, 0), (5000, 2, 3, 0.5), (2, 5000, 3, 1e30), (9, 9, 60, 1), (4, 4, 2, np.nan)],
)
def test_a_quicklook_of_any_scene_has_a_modest_size(tmp_path, lines, samples, p, value):
    with ProductWriter(tmp_path, SceneInfo("é場" * 40, lines, samples, 4, "int16"), p) as writer:
        write_rows(writer, 0, np.full((lines, samples, p), value), np.full((lines, samples), value))
        writer.write_endmembers(np.full((p, 4), value), ["a long name " * 30] * p)
        folder = writer.commit()
    with Image.open(io.BytesIO(draw_product(folder, load_previews(folder, *MAP_BOX)))) as picture:
        assert picture.width == 1280 and 300 < picture.height < 2400
