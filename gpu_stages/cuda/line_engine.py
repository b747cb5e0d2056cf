"""The live stages on three streams: a batch goes up while one computes and another comes back.

A batch is the lines that were submitted between two collects, mostly one. Its kernels are replayed
as one CUDA graph, because every call costs the host time and gives up the GIL.
"""

import weakref
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gpu_stages.arrays import Affine, Doubles, Raw
from gpu_stages.core.backend import LineOutput
from gpu_stages.core.cleaning import CleaningRule
from gpu_stages.core.moments import Moments
from gpu_stages.core.solver import Solver
from gpu_stages.cuda.device import ACROSS, DOWN, THREADS, UP, Device, Event, Graphs, OnDevice
from gpu_stages.cuda.operands import (
    ROOM,
    DeviceCleaningRule,
    DeviceSums,
    Model,
    Pixels,
    cuts_of,
    shaped,
)
from gpu_stages.cuda.recent_lines import Batch, CudaRecentLines
from gpu_stages.errors import DeviceError
from gpu_stages.settings import MAX_ENDMEMBERS

SLOTS = 4  # batches in flight; one more waits for the oldest
BATCH_LINES, BATCH_VALUES = 8, 1_200_000  # the most in a batch, which has at least one line
MOMENTS_EVERY = 4  # batches
TIMED_EVERY = 32  # batches: timing the stages takes events between them, and so no graph
# Of the free memory. The rest is for the final pass and for the scene that follows.
RESIDENT_SHARE = 0.4

# Each stage lies between two of a slot's events.
_STAGES = {
    "upload": ("uploading", "uploaded"),
    "clean": ("computing", "cleaned"),
    "statistics": ("cleaned", "accumulated"),
    "projection": ("accumulated", "projected"),
    "endmembers": ("projected", "probed"),
    "abundances": ("probed", "computed"),
    "download": ("downloading", "downloaded"),
}


class Resident:
    """A scene's first rows as they went up, kept for the final pass."""

    def __init__(self, device: Device, cleaning: CleaningRule, lines: int | None) -> None:
        line_bytes = cleaning.shape[0] * cleaning.shape[1] * cleaning.limits.itemsize
        # In memory that is the host's too, they would only be a second copy.
        share = 0 if device.shares_host_memory else RESIDENT_SHARE
        self.capacity = min(lines or 0, int(share * device.memory()[0]) // line_bytes)
        try:
            self.raw = device.empty((self.capacity, *cleaning.shape), cleaning.limits.dtype)
        except MemoryError:  # CuPy's pool may have a limit, and other programs share the device
            self.capacity = 0
        self.arrived = np.zeros(self.capacity, bool)  # known to the host, so any stream may read

    def rows(self, start: int, stop: int) -> OnDevice | None:
        whole = stop <= self.capacity and self.arrived[start:stop].all()
        return self.raw[start:stop] if whole else None


class _Slot(NamedTuple):
    """One batch's buffers. They are used again only after the host has seen its last event."""

    staged_lines: Raw
    lines: OnDevice
    staged_model: Raw
    result: OnDevice
    staged_result: Raw
    events: dict[str, Event]
    graphs: Graphs  # by the number of lines, for the model's layout


def _slots(device: Device, cleaning: CleaningRule, batch: int, model_size: int) -> list[_Slot]:
    """Each kind of buffer is one allocation: pinning memory is slow, and a line is waiting."""
    lines = (SLOTS, batch, *cleaning.shape), cleaning.limits.dtype
    results = SLOTS, _cuts(batch, cleaning.shape[0], MAX_ENDMEMBERS, 2 * MAX_ENDMEMBERS)[-1].stop
    buffers = (
        device.pinned(*lines),
        device.empty(*lines),
        device.pinned((SLOTS, model_size)),
        device.empty(results),
        device.pinned(results),
    )
    names = set().union(*_STAGES.values())
    return [
        _Slot._make([*(kind[n] for kind in buffers), {name: device.event() for name in names}, {}])
        for n in range(SLOTS)
    ]


class _Flight(NamedTuple):
    rows: list[int]
    slot: _Slot
    cuts: list[slice]
    brings_moments: bool
    is_timed: bool
    kept: Batch | None  # its lines, if the stages want them


class CudaLineEngine:
    def __init__(
        self,
        device: Device,
        rule: DeviceCleaningRule,
        cleaning: CleaningRule,
        lines: int | None,
        statistics: bool,
    ) -> None:
        self._device, self._rule, self._cleaning = device, rule, cleaning
        samples, bands = cleaning.shape
        self._batch = max(1, min(BATCH_LINES, BATCH_VALUES // (samples * bands)))
        self._line_bytes = samples * bands * cleaning.limits.itemsize
        # Room for the largest model, so that a growing p allocates nothing.
        model_size = Model.size(bands, MAX_ENDMEMBERS, 2 * MAX_ENDMEMBERS)
        with device.job() as job:
            self._sums = DeviceSums(job, cleaning, self._batch) if statistics else None
            self._pixels = Pixels.empty(device, self._batch * samples, bands)
            self._packed, self._room = device.empty(model_size), device.empty(ROOM, np.float64)
            self._images = device.empty(2 * MAX_ENDMEMBERS * self._batch * samples)
            self._staged_sums = device.pinned((bands + 1, bands + 1), np.float64)
            self._slots = _slots(device, cleaning, self._batch, model_size)
            self._resident = Resident(device, cleaning, lines)
        self.recent = CudaRecentLines(device, cleaning, self._batch, SLOTS)
        self._queued: list[tuple[int, Raw]] = []
        self._flights: deque[_Flight] = deque()
        self._ready: list[LineOutput] = []
        self._batches = 0
        self._layout: object = None
        self._stale_slots: set[int] = set()  # with graphs of an older layout, which may be running
        self._model_is_up = False
        self._newest_sums: Doubles | None = None
        self._seconds: dict[str, float] = {}  # for a line of the last batch that was timed
        others = [value for value in vars(self).values() if value is not self._resident]
        self._buffers = [*others, self._resident]
        closing = weakref.finalize(self, _close, device, self._flights, self._slots, self._buffers)
        closing.atexit = False

    def set_model(self, solver: Solver, probe: Affine | None) -> None:
        if max(len(solver.endmembers), len(probe.offset) if probe else 0) > MAX_ENDMEMBERS:
            raise DeviceError(f"the GPU's live stages take {MAX_ENDMEMBERS} endmembers at most")
        with self._device.guard():
            self._launch()
        self._model, self._model_is_up = Model(self._cleaning, solver, probe), False
        self._model.place(self._device, self._packed, self._room)
        if self._model.layout != self._layout:
            self._layout = self._model.layout
            self._stale_slots = set(range(SLOTS))

    def submit(self, row: int, line: Raw) -> None:
        self._queued.append((int(row), line))
        if len(self._queued) == self._batch:
            with self._device.guard():
                self._launch()

    def collect(self, wait: bool) -> list[LineOutput]:
        self._land_all(wait)
        ready, self._ready = self._ready, []
        return ready

    def catch_up(self) -> None:
        """Nothing is left over: the streams work without the host."""

    def moments(self, wait: bool) -> Moments | None:
        self._land_all(wait)
        if self._sums is None:
            return None
        if wait:
            with self._device.job() as job:
                self._newest_sums = job.get(self._sums.total)
        return None if self._newest_sums is None else self._sums.moments(self._newest_sums)

    def rotate(self, lines: int | None) -> tuple[Moments | None, Resident]:
        moments = self.moments(wait=True)
        resident = self._resident
        with self._device.job() as job:
            if self._sums is not None:
                job.clear(self._sums.total)  # in place, as the graphs hold its address
            self._resident = Resident(self._device, self._cleaning, lines)
        self._newest_sums = None
        self._buffers[-1] = self._resident
        return moments, resident

    def _launch(self) -> None:
        """Put the queued lines on their way."""
        if not self._queued:
            return
        if len(self._flights) == SLOTS:
            self._land()
        number = self._batches % SLOTS
        slot, count, model = self._slots[number], len(self._queued), self._model
        if number in self._stale_slots:
            self._stale_slots.remove(number)
            slot.graphs.clear()
        is_timed = self._batches % TIMED_EVERY == 0
        self._batches += 1
        due = self._sums is not None and self._batches % MOMENTS_EVERY == 0
        brings_moments = due and not any(flight.brings_moments for flight in self._flights)
        for place, (_, line) in enumerate(self._queued):
            slot.staged_lines[place] = line
        kept = self.recent.place_for([line for _, line in self._queued])
        rows, self._queued = [row for row, _ in self._queued], []
        cuts = _cuts(count, self._cleaning.shape[0], model.count, model.outputs)
        flight = _Flight(rows, slot, cuts, brings_moments, is_timed, kept)
        self._flights.append(flight)
        self._upload(flight)
        self._compute(flight)
        self._download(flight)

    def _upload(self, flight: _Flight) -> None:
        device, slot, resident, size = self._device, flight.slot, self._resident, self._line_bytes
        stream, lines = device.upload, slot.lines.data.ptr
        if flight.is_timed:
            stream.record(slot.events["uploading"])
        device.copy(lines, slot.staged_lines.ctypes.data, len(flight.rows) * size, UP, stream)
        for place, row, length in _runs(flight.rows, resident.capacity):
            target = resident.raw.data.ptr + row * size
            device.copy(target, lines + place * size, length * size, ACROSS, stream)
        if flight.kept is not None:
            device.copy(flight.kept.address, lines, len(flight.rows) * size, ACROSS, stream)
        stream.record(slot.events["uploaded"])

    def _compute(self, flight: _Flight) -> None:
        device, slot = self._device, flight.slot
        stream, events = device.compute, slot.events
        if not self._model_is_up:
            # On this stream, so that earlier lines finish with the model that they began with.
            packed = self._model.packed
            slot.staged_model[: packed.size] = packed
            staged = slot.staged_model.ctypes.data
            device.copy(self._packed.data.ptr, staged, packed.nbytes, UP, stream)
            self._model_is_up = True
        stream.wait_event(events["uploaded"])
        count = len(flight.rows)
        if flight.is_timed:
            with stream:
                self._stages(slot, count, lambda name: stream.record(events[name]))
        else:
            launches = partial(self._stages, slot, count, lambda name: None)
            device.replay(slot.graphs, count, launches, stream)
        if flight.brings_moments and self._sums:
            # On this stream too, or the next line would add to the sums as they are copied.
            total = self._sums.total
            device.copy(self._staged_sums.ctypes.data, total.data.ptr, total.nbytes, DOWN, stream)
        stream.record(events["computed"])

    def _stages(self, slot: _Slot, count: int, mark: Callable[[str], object]) -> None:
        """Launch the kernels for so many lines on the current stream, with a mark at each stage."""
        model, samples = self._model, self._cleaning.shape[0]
        pixels = Pixels(*(part[: count * samples] for part in self._pixels))
        images = shaped(self._images, model.outputs, count * samples)
        cuts = _cuts(count, samples, model.count, model.outputs)
        abundances, rmse, extremes, places = (slot.result[cut] for cut in cuts)
        mark("computing")
        self._rule.clean(slot.lines, pixels)
        mark("cleaned")
        if self._sums:
            self._sums.add(pixels)
        mark("accumulated")
        model.project(pixels, images)
        mark("projected")
        if extremes.size:
            probed = images[model.count :], pixels.valid, count, samples
            found = extremes, places.view(np.int32)
            self._device.launch("products", "extremes", extremes.size * THREADS, *probed, *found)
        mark("probed")
        model.finish(pixels, images, abundances, rmse)

    def _download(self, flight: _Flight) -> None:
        stream, slot, size = self._device.download, flight.slot, 4 * flight.cuts[-1].stop
        stream.wait_event(slot.events["computed"])
        if flight.is_timed:
            stream.record(slot.events["downloading"])
        self._device.copy(slot.staged_result.ctypes.data, slot.result.data.ptr, size, DOWN, stream)
        stream.record(slot.events["downloaded"])

    def _land_all(self, wait: bool) -> None:
        with self._device.guard():
            self._launch()
            while self._flights and (wait or self._flights[0].slot.events["downloaded"].done):
                self._land()

    def _land(self) -> None:
        """Wait for the oldest batch, and free its slot."""
        rows, slot, cuts, brings_moments, is_timed, kept = self._flights[0]
        events, count, samples = slot.events, len(rows), self._cleaning.shape[0]
        events["downloaded"].synchronize()
        self._flights.popleft()
        if kept is not None:
            self.recent.arrived.appendleft(kept)
        if is_timed:
            self._seconds = {
                stage: self._device.seconds(events[start], events[end]) / count
                for stage, (start, end) in _STAGES.items()
            }
        abundances, rmse, extremes, places = (slot.staged_result[cut].copy() for cut in cuts)
        for parts in zip(
            abundances.reshape(count, samples, -1),
            rmse.reshape(count, samples),
            extremes.reshape(-1, count).T,
            places.view(np.int32).astype(np.int64).reshape(-1, count).T,
            strict=True,
        ):
            self._ready.append(LineOutput(*parts, self._seconds.copy()))
        if brings_moments:
            self._newest_sums = self._staged_sums.copy()
        for row in rows:
            if 0 <= row < self._resident.capacity:
                self._resident.arrived[row] = True


def _cuts(lines: int, samples: int, count: int, outputs: int) -> list[slice]:
    """Where abundances, RMSE, extremes and their columns lie in a result, which is one copy."""
    probed = lines * (outputs - count)
    return cuts_of(lines * samples * count, lines * samples, probed, probed)


def _runs(rows: list[int], stop: int) -> list[list[int]]:
    """The place, the first row and the length of each run of consecutive rows below stop."""
    runs: list[list[int]] = []
    for place, row in enumerate(rows):
        if not 0 <= row < stop:
            continue
        if row and place and rows[place - 1] == row - 1:
            runs[-1][2] += 1
        else:
            runs.append([place, row, 1])
    return runs


def _close(device: Device, flights: deque[_Flight], slots: list[_Slot], buffers: list[Any]) -> None:
    """CuPy's pools would hand an abandoned engine's buffers on while its lines still use them."""
    for stream in (device.upload, device.compute, device.download) if flights else ():
        with suppress(DeviceError), device.guard():
            stream.synchronize()
    for slot in slots:
        device.spare_events.extend(slot.events.values())
        device.retire(slot.graphs)
    buffers.clear()
