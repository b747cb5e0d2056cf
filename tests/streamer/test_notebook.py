"""From Python: files as arrays, products as results, and their pictures."""

import io
import json
from pathlib import Path

import numpy as np
import pytest
import rasterio
from PIL import Image
from spectral.io import envi

import streamer
from gpu_stages import UnmixingWarning
from streamer.formats.envi_header import read_header
from streamer.formats.palette import UNKNOWN_COLOUR
from streamer.formats.planes.plane import metres_per_pixel
from streamer.reports.previews import load_previews
from tests.streamer.formats.samples import write_envi
from tests.streamer.test_minerals import (
    ALUNITE,
    LEAF,
    LIBRARY,
    NM,
    PALE,
    SOIL,
    STAINED,
    WATER,
    scene_of,
)

UTM = "UTM, 1, 1, 500000, 4100000, 20, 20, 11, North, WGS-84"
CUBE = (1e4 * scene_of(STAINED * ALUNITE, LIBRARY["clay"], SOIL)).astype(np.int16)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    extra = f"wavelength = {{{', '.join(map(str, NM))}}}\nmap info = {{{UTM}}}"
    write_envi(tmp_path / "flight.img", CUBE, extra=f"{extra}\nreflectance scale factor = 10000")
    table, header = np.c_[NM, *LIBRARY.values()], ",".join(["wavelength", *LIBRARY])
    np.savetxt("minerals.csv", table, delimiter=",", header=header, comments="")


def test_the_example_notebook_saves_a_georeferenced_map():
    cells = json.loads((Path(__file__).parents[2] / "examples/mineral_map.ipynb").read_bytes())
    names = {}
    for cell in cells["cells"]:
        if cell["cell_type"] == "code":
            assert not cell["outputs"]
            exec("".join(cell["source"]), names)
    with rasterio.open("maps/flight/identified.tif") as saved:
        assert (saved.crs.to_epsg(), saved.transform.c, saved.res) == (32611, 500_000, (20, 20))
        assert saved.read(1)[::4, 0].tolist() == [1, 2, 4]
    report = json.loads(Path("maps/flight/report.json").read_bytes())
    assert report["outputs"][0]["areas"][0] == {
        "name": "alunite",
        "pixels": 32,
        "square_metres": 12_800,
    }
    page = Path("maps/flight/report.html").read_text()
    assert "Dashed: alunite" in page and ">50 m<" in page and "12,800 m2" in page


def test_an_open_file_slices_like_its_array():
    mask = CUBE[..., 0] > 2000
    indices = np.s_[3, -1, 2:9:3, ::-1, 5:5, [4, 1, 4], mask, ...]
    indices += np.s_[..., 7], np.s_[1, 2, 3], np.s_[:, 2, [1, 5]], np.s_[[1, 2], [3, 4]]
    with streamer.open("flight.hdr") as cube:
        np.testing.assert_array_equal(cube.wavelengths_nm, NM)
        for index in indices:
            np.testing.assert_array_equal(cube[index], CUBE[index], strict=True)
        with pytest.raises(IndexError):
            cube[12]


def test_a_loaded_product_is_the_result_in_memory():
    options = {"library": "minerals.csv", "objects": True}
    with pytest.warns(UnmixingWarning, match="disagree with the absorptions"):
        held = streamer.unmix("flight.hdr", 3, **options)
        streamer.unmix("flight.hdr", 3, **options, out="out")
    loaded = streamer.load("out")
    for name in "endmembers", "positions", "abundances", "classes", "wavelengths_nm", "measured":
        np.testing.assert_array_equal(getattr(loaded, name), getattr(held, name))
    for name in "names", "nearest", "warnings", "findings", "class_names":
        assert getattr(loaded, name) == getattr(held, name)
    assert [x.pixels for x in loaded.events] == [x.pixels for x in held.events] != []
    assert loaded.grid.positions(np.array([1, 1])).tolist() == [500_020, 4_099_980]
    assert repr(loaded) == repr(held) and len(repr(held)) < 100
    first, second = (np.array(Image.open(io.BytesIO(x._repr_png_()))) for x in (held, loaded))
    np.testing.assert_array_equal(first[60:], second[60:])  # below their titles


def test_spectral_pythons_images_and_libraries_are_taken_as_they_are():
    header = {"wavelength": NM[::2] / 1000, "spectra names": list(LIBRARY)}
    library = envi.SpectralLibrary(np.array([*LIBRARY.values()])[:, ::2], header)
    image = envi.open("flight.hdr")
    for given in image, image.load():
        result = streamer.unmix(given, 3, library=library, match="auto")
        assert sorted(name.split()[0] for name in result.names) == sorted(LIBRARY)
        assert result.grid.crs == "EPSG:32611"


def test_pictures_show_the_measured_scene_and_agree_with_the_classes():
    cube = scene_of(LEAF, WATER, PALE, PALE[::-1] * ALUNITE)
    materials = {"a": LEAF, "lake": WATER, "roof": PALE}
    result = streamer.unmix(cube, materials=materials, wavelengths=NM, out="out")
    bands = np.searchsorted(NM, [2200, 860, 560])
    np.testing.assert_array_equal(result.measured, cube[..., bands])
    plant, lake, roof, unknown = load_previews(result.folder, 99, 99).mixture[::4, 0]
    assert (plant.argmax(), lake.argmax(), tuple(unknown)) == (1, 2, UNKNOWN_COLOUR)
    lookup = read_header(result.folder / "classes.hdr").numbers("class lookup")
    np.testing.assert_array_equal(lookup[3:], np.r_[plant, lake, roof, unknown])


@pytest.mark.parametrize(
    ("stated", "metres"),
    [
        (UTM, [20, -20]),
        (f"{UTM}, units=Feet", [6.096, -6.096]),
        ("Geographic Lat/Lon, 1, 1, 10, 60, 1e-4, 1e-4, WGS-84", [5.580, -11.141]),
    ],
)
def test_a_pixels_size_is_in_metres(stated, metres):
    np.testing.assert_allclose(metres_per_pixel({"map info": stated}, 2, 2), np.diag(metres), 1e-3)
