"""What programs may rely on, as plain values.

At a release, `python -m tests.promises.surface COMMIT` stores it as released/COMMIT.json.
"""

import base64
import copy
import dataclasses
import inspect
import json
import re
import sys
import tempfile
from importlib import import_module
from pathlib import Path

import click
import msgpack
import zmq

import streamer
from streamer.cli import COMMANDS
from streamer.job.pipeline import Pipeline
from streamer.products.provenance import input_record
from tests.promises.checkouts import PACKAGES, Checkout, start_scene
from tests.promises.streams import scenes
from tests.system.processes import PATIENCE_S

RELEASED = Path(__file__).parent / "released"
HOME = Path(streamer.__file__).parents[1]

# A program is handed these, and makes none.
HANDED_OUT = "gpu_stages.LiveResult", "gpu_stages.Unmixing", "LiveLine", "FinishedScene"
HANDED_OUT += "gpu_stages.SceneFacts", "gpu_stages.Estimates", "gpu_stages.Lines"
# Parameters and members that the manual does not offer, whatever else it calls by these names.
NOT_OFFERED = {
    "gpu_stages.OnlineUnmixer": ("tracker", "stage_runner", "first_row", "outputs"),
    "gpu_stages.Lines": ("backend", "block"),
    "gpu_stages.Output": ("shape",),
    "gpu_stages.SceneFacts": ("materials", "names", "of"),
}
RESUMED_OPTIONS = [
    {},
    {"endmembers": 4},
    {"preset": "accurate"},
    {"endmembers": 5, "extract": "ppi", "skewers": 500, "classify": True},
    {"abundances": "fcls", "spp": 5, "bands": "1-20", "saturation": 4000.0, "false_alarm": 0.001},
    {"preset": "accurate", "endmembers": "auto", "count_method": "nwhfc"},
    {"pca": "mnf", "extract": "vca", "count_method": "distinct", "live_abundances": "nnls"},
    {"anomaly": True, "objects": True},
    {"anomaly": True, "anomaly_method": "rx", "anomaly_rate": 0.01},
    {"objects": True, "min_pixels": 5, "refine": True, "abundances": "auto"},
]
LIVE_LINES = 16  # in two cuts


def python_names():
    names = {}
    for package in map(import_module, PACKAGES):
        for name in package.__all__:
            names |= _described(f"{package.__name__}.{name}", getattr(package, name))
    subscriber = import_module(import_module("streamer").Subscriber.__module__)
    for name in "LiveLine", "FinishedScene":
        names |= _described(name, getattr(subscriber, name))
    return names


def documented(names):
    """Those that the manual offers: of a class's members, the ones that it names as code."""
    pages = "".join(page.read_text(encoding="utf-8") for page in sorted(HOME.glob("docs/*.md")))
    code = re.findall(r"```.*?```|`[^`]+`", pages, re.DOTALL)
    words = set(re.findall(r"\w+", " ".join(code)))
    kept = {}
    for name, parameters in names.items():
        owner, _, last = name.rpartition(".")
        is_member = owner in names and " is a " not in name
        if is_member and (last not in words or last in NOT_OFFERED.get(owner, ())):
            continue
        if name in HANDED_OUT or parameters is None:
            kept[name] = None
        else:
            kept[name] = [x for x in parameters if x["name"] not in NOT_OFFERED.get(name, ())]
    return kept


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
    for member in sorted(members):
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
    """By command and flag, hidden ones too: what it takes, and what holds without it."""
    found = {}
    for name in COMMANDS:
        command = import_module(f"streamer.cli.{name}").command
        context = command.make_context(name, [], resilient_parsing=True)
        for option in command.params:
            if isinstance(option, click.Option):
                for flag in option.opts + option.secondary_opts:
                    found[f"{name} {flag}"] = _flag(option, context)
    return found


def _flag(option, context):
    """Most defaults are filled in after parsing, so that only the help shows them."""
    shown = copy.copy(option)
    shown.hidden = False
    stated = re.search(r"\[default: ([^\s;\]]+)[;\]]", shown.get_help_record(context)[1])
    default = context.params.get(option.name)
    return {
        "is_flag": option.is_flag,
        "choices": [str(choice) for choice in getattr(option.type, "choices", ())],
        "repeatable": option.multiple,
        "required": option.required,
        "default": json.loads(json.dumps(default, default=str)),
        "stated_default": stated and stated[1],
    }


def resume_digests():
    """Of a preset, whose digest holds no file's time."""
    reading = dict.fromkeys(["variable", "shape", "wavelengths"])
    return [
        input_record("wtc-sim", reading, Pipeline("cpu", **options))["digest"]
        for options in RESUMED_OPTIONS
    ]


def live_messages():
    """All that a real processor publishes on a cut stream, each message as its frames."""
    with (
        tempfile.TemporaryDirectory() as folder,
        zmq.Context.instance().socket(zmq.SUB) as socket,
        streamer.Sender(f"ipc://{folder}/wire") as sender,
    ):
        flags = ["--endmembers=3", "--objects", "--scenes=2"]
        flags += [f"--scene-lines={LIVE_LINES // 2}"]
        with Checkout(HOME).processor(folder, *flags) as processor:
            socket.rcvtimeo = 1000 * PATIENCE_S
            socket.connect(f"ipc://{folder}/live")
            for topic in b"line", b"batch", b"event", b"frame", b"history":
                socket.subscribe(topic)
            messages = _heard_until(socket, lambda history: True)
            _send_belt(sender)
            messages += _heard_until(socket, lambda history: history["goodbye"])
            assert processor.wait() == 0, processor.output
    return messages


def _send_belt(sender):
    start_scene(sender, "belt", LIVE_LINES)
    for row, line in enumerate(scenes.belt().counts[6 : 6 + LIVE_LINES]):
        sender.send_line(line, meta={"encoder": row, "latitude": 52.5, "lamp": True, "by": "me"})
    sender.end_scene()


def _heard_until(socket, is_last):
    messages = [socket.recv_multipart()]
    while messages[-1][0] != b"history" or not is_last(msgpack.unpackb(messages[-1][1])):
        messages.append(socket.recv_multipart())
    return messages


if __name__ == "__main__":
    live = [[base64.b64encode(frame).decode() for frame in frames] for frames in live_messages()]
    surface = {
        "python": documented(python_names()),
        "flags": flags(),
        "digests": resume_digests(),
        "live": live,
    }
    rows = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in surface.items())
    RELEASED.mkdir(exist_ok=True)
    (RELEASED / f"{sys.argv[1]}.json").write_text(f"{{{rows}}}\n")
