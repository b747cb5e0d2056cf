"""A file as a source of blocks that can be sent to a worker, and that opens only when read."""

import threading
import weakref
from collections.abc import Sequence

from gpu_stages.arrays import Raw
from gpu_stages.core.repair import ElementRepair
from streamer.campaign.inputs import Input
from streamer.campaign.plan import Plan, blaming
from streamer.formats import Cube
from streamer.formats.cubes.lazy_lines import LazyLines
from streamer.job.mask import Mask, masked, repaired

# Each thread holds the file that it read last, and a file that none holds is closed. So a campaign
# may have more files than a process can open, and memory does not grow with it.
_open: "weakref.WeakValueDictionary[tuple[str, Input], Cube]" = weakref.WeakValueDictionary()
_opening = threading.Lock()
_thread = threading.local()


class FileLines:
    def __init__(self, plan: Plan, source: Input, repair: ElementRepair | None = None) -> None:
        self._plan, self.source = plan, source
        self._repair = repair

    def read(self, start: int, stop: int) -> Sequence[Raw]:
        key = self._plan.token, self.source
        with _opening:
            if (cube := _open.get(key)) is None:
                _thread.cube = None
                cube = _open[key] = _SharedCube(self._plan, self.source, self._repair)
        _thread.cube = cube
        return LazyLines(cube).read(start, stop)


def let_go() -> None:
    """Release the file that this thread holds."""
    _thread.cube = None


class _SharedCube(Cube):
    def __init__(self, plan: Plan, source: Input, repair: ElementRepair | None) -> None:
        with blaming(source):
            cube = plan.open(source)
        weakref.finalize(self, cube.close)
        super().__init__(cube.info)
        mask = plan.located(plan.options).get("mask")
        self._cube = masked(repaired(cube, repair), mask and Mask(mask).on(cube.info))
        self._source = source

    def _read(self, start: int, stop: int) -> Raw:
        with blaming(self._source):
            return self._cube.read(start, stop)
