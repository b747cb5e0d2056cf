"""A message on the live socket: a topic, a msgpack header, and one raw frame for each array."""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, Literal, TypeVar

import msgpack
import numpy as np
from pydantic import BaseModel, ConfigDict, Field, NonNegativeInt, ValidationError

from streamer.errors import StreamerError

PROTOCOL = 1
LINE, FRAME, HISTORY, EVENT = b"line", b"frame", b"history", b"event"
BATCH = b"batch"  # lines that were ready together, without their endmembers
GAPS = b"gap"  # events that tell of rows that were not examined
OUTPUT_PREFIX = "outputs/"  # of the array that holds a stage's output

Message = dict[str, Any]
_FOREIGN = "What is published there is not from an hsi-streamer"
# A file's name may hold bytes that are not UTF-8. Only the live thread encodes.
pack = msgpack.Packer(unicode_errors="replace").pack


class _Body(BaseModel):
    # Built on first use, as a processor only writes these messages.
    model_config = ConfigDict(strict=True, arbitrary_types_allowed=True, defer_build=True)


class LineBody(_Body):
    """A decoded message of the topic `line`. The first release sent no key that has a default."""

    scene: str
    key: str
    row: NonNegativeInt
    model: NonNegativeInt
    names: list[str]
    abundances: np.ndarray
    rmse: np.ndarray
    endmembers: np.ndarray
    stream_row: NonNegativeInt | None = None
    time: float | None = None
    replayed: bool = False
    meta: dict[str, bool | int | float | str] = Field(default_factory=dict)
    output_rows: dict[str, int] = Field(default_factory=dict)
    labels: list[str] | None = None
    material_ids: list[int] | None = None
    solver: str = "ucls"


class BatchBody(_Body):
    names: list[str]
    lines: list[dict[str, Any]]  # the keys that are each line's own


class EventBody(_Body):
    event: dict[str, Any]


class FinishedEntry(_Body):
    number: int
    name: str
    key: str
    verdict: Literal["met", "missed", "failed"]
    folder: str | None
    final_index: list[int | None]


class HistoryBody(_Body):
    """What a subscriber reads of a message of the topic `history`."""

    started: float
    totals: dict[str, int]
    scenes: list[FinishedEntry]
    goodbye: bool
    batches: bool = False  # whether the processor has that topic


Body = TypeVar("Body", bound=_Body)


def encode(topic: bytes, header: Message, arrays: Mapping[str, np.ndarray]) -> list[Any]:
    """The frames. Those of arrays are not copies."""
    return [topic, pack(head_of(header, arrays)), *map(np.ascontiguousarray, arrays.values())]


def head_of(header: Message, arrays: Mapping[str, np.ndarray]) -> Message:
    """The header as it is packed: with the protocol's version, and the layout of the arrays."""
    layout = [(name, _type_string(array.dtype), array.shape) for name, array in arrays.items()]
    return {**header, "v": PROTOCOL, "arrays": layout}


@cache
def _type_string(dtype: np.dtype) -> str:
    return dtype.str  # which NumPy formats anew each time


def decode(frames: Sequence[bytes]) -> tuple[bytes, Message]:
    """The topic, and the header with each array, read-only, under its name."""
    try:
        topic, packed, *buffers = frames
        message = msgpack.unpackb(packed)
        if message["v"] != PROTOCOL:
            raise StreamerError(
                f"The processor publishes protocol {message['v']!r} and this hsi-streamer reads "
                f"{PROTOCOL}; use the same version on both."
            )
        for (name, dtype, shape), buffer in zip(message.pop("arrays"), buffers, strict=True):
            message[name] = np.frombuffer(buffer, dtype).reshape(shape)
    except (ValueError, TypeError, KeyError):
        raise StreamerError(f"{_FOREIGN}.") from None
    return topic, message


def checked(schema: type[Body], message: Message) -> Body:
    """The keys of a decoded message that the schema knows."""
    try:
        return schema.model_validate(message)
    except ValidationError as error:
        first = error.errors(include_input=False)[0]
        raise StreamerError(f"{_FOREIGN}: {first['loc'][0]}: {first['msg'].lower()}.") from None
