"""From a scene that has ended to its product and report, or to a record of its loss."""

import json
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from deadlines import DeadlineReport
from deadlines.errors import DeadlineError
from deadlines.report import Latency, LineCounts
from gpu_stages.arrays import Doubles
from gpu_stages.core.stopwatch import Stopwatch
from gpu_stages.errors import UnmixingError
from gpu_stages.final.run import Threads
from gpu_stages.final.streamed import StreamedLines
from gpu_stages.live.model import FinalEndmembers, LiveModel
from gpu_stages.spectra.matching import partners
from streamer.errors import ExitCode, InputError, StreamerError
from streamer.formats import read_spectra, write_atomically
from streamer.formats.folders import remove_product
from streamer.job.known_spectra import Naming
from streamer.processor.archive import ledger
from streamer.processor.archive.closed_scene import ClosedScene
from streamer.processor.archive.ledger import Entry, Stamp
from streamer.processor.archive.scene_report import judge, stream_of, why_dropped, with_rows_of
from streamer.processor.cut_state import CutState, as_bytes
from streamer.processor.holdups import Holdups
from streamer.processor.observer import Observers, SceneOutcome
from streamer.products.assemble import Product, write_product
from streamer.products.coordinate_cache import DiskCoordinateCache
from streamer.runtime.system import memory_use
from streamer.wire.messages import TIMEOUT_S

# A product ends at its last line, as incomplete, if more NaN rows would follow than both this
# and the rows before them.
MAX_PADDING_ROWS = 1024
_TIMES_OF_REPLAY = "The product was written before a restart, and the times are the replay's."
_NO_TIMES = "The processor was cut off, and the next one wrote the lines that it had saved."
_REMEMBERED = 64  # products: more than can be written while a replay of them is on its way


class _Finished(NamedTuple):
    product: Product
    at: float  # when its data files were on disk
    costs: dict[str, float]  # the final pass's seconds, by step
    rivals: list[Path]  # earlier products that hold further rows


class SceneWriter:
    """One thread uses it, for scenes in the order of their rows."""

    def __init__(
        self, out: Path, losses: ledger.LossRecorder, holdups: Holdups, observers: Observers
    ) -> None:
        self.carry: CutState | None = None  # of the last cut that was written for good
        self._out = out
        self._losses = losses
        self._holdups = holdups
        self._observers = observers
        self._written: deque[Entry] = deque(maxlen=_REMEMBERED)

    def deliver(
        self,
        scene: ClosedScene,
        threads: Threads,
        offer: Callable[[ClosedScene, FinalEndmembers], None],
    ) -> SceneOutcome:
        """offer gets the endmembers of a complete product. StreamerError if nothing was written."""
        span, out = scene.span, self._out
        dropped = scene.kept.settle() if scene.kept else []
        if not out.is_dir():  # made anew, it might be a mount point on the wrong disk
            raise StreamerError(f"Cannot write {span.info.name}: the folder {out} has vanished.")
        self._losses.catch_up()
        for row in span.first_row, *scene.earlier.losses:
            ledger.forget_loss(out, span.scene_id, row)
        watch = Stopwatch(time.monotonic)
        with scene.timer.working("final pass"), watch.running("write"):
            stamp = _stamp_of(scene, [] if scene.given_up else dropped)
            earlier = self._earlier(scene)
            standing = next((x for x in earlier if x.stamp.stands_beside(stamp)), None)
            try:
                product = (
                    _load(standing) if standing else self._write(scene, stamp, dropped, threads)
                )
            except (UnmixingError, InputError) as error:
                scene.finish_recording(stamp.lines, stamp.complete)
                return self._lose(scene, str(error))
        if standing is None and (standing := self._twin_of(scene, product, stamp)):
            remove_product(product.folder)
            self._written.pop()
            product = _load(standing)
        written_at = time.monotonic()
        with scene.timer.working():
            scene.finish_recording(stamp.lines, stamp.complete)
            scene.release()
            rivals = self._supersede(standing or Entry(product.folder, stamp), earlier)
        finished = _Finished(product, written_at, watch.seconds(), rivals)
        if np.isfinite(product.spectra).any():
            if scene.carry is not None and not scene.resumable:
                self.carry = replace(scene.carry, final=as_bytes(product.spectra))
            if stamp.complete and not (scene.recovered or span.is_cut):
                offer(scene, _final_of(product))
        if standing is not None:
            return self._report_again(scene, finished, stamp, standing)
        why = why_dropped(ledger.ranges_of(np.sort(dropped))) if dropped else ""
        return self._report(scene, finished, stamp, why)

    def give_up(self, scene: ClosedScene, cause: str) -> SceneOutcome:
        """After deliver has failed, count the lines as lost unless they were written after all."""
        if any(entry.stamp.complete for entry in self._earlier(scene)):
            return SceneOutcome(ExitCode.FAILED, error=f"{cause}; its data files are written")
        return self._lose(scene, cause)

    def _earlier(self, scene: ClosedScene) -> list[Entry]:
        """The products that begin at the same row, complete ones first."""
        place = scene.span.scene_id, scene.span.first_row
        own = [x for x in self._written if (x.stamp.scene_id, x.stamp.first_row) == place]
        by_folder = {entry.folder: entry for entry in (*scene.earlier.products, *own)}
        found = (entry for entry in by_folder.values() if entry.folder.is_dir())
        return sorted(found, key=lambda entry: not entry.stamp.complete)

    def _twin_of(self, scene: ClosedScene, product: Product, stamp: Stamp) -> Entry | None:
        """The same product, if another processor of the same sensor wrote it just before us.

        That takes a handover: either our lines are a replay, or we may have lost the sensor.
        """
        has_waited = time.monotonic() - scene.at > TIMEOUT_S - 1
        if not (has_waited or scene.timer.progress().lines.replayed):
            return None
        for entry in ledger.products_of(self._out, stamp.scene_id, scene.stream, stamp.first_row):
            # Of two that see each other, the one with the later name gives way.
            is_first = entry.folder.name < product.folder.name
            if is_first and entry.stamp == stamp:
                return entry
        return None

    def _write(
        self, scene: ClosedScene, stamp: Stamp, dropped: list[int], threads: Threads
    ) -> Product:
        plan, kept = scene.plan, scene.kept
        if not scene.received:
            raise UnmixingError("none of its lines came")
        if kept is None or plan.cleaning is None:
            raise UnmixingError(plan.refusal)
        if scene.given_up:
            raise UnmixingError("products were behind, and live results came first")
        handover = None if dropped else scene.handover  # which would hold the dropped lines too
        lines = StreamedLines(kept.store, set(kept.log.rows), stamp.lines, plan.cleaning, handover)
        previous = self._previous(scene.carry) if scene.carry else None
        with (
            DiskCoordinateCache(self._out) as cache,
            lines.fitted(
                plan.settings,
                scene.backend,
                previous,
                coordinate_cache=cache,
                threads=threads,
                may_be_empty=scene.span.is_cut,
            ) as fit,
        ):
            is_empty = not np.isfinite(fit.spectra).any()
            product = write_product(
                fit,
                replace(scene.span.info, lines=stamp.lines),
                self._out,
                plan.pipeline,
                complete=stamp.complete,
                stamp=asdict(stamp),
                live=not scene.recovered,
                naming=Naming.numbered(len(fit.spectra)) if is_empty else None,
                acquisition=scene.acquisition,
                live_images=scene.live_images,
            )
        self._observers.tell_dropped(product.report.dropped_stages)
        self._written.append(Entry(product.folder, stamp))
        return product

    def _previous(self, given: CutState) -> Doubles | None:
        """The last cut's endmembers, as we, the sensor or the output folder remember them."""
        carry = self.carry if self.carry is not None and self.carry.serves(given) else given
        if not carry.final and (folder := ledger.latest_cut_of(self._out, given.name)):
            with suppress(InputError):
                spectra = _spectra_in(folder)
                if spectra.shape[1] == given.bands and np.isfinite(spectra).any():
                    carry = replace(carry, final=as_bytes(spectra))
        return carry.spectra(carry.final)

    def _supersede(self, entry: Entry, earlier: list[Entry]) -> list[Path]:
        """Remove what this product makes needless, and give the folders that hold further rows."""
        rivals = []
        for other in earlier:
            if other.folder == entry.folder:
                continue
            if entry.stamp.covers(other.stamp):
                remove_product(other.folder)
                with suppress(ValueError):
                    self._written.remove(other)  # another scene may get the folder's name
            else:
                rivals.append(other.folder)
        return rivals

    def _report(
        self,
        scene: ClosedScene,
        finished: _Finished,
        stamp: Stamp,
        why_other_rows: str,
    ) -> SceneOutcome:
        """why_other_rows is empty if the product holds just the rows that came."""
        product = finished.product
        if scene.recovered:
            no_lines = LineCounts(0, 0, 0, 0)
            untimed = DeadlineReport("missed", 0, 0, 0, no_lines, Latency.of_sorted([]))
            deadline = with_rows_of(stamp, untimed, _NO_TIMES)
        else:
            deadline = judge(scene, product.report, finished.at, self._holdups, finished.costs)
            if why_other_rows:
                deadline = with_rows_of(stamp, deadline, why_other_rows)
        timings = scene.timer.timings()
        write_atomically(product.folder / "timings.csv", timings.to_csv().encode())
        ids = _final_material_ids(scene.model, product.spectra)
        also_in = [folder.name for folder in finished.rivals]
        stream = stream_of(scene, timings, material_ids=ids, also_in=also_in)
        report = product.describe(deadline, stream=stream, memory_mb=memory_use())
        return _outcome(scene, product, report, deadline)

    def _report_again(
        self,
        scene: ClosedScene,
        finished: _Finished,
        stamp: Stamp,
        standing: Entry,
    ) -> SceneOutcome:
        """For a replay whose product stands. It gets a report only if a kill prevented that."""
        name = scene.span.info.name
        self._observers.notify("replay", f"{name} was written already: {standing.folder}")
        try:
            report = json.loads((standing.folder / "report.json").read_bytes())
            outcome = _outcome(scene, finished.product, report, DeadlineReport.from_json(report))
        except (OSError, ValueError, DeadlineError):
            why = "" if standing.stamp == stamp else _TIMES_OF_REPLAY
            outcome = self._report(scene, finished, standing.stamp, why)
        if scene.lines <= standing.stamp.lines or scene.resumable:
            return outcome
        cause = f"only the lines in {standing.folder.name} came"
        loss = self._lose(scene, cause, standing.stamp.lines)
        self._observers.notify("gap", f"{name}: {loss.error}")
        return replace(outcome, code=ExitCode.MISSED, error=loss.error, lost=loss.lost)

    def _lose(self, scene: ClosedScene, cause: str, kept: int = 0) -> SceneOutcome:
        """Count as lost all but the scene's first few rows, which were kept."""
        lines = scene.lines - kept
        if not lines:
            return SceneOutcome(ExitCode.DONE, error="it ended before its first line")
        path = self._losses.record(
            scene.span.scene_id,
            scene.span.first_row + kept,
            scene=scene.span.info.name,
            error=cause,
            lines={"expected": lines, "received": 0 if kept else scene.received, "lost": lines},
            stream={"ended": scene.reason, **scene.counts},
        )
        all_came = scene.complete and scene.received == lines and not scene.given_up
        code = ExitCode.BAD_INPUT if all_came or scene.plan.refusal else ExitCode.MISSED
        where = f"in {path}" if path else "once there is room"
        text = f"{cause.removesuffix('.')}; {lines} lines are counted as lost {where}"
        return SceneOutcome(code, error=text, lost=lines)


def _stamp_of(scene: ClosedScene, dropped: list[int]) -> Stamp:
    padding = scene.lines - scene.rows
    complete = scene.complete and padding <= max(scene.rows, MAX_PADDING_ROWS)
    lines = scene.lines if complete and scene.received else scene.rows
    missing = np.ones(lines, bool)
    if scene.kept is not None:
        missing[np.array(scene.kept.log.rows, int)] = False
    missing[dropped] = True
    lost_rows = ledger.ranges_of(np.flatnonzero(missing))
    cut_from = scene.carry.name if scene.carry else ""
    return Stamp(scene.span.scene_id, scene.span.first_row, lines, complete, lost_rows, cut_from)


def _load(entry: Entry) -> Product:
    return Product(entry.folder, _spectra_in(entry.folder), entry.facts())


def _spectra_in(folder: Path) -> Doubles:
    return np.asarray(read_spectra(folder / "endmembers.sli").values, float)


def _final_of(product: Product) -> FinalEndmembers:
    method = product.report.solvers.final
    return FinalEndmembers(product.spectra, method if method in ("fcls", "scaled") else "")


def final_indices(model: LiveModel | None, final: Doubles) -> list[int | None]:
    """For each live index, the one of the final endmembers (p, bands) that is its material."""
    if model is None:
        return []
    found = model.endmembers.any(axis=1)
    indices = np.full(len(model.endmembers), -1)
    live = model.endmembers[found]
    indices[found] = partners(live, np.nan_to_num(final) * live.any(axis=0))
    return [None if index < 0 else index for index in indices.tolist()]


def _final_material_ids(model: LiveModel | None, final: Doubles) -> list[int | None]:
    """For each final endmember, the id that its material had live, if it had one."""
    live_ids = model.material_ids if model else ()
    ids = dict(zip(final_indices(model, final), live_ids, strict=True))
    return [ids.get(index) for index in range(len(final))]


def _outcome(
    scene: ClosedScene, product: Product, report: dict[str, Any], deadline: DeadlineReport
) -> SceneOutcome:
    code = ExitCode.DONE if deadline.met else ExitCode.MISSED
    final_index = final_indices(scene.model, product.spectra)
    return SceneOutcome(code, product.folder, report, deadline, final_index=final_index)
