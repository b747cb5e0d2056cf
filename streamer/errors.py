"""Failures that end in one sentence for the user instead of a traceback."""

from collections.abc import Iterable, Sequence
from enum import IntEnum


class StreamerError(Exception):
    """Something failed although the request was sound. Exit code 1."""


class InputError(StreamerError, ValueError):
    """A file, option or endpoint cannot be used; the message names the cause. Exit code 2."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """The end of a sentence about an unknown name."""
    from difflib import get_close_matches

    close = get_close_matches(name, sorted(known), 1)
    return f"; did you mean {close[0]!r}?" if close else "."


def first_few(items: Sequence[object], most: int = 8) -> str:
    """A list for a sentence, which ends in dots if there are more."""
    return ", ".join(map(str, items[:most])) + ", ..." * (len(items) > most)


class ExitCode(IntEnum):
    DONE = 0
    FAILED = 1
    BAD_INPUT = 2
    MISSED = 3  # a budget was missed or lines were lost


def gravest(codes: Iterable[int]) -> ExitCode:
    """The exit code for several outcomes: a failure outranks bad input, and that a miss."""
    return ExitCode(min((code for code in codes if code), default=ExitCode.DONE))
