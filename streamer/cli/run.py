"""streamer run"""

import sys
from typing import Any

import click

from streamer.cli.command import LongCommand, as_arguments, taken, with_options
from streamer.cli.config import CONFIG
from streamer.cli.simulate import SENSOR, chosen_scenes, scene_count
from streamer.dashboard import on_a_terminal
from streamer.errors import InputError
from streamer.job.flags import SCENE, Flag
from streamer.job.options import LISTENING, NO_DASHBOARD, PROCESSOR, READING, UNMIXING

_BIND = Flag("sockets", "--bind ENDPOINT", "The wire between them.", "a private socket")


@with_options(NO_DASHBOARD, _BIND, *PROCESSOR, *SENSOR, *LISTENING, CONFIG)
@click.command(
    "run",
    cls=LongCommand,
    short_help="Run a simulator and a processor, and report on the deadlines.",
)
@click.argument("scenes", nargs=-1, type=SCENE, metavar="[SCENE]...")
@click.pass_context
def command(
    context: click.Context,
    scenes: tuple[str, ...],
    bind: str | None,
    no_dashboard: bool,
    **values: Any,
) -> int:
    """Stream each SCENE, a cube file or a preset, from one process to another in real time.

    Without SCENE: wtc-sim and cuprite-sim. A terminal shows the dashboard, and then the report.

    \b
    Example:
      streamer run cuprite-sim --out out
    """
    from streamer.runtime.child_process import Pair

    with Pair() as pair:
        from streamer.wire import load_keys
        from streamer.wire.sender import usable_endpoint

        scenes = chosen_scenes(scenes, values)
        for_simulator = [*as_arguments(context, [*SENSOR, *LISTENING]), "--", *scenes]
        processors_own = [option for option in PROCESSOR if option not in SENSOR]
        for_processor = as_arguments(context, [*processors_own, *LISTENING])
        for_processor += [f"--expect-dtype={dtype}" for dtype in _checked_dtypes(scenes, values)]
        count = scene_count(scenes, values)
        if count is not None:
            for_processor.append(f"--sensor-scenes={count}")
        keys = load_keys(values["key"], values["allow"])
        if bind is not None:
            pair.endpoint = usable_endpoint(bind, keys, values["insecure"])
        if on_a_terminal() and not (no_dashboard or values["json_lines"] or values["log_json"]):
            from streamer.dashboard.watched_pair import watch_pair

            return watch_pair(pair, for_simulator, for_processor, keys)
        pair.start_processor(for_processor)
        # With --json, the standard output is the processor's alone.
        pair.start_simulator(for_simulator, stdout=sys.stderr if values["json_lines"] else None)
        return pair.wait()


def _checked_dtypes(scenes: tuple[str, ...], values: dict[str, Any]) -> set[str]:
    """Refuse a scene that cannot be read or unmixed, before any is sent."""
    from gpu_stages.errors import UnmixingError
    from streamer.formats import check_writable
    from streamer.job.pipeline import Pipeline
    from streamer.job.sources import open_source

    # Opening a GPU here would only delay the processor, which says itself if it cannot.
    pipeline = Pipeline(**{**taken(values, UNMIXING), "backend": "cpu"})
    dtypes = set()
    for scene in scenes:
        with open_source(scene, **taken(values, READING)).cube as cube:
            dtypes.add(cube.info.dtype)
            try:
                pipeline.check(pipeline.binned(cube.info))
            except UnmixingError as error:
                raise InputError(f"{scene}: {error}") from None
    check_writable(values["out"])
    return dtypes
