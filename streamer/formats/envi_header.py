"""The syntax of ENVI headers: lenient in what is read, plain in what is written."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from streamer.errors import InputError
from streamer.formats.text import decode, one_line

DATA_TYPES = {
    1: "uint8",
    2: "int16",
    3: "int32",
    4: "float32",
    5: "float64",
    12: "uint16",
    13: "uint32",
    14: "int64",
    15: "uint64",
}
MAX_HEADER_BYTES = 16 * 2**20
LONGEST_LINE = 8000  # GDAL stops reading at a line of 10,000 characters
_OPENS_LIST = re.compile(r"[\w ]+=\s*\{")
_OPENS_BRACKETS = re.compile(r"\[\s*([-+.\d]|$)")  # a list as Python prints it
_OTHER_SPELLINGS = {
    "wavelength": "wavelengths|wavenumbers?|band cent(er|re)s|cent(er|re) wavelengths?",
    "wavelength units": "wavelengths?[ _]?units?",
    "fwhm": "fwhms",
}
_NO_BRACES = str.maketrans("{}", "()")


@dataclass(frozen=True)
class EnviHeader:
    """Keys in lower case, values without their braces. A blank value counts as absent."""

    path: Path
    fields: dict[str, str]
    notes: list[str]  # a sentence for each guess; those who interpret the fields add theirs

    def word(self, key: str) -> str:
        """A value in lower case, or "" if absent."""
        return " ".join(self.fields.get(key, "").lower().strip("\"'").split())

    def number(self, key: str) -> float | None:
        if key not in self.fields:
            return None
        try:
            return _number(self.fields[key])
        except ValueError:
            raise self.invalid(key, "a number") from None

    def integer(self, key: str, default: int | None = None) -> int:
        value = self.number(key)
        if value is None:
            if default is None:
                raise InputError(f"{self.path} does not give '{key}'.")
            return default
        if not value.is_integer() or value < 0:
            raise self.invalid(key, "a whole number, 0 or more")
        return int(value)

    def texts(self, key: str) -> list[str]:
        """The items of a list; a trailing comma adds none."""
        items = [" ".join(item.split()) for item in self.fields.get(key, "").split(",")]
        return items if items[-1] else items[:-1]

    def numbers(self, key: str) -> np.ndarray:
        """The float64 items of a list, parted by commas or white space."""
        text = re.sub(r";.*", "", self.fields.get(key, ""))
        try:
            return np.array([_number(item) for item in text.replace(",", " ").split()])
        except ValueError:
            raise self.invalid(key, "a list of numbers") from None

    def invalid(self, key: str, expected: str) -> InputError:
        value = one_line(self.fields[key])
        shown = value if len(value) <= 40 else f"{value[:40]}..."
        return InputError(f"{self.path} gives '{key} = {shown}', which must be {expected}.")


def _number(text: str) -> float:
    text = text.partition(";")[0].strip().strip("\"',").replace("\N{MINUS SIGN}", "-")
    return float(re.sub(r"(?<=[\d.])[dD](?=[-+]?\d)", "e", text))  # IDL writes 1.0d-3


def read_header(path: Path) -> EnviHeader:
    with path.open("rb") as file:
        data = file.read(min(path.stat().st_size, MAX_HEADER_BYTES + 1))
    if len(data) > MAX_HEADER_BYTES:
        raise InputError(f"{path} is larger than the {MAX_HEADER_BYTES} bytes a header may have.")
    lines = [line.rstrip() for line in re.findall(r"\S.*", decode(data))]
    first = next((line for line in lines if not line.startswith((";", "#"))), "")
    if not first.upper().startswith("ENVI"):
        raise InputError(f"{path} is not an ENVI header: it does not begin with 'ENVI'.")
    header = EnviHeader(path, {}, [])
    lines = [line for line in lines if not line.startswith(";")]
    position = 0
    while position < len(lines):
        name, equals, value = lines[position].partition("=")
        position += 1
        if not equals or name.startswith("#"):
            continue
        key, value = " ".join(name.lower().split()), value.strip()
        if not value and position < len(lines) and lines[position].startswith("{"):
            value, position = lines[position], position + 1
        if _OPENS_BRACKETS.match(value):
            while "]" not in value[-20:] and position < len(lines) and "=" not in lines[position]:
                value += f"\n{lines[position]}"
                position += 1
            value = value[1:].partition("]")[0].strip()
        elif value.startswith("{"):
            lines[position - 1] = value
            last = _closing_line(lines, position - 1)
            if last is None:
                raise InputError(f"The brace after '{key}' in {path} is never closed.")
            text = "\n".join(lines[position - 1 : last + 1])
            value, position = text[1 : text.rindex("}")].strip(), last + 1
        else:
            value = re.split(r"\s[;#]", f" {value}")[0].strip()
        if value:
            if header.fields.get(key, value) != value:
                header.notes.append(f"The header gives '{key}' twice; the last value is used.")
            header.fields[key] = value
    _add_usual_spellings(header.fields)
    return header


def _add_usual_spellings(fields: dict[str, str]) -> None:
    for usual, others in _OTHER_SPELLINGS.items():
        key = next(filter(re.compile(others).fullmatch, fields), None)
        if key and usual not in fields:
            fields[usual] = fields[key]
            if key.startswith("wavenumber"):
                fields["wavelength units"] = "cm-1"


def _closing_line(lines: list[str], first: int) -> int | None:
    """The line that closes the brace opened on line `first`.

    Prose may open a brace that it never closes; then the first line to end in one will do,
    unless that is the end of another list.
    """
    depth = 0
    for position in range(first, len(lines)):
        depth += lines[position].count("{") - lines[position].count("}")
        if depth <= 0:
            return position
    for position in range(first, len(lines)):
        if position > first and _OPENS_LIST.match(lines[position]):
            break
        if lines[position].endswith("}"):
            return position
    return None


def braced_text(text: str) -> str:
    """Text as one value: ENVI has no escapes, so braces become parentheses."""
    return "{" + one_line(text).translate(_NO_BRACES) + "}"


def braced_list(items: Iterable[object], per_line: int = 8) -> str:
    """A list on short lines. Commas within an item become semicolons."""
    texts = [braced_text(str(item))[1:-1].replace(",", ";").lstrip("; ") for item in items]
    rows = (", ".join(texts[i : i + per_line]) for i in range(0, len(texts), per_line))
    return "{\n " + ",\n ".join(rows) + "}"


def format_header(
    shape: tuple[int, int, int], dtype: np.dtype, fields: Mapping[str, object]
) -> bytes:
    """The header of a native (lines, samples, bands) array in pixel order, with more `fields`."""
    codes = {name: code for code, name in DATA_TYPES.items()}
    entries = {
        "samples": shape[1],
        "lines": shape[0],
        "bands": shape[2],
        "header offset": 0,
        "file type": "ENVI Standard",
        "data type": codes[dtype.name],
        "interleave": "bip" if shape[2] > 1 else "bsq",
        "byte order": 0 if np.little_endian else 1,
        **fields,
    }
    return "".join(["ENVI\n", *(f"{key} = {value}\n" for key, value in entries.items())]).encode()
