"""report.html: one file with no script, which asks for nothing from outside."""

import logging
from pathlib import Path

from deadlines import DeadlineReport
from deadlines.costs import rows_of
from deadlines.text import room
from streamer.errors import InputError
from streamer.products.report_schema import SceneReport, interpret
from streamer.products.writer import image_in
from streamer.reports import cost_panel, scene_panels
from streamer.reports.markup import document, facts, panel, section, text
from streamer.reports.match_panels import matches
from streamer.reports.previews import Previews
from streamer.reports.reading import load_report, load_timings
from streamer.reports.wording import cheaper_options, counted, label, remarks, setting

log = logging.getLogger(__name__)


def draw_page(folder: Path, previews: Previews, unpaced: SceneReport | None = None) -> str:
    scene, deadline = (unpaced, None) if unpaced else interpret(load_report(folder / "report.json"))
    verdict, latency = _timing(folder, scene, deadline) if deadline else ("", "")
    rows = rows_of(scene.costs_ms, scene.methods)
    costs = cost_panel.costs(rows, deadline is not None, room(deadline) if deadline else "")
    cautions = facts(remarks(scene))
    outcome = f"deadline {deadline.verdict}" if deadline else "unmixed"
    return document(
        f"{scene.scene}: {outcome}",
        (
            _header(scene, previews, paced=deadline is not None),
            verdict,
            _warnings(scene),
            cautions and f'<div class="panel remarks">{cautions}</div>',
            costs if deadline else "",
            latency,
            _map(folder, previews),
            scene_panels.maps(previews),
            scene_panels.objects(folder, previews, scene),
            scene_panels.outputs(folder, previews, scene),
            scene_panels.materials(previews, scene.endmembers, scene.input.get("scene")),
            matches(folder, previews),
            "" if deadline else costs,
            section("How it was run", f'<div class="setup">{_setup(scene)}</div>'),
            f"<footer>hsi-streamer {text(scene.version)} · positions count from 0",
            "</footer>",
        ),
    )


def _header(scene: SceneReport, previews: Previews, paced: bool) -> str:
    count, bands = previews.endmembers.values.shape
    tags = [
        f"{previews.lines:,} lines x {previews.samples:,} samples x {bands:,} bands",
        counted(count, "endmember"),
        f"{scene.backend} back end",
        "streamed" if paced else "unpaced, so no deadline",
    ]
    if scene.start_time:
        tags.append(f"{scene.start_time} to {scene.end_time}")
    items = "".join(f"<li>{text(tag)}</li>" for tag in tags)
    if not scene.complete:
        items += '<li class="fails">incomplete</li>'
    return f"<header><h1>{text(scene.scene)}</h1><ul>{items}</ul></header>"


def _map(folder: Path, previews: Previews) -> str:
    if not image_in(folder, "geolocation").exists():
        return ""
    from streamer.reports.map_panel import ground_map

    return ground_map(folder, previews)


def _warnings(scene: SceneReport) -> str:
    listed = facts((label(warning.code), warning.text) for warning in scene.warnings)
    heading = "<h2>This result may be wrong</h2>"
    return listed and f'<div class="panel warnings">{heading}{listed}</div>'


def _setup(scene: SceneReport) -> str:
    options = {label(name): value for name, value in scene.options_in_effect().items()}
    chosen = [(f"{step} by", name) for step, name in scene.methods.items() if name != step]
    chosen += [(name, setting(value)) for name, value in options.items() if value is not None]
    machine = [("back end", scene.backend)]
    machine += [(f"why {scene.backend}", scene.backend_reason)] if scene.backend_reason else []
    machine += [(label(name), setting(value)) for name, value in scene.machine.items()]
    machine += [(f"{name} memory", f"{mb:.0f} MB") for name, mb in scene.memory_mb.items()]
    recorded = facts(chosen) or "<p>Not recorded.</p>"
    if unset := [name for name, value in options.items() if value is None]:
        recorded += f"<small>Not set: {text(', '.join(unset))}.</small>"
    return panel("Options", recorded) + panel("Machine", facts(machine))


def _timing(folder: Path, scene: SceneReport, deadline: DeadlineReport) -> tuple[str, str]:
    from streamer.reports import timing_panels  # an unpaced scene need not wait for the import

    try:
        timings = load_timings(folder)
    except InputError as error:
        log.warning("report.html has no latency charts: %s", error)
        timings = None
    return (
        timing_panels.verdict(deadline, cheaper_options(scene, deadline)),
        timing_panels.latency(deadline, timings),
    )
