"""What really ran under some settings: each step's method, and what would make it cheaper."""

from collections.abc import Iterable

from gpu_stages.settings import Settings

_NAMES = {
    "exact": "PCA",
    "simple": "simple PCA",
    "nfindr": "N-FINDR",
    "minvol": "minimum volume",
    "scaled": "scaled NNLS",
    "discovery": "discovery",
}
_EXTRACTION = "preset", "count_method", "false_alarm", "pca", "extract", "spp", "refine"
_FEWER_BANDS = "fewer bands with --bin-bands or --bands"


def methods_of(
    settings: Settings, solvers: Iterable[str | None], discovers: bool = False
) -> dict[str, str]:
    """By step, a name for people. solvers are those that ran, the live one first.

    discovers says that the live model did without the extractor.
    """
    methods = {}
    if settings.fixed_endmembers is None:
        methods["reduction"] = _name(settings.pca)
        methods["endmembers"] = _name(settings.extract) + ", refined" * settings.refine
        if discovers:
            methods["endmembers"] = f"discovery / {methods['endmembers']}"
        if settings.spp:
            methods["spp"] = "SPP"
        if settings.extract in ("kppi", "amee"):
            methods[settings.extract] = f"{_name(settings.extract)} windows"
    names = dict.fromkeys(_name(solver) for solver in solvers if solver)
    methods["abundances"] = "known materials" if settings.materials else " / ".join(names)
    if settings.model:
        methods["abundances"] = "taught model"
    methods |= {stage.name: stage.name for stage in settings.all_stages}
    return {step: name for step, name in methods.items() if name}


def unused_options(settings: Settings) -> list[str]:
    """The fields of the settings that had no effect."""
    finds = settings.fixed_endmembers is None
    counts = finds and settings.endmembers == "auto"
    in_effect = dict.fromkeys(_EXTRACTION, finds) | {
        "count_method": counts,
        "false_alarm": counts and settings.count_method in ("hfc", "nwhfc"),
        "window": finds and settings.extract in ("kppi", "amee"),
        "distance": finds and settings.extract == "amee",
        "skewers": finds and settings.extract in ("ppi", "kppi"),
        "random_seed": finds,
        "abundances": settings.materials is None,
        "live_abundances": settings.materials is None,
    }
    return [name for name, has_effect in in_effect.items() if not has_effect]


def remedies_for(settings: Settings, has_product: bool) -> dict[tuple[str, str], list[str]]:
    """By step and by "live" or "final", what would cut that cost, the best first."""
    finds = settings.fixed_endmembers is None
    fewer = ["fewer endmembers"] * finds
    extraction = ["--extract nfindr"] * (settings.extract not in ("nfindr", "osp", "vca"))
    extraction += ["fewer --skewers"] * (settings.extract in ("ppi", "kppi"))
    extraction += ["--no-refine"] * settings.refine
    either = {
        "receive": ["sending the lines in blocks"],
        "clean": [_FEWER_BANDS],
        "reduction": [_FEWER_BANDS],
        "endmembers": extraction or [*fewer, "--fixed-endmembers"],
        "spp": ["a smaller --spp, or none"],
        settings.extract: ["a smaller --window", "--extract nfindr"],
        "publish": ["fewer subscribers"],
        "write": ["a faster disk"] + ["--products off"] * has_product,
        **{stage.name: [f"doing without {stage.name}"] for stage in settings.all_stages},
    }
    remedies = {(step, when): ways for step, ways in either.items() for when in ("live", "final")}
    if settings.pca != "exact":  # which only the final pass pays for
        remedies["reduction", "final"] = ["--pca exact", _FEWER_BANDS]
    for when, flag, solver in (
        ("live", "--live-abundances", settings.live_abundances),
        ("final", "--abundances", settings.abundances),
    ):
        is_constrained = solver != "ucls" and settings.materials is None
        remedies["abundances", when] = (
            [f"{flag} ucls", *fewer] if is_constrained else [_FEWER_BANDS, *fewer]
        )
    return remedies


def _name(choice: str) -> str:
    return _NAMES.get(choice, choice.upper())
