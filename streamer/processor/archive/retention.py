"""--keep: removing the oldest of a stream's own products once together they are too large."""

import json
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

from streamer.formats.folders import INCOMPLETE, UNFINISHED_FILE, remove_product, safe_name
from streamer.products.writer import STAMP

_REMEMBERED_STREAMS = 64
_PICTURES = "quicklook.png", "report.html"
_WRITTEN_LATER = "report.json", "timings.csv", *_PICTURES
# What a product may hold whose stamp is too old to list its files.
_FILES_BEFORE_THE_LIST = [
    f"{name}.{ending}"
    for name in ("abundances", "rmse", "classes", "purity", "eccentricity", "endmembers")
    for ending in ("img", "hdr", "tif", "sli", "csv")
]


class Retention:
    """A stream is known by its name. One thread may use this."""

    def __init__(self, out: Path, limit_bytes: int) -> None:
        self._out, self._limit_bytes = out, limit_bytes
        # By stream, the size of each of its products, oldest first. The folder is searched once.
        self._sizes: dict[str, dict[Path, int]] = {}
        self._undrawn: set[Path] = set()  # whose sizes hold a guess at their pictures
        self._picture_bytes = 0  # of one product, as last seen

    def make_room(self, stream: str, newest: Path, undrawn: Collection[Path] = ()) -> None:
        """Call once the newest product is written, which is never removed.

        Room is left for the pictures that the undrawn products are still to get.
        """
        sizes = self._sizes.pop(stream, None)
        if sizes is None:
            sizes = {folder: _size(folder) for folder in _products_of(self._out, stream)}
        self._sizes[stream] = sizes
        if len(self._sizes) > _REMEMBERED_STREAMS:
            del self._sizes[next(iter(self._sizes))]
        sizes.pop(newest, None)
        sizes[newest] = 0
        for folder in sizes.keys() & {newest, *self._undrawn}:  # it may have got its pictures since
            sizes[folder] = _size(folder)
            self._picture_bytes = _size_of_pictures(folder) or self._picture_bytes
        self._undrawn = {*undrawn, *(x for x in self._undrawn if x not in sizes and x.is_dir())}
        for folder in sizes.keys() & undrawn:
            sizes[folder] += max(0, self._picture_bytes - _size_of_pictures(folder))
        if sum(sizes.values()) <= self._limit_bytes:
            return
        for folder in [folder for folder in sizes if not folder.is_dir()]:
            del sizes[folder]  # moved away by the user
        total = sum(sizes.values())
        for folder in list(sizes)[:-1]:
            if total <= self._limit_bytes:
                break
            total -= sizes.pop(folder)
            if _belongs(folder, stream):  # its name may have gone to another product since
                _remove(folder)


def _belongs(folder: Path, stream: str) -> bool:
    """Whether a processor wrote it from this stream. A copy or a renamed one is the user's."""
    try:
        stamp = json.loads((folder / STAMP).read_bytes())
        scene = stamp["facts"]["scene"]
        # Where the stamp is too old to name its folder, NAME-2 may as well be the user's copy.
        name = stamp.get("folder") or safe_name(scene) + INCOMPLETE * (not stamp["complete"])
        ours = (stamp.get("cut_from") or scene) == stream and folder.name == name
    except (OSError, ValueError, KeyError, TypeError):
        return False
    return ours and not folder.is_symlink()


def _products_of(out: Path, stream: str) -> list[Path]:
    """Oldest first."""
    dated = []
    for stamp in out.glob(f"[!.]*/{STAMP}"):
        with suppress(OSError):
            if _belongs(stamp.parent, stream):
                dated.append((stamp.stat().st_mtime_ns, stamp.parent))
    return [folder for _, folder in sorted(dated)]


def _own_files(folder: Path) -> list[Path]:
    """Those that a processor wrote, the stamp first."""
    listed = json.loads((folder / STAMP).read_bytes()).get("files", _FILES_BEFORE_THE_LIST)
    names = {STAMP, *listed, *_WRITTEN_LATER}
    found = (path for path in folder.rglob("*") if path.relative_to(folder).as_posix() in names)
    return sorted(found, key=lambda path: path.name != STAMP)


def _size(folder: Path) -> int:
    try:
        return sum(path.lstat().st_size for path in _own_files(folder))
    except (OSError, ValueError):
        return 0


def _size_of_pictures(folder: Path) -> int:
    try:
        return sum((folder / name).stat().st_size for name in _PICTURES)
    except OSError:
        return 0


def _remove(folder: Path) -> None:
    """A file that the user has put there stays, and so its folder does."""
    with suppress(OSError, ValueError):
        own = _own_files(folder)
        others = (path for path in folder.rglob("*") if path not in own)
        # A picture may be being written just now.
        if all(path.is_dir() or path.match(UNFINISHED_FILE) for path in others):
            remove_product(folder)
        else:
            for path in own:
                path.unlink()
