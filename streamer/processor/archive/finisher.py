"""The end of each scene, on a thread of its own so that the next scene's lines go on."""

import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

from gpu_stages.live.model import FinalEndmembers
from streamer.errors import ExitCode, gravest
from streamer.job.pipeline import Pipeline
from streamer.job.plan import ScenePlan
from streamer.processor.archive.closed_scene import ClosedScene
from streamer.processor.archive.policy import Policy, Streaming
from streamer.processor.archive.recovery import left_scenes
from streamer.processor.archive.retention import Retention
from streamer.processor.observer import Observers, SceneOutcome, cause_of
from streamer.reports.picture_process import PictureProcess
from streamer.runtime.system import run_in_background
from streamer.wire import Receiver

_LEAST_PATIENCE_S = 0.5  # for which a final pass gives way to live lines, however short its scene


class Final(NamedTuple):
    """The endmembers of a product, on their way back to the live thread."""

    stream: str  # the name of the sensor's scene
    plan: ScenePlan
    endmembers: FinalEndmembers


class Finisher:
    """Writes scenes in order, and acknowledges each once it is on disk."""

    def __init__(
        self, policy: Policy, observers: Observers, receiver: Receiver, streaming: Streaming
    ) -> None:
        # Acknowledgements are cumulative, so none may follow a scene that was not written.
        self.failed = False
        self.finals: deque[Final] = deque()
        self._policy = policy
        self._observers = observers
        self._receiver = receiver
        self._streaming = streaming
        out, keep_bytes = policy.storage.out, policy.storage.keep_bytes
        self._retention = None if keep_bytes is None else Retention(out, keep_bytes)
        # Of normal priority: it often holds the GIL, for which a line would otherwise wait long.
        self._thread = ThreadPoolExecutor(1, "finisher")
        # The picture process inherits the priority of the thread that starts it.
        self._background = ThreadPoolExecutor(1, "pictures", run_in_background)
        self._picture_process = PictureProcess()

    def finish(self, scene: ClosedScene) -> "Future[ExitCode]":
        patience_s = max(scene.received * scene.timer.line_period_s / 2, _LEAST_PATIENCE_S)
        return self._queue(partial(self._finish, scene, time.monotonic() + patience_s))

    def recover(self, journals: list[Path], pipeline: Pipeline) -> "Future[ExitCode]":
        """Write what earlier processors left. Their deadlines are not this one's to answer for."""

        def finish_all() -> ExitCode:
            scenes = left_scenes(journals, pipeline, self._policy, self._observers)
            codes = [self._finish(scene, due=0.0) for scene in scenes]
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

    def _finish(self, scene: ClosedScene, due: float) -> ExitCode:
        outcome = self._deliver(scene, due)
        if outcome.folder is not None:
            self._background.submit(self._picture_process.draw, outcome.folder).result()
        if not (scene.resumable or self.failed):
            self._acknowledge(scene, outcome.error)
        if self._retention is not None and outcome.folder is not None:
            self._retention.make_room(scene.stream, outcome.folder, self._picture_process.waiting)
        for observer in self._observers:
            observer.finished(scene.span, outcome)
        return ExitCode.FAILED if scene.failed else outcome.code

    def _deliver(self, scene: ClosedScene, due: float) -> SceneOutcome:
        """The scene's journal stays unless its lines are in a product, or counted as lost."""
        outcome = None
        try:
            outcome = self._policy.deliver(scene, self._streaming, due, self._offer)
        except Exception as error:
            cause = cause_of(error)
            if scene.recovered:  # go on, or no processor could start until the cause is gone
                return SceneOutcome(ExitCode.FAILED, error=f"{cause}. Its lines stay.")
            outcome = self._policy.salvage(scene, cause)
            if outcome is None:
                self.failed = True
                return SceneOutcome(ExitCode.FAILED, error=f"{cause}. It is not acknowledged.")
        finally:
            scene.release(keep_journal=outcome is None)
        return outcome

    def _offer(self, scene: ClosedScene, endmembers: FinalEndmembers) -> None:
        self.finals.append(Final(scene.stream, scene.plan, endmembers))

    def _acknowledge(self, scene: ClosedScene, error: str | None) -> None:
        carry = self._policy.carry_after(scene.carry).pack() if scene.carry else None
        through_row = None if scene.last else scene.span.first_row + scene.lines
        self._receiver.acknowledge(scene.span.scene_id, through_row, error, carry)
