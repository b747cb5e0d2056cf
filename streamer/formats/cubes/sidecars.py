"""What files beside an image say of its bands, added to what the image says itself."""

import json
import os
import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path

import numpy as np

from streamer.errors import InputError
from streamer.formats.envi_header import EnviHeader
from streamer.formats.geo import gdal
from streamer.formats.text import read_text

_MAX_XML_BYTES = 64 * 2**20
_ENMAP_IMAGE = re.compile(r"SPECTRAL_IMAGE(_VNIR|_SWIR)?(_COG)?\.\w+$")
_ENMAP_TAGS = {
    "wavelength": "wavelengthCenterOfBand",
    "fwhm": "FWHMOfBand",
    "data gain values": "GainOfBand",
    "data offset values": "OffsetOfBand",
}
# The keys of a group only make sense together, so they come from the source that has the first.
_GROUPS = (
    ("wavelength", "wavelength units", "fwhm"),
    ("data gain values", "data offset values"),
    ("data offset values",),
    ("bbl",),
    ("data ignore value",),
    ("reflectance scale factor",),
)


def fill_in(header: EnviHeader, fields: Mapping[str, str], source: Path) -> None:
    """Add what the header lacks from another file's fields, and note where the two disagree."""
    for first, *others in _GROUPS:
        if first not in fields:
            continue
        if first not in header.fields:
            header.fields.update({x: fields[x] for x in (first, *others) if x in fields})
        elif not _agree(header, EnviHeader(source, dict(fields), []), first):
            header.notes.append(f"{source.name} gives another '{first}', which is ignored.")
        elif first == "wavelength" and "fwhm" in fields:
            header.fields.setdefault("fwhm", fields["fwhm"])


def fill_in_from_sidecars(header: EnviHeader, image: Path, bands: int) -> None:
    """From EnMAP's METADATA.XML, and from a STAC item that is named like the image."""
    if enmap := _ENMAP_IMAGE.search(image.name):
        beside = (
            image.with_name(f"{image.name[: enmap.start()]}METADATA.{x}") for x in ("XML", "xml")
        )
        if path := next((path for path in beside if path.is_file()), None):
            fields = enmap_fields(
                path, {"_VNIR": slice(bands), "_SWIR": slice(-bands, None)}.get(enmap[1])
            )
            if "data gain values" in header.fields:  # then the pixels become reflectances
                fields.pop("reflectance scale factor", None)
            fill_in(header, fields, path)
    item = image.with_suffix(".json")
    if "wavelength" not in header.fields and os.path.isfile(item):  # noqa: PTH113
        fill_in(header, _stac_fields(item, bands), item)
        if "wavelength" not in header.fields:
            header.notes.append(
                f"{item.name} is no STAC item with {bands} wavelengths and is unused."
            )
    if enmap and "wavelength" not in header.fields:
        header.notes.append("No METADATA.XML with EnMAP's wavelengths is beside the image.")


def fill_in_from_gdal(header: EnviHeader, data: Path) -> dict[str, str]:
    """From the .aux.xml in which GDAL keeps more on an ENVI image. Returns its control points."""
    path = data.with_name(f"{data.name}.aux.xml")
    try:
        wanted = "(?i)wavelength|fwhm|bbl|<NoDataValue|<Scale|<Offset|<GCP "
        is_there = os.path.isfile(path)  # noqa: PTH113 (Path's raises for too long a name)
        if not (is_there and re.search(wanted, text := read_text(path, _MAX_XML_BYTES))):
            return {}
        with gdal.session(path) as rasterio, rasterio.open(data.absolute(), driver="ENVI") as image:
            fields = gdal.fields_of(image, image.indexes, [])
            place = gdal.place_of(image, header.notes) if "<GCP " in text else {}
    except InputError as error:
        header.notes.append(f"{path.name} is ignored. {error}")
        return {}
    fill_in(header, {key: x for key, x in fields.items() if key not in header.fields}, path)
    return place


def _agree(ours: EnviHeader, theirs: EnviHeader, key: str) -> bool:
    """To the rounding of text, and in nm or um."""
    with suppress(InputError, ValueError):
        first, second = ours.numbers(key), theirs.numbers(key)
        scales = (1, 1e3, 1e-3) if key == "wavelength" else (1,)
        return any(np.allclose(first, second * x, 2e-3, 0, equal_nan=True) for x in scales)
    return False


def enmap_fields(path: Path, part: slice | None = None) -> dict[str, str]:
    text = read_text(path, _MAX_XML_BYTES)
    fields = {"wavelength units": "nm"}
    for key, tag in (_ENMAP_TAGS | {"data ignore value": "backgroundValue"}).items():
        if values := re.findall(rf"(?i)<{tag}>\s*([^<\s]+)\s*<", text):
            fields[key] = ",".join(
                values[part or slice(None)] if key in _ENMAP_TAGS else values[:1]
            )
    header = EnviHeader(path, fields, [])
    gains, offsets = header.numbers("data gain values"), header.numbers("data offset values")
    if len(set(gains)) == 1 and gains[0] > 0 and not offsets.any():  # the integers can stay
        del fields["data gain values"]
        fields["reflectance scale factor"] = f"{1 / gains[0]:.9g}"
    return fields


def _stac_fields(path: Path, bands: int) -> dict[str, str]:
    """The first list of so many bands, in the item's properties or in an asset."""
    with suppress(InputError, ValueError, AttributeError, TypeError, RecursionError):
        item = json.loads(read_text(path, _MAX_XML_BYTES))
        for owner in (item.get("properties", {}), *item.get("assets", {}).values()):
            listed = owner.get("eo:bands") or owner.get("bands") or []
            names = {"wavelength": "center_wavelength", "fwhm": "full_width_half_max"}
            found = {k: [x.get(y, x.get(f"eo:{y}")) for x in listed] for k, y in names.items()}
            if len(listed) == bands and all(found["wavelength"]):
                fields = {key: ",".join(map(str, x)) for key, x in found.items() if all(x)}
                return fields | {"wavelength units": "um"}
    return {}
