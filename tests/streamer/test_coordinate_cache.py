"""A scene too long to keep its coordinates in memory."""

import errno
from collections import Counter

import numpy as np
import pytest

from gpu_stages.core import blocked_scene
from gpu_stages.cpu.backend import CpuBackend
from streamer.formats import ArrayCube
from streamer.job.pipeline import Pipeline
from streamer.products import coordinate_cache
from tests.reference import small_scene


@pytest.fixture
def projected(monkeypatch):
    """How often each block's coordinates were computed, in a scene that keeps a quarter of them."""
    monkeypatch.setattr(blocked_scene, "BLOCK_VALUES", 5 * 48 * 36)
    monkeypatch.setattr(blocked_scene, "KEPT_PIXELS", 10 * 48)
    counts, project = Counter(), CpuBackend.project

    def counted(self, block, reduction):
        counts[block.start] += 1
        return project(self, block, reduction)

    monkeypatch.setattr(CpuBackend, "project", counted)
    return counts


def endmembers(folder=None):
    values = small_scene().cube()
    values[17, 3] = 0
    cube = ArrayCube(values)
    room = coordinate_cache.DiskCoordinateCache(folder) if folder else None
    with Pipeline(backend="cpu", endmembers=5).fitted(cube, coordinate_cache=room) as fit:
        return fit.spectra


def test_each_block_is_projected_once_and_the_result_is_the_same(projected, tmp_path):
    wanted = endmembers()
    assert projected[0] == 1 < projected[35]
    projected.clear()
    assert np.array_equal(endmembers(tmp_path), wanted)
    assert projected == dict.fromkeys(range(0, 40, 5), 1)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("writes", [0, 3])
def test_a_full_disk_only_costs_time(projected, tmp_path, monkeypatch, writes):
    wanted, write_at, left = endmembers(), coordinate_cache.write_at, iter(range(writes))

    def filling(*arguments):
        if next(left, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")
        write_at(*arguments)

    monkeypatch.setattr(coordinate_cache, "write_at", filling)
    projected.clear()
    assert np.array_equal(endmembers(tmp_path), wanted)
    assert max(projected.values()) > 1
