"""Progress and reports as lines: plain ones for people, or JSON for programs."""

import logging
import time
from abc import ABC, abstractmethod
from pathlib import Path

from deadlines import DeadlineReport, Progress, printable, render_progress
from streamer.processor.observer import LiveStatus, Observer, SceneOutcome, SceneSpan
from streamer.products.report_schema import interpret
from streamer.reports.summary import summarise, summarise_cut, tabulate
from streamer.runtime.nonblocking_output import print_json, print_line
from streamer.telemetry import PROGRESS_EVERY_S, ROUTINE_EVENTS

log = logging.getLogger("streamer.processor")
_MOST_TABULATED = 20
_LEVELS = {**dict.fromkeys(ROUTINE_EVENTS, logging.INFO), "error": logging.ERROR}


class _Lines(Observer, ABC):
    """Logs events, and paces the progress."""

    _next_progress = 0.0
    _stream = ""  # the id of the sensor's scene that was announced last
    _shown: tuple[int, int] | None = None  # the first row and the lines at the last progress
    _paused = False

    def started(self, span: SceneSpan, line_period_s: float) -> None:
        if span.is_cut and span.scene_id == self._stream:
            return
        info = span.info
        shape = f"{info.lines or 'endless'} lines x {info.samples} samples x {info.bands} bands"
        log.info("%s: %s", printable(info.name), shape)
        self._stream = span.scene_id
        self._shown = None
        self._paused = False
        self._next_progress = time.monotonic() + PROGRESS_EVERY_S

    def tick(self) -> bool:
        return time.monotonic() >= self._next_progress

    def status(self, status: LiveStatus | None) -> None:
        if status is None or status.last or time.monotonic() < self._next_progress:
            return
        self._next_progress = time.monotonic() + PROGRESS_EVERY_S
        name, received = status.span.info.name, status.progress.lines.received
        before = self._shown
        self._shown = status.span.first_row, received
        if received and self._shown != before:
            self._paused = False
            self._show_progress(status.progress, name)
        elif self._shown == before and not self._paused:
            self._paused = True
            log.info("%s: waiting for the sensor's next line", printable(name))

    def notice(self, kind: str, text: str) -> None:
        log.log(_LEVELS.get(kind, logging.WARNING), "%s", printable(text))

    def finished(self, span: SceneSpan, outcome: SceneOutcome) -> None:
        if outcome.report is None:
            log.error("%s", printable(f"{span.info.name}: {outcome.error}"))

    @abstractmethod
    def _show_progress(self, progress: Progress, name: str) -> None: ...


class PlainLines(_Lines):
    """Logs the progress too, and prints each scene's report."""

    def __init__(self) -> None:
        self._paced: list[tuple[Path, DeadlineReport]] = []

    def conclude(self) -> None:
        """After a few scenes, a table of them: their reports have scrolled away."""
        if 1 < len(self._paced) <= _MOST_TABULATED:
            print_line(tabulate(self._paced))

    def finished(self, span: SceneSpan, outcome: SceneOutcome) -> None:
        super().finished(span, outcome)
        if outcome.report is None or outcome.deadline is None:
            return
        if span.is_cut:
            print_line(summarise_cut(span.info.name, outcome.deadline, outcome.folder))
        else:
            print_line(f"\n{summarise(*interpret(outcome.report), outcome.folder)}\n")
        if len(self._paced) <= _MOST_TABULATED:
            self._paced.append((outcome.folder or Path(span.info.name), outcome.deadline))

    def _show_progress(self, progress: Progress, name: str) -> None:
        log.info("%s", render_progress(progress, name))


class JsonLines(_Lines):
    """Prints one object a line: a scene's start, progress and end, and each notice."""

    def started(self, span: SceneSpan, line_period_s: float) -> None:
        super().started(span, line_period_s)
        info = span.info
        shape = {"lines": info.lines, "samples": info.samples, "bands": info.bands}
        print_json("started", scene=info.name, shape=shape)

    def notice(self, kind: str, text: str) -> None:
        super().notice(kind, text)
        print_json("notice", kind=kind, text=text)

    def finished(self, span: SceneSpan, outcome: SceneOutcome) -> None:
        super().finished(span, outcome)
        if outcome.report is None:
            print_json("failed", scene=span.info.name, error=outcome.error)
        else:
            print_json(
                "finished", **{**outcome.report, "folder": outcome.folder and str(outcome.folder)}
            )

    def _show_progress(self, progress: Progress, name: str) -> None:
        print_json("progress", scene=name, **progress.to_json())
