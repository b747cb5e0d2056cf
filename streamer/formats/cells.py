"""A table's cells and numbers, however a spreadsheet in whichever country saved them."""

import copy
import csv
import io
import math
import re
import unicodedata
from array import array
from collections.abc import Iterable, Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any, Self

import numpy as np

from streamer.errors import InputError
from streamer.formats.text import read_utf8
from streamer.formats.wavelengths import PER_CM

MAX_BYTES = 256 * 2**20
MAX_SMALL_BYTES = 32 * 2**20  # of a table that holds no spectra
MOST_LINES = 1_000_000
MAX_LINE_BYTES = 4 * 2**20
# The kinds of cell. The last two are numbers that `float` reads as they stand.
BLANK, MISSING, WORD, NUMBER, _WHOLE, _POINTED = range(6)
_DELIMITERS = "\t;|, "  # on a tie the first wins, as a comma may also be a decimal mark
_LARGEST = 1e100  # so that no sum or square of a table's numbers overflows
_LOOKED_AT_LINES = 200
_LOOKED_AT_BYTES = 200_000
_ODD_SPACES = str.maketrans("\u00a0\u2009\u202f", "   ", "\u200b\ufeff")
_ONE_DIGIT = str.maketrans("23456789", "11111111")
_PLAIN = re.compile(r"-?[0-9]+(?:[.,][0-9]+)?(?:[eE][-+]?[0-9]+)?")
_NUMERIC = re.compile(
    rf"([-+]?[.,]?[0-9][0-9.,]*(?:e[-+]?[0-9]+)?%?)[ _]*(?:nm|[u\u03bc]m|{PER_CM})?"
)
_THOUSANDS_GAP = re.compile(r"(?<=\d)[ '\u2019](?=\d{3}(?!\d))| (?=%)")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:\{mark}\d{{3}})+") for mark in ".,"}
_STUCK = re.compile(r"-?\d+ +-?\d+")
_MISSING = {"", "-", "--", "nan", "na", "n/a", "n.a.", "#n/a", "#nv", "null", "none", "inf", "-inf"}


class Cell:
    """`decimal` is the table's decimal mark, or None where its numbers leave that open."""

    __slots__ = ("decimal", "digits", "is_number", "line", "text")

    def __init__(self, text: str, line: int, decimal: str | None = None) -> None:
        self.text, self.line, self.decimal = text, line, decimal
        self.digits = _digits(text)
        self.is_number = bool(self.digits)

    @property
    def rough(self) -> float:
        """The value if it is clear, and otherwise NaN."""
        return _rough(self.digits, self.decimal)

    def value(self, path: Path) -> float:
        """NaN for a missing value."""
        if not self.is_number and is_missing(self.text):
            return math.nan
        try:
            return _number(self.digits, self.decimal)
        except ValueError as error:
            raise InputError(f"{self.text[:40]!r} on line {self.line} of {path} {error}.") from None


class Table:
    """The rows that hold anything, with trimmed cells. With `words`, it may have no numbers.

    It takes nine bytes a cell, and finds a cell's text again in `data`, which is UTF-8.
    `table[rows, columns]`, each a slice or a list, is a part of it.
    """

    def __init__(self, path: Path, data: bytes, words: bool = False) -> None:
        if b"\0" in data:
            raise InputError(f"{path} is not a text table; from a spreadsheet, save it as CSV.")
        if data[-2:].isspace():
            data = data.rstrip()
        if data.count(b"\n", 0, -1) >= MOST_LINES:
            raise InputError(f"{path} has more than the {MOST_LINES} lines that a table may have.")
        self.path = path
        self._data = data
        try:
            self._delimiter = _delimiter_of(data, words)
            self._scan()
        except csv.Error as error:
            raise InputError(f"{path} is not a table: {error}.") from None
        self._rows = np.arange(len(self.lines))
        self._columns = np.arange(self.kinds.shape[1])
        self._numbers = self._parsed()

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: tuple[Any, Any]) -> Self:
        rows, columns = index
        part = copy.copy(self)
        part._rows = self._rows[rows]
        part._columns = self._columns[columns]
        part.kinds = self.kinds[rows][:, columns]
        part.lines = self.lines[rows]
        part.widths = self.widths[rows]
        return part

    def texts(self) -> Iterator[list[str]]:
        columns = self._columns.tolist()
        for row in self._rows:
            source = io.BytesIO(self._data[self._ends[row] : self._ends[row + 1]])
            texts = next(_split(source, self._delimiter))[1]
            yield [texts[column] if column < len(texts) else "" for column in columns]

    def row(self, index: int) -> list[str]:
        return next(self[[index], :].texts())

    def rough(self) -> np.ndarray:
        """(rows, columns) float64, NaN for all that is not clearly a number. Perhaps a view."""
        rows, columns = self._rows, self._columns
        if self.kinds.size and all(np.all(np.diff(x) == 1) for x in (rows, columns)):
            return self._numbers[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
        return self._numbers[np.ix_(rows, columns)]

    def values(self) -> np.ndarray:
        """The same, where a cell may only be a number or missing."""
        values = self.rough()
        if (unread := np.isnan(values) & (self.kinds > MISSING)).any():
            row, column = divmod(int(unread.argmax()), unread.shape[1])
            Cell(self.row(row)[column], self.lines[row], self.decimal).value(self.path)  # raises
        return values

    def _scan(self) -> None:
        """Find the rows, each cell's kind, and the decimal mark."""
        source = io.BytesIO(self._data)
        self._ends = array("q", [0])
        lines, widths, kinds = array("i"), array("i"), bytearray()
        marks: set[tuple[str, bool] | None] = set()
        for line, texts in _split(source, self._delimiter):
            # Numbers of one form, such as 0.25 and 0.37, need to be looked at only once.
            forms = "\0".join(texts).translate(_ONE_DIGIT).split("\0")
            kinds.extend(map(_kind_of, forms))
            marks.update(map(_mark_in, set(forms)))
            self._ends.append(source.tell())
            lines.append(line)
            widths.append(len(texts))
        self.lines = np.array(lines)  # (rows,) counted from 1
        self.widths = np.array(widths)  # (rows,) cells as written
        self.decimal = _decimal_mark(filter(None, marks), self._delimiter)
        width = max(widths, default=0)
        if len(widths) * width > max(2 * len(self._data), MAX_LINE_BYTES):
            raise csv.Error(f"a row has {width} cells, and most have far fewer")
        self.kinds = np.zeros((len(widths), width), np.uint8)
        self.kinds[np.arange(width) < self.widths[:, None]] = kinds

    def _parsed(self) -> np.ndarray:
        numbers = np.full(self.kinds.shape, np.nan)
        plain = (_WHOLE, _POINTED) if self.decimal == "." else (_WHOLE,)
        rows = _split(io.BytesIO(self._data), self._delimiter)
        for target, kinds, (_, texts) in zip(numbers, self.kinds, rows, strict=True):
            target[: len(texts)] = [
                float(text) if kind in plain else _rough(_digits(text), self.decimal)
                for kind, text in zip(kinds.tobytes(), texts, strict=False)
            ]
        return np.clip(numbers, -_LARGEST, _LARGEST, out=numbers)


def read_cells(path: Path, notes: list[str], words: bool = False) -> list[list[Cell]]:
    """The rows of a small table, each as long as it was written."""
    table = Table(path, read_utf8(path, MAX_SMALL_BYTES, notes), words)
    rows = zip(table.texts(), table.widths, table.lines.tolist(), strict=True)
    return [[Cell(x, line, table.decimal) for x in texts[:width]] for texts, width, line in rows]


def number_rows(path: Path, lines: list[str], start: int, least: int) -> np.ndarray:
    """(rows, columns) from that line on, as instruments write: without thousands separators.

    There must be at least so many columns. A missing value is NaN.
    """
    text = unicodedata.normalize("NFKC", "\n".join(lines[start:])).replace("\N{MINUS SIGN}", "-")
    text = re.sub('["\u200b\ufeff]', "", text)
    # A comma is the decimal mark where something else parts the columns.
    parted = bool(re.search(r"\d(?:[\t ]+|[\t ]*[;|][\t ]*)[-+]?\d", text))
    decimal_comma = parted or (least == 1 and "." not in text)
    text = re.sub(r"(?<=\d),(?=\d)", ".", text) if decimal_comma else text
    rows: list[list[float]] = []
    for number, line in enumerate(re.sub("[,;|]", " ", text).split("\n"), start + 1):
        if not (words := line.split()):
            continue
        try:
            rows.append([math.nan if is_missing(x) else float(x) for x in words])
        except ValueError:
            if not rows and not re.match(r"[-+.]?\d", words[0]):
                continue  # a heading
            raise InputError(f"Line {number} of {path} is not numbers: {line[:40]!r}.") from None
        if len(words) != len(rows[0]) or len(words) < least:
            wanted = max(least, len(rows[0]))
            raise InputError(f"Line {number} of {path} has {len(words)} values, not {wanted}.")
    if len(rows) < 2:
        raise InputError(f"{path} holds no spectrum below its header.")
    return np.array(rows)


def decimal_mark_of(texts: Iterable[str], delimiter: str) -> str | None:
    """The one that these cells show, or None if they leave it open."""
    return _decimal_mark(filter(None, map(_mark_in, texts)), delimiter)


def is_missing(text: str) -> bool:
    return text.lower() in _MISSING


def _digits(text: str) -> str:
    """A number without its unit and ornaments, or "" for any other text."""
    if _PLAIN.fullmatch(text):
        return text.lower()
    text = unicodedata.normalize("NFKC", text).lower().replace("\N{MINUS SIGN}", "-")
    text = text[2:-1] if text.startswith('="') else text.removeprefix("'")
    found = _NUMERIC.fullmatch(_THOUSANDS_GAP.sub("", text))
    return found[1] if found else ""


@lru_cache(2**14)
def _kind_of(text: str) -> int:
    if _PLAIN.fullmatch(text) and "," not in text:
        return _POINTED if "." in text else _WHOLE
    if _digits(text):
        return NUMBER
    if is_missing(text):
        return MISSING if text else BLANK
    return WORD


@lru_cache(2**14)
def _mark_in(text: str) -> tuple[str, bool] | None:
    """The decimal mark that a number shows, and whether surely: 1,234 and 1.234 leave it open."""
    digits = _digits(text)
    mark = _last_mark(digits)
    grouped = _GROUPED[mark].fullmatch(digits)
    if digits.count(mark) == 1:
        return mark, not grouped
    return (_other(mark), True) if grouped else None  # a date has several marks too


def _decimal_mark(marks: Iterable[tuple[str, bool]], delimiter: str) -> str | None:
    """The one that the numbers show, or None if they leave it open."""
    marks = set(marks)
    if shown := [mark for mark, surely in marks if surely]:
        return shown[0] if len(shown) == 1 else None
    return "." if (",", False) not in marks and delimiter != ";" else None


def _rough(digits: str, decimal: str | None) -> float:
    try:
        return _number(digits, decimal) if digits else math.nan
    except ValueError:
        return math.nan


def _number(digits: str, decimal: str | None) -> float:
    """Raises ValueError, whose text completes a sentence on the cell."""
    if decimal is None:
        decimal = _last_mark(digits)
        if _GROUPED[decimal].fullmatch(digits):
            raise ValueError("may hold a decimal mark or a thousands separator; save without those")
    whole, mark, rest = digits.removesuffix("%").partition(decimal)
    if _other(decimal) in whole and _GROUPED[_other(decimal)].fullmatch(whole):
        whole = whole.replace(_other(decimal), "")
    try:
        value = float(f"{whole}.{rest}" if mark else whole)
    except ValueError:
        raise ValueError("is not a number") from None
    return value / 100 if digits.endswith("%") else value


def _last_mark(digits: str) -> str:
    return "," if digits.rfind(",") > digits.rfind(".") else "."


def _other(mark: str) -> str:
    return "," if mark == "." else "."


def _split(source: io.BytesIO, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's line number and texts."""

    def lines() -> Iterator[str]:
        for data in source:
            if len(data) - data.endswith(b"\n") > MAX_LINE_BYTES:
                raise csv.Error(f"a line has more than {MAX_LINE_BYTES} bytes")
            line = data.decode(errors="ignore")
            if not line.isascii():
                line = line.translate(_ODD_SPACES)
            yield line.lstrip(" \t").replace("\t", " ") if delimiter == " " else line

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
    for row in reader:
        if any(texts := list(map(str.strip, row))):
            yield reader.line_num, texts


def _delimiter_of(data: bytes, words: bool) -> str:
    start = b"\n".join(data[:_LOOKED_AT_BYTES].split(b"\n")[:_LOOKED_AT_LINES])
    if words:
        return max(_DELIMITERS[:-1], key=lambda mark: start.count(mark.encode()))
    return max(_DELIMITERS, key=lambda mark: _fitness(start, mark))


def _fitness(data: bytes, delimiter: str) -> float:
    """The characters in cells that are numbers, each with its delimiter.

    A wrong delimiter leaves numbers stuck to the right one, as in "5;0" of "400,5;0,25".
    """
    try:
        rows = [texts for _, texts in _split(io.BytesIO(data), delimiter) if len(texts) > 1]
    except csv.Error:  # a whole long line as one cell
        return 0
    forms = [text.translate(_ONE_DIGIT) for texts in rows for text in texts]
    numbers = [text for text in forms if _kind_of(text) >= NUMBER]
    if delimiter != " ":
        stuck = sum(len(x) for x in forms if _kind_of(x) < NUMBER and _STUCK.fullmatch(x))
        return sum(len(text) + 1 for text in numbers) - stuck
    # Spaces also follow other delimiters and occur in names, so they must win clearly.
    return 0.7 * sum(len(text) + 1 for text in numbers if text[-1] != ",")
