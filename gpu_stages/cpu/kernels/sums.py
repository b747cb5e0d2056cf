"""The sums of pixels and of their outer products, of which Moments are made.

Small whole numbers are multiplied as pairs of int16, which x86 does at twice the rate of float32,
and without rounding. The int32 sums may wrap on the way, so only their ends must fit, and no sum of
products exceeds the largest band's sum of squares. So pairs are held until that would overflow.
"""

import os
from typing import Any

from llvmlite import binding, ir
from numba.core import cgutils
from numba.extending import intrinsic

from gpu_stages.arrays import Doubles, Floats, Raw
from gpu_stages.cpu.kernels.tile import DOUBLES, INTS, LANES, ROWS, ZEROS, Emitter, Tile, emitted
from gpu_stages.jit.compiler import finite_kernel

# The sums (width,); those of the products (width, width), in the lower triangle; int32 room for
# pairs, which is empty unless pixels are whole numbers; and (3, width) for the rows named below.
Room = tuple[Doubles, Doubles, Raw, Floats]
SQUARES, PEAKS, HELD = range(3)  # of the pixels in hand, and the squares of the pairs held

_PAIRS_PAY = bool(binding.get_host_cpu_features().get("avx512bw" if LANES == 16 else "avx2"))
_PAIRS_PAY |= os.environ.get("HSI_TILE") == "avx512f"  # so that tests take this path too
_MOST_SQUARES = 0.999 * 2**31  # less a margin for their rounding
_MOST_PEAK = 2**15 - 1
_RUN = 64  # pixels that are judged together: so many 12-bit counts always fit
_PANEL = 2 * LANES  # pairs lie as (panels, pairs, _PANEL), so that a tile reads them in a row
_INT, _INDEX = ir.IntType(32), cgutils.intp_t


def _add_tile(code: Emitter, tile: Tile, sums: Any, i: Any, j: Any, widen: Any) -> None:
    for row, half, place in code.cells(tile, sums, i, j):
        wide = widen(tile[row][half], DOUBLES)
        code.store(code.builder.fadd(wide, code.load(place, half, DOUBLES)), place, half)


def _outer_products(vectors: int) -> Any:
    """Adds the tile at (i, j) of x.T @ x to float64 sums, where x = rows[:depth]."""

    def emit(code: Emitter, rows: Any, depth: Any, i: Any, j: Any, sums: Any) -> None:
        stride, start = code.shape(rows)[1], [[ZEROS] * vectors] * ROWS
        b = [code.moved(code.moved(rows.data, j), half * LANES) for half in range(vectors)]
        tile = code.product(code.moved(rows.data, i), 1, stride, b, stride, depth, start)
        _add_tile(code, tile, sums, i, j, code.builder.fpext)

    @intrinsic
    def add(_: Any, rows: Any, depth: Any, i: Any, j: Any, sums: Any) -> Any:
        return emitted(emit, rows, depth, i, j, sums)

    return add


# By width in vectors. The widest loads least for its sums; the others fit against the diagonal.
_add_narrow, _add_middle, _add_wide = map(_outer_products, (1, 2, 3))


def _place_in(code: Emitter, pairs: Any, capacity: Any, band: Any) -> Any:
    panel, within = (op(band, _INDEX(_PANEL)) for op in (code.builder.udiv, code.builder.urem))
    return code.moved(code.moved(pairs.data, code.builder.mul(panel, capacity), _PANEL), within)


def _paired_products(vectors: int) -> Any:
    """As _outer_products, for the first pairs of so many that there is room for."""

    def emit(code: Emitter, pairs: Any, room: Any, depth: Any, i: Any, j: Any, sums: Any) -> None:
        a, b = (_place_in(code, pairs, room, band) for band in (i, j))
        halves = [code.moved(b, half * LANES) for half in range(vectors)]
        start = [[ir.Constant(INTS, None)] * vectors] * ROWS
        tile = code.product(a, 1, _PANEL, halves, _PANEL, depth, start)
        _add_tile(code, tile, sums, i, j, code.builder.sitofp)

    @intrinsic
    def add(_: Any, pairs: Any, room: Any, depth: Any, i: Any, j: Any, sums: Any) -> Any:
        return emitted(emit, pairs, room, depth, i, j, sums)

    return add


_add_narrow_pairs, _add_wide_pairs = map(_paired_products, (1, 2))


@intrinsic
def _measure(_: Any, pixels: Any, count: Any, band: Any, first: Any, notes: Any) -> Any:
    """For two vectors of bands, add pixels[:count] to first, and note their SQUARES and PEAKS."""

    def emit(code: Emitter, pixels: Any, count: Any, band: Any, first: Any, notes: Any) -> None:
        builder, stride = code.builder, code.shape(pixels)[1]
        found = [[cgutils.alloca_once_value(builder, ZEROS) for _ in range(3)] for _ in range(2)]
        with cgutils.for_range(builder, count) as loop:
            place = code.moved(code.moved(pixels.data, band), loop.index, stride)
            for half, (total, squares, peak) in enumerate(found):
                value = code.load(place, half)
                builder.store(builder.fadd(builder.load(total), value), total)
                builder.store(code.call("fmuladd", value, value, builder.load(squares)), squares)
                size = code.call("fabs", value)
                builder.store(code.call("maxnum", size, builder.load(peak)), peak)
        for half, (total, squares, peak) in enumerate(found):
            place = code.moved(first.data, band)
            wide = builder.fpext(builder.load(total), DOUBLES)
            code.store(builder.fadd(wide, code.load(place, half, DOUBLES)), place, half)
            for row, value in (SQUARES, squares), (PEAKS, peak):
                place = code.moved(code.moved(notes.data, band), row, code.shape(notes)[1])
                code.store(builder.load(value), place, half)

    return emitted(emit, pixels, count, band, first, notes)


@intrinsic
def _pack(_: Any, pixels: Any, count: Any, band: Any, pairs: Any, room: Any, held: Any) -> Any:
    """For a panel of bands, append so many pairs of pixels to those that are held."""

    def emit(
        code: Emitter, pixels: Any, count: Any, band: Any, pairs: Any, room: Any, held: Any
    ) -> None:
        builder, stride = code.builder, code.shape(pixels)[1]
        targets = code.moved(_place_in(code, pairs, room, band), held, _PANEL)
        with cgutils.for_range(builder, count) as loop:
            even = code.moved(
                code.moved(pixels.data, band), loop.index, builder.add(stride, stride)
            )
            for half in range(2):
                low, high = (
                    builder.fptosi(code.load(place, half), INTS)
                    for place in (even, code.moved(even, stride))
                )
                low = builder.and_(low, code.spread(_INT(0xFFFF)))
                pair = builder.or_(low, builder.shl(high, code.spread(_INT(16))))
                code.store(pair, code.moved(targets, loop.index, _PANEL), half)

    return emitted(emit, pixels, count, band, pairs, room, held)


@finite_kernel
def _add_floats(pixels: Floats, count: int, second: Doubles) -> None:
    width = len(second)
    for column in range(0, width, 3 * LANES):
        for row in range(column, width, ROWS):
            if row + ROWS > column + 2 * LANES:
                _add_wide(pixels, count, row, column, second)
            elif row + ROWS > column + LANES:
                _add_middle(pixels, count, row, column, second)
            else:
                _add_narrow(pixels, count, row, column, second)


@finite_kernel
def add_pairs(held: int, room: Room) -> None:
    """Add the products of so many pairs that are held, and let them go."""
    _, second, pairs, notes = room
    width = len(second)
    for column in range(0, width if held else 0, _PANEL):
        for row in range(column, width, ROWS):
            if row + ROWS > column + LANES:
                _add_wide_pairs(pairs, len(pairs) // width, held, row, column, second)
            else:
                _add_narrow_pairs(pairs, len(pairs) // width, held, row, column, second)
    notes[HELD] = 0


@finite_kernel
def add(pixels: Floats, count: int, held: int, room: Room) -> int:
    """Add so many pixels. Takes and gives the number of pairs that wait for add_pairs."""
    first, second, pairs, notes = room
    width = len(first)
    capacity = len(pairs) // width if _PAIRS_PAY else 0
    pixels[count] = 0  # the partner of an odd one
    if not capacity:
        _add_floats(pixels, count, second)
    for top in range(0, count, _RUN):
        run, length = pixels[top:], min(_RUN, count - top)
        for band in range(0, width, _PANEL):
            _measure(run, length, band, first, notes)
        if not capacity:
            continue
        large, overflows = False, False
        for band in range(width):
            large |= (notes[SQUARES, band] > _MOST_SQUARES) | (notes[PEAKS, band] > _MOST_PEAK)
            overflows |= notes[SQUARES, band] + notes[HELD, band] > _MOST_SQUARES
        if large:
            _add_floats(run, length, second)
            continue
        more = (length + 1) // 2
        if overflows or held + more > capacity:
            add_pairs(held, room)
            held = 0
        for band in range(0, width, _PANEL):
            _pack(run, more, band, pairs, capacity, held)
        for band in range(width):
            notes[HELD, band] += notes[SQUARES, band]
        held += more
    return held
