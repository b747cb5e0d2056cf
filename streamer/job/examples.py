"""The labelled pixels of one or more recordings, as `teach` learns from them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from gpu_stages.arrays import Affine, Doubles, Flags, Floats, Indices
from gpu_stages.core.data_quality import settle_cleaning
from gpu_stages.errors import UnmixingError
from gpu_stages.final.run import local_scene
from gpu_stages.inspection.sampling import gather, spread
from gpu_stages.settings import MAX_ENDMEMBERS
from gpu_stages.spectra.library import FAIR_COVERAGE, resample
from gpu_stages.spectra.naming import UNKNOWN
from gpu_stages.spectra.teaching import Examples
from streamer.errors import InputError
from streamer.job.pipeline import Pipeline
from streamer.job.recordings import Marks, Recording
from streamer.scene_info import SceneInfo

CLASS_PIXELS = 2000  # are taken of each class for a file of materials, spread over its regions
MODEL_PIXELS, MODEL_VALUES = 40_000, 10_000_000  # are taken in all for a model, at most
PICTURE_SIDE = 600
_FEWEST_INNER = 4  # pixels; a region that has fewer inside its edge keeps the edge


class Picture(NamedTuple):
    """A recording, thinned to (rows, columns)."""

    name: str
    shape: tuple[int, int]  # its own lines and samples
    brightness: Floats  # NaN without data
    objects: Indices  # as in Labelled.examples, and -1 without a label


@dataclass(frozen=True)
class Labelled:
    info: SceneInfo  # of the first recording, after calibration
    names: tuple[str, ...]  # of the classes
    examples: Examples  # over all bands, NaN in those not in use; each region is an object
    values: dict[str, Doubles]  # by quantity, (n,) for each example, or NaN
    pictures: list[Picture]
    notes: list[str]

    @property
    def used(self) -> Flags:
        return np.asarray(np.isfinite(self.examples.spectra).all(axis=0))

    def in_bands(self, used: Flags) -> Examples:
        return self.examples._replace(spectra=self.examples.spectra.compress(used, axis=1))

    def like(self, first: "Labelled") -> "Labelled":
        """On the bands and the scale of another recording."""
        ours, theirs = self.info, first.info
        grids = ours.wavelengths_nm, theirs.wavelengths_nm
        own, other = (None if grid is None else np.array(grid) for grid in grids)
        try:
            spectra = resample(self.examples.spectra, own, other, theirs.bands)
        except UnmixingError:
            spectra = np.full((1, theirs.bands), np.nan)
        if np.isfinite(spectra[0, first.used]).mean() < FAIR_COVERAGE:
            raise InputError(f"{ours.name} lacks too many of the bands of {theirs.name}.")
        if ours.reflectance_scale and theirs.reflectance_scale:
            spectra *= theirs.reflectance_scale / ours.reflectance_scale
        return replace(self, info=theirs, examples=self.examples._replace(spectra=spectra))


def read_labelled(
    recordings: Sequence[Recording],
    pipeline: Pipeline,
    reading: Mapping[str, Any],
    quantities: Sequence[str] | None,
) -> Labelled:
    """For a model with these quantities or, with None, for a file of materials."""
    parts = [_read(each, pipeline, reading, quantities, len(recordings)) for each in recordings]
    parts[1:] = [part.like(parts[0]) for part in parts[1:]]
    names = tuple(dict.fromkeys(name for part in parts for name in part.names))
    if len(names) > MAX_ENDMEMBERS:
        raise InputError(f"There may be {MAX_ENDMEMBERS} classes at most.")
    if UNKNOWN in names:
        raise InputError(f"no material may be called {UNKNOWN}: that is what fits none")
    columns, pictures, first = [], [], 0
    for part in parts:
        spectra, classes, objects = part.examples
        renamed = np.array([names.index(name) for name in part.names])
        columns.append((spectra, renamed[classes], objects + first))
        for picture in part.pictures:
            numbers = np.where(picture.objects < 0, -1, picture.objects + first)
            pictures.append(picture._replace(objects=numbers))
        first += objects.max() + 1
    examples = Examples(*map(np.concatenate, zip(*columns, strict=True)))
    values = {x: np.concatenate([part.values[x] for part in parts]) for x in quantities or ()}
    notes = list(dict.fromkeys(note for part in parts for note in part.notes))
    return Labelled(parts[0].info, names, examples, values, pictures, notes)


def _read(
    recording: Recording,
    pipeline: Pipeline,
    reading: Mapping[str, Any],
    quantities: Sequence[str] | None,
    recordings: int,
) -> Labelled:
    cube, table = recording.open(reading)
    if table:
        if recording.is_marked:
            raise InputError(f"{recording.file} is a table of spectra, which has its own labels.")
        options = pipeline.options_used(cube.info)  # of which the camera's own do not apply
        pipeline = Pipeline("cpu", bands=options["bands"], bin_bands=options.get("bin_bands"))
    elif not (recording.is_marked or recording.all_are):
        raise InputError(
            "Say which pixels are of which class, with --labels, --region or --regions, or --as."
        )
    cube = pipeline.binned_cube(cube)
    with cube, local_scene(pipeline.blocks(cube), pipeline.backend) as declared:
        cleaning = settle_cleaning(declared.cleaning, declared.survey)[0]
        if not cleaning.bands.any():
            raise InputError(f"All the pixels of {recording.file} are the same.")
        scene, shape = declared.through(cleaning), (cube.lines, cube.info.samples)
        if table:
            marks = recording.marks_of_table(table, quantities or ())
        elif recording.is_marked:
            marks = recording.marks(cube, quantities or ())
        else:
            marks = recording.marks_by_search(scene, shape)
        if quantities is None:
            pixels = _inner_pixels(marks)
        else:
            budget = min(MODEL_PIXELS, MODEL_VALUES // cube.info.bands) // recordings
            pixels = _pixels_of_each_object(marks, budget // len(marks.labels.names))
        sample = gather(scene, pixels)
        pictures = []
        if quantities is not None and not table:
            mean = Affine(cleaning.bands[:, None] / cleaning.band_count, np.zeros(1))
            blocks = scene.map(lambda backend, block: backend.coordinates(block, mean)[..., 0])
            thinned = tuple(slice(None, None, -(-side // PICTURE_SIDE)) for side in shape)
            numbers = np.where(marks.labels.image > 0, marks.objects, -1)[thinned]
            brightness = np.concatenate(list(blocks))[thinned]
            pictures.append(Picture(cube.info.name, shape, brightness, numbers))
    classes = marks.labels.image.ravel()[sample.pixels].astype(np.int64) - 1
    objects = marks.objects.ravel()[sample.pixels]
    for kind, name in enumerate(marks.labels.names):
        if kind + 1 not in marks.labels.image:
            raise InputError(f"No pixel is left with the label {name!r}.")
        if kind not in classes:
            raise InputError(f"No pixel of {name!r} has data: all are fill, saturated or masked.")
    examples = Examples(np.where(cleaning.bands, sample.spectra, np.nan), classes, objects)
    unmeasured = np.full(objects.max() + 1, np.nan)
    values = {name: marks.values.get(name, unmeasured)[objects] for name in quantities or ()}
    notes = [*cube.notes, *marks.labels.notes, *pipeline.notes_for(cube.info)]
    notes += [warning.text for warning in pipeline.warnings_for(cube.info)]
    info = pipeline.calibrated(cube.info)
    return Labelled(info, tuple(marks.labels.names), examples, values, pictures, notes)


def _inner_pixels(marks: Marks) -> Indices:
    """Ascending. Those at a region's edge are mixed with what lies beside it."""
    chosen = []
    for value in range(1, len(marks.labels.names) + 1):
        own = marks.labels.image == value
        regions = ndimage.label(own, np.ones((3, 3)))[0]
        inner = ndimage.binary_erosion(own, border_value=1)
        small = np.bincount(regions[inner], minlength=regions.max() + 1) < _FEWEST_INNER
        pixels = np.flatnonzero(inner | (own & small[regions]))
        chosen.append(pixels[spread(len(pixels), CLASS_PIXELS)])
    return np.sort(np.concatenate(chosen))


def _pixels_of_each_object(marks: Marks, most: int) -> Indices:
    """Ascending, and up to about so many of a class. Its largest objects give up the most."""
    chosen = [np.empty(0, np.int64)]
    for value in range(1, len(marks.labels.names) + 1):
        pixels = np.flatnonzero(marks.labels.image == value)
        owners = marks.objects.ravel()[pixels]
        order = np.argsort(owners, kind="stable")
        members = sorted(
            np.split(pixels[order], np.flatnonzero(np.diff(owners[order])) + 1), key=len
        )
        left = most
        for place, own in enumerate(members):
            chosen.append(own[spread(len(own), max(left // (len(members) - place), 1))])
            left -= len(chosen[-1])
    return np.sort(np.concatenate(chosen))
