"""When and where a scene's lines were acquired: lines.csv, the track, and times in UTC."""

import csv
import io
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import islice
from typing import TYPE_CHECKING, Any, NamedTuple

from streamer.formats.text import csv_text
from streamer.products import geojson

if TYPE_CHECKING:
    from streamer.flight.navigation import FileNavigation

OWN_COLUMNS = ("row", "stream_row", "time")
MAX_KEYS = 256  # over all of a scene's lines; further ones get no column
_ROWS_AT_A_TIME = 1024


class LineRecord(NamedTuple):
    row: int  # in its scene or cut
    time: float | None  # of acquisition, Unix seconds; a log without a date gives none
    meta: Mapping[str, Any]


@dataclass(frozen=True)
class _LoggedLines:
    navigation: "FileNavigation"
    lines: int

    def __iter__(self) -> Iterator[LineRecord]:
        return (LineRecord(row, *self.navigation.at(row)) for row in range(self.lines))


@dataclass(frozen=True)
class Acquisition:
    """What a product is told of its lines, their pixels apart."""

    records: Iterable[LineRecord]  # by ascending row; read several times
    first_row: int  # the stream's row of row 0
    start: float  # Unix seconds of the earliest line, or NaN
    end: float
    warning: str = ""  # why the lines have no position

    @classmethod
    def of_file(cls, navigation: "FileNavigation", lines: int) -> "Acquisition":
        start, end = (navigation.at(row)[0] or math.nan for row in (0, lines - 1))
        return cls(_LoggedLines(navigation, lines), 0, start, end, navigation.warning)

    @property
    def times(self) -> dict[str, str]:
        if math.isnan(self.start):
            return {}
        return {"start_time": utc(self.start), "end_time": utc(self.end)}

    def locate(self, events: Iterable[dict[str, Any]]) -> None:
        """Give each the time and meta of its middle row or, if that was lost, of the next."""
        records = iter(self.records)
        record = next(records)
        for event in sorted(events, key=_middle_row):
            while self.first_row + record.row < _middle_row(event) and (
                later := next(records, None)
            ):
                record = later
            event |= {"time": record.time, "meta": dict(record.meta)}

    def files(
        self, scene: str, events: Sequence[Mapping[str, Any]] = ()
    ) -> Iterator[tuple[str, Iterable[bytes]]]:
        """The name of each, and its contents in pieces."""
        keys: dict[str, None] = {}
        for record in self.records:
            add_keys(keys, record.meta)
        yield "lines.csv", self._table(keys)
        if {"latitude", "longitude"} <= keys.keys() and any(self._positions()):
            yield "track.geojson", geojson.track(self._positions(), {"scene": scene, **self.times})
            if events:
                yield (
                    geojson.EVENT_MAP,
                    [geojson.OPENING, geojson.features(events), geojson.CLOSING],
                )

    def _table(self, keys: Iterable[str]) -> Iterator[bytes]:
        yield as_csv([heading(keys)])
        rows = (cells(record, self.first_row, keys) for record in self.records)
        while piece := as_csv(islice(rows, _ROWS_AT_A_TIME)):
            yield piece

    def _positions(self) -> Iterator[geojson.Position]:
        return filter(None, (geojson.position_in(record.meta) for record in self.records))


def _middle_row(event: Mapping[str, Any]) -> int:
    return int(event["first_row"] + event["last_row"]) // 2


def utc(time: float) -> str:
    """Unix seconds in ISO 8601, such as 2026-05-01T09:30:00.250Z; "" if no calendar holds them."""
    try:
        moment = datetime.fromtimestamp(time, UTC)
    except (OverflowError, OSError, ValueError):
        return ""
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def add_keys(keys: dict[str, None], meta: Mapping[str, Any]) -> bool:
    """Add those that are new, in order, and say whether there were any."""
    if meta.keys() <= keys.keys() or len(keys) >= MAX_KEYS:
        return False
    keys |= dict.fromkeys([key for key in meta if key not in keys][: MAX_KEYS - len(keys)])
    return True


def heading(keys: Iterable[str]) -> list[str]:
    """A key that has the name of one of the table's own columns becomes meta.NAME.

    So does one that would be written like an earlier key.
    """
    names = list(OWN_COLUMNS)
    for name in map(csv_text, keys):
        while name in names:
            name = f"meta.{name}"
        names.append(name)
    return names


def cells(record: LineRecord, first_row: int, keys: Iterable[str]) -> list[Any]:
    values = (record.meta.get(key) for key in keys)
    own = record.row, first_row + record.row, None if record.time is None else f"{record.time:.6f}"
    return [*own, *(csv_text(value) if isinstance(value, str) else value for value in values)]


def as_csv(rows: Iterable[Iterable[Any]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue().encode()
