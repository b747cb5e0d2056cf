"""What programs may rely on, as plain values.

At a release, `python -m tests.promises.surface COMMIT` stores it as released/COMMIT.json.
"""

import base64
import dataclasses
import inspect
import json
import sys
import tempfile
from importlib import import_module
from pathlib import Path

import click
import zmq

from streamer.cli import COMMANDS
from streamer.job.pipeline import Pipeline
from streamer.products.provenance import input_record
from tests.reference import small_scene
from tests.streamer.telemetry.rig import Rig

RELEASED = Path(__file__).parent / "released"
PACKAGES = "streamer", "gpu_stages", "sensor_sim", "deadlines"
# The manual names only these members of classes that have more.
DOCUMENTED = {"gpu_stages.OnlineUnmixer": {"push", "model", "finish"}}
RESUMED_OPTIONS = [
    {},
    {"endmembers": 4},
    {"preset": "accurate"},
    {"endmembers": 5, "extract": "ppi", "skewers": 500, "classify": True},
    {"abundances": "fcls", "spp": 5, "bands": "1-20", "saturation": 4000.0, "false_alarm": 0.001},
]


def python_names():
    names = {}
    for package in map(import_module, PACKAGES):
        for name in package.__all__:
            names |= _described(f"{package.__name__}.{name}", getattr(package, name))
    subscriber = import_module(import_module("streamer").Subscriber.__module__)
    for name in "LiveLine", "FinishedScene":
        names |= _described(name, getattr(subscriber, name))
    return names


def _described(name, thing):
    """By dotted name, the parameters of what can be called, and None for anything else."""
    if not inspect.isclass(thing):
        return {name: _parameters(thing) if inspect.isfunction(thing) else None}
    if issubclass(thing, Exception):
        return {name: None} | {f"{name} is a {base.__name__}": None for base in thing.__mro__[1:]}
    members = {member for member in dir(thing) if not member.startswith("_")}
    if dataclasses.is_dataclass(thing):
        members |= {field.name for field in dataclasses.fields(thing)}
    described = {name: _parameters(thing)}
    for member in sorted(DOCUMENTED.get(name, members) & members):
        value = getattr(thing, member, None)
        is_ours = inspect.isfunction(value) or inspect.ismethod(value)
        described[f"{name}.{member}"] = _parameters(value) if is_ours else None
    return described


def _parameters(function):
    return [
        {
            "name": each.name,
            "kind": each.kind.name,
            "required": each.default is each.empty,
            "default": each.default if isinstance(each.default, bool | int | float | str) else None,
        }
        for each in inspect.signature(function).parameters.values()
    ]


def flags():
    """By command and flag, whether it takes a value, and which ones if it lists them."""
    found = {}
    for name in COMMANDS:
        for option in import_module(f"streamer.cli.{name}").command.params:
            if isinstance(option, click.Option):
                for flag in option.opts + option.secondary_opts:
                    choices = [str(choice) for choice in getattr(option.type, "choices", ())]
                    found[f"{name} {flag}"] = {"is_flag": option.is_flag, "choices": choices}
    return found


def resume_digests():
    """Of a preset, whose digest holds no file's time."""
    reading = dict.fromkeys(["variable", "shape", "wavelengths"])
    return [
        input_record("wtc-sim", reading, Pipeline("cpu", **options))["digest"]
        for options in RESUMED_OPTIONS
    ]


def live_messages():
    """All that a processor publishes on a small scene, each message as its frames."""
    with tempfile.TemporaryDirectory() as folder, Rig(f"ipc://{folder}/live", endmembers=3) as rig:
        socket = rig.enter_context(zmq.Context.instance().socket(zmq.SUB))
        socket.connect(rig.endpoint)
        socket.subscribe(b"")
        rig.until(lambda: socket.poll(10))
        rig.start("field", small_scene().cube()[:4, :16, :12].copy())
        rig.feed(range(4))
        rig.tick()
        rig.finish(spectra=rig.scene.unmixer.model.endmembers)
        rig.tick()
        rig.publisher.say_goodbye()
        messages = []
        while socket.poll(1000):
            messages.append(socket.recv_multipart())
        return messages


if __name__ == "__main__":
    live = [[base64.b64encode(frame).decode() for frame in frames] for frames in live_messages()]
    surface = {
        "python": python_names(),
        "flags": flags(),
        "digests": resume_digests(),
        "live": live,
    }
    rows = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in surface.items())
    RELEASED.mkdir(exist_ok=True)
    (RELEASED / f"{sys.argv[1]}.json").write_text(f"{{{rows}}}\n")
