"""Where each panel goes, on a terminal of any size."""

from textual.geometry import Region

PAGES = ("overview", "picture", "journal", "timing")
_GUTTER = 2
_FEW_BARS = 3
_THREE_COLUMNS, _TWO_COLUMNS, _ROOMY = 130, 72, 36  # from so many columns, columns and rows

Places = dict[str, Region]
# The panels of bars with how many each has. Where only one fits, that is the first.
Bars = dict[str, int]


def arrange(
    width: int, height: int, page: str, bars: Bars, objects: bool = False, processors: int = 1
) -> Places:
    """The regions of the panels on show."""
    margin = int(width > 80)
    roomy = height >= _ROOMY
    screen = Region(margin, int(roomy), width - 2 * margin, height - roomy)
    listed = processors if processors > 1 else 0
    places = _stack(
        screen, 0, processors=listed, banner=5 if height >= 28 else 4, body=None, keys=1
    )
    if (body := places.pop("body", None)) is None:
        return places
    gap = int(roomy)
    if page == "help":
        return places | {"help": body}
    if page == "journal":
        return places | _stack(body, gap, scenes=None, notices=None, **_objects(objects, None))
    if page == "timing":
        return places | _timing(body, gap, bars)
    for name in list(bars)[1:]:  # the page on timing has them all
        bars = bars | {name: min(bars[name], _FEW_BARS)}
    if page == "picture":
        picture, side = _split(body, body.width - min(max(body.width // 3, 36), 50))
        if width < _TWO_COLUMNS:
            return places | _stack(body, gap, waterfall=None, legend=body.height // 3)
        return places | {"waterfall": picture} | _materials(side, gap, objects)
    if not roomy:
        return places | _compact(body, bars, objects)
    halves = _stack(body, gap, body=None, journal=height // 7)
    places["scenes"], places["notices"] = _split(halves["journal"], body.width * 11 // 20)
    if width < _TWO_COLUMNS:
        return places | _timing(halves["body"], gap, bars)
    if width < _THREE_COLUMNS:
        left, right = _split(halves["body"], body.width // 2)
        seen = _seen(right, gap, objects)
    else:
        left, right = _split(halves["body"], body.width * 3 // 10)
        picture, side = _split(right, right.width * 3 // 5)
        seen = {"waterfall": picture} | _materials(side, gap, objects)
    return places | _timing(left, gap, bars) | seen


def _compact(body: Region, bars: Bars, objects: bool) -> Places:
    """The picture gets a column to itself, and only the longest bars show."""
    if body.width < _TWO_COLUMNS - 2:
        return _timing(body, 0, bars)
    left, right = _split(body, max(body.width * 2 // 5, 39))
    short = body.height // 6
    name, count = next(iter(bars.items()))
    first = {name: 1 + min(count, short)}
    told = _stack(left, 0, timeline=None, distribution=3, **first, scenes=short, notices=short)
    return told | _seen(right, 0, objects)


def _seen(column: Region, gap: int, objects: bool) -> Places:
    quarter = column.height // 4
    legend = quarter + (not objects)
    return _stack(column, gap, waterfall=None, legend=legend, **_objects(objects, quarter))


def _objects(shown: bool, height: int | None) -> dict[str, int | None]:
    return {"objects": height} if shown else {}


def _timing(column: Region, gap: int, bars: Bars) -> Places:
    most = column.height // (len(bars) + 1) - gap * (len(bars) - 1)
    heights = {name: min(1 + count, most) for name, count in sorted(bars.items())}
    rest = column.height - sum(heights.values())
    spread = max(rest // 3, 5) if rest >= 10 + gap * len(bars) else 3
    return _stack(column, gap, timeline=None, distribution=spread, **heights)


def _materials(column: Region, gap: int, objects: bool) -> Places:
    spectrum = min(column.height // 3 + 1, 11)
    return _stack(column, gap, legend=None, **_objects(objects, None), spectrum=spectrum)


def _split(region: Region, left_width: int) -> tuple[Region, Region]:
    x, y, width, height = region
    rest = left_width + _GUTTER
    return Region(x, y, left_width, height), Region(x + rest, y, width - rest, height)


def _stack(region: Region, gap: int, **heights: int | None) -> Places:
    """From the top down. Those without a height share the rest; one without room is left out."""
    rest = region.height - gap * (len(heights) - 1) - sum(each or 0 for each in heights.values())
    sharing = sum(each is None for each in heights.values())
    places, y = {}, region.y
    for name, wanted in heights.items():
        height = min(rest // sharing if wanted is None else wanted, region.bottom - y)
        if height > 0:
            places[name] = Region(region.x, y, region.width, height)
            y += height + gap
    return places
