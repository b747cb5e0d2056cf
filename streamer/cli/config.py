"""--config: a TOML file whose keys are a command's options."""

import json
import os
import re
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

import click

from streamer.cli import COMMANDS, streamer
from streamer.errors import InputError, suggestion
from streamer.job.flags import FILE
from streamer.job.flight import file_or_number, file_or_url

_MAX_BYTES = 2**20
_WINDOWS_PATH = re.compile(r'=\s*"[^"]*\\')


def apply_config(context: click.Context, _: click.Parameter, path: Path | None) -> None:
    """Make the file's values the command's defaults, so that flags override them."""
    if path is None:
        return
    values = read_config(path)
    tables = {name: values.pop(name) for name in COMMANDS if isinstance(values.get(name), dict)}
    own = _options(context.command)
    if isinstance(values.get("stages"), dict):
        values["stage_option"] = _stage_options(values.pop("stages"), path)
    # One file may serve several commands, so another command's option is no error.
    if others := [key for key in values if key not in own]:
        known = {key for name in COMMANDS for key in _options_of(name, context)}
        _refuse_unknown(others, known | set(COMMANDS), f"{path}")
    for name, table in tables.items():
        _refuse_unknown(table, _options_of(name, context), f"{path}: [{name}]")
    context.default_map = {}
    for table in (values, tables.get(str(context.command.name), {})):
        given = [(own[key], value) for key, value in table.items() if key in own]
        for option, value in given:
            if sum(other is option for other, _ in given) > 1:
                raise InputError(f"{path} gives {option.name} twice.")
            context.default_map[str(option.name)] = _checked(option, value, path, context)


def read_config(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The file's keys and values; keys are in lower case, with underscores for dashes."""
    import tomllib  # here, so that --help loads neither it nor NumPy

    from streamer.formats.text import read_text

    text = read_text(path, _MAX_BYTES)
    if re.search(r"(?m)^(?:[^.,/=#\n]*\.){50}", text):  # such a key's cost is quadratic
        raise InputError(f"{path} is nested too deeply.")
    try:
        return _respelled(tomllib.loads(_without_odd_spaces(text)), path)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}{_hint(text, str(error))}.") from None
    except InputError:
        raise
    except (RecursionError, ValueError):
        raise InputError(
            f"{path} is nested too deeply, or has a number that is too long."
        ) from None


def _without_odd_spaces(text: str) -> str:
    """Text pasted from a web page has no-break spaces, which TOML allows only within quotes."""
    quoted_or_odd = r"""("[^"\n]*"|'[^'\n]*')|[\u00a0\u202f\u200b\ufeff]"""
    return re.sub(quoted_or_odd, lambda found: found[1] or " ", text)


def _respelled(table: dict[str, Any], path: object) -> dict[str, Any]:
    result: dict[str, Any] = {}
    for key, value in table.items():
        name = key.strip().lstrip("-").lower().replace("-", "_").replace(" ", "_")
        if name in result:
            raise InputError(f"{path} gives {key} twice.")
        result[name] = _respelled(value, path) if isinstance(value, dict) else value
    return result


def _hint(text: str, problem: str) -> str:
    number = re.search(r"line (\d+)", problem)
    line = text.rstrip().split("\n")[: int(number[1]) if number else None][-1]
    if re.search("[\u2018\u2019\u201c\u201d\u201e]", line):
        return "; use straight quotes"
    if _WINDOWS_PATH.search(line):
        return "; put a path with backslashes in single quotes"
    if re.search(r"=\s*-?\d+,\d+\s*$", line):
        return "; use a decimal point"
    if re.search(r"=\s*(True|TRUE|False|FALSE)\s*$", line):
        return "; write true or false in lower case"
    return "; put text in quotes" if re.search(r"=\s*[A-Za-z./]", line) else ""


def _stage_options(tables: dict[str, Any], path: Path) -> list[str]:
    """The tables [stages.NAME], as --stage-option takes them."""
    if not all(isinstance(table, dict) for table in tables.values()):
        raise InputError(f"{path}: a stage's options stand in a table [stages.NAME].")
    return [
        f"{name}.{key}={json.dumps(value, default=str)}"
        for name, table in tables.items()
        for key, value in table.items()
    ]


def _options(command: click.Command | None) -> dict[str, click.Option]:
    """By each spelling that the command line takes."""
    return {
        flag.lstrip("-").replace("-", "_"): option
        for option in (command.params if command else ())
        if isinstance(option, click.Option) and option.expose_value and not option.hidden
        for flag in option.opts
    }


def _options_of(name: str, context: click.Context) -> dict[str, click.Option]:
    return _options(streamer.get_command(context, name))


def _refuse_unknown(keys: Iterable[str], known: Collection[str], where: str) -> None:
    for key in keys:
        if key not in known:
            raise InputError(f"{where} has an unknown key {key!r}{suggestion(key, known)}")


def _path_of(text: str) -> str:
    try:
        os.fsencode(text)
    except UnicodeEncodeError:  # the locale lacks these letters, and names on disk are mostly UTF-8
        text = os.fsdecode(text.encode())
    return os.path.expanduser(text)  # noqa: PTH111 (Path's raises for ~nobody)


def _checked(option: click.Option, value: Any, path: Path, context: click.Context) -> Any:
    """The value as it would be typed, and so subject to the same checks."""
    if isinstance(value, dict):
        raise InputError(f"{path}: {option.name} takes a value, not a table.")
    items = [str(item) for item in (value if isinstance(value, list) else [value])]
    takes_file = {"ground": file_or_number, "navigation": file_or_url}.get(str(option.name))
    if isinstance(option.type, click.Path) or (
        takes_file and isinstance(takes_file(",".join(items)), Path)
    ):
        if any(character < " " for character in "".join(items)):  # TOML read \t as a tab
            raise InputError(
                f"{path}: {option.name}: put a path with backslashes in single quotes."
            )
        items = [str(path.parent / _path_of(item)) for item in items]
    if option.name == "stages":
        items = [str(path.parent / _path_of(x)) if ".py:" in x else x for x in items]
    if isinstance(option.type, click.Choice):
        items = [item.lower() for item in items]
    typed = items if option.multiple else ",".join(items)
    try:
        option.type_cast_value(context, typed)
    except click.BadParameter as error:
        raise InputError(f"{path}: {option.name}: {error.message}") from None
    return typed


CONFIG = click.Option(
    ["--config"],
    type=FILE,
    metavar="FILE.toml",
    is_eager=True,
    expose_value=False,
    callback=apply_config,
    help="Take options from a file; flags override it.",
)
