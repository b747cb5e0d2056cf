"""Are we keeping up, and if not, what is at fault: in one word, and in one sentence."""

from dataclasses import dataclass
from typing import Literal

from deadlines.costs import largest
from deadlines.parts import OTHER, QUEUE, SENSOR, TRANSPORT, WAITS
from streamer.dashboard.state import Finished, State, WatchedScene

_STALLED_AFTER_S = 2.0
_STALLED_AFTER_LINES = 4
_NEARLY_A_PERIOD = 0.8  # the rest goes on receiving and on the model's upkeep
_WAITS_IN_WORDS = {
    SENSOR: "Lines leave the sensor {} behind schedule.",
    TRANSPORT: "Lines spend {} in transport: check the link.",
    QUEUE: "Lines queue for {} though the stages keep up: is the host crowded?",
}


@dataclass(frozen=True)
class Headline:
    word: str
    mood: Literal["good", "bad", "idle"]
    sentence: str
    culprit: str | None = None  # a part of the latency


def verdict_of(state: State) -> Headline:
    scene = state.scene
    if absence := state.absence:
        if state.heard_at is None:
            return Headline("WAITING", "idle", absence)
        return Headline("OFFLINE", "bad", absence)
    if outcome := state.outcome:
        return _final(outcome)
    if scene is None or not (state.streaming or scene.progress.lines.received):
        return Headline("READY", "idle", "The processor is waiting for a scene.")
    if not state.streaming:
        if scene.progress.verdict == "missed":
            return _so_far(scene, state)
        return Headline("WRITING", "idle", "The scene has ended; the final pass makes its product.")
    stalled_s = state.now - scene.advanced_at
    if stalled_s > max(_STALLED_AFTER_S, _STALLED_AFTER_LINES * scene.period_ms / 1e3):
        return Headline("NO DATA", "bad", f"No line has had a result for {stalled_s:.0f} s.")
    return _so_far(scene, state)


def duration(ms: float) -> str:
    """In at most seven characters."""
    if abs(ms) < 999.5:
        return f"{ms:z.{2 if abs(ms) < 9.995 else 1 if abs(ms) < 99.95 else 0}f} ms"
    if abs(ms) < 99_950:
        return f"{ms / 1e3:.1f} s"
    return f"{ms / 6e4:.0f} min" if abs(ms) < 6e6 else f"{ms / 3.6e6:.0f} h"


def _final(outcome: Finished) -> Headline:
    if outcome.report is None:
        return Headline("FAILED", "bad", f"No product: {outcome.error}")
    if outcome.report.met:
        where = f"The product is in {outcome.folder}" if outcome.folder else "Products are off."
        return Headline("MET", "good", f"Deadline met. {where}")
    return Headline("MISSED", "bad", outcome.report.explanation)


def _so_far(scene: WatchedScene, state: State) -> Headline:
    parts_ms = state.parts_ms
    progress, lines = scene.progress, scene.progress.lines
    deadline, p50 = duration(progress.line_deadline_ms), progress.latency_ms.p50
    lagging = bool(parts_ms) and (p50 is None or p50 > progress.line_deadline_ms)
    if progress.verdict == "met":
        if p50 is None:
            return Headline("ON TIME", "good", "The first lines are making a model.")
        if lagging:
            return Headline("ON TIME", "good", *_blame(scene, state))
        sentence = f"Keeping up: the latest lines take {duration(p50)}, and may take {deadline}."
        return Headline("ON TIME", "good", sentence)
    if lines.lost:
        sentence = f"{lines.lost} of the lines never came: check the sensor and the link."
        return Headline("BEHIND", "bad", sentence)
    if lagging or (parts_ms and progress.projected_busy_ms > progress.budget_ms):
        return Headline("BEHIND", "bad", *_blame(scene, state))
    sentence = f"{lines.late} lines were late, which is too many; most are now within {deadline}."
    return Headline("BEHIND", "bad", sentence)


def _blame(scene: WatchedScene, state: State) -> tuple[str, str | None]:
    """A queue dwarfs the slow stage that feeds it, so the stages are looked at first."""
    costs, parts_ms = state.costs_a_line, state.parts_ms
    total_ms = sum(cost.total_ms for cost in costs)
    if (cost := largest(costs)) and total_ms > scene.period_ms:
        took = f"A line costs {duration(total_ms)}, and one comes every {duration(scene.period_ms)}"
        return f"{took}. The largest cost is {cost.label}, with {duration(cost.total_ms)}.", None
    work = {name: ms for name, ms in parts_ms.items() if name not in WAITS}
    too_slow = sum(work.values()) > _NEARLY_A_PERIOD * scene.period_ms
    suspects = work if too_slow else parts_ms
    part = max(suspects, key=suspects.__getitem__)
    took, period = duration(parts_ms[part]), duration(scene.period_ms)
    if part == QUEUE and scene.progress.projected_busy_ms > scene.progress.budget_ms:
        return f"Lines queue for {took}: one comes every {period}, which is too fast.", part
    if part in WAITS:
        return _WAITS_IN_WORDS[part].format(took), part
    subject = "Work outside the stages" if part == OTHER else f"The {part} stage"
    return f"{subject} takes {took} a line, and a line comes every {period}.", part
