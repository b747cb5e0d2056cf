"""The files that a user's stage is made of: its own, and those beside it that it imports."""

import ast
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_OURS = {"deadlines", "gpu_stages", "sensor_sim", "streamer"}
_LIBRARY_FOLDERS = {"site-packages", "dist-packages"}


def source_files(module_name: str) -> list[Path]:
    """Of a loaded module, its own first. Imports are read from the text, so late ones count too."""
    file = getattr(sys.modules.get(module_name), "__file__", None)
    if not (file and Path(file).is_file()):
        return []
    own = Path(file).resolve()
    depth = module_name.count(".") + (own.stem == "__init__")
    root = own.parents[min(depth, len(own.parents) - 1)]
    package = module_name.partition(".")[0]
    found = [own]
    for source in found:  # which grows
        for folder, names in _imports_in(source, root):
            if folder == root and names:
                is_library = root.name in _LIBRARY_FOLDERS and names[0] != package
                if is_library or names[0] in _OURS:
                    continue
            found += [path for path in _files_of(folder, names) if path not in found]
    return found


def _imports_in(source: Path, root: Path) -> Iterator[tuple[Path, list[str]]]:
    """For each name that it imports, the folder to look in and the parts of the dotted name."""
    with suppress(SyntaxError, ValueError, IndexError):  # a compiled module, or a broken one
        for node in ast.walk(ast.parse(source.read_bytes())):
            if isinstance(node, ast.Import):
                for alias in node.names:
                    yield root, alias.name.split(".")
            elif isinstance(node, ast.ImportFrom):
                folder = source.parents[node.level - 1] if node.level else root
                packages = node.module.split(".") if node.module else []
                for alias in node.names:
                    yield folder, [*packages, alias.name]


def _files_of(folder: Path, names: list[str]) -> Iterator[Path]:
    for name in names:
        yield from filter(Path.is_file, [folder / f"{name}.py", folder / name / "__init__.py"])
        folder /= name
