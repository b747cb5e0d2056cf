"""Declaring an option of the command line: its group in the help, and the kinds of its value."""

import math
import re
from dataclasses import Field
from pathlib import Path
from typing import Any, get_args, get_origin

import click

from gpu_stages.options import Declaration, declarations, flag_of
from gpu_stages.settings import PRESETS

# The sections of --help-all, in their order.
GROUPS = {
    "reading": "Reading a file",
    "cleaning": "Cleaning and calibration",
    "algorithms": "Algorithms",
    "spectra": "Known spectra",
    "stages": "Anomalies, targets, objects and your own stages",
    "flight": "Positions and maps of a flight",
    "products": "Products and storage",
    "deadlines": "Deadlines",
    "live": "Live results and logs",
    "sensor": "The sensor",
    "faults": "Injected faults",
    "sockets": "Sockets and keys",
}
OFF = "off"
_SIZE = re.compile(r"(\d{1,18}(?:\.\d{1,9})?) ?(?:([kmgt])(b|ib)?|(b))?", re.IGNORECASE)
_LEAST_WITHOUT_UNIT = 100_000  # a smaller number was surely not meant as bytes


class Flag(click.Option):
    """An option in one of GROUPS. --help shows the common ones, and --help-all every one.

    `usage` is written as in the help, such as "--out -o DIR", and FILE or DIR makes it a path.
    A word in lower case is its keyword in Python, where that differs from the flag.
    `shown` is the default in words. Further keywords are those of click.Option.
    """

    def __init__(
        self,
        group: str,
        usage: str,
        help: str,
        shown: object = None,
        common: bool = False,
        **how: Any,
    ) -> None:
        if shown is not None:
            help += f"  [default: {shown}]"
        names = usage.split()
        if not names[-1].islower():
            how["metavar"] = names.pop()
        if how.get("metavar") in ("FILE", "DIR"):
            how.setdefault("type", FILE)
        super().__init__(names, help=help, show_default="default" in how, **how)
        self.title = GROUPS[group]
        self.common = common


def flags_of(options: Any, group: str) -> list[Flag]:
    """A flag for each option of a dataclass, in this group unless the option names another.

    Their values are None unless they are given: the dataclass has the defaults and the checks.
    """
    return [_flag(field, declared, group) for field, declared in declarations(options)]


def _flag(field: Field[Any], declared: Declaration, group: str) -> Flag:
    names = flag_of(field.name)
    group = declared.group or group
    if field.type is bool:
        if any(field.name in preset for preset in PRESETS.values()):
            names += f"/--no-{names[2:]}"  # to override the preset
        return Flag(group, names, declared.help, None, declared.common, is_flag=True, default=None)
    kind: Any = (*get_args(field.type), field.type)[0]  # int, of `int | None` or `tuple[int, ...]`
    metavar = {int: "N", float: "X"}.get(kind)
    if field.name == "endmembers":
        names += " -p"
        kind = _count
    elif declared.choices:
        kind = click.Choice(list(declared.choices))
    elif declared.spectra:
        kind = FILE
        metavar = "FILE"
    shown = declared.shown
    if shown is None and field.default not in (None, (), ""):
        shown = str(field.default)
    how = {"metavar": declared.metavar or metavar, "multiple": get_origin(field.type) is tuple}
    return Flag(group, names, declared.help, shown, declared.common, type=kind, **how)


def _count(value: str | int) -> int | str:
    if str(value).lower() == "auto":
        return "auto"
    try:
        return int(str(value))
    except ValueError:
        raise ValueError(f"{value} is neither a whole number nor auto.") from None


def bytes_in(size: str) -> int:
    """Of a size such as 500MB, 20GiB or 20G. As for du, a letter alone is a power of 1024."""
    found = _SIZE.fullmatch(size.strip())
    if not found:
        raise ValueError(f"{size!r} is not a size such as 500MB or 20GB.")
    number, prefix, ending, in_bytes = (part.lower() for part in found.groups(""))
    if not prefix:
        if not in_bytes and float(number) < _LEAST_WITHOUT_UNIT:
            raise ValueError(f"{size} needs a unit, as in {number}MB or {number}GB.")
        return int(float(number))
    base = 1000 if ending == "b" else 1024
    return int(float(number) * base ** ("kmgt".index(prefix) + 1))


def size(text: str) -> str:
    """Checked, but left as text, which `run` can pass on."""
    bytes_in(text)
    return text


def stage(text: str) -> str:
    """A file's path becomes absolute, as a Dask worker may have been started elsewhere."""
    where, _, name = text.rpartition(":")
    if where.endswith(".py"):
        return f"{Path(where).absolute()}:{name}"
    return text


class FiniteRange(click.FloatRange):
    """click's range lets nan through, and inf where there is no bound."""

    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if not math.isfinite(number):
            self.fail(f"{value} is not a finite number.", param, ctx)
        return number


class NumberOrOff(FiniteRange):
    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return OFF if value == OFF else super().convert(value, param, ctx)


class Duration(FiniteRange):
    """Seconds, or a number with its unit: 20ms, 0.02s."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        text = str(value).strip()
        if text.endswith("ms"):
            return super().convert(text[:-2], param, ctx) / 1000
        return super().convert(text.removesuffix("s"), param, ctx)


POSITIVE = FiniteRange(min=0, min_open=True)
FILE = click.Path(path_type=Path)
SCENE = click.Path(readable=False)  # text, as it may be a preset; a shell completes it as a file
