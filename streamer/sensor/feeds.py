"""Scenes as the simulator sends them: each line at its time."""

import itertools
import sys
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from sensor_sim import Pacer, ReadAhead, line_period_for
from streamer.errors import InputError
from streamer.formats.cubes.cube import Cube
from streamer.job.sources import PresetCube, Source
from streamer.runtime.system import run_in_background
from streamer.runtime.threads import running_beside
from streamer.scene_info import SceneInfo

GLANCE_S = 0.05  # how long a wait may leave a request to stop unseen
_ROOMY_PERIOD_S = 4e-3
_REST = 0.4  # of a roomy period, which is left to a processor on this machine
_READ_LINES = 8  # at a time, as BSQ reads slowly by the line
_PRELOAD_LINES = 32
_GENERATED_AHEAD = 16  # lines; the first one waits for them
_KEPT_OPEN = 32  # sources; a process may usually have 1024 descriptors, and on macOS 256

Acquired = tuple[np.ndarray, int, float]  # pixels (samples, bands), row, time.monotonic()
# Each line's pixels, and whether taking the next one wakes a reading thread.
_Lines = Generator[tuple[np.ndarray, bool], None, None]


@dataclass(frozen=True)
class Feed:
    info: SceneInfo
    line_period_s: float | None
    budget_s: float | None
    lines: Callable[[threading.Event], Generator[Acquired, None, None]]  # until the event is set
    can_wait: bool = False  # its lines are on disk, so they need not fill the sender's buffer
    # By row, the Unix time at which it was first acquired, if that is known, and its meta.
    logged: Callable[[int], tuple[float | None, dict[str, Any]]] | None = None


class KeptCube(Cube):
    """Another cube's lines, read once and kept. One thread at a time may use it."""

    def __init__(self, cube: Cube) -> None:
        info = cube.info
        super().__init__(info)
        try:
            self._pixels = np.empty((cube.lines, info.samples, info.bands), info.dtype)
        except MemoryError:
            raise InputError(f"{info.name} does not fit in memory; omit --preload.") from None
        self._cube = cube
        self.loaded = 0

    def load(self, lines: int) -> None:
        """Make sure that the first so many lines are in memory."""
        while self.loaded < lines:
            stop = min(lines, self.loaded + _PRELOAD_LINES)
            self._pixels[self.loaded : stop] = self._cube.read(self.loaded, stop)
            self.loaded = stop
            if stop == self.lines:
                self._cube.close()

    def _read(self, start: int, stop: int) -> np.ndarray:
        self.load(stop)
        return self._pixels[start:stop]


class ReopenedCube(Cube):
    """A cube's file, open only until its last line is read. One thread at a time may use it."""

    def __init__(self, cube: Cube, scene: str, open_scene: Callable[[str], Source]) -> None:
        super().__init__(cube.info, cube.notes)
        cube.close()
        self._scene, self._open_scene = scene, open_scene
        self._cube: Cube | None = None

    def _read(self, start: int, stop: int) -> np.ndarray:
        if self._cube is None:
            self._cube = self._open_scene(self._scene).cube
            if self._cube.info != self.info:
                self.close()
                raise InputError(f"{self._scene} changed while it was waiting to be sent.")
        block = self._cube.read(start, stop)
        if stop == self.lines:
            self.close()
        return block

    def close(self) -> None:
        if self._cube is not None:
            self._cube.close()
            self._cube = None


def open_sources(scenes: Iterable[str], open_scene: Callable[[str], Source]) -> list[Source]:
    """Check every scene now. Files after the first few are opened again when their turn comes."""
    sources: list[Source] = []
    for scene in scenes:
        source = open_scene(scene)
        if len(sources) >= _KEPT_OPEN and not isinstance(source.cube, PresetCube):
            source = replace(source, cube=ReopenedCube(source.cube, scene, open_scene))
        sources.append(source)
    return sources


def prepared(source: Source, preload: bool) -> Source:
    """The source as it is best sent. A preset is generated only once, and ahead if it is fast."""
    synthetic = isinstance(source.cube, PresetCube) and not source.cube.is_belt
    if not (synthetic or preload):
        return source
    cube = KeptCube(source.cube)
    # Generating a line costs as much as unmixing it, so it would take a core from the processor.
    if preload or source.line_period_s < 0.99 * line_period_for(cube.info.samples):
        cube.load(cube.lines)
    return replace(source, cube=cube)


@contextmanager
def loading(sources: Iterable[Source]) -> Iterator[None]:
    """Generate the presets' lines with spare CPU time, for as long as the caller only waits."""
    cubes = [source.cube for source in sources if isinstance(source.cube, KeptCube)]

    def load(done: threading.Event) -> None:
        run_in_background()
        for cube in reversed(cubes):  # only the first scene streams with no final pass beside it
            while cube.loaded < cube.lines and not done.is_set():
                cube.load(cube.loaded + 1)

    with running_beside("loader", load):
        yield


def scene_feeds(sources: Sequence[Source], loop: bool) -> Iterator[Feed]:
    """One scene for each source."""
    for source in itertools.cycle(sources) if loop else sources:
        lines = partial(_paced, [source.cube], source.cube.lines, source.line_period_s)
        logged = source.navigation.at if source.navigation else None
        yield Feed(source.cube.info, source.line_period_s, source.budget_s, lines, logged=logged)


def endless_feed(sources: Sequence[Source]) -> Feed:
    """The sources' lines again and again, described and paced as the first one."""
    cubes, period_s = [source.cube for source in sources], sources[0].line_period_s
    first = cubes[0].info
    for cube in cubes:
        if _line_type(cube.info) != _line_type(first):
            raise InputError(
                f"One endless stream cannot join {first.name} ({_line_type(first)}) "
                f"and {cube.info.name} ({_line_type(cube.info)})."
            )
    if len(cubes) == 1 and isinstance(cubes[0], PresetCube) and cubes[0].is_belt:
        cubes[0].grow(sys.maxsize)  # new objects, in place of the same ones again
    info = replace(first, lines=None, georeference={})
    return Feed(info, period_s, None, partial(_paced, cubes, sys.maxsize, period_s))


def _line_type(info: SceneInfo) -> str:
    return f"{info.samples} samples x {info.bands} bands of {info.dtype}"


def _paced(
    cubes: Sequence[Cube], lines: int, period_s: float, stop: threading.Event
) -> Generator[Acquired, None, None]:
    """So many lines of the cubes, which follow each other in a circle."""
    kept = [cube for cube in cubes if isinstance(cube, KeptCube)]
    source = _from_memory(kept) if len(kept) == len(cubes) else _from_files(cubes, lines)
    with closing(source):
        pacer = None
        for row, (pixels, work_follows) in zip(range(lines), source, strict=False):
            # Waiting on an event costs several times the CPU time of a plain sleep.
            pacer = pacer or Pacer(period_s, sleep=stop.wait if period_s > GLANCE_S else time.sleep)
            # A line exists only once it has been scanned, one period after the one before it.
            scheduled = pacer.wait(row + 1)
            if stop.is_set():
                return
            yield pixels, row, scheduled
            if work_follows and period_s > _ROOMY_PERIOD_S:
                pacer.wait(row + 1 + _REST)


def _from_memory(cubes: Sequence[KeptCube]) -> _Lines:
    for cube in itertools.cycle(cubes):
        if cube.loaded == cube.lines:
            yield from zip(cube.read(0, cube.lines), itertools.repeat(False))
        else:
            with ReadAhead(cube.read, cube.lines, _GENERATED_AHEAD, copy_views=False) as ahead:
                yield from zip(ahead, itertools.repeat(True))


def _from_files(cubes: Sequence[Cube], lines: int) -> _Lines:
    read = partial(_read_in_a_circle, cubes)
    with ReadAhead(read, lines, depth=4 * _READ_LINES, chunk=_READ_LINES) as ahead:
        for row, pixels in enumerate(ahead):
            yield pixels, (row + 2) % _READ_LINES == 0 and row + 2 < lines


def _read_in_a_circle(cubes: Sequence[Cube], start: int, stop: int) -> np.ndarray:
    blocks, wanted = [], stop - start
    start %= sum(cube.lines for cube in cubes)
    circle = itertools.cycle(cubes)
    while wanted:
        cube = next(circle)
        if start < cube.lines:
            blocks.append(cube.read(start, start + wanted))
            wanted -= len(blocks[-1])
        start = max(0, start - cube.lines)
    return blocks[0] if len(blocks) == 1 else np.concatenate(blocks)
