"""Starting the real command, and waiting on what it says."""

import json
import os
import subprocess
import sys
import threading

import numpy as np
import spectral

from streamer.runtime.system import WINDOWS, ask_to_stop

PATIENCE_S = 240  # enough to compile every kernel on a loaded machine
COMMAND = [sys.executable, "-m", "streamer"]


def streamer(*arguments, **how):
    """Run a command to its end."""
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)],
        capture_output=True,
        encoding="utf-8",
        timeout=PATIENCE_S,
        **how,
    )
    assert "Traceback" not in done.stderr, done.stderr
    return done


class Daemon:
    """A running command, whose two output streams are gathered in `output`."""

    def __init__(self, *arguments, command=COMMAND, **how):
        # Windows has no signals between processes, so there a daemon is asked as `run` asks it.
        is_asked = WINDOWS and "stdin" not in how
        if is_asked:
            how["stdin"] = subprocess.PIPE
            how["env"] = {**how.get("env", os.environ), "HSI_STREAMER_FOLLOWS_PARENT": "1"}
        self.process = subprocess.Popen(
            [*command, *map(str, arguments)],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            encoding="utf-8",
            **how,
        )
        if is_asked:
            self.process.send_signal = self._ask_to_stop
            self.process.terminate = self._ask_to_stop
        self.output, self._ended, self._changed = "", False, threading.Condition()
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()

    def _ask_to_stop(self, *_):
        ask_to_stop(self.process)

    def _read(self):
        with self.process.stdout as lines:
            for line in lines:
                with self._changed:
                    self.output += line
                    self._changed.notify_all()
        with self._changed:
            self._ended = True
            self._changed.notify_all()

    def wait_for(self, text, times=1):
        with self._changed:
            self._changed.wait_for(
                lambda: self._ended or self.output.count(text) >= times, PATIENCE_S
            )
            assert self.output.count(text) >= times, self.output

    def wait(self):
        """The exit code, once every process that shares its output has ended too."""
        code = self.process.wait(PATIENCE_S)
        self._reader.join(PATIENCE_S)
        assert self._ended, "a child outlived its parent"
        assert "Traceback" not in self.output, self.output
        return code

    def close(self):
        self.process.kill()
        self.process.wait()


def report_of(folder):
    return json.loads((folder / "report.json").read_text())


def abundances_of(folder):
    return np.array(spectral.open_image(str(folder / "abundances.hdr")).open_memmap())


def image_of(folder, name):
    """(lines, samples) or (lines, samples, bands)."""
    image = np.array(spectral.open_image(str(folder / f"{name}.hdr")).open_memmap())
    return image[..., 0] if image.shape[2] == 1 else image


def assert_product_is(folder, result):
    """The product in the folder has the result's endmember pixels and abundances."""
    positions = [[each["line"], each["sample"]] for each in report_of(folder)["endmembers"]]
    assert positions == result.positions.tolist()
    np.testing.assert_allclose(abundances_of(folder), result.abundances, atol=1e-4)
