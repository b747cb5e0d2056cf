"""MATLAB, NumPy, HDF5, NetCDF and GeoTIFF files: finding the cube, and what describes it."""

import io
import pickle
import sys
import tracemalloc
import zipfile

import numpy as np
import pytest
from scipy.io import loadmat, netcdf_file, savemat

from streamer.errors import InputError
from streamer.formats import open_cube, read_spectra
from streamer.formats.cubes.cube import HeldCube
from tests.real_data import jasper
from tests.streamer.formats.samples import (
    random_cube,
    read,
    write_emit,
    write_geotiff,
    write_matlab_73,
)

CUBE = random_cube((9, 7, 12))
CENTRES = np.linspace(400, 950, 12)
WRITERS = {
    "a.mat": lambda path, **arrays: savemat(path, arrays),
    "v73.mat": write_matlab_73,
    "a.npz": np.savez,
    "packed.npz": np.savez_compressed,
}


@pytest.fixture(params=WRITERS)
def save(request, tmp_path):
    def save_arrays(**arrays):
        WRITERS[request.param](tmp_path / request.param, **arrays)
        return tmp_path / request.param

    return save_arrays


def test_a_preview_and_labels_are_not_the_cube(save):
    path = save(rgb=np.ones((90, 70, 3)), gt=np.ones((9, 7)), data=CUBE, wl=CENTRES / 1000)
    values, cube = read(path)
    np.testing.assert_array_equal(values, CUBE)
    np.testing.assert_allclose(cube.info.wavelengths_nm, CENTRES)
    assert "The cube is data (9 x 7 x 12)." in cube.notes


def test_two_cubes_are_listed_and_one_can_be_named(save):
    path = save(noisy=CUBE + 1, clean=CUBE)
    with pytest.raises(InputError, match=r"could be .*clean \(9 x 7 x 12\).*--variable"):
        open_cube(path)
    with pytest.raises(InputError, match="did you mean 'clean'"):
        open_cube(path, variable="claen")
    np.testing.assert_array_equal(read(path, variable="clean")[0], CUBE)


@pytest.mark.parametrize("order", "CF")
def test_a_matrix_is_folded_the_way_that_makes_an_image(save, order):
    rows, columns = np.indices((14, 9))
    smooth = (np.sin(rows / 3) + np.cos(columns / 2))[..., None] + np.arange(5.0)
    matrix = smooth.reshape(-1, 5, order=order).T
    np.testing.assert_array_equal(read(save(Y=matrix, nRow=14, nCol=9))[0], smooth)
    path = save(Y=matrix.T)
    with pytest.raises(InputError, match="--shape LINESxSAMPLES"):
        open_cube(path)
    with pytest.raises(InputError, match="does not have 14 x 8 pixels"):
        open_cube(path, shape="14x8")
    np.testing.assert_array_equal(read(path, shape="14x9")[0], smooth)


@pytest.mark.parametrize("axis", [0, 1, 2])
def test_the_band_axis_follows_from_wavelengths_or_shape(save, axis, monkeypatch):
    monkeypatch.setattr(HeldCube, "MOST_BYTES", 0)  # as for a file too large to hold
    stored = np.moveaxis(CUBE, 2, axis)
    np.testing.assert_array_equal(read(save(Y=stored, wavelength=CENTRES))[0], CUBE)
    np.testing.assert_array_equal(read(save(x=stored), shape=(9, 7))[0], CUBE)


def test_a_file_cut_short_is_refused(save):
    path = save(Y=random_cube((20, 30, 12)))
    whole = path.read_bytes()
    for size in (0, 3, 100, 600, len(whole) // 2, len(whole) - 40):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError):
            read(path)


def test_a_cube_within_a_struct(tmp_path):
    savemat(tmp_path / "a.mat", {"scene": {"image": CUBE, "bands": {"wavelength": CENTRES}}})
    values, cube = read(tmp_path / "a.mat")
    np.testing.assert_array_equal(values, CUBE)
    assert cube.info.wavelengths_nm == tuple(CENTRES)


def test_no_pickle_is_loaded(tmp_path, monkeypatch):
    np.savez(tmp_path / "a.npz", cube=CUBE, meta=np.array([{"site": "field"}]))
    np.savez(tmp_path / "b.npz", cube=CUBE.astype(object))
    for name in ("load", "loads"):
        monkeypatch.setattr(pickle, name, lambda *_, **__: pytest.fail("a pickle was loaded"))
    np.testing.assert_array_equal(read(tmp_path / "a.npz")[0], CUBE)
    with pytest.raises(InputError, match="holds no cube"):
        open_cube(tmp_path / "b.npz")


def test_an_absurd_size_is_refused_without_allocating(tmp_path):
    header = io.BytesIO()
    shape = {"descr": "<f4", "fortran_order": False, "shape": (10**6, 10**4, 400)}
    np.lib.format.write_array_header_1_0(header, shape)
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("cube.npy", header.getvalue())
    with pytest.importorskip("h5py").File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("cube", (10**7, 10**5, 400), "f4", chunks=(1, 1, 400))
    causes = {"a.npy": "16000000000128 bytes expected, 128 found", "a.npz": "too short"}
    tracemalloc.start()
    for name, cause in (causes | {"a.h5": "10000000 lines"}).items():
        with pytest.raises(InputError, match=cause):
            open_cube(tmp_path / name)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5e6


def test_emit(tmp_path):
    good = np.arange(12) % 5 > 0
    write_emit(tmp_path / "EMIT_L2A_RFL.nc", CUBE, CENTRES, good)
    values, cube = read(tmp_path / "EMIT_L2A_RFL.nc")
    np.testing.assert_array_equal(values, CUBE)
    info = cube.info
    assert (info.wavelengths_nm, info.fwhm_nm) == (tuple(CENTRES), (8.5,) * 12)
    assert (info.good_bands, info.ignore_value) == (tuple(good), -9999)
    assert info.georeference["geo points"].startswith("1.5, 1.5, 37.0, -117.0, ")


def test_classic_netcdf_with_packed_values(tmp_path):
    with netcdf_file(tmp_path / "a.nc", "w") as file:
        for name, size in zip(("y", "x", "band"), CUBE.shape, strict=True):
            file.createDimension(name, size)
        data = file.createVariable("rfl", "h", ("band", "y", "x"))
        data[:] = CUBE.transpose(2, 0, 1)
        data.scale_factor, data._FillValue = 0.5, CUBE[0, 0, 0]
    expected = np.where(CUBE[0, 0, 0] == CUBE, np.nan, CUBE / 2)
    np.testing.assert_array_equal(read(tmp_path / "a.nc")[0], expected)


@pytest.mark.parametrize("how", [{}, {"interleave": "band", "tiled": True, "compress": "lzw"}])
def test_geotiff(tmp_path, how):
    def describe(dataset):
        for band, centre in enumerate(CENTRES, 1):
            dataset.update_tags(band, wavelength=centre / 1000, wavelength_units="Micrometers")

    values, cube = read(write_geotiff(tmp_path / "a.tif", CUBE, describe, nodata=-32768, **how))
    np.testing.assert_array_equal(values, CUBE)
    assert (cube.info.wavelengths_nm, cube.info.ignore_value) == (tuple(CENTRES), -32768)
    assert cube.info.georeference["map info"].startswith("UTM, 1, 1, 500000, 4100000, 30, 30, 11")


def test_a_geotiff_cut_short_is_refused(tmp_path):
    path = write_geotiff(tmp_path / "a.tif", random_cube((40, 30, 12)))
    path.write_bytes(path.read_bytes()[:9000])
    with pytest.raises(InputError, match="damaged or cut short"):
        read(path)


@pytest.mark.parametrize(
    ("start", "package", "extra"),
    [(b"II*\0", "rasterio", "geotiff"), (b"\x89HDF\r\n\x1a\n", "h5py", "hdf5")],
)
def test_a_missing_extra_comes_with_its_command(tmp_path, monkeypatch, start, package, extra):
    monkeypatch.setitem(sys.modules, package, None)
    (tmp_path / "a").write_bytes(start)
    with pytest.raises(InputError, match=rf"{package}: pip install 'hsi-streamer\[{extra}\]'"):
        open_cube(tmp_path / "a")


def test_real_matlab_cubes(data_dir):
    values, _ = read(data_dir / "jasper/jasperRidge2_R198.mat")
    np.testing.assert_array_equal(values, jasper(data_dir).cube)
    for file, name in (
        ("cuprite/Rcuprite50x90x188.mat", "Rcuprite50x90x188"),
        ("muufl/an_hsi_image_sub_for_demo.mat", "hsi_img_sub"),
    ):
        values, cube = read(data_dir / file)
        np.testing.assert_array_equal(values, loadmat(data_dir / file)[name])
    assert cube.info.wavelengths_nm[0] == pytest.approx(367.7, abs=0.01)


def test_real_matlab_libraries(data_dir):
    usgs = read_spectra(data_dir / "usgs/USGS_1995_Library.mat")
    assert usgs.values.shape == (498, 224) and usgs.names[0].startswith("Acmite")
    assert usgs.wavelengths_nm[0] == pytest.approx(383.15, abs=0.01)
    truth = read_spectra(data_dir / "jasper/Jasper_GT.mat")
    np.testing.assert_array_equal(truth.values, jasper(data_dir).endmembers)
    assert "tree" in truth.names[0]


def test_a_library_that_fails_to_load_is_not_blamed_on_the_file(tmp_path, monkeypatch):
    (tmp_path / "h5py.py").write_text("raise ValueError('numpy.dtype size changed')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "h5py", raising=False)
    (tmp_path / "a").write_bytes(b"\x89HDF\r\n\x1a\n")
    with pytest.raises(InputError, match=r"h5py, which fails to load \(numpy.dtype size"):
        open_cube(tmp_path / "a")
