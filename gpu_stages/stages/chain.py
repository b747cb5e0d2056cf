"""A scene's stages in their order, live or in the final pass. One that fails is dropped."""

import copy
import math
import operator
import re
import threading
import weakref
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from traceback import extract_tb
from typing import Any

import numpy as np

from gpu_stages.arrays import Flags, Raw
from gpu_stages.core.backend import Clock
from gpu_stages.core.stopwatch import listening
from gpu_stages.errors import UnmixingError
from gpu_stages.stages import hanging
from gpu_stages.stages.protocol import Estimates, Event, Lines, Output, OutputRow, SceneFacts, Stage

MAX_OUTPUTS = 16  # of one stage
MAX_BANDS = 1024  # of one output
MAX_CLASSES = 8192
MAX_DELAY_LINES = 64
SHORT_PATIENCE_ROWS = 3  # enough for swapped neighbours
_ENVI_TYPES = "uint8", "int16", "uint16", "int32", "uint32", "float32", "float64"
DTYPES = {name: np.dtype(name) for name in _ENVI_TYPES}
# A product's own files, the extractors' images, and the parts of a deadline report.
_RESERVED = {"abundances", "rmse", "endmembers", "moments", "pixels", "purity", "eccentricity"}
_TIMED = {"clean", "statistics", "projection", "endmembers", "abundances", "publish"}
_TIMED |= {"sensor", "transport", "queue", "upload", "download"}
_NAME = re.compile(r"[A-Za-z][A-Za-z0-9_-]{0,63}")


@dataclass
class StageResults:
    """What the stages that go line by line have made."""

    rows: list[OutputRow] = field(default_factory=list)
    events: list[Event] = field(default_factory=list)


@dataclass(eq=False)
class Snapshot:
    """What the ordered stages saved, each when it had taken all rows below this one.

    A stage behind a delayed one gets there only some lines later.
    """

    row: int
    awaited: set[str] = field(default_factory=set)  # the stages that have not yet
    states: dict[str, bytes] = field(default_factory=dict)


@dataclass(eq=False)
class _Step:
    stage: Stage
    guard: "_Guard" = field(init=False)
    outputs: Sequence[Output] = ()
    reads: frozenset[str] = frozenset()  # the keys of Lines.outputs that it needs
    in_turn: bool = False  # it is ordered, or needs what an ordered stage makes
    lag: int = 0  # rows by which its inputs are late
    model: Any = None
    fitted_on: tuple[Any, ...] | None = None


class _Guard:
    """Times what a stage does within it, and drops the stage if that raises."""

    def __init__(self, chain: "StageChain", stage: Stage) -> None:
        self._chain = weakref.proxy(chain)
        self._name = stage.name
        self._started = 0.0
        self._may_hang = not type(stage).__module__.startswith("gpu_stages.")

    def __enter__(self) -> None:
        self._started = self._chain.clock()
        if watch := listening.get():  # as in the final pass
            watch.enter(self._name)
        if self._may_hang:
            hanging.running[threading.get_ident()] = hanging.Call(self._name, self._chain.is_warm)

    def __exit__(self, _: object, error: BaseException | None, __: object) -> bool:
        if self._may_hang:
            hanging.running.pop(threading.get_ident(), None)
        if watch := listening.get():
            watch.leave()
        chain, name = self._chain, self._name
        chain.seconds[name] = chain.seconds.get(name, 0.0) + chain.clock() - self._started
        if failed := isinstance(error, Exception | SystemExit):
            chain.drop(name, _cause_of(error))
        return failed


class _NoLines:
    def read(self, start: int, stop: int) -> list[None]:
        return [None] * (stop - start)


class StageChain:
    """`apply` may be called from any thread, and the rest from one."""

    def __init__(self, stages: Iterable[Stage], scene: SceneFacts, clock: Clock = float) -> None:
        self.failures: dict[str, str] = {}  # a sentence for each stage that was dropped
        self.seconds: dict[str, float] = {}  # by stage; the caller clears it
        self._samples, self.clock = scene.samples, clock
        self.is_warm = False  # the caller says so, once a line has been through
        self._keep([])
        self._dropping = threading.Lock()
        self._recent: dict[int, tuple[Lines, Estimates]] = {}
        self._last: tuple[Lines, Estimates] | None = None
        self._early: dict[int, tuple[Lines, Estimates]] = {}  # by row, behind one that is missing
        self._patience = 0  # rows by which a line may be late
        self._next_row = 0
        self._snapshots: list[Snapshot] = []  # that await a stage
        for stage in stages:
            step = _Step(stage)
            step.guard = _Guard(self, stage)
            with step.guard:
                if stage.name in hanging.hung:
                    raise UnmixingError(hanging.hung[stage.name])
                step.stage = copy.deepcopy(stage)
                self._start(step, replace(scene, outputs=tuple(self._all_outputs())))
        self._depth = max((x.lag + x.stage.delay_lines for x in self._steps), default=0)
        self.event_makers = {x.stage.name for x in self._steps if makes_events(x.stage)}

    @property
    def outputs(self) -> list[Output]:
        """Of the stages that have not been dropped."""
        return [output for output in self._all_outputs() if not output.internal]

    @property
    def delay_lines(self) -> int:
        """By which the latest output trails the lines."""
        return self._depth

    @property
    def needs_exact_moments(self) -> bool:
        return any(step.stage.exact_moments for step in self._steps)

    def needs(self, what: str) -> bool:
        return what in self._needs

    def first_to_need(self, what: str) -> str | None:
        """The name of the stage that pays for it."""
        return next((step.stage.name for step in self._steps if what in step.stage.needs), None)

    def runs_without_endmembers(self) -> bool:
        return any("endmembers" not in step.stage.needs for step in self._steps)

    def fit(self, estimates: Estimates) -> None:
        """Fit now what the next line would otherwise wait for."""
        for step in self._steps:
            if not step.lag:
                with step.guard:
                    _fitted(step, estimates)

    def prepare(self) -> None:
        """Between two live lines, let the ordered stages do what they have put off."""
        for step in self._steps:
            if step.stage.ordered:
                with step.guard:
                    step.stage.prepare()

    def apply(self, lines: Lines, estimates: Estimates) -> dict[str, Raw]:
        """The outputs of the stages that take lines in any order. They join lines.outputs."""
        made: dict[str, Raw] = {}
        for step in self._steps:
            # The solver of known materials has told their classes already.
            if step.in_turn or (step.outputs and step.outputs[0].name in lines.outputs):
                continue
            if step.reads <= lines.outputs.keys():
                with step.guard:
                    if _fitted(step, estimates):
                        given = step.stage.apply(step.model, lines)
                        made |= _stored(step.outputs, given, lines)
        return made

    def await_late_lines(self, first_row: int, patience: int) -> int:
        """From now on, lines wait for a missing row before them until so many rows have followed.

        Gives the patience in force. It is less where an ordered stage has outputs, as the lines
        that wait go out without them.
        """
        if any(step.in_turn and step.outputs for step in self._steps):
            patience = SHORT_PATIENCE_ROWS if self.event_makers else 0
        self._next_row = first_row
        self._patience = patience
        return patience

    def advance(self, line: Lines, estimates: Estimates, results: StageResults) -> None:
        """Give one line, after `apply`, to the other stages. One too late is passed over."""
        if line.first_row >= self._next_row:
            self._early[line.first_row] = line, estimates
            self._release(results, self._patience)

    def settled_row(self) -> int:
        """All objects that began by this row have ended."""
        settled = self._last[0].first_row - self._depth if self._last else -1
        for step in self._steps:
            with step.guard:
                if (row := step.stage.open_since()) is not None:
                    settled = min(settled, row - 1)
        return settled

    def _release(self, results: StageResults, patience: int) -> None:
        while self._early:
            row = min(self._early)
            if row > self._next_row and max(self._early) < row - 1 + patience:
                return
            self._next_row = row + 1
            self._take(*self._early.pop(row), results)

    def _take(self, line: Lines, estimates: Estimates, results: StageResults) -> None:
        if self._last is not None and (gap := line.first_row - self._last[0].first_row - 1):
            self._skip(min(gap, self._depth), results)
        self._recent[line.first_row] = self._last = line, estimates
        self._turn(line.first_row, results)
        if self._snapshots:
            self._save_before(line.first_row + 1)

    def finish(self, results: StageResults, succeeded: bool = False) -> None:
        """No more lines come, so bring out what was delayed.

        If another chain succeeds this one from a snapshot, the stages that save do not end.
        """
        self._release(results, 0)
        self._skip(self._depth, results)
        self._save_before(math.inf)
        for step in self._steps:
            if step.stage.ordered and not (succeeded and _saves(step.stage)):
                with step.guard:
                    results.events += _events(step.stage.finish())

    def snapshot(self, row: int) -> Snapshot:
        """Ask before any line from this row on is given."""
        snapshot = Snapshot(row, {x.stage.name for x in self._steps if _saves(x.stage)})
        self._snapshots.append(snapshot)
        is_at_start = self._last is None and row <= self._next_row  # so no stage trails behind
        self._save_before(math.inf if is_at_start else self._next_row)
        return snapshot

    def restore(self, states: Mapping[str, bytes]) -> None:
        for step in self._steps:
            if step.stage.name in states:
                with step.guard:
                    step.stage.restore(states[step.stage.name])

    def _all_outputs(self) -> list[Output]:
        return [output for step in self._steps for output in step.outputs]

    def _keep(self, steps: list[_Step]) -> None:
        """Take these as the steps, and note what every line asks of them."""
        self._steps = steps
        self._needs = {need for step in steps for need in step.stage.needs}
        self.goes_in_turn = any(step.in_turn for step in steps)

    def _start(self, step: _Step, scene: SceneFacts) -> None:
        stage = step.stage
        if not _NAME.fullmatch(stage.name) or stage.name in _TIMED:
            raise UnmixingError(f"{stage.name!r} cannot name a stage")
        step.outputs = tuple(stage.start(scene))
        check_outputs(step.outputs, scene.outputs)
        stage.needs = {stage.needs} if isinstance(stage.needs, str) else set(stage.needs)
        if stage.needs & {"abundances", "rmse"}:
            stage.needs = stage.needs - {"abundances", "rmse"} | {"endmembers"}
        if stage.delay_lines not in range(MAX_DELAY_LINES * stage.ordered + 1):
            raise UnmixingError(f"only an ordered stage has a delay, of {MAX_DELAY_LINES} at most")
        sources = {output.name: earlier for earlier in self._steps for output in earlier.outputs}
        step.in_turn = stage.ordered
        for need in sorted(stage.needs - {"pixels", "moments", "endmembers"}):
            if need not in sources:
                raise UnmixingError(f"it needs {need}, which no earlier stage makes")
            step.in_turn |= sources[need].in_turn
            step.lag = max(step.lag, sources[need].lag + sources[need].stage.delay_lines)
        given = stage.needs - {"pixels", "moments"}
        step.reads = frozenset("abundances" if need == "endmembers" else need for need in given)
        self._keep([*self._steps, step])

    def _skip(self, count: int, results: StageResults) -> None:
        """Go on over rows without data."""
        if self._last is not None:
            for row in range(count):
                self._turn(self._last[0].first_row + 1 + row, results)

    def _save_before(self, turn: float) -> None:
        """Save the stages that this turn would take past a snapshot's row."""
        for step in self._steps:
            name = step.stage.name
            due = [x for x in self._snapshots if name in x.awaited and turn - step.lag >= x.row]
            if due:
                with step.guard:
                    if state := bytes(step.stage.save()):
                        for snapshot in due:
                            snapshot.states[name] = state
                for snapshot in due:
                    snapshot.awaited.remove(name)
        for snapshot in self._snapshots:
            snapshot.awaited.difference_update(self.failures)
        self._snapshots = [snapshot for snapshot in self._snapshots if snapshot.awaited]

    def _turn(self, row: int, results: StageResults) -> None:
        if self._snapshots:
            self._save_before(row)
        recent = self._recent
        for step in self._steps:
            if not step.in_turn:
                continue
            line, estimates = recent.get(row - step.lag) or self._blank(row - step.lag)
            with step.guard:
                if not _fitted(step, estimates):
                    continue
                if step.reads:
                    self._fill_in(line, step, estimates)
                given = step.stage.apply(step.model, line)
                if described := recent.get(line.first_row - step.stage.delay_lines):
                    at = described[0].first_row
                    made = _stored(step.outputs, given, described[0])
                    for output in step.outputs:
                        if not output.internal:
                            results.rows.append(OutputRow(output.name, at, made[output.name][0]))
                if events := step.stage.events():
                    results.events += _events(events)
        while recent and (oldest := next(iter(recent))) <= row - self._depth:
            del recent[oldest]

    def _blank(self, row: int) -> tuple[Lines, Estimates]:
        assert self._last
        last, estimates = self._last
        block = replace(last.block, source=_NoLines(), resident=None, narrow=None)
        return Lines(row, block, last.backend), estimates

    def _fill_in(self, line: Lines, step: _Step, estimates: Estimates) -> None:
        """What a stage needs is there even for a line that lacks it, as no data."""
        for need in step.reads.difference(line.outputs):
            if need == "abundances":
                assert estimates.endmembers is not None
                shape = 1, self._samples, len(estimates.endmembers)
                line.outputs["abundances"] = np.full(shape, np.nan, np.float32)
                line.outputs["rmse"] = np.full(shape[:2], np.nan, np.float32)
            else:
                output = next(x for x in self._all_outputs() if x.name == need)
                line.outputs[need] = output.blank(1, self._samples)

    def drop(self, name: str, cause: str) -> None:
        """And with it, the stages that need its outputs."""
        with self._dropping:
            self.failures.setdefault(name, f"The stage {name} was dropped: {cause.rstrip('.')}.")
            gone = [x.name for step in self._steps if step.stage.name == name for x in step.outputs]
            self._keep([step for step in self._steps if step.stage.name != name])
        for step in self._steps:
            for lacking in step.reads.intersection(gone):
                self.drop(step.stage.name, f"it needs {lacking}")


def makes_events(stage: Stage) -> bool:
    return stage.ordered and type(stage).events is not Stage.events


def _saves(stage: Stage) -> bool:
    return stage.ordered and type(stage).save is not Stage.save


def _fitted(step: _Step, estimates: Estimates) -> bool:
    """Fit the stage anew if what it needs has changed. False while that is not known."""
    needs = step.stage.needs
    moments = estimates.moments if "moments" in needs else ()
    endmembers = estimates.endmembers if "endmembers" in needs else ()
    if moments is None or endmembers is None:
        return False
    known = moments, endmembers, estimates.light
    if not (step.fitted_on and all(map(operator.is_, step.fitted_on, known))):
        step.model = step.stage.fit(estimates)
        step.fitted_on = known
    return True


def _stored(outputs: Sequence[Output], given: Any, lines: Lines) -> dict[str, Raw]:
    """What a stage gave for these lines, checked and copied, and blank where they have no data."""
    if type(given) is not dict and not isinstance(given, Mapping):  # the first is quicker to tell
        raise UnmixingError(f"apply must give a dict of its outputs, not a {type(given).__name__}")
    made: dict[str, Raw] = {}
    if not outputs:
        return made
    valid = lines.valid
    has_gaps = b"\0" in valid.tobytes()
    for output in outputs:
        name = output.name
        if name not in given:
            raise UnmixingError(f"it gave no {name}")
        values = np.array(given[name], order="C")
        if values.shape != (shape := output.shape(*valid.shape)):
            raise UnmixingError(f"its {name} has the shape {values.shape}, not {shape}")
        if values.dtype is not DTYPES[output.dtype]:
            values = _converted(values, output, valid)
        if has_gaps:
            values[~valid] = output.no_data
        if output.classes and values.max() > len(output.classes):
            raise UnmixingError(f"its {name} has a class beyond its {len(output.classes)} names")
        values.setflags(write=False)
        made[name] = values
    lines.outputs |= made
    return made


def _converted(values: Raw, output: Output, valid: Flags) -> Raw:
    if values.dtype.kind not in "biuf":
        raise UnmixingError(f"its {output.name} holds {values.dtype}, not numbers")
    with np.errstate(invalid="ignore", over="ignore"):
        converted = values.astype(output.dtype)
    if converted.dtype.kind != "f" and not np.array_equal(converted[valid], values[valid]):
        raise UnmixingError(f"its {output.name} has values that {output.dtype} cannot hold")
    return converted


def _events(given: Iterable[Event]) -> list[Event]:
    events = list(given)
    if events and not all(isinstance(event, Event) for event in events):
        raise UnmixingError("its events must be of the class gpu_stages.Event")
    return events


def check_outputs(outputs: Sequence[Output], earlier: Sequence[Output]) -> None:
    if len(outputs) > MAX_OUTPUTS or not all(isinstance(output, Output) for output in outputs):
        raise UnmixingError(f"start must give a list of at most {MAX_OUTPUTS} Outputs")
    taken = _RESERVED | {output.name.lower() for output in earlier}
    for output in outputs:
        name = output.name
        if not _NAME.fullmatch(name):
            raise UnmixingError(f"{name!r} is no name for an output: use letters, digits, - and _")
        if name.lower() in taken:
            raise UnmixingError(f"the name {name} is taken by another output")
        taken.add(name.lower())
        if output.dtype not in _ENVI_TYPES or not isinstance(output.dtype, str):
            raise UnmixingError(f"the dtype of {name} must be one of {', '.join(DTYPES)}")
        names = *output.bands, *output.classes
        are_many = len(output.bands) > MAX_BANDS or len(output.classes) > MAX_CLASSES
        if are_many or not all(isinstance(each, str) for each in names):
            raise UnmixingError(
                f"{name} may have {MAX_BANDS} bands or {MAX_CLASSES} classes, each with a name"
            )
        if output.classes and (output.bands or not output.dtype.startswith("uint")):
            raise UnmixingError(f"the class map {name} must have one band of unsigned integers")


def _cause_of(error: BaseException) -> str:
    if isinstance(error, UnmixingError | hanging.Hung):
        return str(error)
    # The first frames are ours and the last may be NumPy's: the stage's own lie between.
    ours = str(Path(__file__).parent / "chain.py"), str(Path(__file__).parent / "protocol.py")
    frames = [x for x in extract_tb(error.__traceback__) if x.filename not in ours]
    own = [x for x in frames if x.filename == frames[0].filename]
    place = f" at {Path(own[-1].filename).name}:{own[-1].lineno}" if own else ""
    return f"{type(error).__name__}{place}: {error}"
