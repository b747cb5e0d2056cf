"""Text as editors save it, and users' text made harmless for the files we write."""

import codecs
import io
import os
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

from streamer.errors import InputError
from streamer.runtime.system import open_at_once

_MARKS = (  # UTF-32 first: its little-endian mark begins with that of UTF-16
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_STRAY_BYTES = re.compile(r"[\udc80-\udcff]+")
_CONTROLS = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]+")
_NOT_UTF8 = "Text that is not UTF-8 is read as Windows-1252, which may garble names."
_PIECE_BYTES = 2**20


def decode(data: bytes, notes: list[str] | None = None) -> str:
    """UTF-16, UTF-32 or UTF-8, with every line ending as a newline.

    Bytes that are not UTF-8, whether a few or all, are read as Windows Latin-1.
    """
    encoding = _wide_encoding(data)
    text = data.decode(encoding, "replace") if encoding else data.decode(errors="surrogateescape")
    text, strays = _STRAY_BYTES.subn(
        lambda found: found[0].encode(errors="surrogateescape").decode("cp1252", "replace"), text
    )
    if strays and notes is not None and _NOT_UTF8 not in notes:
        notes.append(_NOT_UTF8)
    return text.replace("\r\n", "\n").replace("\r", "\n").lstrip("\ufeff").rstrip("\0\x1a")


def read_text(path: str | os.PathLike[str], max_bytes: int) -> str:
    return decode(_read_bytes(path, max_bytes))


def read_utf8(path: Path, max_bytes: int, notes: list[str]) -> bytes:
    """As read_text, for a large file: as a string, one emoji would make it four times as large."""
    data = _read_bytes(path, max_bytes)
    if _wide_encoding(data):
        return decode(data, notes).encode()
    source, result = io.BytesIO(data), io.BytesIO()
    while piece := source.read(_PIECE_BYTES) + source.readline():
        result.write(decode(piece, notes).encode())
    return result.getvalue()


def _read_bytes(path: str | os.PathLike[str], max_bytes: int) -> bytes:
    try:
        with open(path, "rb", opener=open_at_once) as file:
            size = os.fstat(file.fileno()).st_size  # 0 for a pipe
            data = b"" if size > max_bytes else file.read(size or max_bytes + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from error
    if max(size, len(data)) > max_bytes:
        raise InputError(f"{path} is larger than the {max_bytes} bytes that such a file may have.")
    return data


def _wide_encoding(data: bytes) -> str | None:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data[:2].count(0) == 1:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return encoding


def spelt_alike(names: Iterable[str], notes: list[str]) -> tuple[str, ...]:
    """Names that differ only in letter case or Unicode form all get the first one's spelling."""
    first: dict[str, str] = {}
    result = []
    respelt = set()
    for name in names:
        key = " ".join(unicodedata.normalize("NFKC", name).casefold().split())
        result.append(first.setdefault(key, name))
        if name != first[key]:
            respelt.add(first[key])
    if respelt:
        listed = ", ".join(sorted(respelt))
        notes.append(f"Names that differ only in case or Unicode form are one class: {listed}.")
    return tuple(result)


def encodable(text: str) -> str:
    """Without the lone surrogates that stand for undecodable bytes in a file's name."""
    return text.encode(errors="replace").decode()


def one_line(text: str) -> str:
    return _CONTROLS.sub(" ", encodable(text)).strip()


def csv_text(text: str) -> str:
    """A cell that a spreadsheet shows instead of evaluating; quoting is the CSV writer's job."""
    text = one_line(text)
    return f"'{text}" if text.startswith(("=", "+", "-", "@")) else text
