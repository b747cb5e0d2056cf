"""The end of each scene, on a thread of its own so that the next scene's lines go on."""

import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

from streamer.errors import ExitCode, gravest
from streamer.processor.context import ProcessorContext, cause_of
from streamer.processor.cutter import Ending
from streamer.processor.final_threads import FinalThreads
from streamer.processor.observer import SceneOutcome
from streamer.processor.recovery import left_scenes
from streamer.processor.retention import Retention
from streamer.processor.scene_report import ReportLog
from streamer.processor.scene_writer import SceneWriter
from streamer.reports.picture_process import PictureProcess
from streamer.runtime.system import run_in_background
from streamer.wire import Receiver

_LEAST_PATIENCE_S = 0.5


class Finisher:
    """Writes scenes in order, and acknowledges each once it is on disk."""

    def __init__(
        self, context: ProcessorContext, receiver: Receiver, streaming: Callable[[], bool]
    ) -> None:
        # Acknowledgements are cumulative, so none may follow a scene that was not written.
        self.failed = False
        self._context, self._receiver = context, receiver
        self._streaming, self._delivery = streaming, SceneWriter(context, receiver)
        keep_bytes = context.storage.keep_bytes
        self._retention = None if keep_bytes is None else Retention(context.out, keep_bytes)
        self._report_log = ReportLog(context, receiver)
        # Of normal priority: it often holds the GIL, for which a line would otherwise wait long.
        self._thread = ThreadPoolExecutor(1, "finisher")
        # The picture process inherits the priority of the thread that starts it.
        self._background = ThreadPoolExecutor(1, "pictures", run_in_background)
        self._picture_process = PictureProcess()

    def finish(self, ending: Ending, counts: dict[str, int]) -> "Future[ExitCode]":
        timer = ending.scene.timer
        patience_s = max(ending.scene.received * timer.line_period_s / 2, _LEAST_PATIENCE_S)
        return self._queue(partial(self._finish, ending, counts, time.monotonic() + patience_s))

    def recover(self, journals: list[Path]) -> "Future[ExitCode]":
        """Write what earlier processors left. Their deadlines are not this one's to answer for."""

        def finish_all() -> ExitCode:
            codes = [self._finish(x, {}, 0.0) for x in left_scenes(self._context, journals)]
            return gravest([code for code in codes if code != ExitCode.MISSED])

        return self._queue(finish_all)

    def release(self, scene_id: str) -> "Future[ExitCode]":
        """Acknowledge a sensor's scene whose cuts have all been given to finish."""

        def acknowledge() -> ExitCode:
            if not self.failed:
                self._receiver.acknowledge(scene_id)
            return ExitCode.DONE

        return self._queue(acknowledge)

    def close(self, hurry: bool = False) -> None:
        self._thread.shutdown()
        self._background.shutdown()
        self._picture_process.close(hurry)

    def _queue(self, job: Callable[[], ExitCode]) -> "Future[ExitCode]":
        future = self._thread.submit(job)
        future.add_done_callback(lambda _: self._receiver.wake())
        return future

    def _finish(self, ending: Ending, counts: dict[str, int], due: float) -> ExitCode:
        scene, storage, unwritten = ending.scene, self._context.storage, True
        threads = partial(
            FinalThreads, self._streaming, scene.timer, due, live_first=storage.live_first
        )
        try:
            if storage.products:
                outcome = self._delivery.deliver(ending, counts, threads)
            else:
                outcome = self._report_log.deliver(ending, counts)
            unwritten = False
        except Exception as error:
            if ending.recovered:  # or no processor could start until the cause is gone
                outcome = SceneOutcome(ExitCode.FAILED, error=f"{cause_of(error)}. Its lines stay.")
            elif storage.live_first and storage.products:
                unwritten = False
                outcome = self._delivery.give_up(ending, counts, cause_of(error))
            else:
                self.failed = True
                text = f"{cause_of(error)}. It is not acknowledged."
                outcome = SceneOutcome(ExitCode.FAILED, error=text)
        finally:
            scene.release(keep_journal=unwritten)
        if outcome.folder is not None:
            self._background.submit(self._picture_process.draw, outcome.folder).result()
        if not (ending.resumable or self.failed):
            self._acknowledge(ending, outcome.error)
        if self._retention is not None and outcome.folder is not None:
            stream = ending.carry.name if ending.carry else scene.info.name
            self._retention.make_room(stream, outcome.folder)
        for observer in self._context.observers:
            observer.finished(scene, outcome)
        if scene.live_failed or scene.references_refused or scene.raw_lines.recording_failed:
            return ExitCode.FAILED
        return outcome.code

    def _acknowledge(self, ending: Ending, error: str | None) -> None:
        scene, carry = ending.scene, ending.carry
        if carry and (written := self._delivery.carry) and written.serves(carry):
            carry = replace(carry, final=written.final)
        through_row = None if ending.last else scene.first_row + ending.lines
        self._receiver.acknowledge(
            scene.scene_id, through_row, error, carry.pack() if carry else None
        )
