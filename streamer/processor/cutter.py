"""A sensor's scene as one or more scenes of ours: which line is whose, and when each ends."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from time import monotonic

from streamer.formats.geo import georeference
from streamer.processor.context import LINES_PER_REPORT, ProcessorContext
from streamer.processor.cut_state import CutState
from streamer.processor.ledger import Entry, losses_of, products_of
from streamer.processor.live_scene import LiveScene
from streamer.processor.references import ReferenceSchedule
from streamer.processor.stream_materials import StreamMaterials
from streamer.processor.stream_stages import StreamStages
from streamer.scene_info import MAX_LINES, SceneInfo
from streamer.wire import Line, Reference, SceneEnded, SceneStarted

REORDER_ROWS = 16  # a cut with gaps stays open until a row this far past its end has come


@dataclass(frozen=True)
class Ending:
    """A scene that is ready to be written."""

    scene: LiveScene
    lines: int  # that it should have
    complete: bool
    reason: str = "the next cut began"
    last: bool = False  # the sensor's scene ends with it
    resumable: bool = False  # the sensor may yet send it again, so it is not acknowledged
    carry: CutState | None = None  # None unless it is a cut
    earlier: tuple[Entry, ...] = ()  # products that began at the same row, before a replay
    earlier_losses: tuple[int, ...] = ()  # the first rows of those recorded within it
    at: float = field(default_factory=monotonic)  # when its end became known
    given_up: bool = False  # it gets no product, so that live results need not wait
    recovered: bool = False  # from the journal of an earlier processor


class Cutter:
    """Calls deliver with each scene that ends, in order, and the lines that came too late."""

    def __init__(
        self,
        context: ProcessorContext,
        start: SceneStarted,
        deliver: Callable[[Ending, int], None],
        carry: CutState | None = None,
        materials: StreamMaterials | None = None,
    ) -> None:
        """carry and materials are those of the sensor's scene before."""
        self.start = start
        self.scene: LiveScene | None = None  # the newest that is open
        self._worth_preparing = False
        self._too_late = 0  # lines that came when their cut had been closed
        self._next = start.first_row  # where the next cut will begin
        self.carry = CutState.for_stream(start.info, start.carry, carry)
        self._context, self._deliver = context, deliver
        self._references, self._has_new_references = ReferenceSchedule(context), False
        self._stages = StreamStages.of(context, start)
        self._states: dict[int, dict[str, bytes]] = {}  # of the stages, at the ends of open cuts
        self._open: deque[tuple[LiveScene, int]] = deque()  # each with the row past its end
        self._ahead: LiveScene | None = None  # made for the next cut, which may never begin
        products = context.storage.products
        doubled = start.replayed and products
        self._earlier = products_of(context.out, start.scene_id, start.first_row) if doubled else []
        self._losses = losses_of(context.out, start.scene_id) if doubled else []
        longest = MAX_LINES if products or start.info.lines else LINES_PER_REPORT
        self._length = context.scene_lines or longest
        fits = (start.info.lines or MAX_LINES) <= self._length_at(0)
        was_whole = any(e.stamp.complete and not e.stamp.cut_from for e in self._earlier)
        self._whole = start.first_row == 0 and (fits or was_whole)
        self.materials = StreamMaterials.following(
            materials, context.pipeline, start.info, self.carry
        )
        warm = context.pipeline.settings.refine or not self._whole
        self.materials.tracker.end_model(keep_endmembers=warm)
        if self._whole:
            self._open_next()

    def add_reference(self, reference: Reference) -> None:
        """It takes effect with the next line, as a dark and a white one are judged together."""
        self._references.add(reference)
        self._has_new_references = True

    def take(self, lines: Sequence[Line], live: bool) -> None:
        """The caller counts the time as the busy time of `scene`, if that is still open."""
        if self._has_new_references:
            self._cut_at_references()
        scene = self.scene
        if scene is not None:
            for line in lines:
                if not scene.first_row <= line.row < self._next:
                    break
            else:
                scene.take(lines, live)
                if not self._whole:
                    self._close_due(lines[0].received)
                return
        for line in lines:
            self._route(line, live)

    def prepare(self) -> None:
        """Between lines, make the next cut's scene, for which its first line would else wait."""
        first_row, context, stream = self._next, self._context, self.start.info
        if self._open or self._ahead or not self._worth_preparing or first_row == stream.lines:
            return
        began, stop = monotonic(), first_row + self._length_at(first_row)
        info = cut_of(stream, first_row, min(stop, stream.lines or stop) - first_row)
        self._ahead = LiveScene(context, self.start, info, first_row, self.materials, self._stages)
        self._ahead.timer.add_busy(began, monotonic())

    def checkpoint(self) -> tuple[int, CutState] | None:
        """The row after all that have come, and what a replay from there needs.

        None while a line awaits its live result.
        """
        for scene, _ in self._open:
            scene.give_up_on_old_lines()
        if any(scene.waiting for scene, _ in self._open):
            return None
        row = self._next if self.scene is None else self.scene.first_row + self.scene.rows
        states = self._stages.state_at(row) if self._stages else {}
        return row, replace(self._note_model(), stages=states)

    def end(self, end: SceneEnded) -> None:
        """Deliver the rest. The rows that the sensor acquired or announced are expected."""
        if end.lines is not None and not end.resumable:
            self._open_up_to(end.lines - 1, end.lines)
        self._close_all(end, self.start.info.lines if end.lines is None else end.lines)

    def stop(self) -> None:
        """Deliver what has come so far; the sensor keeps it, and the rest."""
        end = SceneEnded(self.start.scene_id, None, False, "the processor was stopped", True)
        self._close_all(end, None)

    def _close_all(self, end: SceneEnded, total: int | None) -> None:
        if self._stages is not None:
            self._stages.end(for_good=not end.resumable)
        self._prepared(None)
        while self._open:
            scene, stop = self._open[0]
            last = len(self._open) == 1
            if last:
                stop = min(stop, max(total or 0, scene.first_row + scene.rows))
            complete = not end.resumable and (end.complete or not last)
            lines = stop - scene.first_row
            if end.resumable and not scene.received:
                self._open.popleft()
                scene.release()
            else:
                self._close_oldest(Ending(scene, lines, complete, end.reason, last, end.resumable))
        self.scene = None
        self.materials.tracker.end_model(keep_endmembers=True)  # which lets go of the last lines

    def _cut_at_references(self) -> None:
        """End the newest cut where the calibration changes, so that a product has only one."""
        self._has_new_references = False
        scene, row = self.scene, self._references.stop_before(self._next)
        if scene is None or row == self._next:
            return
        self._open.pop()
        if row <= scene.first_row and not scene.received:
            scene.release()
            self._next = scene.first_row
            self._open_next()
        else:
            self._next, self._whole = max(row, scene.first_row + scene.rows), False
            scene.is_cut = True
            self._open.append((scene, self._next))

    def _calibrate(self, first_row: int) -> bool:
        """Give the stages the references of the cut from this row; False if they are refused."""
        old, start = self._context.pipeline, self.start
        accepted = self._references.reach(first_row)
        self._context = context = self._references.context
        if context.pipeline is old:
            return accepted
        same_units = old.calibrated(start.info) == context.pipeline.calibrated(start.info)
        midway = first_row > start.first_row
        self.materials = self.materials.in_units_of(context.pipeline)
        if midway and not same_units:
            self.carry = CutState.for_stream(start.info)
        if not (midway and same_units and self._stages and self._stages.recalibrate(context)):
            if self._stages is not None:
                self._stages.end(for_good=midway)
            self._stages = StreamStages.of(context, replace(start, first_row=first_row))
        return accepted

    def _route(self, line: Line, live: bool) -> None:
        began = monotonic()
        self._open_up_to(line.row)
        for scene, stop in self._open:
            if scene.first_row <= line.row < stop:
                scene.take([line], live)
                scene.timer.add_busy(began, monotonic())
                self._close_due(began)
                return
        self._too_late += 1

    def _open_up_to(self, row: int, total: int | None = None) -> None:
        """Open the cut of this row. Those before it that no line can still reach become one."""
        horizon = row - REORDER_ROWS if total is None else total
        while self._next <= row:
            while self._open and self._open[0][1] <= horizon:
                self._close_oldest()
            limit = self._before_products(self._next, horizon)
            self._open_next(max(0, limit - self._next) // self._length * self._length)

    def _open_next(self, lost: int = 0) -> None:
        """Open the next cut or, as one scene, so many rows that will never come."""
        start, first_row, info = self.start, self._next, self.start.info
        accepted = self._calibrate(first_row)
        if self._stages is not None and self._open:
            self._states[first_row] = self._stages.state_at(first_row)
        self._next += lost or self._length_at(first_row)
        self._next = min(self._next, info.lines or self._next)
        if not lost and (stop := self._references.stop_before(self._next)) < self._next:
            self._next, self._whole = stop, False
        if first_row or not self._whole:
            self._whole = False
            info = cut_of(info, first_row, self._next - first_row)
        self.scene = self._prepared(info) or LiveScene(
            self._context, start, info, first_row, self.materials, self._stages
        )
        # A refusal is told when a scene is made, and the stages know of its saved images from then.
        self._worth_preparing = self.scene.refusal is None and not self._context.save_live
        self.scene.references_refused = not accepted
        self._open.append((self.scene, self._next))
        if not lost:
            for observer in self._context.observers:
                observer.started(self.scene)

    def _prepared(self, info: SceneInfo | None) -> LiveScene | None:
        """What prepare made, if it is this scene under today's references. Else that is dropped."""
        scene, self._ahead = self._ahead, None
        if scene is not None and (
            scene.info != info or scene.pipeline is not self._context.pipeline
        ):
            scene.release()
            return None
        return scene

    def _length_at(self, first_row: int) -> int:
        """A replay is cut where it was cut before, whatever --scene-lines is now."""
        stamps = [entry.stamp for entry in self._earlier if entry.stamp.first_row == first_row]
        complete = [stamp.lines for stamp in stamps if stamp.complete]
        length = max(complete or [self._length, *(stamp.lines for stamp in stamps)])
        return self._before_products(first_row + 1, first_row + length) - first_row

    def _before_products(self, start: int, stop: int) -> int:
        """The first row from start at which an earlier product begins, or else stop."""
        firsts = (entry.stamp.first_row for entry in self._earlier)
        return min([stop, *(first for first in firsts if first >= start)])

    def _close_due(self, busy_since: float) -> None:
        newest = self._open[-1][0]
        horizon = newest.first_row + newest.rows - REORDER_ROWS
        while self._open:
            scene, stop = self._open[0]
            full = scene.received == stop - scene.first_row and stop != self.start.info.lines
            if not full and stop > horizon:
                return
            scene.timer.add_busy(busy_since, monotonic())
            self._close_oldest()

    def _close_oldest(self, ending: Ending | None = None) -> None:
        scene, stop = self._open.popleft()
        if not self._open:
            self.scene = None
        scene.close()
        ending = ending or Ending(scene, stop - scene.first_row, complete=True)
        earlier = tuple(e for e in self._earlier if e.stamp.first_row == scene.first_row)
        carry = self._note_model() if scene.is_cut else None
        if carry is not None and self._stages is not None:
            states = self._states.pop(stop) if self._open else self._stages.state_at(stop)
            carry = replace(carry, stages=states)
        too_late, self._too_late = self._too_late, 0
        losses = tuple(row for row in self._losses if 0 <= row - scene.first_row < ending.lines)
        ending = replace(ending, carry=carry, earlier=earlier, earlier_losses=losses)
        self._deliver(ending, too_late)

    def _note_model(self) -> CutState:
        self.carry = self.materials.saved_in(self.carry)
        return self.carry


_LONGEST_STEM_BYTES = 180  # leaves room for the row within a folder's name


def cut_of(stream: SceneInfo, first_row: int, lines: int) -> SceneInfo:
    """The scene that begins at this row of the stream: named after it, and in its place."""
    stem = stream.name.encode()[:_LONGEST_STEM_BYTES].decode(errors="ignore")
    place = georeference.moved(stream.georeference, first_row)
    return replace(stream, name=f"{stem}_{first_row:09d}", lines=lines, georeference=place)
