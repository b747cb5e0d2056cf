"""Headers to bytes and back. Whatever a peer sends is checked here before it is used."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import asdict
from typing import Any, TypeVar

import msgpack
import numpy as np
from pydantic import ValidationError

from streamer.errors import InputError
from streamer.scene_info import MAX_BANDS, SceneInfo
from streamer.wire.headers import MAX_COUNT, MAX_META_KEYS, Description, Numbered, Schema

VERSION = 1
HEARTBEAT_S = 0.25
TIMEOUT_S = 5.0
MAX_HEADER_BYTES = 2**18
MAX_CARRY_BYTES = 2**22
MAX_REFERENCES = 1024  # of a scene, that rows still depend on
# Types that the first release does not know. A processor's hello names those that it accepts.
BLOCK, REFERENCE = "lines", "reference"
META_RULE = (
    f"must map at most {MAX_META_KEYS} names of 1 to 64 characters to numbers, booleans, "
    "or text of at most 256 characters"
)
WITH_PIXELS = ("line", BLOCK, REFERENCE)
# msgpack allocates a list for the length that is claimed, before reading its items.
_MOST_KEYS = 256
_UNREADABLE = (ValueError, OverflowError, msgpack.UnpackException)
# A line is worth having without any of these.
_STAMPS = {"acquired", "sent", "time", "meta"}

Header = dict[str, Any]
Frame = bytes | memoryview
Checked = TypeVar("Checked", bound=Schema)


class MessageError(InputError):
    """A message breaks the protocol; the text says how."""


def encode(kind: str, **fields: Any) -> bytes:
    """Pack a header."""
    return msgpack.packb({"v": VERSION, "type": kind, **fields})


def decode(frames: Sequence[Frame]) -> tuple[str, Header, Frame | None]:
    """Split a message into its type, its header and the frame beside it, if there is one."""
    if not 1 <= len(frames) <= 2:
        raise MessageError("a message must have one or two frames")
    if len(frames[0]) > MAX_HEADER_BYTES:
        raise MessageError(f"a header may have at most {MAX_HEADER_BYTES} bytes")
    try:
        header = msgpack.unpackb(frames[0], max_array_len=MAX_BANDS, max_map_len=_MOST_KEYS)
    except _UNREADABLE:
        header = _readable_part(frames[0])
    if not isinstance(header, dict):
        raise MessageError("the header is not a msgpack map within the limits")
    if header.get("v") != VERSION:
        raise MessageError(f"protocol version {_show(header.get('v'))} is not {VERSION}")
    kind = header.get("type")
    if not isinstance(kind, str):
        raise MessageError("the header has no type")
    payload = frames[1] if len(frames) == 2 else None
    if payload is not None and kind not in WITH_PIXELS:
        if kind not in ("start", "ack"):
            raise MessageError(f"a message of type {_show(kind)} must have one frame")
        if len(payload) > MAX_CARRY_BYTES:
            raise MessageError(f"a carry may have at most {MAX_CARRY_BYTES} bytes")
    return kind, header, payload


def _readable_part(packed: Frame) -> Header | None:
    """A header in which some value breaks msgpack's limits, with bytes in its place."""
    header = {}
    reader = msgpack.Unpacker(max_array_len=0, max_map_len=0)
    reader.feed(packed)
    try:
        keys = reader.read_map_header()
        if keys > _MOST_KEYS:
            return None
        for _ in range(keys):
            key = reader.unpack()
            if not isinstance(key, str):
                return None
            start = reader.tell()
            reader.skip()  # which allocates nothing
            value = packed[start : reader.tell()]
            header[key] = b"unreadable"  # no schema takes bytes
            with suppress(*_UNREADABLE):
                header[key] = msgpack.unpackb(
                    value, max_array_len=MAX_BANDS, max_map_len=_MOST_KEYS
                )
    except _UNREADABLE:
        return None
    return header if reader.tell() == len(packed) else None


def without_wrong_stamps(schema: type[Checked], header: Header) -> tuple[Checked, str]:
    """Of a line or block that checked() refuses: the rest, and the names of what was left out."""
    wrong = []
    bare = header | dict.fromkeys(_STAMPS)
    for key in sorted(_STAMPS):
        try:
            checked(schema, bare | {key: header.get(key)})
        except MessageError:
            wrong.append(key)
    return checked(schema, header | dict.fromkeys(wrong)), " and ".join(wrong)


def checked(schema: type[Checked], header: Header) -> Checked:
    """The keys of the header that the schema knows."""
    try:
        return schema.__pydantic_validator__.validate_python(header)
    except ValidationError as error:
        raise MessageError(first_fault(error)) from None


def number_of(header: Header) -> int:
    """A message's place in its link's sequence."""
    seq = header.get("seq")
    # Every line has one, and is spared a second model.
    return seq if type(seq) is int and 0 <= seq <= MAX_COUNT else checked(Numbered, header).seq


def first_fault(error: ValidationError) -> str:
    """Such as "row should be a valid integer, not 'a'"."""
    fault = error.errors()[0]
    text = fault["msg"].removeprefix("Value error, ").removeprefix("Input ")
    if not fault["loc"]:
        return text
    if fault["type"] == "missing":
        return f"{fault['loc'][0]} is missing"
    if fault["loc"][0] == "meta":
        return f"meta {META_RULE}"
    text = text if text[0].islower() else f"is wrong: {text[0].lower()}{text[1:]}"
    return f"{fault['loc'][0]} {text}, not {_show(fault['input'])}"


def describe_scene(info: SceneInfo, line_period_s: float | None, budget_s: float | None) -> Header:
    """The fields of a start message, checked as the processor will check them."""
    fields = asdict(info) | {"line_period_s": line_period_s, "budget_s": budget_s}
    try:
        packed = msgpack.packb(fields, default=lambda value: np.asarray(value).tolist())
    except (TypeError, ValueError, OverflowError):
        raise MessageError("its description holds more than numbers and text") from None
    if len(packed) > MAX_HEADER_BYTES - 1024:  # room for the fields that are added on sending
        raise MessageError(f"its description does not fit a header of {MAX_HEADER_BYTES} bytes")
    fields = msgpack.unpackb(packed, strict_map_key=False)
    taken = checked(Description, fields)
    return fields | {"line_period_s": taken.line_period_s, "budget_s": taken.budget_s}


def wire_dtype(name: str) -> np.dtype:
    """Pixels travel little-endian."""
    return np.dtype(name).newbyteorder("<")


def read_pixels(frame: Frame | None, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """A read-only view of a frame: (samples, bands), or (lines, samples, bands) of a block."""
    if frame is None:
        raise MessageError("a line must have two frames, the header and the pixels")
    expected = math.prod(shape) * dtype.itemsize
    if len(frame) != expected:
        size = " x ".join(map(str, shape))
        raise MessageError(f"{size} values of {dtype.name} have {expected} bytes, not {len(frame)}")
    pixels = np.ndarray(shape, dtype, frame)
    if not (pixels.flags.aligned and dtype.isnative):
        # ZeroMQ leaves a frame of under 8 kB at any offset in its read buffer.
        pixels = pixels.astype(dtype.newbyteorder("="))
    pixels.setflags(write=False)
    return pixels


def _show(value: Any) -> str:
    # The repr of a deeply nested container would overflow the stack.
    return f"a {type(value).__name__}" if isinstance(value, list | dict) else repr(value)[:60]
