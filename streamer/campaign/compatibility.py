"""Whether files are alike enough for one set of endmembers."""

from collections.abc import Mapping

import numpy as np

from streamer.errors import InputError
from streamer.job.pipeline import Pipeline
from streamer.scene_info import SceneInfo

LARGEST_DRIFT = 0.1  # of the usual distance between bands


def common_description(infos: Mapping[str, SceneInfo], pipeline: Pipeline) -> SceneInfo:
    """Of descriptions by file, the first with wavelengths. Raises InputError unless all agree."""
    first = next((file for file, info in infos.items() if info.wavelengths_nm), next(iter(infos)))
    for file, info in infos.items():
        if difference := _difference(infos[first], info):
            raise InputError(
                f"--joint needs the same bands in every file, but {first} has {difference[0]} "
                f"and {file} has {difference[1]}."
            )
    scales = {pipeline.calibrated(info).reflectance_scale: file for file, info in infos.items()}
    stated = [f"{scale:g} in {file}" for scale, file in scales.items() if scale]
    if len(stated) > 1:
        raise InputError(
            "--joint needs the same units in every file, "
            f"but a reflectance of 1 is {stated[0]} and {stated[1]}."
        )
    return infos[first]


def _difference(first: SceneInfo, other: SceneInfo) -> tuple[str, str] | None:
    if first.bands != other.bands:
        return f"{first.bands} bands", f"{other.bands}"
    if first.wavelengths_nm and other.wavelengths_nm and first.bands > 1:
        ours, theirs = np.array(first.wavelengths_nm), np.array(other.wavelengths_nm)
        band = int(np.abs(ours - theirs).argmax())
        if abs(ours[band] - theirs[band]) > LARGEST_DRIFT * np.median(np.abs(np.diff(ours))):
            return f"band {band} at {ours[band]:g} nm", f"it at {theirs[band]:g} nm"
    return None
