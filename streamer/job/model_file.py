"""FILE.model: a zip archive of NumPy arrays and one JSON text. docs/conveyor.md describes it."""

import io
import json
import zipfile
import zlib
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from gpu_stages.settings import MAX_ENDMEMBERS
from gpu_stages.stages.chain import MAX_OUTPUTS
from gpu_stages.taught.classifier import Bounds, Classifier
from gpu_stages.taught.model import TaughtModel
from gpu_stages.taught.regression import Preprocessing, Regression
from streamer.errors import InputError

SUFFIX = ".model"
FORMAT, VERSION = "hsi-streamer model", 1
MOST_BYTES = 64 * 2**20  # unpacked
MOST_AXES, MOST_UNITS, MOST_EXAMPLES, MOST_BANDS = 60, 1024, 4096, 8192
_HEADER = "model.json"
_LAYERS = "axes", "hidden", "weights", "centres", "spreads"
_ARRAYS = *_LAYERS, "bounds", "quantities", "used", "examples", "example_classes"
# What zipfile, zlib, json and NumPy raise on bytes that were changed.
_DAMAGE = zipfile.BadZipFile, zlib.error, ValueError, KeyError, EOFError, OSError, RuntimeError


class _Checked(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


class _Quantity(_Checked):
    name: str
    logarithm: bool
    derivative: Literal[0, 1, 2]
    normalised: bool
    floor: float = Field(gt=0)
    offset: float
    limits: tuple[float, float]
    classes: tuple[Annotated[int, Field(ge=0)], ...] = Field(min_length=1)


class _Header(_Checked):
    format: str = FORMAT
    version: int = VERSION
    names: tuple[str, ...] = Field(min_length=1, max_length=MAX_ENDMEMBERS)
    belt: int = Field(ge=-1)
    background: str | None
    wavelengths_nm: tuple[float, ...] | None
    reflectance_scale: float | None = Field(gt=0)
    quantities: tuple[_Quantity, ...] = Field(max_length=MAX_OUTPUTS)


def model_bytes(model: TaughtModel) -> bytes:
    """The same model always gives the same bytes."""
    classifier = model.classifier
    quantities = [
        _Quantity(**each.preprocessing._asdict(), **vars(each)) for each in model.regressions
    ]
    header = _Header(**vars(model), belt=classifier.background, quantities=tuple(quantities))
    arrays = vars(classifier) | vars(model)
    arrays["bounds"] = np.array(classifier.bounds)
    arrays["examples"] = model.examples.astype(np.float32)
    weights = [each.weights for each in model.regressions]
    arrays["quantities"] = np.reshape(weights, (len(weights), model.examples.shape[1]))
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), header.model_dump_json(indent=1))
        for name in _ARRAYS:
            with archive.open(f"{name}.npy", "w") as member:
                np.save(member, arrays[name], allow_pickle=False)
    return packed.getvalue()


def read_model(path: str | Path) -> TaughtModel:
    """A file that `streamer teach` wrote. Nothing in it is run."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
                raise InputError(f"{path} is no model: it holds over {MOST_BYTES >> 20} MiB.")
            header = _read_header(archive, path)
            arrays = {name: _read_array(archive.read(f"{name}.npy")) for name in _ARRAYS}
        return _assembled(header, arrays)
    except InputError:
        raise
    except ValidationError as error:
        first = error.errors()[0]
        cause = f"{'.'.join(map(str, first['loc']))}: {first['msg']}"
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"The model {path} cannot be read: {error.strerror}.") from None
    except _DAMAGE as error:
        cause = str(error).strip('"')
    raise InputError(
        f"{path} is damaged, or is no model from `streamer teach -o FILE{SUFFIX}` ({cause}). "
        "A table of spectra goes to --materials."
    )


def _read_header(archive: zipfile.ZipFile, path: str | Path) -> _Header:
    values = json.loads(archive.read(_HEADER))
    if not isinstance(values, dict) or values.get("format") != FORMAT:
        raise ValueError("it names another format")
    version = values.get("version")
    if isinstance(version, int) and version > VERSION:
        raise InputError(
            f"{path} is a model of format version {version}, and this release reads up to "
            f"{VERSION}: use a newer hsi-streamer, or teach it again."
        )
    if version != VERSION:
        raise ValueError("it has no format version")
    return _Header.model_validate(values)


def _read_array(stored: bytes) -> np.ndarray:
    """Unlike np.load, this reserves no more memory than the file holds."""
    file = io.BytesIO(stored)
    np.lib.format.read_magic(file)
    shape, by_column, dtype = np.lib.format.read_array_header_1_0(file)
    if dtype.kind not in "bif":
        raise ValueError("an array does not hold numbers")
    values = np.frombuffer(file.read(), dtype).reshape(shape, order="F" if by_column else "C")
    if not np.isfinite(values).all():
        raise ValueError("a number is not finite")
    return values.astype(float, order="C")


def _assembled(header: _Header, arrays: dict[str, np.ndarray]) -> TaughtModel:
    """The kernel trusts every shape, so each is checked here."""
    count, used = len(header.names), arrays["used"] != 0
    (_, axes), (_, units) = arrays["centres"].shape, arrays["hidden"].shape
    examples, bands = arrays["example_classes"].size, int(used.sum())
    shapes = {
        "axes": (axes + 1 + (arrays["axes"].shape[:1] == (axes + 2,)), bands),
        "hidden": (axes + 2, units),
        "weights": (units + 1 if units else axes + 2, count),
        "centres": (count, axes),
        "spreads": (count, axes),
        "bounds": (len(Bounds._fields), count),
        "quantities": (len(header.quantities), bands),
        "used": (len(header.wavelengths_nm) if header.wavelengths_nm else used.size,),
        "examples": (examples, bands),
        "example_classes": (examples,),
    }
    for name, shape in shapes.items():
        if arrays[name].shape != shape:
            raise ValueError(f"{name} has the shape {arrays[name].shape}, not {shape}")
    sizes = axes, units, examples, used.size
    if np.greater(sizes, (MOST_AXES, MOST_UNITS, MOST_EXAMPLES, MOST_BANDS)).any() or not axes:
        raise ValueError("it is larger than any that is taught")
    named = [header.belt, *(kind for each in header.quantities for kind in each.classes)]
    if max(named) >= count or not set(arrays["example_classes"]) == set(range(count)):
        raise ValueError("its classes do not match their names")
    if len(set(header.names)) < count or header.background not in (None, *header.names):
        raise ValueError("its names repeat, or lack the background")
    if arrays["spreads"].min() <= 0 or len(arrays["axes"]) > bands or examples < 2:
        raise ValueError("its classifier is impossible")
    layers = {name: arrays[name] for name in _LAYERS}
    classifier = Classifier(**layers, bounds=Bounds(*arrays["bounds"]), background=header.belt)
    regressions = []
    for each, weights in zip(header.quantities, arrays["quantities"], strict=True):
        steps = Preprocessing(each.logarithm, each.derivative, each.normalised)
        regressions.append(
            Regression(
                each.name, steps, each.floor, weights, each.offset, each.limits, each.classes
            )
        )
    return TaughtModel(
        header.names,
        classifier,
        tuple(regressions),
        used,
        header.wavelengths_nm or None,
        header.reflectance_scale,
        arrays["examples"],
        arrays["example_classes"].astype(np.int64),
        header.background,
    )
