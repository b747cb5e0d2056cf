"""Which axis of a stored array holds the lines, which the samples and which the bands."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import permutations

import numpy as np

from streamer.errors import InputError
from streamer.formats.variables import BAND_AXIS, WAVELENGTHS, Container, Shape, Variable, eos_block
from streamer.scene_info import MAX_BANDS, MAX_LINES, MAX_SAMPLES, SceneInfo

AxisOrder = tuple[int, ...]  # the stored axes of the lines, the samples and the bands
ROLES = ("lines", "samples", "bands")
LATITUDE, LONGITUDE = r"(nav)?lat(itude)?s?(vnir)?", r"(nav)?lon(g|gitude)?s?(vnir)?"

# The usual ones first: bands last, then first, and lines before samples.
_ORDERS = sorted(permutations(range(3)), key=lambda x: (x[0] > x[1], (1, 2, 0)[x[2]]))
_INTERLEAVES = {"bip": "lsb", "bil": "lbs", "bsq": "bls"}
_SPELLINGS = (r"l|y|lines?|rows?", r"s|x|samples?|col(umn)?s?", r"b|bands?|wavelengths?")
# The first that fits counts: pixels_per_line are samples.
_WORDS = (
    (2, BAND_AXIS),
    (
        1,
        r"cross|\bn?(x|xdim|xc|r?lon|longitude|east(ing)?|samples?|col(umn)?s?|pixels?|points?|width)\b",
    ),
    (0, r"along|downtrack|\bn?(y|ydim|yc|r?lat|latitude|north(ing)?|height)\b"),
    (0, r"\bn?(scan|(scan)?line|row|frame)s?\b"),
)
_SAMPLED = 24  # indices along each axis
_FEWEST_SAMPLED = 8
_COMPONENTS = 5
_CLEARLY_LESS = 0.4  # misfit, as a share of the next axis's
_LEAST_PROFILE = 0.02  # the share of the variance that the mean spectrum must explain


@dataclass(frozen=True)
class Hints:
    """What the user says of a file."""

    variable: str | None = None
    shape: Shape | None = None
    order: AxisOrder | None = None
    has_wavelengths: Callable[[int], bool] = lambda bands: False  # whether so many are given
    is_scene: bool = True  # and not reference frames, whose values tell nothing of the axes
    wants_geolocation: bool = False  # the cube is to have it, which takes time and memory

    def unused(self, info: SceneInfo) -> list[str]:
        """The notes for a file that leaves nothing open."""
        named = self.variable or self.shape not in (None, (info.lines, info.samples))
        notes = ["The file describes one cube; --variable and --shape are unused."] * bool(named)
        return notes + ["The file states its axes; --axes is unused."] * bool(self.order)


def parse_axes(axes: str | Sequence[str] | None) -> AxisOrder | None:
    if axes is None:
        return None
    text = (axes if isinstance(axes, str) else ",".join(map(str, axes))).strip().lower()
    words = re.findall("[a-z]+", _INTERLEAVES.get(text, text))
    words = list(words[0]) if len(words) == 1 else words
    found = [[i for i, word in enumerate(words) if re.fullmatch(x, word)] for x in _SPELLINGS]
    if len(words) != 3 or any(len(axis) != 1 for axis in found):
        raise InputError(
            "--axes must name lines, samples and bands in the order in which they are stored, "
            f"such as bands,lines,samples, not {text}."
        )
    return tuple(axis for (axis,) in found)


def spelled(order: AxisOrder) -> str:
    return ", ".join(ROLES[order.index(axis)] for axis in range(3))


def _roles(file: Container, array: Variable) -> list[int | None]:
    """For each axis, the index in ROLES that its name or its coordinate's attributes give."""
    labels = file.text("dimensionlabels|dims|dimensions|axes", array)
    names = re.findall(r"\w+", labels or eos_block(file, array)["DimList"])
    roles = []
    for axis, name in enumerate(array.axes if any(array.axes) or len(names) != 3 else names):
        coordinate = file.coordinate(array, axis)
        said = [coordinate.text(x) for x in ("axis", "standard_name")] if coordinate else []
        said += [coordinate.text("long_name")] if coordinate else []
        roles.append(next((x for x in map(_role, [*said, name]) if x is not None), None))
    return roles or [None] * len(array.shape)


def find_order(
    file: Container,
    cube: Variable,
    hints: Hints,
    notes: list[str],
    usual: bool = True,
    known: AxisOrder | None = None,
) -> AxisOrder:
    """Narrow the six orders by each piece of evidence, the strongest first.

    What is then open is settled by the order that such files are `known` to have, or else by the
    values and by custom, which is bands last, if the format has one (`usual`).
    """
    orders = [hints.order] if hints.order else _ORDERS
    if not any(_can_be_read(cube, x) for x in orders):
        return orders[0]  # to be refused by its size, before any value is loaded
    if hints.shape:
        orders = [x for x in orders if _plane(cube, x) == hints.shape]
        if not orders:
            raise InputError(
                "{} in {} does not have {} x {} pixels.".format(cube, file.path, *hints.shape)
            )
    reason, against = "", []
    for name, fits in _evidence(file, cube, hints):
        kept = [x for x in orders if fits(x)]
        if not kept and any(map(fits, _ORDERS)):
            against.append(name)
        elif kept and (_band_axes(kept) != _band_axes(orders) or kept[0] != orders[0]):
            reason = f"by {name}" * (name != "the names of the axes")
        orders = kept or orders
    if known in orders:
        orders, reason = [known], ""
    elif len(_band_axes(orders)) > 1 and not hints.shape:
        orders, reason = _by_values(file, cube, orders, hints, usual)
    if reason:
        notes.append(f"The axes are taken to be ({spelled(orders[0])}); {reason}.")
    if against:
        notes.append(
            f"The axes are read as ({spelled(orders[0])}), against {' and '.join(against)}; "
            "if that is wrong, give --axes."
        )
    return orders[0]


def _role(text: str) -> int | None:
    words = re.sub("[^a-z]+", " ", text.lower())
    return next((role for role, pattern in _WORDS if re.search(pattern, words)), None)


def _plane(cube: Variable, order: AxisOrder) -> tuple[int, ...]:
    return cube.shape[order[0]], cube.shape[order[1]]


def _can_be_read(cube: Variable, order: AxisOrder) -> bool:
    limits = MAX_LINES, MAX_SAMPLES, MAX_BANDS
    return all(0 < cube.shape[axis] <= limit for axis, limit in zip(order, limits, strict=True))


def _band_axes(orders: list[AxisOrder]) -> set[int]:
    return {order[2] for order in orders}


def _evidence(
    file: Container, cube: Variable, hints: Hints
) -> Iterator[tuple[str, Callable[[AxisOrder], bool]]]:
    roles = _roles(file, cube)
    named = {role: roles.index(role) for role in range(3) if roles.count(role) == 1}
    yield "the names of the axes", lambda x: all(x[role] == axis for role, axis in named.items())
    given = [hints.has_wavelengths(size) for size in cube.shape]
    listed = [file.listed(WAVELENGTHS, cube, size) is not None for size in cube.shape]
    yield "the number of wavelengths", lambda x: (given if any(given) else listed)[x[2]]
    planes = [x.squeezed(2).shape for x in file.variables if x.is_named(LATITUDE)]
    yield "the shape of the latitudes", lambda x: sorted(_plane(cube, x)) in map(sorted, planes)
    if named.keys() <= {2} and not (hints.shape or hints.order):
        yield "the shape of the latitudes", lambda x: _plane(cube, x) in planes
    eos = eos_block(file, cube)
    grid = tuple(int(x) for x in (eos.get("YDim", ""), eos.get("XDim", "")) if x.isdecimal())
    yield "the size of the grid", lambda x: _plane(cube, x) == grid
    sizes = [x.shape for x in file.variables if x.is_named(r".*(mask|gt|labels?|groundtruth)")]
    vectors = [file.vector(x, cube.shape) for x in (f"y|{LATITUDE}", f"x|{LONGITUDE}")]
    sizes += [tuple(x.size for x in vectors if x), file.counts() or ()]
    yield "the sizes of other arrays", lambda x: sorted(_plane(cube, x)) in map(sorted, sizes)


def _by_values(
    file: Container, cube: Variable, orders: list[AxisOrder], hints: Hints, usual: bool
) -> tuple[list[AxisOrder], str]:
    """The values may choose where there is no custom. Against a custom, they make it a question."""
    if not hints.is_scene:
        return orders, "--axes can say otherwise"
    axis = _spectral_axis(cube)
    likely = [order for order in orders if order[2] == axis]
    if usual and (not likely or likely[0] == orders[0]):
        return orders, "--axes can say otherwise"
    if likely and not usual:
        return likely, "by the values, and --axes can say otherwise"
    example = spelled((likely or orders)[0]).replace(" ", "")
    raise InputError(
        f"{file.path} does not say which axis of {cube} holds the bands"
        + (f"; by its values it is the {('first', 'second', 'last')[axis or 0]}" * bool(likely))
        + f". Give their order, as in --axes {example}."
    )


def _spectral_axis(cube: Variable) -> int | None:
    """The axis along which a few components explain the values clearly best, if there is one.

    Spectra are mixtures of a few materials, but a scene's rows are no mixtures of a few rows.
    Where they are, as on a belt with lanes, the mean along that axis is flat, unlike a spectrum.
    """
    count = min(_SAMPLED, *cube.shape)
    if count < _FEWEST_SAMPLED:
        return None
    steps = [size // count for size in cube.shape]
    starts = [
        (size - step * (count - 1)) // 2 for size, step in zip(cube.shape, steps, strict=True)
    ]
    index = tuple(slice(x, x + n * (count - 1) + 1, n) for x, n in zip(starts, steps, strict=True))
    values = np.array(cube.load()[index], float)
    values[~((values > -999) & (values < 1e30))] = 0  # fill
    misfits, profiles = [], []
    for axis in range(3):
        rows = np.moveaxis(values, axis, 0).reshape(count, -1)
        energies = np.linalg.eigvalsh(rows @ rows.T)
        misfits.append(max(energies[:-_COMPONENTS].sum(), 1e-9 * energies[-1]))
        profiles.append(rows.mean(axis=1).var())
    best, second, _ = np.argsort(misfits).tolist()
    clear = misfits[best] < _CLEARLY_LESS * misfits[second]
    return best if clear and profiles[best] > _LEAST_PROFILE * values.var() else None
