"""Loading the stages that a user names: on the command line, in a config file or in Python."""

import hashlib
import json
import os
import sys
from collections.abc import Iterable
from dataclasses import fields, is_dataclass
from functools import cache
from importlib import import_module, invalidate_caches
from importlib.machinery import SourceFileLoader
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any, get_type_hints

from gpu_stages.errors import UnmixingError
from gpu_stages.stages.protocol import Stage
from streamer.errors import InputError, suggestion
from streamer.job.stage_code import source_files

_loaded_files: set[Path] = set()  # of users' stages
_added_folders: set[str] = set()  # to sys.path


def load_stages(given: Any, assignments: Iterable[str] = ()) -> list[Stage]:
    """Instances from instances, classes and "FILE.py:Class"; assignments are STAGE.KEY=VALUE."""
    if not isinstance(given, list | tuple):
        raise InputError(f"stages must be a list of stages, not {given!r}.")
    options: dict[str, dict[str, str]] = {}
    for assignment in assignments:
        place, equals, value = assignment.partition("=")
        name, _, key = place.rpartition(".")
        if not (name and key and equals):
            raise InputError(f"--stage-option takes STAGE.KEY=VALUE, not {assignment!r}.")
        options.setdefault(_respelled(name), {})[_respelled(key)] = value
    stages = []
    for item in given:
        item = _class_named(item) if isinstance(item, str) else item
        if isinstance(item, type) and issubclass(item, Stage):
            item = _made(item, options.pop(_respelled(item.name), {}))
        stages.append(item)
    if options:
        raise InputError(f"There are options for a stage {min(options)!r}, which no --stage names.")
    return stages


def description_of(stage: Stage) -> dict[str, Any]:
    """Plain values that change with a user's stage, its options or the files of its code."""
    kind: type = type(stage)
    values = {x.name: getattr(stage.options, x.name) for x in fields(stage.options)}
    # An option that names a file, such as a fitted model, counts by that file's state.
    named = [x for x in values.values() if isinstance(x, str | Path) and os.path.isfile(x)]  # noqa: PTH113
    states = [(status.st_size, status.st_mtime_ns) for status in map(os.stat, named)]
    return {
        "name": stage.name,
        "class": kind.__qualname__,
        "options": json.loads(json.dumps(values, default=str)),
        "digest": hashlib.sha256(_code_of(kind) + repr(states).encode()).hexdigest()[:16],
    }


def code_digest(stages: Iterable[Stage]) -> str:
    """Equal in two processes that have loaded the same code for these stages."""
    kinds: list[type] = [type(stage) for stage in stages]
    return hashlib.sha256(b"".join(map(_code_of, kinds))).hexdigest()


def forget_stages() -> None:
    """Have the next load_stages import the users' code anew, as a fresh process would."""
    for name, module in list(sys.modules.items()):
        file = getattr(module, "__dict__", {}).get("__file__")
        if isinstance(file, str) and Path(file).resolve() in _loaded_files:
            del sys.modules[name]
    sys.path[:] = [folder for folder in sys.path if folder not in _added_folders]
    _loaded_files.clear()
    _added_folders.clear()
    _code_of.cache_clear()
    invalidate_caches()


@cache
def _code_of(kind: type) -> bytes:
    """As it was when first asked for, since a later edit does not change what is running."""
    if kind.__module__.startswith("gpu_stages."):
        return b""
    files = source_files(kind.__module__)
    _loaded_files.update(files)
    return b"".join(file.read_bytes() for file in files)


def _respelled(name: str) -> str:
    return name.strip().lower().replace("-", "_")


def _class_named(source: str) -> type[Stage]:
    where, _, name = source.rpartition(":")
    if not (where and name.isidentifier()):
        raise InputError(f"--stage takes FILE.py:Class or package.module:Class, not {source!r}.")
    if where.endswith(".py") and not Path(where).is_file():
        raise InputError(f"--stage: there is no file {where}.")
    try:
        module = _module_in(Path(where)) if where.endswith(".py") else import_module(where)
    except (Exception, SystemExit) as error:
        raise InputError(f"--stage cannot load {where}: {type(error).__name__}: {error}") from None
    found = getattr(module, name, None)
    if found is None:
        raise InputError(f"--stage: {where} has no class {name}{suggestion(name, vars(module))}")
    if not (isinstance(found, type) and issubclass(found, Stage)):
        raise InputError(f"--stage: {name} in {where} must be a subclass of gpu_stages.Stage.")
    return found


class _Uncached(SourceFileLoader):
    """Python's cache of bytecode misses an edit of the same size within the same second."""

    def get_code(self, fullname: str) -> CodeType:
        return self.source_to_code(self.get_data(self.path), self.path)


def _module_in(file: Path) -> ModuleType:
    """Under a name of its own, so that a file called json.py hides nothing."""
    code = file.read_bytes()
    name = f"hsi_stage_{hashlib.sha256(os.fsencode(file.resolve()) + code).hexdigest()[:12]}"
    if name not in sys.modules:
        loader = _Uncached(name, str(file))
        spec = spec_from_file_location(name, file, loader=loader)
        assert spec
        module = sys.modules[name] = module_from_spec(spec)
        if (folder := str(file.resolve().parent)) not in sys.path:
            sys.path.append(folder)  # for the modules beside it
            _added_folders.add(folder)
        try:
            loader.exec_module(module)
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def _made(kind: type[Stage], texts: dict[str, str]) -> Stage:
    if not is_dataclass(kind.Options):
        raise InputError(f"The Options of the stage {kind.name} must be a frozen dataclass.")
    known = {_respelled(each.name): each.name for each in fields(kind.Options)}
    if unknown := sorted(texts.keys() - known.keys()):
        hint = suggestion(unknown[0], known)
        raise InputError(f"The stage {kind.name} has no option {unknown[0]!r}{hint}")
    try:
        hints = get_type_hints(kind.Options, include_extras=True)
        return kind(**{known[k]: _parsed(k, x, hints[known[k]]) for k, x in texts.items()})
    except Exception as error:
        cause = error if isinstance(error, UnmixingError) else f"{type(error).__name__}: {error}"
        raise InputError(f"The stage {kind.name} cannot start: {cause}") from None


def _parsed(key: str, text: str, hint: Any) -> Any:
    """A value that is written as JSON, as a config file's are, or else as bare text."""
    from pydantic import TypeAdapter, ValidationError

    adapter = TypeAdapter(hint)
    problems = []
    for spelling in text, json.dumps(text):
        try:
            return adapter.validate_json(spelling, strict=True)
        except ValidationError as error:
            problems += [x["msg"] for x in error.errors() if x["type"] != "json_invalid"]
    raise UnmixingError(f"{key} cannot be {text}. {problems[0]}.")
