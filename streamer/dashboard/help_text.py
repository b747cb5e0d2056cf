"""The row of keys, and the help."""

from streamer.dashboard import styled_text
from streamer.dashboard.styled_text import BOLD, CHOSEN, FAINT, PLAIN, Row, View, text

_HELP = {
    "Keys": (
        ("m  e", "picture: the mix of materials, or the reconstruction error"),
        ("←  →", "picture: one material, the previous or the next"),
        ("o", "picture: a stage's output, such as anomaly; again for the next"),
        ("c", "colour on or off; without it, each material has a symbol"),
        ("tab", "next page: overview, large picture, journal, timing"),
        ("n", "the next processor, where several are watched"),
        ("space", "pause the screen; the processor goes on"),
        ("q", "quit"),
    ),
    "Terms": (
        ("latency", "from a line's scheduled acquisition to its live result"),
        ("╌╌╌╌", "the line deadline; above it the scale is logarithmic"),
        ("late", "past the deadline, or skipped (░) in order to catch up"),
        ("queue", "lines that were sent and are not yet begun"),
        ("budget", "the time spent working, of the scene's acquisition time"),
        ("tail", "from the last line to the product on disk"),
        ("◀", "the part of the latency that is at fault"),
        ("↻", "this index has just got another material"),
    ),
}


def draw_help(width: int) -> list[Row]:
    rows: list[Row] = []
    for heading, entries in _HELP.items():
        rows.append(styled_text.title(heading, width))
        rows += [[text(f" {term:<9}", BOLD), text(meaning)] for term, meaning in entries]
        rows.append([])
    return rows


def draw_keys(view: View, paused: bool, quitting: str, has_outputs: bool, width: int) -> list[Row]:
    keys = [
        ("q", quitting, False),
        ("?", "help", False),
        ("space", "PAUSED" if paused else "pause", paused),
        ("m", "mix", view.picture == "mix"),
        ("←→", "material", view.picture == "material"),
        ("e", "error", view.picture == "error"),
        *[("o", "output", view.picture == "output")] * has_outputs,
        ("tab", "page", False),
        ("c", "colour", False),
    ]
    row: Row = []
    for key, label, active in keys:
        entry = [text(f"{key} ", BOLD), text(label, CHOSEN if active else FAINT)]
        if styled_text.width_of(row + entry) <= width:
            row += [*entry, text("  ", PLAIN)]
    return [row]
