"""--bin-bands: a scene whose neighbouring bands are averaged before anything else."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from gpu_stages.arrays import Raw
from gpu_stages.core.binning import BandGroups, binned_dtype
from gpu_stages.core.cleaning import KERNEL_DTYPES, Calibration, kernel_dtype
from gpu_stages.errors import UnmixingError
from streamer.formats import Cube
from streamer.formats.cubes.cube import rule_of
from streamer.scene_info import SceneInfo

_VALUES_AT_A_TIME = 2**20  # that are read, so that they are binned while in the cache


@dataclass(frozen=True)
class BinnedInfo(SceneInfo):
    """References and given spectra are brought onto the source's bands, and binned as lines are."""

    source: SceneInfo = field(kw_only=True)
    bin_size: int = field(kw_only=True)
    saturation: float | None = field(kw_only=True)  # of the source's values

    @cached_property
    def groups(self) -> BandGroups:
        return BandGroups(self.bin_size, self.source.bands, self.source.good_bands)

    @cached_property
    def _limits(self) -> Raw:
        return rule_of(self.source, saturation=self.saturation).limits

    def binned(self, raw: Raw, out: Raw | None = None) -> Raw:
        """A line (samples, bands) of this scene, from one of its source."""
        return self.groups.line(raw, self._limits, out)

    def calibration(self, frames: Calibration) -> Calibration:
        """From that of the source's bands."""
        if frames.gain.shape != (self.samples, self.source.bands):
            raise UnmixingError(
                "the calibration frames have {} samples and {} bands, ".format(*frames.gain.shape)
                + f"but the scene has {self.samples} and {self.source.bands} before --bin-bands"
            )
        return self.groups.calibration(frames)


def binned_info(info: SceneInfo, size: int | None, saturation: float | None) -> SceneInfo:
    """The description itself, if there is nothing to bin."""
    if size is None or size == 1:
        return info
    groups = BandGroups(size, info.bands, info.good_bands)
    facts: dict[str, Any] = {x.name: getattr(info, x.name) for x in fields(SceneInfo)}
    facts["bands"] = len(groups)
    facts["dtype"] = binned_dtype(kernel_dtype(info.dtype)).name
    facts["ignore_value"] = facts["fwhm_nm"] = None
    if info.good_bands:
        facts["good_bands"] = tuple(groups.good.tolist())
    if info.wavelengths_nm:
        centres = np.array(info.wavelengths_nm)
        facts["wavelengths_nm"] = tuple(groups.means(centres).round(6).tolist())
        if info.fwhm_nm:
            widths = groups.widths(centres, np.array(info.fwhm_nm))
            facts["fwhm_nm"] = tuple(widths.round(6).tolist())
    return BinnedInfo(**facts, source=info, bin_size=size, saturation=saturation)


def warm_up_binning(size: int, dtypes: Iterable[DTypeLike]) -> list[str]:
    """Load the kernels for lines of these types, by default of all. Gives the binned types."""
    binned = []
    for dtype in list(dtypes) or KERNEL_DTYPES:
        info = binned_info(SceneInfo("", None, 2, 2 * size, np.dtype(dtype).name), size, None)
        assert isinstance(info, BinnedInfo)
        binned.append(info.binned(np.ones((2, 2 * size), dtype)).dtype.name)
    return binned


def unbinned(info: SceneInfo) -> SceneInfo:
    """The same scene, or the same cut of it, as its sensor or file has it."""
    if not isinstance(info, BinnedInfo):
        return info
    return replace(info.source, name=info.name, lines=info.lines, georeference=info.georeference)


def binned_cube(cube: Cube, size: int | None, saturation: float | None) -> Cube:
    """It owns the cube, which it is if there is nothing to bin."""
    info = binned_info(cube.info, size, saturation)
    return _BinnedCube(cube, info) if isinstance(info, BinnedInfo) else cube


class _BinnedCube(Cube):
    def __init__(self, cube: Cube, info: BinnedInfo) -> None:
        super().__init__(info, cube.notes)
        self._cube = cube
        self._binned = info.binned

    def _read(self, start: int, stop: int) -> Raw:
        source = self._cube.info
        step = max(1, _VALUES_AT_A_TIME // (source.samples * source.bands))
        lines = np.empty((stop - start, source.samples, self.info.bands), self.info.dtype)
        for first in range(start, stop, step):
            stored = self._cube.read_as_stored(first, min(first + step, stop))
            for row, raw in enumerate(stored, first - start):
                self._binned(raw, lines[row])
        return lines

    def close(self) -> None:
        self._cube.close()
