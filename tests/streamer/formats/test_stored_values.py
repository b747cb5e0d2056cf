"""Fill, saturation and valid ranges under a scale, and HDF5's less usual ways to store."""

import os

import numpy as np
import pytest
from scipy.io import netcdf_file

from streamer.errors import InputError
from streamer.formats import open_cube
from tests.streamer.formats.samples import random_cube, read, write_hdf5

h5py = pytest.importorskip("h5py")
CUBE = random_cube((6, 5, 9)) // 10


@pytest.mark.parametrize(
    ("dtype", "mark", "attributes"),
    [
        ("u2", 65535, {}),
        ("u2", 4095, {}),
        ("i2", -32767, {"add_offset": 5.0}),
        ("i2", 9999, {"add_offset": 5.0}),
        ("i2", 5000, {"valid_range": np.int16([0, 3000])}),
        ("u2", 5000, {"valid_max": np.float32(1500)}),
        ("f4", -3, {"valid_min": 0.0}),
    ],
)
def test_marks_are_judged_on_the_stored_values(tmp_path, dtype, mark, attributes):
    stored = CUBE.astype(dtype)
    stored[0, 1] = mark
    path = write_hdf5(tmp_path / "a.h5", {"a": (stored, {"scale_factor": 0.5, **attributes})})
    wanted = np.where(stored == mark, np.nan, stored * 0.5 + attributes.get("add_offset", 0))
    np.testing.assert_array_equal(read(path, axes="bip")[0], wanted)


def test_links_and_virtual_sources_are_followed_or_named(tmp_path):
    source = write_hdf5(tmp_path / "source.h5", {"padding": np.zeros(99), "a": CUBE})
    layout = h5py.VirtualLayout(CUBE.shape, CUBE.dtype)
    layout[:] = h5py.VirtualSource("source.h5", "a", CUBE.shape)
    with h5py.File(tmp_path / "link.h5", "w") as link, h5py.File(tmp_path / "made.h5", "w") as made:
        link["a"] = h5py.ExternalLink("source.h5", "a")
        made.create_virtual_dataset("a", layout)
    with h5py.File(tmp_path / "link.h5"):  # as in a notebook
        assert np.array_equal(read(tmp_path / "link.h5")[0], CUBE)
    assert np.array_equal(read(tmp_path / "made.h5")[0], CUBE)
    source.unlink()
    for name in "link.h5", "made.h5":
        with pytest.raises(InputError, match=r"source\.h5"):
            read(tmp_path / name)


def test_a_type_of_fewer_bits_and_a_filter_that_is_not_there(tmp_path):
    kind = h5py.h5t.STD_U16LE.copy()
    kind.set_precision(12)
    kind.set_offset(3)
    with h5py.File(path := tmp_path / "a.h5", "w") as file:
        h5py.h5d.create(file.id, b"a", kind, h5py.h5s.create_simple(CUBE.shape))
        file["a"][...] = CUBE
    assert np.array_equal(read(path)[0], CUBE)
    with h5py.File(path, "w") as file:
        file.create_dataset("a", CUBE.shape, "i2", compression=40_000, allow_unknown_filter=True)
    with pytest.raises(InputError, match=r"filter 40000.*hdf5plugin"):
        read(path)


@pytest.mark.parametrize("lines", [6, None])
def test_a_classic_netcdf_file_that_shrinks_gives_a_sentence(tmp_path, lines):
    with netcdf_file(path := tmp_path / "a.nc", "w") as file:
        for name, size in ("sample", lines), ("point", 5), ("band", 9):
            file.createDimension(name, size)
        file.createVariable("time", "d", ("sample",))[:] = np.arange(6)
        file.createVariable("a", "i2", ("sample", "point", "band"))[:] = CUBE
    assert np.array_equal(read(path)[0], CUBE)
    with open_cube(path) as cube, pytest.raises(InputError, match="cut short"):
        os.truncate(path, 300)
        cube.read(0, 6)
