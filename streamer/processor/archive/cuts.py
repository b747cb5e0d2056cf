"""Which cut of a sensor's scene a row belongs to."""

from collections.abc import Sequence
from dataclasses import replace

from streamer.formats.geo import georeference
from streamer.processor.archive.ledger import Stamp, cut_name
from streamer.processor.observer import SceneSpan
from streamer.scene_info import MAX_LINES, SceneInfo
from streamer.wire import SceneStarted

REORDER_ROWS = 16  # a cut with gaps stays open until a row this far past its end has come
LONGEST_HOLE = 1024  # missing rows that a product is always padded for, if nothing sets its length


class Cuts:
    """Gives the spans of a scene in turn, each of so many lines at most.

    A replay is cut where the earlier products were, whatever the length is now.
    """

    def __init__(self, start: SceneStarted, length: int, earlier: Sequence[Stamp]) -> None:
        self.next_row = start.first_row  # where the next span begins
        self._start = start
        self._length = length
        self._earlier = earlier
        self.is_open_ended = start.info.lines is None and length == MAX_LINES
        fits = (start.info.lines or MAX_LINES) <= self._wanted_length(0)
        was_whole = any(stamp.complete and not stamp.cut_from for stamp in earlier)
        self.is_whole = start.first_row == 0 and (fits or was_whole)

    def next(self, horizon: int, calibration_row: int | None) -> tuple[SceneSpan, int, bool]:
        """The next span, the row past its end, and whether none of its lines can still come.

        All the cuts below the horizon become one such span. Any other ends at the row at which
        the calibration changes, at the latest.
        """
        first_row, info = self.next_row, self._start.info
        unreachable = max(0, self._before_products(first_row, horizon) - first_row)
        lost = unreachable // self._length * self._length
        if self.is_open_ended and unreachable > LONGEST_HOLE:
            lost = unreachable
        self.next_row += lost or self._wanted_length(first_row)
        self.next_row = min(self.next_row, info.lines or self.next_row)
        if not lost and calibration_row is not None and calibration_row < self.next_row:
            self.cut_at(calibration_row)
        if first_row or not self.is_whole:
            self.is_whole = False
            info = cut_of(info, first_row, self.next_row - first_row)
        span = SceneSpan(self._start.scene_id, first_row, info, is_cut=not self.is_whole)
        return span, self.next_row, lost > 0

    def cut_at(self, row: int) -> None:
        """End the newest span before this row."""
        self.next_row = row
        self.is_whole = False

    def length_at(self, first_row: int) -> int | None:
        """The lines that a span from this row is known to have, if all goes well."""
        length, announced = self._wanted_length(first_row), self._start.info.lines
        if announced is not None:
            return min(length, announced - first_row)
        return None if length == MAX_LINES else length

    def _wanted_length(self, first_row: int) -> int:
        stamps = [stamp for stamp in self._earlier if stamp.first_row == first_row]
        complete = [stamp.lines for stamp in stamps if stamp.complete]
        length = max(complete or [self._length, *(stamp.lines for stamp in stamps)])
        return self._before_products(first_row + 1, first_row + length) - first_row

    def _before_products(self, start: int, stop: int) -> int:
        """The first row from start at which an earlier product begins, or else stop."""
        firsts = (stamp.first_row for stamp in self._earlier)
        return min([stop, *(first for first in firsts if first >= start)])


def cut_of(stream: SceneInfo, first_row: int, lines: int) -> SceneInfo:
    """The scene that begins at this row of the stream: named after it, and in its place."""
    place = georeference.moved(stream.georeference, first_row)
    return replace(stream, name=cut_name(stream.name, first_row), lines=lines, georeference=place)
