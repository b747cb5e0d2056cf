"""Per-line timings: the split of latency into its parts, and CSV."""

import csv
import io
import itertools
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from deadlines.errors import DeadlineError
from deadlines.parts import OTHER, QUEUE, ROUNDING_S, SENSOR, TRANSPORT

Seconds = NDArray[np.float64]

_INSTANTS = ("scheduled", "sent", "received", "started", "finished")
_COLUMNS = ("row", *(f"{instant}_s" for instant in _INSTANTS), "replayed")
_STAGE, _BETWEEN, _MS = "stage_", "between_", "_ms"
_UNREAD = "unread_ms"
_MAY_BE_EMPTY = ("started_s", "finished_s")
_RECORDS_AT_A_TIME = 8192
RECORD_LENGTH = len(_COLUMNS) + 1


@dataclass(frozen=True, eq=False)
class LineTimings:
    """One entry per line, in the order recorded; every array is (n,).

    Instants are seconds on the processor's clock, and `stages` holds durations in seconds.
    `started` and `finished` are NaN where the live result was skipped. `unread` is the part of
    `sent` to `received` for which the line had arrived, and its reader was busy. `between`
    holds, by step, the work that followed the line's result.
    """

    row: NDArray[np.int64]
    scheduled: Seconds
    sent: Seconds
    received: Seconds
    started: Seconds
    finished: Seconds
    replayed: NDArray[np.bool_]
    unread: Seconds
    stages: dict[str, Seconds]
    between: dict[str, Seconds] = field(default_factory=dict)

    @classmethod
    def from_records(
        cls, records: Seconds, stages: dict[str, Seconds], between: dict[str, Seconds] | None = None
    ) -> "LineTimings":
        """From (n, 8) values in the order of the fields."""
        row, scheduled, sent, received, started, finished, replayed, unread = records.T
        return cls(
            row.astype(np.int64),
            scheduled,
            sent,
            received,
            started,
            finished,
            replayed != 0,
            unread,
            stages,
            between or {},
        )

    def __len__(self) -> int:
        return len(self.row)

    @property
    def latency(self) -> Seconds:
        return self.finished - self.scheduled

    @property
    def skipped(self) -> NDArray[np.bool_]:
        return np.isnan(self.finished)

    def late(self, deadline_s: float) -> NDArray[np.bool_]:
        return self.skipped | (self.latency > deadline_s + ROUNDING_S)

    def parts(self) -> dict[str, Seconds]:
        """Each line's latency in parts that add up to it, in the order that a line meets them."""
        staged = sum(self.stages.values(), np.zeros(len(self)))
        # A line held for the first model went through some stages before it was `started`.
        work = np.maximum(self.finished - self.started, staged)
        parts = {
            SENSOR: self.sent - self.scheduled,
            TRANSPORT: self.received - self.sent - self.unread,
            QUEUE: self.finished - self.received - work + self.unread,
        }
        for name, seconds in (*self.stages.items(), (OTHER, work - staged)):
            parts[name] = parts.get(name, 0.0) + seconds
        return parts

    def mean_parts(self, among: NDArray[np.bool_] | None = None) -> dict[str, float]:
        """Mean seconds per part over the lines with a live result; empty if there are none."""
        chosen = ~self.skipped if among is None else among & ~self.skipped
        if not chosen.any():
            return {}
        return {name: float(part[chosen].mean()) for name, part in self.parts().items()}

    def to_csv(self) -> str:
        """A header and one record per line, to a tenth of a microsecond; NaN is an empty cell."""
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        stage_columns = [f"{_STAGE}{name}{_MS}" for name in self.stages]
        stage_columns += [f"{_BETWEEN}{name}{_MS}" for name in self.between]
        writer.writerow([*_COLUMNS, "latency_ms", _UNREAD, *stage_columns])
        instants = (_cells(getattr(self, instant), 7) for instant in _INSTANTS)
        spans = (self.latency, self.unread, *self.stages.values(), *self.between.values())
        durations = (_cells(1e3 * seconds, 4) for seconds in spans)
        columns = (self.row.tolist(), *instants, self.replayed.astype(int).tolist(), *durations)
        writer.writerows(zip(*columns, strict=True))
        return text.getvalue()

    @classmethod
    def from_csv(cls, text: str | Iterable[str]) -> "LineTimings":
        """The inverse of `to_csv`, from its text or an open file.

        Columns may come in any order, and unknown ones are ignored.
        """
        lines = iter(io.StringIO(text, newline="") if isinstance(text, str) else text)
        first = next(lines, "").removeprefix("\ufeff")
        try:
            reader = csv.reader(itertools.chain([first], lines))
            header = next(reader, [])
            if missing := [name for name in _COLUMNS if name not in header]:
                raise DeadlineError(f"The timings have no column {missing[0]!r}.")
            staged = [n for n in header if n.startswith((_STAGE, _BETWEEN)) and n.endswith(_MS)]
            names = [*_COLUMNS, *([_UNREAD] if _UNREAD in header else []), *staged]
            columns = _read_columns(filter(None, reader), header, names)
        except csv.Error as error:
            raise DeadlineError(f"The timings are not CSV: {error}.") from None
        stages, between = (
            {n[len(kind) : -len(_MS)]: columns[n] / 1e3 for n in staged if n.startswith(kind)}
            for kind in (_STAGE, _BETWEEN)
        )
        unread = columns.get(_UNREAD, np.zeros(len(columns["row"]))) / 1e3
        return cls.from_records(
            np.column_stack([*(columns[n] for n in _COLUMNS), unread]), stages, between
        )


def _cells(values: Seconds, decimals: int) -> list[str]:
    return [f"{value:.{decimals}f}".replace("nan", "") for value in values.tolist()]


def _read_columns(
    records: Iterable[list[str]], header: list[str], names: list[str]
) -> dict[str, Seconds]:
    """A piece at a time, since millions of records held as strings would take gigabytes."""
    pieces: dict[str, list[Seconds]] = {name: [np.empty(0)] for name in names}
    records, line = iter(records), 2
    while piece := list(itertools.islice(records, _RECORDS_AT_A_TIME)):
        cells = dict(zip(header, itertools.zip_longest(*piece, fillvalue="?"), strict=False))
        for name in pieces:
            pieces[name].append(_numbers(cells.get(name, ("?",)), name, line))
        line += len(piece)
    return {name: np.concatenate(pieces.pop(name)) for name in list(pieces)}


def _numbers(cells: tuple[str, ...], name: str, first_line: int) -> Seconds:
    values = np.array([_number(cell) for cell in cells])
    for index in np.flatnonzero(~(np.abs(values) < 1e15)).tolist():
        if cells[index] or name not in _MAY_BE_EMPTY:
            line = first_line + index
            raise DeadlineError(f"Line {line} of the timings has no number for {name!r}.")
    return values


def _number(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return np.nan
