"""Kernels that read raw lines. CleaningRule and RawStatistics define what they compute."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gpu_stages.arrays import Flags, Floats, Indices, Raw
from gpu_stages.cpu.kernels.tile import FLOATS, LANES, ZEROS, Emitter
from gpu_stages.jit.compiler import kernel

# A rule's limits, bands in use as 1 or 0, columns, shift, and dark and gain, which may be empty.
Rule = tuple[Raw, Floats, Flags, Floats, Floats, Floats]


@kernel
def _is_sound(values: Raw, limits: Raw) -> bool:
    """Whether all values are sound. Most lines are, and one long loop tells that the quickest."""
    lowest, highest, fill = limits[0], limits[1], limits[2]
    flat, faulty = values.flat, False
    for place in range(values.size):
        value = flat[place]
        faulty |= not ((value >= lowest) & (value <= highest) & (value != fill))
    return not faulty


@kernel
def _is_lit(pixel: Raw, used: Raw, dimmest: float) -> bool:
    for band in range(len(pixel)):
        if used[band] and pixel[band] != 0 and pixel[band] >= dimmest:
            return True
    return False


@intrinsic
def _convert_vectors(
    _: Any, raw: Any, limits: Any, used: Any, shift: Any, pixel: Any, frames: Any
) -> Any:
    """As _convert, for at least LANES bands: the last vector overlaps the one before it.

    frames is empty, or the pixel's dark and gain, with which it is calibrated on the way. A caller
    that ignores the result pays for no check, as LLVM then drops them.
    """
    signed = getattr(raw.dtype, "signed", False)
    real = isinstance(raw.dtype, types.Float)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        code = Emitter(context, builder, signature, arguments)
        raw, limits, used, shift, pixel, frames = code.arguments
        lowest, highest, fill, dimmest = (
            code.spread(builder.load(code.moved(limits.data, place))) for place in range(4)
        )
        integers = builder.icmp_signed if signed else builder.icmp_unsigned
        compare = builder.fcmp_ordered if real else integers
        widen = builder.fptrunc if real else builder.sitofp if signed else builder.uitofp
        none = ir.Constant(ir.VectorType(ir.IntType(1), LANES), None)
        faulty, lit = (cgutils.alloca_once_value(builder, none) for _ in range(2))
        (bands,) = code.shape(raw)
        lanes = bands.type(LANES)
        last = builder.sub(bands, lanes)
        with cgutils.for_range_slice(builder, bands.type(0), bands, lanes) as (index, _):
            band = builder.select(builder.icmp_signed("<", index, last), index, last)
            values = code.load(code.moved(raw.data, band), kind=lowest.type)
            wanted = builder.fcmp_ordered("!=", code.load(code.moved(used.data, band)), ZEROS)
            within = builder.and_(compare(">=", values, lowest), compare("<=", values, highest))
            unsound = builder.not_(builder.and_(within, compare("!=", values, fill)))
            nonzero = compare("!=", values, ir.Constant(values.type, None))
            light = builder.and_(nonzero, compare(">=", values, dimmest))
            for flags, found in (faulty, unsound), (lit, light):
                builder.store(builder.or_(builder.load(flags), builder.and_(wanted, found)), flags)
            level = values if values.type == FLOATS else widen(values, FLOATS)
            if frames:
                dark, gain = (code.load(code.moved(frame.data, band)) for frame in frames)
                level = builder.fmul(builder.fsub(level, dark), gain)
            level = builder.fsub(level, code.load(code.moved(shift.data, band)))
            code.store(builder.select(wanted, level, ZEROS), code.moved(pixel.data, band))
        word = ir.IntType(LANES)
        faults, lights = (builder.bitcast(builder.load(flags), word) for flags in (faulty, lit))
        sound = builder.icmp_unsigned("==", faults, word(0))
        return builder.and_(sound, builder.icmp_unsigned("!=", lights, word(0)))

    return types.boolean(raw, limits, used, shift, pixel, frames), generate


@kernel
def _convert(raw: Raw, limits: Raw, used: Floats, shift: Floats, pixel: Floats) -> bool:
    """pixel = raw - shift in the bands in use, else 0. True if they are sound and one is lit."""
    lowest, highest, fill = limits[0], limits[1], limits[2]
    faulty = False
    for band in range(len(raw)):
        value = raw[band]
        sound = (value >= lowest) & (value <= highest) & (value != fill)
        faulty |= (used[band] != 0) & (not sound)
        pixel[band] = np.float32(value) - shift[band] if used[band] else np.float32(0)
    return not faulty and _is_lit(raw, used, limits[3])


@kernel
def clean(line: Raw, rule: Rule, spp_weights: Floats, pixels: Floats, valid: Flags) -> None:
    """line (samples, bands) -> pixels (>= samples, >= bands) and valid (samples,).

    spp_weights is (samples,), or empty where it does not apply.
    """
    limits, used, columns, shift, dark, gain = rule
    samples, bands = line.shape
    zero = np.float32(0)
    all_sound = _is_sound(line, limits)
    for sample in range(samples):
        raw, pixel = line[sample], pixels[sample]
        if bands < LANES:
            sound = _convert(raw, limits, used, shift, pixel)
        elif all_sound:
            if len(gain):
                _convert_vectors(raw, limits, used, shift, pixel, (dark[sample], gain[sample]))
            else:
                _convert_vectors(raw, limits, used, shift, pixel, ())
            sound = _is_lit(raw, used, limits[3])
        elif len(gain):
            sound = _convert_vectors(raw, limits, used, shift, pixel, (dark[sample], gain[sample]))
        else:
            sound = _convert_vectors(raw, limits, used, shift, pixel, ())
        valid[sample] = sound and columns[sample]
        if not valid[sample]:
            for band in range(bands):
                pixel[band] = zero
            continue
        if len(gain) and bands < LANES:
            for band in range(bands):
                level = (np.float32(raw[band]) - dark[sample, band]) * gain[sample, band]
                pixel[band] = level - shift[band] if used[band] else zero
        if len(spp_weights):
            factor = spp_weights[sample]
            for band in range(bands):
                pixel[band] *= factor


@kernel
def clean_strip(
    line: Raw, top: int, stop: int, rule: Rule, spp_weights: Floats, pixels: Floats, valid: Flags
) -> None:
    """The same for the samples from top to stop, which go to the first rows of pixels."""
    limits, used, columns, shift, dark, gain = rule
    part = limits, used, columns[top:stop], shift, dark[top:stop], gain[top:stop]
    clean(line[top:stop], part, spp_weights[top:stop], pixels, valid[top:stop])


@kernel
def survey(
    line: Raw,
    limits: Raw,
    used: Flags,
    with_data: Indices,
    faults: Indices,
    least: Raw,
    greatest: Raw,
    spoiled: Indices,
) -> None:
    """Add a line to a survey's arrays; spoiled (2,) counts saturated and partly filled pixels."""
    samples, bands = line.shape
    lowest, highest, fill = limits[0], limits[1], limits[2]
    ordinary = _is_sound(line, limits)
    for sample in range(samples):
        ordinary = ordinary and _is_lit(line[sample], used, limits[3])
    if ordinary:
        for sample in range(samples):
            with_data[sample] += 1
        values, lows, highs = line.flat, least.flat, greatest.flat
        for place in range(line.size):  # min and max of floats would not be vectorised
            level, low, high = values[place], lows[place], highs[place]
            lows[place] = level if level < low else low
            highs[place] = level if level > high else high
        return
    for sample in range(samples):
        faulty, lit = False, False
        for band in range(bands):
            value = line[sample, band]
            sound = (value >= lowest) & (value <= highest) & (value != fill)
            faulty |= not sound
            lit |= used[band] & sound & (value != 0) & (value >= limits[3])
        if not lit:
            continue
        with_data[sample] += 1
        if not faulty:
            for band in range(bands):
                least[sample, band] = min(least[sample, band], line[sample, band])
                greatest[sample, band] = max(greatest[sample, band], line[sample, band])
            continue
        saturated, filled = False, False
        for band in range(bands):
            value = line[sample, band]
            sound = (value >= lowest) & (value <= highest) & (value != fill)
            faults[band] += not sound
            saturated |= used[band] & (value > highest) & (value < 1e30)
            filled |= used[band] & (not sound)
            least[sample, band] = min(least[sample, band], value if sound else highest)
            greatest[sample, band] = max(greatest[sample, band], value if sound else lowest)
        spoiled[0] += saturated
        spoiled[1] += filled and not saturated
