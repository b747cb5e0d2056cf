import numpy as np
import pytest

from streamer.runtime.child_process import socket_folder
from streamer.runtime.system import private_endpoint
from tests.reference import small_scene
from tests.system.processes import Daemon


@pytest.fixture
def start():
    """Starts daemons, and kills those that are left at the end of the test."""
    daemons = []

    def start_daemon(*arguments, **how):
        daemons.append(Daemon(*arguments, **how))
        return daemons[-1]

    yield start_daemon
    for daemon in daemons:
        daemon.close()


@pytest.fixture
def endpoint():
    with socket_folder() as folder:
        yield private_endpoint(folder, "lines")


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def cube():
    """40 x 48 x 36, of 5 materials."""
    return small_scene().cube()


@pytest.fixture
def cube_file(cube, tmp_path):
    np.save(tmp_path / "field.npy", cube)
    return tmp_path / "field.npy"
