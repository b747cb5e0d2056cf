"""What `teach` is given: recordings and tables, and which of their pixels are which object."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from gpu_stages.arrays import Doubles, Indices
from gpu_stages.core.blocked_scene import BlockedScene
from gpu_stages.core.solver import Solver
from gpu_stages.inspection.sampling import gather, spread
from gpu_stages.settings import MAX_ENDMEMBERS
from streamer.errors import InputError
from streamer.formats import Cube, Spectra
from streamer.formats.cubes.cube import ArrayCube
from streamer.formats.readers import holds_spectra
from streamer.formats.wavelengths import unit_unless_stated
from streamer.job.known_materials import by_class
from streamer.job.known_spectra import paths_in
from streamer.job.labels import Labels, Rectangle, heading_of, parse_rectangle, read_rectangles
from streamer.job.sources import open_source

ONE_CLASS = "sample"  # of objects that have a quantity, and a name each
BELT_DEVIATIONS = 6.0  # a pixel that is so far from the belt's usual ones is of an object
LEAST_DIFFERENCE = 0.01  # of the belt's level, for a recording without noise
LEAST_OBJECT = 4  # pixels
_SURELY_CLASSES = 4  # so few names are too few samples for a regression
_EDGE_PIXELS = 4000
_OBJECT_COLUMN = r"(object|sample|piece|specimen)([ _]?(id|no|number|name))?|id"
_CORNERS = np.ones((3, 3), bool)


@dataclass
class Marks:
    labels: Labels
    objects: Indices  # (lines, samples) their numbers, from 1, where there is a label
    values: dict[str, Doubles] = field(default_factory=dict)  # by quantity and object; or NaN


@dataclass(frozen=True)
class Recording:
    """A cube with its labels, a cube whose objects are all of one class, or a table of spectra."""

    file: str
    labels: Path | None = None
    names: Sequence[str] = ()  # of the labels
    regions: Path | None = None
    rectangles: Sequence[str] = ()
    rest: str | None = None  # the class of all that is not marked
    all_are: str | None = None  # the class of every object that stands out from the belt
    class_column: str | None = None
    one_class: bool | None = None  # of all its measured objects; None leaves that to their names

    def open(self, reading: Mapping[str, Any]) -> tuple[Cube, Spectra | None]:
        """A table comes also as a cube, with a line for each spectrum."""
        try:
            return open_source(self.file, **reading).cube, None
        except InputError:
            if not holds_spectra(self.file):
                raise
        from streamer.formats.libraries import read_library, with_sidecar

        with unit_unless_stated(reading.get("wavelength_unit"), "--wavelength-unit"):
            table = with_sidecar(read_library(paths_in(self.file)), Path(self.file))
        cube = ArrayCube(table.values[:, None], Path(self.file).stem)
        facts = "wavelengths_nm", "good_bands", "reflectance_scale"
        cube.info = replace(cube.info, **{name: getattr(table, name) for name in facts})
        return cube, table

    @property
    def is_marked(self) -> bool:
        return bool(self.labels or self.regions or self.rectangles)

    def marks(self, cube: Cube, quantities: Sequence[str]) -> Marks:
        """Each rectangle is an object, and so is each patch of a label image."""
        shape = cube.lines, cube.info.samples
        labels = Labels(np.zeros(shape, np.int16), [])
        if self.labels:
            labels = Labels.of_image(self.labels, self.names, shape, cube.info)
        listed: list[Rectangle] = []
        values: dict[str, Doubles] = {}
        if self.regions:
            listed, values = read_rectangles(self.regions, labels.notes, quantities)
        names = self._class_names([each[0] for each in listed], values, labels.notes)
        listed = [(name, *each[1:]) for name, each in zip(names, listed, strict=True)]
        listed += map(parse_rectangle, self.rectangles)
        objects = np.zeros(shape, np.int64)
        count = len(listed)
        for value in range(1, len(labels.names) + 1):
            patches, found = ndimage.label(labels.image == value, _CORNERS)
            objects += np.where(patches, patches + count, 0)
            count += found
        labels.add(listed)
        for number, (_, top, bottom, left, right) in enumerate(listed, 1):
            objects[top : bottom + 1, left : right + 1] = number
        if self.rest:
            objects[labels.image == 0] = count + 1
            labels.fill(self.rest)
        if not labels.names:
            raise InputError(f"{self.regions} holds no rectangle.")
        unmeasured = 1, count + 1 - len(names)
        values = {x: np.pad(own, unmeasured, constant_values=np.nan) for x, own in values.items()}
        return Marks(labels, objects, values)

    def marks_of_table(self, table: Spectra, quantities: Sequence[str]) -> Marks:
        """Each spectrum is an object, unless a column such as `object` or `sample` joins some."""
        numbers = {heading: np.array(x, float) for heading, x in table.quantities.items()}
        values = {x: numbers[heading_of(x, list(numbers), self.file)] for x in quantities}
        classified = by_class(table, self.class_column)
        notes = list(classified.notes)
        names = self._class_names(classified.names, values, notes)
        distinct = {name: value for value, name in enumerate(dict.fromkeys(names), 1)}
        if len(distinct) > MAX_ENDMEMBERS:
            raise InputError(
                f"{self.file} has {len(distinct)} classes, and the most is {MAX_ENDMEMBERS}: "
                "--class-column says which column holds them."
            )
        owners: Sequence[object] = range(len(names))
        for heading, column in table.columns.items():
            if re.fullmatch(_OBJECT_COLUMN, heading.casefold()) and column != classified.names:
                owners = column
        keys = list(map(str, zip(names, owners, *values.values(), strict=True)))
        _, firsts, objects = np.unique(keys, return_index=True, return_inverse=True)
        order = np.argsort(firsts)  # so that the numbers follow the table
        values = {name: np.append(np.nan, own[firsts[order]]) for name, own in values.items()}
        image = np.array([[distinct[name]] for name in names], np.int16)
        return Marks(
            Labels(image, list(distinct), notes), np.argsort(order)[objects, None] + 1, values
        )

    def marks_by_search(self, scene: BlockedScene, shape: tuple[int, int]) -> Marks:
        """The objects are what differs from the belt, and the belt is what lines the edges."""
        name, belt_name = str(self.all_are), self.rest or "belt"
        edges = np.ones(shape, bool)
        edges[1:-1, 1:-1] = False
        pixels = np.flatnonzero(edges)
        sample = gather(scene, pixels[spread(len(pixels), _EDGE_PIXELS)])
        if not len(sample.pixels):
            raise InputError(f"The edges of {self.file} have no data, so they show no belt.")
        belt = scene.cleaning.blank(np.median(sample.spectra, axis=0))
        solver = Solver.of(belt[None] if belt.any() else scene.cleaning.blank(belt + 1)[None])
        parts = zip(*scene.map(lambda backend, block: backend.unmix(block, solver)), strict=True)
        gain, misfit = (np.concatenate(part).reshape(shape) for part in parts)
        differs = np.zeros(shape, bool)
        for image in gain, misfit / np.sqrt(np.mean(solver.endmembers**2)):
            usual = image.ravel()[sample.pixels]
            deviation = 1.48 * np.median(np.abs(usual - np.median(usual)))
            differs |= np.abs(image - np.median(usual)) > max(
                BELT_DEVIATIONS * deviation, LEAST_DIFFERENCE
            )
        objects = ndimage.label(differs, _CORNERS)[0].astype(np.int64)
        objects[(np.bincount(objects.ravel()) < LEAST_OBJECT)[objects]] = 0
        if name == belt_name or not objects.any():
            notes = [f"Nothing stands out in {self.file}, so all of it is taken as {name}."]
            labels = Labels(np.ones(shape, np.int16), [name], notes * (name != belt_name))
            return Marks(labels, np.ones(shape, np.int64))
        image = (objects > 0).astype(np.int16)
        image[~ndimage.binary_dilation(objects > 0, _CORNERS)] = 2
        objects[image == 2] = objects.max() + 1
        return Marks(Labels(image, [name, belt_name]), objects)

    def _class_names(
        self, names: Sequence[str], values: dict[str, Doubles], notes: list[str]
    ) -> list[str]:
        """Where most measured objects have a name of their own, these are no classes."""
        if not values or self.one_class is False:
            return list(names)
        measured = np.isfinite(list(values.values())).max(axis=0)
        distinct = len(set(np.array(names)[measured]))
        if not self.one_class and distinct <= max(measured.sum() / 2, _SURELY_CLASSES):
            return list(names)
        notes.append(f"Few measured objects share a name, so all are of one class, {ONE_CLASS!r}.")
        return [ONE_CLASS if has else name for name, has in zip(names, measured, strict=True)]
