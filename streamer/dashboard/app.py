"""The Textual application: panels, keys, and a timer that redraws what has changed."""

import copy
import gc
import os
import signal
import time
from collections.abc import Callable, Container, Sequence
from dataclasses import replace
from itertools import chain, repeat
from typing import ClassVar

from rich.segment import Segment
from textual.app import App, ComposeResult
from textual.binding import Binding, BindingType
from textual.events import Resize
from textual.geometry import Region, Size
from textual.strip import Strip
from textual.widget import Widget

from streamer.dashboard import REDRAW_EVERY_S, banner, help_text, latency, legend, lists
from streamer.dashboard.layout import PAGES, Places, arrange
from streamer.dashboard.redraw import Cadence
from streamer.dashboard.state import State
from streamer.dashboard.styled_text import PLAIN, Picture, Row, View
from streamer.dashboard.verdict import verdict_of
from streamer.dashboard.waterfall import Waterfall
from streamer.errors import StreamerError
from streamer.runtime.system import JOB_CONTROL_SIGNALS, handle_signals
from streamer.telemetry.listener import Listener

_LISTEN_EVERY_S = REDRAW_EVERY_S
_USUAL_PARTS = 10  # so that the layout does not jump when the first line comes

Painter = Callable[[State, View, int, int], Sequence[Row | Strip]]


class Panel(Widget):
    """Shows finished rows. It bypasses Textual's styling, which would redo every cell."""

    ALLOW_SELECT = False

    def __init__(self, name: str) -> None:
        super().__init__(id=name)
        self._strips: list[Strip] = []
        self._rows: Sequence[Row | Strip] = []
        self._shown_as = 0, False

    def place(self, region: Region | None) -> None:
        self.display = region is not None
        if region is not None:
            self.styles.offset = region.offset
            self.styles.width, self.styles.height = region.size

    def show(self, rows: Sequence[Row | Strip], width: int, coloured: bool) -> None:
        """Only the rows that differ go to the terminal."""
        before = self._rows if self._shown_as == (width, coloured) else ()
        strips = self._strips[: len(rows)]
        changed = [Region(0, y, width, 1) for y in range(len(rows), len(self._strips))]
        for y, (row, old) in enumerate(zip(rows, chain(before, repeat(None)), strict=False)):
            if row is not old and (isinstance(row, Strip) or row != old):
                strips[y : y + 1] = [
                    row if isinstance(row, Strip) else _strip(row, width, coloured)
                ]
                changed.append(Region(0, y, width, 1))
        self._rows, self._strips, self._shown_as = rows, strips, (width, coloured)
        if changed:
            self.refresh(*changed)

    def render_lines(self, crop: Region) -> list[Strip]:
        blank = Strip.blank(crop.width, PLAIN)
        return [
            self._strips[y].crop_extend(crop.x, crop.right, PLAIN)
            if y < len(self._strips)
            else blank
            for y in crop.line_range
        ]


def _strip(row: Row, width: int, coloured: bool) -> Strip:
    segments = [segment for segment in row if segment.text]
    strip = Strip(segments if coloured else Segment.remove_color(segments))
    return strip.adjust_cell_length(width, PLAIN)


class Dashboard(App[StreamerError | None]):
    """Runs until a key or `until` says so. Its result is the error that ended it, if one did."""

    CSS = "Screen { overflow: hidden; } Panel { position: absolute; display: none; }"
    ENABLE_COMMAND_PALETTE = False
    BINDINGS: ClassVar[list[BindingType]] = [
        Binding(keys, action, priority=True)
        for keys, action in {
            "q,Q,ctrl+c": "quit",
            "question_mark,h,f1": "help",
            "escape": "overview",
            "space,p": "pause",
            "tab": "page(1)",
            "shift+tab": "page(-1)",
            "m": "picture('mix')",
            "e": "picture('error')",
            "o": "output",
            "right,down": "material(1)",
            "left,up": "material(-1)",
            "c": "colour",
            "n": "processor",
        }.items()
    ]

    def __init__(
        self,
        *listeners: Listener,
        until: Callable[[], bool] = lambda: False,
        own_processor: bool = False,
        interval_s: float = REDRAW_EVERY_S,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        super().__init__(ansi_color=True)
        self.theme = "ansi-dark"  # which leaves the terminal its own colours, dark or light
        self._watched = {x: State(None if own_processor else x.endpoint) for x in listeners}
        self.state = self._watched[listeners[0]]  # the one that is shown in full
        self._until, self._now = until, clock
        self._interval_s, self._redraw_at = interval_s, 0.0
        self._cadence = Cadence()
        self._view = View(coloured=not os.environ.get("NO_COLOR"))
        self._page, self._helping = PAGES[0], False
        self._paused_at: State | None = None
        self._extent = Size(0, 0)
        self._places: Places = {}
        quitting = "stop" if own_processor else "quit"
        self._painters: dict[str, Painter] = {
            "banner": banner.draw_banner,
            "processors": lambda _, __, width, ___: banner.draw_processors(
                list(self._watched.values()), self.state, width
            ),
            "costs": latency.draw_costs,
            "timeline": latency.draw_timeline,
            "distribution": latency.draw_distribution,
            "parts": latency.draw_parts,
            "waterfall": Waterfall().draw,
            "legend": legend.draw_legend,
            "spectrum": legend.draw_spectrum,
            "scenes": lists.draw_scenes,
            "notices": lists.draw_notices,
            "objects": lists.draw_objects,
            "help": lambda _, __, width, ___: help_text.draw_help(width),
            "keys": lambda state, view, width, _: help_text.draw_keys(
                view, self._paused_at is not None, quitting, bool(state.layers), width
            ),
        }
        self._panels = {name: Panel(name) for name in self._painters}

    def compose(self) -> ComposeResult:
        yield from self._panels.values()

    def on_mount(self) -> None:
        if not self.is_headless:
            # After a SIGSTOP, Textual would start afresh, and take its raw mode for the user's own.
            handle_signals(JOB_CONTROL_SIGNALS, signal.SIG_DFL)
            gc.freeze()
        self.set_interval(min(self._interval_s, _LISTEN_EVERY_S), self.tick)
        self.tick()

    def on_resize(self, event: Resize) -> None:
        self._extent = event.size
        self._draw()

    def tick(self) -> None:
        """It listens also while paused, so that no backlog builds up."""
        now = self._now()
        try:
            for listener, state in self._watched.items():
                state.catch_up(listener, now)
        except StreamerError as error:
            self.exit(error)
        if self._until():
            self.exit()
        elif self._paused_at is None and now >= self._redraw_at:
            self._redraw_at = now + self._interval_s - _LISTEN_EVERY_S
            self._draw(self._cadence.due(self.state, self._panels))

    def action_help(self) -> None:
        self._helping = not self._helping
        self._draw()

    def action_overview(self) -> None:
        self._helping, self._page = False, PAGES[0]
        self._draw()

    def action_page(self, step: int) -> None:
        self._helping, self._page = False, PAGES[(PAGES.index(self._page) + step) % len(PAGES)]
        self._draw()

    def action_pause(self) -> None:
        self._paused_at = None if self._paused_at else copy.deepcopy(self.state)
        self._draw()

    def action_picture(self, picture: Picture) -> None:
        self._choose(replace(self._view, picture=picture))

    def action_material(self, step: int) -> None:
        material = self._view.material + step * (self._view.picture == "material")
        self._choose(replace(self._view, picture="material", material=material))

    def action_output(self) -> None:
        if self.state.layers:
            layer = self._view.layer + (self._view.picture == "output")
            self._choose(replace(self._view, picture="output", layer=layer))

    def action_processor(self) -> None:
        states = list(self._watched.values())
        self.state = states[(states.index(self.state) + 1) % len(states)]
        self._paused_at = None
        self._painters["waterfall"] = Waterfall().draw  # which keeps the rows that it has painted
        self._draw()

    def action_colour(self) -> None:
        self._choose(replace(self._view, coloured=not self._view.coloured))

    def _choose(self, view: View) -> None:
        self._view = view
        self._draw()

    def _draw(self, only: Container[str] | None = None) -> None:
        state = self._paused_at or self.state
        bars = {"parts": len(latency.parts_of(state)) or _USUAL_PARTS}
        if costs := state.costs_a_line:
            bars["costs"] = len(costs)
            if verdict_of(state).culprit is None:  # or else the part at fault must show
                bars["parts"] = bars.pop("parts")
        page = "help" if self._helping else self._page
        places = arrange(*self._extent, page, bars, bool(state.objects), len(self._watched))
        places = {name: region for name, region in places.items() if min(region.size) > 0}
        if places != self._places:
            self._places, only = places, None
            for name, panel in self._panels.items():
                panel.place(places.get(name))
        for name, (_, _, width, height) in places.items():
            if only is None or name in only:
                rows = self._painters[name](state, self._view, width, height)
                self._panels[name].show(rows[:height], width, self._view.coloured)

    def show(self) -> None:
        """Take over the terminal, and raise what ended that, if it was an error."""
        if error := self.run(mouse=False):  # the mouse stays free for selecting text
            raise error
        if self.return_code:
            raise StreamerError("The dashboard failed; --no-dashboard does without it.")
