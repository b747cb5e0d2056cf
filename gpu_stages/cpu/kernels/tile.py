"""Matrix products on one tile that stays in vector registers, written in LLVM's vector types.

On one line, BLAS spends about half its time packing operands. Our buffers are laid out for the
product already, and a tile can be reduced, or added to float64 sums, without being stored first.

Operands are float32 and padded to whole tiles (see buffers.py). Panels are a matrix in the form
(panels, depth + 1, PANEL); the last row of each is the offset from which its sums start.
An int32 operand holds two int16 values, which are two steps of the product's depth.
"""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpu_stages.errors import UnmixingError
from gpu_stages.jit.compiler import finite_kernel

# float32 lanes in a vector register, and the number of registers.
_REGISTER_FILES = {"avx512f": (16, 32), "avx": (8, 16), "sse2": (4, 16), "neon": (4, 32)}


def _instruction_set() -> str:
    """HSI_TILE forces another processor's, for tests: LLVM splits vectors that are too wide."""
    features = binding.get_host_cpu_features()
    own = next((name for name in _REGISTER_FILES if features.get(name)), "neon")
    name = os.environ.get("HSI_TILE") or own
    if name not in _REGISTER_FILES:
        raise UnmixingError(f"HSI_TILE must be one of {', '.join(_REGISTER_FILES)}, not {name}")
    return name


_INSTRUCTION_SET = _instruction_set()
LANES, _REGISTERS = _REGISTER_FILES[_INSTRUCTION_SET]
ROWS = _REGISTERS // 4  # two vectors a row, in half the registers
COLUMNS = 2 * LANES
NARROW_ROWS = 8  # of a tile one vector wide: as many sums as keep both multipliers busy
PANEL = 32
FLOATS = ir.VectorType(ir.FloatType(), LANES)
ZEROS = ir.Constant(FLOATS, None)
DOUBLES = ir.VectorType(ir.DoubleType(), LANES)
INTS = ir.VectorType(ir.IntType(32), LANES)
_INDEX = cgutils.intp_t
Tile = list[list[Any]]  # rows of vectors


class Emitter:
    """Writes the vector code of one intrinsic."""

    def __init__(self, context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        self.builder = builder
        # A place and a step, to fetch from during a product: a burst of requests would stall it.
        self.ahead: tuple[Any, Any] | None = None
        self.arguments = self._opened(context, signature.args, arguments)

    def _opened(self, context: Any, kinds: Any, values: Any) -> list[Any]:
        return [
            context.make_array(kind)(context, self.builder, value)
            if isinstance(kind, types.Array)
            else self._opened(context, kind, cgutils.unpack_tuple(self.builder, value))
            if isinstance(kind, types.BaseTuple)
            else value
            if isinstance(kind, types.Float)
            else context.cast(self.builder, value, kind, types.intp)
            for kind, value in zip(kinds, values, strict=True)
        ]

    def shape(self, array: Any) -> list[Any]:
        return list(cgutils.unpack_tuple(self.builder, array.shape))

    def moved(self, pointer: Any, count: Any, stride: Any = 1) -> Any:
        count, stride = (_INDEX(n) if isinstance(n, int) else n for n in (count, stride))
        return self.builder.gep(pointer, [self.builder.mul(count, stride)])

    def load(self, pointer: Any, half: int = 0, kind: Any = FLOATS) -> Any:
        place = self.builder.bitcast(self.moved(pointer, half * LANES), kind.as_pointer())
        return self.builder.load(place, align=1)

    def prefetch(self, pointer: Any) -> None:
        """Ask for data to read, into the second-level cache. A hint, so any address will do."""
        word = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, word, word, word])
        function = cgutils.get_or_insert_function(self.builder.module, kind, "llvm.prefetch.p0")
        pointer = self.builder.bitcast(pointer, cgutils.voidptr_t)
        self.builder.call(function, [pointer, word(0), word(2), word(1)])

    def store(self, value: Any, pointer: Any, half: int = 0) -> None:
        place = self.builder.bitcast(self.moved(pointer, half * LANES), value.type.as_pointer())
        self.builder.store(value, place, align=4)

    def call(self, name: str, *arguments: Any, result: Any = FLOATS) -> Any:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(
            self.builder.module, kind, f"llvm.{name}.v{LANES}f32"
        )
        return self.builder.call(function, arguments, fastmath=("fast",))

    def spread(self, scalar: Any, lanes: int = LANES) -> Any:
        """A vector with the scalar in every lane."""
        blank = ir.Constant(ir.VectorType(scalar.type, lanes), None)
        first_lane = ir.Constant(ir.VectorType(ir.IntType(32), lanes), None)
        vector = self.builder.insert_element(blank, scalar, ir.IntType(32)(0))
        return self.builder.shuffle_vector(vector, blank, first_lane)

    def product(
        self, a: Any, a_row: Any, a_step: Any, b: list[Any], b_step: Any, depth: Any, start: Tile
    ) -> Tile:
        """start[i][j] + the sum over k < depth of a[i * a_row + k * a_step] * b[j][k * b_step]."""
        if start[0][0].type == FLOATS:
            return self._summed(a, a_row, a_step, b, b_step, depth, start, self._add_floats)
        # NEON's smlal keeps a pair's two products apart, in twice the registers.
        apart = _INSTRUCTION_SET == "neon"
        if len(start) * len(b) * (1 + apart) + len(b) + 2 > _REGISTERS:  # so it goes in two halves
            half = len(start) // 2
            upper = self.product(a, a_row, a_step, b, b_step, depth, start[:half])
            lower = self.moved(a, half, a_row)
            return upper + self.product(lower, a_row, a_step, b, b_step, depth, start[half:])
        if not apart:
            return self._summed(a, a_row, a_step, b, b_step, depth, start, self._add_pairs)
        zeros = [[ir.Constant(ir.VectorType(INTS.element, 2 * LANES), None)] * len(b)] * len(start)
        sums = self._summed(a, a_row, a_step, b, b_step, depth, zeros, self._add_apart)
        return [
            [self.builder.add(x, self.pairwise(y)) for x, y in zip(*rows, strict=True)]
            for rows in zip(start, sums, strict=True)
        ]

    def _summed(
        self,
        a: Any,
        a_row: Any,
        a_step: Any,
        b: list[Any],
        b_step: Any,
        depth: Any,
        start: Tile,
        add_product: Callable[[Any, Any, Any], Any],
    ) -> Tile:
        builder = self.builder
        kind = ir.VectorType(start[0][0].type.element, LANES)
        sums = [[cgutils.alloca_once_value(builder, half) for half in row] for row in start]
        with cgutils.for_range(builder, depth) as loop:
            if self.ahead is not None:
                self.prefetch(self.moved(self.ahead[0], loop.index, self.ahead[1]))
            halves = [self.load(self.moved(first, loop.index, b_step), kind=kind) for first in b]
            column = self.moved(a, loop.index, a_step)
            for row in range(len(start)):
                factor = self.spread(builder.load(self.moved(column, row, a_row)))
                for values, total in zip(halves, sums[row], strict=True):
                    builder.store(add_product(factor, values, builder.load(total)), total)
        return [[builder.load(total) for total in row] for row in sums]

    def _add_floats(self, a: Any, b: Any, total: Any) -> Any:
        return self.call("fmuladd", a, b, total)

    def _add_pairs(self, a: Any, b: Any, total: Any) -> Any:
        """What LLVM knows as x86's pmaddwd."""
        return self.builder.add(total, self.pairwise(self.widened_product(a, b)))

    def _add_apart(self, a: Any, b: Any, total: Any) -> Any:
        return self.builder.add(total, self.widened_product(a, b))

    def widened_product(self, a: Any, b: Any) -> Any:
        """The int32 products of the int16 values that two vectors hold."""
        count = a.type.count * a.type.element.width // 16
        shorts, wide = (ir.VectorType(ir.IntType(bits), count) for bits in (16, 32))
        factors = (self.builder.sext(self.builder.bitcast(x, shorts), wide) for x in (a, b))
        return self.builder.mul(*factors)

    def pairwise(self, values: Any) -> Any:
        """The sums of an int32 vector's lanes 0 and 1, 2 and 3, and so on."""
        count = values.type.count
        half = ir.VectorType(INTS.element, count // 2)
        sides = (ir.Constant(half, list(range(first, count, 2))) for first in range(2))
        return self.builder.add(*(self.builder.shuffle_vector(values, values, x) for x in sides))

    def mapped(self, rows: Any, top: Any, panels: Any, column: Any, vectors: int = 2) -> Tile:
        """The tile of rows @ matrix + offset at (top, column), so many vectors wide."""
        builder, stride = self.builder, self.shape(rows)[1]
        height = self.shape(panels)[1]
        depth = builder.sub(height, _INDEX(1))
        b = []
        for half in range(vectors):
            first = builder.add(column, _INDEX(half * LANES))
            panel = builder.mul(builder.udiv(first, _INDEX(PANEL)), height)
            within = builder.urem(first, _INDEX(PANEL))
            b.append(self.moved(self.moved(panels.data, panel, PANEL), within))
        kind = ir.VectorType(builder.load(panels.data).type, LANES)
        offset = [self.load(self.moved(first, depth, PANEL), kind=kind) for first in b]
        a, rows_high = self.moved(rows.data, top, stride), NARROW_ROWS if vectors == 1 else ROWS
        return self.product(a, stride, 1, b, PANEL, depth, [offset] * rows_high)

    def cells(
        self, tile: Tile, array: Any, top: Any, column: Any
    ) -> Iterator[tuple[int, int, Any]]:
        """The row and half of each vector of a tile, and where that row starts in the array."""
        stride = self.shape(array)[1]
        corner = self.moved(self.moved(array.data, top, stride), column)
        for row in range(len(tile)):
            for half in range(len(tile[0])):
                yield row, half, self.moved(corner, row, stride)

    @contextmanager
    def each_column(self, outputs: Any) -> Iterator[Any]:
        first, step = _INDEX(0), _INDEX(COLUMNS)
        with cgutils.for_range_slice(self.builder, first, outputs, step) as (column, _):
            yield column


def emitted(emit: Callable[..., None], *kinds: Any) -> tuple[Any, Any]:
    """The signature and code generator of an intrinsic whose body is emit(emitter, *arguments)."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        code = Emitter(context, builder, signature, arguments)
        emit(code, *code.arguments)
        return context.get_dummy_value()

    return types.void(*kinds), generate


@finite_kernel
def rows_for(outputs: int) -> int:
    """The height of a map's tiles."""
    return ROWS if outputs > LANES else NARROW_ROWS


@finite_kernel
def starts_below(outputs: int) -> int:
    """A map's tiles start below this column: the last one takes in a vector that is left over."""
    return outputs - LANES if outputs > LANES else outputs


def _emit_images(
    code: Emitter,
    rows: Any,
    top: Any,
    panels: Any,
    outputs: Any,
    column: Any,
    images: Any,
    address: Any,
    step: Any,
) -> None:
    builder = code.builder
    code.ahead = builder.inttoptr(address, cgutils.voidptr_t), step

    def store_tile(vectors: int) -> None:
        tile = code.mapped(rows, top, panels, column, vectors)
        for row, half, place in code.cells(tile, images, top, column):
            code.store(tile[row][half], place, half)

    beyond = builder.sub(builder.sub(outputs, column), _INDEX(COLUMNS + 1))
    with builder.if_else(builder.icmp_signed("<=", outputs, _INDEX(LANES))) as (narrow, wide):
        with narrow:
            store_tile(1)
        with wide, builder.if_else(builder.icmp_unsigned("<", beyond, _INDEX(LANES))) as branches:
            for vectors, branch in zip((3, 2), branches, strict=True):
                with branch:
                    store_tile(vectors)


@intrinsic
def map_tile(
    _: Any,
    rows: Any,
    top: Any,
    panels: Any,
    outputs: Any,
    column: Any,
    images: Any,
    address: Any,
    step: Any,
) -> Any:
    """Store the tile at (top, column) of images = rows @ matrix + offset.

    Meanwhile step bytes for each row of the matrix come from address into the cache.
    """
    return emitted(_emit_images, rows, top, panels, outputs, column, images, address, step)


def _emit_norms(
    code: Emitter,
    rows: Any,
    top: Any,
    panels: Any,
    norms: Any,
    targets: Any = None,
    outputs: Any = None,
    *,
    peak: bool,
) -> None:
    builder = code.builder
    outputs = outputs or builder.mul(code.shape(panels)[0], _INDEX(PANEL))
    totals = [cgutils.alloca_once_value(builder, ZEROS) for _ in range(ROWS)]
    with code.each_column(outputs) as column:
        tile = code.mapped(rows, top, panels, column)
        for row, half, place in code.cells(tile, targets or rows, top, column):
            value, total = tile[row][half], builder.load(totals[row])
            if targets is not None:
                value = builder.fsub(value, code.load(place, half))
            if peak:
                total = code.call("maxnum", code.call("fabs", value), total)
            else:
                total = code.call("fmuladd", value, value, total)
            builder.store(total, totals[row])
    single = ir.FloatType()
    for row, total in enumerate(map(builder.load, totals)):
        if peak:
            norm = code.call("vector.reduce.fmax", total, result=single)
        else:
            norm = code.call("vector.reduce.fadd", single(0), total, result=single)
        builder.store(norm, code.moved(norms.data, row))


@intrinsic
def largest_magnitudes(_: Any, rows: Any, top: Any, panels: Any, norms: Any) -> Any:
    """norms[:ROWS] = the largest magnitude in the image of each row from top."""
    return emitted(lambda *given: _emit_norms(*given, peak=True), rows, top, panels, norms)


@intrinsic
def squared_lengths(_: Any, rows: Any, top: Any, panels: Any, norms: Any) -> Any:
    """norms[:ROWS] = the squared length of the image of each row from top."""
    return emitted(lambda *given: _emit_norms(*given, peak=False), rows, top, panels, norms)


@intrinsic
def squared_errors(
    _: Any, rows: Any, top: Any, panels: Any, norms: Any, targets: Any, outputs: Any
) -> Any:
    """norms[:ROWS] = the squared distance of the image of each row from top to its target row."""
    return emitted(
        lambda *given: _emit_norms(*given, peak=False), rows, top, panels, norms, targets, outputs
    )
