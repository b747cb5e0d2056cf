"""What is known of a scene before its first pixel: shared by files, the wire and products."""

from dataclasses import dataclass, field

MAX_SAMPLES = 16_384
MAX_BANDS = 4_096
MAX_LINES = 2_000_000
MAX_LINE_BYTES = 64 * 2**20


@dataclass(frozen=True)
class SceneInfo:
    """A cube of shape (lines, samples, bands). Per-band tuples have one entry for each band."""

    name: str
    lines: int | None  # None: a stream whose length is not known in advance
    samples: int
    bands: int
    dtype: str  # a NumPy name in native byte order, such as "int16"
    wavelengths_nm: tuple[float, ...] | None = None  # in band order, which need not be sorted
    fwhm_nm: tuple[float, ...] | None = None
    good_bands: tuple[bool, ...] | None = None
    ignore_value: float | None = None
    reflectance_scale: float | None = None  # the value that stands for a reflectance of 1
    endmembers: int | None = None  # the scene's own count of materials
    # ENVI keys ("map info", "coordinate system string", ...) and their text, without braces.
    georeference: dict[str, str] = field(default_factory=dict)
    exposure: float | None = None  # of a line, in the unit that the camera's files use
