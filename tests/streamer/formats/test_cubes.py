"""Every layout gives the values that were stored."""

import os
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamer.errors import InputError
from streamer.formats import ArrayCube, open_cube
from streamer.formats.cubes import raw
from tests.streamer.formats.samples import AXES, CODES, header_text, random_cube, write_envi
from tests.systems import needs_posix


def assert_block(cube, expected, start, stop):
    block = cube.read(start, stop)
    assert block.flags.c_contiguous and block.flags.aligned and block.dtype.isnative
    assert block.dtype == cube.info.dtype
    np.testing.assert_array_equal(block, expected[start:stop])


@pytest.mark.parametrize("interleave", AXES)
@pytest.mark.parametrize("dtype", CODES)
def test_every_type_interleave_and_byte_order(tmp_path, dtype, interleave):
    values = random_cube(dtype=dtype)
    for order in (0, 1):
        with open_cube(write_envi(tmp_path / "a.img", values, interleave, order, 7)) as cube:
            assert (cube.info.dtype, cube.notes) == (values.dtype.name, [])
            assert_block(cube, values, 0, 5)


@given(
    shape=st.tuples(st.integers(1, 30), st.sampled_from([1, 3, 512]), st.integers(1, 5)),
    layout=st.sampled_from([*AXES, "C", "F"]),
    order=st.integers(0, 1),
    buffer=st.sampled_from([1, 200, 20_000, 2**20]),
    skip=st.sampled_from([0, 8192]),
    ranges=st.lists(st.tuples(st.integers(0, 31), st.integers(0, 31)), min_size=1, max_size=4),
)
def test_any_range_of_any_layout(tmp_path, monkeypatch, shape, layout, order, buffer, skip, ranges):
    for name in ("_CACHED_BYTES", "_SCRATCH_BYTES", "_SLAB_BYTES"):
        monkeypatch.setattr(raw, name, buffer)
    monkeypatch.setattr(raw, "_SKIP_BYTES", skip)
    values = random_cube(shape)
    if layout in AXES:
        path = write_envi(tmp_path / "a.img", values, layout, order)
    else:
        np.save(path := tmp_path / "b.npy", values.astype("<>"[order] + "i2", order=layout))
    with open_cube(path) as cube:
        for start, count in ranges:
            assert_block(cube, values, start, start + count)


@pytest.mark.parametrize("interleave", AXES)
def test_threads_share_a_cube(tmp_path, interleave):
    values = random_cube((200, 16, 8))
    path = write_envi(tmp_path / "a.img", values, interleave)
    with open_cube(path) as cube, ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda start: assert_block(cube, values, start, start + 3), range(200)))


@pytest.mark.parametrize("interleave", AXES)
def test_a_block_of_a_huge_file_takes_little_memory(tmp_path, interleave):
    shape_only = np.broadcast_to(np.int16(0), (20_000, 512, 224))
    (tmp_path / "a.hdr").write_text(header_text(shape_only, interleave))
    with (tmp_path / "a.img").open("wb") as sparse:
        sparse.truncate(shape_only.nbytes)
    tracemalloc.start()
    with open_cube(tmp_path / "a.hdr") as cube:
        block = cube.read(19_996, 20_000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    (tmp_path / "a.img").unlink()
    assert block.nbytes <= peak < 3 * block.nbytes


def test_a_file_that_shrinks_is_an_error_not_garbage(tmp_path):
    with open_cube(write_envi(tmp_path / "a.img", random_cube())) as cube:
        os.truncate(tmp_path / "a.img", 30)
        with pytest.raises(InputError, match="cut short"):
            cube.read(0, 5)


def test_an_array_is_viewed_where_it_can_be():
    values = random_cube((12, 4, 3))
    assert np.shares_memory(ArrayCube(values).read(1, 3), values)
    for other in (np.asfortranarray(values), values.astype(">i2"), values[::-1, ::2]):
        assert_block(ArrayCube(other), other, 0, 12)
    assert ArrayCube(values.astype("f2"), name="half").info.dtype == "float32"


def test_masked_values_become_nan():
    values = random_cube()
    expected = np.where(values > 20_000, np.nan, values)
    assert_block(ArrayCube(np.ma.masked_greater(values, 20_000)), expected, 0, 5)


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (np.zeros((4, 5)), r"shape \(4, 5\)|is a matrix"),
        (np.zeros((0, 5, 3)), "0 lines"),
        (np.zeros((1, 1, 5000)), "5000 bands"),
        (np.zeros((2, 2, 2), complex), "complex128"),
        (np.zeros((2, 2, 2), object), "object"),  # saved as a pickle
    ],
)
def test_what_is_not_a_cube_is_refused(tmp_path, array, cause):
    np.save(tmp_path / "a.npy", array)
    with pytest.raises(InputError, match=cause):
        open_cube(tmp_path / "a.npy")
    with pytest.raises(InputError, match=cause):
        ArrayCube(array)


def test_a_npy_cut_anywhere_is_refused(tmp_path):
    np.save(path := tmp_path / "a.npy", random_cube())
    for size in reversed(range(path.stat().st_size)):
        os.truncate(path, size)
        with pytest.raises(InputError, match=r"too short|valid \.npy header"):
            open_cube(path)


@needs_posix("mkfifo")
def test_other_paths_are_refused_by_cause(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "lone.img").write_bytes(b"1234")
    causes = {
        "missing.img": "does not exist",
        ".": "a folder",
        "pipe": "a pipe",
        "lone.img": r"no ENVI header \(lone.img.hdr or lone.hdr\)",
    }
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            open_cube(tmp_path / name)
