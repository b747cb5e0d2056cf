"""Mapping 16-bit counts in exact integer arithmetic. integer_map.py lays out the operands.

A strip is copied and checked, and multiplied by the rounded axes. A small float32 product turns
those sums into the outputs, and Pythagoras gives each pixel's distance from the axes' span. Groups
of pixels for which that is not accurate enough are left to the float kernels.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpu_stages.arrays import Floats
from gpu_stages.cpu.kernels import products
from gpu_stages.cpu.kernels.tile import DOUBLES, FLOATS, INTS, LANES, ZEROS, Emitter
from gpu_stages.jit.compiler import kernel

GROUP = 8  # pixels that go to the float kernels together: a whole tile on every processor
PATIENCE = 2  # after so many strips that were multiplied in vain, the rest of a line is not tried
_STEP = 16  # counts that are checked at a time: integer_map.MASK_WIDTH
# A larger sum is distrusted. One that wrapped to below this makes the pixel's distance from the
# span far too large, so that is not kept either.
LARGEST_SUM = 0.85 * 2**31
_HUGE = 1e30
_SHORTS = ir.VectorType(ir.IntType(16), _STEP)
_WORDS = ir.VectorType(ir.IntType(32), _STEP // 2)
_INDEX = cgutils.intp_t


def _reduced(builder: Any, name: str, vector: Any, *start: Any) -> Any:
    kind = ir.FunctionType(vector.type.element, [x.type for x in (*start, vector)])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.vector.reduce.{name}")
    return builder.call(function, [*start, vector], fastmath=("fast",) if start else ())


def _any(builder: Any, flags: Any) -> Any:
    word = ir.IntType(flags.type.count)
    return builder.icmp_unsigned("!=", builder.bitcast(flags, word), word(0))


@intrinsic
def _take(_: Any, address: Any, bands: Any, masks: Any, limits: Any, pairs: Any) -> Any:
    """Copy a pixel to pairs, with 0 in the bands that are not in use, and give its squared length.

    Gives -1 unless all its counts lie within the limits, and one is positive.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        code = Emitter(context, builder, signature, arguments)
        address, bands, masks, limits, pairs = code.arguments
        source = builder.inttoptr(address, _SHORTS.element.as_pointer())
        target = builder.bitcast(pairs.data, source.type)
        least, most = (cgutils.alloca_once_value(builder, _SHORTS(None)) for _ in range(2))
        # The squares overflow 32 bits. Their wrapped sum and their high halves' sum give it whole.
        wrapped, highs = (cgutils.alloca_once_value(builder, _WORDS(None)) for _ in range(2))
        sixteen = _WORDS([16] * _WORDS.count)

        def take(band: Any, step: Any) -> None:
            values = code.load(code.moved(source, band), kind=_SHORTS)
            mask = code.load(code.moved(masks.data, step, _STEP), kind=_SHORTS)
            values = builder.and_(values, mask)
            place = builder.bitcast(code.moved(target, band), _SHORTS.as_pointer())
            builder.store(values, place, align=2)
            for order, bound in ("<", least), (">", most):
                beyond = builder.icmp_signed(order, values, builder.load(bound))
                builder.store(builder.select(beyond, values, builder.load(bound)), bound)
            squares = code.pairwise(code.widened_product(values, values))
            builder.store(builder.add(builder.load(wrapped), squares), wrapped)
            builder.store(builder.add(builder.load(highs), builder.lshr(squares, sixteen)), highs)

        # The last vector overlaps the one before it, so it goes first and is overwritten there.
        whole = builder.sub(code.shape(masks)[0], _INDEX(1))
        take(builder.sub(bands, _INDEX(_STEP)), whole)
        with cgutils.for_range(builder, whole) as loop:
            take(builder.mul(loop.index, _INDEX(_STEP)), loop.index)

        lowest, highest = (
            code.spread(builder.load(code.moved(limits.data, end)), _STEP) for end in range(2)
        )
        below = builder.icmp_signed("<", builder.load(least), lowest)
        above = builder.icmp_signed(">", builder.load(most), highest)
        lit = _any(builder, builder.icmp_signed(">", builder.load(most), _SHORTS(None)))
        plain = builder.and_(lit, builder.not_(_any(builder, builder.or_(below, above))))
        high, total = (_reduced(builder, "add.v8i32", builder.load(x)) for x in (highs, wrapped))
        low = builder.zext(builder.sub(total, builder.shl(high, high.type(16))), _INDEX)
        square = builder.add(builder.shl(builder.zext(high, _INDEX), _INDEX(16)), low)
        return builder.select(plain, square, _INDEX(-1))

    return types.intp(address, bands, masks, limits, pairs), generate


@intrinsic
def _inside(_: Any, sums: Any, mends: Any, weights: Any, doubts: Any) -> Any:
    """A pixel's squared length within the span, and the least one outside that can be trusted.

    The first is the sum of sums * (weights * sums + mends), and the second of doubts * sums ** 2.
    The second is huge if a sum is so large that it may have wrapped. mends may be empty.
    """
    result = types.UniTuple(types.float64, 2)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        code = Emitter(context, builder, signature, arguments)
        sums, mends, weights, doubts = code.arguments
        inside = cgutils.alloca_once_value(builder, DOUBLES(None))
        doubt = cgutils.alloca_once_value(builder, ZEROS)
        largest, huge = (FLOATS([x] * LANES) for x in (LARGEST_SUM**2, _HUGE))
        span = _INDEX(0), code.shape(weights)[0], _INDEX(LANES)
        with cgutils.for_range_slice(builder, *span) as (place, _):
            whole = code.load(code.moved(sums.data, place), kind=INTS)
            exact, rough = builder.sitofp(whole, DOUBLES), builder.sitofp(whole, FLOATS)
            mended = builder.icmp_signed("<", place, code.shape(mends)[0])
            factor = builder.fmul(exact, code.load(code.moved(weights.data, place), kind=DOUBLES))
            factor = cgutils.alloca_once_value(builder, factor)
            with builder.if_then(mended):
                mend = builder.fpext(code.load(code.moved(mends.data, place)), DOUBLES)
                builder.store(builder.fadd(builder.load(factor), mend), factor)
            term = builder.fmul(exact, builder.load(factor))
            builder.store(builder.fadd(builder.load(inside), term), inside)
            square = builder.fmul(rough, rough)
            term = builder.fmul(square, code.load(code.moved(doubts.data, place)))
            term = builder.select(builder.fcmp_ordered(">", square, largest), huge, term)
            builder.store(builder.fadd(builder.load(doubt), term), doubt)
        double = ir.DoubleType()
        total = _reduced(builder, f"fadd.v{LANES}f64", builder.load(inside), double(0))
        least = _reduced(builder, f"fadd.v{LANES}f32", builder.load(doubt), ir.FloatType()(0))
        return context.make_tuple(builder, result, [total, builder.fpext(least, double)])

    return result(sums, mends, weights, doubts), generate


@intrinsic
def _add_scaled(_: Any, target: Any, source: Any, factors: Any) -> Any:
    """target += source * factors, in whole vectors: factors are padded with zeros."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        code = Emitter(context, builder, signature, arguments)
        target, source, factors = code.arguments
        span = _INDEX(0), code.shape(factors)[0], _INDEX(LANES)
        with cgutils.for_range_slice(builder, *span) as (place, _):
            terms = (code.load(code.moved(x.data, place)) for x in (source, factors, target))
            code.store(code.call("fmuladd", *terms), code.moved(target.data, place))
        return context.get_dummy_value()

    return types.void(target, source, factors), generate


@kernel
def map_strip(
    source: Any, integers: Any, patience: int, images: Floats, rmse: Floats
) -> tuple[int, int]:
    """Fill images and, unless it is empty, rmse (n,). integers is IntegerMap.arguments.

    source is the strip's address, its bands, its columns in use (n,), and the next strip's address.
    Gives a bit for each group that is left to the float kernels, and the patience that remains.
    """
    address, bands, in_use, next_address = source
    (count, probes, used), (masks, limits, farthest), panels, terms, rooms = integers
    axes, finishing = panels
    weights, doubts, factors = terms
    pairs, sums, reals, lengths = rooms
    samples = len(in_use)
    everything = (1 << (samples + GROUP - 1) // GROUP) - 1
    if not (patience and farthest[0] > 0):
        return everything, 0
    left = 0
    for row in range(samples):
        lengths[row] = _take(address + 2 * bands * row, bands, masks, limits, pairs[row])
        if lengths[row] < 0 or not in_use[row]:
            left |= 1 << row // GROUP
    if left == everything:
        return left, patience
    products.multiply(pairs, samples, axes, len(weights) + probes, sums, (next_address, 4))
    wholes = sums.flat
    rounded = reals.flat
    for place in range(samples * sums.shape[1]):
        rounded[place] = np.float32(wholes[place])
    outputs = count + probes
    mends = len(weights) if len(rmse) else 0
    products.multiply(reals, samples, finishing, outputs + mends, images, (next_address, 0))
    for row in range(samples):
        inside, least = _inside(sums[row], images[row, outputs : outputs + mends], weights, doubts)
        outside = lengths[row] - inside
        if mends:
            rmse[row] = np.sqrt(np.float32(outside / used))
        elif least < _HUGE / 2:  # without an RMSE, no distance is too small
            least = -np.inf
        if not least <= outside <= farthest[0]:
            left |= 1 << row // GROUP
        _add_scaled(images[row, count:], reals[row, len(weights) :], factors)
    return left, patience - (left == everything)


@kernel
def next_run(left: int, top: int, stop: int) -> tuple[int, int, int]:
    """The first and the end sample of the first run of groups in left, and the other groups."""
    group = 0
    while not left >> group & 1:
        group += 1
    first = top + group * GROUP
    while left >> group & 1:
        group += 1
    return first, min(top + group * GROUP, stop), left >> group << group
