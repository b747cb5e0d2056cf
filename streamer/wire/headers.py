"""What the header of each type of message may hold. docs/wire.md says what the keys mean."""

import math
import re
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from streamer.scene_info import MAX_BANDS, MAX_LINE_BYTES, MAX_LINES, MAX_SAMPLES, SceneInfo

MAX_NAME_BYTES = 200
MAX_COUNT = 2**53
MAX_BLOCK_LINES = 256
MAX_META_KEYS = 32
LAST_UNIX_TIME = 1e11  # in the year 5138, so that milliseconds are not taken for seconds
_LEAST_SCALE = 1e-20  # well within float32, in which spectra are scaled by it
_MOST_SCALE = 1e20
_LEAST_DURATION_S = 1e-9
_MOST_DURATION_S = 1e9

_UNSAFE_NAME = re.compile(r"^\.|[/\\\x00-\x1f\x7f-\x9f]")


def _folder_name(name: str) -> str:
    if not name.strip() or len(name.encode()) > MAX_NAME_BYTES or _UNSAFE_NAME.search(name):
        raise ValueError(
            f"must be a plain folder name of at most {MAX_NAME_BYTES} bytes, "
            "without a slash or a leading dot"
        )
    return name


def _known_values(meta: object) -> object:
    """A GPS without a fix gives NaN or nil, which JSON and CSV are better off without."""
    if not isinstance(meta, dict):
        return meta
    return {
        key: value
        for key, value in meta.items()
        if value is not None and (type(value) is not float or math.isfinite(value))
    }


def _plausible(seconds: float) -> float | None:
    """No sensor has such a pace, and sums with it overflow, so it counts as not given."""
    return seconds if _LEAST_DURATION_S <= seconds <= _MOST_DURATION_S else None


Count = Annotated[int, Field(ge=0, le=MAX_COUNT)]
Seconds = Annotated[float, Field(gt=-1e12, lt=1e12)]
UnixTime = Annotated[float, Field(ge=0, le=LAST_UNIX_TIME)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Duration = Annotated[Positive, AfterValidator(_plausible)]
# Safe to print, and to put in a file.
Identifier = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9_.-]{0,63}$")]
PerBand = list[float | bool] | None
DtypeName = Literal[
    "int8", "uint8", "int16", "uint16", "int32", "uint32", "int64", "uint64", "float32", "float64"
]
ReferenceKind = Literal["dark", "white"]
_MetaKey = Annotated[str, Field(min_length=1, max_length=64)]
_MetaValue = (
    Annotated[str, Field(max_length=256)]
    | bool
    | Annotated[int, Field(ge=-(2**63), lt=2**64)]
    | Annotated[float, Field(strict=True)]
)
CheckedMeta = Annotated[
    dict[_MetaKey, _MetaValue], Field(max_length=MAX_META_KEYS), BeforeValidator(_known_values)
]


class Schema(BaseModel):
    """Unknown keys are ignored. A key of type `object` is compared, and so may hold anything."""

    model_config = ConfigDict(strict=True)


class Numbered(Schema):
    """Any message of a link's sequence."""

    seq: Count


class Description(Schema):
    """A scene, as its sensor announces it."""

    samples: Annotated[int, Field(ge=1, le=MAX_SAMPLES)]
    bands: Annotated[int, Field(ge=1, le=MAX_BANDS)]
    dtype: DtypeName
    name: Annotated[str, AfterValidator(_folder_name)]
    lines: Annotated[int, Field(ge=1, le=MAX_LINES)] | None = None
    wavelengths_nm: PerBand = None
    fwhm_nm: PerBand = None
    good_bands: PerBand = None
    ignore_value: int | float | None = None
    reflectance_scale: Annotated[int | float, Field(ge=_LEAST_SCALE, le=_MOST_SCALE)] | None = None
    endmembers: Annotated[int, Field(ge=1, le=MAX_BANDS + 1)] | None = None
    georeference: dict[str, str] | None = None
    exposure: Positive | None = None
    line_period_s: Duration | None = None
    budget_s: Duration | None = None

    @model_validator(mode="after")
    def _fits(self) -> Self:
        if self.samples * self.bands * np.dtype(self.dtype).itemsize > MAX_LINE_BYTES:
            raise ValueError(f"a line may have at most {MAX_LINE_BYTES} bytes")
        for key in ("wavelengths_nm", "fwhm_nm", "good_bands"):
            if (values := getattr(self, key)) is not None and len(values) != self.bands:
                raise ValueError(f"{key} must hold one number for each of the {self.bands} bands")
        return self

    def info(self) -> SceneInfo:
        def each(values: PerBand, cast: type) -> tuple[Any, ...] | None:
            return None if values is None else tuple(map(cast, values))

        return SceneInfo(
            self.name,
            self.lines,
            self.samples,
            self.bands,
            self.dtype,
            wavelengths_nm=each(self.wavelengths_nm, float),
            fwhm_nm=each(self.fwhm_nm, float),
            good_bands=each(self.good_bands, bool),
            ignore_value=self.ignore_value,
            reflectance_scale=self.reflectance_scale,
            exposure=self.exposure,
            endmembers=self.endmembers,
            georeference=self.georeference or {},
        )


class OfScene(Schema):
    scene: Identifier


class Start(Description, OfScene):
    first_row: Count | None = None
    origin: Count | None = None
    replayed: object = None


class LineHeader(Schema):
    row: Count
    acquired: Seconds | None = None
    sent: Seconds | None = None
    time: UnixTime | None = None
    meta: CheckedMeta | None = None

    def as_block(self) -> "BlockHeader":
        acquired = None if self.acquired is None else [self.acquired]
        time = None if self.time is None else [self.time]
        return BlockHeader.model_construct(
            row=self.row, count=1, acquired=acquired, sent=self.sent, time=time, meta=[self.meta]
        )


class BlockHeader(Schema):
    """Consecutive rows in one message. Each list has an item for each of them."""

    row: Count
    count: Annotated[int, Field(ge=1, le=MAX_BLOCK_LINES)]
    acquired: list[Seconds] | None = None
    sent: Seconds | None = None
    time: list[UnixTime] | None = None
    meta: list[CheckedMeta | None] | None = None

    @model_validator(mode="after")
    def _fits(self) -> Self:
        for items in self.acquired, self.time, self.meta:
            if items is not None and len(items) != self.count:
                raise ValueError(
                    f"acquired, time and meta must hold an item for each of {self.count} lines"
                )
        return self


class ReferenceHeader(Schema):
    kind: ReferenceKind
    row: Count


class Goodbye(Schema):
    overflowed: Count | None = None


class End(OfScene, Goodbye):
    lines: Count | None = None
    complete: object = None


class Heartbeat(Goodbye):
    sensor: Identifier
    link: Count
    time: Seconds | None = None
    echo: Seconds | None = None
    clock: object = None
    held: dict[str, int] | None = None


class Hello(Schema):
    processor: Identifier
    time: Seconds | None = None
    resume: Count | None = None
    sensor: object = None
    link: object = None
    accepts: list[str] | None = None


class Ack(OfScene):
    through_row: Count | None = None
    done: object = None
    error: str | None = None
