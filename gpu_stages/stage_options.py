"""The options of the built-in stages. The first of each class switches its stage on.

They stand apart from the stages so that the command line can read them without importing NumPy.
"""

from dataclasses import dataclass
from typing import Any

from gpu_stages.options import option

ALARM_SCORE = 6.0  # docs/measurements.md shows what a higher or lower one finds
ANOMALY_RATE = 0.001


@dataclass(frozen=True)
class AnomalyOptions:
    anomaly: bool = option(
        False, "Score how strange each pixel is, and mark the strangest.", common=True
    )
    anomaly_method: str = option(
        "spatial",
        "spatial also looks at a pixel's surroundings. rx is plain RX.",
        choices=("spatial", "rx"),
    )
    anomaly_rate: float | None = option(
        None,
        "False-alarm rate of --anomaly, by pixel. If it is given, marked pixels make the events.",
        metavar="RATE",
        shown=f"{ANOMALY_RATE:g}",
        least=1e-9,
        most=0.1,
    )
    alarm_score: float | None = option(
        None,
        "The score at which an anomaly becomes an event.",
        metavar="S",
        shown=f"{ALARM_SCORE:g}",
        above=0,
        most=1e30,
    )


@dataclass(frozen=True)
class TargetOptions:
    target: Any = option(None, "Score each pixel against these spectra.", spectra=True, common=True)  # noqa: RUF009
    target_method: str = option(
        "mf", "mf is the matched filter. ace ignores how strong a pixel is.", choices=("mf", "ace")
    )
    target_rate: float = option(
        0.001, "False-alarm rate of --target, by pixel.", metavar="RATE", least=1e-9, most=0.1
    )
    target_scale: float | None = option(
        None,
        "Factor that brings the targets to the scene's units.",
        shown="found",
        above=0,
        most=1e30,
    )
    target_regularisation: float = option(
        0.001, "Share of the mean band variance added to each band's.", least=0, most=1000
    )


@dataclass(frozen=True)
class IdentifyOptions:
    identify: bool = option(False, "Name every pixel from --library, by its absorptions.")


@dataclass(frozen=True)
class ObjectsOptions:
    objects: bool = option(
        False, "Join pixels into objects, and tell of each as events.", common=True
    )
    background: tuple[str, ...] = option(
        (),
        "A material that is no object. Repeatable.",
        metavar="NAME",
        shown="the commonest",
    )
    min_pixels: int = option(3, "Least size of an object.", least=1)
    join: str | None = option(
        None,
        "An object is the pixels of one class, or the whole with its specks and rims.",
        choices=("class", "whole"),
        shown="whole with --model, or else class",
    )
