"""Pair an ENVI header with its data file, whichever of the two the user named."""

import os
import time
from bisect import bisect_left
from functools import lru_cache
from itertools import takewhile
from pathlib import Path

from streamer.errors import InputError
from streamer.formats.foreign import foreign_format

_DATA_SUFFIXES = {"", ".img", ".dat", ".bsq", ".bil", ".bip", ".raw", ".bin", ".sli", ".envi"}
# What ENVI, GDAL and camera software leave beside a cube under the same name.
_SIDECAR_SUFFIXES = {
    *(".hdr", ".sta", ".enp", ".xml", ".ovr", ".aux", ".prj", ".roi", ".log", ".txt", ".csv"),
    *(".json", ".png", ".jpg", ".jpeg", ".tif", ".tiff", ".pdf", ".html", ".bak", ".zip", ".gz"),
    *(".npy", ".npz", ".mat", ".h5", ".nc", ".bmp", ".gif", ".dbf", ".shx", ".cpg"),
}
# A folder's time stamp is this coarse, so a listing that is younger may miss a later change.
_FINE_TICK_NS, _COARSE_TICK_NS = 20 * 10**6, 2 * 10**9


def is_header(path: Path) -> bool:
    return path.suffix.lower() == ".hdr"


def find_header(data: Path, any_suffix: bool = False) -> Path:
    """`x.img.hdr`, else `x.hdr`, in either letter case."""
    # x.hdr does not describe x.jpg
    foreign = not any_suffix and data.suffix.lower() in _SIDECAR_SUFFIXES
    stems = [data.name] if foreign else list(dict.fromkeys([data.name, data.stem]))
    for stem in stems:
        headers = _files_beginning(data.parent, f"{stem}.hdr")
        header = next((x for x in headers if x.stem.lower() == stem.lower()), None)
        if header and (any_suffix or stem == data.name or not _is_for_another(header, data)):
            return header
    names = " or ".join(f"{stem}.hdr" for stem in stems)
    raise InputError(f"{data} is not of a known format and has no ENVI header ({names}) beside it.")


def find_data(header: Path, expected_bytes: int, notes: list[str]) -> Path:
    """For `x.hdr`, the file `x` or `x.*`; of several, the one whose size and name fit best."""
    stem = header.stem
    candidates = [
        path
        for path in _namesakes(header)
        if (path.name == stem or path.suffix.lower() not in _SIDECAR_SUFFIXES)
        and not _has_other_header(path, header)
        and not foreign_format(path)
    ]
    if not candidates:
        raise InputError(
            f"{header} has no data file beside it ({stem}, with any extension or none)."
        )

    def fit(path: Path) -> tuple[bool, ...]:
        return (
            path.name.startswith(stem),
            path.name == stem or path.suffix.lower() in _DATA_SUFFIXES,
            path.stat().st_size == expected_bytes,
            path.name == stem,
        )

    best_fit = max(map(fit, candidates))
    best = [path for path in candidates if fit(path) == best_fit]
    if len(best) > 1:
        names = " or ".join(path.name for path in best)
        raise InputError(f"{header} could describe {names}; name the data file instead.")
    if len(candidates) > 1:
        notes.append(f"Of {len(candidates)} files named like the header, {best[0].name} is read.")
    return best[0]


def tiff_beside(header: Path) -> Path | None:
    """For `x.hdr` or `x.tif.hdr`, the file `x.tif` or `x.tiff`."""
    return next(filter(is_tiff, _namesakes(header)), None)


def is_tiff(path: Path) -> bool:
    return path.suffix.lower() in (".tif", ".tiff")


def _has_other_header(data: Path, header: Path) -> bool:
    own = data.with_name(f"{data.name}.hdr")
    return os.path.isfile(own) and not own.samefile(header)  # noqa: PTH113 (it may be too long)


def _is_for_another(header: Path, data: Path) -> bool:
    """Whether the data has an unusual extension, beside a file of another size with a usual one."""
    return data.suffix.lower() not in _DATA_SUFFIXES and any(
        path.suffix.lower() in _DATA_SUFFIXES - {""}
        and path.stem == data.stem
        and path.stat().st_size != data.stat().st_size
        and not _has_other_header(path, header)
        for path in _namesakes(header)
    )


def _namesakes(header: Path) -> list[Path]:
    """For `x.hdr`, the files `x` and `x.*`."""
    stem = header.stem.lower()
    found = _files_beginning(header.parent, header.stem)
    return [x for x in found if stem in (x.name.lower(), x.stem.lower())]


def _files_beginning(folder: Path, prefix: str) -> list[Path]:
    """Those that match in letter case come first."""
    status = folder.stat()
    tick = _FINE_TICK_NS if status.st_mtime_ns % 10**9 else _COARSE_TICK_NS
    is_settled = abs(time.time_ns() - status.st_mtime_ns) > tick
    listing = _listing if is_settled else _listing.__wrapped__
    names = listing(folder, status.st_ino, status.st_mtime_ns)
    lower = prefix.lower()
    following = (names[x] for x in range(bisect_left(names, lower, key=str.lower), len(names)))
    found = [folder / name for name in takewhile(lambda x: x.lower().startswith(lower), following)]
    files = filter(Path.is_file, found)
    return sorted(files, key=lambda path: (not path.name.startswith(prefix), path.name))


@lru_cache(8)
def _listing(folder: Path, inode: int, changed_ns: int) -> list[str]:
    """Kept while the folder is unchanged, so that its cost is linear in its files."""
    return sorted(os.listdir(folder), key=str.lower)  # noqa: PTH208
