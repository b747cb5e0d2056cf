"""Two runs side by side, for a terminal of 80 columns."""

from collections import defaultdict
from dataclasses import dataclass
from statistics import median

from deadlines import DeadlineReport, printable
from deadlines.costs import rows_of
from deadlines.text import labelled
from streamer.errors import InputError
from streamer.products.report_schema import SceneReport, interpret
from streamer.reports import wording
from streamer.reports.reading import FoundReport

_LABEL, _COLUMN = 24, 19
# What --max-ratio judges, by its key in --json. An unpaced scene has only the last.
_GATED = {"busy_ms": "busy, ms", "cpu_ms": "CPU time, ms", "costs_ms": "all steps, ms"}


class Repeats:
    """The runs of one scene on one side."""

    def __init__(self, found: list[FoundReport]) -> None:
        self.found = found
        self.reports = [interpret(report) for _, report in found]
        self.figures: dict[str, list[float]] = defaultdict(list)
        for report in self.reports:
            for label, value in _figures(*report).items():
                self.figures[label] += [] if value is None else [value]

    def typical(self, label: str) -> float | None:
        values = self.figures.get(label)
        return median(values) if values else None

    def verdicts(self) -> str:
        words = [
            deadline.verdict.upper() if deadline else "unpaced" for _, deadline in self.reports
        ]
        if len(set(words)) == 1:
            return words[0]
        return f"{words.count('MET')} of {len(words)} MET"


@dataclass(frozen=True)
class Pair:
    first: Repeats
    second: Repeats

    def ratio(self, label: str) -> float | None:
        """Of the medians: the second's over the first's."""
        one, other = self.first.typical(label), self.second.typical(label)
        return other / one if one and other is not None else None

    def gated_ratios(self) -> dict[str, float]:
        ratios = {key: self.ratio(label) for key, label in _GATED.items()}
        return {key: round(ratio, 4) for key, ratio in ratios.items() if ratio is not None}


@dataclass(frozen=True)
class Comparison:
    pairs: list[Pair]
    only_first: list[FoundReport]
    only_second: list[FoundReport]

    @classmethod
    def of(cls, first: list[FoundReport], second: list[FoundReport]) -> "Comparison":
        """Scenes are paired by name, unless each side has only one."""
        sides = _by_scene(first), _by_scene(second)
        if len(sides[0]) == len(sides[1]) == 1:
            return cls([Pair(Repeats(first), Repeats(second))], [], [])
        shared = [name for name in sides[0] if name in sides[1]]
        if not shared:
            raise InputError("The two runs share no scene; name one scene's folder from each.")
        pairs = [Pair(Repeats(sides[0][name]), Repeats(sides[1][name])) for name in shared]
        alone = ([x for x in found if x[1]["scene"] not in shared] for found in (first, second))
        return cls(pairs, *alone)

    def render(self) -> str:
        tables = [_table(pair) for pair in self.pairs]
        if alone := [*self.only_first, *self.only_second]:
            tables.append("\n".join(printable(f"not compared: {folder}") for folder, _ in alone))
        return "\n\n".join(tables)

    def over(self, max_ratio: float) -> list[str]:
        """A sentence for each time of the second that is over so many times the first's.

        Raises InputError where that cannot be judged, so that no gate passes for lack of times.
        """
        if self.only_first:
            name = printable(self.only_first[0][1]["scene"])
            raise InputError(f"--max-ratio cannot judge {name}, which the other run lacks.")
        sentences = []
        for pair in self.pairs:
            name = printable(pair.second.reports[0][0].scene)
            if not (ratios := pair.gated_ratios()):
                raise InputError(
                    f"--max-ratio cannot judge {name}: the runs share no kind of time."
                )
            for key, ratio in ratios.items():
                if ratio > max_ratio:
                    what = _GATED[key].removesuffix(", ms")
                    sentences.append(
                        f"{name}: {what} is {ratio:.2f} times A's, over {max_ratio:g}."
                    )
        return sentences


def _by_scene(found: list[FoundReport]) -> dict[str, list[FoundReport]]:
    scenes = defaultdict(list)
    for each in found:
        scenes[each[1]["scene"]].append(each)
    return scenes


def _table(pair: Pair) -> str:
    sides = pair.first, pair.second
    (a, a_deadline), (b, b_deadline) = (side.reports[-1] for side in sides)
    lines = [
        _heading("A", pair.first),
        _heading("B", pair.second),
        "",
        _row("", "A", "B", "B / A"),
        _row("verdict", *(side.verdicts() for side in sides)),
    ]
    has_repeats = any(len(side.found) > 1 for side in sides)
    for label in pair.first.figures | pair.second.figures:
        ratio = pair.ratio(label)
        one, other = (_figure(side.typical(label)) for side in sides)
        lines.append(_row(label, one, other, "" if ratio is None else f"{ratio:.2f}"))
        if has_repeats and label in _GATED.values():
            lines.append(_row("  least to most", *(_spread(x.figures[label]) for x in sides)))
    settings = _settings(a), _settings(b)
    for label in settings[0] | settings[1]:
        one, other = (side.get(label, "-") for side in settings)
        if one != other:
            lines.append(_row(label, one, other))
    lines.append("")
    if shared := len(_pixels(a) & _pixels(b)):
        lines += labelled("in common", wording.counted(shared, "endmember pixel"))
    for side, deadline in ("A", a_deadline), ("B", b_deadline):
        if deadline and not deadline.met:
            lines += labelled(f"{side} missed", deadline.explanation)
    return "\n".join(lines).rstrip()


def _heading(letter: str, side: Repeats) -> str:
    folder, report = side.found[-1]
    if len(side.found) == 1:
        return printable(f"{letter}: {report['scene']}, in {folder}")
    runs = f"the medians of {len(side.found)} runs"
    return printable(f"{letter}: {report['scene']}, {runs} in {folder.parent}")


def _spread(values: list[float]) -> str:
    return f"{min(values):.0f} to {max(values):.0f}" if values else "-"


def _figures(scene: SceneReport, deadline: DeadlineReport | None) -> dict[str, float | None]:
    figures: dict[str, float | None] = {"endmembers": len(scene.endmembers)}
    costs = {f"cost of {x.step}, ms": x.total_ms for x in rows_of(scene.costs_ms, scene.methods)}
    if deadline is None:
        return figures | costs | ({"all steps, ms": sum(costs.values())} if costs else {})
    return figures | {
        "budget, ms": deadline.budget_ms,
        "busy, ms": deadline.busy_ms,
        "tail, ms": deadline.tail_ms,
        "CPU time, ms": deadline.cpu_ms,
        **costs,
        **({"most lines a second": deadline.max_line_rate} if deadline.max_line_rate else {}),
        **{f"{name}, ms": ms for name, ms in deadline.phases_ms.items()},
        **{f"lines {name}": count for name, count in vars(deadline.lines).items()},
        **{
            f"latency {name}, ms": getattr(deadline.latency_ms, name)
            for name in ("p50", "p95", "p99", "max")
        },
        **{f"mean {name}, ms": ms for name, ms in deadline.parts_ms.items()},
        **({"window delay, ms": deadline.window_delay_ms} if deadline.window_delay_ms else {}),
    }


def _settings(scene: SceneReport) -> dict[str, str]:
    options = {
        f"--{name.replace('_', '-')}": value for name, value in scene.options_in_effect().items()
    }
    facts: dict[str, object] = {
        "back end": scene.backend,
        "complete": scene.complete,
        "version": scene.version,
    }
    facts |= {"live solver": scene.solvers.live, "final solver": scene.solvers.final or None}
    facts |= {f"{step} by": name for step, name in scene.methods.items() if name != step}
    machine = {wording.label(name): value for name, value in scene.machine.items()}
    return {name: wording.setting(value) for name, value in (facts | options | machine).items()}


def _pixels(scene: SceneReport) -> set[tuple[str | None, int, int | None]]:
    return {
        (each.file, each.line, each.sample) for each in scene.endmembers if each.line is not None
    }


def _figure(value: float | None) -> str:
    if value is None:
        return "-"
    return str(value) if isinstance(value, int) else f"{value:.2f}"


def _row(label: str, first: str, second: str, ratio: str = "") -> str:
    label, first, second = map(printable, (label, first, second))
    if max(len(first), len(second)) > _COLUMN:
        return "\n".join(labelled(label, f"A: {first}") + labelled("", f"B: {second}"))
    return f"  {label:<{_LABEL}} {first:>{_COLUMN}} {second:>{_COLUMN}} {ratio:>9}".rstrip()
