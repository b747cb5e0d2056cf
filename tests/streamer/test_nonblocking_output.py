"""A reader that stalls holds up no line."""

import io
import os
import subprocess
import threading
from contextlib import redirect_stdout

import numpy as np

from streamer import Sender
from streamer.runtime.child_process import socket_folder
from streamer.runtime.nonblocking_output import spooled_output
from tests.reference import small_scene
from tests.system.processes import COMMAND, PATIENCE_S
from tests.systems import WINDOWS, needs_linux

if not WINDOWS:
    import fcntl


class Stalled(io.StringIO):
    def __init__(self):
        super().__init__()
        self.resumed = threading.Event()

    def write(self, text):
        assert self.resumed.wait(PATIENCE_S)
        return super().write(text)


def test_output_waits_in_order_and_what_finds_no_room_is_counted(caplog):
    with redirect_stdout(Stalled()) as stream, spooled_output(room=6):
        for number in range(5):
            print(f"{number}\n", end="")
        assert stream.getvalue() == ""
        stream.resumed.set()
    assert stream.getvalue() == "0\n1\n2\n"
    assert "2 lines of output were dropped" in caplog.text


@needs_linux("F_GETPIPE_SZ")
def test_a_processor_whose_output_is_not_read_writes_its_product(tmp_path):
    reading, writing = os.pipe()
    os.write(writing, b"\n" * fcntl.fcntl(writing, fcntl.F_GETPIPE_SZ))
    with socket_folder() as folder, Sender(f"ipc://{folder}/lines") as sender:
        options = ["--connect", sender.endpoint, "--publish=off", "--scenes=1", "-p5", "--json"]
        command = [*COMMAND, "process", *options]
        processor = subprocess.Popen(command, cwd=tmp_path, stdout=writing, stderr=writing)
        os.close(writing)
        try:
            sender.start_scene("field", samples=48, bands=36, dtype=np.int16)
            for line in small_scene().cube():
                sender.send_line(line)
            sender.end_scene()
            assert sender.wait_acknowledged(PATIENCE_S) and not sender.failures
            with os.fdopen(reading) as output:
                assert '"event": "finished"' in output.read()
            assert processor.wait(PATIENCE_S) in (0, 3)
        finally:
            processor.kill()
