"""What stages ask of a live line, done where the line already is, in buffers that last.

A stage chooses its maps only when it gets the line, so they cannot go with the engine's graph.
The engine therefore leaves its last batches on the device, from a stage's first request on.
"""

import threading
import weakref
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpu_stages.arrays import Affine, ConstantAffine, Floats, Raw
from gpu_stages.core.band_subset import BandSubset
from gpu_stages.core.block import Block
from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.core.moments import Moments
from gpu_stages.cuda.device import ACROSS, DOWN, UP, Device, Graphs, Job, OnDevice
from gpu_stages.cuda.operands import DeviceCleaningRule, DeviceSums, Pixels, rows_of
from gpu_stages.errors import DeviceError
from gpu_stages.settings import MAX_ENDMEMBERS

SUMMED_LINES = 4  # the most that the stages' moments take at a time
KEPT_BATCHES = 16  # of one line at worst: those, and all that one collect brings
KEPT_MAPS = 4  # enough for --anomaly beside --target with ACE


class Batch(NamedTuple):
    lines: list[Raw]
    address: int  # of their copies on the device


@dataclass(eq=False)
class _Map:
    matrix: OnDevice  # room for (bands + 1, outputs)
    affine: Affine | None = None  # the one that it holds


class _Room:
    """The buffers for lines under one rule, whose columns alone may change."""

    def __init__(
        self, job: Job, asked: CleaningRule, subset: BandSubset | None, most_outputs: int
    ) -> None:
        cleaning = subset.narrow_rule(asked) if subset else asked
        device, (samples, bands) = job.device, cleaning.shape
        self.cleaning = asked
        self.shift = cleaning.shift
        self.rule = DeviceCleaningRule(job, cleaning)
        self.staged_columns = device.pinned(samples, bool)
        self.raw = device.empty((SUMMED_LINES, samples, bands), cleaning.limits.dtype)
        self.staged_raw = device.pinned(self.raw.shape, self.raw.dtype)
        self.first_line: Raw | None = None  # in raw
        self.pixels = Pixels.empty(device, SUMMED_LINES * samples, bands)
        self.sums = DeviceSums(job, cleaning, SUMMED_LINES)
        self.staged_sums = device.pinned(self.sums.total.shape, np.float64)
        self.staged_map = device.pinned((bands + 1) * most_outputs)
        # The one that was used longest ago comes first.
        self.maps = [_Map(device.empty(self.staged_map.size)) for _ in range(KEPT_MAPS)]
        self.points = device.empty(samples * most_outputs)
        self.staged_points = device.pinned(samples * most_outputs)
        self.graphs: Graphs = {}
        weakref.finalize(self, device.retire, self.graphs).atexit = False

    def suits(self, cleaning: CleaningRule) -> bool:
        parts = "limits", "bands", "shift", "calibration"
        return all(getattr(cleaning, part) is getattr(self.cleaning, part) for part in parts)

    def cleaned(self, lines: int) -> Pixels:
        pixels = Pixels(*(part[: lines * self.cleaning.shape[0]] for part in self.pixels))
        self.rule.clean(self.raw, pixels)
        return pixels


class CudaRecentLines:
    """Its answers are None for work that is too large for its buffers, or has lost lines."""

    def __init__(self, device: Device, cleaning: CleaningRule, batch: int, in_flight: int) -> None:
        """For an engine with up to so many lines in a batch, and so many batches in flight."""
        self.arrived: deque[Batch] = deque(maxlen=KEPT_BATCHES)  # the newest first
        self.subset: BandSubset | None = None
        self.whole_lines: deque[Raw] = deque()
        self._device = device
        self._shape = KEPT_BATCHES + in_flight, batch, *cleaning.shape
        self._most_outputs = max(cleaning.shape[1], MAX_ENDMEMBERS)
        self._ring: OnDevice | None = None
        self._batches = 0
        self._room: _Room | None = None
        self._failure: str | None = None
        self._one_at_a_time = threading.Lock()  # a stage may have threads of its own

    def place_for(self, lines: list[Raw]) -> Batch | None:
        """Where to copy a batch, if any stage wants it. Add it to `arrived` once it is there."""
        if self.subset:
            lines = [self.whole_lines.popleft() for _ in lines]
        if self._ring is None:
            return None
        self._batches += 1
        return Batch(lines, self._ring[self._batches % self._shape[0]].data.ptr)

    def coordinates(self, block: Block, affine: Affine) -> Floats | None:
        device, (samples, bands) = self._device, self._shape[2:]
        outputs = len(affine.offset)
        lines = _plain_lines(block)
        if len(lines) != 1 or not 0 < outputs <= self._most_outputs:
            return None
        with self._turn():
            room = self._room_for(block.cleaning)
            place = self._place_of(room, affine)  # first, as a stage's faulty map raises
            self._load(room, block.cleaning, lines)

            def launches() -> None:
                inputs = *room.cleaned(1), place.matrix, samples, bands + 1, outputs
                device.launch("products", "map_to_points", samples * outputs, *inputs, room.points)

            device.replay(room.graphs, (place, outputs), launches, device.stages)
            points = self._fetch(room.staged_points[: samples * outputs], room.points)
        return points.reshape(1, samples, outputs)

    def moments(self, block: Block) -> Moments | None:
        device = self._device
        lines = _plain_lines(block)
        count = len(lines)
        if not 0 < count <= SUMMED_LINES:
            return None
        with self._turn():
            room = self._room_for(block.cleaning)
            self._load(room, block.cleaning, lines)
            sums = room.sums
            sums.total.data.memset_async(0, sums.total.nbytes, device.stages)
            device.replay(room.graphs, count, lambda: sums.add(room.cleaned(count)), device.stages)
            moments = sums.moments(self._fetch(room.staged_sums, sums.total))
        return self.subset.wide_moments(moments) if self.subset else moments

    @contextmanager
    def _turn(self) -> Iterator[None]:
        """After an error, copies may be unfinished, so the buffers are not touched again."""
        with self._one_at_a_time:
            if self._failure is not None:
                raise DeviceError(self._failure)
            try:
                with self._device.guard():
                    yield
            except DeviceError as error:
                self._failure = str(error)
                raise

    def _room_for(self, cleaning: CleaningRule) -> _Room:
        device = self._device
        if self._room is None or not self._room.suits(cleaning):
            with device.job() as job:
                self._room = _Room(job, cleaning, self.subset, self._most_outputs)
                if self._ring is None:
                    self._ring = device.empty(self._shape, cleaning.limits.dtype)
        return self._room

    def _load(self, room: _Room, cleaning: CleaningRule, lines: list[Raw]) -> None:
        """Put the lines and the rule's columns where the graphs look for them."""
        device = self._device
        if cleaning.columns is not room.cleaning.columns:
            self._send(room.rule.columns, room.staged_columns, cleaning.columns)
            room.cleaning = cleaning
        for place, line in enumerate(lines):
            if place == 0 and line is room.first_line:
                continue
            target = room.raw[place]
            address = self._address_of(line, target.nbytes)
            if address is None:  # it came before the first request, or long ago
                values = self.subset.take(line) if self.subset else line
                self._send(target, room.staged_raw[place], values)
            else:
                device.copy(target.data.ptr, address, target.nbytes, ACROSS, device.stages)
        room.first_line = lines[0]

    def _address_of(self, line: Raw, line_bytes: int) -> int | None:
        for batch in self.arrived:
            for place, other in enumerate(batch.lines):
                if other is line:
                    return batch.address + place * line_bytes
        return None

    def _place_of(self, room: _Room, affine: Affine) -> _Map:
        """The map on the device. Unless it is constant, it may have changed since the last line."""
        place = next((x for x in room.maps if x.affine is affine), room.maps[0])
        if place.affine is not affine or not isinstance(affine, ConstantAffine):
            if affine.matrix.shape != (room.cleaning.shape[1], len(affine.offset)):
                raise ValueError(f"the matrix is {affine.matrix.shape}, not (bands, outputs)")
            narrow = self.subset.narrow_map(affine) if self.subset else affine
            values = rows_of(narrow.after_shift(room.shift)).T.ravel()
            self._send(place.matrix, room.staged_map[: values.size], values)
            place.affine = affine
        room.maps.remove(place)
        room.maps.append(place)
        return place

    def _send(self, target: OnDevice, staged: Raw, values: Raw) -> None:
        staged[...] = values
        device = self._device
        device.copy(target.data.ptr, staged.ctypes.data, staged.nbytes, UP, device.stages)

    def _fetch(self, staged: Raw, source: OnDevice) -> Raw:
        device = self._device
        device.copy(staged.ctypes.data, source.data.ptr, staged.nbytes, DOWN, device.stages)
        device.stages.synchronize()
        return staged.copy()


def _plain_lines(block: Block) -> list[Raw]:
    """None of them, if one is lost or they have weights."""
    lines = [line for line in block.lines() if line is not None]
    return lines if len(lines) == block.shape[0] and block.spp_weights is None else []
