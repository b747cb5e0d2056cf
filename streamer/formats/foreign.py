"""Files that users have beside their cubes and spectra, and that are neither."""

import re
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from streamer.errors import InputError
from streamer.formats.text import decode

if TYPE_CHECKING:
    from streamer.formats.cells import Table


class Foreign(NamedTuple):
    name: str
    advice: str
    start: str  # a pattern for its first bytes as Latin-1, or for its text; "" if it has none
    suffixes: str = ""  # a pattern, for a format whose first bytes do not tell it


# Raw pixels can begin with a short signature by chance, so these names are never sniffed.
RAW_SUFFIXES = {".img", ".bsq", ".bil", ".bip", ".raw", ".sli"}
_SNIFFED_BYTES = 512
_EXPORT = "export the spectra as CSV, with a column of wavelengths"
_FOR_LABELS = "it serves as --labels or --mask"
SHAPES = (
    Foreign("a GeoPackage or another SQLite database", _FOR_LABELS, "SQLite format 3\0"),
    Foreign("a shapefile", _FOR_LABELS, "\0\0'\n\0{20}.{4}\xe8\x03"),
    Foreign("JSON, such as GeoJSON", _FOR_LABELS, r'\s*\{\s*"[ -~]+"\s*:', "(geo)?json"),
)
NAVIGATION = Foreign(
    "a navigation log",
    "it holds times or positions, as for --navigation",
    r"([ -~]*\n)?\s*\$(G[A-Z]{4}|P[A-Z]{3,5}|SPT[A-Z]{3}),[ -~]{4}",
    "nav|lcf|times|gps|nmea|sbet|gpx",
)
_FORMATS = (
    *SHAPES,
    NAVIGATION,
    Foreign("JCAMP-DX", _EXPORT, r"(?i)\s*(\$\$.*\s*)?##\s*(TITLE|JCAMP.?DX)\s*=", "j?dx|jcm"),
    Foreign("a GRAMS .spc file", _EXPORT, "", "spc"),
    Foreign("a Bruker OPUS file", _EXPORT, "\n\n\xfe\xfe"),
    Foreign("an OMNIC file", _EXPORT, "Spectral (Data|Exte) File"),
    Foreign("a PerkinElmer file", _EXPORT, "PEPE2D "),
    Foreign("a spreadsheet", "save it as CSV", "", "xls[xmb]?|ods|numbers"),
    Foreign("a spreadsheet", "save it as CSV", "\xd0\xcf\x11\xe0\xa1\xb1"),
    Foreign("an R data file", "export it with write.csv", "", "rds|rda|rdata"),
    Foreign("a Parquet or Arrow table", "export it as CSV", "", "parquet|feather|arrow"),
    Foreign("HDF4", "convert it with h4toh5", "\x0e\x03\x13\x01\0"),
    Foreign("a PDF document", "export its data as CSV", r"%PDF-\d"),
    Foreign("an archive", "unpack it first", "", "gz|tgz|bz2|xz|7z|rar|tar"),
    Foreign("a JPEG picture", "save labels and masks as PNG, which keeps colours", "", "jpe?g"),
    Foreign("KML", "export its shapes as GeoJSON", "", "km[lz]"),
    Foreign("XML", "export its data as CSV", "", "xml"),
    Foreign("a web page", "export its data as CSV", r"(?i)\s*<(!doctype html|html)"),
)
_POSITION = r"lat(itude)?\b", r"lon(g|gitude)?\b"
_ATTITUDE = r"roll\b", r"pitch\b"
_FRAME_TIMES = r"frame\b", "time"


def start_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return b"" if path.suffix.lower() in RAW_SUFFIXES else file.read(_SNIFFED_BYTES)


def foreign_format(path: Path) -> Foreign | None:
    start = start_of(path)
    texts = start.decode("latin-1"), decode(start)
    for each in _FORMATS:
        if each.start and any(re.match(each.start, text) for text in texts):
            return each
    suffix = path.suffix[1:].lower()
    return next((x for x in _FORMATS if suffix and re.fullmatch(x.suffixes, suffix)), None)


def refusal(path: Path, kind: Foreign) -> InputError:
    return InputError(f"{path} is {kind.name}, which is not read here; {kind.advice}.")


def refuse_navigation_table(table: "Table") -> None:
    """For a table with no headings of bands. A log's columns would pass for spectra."""
    for texts in islice(table.texts(), 5):
        if not any(text[:1].isalpha() for text in texts):
            continue
        words = [re.sub(r"[\W_]+", " ", text.lower()).strip() for text in texts[:100]]
        for patterns in _POSITION, _ATTITUDE, _FRAME_TIMES:
            found = all(any(re.match(f"(gps )?{x}", word) for word in words) for x in patterns)
            if found and not any(word.startswith("wave") for word in words):
                raise refusal(table.path, NAVIGATION)
    # Without headings: beside a clock, two columns of degrees that hardly change.
    values = table[:100, :20].rough()
    if len(values) > 2 and values.shape[1] >= 5 and np.isfinite(values).all():
        level, span = np.abs(values[0]), np.ptp(values / 2, axis=0) * 2
        degrees = (level > 2) & (level <= 180) & (span < 1e-3 * level)
        clock = (level > 1e4) & (span < 1e-2 * level) & (values[1:] > values[:-1]).all(axis=0)
        if clock.any() and np.any(degrees[1:] & degrees[:-1]):
            raise refusal(table.path, NAVIGATION)
