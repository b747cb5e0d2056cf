"""The output folder: safe names, and files and folders that appear whole or not at all."""

import errno
import itertools
import os
import re
import shutil
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from streamer.errors import InputError, StreamerError
from streamer.runtime.system import WINDOWS, hold_folder, rename, seize_folder, sync

INCOMPLETE = ".incomplete"
_STAGING_PREFIX = ".streamer-staging-"
UNFINISHED_FILE = f".{'[0-9a-f]' * 16}.tmp"  # the pattern of those that write_atomically renames
_MAX_NAME_BYTES = 200  # leaves room for suffixes within the usual 255
# To Windows these are devices, in any folder and with any extension.
_DEVICE = re.compile(r"^(con|prn|aux|nul|com[0-9¹²³]|lpt[0-9¹²³])(?= *(\.|$))", re.IGNORECASE)


def safe_name(text: str) -> str:
    """One visible path component: letters of any script, digits, spaces and `_-+.,()` stay."""
    kept = (
        character if unicodedata.category(character)[0] in "LMN" or character in " _-+.,()" else "_"
        for character in text
    )
    name = "".join(kept).encode()[:_MAX_NAME_BYTES].decode(errors="ignore")
    name = name.lstrip(". -").rstrip(". ")
    if name.endswith(INCOMPLETE):  # a whole scene must never pass for a superseded one
        name = name.removesuffix(INCOMPLETE) + "_incomplete"
    if WINDOWS:
        name = _DEVICE.sub(r"\1_", name)
    return name or "scene"


def check_writable(out: str | os.PathLike[str]) -> None:
    """Create the folder if need be and prove that it takes a file, or raise InputError."""
    out = Path(out)
    try:
        staging = Staging(out)
        try:
            (staging.path / "probe").write_bytes(b"\0")
        finally:
            staging.discard()
    except OSError as error:
        cause = "it is not a folder" if isinstance(error, FileExistsError) else error.strerror
        raise InputError(f"Cannot write to the output folder {out}: {cause}.") from error


def sweep_stale(out: str | os.PathLike[str]) -> list[Path]:
    """Remove the staging folders that dead processes left in `out`, and return them."""
    removed = []
    for path in list(Path(out).glob(f"{_STAGING_PREFIX}*")):
        with suppress(OSError):
            seized = _staging_path(path.parent)
            seize_folder(path, seized)
            shutil.rmtree(seized)
            removed.append(path)
    return removed


def write_atomically(path: str | os.PathLike[str], data: bytes) -> None:
    """Create or replace a file durably; a reader sees the old bytes or all of the new."""
    path = Path(path)
    temporary = path.with_name(f".{os.urandom(8).hex()}.tmp")
    with writing(path):
        try:
            temporary.write_bytes(data)
            sync(temporary)
            rename(temporary, path, replace=True)
        finally:
            temporary.unlink(missing_ok=True)
        sync(path.parent)


def remove_unfinished_files(folder: Path) -> None:
    """What write_atomically left there when its process was killed."""
    for temporary in folder.glob(".*.tmp"):
        temporary.unlink(missing_ok=True)


@contextmanager
def writing(what: object) -> Iterator[None]:
    """Turn a failure of the system, such as a full disk, into one sentence."""
    try:
        yield
    except OSError as error:
        gone = isinstance(error, FileNotFoundError)
        cause = "its folder has vanished" if gone else error.strerror or error
        raise StreamerError(f"Cannot write {what}: {cause}.") from error


class Staging:
    """A hidden folder in `out` that becomes visible by one rename.

    Its owner holds a lock on it, which the kernel drops when the process dies. Unlike a process
    id, that stays true after a reboot and between containers that share the folder.
    """

    def __init__(self, out: Path) -> None:
        out.mkdir(parents=True, exist_ok=True)
        self._out = out
        self._lock: int | None = None
        while self._lock is None:
            self.path = _staging_path(out)
            self.path.mkdir()
            self._lock = hold_folder(self.path)

    def publish(
        self, name: str, ending: str = "", note_name: Callable[[str], None] | None = None
    ) -> Path:
        """Make the files durable and rename the folder to the first free `name[-N]ending`.

        note_name may store in the folder the name that it is about to get.
        """
        for number in itertools.count(1):
            target = self._out / (f"{name}-{number}{ending}" if number > 1 else name + ending)
            if os.path.lexists(target):
                continue
            if note_name is not None:
                note_name(target.name)
            for path in (*self.path.rglob("*"), self.path):
                sync(path)
            if self._rename_unless_taken(target):
                break
        try:
            sync(self._out)
        except OSError:
            rename(target, self.path)  # the caller will hear of a failure, so nothing may stay
            raise
        return target

    def discard(self) -> None:
        """Remove whatever was not published. May be called again."""
        shutil.rmtree(self.path, ignore_errors=True)
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def _rename_unless_taken(self, target: Path) -> bool:
        if os.path.lexists(target):
            return False
        try:
            rename(self.path, target)  # fails if a rival's product, never empty, got there first
        except OSError as error:
            if error.errno in (errno.ENOTEMPTY, errno.EEXIST, errno.ENOTDIR):
                return False
            raise
        return True


def _staging_path(out: Path) -> Path:
    return out / f"{_STAGING_PREFIX}{os.urandom(8).hex()}"


def remove_product(path: Path) -> None:
    """Hide the folder first, so that a crash cannot leave half of it in view."""
    hidden = _staging_path(path.parent)
    with suppress(OSError):  # its successor is safe on disk, so this is no reason to fail
        rename(path, hidden)
    shutil.rmtree(hidden, ignore_errors=True)
