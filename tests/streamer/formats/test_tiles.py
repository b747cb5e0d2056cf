import errno
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from streamer.errors import InputError
from streamer.formats import open_cube
from streamer.formats.cubes import rasters, tiles
from tests.streamer.formats.samples import write_geotiff

CUBE = np.random.default_rng(0).integers(1, 9000, (40, 37, 6)).astype("int16")


@pytest.fixture(params=["pixel", "band"])
def tiled(request, tmp_path, monkeypatch):
    monkeypatch.setattr(tiles, "CACHE_BYTES", 1000)
    layout = {"tiled": True, "blockxsize": 16, "blockysize": 16, "interleave": request.param}
    write_geotiff(tmp_path / "a.tif", CUBE, compress="deflate", **layout)
    return tmp_path / "a.tif"


def test_tiles_beyond_the_cache_are_decoded_once_in_any_order_of_reading(tiled, monkeypatch):
    windows, read = [], rasters._RasterCube._window
    monkeypatch.setattr(
        rasters._RasterCube, "_window", lambda *given: windows.append(given[1:]) or read(*given)
    )
    starts = [20, *range(0, 40, 3), *range(39, 0, -5)]
    with open_cube(tiled) as cube, ThreadPoolExecutor(3) as pool:
        for start, lines in zip(
            starts, pool.map(lambda x: cube.read(x, x + 3), starts), strict=True
        ):
            np.testing.assert_array_equal(lines, CUBE[start : start + 3])
    assert len(windows) == len(set(windows)) == 9


def test_without_room_the_tiles_are_read_in_place(tiled, monkeypatch):
    monkeypatch.setattr(tiles, "_FREE_FACTOR", 10**15)
    monkeypatch.setattr(tiles, "write_at", None)
    with open_cube(tiled) as cube:
        np.testing.assert_array_equal(cube.read(0, 40), CUBE)


def test_a_folder_that_fills_up_is_named(tiled, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tiles, "write_at", full)
    with open_cube(tiled) as cube, pytest.raises(InputError, match=r"No space.*TMPDIR"):
        cube.read(0, 1)
