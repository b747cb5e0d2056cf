"""From the files, folders and patterns that a user names to the scenes of a campaign."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from streamer.errors import InputError
from streamer.formats import safe_name
from streamer.formats.cubes.envi_files import find_header, is_header
from streamer.formats.readers import files_behind, holds_cube
from streamer.job.sources import is_preset

# Geometry, masks and references that AVIRIS, EMIT and Specim cameras deliver with many bands.
_COMPANION = r"_(obs|loc|glt|igm)(_ort)?(\.\w+)*$|^emit_.*_(obs|mask|rfluncert)_|^(dark|white)ref_"


class Input(NamedTuple):
    scene: str  # a preset, or a file as the user would write it
    name: str | None = None  # of its product, where its own would be another scene's too


class Inputs(NamedTuple):
    scenes: list[Input]
    passed_over: list[Path]  # found in a folder or by a pattern, but no cubes
    barren: dict[str, InputError]  # the folders and patterns that gave no scene


def find_inputs(
    arguments: Iterable[str], reserved: Iterable[Path] = (), shape: str | None = None
) -> Inputs:
    """Each scene once, in the order given. A file that is named outright is always taken.

    The reserved files, which options name, are never found in a folder or by a pattern.
    """
    unwanted = {_identity(str(path)) for path in reserved}
    scenes: dict[Path, str] = {}
    found = Inputs([], [], {})
    for argument in arguments:
        try:
            files = _expanded(argument)
        except OSError as error:
            found.barren[argument] = InputError(f"Cannot read {error.filename}: {error.strerror}.")
            continue
        if files is None:
            scenes.setdefault(_identity(argument), argument)
            continue
        cubes = 0
        for file in _without_data_files(files):
            wanted = not re.search(_COMPANION, file.name.lower()) and holds_cube(file, shape)
            if wanted and (identity := _identity(str(file))) not in unwanted:
                scenes.setdefault(identity, str(file))
                cubes += 1
            else:
                found.passed_over.append(file)
        if not cubes:
            found.barren[argument] = InputError(f"There is no spectral cube in {argument}.")
    names = _names_apart(scenes)
    found.scenes.extend(Input(scene, names.get(file)) for file, scene in scenes.items())
    return found


def _expanded(argument: str) -> list[Path] | None:
    """The files in a folder or of a pattern; None for any other argument."""
    if is_preset(argument):
        return None
    if os.path.isdir(argument):  # noqa: PTH112 (Path.is_dir raises where access is denied)
        return list(_files_in(Path(argument), set()))
    if os.path.lexists(argument) or not re.search(r"[*?[]", argument):
        return None
    from glob import glob

    # Unlike Path.glob, this takes an absolute pattern and leaves hidden files out.
    matches = sorted(map(Path, glob(os.path.expanduser(argument), recursive=True)))  # noqa: PTH111, PTH207
    return [file for match in matches for file in _files_at(match, set())]


def _files_at(path: Path, visited: set[Path]) -> Iterator[Path]:
    if _holds_abundances(path.parent):  # a product's folders, such as map/, hold no cubes either
        return
    if path.is_dir():
        yield from _files_in(path, visited)
    else:
        yield path


def _files_in(folder: Path, visited: set[Path]) -> Iterator[Path]:
    if folder.resolve() not in visited:  # links may lead in a circle
        visited.add(folder.resolve())
        for path in sorted(folder.iterdir()):
            if not path.name.startswith(".") and path.name != "lost+found":
                yield from _files_at(path, visited)


def _holds_abundances(folder: Path) -> bool:
    images = (folder / name for name in ("abundances.img", "abundances.tif"))
    return (folder / "endmembers.sli").exists() and any(image.exists() for image in images)


def _without_data_files(files: list[Path]) -> list[Path]:
    """An ENVI header stands for its data file."""
    described = {file.with_name(file.stem.lower()) for file in files if is_header(file)}

    def is_data(file: Path) -> bool:
        if described.isdisjoint(file.with_name(x.lower()) for x in (file.name, file.stem)):
            return False
        with suppress(InputError):
            return not is_header(file) and bool(find_header(file))
        return False

    return [file for file in dict.fromkeys(files) if not is_data(file)]


def _identity(scene: str) -> Path:
    """The same for every way to name a scene, also if it cannot be read."""
    path = Path(scene)
    if is_preset(scene):
        return path
    try:
        path = files_behind(path)[-1]
    except InputError:
        with suppress(InputError, OSError):
            path = path if is_header(path) else find_header(path)
    return Path(os.path.realpath(path))


def _names_apart(scenes: dict[Path, str]) -> dict[Path, str]:
    """For namesakes, names with as many of their folders, or the ending, as tell them apart."""
    namesakes = defaultdict(list)
    for identity, scene in scenes.items():
        path = Path(os.path.abspath(scene))  # noqa: PTH100 (a link keeps the name it is given by)
        path = path.with_name(identity.name) if is_header(path) else path
        stem = path.stem if path.suffix[1:].isalnum() and not path.suffix[1:].isdigit() else None
        namesakes[safe_name(stem or path.name).lower()].append((identity, path, stem or path.name))
    names = {}
    for group in (group for group in namesakes.values() if len(group) > 1):
        folders = [path.parent.parts[1:] for _, path, _ in group]
        depth = 0
        while len({parts[-depth:] if depth else () for parts in folders}) < len(set(folders)):
            depth += 1
        for (identity, path, stem), parts in zip(group, folders, strict=True):
            ending = [path.suffix[1:]] if folders.count(parts) > 1 and path.suffix else []
            names[identity] = "_".join([*(parts[-depth:] if depth else ()), stem, *ending])
    return names
