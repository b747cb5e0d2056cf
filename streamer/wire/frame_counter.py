"""Rows that only rise, from a frame counter that wraps or is reset."""

from typing import NamedTuple

MAX_JUMP = 1024  # rows by which a stream may skip ahead, or a line be late, without raising doubt
BEARING_OUT = 16  # lines in a row that settle such a doubt
_SHORTEST_ROUND = 128  # of a counter; a smaller step back is more likely a repeated line
_USUAL_ROUNDS = (2**16, 2**32)


def begins_again(count: int, expected: int) -> bool:
    """Whether a count lies too far back to be that of a late or repeated line."""
    behind = expected - count
    return behind > MAX_JUMP or (behind >= _SHORTEST_ROUND and count < BEARING_OUT)


def lost_in_wrap(count: int, expected: int) -> int:
    """How many frames are missing where a counter began again. Only a usual width tells."""
    for size in _USUAL_ROUNDS:
        lost = count + size - expected
        if 0 <= lost <= MAX_JUMP and expected <= size + MAX_JUMP:
            return 0 if (expected, count) == (size, 1) else lost  # GigE Vision 1 leaves 0 out
    return 0


class FrameCount(NamedTuple):
    """A sender's place in its caller's numbering. It decides at once, as a line must not wait.

    After a step that raises doubt, the numbering before it is remembered. If the next line goes
    back to that one, the step was a corrupt count.
    """

    shift: int = 0  # from a count to its row
    expected: int = 0  # the count after the highest
    former: "FrameCount | None" = None
    doubted_row: int = 0  # that the step led to

    def after(self, count: int, lines: int) -> "FrameCount":
        """With so many more lines, from this count on. Their first row is count + shift."""
        shift, expected, former, doubted_row = self
        next_row = expected + shift
        if former and abs(count - former.expected) < min(BEARING_OUT, abs(count - expected)):
            shift = former.shift
            if doubted_row <= count + shift < next_row:  # the doubted line has taken that row
                shift = next_row - count
            former = None
        elif count < expected and begins_again(count, expected):
            shift = next_row + lost_in_wrap(count, expected) - count
        elif count - expected < _SHORTEST_ROUND:
            return FrameCount(shift, max(expected, count + lines))
        former = former or FrameCount(self.shift, expected)
        return FrameCount(shift, count + lines, former, count + shift)
