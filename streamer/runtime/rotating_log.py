"""A file of JSON lines that is only appended to, and takes bounded room."""

import json
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from streamer.runtime.system import is_held_open, locking_folder

ROTATE_BYTES = 4 * 2**20
OLDER_FILES = 3  # NAME.1 is the newest of them
_LOCK_PATIENCE_S = 1.0


def json_text(value: Any) -> str:
    """With null for NaN and infinity, which JSON does not have."""
    try:
        return json.dumps(value, allow_nan=False)
    except ValueError:
        return json.dumps(json.loads(json.dumps(value), parse_constant=lambda _: None))


def json_lines(records: Iterable[Mapping[str, Any]]) -> bytes:
    return "".join(f"{json_text(record)}\n" for record in records).encode()


class RotatingLog:
    """Each call opens the file anew, so that it may be moved away at any time."""

    def __init__(self, path: Path, rotate_bytes: float = ROTATE_BYTES) -> None:
        self.path = path
        self._rotate_bytes = rotate_bytes
        self._patience_s = _LOCK_PATIENCE_S

    def append(self, records: Iterable[Mapping[str, Any]]) -> None:
        """In one write, so that a kill leaves whole lines. Raises OSError."""
        data = json_lines(records)
        with self._alone():
            self._append(data)

    def _append(self, data: bytes) -> None:
        with suppress(FileNotFoundError):
            if self.path.stat().st_size >= self._rotate_bytes:
                self._rotate()
        with self.path.open("a+b", buffering=0) as file:
            size = self._mended(file)
            if file.write(data) != len(data):
                file.truncate(size)
                raise OSError("the disk is full")

    def lines_with(self, text: str) -> Iterator[Any]:
        """The records, oldest first, whose line holds this text as JSON spells it."""
        wanted = json.dumps(text)[1:-1].encode()
        for number in range(OLDER_FILES, -1, -1):
            with suppress(OSError), self._numbered(number).open("rb") as file:
                for line in file:
                    if wanted in line:
                        with suppress(ValueError):
                            yield json.loads(line)

    @contextmanager
    def _alone(self) -> Iterator[None]:
        """Other processes may share the file. The lock is the folder's, as files are renamed.

        One that was frozen while it held the lock is waited for only once.
        """
        with locking_folder(self.path.parent, self._patience_s) as is_ours:
            self._patience_s = _LOCK_PATIENCE_S if is_ours else 0.0
            yield

    def _mended(self, file: IO[bytes]) -> int:
        """The file's size, after ending a line that a power cut has left unfinished."""
        size = file.seek(0, os.SEEK_END)
        file.seek(max(0, size - 1))
        if size and file.read(1) != b"\n":
            size += file.write(b"\n")
        return size

    def _rotate(self) -> None:
        if any(is_held_open(self._numbered(number)) for number in range(OLDER_FILES + 1)):
            return  # the file grows until its reader has gone
        for number in range(OLDER_FILES, 0, -1):
            with suppress(FileNotFoundError):
                self._numbered(number - 1).replace(self._numbered(number))

    def _numbered(self, number: int) -> Path:
        return self.path.with_name(f"{self.path.name}.{number}") if number else self.path
