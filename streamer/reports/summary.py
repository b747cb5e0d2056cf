"""A scene's report in words, for a terminal."""

from pathlib import Path

from deadlines import DeadlineReport, printable, render
from deadlines.costs import rows_of
from deadlines.report import describe_rows
from deadlines.text import cost_table, labelled
from streamer.products.report_schema import Endmember, Loss, SceneReport, interpret
from streamer.reports.reading import FoundReport
from streamer.reports.wording import cheaper_options, counted, remarks

_NAME = 24


def summarise(scene: SceneReport, deadline: DeadlineReport | None, folder: Path | None) -> str:
    """The deadline report of a paced scene, and what its product holds."""
    if deadline:
        lines = [render(deadline, scene.scene, cheaper_options(scene, deadline)), ""]
    else:
        lines = [printable(scene.scene), *cost_table(rows_of(scene.costs_ms, scene.methods), False)]
    count = counted(len(scene.endmembers), "endmember")
    if scene.options.get("products") == "off":
        lines += [printable(f"  no product, {scene.backend} back end")]
    else:
        lines += [printable(f"  {count}, {scene.backend} back end: {folder}")]
    facts = [(f"why {scene.backend}", scene.backend_reason)] if scene.backend_reason else []
    if scene.start_time:
        facts.append(("acquired", f"{scene.start_time} to {scene.end_time}"))
    facts += remarks(scene)
    facts += [
        (f"endmember {number}", _named(endmember))
        for number, endmember in enumerate(scene.endmembers, 1)
        if endmember.nearest
    ]
    facts += [("WARNING", warning.text) for warning in scene.warnings]  # last, to stay on screen
    return "\n".join(lines + [line for fact in facts for line in labelled(*fact)])


def summarise_cut(name: str, deadline: DeadlineReport, folder: Path | None) -> str:
    """One line, since a stream may be cut every second for weeks."""
    lines, p99 = deadline.lines, deadline.latency_ms.p99
    figures = [f"{lines.received} lines", f"{lines.late} late", f"{lines.lost} lost"]
    figures += [] if p99 is None else [f"p99 {p99:.1f} ms"]
    text = f"{folder or name}: deadline {deadline.verdict.upper()}, {', '.join(figures)}."
    return printable(f"{text} {deadline.explanation}".rstrip())


def summarise_run(found: list[FoundReport]) -> str:
    """Each scene, and after several a table of the streamed ones, where it stays on screen."""
    blocks = [summarise(*interpret(report), folder) for folder, report in found]
    paced = [(folder, DeadlineReport.from_json(it)) for folder, it in found if "verdict" in it]
    return "\n\n".join([*blocks, tabulate(paced)] if len(paced) > 1 else blocks)


def tabulate(paced: list[tuple[Path, DeadlineReport]]) -> str:
    """One row for each scene, by its folder."""
    met = sum(deadline.met for _, deadline in paced)
    heading = _row("scene", "verdict", "busy", "tail", "p99, ms", "late", "lost")
    rows = (_overview(folder.name, deadline) for folder, deadline in paced)
    return "\n".join((f"{met} of {len(paced)} scenes met their deadline", heading, *rows))


def summarise_loss(loss: Loss, path: Path) -> str:
    rows = describe_rows([[loss.first_row, loss.first_row + max(loss.lines.lost - 1, 0)]])
    heading = printable(f"{loss.scene}: {counted(loss.lines.lost, 'line')} LOST, in no product")
    record = printable(f"  recorded in {path}")
    return "\n".join((heading, *labelled("lost", rows), *labelled("cause", loss.error), record))


def _named(endmember: Endmember) -> str:
    match = endmember.nearest[0]
    best = match.name if match.angle_deg is None else f"{match.name} ({match.angle_deg:.1f} deg)"
    if not endmember.name or endmember.name.startswith((match.name, "endmember ")):
        return best
    return f"{endmember.name}; the nearest in shape is {best}"


def _overview(name: str, deadline: DeadlineReport) -> str:
    budget, p99, lines = deadline.budget_ms, deadline.latency_ms.p99, deadline.lines
    shares = (
        f"{ms / budget:.0%}" if budget else "-" for ms in (deadline.busy_ms, deadline.tail_ms)
    )
    latency = "-" if p99 is None else f"{p99:.2f}"
    return _row(name, deadline.verdict.upper(), *shares, latency, str(lines.late), str(lines.lost))


def _row(name: str, *cells: str) -> str:
    name = printable(name)
    if len(name) > _NAME:  # the end stays, since a suffix tells repeated names apart
        name = f"{name[:8]}...{name[11 - _NAME :]}"
    return f"  {name:<{_NAME}}" + "".join(f" {cell:>7}" for cell in cells)
