"""What went out live, kept on disk until the scene's product takes it as live/NAME."""

import tempfile
import threading
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np

from gpu_stages.arrays import Raw
from gpu_stages.stages.protocol import Output
from streamer.formats import folders
from streamer.products.writer import ProductWriter
from streamer.runtime.system import read_at, write_at

FOLDER = "live"
_PATIENCE_S = 2.0  # for the delayed rows that come with the next cut's first lines


class LiveImages:
    """The live thread adds rows, and then another thread copies them into the product."""

    def __init__(self, out: Path, outputs: Sequence[Output]) -> None:
        self._outputs = outputs  # of the stages
        self.names: Sequence[str] = ()  # of the last live endmembers
        self.complete = threading.Event()  # no delayed row is still to come
        self._out = out
        self._lock = threading.Lock()
        self._file: IO[bytes] | None = None
        self._end = 0
        self._closed = False
        self._error: OSError | None = None
        self._places: dict[str, dict[int, tuple[int, int]]] = {}  # by name and row: offset, size

    def add(self, row: int, arrays: Mapping[str, Raw]) -> None:
        """Each array is (samples,) or (samples, bands). A failure is raised by copy_to."""
        with self._lock:
            if self._closed or self._error:
                return
            try:
                self._file = self._file or tempfile.TemporaryFile(dir=self._out)  # noqa: SIM115
                for name, array in arrays.items():
                    if array.size:
                        write_at(self._file.fileno(), array, self._end)
                        self._places.setdefault(name, {})[row] = self._end, array.nbytes
                        self._end += array.nbytes
            except OSError as error:
                self._error = error

    def copy_to(self, writer: ProductWriter, lines: int, samples: int) -> None:
        """A row from before p grew has 0 for the later materials."""
        self.complete.wait(_PATIENCE_S)
        with self._lock:
            self._closed = True
        with folders.writing(f"the live results in {self._out}"):
            if self._error:
                raise self._error
            sizes = [size for _, size in self._places.get("abundances", {}).values()]
            count = max(sizes, default=0) // (4 * samples)
            names = [*self.names, *(f"endmember {k + 1}" for k in range(len(self.names), count))]
            main = [Output("abundances", bands=tuple(names))] if names else []
            for output in *main, Output("rmse"), *self._outputs:
                if output.name == "classes" and not output.classes:
                    output = replace(output, classes=tuple(names))
                self._copy(output, writer, lines, samples)

    def close(self) -> None:
        with self._lock:
            self._closed = True
            if self._file is not None:
                self._file.close()

    def _copy(self, output: Output, writer: ProductWriter, lines: int, samples: int) -> None:
        name = f"{FOLDER}/{output.name}"
        writer.declare(replace(output, name=name))
        for row, (offset, size) in self._places.get(output.name, {}).items():
            assert self._file
            if 0 <= row < lines:
                data = bytearray(size)
                read_at(self._file.fileno(), [data], offset)
                values = np.frombuffer(data, output.dtype).reshape(samples, -1)
                if (lacking := len(output.bands) - values.shape[1]) > 0:
                    values = np.hstack([values, *[0 * values[:, :1]] * lacking])  # NaN stays NaN
                writer.write(row, {name: values.reshape(output.shape(1, samples))})
