"""Sending feeds of lines, through any injected faults, into a Sender."""

import json
import logging
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import closing
from dataclasses import asdict
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from sensor_sim import FaultInjector, Faults
from streamer.errors import ExitCode
from streamer.sensor.feeds import GLANCE_S, Acquired, Feed
from streamer.wire import Sender

if TYPE_CHECKING:
    from streamer.flight.navigation import LivePoses

log = logging.getLogger(__name__)
_LINES_PER_RECORD = 10_000  # so that an endless stream's record of faults stays small
_Facts = Callable[[int, float], tuple[float, dict[str, Any]]]  # a line's Unix time and its meta


def simulate(
    feeds: Iterable[Feed],
    sender: Sender,
    stop: threading.Event,
    faults: Faults,
    block: int = 1,
    poses: "LivePoses | None" = None,
) -> ExitCode:
    """Send the scenes, block lines at a time. Stay until all are written, and close the sender."""
    for number, feed in enumerate(feeds):
        if stop.is_set():
            break
        injector = FaultInjector[Acquired](faults, feed.info.lines, number) if faults else None
        _send(feed, injector, sender, stop, block, poses)
    return see_written(sender, stop)


def see_written(sender: Sender, stop: threading.Event) -> ExitCode:
    """Stay until all scenes are written, close the sender, and say what was lost."""
    if not stop.is_set() and not sender.wait_acknowledged(1.0):
        log.info("all sent; waiting for a processor to write it")
    patiently(sender.wait_acknowledged, stop)
    sender.close()
    if unsent := sender.counters.unsent:
        log.warning("stopped with %d lines that had not reached a processor", unsent)
    for name, error in sender.failures:
        log.warning("%s was not unmixed: %s", name, error)
    if sender.counters.overflowed:
        log.warning("%d lines overflowed the buffer and are lost", sender.counters.overflowed)
        return ExitCode.MISSED
    return ExitCode.FAILED if sender.failures else ExitCode.DONE


def patiently(wait: Callable[[float], bool], stop: threading.Event) -> None:
    """Call one of Sender's waits until it succeeds, or we are told to stop."""
    while not stop.is_set() and not wait(GLANCE_S):
        pass


def _send(
    feed: Feed,
    injector: FaultInjector[Acquired] | None,
    sender: Sender,
    stop: threading.Event,
    block: int,
    poses: "LivePoses | None",
) -> None:
    info, period_s = feed.info, feed.line_period_s
    length = f"{info.lines} lines" if info.lines else "a stream of lines"
    pace = f"one every {period_s * 1e3:.3f} ms" if period_s else "as they come"
    log.info("sending %s: %s, %s", info.name, length, pace)
    sender.start_scene(**asdict(info), line_period_s=period_s, budget_s=feed.budget_s)

    def facts_of(row: int, acquired: float) -> tuple[float, dict[str, Any]]:
        now = unix_time_of(acquired)
        if poses is not None:
            return now, poses.meta_at(row, now)
        assert feed.logged
        logged, meta = feed.logged(row)
        return logged or now, meta

    facts = facts_of if poses or feed.logged else None
    rows = 0
    held: list[Acquired] = []
    with closing(feed.lines(stop)) as lines:
        for line in lines:
            if feed.can_wait:
                patiently(sender.wait_sent, stop)
            leaving = [line]
            if injector is not None:
                delay_s, leaving = injector.pass_on(rows, line)
                if delay_s:
                    stop.wait(delay_s)
            held += leaving
            if len(held) >= block:
                _send_held(held, sender, block, facts)
            rows += 1
            if injector is not None and rows % _LINES_PER_RECORD == 0:
                _print_record(info.name, injector)
    _send_held([*held, *(injector.release() if injector else ())], sender, block, facts)
    if injector is not None:
        _print_record(info.name, injector)
    sender.end_scene(rows)


def unix_time_of(acquired: float) -> float:
    """For a moment on time.monotonic()."""
    return time.time() - (time.monotonic() - acquired)


def _send_held(held: list[Acquired], sender: Sender, block: int, facts: _Facts | None) -> None:
    """As one message, unless a fault has put their rows out of order."""
    if block > 1 and held and all(b[1] == a[1] + 1 for a, b in pairwise(held)):
        pixels, rows, acquired = zip(*held, strict=True)
        times, metas = zip(*map(facts, rows, acquired), strict=True) if facts else (None, None)
        sender.send_lines(np.array(pixels), rows[0], acquired, copy=False, time=times, meta=metas)
    else:
        for each in held:
            moment, meta = facts(*each[1:]) if facts else (None, None)
            sender.send_line(*each, copy=False, time=moment, meta=meta)
    held.clear()


def _print_record(name: str, injector: FaultInjector[Acquired]) -> None:
    # Not logged: this is the command's result, so --quiet leaves it in.
    print(f"injected into {name}: {json.dumps(asdict(injector.take_record()))}", flush=True)
