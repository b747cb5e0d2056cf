"""The storage modes: what is kept of a stream, and what gives way when the disk is behind."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from time import monotonic

from deadlines import SceneTimer
from gpu_stages.live.model import FinalEndmembers
from streamer.errors import ExitCode
from streamer.job.binning import unbinned
from streamer.job.plan import ScenePlan
from streamer.processor.archive import ledger
from streamer.processor.archive.closed_scene import ClosedScene
from streamer.processor.archive.disk_thread import DiskThread
from streamer.processor.archive.final_threads import FinalThreads
from streamer.processor.archive.journal import Heading, Journal, Saver
from streamer.processor.archive.kept_lines import KeptLines
from streamer.processor.archive.open_cut import OpenCut
from streamer.processor.archive.recorder import Recorder
from streamer.processor.archive.recording import Recording
from streamer.processor.archive.scene_report import ReportLog
from streamer.processor.archive.scene_writer import SceneWriter
from streamer.processor.archive.store import MemoryBudget, SpillingStore
from streamer.processor.cut_state import CutState
from streamer.processor.holdups import Holdups
from streamer.processor.observer import Observers, SceneOutcome, SceneSpan
from streamer.processor.options import Storage
from streamer.scene_info import MAX_LINES, SceneInfo
from streamer.wire import SceneStarted

MAX_UNFINISHED = 4  # scenes that have ended; further lines then wait with the sensor
MAX_WITHOUT_LINES = 256  # the same where all but the first few hold no lines
# Without products, a stream of unknown length is still cut, as each report holds its lines' times.
LINES_PER_REPORT = 10_000

Streaming = Callable[[], bool]  # whether a sensor's scene is open just now
Offer = Callable[[ClosedScene, FinalEndmembers], None]


class Policy:
    """What all modes share. The finisher's thread calls `deliver` and the methods after it."""

    most_unfinished = MAX_WITHOUT_LINES
    acknowledges_live = False  # whether a line is done with once its live result is out
    refuses_journals: str | None = None  # why those of an earlier processor must stay

    def __init__(self, storage: Storage, observers: Observers) -> None:
        self.storage = storage
        self.holdups = Holdups()
        self.saver = Saver()
        self.disk = DiskThread(self.holdups, may_drop=storage.live_first)
        self._observers = observers

    def cut_lines(self, info: SceneInfo) -> int:
        return self.storage.scene_lines or MAX_LINES

    def written_before(self, start: SceneStarted) -> ledger.Written:
        return ledger.Written()

    def open(
        self, start: SceneStarted, span: SceneSpan, stop: int, plan: ScenePlan, timer: SceneTimer
    ) -> OpenCut:
        recorder = None
        if self.storage.record is not None:
            references = list(plan.pipeline.sent_references.values())
            place = span.scene_id, span.first_row
            recording = Recording(self.storage.record, unbinned(span.info), *place, references)
            recorder = Recorder(span, recording, timer, self.disk, self.saver, self._observers)
        return OpenCut(span, span.first_row, stop, plan, timer, None, recorder)

    def needs_live_time(self, unfinished: int, max_lag_s: float) -> bool:
        """Whether live results must be skipped, so that so many waiting scenes can be written."""
        return False

    def admit(self, scene: ClosedScene, unfinished: int) -> ClosedScene:
        """The scene as it joins so many others that wait for the finisher."""
        return scene

    def deliver(
        self, scene: ClosedScene, streaming: Streaming, due: float, offer: Offer
    ) -> SceneOutcome:
        """Write what the scene leaves. Until `due`, that gives way to the lines of the next."""
        raise NotImplementedError

    def salvage(self, scene: ClosedScene, cause: str) -> SceneOutcome | None:
        """After deliver has failed. None leaves the scene with the sensor, and stops us."""
        return None

    def carry_after(self, carry: CutState) -> CutState:
        """What goes to the sensor with the acknowledgement of a cut that had this carry."""
        return carry


class NoProducts(Policy):
    """Keeps no line, and appends each span's report to a log."""

    refuses_journals = "products are off"

    def __init__(self, storage: Storage, observers: Observers) -> None:
        super().__init__(storage, observers)
        self.acknowledges_live = storage.record is None
        self._log = ReportLog(storage.out, self.holdups, observers)

    def cut_lines(self, info: SceneInfo) -> int:
        return self.storage.scene_lines or (MAX_LINES if info.lines else LINES_PER_REPORT)

    def deliver(
        self, scene: ClosedScene, streaming: Streaming, due: float, offer: Offer
    ) -> SceneOutcome:
        return self._log.deliver(scene)


class _Products(Policy):
    """Keeps every line until its product is written."""

    def __init__(self, storage: Storage, observers: Observers) -> None:
        super().__init__(storage, observers)
        self._memory = MemoryBudget(storage.memory_bytes)
        losses = ledger.LossRecorder(storage.out, patient=storage.live_first)
        self._writer = SceneWriter(storage.out, losses, self.holdups, observers)

    def written_before(self, start: SceneStarted) -> ledger.Written:
        if not start.replayed:
            return ledger.Written()
        return ledger.Written.of(self.storage.out, start.scene_id, start.info.name, start.first_row)

    def open(
        self, start: SceneStarted, span: SceneSpan, stop: int, plan: ScenePlan, timer: SceneTimer
    ) -> OpenCut:
        cut = super().open(start, span, stop, plan, timer)
        if plan.refusal is not None:
            return cut
        storage = self.storage
        journal = None
        if storage.max_loss_s is not None:
            journal = Journal(
                storage.out, Heading.of(start.info, span, plan.pipeline, storage.sensor)
            )
        open_file = journal.open_lines if journal else None
        store = SpillingStore(span.info, self._memory, storage.out, open_file)
        cut.kept = KeptLines(span, store, timer, self.disk, self._observers)
        if journal is not None:
            cut.kept.save_to(journal, self.saver)
        return cut

    def deliver(
        self, scene: ClosedScene, streaming: Streaming, due: float, offer: Offer
    ) -> SceneOutcome:
        live_first = self.storage.live_first
        threads = partial(FinalThreads, streaming, scene.timer, due, live_first=live_first)
        return self._writer.deliver(scene, threads, offer)

    def carry_after(self, carry: CutState) -> CutState:
        written = self._writer.carry
        return replace(carry, final=written.final) if written and written.serves(carry) else carry


class ProductsFirst(_Products):
    """When the finisher is behind, live results are skipped, and then the sensor waits."""

    most_unfinished = MAX_UNFINISHED
    _crowded_since: float | None = None
    _told = False

    def needs_live_time(self, unfinished: int, max_lag_s: float) -> bool:
        if unfinished <= MAX_UNFINISHED // 2:
            self._crowded_since = None
            self._told = False
            return False
        self._crowded_since = self._crowded_since or monotonic()
        behind_since = self._crowded_since + max_lag_s
        if monotonic() <= behind_since:
            return False
        self.holdups.extend("products", behind_since)
        if not self._told:
            self._told = True
            text = "Products are behind: skipping live results. All lines are kept."
            self._observers.notify("overload", text)
        return True


class LiveFirst(_Products):
    """When the finisher or the disk is behind, lines and products are given up, and counted."""

    def admit(self, scene: ClosedScene, unfinished: int) -> ClosedScene:
        if unfinished < MAX_UNFINISHED:
            return scene
        if scene.kept is not None:
            scene.kept.give_up()
        return replace(scene, given_up=True, handover=None)

    def salvage(self, scene: ClosedScene, cause: str) -> SceneOutcome:
        return replace(self._writer.give_up(scene, cause), code=ExitCode.FAILED)


def policy_for(storage: Storage, observers: Observers) -> Policy:
    if not storage.products:
        return NoProducts(storage, observers)
    return (LiveFirst if storage.live_first else ProductsFirst)(storage, observers)
