"""From a scene that has ended to its product and report, or to a record of its loss."""

import json
import time
from collections import deque
from contextlib import suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from deadlines import DeadlineReport
from deadlines.errors import DeadlineError
from deadlines.report import Latency, LineCounts
from gpu_stages.arrays import Doubles
from gpu_stages.errors import UnmixingError
from gpu_stages.final.run import Threads
from streamer.errors import ExitCode, InputError, StreamerError
from streamer.formats import read_spectra, write_atomically
from streamer.formats.folders import remove_product
from streamer.job.known_spectra import Naming
from streamer.processor import ledger
from streamer.processor.context import ProcessorContext
from streamer.processor.cut_state import CutState, as_bytes
from streamer.processor.cutter import Ending
from streamer.processor.ledger import Entry, Stamp
from streamer.processor.observer import SceneOutcome
from streamer.processor.scene_report import judge, stream_of, why_dropped, with_rows_of
from streamer.processor.stream_materials import final_material_ids
from streamer.products.assemble import Product, write_product
from streamer.products.coordinate_cache import DiskCoordinateCache
from streamer.runtime.system import memory_use
from streamer.wire import Receiver

# A product ends at its last line, as incomplete, if more NaN rows would follow than both this
# and the rows before them.
MAX_PADDING_ROWS = 1024
_TIMES_OF_REPLAY = "The product was written before a restart, and the times are the replay's."
_NO_TIMES = "The processor was cut off, and the next one wrote the lines that it had saved."
_REMEMBERED = 64  # products: more than can be written while a replay of them is on its way


class SceneWriter:
    """One thread uses it, for scenes in the order of their rows."""

    def __init__(self, context: ProcessorContext, receiver: Receiver) -> None:
        self.carry: CutState | None = None  # of the last cut that was written for good
        self._context, self._receiver = context, receiver
        self._written: deque[Entry] = deque(maxlen=_REMEMBERED)
        self._losses = ledger.LossRecorder(context.out, patient=context.storage.live_first)

    def deliver(self, ending: Ending, counts: dict[str, int], threads: Threads) -> SceneOutcome:
        """counts are the wire's since the previous scene. StreamerError if nothing was written."""
        scene, out = ending.scene, self._context.out
        dropped = scene.raw_lines.settle()
        if dropped or ending.recovered:  # the live stages saw other lines than the store holds
            scene.unmixer.abandon_live()
        if not out.is_dir():  # made anew, it might be a mount point on the wrong disk
            raise StreamerError(f"Cannot write {scene.info.name}: the folder {out} has vanished.")
        self._losses.catch_up()
        for row in scene.first_row, *ending.earlier_losses:
            ledger.forget_loss(out, scene.scene_id, row)
        with scene.timer.working("final pass"):
            stamp = _stamp_of(ending, [] if ending.given_up else dropped)
            earlier = self._earlier(ending)
            kept = next((entry for entry in earlier if _stands(entry.stamp, stamp)), None)
            try:
                product = self._write(ending, stamp, threads) if kept is None else _load(kept)
            except (UnmixingError, InputError) as error:
                scene.raw_lines.finish_recording(stamp.lines, stamp.complete)
                return self._lose(ending, counts, str(error))
        written_at = time.monotonic()
        with scene.timer.working():
            scene.raw_lines.finish_recording(stamp.lines, stamp.complete)
            scene.raw_lines.close()
            entry = kept or Entry(product.folder, stamp)
            rivals = self._supersede(entry, earlier)
        if ending.carry is not None and not ending.resumable and np.isfinite(product.spectra).any():
            self.carry = replace(ending.carry, final=as_bytes(product.spectra))
        if stamp.complete and not ending.recovered and np.isfinite(product.spectra).any():
            method = product.report.solvers.final
            suited = method if method in ("fcls", "scaled") else ""
            scene.materials.tracker.offer(product.spectra, suited, whole=not scene.is_cut)
        ids = final_material_ids(scene.unmixer.model, product.spectra)
        more = {**counts, "material_ids": ids, "also_in": [folder.name for folder in rivals]}
        if kept is None:
            why = why_dropped(ledger.ranges_of(np.sort(dropped))) if dropped else ""
            return self._report(ending, product, written_at, more, stamp, why)
        self._context.notify("replay", f"{scene.info.name} was written already: {kept.folder}")
        try:
            report = json.loads((kept.folder / "report.json").read_bytes())
            outcome = _outcome(product, report, DeadlineReport.from_json(report))
        except (OSError, ValueError, DeadlineError):
            why = "" if kept.stamp == stamp else _TIMES_OF_REPLAY
            outcome = self._report(ending, product, written_at, more, kept.stamp, why)
        if ending.lines > kept.stamp.lines and not ending.resumable:
            cause = f"only the lines in {kept.folder.name} came"
            loss = self._lose(ending, counts, cause, kept.stamp.lines)
            self._context.notify("gap", f"{scene.info.name}: {loss.error}")
            return replace(outcome, code=ExitCode.MISSED, error=loss.error)
        return outcome

    def give_up(self, ending: Ending, counts: dict[str, int], cause: str) -> SceneOutcome:
        """Under --live-first, after deliver has failed."""
        if any(entry.stamp.complete for entry in self._earlier(ending)):
            return SceneOutcome(ExitCode.FAILED, error=f"{cause}; its data files are written")
        return replace(self._lose(ending, counts, cause), code=ExitCode.FAILED)

    def _earlier(self, ending: Ending) -> list[Entry]:
        place = ending.scene.scene_id, ending.scene.first_row
        own = [e for e in self._written if (e.stamp.scene_id, e.stamp.first_row) == place]
        by_folder = {entry.folder: entry for entry in (*ending.earlier, *own)}
        found = (entry for entry in by_folder.values() if entry.folder.is_dir())
        return sorted(found, key=lambda entry: not entry.stamp.complete)

    def _write(self, ending: Ending, stamp: Stamp, threads: Threads) -> Product:
        scene = ending.scene
        if not scene.received:
            raise UnmixingError("none of its lines came")
        if scene.refusal is not None:
            raise UnmixingError(scene.refusal)
        if ending.given_up:
            raise UnmixingError("products were behind, and live results came first")
        out, pipeline = self._context.out, scene.pipeline
        previous = self._previous(ending.carry) if ending.carry else None
        with (
            DiskCoordinateCache(out) as cache,
            scene.unmixer.final_fit(
                stamp.lines,
                previous,
                coordinate_cache=cache,
                threads=threads,
                may_be_empty=scene.is_cut,
            ) as fit,
        ):
            product = write_product(
                fit,
                replace(scene.info, lines=stamp.lines),
                out,
                pipeline,
                complete=stamp.complete,
                stamp=asdict(stamp),
                live=not ending.recovered,
                naming=None
                if np.isfinite(fit.spectra).any()
                else Naming.numbered(len(fit.spectra)),
                acquisition=scene.raw_lines.log.acquisition(scene.first_row),
                live_images=scene.live_images,
            )
        self._context.tell_dropped(product.report.dropped_stages)
        self._written.append(Entry(product.folder, stamp))
        return product

    def _previous(self, given: CutState) -> Doubles | None:
        """The last cut's endmembers, as we, the sensor or the output folder remember them."""
        carry = self.carry if self.carry is not None and self.carry.serves(given) else given
        if not carry.final and (folder := ledger.latest_cut_of(self._context.out, given.name)):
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
        ending: Ending,
        product: Product,
        at: float,
        more: dict[str, Any],
        stamp: Stamp,
        why_other_rows: str,
    ) -> SceneOutcome:
        """why_other_rows is empty if the product holds just the rows that came."""
        if ending.recovered:
            untimed = DeadlineReport(
                "missed", 0, 0, 0, LineCounts(0, 0, 0, 0), Latency.of_sorted([])
            )
            deadline = with_rows_of(stamp, untimed, _NO_TIMES)
        else:
            deadline = judge(ending, product.report, at, self._context, self._receiver)
            if why_other_rows:
                deadline = with_rows_of(stamp, deadline, why_other_rows)
        timings = ending.scene.timer.timings()
        write_atomically(product.folder / "timings.csv", timings.to_csv().encode())
        stream = stream_of(ending, timings, **more)
        report = product.describe(deadline, stream=stream, memory_mb=memory_use())
        return _outcome(product, report, deadline)

    def _lose(
        self, ending: Ending, counts: dict[str, int], cause: str, kept: int = 0
    ) -> SceneOutcome:
        """Count as lost all but the scene's first few rows, which were kept."""
        scene, lines = ending.scene, ending.lines - kept
        if not lines:
            return SceneOutcome(ExitCode.DONE, error="it ended before its first line")
        path = self._losses.record(
            scene.scene_id,
            scene.first_row + kept,
            scene=scene.info.name,
            error=cause,
            lines={"expected": lines, "received": 0 if kept else scene.received, "lost": lines},
            stream={"ended": ending.reason, **counts},
        )
        whole = ending.complete and scene.received == lines and not ending.given_up
        code = ExitCode.BAD_INPUT if whole or scene.refusal else ExitCode.MISSED
        cause, where = cause.removesuffix("."), f"in {path}" if path else "once there is room"
        return SceneOutcome(code, error=f"{cause}; {lines} lines are counted as lost {where}")


def _stamp_of(ending: Ending, dropped: list[int]) -> Stamp:
    scene = ending.scene
    complete = ending.complete and ending.lines - scene.rows <= max(scene.rows, MAX_PADDING_ROWS)
    lines = ending.lines if complete and scene.received else scene.rows
    missing = np.ones(lines, bool)
    missing[np.array(scene.raw_lines.log.rows, int)] = False
    missing[dropped] = True
    lost_rows = ledger.ranges_of(np.flatnonzero(missing))
    cut_from = ending.carry.name if ending.carry else ""
    return Stamp(scene.scene_id, scene.first_row, lines, complete, lost_rows, cut_from)


def _stands(earlier: Stamp, new: Stamp) -> bool:
    """Whether a product written before a replay makes a new one needless."""
    completes = new.complete and new.covers(earlier)
    return earlier.complete or (earlier.covers(new) and not completes)


def _load(entry: Entry) -> Product:
    return Product(entry.folder, _spectra_in(entry.folder), entry.facts())


def _spectra_in(folder: Path) -> Doubles:
    return np.asarray(read_spectra(folder / "endmembers.sli").values, float)


def _outcome(product: Product, report: dict[str, Any], deadline: DeadlineReport) -> SceneOutcome:
    code = ExitCode.DONE if deadline.met else ExitCode.MISSED
    return SceneOutcome(code, product.folder, report, deadline, spectra=product.spectra)
