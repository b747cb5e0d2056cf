"""Pair an ENVI header with its data file, whichever of the two the user named."""

import os
from pathlib import Path

from streamer.errors import InputError

_DATA_SUFFIXES = {"", ".img", ".dat", ".bsq", ".bil", ".bip", ".raw", ".bin", ".sli", ".envi"}
# What ENVI, GDAL and camera software leave beside a cube under the same name.
_SIDECAR_SUFFIXES = {
    *(".hdr", ".sta", ".enp", ".xml", ".ovr", ".aux", ".prj", ".roi", ".log", ".txt", ".csv"),
    *(".json", ".png", ".jpg", ".jpeg", ".tif", ".tiff", ".pdf", ".html", ".bak", ".zip", ".gz"),
    *(".npy", ".npz", ".mat", ".h5", ".nc"),
}


def is_header(path: Path) -> bool:
    return path.suffix.lower() == ".hdr"


def find_header(data: Path, any_suffix: bool = False) -> Path:
    """`x.img.hdr`, else `x.hdr`, in either letter case."""
    # x.hdr does not describe x.jpg
    foreign = not any_suffix and data.suffix.lower() in _SIDECAR_SUFFIXES
    stems = [data.name] if foreign else list(dict.fromkeys([data.name, data.stem]))
    for stem in stems:
        if (exact := data.with_name(f"{stem}.hdr")).is_file():
            return exact
        for path in _files_beginning(data.parent, stem):
            if is_header(path) and path.stem.lower() == stem.lower():
                return path
    names = " or ".join(f"{stem}.hdr" for stem in stems)
    raise InputError(f"{data} is not of a known format and has no ENVI header ({names}) beside it.")


def find_data(header: Path, expected_bytes: int, notes: list[str]) -> Path:
    """For `x.hdr`, the file `x` or `x.*`; of several, the one whose size and name fit best."""
    stem = header.stem
    candidates = [
        path
        for path in _files_beginning(header.parent, stem)
        if stem.lower() in (path.name.lower(), path.stem.lower())
        and (path.name == stem or path.suffix.lower() not in _SIDECAR_SUFFIXES)
        and not _has_other_header(path, header)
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
    stem = header.stem.lower()
    named = (x for x in _files_beginning(header.parent, header.stem) if is_tiff(x))
    return next((x for x in named if stem in (x.name.lower(), x.stem.lower())), None)


def is_tiff(path: Path) -> bool:
    return path.suffix.lower() in (".tif", ".tiff")


def _has_other_header(data: Path, header: Path) -> bool:
    own = data.with_name(f"{data.name}.hdr")
    return own.is_file() and not own.samefile(header)


def _files_beginning(folder: Path, prefix: str) -> list[Path]:
    """Those that match in letter case come first."""
    # A campaign's folder has thousands of files, and a Path for each would take seconds in all.
    names = (x for x in os.listdir(folder) if x.lower().startswith(prefix.lower()))  # noqa: PTH208
    found = [folder / name for name in names if (folder / name).is_file()]
    return sorted(found, key=lambda path: (not path.name.startswith(prefix), path.name))
