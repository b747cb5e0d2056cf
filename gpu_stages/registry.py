"""The built-in algorithms, by name. Light to import: a class is imported when it is first used."""

from collections.abc import Iterable, Mapping
from dataclasses import fields
from importlib import import_module
from typing import Any

from gpu_stages import stage_options
from gpu_stages.errors import UnmixingError
from gpu_stages.options import flag_of

# The choices of --pca and of --extract, and the class of each within this package.
REDUCERS = {
    "exact": "reduction.pca:Pca",
    "simple": "reduction.simple_pca:SimplePca",
    "mnf": "reduction.mnf:Mnf",
}
EXTRACTORS = {
    "nfindr": "extractors.nfindr:Nfindr",
    "ppi": "extractors.ppi:Ppi",
    "kppi": "extractors.windowed:Kppi",
    "amee": "extractors.windowed:Amee",
    "osp": "extractors.osp:Osp",
    "vca": "extractors.vca:Vca",
    "minvol": "extractors.minvol:MinVol",
}
# In the order in which they run: the name of each one's file in stages/, its class and its options.
STAGES: dict[str, tuple[str, Any]] = {
    "classes": ("Classes", None),
    "quantities": ("Quantities", None),
    "anomaly": ("Anomaly", stage_options.AnomalyOptions),
    "target": ("Target", stage_options.TargetOptions),
    "identify": ("Identify", stage_options.IdentifyOptions),
    "objects": ("Objects", stage_options.ObjectsOptions),
}
STAGE_OPTIONS = {name: options for name, (_, options) in STAGES.items() if options}
MAX_STAGES = 32


def class_at(place: str) -> Any:
    """The class at a place within this package, such as `reduction.pca:Pca`."""
    module, _, name = place.partition(":")
    return getattr(import_module(f"{__package__}.{module}"), name)


def option_names() -> list[str]:
    return [each.name for options in STAGE_OPTIONS.values() for each in fields(options)]


def built_in(name: str) -> Any:
    """The class of a built-in stage."""
    return class_at(f"stages.{name}:{STAGES[name][0]}")


def is_built_in(stage: Any) -> bool:
    return type(stage).__module__ == f"{__package__}.stages.{stage.name}"


def switched_on(choices: Mapping[str, Any]) -> list[Any]:
    """The built-in stages that these options, by name, ask for."""
    stages = []
    for name, options in STAGE_OPTIONS.items():
        own = [each.name for each in fields(options)]
        given = {key: choices[key] for key in own if key in choices}
        if not given:
            continue
        stage = built_in(name)(**given)
        switch = getattr(stage.options, own[0])
        if switch is not None and switch is not False:
            stages.append(stage)
        elif own[0] not in given:
            raise UnmixingError(f"{flag_of(min(given))} needs {flag_of(own[0])}")
    return stages


def in_order(stages: Iterable[Any], classify: bool) -> tuple[Any, ...]:
    """Instances of these stages or classes of stages, in the order of running."""
    base = class_at("stages.protocol:Stage")
    made: list[Any] = []
    for stage in stages:
        if isinstance(stage, type) and issubclass(stage, base):
            stage = stage()
        if not isinstance(stage, base):
            raise UnmixingError(f"a stage must be a gpu_stages.Stage, not {stage!r}")
        if any(stage.name == other.name for other in made):
            raise UnmixingError(f"two stages have the name {stage.name}")
        made.append(stage)
    if len(made) > MAX_STAGES:
        raise UnmixingError(f"there may be {MAX_STAGES} stages at most, not {len(made)}")
    has_classes = any(stage.name == "classes" for stage in made)
    if not has_classes and (classify or any(stage.wants_classes(made) for stage in made)):
        made.append(built_in("classes")())
    return tuple(sorted(made, key=_rank))


def _rank(stage: Any) -> int:
    """Users' stages follow the built-in ones, but for `objects`, which joins what all found."""
    if not is_built_in(stage):
        return len(STAGES)
    if stage.name == "objects":
        return len(STAGES) + 1
    return list(STAGES).index(stage.name)
