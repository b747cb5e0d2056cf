"""Band centres in nanometres, from whatever a file says or leaves unsaid about their unit."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np

from streamer.errors import InputError

PER_CM = r"cm[ ^.(]{0,2}[-\u2212\u2013\u207b.][1\u00b9]\)?|1 ?/ ?cm"
_NM_PER_UNIT = {
    "nm": 1.0,
    "nanometer": 1.0,
    "um": 1e3,
    "micrometer": 1e3,
    "micron": 1e3,
    "mm": 1e6,
    "millimeter": 1e6,
    "cm": 1e7,
    "centimeter": 1e7,
    "m": 1e9,
    "meter": 1e9,
    "angstrom": 0.1,
}
_NM_TIMES_UNIT = {"wavenumber": 1e7, "cm-1": 1e7, "ghz": 299_792_458.0, "mhz": 299_792_458e3}
# No imaging spectrometer works below 100 nm or above 100 um, so the size tells the two apart.
_LARGEST_UM = 100.0
_SMALLEST = 1e-30  # so that no change of unit overflows
_NUMBER = r"(\d+(?:\.\d*)?(?:e[-+]?\d+)?)"
_NAME_PATTERNS = (
    re.compile(rf"{_NUMBER}[ _]*(nm|um|cm-1|nanometers?|micrometers?|microns?)(?![a-z])"),
    re.compile(rf"\(\s*{_NUMBER}()\s*\)$"),
    re.compile(rf"^{_NUMBER}()$"),
)
_LABELLED = re.compile(
    rf"(?:b|band|w[a-z]*|r|rrs|rho[a-z]*|l[tw]|refl[a-z]*|rad[a-z]*)[ _:=-]*{_NUMBER}"
)
_OPTICAL_NM = 300, 15_000
# What the user says of the files that are being read, and the option by which to say it.
_SAID_UNIT: ContextVar[tuple[str | None, str]] = ContextVar("unit", default=(None, ""))


@contextmanager
def unit_unless_stated(unit: str | None, option: str) -> Iterator[None]:
    """Within it, every reader takes band positions that have no unit to be in this one."""
    if unit not in (None, "nm", "um", "cm-1"):
        raise InputError(f"{option} must be nm, um or cm-1, not {unit}.")
    token = _SAID_UNIT.set((unit, option))
    try:
        yield
    finally:
        _SAID_UNIT.reset(token)


def said_unit() -> str | None:
    return _SAID_UNIT.get()[0]


def to_nanometres(
    centres: np.ndarray, widths: np.ndarray | None, unit: str, notes: list[str]
) -> tuple[tuple[float, ...] | None, tuple[float, ...] | None]:
    """Centres and widths (bands,), given in `unit` ("" if unknown). Guesses go to `notes`."""
    unit = _plain(unit).removesuffix("s")
    known = unit in _NM_PER_UNIT or unit in _NM_TIMES_UNIT
    counts_bands = centres[0] in (0, 1) and bool(np.all(np.diff(centres) == 1))
    if unit == "index" or (counts_bands and not known):
        notes.append("The wavelengths are band numbers and are ignored.")
        return None, None
    if not _SMALLEST < centres.min() <= centres.max() < 1 / _SMALLEST:
        notes.append("The wavelengths are not all positive and are ignored.")
        return None, None
    if not known:
        unit = said_unit() or unit
    if unit in _NM_TIMES_UNIT:
        nanometres = _NM_TIMES_UNIT[unit] / centres
    else:
        nanometres = centres * _nm_per_unit(centres, unit, notes)
    if widths is None:
        return _rounded(nanometres), None
    share = float(np.median(widths / centres))
    if share > 1 or 0 < share < 5e-5:  # one of the two lists is in nm and the other in um
        widths = widths * (1e-3 if share > 1 else 1e3)
    return _rounded(nanometres), _rounded(widths * nanometres / centres)


def from_band_names(names: Sequence[str]) -> tuple[np.ndarray, str] | None:
    """Centres and their unit, if each name holds one: "450.2 nm", "Band 3 (0.45)" or "Band_450"."""
    names = [_plain(name) for name in names]
    for pattern in _NAME_PATTERNS:
        found = [matches[-1] for name in names if (matches := pattern.findall(name))]
        if not found or len(found) < len(names) or len({unit for _, unit in found}) > 1:
            continue
        centres, unit = np.array([float(number) for number, _ in found]), found[0][1]
        whole = bool(np.all(centres == np.round(centres)))
        band_numbers = not unit and whole and centres.min() < 300
        if not band_numbers and np.isfinite(centres).all() and np.ptp(centres) > 0:
            return centres, unit
    labelled = [float(match[1]) for name in names if (match := _LABELLED.fullmatch(name))]
    if len(labelled) == len(names) > 1 and could_be_centres(np.array(labelled)):
        return np.array(labelled), ""
    return None


def could_be_centres(numbers: np.ndarray) -> bool:
    """Whether the numbers in names are wavelengths, and not a count of bands or dates."""
    low, high = _OPTICAL_NM
    scale = 1e3 if numbers.max() < _LARGEST_UM and np.any(numbers % 1) else 1
    distinct = len(set(numbers)) == len(numbers)
    return distinct and low <= numbers.min() * scale and numbers.max() * scale <= high


def _nm_per_unit(centres: np.ndarray, unit: str, notes: list[str]) -> float:
    stated = _NM_PER_UNIT.get(unit)
    likely, name = (1e3, "micrometres") if centres.max() < _LARGEST_UM else (1.0, "nanometres")
    if stated is not None and (stated == likely or stated not in (1.0, 1e3)):
        return stated
    cause = "have no known unit" if stated is None else f"cannot be in the stated unit ({unit})"
    note = f"The wavelengths {cause}; by their size they are taken as {name}."
    if stated is None and likely == 1 and (option := _SAID_UNIT.get()[1]):
        note += f" If they are wavenumbers, give {option} cm-1."
    notes.append(note)
    return likely


def _plain(text: str) -> str:
    text = re.sub(PER_CM, "cm-1", text.lower())
    return re.sub("[\u00b5\u03bc]", "u", text).replace("metre", "meter").strip()


def _rounded(values: np.ndarray) -> tuple[float, ...]:
    """Without the last-digit noise of a change of unit."""
    return tuple(float(f"{value:.12g}") for value in values)
