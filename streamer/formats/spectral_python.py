"""Spectral Python's images and libraries, with what their headers say. It is never imported."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from streamer.errors import InputError
from streamer.formats.cubes.cube import ArrayCube, Cube
from streamer.formats.cubes.envi import described, library_in
from streamer.formats.envi_header import EnviHeader
from streamer.formats.geo.georeference import place_in
from streamer.formats.spectra.named import Spectra


def is_spectral_python(value: object) -> bool:
    return type(value).__module__.startswith("spectral.") and hasattr(value, "metadata")


def cube_of(image: Any) -> Cube:
    """An open file, which is read as it is needed, or what `load` gave."""
    if hasattr(image, "spectra"):
        raise InputError("This is a spectral library, where an image is wanted.")
    header = _header_of(image)
    name = Path(getattr(image, "filename", "array")).stem
    if getattr(image, "using_memmap", False):
        cube = ArrayCube(image.open_memmap(interleave="bip"), name)
    else:
        is_loaded = isinstance(image, np.ndarray)
        values = image if is_loaded else image.read_subregion((0, image.nrows), (0, image.ncols))
        cube = ArrayCube(values, name)
        # It may have divided these values by the scale, and the fill with them.
        scale, fill = header.number("reflectance scale factor"), header.number("data ignore value")
        header.fields.pop("reflectance scale factor", None)
        if scale and fill and not np.any(np.asarray(values) == fill):
            header.fields["data ignore value"] = str(fill / scale)
    if not hasattr(image, "parent"):  # a part of an image lies elsewhere
        cube.info = replace(cube.info, georeference=place_in(header.fields))
    return described(cube, header, header.texts("band names"))


def library_of(library: Any) -> Spectra:
    if not hasattr(library, "spectra"):
        raise InputError("This is an image, where a spectral library is wanted.")
    stored = ArrayCube(np.asarray(library.spectra)[..., None])
    return library_in(stored, _header_of(library), list(map(str, library.names)))


def _header_of(held: Any) -> EnviHeader:
    bands = {"wavelength": held.bands.centers, "fwhm": held.bands.bandwidths}
    fields = {**held.metadata, **{key: x for key, x in bands.items() if x is not None}}
    texts = {key: ", ".join(map(str, np.ravel(value))) for key, value in fields.items()}
    return EnviHeader(Path("Spectral Python's header"), texts, [])
