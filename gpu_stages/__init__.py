"""The mathematics of unmixing: arrays in, arrays out."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from gpu_stages.errors import UnmixingError, UnmixingWarning
    from gpu_stages.live.result import LiveResult
    from gpu_stages.options import option
    from gpu_stages.result import Unmixing
    from gpu_stages.settings import Settings
    from gpu_stages.stages.protocol import Estimates, Event, Lines, Output, SceneFacts, Stage
    from gpu_stages.unmixer import OnlineUnmixer

__all__ = [
    "Estimates",
    "Event",
    "Lines",
    "LiveResult",
    "OnlineUnmixer",
    "Output",
    "SceneFacts",
    "Settings",
    "Stage",
    "Unmixing",
    "UnmixingError",
    "UnmixingWarning",
    "option",
]

# Imported on first use, so that the command line starts without NumPy.
_HOMES = {
    "Estimates": "stages.protocol",
    "Event": "stages.protocol",
    "Lines": "stages.protocol",
    "LiveResult": "live.result",
    "OnlineUnmixer": "unmixer",
    "Output": "stages.protocol",
    "SceneFacts": "stages.protocol",
    "Settings": "settings",
    "Stage": "stages.protocol",
    "Unmixing": "result",
    "UnmixingError": "errors",
    "UnmixingWarning": "errors",
    "option": "options",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
