"""Real-time spectral unmixing for push-broom imaging spectrometers."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from streamer.version import __version__ as __version__

if TYPE_CHECKING:
    from streamer.api import open, unmix
    from streamer.errors import InputError, StreamerError
    from streamer.job.model_file import read_model
    from streamer.notebook import load
    from streamer.telemetry.subscriber import Subscriber
    from streamer.wire import Keys, Sender

__all__ = [
    "InputError",
    "Keys",
    "Sender",
    "StreamerError",
    "Subscriber",
    "load",
    "open",
    "read_model",
    "unmix",
]

# Imported on first use, so that the command line starts without NumPy.
_HOMES = {
    "InputError": "errors",
    "Keys": "wire",
    "Sender": "wire",
    "StreamerError": "errors",
    "Subscriber": "telemetry.subscriber",
    "read_model": "job.model_file",
    "load": "notebook",
    "open": "api",
    "unmix": "api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
