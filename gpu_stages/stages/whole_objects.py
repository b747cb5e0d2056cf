"""--join whole: the touching components of all classes as one object, unless they are two pieces.

When a component ends, the largest neighbour that is larger than it absorbs it. So specks, rims and
labels flow into the body of their object, which is given once nothing smaller touches it any more.
Two components that are `apart` never absorb each other. Memory grows only with the line's width.
"""

from gpu_stages.stages.components import Amounts, Component, Components, Span

LEAST_PIECE = 0.25  # of the larger piece's pixels; a smaller one is a cap or a label
RIM_PIXELS = 2  # the widest rim
RIM_ROWS = 4  # for which a finished piece waits for its rim


class WholeObjects(Components):
    notes_neighbours = True

    def may_begin(self, component: Component) -> bool:
        if _is_told(component):
            return False
        rank = _rank(component)
        rivals = (x for x in component.touching if _is_told(x) or _rank(x) > rank)
        return all(_apart(component, other) for other in rivals)

    def push(self, row: int, spans: list[Span], amounts: Amounts = ()) -> list[Component]:
        self.waiting += super().push(row, spans, amounts)
        return self._settle(row) if self.waiting else []

    def close(self) -> list[Component]:
        self.waiting += super().close()
        return self._settle(None)

    def _settle(self, row: int | None) -> list[Component]:
        """The objects that are complete after this row, or after the last."""
        complete = []
        before = None
        while len(self.waiting) != before:  # an absorbed part brings its host new neighbours
            before = len(self.waiting)
            parts = sorted(self.waiting, key=_rank)
            self.waiting = []
            for part in parts:
                together = [other for other in part.touching if not _apart(part, other)]
                host = max([part, *together], key=_rank)
                if host is not part:
                    host.take_neighbours(part)
                    host.absorb(_with_absorbed(part))
                elif together and not _has_waited(part, together, row):
                    self.waiting.append(part)
                else:
                    complete.append(_finished(part))
        return complete


def _is_told(part: Component) -> bool:
    return part.announced or bool(part.absorbed and part.absorbed.announced)


def _is_solid(part: Component) -> bool:
    """As a square of 4 x 4 is, but neither a rim nor the maze that noise makes of two classes."""
    return part.pixels >= part.border


def _rank(part: Component) -> tuple[bool, int, tuple[int, int]]:
    return _is_solid(part), part.pixels, part.origin


def _encloses(outer: Component, inner: Component) -> bool:
    rows = outer.first_row <= inner.first_row and inner.last_row <= outer.last_row
    return (
        rows and outer.first_sample <= inner.first_sample <= inner.last_sample <= outer.last_sample
    )


def _apart(one: Component, other: Component) -> bool:
    """Whether they are two pieces: solid, of different classes and like size, and side by side."""
    if one.code == other.code or not (_is_solid(one) and _is_solid(other)):
        return False
    if min(one.pixels, other.pixels) < LEAST_PIECE * max(one.pixels, other.pixels):
        return False
    return not (_encloses(one, other) or _encloses(other, one))


def _has_waited(part: Component, together: list[Component], row: int | None) -> bool:
    """A piece does not wait long for something thin, such as the streak of a bad column."""
    if row is None or not _is_solid(part) or any(map(_is_solid, together)):
        return False
    return row - max(part.last_row, (part.absorbed or part).last_row) > RIM_ROWS


def _with_absorbed(part: Component) -> Component:
    """The union of a component that touches nothing any more, and of all that it absorbed."""
    absorbed = part.absorbed
    part.absorbed = None
    part.votes = {part.code: part.pixels}
    return part.join(absorbed) if absorbed else part


def _finished(part: Component) -> Component:
    for other in part.leave():
        other.crowded = part.crowded = True
    body = part.first_row, part.last_row, part.first_sample, part.last_sample
    is_piece = part.crowded and _is_solid(part)
    whole = _with_absorbed(part)
    if is_piece:  # the rim that it absorbed may run around its neighbours too
        whole.first_row = max(whole.first_row, body[0] - RIM_PIXELS)
        whole.last_row = min(whole.last_row, body[1] + RIM_PIXELS)
        whole.first_sample = max(whole.first_sample, body[2] - RIM_PIXELS)
        whole.last_sample = min(whole.last_sample, body[3] + RIM_PIXELS)
    whole.code = max(sorted(whole.votes), key=whole.votes.__getitem__)
    return whole
