"""The line kernels over a batch of live lines or a whole block, in one call.

A thread that came back for the GIL after every line would keep taking it from the live thread.
Lines lie anywhere in memory, so they are given as (lines,) addresses, 0 for a lost one, and an
example of their shape and dtype. A line goes through all stages in strips that stay in cache, of as
many samples as pixels has room for.
"""

import ctypes
import sys
import time
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpu_stages.arrays import Flags, Floats, Indices, Raw
from gpu_stages.cpu.kernels import clean, counts, pivot_table, products, sums
from gpu_stages.jit.compiler import kernel

SPARE_ROWS = 8  # of pixels, for a tile that starts in a strip's last row: buffers.ROW_MULTIPLE

# Linux may leave a waking thread behind a running one until the next tick, 4 ms away.
_YIELD = "SwitchToThread" if sys.platform == "win32" else "sched_yield"
_give_way = types.ExternalFunction(_YIELD, types.int32())


@intrinsic
def line_at(_: Any, address: Any, example: Any) -> Any:
    """An array like the example, at another address."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        array = context.make_array(example)(context, builder, arguments[1])
        array.data = builder.inttoptr(arguments[0], array.data.type)
        return array._getvalue()

    return example(address, example), generate


@intrinsic
def _now(_: Any) -> Any:
    """Nanoseconds, by which a call's time is shared out among its stages."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word, size = ir.IntType(32), cgutils.intp_t
        instant = cgutils.alloca_once(builder, size, 2)
        if sys.platform == "win32":
            ticks_a_second = ctypes.c_int64()
            ctypes.windll.kernel32.QueryPerformanceFrequency(ctypes.byref(ticks_a_second))
            kind = ir.FunctionType(word, [instant.type])
            read = cgutils.get_or_insert_function(builder.module, kind, "QueryPerformanceCounter")
            builder.call(read, [instant])
            return builder.mul(builder.load(instant), size(round(1e9 / ticks_a_second.value)))
        kind = ir.FunctionType(word, [word, instant.type])
        read = cgutils.get_or_insert_function(builder.module, kind, "clock_gettime")
        builder.call(read, [word(time.CLOCK_MONOTONIC), instant])
        seconds, rest = (builder.load(builder.gep(instant, [size(n)])) for n in range(2))
        return builder.add(builder.mul(seconds, size(10**9)), rest)

    return types.intp(), generate


@kernel
def _lap(spent: Indices, stage: int, since: int) -> int:
    """Add the time since then to a stage, if stages are timed."""
    if not len(spent):
        return 0
    now = _now()  # type: ignore[call-arg]
    spent[stage] += now - since
    return now


@kernel
def address_in(line: Raw, sample: int) -> int:
    return np.intp(line.ctypes.data) + sample * line.strides[0]  # type: ignore[return-value]


@kernel
def _next_strip(addresses: Indices, row: int, line: Raw, stop: int) -> products.Ahead:
    goes_on = stop < len(line) or row + 1 == len(addresses)
    return address_in(line, stop) if goes_on else addresses[row + 1], line.itemsize


@kernel
def survey(
    addresses: Indices,
    example: Raw,
    limits: Raw,
    used: Flags,
    with_data: Indices,
    faults: Indices,
    least: Raw,
    greatest: Raw,
    spoiled: Indices,
) -> None:
    for address in addresses:
        _give_way()
        if address:
            line = line_at(address, example)
            clean.survey(line, limits, used, with_data, faults, least, greatest, spoiled)


@kernel
def accumulate(
    addresses: Indices,
    example: Raw,
    rule: clean.Rule,
    spp_weights: Floats,
    pixels: Floats,
    valid: Flags,
    give_way: bool,
    room: sums.Room,
) -> None:
    """valid is (lines, samples); spp_weights is too, or (lines, 0) where it does not apply."""
    samples, strip = len(example), len(pixels) - SPARE_ROWS
    pairs = 0
    for row, address in enumerate(addresses):
        if give_way:
            _give_way()
        line = line_at(address, example)
        for top in range(0, samples if address else 0, strip):
            stop = min(top + strip, samples)
            clean.clean_strip(line, top, stop, rule, spp_weights[row], pixels, valid[row])
            pairs = sums.add(pixels, stop - top, pairs, room)
    sums.add_pairs(pairs, room)


@kernel
def project(
    addresses: Indices,
    example: Raw,
    rule: clean.Rule,
    spp_weights: Floats,
    pixels: Floats,
    valid: Flags,
    panels: Floats,
    outputs: int,
    integers: Any,
    points: Floats,
) -> None:
    """integers is IntegerMap.arguments, for the same map as panels."""
    samples, strip = len(example), len(pixels) - SPARE_ROWS
    for row, address in enumerate(addresses):
        _give_way()
        line = line_at(address, example)
        patience = counts.PATIENCE
        for top in range(0, samples if address else 0, strip):
            stop = min(top + strip, samples)
            images, ahead = points[row * samples + top :], _next_strip(addresses, row, line, stop)
            source = address_in(line, top), line.shape[1], rule[2][top:stop], ahead[0]
            left, patience = counts.map_strip(source, integers, patience, images, pixels[0, :0])
            valid[row][top:stop] = True
            while left:
                first, last, left = counts.next_run(left, top, stop)
                clean.clean_strip(line, first, last, rule, spp_weights[row], pixels, valid[row])
                part = images[first - top :]
                products.multiply(pixels, last - first, panels, outputs, part, ahead)


@kernel
def project_line(line: Raw, operands: Any, out: Floats) -> None:
    """One line's images (samples, outputs), with NaN where there is no data."""
    rule, no_weights, pixels, valid, panels, images = operands
    (samples, outputs), strip = out.shape, len(pixels) - SPARE_ROWS
    for top in range(0, samples, strip):
        stop = min(top + strip, samples)
        clean.clean_strip(line, top, stop, rule, no_weights, pixels, valid)
        ahead = address_in(line, stop), line.itemsize
        products.multiply(pixels, stop - top, panels, outputs, images, ahead)
        for sample in range(top, stop):
            source, target, known = images[sample - top], out[sample], valid[sample]
            for output in range(outputs):
                target[output] = source[output] if known else np.float32(np.nan)


@kernel
def _keep_extremes(
    images: Floats, valid: Flags, first: int, top: int, room: Any, extremes: Floats, places: Indices
) -> None:
    """Let a strip's images, from the column first on, beat the line's extremes so far."""
    best, where = room
    products.extremes(images, valid, first, first + len(extremes), best, where)
    for output in range(len(extremes)):
        if best[first + output] > extremes[output]:
            extremes[output], places[output] = best[first + output], top + where[first + output]


@kernel
def unmix(
    addresses: Indices,
    example: Raw,
    rule: clean.Rule,
    spp_weights: Floats,
    pixels: Floats,
    valid: Flags,
    model: Any,
    results: tuple[Floats, Floats, Floats, Indices],
    spent: Indices,
) -> None:
    """model is Operands.arguments. results are abundances, RMSE, extremes and their samples.

    spent (4,) gets each stage's nanoseconds in live lines. Without it, others may have the core.
    """
    unmixing, mixing, integers, used, rooms, weights, constraints = model
    images, fitted, squares, extremes_room = rooms
    abundances, rmse, extremes, places = results
    (samples, bands), strip = example.shape, len(pixels) - SPARE_ROWS
    count, probes = abundances.shape[2], extremes.shape[1]
    extremes[:], places[:], spent[:] = -1, -1, 0
    since = _now()  # type: ignore[call-arg]
    for row, address in enumerate(addresses):
        if not len(spent):
            _give_way()
        if not address:
            abundances[row] = np.nan
            rmse[row] = np.nan
            continue
        line = line_at(address, example)
        patience = counts.PATIENCE
        for top in range(0, samples, strip):
            stop = min(top + strip, samples)
            sound, errors = valid[row][top:stop], rmse[row][top:stop]
            ahead = _next_strip(addresses, row, line, stop)
            source = address_in(line, top), bands, rule[2][top:stop], ahead[0]
            left, patience = counts.map_strip(source, integers, patience, images, errors)
            sound[:] = True
            since = _lap(spent, 1, since)
            while left:
                first, last, left = counts.next_run(left, top, stop)
                clean.clean_strip(line, first, last, rule, spp_weights[row], pixels, valid[row])
                since = _lap(spent, 0, since)
                mapped, solved = images[first - top :], fitted[first - top :]
                products.multiply(pixels, last - first, unmixing, count + probes, mapped, ahead)
                since = _lap(spent, 1, since)
                pivot_table.solve(mapped, valid[row][first:last], constraints, solved)
                misfits = rmse[row][first:last]
                products.residuals(pixels, solved, mixing, bands, used, misfits, squares)
                since = _lap(spent, 3, since)
            if probes:
                _keep_extremes(images, sound, count, top, extremes_room, extremes[row], places[row])
                since = _lap(spent, 2, since)
            products.hand_out(fitted, sound, weights, abundances[row][top:stop], errors)
            since = _lap(spent, 3, since)
