"""Declaring an option once, as a dataclass field, and checking the values that it is given.

From the field come the flag, the TOML key, the Python keyword and the entry in report.json.
Light to import: the command line reads these declarations.
"""

import math
import operator
from collections.abc import Collection
from dataclasses import MISSING, Field, field, fields
from numbers import Real
from typing import Any, Literal, NamedTuple, TypeVar, get_args, get_origin, get_type_hints

from gpu_stages.errors import UnmixingError

T = TypeVar("T")
_PLAIN = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}
_BOUNDS = {
    "above": (operator.gt, "above"),
    "least": (operator.ge, "at least"),
    "below": (operator.lt, "below"),
    "most": (operator.le, "at most"),
}


class Declaration(NamedTuple):
    help: str
    metavar: str | None = None
    shown: str | None = None  # the default in words, where its value would not explain it
    choices: Collection[str] = ()
    above: float | None = None
    least: float | None = None
    below: float | None = None
    most: float | None = None
    spectra: bool = False  # the user names a file of spectra, and the stage gets NamedSpectra
    live_only: bool = False  # no product depends on it, so --resume ignores it
    group: str = ""  # its section of --help-all, if not the usual one; see streamer/job/flags.py
    common: bool = False  # a first user needs it, so --help shows it too


def option(default: T, help: str, **details: Any) -> T:
    """A dataclass field that is an option. The details are the fields of Declaration."""
    return field(default=default, metadata={"option": Declaration(help, **details)})


def declarations(options: Any) -> list[tuple[Field[Any], Declaration]]:
    """The fields of a dataclass that were made by `option`."""
    return [(x, x.metadata["option"]) for x in fields(options) if "option" in x.metadata]


def flag_of(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def check_options(options: Any) -> None:
    """Raise UnmixingError for a value of a frozen dataclass that its field does not allow."""
    for each in fields(options):
        value = getattr(options, each.name)
        declared = each.metadata.get("option")
        if declared is None or declared.spectra or value is each.default is not MISSING:
            continue
        hint = get_type_hints(type(options), include_extras=True) if _is_text(each.type) else {}
        value = checked(flag_of(each.name), value, hint.get(each.name, each.type), declared)
        object.__setattr__(options, each.name, value)


def checked(label: str, value: Any, hint: Any, declared: Declaration) -> Any:
    """The value as a plain Python one, if it has the hinted type and lies within the bounds."""
    if getattr(value, "ndim", None) == 0:  # a NumPy scalar
        value = value.item()
    kinds = _kinds_of(hint)
    if bool in kinds and type(value) is int and value in (0, 1):
        value = bool(value)
    if float in kinds and isinstance(value, Real) and not isinstance(value, int):
        value = float(value)
    if get_origin(hint) is tuple and isinstance(value, list | str):
        value = (value,) if isinstance(value, str) else tuple(value)
    # Importing pydantic takes longer than unmixing a small file, so plain values do without it.
    plain = type(value) in kinds or (type(value) is int and float in kinds)
    if not (plain or (isinstance(value, str) and value in kinds)):
        value = _validated(label, value, hint, declared)
    if declared.choices and value not in declared.choices:
        raise UnmixingError(f"{label} must be one of {', '.join(declared.choices)}, not {value}")
    if isinstance(value, int | float):
        _check_bounds(label, value, declared)
    return value


def _is_text(hint: Any) -> bool:
    """As annotations are under `from __future__ import annotations`."""
    return isinstance(hint, str)


def _kinds_of(hint: Any) -> list[Any]:
    """The plain types and the literal values that a hint allows without further conditions."""
    if hint in _PLAIN or hint is type(None):
        return [hint]
    if get_origin(hint) is Literal:
        return list(get_args(hint))
    is_union = "Union" in getattr(get_origin(hint), "__name__", "")
    return [kind for member in get_args(hint) for kind in _kinds_of(member)] if is_union else []


def _validated(label: str, value: Any, hint: Any, declared: Declaration) -> Any:
    from pydantic import ConfigDict, TypeAdapter, ValidationError

    config = ConfigDict(strict=True, arbitrary_types_allowed=True)
    try:
        return TypeAdapter(tuple[hint], config=config).validate_python((value,))[0]
    except ValidationError as error:
        kinds = [_PLAIN.get(kind, kind) for kind in _kinds_of(hint) if kind is not type(None)]
        wanted = " or ".join(map(str, kinds)) or error.errors()[0]["msg"].partition(" be ")[2]
        if declared.choices:
            wanted = f"one of {', '.join(declared.choices)}"
        raise UnmixingError(f"{label} must be {wanted or hint}, not {value!r}") from None


def _check_bounds(label: str, value: float, declared: Declaration) -> None:
    bounds = [(*how, getattr(declared, name)) for name, how in _BOUNDS.items()]
    bounds = [(holds, words, bound) for holds, words, bound in bounds if bound is not None]
    if not all(holds(value, bound) for holds, _, bound in bounds):
        wanted = " and ".join(f"{words} {bound}" for _, words, bound in bounds)
        raise UnmixingError(f"{label} must be {wanted}, not {value}")
    if isinstance(value, float) and math.isnan(value):
        raise UnmixingError(f"{label} must be a number, not nan")
