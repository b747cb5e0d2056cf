import pytest

from streamer.runtime.child_process import socket_folder
from streamer.runtime.system import private_endpoint
from tests.streamer.telemetry.rig import Rig


@pytest.fixture
def endpoint():
    with socket_folder() as folder:
        yield private_endpoint(folder, "live")


@pytest.fixture
def rig(endpoint):
    with Rig(endpoint) as rig:
        yield rig
