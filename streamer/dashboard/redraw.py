"""Which panels to redraw when. On a small machine, each frame takes time from the processor."""

from collections.abc import Iterable

from streamer.dashboard.state import State
from streamer.dashboard.verdict import verdict_of

# In intervals: how often a panel is redrawn, and its place in that round, so that they take turns.
_TURNS = {
    "banner": (1, 0),
    "waterfall": (1, 0),
    "timeline": (2, 0),
    "processors": (1, 0),
    "costs": (2, 1),
    "parts": (2, 1),
    "distribution": (2, 1),
    "legend": (4, 0),
    "spectrum": (4, 2),
}
_OTHERS = 2, 1
MOST_HELD_S = 2.0


class Cadence:
    def __init__(self) -> None:
        self._frame = 0
        self._word = ""
        self._held_since: float | None = None
        self._behind = False  # frames were held back

    def due(self, state: State, panels: Iterable[str]) -> set[str]:
        """Call once an interval. While a product is written, the final pass needs every core."""
        self._frame += 1
        word, before = verdict_of(state).word, self._word
        self._word = word
        if state.writing and word != "BEHIND":
            self._held_since = state.now if self._held_since is None else self._held_since
            if state.now - self._held_since < MOST_HELD_S:
                self._behind = True
                return {"banner"}
        self._held_since = None
        if self._behind or word != before:
            self._behind = False
            return set(panels)
        turns = ((name, *_TURNS.get(name, _OTHERS)) for name in panels)
        return {name for name, every, turn in turns if self._frame % every == turn}
