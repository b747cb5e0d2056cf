"""`streamer top` off a terminal: plain lines, or JSON lines like the processor's own."""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from deadlines import printable, render, render_progress
from streamer.dashboard.state import Finished, LoggedNotice, State
from streamer.runtime.nonblocking_output import print_json, print_line
from streamer.telemetry.listener import Listener

_GLANCE_S = 0.25
_MATERIALS_EVERY_S = 30.0  # the default chain changes some with most frames

NewsItem = tuple[str, str, dict[str, Any]]  # the text, the JSON event and its fields


def print_news(
    listeners: Sequence[Listener], until: Callable[[], bool], interval_s: float, as_json: bool
) -> None:
    """Until told to stop, or until nobody reads any more. Of several, each item names its own."""
    watched = [(each, State(each.endpoint), _News(interval_s)) for each in listeners]
    while not until():
        for listener, state, news in watched:
            state.catch_up(listener, time.monotonic(), _GLANCE_S / len(watched))
            for line, event, fields in news.since_last(state):
                if len(watched) > 1:
                    line = f"{printable(listener.endpoint)}: {line}"
                    fields = {**fields, "endpoint": listener.endpoint}
                if not (print_json(event, **fields) if as_json else print_line(line)):
                    return


class _News:
    def __init__(self, interval_s: float) -> None:
        self._interval_s, self._progress_at = interval_s, 0.0
        self._materials_at = 0.0
        self._present: bool | None = None
        self._notices: list[LoggedNotice] = []
        self._finished: list[Finished] = []

    def since_last(self, state: State) -> Iterator[NewsItem]:
        absence = state.absence
        if not absence and not self._present:
            line = printable(f"Attached to the processor at {state.endpoint}.")
            yield line, "attached", {"endpoint": state.endpoint}
        for notice in state.notices:
            if notice.kind == "material" and notice not in self._notices:
                if state.now < self._materials_at:
                    continue
                self._materials_at = state.now + _MATERIALS_EVERY_S
            if notice not in self._notices:
                yield printable(notice.text), "notice", vars(notice)
        yield from (_ending(each) for each in state.finished if each not in self._finished)
        if absence and self._present is not False:
            yield absence, "waiting", {"text": absence}
        self._present, self._notices, self._finished = not absence, state.notices, state.finished
        scene = state.scene
        if scene and state.streaming and not absence and state.now >= self._progress_at:
            self._progress_at = state.now + self._interval_s
            fields = {"scene": scene.name, **scene.progress.to_json()}
            yield render_progress(scene.progress, scene.name), "progress", fields


def _ending(scene: Finished) -> NewsItem:
    if scene.report is None:
        line = printable(f"{scene.name}: no product")
        return line, "failed", {"scene": scene.name, "error": scene.error}
    fields = {"scene": scene.name, "folder": scene.folder, **scene.report.to_json()}
    return f"\n{render(scene.report, scene.name)}\n", "finished", fields
